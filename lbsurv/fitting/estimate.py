"""What a search found, as plain values."""

from dataclasses import dataclass, field

from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Anchor

INTERIOR, BOUNDARY, DEGENERATE, FAILED = STATUSES = ("interior", "boundary", "degenerate", "failed")
REGULAR = (INTERIOR, BOUNDARY)


@dataclass(frozen=True)
class Boundary:
    """Why some parameters have no ordinary estimate.

    `kind` is "upper", "lower", "wall", "zero", "faded", "idle", "flat", "separated", or "level"
    for a spline that is kept from falling. `key` is the family's parameter that it concerns.
    """

    kind: str
    key: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class Mode:
    """A local maximum. `rests_on` counts the events behind its most fragile feature, if few."""

    theta: Array
    llf_log_time: float
    status: str
    at_boundary: tuple[str, ...]
    rests_on: int = 0


@dataclass(frozen=True)
class Estimate:
    """`modes[0]` is the fit. `cov_factor @ cov_factor.T` is the inverse information of theta, with
    the parameters at a limit held there. The columns of `unsettled` are directions of theta that
    the data do not determine."""

    modes: list[Mode]
    cov_factor: Array
    unsettled: Array
    anchor: Anchor
    # What the status means, and what else there is to know about the maxima.
    explanation: Note
    notes: list[Note] = field(default_factory=list)
    # The status's cause and best remedy, unless it is interior. It is not saved.
    warning: Note | None = None

    @property
    def theta(self) -> Array:
        return self.modes[0].theta

    @property
    def llf_log_time(self) -> float:
        return self.modes[0].llf_log_time

    @property
    def status(self) -> str:
        return self.modes[0].status

    @property
    def at_boundary(self) -> tuple[str, ...]:
        return self.modes[0].at_boundary

    def rivals(self, gap: float) -> list[Mode]:
        """The other regular maxima within `gap` of the fit's log-likelihood."""
        floor = self.llf_log_time - gap
        return [m for m in self.modes[1:] if m.status in REGULAR and m.llf_log_time > floor]
