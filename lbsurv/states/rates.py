"""A transition's intensity, as the increments ("rises") of its cumulative hazard over steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Rows

# The log cumulative hazard is capped here, so that sums of rises do not overflow.
_LOG_MOST = 600.0
# Minus this log time stands for time 0.
_FAR = 1e5


def _fitted_rises(rows: Rows, covariates: Covariates, thetas: Array, edges: Array) -> Array:
    laws = RowLaws.fitted(rows.fit.problem, covariates, thetas)
    log_totals = laws.read("log_cumhazard", np.maximum(np.log(edges), -_FAR)[None])
    log_totals = np.where(edges > 0, log_totals, -np.inf)
    rises = np.maximum(np.diff(np.exp(np.minimum(log_totals, _LOG_MOST))), 0.0)
    # Past a wall the total overflows, and all that matters is that nobody stays.
    rises = np.where(log_totals[:, 1:] < _LOG_MOST, rises, np.exp(_LOG_MOST))
    rises = np.broadcast_to(rises, (len(laws), len(edges) - 1))
    return rises.reshape(len(thetas), len(covariates), 1, -1)


def _waned_shares(times: Array, start: float, end: float) -> Array:
    """Return the mean share of the reference's hazard in each step."""
    first, last = times[..., :-1], times[..., 1:]
    low, high = np.clip(first, start, end), np.clip(last, start, end)
    during = (high - low) * ((low + high) / 2 - start) / (end - start) if end > start else 0.0
    shares = (during + np.maximum(last, end) - np.maximum(first, end)) / (last - first)
    return np.where(last > first, np.clip(shares, 0, 1), first >= end)


@np.errstate(all="ignore")
def _rises(rows: Rows, thetas: Array, edges: Array, entered: Array) -> Array:
    rises = _fitted_rises(rows, rows.covariates, thetas, edges)
    times = entered[:, None] + edges
    if rows.waning:
        share = _waned_shares(times, rows.waning.start, rows.waning.end)
        reference_rises = _fitted_rises(rows, rows.waning.reference, thetas, edges)
        rises = (1 - share) * rises + share * reference_rises
    if rows.expected:
        rises = rises + np.maximum(np.diff(rows.expected.totals_at(times)), 0.0)
    return rises


def settled_at(rows: Rows) -> float:
    """Return the time since the start from which the hazard depends only on its own clock."""
    if rows.expected:
        return np.inf
    if rows.waning:
        return rows.waning.end
    return 0.0


@dataclass(frozen=True)
class Rate:
    """The same rows under batches of thetas, each perhaps of another member of an average. The
    thetas of all batches are then put in the `order`."""

    batches: Sequence[tuple[Rows, Array]]
    order: Array | slice = field(default_factory=lambda: slice(None))
    # If it is not None, the tables are kept in it.
    kept: dict[bytes, Array] | None = None

    @classmethod
    def of(cls, rows: Rows, theta: Array | None = None, keep: bool = False) -> Self:
        thetas = np.atleast_2d(rows.fit.theta if theta is None else theta)
        return cls([(rows, thetas)], kept={} if keep else None)

    @property
    def rows(self) -> Rows:
        return self.batches[0][0]

    @property
    def n_thetas(self) -> int:
        return sum(len(thetas) for _, thetas in self.batches)

    def rises(self, some: Array, edges: Array, entered: Array) -> Array:
        """Return the cumulative hazard's increments (thetas, some rows, cohorts or 1, steps).

        `edges` are on the transition's own clock, which each cohort started at its time in
        `entered`.
        """
        key = b"|".join(values.tobytes() for values in (some, edges, entered))
        kept = {} if self.kept is None else self.kept
        if key not in kept:
            parts = [
                _rises(rows.take(some), thetas, edges, entered) for rows, thetas in self.batches
            ]
            kept[key] = np.concatenate(parts)[self.order]
        return kept[key]
