"""What each name in a formula refers to: a column, something of the caller's, or a transform."""

import builtins
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lbsurv.errors import InputError, outside_caller, shortened, unknown
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression, Reference, python_name
from lbsurv.formula.peer_terms import REWRITES, not_a_term
from lbsurv.formula.r_syntax import R_CONSTANTS, R_FUNCTIONS
from lbsurv.formula.reading import WITH_R_SYNTAX, Reading
from lbsurv.formula.snapshots import snapshot
from lbsurv.formula.tokens import closed_at
from lbsurv.formula.transforms import KNOWN_NAMES, RESERVED

SMOOTH = "s"
RIDGE = "ridge"
AUTO = "auto"
PENALISED = (SMOOTH, RIDGE, AUTO)
# The built-in names that may be passed as values, as in x.astype(float).
_TYPES = ("float", "int", "str", "bool", "object", "len")
# `from math import log` or `from pylab import *` is no wish to replace the transform of that name.
_NAMESAKES = ("math", "cmath", "numpy", "mpmath", "sympy", "patsy", "formulaic")


def callers_variables() -> dict[str, Any]:
    """Return the variables that a formula may use: those of the first caller outside lbsurv."""
    frame, _ = outside_caller()
    if frame is None:
        return {}
    return {**frame.f_globals, **frame.f_locals}


def column_for(name: str, columns: Collection[str]) -> str | None:
    """Return the column of this name, or else one that Python cannot tell from it, or None."""
    if name in columns:
        return name
    budget.spend(len(columns) * budget.PYTHON_STEP / 10, "formula")
    folded = python_name(name)
    return next((column for column in columns if python_name(column) == folded), None)


def _library_of(value: Any) -> str:
    """Return the name of the top-level package that defines the value."""
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _replaces_transform(name: str, value: Any) -> bool:
    """Return whether this value of the caller's takes the place of the known name."""
    if name in RESERVED or value is KNOWN_NAMES[name]:
        return False
    is_namesake = _library_of(value) in _NAMESAKES and getattr(value, "__name__", name) == name
    if callable(value) and not is_namesake:
        return True
    return isinstance(value, ModuleType) and name in ("np", "pd")


def not_on_its_own(name: str, term: str) -> InputError:
    """Return the error for s(), ridge() or auto() inside an expression or an interaction."""
    return InputError(
        f"{name}() must be a term of its own, unlike in {shortened(term)!r}. Put a transform "
        f"inside it, as in {name}(log(x)), and write an interaction with the plain covariate."
    )


def _replaces_term(name: str, surroundings: Mapping[str, Any]) -> bool:
    """Return whether the caller has a function that takes the place of this term."""
    value = surroundings.get(name)
    if name in KNOWN_NAMES:
        return name in surroundings and _replaces_transform(name, value)
    # Importing enum.auto or pygam.s is no wish to replace the term.
    return callable(value) and _library_of(value) not in ("enum", "pygam")


def reading_for(columns: Iterable[str], surroundings: Mapping[str, Any]) -> Reading:
    """Return how formulas are read for data with these columns, among the caller's variables."""
    return Reading(
        columns=frozenset(columns),
        functions=frozenset(name for name in R_FUNCTIONS if _replaces_term(name, surroundings)),
        variables=frozenset(name for name in R_CONSTANTS if name in surroundings),
        penalised=frozenset(name for name in PENALISED if not _replaces_term(name, surroundings)),
    )


def _call_as_written(name: str, text: str) -> str:
    """Return the first call of this function in the text."""
    match = re.search(rf"\b{name}\s*\(", text)
    if match is None:
        return name
    return name + text[match.end() - 1 : closed_at(text, match.end() - 1)]


def _is_attribute_of_column(name: str, columns: Collection[str]) -> bool:
    """Return whether a name is like start.dt.year, for a column called start."""
    column, _, attributes = name.partition(".")
    return column in columns and hasattr(pd.Series, attributes.partition(".")[0])


def _with_attributes(reference: Reference, term: Expression) -> str:
    """Return a name with the attributes that follow it, such as start.dt.year, but no method."""
    if reference.use != "receiver" or reference.local or reference.identifier != reference.name:
        return reference.name
    pattern = rf"(?<![\w.]){re.escape(reference.name)}(\.\w+\b(?!\())+"
    match = re.search(pattern, term.source)
    return match.group() if match else reference.name


