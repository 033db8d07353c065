"""The functions that every formula knows, and the calls of those that learn from the data."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from pandas.api.types import is_numeric_dtype

from lbsurv.errors import InputError, listed
from lbsurv.formula import budget
from lbsurv.formula.caps import MOST_SPLINE_DEGREE, check_design_size
from lbsurv.formula.stresses import STRESS_TERMS
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

# What a transform has learned from the fitted rows, such as a mean or a spline's knots.
State = dict[str, Any]


def offset(values: Any) -> Any:
    """Return the values as they are. The call marks a term whose coefficient is fixed at 1."""
    return values


def exp10(values: Any) -> Any:
    """Return 10 to the power of the values. formulaic's own exp10(x) is x to the tenth."""
    return np.power(10.0, values)


@stateful_transform
def ns(
    x: Any, df: int | None = None, knots: Any = None, Boundary_knots: Any = None, _state: Any = None
) -> Any:
    """Return a natural cubic spline that spans the same curves as R's ns().

    It is cr() with R's knots, which are quantiles of all the values and not of the distinct ones.
    As in R, every curve is 0 at the first knot.
    """
    if not _state:
        ends = np.sort([np.min(x), np.max(x)] if Boundary_knots is None else Boundary_knots)
        if knots is None:
            inside = x[(x >= ends[0]) & (x <= ends[1])]
            knots = np.quantile(inside, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        knots = np.atleast_1d(knots)
        if len(np.unique([*ends, *knots])) < len(knots) + 2:
            raise ValueError("two of its knots coincide. Lower df, or give knots=")
        _state["options"] = {"knots": knots, "lower_bound": ends[0], "upper_bound": ends[1]}
        _state["basis"] = {}
    options = _state["options"]
    if not len(options["knots"]):
        # With no inner knot the spline is a line, which cr() cannot make.
        return (x - options["lower_bound"]) / (options["upper_bound"] - options["lower_bound"])
    # Each of cr()'s columns is 1 at one knot and 0 at the others.
    _, *columns = TRANSFORMS["cr"](x, **options, _state=_state["basis"]).values()
    return dict(enumerate(columns, start=1))


KNOWN_NAMES: dict[str, Any] = {
    **TRANSFORMS,
    **STRESS_TERMS,
    "offset": offset,
    "sqrt": np.sqrt,
    "exp10": exp10,
    "ns": ns,
    "pd": pd,
}
MODULES = ("np", "pd", "contr")
# These belong to the syntax, so no function of the caller's replaces them.
RESERVED = ("offset", "Q")
_ELEMENTWISE = (
    "abs absolute ceil clip cos exp expm1 floor isin log log10 log1p log2 logical_and logical_not "
    "logical_or maximum minimum power round sign sin sqrt square tan tanh trunc"
)
ELEMENTWISE_NUMPY = frozenset(_ELEMENTWISE.split())
# The leading arguments of each transform that can give many columns.
_SIGNATURES: list[tuple[Any, str]] = [
    (TRANSFORMS["bs"], "x df knots degree"),
    (TRANSFORMS["cr"], "x df knots lower_bound upper_bound constraints"),
    (TRANSFORMS["cc"], "x df knots lower_bound upper_bound constraints"),
    (ns, "x df knots"),
    (TRANSFORMS["poly"], "x degree"),
    (TRANSFORMS["hashed"], "data levels contrasts"),
    (TRANSFORMS["C"], "data contrasts"),
    (pd.cut, "x bins"),
    (pd.qcut, "x q"),
]
# The arguments that say how many columns it gives.
_SIZES = ("df", "knots", "degree", "constraints", "levels", "contrasts", "bins", "q")
# The transforms that learn from a numeric column.
_NUMERIC = [
    KNOWN_NAMES[name] for name in ("bs", "cr", "cc", "ns", "poly", "center", "scale", "standardize")
]


def is_among(function: Any, functions: Iterable[Any]) -> bool:
    """Return whether it is one of the functions, by identity, as `in` would call its __eq__."""
    return any(function is other for other in functions)


def _leading_arguments(function: Any) -> list[str]:
    """Return the names that `_SIGNATURES` lists for the function, if any."""
    for transform, names in _SIGNATURES:
        if transform is function:
            return names.split()
    return []


def _size(value: Any) -> float:
    """Return the number of columns that an argument asks for: its value, or its length."""
    if isinstance(value, int | float | np.number):
        return 1e18 if value > 1e18 else max(float(value), 0.0)
    if isinstance(value, np.ndarray):
        return max(value.shape) if value.ndim else _size(value.item())
    if isinstance(value, list | tuple):
        return max([len(value), *(len(row) for row in value if isinstance(row, list | tuple))])
    if hasattr(value, "__len__") and not isinstance(value, str):
        return len(value)
    return 0


def width_of(value: Any) -> int:
    """Return how many columns a numeric value has."""
    if isinstance(value, dict):
        return sum(map(width_of, value.values()))
    return math.prod(getattr(value, "shape", ())[1:])


def _on_complete_rows(transform: Callable[[Any], Any], values: Any) -> Any:
    """Apply the transform to the values that are not NaN, and put NaN in the other rows."""
    complete = ~np.isnan(values)

    def with_all_rows(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: with_all_rows(column) for key, column in part.items()}
        all_rows = np.full((len(values), *np.shape(part)[1:]), np.nan)
        all_rows[complete] = part
        return all_rows

    return with_all_rows(transform(values[complete]))


def _binned(function: Any, state: State, x: Any, *args: Any, **options: Any) -> Any:
    """Call pd.cut or pd.qcut. Bins that the fitted rows gave are kept, and used for new rows."""
    if "edges" not in state:
        binned, state["edges"] = function(x, *args, **options, retbins=True)
        state["type"] = binned.dtype
        bins = args[0] if args else options.get("bins", 0)
        # Quantiles, or a count of bins, give edges that depend on the data.
        state["learned"] = function is pd.qcut or np.ndim(bins) == 0
        return binned
    if not state["learned"]:
        return function(x, *args, **options)
    if function is pd.qcut:
        closed_right = True
    elif len(args) > 1:
        closed_right = args[1]
    else:
        closed_right = options.get("right", True)
    return _in_fitted_bins(pd.Series(x), state, closed_right)


def _in_fitted_bins(values: pd.Series, state: State, closed_right: bool) -> pd.Series:
    """Put new values in the fitted rows' bins, and refuse any that lie outside them."""
    edges = state["edges"]
    codes = pd.cut(values, edges, closed_right, labels=False, include_lowest=True)
    is_outside = (codes.isna() & values.notna()).to_numpy()
    what = f"A value lies outside the fitted bins, {edges[0]} to {edges[-1]},"
    refuse(values.index, is_outside, what, "Give the bins' edges as a list.")
    if not isinstance(state["type"], pd.CategoricalDtype):
        return codes
    labels = pd.Categorical.from_codes(codes.fillna(-1).astype(int), dtype=state["type"])
    return pd.Series(labels, values.index)


def _check_levels(values: Any, levels: Any, index: pd.Index) -> None:
    """Refuse a value that is not among the `levels` given to C(), unless it is missing or blank."""
    column = pd.Series(np.asarray(values, object), index)
    unlisted = column[~column.isin(list(levels))].dropna().unique()
    not_blank = [value for value in unlisted if not isinstance(value, str) or value.strip()]
    is_unseen = column.isin(not_blank).to_numpy()
    what = f"C() meets the unseen category {listed(map(repr, column[is_unseen].unique()))}"
    refuse(index, is_unseen, what, f"Its levels= are {listed(map(repr, levels))}.")


def _as_numeric_array(values: Any) -> Array:
    """Return an array in which integers and booleans are floats, and missing numbers are NaN."""
    if isinstance(values, pd.Series) and is_numeric_dtype(values):
        values = values.to_numpy(float, na_value=np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "biu":
        return array.astype(float)
    return array


@dataclass
class TransformCalls:
    """Calls the transforms of one formula on some rows, and counts their columns beforehand."""

    index: pd.Index
    columns: float = 0.0
    # The columns that the latest C() or hashed() of each term asked for.
    declared: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def handles(function: Any) -> bool:
        """Return whether the function learns from the data or can give many columns."""
        is_stateful = getattr(function, "__is_stateful_transform__", False) is True
        return is_stateful or bool(_leading_arguments(function))

    def _count_columns(self, term: str, function: Any, arguments: Mapping[str, Any]) -> None:
        """Check the columns that a call asks for against the caps, and pay for them."""
        is_numeric = is_among(function, _NUMERIC)
        is_b_spline = function is TRANSFORMS["bs"]
        width = max(_size(arguments.get(name)) for name in _SIZES)
        degree = _size(arguments.get("degree"))
        if is_b_spline and degree > MOST_SPLINE_DEGREE:
            raise InputError(
                f"The spline {term!r} is too large: the limit on its degree is "
                f"{MOST_SPLINE_DEGREE}. The usual degree is 3."
            )
        if is_numeric:
            least_width = 3.0 if is_b_spline else 1.0
            width = max(width, least_width) * width_of(arguments.get("x"))
        elif "data" in arguments:
            self.declared[term] = width
        self.columns += max(width - 1, 0)
        check_design_size(len(self.index), self.columns, term)

        if is_numeric:
            cell_cost = budget.STORED_CELL * max(degree / 3, 1)
        elif function is TRANSFORMS["hashed"]:
            cell_cost = budget.COMPUTED_CELL + budget.PYTHON_STEP / max(width, 1)
        else:
            cell_cost = budget.COMPUTED_CELL
        budget.spend_on_columns(len(self.index), width, cell_cost, f"term {term!r}")

    def __call__(
        self, term: str, function: Any, state: State, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        """Call a transform. It fills an empty `state`, and otherwise applies what that holds."""
        names = _leading_arguments(function)
        arguments = dict(zip(names, args, strict=False)) | options
        if names:
            self._count_columns(term, function, arguments)
        if is_among(function, (pd.cut, pd.qcut)):
            return _binned(function, state, *args, **options)
        if function is TRANSFORMS["C"] and arguments.get("levels") is not None:
            _check_levels(arguments["data"], arguments["levels"], self.index)
        if not hasattr(function, "__is_stateful_transform__"):
            return function(*args, **options)
        if not args:
            raise TypeError("the transform needs the column as its first argument")

        def transform(values: Any) -> Any:
            return function(values, *args[1:], **options, _state=state)

        values = args[0]
        if is_among(function, _NUMERIC) and not isinstance(values, dict | FactorValues):
            values = _as_numeric_array(values)
            if values.dtype.kind == "f" and values.ndim == 1 and np.isnan(values).any():
                return _on_complete_rows(transform, values)
        return transform(values)
