"""The statsmodels model behind a result."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from lbsurv.caching import cached_property
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.errors import InputError, check_count, listed
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.run import refit_from
from lbsurv.fitting.single_run import fit_by_optimiser
from lbsurv.model.family_likelihood import FamilyLikelihood, likelihood_of
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.under_draws import read_params

_USUAL_MAXITER = 1000
# statsmodels' options that would change the model or its errors, or that speak of coordinates.
_NOT_OPTIONS = ("cov_type", "cov_kwds", "use_t", "fargs", "bounds", "constraints")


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

    def __init__(self, fit: Fit, as_result: Callable[[Fit], Any]) -> None:
        reported = fit.reported
        self._fit = fit
        self._reported = reported
        self._as_result = as_result
        problem = reported.problem
        data = problem.lifetimes
        design = fit.design.covariates.matrices[LOCATION]
        # hasconst spares statsmodels a pass over the design; the true value is set below.
        super().__init__(np.exp(data.log_time), design.copy(), hasconst=False)
        has_intercept = INTERCEPT in problem.names or "gamma0" in problem.names
        self.k_constant = int(has_intercept)
        self.data.k_constant = self.k_constant
        self.data.xnames = list(reported.names)
        self.data.ynames = fit.design.time_name
        self.nparams = len(reported.names)
        self.df_model = fit.n_parameters - self.k_constant
        self.df_resid = problem.n_units - fit.n_parameters

    def initialize(self) -> None:
        """Nothing to prepare: the design was checked when it was built."""

    @cached_property
    def _likelihood(self) -> FamilyLikelihood:
        return likelihood_of(self._reported.problem)

    def _checked(self, params: ArrayLike) -> Array:
        return read_params(params, self._reported)

    def _start(self, start_params: ArrayLike) -> Array:
        """Return the theta for a user's start, which must lie in the parameters' ranges."""
        values = self._checked(start_params)
        is_outside = np.isnan(self._reported.to_links(values))
        if is_outside.any():
            names = listed(np.array(self._reported.names)[is_outside])
            raise InputError(f"start_params is missing or out of range for {names}.")
        return self._reported.theta(values)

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

    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str | None = None,
        maxiter: int = _USUAL_MAXITER,
        **options: Any,
    ) -> Any:
        """Maximise the likelihood again, by lbsurv's search or by an optimiser of statsmodels'.

        Parameters
        ----------
        start_params : array or Series, optional
            A value for each of `params`. For the search it is one more start. An optimiser starts
            there, and by default at the estimates.
        method : str, optional
            None for the global search, or "bfgs", "lbfgs", "newton", "nm", "powell", "cg", "ncg",
            "basinhopping" or "minimize". These get exact derivatives, in coordinates that keep the
            parameters in range. Any penalty, bound or fixed value of the fit holds.
        maxiter : int, default 1000
            The most iterations of an optimiser.
        **options
            statsmodels' options for the optimiser, such as `gtol` and `disp`. A `callback` is given
            `params` after each iteration, and `retall` keeps them in `mle_retvals["allvecs"]`.

        Returns
        -------
        Results
            A new result. A run that ends within 0.001 of a maximum in log-likelihood is finished by
            Newton's method, and any other has the status "failed". After an optimiser,
            `mle_retvals` has `converged` by that rule, and the optimiser's counts.

        Warns
        -----
        FitWarning
            If the run ends at no maximum, or at one below the best that is known.
        """
        for name in ("full_output", "skip_hessian", "warn_convergence"):
            options.pop(name, None)
        if refused := [name for name in _NOT_OPTIONS if name in options]:
            raise NotImplementedError(
                f"model.fit does not take {refused[0]}= in lbsurv. Pass cov_type=, bounds= or "
                "fixed= to lbsurv.fit, and the new result keeps them."
            )
        theta = None if start_params is None else self._start(start_params)
        if method is not None:
            check_count("maxiter", maxiter, least=0)
            return self._run_optimiser(theta, method, {"disp": False, "maxiter": maxiter} | options)
        unused = set(options) - {"disp", "retall"}
        if unused or maxiter != _USUAL_MAXITER:
            raise NotImplementedError(
                f"lbsurv's own search does not take {min(unused, default='maxiter')}=. For an "
                "optimiser that does, pass method='bfgs' too."
            )
        names = self._reported.problem.names
        start = None if theta is None else dict(zip(names, theta, strict=True))
        return self._as_result(refit_from(self._fit, start))

    def _run_optimiser(self, theta: Array | None, method: str, options: dict[str, Any]) -> Any:
        callback = options.pop("callback", None)
        keeps_steps = options.pop("retall", False)
        steps = []

        def on_step(theta: Array) -> None:
            params = self._reported.params(theta)
            if keeps_steps:
                steps.append(params)
            if callback is not None:
                callback(params)

        fit, returned = fit_by_optimiser(self._fit, theta, method, options, on_step)
        result = self._as_result(fit)
        result.mle_retvals = returned | {"allvecs": steps} if keeps_steps else returned
        result.mle_settings = {"optimizer": method, **options}
        return result

    from_formula = staticmethod(switched_off("from_formula", "Use lbsurv.fit(formula, data)."))
    predict = switched_off("predict", "Use the result's predict.")
    hessian_factor = switched_off("hessian_factor", "Use hessian.")
    expandparams = switched_off("expandparams", "Pass fixed= to lbsurv.fit.")
    reduceparams = switched_off("reduceparams", "Pass fixed= to lbsurv.fit.")
