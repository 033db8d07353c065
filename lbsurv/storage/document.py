"""A fit as a JSON document, and back. docs/saving.md describes the fields."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lbsurv.arguments import read_positive
from lbsurv.design import columns
from lbsurv.design.build import design_of
from lbsurv.design.design import Design, Specification
from lbsurv.design.histories import history_of
from lbsurv.design.weights import Declared
from lbsurv.errors import InputError, advice, check_choice, listed, warn
from lbsurv.families import catalogue
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.frailty import FRAILTY_TYPES
from lbsurv.families.splines import MOST_KNOTS, family_of, spline
from lbsurv.families.wrappers import CURE, MIXTURE
from lbsurv.fitting.cautions import summary_notes
from lbsurv.fitting.estimate import DEGENERATE, STATUSES, Estimate, Mode
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import (
    CLUSTER,
    NONROBUST,
    ROBUST,
    Options,
    check_cov_type,
)
from lbsurv.fitting.run import solve
from lbsurv.formula import budget
from lbsurv.formula.grammar import check_grammar
from lbsurv.formula.reading import Reading
from lbsurv.formula.scope import PENALISED, Scope, column_for
from lbsurv.formula.stresses import STRESS_TERMS
from lbsurv.formula.transforms import KNOWN_NAMES
from lbsurv.inference.intervals import has_adjustments
from lbsurv.model.build import build_problem
from lbsurv.model.contributions import log_likelihoods
from lbsurv.model.extra_rows import ExtraRows, pseudo_failures
from lbsurv.model.least_squares import with_positions
from lbsurv.model.posterior import with_effects
from lbsurv.model.problem import Problem
from lbsurv.model.variants import Variant
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Anchor
from lbsurv.storage import values
from lbsurv.storage.formula_rules import WITH_PRIORS, oldest_rules, warn_of_old_readings
from lbsurv.storage.saved_notes import read_note, read_notes, write_note
from lbsurv.storage.values import checked

_COLUMN_FIELDS = ("weights", "entry", "groups", "id", "background", "right_truncation")
# What format version 1 meant by leaving these fields out.
_VERSION_1_MODEL = {"formula_rules": 1, "falls_to_zero": True} | dict.fromkeys(
    ["id", "callers", "background", "right_truncation", "effect", "cure_type", "spline"]
)
_VERSION_1_NAMES = {*KNOWN_NAMES, "abs"} - {*STRESS_TERMS, "ns"}
# For a row of the dearest law, with the arrays that an average holds for each member.
_STEPS_FOR_A_LAW = 400
# For a search with no shapes. Each shape brings more starts and sub-models.
_PASSES_TO_REFIT = 2


class NeedsArgument(InputError):
    """The file may be sound, but the caller has not supplied the family or function it needs."""


def _write_scope(scope: Scope) -> dict[str, Any]:
    """Store the caller's variables that are data, and only name the rest."""
    constants = {}
    callers = list(scope.functions)
    for name, value in scope.variables.items():
        try:
            constants[name] = values.write_value(value)
        except InputError:
            callers.append(name)
    return {"constants": constants, "callers": callers}


def write_design(design: Design) -> dict[str, Any]:
    """Return the formulas and the data, which the members of an average share."""
    specification = design.specification
    model: dict[str, Any] = {"formula": specification.formula, "ancillary": specification.ancillary}
    for name in _COLUMN_FIELDS:
        model[name] = getattr(specification, name)
    if specification.frailty or specification.recurrent:
        model["frailty"] = specification.frailty
        model["recurrent"] = specification.recurrent
    if specification.exposure:
        model["exposure"] = specification.exposure
    model["resolution"] = specification.resolution
    model |= _write_scope(design.scope)
    model["formula_rules"] = oldest_rules(design)
    data = {
        "columns": {name: values.write_column(design.frame[name]) for name in design.frame},
        "index": values.write_index(design.frame.index),
        "dot": specification.dot,
        "n_dropped": design.n_dropped,
        "notes": [write_note(note) for note in design.notes],
    }
    return {"model": model, "data": data}


def _llf_by_rows(problem: Problem, theta: Array) -> float:
    """Return the log-likelihood by which a file is checked.

    Any frailty is set to 1, since integrals would make the cost of opening a file hard to bound.
    """
    data = problem.lifetimes
    covariates = problem.covariates
    if problem.has_frailty:
        covariates = with_effects(covariates, np.zeros(len(data)))
    return float(data.weight @ log_likelihoods(problem.law_at(theta, covariates), data))


