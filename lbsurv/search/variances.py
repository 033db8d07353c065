"""Chooses the variances of the priors by empirical Bayes, with the Laplace approximation to the
marginal likelihood.

Near a point, the likelihood of the penalised coefficients is taken as normal, with the other
parameters integrated out. The variances are maximised for that, at no cost in passes over the rows,
and the point is then maximised again with the new penalty. "edf" stands for the effective degrees
of freedom of the penalised coefficients.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
from scipy import linalg, optimize

from lbsurv.design.covariates import Prior
from lbsurv.errors import InputError
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points, maximise
from lbsurv.search.local_maximum import is_degenerate, is_flat
from lbsurv.search.objective import Objective

# The standard deviation of a covariate's log variance around its block's.
_DEPARTURE_SD = 1.2
# The cap on a block's variance, in units of one over the norm of its information.
_MOST_VARIANCE = 1e8
# The cap on the edf for each event. With more, a model of time runs to a spread of 0.
_MOST_EDF = 0.4
# A maximum with more edf than this for each event is on its way there, and is rejected.
_RUNAWAY_EDF = 0.5
# With fewer, the edf are not why a run finds no regular maximum.
_HARMLESS_EDF = 0.1
# Information that grows by this factor comes from an edge of the density, where nothing is normal.
_MOST_INFORMATION_GROWTH = 1e5
_MOST_ROUNDS = 20
# The point has settled once it moves by less than this many squared standard errors.
_SETTLED = 1e-2


def _positive_semidefinite(matrix: Array) -> Array:
    """Return the symmetric matrix with any negative eigenvalues raised to 0."""
    _, has_failed = linalg.lapack.dpotrf(matrix + 1e-12 * np.trace(matrix) * np.eye(len(matrix)))
    if not has_failed:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True)
class _NormalLikelihood:
    """The log-likelihood score @ b - b @ information @ b / 2.

    b has the penalised coefficients, each divided by the scale of its prior.
    """

    score: Array
    information: Array

    @classmethod
    def near(cls, objective: Objective, point: Points, places: Array, units: Array) -> Self | None:
        """Approximate the unpenalised likelihood at a point, or return None if it is not finite.

        `places` are the penalised coordinates, and `units` their steps for each unit of b.
        """
        if not np.isfinite(point.value[0] + point.hessian.sum()):
            return None
        x = point.x[0]
        coordinates = objective.coordinates
        penalty = objective.problem.precision @ objective.transform**2 / objective.value_scale
        full_score = point.gradient[0] + penalty * x
        full_information = -point.hessian[0] - np.diag(penalty)

        nuisance = (x > np.maximum(coordinates.lower, LOG_ZERO)) & (x < coordinates.upper)
        # Shapes are held: the likelihood is far from normal in them and the coefficients jointly.
        nuisance &= [axis.key in objective.bases for axis in coordinates.axes]
        nuisance[places] = False
        values, vectors = np.linalg.eigh(full_information[np.ix_(nuisance, nuisance)])
        cov_factor = vectors[:, ~is_flat(values)] / np.sqrt(values[~is_flat(values)])

        # Integrating out the nuisance coordinates leaves the Schur complement.
        coupling = full_information[np.ix_(places, nuisance)] @ cov_factor
        complement = full_information[np.ix_(places, places)] - coupling @ coupling.T
        information = _positive_semidefinite(complement * np.outer(units, units))
        score_here = (full_score[places] - coupling @ (full_score[nuisance] @ cov_factor)) * units
        score_at_zero = score_here + information @ (x[places] / units)
        weight = objective.value_scale / objective.weight_per_event
        return cls(score_at_zero * weight, information * weight)

    def _posterior_factor(self, log_variance: Array) -> tuple[Array, Array]:
        """Return the priors' standard deviations, and the Cholesky factor of the posterior
        precision in those units. The factor is NaN if there is none."""
        prior_sd = np.exp(log_variance / 2)
        precision = self.information * np.outer(prior_sd, prior_sd) + np.eye(len(prior_sd))
        cholesky, has_failed = linalg.lapack.dpotrf(precision)
        if has_failed:
            cholesky = np.full(precision.shape, np.nan)
        return prior_sd, cholesky

    def marginal(self, log_variance: Array) -> tuple[float, Array, Array]:
        """Return the log marginal likelihood, and its gradient and Hessian by each coefficient's
        log variance."""
        prior_sd, cholesky = self._posterior_factor(log_variance)
        cov_factor, _ = linalg.lapack.dtrtri(cholesky)
        covariance = cov_factor @ cov_factor.T
        mean = covariance @ (prior_sd * self.score)
        second_moment = mean**2 + np.diag(covariance)
        value = (prior_sd * self.score) @ mean / 2 - np.log(np.diag(cholesky)).sum()
        gradient = (second_moment - 1) / 2
        hessian = covariance * (np.outer(mean, mean) + covariance / 2) - np.diag(second_moment / 2)
        return value, gradient, hessian

    def edf(self, log_variance: Array) -> float:
        """Return the edf under these variances, or the number of coefficients if it is unknown."""
        _, cholesky = self._posterior_factor(log_variance)
        cov_factor, _ = linalg.lapack.dtrtri(cholesky)
        n_coefficients = len(cov_factor)
        return float(np.nan_to_num(n_coefficients - (cov_factor**2).sum(), nan=n_coefficients))

    def capped(self, log_variance: Array, most_edf: float) -> tuple[Array, float]:
        """Lower the log variances together until the edf are within a cap, and return both."""
        edf = self.edf(log_variance)
        if edf <= most_edf:
            return log_variance, edf
        # The degrees of freedom are below the sum of the variances times their information.
        edf_bound = np.exp(log_variance) @ np.abs(np.diag(self.information))
        ample_shift = np.log(edf_bound / most_edf) + 1
        shift = optimize.brentq(
            lambda shift: self.edf(log_variance - shift) - most_edf, 0, ample_shift, xtol=1e-3
        )
        return log_variance - shift, most_edf


class _Hyperparameters:
    """The log variance of each block of coefficients, followed by each owner's departure from it.

    A coefficient's log variance is its block's plus any departure of its owner, as `Prior` says.
    """

    def __init__(self, priors: list[Prior]) -> None:
        blocks = {prior.block: prior for prior in priors}
        owners = dict.fromkeys((p.block, p.owner) for p in priors if p.owner is not None)
        self._in_block = np.array([[p.block == block for block in blocks] for p in priors], float)
        in_owner = [[(p.block, p.owner) == owner for owner in owners] for p in priors]
        # This takes the hyperparameters to the coefficients' log variances.
        self._design = np.hstack([self._in_block, np.array(in_owner, float)])
        self._is_block = np.arange(self._design.shape[1]) < len(blocks)
        self._departure_precision = np.where(self._is_block, 0.0, 1 / _DEPARTURE_SD**2)
        self._cost_of_sd = np.r_[[prior.doubt for prior in blocks.values()], np.zeros(len(owners))]
        log_least = np.log([prior.least for prior in blocks.values()])
        self._lower = np.r_[log_least, np.full(len(owners), -np.inf)]
        self._upper = np.where(self._is_block, np.log(_MOST_VARIANCE), np.inf)
        # Each maximisation starts where the last one ended.
        self._latest = np.where(self._is_block, 2.0, 0.0)

    def best_log_variances(self, normal: _NormalLikelihood) -> Array:
        """Return each coefficient's log variance at the hyperparameters' posterior mode."""
        # A block's variance is measured in units of one over the norm of its information.
        squared_norms = ((self._in_block.T @ normal.information**2) * self._in_block.T).sum(1)
        log_unit = self._in_block @ -np.log(np.maximum(squared_norms, 1e-12)) / 2
        design = self._design
        precision = self._departure_precision

        def log_posterior(x: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = normal.marginal(log_unit + design @ x)
            cost = self._cost_of_sd * np.exp(x / 2)
            return (
                value - precision @ x**2 / 2 - cost.sum(),
                gradient @ design - precision * x - cost / 2,
                design.T @ hessian @ design - np.diag(precision + cost / 4),
            )

        def evaluate(points: Array, _: Array) -> tuple[Array, Array, Array]:
            values, gradients, hessians = zip(*map(log_posterior, points), strict=True)
            return np.array(values), np.array(gradients), np.array(hessians)

        # At a vanished block the slope would be too small to follow.
        start = np.where(self._is_block, np.maximum(self._latest, -4), self._latest)
        mode = maximise(
            evaluate, start[None], self._lower, self._upper, tolerance=1e-4, max_steps=50
        )
        self._latest = mode.x[0]
        return log_unit + design @ self._latest


def _allowed_edf_per_event(problem: Problem, is_regular: bool) -> float:
    """Return the most edf for each event at which the next point is accepted.

    A point that is not regular is accepted only if the problem has no earlier precisions.
    """
    if is_regular:
        return _RUNAWAY_EDF
    return 0.0 if problem.precisions else _HARMLESS_EDF


def _is_at_edge_of_density(
    problem: Problem, before: _NormalLikelihood, after: _NormalLikelihood
) -> bool:
    """Whether the information has grown as it does only where a flexible family builds a wall."""
    most = _MOST_INFORMATION_GROWTH * np.trace(before.information)
    return bool(np.trace(after.information) > most > 0 and not problem.family.concave)


def maximise_with_variances(objective: Objective, start: Array) -> tuple[Objective, Points]:
    """Choose the variances and maximise the penalised likelihood in turn, from a point (1, k).

    Return the objective with the chosen precisions, and its maximum.
    """
    problem = objective.problem
    names = list(compress(problem.names, problem.is_penalised))
    priors = [problem.priors[name] for name in names]
    hyperparameters = _Hyperparameters(priors)
    scales = np.array([prior.scale for prior in priors])
    # Each penalised coefficient is a multiple of one coordinate.
    transform = objective.transform[problem.is_penalised]
    places = np.abs(transform).argmax(1)
    units = scales / transform[np.arange(len(transform)), places]
    weight_per_event = objective.weight_per_event
    n_events = objective.lifetimes.weight @ objective.lifetimes.event / weight_per_event

    point = objective.maximise(start, max_steps=0)
    normal = _NormalLikelihood.near(objective, point, places, units)
    most_edf = _MOST_EDF * n_events
    # The power to which the likelihood is raised when the variances are chosen.
    tempering = 1.0
    for turn in range(_MOST_ROUNDS):
        if normal is None:
            break
        tempered = _NormalLikelihood(tempering * normal.score, tempering * normal.information)
        log_variance = hyperparameters.best_log_variances(tempered) + np.log(tempering)
        log_variance, edf = normal.capped(log_variance, most_edf)
        precisions = (weight_per_event * np.exp(-log_variance) / scales**2).tolist()
        trial_objective, trial = objective.with_precisions(
            dict(zip(names, precisions, strict=True)), point
        )
        trial = trial_objective.maximise(
            trial, tolerance=objective.tolerance(_SETTLED / 10), max_steps=40
        )
        trial_normal = _NormalLikelihood.near(trial_objective, trial, places, units)

        is_regular = trial.converged[0] and not is_degenerate(trial_objective.coordinates, trial)[0]
        allowed_edf = _allowed_edf_per_event(objective.problem, is_regular) * n_events
        if (
            trial_normal is None
            or trial_normal.edf(log_variance) > allowed_edf
            or _is_at_edge_of_density(problem, normal, trial_normal)
        ):
            # Try again from the same point with a stronger penalty.
            most_edf = 0.6 * edf
            if most_edf < _HARMLESS_EDF * n_events / 10:
                break
            continue

        step = (trial.x - point.x)[0]
        objective = trial_objective
        point = trial
        normal = trial_normal
        has_settled = abs(step @ point.hessian[0] @ step) < objective.tolerance(_SETTLED)
        if (turn > 0 and has_settled) or not is_regular:
            break
        if problem.offsets_time:
            # The spread of a model of time shrinks with its fit, and so overstates the information.
            tempering = 1 - edf / n_events
    if not objective.problem.precisions:
        raise InputError(
            f"With these covariates the {problem.family.name} family runs to a limit at which no "
            "penalty can be chosen. Use a spline, or lbsurv.average."
        )
    return objective, point
