"""The marginal likelihood of clusters whose frailty multiplies the hazard.

If the times are exact or right-censored, a cluster's integral depends only on its events D and its
cumulative hazard A. It is the mean of u^D exp(-u A) over the frailty u, which for a gamma frailty
has a closed form.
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
    """Return whether the frailty and the kinds of rows allow `ProportionalSums`."""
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
    """The marginal log-likelihood and its derivatives, as in `ClusterSums` but much faster.

    It is the sum of the failures' log hazards, which are independent terms, and of the integrals'
    logs. Each row is evaluated once, and not at every node.
    """

    def __init__(
        self, model: RowModel, blocks: list[Block], integrals: Integrals, data: Lifetimes
    ) -> None:
        family = model.family
        weight = np.atleast_2d(data.weight)
        assert family.frailty is not None
        model = replace(model, family=family.without_frailty())
        self._frailty = Frailty(family.frailty.kind, HAZARD)
        self._integrals = integrals
        failed = [
            replace(block, kind="hazard", weight=weight[:, block.rows])
            for block in blocks
            if block.kind == "exact"
        ]
        self._hazards = BlockSums(model, failed, len(data))
        self._rows = ClusterRows.of(model, "right", blocks, integrals)
        self._events = np.bincount(
            integrals.of_row, data.weight_in_cluster * data.exact, len(integrals)
        )
        self._distinct_events = np.unique(self._events, return_inverse=True)
        # The log variance on the scale of the hazard is a linear function of theta.
        self._to_variance = np.eye(model.size)[model.slices[VARIANCE].start]
        self._shift = 0.0
        if family.frailty.scale == TIME and SIGMA in model.slices:
            self._to_variance[model.slices[SIGMA]] = -2.0
        elif family.frailty.scale == TIME:
            self._shift = -2 * family.log_sigma({})

    def _in_closed_form(
        self, totals: Array, log_variance: Array, with_derivatives: bool
    ) -> list[Array]:
        """Return what `_integrated` does for a gamma frailty, from the cumulative hazards."""
        shape = np.exp(-np.maximum(log_variance, 2 * NO_VARIANCE))
        events = self._events
        # The normalising constants depend on a cluster only through its events.
        distinct, place = self._distinct_events
        normalisers = gamma_normaliser(shape + np.append(0.0, distinct))
        of_prior, of_posterior = normalisers[..., :1], normalisers[..., 1:]
        share = shape / (shape + distinct)
        constants = of_prior - of_posterior * [share**0, share, share * share]
        # The posterior is gamma, with this rate and a mean of 1 + excess.
        rate = shape + totals
        excess = (events - totals) / rate
        mean = (shape + events) / rate
        log_mean = np.where(mean < 0.5, np.log(mean), np.log1p(excess))
        value = constants[0][:, place] + (shape + events) * log_mean - events
        if not with_derivatives:
            return [value]
        slope = -constants[1][:, place] - shape * (log_mean - excess)
        second_derivative = constants[2][:, place] + shape * share[:, place] * excess**2 - slope
        has_variance = log_variance > NO_VARIANCE
        mixed = -excess * shape / rate
        return [
            value,
            -mean,
            mean / rate,
            slope * has_variance,
            mixed * has_variance,
            second_derivative * has_variance,
        ]

    def _by_quadrature(
        self, totals: Array, log_variance: Array, with_derivatives: bool
    ) -> list[Array]:
        """Return what `_integrated` does for any frailty, from the cumulative hazards.

        The derivatives are posterior means and covariances, by Louis's identity.
        """
        frailty = self._frailty
        shape = totals.shape
        events, totals, log_variance = (
            np.broadcast_to(values, shape).ravel()[:, None]
            for values in (self._events, totals, log_variance)
        )

        def log_conditional(integrals: Array, effect: Array) -> Array:
            return events[integrals] * effect - totals[integrals] * np.exp(effect)

        def moments(integrals: Array, z: Array) -> Array:
            effect = frailty.effect(z, log_variance[integrals])
            slope, second_derivative = frailty.variance_slopes(effect, log_variance[integrals])
            u = np.exp(effect)
            return np.array([u, u * u, slope, u * slope, slope * slope + second_derivative])

        quadrature = frailty.integrated(log_conditional, log_variance[:, 0], TOLERANCE, REACH)
        results = [quadrature.log_integrals]
        if with_derivatives:
            u, u_squared, slope, u_times_slope, second_moment = quadrature.mean(moments, (5,))
            results += [
                -u,
                u_squared - u * u,
                slope,
                u * slope - u_times_slope,
                second_moment - slope * slope,
            ]
        return [values.reshape(shape) for values in results]

    def _integrated(self, theta: Array, log_sf: Array, with_derivatives: bool) -> list[Array]:
        """Return the integrals' logs (batch, integrals), from the rows' log survival.

        If derivatives are wanted, they follow. With v for the log variance, they are those by A,
        by A twice, by v, by A and v, and by v twice.
        """
        terms = -log_sf * self._rows.weight
        if self._rows.weight.min() < 0:
            terms[terms < -MOST_HAZARD_AT_ENTRY * np.abs(self._rows.weight)] = np.nan
        totals = np.zeros((len(theta), len(self._integrals)))
        self._rows.add_sums(terms, totals)
        log_variance = (theta @ self._to_variance + self._shift)[:, None]
        method = self._in_closed_form if self._frailty.kind == GAMMA else self._by_quadrature
        return method(totals, log_variance, with_derivatives)

    @np.errstate(all="ignore")
    def value(self, theta: Array, samples: Array | None = None) -> Array:
        if not len(theta):
            return np.zeros(0)
        log_sf = self._rows.terms.values(self._rows.scalars(theta))
        (logs,) = self._integrated(theta, log_sf, with_derivatives=False)
        return self._hazards.value(theta, samples) + self._integrals.total(logs, samples)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        value, score, hessian = self._hazards.derivatives(theta, samples)
        if not len(theta):
            return value, score, hessian
        rows = self._rows
        row_derivatives = rows.terms.derivatives(rows.scalars(theta))
        logs, *derivatives = self._integrated(theta, row_derivatives[:, 0], with_derivatives=True)
        weights = self._integrals.weights(samples, len(theta))
        by_a, by_aa, by_v, by_av, by_vv = (derivative * weights for derivative in derivatives)

        # The chain rule through A and v. These gradients are of log S, which is -A.
        gradients = np.zeros((*theta.shape, len(self._integrals)))
        rows.add_scores(row_derivatives, gradients)
        v_gradient = self._to_variance
        score += by_v.sum(1)[:, None] * v_gradient - (gradients @ by_a[..., None])[..., 0]
        factor = -by_a.take(rows.integral, 1) * rows.weight
        rows.add_hessian(rows.second_derivatives_in(row_derivatives) * factor[:, None], hessian)
        cross = gradients @ by_av[..., None] * v_gradient
        hessian += (gradients * by_aa[:, None]) @ gradients.transpose(0, 2, 1)
        hessian += by_vv.sum(1)[:, None, None] * np.outer(v_gradient, v_gradient)
        hessian -= cross + cross.transpose(0, 2, 1)
        return value + self._integrals.total(logs, samples), score, hessian
