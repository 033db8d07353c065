"""A log-logistic regression on a problem's main formula, which always has one finite maximum."""

from dataclasses import dataclass

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.families.baselines import loglogistic
from lbsurv.model.extra_rows import ExtraRows, pseudo_failures
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.search.initial_fit import CONCAVE_ANCHOR, maximise_concave
from lbsurv.search.objective import Objective
from lbsurv.search.reduced import Reduced
from lbsurv.search.variances import maximise_with_variances


def _objective_of(problem: Problem) -> Objective:
    return Objective.of(problem, CONCAVE_ANCHOR, straighten=False)


@dataclass(frozen=True)
class Pilot:
    """`main` is the design's own layout of the covariates. Nothing is fitted until asked for."""

    problem: Problem
    main: Covariates

    @cached_property
    def log_logistic(self) -> Problem:
        problem, names = self.problem, self.main.columns[LOCATION]
        covariates = Covariates(
            {LOCATION: self.main.matrices[LOCATION]},
            {LOCATION: names},
            self.main.offset * problem.offsets_time,
            extra_shapes=self.main.extra_shapes,
        )
        priors = {name: problem.priors[name] for name in names if name in problem.priors}
        return Problem(
            loglogistic,
            problem.lifetimes,
            covariates,
            weights=problem.weights,
            priors=priors,
        )

    @cached_property
    def objective(self) -> Objective:
        """Without any penalised columns."""
        problem = self.log_logistic
        return _objective_of(Reduced.of(problem).problem if problem.priors else problem)

    @cached_property
    def half_events(self) -> ExtraRows:
        """For each group without events, as in Firth's correction of an exponential rate."""
        objective, data = self.objective, self.problem.lifetimes
        if objective.separation is None:
            return pseudo_failures(np.zeros(0), np.zeros(0), np.zeros(0, int))
        rows, matrix = (
            np.flatnonzero(objective.separation.rows),
            objective.problem.covariates.matrices[LOCATION],
        )
        unseen = matrix[rows] @ objective.bases[LOCATION].null_space
        leverage = np.linalg.qr(unseen * np.sqrt(data.weight[rows, None]))[0] ** 2
        return pseudo_failures(
            data.log_time[rows], objective.weight_per_event * (leverage.sum(1) / 2), rows
        )

    @cached_property
    def theta(self) -> Array:
        objective, whole = self.objective, self.log_logistic
        if len(self.half_events):
            objective = _objective_of(self.half_events.added_to(objective.problem))
            whole = self.half_events.added_to(whole)
        theta = objective.to_theta(maximise_concave(objective, 1e-10).x)
        if whole.priors:
            theta, objective = whole.theta_from(objective.problem, theta), _objective_of(whole)
            theta = objective.to_theta(
                maximise_with_variances(objective, objective.from_theta(theta))[1].x
            )
        return theta[0]

    def penalised(self) -> Array:
        return self.theta[self.log_logistic.is_penalised]
