"""The log-likelihood of log time under a family, in its three forms.

They are for independent rows, for clusters that share a frailty, and for cumulative exposure.
`build_likelihood` picks the form.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION
from lbsurv.design.histories import History, history_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.family import Family
from lbsurv.model.block_sums import BlockSums
from lbsurv.model.blocks import Block, blocks_of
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

Sums = BlockSums | ClusterSums | ProportionalSums | ExposureSums


class FamilyLikelihood(ABC):
    """A `Likelihood` whose value can also be shared out among its rows."""

    # The integrals in each value, each of which may leave a small error.
    n_integrals = 0
    # Whether each row is evaluated at many values of its frailty, which is slow.
    is_by_quadrature = False

    def __init__(self, model: RowModel, blocks: list[Block], n_rows: int) -> None:
        self._model = model
        self._blocks = blocks
        self._n_rows = n_rows

    @cached_property
    def _tabulated(self) -> Tabulated | None:
        """The same model with its spline's basis computed once, if that is possible."""
        return tabulated(self._model, self._blocks, self._n_rows)

    @property
    @abstractmethod
    def _quickest(self) -> tuple[Sums, Array | None]:
        """The fastest way to add up the rows, and where in theta its parameters stand.

        The places are None if it takes theta as it is.
        """

    def value(self, theta: Array, samples: Array | None = None) -> Array:
        sums, places = self._quickest
        return sums.value(theta if places is None else theta[:, places], samples)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        sums, places = self._quickest
        if places is None:
            return sums.derivatives(theta, samples)
        value, score, hessian = sums.derivatives(theta[:, places], samples)
        to_theta = np.eye(theta.shape[1])[places]
        return value, score @ to_theta, to_theta.T @ hessian @ to_theta

    @abstractmethod
    def value_by_row(self, theta: Array) -> Array:
        """Return each row's weighted contribution (rows,), for one theta (k,)."""

    @abstractmethod
    def score_by_row(self, theta: Array) -> Array:
        """Return each row's weighted score (rows, k), for one theta (k,)."""

    def _by_row(self, terms_by_block: Iterable[tuple[Block, Array]]) -> Array:
        """Return each row's weighted total (rows,), from its terms in all blocks."""
        values = np.zeros(self._n_rows)
        for block, terms in terms_by_block:
            values[block.rows] += (terms * block.weight)[0]
        return values


class IndependentRows(FamilyLikelihood):
    """The likelihood that is a product over rows.

    Derivatives by the `constant` shapes are not wanted, and may be given as 0.
    """

    def __init__(
        self, model: RowModel, blocks: list[Block], n_rows: int, constant: Collection[str]
    ) -> None:
        super().__init__(model, blocks, n_rows)
        self._sums = BlockSums(model, blocks, n_rows, constant)

    @cached_property
    def _quickest(self) -> tuple[Sums, Array | None]:
        if self._tabulated is None:
            return self._sums, None
        model, blocks, places = self._tabulated
        return BlockSums(model, blocks, self._n_rows), places

    @np.errstate(all="ignore")
    def value_by_row(self, theta: Array) -> Array:
        return self._by_row(
            (block, self._sums.terms(block, theta[None], tracked=False)[0])
            for block in self._blocks
        )

    @np.errstate(all="ignore")
    def score_by_row(self, theta: Array) -> Array:
        scores = np.zeros((self._n_rows, len(theta)))
        for block in self._blocks:
            terms, inputs = self._sums.terms(block, theta[None], tracked=True)
            derivatives = Derivatives(terms, block.weight, second=False, absorb=True, by_row=True)
            for (key, where), x in zip(self._model.slices.items(), inputs, strict=True):
                slope = derivatives.first(x) if isinstance(x, Variable) else None
                if slope is None:
                    continue
                # The location's input is log t less the location.
                sign = -1.0 if key == LOCATION else 1.0
                design = block.designs[key][0] if key in block.designs else 1.0
                scores[block.rows, where] += sign * (design * slope).T
        return scores


class CumulativeExposure(FamilyLikelihood):
    """The likelihood in which a row also depends on the covariates that its subject had earlier."""

    def __init__(self, model: RowModel, blocks: list[Block], n_rows: int, history: History) -> None:
        super().__init__(model, blocks, n_rows)
        self._sums = ExposureSums(model, blocks, history)

    @property
    def _quickest(self) -> tuple[Sums, Array | None]:
        return self._sums, None

    @np.errstate(all="ignore")
    def value_by_row(self, theta: Array) -> Array:
        return self._by_row(self._sums.terms(theta[None], None))

    @np.errstate(all="ignore")
    def score_by_row(self, theta: Array) -> Array:
        scores = np.zeros((self._n_rows, len(theta)))
        for block, where, part in self._sums.scores(theta[None]):
            scores[block.rows, where] += part.T
        return scores


