"""Reading a user's table: every dtype becomes floats, categories, dates or durations."""

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from lbsurv.errors import InputError, listed, unknown
from lbsurv.numerics.autodiff import Array

_NUMBER_AS_TEXT = re.compile(r"\s*[-+\u2212<>]?\s*(\d[\d.,\s']*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_CODE = re.compile(r"\d+")
# Up to this many whole numbers written as text are taken for the labels of a factor.
_MOST_CODES = 12


def rows_text(index: pd.Index, rows: Array) -> str:
    """'row 3' or 'rows 3, 7', by the labels of the user's index."""
    chosen = np.flatnonzero(rows)
    shown = listed(index[chosen[:8]]) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")
    return f"row {shown}" if len(chosen) == 1 else f"rows {shown}"


def refuse(index: pd.Index, rows: Array, what: str, remedy: str) -> None:
    """Raise if any of `rows` is set, naming them."""
    if np.any(rows):
        raise InputError(f"{what} in {rows_text(index, rows)}. {remedy}")


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list())
    return pd.Categorical(values) if type(column.dtype).__name__ == "Categorical" else values


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas view of a frame, a dict of columns, a polars frame or an Arrow table."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    elif isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if not isinstance(data, Mapping):
        raise InputError(
            f"{what} must be a pandas or polars DataFrame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    try:
        scalars = all(np.ndim(column) == 0 for column in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    except (ValueError, TypeError) as error:
        sizes = listed(f"{name}: {len(v)}" for name, v in data.items() if hasattr(v, "__len__"))
        raise InputError(
            f"The columns of {what} must be flat and equally long ({sizes})."
        ) from error


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table.columns:
        raise unknown("column", name, table.columns)
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have {column.shape[1]} columns called {name!r}; keep one.")
    return column


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _from_objects(values: Array, name: str, index: pd.Index) -> pd.Series:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or other containers; give each row one value."
        ) from error
    if all(_is_number(value) for value in distinct):
        return pd.Series(np.r_[np.array(distinct, float), np.nan][codes])
    inferred = types.infer_dtype(distinct)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(pd.Series(values))
    if inferred in ("datetime", "datetime64", "date"):
        return pd.to_datetime(pd.Series(values), utc=True).dt.tz_localize(None)
    text = np.array([isinstance(value, str) for value in distinct])
    if not text.all():
        rows = np.r_[text, False][codes]
        odd = rows if 0 < rows.sum() <= len(rows) / 2 else ~rows & (codes >= 0)
        what = f"Column {name!r} mixes text with other values, such as {values[odd][0]!r}"
        refuse(index, odd, what, "Make it all numbers (pd.to_numeric) or all text.")
    labels = sorted(str(label) for label in distinct if label.strip())
    if not labels:
        return pd.Series(np.full(len(values), np.nan))
    position = {label: i for i, label in enumerate(labels)}
    recoded = np.array([*(position.get(label, -1) for label in distinct), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(recoded, pd.Index(labels, dtype=object)))


def normalise(column: pd.Series, name: str) -> pd.Series:
    """The column on a fresh index. Blank text counts as missing."""
    dtype, kind = column.dtype, getattr(column.dtype, "kind", "O")
    if isinstance(dtype, pd.CategoricalDtype):
        labels = pd.Index(list(dtype.categories), dtype=object, tupleize_cols=False)
        return pd.Series(
            pd.Categorical.from_codes(column.cat.codes.to_numpy(), labels, dtype.ordered)
        )
    if kind == "c":
        raise InputError(f"Column {name!r} is complex; use its real part.")
    if kind in "biuf":
        if isinstance(dtype, np.dtype):
            return pd.Series(column.to_numpy(float), copy=False)
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if isinstance(dtype, np.dtype) and kind in "mM":
        return column.reset_index(drop=True)
    return _from_objects(column.to_numpy(object), name, column.index)


def is_boolean(column: pd.Series) -> bool:
    return getattr(column.dtype, "kind", "O") == "b" or (
        column.dtype == object and types.infer_dtype(column) == "boolean"
    )


def is_categorical(column: Any) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def check_not_numbers_as_text(
    column: pd.Series, name: str, index: pd.Index, as_factor: bool
) -> bool:
    """Refuse a text column that is mostly numbers. True if it passes as a factor of few codes."""
    labels = [str(label) for label in column.cat.categories]
    codes = column.cat.codes.to_numpy()
    numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(label)) for label in labels] + [False])
    if numeric[codes].sum() <= (codes >= 0).sum() / 2:
        return False
    coded = np.array([bool(_CODE.fullmatch(label)) for label in labels] + [False])
    if as_factor and (coded == numeric).all() and len(labels) <= min(_MOST_CODES, len(codes) / 2):
        return True
    clean = np.array(
        [bool(re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", s)) for s in labels] + [True]
    )
    rows = ~clean[codes] if not clean[codes].all() else codes >= 0
    refuse(
        index,
        rows,
        f"Column {name!r} holds numbers written as text, such as {labels[codes[rows][0]]!r}",
        "Convert it with pd.to_numeric, after removing stray spaces and replacing decimal commas "
        f"(read_csv takes decimal=','). If it is a factor, write C({name}).",
    )
    return False


def check_labels_differ(column: pd.Series, name: str, index: pd.Index, ignore_case: bool) -> None:
    """Refuse labels that differ only by spaces around them, or by case where that misleads."""
    seen: dict[str, Any] = {}
    for label in column.value_counts().loc[lambda counts: counts > 0].index:
        if isinstance(label, str):
            first = seen.setdefault(
                label.strip().casefold() if ignore_case else label.strip(), label
            )
            if first != label:
                what = f"Column {name!r} has both {first!r} and {label!r}, the second"
                remedy = "Spell each label one way, for example with .str.strip()."
                refuse(index, (column == label).to_numpy(), what, remedy)


def as_numbers(values: Any, name: str, index: pd.Index) -> tuple[Array, bool]:
    """A flat float array, and whether it came from durations, which are counted in days."""
    if np.ndim(values) == 0:
        values = [values] * len(index)
    if np.shape(values) != (len(index),):
        raise InputError(f"{name!r} must give one value for each of the {len(index)} rows.")
    column = normalise(pd.Series(values).set_axis(index), name)
    if is_categorical(column):
        column = normalise(column.astype(object).set_axis(index), name)
    if is_categorical(column):
        check_not_numbers_as_text(column, name, index, as_factor=False)
        what = f"{name!r} must be numeric, but holds text such as {column.dropna().iloc[0]!r}"
        refuse(index, column.notna().to_numpy(), what, "Convert it to numbers.")
    if column.dtype.kind == "M":
        raise InputError(
            f"{name!r} holds dates. Subtract the start date, as in Surv(end - start, event)."
        )
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float), True
    return column.to_numpy(float), False
