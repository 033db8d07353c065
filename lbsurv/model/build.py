"""From a design and a family to a Problem, with the fixed values and bounds checked."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers
from lbsurv.design.checks import check_information
from lbsurv.design.covariates import LOCATION, Covariates, Prior
from lbsurv.design.design import Design
from lbsurv.errors import InputError, listed, unknown
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.parameters import Link, Parameter, SignedGrowth, Timed
from lbsurv.families.splines import with_knots
from lbsurv.families.wrappers import CURE, EFFECT, MIXTURE, TIME
from lbsurv.model.problem import Problem, keys_by_name
from lbsurv.model.variants import Variant, arranged
from lbsurv.numerics.autodiff import Array


def as_mapping(what: str, argument: Any) -> dict[str, Any]:
    """Return the argument called `what` as a dict by parameter name, which is empty for None."""
    if argument is None:
        return {}
    if not isinstance(argument, Mapping | pd.Series):
        raise InputError(f"{what}= must be a dict by parameter name, not {argument!r}.")
    return dict(argument)


def _check_ancillary(family: Family, keys: Iterable[str]) -> None:
    """Refuse a formula for a parameter that the family lacks, or that cannot have one."""
    for key in keys:
        if key == VARIANCE and family.frailty:
            raise InputError(f"{VARIANCE} is that of all clusters, so it cannot have a formula.")
        if key not in family.shapes or key == EFFECT:
            valid = [] if family.spline else [SIGMA]
            valid += [shape for shape in family.shapes if shape not in (EFFECT, VARIANCE)]
            raise unknown(f"parameter of {family.name} in ancillary=", key, dict.fromkeys(valid))


def _family_for(design: Design, variant: Variant) -> Family:
    """Return the variant's family, with the knots and wrappers for these data and formulas."""
    family = variant.family
    ancillary = design.specification.ancillary
    if design.specification.exposure:
        if variant.effect not in (None, TIME):
            raise InputError(
                "Under exposure='cumulative' covariates set the pace of ageing, so it needs "
                "effect='time'. An effect on the hazard leaves nothing behind."
            )
        variant = replace(variant, effect=TIME)
    if family.spline and not family.spline.knots:
        data = design.lifetimes
        family = with_knots(
            family, data.log_time[data.event], data.weight[data.event], design.weights.are_counts
        )
    # A formula acts on the log of a rate, which keeps the rate positive.
    varying = [key for key in ancillary if design.encoders[key].terms.expressions]
    if family.proper and any(isinstance(family.shapes.get(key), SignedGrowth) for key in varying):
        family = family.proper
    if SIGMA in ancillary:
        family = family.with_free_sigma()
    family = variant.wrapped(family, design.covariates)
    _check_ancillary(family, ancillary)
    if family.cure_type == MIXTURE and design.lifetimes.right_truncated.all():
        raise InputError(
            "Under right truncation only units that failed are on record, so the data say nothing "
            "about a cured share. Leave out cure=."
        )
    return family


def is_fixed_at_zero(family: Family, what: str, name: str, value: Any) -> bool:
    """Return whether a published parameter is fixed at 0, which is the same in any time unit."""
    parameter = family.parameter(name)
    may_be_zero = family.can_vanish(parameter) or isinstance(parameter, SignedGrowth)
    return what == "fixed" and np.ndim(value) == 0 and value == 0 and may_be_zero


def _from_published(problem: Problem, what: str, name: str, value: Any) -> tuple[str, Any]:
    """Return the regression's name and value for a published parameter, such as a Weibull's shape.

    One that has a time unit or a formula matches no single entry of theta, and is refused.
    """
    family = problem.family
    key = keys_by_name(family)[name]
    parameter = family.parameter(name)
    regression_names = problem.names_by_key[key]
    has_unit = isinstance(parameter, Timed) and not is_fixed_at_zero(family, what, name, value)
    if has_unit or key in problem.covariates.columns:
        reason = "carries a time unit" if has_unit else "has a formula"
        message = (
            f"{name!r} {reason}, so {what}= cannot take it; it takes {listed(regression_names)}, "
            "as in params."
        )
        if key in family.thresholds:
            message += " If it is known, subtract it from the times."
        raise InputError(message)
    if family.shape_link(name, 1.0) < 0:
        invert = _reciprocal_bounds if what == "bounds" else _reciprocal
        value = invert(parameter, value)
    return regression_names[0], value


