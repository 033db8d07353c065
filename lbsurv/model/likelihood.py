"""The log-likelihood of log time with its score and Hessian, for a batch of parameter vectors."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.design.histories import History, history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.family import Family
from lbsurv.model.block_sums import BlockSums
from lbsurv.model.blocks import blocks_of
from lbsurv.model.cluster_rows import Integrals
from lbsurv.model.cluster_sums import ClusterSums
from lbsurv.model.exposure_sums import STEP, ExposureSums
from lbsurv.model.problem import Problem, slices_of
from lbsurv.model.proportional_sums import ProportionalSums, is_proportional
from lbsurv.model.row_model import RowModel
from lbsurv.model.tabulated_spline import Tabulated, tabulated
from lbsurv.numerics.autodiff import Array, Derivatives, Variable
from lbsurv.numerics.threads import over_blocks
from lbsurv.numerics.trapezoid import PosteriorQuadrature


class Likelihood:
    """`designs` has a matrix for the location and for each shape that varies by row.

    Derivatives by the `constant` shapes are not wanted, and may be given as 0. A `history`
    comes with each row's step in it.
    """

    def __init__(
        self,
        family: Family,
        lifetimes: Lifetimes,
        designs: Mapping[str, Array],
        offset: Array,
        offset_key: str,
        constant: Collection[str] = (),
        history: tuple[History, Array] | None = None,
    ) -> None:
        keys = (LOCATION, *family.shapes)
        self._n_rows = len(lifetimes)
        self._slices = slices_of({k: designs[k].shape[1] if k in designs else 1 for k in keys})
        self._model = RowModel(family, self._slices, offset_key)
        self._data = lifetimes = lifetimes.only_sample() if family.frailty else lifetimes
        if family.frailty:
            lifetimes = replace(lifetimes, weight=lifetimes.inner_weight)
        designs = {**designs, STEP: history[1][:, None]} if history else designs
        blocks = blocks_of(lifetimes, designs, offset, offset_key == LOCATION)
        self._blocks = over_blocks(lambda gather: gather(), blocks, self._n_rows)
        self._sums = BlockSums(self._model, self._blocks, self._n_rows, constant)
        self._by_exposure = history and ExposureSums(self._model, self._blocks, history[0])

    @classmethod
    def of(cls, problem: Problem) -> "Likelihood":
        """In the coordinates of the problem's theta."""
        covariates = problem.covariates
        lifetimes = replace(problem.lifetimes, position=None)
        return cls(
            problem.family,
            lifetimes,
            covariates.matrices,
            covariates.offset,
            problem.main_key,
            (),
            history_of(covariates),
        )

    @cached_property
    def _tabulated(self) -> Tabulated | None:
        return tabulated(self._model, self._blocks, self._n_rows)

    @cached_property
    def integrals(self) -> Integrals:
        return Integrals.of(self._data)

    @cached_property
    def is_by_quadrature(self) -> bool:
        """Whether each row is evaluated at many values of its frailty."""
        return bool(self._model.family.frailty) and not is_proportional(self._model, self._blocks)

    @cached_property
    def _by_quadrature(self) -> tuple[ClusterSums, Array]:
        model, blocks, places = self._tabulated or (self._model, self._blocks, None)
        places = np.arange(model.size) if places is None else places
        return ClusterSums(model, blocks, self.integrals), places

    @cached_property
    def _quickest(
        self,
    ) -> tuple[BlockSums | ClusterSums | ProportionalSums | ExposureSums, Array | None]:
        """The sums to use, and the places in theta of their parameters if they have their own."""
        if self._by_exposure:
            return self._by_exposure, None
        model, blocks, places = self._tabulated or (self._model, self._blocks, None)
        if self.is_by_quadrature:
            return self._by_quadrature[0], places
        if model.family.frailty:
            return ProportionalSums(model, blocks, self.integrals, self._data), places
        return self._sums if places is None else BlockSums(model, blocks, self._n_rows), places

    def posteriors(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """For one theta, a frailty's `integrals`, perhaps with a power of its multiplier."""
        sums, places = self._by_quadrature
        return sums.integrated(theta[places], power)

    def _shared_among_rows(self, values: Array) -> Array:
        """The integrals' values (..., integrals), weighted, as shares of their clusters' rows."""
        integrals, weight = self.integrals, self._data.weight
        totals = np.zeros((len(integrals.codes), *values.shape[:-1]))
        np.add.at(totals, integrals.owner, (values * integrals.weight[0]).T)
        shares = weight / np.bincount(integrals.of_row, weight)[integrals.of_row]
        return (totals[integrals.of_row].T * shares).T

    def value(self, theta: Array, samples: Array | None = None) -> Array:
        """For theta (batch, k). `samples` says which sample of a batch each vector belongs to."""
        sums, places = self._quickest
        return sums.value(theta if places is None else theta[:, places], samples)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """The value (batch,), the score (batch, k) and the Hessian (batch, k, k)."""
        sums, places = self._quickest
        if places is None:
            return sums.derivatives(theta, samples)
        value, score, hessian = sums.derivatives(theta[:, places], samples)
        folding = np.eye(theta.shape[1])[places]
        return value, score @ folding, folding.T @ hessian @ folding

    @np.errstate(all="ignore")
    def value_by_row(self, theta: Array) -> Array:
        """Weighted contributions (rows,), for one theta (k,). Rows share out their cluster's."""
        if self._model.family.frailty:
            return self._shared_among_rows(self.posteriors(theta).log_integrals)
        values = np.zeros(self._n_rows)
        plain = ((b, self._sums.terms(b, theta[None], False)[0]) for b in self._blocks)
        for block, terms in (
            self._by_exposure.terms(theta[None], None) if self._by_exposure else plain
        ):
            values[block.rows] += (terms * block.weight)[0]
        return values

    @np.errstate(all="ignore")
    def score_by_row(self, theta: Array) -> Array:
        """Weighted scores (rows, k), for one theta (k,)."""
        if self._model.family.frailty:
            sums, places = self._by_quadrature
            by_integral = sums.by_integral(theta[None, places], None)[1][0]
            return self._shared_among_rows(by_integral) @ np.eye(len(theta))[places]
        scores = np.zeros((self._n_rows, len(theta)))
        if self._by_exposure:
            for block, where, part in self._by_exposure.scores(theta[None]):
                scores[block.rows, where] += part.T
            return scores
        for block in self._blocks:
            terms, inputs = self._sums.terms(block, theta[None], True)
            found = Derivatives(terms, block.weight, second=False, absorb=True, by_row=True)
            for (key, where), x in zip(self._slices.items(), inputs, strict=True):
                if isinstance(x, Variable) and (slope := found.first(x)) is not None:
                    sign = -1.0 if key == LOCATION else 1.0
                    scores[block.rows, where] += sign * (block.designs.get(key, [1.0])[0] * slope).T
        return scores
