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

_ROUNDS, _STEPS, _SLACK = 10, 60, 0.02
_MOST_ROWS = 40
# A risk is faint if it would give fewer events than this among all the units.
_FAINT_COUNT = 0.1
# Along a separation, this many units leave no risk that a float can hold.
_OUT_OF_SIGHT = 1e3


@np.errstate(all="ignore")
def _pulled(fit: Fit, rows: Array, log_times: Array, fails: Array | bool, level: float) -> Array:
    """Theta for each row of the problem and its time, at this root deviance or below."""
    count, n_real = len(rows), len(fit.maximised.lifetimes)
    units = ExtraRows.of(
        Origin.PULL,
        np.where(fails, -np.inf, log_times),
        np.where(fails, log_times, np.inf),
        np.full(count, fit.objective.value_scale),
        rows,
    )
    problem = units.added_to(fit.maximised)
    data, is_added = problem.lifetimes, problem.origin_of_row == Origin.PULL
    objective = Objective.of(problem, fit.estimate.anchor, fit.objective.straighten)

    def with_pulls(pulls: Array) -> Objective:
        weight = np.hstack([np.tile(data.weight[:n_real], (len(pulls), 1)), pulls])
        return replace(objective, lifetimes=replace(data, weight=weight))

    real = replace(objective, lifetimes=replace(data, weight=data.weight * ~is_added))
    x = np.tile(objective.from_theta(fit.theta[None]), (count, 1))
    top, kept, pull = real.value(x[:1])[0], x.copy(), np.full(count, level**2 / 2)
    best, going = np.zeros(count), np.arange(count)
    for _ in range(_ROUNDS):
        pulled = with_pulls(np.diag(pull)[going])
        tolerance = 1e-4 * level**2 / objective.value_scale
        x[going] = pulled.maximise(x[going], None, tolerance, _STEPS, np.arange(len(going))).x
        share = 2 * objective.value_scale * np.maximum(top - real.value(x), 0.0) / level**2
        better = (share < 1 + _SLACK) & (share > best)
        kept[better], best[better] = x[better], share[better]
        if not len(going := np.flatnonzero(best < 1 - _SLACK)):
            break
        pull /= np.clip(share, 0.01, 100) ** 0.7
    return objective.to_theta(kept)


def typical_extremes(fit: Fit, level: float) -> Array:
    """Points (count, k) with the highest and the lowest risks at the mean covariates."""
    times = np.repeat(fit.problem.event_quantiles([0.03, 0.15, 0.35, 0.55, 0.75, 0.9, 1]), 2)
    return _pulled(fit, np.full(len(times), AT_MEANS), times, np.arange(len(times)) % 2 == 0, level)


def _groups_without_events(fit: Fit, separated: Array) -> Array:
    """The longest followed row of each."""
    problem, rows = fit.maximised, np.flatnonzero(separated)
    matrix = problem.covariates.matrices[problem.main_key][rows]
    unseen = matrix @ fit.objective.bases[problem.main_key].null_space
    order = np.lexsort((*matrix.T, -problem.lifetimes.log_time[rows]))
    directions = (unseen / np.abs(unseen).max(1, keepdims=True)).round(6)[order]
    return rows[order[np.unique(directions, axis=0, return_index=True)[1]]]


@np.errstate(all="ignore")
def _least_at_risk(fit: Fit, only_faint: bool) -> tuple[Array, Array]:
    """Pairs of a row and a log time."""
    problem, times = fit.problem, fit.problem.event_quantiles([0.05, 0.3, 0.6, 1])
    rows = extreme_rows(problem.covariates.stacked())
    law_at = problem.law_at(fit.theta, problem.covariates)
    totals = np.array([law_at(np.full(len(rows), t), rows).log_cumhazard for t in times]).T
    least = np.argsort(totals[:, -1], kind="stable")[:_MOST_ROWS]
    is_faint = totals[least] < np.log(_FAINT_COUNT / problem.n_units)
    row, time = np.nonzero(is_faint | (not only_faint))
    return rows[least[row]], times[time]


def highest_risks(fit: Fit, level: float, may_vanish: bool) -> tuple[Array, bool]:
    """Points (count, k) at this root deviance, and whether they cover every group without events.
    With `may_vanish`, the rows of least risk get some too."""
    problem, theta, separation = fit.maximised, fit.theta, fit.objective.separation
    data, points, is_covered = problem.lifetimes, [np.zeros((0, len(theta)))], True
    if separation is not None:
        outwards = theta.copy()
        outwards[problem.slices[problem.main_key]] += _OUT_OF_SIGHT * separation.direction
        rows = _groups_without_events(fit, separation.rows)
        if is_covered := len(rows) <= _MOST_ROWS and not data.left[separation.rows].any():
            points += [outwards[None], _pulled(fit, rows, data.log_time[rows], True, level)]
    # An excess hazard can also vanish over a stretch of time, which leaves every axis closed.
    if may_vanish or (data.background is not None and fit.estimate.status != INTERIOR):
        rows, times = _least_at_risk(fit, only_faint=not may_vanish)
        points += [_pulled(fit, rows, times, True, level)] if len(rows) else []
    return np.vstack(points), is_covered
