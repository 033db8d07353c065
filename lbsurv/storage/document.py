"""A fit as a JSON document of format version 1, and back. docs/saving.md describes the fields."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.build import build_design
from lbsurv.design.design import Design, Specification
from lbsurv.errors import InputError, listed
from lbsurv.estimation.chart import Anchor
from lbsurv.estimation.estimate import STATUSES, Estimate, Mode
from lbsurv.estimation.fit import Fit
from lbsurv.estimation.least_squares import with_positions
from lbsurv.estimation.likelihood import Likelihood
from lbsurv.estimation.options import build_problem
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.storage import values

_MODEL_FIELDS = ("formula", "ancillary", "weights", "entry", "groups", "resolution")


def _constants(context: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables that are data. Functions and modules are not stored."""
    stored = {}
    for name, value in context.items():
        try:
            stored[name] = values.write_value(value)
        except InputError:
            continue
    return stored


def to_document(fit: Fit) -> dict[str, Any]:
    design, problem, estimate = fit.design, fit.problem, fit.estimate
    specification = asdict(design.specification)
    return {
        "model": {
            **{name: specification[name] for name in _MODEL_FIELDS},
            "resolution": design.specification.resolution
            and float(design.specification.resolution),
            "constants": _constants(design.context),
            "family": problem.family.name,
            "own_family": catalogue.entry_of(problem.family) is None,
            "method": "lse" if fit.by_least_squares else "mle",
            "published": fit.published,
            "bounds": {name: values.write_floats(ends) for name, ends in problem.bounds.items()},
            "penalty": problem.penalty,
            "cov_type": fit.cov_type,
        },
        "data": {
            "columns": {name: values.write_column(design.frame[name]) for name in design.frame},
            "index": values.write_index(design.index),
            "dot": design.specification.dot,
            "n_dropped": design.n_dropped,
            "notes": design.notes,
        },
        "estimate": {
            "names": problem.names,
            "modes": [
                {
                    "linked": values.write_floats(mode.theta),
                    "llf_log_time": values.write_floats(mode.llf_log_time),
                    "status": mode.status,
                    "at_limit": list(mode.at_limit),
                    "rests_on": mode.rests_on,
                }
                for mode in estimate.modes
            ],
            "covariance_factor": values.write_floats(estimate.root),
            "widening": values.write_floats(estimate.widening),
            "undetermined": values.write_floats(estimate.unsettled),
            "box": {"log_time": estimate.anchor.log_time, "log_shape": estimate.anchor.log_shape},
            "draws": None if fit.draws is None else values.write_floats(fit.draws),
            "explanation": estimate.explanation,
            "notes": estimate.notes,
        },
    }


def _specification(document: Mapping[str, Any]) -> Specification:
    return Specification(
        **{name: document["model"][name] for name in _MODEL_FIELDS}, dot=document["data"]["dot"]
    )


def unsafe_part(document: Mapping[str, Any]) -> str | None:
    """The first piece of the stored formulas that would run code. Nothing is evaluated."""
    response, sides = _specification(document).parse()
    expressions = [
        *response.parts.values(),
        *(factor for terms in sides.values() for factor in terms.expressions),
    ]
    names = [*document["data"]["columns"], *document["model"]["constants"]]
    return next(filter(None, (expression.unsafe_part(names) for expression in expressions)), None)


def _read_design(document: Mapping[str, Any], surroundings: Mapping[str, Any]) -> Design:
    data = document["data"]
    table = pd.DataFrame(
        {name: values.read_column(column) for name, column in data["columns"].items()}
    )
    constants = {
        name: values.read_value(value) for name, value in document["model"]["constants"].items()
    }
    design = build_design(
        _specification(document),
        table.set_axis(values.read_index(data["index"])),
        {**surroundings, **constants},
        "raise",
    )
    return replace(
        design, notes=[str(note) for note in data["notes"]], n_dropped=int(data["n_dropped"])
    )


def _read_estimate(stored: Mapping[str, Any]) -> Estimate:
    modes = [
        Mode(
            values.read_floats(mode["linked"]),
            float(mode["llf_log_time"]),
            STATUSES[STATUSES.index(mode["status"])],
            tuple(mode["at_limit"]),
            int(mode["rests_on"]),
        )
        for mode in stored["modes"]
    ]
    root, widening, unsettled = (
        values.read_floats(stored[name]).reshape(len(stored["names"]), -1)
        for name in ("covariance_factor", "widening", "undetermined")
    )
    anchor = Anchor(float(stored["box"]["log_time"]), float(stored["box"]["log_shape"]))
    return Estimate(
        modes,
        root,
        widening,
        unsettled,
        anchor,
        str(stored["explanation"]),
        [str(note) for note in stored["notes"]],
    )


def from_document(
    document: Mapping[str, Any], family: Family | None, surroundings: Mapping[str, Any]
) -> Fit:
    model, stored = document["model"], document["estimate"]
    if family is None and model["own_family"]:
        raise InputError(
            f"The fit uses the family {model['family']!r}, which is not in the catalogue; pass "
            "it as family=."
        )
    family = catalogue.get(family or model["family"])
    design, estimate = _read_design(document, surroundings), _read_estimate(stored)
    bounds = {name: (float(low), float(high)) for name, (low, high) in model["bounds"].items()}
    problem = build_problem(
        design,
        family.as_printed() if model["published"] else family,
        penalty=model["penalty"],
        cov_type=model["cov_type"],
        linked_bounds=bounds,
    )
    if problem.names != stored["names"]:
        raise InputError(
            f"The saved parameters ({listed(stored['names'])}) are not those of this model "
            f"({listed(problem.names)})."
        )
    llf = Likelihood.of(problem).value(estimate.theta[None])[0]
    if not np.isclose(
        llf, estimate.llf_log_time, rtol=1e-7, atol=1e-5 * problem.lifetimes.weight.mean()
    ):
        raise InputError(
            "The saved estimates do not give the saved log-likelihood. The family, or a "
            "function in the formula, is not the one that was fitted."
        )
    if model["method"] == "lse":
        problem = replace(problem, lifetimes=with_positions(problem.lifetimes))
    draws = None if stored["draws"] is None else values.read_floats(stored["draws"])
    return Fit(design, problem, estimate, model["cov_type"], bool(model["published"]), draws)