def _write_pseudo_rows(fit: Fit) -> dict[str, Any] | None:
    if fit.pseudo is None:
        return None
    return {
        "strength": fit.strength,
        "log_time": fit.pseudo.lifetimes.log_lower.tolist(),
        "weight": fit.pseudo.lifetimes.weight.tolist(),
        "rows": fit.pseudo.rows.tolist(),
    }


def kind_of_weights(fit: Fit) -> Declared | None:
    """What a file must say of the weights, because it does not follow from the covariance."""
    weights = fit.design.weights
    if weights.divisor is not None:
        return "sampling"
    return "frequencies" if weights.are_counts and fit.has_robust_errors else None


def read_declared(model: Mapping[str, Any]) -> Declared:
    if "weights_are" in model:
        check_choice("kind of weights", model["weights_are"], ("sampling", "frequencies"))
        return model["weights_are"]
    return "frequencies" if model["cov_type"] == NONROBUST else "undivided sampling"


def _write_model(fit: Fit) -> dict[str, Any]:
    problem = fit.problem
    family = problem.family
    model: dict[str, Any] = {
        "family": family.name,
        "own_family": catalogue.entry_of(family) is None and not family.spline,
        "effect": family.effect,
        "cure_type": family.cure_type,
        "spline": asdict(family.spline) if family.spline else None,
        "falls_to_zero": family.proper is None,
        "method": "lse" if fit.by_least_squares else "mle",
        "published": fit.published,
        "bounds": {name: values.write_floats(ends) for name, ends in problem.bounds.items()},
        "seed": int(fit.seed),
        "penalty": problem.penalty,
        "cov_type": fit.cov_type,
    }
    if fit.is_adjusted and has_adjustments(fit):
        model["adjusted"] = True
    if kind := kind_of_weights(fit):
        model["weights_are"] = kind
    model["shrink"] = _write_pseudo_rows(fit)
    if problem.priors:
        model["precisions"] = dict(problem.precisions)
    if family.frailty:
        model["frailty_type"] = family.frailty.kind
    return model


def _write_mode(mode: Mode) -> dict[str, Any]:
    return {
        "linked": values.write_floats(mode.theta),
        "llf_log_time": values.write_floats(mode.llf_log_time),
        "status": mode.status,
        "at_limit": list(mode.at_boundary),
        "rests_on": mode.n_events_behind_feature,
    }


def _write_estimate(fit: Fit) -> dict[str, Any]:
    estimate = fit.estimate
    variance_inflation = fit.saved_variance_inflation
    if variance_inflation is None:
        variance_inflation = estimate.cov_factor[:, :0]
    stored = {
        "names": fit.problem.names,
        "modes": [_write_mode(mode) for mode in estimate.modes],
        "covariance_factor": values.write_floats(estimate.cov_factor),
        "widening": values.write_floats(variance_inflation),
        "undetermined": values.write_floats(estimate.undetermined_directions),
        "box": {"log_time": estimate.anchor.log_time, "log_shape": estimate.anchor.log_shape},
        "draws": None if fit.draws is None else values.write_floats(fit.draws),
        "explanation": write_note(estimate.explanation),
        "notes": [write_note(note) for note in summary_notes(fit)],
    }
    if fit.problem.family.frailty:
        stored["llf_at_frailty_1"] = values.write_floats(_llf_by_rows(fit.problem, estimate.theta))
    return stored


def write_fit(fit: Fit) -> dict[str, Any]:
    """Return all of a fit but its design."""
    return {"model": _write_model(fit), "estimate": _write_estimate(fit)}


def to_document(fit: Fit) -> dict[str, Any]:
    of_design = write_design(fit.design)
    of_fit = write_fit(fit)
    return {
        "model": of_design["model"] | of_fit["model"],
        "data": of_design["data"],
        "estimate": of_fit["estimate"],
    }


def _read_reading(model: Mapping[str, Any], column_names: Iterable[str]) -> Reading:
    rules = values.read_count(model["formula_rules"])
    callers = frozenset(values.read_texts(model["callers"] or []))
    return Reading(
        columns=frozenset(column_names),
        functions=callers,
        variables=callers.union(model["constants"]),
        penalised=frozenset(PENALISED) - callers if rules >= WITH_PRIORS else frozenset(),
        rules=rules,
    )


