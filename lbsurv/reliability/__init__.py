"""Engineers' tools: warranty tables, demonstration tests, burn-in, replacement, stress-strength."""

from lbsurv.reliability.decisions import Optimum, burn_in, replacement_age
from lbsurv.reliability.demonstration import demonstration_test, weibayes
from lbsurv.reliability.interference import stress_strength
from lbsurv.reliability.warranty import read_warranty

__all__ = [
    "Optimum",
    "burn_in",
    "demonstration_test",
    "read_warranty",
    "replacement_age",
    "stress_strength",
    "weibayes",
]
