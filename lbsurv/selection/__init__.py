"""Choosing among models: comparisons, and the bridge to lifelines."""
