"""From a design and a family to a Problem, with the fixed values and bounds checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers
from lbsurv.design.checks import check_information
from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import InputError, listed, unknown
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.parameters import Link, Parameter, SignedGrowth, Timed
from lbsurv.families.splines import with_knots
from lbsurv.families.wrappers import CURE, EFFECT, MIXTURE, TIME
from lbsurv.model.problem import Problem, keys_by_name
from lbsurv.model.variants import Variant, arranged


def as_mapping(what: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what}= must be a dict by parameter name, not {given!r}.")
    return {} if given is None else dict(given)


def _family_for(design: Design, variant: Variant) -> Family:
    """The family made ready for these data and formulas."""
    family, ancillary = variant.family, design.specification.ancillary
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
    family = family.with_free_sigma() if SIGMA in ancillary else family
    family = variant.wrapped(family, design.covariates)
    for key in ancillary:
        if key == VARIANCE and family.frailty:
            raise InputError(f"{VARIANCE} is that of all clusters, so it cannot have a formula.")
        if key not in family.shapes or key == EFFECT:
            valid = dict.fromkeys(
                [SIGMA] * (not family.spline)
                + [k for k in family.shapes if k not in (EFFECT, VARIANCE)]
            )
            raise unknown(f"parameter of {family.name} in ancillary=", key, valid)
    if family.cure_type == MIXTURE and design.lifetimes.right_truncated.all():
        raise InputError(
            "Under right truncation only units that failed are on record, so the data say nothing "
            "about a cured share. Leave out cure=."
        )
    return family


def vanishes(family: Family, what: str, name: str, value: Any) -> bool:
    """Whether a published parameter is fixed at 0, which is the same in every unit of time."""
    parameter = family.parameter(name)
    may_be_zero = family.can_vanish(parameter) or isinstance(parameter, SignedGrowth)
    return what == "fixed" and np.ndim(value) == 0 and value == 0 and may_be_zero


def _by_own_names(problem: Problem, what: str, given: Any) -> dict[str, Any]:
    """With any published name that has no unit, such as a Weibull's shape, put as in `params`."""
    family, found = problem.family, {}
    for name, value in as_mapping(what, given).items():
        if name not in problem.names and name in family.parameter_names:
            key, parameter = keys_by_name(family)[name], family.parameter(name)
            own = problem.names_by_key[key]
            has_unit = isinstance(parameter, Timed) and not vanishes(family, what, name, value)
            if has_unit or key in problem.covariates.columns:
                reason = "carries a time unit" if has_unit else "has a formula"
                raise InputError(
                    f"{name!r} {reason}, so {what}= cannot take it; it takes {listed(own)}, as in "
                    "params."
                    + " If it is known, subtract it from the times."
                    * (key in family.thresholds)
                )
            if family.shape_link(name, 1.0) < 0:
                value = _reciprocal(parameter, value, what == "bounds")
            name = own[0]
        if name in found:
            raise InputError(f"{what}= gives {name!r} twice, once under its published name.")
        found[name] = value
    return found


def _reciprocal(power: Parameter, value: Any, is_pair: bool) -> Any:
    if not is_pair:
        return float(np.exp(-power.checked_link(value)))
    if not isinstance(value, tuple | list | np.ndarray):
        return value
    ends = {None: None, 0: np.inf, np.inf: 0.0}
    return [ends[end] if end in ends else _reciprocal(power, end, False) for end in value[::-1]]


def linked_value(problem: Problem, what: str, name: str, value: Any) -> float:
    """A user's value for an entry of theta, checked, on its link scale."""
    if name not in problem.names:
        raise unknown(f"parameter in {what}=", name, problem.names)
    for key, parameter in problem.family.shapes.items():
        if problem.names_by_key[key] == [name] and key not in problem.covariates.columns:
            return replace(parameter, name=name).checked_link(
                value, problem.family.can_vanish(parameter)
            )
    if not isinstance(value, int | float | np.number) or not np.isfinite(read_numbers(name, value)):
        raise InputError(f"{what}= needs a finite number for {name!r}, not {value!r}.")
    return float(value)


