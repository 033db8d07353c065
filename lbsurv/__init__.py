"""Survival regression with flexible lifetime families.

The public interface is the names below, and what docs/api.md lists for the objects they return.
"""

from lbsurv import datasets, families, reliability
from lbsurv.comparing import average, compare
from lbsurv.competing import fit_modes
from lbsurv.errors import DataWarning, FitWarning, InputError
from lbsurv.families.distribution import distribution
from lbsurv.fitting import fit, fit_distribution, list_families, load, lr_test
from lbsurv.studies import monte_carlo

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "FitWarning",
    "InputError",
    "average",
    "compare",
    "datasets",
    "distribution",
    "families",
    "fit",
    "fit_distribution",
    "fit_modes",
    "list_families",
    "load",
    "lr_test",
    "monte_carlo",
    "reliability",
]