def _read_specification(model: Mapping[str, Any], data: Mapping[str, Any]) -> Specification:
    resolution = model["resolution"]

    return Specification(
        checked(model["formula"], str),
        {key: checked(text, str) for key, text in model["ancillary"].items()},
        **{name: checked(model[name], str | None) for name in _COLUMN_FIELDS},
        frailty=checked(model.get("frailty"), str | None),
        recurrent=checked(model.get("recurrent", False), bool),
        exposure=checked(model.get("exposure"), str | None),
        resolution=resolution if resolution is None else read_positive("resolution", resolution),
        dot=values.read_texts(data["dot"]),
        reading=_read_reading(model, data["columns"]),
    )


def _read_scope(
    model: Mapping[str, Any],
    specification: Specification,
    column_names: Collection[str],
    surroundings: Mapping[str, Any] | None,
) -> Scope:
    """Return the names that the formulas may use.

    With no `surroundings` the file is not trusted, and must keep to the grammar.
    """
    expressions = specification.expressions
    references = [reference for expression in expressions for reference in expression.references]
    used = {reference.name for reference in references}
    constants = {name: values.read_value(stored) for name, stored in model["constants"].items()}
    if model["callers"] is None:
        # Version 1 did not list the caller's names, so they are those that nothing else explains.
        callers = [
            ref.name
            for ref in references
            if ref.use != "term" and ref.name not in _VERSION_1_NAMES and ref.name not in constants
            if ref.use == "function" or column_for(ref.name, column_names) is None
        ]
    else:
        callers = [name for name in set(values.read_texts(model["callers"])) if name in used]
    scope = Scope(restricted=surroundings is None, rules=values.read_count(model["formula_rules"]))
    if surroundings is None:
        for expression in expressions:
            check_grammar(expression)
        if needed := [ref.name for ref in references if ref.name in callers]:
            raise budget.unsafe_formula_error(needed[0])
        return scope.resolved(expressions, column_names, constants)
    supplied = {name: surroundings[name] for name in callers if name in surroundings}
    try:
        return scope.resolved(expressions, column_names, supplied | constants)
    except InputError as error:
        if len(supplied) == len(set(callers)):
            raise
        raise NeedsArgument(f"{error} Define it where load is called.") from error


def read_design(
    model: Mapping[str, Any],
    data: Mapping[str, Any],
    surroundings: Mapping[str, Any] | None,
    fixed: Iterable[str],
    weights: Declared,
) -> Design:
    """Rebuild the design from a file's formulas and data, within any budget for an untrusted
    file."""
    specification = replace(
        _read_specification(model, data),
        fixed=frozenset(fixed),
        weights_declared=weights,
    )
    scope = _read_scope(model, specification, data["columns"].keys(), surroundings)
    if allowance := budget.current():
        costs = list(map(values.cost_of_a_pass, data["columns"].values()))
        n_rows = len(data["index"]["levels"][0])
        of_constants = (
            values.cost_of_a_use(stored, n_rows) for stored in model["constants"].values()
        )
        allowance.per_operation = max(costs) + max(of_constants, default=0.0)
        allowance.spend(5 * sum(costs), "data")
    data_columns = {
        name: columns.normalise(values.read_column(stored), name)
        for name, stored in data["columns"].items()
    }
    design = design_of(
        specification, columns.frame_of(data_columns, values.read_index(data["index"])), scope
    )[0]
    has_missing = design.frame[specification.named_columns].isna().any(axis=None)
    if has_missing or not (design.lifetimes.weight > 0).all():
        raise InputError("a weight, a group or an id is missing.")
    warn_of_old_readings(design.specification)
    notes = read_notes(data["notes"])
    n_dropped = values.read_count(data["n_dropped"])
    return replace(design, notes=notes, n_dropped=n_dropped)


def _read_mode(stored: Mapping[str, Any], names: list[str]) -> Mode:
    check_choice("status", stored["status"], STATUSES)
    at_boundary = tuple(values.read_texts(stored["at_limit"]))
    if not set(at_boundary) <= set(names):
        raise InputError("a parameter at a limit is not among the model's.")
    return Mode(
        values.read_floats(stored["linked"]).reshape(len(names)),
        float(stored["llf_log_time"]),
        stored["status"],
        at_boundary,
        values.read_count(stored["rests_on"]),
    )


