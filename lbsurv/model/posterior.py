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
    """The posterior of each cluster's frailty, given the data and one theta.

    A frailty is a multiplier, and its effect is the log of that. Results are indexed by the number
    of the cluster.
    """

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
        """Return the effects at these values of the quadrature's variable."""
        assert self.problem.family.frailty is not None
        return self.problem.family.frailty.effect(z, self.log_variance)

    def by_cluster(self, values: Array) -> Array:
        """Return a value for each cluster from one for each integral; 0 if it has no rows."""
        codes = self.likelihood.integrals.codes
        return np.bincount(codes, values[: len(codes)])

    def log_means(self) -> Array:
        """Return the log of each frailty's posterior mean, its empirical Bayes estimate."""
        if self.log_variance < NO_VARIANCE:
            return self.by_cluster(np.zeros(len(self.likelihood.integrals)))
        raised = self.likelihood.posteriors(self.theta, power=1.0)
        return self.by_cluster(raised.log_integrals - self.quadrature.log_integrals)

    def quantiles(self, normal_scores: Array | float) -> Array:
        """Return the effects' posterior quantiles at one normal score, or one for each cluster."""
        if self.log_variance < NO_VARIANCE:
            return self.log_means()
        integrals = self.likelihood.integrals
        if np.ndim(normal_scores):
            normal_scores = np.asarray(normal_scores)[integrals.codes[integrals.owner]]
        return self.by_cluster(self.effect(self.quadrature.quantiles(np.asarray(normal_scores))))


def _known(problem: Problem, theta: Array, effects: Array) -> dict[str, Array]:
    """Return the effects as a shape of the rows' laws, if the problem has a frailty."""
    return {KNOWN_FRAILTY: effects} if problem.family.frailty else {}


def known_effects(effects: Array) -> ExtraShapes:
    """Return the extra shapes that give each row a known log frailty."""
    return ExtraShapes(effects, _known)


def with_effects(covariates: Covariates, effects: Array) -> Covariates:
    """Return the covariates with each row's log frailty taken as known."""
    return replace(covariates, extra_shapes=known_effects(effects))


@dataclass(frozen=True)
class _Estimated:
    """Shapes that give rows their clusters' frailties, as each problem and theta estimate them.

    The estimates come from the lifetimes `data`, which have the covariates of the problem's `rows`.
    They are posterior means or, with `normal_scores`, quantiles.
    """

    data: Lifetimes
    rows: Array | slice
    normal_scores: Array | float | None

    @cached_property
    def _likelihoods(self) -> dict[int, tuple[Problem, SharedFrailty]]:
        """A cache by the id of each problem. It holds the problem, so that the id is not reused."""
        return {}

    @cached_property
    def _latest(self) -> dict[int, tuple[bytes, Array]]:
        """A cache of the last theta and its effects, by the id of each problem."""
        return {}

    def _effects(self, problem: Problem, theta: Array) -> Array:
        """Return each cluster's estimated log frailty, for one theta (k,)."""
        key = id(problem)
        if key not in self._likelihoods:
            covariates = problem.covariates.take(self.rows)
            on_data = replace(problem, lifetimes=self.data, covariates=covariates)
            self._likelihoods[key] = problem, frailty_likelihood_of(on_data)
        if key not in self._latest or self._latest[key][0] != theta.tobytes():
            _, likelihood = self._likelihoods[key]
            posterior = FrailtyPosterior(problem, likelihood, theta)
            if self.normal_scores is None:
                effects = posterior.log_means()
            else:
                effects = posterior.quantiles(self.normal_scores)
            self._latest[key] = theta.tobytes(), effects
        return self._latest[key][1]

    def __call__(self, problem: Problem, theta: Array, clusters: Array) -> dict[str, Array]:
        if not problem.family.frailty:
            return {}
        effects = [self._effects(problem, vector) for vector in theta.reshape(-1, theta.shape[-1])]
        by_cluster = np.reshape(effects, (*theta.shape[:-1], -1))
        return {KNOWN_FRAILTY: by_cluster[..., clusters.astype(int)]}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The caches are left behind, since their ids mean nothing in a copy.
        return type(self), (self.data, self.rows, self.normal_scores)


def in_clusters(
    clusters: Array,
    data: Lifetimes,
    rows: Array | slice,
    normal_scores: Array | float | None = None,
) -> ExtraShapes:
    """Return the extra shapes that give rows the estimated frailties of these clusters.

    The other arguments say how those are estimated, as in `_Estimated`.
    """
    return ExtraShapes(clusters, _Estimated(data, rows, normal_scores))


@np.errstate(all="ignore")
def row_log_likelihoods(
    problem: Problem, theta: Array, covariates: Covariates, data: Lifetimes
) -> Array:
    """Return each row's unweighted log-likelihood (rows,).

    Under a frailty, the rows of a cluster share out its marginal log-likelihood.
    """
    if not problem.has_frailty:
        return log_likelihoods(problem.law_at(theta, covariates), data)
    assert data.cluster is not None
    if not isinstance(problem, MixtureProblem):
        on_data = replace(problem, lifetimes=data, covariates=covariates)
        return np.fmax(likelihood_of(on_data).value_by_row(theta) / data.weight, -np.inf)
    # Each cluster follows one of the members.
    sum_by_cluster = partial(np.bincount, data.cluster)
    by_member = []
    for member in problem.members:
        member_covariates = member.covariates(covariates)
        values = row_log_likelihoods(member.problem, theta[member.where], member_covariates, data)
        by_member.append(np.log(member.weight) + sum_by_cluster(data.weight_in_cluster * values))
    return (logsumexp(by_member, 0) / sum_by_cluster(data.weight_in_cluster))[data.cluster]
