"""Multi-state models, with failure modes as the case of one live state."""
