"""A finished fit, and what it has in common with an average of fits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools import eval_measures

from lbsurv import policy
from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, Covariates
from lbsurv.design.design import Design
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError
from lbsurv.families.catalogue import entry_of
from lbsurv.families.family import SIGMA
from lbsurv.fitting.estimate import REGULAR, Estimate
from lbsurv.fitting.options import AUTO, NONROBUST, PLAIN_SANDWICH, Options
from lbsurv.model.extra_rows import ExtraRows
from lbsurv.model.family_likelihood import likelihood_of
from lbsurv.model.maximum import Maximum
from lbsurv.model.problem import Problem
from lbsurv.model.repeated_events import until_first_event
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices
from lbsurv.search.objective import Objective
from lbsurv.search.refits import PARAMETER_TOLERANCE, Refits, Refitter

# Refits set out from at most so many other maxima.
_MOST_RIVALS = 2
# Bartlett's correction must leave something of a statistic.
_MOST_BARTLETT_SHARE = 0.9
_CELLS_AT_ONCE = 1_000_000
_Value = TypeVar("_Value")


class Refit(Protocol):
    """Refits a model to a batch of samples, which stand on these `rows` of its problem."""

    def __call__(
        self, samples: Lifetimes, rows: Array, tolerance: float = PARAMETER_TOLERANCE
    ) -> Refits: ...


@dataclass(frozen=True)
class FittedModel(ABC):
    """A law for any covariates: that of the `problem` at `theta`. It is a `Fit` or an
    `AveragedFit`.

    Predictions, residuals and plots need no more than this. A status, a covariance and a profile
    belong to a `Fit`. Every model has members, which are fits, and a fit is its own only member.
    """

    design: Design
    problem: Problem
    # What later packages have computed from this model. A changed copy starts without it.
    _computed: dict[Hashable, Any] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    @abstractmethod
    def theta(self) -> Array:
        """The estimate, on the link scales."""

    @property
    @abstractmethod
    def fits(self) -> Mapping[str, Fit]:
        """The members, by name."""

    @property
    @abstractmethod
    def weights(self) -> Mapping[str, float]:
        """The members' weights, which add up to 1."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood of T."""

    @property
    @abstractmethod
    def n_parameters(self) -> float:
        """The number that the information criteria count."""

    @property
    @abstractmethod
    def description(self) -> str:
        """For a reader, as in "the Weibull model"."""

    @property
    @abstractmethod
    def has_own_parameters(self) -> bool:
        """Whether theta is that of one regression, with a status and a linear predictor."""

    @abstractmethod
    def of_member(self, name: str, covariates: Covariates) -> tuple[slice, Covariates]:
        """Where a member's parameters are in theta, and these covariates as it takes them."""

    @abstractmethod
    def undetermined(self, covariates: Covariates) -> Array:
        """Which rows' predictions hang on a coefficient with no finite estimate."""

    @abstractmethod
    def refitter(self) -> Refit:
        """Return a function that refits the model to samples, as the bootstrap needs."""

    def abridged(self, count: int) -> FittedModel:
        """A like model with at most so many members."""
        return self

    @property
    def for_limits(self) -> FittedModel:
        """The model whose uncertainty the intervals show."""
        return self

    @property
    def to_compare(self) -> dict[str, FittedModel]:
        """The model under its name, followed by any other members that have some weight."""
        return {self.problem.family.name: self}

    @property
    def members(self) -> list[tuple[float, Fit]]:
        return [(self.weights[name], fit) for name, fit in self.fits.items()]

    @property
    def heaviest(self) -> Fit:
        return max(self.members, key=lambda member: member[0])[1]

    @property
    def is_regular(self) -> bool:
        """Whether it has a proper maximum, without which there is no test and no interval."""
        return all(fit.is_regular for fit in self.fits.values())

    def has_negative_hazard(self, covariates: Covariates, theta: Array | None = None) -> Array:
        """Rows whose covariates, unlike the fitted ones, make a spline fall somewhere: at the
        estimate, or (draws, rows) at each of a batch of thetas."""
        theta = self.theta if theta is None else theta
        falls = np.zeros((*theta.shape[:-1], len(covariates)), bool)
        for name, member in self.fits.items():
            if member.problem.family.spline:
                where, its_covariates = self.of_member(name, covariates)
                falls |= _spline_falls(member.problem, its_covariates, theta[..., where])
        return falls

    def computed_once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return the value kept under this key, and compute it if there is none yet."""
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]

    def encode(self, newdata: Any) -> tuple[Covariates, Array, pd.Index]:
        """The complete rows of new data, which rows those are, and the index of all rows."""
        covariates, complete, index = self.design.encode(newdata)
        return self.problem.arranged(covariates), complete, index

    def require_all_causes(self, what: str) -> None:
        """Refuse a model of excess hazard, which does not describe deaths from other causes."""
        if self.problem.lifetimes.background is not None:
            raise InputError(
                f"{what} is not defined with background=: it would need each row's expected hazard "
                "at all times, and the data have it only at exit. Use compare(), the profile, or "
                "the bootstrap of cases."
            )

    def require_repeated_events(self, what: str) -> None:
        if self.problem.repeating_unit is None:
            raise InputError(f"{what} needs a fit with recurrent=True, of start-stop rows.")

    @cached_property
    def first_events(self) -> Self:
        """The model for curves of lifetimes, which keeps each unit's rows up to its first event."""
        if self.problem.repeating_unit is None:
            return self
        rows = until_first_event(self.problem)
        design = replace(
            self.design,
            frame=self.design.frame[rows],
            lifetimes=self.design.lifetimes.take(rows),
            covariates=self.design.covariates.take(rows),
        )
        return replace(self, design=design, problem=self.problem.take(rows))

    @cached_property
    def log_jacobian(self) -> float:
        """The log-likelihood of log T less that of T."""
        data = self.problem.lifetimes
        return float(data.weight[data.exact] @ data.log_lower[data.exact])

    @cached_property
    def nobs(self) -> int:
        return self.problem.n_units

    @cached_property
    def n_events(self) -> int:
        return round(float(self.problem.units @ self.problem.lifetimes.event))


