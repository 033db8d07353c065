"""Small-sample limits for a location-scale family, with or without a threshold.

They are quantiles of the posterior under a probability-matching prior, which is flat in the
coefficients, in log sigma and in the threshold. For complete data, and for a test that stops at a
failure, that is Lawless's exact conditional method. The posterior is integrated by importance
sampling on fixed quasi-random points, so the same data always give the same limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from lbsurv import policy
from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.families.family import SIGMA
from lbsurv.families.wrappers import EFFECT
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.model.family_likelihood import (
    FamilyLikelihood,
    likelihood_of,
)
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.numerics.tiles import slices

# A threshold's estimate rests on the first few failures however many there are, so there only the
# cost sets a cap.
_MOST_FAILURES_WITH_THRESHOLD = 2000
_MOST_COEFFICIENTS = 8
# Where most units are cut off at fixed times, failures come as a Poisson process. Jeffreys' prior
# then has the expected failures to the power 1/2, and each coefficient over sigma flat. These
# powers go part of the way there, which in simulations balances the two tails best.
_EXPECTED_POWER = 0.25
_SIGMA_POWER = 0.75
# The proposal is adapted in a few small rounds, and a last large one gives the limits.
_ROUNDS = 5
_POINTS_TO_ADAPT = 512
_POINTS = 4096
# The points follow a multivariate t, whose tails must be heavier than the posterior's.
_T_DEGREES = 5.0
# With a smaller effective number of points, the limits would be too rough to use.
_LEAST_EFFECTIVE = 200
_NEGLIGIBLE_WEIGHT = 1e-7
_VALUES_AT_ONCE = 2_000_000


def has_few_failures(fit: Fit) -> bool:
    """Whether this correction applies to a fit's model and data."""
    problem = fit.problem
    family = problem.family
    data = problem.lifetimes
    is_location_scale = (
        (family.concave or len(family.thresholds) == 1)
        and family.shapes.keys() - {EFFECT, *family.thresholds} == {SIGMA}
        and (EFFECT not in family.shapes or family.effect == family.equivalent_effect)
        and problem.covariates.matrices.keys() <= {LOCATION, EFFECT}
        and problem.covariates.columns[LOCATION][:1] == [INTERCEPT]
    )
    is_likelihood = not (
        problem.bounds
        or problem.priors
        or fit.pseudo
        or fit.by_least_squares
        or fit.has_robust_errors
    )
    if not (is_location_scale and is_likelihood and problem.weights.are_counts):
        return False
    # Under truncation, or without the times of the failures, the posterior can be improper.
    has_times = data.has_times and data.is_plain and not data.late.any()
    only_threshold = [problem.names_by_key[key][0] for key in family.thresholds]
    is_regular = fit.estimate.status == INTERIOR or (
        fit.is_regular and list(fit.estimate.at_boundary) == only_threshold
    )
    n_coefficients = int(problem.is_coefficient.sum())
    most = _MOST_FAILURES_WITH_THRESHOLD if family.thresholds else policy.MOST_FAILURES_CORRECTED
    return (
        has_times
        and is_regular
        and not problem.covariates.extra_shapes
        and n_coefficients <= _MOST_COEFFICIENTS
        and n_coefficients < fit.n_events <= most
    )


