"""The marginal law of a population, S(t) = sum of share_i S_i(t), and fewer rows for it.

Rows of nearly equal risk are merged, since a standard error needs the law at many parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp

from lbsurv.arguments import CELLS
from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows, group_near_rows
from lbsurv.numerics.logspace import log_softplus
from lbsurv.numerics.quadrature import TOLERANCE
from lbsurv.numerics.tiles import slices, tiles
from lbsurv.prediction.quantities import COUNT, Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Rows

# Of more than so many rows, those whose log cumulative hazards have at most this spread are merged.
_FINE_ROWS = 5000
_FINE_SPREAD = 5e-3
# For errors the spread is wider, but narrows with them: it is over the fourth root of the events.
_ROUGH_ROWS = 100
_ROUGH_SPREAD = 0.8
_ROUGH_TOLERANCE = 1e-4
# A row whose log cumulative hazard is below this has had too little risk to count.
_LOG_SOME_RISK = -2.0
# Blocks of these sizes keep the memory small.
_ROWS_AT_ONCE = 700
_CELLS_AT_ONCE = 40_000
# A smaller sum is near underflow, and is taken on the log scale instead.
_LEAST_SHARE = 1e-290


def _log_mean(log_values: Array, log_weights: Array, axis: int) -> Array:
    """Return the log of a weighted mean, accurately however small all the weights are."""
    relative = log_weights - log_weights.max(axis, keepdims=True)
    terms = np.where(np.exp(relative) > 0, relative + log_values, -np.inf)
    return logsumexp(terms, axis) - logsumexp(relative, axis)


@dataclass(frozen=True)
class _Part:
    """Some of a population's rows, under each of a batch of thetas in turn. They have these
    `shares` of it at a time by which their cumulative hazards were `spent`."""

    laws: RowLaws
    shares: Array
    spent: Array | None

    def _sums(self, log_t: Array, thetas: Array, with_hazard: bool) -> list[Array]:
        size = len(self.shares)
        shape = (len(thetas), size, log_t.shape[1])
        rows = (size * thetas[:, None] + np.arange(size)).ravel()
        laws = self.laws
        if not np.array_equal(rows, np.arange(len(laws))):
            laws = laws.take(rows)
        if len(log_t) != 1:
            log_t = log_t.repeat(size, 0)

        def by_theta(values: Array) -> Array:
            return np.broadcast_to(values, (len(rows), shape[2])).reshape(shape)

        law = laws.curves.law(log_t - laws.location)
        log_shares = np.log(self.shares)[:, None]
        if self.spent is None and not with_hazard:
            log_sums = []
            for tail, name in zip(law._cdf_and_sf(), ("log_cdf", "log_sf"), strict=True):
                total = self.shares @ by_theta(tail)
                if (total > _LEAST_SHARE).all():
                    log_sums.append(np.log(total))
                else:
                    log_sums.append(logsumexp(by_theta(getattr(law, name)) + log_shares, 1))
            return log_sums
        spent = 0.0 if self.spent is None else self.spent[rows]
        log_sf = by_theta(np.minimum(law.log_sf + spent, 0))
        alive = log_sf + log_shares
        if with_hazard:
            return [_log_mean(by_theta(laws.log_hazard(log_t)), alive, 1), logsumexp(alive, 1)]
        return [np.log(-self.shares @ np.expm1(log_sf)), logsumexp(alive, 1)]

    def sums(self, log_t: Array, thetas: Array, with_hazard: bool) -> Array:
        """Return two logs (2, thetas, times), of which the second is of the share alive.

        The first is of the share that has failed or, `with_hazard`, of the mean hazard of those
        alive.
        """
        values = np.empty((2, len(thetas), log_t.shape[1]))
        for columns, some in tiles(values.shape[:0:-1], _CELLS_AT_ONCE // len(self.shares)):
            at = log_t[slice(None) if len(log_t) == 1 else some, columns]
            values[:, some, columns] = self._sums(at, thetas[some], with_hazard)
        return values


def _shared_kinks(parts: Sequence[_Part]) -> Array:
    """Return the kinks that many rows have. The others are smoothed away in the mean."""
    kinks = parts[0].laws.kinks
    values, counts = np.unique(kinks[np.isfinite(kinks)].round(10), return_counts=True)
    return values[None, counts > len(kinks) / 10]


def _as_one_law(parts: Sequence[_Part], n_thetas: int, is_rough: bool) -> RowLaws:
    """Return the mixture of the parts' laws, with a row for each theta."""

    def sums(log_t: Array, thetas: Array, with_hazard: bool) -> Array:
        return np.stack([part.sums(log_t, thetas, with_hazard) for part in parts], 1)

    def log_cumhazard(log_t: Array, thetas: Array) -> Array:
        return log_softplus(np.subtract(*np.logaddexp.reduce(sums(log_t, thetas, False), 1)))

    def log_hazard(log_t: Array, thetas: Array) -> Array:
        hazards, alive = sums(log_t, thetas, True)
        return _log_mean(hazards, alive, 0)

    # A loose tolerance is met with fewer pieces than there are kinks.
    kinks = np.zeros((1, 0)) if is_rough else _shared_kinks(parts)
    return RowLaws.of_hazards(log_cumhazard, log_hazard, n_thetas, kinks)


def _steepest(fit: FittedModel) -> float:
    """Return the greatest slope of log H in log time at the end of a row with some risk."""
    problem = fit.problem
    log_t = fit.problem.lifetimes.log_time
    law = problem.law_at(fit.theta, problem.covariates)(log_t, np.arange(len(log_t)))
    slopes = np.exp(law.log_hazard - law.log_cumhazard)
    return float(np.fmax.reduce(slopes[law.log_cumhazard > _LOG_SOME_RISK], initial=0.0))


