"""The call that made a result, as Python text without the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lbsurv.arguments import read_times
from lbsurv.design.covariates import INTERCEPT
from lbsurv.design.frames import is_from_argument, one_value_of
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.wrappers import CURE, MIXTURE, TIME
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.fitting.options import COLUMN_ARGUMENTS, NONROBUST, ROBUST
from lbsurv.fitting.run import needs_sandwich
from lbsurv.inference.intervals import has_adjustments
from lbsurv.model.problem import Problem


class _Code(str):
    """Text that is printed as it stands, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _family(family: Family) -> str:
    if family.spline:
        wanted = family.spline.wanted
        knots = wanted if isinstance(wanted, int) else list(wanted)
        return _Code(f"lbsurv.families.spline({family.spline.scale!r}, {knots})")
    if catalogue.entry_of(family) or catalogue.is_named_pair(family.name):
        return family.name
    return _Code("your_own_family")


def _column(fit: FittedModel, argument: str) -> Any:
    """Return a column's name. If values were passed, return their one number or a variable."""
    name = getattr(fit.design.specification, argument)
    if name is None or not is_from_argument(name):
        return name
    value = one_value_of(fit.design.frame, name)
    return _Code(argument) if value is None else _Code(repr(float(read_times(argument, value))))


def _as_code(bound: float | None) -> float | _Code | None:
    return _Code(f"float('{bound}')") if bound in (-np.inf, np.inf) else bound


def _fixed_and_bounds(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments `fixed=` and `bounds=`, on the parameters' own scales."""
    fixed = {}
    bounds = {}
    for name, ends in problem.bounds.items():
        link = problem.links[problem.names.index(name)]
        low, high = (None if np.isnan(end) else float(f"{link.invert(end):.12g}") for end in ends)
        if low == high:
            fixed[name] = low
        else:
            bounds[name] = _as_code(low), _as_code(high)
    return fixed, bounds


def model_options(fit: Fit) -> dict[str, Any]:
    """Return the arguments that describe a fit's model, without those at their defaults."""
    family = fit.problem.family
    options: dict[str, Any] = {"family": _family(family)}
    if family.effect != (family.spline.scale if family.spline else TIME):
        options["effect"] = family.effect
    formulas = dict(fit.design.specification.ancillary)
    if family.cure_type:
        cure = formulas.pop(CURE)
        options["cure"] = True if cure == "1" else cure
        if family.cure_type != MIXTURE:
            options["cure_type"] = family.cure_type
    if family.frailty:
        options["frailty_type"] = family.frailty.kind
    fixed, bounds = _fixed_and_bounds(fit.problem)
    if_given = {
        "ancillary": formulas,
        "fixed": fixed,
        "bounds": bounds,
        "shrink": fit.strength,
        "penalty": fit.problem.penalty,
    }
    options |= {name: value for name, value in if_given.items() if value}
    if fit.design.specification.frailty and not family.frailty:
        options["frailty"] = None
    return options


def _cov_type(fit: FittedModel) -> str | None:
    """Return the `cov_type=` that gives a model's errors, or None if the default does."""
    if any(has_adjustments(member) and not member.is_adjusted for _, member in fit.members):
        return fit.heaviest.requested_cov_type
    if fit.heaviest.cov_type == ROBUST and not fit.design.weights.are_counts:
        return ROBUST
    if not fit.heaviest.has_robust_errors and needs_sandwich(fit.design, fit.problem):
        return NONROBUST
    return None


def call_text(function: str, fit: FittedModel, options: Mapping[str, Any]) -> str:
    """Return the call of a function that takes a formula, with one argument on each line."""
    specification = fit.design.specification
    shared = {name: _column(fit, name) for name in COLUMN_ARGUMENTS}
    shared["recurrent"] = specification.recurrent
    shared["exposure"] = specification.exposure
    shared["resolution"] = specification.resolution
    shared["cov_type"] = _cov_type(fit)
    # A model without the shared frailty overrides that argument.
    given = {**shared, **options} if "frailty" in options else {**options, **shared}
    given |= {"seed": fit.heaviest.seed}
    lines = [repr(specification.formula), "data"]
    lines += [f"{name}={value!r}" for name, value in given.items() if value]
    return f"lbsurv.{function}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def call_of_average(average: AveragedFit) -> str:
    if average.shared is not None:
        return call_text("average", average, average.shared)
    members = {name: model_options(member) for name, member in average.fits.items()}
    return call_text("average", average, {"families": members})


def call_of_comparison(fits: Mapping[str, Fit], best: str, options: Mapping[str, Any]) -> str:
    models = {name: model_options(fit) for name, fit in fits.items()}
    limited = []
    for name, fit in fits.items():
        if fit.published:
            # The problem has these under the regression's names, which published=True refuses.
            held = {*models[name].pop("fixed", ()), *models[name].pop("bounds", ())}
            if held - {INTERCEPT}:
                limited.append(name)
    call = call_text("compare", fits[best], {"families": models, **options})
    return f"{call}  # with limits in {', '.join(limited)}" if limited else call


def call_of_fit(fit: Fit) -> str:
    options = model_options(fit)
    if not fit.published:
        return call_text("fit", fit, options)
    specification = fit.design.specification
    given = {"family": options["family"]}
    if fit.by_least_squares:
        given["method"] = "lse"
    given |= {name: _Code(name) for name in ("weights", "entry") if getattr(specification, name)}
    given |= {
        "resolution": specification.resolution,
        "penalty": fit.problem.penalty,
        "cov_type": None if fit.by_least_squares else _cov_type(fit),
        "seed": fit.seed,
    }
    samples = ["time", "event"] if "event" in specification.response.parts else ["time"]
    arguments = [*samples, *(f"{name}={value!r}" for name, value in given.items() if value)]
    call = f"lbsurv.fit_distribution({', '.join(arguments)})"
    if fit.problem.bounds:
        call += f"  # with limits on {', '.join(fit.problem.bounds)}"
    return call
