"""Reading the arguments that several public functions share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lbsurv.arguments import read_positive
from lbsurv.design.build import build_design
from lbsurv.design.design import Design, Specification
from lbsurv.design.frames import as_frame, with_arrays_as_columns
from lbsurv.errors import InputError, advice, unknown
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.families.wrappers import CURE
from lbsurv.formula.scope import callers_variables, penalised_names
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.model.options import AUTO, as_mapping, declared_weights
from lbsurv.model.variants import USUAL_FRAILTY, Variant
from lbsurv.search.shrinking import read_strength
from lbsurv.selection.candidates import Candidate
from lbsurv.selection.ranking import LIFELINES


def design_for(
    formula: str,
    data: Any,
    ancillary: Any = None,
    resolution: float | None = None,
    missing: str = "drop",
    fixed: Iterable[str] = (),
    recurrent: bool = False,
    exposure: str | None = None,
    cov_type: str = AUTO,
    **columns: Any,
) -> Design:
    """`columns` are those of a Specification, each a name, an array or None."""
    if not isinstance(recurrent, bool | np.bool_):
        raise InputError(f"recurrent= takes True or False, not {recurrent!r}; name units with id=.")
    table, names = with_arrays_as_columns(as_frame(data), **columns)
    ancillary = as_mapping("ancillary", ancillary)
    if resolution is not None:
        resolution = read_positive("resolution", resolution, is_time=True)
    uses_dot = any(map(has_dot, (split_formula(formula)[1], *ancillary.values())))
    dot = list(table.columns) if uses_dot else []
    surroundings = callers_variables()
    specification = Specification(
        formula,
        ancillary,
        resolution=resolution,
        recurrent=bool(recurrent),
        exposure=exposure,
        dot=dot,
        fixed=frozenset(fixed),
        penalised=penalised_names(surroundings),
        weights_declared=declared_weights(cov_type),
        **names,
    )
    return build_design(specification, table, surroundings, missing)


def read_variant(
    family: str | Family,
    effect: str | None,
    cure: Any,
    cure_type: str,
    ancillary: Any,
    frailty: Any = None,
    frailty_type: str | None = None,
) -> tuple[Variant, dict[str, str]]:
    """The model that these arguments ask for, and its formulas other than the main one."""
    chosen = catalogue.get(family)
    formulas = {
        str(key).removeprefix(f"{chosen.name}."): text
        for key, text in as_mapping("ancillary", ancillary).items()
    }
    if not isinstance(cure, str | bool | np.bool_ | None):
        raise InputError(
            f"cure= takes True or a formula such as 'drug', not {cure!r}."
            + advice("fixed", "To set the cured share, give it as fixed={'cure': share} too.")
        )
    has_cure = isinstance(cure, str) or bool(cure)
    if has_cure and CURE in formulas:
        raise InputError("The cured share's formula is given twice: as cure= and in ancillary=.")
    formulas |= {CURE: cure if isinstance(cure, str) else "1"} if has_cure else {}
    if frailty is None and frailty_type is not None:
        raise InputError("frailty_type= needs frailty=, the column that identifies the clusters.")
    if frailty is not None and frailty_type is None:
        frailty_type = USUAL_FRAILTY
    return Variant.checked(chosen, effect, has_cure, cure_type, frailty_type), formulas


_OWN_OPTIONS = (
    "family",
    "effect",
    "cure",
    "cure_type",
    "ancillary",
    "frailty",
    "frailty_type",
    "fixed",
    "bounds",
    "penalty",
    "shrink",
)


def _label(name: str, own: Mapping[str, Any]) -> str:
    settings = [f"{key}={value}" for key, value in own.items() if key != "family"]
    return f"{name}({', '.join(settings)})" if settings else name


def read_candidates(families: Any, shared: Mapping[str, Any]) -> dict[str, Candidate]:
    """Each is a family, or a dict of `fit`'s arguments that override the `shared` ones."""
    is_one = isinstance(families, str | Family) or (
        isinstance(families, Mapping) and "family" in families
    )
    families = [families] if is_one else families
    named = families.items() if isinstance(families, Mapping) else ((None, f) for f in families)
    candidates: dict[str, Candidate] = {}
    for name, given in named:
        own = dict(given) if isinstance(given, Mapping) else {"family": given}
        for key in own.keys() - set(_OWN_OPTIONS):
            raise unknown("option for one of the models", key, _OWN_OPTIONS)
        if "family" not in own:
            raise InputError(f"The model {given!r} needs a 'family'.")
        options: dict[str, Any] = {**dict.fromkeys(_OWN_OPTIONS), **shared, **own}
        if own.get("frailty") is not None:
            raise InputError(
                "The models share their clusters, so give frailty= once for all. One of them can "
                "do without, by {'frailty': None}."
            )
        options["frailty_type"] = (
            own.get("frailty_type") if "frailty" in own else options["frailty_type"]
        )
        variant, formulas = read_variant(*(options[key] for key in _OWN_OPTIONS[:7]))
        limits = options["fixed"], options["bounds"], options["penalty"] or 0.0
        candidate = Candidate(variant, formulas, *limits, read_strength(options["shrink"] or False))
        name = _label(variant.family.name, own) if name is None else str(name)
        if candidates.setdefault(name, candidate) != candidate or name == LIFELINES:
            raise InputError(
                f"Two different families are called {name!r}; rename one with .named()."
            )
    return candidates
