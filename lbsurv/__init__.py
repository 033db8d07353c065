"""Survival regression with flexible lifetime families.

The public interface is the names below, and what docs/api.md lists for the objects they return.
"""

from lbsurv import datasets, families, reliability
from lbsurv.api.average import average
from lbsurv.api.compare import compare
from lbsurv.api.fit import fit
from lbsurv.api.fit_distribution import fit_distribution
from lbsurv.api.fit_modes import fit_modes
from lbsurv.api.list_families import list_families
from lbsurv.api.load import load
from lbsurv.api.lr_test import lr_test
from lbsurv.api.monte_carlo import monte_carlo
from lbsurv.api.multistate import fit_multistate, multistate
from lbsurv.api.pool import pool
from lbsurv.errors import DataWarning, FitWarning, InputError
from lbsurv.families.distribution import distribution

__version__ = "0.2.0"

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
    "fit_multistate",
    "list_families",
    "load",
    "lr_test",
    "monte_carlo",
    "multistate",
    "pool",
    "reliability",
]
