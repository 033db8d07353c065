"""From the arguments of a public function to a design, and to the models to fit to it."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.api.idle_arguments import warn_of_idle_arguments
from lbsurv.arguments import read_positive
from lbsurv.design.build import build_design
from lbsurv.design.design import Design, Specification
from lbsurv.design.frames import as_frame, with_arrays_as_columns
from lbsurv.errors import InputError
from lbsurv.families.checker import vet
from lbsurv.families.family import Family
from lbsurv.families.peer_names import WEIBULL_PH, plain_name
from lbsurv.fitting.options import MODEL_ARGUMENTS, Options, declared_weights
from lbsurv.formula.scope import callers_variables, reading_for
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.model.build import as_mapping
from lbsurv.selection.ranking import LIFELINES


def _all_formulas(models: Collection[Options]) -> dict[str, str]:
    """Return each of the models' ancillary formulas once.

    The design holds them all, so that a row that any model cannot use is dropped for all.
    """
    formulas: dict[str, str] = {}
    for model in models:
        for key, text in model.formulas.items():
            if formulas.get(key, text) == text:
                formulas[key] = text
            else:  # Another model has a different formula for this parameter.
                formulas[f"{key} ~ {text}"] = text
    return formulas


def _fixed_in_all(models: Collection[Options]) -> frozenset[str]:
    """Return the names of the parameters that every model fixes."""
    names = [frozenset(as_mapping("fixed", model.fixed)) for model in models]
    return frozenset.intersection(*names) if names else frozenset()


def design_for(
    formula: str,
    data: Any,
    options: Options,
    models: Collection[Options] | None = None,
    more_formulas: Mapping[str, str] | None = None,
    joins_rows_later: bool = False,
) -> Design:
    """Build the design for the model of these options, or for several `models` on the same rows."""
    if not isinstance(options.recurrent, bool | np.bool_):
        raise InputError(
            f"recurrent= takes True or False, not {options.recurrent!r}; name units with id=."
        )
    models = [options] if models is None else models
    formulas = {**(more_formulas or {}), **_all_formulas(models)}
    table, column_names = with_arrays_as_columns(as_frame(data), **options.columns)
    resolution = options.resolution
    if resolution is not None:
        resolution = read_positive("resolution", resolution, is_time=True)
    _, right_side = split_formula(formula)
    uses_dot = any(has_dot(text) for text in (right_side, *formulas.values()))
    surroundings = callers_variables()
    specification = Specification(
        formula,
        formulas,
        resolution=resolution,
        recurrent=bool(options.recurrent),
        exposure=options.exposure,
        dot=list(table.columns) if uses_dot else [],
        fixed=_fixed_in_all(models),
        reading=reading_for(table.columns, surroundings),
        weights_declared=declared_weights(options.requested_cov_type),
        joins_rows_later=joins_rows_later,
        **column_names,
    )
    design = build_design(specification, table, surroundings, options.missing)
    warn_of_idle_arguments(options, models)
    for model in models:
        # Warnings come now, since workers give none. An error comes with that model's fit.
        with contextlib.suppress(InputError):
            vet(model.variant.family)
    return design


def _label(name: str, arguments: Mapping[str, Any]) -> str:
    """Return the default name of a model, such as "weibull(cure=True)"."""
    settings = [f"{key}={value}" for key, value in arguments.items() if key != "family"]
    return f"{name}({', '.join(settings)})" if settings else name


def _read_model(arguments: dict[str, Any], shared: Options) -> Options:
    """Return the checked options of one model, whose `arguments` override the `shared` ones."""
    model = shared.changed(arguments, MODEL_ARGUMENTS)
    if "family" not in arguments:
        raise InputError(f"The model {arguments!r} needs a 'family'.")
    if arguments.get("frailty") is not None:
        raise InputError(
            "The models share their clusters, so give frailty= once for all. One of them can "
            "do without, by {'frailty': None}."
        )
    # A model that does without the frailty does not inherit its type.
    frailty_type = arguments.get("frailty_type") if "frailty" in arguments else model.frailty_type
    return replace(
        model, frailty_type=frailty_type, penalty=model.penalty or 0.0, shrink=model.shrink or False
    ).checked()


def _meaning(model: Options) -> tuple[object, ...]:
    """Return what must be equal for two models to be the same."""
    return model.variant, model.formulas, model.fixed, model.bounds, model.penalty, model.strength


def read_models(families: Any, shared: Options) -> dict[str, Options]:
    """Return the options of each model in the argument `families`, by name.

    A model is given as a family, or as a dict of arguments that override the `shared` ones.
    """
    is_one_variant = isinstance(families, Mapping) and "family" in families
    if is_one_variant or isinstance(families, str | Family):
        families = [families]
    if isinstance(families, Mapping):
        named = list(families.items())
    else:
        named = [(None, family) for family in families]
    models: dict[str, Options] = {}
    for name, family in named:
        arguments = dict(family) if isinstance(family, Mapping) else {"family": family}
        model = _read_model(arguments, shared)
        if plain_name(arguments["family"]) == WEIBULL_PH:
            arguments["effect"] = model.effect
        name = _label(model.variant.family.name, arguments) if name is None else str(name)
        namesake = models.setdefault(name, model)
        if _meaning(namesake) != _meaning(model) or name == LIFELINES:
            raise InputError(
                f"Two different families are called {name!r}; rename one with .named()."
            )
    return models