def risks_of(rows: Rows) -> Array:
    """Return each row's log cumulative hazards, and its reference's, at times that span the events.

    Where the curve is steeper elsewhere, as at a wall, it would part the rows more, so the values
    are stretched by the ratio of the slopes.
    """
    problem, theta = rows.fit.problem, rows.fit.theta
    log_t = problem.event_quantiles([0.5, 0.05, 0.95])[None]
    steepest = _steepest(rows.fit)
    all_covariates = [rows.covariates]
    if rows.waning:
        all_covariates.append(rows.waning.reference)
    tables = []
    for covariates in all_covariates:
        laws = RowLaws.fitted(problem, covariates, theta)
        log_cumhazard = laws.read("log_cumhazard", log_t)
        gentlest = np.nan_to_num(np.exp(laws.log_hazard(log_t) - log_cumhazard)).max(1).min()
        stretch = np.fmin(np.fmax(steepest / gentlest, 1), 1e6)
        risks = np.nan_to_num(log_cumhazard).clip(-700, 700) * stretch
        tables.append(np.broadcast_to(risks, (len(covariates), 3)))
    return np.hstack(tables)


@np.errstate(all="ignore")
def _merged(rows: Rows, shares: Array, spread: float) -> tuple[Rows, Array]:
    apart = group_equal_rows(rows.expected.places) if rows.expected else np.zeros(len(shares), int)
    risks = risks_of(rows)
    group = group_near_rows(risks, shares, spread, apart)
    if 2 * (group.max() + 1) >= len(shares):
        return rows, shares
    return in_pairs(rows, shares, group, risks, spread)


def in_pairs(
    rows: Rows, shares: Array, group: Array, risks: Array, spread: float
) -> tuple[Rows, Array]:
    """Replace each group of nearly equal risks by two rows with its mean and its variance."""
    total = np.bincount(group, shares)
    first = np.tile(np.unique(group, return_index=True)[1], 2)

    def means(matrix: Array, factor: Array | float = 1.0) -> Array:
        sums = [np.bincount(group, shares * factor * column) for column in matrix.T]
        return (np.reshape(sums, (-1, len(total))) / total).T

    gaps = risks[:, :1] - means(risks[:, :1])[group]
    scores = (gaps / np.maximum(np.sqrt(means(gaps**2)), spread / 1e3)[group])[:, 0]

    def pairs(matrix: Array) -> Array:
        middle = means(matrix)
        deviation = means(matrix - middle[group], scores)
        return np.vstack([middle - deviation, middle + deviation])

    def paired_covariates(covariates: Covariates) -> Covariates:
        matrices = {key: pairs(matrix) for key, matrix in covariates.matrices.items()}
        return replace(
            covariates.take(first),
            matrices=matrices,
            offset=pairs(covariates.offset[:, None])[:, 0],
        )

    merged = replace(
        rows.take(first),
        covariates=paired_covariates(rows.covariates),
        waning=rows.waning
        and rows.waning._replace(reference=paired_covariates(rows.waning.reference)),
    )
    return merged, np.tile(total, 2) / 2


@dataclass(frozen=True)
class Population:
    """A population in which each of the distinct rows has a share. All have the same `given`."""

    rows: Rows
    shares: Array
    tolerance: float = TOLERANCE

    @classmethod
    def of(cls, rows: Rows, weight: Array) -> Self:
        problem = rows.fit.problem
        shares = weight / weight.sum()
        has_one_predictor = rows.covariates.matrices.keys() <= {LOCATION, problem.main_key}
        if len(shares) > _FINE_ROWS and has_one_predictor and rows.fit.has_own_parameters:
            return cls(*_merged(rows, shares, _FINE_SPREAD))
        return cls(rows, shares)

    @cached_property
    def rough(self) -> Self:
        """Return a smaller population that is near enough for standard errors."""
        rows, shares = self.rows, self.shares
        if len(shares) > _ROUGH_ROWS:
            rows, shares = _merged(
                rows, shares, _ROUGH_SPREAD / max(rows.fit.n_events, 100) ** 0.25
            )
        return type(self)(rows, shares, _ROUGH_TOLERANCE)

    def _part(self, thetas: Array, some: Array) -> _Part:
        laws = self.rows.laws(thetas, some, self.tolerance)
        given = self.rows.given[:1]
        spent = None
        if given.any():
            spent = np.broadcast_to(laws.cumhazard(np.log(given)), (len(laws), 1))
        return _Part(laws, self.shares[some], spent)

    @np.errstate(all="ignore")
    def values(self, request: Request, theta: Array) -> Array:
        """Return (..., points) on the working scale, for theta (..., k)."""
        thetas = np.atleast_2d(theta)
        everyone = np.arange(len(self.shares))
        values = []
        request = replace(request, tolerance=self.tolerance)
        if request.which == COUNT:
            CELLS.check({"draws": len(thetas), **request.sizes(len(everyone))})
            return logsumexp(self.rows.computed(request, theta), -2, self.shares[:, None])
        for batch in slices(len(thetas), _ROWS_AT_ONCE // len(everyone)):
            parts = [
                self._part(thetas[batch], everyone[some])
                for some in slices(len(everyone), _ROWS_AT_ONCE)
            ]
            law = _as_one_law(parts, len(thetas[batch]), self.tolerance > TOLERANCE)
            values.append(working_values(law, request, np.zeros((1, 1))))
        return np.concatenate(values).reshape(*theta.shape[:-1], -1)
