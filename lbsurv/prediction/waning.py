"""Treatment-effect waning: over a stated period, each row's hazard moves to a reference's."""

import numpy as np

from lbsurv.argument_types import Times
from lbsurv.arguments import read_times
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array, logaddexp
from lbsurv.numerics.quadrature import Integrals
from lbsurv.numerics.tiles import side_by_side
from lbsurv.prediction.row_laws import RowLaws, Table

# Cuts of log time below the end, for a period that starts at or near 0.
_STEPS_DOWN = np.array([2.0, 5.0, 10.0, 18.0, 30.0])
# The logs of cumulative hazards beyond which their digits do not matter.
_LOG_LEAST, _LOG_MOST = -46.0, 690.0


def read_period(waning: Times | None) -> tuple[float, float]:
    ends = np.atleast_1d(read_times("waning", waning))
    if ends.shape not in ((1,), (2,)) or not 0 <= ends[0] <= ends[-1] < np.inf:
        raise InputError(
            f"waning must be (start, end), or one time at which the effect stops, not {waning!r}."
        )
    return float(ends[0]), float(ends[-1])


def _mean_cumhazard(laws: RowLaws, start: float, end: float, tolerance: float) -> Table:
    """Return the mean of the cumulative hazard from `start` to t, as a function of log t."""
    if start == end:
        return lambda log_t, rows: laws.take(rows).cumhazard(log_t)
    high = np.log(end)
    low = max(np.log(start), high - _STEPS_DOWN[-1])
    edges = side_by_side(np.r_[low, high, high - _STEPS_DOWN][None], laws.kinks)

    def log_integrand(x: Array) -> Array:
        return x + np.log(np.minimum(-laws.read("log_sf", x), np.exp(_LOG_MOST)))

    edges = np.fmin(np.maximum(edges, low), high)
    integrals = Integrals.of(log_integrand, edges, edges[:, :1], tolerance, high + _LOG_LEAST)

    def mean(log_t: Array, rows: Array) -> Array:
        integral_rows = rows[:, None] if len(integrals.log_totals) > 1 else np.zeros((1, 1), int)
        return np.exp(integrals.log_up_to(log_t, integral_rows) - low) / np.expm1(log_t - low)

    return mean


def _where_needed(needed: Array, table: Table, log_t: Array, rows: Array, fill: float) -> Array:
    """Evaluate a table only in the columns that some row needs."""
    values = np.full((len(rows), log_t.shape[1]), fill)
    columns = needed.any(0)
    if columns.any():
        values[:, columns] = np.where(needed[:, columns], table(log_t[:, columns], rows), fill)
    return values


@np.errstate(all="ignore")
def waned(
    treated: RowLaws, reference: RowLaws, start: float, end: float, tolerance: float
) -> RowLaws:
    """Return the laws with hazard (1 - w) h_treated + w h_reference.

    The weight w rises linearly from 0 at `start` to 1 at `end`, so the hazard ratio goes to 1.
    """
    treated_mean, reference_mean = (
        _mean_cumhazard(w, start, end, tolerance) for w in (treated, reference)
    )
    log_start, log_end = np.log([start, end])
    everyone = np.arange(len(treated))
    at_end = np.full((1, 1), log_end)
    means = [
        np.broadcast_to(mean(at_end, everyone), (len(treated), 1))
        for mean in (treated_mean, reference_mean)
    ]

    def share_at(log_t: Array) -> Array:
        if start == end:
            return 1.0 * (log_t > log_end)
        return np.clip((np.exp(log_t) - start) / (end - start), 0, 1)

    def gained(total: Array, mean: Array) -> Array:
        return np.where(total == np.inf, np.inf, np.fmax(total - mean, 0.0))

    def before(log_t: Array, rows: Array) -> Array:
        return treated.take(rows).read("log_cumhazard", log_t)

    def during(log_t: Array, rows: Array) -> Array:
        """By parts, the mixed hazard's integral needs only those of the cumulative hazards."""
        first, last = (laws.take(rows).cumhazard(log_t) for laws in (treated, reference))
        added = np.fmin(treated_mean(log_t, rows), first) + gained(
            last, reference_mean(log_t, rows)
        )
        return np.log((1 - share_at(log_t)) * first + share_at(log_t) * added)

    def after(log_t: Array, rows: Array) -> Array:
        last = reference.take(rows).cumhazard(log_t)
        return np.log(means[0][rows] + gained(last, means[1][rows]))

    def log_cumhazard(log_t: Array, rows: Array) -> Array:
        share = share_at(log_t)
        stages = (share == 0, before), ((share > 0) & (share < 1), during), (share == 1, after)
        return np.sum([_where_needed(when, table, log_t, rows, 0.0) for when, table in stages], 0)

    def log_hazard(log_t: Array, rows: Array) -> Array:
        def term(laws: RowLaws, share: Array) -> Array:
            def table(at: Array, rows: Array) -> Array:
                return laws.take(rows).log_hazard(at)

            return np.log(share) + _where_needed(share > 0, table, log_t, rows, -np.inf)

        return logaddexp(term(treated, 1 - share_at(log_t)), term(reference, share_at(log_t)))

    # Each law's kinks count only while it holds.
    kinks = np.minimum(treated.kinks, log_end), np.maximum(reference.kinks, log_start)
    period = np.array([[log_start, log_end]])
    return RowLaws.of_hazards(log_cumhazard, log_hazard, len(treated), side_by_side(period, *kinks))
