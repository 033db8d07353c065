"""The law of a future count of failures, which allows for the uncertainty of its mean.

Given its mean, the count is a sum over unlike units. A binomial or a negative binomial law with the
same mean and variance stands in for that sum, and these laws are mixed over the mean's uncertainty.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.quantities import CDF_SCALE, PLAIN_SCALE

# The mixture is over the means at these evenly spread normal scores.
_NORMAL_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)[:, None]
# With a size of so many times the mean, either law is Poisson's for all purposes.
_NEARLY_POISSON = 1e8
# A greater count of repeated events is reported as infinite.
_MOST_EVENTS = 2.0**40


@dataclass(frozen=True)
class _PredictiveCount:
    """The law of a future count at each horizon: an even mixture over some plausible `means`
    (means, horizons). Given its mean, a count is negative binomial if it varies more than
    Poisson's, and else binomial, with this `size`. It is never above `most`."""

    means: Array
    size: Array
    is_overdispersed: Array
    most: float

    @property
    def standard_deviation(self) -> Array:
        signed_means = np.where(self.is_overdispersed, self.means, -self.means)
        variances = self.means * (1 + signed_means / self.size)
        return np.sqrt(self.means.var(0) + variances.mean(0))

    def _cdf(self, count: Array) -> Array:
        means, size = self.means, self.size
        binomial = np.where(
            count >= size, 1.0, special.betaincc(count + 1, size - count, means / size)
        )
        negative_binomial = special.betaincc(count + 1, size, 1 / (1 + size / means))
        return np.where(self.is_overdispersed, negative_binomial, binomial).mean(0)

    @np.errstate(all="ignore")
    def _quantile(self, level: float) -> Array:
        """Return the least count whose cdf reaches the level, by bisection."""
        low = np.full(self.means.shape[1], -1.0)
        high = np.full(self.means.shape[1], self.most)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            reached = self._cdf(middle) >= level
            low = np.where(reached | (middle == high), low, middle)
            high = np.where(reached, middle, high)
        high = np.where(high == _MOST_EVENTS, np.inf, high)
        return np.where(np.isnan(self.means[0]), np.nan, high)

    def ends(self, alpha: float) -> Array:
        return np.array([[self._quantile(alpha / 2)], [self._quantile(1 - alpha / 2)]])


def _plausible_shares(share: Estimates) -> Array:
    """Return values (scores, horizons) from a normal law on each side of the estimate.

    The two sides have the spreads that give the share's 95% limits.
    """
    centre = share.working[0]
    lower, upper = share.ends(0.05)[:, 0]
    reach = np.where(_NORMAL_SCORES < 0, centre - lower, upper - centre)
    errors = reach / special.ndtri(0.975)
    return share.scale.back(np.where(np.isinf(centre), centre, centre + _NORMAL_SCORES * errors))


@np.errstate(all="ignore")
def predicted_count(n_units: float, share: Estimates, moments: Array) -> Estimates:
    """Return the count with its prediction limits, from the estimates of its mean for one unit.

    The `moments` are the count's mean, and its variance less that mean.
    """
    mean, excess_variance = moments
    means = n_units * _plausible_shares(share)
    is_overdispersed = excess_variance >= 0
    size = np.fmin(mean**2 / np.abs(excess_variance), _NEARLY_POISSON * (1 + mean))
    # A binomial law needs at least as many trials as its mean.
    size = np.where(is_overdispersed, size, np.fmax(size, np.maximum(means, 1e-300)))
    most = np.ceil(n_units) if share.scale is CDF_SCALE else _MOST_EVENTS
    law = _PredictiveCount(means, size, is_overdispersed, most)
    return replace(
        share,
        working=n_units * share.scale.back(share.working),
        error=law.standard_deviation[None],
        scale=PLAIN_SCALE,
        ends=law.ends,
    )
