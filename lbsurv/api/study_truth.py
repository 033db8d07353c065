"""From the arguments of `monte_carlo` to the model that its samples are drawn from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.api.fit_distribution import printed_problem, sample_design
from lbsurv.api.peer_formulas import with_parameter_terms
from lbsurv.api.reading import design_for
from lbsurv.design.design import Design
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, listed, warnings_opening_with
from lbsurv.families import catalogue
from lbsurv.families.checker import vet
from lbsurv.families.distribution import distribution
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.model.build import build_problem, linked_start
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.simulation.planned import ROWS_OF_A_DESIGN, Truth, Units, design_of

# A template has at least so many made-up failures, which is enough for any model's checks.
_TEMPLATE_ROWS = 200
# The column of those failures. It is no name that a covariate would have.
_TIME = "simulated_time__"


def _units_of(design: Design) -> Units:
    """Return a design's rows. Without covariates they are all alike, and one stands for them."""
    if design.covariate_names:
        return Units(design.frame, design.covariates, design.lifetimes.weight)
    return Units(design.frame[:1], design.covariates.take(slice(1)), np.ones(1))


def _table_of(covariates: Any, seed: int) -> Any:
    """Return the user's table of covariates, or a large one from the user's function."""
    if callable(covariates):
        return covariates(ROWS_OF_A_DESIGN, np.random.default_rng(seed))
    return covariates


def _published_theta(problem: Problem, params: Mapping[str, float]) -> Array:
    family = problem.family
    if extra := [name for name in params if name not in family.parameter_names]:
        # An unknown name gets the error that suggests the nearest one.
        family.parameter(extra[0])
        raise InputError(f"{family.name} is fitted as printed, without {extra[0]!r}; leave it out.")
    location, shapes = family.from_published(params)
    return np.array([location, *shapes.values()])


def of_one_sample(family: Any, params: Mapping[str, float]) -> Truth:
    """Return the truth for a family at values of its published parameters."""
    family = catalogue.get(family)
    # This checks the values, and refuses a spline.
    distribution(family, **params)
    design = sample_design(np.arange(1.0, _TEMPLATE_ROWS), None, Options())
    problem = printed_problem(design, family)
    return Truth(design, problem, _published_theta(problem, params), _units_of(design))


def of_regression(
    options: Options, params: Mapping[str, float], formula: str, covariates: Any, seed: int
) -> Truth:
    """Return the truth for a regression with stated coefficients and shapes."""
    if not isinstance(formula, str):
        raise InputError("formula= takes the right side of a formula, such as 'drug + age'.")
    if catalogue.get(options.family).spline:
        raise InputError("A spline's knots come from data, so give a fit in place of the family.")
    frame = as_frame(_table_of(covariates, seed), "covariates")
    frame = frame.assign(**{_TIME: np.arange(1.0, len(frame) + 1)})
    whole_formula = f"Surv({_TIME}) ~ {formula.split('~', 1)[-1]}"
    whole_formula, options = with_parameter_terms(whole_formula, frame, options)
    # Any doubt about the made-up failures would mean nothing to the user.
    with warnings_opening_with(None):
        design = design_for(whole_formula, frame, options.checked())
    if design.n_dropped:
        raise InputError("covariates= has missing values. Drop those rows, or fill them in.")
    if design.has_penalised_terms:
        raise InputError("Smooth and shrunk terms have no true coefficients; use bs() or poly().")

    units = _units_of(design)
    size = max(len(frame), _TEMPLATE_ROWS)
    many = units.sample(size, np.random.default_rng(seed))
    template = design_of(design, many, np.log(np.arange(1.0, size + 1)), np.ones(size, bool))
    vet(options.variant.family)
    problem = build_problem(template, options.variant)
    linked = _linked(problem, params)
    if absent := [name for name in problem.names if name not in linked]:
        raise InputError(
            f"params needs a value for {listed(absent, 30)}. This regression's parameters are "
            f"{listed(problem.names, 30)}, as in the params of a fit."
        )
    theta = np.array([linked[name] for name in problem.names])
    return Truth(design, problem, theta, units, covariates if callable(covariates) else None)


def _linked(problem: Problem, params: Mapping[str, float]) -> dict[str, float]:
    """Return true values on their link scales. They are read as a fit reads its starting values."""
    try:
        return linked_start(problem, params)
    except InputError as error:
        raise InputError(str(error).replace("start=", "params")) from error


def _refuse_what_is_not_simulated(fit: Fit) -> None:
    specification = fit.design.specification
    if not fit.is_regular:
        raise InputError(f"This fit is {fit.estimate.status}, so it is no truth to draw from.")
    fit.require_likelihood("A Monte Carlo study")
    features = {
        "a frailty": specification.frailty,
        "start-stop rows of subjects": specification.id or specification.recurrent,
        "a background hazard": specification.background,
        "smooth or shrunk terms": fit.problem.priors,
    }
    for feature, is_present in features.items():
        if is_present:
            raise InputError(
                "A Monte Carlo study draws independent, right-censored lifetimes from a parametric "
                f"model, and this fit has {feature}. Use its bootstrap(), or refit without that."
            )


def of_fit(fit: Fit, params: Mapping[str, float], covariates: Any, seed: int) -> Truth:
    """Return the truth at a fit's estimates, of which `params` may replace some."""
    _refuse_what_is_not_simulated(fit)
    problem = fit.problem
    theta = fit.theta.copy()
    if params and fit.published:
        reported = Reported(problem, published=True)
        estimates = dict(zip(reported.names, reported.params(theta), strict=True))
        theta = _published_theta(problem, estimates | dict(params))
    elif params:
        for name, value in _linked(problem, params).items():
            theta[problem.names.index(name)] = value
    truth = Truth(fit.design, problem, theta, _units_of(fit.design))
    if covariates is None:
        return truth
    units = Units.encoded(fit.design, _table_of(covariates, seed))
    return replace(truth, units=units, draw_covariates=covariates if callable(covariates) else None)
