"""The rows of a frailty's likelihood, in order of the integrals that they belong to.

Each cluster has one integral over its frailty. If it is on record only because of when its members
lived or failed, it is divided by a second one, the chance of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.frailty import VARIANCE
from lbsurv.model.blocks import Block
from lbsurv.model.contributions import TRUNCATIONS
from lbsurv.model.row_model import MOST_HAZARD_AT_ENTRY, RowModel
from lbsurv.model.row_terms import BACKGROUND, DETAIL, RowTerms
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Integrals:
    """The integrals over frailties that make up a marginal likelihood.

    The first are those of the clusters with these `codes`, and the rest are the divisors. `owner`
    is each integral's cluster, and `of_row` each row's, both as positions in `codes`. `weight` is
    (samples, integrals), and is negative for the divisors.
    """

    codes: Array
    of_row: Array
    owner: Array
    weight: Array
    # For each row, the integral that its entry and its right truncation belong to.
    of_truncation: Array

    @classmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(cls, data: Lifetimes) -> Self:
        """Return an integral for each cluster with rows, and a divisor for each truncated one."""
        assert data.cluster is not None and data.continues is not None
        has_rows = np.bincount(data.cluster) > 0
        n_clusters = int(has_rows.sum())
        of_row = (np.cumsum(has_rows) - 1)[data.cluster]
        is_selected = (data.late & ~data.continues) | data.right_truncated
        has_divisor = np.bincount(of_row[is_selected], minlength=n_clusters) > 0
        divisor_of_cluster = n_clusters + np.cumsum(has_divisor) - 1
        # A cluster's weight can be read from any one of its rows.
        one_row = np.zeros(n_clusters, int)
        one_row[of_row] = np.arange(len(of_row))
        weight = np.nan_to_num(
            np.atleast_2d(data.weight)[:, one_row] / data.weight_in_cluster[one_row]
        )
        return cls(
            codes=np.flatnonzero(has_rows),
            of_row=of_row,
            owner=np.r_[np.arange(n_clusters), np.flatnonzero(has_divisor)],
            weight=np.hstack([weight, -weight[:, has_divisor]]),
            of_truncation=np.where(is_selected, divisor_of_cluster[of_row], of_row),
        )

    def __len__(self) -> int:
        return len(self.owner)

    def weights(self, samples: Array | None, batch: int) -> Array:
        """Return the weights (batch, integrals) for thetas that belong to these samples."""
        if len(self.weight) == 1:
            return np.broadcast_to(self.weight, (batch, len(self)))
        return self.weight if samples is None else self.weight[samples]

    @np.errstate(all="ignore")
    def total(self, logs: Array, samples: Array | None) -> Array:
        """Return the log-likelihood (batch,), from the integrals' logs (batch, integrals)."""
        weights = self.weights(samples, len(logs))
        total = np.where(weights == 0, 0.0, weights * logs).sum(1)
        # The ratio of two such small integrals is mostly rounding error.
        is_lost = (logs[:, len(self.codes) :] < -MOST_HAZARD_AT_ENTRY).any(1)
        return np.where((total < np.inf) & ~is_lost, total, -np.inf)