def _by_regression_names(problem: Problem, what: str, argument: Any) -> dict[str, Any]:
    """Return a user's fixed=, bounds= or start= by the names that `params` has."""
    values = {}
    for name, value in as_mapping(what, argument).items():
        if name not in problem.names and name in problem.family.parameter_names:
            name, value = _from_published(problem, what, name, value)
        if name in values:
            raise InputError(f"{what}= gives {name!r} twice, once under its published name.")
        values[name] = value
    return values


def _reciprocal(power: Parameter, value: Any) -> Any:
    """Return 1 / value, after checking the value as one of this parameter."""
    return float(np.exp(-power.checked_link(value)))


def _reciprocal_bounds(power: Parameter, bounds: Any) -> Any:
    """Return the bounds of a parameter's reciprocal. Malformed ones are left for a later check."""
    if not isinstance(bounds, tuple | list | np.ndarray):
        return bounds
    open_ends = {None: None, 0: np.inf, np.inf: 0.0}
    return [open_ends[end] if end in open_ends else _reciprocal(power, end) for end in bounds[::-1]]


def linked_value(problem: Problem, what: str, name: str, value: Any) -> float:
    """Return a user's value for an entry of theta, checked and on its link scale."""
    if name not in problem.names:
        raise unknown(f"parameter in {what}=", name, problem.names)
    for key, parameter in problem.family.shapes.items():
        if problem.names_by_key[key] == [name] and key not in problem.covariates.columns:
            may_be_zero = problem.family.can_vanish(parameter)
            return replace(parameter, name=name).checked_link(value, may_be_zero)
    if not isinstance(value, int | float | np.number) or not np.isfinite(read_numbers(name, value)):
        raise InputError(f"{what}= needs a finite number for {name!r}, not {value!r}.")
    return float(value)


def _linked_bounds(problem: Problem, name: str, ends: Any) -> tuple[float, float]:
    """Return a user's bounds, checked and on the link scale. NaN is an end left at its default."""
    if name not in problem.names:
        raise unknown("parameter in bounds=", name, problem.names)
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise InputError(
            f"bounds= needs (lower, upper) for {name!r}, not {ends!r}; None keeps a default."
        )
    link: Link = problem.links[problem.names.index(name)]

    def linked(end: Any, boundary: float, infinity: float) -> float:
        if end is None:
            return np.nan
        if isinstance(end, int | float | np.number) and end in (boundary, infinity):
            return infinity
        return linked_value(problem, "bounds", name, end)

    low = linked(ends[0], link.low, -np.inf)
    high = linked(ends[1], link.high, np.inf)
    if low > high:
        raise InputError(f"The bounds for {name!r} are reversed: {ends!r}.")
    return low, high


def _covariates_for(
    design: Design, family: Family, keys: list[str]
) -> tuple[Covariates, Array | None]:
    """Return the matrices of the formulas with these keys, laid out for the family.

    For a spline, the means of the main formula's columns and of the offset come too.
    """
    covariates = replace(
        design.covariates,
        matrices={key: design.covariates.matrices[key] for key in keys},
        columns={key: design.covariates.columns[key] for key in keys},
    )
    means = None
    if family.spline:
        weight = design.lifetimes.weight
        totals = np.r_[weight @ covariates.matrices[LOCATION], weight @ covariates.offset]
        means = totals / weight.sum()
    return arranged(covariates, family, means), means


def _priors_by_name(design: Design, problem: Problem, keys: list[str]) -> dict[str, Prior]:
    """Return the prior of each penalised coefficient. No two formulas share a block."""
    priors = {}
    for key in keys:
        for column, prior in design.encoders[key].priors.items():
            place = problem.places[problem.key_of(key), column]
            priors[problem.names[place]] = prior._replace(block=f"{key} {prior.block}")
    return priors


