"""A fit from one run of an optimiser that the user chose, judged as the search's own runs are."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv import policy
from lbsurv.errors import DataWarning, check_choice, listed, warn
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.choice import estimate_at
from lbsurv.fitting.estimate import FAILED, REGULAR, Estimate
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.run import with_real_likelihood
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.objective import Objective
from lbsurv.search.statsmodels_optimisers import METHODS, run_optimiser
from lbsurv.search.twin_terms import with_terms_ordered

# Of statsmodels' `mle_retvals`, these do not depend on the optimiser's coordinates.
_COUNTS = ("iterations", "fcalls", "gcalls", "hcalls", "warnflag", "nit", "nfev")


def _start_in_range(fit: Fit, theta: Array) -> Array:
    """Return the start in the search's coordinates, with a warning if it lies outside their box."""
    coordinates = fit.objective.coordinates
    with np.errstate(all="ignore"):
        (start,) = fit.objective.from_theta(theta[None])
    is_outside = (start < coordinates.lower - 1e-6) | (start > coordinates.upper + 1e-6)
    if is_outside.any():
        keys = dict.fromkeys(coordinates.axes[i].key for i in np.flatnonzero(is_outside))
        names = listed(name for key in keys for name in fit.problem.names_by_key[key])
        warn(
            f"start_params puts {names} outside the range of the fit, so the run starts at its "
            "edge. To change that range, refit with other bounds= or fixed=.",
            DataWarning,
        )
    return start


def _judged(objective: Objective, end: Array) -> LocalMaximum:
    """Return the maximum that the run has all but reached, or else its end, as not converged.

    An optimiser's own flag only says that its steps became small, as they also do on a ridge.
    """
    stopped = objective.maximise(end, max_steps=0)
    finished = objective.maximise(end)
    maximum = LocalMaximum.from_run(objective, finished, thorough=True)
    if finished.converged[0] and maximum.value - stopped.value[0] < policy.CONVERGED_GAP:
        return with_terms_ordered(maximum)
    stopped.converged[:] = False
    return LocalMaximum.from_run(objective, stopped, thorough=False)


def _with_verdict(estimate: Estimate, method: str, shortfall: float) -> Estimate:
    """Say if the run did not converge, or lies below the best maximum that is known."""
    is_below = shortfall > policy.CONVERGED_GAP
    below = f"{shortfall:.3g} in log-likelihood below the maximum of lbsurv's search"
    search = "call model.fit() with no method"
    if estimate.status == FAILED:
        where = f", {below}" if is_below else ""
        problem = f"The optimiser {method!r} stopped at a point that is no maximum{where}."
        detail = "It has no standard errors."
        note = Note("status", problem, detail, f"Raise maxiter=, try another method, or {search}.")
        return replace(estimate, explanation=note, warning=note)
    if not is_below:
        return estimate
    problem = f"The optimiser {method!r} stopped at a local maximum, {below}."
    note = Note("lower_maximum", problem, remedy=f"For that one, {search}.")
    return replace(estimate, notes=[note, *estimate.notes], warning=note)


def fit_by_optimiser(
    fit: Fit,
    theta: Array | None,
    method: str,
    options: Mapping[str, Any],
    on_step: Callable[[Array], None],
) -> tuple[Fit, dict[str, Any]]:
    """Run one of statsmodels' optimisers from theta, or from the estimate, on this fit's problem.

    Return the new fit and the optimiser's counts. `on_step` is given theta after each step.
    """
    fit.require_likelihood("model.fit")
    check_choice("method", method, METHODS)
    objective = fit.objective
    start = _start_in_range(fit, fit.theta if theta is None else theta)
    end, returned = run_optimiser(
        objective, start, method, options, lambda point: on_step(objective.to_theta(point)[0])
    )
    maximum = _judged(objective, end)

    # The known maxima go along, so that a run from the new result is held against them too.
    known = [mode for mode in fit.estimate.modes if mode.status in REGULAR]
    with np.errstate(all="ignore"):
        values = [objective.value(objective.from_theta(mode.theta[None]))[0] for mode in known]
    gaps = (np.array(values) - maximum.value) * objective.value_scale
    estimate = estimate_at(maximum, fit.published)
    if fit.pseudo:
        estimate = with_real_likelihood(estimate, fit.problem)
    others = [
        mode for mode, gap in zip(known, gaps, strict=True) if abs(gap) > policy.CONVERGED_GAP
    ]
    estimate = replace(estimate, modes=[*estimate.modes, *others])
    estimate = _with_verdict(estimate, method, np.nanmax(gaps, initial=0.0))

    counts = {name: returned[name] for name in _COUNTS if name in returned}
    refitted = replace(fit, estimate=estimate, saved_variance_inflation=None)
    return announce(refitted), {"converged": estimate.status != FAILED, **counts}
