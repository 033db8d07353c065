"""Covariance, intervals, tests, predictions and simulation, as functions of a Fit."""