def _takes_callers_function(
    reference: Reference, term: Expression, surroundings: Mapping[str, Any]
) -> bool:
    """Return whether a called name is the caller's function. An unknown name is an error."""
    name = reference.name
    if name in PENALISED and not (reference.local or callable(surroundings.get(name))):
        raise not_on_its_own(name, term.text)
    if name in surroundings and (
        name not in KNOWN_NAMES or _replaces_transform(name, surroundings[name])
    ):
        return True
    if name in REWRITES:
        raise not_a_term(name, _call_as_written(name, term.text))
    if not (reference.local or name in KNOWN_NAMES or hasattr(builtins, name)):
        raise unknown("function", name, KNOWN_NAMES)
    return False


def _takes_callers_variable(
    reference: Reference,
    term: Expression,
    columns: Collection[str],
    surroundings: Mapping[str, Any],
) -> bool:
    """Return whether a name is the caller's variable. A column comes first.

    A name that is a whole term, or is in Q(), must be a column. An unknown name is an error.
    """
    name = reference.name
    # In log(ph.ecgo) the mistake is in all of ph.ecgo, whether or not ph is a column.
    dotted = _with_attributes(reference, term)
    if column_for(name, columns) is not None:
        if dotted != name and not hasattr(pd.Series, dotted.split(".")[1]):
            raise unknown("column", dotted, columns)
        return False
    if reference.use == "term" and _is_attribute_of_column(name, columns):
        raise InputError(f"There is no column {name!r}. To compute it, write I({name}).")
    if reference.use == "term" or not reference.identifier:
        raise unknown("column", name, columns)
    if name in surroundings:
        return name not in KNOWN_NAMES or surroundings[name] is not KNOWN_NAMES[name]
    if not (reference.local or name in KNOWN_NAMES or name in _TYPES):
        raise unknown("column", dotted, columns)
    return False


@dataclass(frozen=True)
class Scope:
    """The meanings of the names in a fit's formulas, other than its columns.

    `variables` and `functions` are copies of those of the caller's that the formulas use. A
    `restricted` scope serves a file that is not trusted. `rules` is the version of the file format
    whose reading of formulas holds. In 1, blank text is a label, and exp10(x) is x to the tenth. In
    1 and 2, eyring() inside another transform is arrhenius(). Before 10, no R is read, and & | ~ ^
    are Python's operators on bits.
    """

    variables: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    restricted: bool = False
    rules: int = WITH_R_SYNTAX

    @property
    def version_1(self) -> bool:
        return self.rules == 1

    def function(self, name: str) -> Any:
        """Return the caller's function of this name, or else the transform, or the built-in."""
        if name in self.functions:
            return self.functions[name]
        if name == "exp10" and self.version_1:
            return TRANSFORMS[name]
        if name in KNOWN_NAMES:
            return KNOWN_NAMES[name]
        if self.restricted and name != "abs":
            raise unknown("function", name, KNOWN_NAMES)
        return getattr(builtins, name)

    def value(self, name: str) -> Any:
        """Return the caller's variable of this name, or else whatever `function` finds."""
        return self.variables[name] if name in self.variables else self.function(name)

    def columns_of(self, expression: Expression, columns: Collection[str]) -> list[Reference]:
        """Return the expression's references to columns, under the columns' own names."""
        references = []
        for reference in expression.references:
            if reference.use == "function":
                continue
            name = reference.name
            # In Q(variable), the variable holds the column's name.
            if "Q" in reference.within and isinstance(self.variables.get(name), str):
                name = self.variables[name]
            column = column_for(name, columns)
            if column == reference.name:
                references.append(reference)
            elif column is not None:
                references.append(reference._replace(name=column))
        return references

    def uses(
        self, expressions: Iterable[Expression], columns: Collection[str]
    ) -> dict[str, set[str]]:
        """Return the columns that the expressions read, each with its uses."""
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
        """Return a scope with copies of all that the expressions take from the `surroundings`.

        Those are the caller's variables. A name that has no meaning anywhere is an error.
        """
        variables = {}
        functions = {}
        for expression in expressions:
            for reference in expression.references:
                name = reference.name
                if reference.use == "function":
                    if _takes_callers_function(reference, expression, surroundings):
                        functions[name] = surroundings[name]
                elif _takes_callers_variable(reference, expression, columns, surroundings):
                    variables[name] = surroundings[name]
        return replace(
            self,
            variables={name: snapshot(value) for name, value in variables.items()},
            functions={name: snapshot(value) for name, value in functions.items()},
        )

    def check_no_rows(self, n_rows: int) -> None:
        """Refuse a variable that has a value for each row.

        It would not follow the rows that are dropped, and would be absent from new data.
        """
        for name, value in self.variables.items():
            if isinstance(value, np.ndarray | pd.Series | list) and len(value) == n_rows > 1:
                raise InputError(f"{name!r} is a variable, not a column. Add it to the data.")