def _read_estimate(stored: Mapping[str, Any]) -> Estimate:
    names = values.read_texts(stored["names"])
    cov_factor, undetermined_directions = (
        values.read_floats(stored[name]).reshape(len(names), -1)
        for name in ("covariance_factor", "undetermined")
    )
    anchor = Anchor(float(stored["box"]["log_time"]), float(stored["box"]["log_shape"]))
    if not np.isfinite([anchor.log_time, anchor.log_shape]).all():
        raise InputError("the box of the search is not finite.")
    return Estimate(
        [_read_mode(mode, names) for mode in stored["modes"]],
        cov_factor,
        undetermined_directions,
        anchor,
        read_note(stored["explanation"]),
        read_notes(stored["notes"]),
    )


def _read_spline(stored: Mapping[str, Any], name: str) -> Family:
    law = spline(stored["scale"], stored["wanted"]).spline
    knots = values.read_floats(stored["knots"]).ravel()
    if not (law and 2 <= len(knots) <= MOST_KNOTS + 2 and (np.diff(knots) > 0).all()):
        raise InputError("the spline's knots are not in order.")
    note = checked(stored["note"], str)
    return family_of(replace(law, knots=tuple(knots.tolist()), note=note), name)


def read_variant(
    model: Mapping[str, Any], formulas: Iterable[str], family: Family | None
) -> Variant:
    """Return the saved family with its effect, cure and frailty. The caller may give the `family`.

    The names of the parameters that have `formulas` are checked here, before those are built.
    """
    if (
        family is None
        and checked(model["own_family"], bool)
        and not catalogue.is_named_pair(checked(model["family"], str))
    ):
        raise NeedsArgument(
            f"The fit uses the family {model['family']!r}, which is not in the catalogue."
            + (advice("family", "Pass it as family=.") or " None of those given has that name.")
        )
    name = checked(model["family"], str)
    cure_type = model["cure_type"]
    is_callers = family is not None
    if model["spline"]:
        family = _read_spline(model["spline"], name)
    else:
        family = catalogue.get(name if family is None else family)
    if checked(model["falls_to_zero"], bool) and family.proper:
        family = family.proper
    if checked(model["published"], bool):
        family = family.as_published()
    if stray := set(formulas) - {*family.shapes, SIGMA, CURE}:
        message = f"The saved fit has formulas for {listed(sorted(stray))}, which {name} lacks."
        raise NeedsArgument(message) if is_callers else InputError(message)
    if (frailty_type := model.get("frailty_type")) is not None:
        check_choice("frailty_type", frailty_type, FRAILTY_TYPES)
    return Variant.checked(
        family, model["effect"], cure_type is not None, cure_type or MIXTURE, frailty_type
    )


def _read_problem(model: Mapping[str, Any], design: Design, variant: Variant) -> Problem:
    check_choice("cov_type", model["cov_type"], (NONROBUST, ROBUST, CLUSTER))
    if check_cov_type(model["cov_type"], design.groups is not None) != model["cov_type"]:
        raise InputError("the kind of covariance does not go with the groups.")
    if variant.frailty_type and design.specification.frailty is None:
        raise InputError("there is a frailty, but no column of clusters.")
    bounds = {name: (float(low), float(high)) for name, (low, high) in model["bounds"].items()}
    problem = build_problem(
        design,
        variant,
        penalty=model["penalty"],
        linked_bounds=bounds,
    )
    if any(name not in problem.names or low > high for name, (low, high) in bounds.items()):
        raise InputError("a bound is reversed, or is on no parameter.")
    precisions = {
        name: read_positive("precision", model["precisions"][name]) for name in problem.priors
    }
    return replace(problem, precisions=precisions)


def _shared_transform_state(design: Design) -> bool:
    """Format 1 let names that differ only in signs, as CD4+ and CD4-, share a mean or knots."""
    names = design.covariate_names
    return design.scope.version_1 and len({re.sub(r"\W", "_", name) for name in names}) < len(names)


def from_document(
    document: Mapping[str, Any], family: Family | None, surroundings: Mapping[str, Any] | None
) -> Fit:
    """Return the saved fit. `surroundings` are the caller's variables, or None if not trusted."""
    is_version_1 = document["version"] == 1
    model = document["model"]
    if is_version_1:
        model = _VERSION_1_MODEL | model
    variant = read_variant(model, model["ancillary"], family)
    design = read_design(
        model, document["data"], surroundings, model["bounds"], read_declared(model)
    )
    may_refit = is_version_1 and _shared_transform_state(design)
    return read_fit(model, document["estimate"], design, variant, family is not None, may_refit)


