"""Residuals, envelopes, goodness of fit, influence and concordance."""
