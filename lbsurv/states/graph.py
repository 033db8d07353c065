"""The states of a model, the transitions between them, and their clock."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lbsurv.errors import InputError, check_choice, unknown
from lbsurv.numerics.autodiff import Array

FORWARD = "forward"
CLOCKS = FORWARD, "reset"


@dataclass(frozen=True)
class Graph:
    """Transition j leads from state number `origins[j]` to `destinations[j]`."""

    states: list[Any]
    origins: Array
    destinations: Array
    clock: str

    @classmethod
    def of(cls, pairs: Iterable[Any], clock: str) -> Self:
        """Numbered states are sorted. Others keep their order, with the absorbing ones last."""
        check_choice("clock", clock, CLOCKS)
        pairs = list(pairs)
        for pair in pairs:
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise InputError(f"A transition is a pair (from, to) of two states, not {pair!r}.")
        pairs = [[s.item() if isinstance(s, np.generic) else s for s in pair] for pair in pairs]
        if len(set(map(tuple, pairs))) < len(pairs):
            raise InputError("A transition is given twice.")
        states = list(dict.fromkeys(pair[end] for end in (0, 1) for pair in pairs))
        if len(set(map(str, states))) < len(states):
            raise InputError(f"Some of the states {states} differ only in type; write them alike.")
        if all(isinstance(state, int | float) for state in states):
            states.sort()
        origins, destinations = np.array([list(map(states.index, pair)) for pair in pairs]).T
        return cls(states, origins, destinations, clock)

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        ends = zip(self.origins, self.destinations, strict=True)
        return [(self.states[origin], self.states[destination]) for origin, destination in ends]

    @property
    def names(self) -> list[str]:
        return [transition_name(pair) for pair in self.pairs]

    @property
    def is_live(self) -> Array:
        """Mark the transient states, which some transition leaves."""
        return np.isin(np.arange(len(self.states)), self.origins)

    @property
    def is_entered(self) -> Array:
        """Mark the states that some transition leads to."""
        return np.isin(np.arange(len(self.states)), self.destinations)

    @property
    def leads_to(self) -> Array:
        """Mark (from, to) the states that can be reached from each, by one move or more."""
        reached = np.zeros((len(self.states), len(self.states)), bool)
        reached[self.origins, self.destinations] = True
        for between in range(len(self.states)):
            reached |= np.outer(reached[:, between], reached[between])
        return reached

    @property
    def has_one_clock(self) -> bool:
        """Whether every transition's clock is the time since the start."""
        return self.clock == FORWARD or not self.is_entered[self.origins].any()

    def exits(self, state: int) -> list[int]:
        """Return the numbers of the transitions out of a state."""
        return [j for j, origin in enumerate(self.origins) if origin == state]

    def number_of(self, state: Any) -> int:
        """Return a state's number.

        None means the first state that nothing leads to, or else the first live one.
        """
        if state is None:
            is_initial = self.is_live & ~self.is_entered
            return int(np.argmax(is_initial if is_initial.any() else self.is_live))
        if np.ndim(state) or state not in self.states:
            raise unknown("state", state, map(repr, self.states))
        return self.states.index(state)


def transition_name(pair: tuple[Any, Any]) -> str:
    return f"{pair[0]} -> {pair[1]}"
