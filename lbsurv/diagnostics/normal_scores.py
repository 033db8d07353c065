"""Chen and Balakrishnan's W* and A*, which test a fitted family through normal scores.

The fitted probabilities become normal scores, which are standardised by their own mean and standard
deviation. Their Cramer-von Mises and Anderson-Darling statistics, with Stephens's corrections for
the sample size, then have nearly the same laws whatever the family and its estimates.
"""

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import log1mexp_exp, log_softplus

NORMAL_SCORE_STATISTICS = ("w_star", "a_star")
# Two standardised scores are the same whatever the data.
FEWEST_UNITS = 3
# Stephens's approximations for a normal sample with estimated mean and variance. Each row has the
# statistic up to which it holds, and a quadratic in the statistic. In the first two rows that is
# the log of 1 - p, and in the others the log of p.
_STEPHENS = {
    "w_star": [
        (0.0275, (-13.953, 775.5, -12542.61)),
        (0.051, (-5.903, 179.546, -1515.29)),
        (0.092, (0.886, -31.62, 10.897)),
        (1.1, (1.111, -34.242, 12.832)),
    ],
    "a_star": [
        (0.2, (-13.436, 101.14, -223.73)),
        (0.34, (-8.318, 42.796, -59.938)),
        (0.6, (0.9177, -4.279, -1.38)),
        (10.0, (1.2937, -5.709, 0.0186)),
    ],
}


@np.errstate(all="ignore")
def standardised(log_cumhazard: Array, weight: Array, size: float) -> Array:
    """Return the log cumulative hazards that the standardised normal scores stand for."""
    # Each score comes from the nearer tail, so none is infinite where F rounds to 1.
    from_cdf = special.ndtri_exp(log1mexp_exp(log_cumhazard))
    from_survival = -special.ndtri_exp(-np.exp(log_cumhazard))
    scores = np.where(log_cumhazard < 0, from_cdf, from_survival)
    centred = scores - np.average(scores, weights=weight)
    variance = np.average(centred**2, weights=weight) * size / (size - 1)
    scores = centred / np.sqrt(variance)
    return log_softplus(special.log_ndtr(scores) - special.log_ndtr(-scores))


def corrections(size: float) -> Array:
    """Return Stephens's factors, which turn W^2 and A^2 into W* and A*."""
    return np.array([1 + 0.5 / size, 1 + 0.75 / size + 2.25 / size**2])


def stephens_pvalue(name: str, statistic: float) -> float:
    """Return the p-value of W* or A*. Beyond Stephens's range it is that at the end, under 1e-9."""
    pieces = _STEPHENS[name]
    ends = [end for end, _ in pieces]
    statistic = np.minimum(statistic, ends[-1])
    place = int(np.searchsorted(ends[:-1], statistic, side="right"))
    value = float(np.exp(np.polynomial.polynomial.polyval(statistic, pieces[place][1])))
    return 1 - value if place < 2 else value
