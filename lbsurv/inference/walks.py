"""Walking out from a maximum until the root of the deviance reaches a level.

A profile interval and a confidence region both find their ends so. Each evaluates the likelihood in
its own way, and `Walks` says where to do that next: by Newton's method on the root deviance, which
is nearly a straight line, safeguarded by bisection.
"""

import numpy as np

from lbsurv.numerics.autodiff import Array

# A Newton step across more of the bracket than this may only be undone by the next.
_MOST_OF_BRACKET = 0.9


class Walks:
    """A batch of walks, each measured by its distance from where it began.

    Parameters
    ----------
    strides
        The length of each one's first step.
    room
        How far each may go.
    slack
        A walk ends once its root deviance is within this share of the level.

    Attributes
    ----------
    at
        The distance to evaluate next.
    inside, outside
        The bracket: the farthest distance known to be short of the level, and the nearest past it.
    """

    def __init__(self, strides: Array, room: Array, slack: float) -> None:
        self._room = room
        self._slack = slack
        self.at = np.minimum(strides, room)
        self.inside = np.zeros(len(room))
        self.outside = np.full(len(room), np.inf)

    @np.errstate(all="ignore")
    def advance(
        self, walks: Array, share: Array, slope: Array, reach: Array
    ) -> tuple[Array, Array]:
        """Take in some walks' root deviances at `at`, as a `share` of their level, and the `slope`
        of that share. One that has not passed its level yet goes on no further than its `reach`.

        Returns which were inside, and which have neither arrived nor run out of room.
        """
        at = self.at[walks]
        is_inside = share < 1 + self._slack
        self.inside[walks[is_inside]] = at[is_inside]
        self.outside[walks[~is_inside]] = at[~is_inside]
        low, high = self.inside[walks], self.outside[walks]

        newton = at + (1 - share) / slope
        is_bracketed = high < np.inf
        fallback = np.where(is_bracketed, (low + high) / 2, reach)
        is_sound = (newton > low) & (newton < np.where(is_bracketed, high, fallback))
        is_sound &= np.abs(newton - at) < _MOST_OF_BRACKET * (high - low)
        self.at[walks] = np.minimum(np.where(is_sound, newton, fallback), self._room[walks])
        return is_inside, (np.abs(share - 1) > self._slack) & (low < self._room[walks])
