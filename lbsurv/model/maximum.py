"""First-order inference at the maximum of any likelihood. Nothing here knows of a family."""

from dataclasses import dataclass

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.model.likelihood import Likelihood
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Maximum:
    """A likelihood at its estimate.

    Attributes
    ----------
    theta
        The estimate.
    cov_factor
        A matrix R such that R R' is the inverse of the observed information.
    unit_of_row
        The number of the independent unit, a subject or a cluster, that each row belongs to.
    counts
        How many like units each of those stands for.
    precision
        Of each parameter's normal prior, and 0 for a parameter without one.
    """

    likelihood: Likelihood
    theta: Array
    cov_factor: Array
    unit_of_row: Array
    counts: Array
    precision: Array

    def whitened_scores(self, unit_of_row: Array) -> Array:
        """The units' scores along the columns of `cov_factor`. If the model is true, their cross
        products add up to about the identity matrix."""
        by_row = self.likelihood.score_by_row(self.theta) @ self.cov_factor
        by_unit = np.zeros((unit_of_row.max() + 1, by_row.shape[1]))
        for j, column in enumerate(by_row.T):
            by_unit[:, j] = np.bincount(unit_of_row, column)
        return by_unit

    @cached_property
    def unit_scores(self) -> Array:
        """The whitened score of one unit of each kind."""
        return self.whitened_scores(self.unit_of_row) / self.counts[:, None]

    @property
    def _prior_scores(self) -> Array:
        """Each prior counts as one more independent unit."""
        return (np.sqrt(self.precision)[:, None] * self.cov_factor)[self.precision > 0]

    @cached_property
    def sandwich_factor(self) -> Array:
        """A factor of the Huber-White sandwich estimate of the covariance of theta."""
        rows = np.vstack([self.unit_scores * np.sqrt(self.counts)[:, None], self._prior_scores])
        return self.cov_factor @ np.transpose(np.linalg.qr(rows, mode="r"))

    @property
    def shrinking_factor(self) -> Array:
        """A factor of the part of the covariance that is the bias from the priors, which no
        resample shows."""
        return self.cov_factor @ self._prior_scores.T

    def effective_number(self, directions: Array) -> float:
        """Kish's effective number of the units that hold the information along some orthonormal
        `directions`. It is small if a few events under a steep stretch of the density do."""
        shares = ((self.unit_scores @ directions) ** 2).sum(1)
        if not shares.any():
            return 0.0
        shares = shares / shares.max()
        return float((self.counts @ shares) ** 2 / (self.counts @ shares**2))