@dataclass(frozen=True)
class _Coordinates:
    """The coordinates in which the posterior is nearly elliptical.

    They are the standardised level and slopes at the typical failure, the log spread there, and the
    logit of the threshold as a share of the first failure.
    """

    problem: Problem

    @cached_property
    def _slopes(self) -> Array:
        """The slopes' places in theta, where they follow the intercept."""
        return np.arange(1, self.problem.is_coefficient.sum())

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The failures' covariates, centred, and their means."""
        problem = self.problem
        data = problem.lifetimes
        matrix = problem.covariates.matrices[problem.main_key][data.event]
        matrix = matrix[:, matrix.shape[1] - len(self._slopes) :]
        means = data.weight[data.event] @ matrix / data.weight[data.event].sum()
        return matrix - means, means

    @cached_property
    def _log_times(self) -> Array:
        """The failures' log times. A rounded one may have come as late as its interval's end."""
        problem = self.problem
        data = problem.lifetimes
        offset = problem.covariates.offset if problem.offsets_time else 0.0
        return (data.log_upper - offset)[data.event]

    @cached_property
    def _typical(self) -> float:
        """The mean log time of the failures."""
        data = self.problem.lifetimes
        return float(np.average(self._log_times, weights=data.weight[data.event]))

    @cached_property
    def _share_cut_off(self) -> float:
        """The share of the units that were censored at a time when none failed."""
        data = self.problem.lifetimes
        at_a_failure = np.isin(data.log_time.round(9), data.log_time[data.event].round(9))
        return float(np.average(data.right & ~at_a_failure, weights=data.weight))

    @cached_property
    def _all_censored(self) -> FamilyLikelihood:
        """The likelihood with every row censored, whose log is minus the expected failures."""
        data = self.problem.lifetimes
        never = np.full(len(data), np.inf)
        censored = replace(data, log_lower=data.log_time, log_upper=never, log_width=never)
        return likelihood_of(replace(self.problem, lifetimes=censored))

    @np.errstate(all="ignore")
    def theta(self, points: Array) -> tuple[Array, Array]:
        """Return theta at a batch of points, and the log prior density in these coordinates."""
        problem = self.problem
        slopes = self._slopes
        columns, means = self._columns
        log_spread = points[:, len(slopes) + 1]
        time_slopes = points[:, slopes] * np.exp(log_spread)[:, None]
        log_age = np.full(len(points), self._typical)
        log_prior = np.zeros(len(points))
        if problem.family.thresholds:
            log_first = (self._log_times - time_slopes @ columns.T).min(1)
            log_threshold = log_first + special.log_expit(points[:, -1])
            log_age = self._typical + np.log(-np.expm1(log_threshold - self._typical))
            log_prior = log_threshold + special.log_expit(-points[:, -1])
        log_sigma = log_spread + self._typical - log_age
        location = log_age + np.exp(log_sigma) * points[:, 0]
        theta = np.zeros(points.shape)
        theta[:, 0] = location - time_slopes @ means
        theta[:, problem.slices[SIGMA].start] = log_sigma
        # A hazard or odds ratio of the family's own is the same model as a time ratio.
        theta[:, slopes] = time_slopes if problem.offsets_time else -points[:, slopes]
        for key in problem.family.thresholds:
            theta[:, problem.slices[key].start] = log_threshold - location
        log_jacobian = log_sigma + len(slopes) * log_spread
        log_prior = log_prior + log_jacobian
        if share := self._share_cut_off:
            log_expected = np.log(-self._all_censored.value(theta))
            log_prior += share * (_EXPECTED_POWER * log_expected - _SIGMA_POWER * log_jacobian)
        return theta, log_prior

    def start(self, theta: Array) -> Array:
        """Return the estimate's point, or a point near it if its threshold is 0."""
        problem = self.problem
        slopes = self._slopes
        columns, means = self._columns
        log_sigma = theta[problem.slices[SIGMA].start]
        time_slopes = theta[slopes] * (1.0 if problem.offsets_time else -np.exp(log_sigma))
        location = theta[0] + time_slopes @ means
        log_age = self._typical
        threshold_logit = []
        for key in problem.family.thresholds:
            log_threshold = location + theta[problem.slices[key].start]
            share = np.exp(log_threshold - (self._log_times - columns @ time_slopes).min())
            log_age += np.log(-np.expm1(log_threshold - self._typical))
            threshold_logit = [special.logit(np.clip(share, 0.2, 1 - 1e-9))]
        log_spread = log_sigma + log_age - self._typical
        level = (location - log_age) / np.exp(log_sigma)
        return np.r_[level, time_slopes / np.exp(log_spread), log_spread, threshold_logit]

    def first_factor(self) -> Array:
        """Return a rough factor of the covariance, from the failures and their covariates."""
        data = self.problem.lifetimes
        columns = self._columns[0]
        weight = data.weight[data.event]
        size = len(self._slopes) + 1
        information = np.eye(len(self.problem.names))
        information[0, 0] = information[size, size] = weight.sum()
        information[1:size, 1:size] = (columns.T * weight) @ columns
        if size > 1:
            # A covariate may vary only among the survivors.
            matrix = self.problem.covariates.matrices[self.problem.main_key][:, 1 - size :]
            spread = np.average((matrix - self._columns[1]) ** 2, 0, data.weight)
            information[1:size, 1:size] += np.diag(spread)
        return np.linalg.cholesky(np.linalg.inv(information))


