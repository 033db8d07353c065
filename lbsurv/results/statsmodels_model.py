"""The statsmodels model behind a result."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.model.family_likelihood import FamilyLikelihood, likelihood_of
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.under_draws import read_params


def switched_off(name: str, instead: str) -> Callable[..., NoReturn]:
    """Return a stand-in that raises, for an inherited method that would mislead here."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} does not apply to lbsurv's models. {instead}")

    refuse.__doc__ = f"Not available. {instead}"
    return refuse


def check_options(
    call: str,
    options: Mapping[str, Any],
    ignored: Collection[str],
    refused: Collection[str],
    instead: str,
) -> None:
    """Check the extra arguments of a call that statsmodels also has.

    Those that only govern output are `ignored`. Those that would change the answer are `refused`,
    with advice on what to do `instead`. Any other is a TypeError.
    """
    for name in options:
        if name in refused:
            raise NotImplementedError(f"{call} does not take {name}= in lbsurv. {instead}")
        if name not in ignored:
            raise TypeError(f"{call} got an unexpected keyword argument {name!r}")


class LifetimeModel(GenericLikelihoodModel):
    """The unpenalised, weighted log-likelihood of T, as a function of a result's `params`."""

    def __init__(
        self,
        reported: Reported,
        refit: Callable[[Any], Any],
        time_name: str = "time",
        design: Array | None = None,
        n_parameters: float | None = None,
    ) -> None:
        self._reported = reported
        self._refit = refit
        problem = reported.problem
        data = problem.lifetimes
        design = problem.covariates.matrices[LOCATION] if design is None else design
        # hasconst spares statsmodels a pass over the design; the true value is set below.
        super().__init__(np.exp(data.log_time), design.copy(), hasconst=False)
        has_intercept = INTERCEPT in problem.names or "gamma0" in problem.names
        self.k_constant = int(has_intercept)
        self.data.k_constant = self.k_constant
        self.data.xnames = list(reported.names)
        self.data.ynames = time_name
        self.nparams = len(reported.names)
        if n_parameters is None:
            n_parameters = problem.n_free
        self.df_model = n_parameters - self.k_constant
        self.df_resid = problem.n_units - n_parameters

    def initialize(self) -> None:
        """Nothing to prepare: the design was checked when it was built."""

    @cached_property
    def _likelihood(self) -> FamilyLikelihood:
        return likelihood_of(self._reported.problem)

    def _checked(self, params: ArrayLike) -> Array:
        return read_params(params, self._reported)

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return each row's weighted log-likelihood, with -inf where it is undefined."""
        data = self._reported.problem.lifetimes
        by_row = self._likelihood.value_by_row(self._reported.theta(self._checked(params)))
        # The density of T is that of log T over t.
        by_row -= data.weight * np.where(data.exact, data.log_lower, 0.0)
        return np.where(np.isnan(by_row), -np.inf, by_row)

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: ArrayLike) -> Array:
        """Return the gradient of each row's log-likelihood."""
        values = self._checked(params)
        return self._reported.pull_back(
            values, self._likelihood.score_by_row(self._reported.theta(values))
        )

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of the log-likelihood."""
        values = self._checked(params)
        _, (score,), _ = self._likelihood.derivatives(self._reported.theta(values)[None])
        return self._reported.pull_back(values, score)

    def hessian(self, params: ArrayLike) -> Array:
        """Return the second derivatives of the log-likelihood."""
        values = self._checked(params)
        _, (score,), (hessian,) = self._likelihood.derivatives(self._reported.theta(values)[None])
        return self._reported.pull_back(values, score, hessian)

    def information(self, params: ArrayLike) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def fit(self, start_params: Any = None, method: str | None = None, **options: Any) -> Any:
        """Run lbsurv's search again, with `start_params` as one more start."""
        if method is not None:
            options["method"] = method
        ignored = ("disp", "full_output", "retall", "skip_hessian", "warn_convergence")
        check_options(
            "model.fit",
            options,
            ignored,
            refused=set(options) - set(ignored),
            instead="It has one search of its own; for other errors pass cov_type= to lbsurv.fit.",
        )
        if start_params is not None:
            theta = self._reported.theta(self._checked(start_params))
            start_params = dict(zip(self._reported.problem.names, theta, strict=True))
        return self._refit(start_params)

    from_formula = staticmethod(switched_off("from_formula", "Use lbsurv.fit(formula, data)."))
    predict = switched_off("predict", "Use the result's predict.")
    hessian_factor = switched_off("hessian_factor", "Use hessian.")
    expandparams = switched_off("expandparams", "Pass fixed= to lbsurv.fit.")
    reduceparams = switched_off("reduceparams", "Pass fixed= to lbsurv.fit.")
