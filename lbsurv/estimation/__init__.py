"""The likelihood, the search for its maximum, and what the search found."""
