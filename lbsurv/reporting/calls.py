"""The call that made a result, as Python text without the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lbsurv.arguments import read_times
from lbsurv.design.frames import is_from_argument, one_value_of
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.wrappers import CURE, MIXTURE, TIME
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.fitting.options import COLUMN_ARGUMENTS
from lbsurv.inference.intervals import has_adjustments


class _Code(str):
    def __repr__(self) -> str:
        return str(self)


def _family(family: Family) -> str:
    if family.spline:
        wanted = family.spline.wanted
        knots = wanted if isinstance(wanted, int) else list(wanted)
        return _Code(f"lbsurv.families.spline({family.spline.scale!r}, {knots})")
    return family.name if catalogue.entry_of(family) else _Code("your_own_family")


def _column(fit: FittedModel, argument: str) -> Any:
    """A column's name; or, where values were passed, their one number or a variable for them."""
    name = getattr(fit.design.specification, argument)
    if name is None or not is_from_argument(name):
        return name
    value = one_value_of(fit.design.frame, name)
    return _Code(argument) if value is None else _Code(repr(float(read_times(argument, value))))


def model_options(fit: Fit) -> dict[str, Any]:
    problem, family = fit.problem, fit.problem.family
    formulas, usual = (
        dict(fit.design.specification.ancillary),
        family.spline.scale if family.spline else TIME,
    )
    cure = formulas.pop(CURE) if family.cure_type else None
    limits: dict[str, dict[str, Any]] = {"fixed": {}, "bounds": {}}
    for name, ends in problem.bounds.items():
        link = problem.links[problem.names.index(name)]
        low, high = (None if np.isnan(e) else float(f"{link.invert(e):.12g}") for e in ends)
        shown = tuple(_Code(f"float('{e}')") if e in (-np.inf, np.inf) else e for e in (low, high))
        limits["fixed" if low == high else "bounds"][name] = low if low == high else shown
    options = {
        "family": _family(family),
        "effect": family.effect != usual and family.effect,
        "cure": cure == "1" or cure,
        "cure_type": family.cure_type != MIXTURE and family.cure_type,
        "frailty_type": family.frailty and family.frailty.kind,
        "ancillary": formulas,
        **limits,
        "shrink": fit.strength,
        "penalty": problem.penalty,
    }
    lacks_frailty = fit.design.specification.frailty and not family.frailty
    return {name: value for name, value in options.items() if value} | (
        {"frailty": None} if lacks_frailty else {}
    )


def call_text(function: str, fit: FittedModel, options: Mapping[str, Any]) -> str:
    specification = fit.design.specification
    shared = {name: _column(fit, name) for name in COLUMN_ARGUMENTS}
    shared["recurrent"] = specification.recurrent
    shared["exposure"] = specification.exposure
    shared["resolution"] = specification.resolution
    is_plain = any(has_adjustments(own) and not own.is_adjusted for _, own in fit.members)
    if is_plain:
        shared["cov_type"] = fit.heaviest.requested_cov_type
    elif fit.heaviest.cov_type == "robust" and not fit.design.weights.are_counts:
        shared["cov_type"] = fit.heaviest.cov_type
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


def call_of_fit(fit: Fit) -> str:
    options = model_options(fit)
    if not fit.published:
        return call_text("fit", fit, options)
    specification = fit.design.specification
    given = {"family": options["family"], "method": "lse" * fit.by_least_squares}
    given |= {name: _Code(name) for name in ("weights", "entry") if getattr(specification, name)}
    given |= {
        "resolution": specification.resolution,
        "penalty": fit.problem.penalty,
        "seed": fit.seed,
    }
    samples = ["time", "event"] if "event" in specification.response.parts else ["time"]
    arguments = [*samples, *(f"{name}={value!r}" for name, value in given.items() if value)]
    limits = f"  # with limits on {', '.join(fit.problem.bounds)}" * bool(fit.problem.bounds)
    return f"lbsurv.fit_distribution({', '.join(arguments)}){limits}"
