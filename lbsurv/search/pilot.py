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
    """The log-logistic regression that goes with a problem. Nothing is fitted until asked for.

    `main` has the covariates as the design laid them out, with the main formula on the location.
    """

    problem: Problem
    main: Covariates

    @cached_property
    def log_logistic(self) -> Problem:
        """The regression as a problem, with the priors of its columns."""
        problem = self.problem
        names = self.main.columns[LOCATION]
        offset = self.main.offset if problem.offsets_time else np.zeros_like(self.main.offset)
        covariates = Covariates(
            {LOCATION: self.main.matrices[LOCATION]},
            {LOCATION: names},
            offset,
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
        """The regression's objective, without any penalised columns."""
        problem = self.log_logistic
        if problem.priors:
            problem = Reduced.of(problem).problem
        return _objective_of(problem)

    @cached_property
    def half_events(self) -> ExtraRows:
        """Half a failure for each group without events, shared among its rows by their leverage.

        That is Firth's correction of an exponential rate.
        """
        objective = self.objective
        if objective.separation is None:
            return pseudo_failures(np.zeros(0), np.zeros(0), np.zeros(0, int))
        data = self.problem.lifetimes
        rows = np.flatnonzero(objective.separation.rows)
        design = objective.problem.covariates.matrices[LOCATION]
        # The columns that only the separated rows can determine.
        undetermined = design[rows] @ objective.bases[LOCATION].null_space
        orthonormal, _ = np.linalg.qr(undetermined * np.sqrt(data.weight[rows, None]))
        leverage = (orthonormal**2).sum(1)
        weight = objective.weight_per_event * (leverage / 2)
        return pseudo_failures(data.log_time[rows], weight, rows)

    @cached_property
    def theta(self) -> Array:
        """The estimate of `log_logistic`, with the half events among the data."""
        objective = self.objective
        problem = self.log_logistic
        if len(self.half_events):
            objective = _objective_of(self.half_events.added_to(objective.problem))
            problem = self.half_events.added_to(problem)
        theta = objective.to_theta(maximise_concave(objective, tolerance=1e-10).x)
        if problem.priors:
            theta = problem.theta_from(objective.problem, theta)
            objective = _objective_of(problem)
            _, maximum = maximise_with_variances(objective, objective.from_theta(theta))
            theta = objective.to_theta(maximum.x)
        return theta[0]

    def penalised(self) -> Array:
        """Return the estimates of the coefficients that have priors."""
        return self.theta[self.log_logistic.is_penalised]
