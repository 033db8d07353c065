"""What is reported of the states: each one's own number, or their sum with a value for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.argument_types import Time, Times
from lbsurv.arguments import STATE_POINTS, read_numbers, read_points, read_times
from lbsurv.errors import InputError, check_choice, listed
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.discounting import (
    read_discount,
)
from lbsurv.prediction.quantities import EXPIT_SCALE, TANH_SCALE, WorkingScale
from lbsurv.states.graph import FORWARD, Graph
from lbsurv.states.occupancy import PROBABILITY, QUANTITIES, StateQuestion

TOTAL = "total"


def _one_time(name: str, value: Any) -> float:
    time = read_times(name, value)
    if time.size != 1 or not 0 <= time.item() < np.inf:
        raise InputError(f"{name} must be one finite time, of 0 or more, not {value!r}.")
    return time.item()


def read_question(
    graph: Graph,
    which: str,
    times: Times | None,
    start: Any,
    given: Any,
    entered: Time | None,
    discount: float,
) -> StateQuestion:
    check_choice("value for which", which, QUANTITIES)
    if times is None:
        raise InputError(f"which={which!r} needs times=.")
    points = read_points("times", times, cap=STATE_POINTS)
    if np.isinf(points).any():
        raise InputError("times must be finite; for a lifetime, take one that nobody outlives.")
    state = graph.number_of(start)
    now = 0.0 if given is None else _one_time("given", given)
    if (points < now).any():
        raise InputError(
            f"times count from 0, so {points.min():g} lies before given={now:g}. Add given to them."
        )
    if entered is None:
        since = now if graph.is_entered[state] else 0.0
    elif graph.clock == FORWARD:
        raise InputError("On a forward clock the time of entering a state does not matter.")
    elif (since := _one_time("entered", entered)) > now:
        raise InputError(f"entered={since:g} lies after given={now:g}, the time of the prediction.")
    rate = read_discount(discount)
    if rate and which == PROBABILITY:
        raise InputError("discount= goes with which='time_in_state'.")
    return StateQuestion(which, points, state, now, since, rate)


def _raised(by: Array, function: Callable[[Array], Array], x: Array) -> Array:
    return by + function(x)


@dataclass(frozen=True)
class Outcomes:
    """The weighted sums of the states that are reported, such as quality-adjusted life years.

    Each has a row of `values`, one for each state. With `is_difference`, the first answer is taken
    from the others.
    """

    labels: list[Any]
    values: Array
    is_difference: bool = False

    @classmethod
    def of(
        cls,
        graph: Graph,
        state_values: Mapping[Any, float] | pd.Series | None,
        is_difference: bool = False,
    ) -> Self:
        if state_values is None:
            return cls(graph.states, np.eye(len(graph.states)), is_difference)
        if not isinstance(state_values, Mapping | pd.Series):
            example = dict.fromkeys(compress(graph.states, graph.is_live), 0.8)
            raise InputError(f"state_values must be a dict, as in {example}.")
        values = np.where(graph.is_live, np.nan, 0.0)
        for state, value in state_values.items():
            values[graph.number_of(state)] = read_numbers("A state's value", value).sum()
        if lacking := [graph.states[i] for i in np.flatnonzero(~np.isfinite(values))]:
            raise InputError(f"state_values needs a finite number for {listed(lacking)}.")
        return cls([TOTAL], values[None], is_difference)

    @np.errstate(all="ignore")
    def working(self, occupancy: Array) -> Array:
        """Map (thetas, answers, states, times) to (thetas, answers and outcomes, times).

        The working scale is the logit of an outcome's place between its least and its greatest
        value.
        """
        above = (self.values - self.values.min(1, keepdims=True)) @ occupancy
        below = (self.values.max(1, keepdims=True) - self.values) @ occupancy
        on_scale = np.where(above + below == 0, 0.0, np.log(above) - np.log(below))
        if self.is_difference:
            on_scale = np.arctanh(special.expit(on_scale[:, 1:]) - special.expit(on_scale[:, :1]))
        return on_scale.reshape(len(on_scale), -1, on_scale.shape[-1])

    def scale(self, question: StateQuestion) -> WorkingScale:
        least = self.values.min() * question.totals
        span = np.ptp(self.values) * question.totals
        if self.is_difference:
            return TANH_SCALE.times(span)
        scale = EXPIT_SCALE.times(span)
        return WorkingScale(partial(_raised, least, scale.back), scale.slope)

    def marked(self, answers: Array) -> Array:
        """Mark the outcomes that rest on any of the marked answers."""
        if self.is_difference:
            answers = answers[1:] | answers[0]
        return np.repeat(answers, len(self.labels))
