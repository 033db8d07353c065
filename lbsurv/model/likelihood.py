"""The log-likelihood of log time with its score and Hessian, for a batch of parameter vectors.

Each row is differentiated by its few scalars (location and shapes); matrix products then bring
in the design. Rows are grouped by kind of censoring and taken in blocks that fit the cache.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.family import Family
from lbsurv.model.contributions import TRUNCATIONS, kinds_of, log_backgrounds, log_contribution
from lbsurv.model.problem import Problem, slices_of
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of
from lbsurv.numerics.threads import over_blocks

_BLOCK_ELEMENTS = 12_000
# On many rows, longer blocks keep threads from waiting for the interpreter.
_LARGE_BLOCK, _MANY_ROWS = 32_000, 100_000
# Beyond this cumulative hazard at entry, log f - log S(entry) is mostly rounding error.
_MOST_HAZARD_AT_ENTRY = 1e7


@dataclass(frozen=True)
class _Block:
    """Rows of one kind. The first axis has length 1, or one entry for each sample of a batch."""

    kind: str
    rows: Array
    log_t: Array
    detail: Array
    weight: Array
    designs: dict[str, Array]
    offset: Array
    log_background: Array | None

    def of_samples(self, samples: Array) -> "_Block":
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


def _blocks(
    lifetimes: Lifetimes, designs: Mapping[str, Array], offset: Array, offsets_time: bool
) -> Iterator[Callable[[], _Block]]:
    """A function that gathers each block."""
    weight = np.atleast_2d(lifetimes.weight)
    counted = (weight > 0).any(0)
    kinds, details = kinds_of(lifetimes), lifetimes.log_width
    log_background = log_backgrounds(lifetimes)
    if lifetimes.position is not None:
        kinds, details = {"position": kinds["exact"]}, lifetimes.position

    def block_of(
        kind: str, rows: Array, log_t: Array, detail: Array, chosen: Array, sign: int
    ) -> _Block:
        return _Block(
            kind,
            rows[0],
            _gather(log_t, rows) - offset[rows] if offsets_time else _gather(log_t, rows),
            _gather(detail, rows),
            _gather(weight, rows) * _gather(chosen, rows) * sign,
            {key: _gather_design(design, rows) for key, design in designs.items()},
            np.zeros((1, 1)) if offsets_time else offset[rows],
            None if log_background is None else log_background[rows],
        )

    for kind, (mask, log_t) in kinds.items():
        chosen = np.atleast_2d(mask) & counted
        if not chosen.any():
            continue
        is_window = kind == "window" and lifetimes.log_limit is not None
        log_t, detail = np.atleast_2d(log_t, lifetimes.log_limit - log_t if is_window else details)
        if len(chosen) == 1:
            all_rows = np.flatnonzero(chosen)[None]
        else:
            # Subsamples differ in their counts: the short ones are padded with weightless rows.
            all_rows = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max()]
            log_t = np.where(chosen, log_t, np.atleast_2d(lifetimes.log_time))
            detail = np.where(chosen, detail, 1.0)
        size = _LARGE_BLOCK if len(lifetimes) > _MANY_ROWS else _BLOCK_ELEMENTS
        sign = -1 if kind in TRUNCATIONS else 1
        for start in range(0, all_rows.shape[1], size):
            yield partial(
                block_of, kind, all_rows[:, start : start + size], log_t, detail, chosen, sign
            )


def _gather(array: Array, rows: Array) -> Array:
    if len(rows) == 1:
        return array[0].take(rows) if len(array) == 1 else array[:, rows[0]]
    return array[0][rows] if len(array) == 1 else np.take_along_axis(array, rows, 1)


def _gather_design(design: Array, rows: Array) -> Array:
    """(samples, columns, rows), so that products run along memory."""
    if not design.flags.f_contiguous:
        return np.ascontiguousarray(design[rows].transpose(0, 2, 1))
    return np.ascontiguousarray(design.T.take(rows, 1).transpose(1, 0, 2))


def _project(terms: Array, design: Array | None) -> Array:
    """Sum (batch, rows) against each column of a design, giving (batch, columns)."""
    if design is None:
        return terms if terms.shape[1] == 1 else terms.sum(1, keepdims=True)
    return terms @ design[0].T if len(design) == 1 else (design @ terms[:, :, None])[:, :, 0]


class Likelihood:
    """`designs` has a matrix for the location and for each shape that varies by row.

    Derivatives by the `constant` shapes are not worked out, and given as 0.
    """

    def __init__(
        self,
        family: Family,
        lifetimes: Lifetimes,
        designs: Mapping[str, Array],
        offset: Array,
        offset_key: str,
        constant: Collection[str] = (),
    ) -> None:
        keys = (LOCATION, *family.shapes)
        self._family, self._n_rows, self._constant = family, len(lifetimes), constant
        self._slices = slices_of({k: designs[k].shape[1] if k in designs else 1 for k in keys})
        self._offset_key = offset_key
        blocks = _blocks(lifetimes, designs, offset, offset_key == LOCATION)
        self._blocks = over_blocks(lambda gather: gather(), blocks, self._n_rows)

    @classmethod
    def of(cls, problem: Problem) -> "Likelihood":
        """In the coordinates of the problem's theta."""
        covariates = problem.covariates
        lifetimes = replace(problem.lifetimes, position=None)
        return cls(
            problem.family, lifetimes, covariates.matrices, covariates.offset, problem.main_key
        )

    def _terms(self, block: _Block, theta: Array, tracked: bool) -> tuple[Value, list[Value]]:
        """Each row's contribution, and the scalars it depends on: log t - location, the shapes."""
        inputs: dict[str, Value] = {}
        for key, where in self._slices.items():
            value, design = theta[:, where], block.designs.get(key)
            is_empty = where.start == where.stop
            if is_empty:
                value = np.zeros((1, 1))
            elif design is not None:
                value = value @ design[0] if len(design) == 1 else (value[:, None] @ design)[:, 0]
            if key == LOCATION:
                value = block.log_t - value
            elif key == self._offset_key:
                value = value + block.offset
            is_constant = is_empty or key in self._constant
            inputs[key] = Variable(value) if tracked and not is_constant else value

        terms = log_contribution(
            block.kind,
            lambda at: self._family.law(at, inputs),
            inputs[LOCATION],
            block.detail,
            block.log_background,
        )
        return terms, list(inputs.values())

    def _pieces(self, batch: int, samples: Array | None) -> Iterator[tuple[slice, _Block]]:
        for block in self._blocks:
            n_pieces = -(-batch * block.log_t.shape[1] // _BLOCK_ELEMENTS)
            step = -(-batch // max(n_pieces, 1))
            for start in range(0, batch, max(step, 1)):
                part = slice(start, start + step)
                yield part, block if samples is None else block.of_samples(samples[part])

    @staticmethod
    def _total(block: _Block, terms: Array) -> Array:
        total = (terms * block.weight).sum(1)
        if not np.isfinite(total).all():
            total = np.where(block.weight == 0, 0.0, terms * block.weight).sum(1)
        if block.kind in TRUNCATIONS:
            lost = ((terms < -_MOST_HAZARD_AT_ENTRY) & (block.weight != 0)).any(1)
            total = np.where(lost, -np.inf, total)
        return total

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        """For theta (batch, k). `samples` says which sample of a batch each vector belongs to."""
        total = np.zeros(len(theta))

        def of_piece(piece: tuple[slice, _Block]) -> tuple[slice, Array]:
            part, block = piece
            return part, self._total(block, self._terms(block, theta[part], False)[0])

        for part, value in over_blocks(of_piece, self._pieces(len(theta), samples), self._n_rows):
            total[part] += value
        return np.where(total < np.inf, total, -np.inf)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """The value (batch,), the score (batch, k) and the Hessian (batch, k, k)."""
        batch, k = theta.shape
        total, score, hessian = np.zeros(batch), np.zeros((batch, k)), np.zeros((batch, k, k))

        def of_piece(piece: tuple[slice, _Block]) -> tuple[slice, Array, Array, Array]:
            part, block = piece
            terms, inputs = self._terms(block, theta[part], True)
            value = self._total(block, value_of(terms))
            weights = np.broadcast_to(block.weight, (len(theta[part]), block.log_t.shape[1]))
            first, second = self._assemble(Derivatives(terms, weights), inputs, block, len(weights))
            if (~np.isfinite(second.sum((1, 2))) & (value > -1e9)).any():
                found = Derivatives(terms, weights, absorb=True)
                first, second = self._assemble(found, inputs, block, len(weights))
            return part, value, first, second

        for part, value, first, second in over_blocks(
            of_piece, self._pieces(batch, samples), self._n_rows
        ):
            total[part] += value
            score[part] += first
            hessian[part] += second
        # The input was log t - location, so the location's derivatives have the opposite sign.
        sign = np.where(np.arange(k) < self._slices[LOCATION].stop, -1.0, 1.0)
        return total, score * sign, hessian * np.outer(sign, sign)

    def _assemble(
        self, found: Derivatives, inputs: list[Value], block: _Block, batch: int
    ) -> tuple[Array, Array]:
        places = list(self._slices.values())
        designs = [block.designs.get(key) for key in self._slices]
        k = places[-1].stop
        score, hessian = np.zeros((batch, k)), np.zeros((batch, k, k))
        tracked = [i for i, x in enumerate(inputs) if isinstance(x, Variable)]
        for count, i in enumerate(tracked, 1):
            x, design = inputs[i], designs[i]
            if (slope := found.first(x)) is not None:
                score[:, places[i]] = _project(slope, design)
            for j in tracked[:count]:
                if (bend := found.second(x, inputs[j])) is None:
                    continue
                other = designs[j]
                if design is None:
                    cell = _project(bend, other)[:, None, :]
                elif other is None:
                    cell = _project(bend, design)[:, :, None]
                else:
                    cell = (design * bend[:, None, :]) @ other.transpose(0, 2, 1)
                hessian[:, places[j], places[i]] = cell.transpose(0, 2, 1)
                hessian[:, places[i], places[j]] = cell
        return score, hessian

    @np.errstate(all="ignore")
    def value_by_row(self, theta: Array) -> Array:
        """Weighted contributions (rows,), for one theta (k,)."""
        values = np.zeros(self._n_rows)
        for block in self._blocks:
            values[block.rows] += (self._terms(block, theta[None], False)[0] * block.weight)[0]
        return values

    @np.errstate(all="ignore")
    def location_information(self, theta: Array) -> Array:
        """Each row's weighted information on its own location (rows,), for one theta (k,)."""
        information = np.zeros(self._n_rows)
        for block in self._blocks:
            terms, (location, *_) = self._terms(block, theta[None], True)
            bend = Derivatives(terms, block.weight, absorb=True).second(location, location)
            information[block.rows] -= 0.0 if bend is None else bend[0]
        return information

    @np.errstate(all="ignore")
    def score_by_row(self, theta: Array) -> Array:
        """Weighted scores (rows, k), for one theta (k,)."""
        scores = np.zeros((self._n_rows, len(theta)))
        for block in self._blocks:
            ones = np.ones((1, 1, len(block.rows)))
            designs = {key: block.designs.get(key, ones) for key in self._slices}
            terms, inputs = self._terms(replace(block, designs=designs), theta[None], True)
            found = Derivatives(terms, block.weight, second=False, absorb=True)
            for (key, where), x in zip(self._slices.items(), inputs, strict=True):
                if isinstance(x, Variable) and (slope := found.first(x)) is not None:
                    sign = -1.0 if key == LOCATION else 1.0
                    scores[block.rows, where] += sign * (designs[key][0] * slope).T
        return scores