class SharedFrailty(FamilyLikelihood):
    """The marginal likelihood, with an integral over each cluster's frailty.

    Rows share out their cluster's value and score in proportion to their weights.
    """

    def __init__(self, model: RowModel, blocks: list[Block], data: Lifetimes) -> None:
        super().__init__(model, blocks, len(data))
        self._data = data
        self.integrals = Integrals.of(data)
        self.n_integrals = len(self.integrals)
        self.is_by_quadrature = not is_proportional(model, blocks)

    @cached_property
    def _by_quadrature(self) -> tuple[ClusterSums, Array]:
        """The general sums, which also give posteriors, and where in theta their parameters are."""
        every_place = np.arange(self._model.size)
        model, blocks, places = self._tabulated or (self._model, self._blocks, every_place)
        return ClusterSums(model, blocks, self.integrals), places

    @cached_property
    def _quickest(self) -> tuple[Sums, Array | None]:
        model, blocks, places = self._tabulated or (self._model, self._blocks, None)
        if self.is_by_quadrature:
            return self._by_quadrature[0], places
        return ProportionalSums(model, blocks, self.integrals, self._data), places

    def posteriors(self, theta: Array, power: float = 0.0) -> PosteriorQuadrature:
        """Return the quadrature of the `integrals` for one theta (k,).

        Each integrand is multiplied by this power of the frailty, which gives posterior moments.
        """
        sums, places = self._by_quadrature
        return sums.integrated(theta[places], power)

    def _shared_among_rows(self, values: Array) -> Array:
        """Return the integrals' values (..., integrals), weighted, as rows' shares (rows, ...)."""
        integrals = self.integrals
        weight = self._data.weight
        totals = np.zeros((len(integrals.codes), *values.shape[:-1]))
        np.add.at(totals, integrals.owner, (values * integrals.weight[0]).T)
        shares = weight / np.bincount(integrals.of_row, weight)[integrals.of_row]
        return (totals[integrals.of_row].T * shares).T

    @np.errstate(all="ignore")
    def value_by_row(self, theta: Array) -> Array:
        return self._shared_among_rows(self.posteriors(theta).log_integrals)

    @np.errstate(all="ignore")
    def score_by_row(self, theta: Array) -> Array:
        sums, places = self._by_quadrature
        _, scores, _ = sums.by_integral(theta[None, places], samples=None)
        return self._shared_among_rows(scores[0]) @ np.eye(len(theta))[places]


def build_likelihood(
    family: Family,
    lifetimes: Lifetimes,
    designs: Mapping[str, Array],
    offset: Array,
    offset_key: str,
    constant: Collection[str] = (),
    history: tuple[History, Array] | None = None,
) -> FamilyLikelihood:
    """Return the likelihood in the form that the family and the data call for.

    `designs` has a matrix for the location and for each shape that varies by row. A `history` comes
    with each row's step in it.
    """
    keys = (LOCATION, *family.shapes)
    widths = {key: designs[key].shape[1] if key in designs else 1 for key in keys}
    model = RowModel(family, slices_of(widths), offset_key)
    n_rows = len(lifetimes)

    def blocks(data: Lifetimes, columns: Mapping[str, Array]) -> list[Block]:
        gatherers = blocks_of(data, columns, offset, offsets_time=offset_key == LOCATION)
        return over_blocks(lambda gather: gather(), gatherers, n_rows)

    if family.frailty:
        data = lifetimes.only_sample()
        return SharedFrailty(
            model, blocks(replace(data, weight=data.weight_in_cluster), designs), data
        )
    if history:
        past, steps = history
        with_steps = {**designs, STEP: steps[:, None]}
        return CumulativeExposure(model, blocks(lifetimes, with_steps), n_rows, past)
    return IndependentRows(model, blocks(lifetimes, designs), n_rows, constant)


def likelihood_of(problem: Problem) -> FamilyLikelihood:
    """Return the likelihood of the problem's theta, even if it is fitted by least squares."""
    covariates = problem.covariates
    return build_likelihood(
        problem.family,
        replace(problem.lifetimes, position=None),
        covariates.matrices,
        covariates.offset,
        problem.main_key,
        history=history_of(covariates),
    )


def frailty_likelihood_of(problem: Problem) -> SharedFrailty:
    """Return the marginal likelihood of a problem whose family has a frailty."""
    likelihood = likelihood_of(problem)
    assert isinstance(likelihood, SharedFrailty)
    return likelihood