def _linked_bounds(problem: Problem, name: str, ends: Any) -> tuple[float, float]:
    """NaN stands for an end left at its default."""
    if name not in problem.names:
        raise unknown("parameter in bounds=", name, problem.names)
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise InputError(
            f"bounds= needs (lower, upper) for {name!r}, not {ends!r}; None keeps a default."
        )
    link: Link = problem.links[problem.names.index(name)]

    def linked(end: Any, edge: float, outwards: float) -> float:
        if end is None:
            return np.nan
        if isinstance(end, int | float | np.number) and end in (edge, outwards):
            return outwards
        return linked_value(problem, "bounds", name, end)

    low, high = linked(ends[0], link.low, -np.inf), linked(ends[1], link.high, np.inf)
    if low > high:
        raise InputError(f"The bounds for {name!r} are reversed: {ends!r}.")
    return low, high


def build_problem(
    design: Design,
    family: Family | Variant,
    fixed: Any = None,
    bounds: Any = None,
    penalty: float = 0.0,
    linked_bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Problem:
    """`fixed` and `bounds` are a user's; `linked_bounds` have been checked before."""
    if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < np.inf):
        raise InputError(f"penalty must be a number of at least 0, not {penalty!r}.")
    weight, subject = design.lifetimes.weight, None

    if design.episodes and len(design.episodes.labels) < len(weight):
        subject = design.episodes.subject
    variant = family if isinstance(family, Variant) else Variant(family)
    family, covariates = _family_for(design, variant), design.covariates
    # A formula of "1" only frees a parameter.
    varying = [k for k, e in design.encoders.items() if k == LOCATION or e.terms.expressions]
    covariates = replace(
        covariates,
        matrices={key: covariates.matrices[key] for key in varying},
        columns={key: covariates.columns[key] for key in varying},
    )
    means = None
    if family.spline:
        means = (
            np.r_[weight @ covariates.matrices[LOCATION], weight @ covariates.offset] / weight.sum()
        )
    covariates = arranged(covariates, family, means)

    problem = Problem(
        family, design.lifetimes, covariates, {}, float(penalty), design.weights, subject, means
    )
    if design.encoders[LOCATION].terms.eyring_calls(design.scope) and not problem.offsets_time:
        raise InputError("eyring() describes how life scales, so it needs effect='time'.")
    if len(set(problem.names)) < len(problem.names):
        raise InputError(
            f"Two parameters share a name among {listed(problem.names, 30)}; rename the covariate."
        )

    priors = {
        problem.names[problem.places[problem.key_of(key), column]]: prior._replace(
            block=f"{key} {prior.block}"
        )
        for key in varying
        for column, prior in design.encoders[key].priors.items()
    }

    fixed, bounds = _by_own_names(problem, "fixed", fixed), _by_own_names(problem, "bounds", bounds)
    if both := fixed.keys() & bounds.keys():
        raise InputError(f"{listed(both)} is both in fixed= and in bounds=; keep one.")
    limits = {name: _linked_bounds(problem, name, ends) for name, ends in bounds.items()}
    limits |= {
        name: (v := linked_value(problem, "fixed", name, value), v) for name, value in fixed.items()
    }
    problem = replace(
        problem,
        bounds={**(linked_bounds or {}), **limits},
        priors=priors,
        repeating_unit=design.repeating_units,
    )
    if held := priors.keys() & problem.bounds.keys():
        raise InputError(
            f"{listed(held)} is shrunk, so it cannot be fixed or bounded. Make the covariate a "
            "plain term."
        )
    fits_shape = any(
        not problem.is_fixed[problem.slices[key]].all()
        for key in family.shapes
        if key not in (EFFECT, CURE, VARIANCE)
    )
    check_information(
        problem.lifetimes, problem.units, problem.n_free, fits_shape, design.time_name
    )
    if design.groups is not None and design.groups.max() == 0:
        raise InputError(
            f"groups={design.specification.groups!r} has one cluster; at least two are needed."
        )
    return problem


def linked_start(problem: Problem, start: Any) -> dict[str, float]:
    if isinstance(start, list | tuple | np.ndarray):
        if np.shape(start) != (len(problem.names),):
            raise InputError(
                f"start= needs a dict, or one value for each of {listed(problem.names, 30)}."
            )
        start = dict(zip(problem.names, start, strict=True))
    return {
        name: linked_value(problem, "start", name, v)
        for name, v in _by_own_names(problem, "start", start).items()
    }
