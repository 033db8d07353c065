"""The scores of a fit's independent units, and the sandwich estimator that is made of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.fitting.fit import Fit
from lbsurv.model.likelihood import Likelihood
from lbsurv.numerics.autodiff import Array


def prior_scores(fit: Fit) -> Array:
    """Each prior counts as one more independent row."""
    problem = fit.problem
    return (np.sqrt(problem.precision)[:, None] * fit.estimate.cov_factor)[problem.is_penalised]


@dataclass(frozen=True)
class UnitScores:
    """A row of `scores` for each subject or cluster, which stands for `counts` like units.

    They are along the columns of the estimate's covariance factor. So if the model is true, their
    cross products add up to about the identity matrix.
    """

    fit: Fit
    scores: Array
    counts: Array

    @classmethod
    def of(cls, fit: Fit) -> Self:
        problem = fit.problem
        scores = Likelihood.of(problem).score_by_row(fit.estimate.theta) @ fit.estimate.cov_factor
        if (clusters := fit.design.clusters) is not None:
            scores = np.column_stack([np.bincount(clusters, column) for column in scores.T])
            counts = fit.design.cluster_counts
        else:
            scores = problem.sum_by_subject(scores)
            counts = problem.lifetimes.weight[problem.is_first]
        if fit.has_robust_errors:
            # Sampling weights stay in the scores, so the sandwich has them squared.
            counts = np.ones(len(scores))
        return cls(fit, scores / counts[:, None], counts)

    @property
    def sandwich_factor(self) -> Array:
        """A factor of the sandwich estimate of the covariance of theta."""
        rows = np.vstack([self.scores * np.sqrt(self.counts)[:, None], prior_scores(self.fit)])
        return self.fit.estimate.cov_factor @ np.transpose(np.linalg.qr(rows, mode="r"))

    def effective_number(self, directions: Array) -> float:
        """Kish's effective number of the units that hold the information along some orthonormal
        `directions`. It is small if a few events under a steep stretch of the density do."""
        shares = ((self.scores @ directions) ** 2).sum(1)
        if not shares.any():
            return 0.0
        shares = shares / shares.max()
        return float((self.counts @ shares) ** 2 / (self.counts @ shares**2))
