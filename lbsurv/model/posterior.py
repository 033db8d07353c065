"""What the data say of each cluster's frailty, and a problem's rows under known frailties."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from lbsurv.caching import cached_property
from lbsurv.design.covariates import Covariates, ExtraShapes
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.families.frailty import KNOWN_FRAILTY, NO_VARIANCE, VARIANCE
from lbsurv.model.contributions import log_likelihoods
from lbsurv.model.family_likelihood import (
    SharedFrailty,
    frailty_likelihood_of,
    likelihood_of,
)
from lbsurv.model.mixture import MixtureProblem
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.trapezoid import PosteriorQuadrature


@dataclass(frozen=True)
class FrailtyPosterior:
    """At one theta. Effects are the logs of the multipliers, by the number of their cluster."""

    problem: Problem
    likelihood: SharedFrailty
    theta: Array

    @classmethod
    def of(cls, problem: Problem, theta: Array) -> "FrailtyPosterior":
        return cls(problem, frailty_likelihood_of(problem), theta)

    @cached_property
    def quadrature(self) -> PosteriorQuadrature:
        return self.likelihood.posteriors(self.theta)

    @property
    def log_variance(self) -> float:
        return float(self.theta[self.problem.slices[VARIANCE]][0])

    def effect(self, z: Array) -> Array:
        assert self.problem.family.frailty is not None
        return self.problem.family.frailty.effect(z, self.log_variance)

    def by_cluster(self, values: Array) -> Array:
        """From a value for each of the likelihood's integrals; 0 for a cluster without rows."""
        codes = self.likelihood.integrals.codes
        return np.bincount(codes, values[: len(codes)])

    def log_means(self) -> Array:
        """Of the multipliers."""
        if self.log_variance < NO_VARIANCE:
            return self.by_cluster(np.zeros(len(self.likelihood.integrals)))
        raised = self.likelihood.posteriors(self.theta, 1.0)
        return self.by_cluster(raised.log_integrals - self.quadrature.log_integrals)

    def quantiles(self, normal_scores: Array | float) -> Array:
        """The effects at one normal score, or at one for each cluster."""
        if self.log_variance < NO_VARIANCE:
            return self.log_means()
        integrals = self.likelihood.integrals
        if np.ndim(normal_scores):
            normal_scores = np.asarray(normal_scores)[integrals.codes[integrals.owner]]
        return self.by_cluster(self.effect(self.quadrature.quantiles(np.asarray(normal_scores))))


def _known(problem: Problem, theta: Array, effects: Array) -> dict[str, Array]:
    return {KNOWN_FRAILTY: effects} if problem.family.frailty else {}


def known_effects(effects: Array) -> ExtraShapes:
    return ExtraShapes(effects, _known)


def with_effects(covariates: Covariates, effects: Array) -> Covariates:
    return replace(covariates, extra_shapes=known_effects(effects))


@dataclass(frozen=True)
class _Estimated:
    """Each model's effects from these lifetimes, which stand on the `rows` of its problem: their
    posterior means or, with `normal_scores`, quantiles."""

    data: Lifetimes
    rows: Array | slice
    normal_scores: Array | float | None

    @cached_property
    def _likelihoods(self) -> dict[int, tuple[Problem, SharedFrailty]]:
        return {}

    @cached_property
    def _latest(self) -> dict[int, tuple[bytes, Array]]:
        return {}

    def _effects(self, problem: Problem, theta: Array) -> Array:
        if id(problem) not in self._likelihoods:
            own = replace(
                problem, lifetimes=self.data, covariates=problem.covariates.take(self.rows)
            )
            self._likelihoods[id(problem)] = problem, frailty_likelihood_of(own)
        if self._latest.get(id(problem), (b"",))[0] != theta.tobytes():
            posterior, scores = (
                FrailtyPosterior(problem, self._likelihoods[id(problem)][1], theta),
                self.normal_scores,
            )
            found = posterior.log_means() if scores is None else posterior.quantiles(scores)
            self._latest[id(problem)] = theta.tobytes(), found
        return self._latest[id(problem)][1]

    def __call__(self, problem: Problem, theta: Array, clusters: Array) -> dict[str, Array]:
        if not problem.family.frailty:
            return {}
        effects = [self._effects(problem, each) for each in theta.reshape(-1, theta.shape[-1])]
        return {
            KNOWN_FRAILTY: np.reshape(effects, (*theta.shape[:-1], -1))[..., clusters.astype(int)]
        }

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.data, self.rows, self.normal_scores)


def in_clusters(
    clusters: Array,
    data: Lifetimes,
    rows: Array | slice,
    normal_scores: Array | float | None = None,
) -> ExtraShapes:
    """That rows have the frailties of these clusters, as the lifetimes on some rows show them."""
    return ExtraShapes(clusters, _Estimated(data, rows, normal_scores))


@np.errstate(all="ignore")
def row_log_likelihoods(
    problem: Problem, theta: Array, covariates: Covariates, data: Lifetimes
) -> Array:
    """Each row's, unweighted. Under a frailty the rows of a cluster share out its own."""
    if not problem.has_frailty:
        return log_likelihoods(problem.law_at(theta, covariates), data)
    assert data.cluster is not None
    if not isinstance(problem, MixtureProblem):
        own = replace(problem, lifetimes=data, covariates=covariates)
        return np.fmax(likelihood_of(own).value_by_row(theta) / data.weight, -np.inf)
    # Each cluster follows one of the members.
    total = partial(np.bincount, data.cluster)
    members = [
        np.log(m.weight) + total(data.inner_weight * values)
        for m in problem.members
        for values in [
            row_log_likelihoods(m.problem, theta[m.where], m.covariates(covariates), data)
        ]
    ]
    return (logsumexp(members, 0) / total(data.inner_weight))[data.cluster]
