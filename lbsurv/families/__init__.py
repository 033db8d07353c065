"""Lifetime families: the catalogue, and the pieces for composing or writing your own.

Only the names in `__all__` are public.
"""

from lbsurv.families.catalogue import get, mixture, series
from lbsurv.families.checker import check
from lbsurv.families.compose import Generator, baseline
from lbsurv.families.family import Family
from lbsurv.families.generators import (
    alpha_power,
    beta,
    exponentiated,
    gamma,
    kumaraswamy,
    marshall_olkin,
    odd_log_logistic,
    odd_power_cauchy,
    transmuted,
)
from lbsurv.families.law import Law
from lbsurv.families.parameters import Growth, Power, Rate, Scale, Shape, Weight
from lbsurv.families.printed import from_cdf, from_survival
from lbsurv.families.splines import spline

__all__ = [
    "Family",
    "Generator",
    "Growth",
    "Law",
    "Power",
    "Rate",
    "Scale",
    "Shape",
    "Weight",
    "alpha_power",
    "baseline",
    "beta",
    "check",
    "exponentiated",
    "from_cdf",
    "from_survival",
    "gamma",
    "get",
    "kumaraswamy",
    "marshall_olkin",
    "mixture",
    "odd_log_logistic",
    "odd_power_cauchy",
    "series",
    "spline",
    "transmuted",
]