def _spline_falls(problem: Problem, covariates: Covariates, theta: Array) -> Array:
    """Return which rows have a spline that falls somewhere, and so a negative hazard."""
    spline = problem.family.spline
    assert spline is not None
    shapes = problem.predictors(theta, covariates)[1]
    gammas = np.stack(np.broadcast_arrays(*(shapes[key] for key in spline.names[1:])), -1)
    falls = np.zeros(gammas.shape[:-1], bool)
    for part in slices(len(spline.slope_bounds), _CELLS_AT_ONCE // max(gammas.size, 1)):
        falls |= (gammas @ spline.slope_bounds[part, 1:].T <= 0).any(-1)
    return falls


@dataclass(frozen=True)
class Fit(FittedModel):
    """One family at the maximum of its likelihood.

    `published` reports a paper's parameters. `draws` are bootstrap values of theta, which give
    a least-squares fit its errors.

    `cov_type` names the plain covariance: "nonrobust", "robust" or "cluster". If the fit
    `is_adjusted`, that is corrected for a flexible family and for few failures.
    """

    estimate: Estimate
    cov_type: str = NONROBUST
    published: bool = False
    draws: Array | None = None
    pseudo: ExtraRows | None = None
    seed: int = 0
    # The weight, in events, that was asked for the `pseudo` rows.
    strength: float = 0.0
    is_adjusted: bool = False
    # From a file of version 7 or older: a factor of a covariance that was added to the slopes'.
    saved_variance_inflation: Array | None = None

    @property
    def requested_cov_type(self) -> str:
        """The argument that gives another fit the same kind of errors."""
        if self.is_adjusted:
            return AUTO if self.cov_type == NONROBUST else self.cov_type
        return PLAIN_SANDWICH if self.has_robust_errors else NONROBUST

    @property
    def options(self) -> Options:
        """The options with which `solve` treats another problem as it treated this one."""
        return Options(
            shrink=self.strength,
            cov_type=self.requested_cov_type,
            seed=self.seed,
            published=self.published,
        )

    @property
    def has_robust_errors(self) -> bool:
        return self.cov_type != NONROBUST

    @property
    def theta(self) -> Array:
        return self.estimate.theta

    @property
    def fits(self) -> Mapping[str, Fit]:
        return {self.problem.family.name: self}

    @property
    def weights(self) -> Mapping[str, float]:
        return {self.problem.family.name: 1.0}

    @property
    def description(self) -> str:
        entry = entry_of(self.problem.family)
        return f"the {entry.full_name if entry else self.problem.family.name} model"

    @property
    def has_own_parameters(self) -> bool:
        return True

    def of_member(self, name: str, covariates: Covariates) -> tuple[slice, Covariates]:
        return slice(None), covariates

    def undetermined(self, covariates: Covariates) -> Array:
        rows = np.zeros(len(covariates), bool)
        if not self.estimate.at_boundary:
            return rows
        at_boundary = np.isin(self.problem.names, self.estimate.at_boundary)
        if not at_boundary[self.problem.is_coefficient].any():
            return rows
        # A row is estimable if it is orthogonal to the null space, but for rounding.
        for key, basis in self.objective.bases.items():
            size = np.abs(self.problem.covariates.matrices[key]).max(0) @ np.abs(basis.null_space)
            rows |= (np.abs(covariates.matrices[key] @ basis.null_space) > 1e-7 * size).any(1)
        return rows

    @property
    def is_regular(self) -> bool:
        return self.estimate.status in REGULAR

    @property
    def has_flexible_slopes(self) -> bool:
        """Whether it has covariates, and a family whose own information cannot be relied on for
        them: any but a spline, a Weibull, a lognormal or a log-logistic."""
        family = self.problem.family
        columns = self.problem.covariates.columns
        is_standard = bool(family.spline) or (family.concave and SIGMA in family.shapes)
        return not is_standard and any(set(names) - {INTERCEPT} for names in columns.values())

    @cached_property
    def maximised(self) -> Problem:
        """The problem with the pseudo-rows of a shrunk fit."""
        return self.pseudo.added_to(self.problem) if self.pseudo else self.problem

    @cached_property
    def reported(self) -> Reported:
        return Reported(self.problem, self.published)

    @cached_property
    def objective(self) -> Objective:
        return Objective.of(self.maximised, self.estimate.anchor, not self.problem.is_concave)

    @cached_property
    def maximum(self) -> Maximum:
        """The likelihood of the real rows at the estimate, with its independent units."""
        problem = self.problem
        unit_of_row = self.design.clusters
        if unit_of_row is None:
            unit_of_row = problem.subject_of_row
            counts = problem.lifetimes.weight[problem.is_first]
        else:
            counts = self.design.cluster_counts
        if self.has_robust_errors and not problem.weights.are_counts:
            # Sampling weights stay in the scores, so the sandwich has them squared.
            counts = np.ones(len(counts))
        return Maximum(
            likelihood_of(problem),
            self.estimate.theta,
            self.estimate.cov_factor,
            unit_of_row,
            counts,
            problem.precision,
        )

    def at(self, theta: Array, cov_factor: Array | None = None) -> Self:
        """Return the fit as if this theta were the maximum, perhaps with another covariance."""
        estimate = replace(self.estimate, modes=[replace(self.estimate.modes[0], theta=theta)])
        if cov_factor is not None:
            estimate = replace(estimate, cov_factor=cov_factor)
        return replace(self, estimate=estimate)

    def refitter(self) -> Refitter:
        modes = [self.estimate.modes[0], *self.estimate.rivals(policy.RIVAL_GAP)[:_MOST_RIVALS]]
        thetas = np.array([mode.theta for mode in modes])
        return Refitter.of(self.objective, thetas, bool(self.estimate.at_boundary), self.pseudo)

    @property
    def llf(self) -> float:
        return self.estimate.llf_log_time - self.log_jacobian

    @cached_property
    def edf(self) -> Array:
        """Each parameter's effective degrees of freedom: the share of its information that comes
        from the data and not from its prior."""
        problem = self.problem
        variance = (self.estimate.cov_factor**2).sum(1)
        shrunk = np.clip(1 - problem.precision * variance, 0, 1)
        return np.where(problem.is_penalised, shrunk, ~problem.is_fixed)

    @property
    def n_parameters(self) -> float:
        """The number of free parameters, in which penalised ones count by their `edf`."""
        return float(self.edf.sum()) if self.problem.priors else self.problem.n_free

    def bartlett_share(self, n_parameters: float) -> float:
        """Return the share by which a chi-square statistic is too large, or a variance too small.

        For complete normal data Bartlett's correction is the mean number of parameters of the two
        models over the number of units. A censored unit counts for less than a failed one.
        """
        return float(min(n_parameters / np.sqrt(self.nobs * self.n_events), _MOST_BARTLETT_SHARE))

    @property
    def by_least_squares(self) -> bool:
        return self.problem.lifetimes.position is not None

    def require_likelihood(self, what: str) -> None:
        if self.by_least_squares:
            raise InputError(f"{what} needs a maximum-likelihood fit; refit with method='mle'.")


def information_criteria(llf: float, k: float, n: int) -> dict[str, float]:
    """Return AIC, AICc, BIC and Hannan and Quinn's criterion, for k parameters and n units."""
    return {
        "aic": eval_measures.aic(llf, n, k),
        "aicc": eval_measures.aicc(llf, n, k) if n > k + 1 else np.inf,
        "bic": float(eval_measures.bic(llf, n, k)),
        "hqic": float(eval_measures.hqic(llf, n, k)) if n > 1 else np.nan,
    }
