"""What each name in a formula refers to: a column, something of the caller's, or a transform."""

import builtins
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lbsurv.errors import InputError, advice, outside_caller, shortened, unknown
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression, Reference, python_name
from lbsurv.formula.snapshots import snapshot
from lbsurv.formula.transforms import KNOWN_NAMES, RESERVED

SMOOTH, RIDGE, AUTO = PENALISED = ("s", "ridge", "auto")
_TYPES = ("float", "int", "str", "bool", "object", "len")
# `from math import log` or `from pylab import *` is no wish to replace the transform of that name.
_NAMESAKES = ("math", "cmath", "numpy", "mpmath", "sympy", "patsy", "formulaic")
_NATURAL_SPLINE = "For a natural cubic spline write cr(x, df=4, constraints='center')."
_R_TERMS = {
    "strata": "Leave it out.",
    "cluster": "Leave it out.",
    "factor": "Write C(x).",
    "ns": _NATURAL_SPLINE,
    "rcs": _NATURAL_SPLINE,
    "pspline": "Write s(x).",
    "cut": "Write pd.cut(x, bins).",
}
_R_ARGUMENTS = {
    "strata": ("ancillary", "For a scale by stratum pass ancillary={'sigma': 'group'}."),
    "cluster": ("groups", "For clusters pass groups='id'."),
}


def callers_variables() -> dict[str, Any]:
    """The variables that a formula may use, as seen from the first caller outside the package."""
    frame = outside_caller()[0]
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def column_for(name: str, columns: Collection[str]) -> str | None:
    """The column of this name, or else one that Python cannot tell from it."""
    if name in columns:
        return name
    budget.spend(len(columns) * budget.PYTHON_STEP / 10, "formula")
    folded = python_name(name)
    return next((column for column in columns if python_name(column) == folded), None)


def _replaces_transform(name: str, value: Any) -> bool:
    if name in RESERVED or value is KNOWN_NAMES[name]:
        return False
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    is_namesake = library in _NAMESAKES and getattr(value, "__name__", name) == name
    return (callable(value) and not is_namesake) or (
        isinstance(value, ModuleType) and name in ("np", "pd")
    )


def not_on_its_own(name: str, term: str) -> InputError:
    return InputError(
        f"{name}() must be a term of its own, unlike in {shortened(term)!r}. Put a transform "
        f"inside it, as in {name}(log(x)), and write an interaction with the plain covariate."
    )


def penalised_names(surroundings: Mapping[str, Any]) -> frozenset[str]:
    """Those that no function of the caller's replaces."""

    def is_replaced(value: Any) -> bool:
        library = str(getattr(value, "__module__", "")).partition(".")[0]
        return callable(value) and library not in ("enum", "pygam")

    return frozenset(name for name in PENALISED if not is_replaced(surroundings.get(name)))


@dataclass(frozen=True)
class Scope:
    """`variables` and `functions` are copies of those of the caller's that the formulas use.

    A `restricted` scope serves a file that is not trusted. `rules` is the file format whose reading
    of formulas holds. In 1, blank text is a label, and exp10(x) is x to the tenth. In 1 and 2,
    eyring() inside another transform is arrhenius().
    """

    variables: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    restricted: bool = False
    rules: int = 4

    @property
    def version_1(self) -> bool:
        return self.rules == 1

    def function(self, name: str) -> Any:
        if name in self.functions:
            return self.functions[name]
        if name in KNOWN_NAMES:
            return (TRANSFORMS if self.version_1 and name == "exp10" else KNOWN_NAMES)[name]
        if self.restricted and name != "abs":
            raise unknown("function", name, KNOWN_NAMES)
        return getattr(builtins, name)

    def value(self, name: str) -> Any:
        return self.variables[name] if name in self.variables else self.function(name)

    def columns_of(self, expression: Expression, columns: Collection[str]) -> list[Reference]:
        """The references to columns, under the columns' own names."""
        found = []
        for reference in expression.references:
            name = reference.name
            if "Q" in reference.within and isinstance(self.variables.get(name), str):
                name = self.variables[name]
            if reference.use != "function" and (column := column_for(name, columns)) is not None:
                found.append(
                    reference if column == reference.name else reference._replace(name=column)
                )
        return found

    def uses(
        self, expressions: Iterable[Expression], columns: Collection[str]
    ) -> dict[str, set[str]]:
        """The columns that the expressions read, each with its uses."""
        uses: dict[str, set[str]] = {}
        for expression in expressions:
            for reference in self.columns_of(expression, columns):
                uses.setdefault(reference.name, set()).add(reference.use)
        return uses

    def resolved(
        self,
        expressions: Iterable[Expression],
        columns: Collection[str],
        surroundings: Mapping[str, Any],
    ) -> "Scope":
        """With all that the expressions take from the surroundings; unknown names are errors."""
        variables, functions = {}, {}
        for expression in expressions:
            for name, identifier, use, _, local in expression.references:
                if use == "function":
                    is_unknown = not (local or callable(surroundings.get(name)))
                    if name in PENALISED and is_unknown:
                        raise not_on_its_own(name, expression.text)
                    if name in surroundings and (
                        name not in KNOWN_NAMES or _replaces_transform(name, surroundings[name])
                    ):
                        functions[name] = surroundings[name]
                    elif name in _R_TERMS:
                        instead = advice(*_R_ARGUMENTS[name]) if name in _R_ARGUMENTS else ""
                        raise InputError(f"{name}() is not a term here. {_R_TERMS[name]}{instead}")
                    elif not (local or name in KNOWN_NAMES or hasattr(builtins, name)):
                        raise unknown("function", name, KNOWN_NAMES)
                elif column_for(name, columns) is not None:
                    continue
                elif use == "term" and name.partition(".")[0] in columns:
                    raise InputError(
                        f"There is no column {name!r}. To compute it, write I({name})."
                    )
                elif use == "term" or not identifier:
                    raise unknown("column", name, columns)
                elif name in surroundings:
                    if name not in KNOWN_NAMES or surroundings[name] is not KNOWN_NAMES[name]:
                        variables[name] = surroundings[name]
                elif not (local or name in KNOWN_NAMES or name in _TYPES):
                    raise unknown("column", name, columns)
        return replace(
            self,
            variables={name: snapshot(value) for name, value in variables.items()},
            functions={name: snapshot(value) for name, value in functions.items()},
        )

    def check_no_rows(self, n_rows: int) -> None:
        """Values that differ by row would be lost to dropping, and absent from new data."""
        for name, value in self.variables.items():
            if isinstance(value, np.ndarray | pd.Series | list) and len(value) == n_rows > 1:
                raise InputError(f"{name!r} is a variable, not a column. Add it to the data.")