def _with_like_rows_merged(problem: Problem) -> Problem:
    """Merge equal rows, since a fleet's many survivors often have few distinct ages."""
    data = problem.lifetimes
    group = group_equal_rows(np.c_[problem.covariates.stacked(), data.log_lower, data.log_upper])
    return problem.take(np.unique(group, return_index=True)[1], np.bincount(group, data.weight))


@cache
def _t_points(count: int, size: int) -> tuple[Array, Array]:
    """Return Sobol points of a standard multivariate t, and its log density there."""
    uniform = qmc.Sobol(size + 1, rng=0).random(count)
    scales = np.sqrt(stats.chi2.ppf(uniform[:, -1:], _T_DEGREES) / _T_DEGREES)
    points = special.ndtri(uniform[:, :-1]) / scales
    return points, -(_T_DEGREES + size) / 2 * np.log1p((points**2).sum(1) / _T_DEGREES)


def _weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Return interpolated quantiles (shares, cells) of weighted values (cells, points)."""
    order = np.argsort(values, 1)
    ordered = weights[order]
    cumulative = np.cumsum(ordered, 1) - ordered / 2
    cells = np.arange(len(values))
    quantiles = []
    for share in shares:
        after = np.clip((cumulative < share).sum(1), 1, len(weights) - 1)
        low, high = (values[cells, order[cells, place]] for place in (after - 1, after))
        step = (share - cumulative[cells, after - 1]) / (
            cumulative[cells, after] - cumulative[cells, after - 1]
        )
        between = low + np.clip(step, 0, 1) * (high - low)
        quantiles.append(np.where(np.isfinite(high - low), between, low if share < 0.5 else high))
    return np.array(quantiles)


@dataclass(frozen=True)
class Posterior:
    """Values of theta (points, k), with weights that add up to 1."""

    theta: Array
    weights: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fit: Fit) -> Self | None:
        """Return the posterior by adaptive importance sampling, or None if that fails."""
        problem = _with_like_rows_merged(fit.problem)
        coordinates = _Coordinates(problem)
        likelihood = likelihood_of(problem)
        centre = coordinates.start(fit.theta)
        cov_factor = coordinates.first_factor()
        for count in [_POINTS_TO_ADAPT] * _ROUNDS + [_POINTS]:
            standard, log_density = _t_points(count, len(centre))
            points = centre + standard @ cov_factor.T
            theta, log_prior = coordinates.theta(points)
            log_weights = likelihood.value(theta) + log_prior - log_density
            weights = special.softmax(np.where(np.isfinite(log_weights), log_weights, -np.inf))
            if np.isnan(weights).any():
                return None
            # The next round takes this one's mean and covariance, as far as its points show them.
            effective_size = 1 / (weights**2).sum()
            trust = effective_size / (effective_size + len(centre))
            centre = weights @ points
            spread = ((points - centre).T * weights) @ (points - centre)
            cov_factor = np.linalg.cholesky(
                trust * spread + (1 - trust) * cov_factor @ cov_factor.T
            )
        kept = weights > _NEGLIGIBLE_WEIGHT
        posterior = cls(theta[kept], weights[kept] / weights[kept].sum())
        return posterior if effective_size > _LEAST_EFFECTIVE else None

    @np.errstate(all="ignore")
    def limits(self, function: Callable[[Array], Array], value: Array, alpha: float) -> Array:
        """Return equal-tailed limits (2, ...) for a function of a batch of thetas.

        They always hold its `value` at the estimate.
        """
        batches = slices(len(self.theta), _VALUES_AT_ONCE // (10 * value.size))
        values = np.vstack([function(self.theta[b]).reshape(-1, value.size) for b in batches]).T
        shares = np.array([alpha / 2, 1 - alpha / 2])
        parts = slices(value.size, _VALUES_AT_ONCE // len(self.weights))
        ends = np.hstack(
            [_weighted_quantiles(values[part], self.weights, shares) for part in parts]
        )
        lower, upper = ends.reshape(2, *value.shape)
        return np.array([np.minimum(lower, value), np.maximum(upper, value)])
