"""The likelihood of clusters whose frailty multiplies the hazard, from exact or censored times.

A cluster's integral then depends only on its events D and its cumulative hazard A. It is the mean
of u^D exp(-u A), which for a gamma frailty has a closed form.
"""

from dataclasses import replace

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.family import SIGMA
from lbsurv.families.frailty import GAMMA, NO_VARIANCE, VARIANCE, Frailty, gamma_normaliser
from lbsurv.families.wrappers import HAZARD, TIME
from lbsurv.model.block_sums import BlockSums
from lbsurv.model.blocks import Block
from lbsurv.model.cluster_rows import ClusterRows, Integrals
from lbsurv.model.cluster_sums import REACH, TOLERANCE
from lbsurv.model.row_model import MOST_HAZARD_AT_ENTRY, RowModel
from lbsurv.numerics.autodiff import Array


def is_proportional(model: RowModel, blocks: list[Block]) -> bool:
    family = model.family
    assert family.frailty is not None
    # Stretching a Weibull's time multiplies its hazard, by the same power in all rows.
    is_weibull = family.equivalent_effect == HAZARD and all(SIGMA not in b.designs for b in blocks)
    scales = (HAZARD, TIME) if is_weibull and not family.wrappers else (HAZARD,)
    are_times = all(
        b.kind in ("exact", "right", "late") and b.log_background is None for b in blocks
    )
    return family.frailty.scale in scales and are_times and not family.cure_type


class ProportionalSums:
    """As `ClusterSums`, and much faster."""

    def __init__(
        self, model: RowModel, blocks: list[Block], integrals: Integrals, data: Lifetimes
    ) -> None:
        family, weight = model.family, np.atleast_2d(data.weight)
        assert family.frailty is not None
        model = replace(model, family=family.without_frailty())
        self._frailty, self._integrals = Frailty(family.frailty.kind, HAZARD), integrals
        failed = [
            replace(block, kind="hazard", weight=weight[:, block.rows])
            for block in blocks
            if block.kind == "exact"
        ]
        self._hazards = BlockSums(model, failed, len(data))
        self._rows = ClusterRows.of(model, "right", blocks, integrals)
        self._events = np.bincount(integrals.of_row, data.inner_weight * data.exact, len(integrals))
        self._distinct_events = np.unique(self._events, return_inverse=True)
        # The log variance on the scale of the hazard is a linear function of theta.
        self._to_variance, self._shift = np.eye(model.size)[model.slices[VARIANCE].start], 0.0
        if family.frailty.scale == TIME and SIGMA in model.slices:
            self._to_variance[model.slices[SIGMA]] = -2.0
        elif family.frailty.scale == TIME:
            self._shift = -2 * family.log_sigma({})

    def _in_closed_form(self, totals: Array, log_variance: Array, order: int) -> list[Array]:
        shape = np.exp(-np.maximum(log_variance, 2 * NO_VARIANCE))
        events, (distinct, place) = self._events, self._distinct_events
        both = gamma_normaliser(shape + np.append(0.0, distinct))
        share = shape / (shape + distinct)
        constants = both[..., :1] - both[..., 1:] * [share**0, share, share * share]
        # The posterior is gamma, with this rate and a mean of 1 + excess.
        rate = shape + totals
        excess, mean = (events - totals) / rate, (shape + events) / rate
        log_mean = np.where(mean < 0.5, np.log(mean), np.log1p(excess))
        value = constants[0][:, place] + (shape + events) * log_mean - events
        if not order:
            return [value]
        slope = -constants[1][:, place] - shape * (log_mean - excess)
        second_derivative = constants[2][:, place] + shape * share[:, place] * excess**2 - slope
        is_there = log_variance > NO_VARIANCE
        mixed = -excess * shape / rate
        return [
            value,
            -mean,
            mean / rate,
            slope * is_there,
            mixed * is_there,
            second_derivative * is_there,
        ]

    def _by_quadrature(self, totals: Array, log_variance: Array, order: int) -> list[Array]:
        frailty, shape = self._frailty, totals.shape
        events, totals, log_variance = (
            np.broadcast_to(values, shape).ravel()[:, None]
            for values in (self._events, totals, log_variance)
        )

        def log_given(some: Array, effect: Array) -> Array:
            return events[some] * effect - totals[some] * np.exp(effect)

        def moments(some: Array, z: Array) -> Array:
            effect = frailty.effect(z, log_variance[some])
            (slope, second_derivative), u = (
                frailty.variance_slopes(effect, log_variance[some]),
                np.exp(effect),
            )
            return np.array([u, u * u, slope, u * slope, slope * slope + second_derivative])

        quadrature = frailty.integrated(log_given, log_variance[:, 0], TOLERANCE, REACH)
        found = [quadrature.log_integrals]
        if order:
            u, square, slope, mixed, second_derivative = quadrature.mean(moments, (5,))
            found += [
                -u,
                square - u * u,
                slope,
                u * slope - mixed,
                second_derivative - slope * slope,
            ]
        return [values.reshape(shape) for values in found]

    def _integrated(self, theta: Array, log_sf: Array, order: int) -> list[Array]:
        """Each integral's log; then its derivatives by A, A A, the log variance v, A v and v v."""
        terms, totals = -log_sf * self._rows.weight, np.zeros((len(theta), len(self._integrals)))
        if self._rows.weight.min() < 0:
            terms[terms < -MOST_HAZARD_AT_ENTRY * np.abs(self._rows.weight)] = np.nan
        self._rows.add_sums(terms, totals)
        log_variance = (theta @ self._to_variance + self._shift)[:, None]
        method = self._in_closed_form if self._frailty.kind == GAMMA else self._by_quadrature
        return method(totals, log_variance, order)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        if not len(theta):
            return np.zeros(0)
        (logs,) = self._integrated(theta, self._rows.terms.values(self._rows.scalars(theta)), 0)
        return self._hazards.value(theta, samples) + self._integrals.total(logs, samples)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        value, score, hessian = self._hazards.derivatives(theta, samples)
        if not len(theta):
            return value, score, hessian
        rows, along = self._rows, self._to_variance
        found = rows.terms.derivatives(rows.scalars(theta))
        logs, *slopes = self._integrated(theta, found[:, 0], 2)
        weights = self._integrals.weights(samples, len(theta))
        by_total, by_totals, by_variance, mixed, by_variances = (s * weights for s in slopes)
        # Of log S, which is minus the cumulative hazard.
        gradients = np.zeros((*theta.shape, len(self._integrals)))
        rows.add_scores(found, gradients)
        factor = -by_total.take(rows.integral, 1) * rows.weight
        rows.add_hessian(rows.second_derivatives_in(found) * factor[:, None], hessian)
        score += by_variance.sum(1)[:, None] * along - (gradients @ by_total[..., None])[..., 0]
        cross = gradients @ mixed[..., None] * along
        hessian += (gradients * by_totals[:, None]) @ gradients.transpose(0, 2, 1)
        hessian += by_variances.sum(1)[:, None, None] * np.outer(along, along)
        hessian -= cross + cross.transpose(0, 2, 1)
        return value + self._integrals.total(logs, samples), score, hessian
