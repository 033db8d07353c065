"""Finds the global maximum of a likelihood, by multi-start optimisation with Newton's method.

docs/global_search.md describes the steps, and names the file of each. Throughout, a run is the
Newton iteration from one start, `x` is a batch of points (batch, k) in the search's k coordinates,
and `theta` is the same in the model's own parameters.
"""