@dataclass(frozen=True)
class ClusterRows:
    """Rows of one kind, sorted by their `integral`. Each row's term counts `weight` times in it.

    A row's scalars are its log time less its location, and its shapes. The keys in `varying` are
    those of the scalars that have a design.
    """

    model: RowModel
    terms: RowTerms
    integral: Array
    weight: Array
    # Each parameter's column (parameters, rows); the location's have the opposite sign.
    design: Array
    # What is added to a scalar, or all of it if no parameter acts on it.
    constants: dict[str, Array]
    varying: frozenset[str]

    @classmethod
    def of(cls, model: RowModel, kind: str, blocks: Sequence[Block], integrals: Integrals) -> Self:
        """Return the rows of these blocks, to be evaluated as terms of this kind."""

        def integral_of(block: Block) -> Array:
            if block.kind in TRUNCATIONS:
                return integrals.of_truncation[block.rows]
            return integrals.of_row[block.rows]

        integral = np.concatenate([integral_of(block) for block in blocks])
        order = np.argsort(integral, kind="stable")
        integral = integral[order]

        def joined(arrays: Sequence[Any]) -> Array:
            return np.concatenate(arrays, -1).take(order, -1)

        first = blocks[0]
        design = np.ones((model.size, len(order)))
        for key in first.designs:
            columns = joined([block.designs[key][0] for block in blocks])
            design[model.slices[key]] = -columns if key == LOCATION else columns
        constants = {LOCATION: joined([block.log_t for block in blocks])}
        if any(block.offset.any() for block in blocks):
            constants[model.offset_key] = joined([block.offset for block in blocks])
        if kind in ("interval", "window"):
            constants[DETAIL] = joined([block.detail for block in blocks])
        if first.log_background is not None and kind not in TRUNCATIONS:
            constants[BACKGROUND] = joined([block.log_background for block in blocks])
        # A block subtracts its truncations, but in a divisor they are factors.
        sign = np.where(integral < len(integrals.codes), 1.0, -1.0)
        weight = joined([block.weight[0] for block in blocks]) * sign
        terms = RowTerms(model.family, kind, _tracked(model))
        return cls(model, terms, integral, weight, design, constants, frozenset(first.designs))

    def __len__(self) -> int:
        return len(self.integral)

    def take(self, rows: Array | slice, integral: Array) -> Self:
        """Return these rows, with new numbers for their integrals."""
        return replace(
            self,
            integral=integral,
            weight=self.weight[rows],
            design=self.design[:, rows],
            constants={key: values[:, rows] for key, values in self.constants.items()},
        )

    def scalars(self, theta: Array) -> dict[str, Array]:
        """Return the rows' scalars as `RowTerms` takes them, for theta (batch, k)."""
        scalars = dict(self.constants)
        for key, where in self.model.slices.items():
            if key == VARIANCE:
                continue
            predictor = theta[:, where]
            if key in self.varying:
                predictor = predictor @ self.design[where]
            if key in self.constants:
                predictor = predictor + self.constants[key]
            scalars[key] = predictor
        return scalars

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """Where each integral's rows start, and which integrals have any."""
        starts = np.flatnonzero(np.r_[True, self.integral[1:] != self.integral[:-1]])
        return starts, self.integral[starts]

    def add_sums(self, values: Array, totals: Array) -> None:
        """Add values (..., rows) to their integrals' totals (..., integrals)."""
        starts, integrals = self._runs
        sums = values if len(starts) == len(self) else np.add.reduceat(values, starts, -1)
        if len(starts) == totals.shape[-1]:
            totals += sums
        else:
            totals[..., integrals] += sums

    @cached_property
    def _places(self) -> list[slice]:
        """Where in theta the coefficients of each tracked scalar stand."""
        return [self.model.slices[key] for key in _tracked(self.model)]

    def add_scores(self, derivatives: Array, totals: Array) -> None:
        """Add the rows' scores to totals (batch, k, integrals), from `RowTerms.derivatives`."""
        for number, where in enumerate(self._places, 1):
            columns = self.design[where] * self.weight
            self.add_sums(derivatives[:, number, None] * columns, totals[:, where])

    def second_derivatives_in(self, derivatives: Array) -> Array:
        """Return the second derivatives (batch, pairs, rows) among `RowTerms.derivatives`."""
        return derivatives[:, 1 + len(self._places) :]

    def add_hessian(self, second_derivatives: Array, totals: Array) -> None:
        """Add weighted second derivatives (batch, pairs, rows) to totals (batch, k, k)."""
        for number, (first, second) in enumerate(combinations_with_replacement(self._places, 2)):
            weighted = self.design[second] * second_derivatives[:, number, None]
            cell = weighted @ self.design[first].T
            totals[:, second, first] += cell
            if first != second:
                totals[:, first, second] += cell.transpose(0, 2, 1)


def _tracked(model: RowModel) -> list[str]:
    """Return the keys of the scalars to differentiate by: those with coefficients in theta.

    The frailty's variance is not among them, since it acts only through the integral.
    """
    return [key for key, at in model.slices.items() if key != VARIANCE and at.stop > at.start]
