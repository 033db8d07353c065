"""Points of a confidence region that its axes miss: where one risk is at its highest or lowest.

A made-up unit that has failed by some time pulls the fit to the highest risk by then for its
deviance, and one that survives pulls it to the lowest. Its weight is adjusted until that deviance
is the one wanted.
"""

from dataclasses import replace

import numpy as np

from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.model.extra_rows import AT_MEANS, ExtraRows
from lbsurv.model.problem import Origin
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Objective
from lbsurv.search.rising import extreme_rows

# The weight is adjusted so many times, with so many Newton steps for each.
_ROUNDS = 10
_STEPS = 60
# A deviance within this share of the one wanted will do.
_SLACK = 0.02
# Each row costs a refit, so no more than these are pulled on.
_MOST_ROWS = 40
# A risk is faint if it would give fewer events than this among all the units.
_FAINT_COUNT = 0.1
# Along a separation, this many units leave no risk that a float can hold.
_OUT_OF_SIGHT = 1e3


@np.errstate(all="ignore")
def _pulled(fit: Fit, rows: Array, log_times: Array, fails: Array | bool, level: float) -> Array:
    """Return theta pulled by a made-up unit at each row and time, to this root deviance or less."""
    count = len(rows)
    n_real = len(fit.maximised.lifetimes)
    units = ExtraRows.of(
        Origin.PULL,
        np.where(fails, -np.inf, log_times),
        np.where(fails, log_times, np.inf),
        np.full(count, fit.objective.value_scale),
        rows,
    )
    problem = units.added_to(fit.maximised)
    data = problem.lifetimes
    real_weight = np.where(problem.origin_of_row == Origin.PULL, 0.0, data.weight)
    objective = Objective.of(problem, fit.estimate.anchor, fit.objective.straighten)

    def with_pulls(pulls: Array) -> Objective:
        weight = np.hstack([np.tile(data.weight[:n_real], (len(pulls), 1)), pulls])
        return replace(objective, lifetimes=replace(data, weight=weight))

    real = replace(objective, lifetimes=replace(data, weight=real_weight))
    x = np.tile(objective.from_theta(fit.theta[None]), (count, 1))
    maximum_value = real.value(x[:1])[0]
    pull = np.full(count, level**2 / 2)
    best_x = x.copy()
    best_share = np.zeros(count)
    active = np.arange(count)
    for _ in range(_ROUNDS):
        pulled = with_pulls(np.diag(pull)[active])
        tolerance = 1e-4 * level**2 / objective.value_scale
        x[active] = pulled.maximise(x[active], None, tolerance, _STEPS, np.arange(len(active))).x
        share = (
            2 * objective.value_scale * np.maximum(maximum_value - real.value(x), 0.0) / level**2
        )
        better = (share < 1 + _SLACK) & (share > best_share)
        best_x[better] = x[better]
        best_share[better] = share[better]
        active = np.flatnonzero(best_share < 1 - _SLACK)
        if not len(active):
            break
        pull /= np.clip(share, 0.01, 100) ** 0.7
    return objective.to_theta(best_x)


def typical_extremes(fit: Fit, level: float) -> Array:
    """Points (count, k) with the highest and the lowest risks at the mean covariates."""
    times = np.repeat(fit.problem.event_quantiles([0.03, 0.15, 0.35, 0.55, 0.75, 0.9, 1]), 2)
    return _pulled(fit, np.full(len(times), AT_MEANS), times, np.arange(len(times)) % 2 == 0, level)


def _groups_without_events(fit: Fit, separated: Array) -> Array:
    """Return the row with the longest follow-up in each group that has no events."""
    problem = fit.maximised
    rows = np.flatnonzero(separated)
    matrix = problem.covariates.matrices[problem.main_key][rows]
    unseen = matrix @ fit.objective.bases[problem.main_key].null_space
    order = np.lexsort((*matrix.T, -problem.lifetimes.log_time[rows]))
    directions = (unseen / np.abs(unseen).max(1, keepdims=True)).round(6)[order]
    return rows[order[np.unique(directions, axis=0, return_index=True)[1]]]


@np.errstate(all="ignore")
def _least_at_risk(fit: Fit, only_faint: bool) -> tuple[Array, Array]:
    """Return the rows and log times, in pairs, at which the cumulative hazard is least."""
    problem = fit.problem
    times = problem.event_quantiles([0.05, 0.3, 0.6, 1])
    rows = extreme_rows(problem.covariates.stacked())
    law_at = problem.law_at(fit.theta, problem.covariates)
    totals = np.array([law_at(np.full(len(rows), t), rows).log_cumhazard for t in times]).T
    least = np.argsort(totals[:, -1], kind="stable")[:_MOST_ROWS]
    is_faint = totals[least] < np.log(_FAINT_COUNT / problem.n_units)
    row, time = np.nonzero(is_faint | (not only_faint))
    return rows[least[row]], times[time]


def highest_risks(fit: Fit, level: float, may_vanish: bool) -> tuple[Array, bool]:
    """Return the points (count, k) of highest risk at this root deviance, and whether they cover
    every group without events.

    With `may_vanish`, the rows of least risk get some points too.
    """
    problem = fit.maximised
    data = problem.lifetimes
    theta = fit.theta
    separation = fit.objective.separation
    points = [np.zeros((0, len(theta)))]
    is_covered = True
    if separation is not None:
        outwards = theta.copy()
        outwards[problem.slices[problem.main_key]] += _OUT_OF_SIGHT * separation.direction
        rows = _groups_without_events(fit, separation.rows)
        is_covered = len(rows) <= _MOST_ROWS and not data.left[separation.rows].any()
        if is_covered:
            points += [outwards[None], _pulled(fit, rows, data.log_time[rows], True, level)]
    # An excess hazard can also vanish over a stretch of time, which leaves every axis closed.
    if may_vanish or (data.background is not None and fit.estimate.status != INTERIOR):
        rows, times = _least_at_risk(fit, only_faint=not may_vanish)
        if len(rows):
            points.append(_pulled(fit, rows, times, True, level))
    return np.vstack(points), is_covered
