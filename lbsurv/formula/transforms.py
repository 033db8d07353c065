"""The functions that every formula knows, and the calls of those that learn from the data."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from pandas.api.types import is_numeric_dtype

from lbsurv.errors import InputError, listed
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_SPLINE_DEGREE, check_design_size
from lbsurv.formula.stresses import STRESS_TERMS
from lbsurv.row_errors import refuse

State = dict[str, Any]


def offset(values: Any) -> Any:
    return values


def exp10(values: Any) -> Any:
    return np.power(10.0, values)


KNOWN_NAMES: dict[str, Any] = {
    **TRANSFORMS,
    **STRESS_TERMS,
    "offset": offset,
    "sqrt": np.sqrt,
    "exp10": exp10,
    "pd": pd,
}
MODULES = ("np", "pd", "contr")
# These belong to the syntax, so no function of the caller's replaces them.
RESERVED = ("offset", "Q")
_ELEMENTWISE = (
    "abs absolute ceil clip cos exp expm1 floor isin log log10 log1p log2 logical_and logical_not "
    "logical_or maximum minimum power round sign sin sqrt square tan tanh"
)
ELEMENTWISE_NUMPY = frozenset(_ELEMENTWISE.split())
# The leading arguments of each transform that gives many columns, and those that say how many.
_SIGNATURES: list[tuple[Any, str]] = [
    (TRANSFORMS["bs"], "x df knots degree"),
    (TRANSFORMS["cr"], "x df knots lower_bound upper_bound constraints"),
    (TRANSFORMS["cc"], "x df knots lower_bound upper_bound constraints"),
    (TRANSFORMS["poly"], "x degree"),
    (TRANSFORMS["hashed"], "data levels contrasts"),
    (TRANSFORMS["C"], "data contrasts"),
    (pd.cut, "x bins"),
    (pd.qcut, "x q"),
]
_SIZES = ("df", "knots", "degree", "constraints", "levels", "contrasts", "bins", "q")
_NUMERIC = [
    TRANSFORMS[name] for name in ("bs", "cr", "cc", "poly", "center", "scale", "standardize")
]


def is_among(function: Any, functions: Any) -> bool:
    return any(function is other for other in functions)


def _size(value: Any) -> float:
    """The number of columns that an argument asks for: itself, or its length."""
    if isinstance(value, int | float | np.number):
        return 1e18 if value > 1e18 else max(float(value), 0.0)
    if isinstance(value, np.ndarray):
        return max(value.shape) if value.ndim else _size(value.item())
    if isinstance(value, list | tuple):
        return max([len(value), *(len(row) for row in value if isinstance(row, list | tuple))])
    return len(value) if hasattr(value, "__len__") and not isinstance(value, str) else 0


def width_of(value: Any) -> int:
    """How many columns a numeric value has."""
    if isinstance(value, dict):
        return sum(map(width_of, value.values()))
    return math.prod(getattr(value, "shape", ())[1:])


def _on_complete_rows(transform: Callable[[Any], Any], values: Any) -> Any:
    """A transform of the values that are not NaN, with NaN in the other rows."""
    complete = ~np.isnan(values)

    def spread(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: spread(column) for key, column in part.items()}
        whole = np.full((len(values), *np.shape(part)[1:]), np.nan)
        whole[complete] = part
        return whole

    return spread(transform(values[complete]))


def _binned(function: Any, state: State, x: Any, *args: Any, **options: Any) -> Any:
    """pd.cut or pd.qcut, with the bins that the fitted rows gave."""
    if "edges" not in state:
        binned, state["edges"] = function(x, *args, **options, retbins=True)
        state["type"] = binned.dtype
        state["learned"] = function is pd.qcut or np.ndim((*args, options.get("bins", 0))[0]) == 0
        return binned
    if not state["learned"]:
        return function(x, *args, **options)
    right = function is pd.qcut or (*args[1:2], options.get("right", True))[0]
    values = pd.Series(x)
    codes = pd.cut(values, state["edges"], right, labels=False, include_lowest=True)
    edges = state["edges"]
    what = f"A value lies outside the fitted bins, {edges[0]} to {edges[-1]},"
    refuse(
        values.index,
        (codes.isna() & values.notna()).to_numpy(),
        what,
        "Give the bins' edges as a list.",
    )
    if not isinstance(state["type"], pd.CategoricalDtype):
        return codes
    labels = pd.Categorical.from_codes(codes.fillna(-1).astype(int), dtype=state["type"])
    return pd.Series(labels, values.index)


def _check_levels(values: Any, levels: Any, index: pd.Index) -> None:
    column = pd.Series(np.asarray(values, object), index)
    others = column[~column.isin(list(levels))].dropna().unique()
    stray = column.isin([v for v in others if not isinstance(v, str) or v.strip()]).to_numpy()
    what = f"C() meets the unseen category {listed(map(repr, column[stray].unique()))}"
    refuse(index, stray, what, f"Its levels= are {listed(map(repr, levels))}.")


@dataclass
class TransformCalls:
    """Calls the transforms of one formula on some rows, and counts their columns beforehand."""

    index: pd.Index
    columns: float = 0.0
    # The columns that the latest C() or hashed() of each term asked for.
    declared: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def handles(function: Any) -> bool:
        is_stateful = getattr(function, "__is_stateful_transform__", False) is True
        return is_stateful or is_among(function, (f for f, _ in _SIGNATURES))

    def _count(self, term: str, function: Any, given: Mapping[str, Any]) -> None:
        width = max(_size(given.get(name)) for name in _SIZES)
        if function is TRANSFORMS["bs"] and _size(given.get("degree")) > MOST_SPLINE_DEGREE:
            raise InputError(
                f"The spline {term!r} is too large: the limit on its degree is "
                f"{MOST_SPLINE_DEGREE}. The usual degree is 3."
            )
        if is_among(function, _NUMERIC):
            width = max(width, 3.0 * (function is TRANSFORMS["bs"]), 1.0) * width_of(given.get("x"))
        elif "data" in given:
            self.declared[term] = width
        self.columns += max(width - 1, 0)
        check_design_size(len(self.index), self.columns, term)
        cell = budget.COMPUTED_CELL
        if is_among(function, _NUMERIC):
            cell = budget.STORED_CELL * max(_size(given.get("degree")) / 3, 1)
        elif function is TRANSFORMS["hashed"]:
            cell += budget.PYTHON_STEP / max(width, 1)
        budget.spend_on_columns(len(self.index), width, cell, f"term {term!r}")

    def __call__(
        self, term: str, function: Any, state: State, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        names = next((names for f, names in _SIGNATURES if f is function), "")
        given = dict(zip(names.split(), args, strict=False)) | options
        if names:
            self._count(term, function, given)
        if is_among(function, (pd.cut, pd.qcut)):
            return _binned(function, state, *args, **options)
        if function is TRANSFORMS["C"] and given.get("levels") is not None:
            _check_levels(given["data"], given["levels"], self.index)
        if not hasattr(function, "__is_stateful_transform__"):
            return function(*args, **options)
        if not args:
            raise TypeError("the transform needs the column as its first argument")

        def transform(values: Any) -> Any:
            return function(values, *args[1:], **options, _state=state)

        values = args[0]
        if is_among(function, _NUMERIC) and not isinstance(values, dict | FactorValues):
            if isinstance(values, pd.Series) and is_numeric_dtype(values):
                values = values.to_numpy(float, na_value=np.nan)
            values = np.asarray(values)
            if values.dtype.kind in "biu":
                values = values.astype(float)
            if values.dtype.kind == "f" and values.ndim == 1 and np.isnan(values).any():
                return _on_complete_rows(transform, values)
        return transform(values)
