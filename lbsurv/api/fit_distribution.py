"""Fitting a family, as its paper prints it, to one sample."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.api.reading import design_for
from lbsurv.argument_types import (
    Bounds,
    FamilyLike,
    NamedValues,
    Numbers,
    ParameterValues,
    Time,
    Times,
)
from lbsurv.design.covariates import INTERCEPT
from lbsurv.design.design import Design
from lbsurv.design.frames import as_series, with_arrays_as_columns
from lbsurv.errors import DataWarning, InputError, check_choice, gives_advice, unknown, warn
from lbsurv.families import catalogue
from lbsurv.families.checker import vet
from lbsurv.families.family import Family
from lbsurv.families.parameters import Timed
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import CLUSTER, Options
from lbsurv.fitting.run import solve
from lbsurv.inference.bootstrap import bootstrap_draws
from lbsurv.model.build import (
    as_mapping,
    build_problem,
    is_fixed_at_zero,
    linked_start,
    start_by_name,
)
from lbsurv.model.least_squares import with_positions
from lbsurv.model.problem import Problem, keys_by_name
from lbsurv.model.reported import Reported
from lbsurv.results import Results

_USUAL_N_BOOT = 199


def _checked(family: Family, argument: str, by_name: Any) -> dict[str, Any]:
    """Return the values of `fixed` or `bounds` under the names that the regression knows.

    A parameter with a time unit is refused, since its regression parameter depends on the scale.
    Beside an added scale, which is held at 1, it depends on no other parameter and is allowed.
    """
    keys = keys_by_name(family)
    checked = {}
    for name, value in as_mapping(argument, by_name).items():
        if name not in family.parameter_names:
            raise unknown(f"parameter in {argument}=", name, family.parameter_names)
        if not isinstance(family.parameter(name), Timed):
            checked[name] = value
        elif family.has_added_scale or is_fixed_at_zero(family, argument, name, value):
            checked[keys[name]] = value
        else:
            raise InputError(
                f"{name!r} carries a time unit, so {argument}= cannot take it; use lbsurv.fit, "
                "whose parameters have none."
            )
    return checked


def printed_problem(
    design: Design, family: Family, fixed: Any = None, bounds: Any = None, penalty: float = 0.0
) -> Problem:
    """Return the problem of fitting a family as printed, with no scale that its paper lacks."""
    vet(family)
    if family.spline:
        return build_problem(design, family, fixed, bounds, penalty)
    fixed = _checked(family, "fixed", fixed)
    bounds = _checked(family, "bounds", bounds)
    if family.has_added_scale:
        fixed[INTERCEPT] = 0.0
    return build_problem(design, family.as_published(), fixed, bounds, penalty)


def sample_design(time: Any, event: Any, options: Options) -> Design:
    """Return the design of one sample of lifetimes, which has no covariates."""
    if isinstance(time, pd.DataFrame) and time.shape[1] == 1:
        time = time.iloc[:, 0]
    if np.ndim(time) != 1:
        raise InputError("time must be a flat array of lifetimes, such as df['time'].")
    table = pd.DataFrame({"time": as_series(time)})
    table, names = with_arrays_as_columns(table, event=event)
    if event is None:
        formula = "Surv(time) ~ 1"
    else:
        formula = "Surv(time, event) ~ 1"
        table = table.rename(columns={names["event"]: "event"})
    return design_for(formula, table, replace(options, fixed=None))


def _solved(design: Design, problem: Problem, options: Options) -> Fit:
    """Return the fit, with any `start` in the published parameters as one more start."""
    if options.start is None or not options.published:
        return solve(design, problem, options, start=linked_start(problem, options.start))
    reported = Reported(problem, published=True)
    start = start_by_name(options.start, reported.names)
    for name, value in start.items():
        if name not in reported.names:
            raise unknown("parameter in start=", name, reported.names)
        parameter = problem.family.parameter(name)
        parameter.checked_link(value, problem.family.can_vanish(parameter))
    if len(start) < len(reported.names):
        # One with a time unit makes no start alone, so the others come from a first search.
        estimates = reported.params(solve(design, problem, options).theta)
        start = dict(zip(reported.names, estimates, strict=True)) | start
    theta = reported.theta(np.array([start[name] for name in reported.names], float))
    return solve(design, problem, options, start=dict(zip(problem.names, theta, strict=True)))


@gives_advice
def fit_distribution(
    time: Times,
    event: Numbers | None = None,
    family: FamilyLike = "bpm",
    method: str = "mle",
    *,
    weights: Numbers | None = None,
    entry: Times | None = None,
    resolution: Time | None = None,
    fixed: NamedValues | None = None,
    bounds: Bounds | None = None,
    penalty: float = 0.0,
    cov_type: str | None = None,
    start: ParameterValues | None = None,
    n_boot: int = _USUAL_N_BOOT,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Results:
    """Fit a family to one sample, in the parameters that its paper prints.

    `params` and their covariance are the published ones, such as a Weibull's shape and scale.
    Unlike `fit`, this adds no scale and no sigma that the published family lacks.

    Parameters
    ----------
    time : array
        The lifetimes, as numbers or as durations, which are counted in days.
    event : array, optional
        1 or True for a failure, and 0 or False for right censoring. By default all are failures.
    family : str or Family, default "bpm"
        As in `fit`.
    method : {"mle", "lse"}, default "mle"
        Maximum likelihood, or least squares between the cdf and the positions i / (n + 1). Under
        censoring those are the Kaplan-Meier's with one more unit at risk.
    weights, entry : array or float, optional
        Case weights and times of late entry, with the meanings that they have in `fit`.
    resolution, penalty
        As in `fit`.
    fixed, bounds : dict, optional
        As in `fit`, for the published parameters that carry no time unit.
    cov_type : {"auto", "nonrobust", "robust", "HC0"}, optional
        As in `fit`. "nonrobust" is the plain observed information, as the papers report it.
    start : dict or array, optional
        One more starting point for the search: values for some published parameters by name, or
        for all of them in order. To run one optimiser from there alone, use the result's
        `model.fit(start, method="bfgs")`.
    n_boot : int, default 199
        The number of resamples that give a least-squares fit its errors.
    seed : int, default 0
        The seed of the search and of those resamples.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    Results
        The fit. Its `distribution()` is the fitted distribution.

    Raises
    ------
    InputError
        If least squares is asked for with `entry`, `resolution`, `penalty`, robust errors or
        fractional weights.

    Warns
    -----
    FitWarning
        If the `status` is not "interior", or there is another reason to doubt the fit.

    See Also
    --------
    fit : Fit a regression, or other kinds of censoring.
    distribution : Make a distribution from known parameters.

    Examples
    --------
    >>> import lbsurv
    >>> times = lbsurv.datasets.load("aarset")["time"]
    >>> lbsurv.fit_distribution(times, family="weibull").params.round(2).to_dict()
    {'shape': 0.95, 'scale': 44.91}
    """
    options = Options.among(locals())
    if isinstance(event, str):
        raise InputError(
            f"The second argument marks the failures, so it cannot be {event!r}. For a family, "
            f"write family={event!r}; for a column, pass its values."
        )
    check_choice("method", method, ("mle", "lse"))
    if cov_type == CLUSTER:
        raise InputError("A sample has no clusters; use lbsurv.fit with '~ 1' and groups=.")
    design = sample_design(time, event, options.checked())
    problem = printed_problem(design, catalogue.get(family), fixed, bounds, penalty)
    # A spline's regression parameters are its published ones already.
    options = replace(options, published=not problem.family.spline)
    if method == "mle":
        if n_boot != _USUAL_N_BOOT:
            warn(
                "n_boot= has no effect, since only method='lse' takes its errors from a bootstrap. "
                f"Ask the result for conf_int(method='bootstrap', n_boot={n_boot}).",
                DataWarning,
            )
        return Results._of(announce(_solved(design, problem, options)))
    if entry is not None or resolution is not None or penalty or not problem.weights.are_counts:
        raise InputError(
            "Least squares takes no entry=, resolution=, penalty=, robust errors or fractional "
            "weights; use method='mle'."
        )
    problem = replace(problem, lifetimes=with_positions(problem.lifetimes))
    fit = announce(_solved(design, problem, options))
    draws = bootstrap_draws(fit, "cases", n_boot, seed, n_jobs)
    return Results._of(replace(fit, draws=draws))
