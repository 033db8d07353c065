"""Model-based, robust and cluster covariance, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lbsurv.caching import cached_property
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.model.likelihood import Likelihood
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import at_each
from lbsurv.verdict.fit import Fit

# Central differences move no row's location or shape by more than this.
_STEP = 1e-4


def normal_quantile(alpha: float) -> float:
    return float(special.ndtri(1 - alpha / 2))


@dataclass(frozen=True)
class Covariance:
    fit: Fit

    @cached_property
    def root(self) -> Array:
        """A factor of the covariance of theta."""
        fit, root = self.fit, self.fit.estimate.root
        if fit.cov_type == "nonrobust" or np.isnan(root).any():
            return np.hstack([root, fit.estimate.widening])
        # The scores carry their weights, so the middle of the sandwich has them squared.
        scores = Likelihood.of(fit.problem).score_by_row(fit.estimate.theta) @ root
        if (clusters := fit.design.clusters) is not None:
            scores = np.column_stack([np.bincount(clusters, column) for column in scores.T])
        else:
            scores = fit.problem.sum_by_subject(scores)
        scores = np.vstack([scores, self._prior_scores])
        return np.hstack(
            [root @ np.transpose(np.linalg.qr(scores, mode="r")), fit.estimate.widening]
        )

    @property
    def _prior_scores(self) -> Array:
        """Each prior counts as one more independent row."""
        problem = self.fit.problem
        return (np.sqrt(problem.precision)[:, None] * self.fit.estimate.root)[problem.is_penalised]

    @property
    def shrinking_root(self) -> Array:
        """A factor of the part of the covariance that is the bias from shrinking, which no resample
        shows."""
        return self.fit.estimate.root @ self._prior_scores.T

    def without_error(self, reported: Reported) -> Array:
        """Which reported parameters are fixed, at a limit, or not determined."""
        problem, estimate = self.fit.problem, self.fit.estimate
        at_limit = np.isin(problem.names, estimate.at_limit)
        own = [problem.names.index(reported.source(name)) for name in reported.names]
        if not reported.published:
            return at_limit | problem.is_fixed
        # A term that stays keeps its published weight, whatever becomes of the location.
        jacobian, loose = reported.linked(estimate.theta)[1], estimate.unsettled
        drifts = np.abs(jacobian @ loose) > 1e-6 * (
            np.abs(jacobian) @ np.abs(loose) + np.abs(loose).max(0)
        )
        at_edge = (at_limit & ~loose.any(1)) | (problem.is_fixed & (np.arange(len(at_limit)) > 0))
        unmoved = ~(jacobian @ np.nan_to_num(estimate.root, nan=1.0)).any(1)
        return drifts.any(1) | at_edge[own] | unmoved | (estimate.theta[own] <= LOG_ZERO / 2)

    def linked_errors(self, reported: Reported) -> Array:
        """Standard errors on the link scales."""
        factor = reported.linked(self.fit.estimate.theta)[1] @ self.root
        return np.where(self.without_error(reported), np.nan, np.sqrt((factor**2).sum(1)))

    @np.errstate(all="ignore")
    def matrix(self, reported: Reported) -> Array:
        """On the natural scale, with NaN for a parameter that has no error."""
        if self.fit.draws is not None:
            matrix = np.atleast_2d(np.cov(reported.params(self.fit.draws).T))
        else:
            linked, jacobian = reported.linked(self.fit.estimate.theta)
            factor = reported.link_slopes(linked)[0][:, None] * (jacobian @ self.root)
            matrix = factor @ factor.T
        missing = self.without_error(reported)
        return np.where(missing[:, None] | missing, np.nan, matrix)

    @np.errstate(all="ignore")
    def errors(self, reported: Reported) -> Array:
        """On the natural scale. Unlike a variance, one of 1e-200 does not underflow."""
        if self.fit.draws is not None:
            return np.sqrt(np.diag(self.matrix(reported)))
        return reported.link_slopes(reported.linked(self.fit.estimate.theta)[0])[
            0
        ] * self.linked_errors(reported)

    def wald_intervals(self, alpha: float) -> Array:
        reported = self.fit.reported
        linked = reported.linked(self.fit.estimate.theta)[0]
        errors = self.linked_errors(reported)
        if self.fit.draws is not None:
            errors = np.where(
                np.isnan(errors), np.nan, reported.linked(self.fit.draws)[0].std(0, ddof=1)
            )
        margin = normal_quantile(alpha) * errors
        return reported.natural(np.array([linked - margin, linked + margin])).T

    @cached_property
    def _steps(self) -> Array:
        """How far to go along each column of the root, for a central difference."""
        problem = self.fit.problem
        unshifted = replace(
            problem.covariates, offset=0 * problem.covariates.offset, condition=None
        )

        def largest_moves(directions: Array) -> Array:
            location, shapes = problem.predictors(directions, unshifted)
            return np.max([np.abs(v).max(1) for v in (location, *shapes.values())], 0)

        return _STEP / np.maximum(list(at_each(largest_moves, self.root.T, len(unshifted))), 1.0)

    @np.errstate(all="ignore")
    def error_of(self, function: Callable[[Array], Array], value: Array) -> Array:
        """The standard errors of a smooth function of a batch of thetas. `value` is its own at the
        estimate."""
        if np.isnan(self.root).any() or not self.root.size:
            return np.full(value.shape, np.nan if self.root.size else 0.0)
        moves = (self.root * self._steps).T[:, None] * np.array([[1.0], [-1.0]])
        points = (self.fit.estimate.theta + moves).reshape(-1, len(self.root))
        ends = at_each(function, points, value.size)
        return np.sqrt(
            sum(((next(ends) - next(ends)) / (2 * step)) ** 2 for step in self._steps.tolist())
        )

    def wald_ends(self, alpha: float, function: Callable[[Array], Array], value: Array) -> Array:
        margin = normal_quantile(alpha) * self.error_of(function, value)
        return value + np.where(np.isinf(value), 0.0, margin) * np.array([[[-1]], [[1]]])