def _read_pseudo_rows(stored: Mapping[str, Any], n_rows: int) -> ExtraRows:
    # A row of -1 stands for the mean covariates.
    rows = np.array([values.read_count(row + 1) - 1 for row in stored["rows"]])
    log_time, weight = (
        values.read_floats(stored[n]).reshape(len(rows)) for n in ("log_time", "weight")
    )
    if not (rows.max() < n_rows and np.isfinite(log_time + weight).all() and weight.min() >= 0):
        raise InputError("a pseudo-row is not valid.")
    return pseudo_failures(log_time, weight, rows)


def _spend_on_likelihood(problem: Problem, design: Design, passes: float) -> None:
    """Charge an untrusted file's budget for a problem's matrices and some passes over its rows."""
    copied_sizes = [
        matrix.size
        for matrix in problem.covariates.matrices.values()
        if not any(
            np.may_share_memory(matrix, shared) for shared in design.covariates.matrices.values()
        )
    ]
    steps = 10 * budget.PANDAS_CALL + len(design.lifetimes) * (
        _STEPS_FOR_A_LAW + 2 * len(problem.names)
    )
    if history := history_of(problem.covariates):
        steps += len(history[0].turns) * budget.PANDAS_CALL
    budget.spend(sum(copied_sizes) * budget.STORED_CELL + passes * steps, "model")


def _has_saved_likelihood(
    problem: Problem, estimate: Estimate, stored: Mapping[str, Any], is_callers: bool
) -> bool:
    """Return whether the saved estimates give the saved log-likelihood in the rebuilt problem."""
    llf = _llf_by_rows(problem, estimate.theta)
    saved = float(stored["llf_at_frailty_1"]) if problem.has_frailty else estimate.llf_log_time
    # Where a threshold touches a failure, the likelihood hangs on the last bit of their distance.
    if problem.family.thresholds and estimate.status == DEGENERATE and not is_callers:
        return True
    return bool(np.isclose(llf, saved, rtol=1e-7, atol=1e-5 * problem.lifetimes.weight.mean()))


def _refit_version_1(problem: Problem, design: Design, cov_type: str) -> Fit:
    """Refit a model whose saved estimates rest on transforms that shared their state."""
    _spend_on_likelihood(problem, design, _PASSES_TO_REFIT * 4 ** len(problem.family.shapes))
    warn(
        "When this fit was saved, transforms of columns whose names differ only in signs "
        "shared their means or knots. It has been refitted with each column's own."
    )
    return solve(design, problem, Options(cov_type=cov_type))


def read_fit(
    model: Mapping[str, Any],
    stored: Mapping[str, Any],
    design: Design,
    variant: Variant,
    is_callers: bool,
    may_refit: bool = False,
) -> Fit:
    """Rebuild a fit on its design, and check it against its saved log-likelihood.

    `is_callers` says that the caller gave the family, so that a mismatch may not be the file's.
    """
    estimate = _read_estimate(stored)
    problem = _read_problem(model, design, variant)
    _spend_on_likelihood(problem, design, 1)
    error_type = NeedsArgument if is_callers or design.scope.functions else InputError
    if problem.names != stored["names"]:
        raise error_type(
            f"The saved parameters ({listed(stored['names'])}) are not those of this model "
            f"({listed(problem.names)})."
        )
    if not _has_saved_likelihood(problem, estimate, stored, is_callers):
        if may_refit:
            return _refit_version_1(problem, design, model["cov_type"])
        raise error_type(
            "The saved estimates do not give the saved log-likelihood. The family, or a "
            "function in the formula, is not the one that was fitted."
        )

    check_choice("method", model["method"], ("mle", "lse"))
    draws = None
    if model["method"] == "lse":
        problem = replace(problem, lifetimes=with_positions(problem.lifetimes))
        draws = values.read_floats(stored["draws"]).reshape(-1, len(problem.names))
    seed = values.read_count(model.get("seed", 0), below=math.inf)
    shrink = model.get("shrink")
    pseudo = None if shrink is None else _read_pseudo_rows(shrink, len(design.lifetimes))
    variance_inflation = values.read_floats(stored["widening"]).reshape(len(problem.names), -1)
    return Fit(
        design,
        problem,
        estimate,
        cov_type=model["cov_type"],
        published=model["published"],
        draws=draws,
        pseudo=pseudo,
        seed=seed,
        is_adjusted=checked(model.get("adjusted", False), bool),
        strength=0.0 if shrink is None else read_positive("shrink", shrink["strength"]),
        saved_variance_inflation=variance_inflation if variance_inflation.size else None,
    )
