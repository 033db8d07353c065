"""Observed lifetimes of every kind, as intervals of log time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.numerics.autodiff import Array

# The fields of `Lifetimes` that have an entry for each row.
_COLUMNS = (
    "log_lower",
    "log_upper",
    "log_width",
    "log_entry",
    "weight",
    "position",
    "background",
    "log_right_truncation",
    "cluster",
    "within",
    "continues",
)


@dataclass(frozen=True)
class Lifetimes:
    """Each lifetime lies in (lower, upper], or equals them; it was seen only from `entry` on.

    Open ends and absent entries are infinite. `log_width` is log(upper / lower), kept apart so
    that narrow intervals lose no digits. Arrays are (rows,), or (samples, rows) for a batch.
    """

    log_lower: Array
    log_upper: Array
    log_width: Array
    log_entry: Array
    weight: Array
    # Event times were rounded to a multiple of this.
    resolution: float | None = None
    # Plotting positions of the events, when the fit is by least squares.
    position: Array | None = None
    # The hazard from other causes at each row's exit, when the model is of the excess hazard.
    background: Array | None = None
    # The log time by which a row had to fail to be on record.
    log_right_truncation: Array | None = None
    # For a frailty: the number of each row's cluster; the factor of its weight that counts within
    # that cluster; and whether its entry merely continues a follow-up, and so selects no cluster.
    cluster: Array | None = None
    within: Array | None = None
    continues: Array | None = None

    @classmethod
    @np.errstate(all="ignore")
    def from_times(
        cls,
        lower: Array,
        upper: Array,
        entry: Array,
        weight: Array,
        resolution: float | None = None,
        background: Array | None = None,
        right_truncation: Array | None = None,
    ) -> Self:
        """Return the lifetimes for times on their natural scale.

        With a `resolution`, each exact time becomes an interval of that width around it.
        """
        width = upper - lower
        if resolution:
            rounded = lower == upper
            width = np.where(rounded, resolution, width)
            lower, upper = lower - rounded * resolution / 2, upper + rounded * resolution / 2
        # Whoever entered late is known to have lived until then.
        width = np.where(lower < entry, upper - entry, width)
        lower = np.maximum(lower, entry)
        if right_truncation is not None:
            # Whoever is on record is known to have failed by the right truncation.
            width = np.where(upper > right_truncation, right_truncation - lower, width)
            upper = np.minimum(upper, right_truncation)
        return cls(
            log_lower=np.log(lower),
            log_upper=np.log(upper),
            log_width=np.log1p(width / lower),
            log_entry=np.log(entry),
            weight=weight,
            resolution=resolution,
            background=background,
            log_right_truncation=None if right_truncation is None else np.log(right_truncation),
        )

    def __len__(self) -> int:
        return self.log_lower.shape[-1]

    def take(self, rows: Array | slice, weight: Array | None = None) -> Self:
        """Return the lifetimes of these rows, with new weights if any are given."""
        names = (name for name in _COLUMNS if getattr(self, name) is not None)
        columns = {name: getattr(self, name)[..., rows] for name in names}
        if weight is not None:
            columns["weight"] = weight
        return replace(self, **columns)

    @property
    def weight_in_cluster(self) -> Array:
        """Each row's weight within its cluster, or its whole weight if there are no clusters."""
        return self.weight if self.within is None else self.within

    def with_sampling_weights(self) -> Self:
        """Return the lifetimes with their weights read as sampling weights within clusters.

        These have no scale of their own, so a cluster gets the mean of its rows' weights.
        """
        if self.cluster is None:
            return self
        means = np.bincount(self.cluster, self.weight) / np.maximum(np.bincount(self.cluster), 1)
        return replace(self, within=self.weight / means[self.cluster])

    def only_sample(self) -> Self:
        """Return a batch that holds one sample with its times as flat arrays (rows,)."""
        names = ("log_lower", "log_upper", "log_width", "log_entry")
        return replace(self, **{name: getattr(self, name).reshape(len(self)) for name in names})

    @cached_property
    def exact(self) -> Array:
        """A mask of the failures whose time is known."""
        return self.log_width == 0

    @cached_property
    def right(self) -> Array:
        """A mask of the right-censored rows."""
        return self.log_upper == np.inf

    @cached_property
    def left(self) -> Array:
        """A mask of the left-censored rows."""
        return (self.log_lower == -np.inf) & ~self.right

    @cached_property
    def interval(self) -> Array:
        """A mask of the interval-censored rows."""
        return ~(self.exact | self.right | self.left)

    @cached_property
    def late(self) -> Array:
        """A mask of the left-truncated rows, which enter after time 0."""
        return self.log_entry > -np.inf

    @cached_property
    def right_truncated(self) -> Array:
        """A mask of the rows that are on record only because they failed by some time."""
        if self.log_right_truncation is None:
            return np.zeros(len(self), bool)
        return self.log_right_truncation < np.inf

    @property
    def is_plain(self) -> bool:
        """Whether there is neither a background hazard nor right truncation."""
        return self.background is None and self.log_right_truncation is None

    def plain(self) -> Self:
        """Return the lifetimes without any background hazard or right truncation."""
        return self if self.is_plain else replace(self, background=None, log_right_truncation=None)

    @cached_property
    def event(self) -> Array:
        """A mask of the rows that are known to have failed, whether or not the time is known."""
        return ~self.right

    @cached_property
    def log_time(self) -> Array:
        """One log time for each row: that of an interval's middle, or else of its finite end."""
        if not (self.left.any() or self.interval.any()):
            return self.log_lower
        with np.errstate(all="ignore"):
            middle = self.log_upper + np.log1p(np.expm1(-self.log_width) / 2)
            if self.resolution:
                # A rounded failure comes before those censored at that time, whatever the last bit.
                middle = middle - 1e-13 * ~self.exact
        return np.where(self.right, self.log_lower, np.where(self.left, self.log_upper, middle))

    @cached_property
    def has_times(self) -> bool:
        """Whether every row is a failure time, perhaps rounded, or is right-censored."""
        spans = self.left | self.interval
        if self.resolution is None or not spans.any():
            return not spans.any()
        widths = np.exp(self.log_upper[spans]) - np.exp(self.log_lower[spans])
        return bool((widths <= self.resolution + 1e-9 * np.exp(self.log_upper[spans])).all())
