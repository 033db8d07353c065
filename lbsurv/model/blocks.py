"""The rows of a likelihood, grouped by kind of censoring and cut into blocks that fit the cache."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.model.contributions import TRUNCATIONS, kinds_of, log_backgrounds
from lbsurv.numerics.autodiff import Array

# Arrays of this many numbers fit the cache.
BLOCK_ELEMENTS = 12_000
# On many rows, longer blocks keep threads from waiting for the interpreter.
_LARGE_BLOCK = 32_000
_MANY_ROWS = 100_000


@dataclass(frozen=True)
class Block:
    """Rows that make one `kind` of contribution to the likelihood. `rows` are their numbers.

    The other arrays are (samples, rows), and designs are (samples, columns, rows). The first axis
    has length 1 if all samples of a batch share the array. `detail` and `log_background` are as
    `log_contribution` takes them. The weights of truncation terms are negative.
    """

    kind: str
    rows: Array
    log_t: Array
    detail: Array
    weight: Array
    designs: dict[str, Array]
    offset: Array
    log_background: Array | None

    def of_samples(self, samples: Array) -> "Block":
        """Return the block with these samples along its first axis."""

        def pick(array: Array) -> Array:
            return array if len(array) == 1 else array[samples]

        designs = {key: pick(design) for key, design in self.designs.items()}
        return replace(
            self,
            log_t=pick(self.log_t),
            detail=pick(self.detail),
            weight=pick(self.weight),
            designs=designs,
            offset=pick(self.offset),
        )


def blocks_of(
    lifetimes: Lifetimes, designs: Mapping[str, Array], offset: Array, offsets_time: bool
) -> Iterator[Callable[[], Block]]:
    """Yield a function that gathers each block, so that threads can share out the gathering.

    With `offsets_time`, the offset is subtracted from the log times, and the blocks' offset is 0.
    """
    weight = np.atleast_2d(lifetimes.weight)
    counted = (weight > 0).any(0)
    kinds = kinds_of(lifetimes)
    details = lifetimes.log_width
    log_background = log_backgrounds(lifetimes)
    if lifetimes.position is not None:
        kinds = {"position": kinds["exact"]}
        details = lifetimes.position

    def block_of(
        kind: str, rows: Array, log_t: Array, detail: Array, chosen: Array, sign: int
    ) -> Block:
        block_log_t = _gather(log_t, rows)
        block_offset = offset[rows]
        if offsets_time:
            block_log_t = block_log_t - block_offset
            block_offset = np.zeros((1, 1))
        return Block(
            kind=kind,
            rows=rows[0],
            log_t=block_log_t,
            detail=_gather(detail, rows),
            weight=_gather(weight, rows) * _gather(chosen, rows) * sign,
            designs={key: _gather_design(design, rows) for key, design in designs.items()},
            offset=block_offset,
            log_background=None if log_background is None else log_background[rows],
        )

    for kind, (mask, log_t) in kinds.items():
        chosen = np.atleast_2d(mask) & counted
        if not chosen.any():
            continue
        detail = details
        if kind == "window" and lifetimes.log_right_truncation is not None:
            detail = lifetimes.log_right_truncation - log_t
        log_t, detail = np.atleast_2d(log_t, detail)
        if len(chosen) == 1:
            all_rows = np.flatnonzero(chosen)[None]
        else:
            # Subsamples differ in their counts: the short ones are padded with weightless rows.
            all_rows = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max()]
            log_t = np.where(chosen, log_t, np.atleast_2d(lifetimes.log_time))
            detail = np.where(chosen, detail, 1.0)
        size = _LARGE_BLOCK if len(lifetimes) > _MANY_ROWS else BLOCK_ELEMENTS
        sign = -1 if kind in TRUNCATIONS else 1
        for start in range(0, all_rows.shape[1], size):
            rows = all_rows[:, start : start + size]
            yield partial(block_of, kind, rows, log_t, detail, chosen, sign)


def _gather(array: Array, rows: Array) -> Array:
    """Return each sample's entries at its rows. Either array may be shared by all samples."""
    if len(rows) == 1:
        return array[0].take(rows) if len(array) == 1 else array[:, rows[0]]
    return array[0][rows] if len(array) == 1 else np.take_along_axis(array, rows, 1)


def _gather_design(design: Array, rows: Array) -> Array:
    """Return the rows of a design as (samples, columns, rows), so products run along memory."""
    if not design.flags.f_contiguous:
        return np.ascontiguousarray(design[rows].transpose(0, 2, 1))
    return np.ascontiguousarray(design.T.take(rows, 1).transpose(1, 0, 2))