def _read_bounds(problem: Problem, fixed: Any, bounds: Any) -> dict[str, tuple[float, float]]:
    """Return a user's fixed= and bounds= as bounds on link scales. A fixed value is both ends."""
    fixed = _by_regression_names(problem, "fixed", fixed)
    bounds = _by_regression_names(problem, "bounds", bounds)
    if both := fixed.keys() & bounds.keys():
        raise InputError(f"{listed(sorted(both))} is both in fixed= and in bounds=; keep one.")
    linked = {name: _linked_bounds(problem, name, ends) for name, ends in bounds.items()}
    for name, value in fixed.items():
        end = linked_value(problem, "fixed", name, value)
        linked[name] = (end, end)
    return linked


def _check_estimable(design: Design, problem: Problem) -> None:
    """Refuse a problem whose data are too few for its free parameters or its robust errors."""
    fits_shape = any(
        not problem.is_fixed[problem.slices[key]].all()
        for key in problem.family.shapes
        if key not in (EFFECT, CURE, VARIANCE)
    )
    check_information(
        problem.lifetimes, problem.units, problem.n_free, fits_shape, design.time_name
    )
    if design.groups is not None and design.groups.max() == 0:
        raise InputError(
            f"groups={design.specification.groups!r} has one cluster; at least two are needed."
        )


def build_problem(
    design: Design,
    family: Family | Variant,
    fixed: Any = None,
    bounds: Any = None,
    penalty: float = 0.0,
    linked_bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Problem:
    """Return the problem of fitting this family to the design.

    `fixed` and `bounds` are a user's, on natural scales. `linked_bounds` are on link scales, and
    have been checked before.
    """
    if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < np.inf):
        raise InputError(f"penalty must be a number of at least 0, not {penalty!r}.")
    subject = None
    if design.episodes and len(design.episodes.labels) < len(design.lifetimes):
        subject = design.episodes.subject
    variant = family if isinstance(family, Variant) else Variant(family)
    family = _family_for(design, variant)
    # A formula of "1" only frees a parameter.
    varying = [
        key
        for key, encoder in design.encoders.items()
        if key == LOCATION or encoder.terms.expressions
    ]
    covariates, means = _covariates_for(design, family, varying)

    problem = Problem(
        family,
        design.lifetimes,
        covariates,
        penalty=float(penalty) if family.generator_shapes else 0.0,
        weights=design.weights,
        subject=subject,
        means=means,
    )
    if design.encoders[LOCATION].terms.eyring_calls(design.scope) and not problem.offsets_time:
        raise InputError("eyring() describes how life scales, so it needs effect='time'.")
    if len(set(problem.names)) < len(problem.names):
        raise InputError(
            f"Two parameters share a name among {listed(problem.names, 30)}; rename the covariate."
        )

    priors = _priors_by_name(design, problem, varying)
    all_bounds = dict(linked_bounds or {}) | _read_bounds(problem, fixed, bounds)
    problem = replace(
        problem, bounds=all_bounds, priors=priors, repeating_unit=design.repeating_units
    )
    if held := priors.keys() & problem.bounds.keys():
        raise InputError(
            f"{listed(sorted(held))} is shrunk, so it cannot be fixed or bounded. Make the "
            "covariate a plain term."
        )
    _check_estimable(design, problem)
    return problem


def start_by_name(start: Any, names: list[str]) -> dict[str, Any]:
    """Return a user's starting values as a dict, if they were given in the order of the names."""
    if not isinstance(start, list | tuple | np.ndarray):
        return as_mapping("start", start)
    if np.shape(start) != (len(names),):
        raise InputError(f"start= needs a dict, or one value for each of {listed(names, 30)}.")
    return dict(zip(names, start, strict=True))


def linked_start(problem: Problem, start: Any) -> dict[str, float]:
    """Return a user's starting values by parameter name, checked and on their link scales."""
    values = _by_regression_names(problem, "start", start_by_name(start, problem.names))
    return {name: linked_value(problem, "start", name, value) for name, value in values.items()}
