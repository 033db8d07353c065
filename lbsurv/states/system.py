"""A system that fails by the first of its modes: its B-life and its forecast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from lbsurv.argument_types import Numbers
from lbsurv.arguments import INTERVAL_CELLS
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.compose import competing
from lbsurv.families.law import Law
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.tiles import side_by_side, slices
from lbsurv.prediction.bands import Estimates, of_independent
from lbsurv.prediction.default_limits import invert_band, log_time_grid
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.predictors import (
    ModelPredictor,
)
from lbsurv.prediction.quantities import CDF_SCALE, Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Rows
from lbsurv.states.cases import Cases
from lbsurv.states.joint_limits import jointly
from lbsurv.states.rates import Rate

_CASES_AT_ONCE = 100


def lifetimes_of(fits: Sequence[FittedModel]) -> Lifetimes:
    """Return the system's lifetimes: each row as the fit of its mode of failure has it."""
    modes = [fit.problem.lifetimes for fit in fits]
    of_mode = np.argmax([data.event for data in modes], 0), np.arange(len(modes[0]))
    names = "log_lower", "log_upper", "log_width"
    return replace(
        modes[0], **{n: np.array([getattr(data, n) for data in modes])[of_mode] for n in names}
    )


def mode_share_failed(
    data: Lifetimes, times: Array, failed: Array, is_of_mode: Array
) -> tuple[Array, Array]:
    """Return times and the share that one mode would fail if it were alone.

    `failed` is the system's share at some inspections. The mode has the part of each interval's
    hazard that its failures have.
    """
    interval = np.searchsorted(np.log(times), data.log_time)
    of_mode, total = (
        np.bincount(interval, data.weight * rows, len(times) + 1)[:-1]
        for rows in (is_of_mode, data.event)
    )
    rises = np.diff(-np.log1p(-failed), prepend=0.0) * of_mode / np.where(of_mode > 0, total, 1.0)
    return times[of_mode > 0], -np.expm1(-rises.cumsum())[of_mode > 0]


def _quantiles(request: Request, cases: Cases, rates: Sequence[Rate]) -> Array:
    n_thetas = max(rate.n_thetas for rate in rates)
    n_rows = len(cases.rows[0].given)
    modes = [
        rows.laws(np.broadcast_to(thetas, (n_thetas, thetas.shape[1])))
        for rate in rates
        for rows, thetas in rate.batches
    ]

    def law_at(log_t: Value, rows: Array) -> Law:
        return reduce(competing, [mode.at(log_t, rows) for mode in modes])

    system = RowLaws.of(law_at, n_thetas * n_rows, side_by_side(*(mode.kinks for mode in modes)))
    values = working_values(system, request, np.zeros((1, 1)))
    return cases.answers(values.reshape(n_thetas, n_rows, len(request.points)))


def _log_cumhazard(times: Array, chosen: Array, rows: Rows) -> Estimand:
    """Make the estimand for the chosen cases, at the same times or at a row of times each."""
    request = Request("cumhazard", times, "time")
    return Estimand(
        partial(_at_cases, rows, request, chosen),
        rows.undetermined[chosen],
        request.scale,
        request,
        pd.RangeIndex(len(chosen)),
        request.which,
        is_of_rows=True,
    )


def _at_cases(rows: Rows, request: Request, chosen: Array, theta: Array) -> Array:
    return rows.computed(request, theta, chosen)


def _b_life_limits(
    predictors: Sequence[ModelPredictor], cases: Cases, shares: Array, alpha: float
) -> Array:
    """Return the limits of the B-life, by inverting the band of the system's reliability."""

    def band(times: Array, chosen: Array) -> Array:
        build = partial(_log_cumhazard, times, chosen)
        modes = [
            predictor.bands(Estimand.made_by(build, rows))
            for predictor, rows in zip(predictors, cases.rows, strict=True)
        ]
        return of_independent(modes, partial(np.logaddexp.reduce, axis=0)).ends(alpha)

    grid = log_time_grid(cases.rows[0].fit)
    count = len(cases.rows[0].given)
    parts = (np.arange(count)[part] for part in slices(count, _CASES_AT_ONCE))
    ends = np.hstack(
        [np.zeros((2, 0, len(shares))), *(invert_band(band, grid, shares, p) for p in parts)]
    )
    return cases.answers(np.where(shares == 0, -np.inf, np.where(shares == 1, np.inf, ends)))


def b_life(predictors: Sequence[ModelPredictor], cases: Cases, q: Numbers | None) -> Estimates:
    """Estimate the B-life: the time by which a share q of systems has failed of any mode."""
    request = Request.checked("quantile", None, q)
    INTERVAL_CELLS.check(request.sizes(len(cases.index)))
    labels = {"scale": request.scale, "request": request, "index": cases.index, "label": "life"}
    function = partial(_quantiles, request, cases)
    estimates = jointly(predictors, cases.rows, function, cases.undetermined, None, **labels)
    return replace(estimates, ends=partial(_b_life_limits, predictors, cases, request.points))


@dataclass(frozen=True)
class _Fleet:
    """`count` units of the cases at each `place`. `chances_from` turns their cumulative hazard, as
    a function of their ages, into their chances of failing within each horizon."""

    place: Array
    count: Array
    chances_from: Callable[[Callable[[Array], Array]], Array]

    def chances(self, rates: Sequence[Rate]) -> Array:
        def cumhazard(ages: Array) -> Array:
            request = Request("cumhazard", ages, "time")
            batches = (batch for rate in rates for batch in rate.batches)
            by_cause = (
                np.exp(rows.computed(request, thetas, self.place)) for rows, thetas in batches
            )
            return np.asarray(sum(by_cause))

        return self.chances_from(cumhazard)

    def cloglog_of_share(self, rates: Sequence[Rate]) -> Array:
        share = np.minimum(self.count @ self.chances(rates) / self.count.sum(), 1.0)
        return np.log(-np.log1p(-share))[:, None]


def failing_share(
    predictors: Sequence[ModelPredictor],
    cases: Cases,
    place: Array,
    count: Array,
    horizons: Array,
    chances_from: Callable[[Callable[[Array], Array]], Array],
) -> tuple[Estimates, Array]:
    """Estimate the share of a `_Fleet` that fails within each horizon.

    Also return (2, horizons): the mean of the number that fail, and its variance less that mean.
    """
    INTERVAL_CELLS.check({"distinct rows": len(place), "horizons": len(horizons)})
    fleet = _Fleet(place, count, chances_from)
    with np.errstate(all="ignore"):
        (chances,) = fleet.chances(list(map(Rate.of, cases.rows)))
    share = jointly(
        predictors,
        cases.rows,
        fleet.cloglog_of_share,
        [np.array([marks.any()]) for marks in cases.undetermined],
        scale=CDF_SCALE,
        request=Request("cdf", horizons, "time"),
        index=pd.Index(["fleet"]),
        label="failures",
    )
    return share, np.array([count @ chances, -count @ chances**2])
