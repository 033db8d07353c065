"""About parameters: covariance, intervals, profiles, the bootstrap and tests."""
