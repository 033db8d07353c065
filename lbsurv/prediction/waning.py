"""An effect that fades: over a stated period, each row's hazard moves to that of a reference."""

from typing import Any

import numpy as np
from scipy import special

from lbsurv.arguments import read_times
from lbsurv.errors import InputError
from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Value, chain, value_of
from lbsurv.prediction.row_laws import RowLaws

_NODES, _WEIGHTS = special.roots_sh_legendre(24)


def read_period(waning: Any) -> tuple[float, float]:
    ends = np.atleast_1d(read_times("waning", waning))
    if ends.shape not in ((1,), (2,)) or not 0 <= ends[0] <= ends[-1] < np.inf:
        raise InputError(
            f"waning must be (start, end), or one time at which the effect stops, not {waning!r}."
        )
    return float(ends[0]), float(ends[-1])


@np.errstate(all="ignore")
def waned(own: RowLaws, reference: RowLaws, start: float, end: float) -> RowLaws:
    """The hazard ratio goes to 1 along a straight line between `start` and `end`."""

    def mean_gap(until: Array, rows: Array) -> Array:
        """The mean of the reference's cumulative hazard less the row's own, from the start."""
        log_t = np.log(start + (until[..., None] - start) * _NODES**2)
        rows = np.broadcast_to(rows[..., None], log_t.shape)
        gap = reference.cumhazard(log_t, rows) - own.cumhazard(log_t, rows)
        return gap @ (2 * _NODES * _WEIGHTS)

    everyone = np.arange(len(own.location))
    whole_gap = mean_gap(np.full(len(everyone), end), everyone)

    def law_at(log_t: Value, rows: Array) -> Law:
        at = np.broadcast_to(value_of(log_t), rows.shape)
        time, first, last = np.exp(at), own.at(at, rows), reference.at(at, rows)
        share = np.clip((time - start) / (end - start), 0, 1) if end > start else 1.0 * (time > end)
        gap, during = np.array(whole_gap[rows]), (share > 0) & (share < 1)
        gap[during] = mean_gap(time[during], rows[during])
        kept = np.where(share < 1, (share - 1) * first.log_sf, 0.0)
        total = np.where(share > 0, np.log(kept - share * (last.log_sf + gap)), first.log_cumhazard)
        log_hazard = np.logaddexp(
            np.where(share < 1, np.log1p(-share) + first.log_hazard, -np.inf),
            np.where(share > 0, np.log(share) + last.log_hazard, -np.inf),
        )
        slopes = np.exp(log_hazard - total), 0.0
        return Law(log_cumhazard=chain(log_t, total, lambda: slopes), log_hazard=log_hazard)

    return RowLaws.of(law_at, len(everyone))
