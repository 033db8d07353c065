"""Decisions from a lifetime distribution: stress-strength, burn-in and preventive replacement."""

from lbsurv.reliability.decisions import Optimum, burn_in, replacement_age
from lbsurv.reliability.interference import stress_strength

__all__ = ["Optimum", "burn_in", "replacement_age", "stress_strength"]
