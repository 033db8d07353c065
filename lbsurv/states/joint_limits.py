"""Intervals for anything that depends on several independent fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lbsurv.inference.independent import add_limits
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.predictors import (
    ModelPredictor,
)
from lbsurv.prediction.rows import Rows
from lbsurv.states.rates import Rate

# From a rate for each fit to (thetas, answers, points) on a working scale.
OfRates = Callable[[Sequence[Rate]], Array]
# A greater gap between a rough and an exact value lies far in a tail, and holds nowhere else.
_GREATEST_SHIFT = 0.3


def sharing(predictors: Sequence[ModelPredictor]) -> list[list[int]]:
    """Return the places of each distinct result. One that is used twice errs alike in both."""
    places: dict[int, list[int]] = {}
    for place, predictor in enumerate(predictors):
        places.setdefault(id(predictor.model), []).append(place)
    return list(places.values())


def _ends(working: Array, parts: Sequence[Estimates], alpha: float) -> Array:
    return add_limits(working, np.array([part.ends(alpha) for part in parts]))


@dataclass(frozen=True)
class _OneMoved:
    """The `function` under thetas of the fit in these `places`, with the others `held`."""

    function: OfRates
    held: Sequence[Rate]
    places: list[int]
    rows: Rows
    shift: Array
    # Errors and limits ask for the same points.
    kept: dict[bytes, Array] = field(default_factory=dict)

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> Array:
        if (key := theta.tobytes()) not in self.kept:
            rate = Rate.of(self.rows, theta)
            rates = [rate if j in self.places else other for j, other in enumerate(self.held)]
            self.kept[key] = self.function(rates) + self.shift
        return self.kept[key].reshape(*theta.shape[:-1], *self.shift.shape).copy()


def _estimand(moved: _OneMoved, labelled: Callable[..., Estimand], rows: Rows) -> Estimand:
    return labelled(moved if rows is moved.rows else replace(moved, rows=rows, kept={}), rows=rows)


@np.errstate(all="ignore")
def jointly(
    predictors: Sequence[ModelPredictor],
    rows: Sequence[Rows],
    function: OfRates,
    undetermined: Sequence[Array],
    exact: Array | None = None,
    **labels: Any,
) -> Estimates:
    """Estimate a function of several fits, by the method of variance estimates recovery.

    Each fit's limits, with the others held at their estimates, are added in squares.

    With an `exact` value, the `function` need only be right about how it changes. `undetermined`
    has each fit's marks for the answers, and `labels` are an estimand's other fields.
    """
    held = [Rate.of(each, keep=True) for each in rows]
    centre = function(held)[0]
    working = centre if exact is None else exact
    shift = np.nan_to_num(working - centre).clip(-_GREATEST_SHIFT, _GREATEST_SHIFT)
    parts = []
    for places in sharing(predictors):
        j = places[0]
        labelled = partial(Estimand, undetermined=undetermined[j], **labels)
        at_estimate = {rows[j].fit.theta.tobytes(): centre + shift}
        moved = _OneMoved(function, held, places, rows[j], shift, at_estimate)
        estimand = Estimand.made_by(partial(_estimand, moved, labelled), rows[j])
        parts.append(predictors[j].bands(estimand))
    errors = [part.error for part in parts if part.error is not None]
    has_error = len(errors) == len(parts) and not np.any(undetermined)
    error = np.hypot.reduce(errors, initial=0.0) if has_error else None
    return replace(parts[0], working=working, error=error, ends=partial(_ends, working, parts))
