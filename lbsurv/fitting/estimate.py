"""What a search found, as plain values."""

from dataclasses import dataclass, field

from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Anchor

INTERIOR = "interior"
BOUNDARY = "boundary"
DEGENERATE = "degenerate"
FAILED = "failed"
STATUSES = (INTERIOR, BOUNDARY, DEGENERATE, FAILED)
REGULAR = (INTERIOR, BOUNDARY)


@dataclass(frozen=True)
class Boundary:
    """Why some parameters have no ordinary estimate.

    `key` is the family's parameter that it concerns, and `kind` is one of these:

    - "upper", "lower": a parameter is at an end of the search's box, or at the user's bound.
    - "wall": the density builds a spike or a sheer drop on observed times.
    - "zero": a term of the hazard, a cured share, a threshold or a variance is 0.
    - "faded": a term that cannot be exactly 0 has become negligible.
    - "idle": a parameter belongs to a vanished term, and so has no effect.
    - "flat": the likelihood is flat along a combination of parameters.
    - "separated": a group has no events, so a coefficient has no finite estimate.
    - "level": a spline is kept from falling.
    """

    kind: str
    key: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class Mode:
    """A local maximum. `n_events_behind_feature` counts the events behind its most fragile feature,
    if few."""

    theta: Array
    llf_log_time: float
    status: str
    at_boundary: tuple[str, ...]
    n_events_behind_feature: int = 0


@dataclass(frozen=True)
class Estimate:
    """The maxima of a likelihood, of which `modes[0]` is the fit.

    `cov_factor @ cov_factor.T` is the inverse information of theta, with the parameters at a
    boundary held there. The columns of `undetermined_directions` are those of theta that the data
    do not determine.
    """

    modes: list[Mode]
    cov_factor: Array
    undetermined_directions: Array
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
