"""A user's column in the one type that stands for all of its kind, and the checks on its text.

Whole numbers stay whole, text stays text, and dates keep their time zone. Nullable types are
used only where a value is missing.
"""

import decimal
import numbers
import re
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api import types

from lbsurv.errors import InputError, listed
from lbsurv.formula.tokens import written
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

_NUMBER_AS_TEXT = re.compile(r"\s*[-+\u2212<>]?\s*(\d[\d.,\s']*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_CODE = re.compile(r"\d+")
# Up to this many whole numbers written as text are taken for the labels of a factor.
_MOST_CODES = 12
# Text of this many characters is not matched against the patterns for numbers.
_LONGEST_NUMBER = 60
# From here on, floats no longer hold every whole number.
_EXACT_IN_FLOATS = 2**53
# The types that need no normalising. They are compared by identity, which is fast.
_PLAIN_TYPES = {id(np.dtype(kind)) for kind in (np.float64, np.int64, bool)}


def kind_of(column: Any) -> str:
    """Return NumPy's letter for the kind of a column's type; "O" for text and categories."""
    return str(getattr(column.dtype, "kind", "O"))


def is_categorical(column: Any) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_) and not isinstance(
        value, np.timedelta64
    )


def _distinct(column: pd.Series, name: str) -> tuple[Array, Array]:
    """Return each row's code, with -1 for a missing value, and the values that codes stand for.

    Callers append one entry to an array by code, so that the code -1 picks that entry.
    """
    if is_categorical(column):
        return column.cat.codes.to_numpy(), column.cat.categories.to_numpy(object)
    try:
        return pd.factorize(column.to_numpy(object))
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or other containers; give each row one value."
        ) from error


def is_plain_number(column: Any) -> bool:
    """Return whether this is a Series of a type that normalising leaves as it is."""
    return type(column) is pd.Series and id(column.dtype) in _PLAIN_TYPES


def is_missing(column: pd.Series, blanks: bool = True) -> Array:
    """Return a mask of the missing values. With `blanks`, blank text counts as missing too."""
    if is_plain_number(column):
        return np.isnan(column.values)
    if kind_of(column) != "O" or not blanks:
        return column.isna().to_numpy()
    codes, distinct = _distinct(column, str(column.name))
    return np.array([*map(_is_blank, distinct), True])[codes]


def _from_numbers(column: pd.Series) -> pd.Series:
    """Return a numeric column as floats, int64 or booleans, nullable only if it has to be."""
    kind = kind_of(column)
    is_numpy = isinstance(column.dtype, np.dtype)
    if kind == "f" or (kind == "u" and (column.dropna() >= 2**63).any()):
        is_single = str(column.dtype).lower() in ("float32", "float[pyarrow]")
        dtype = np.float32 if is_single else np.float64
        if is_numpy:
            values = column.to_numpy(dtype, copy=True)
        else:
            values = column.to_numpy(dtype, copy=True, na_value=np.nan)
    elif is_numpy or not column.hasnans:
        values = column.to_numpy(bool if kind == "b" else np.int64, copy=True)
    else:
        values = column.astype("boolean" if kind == "b" else "Int64").array
    return pd.Series(values, column.index, copy=False)


def _is_whole(value: Any) -> bool:
    """Return whether it is an integer, or a decimal that equals one and is not absurdly large."""
    if isinstance(value, decimal.Decimal):
        is_moderate = value.is_finite() and value.adjusted() < _LONGEST_NUMBER
        return is_moderate and value == value.to_integral_value()
    return isinstance(value, numbers.Integral)


def _from_object_numbers(column: pd.Series, distinct: Array) -> pd.Series:
    """Return Python's numbers as floats, or as int64 if only that holds them exactly."""
    if len(distinct) and all(map(_is_whole, distinct)):
        largest = max(abs(int(value)) for value in distinct)
        if _EXACT_IN_FLOATS <= largest < 2**63:
            exact = [None if pd.isna(value) else int(value) for value in column]
            return _from_numbers(pd.Series(pd.array(exact, "Int64"), column.index))
    return column.astype(float)


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    """Return a column of Python objects in the type that its values share, or else as objects."""
    codes, distinct = _distinct(column, name)
    blank = np.array([*map(_is_blank, distinct), True])
    filled = distinct[~blank[:-1]]
    values = np.where(codes < 0, np.nan, column.to_numpy(object))
    if all(isinstance(value, str) for value in filled) and not blank[codes].all():
        return pd.Series(values, column.index, object)
    present = pd.Series(np.where(blank[codes], np.nan, values), column.index, object)
    inferred = types.infer_dtype(present)
    try:
        if inferred in ("boolean", "integer") and all(abs(value) < 2**63 for value in filled):
            return _from_numbers(present.astype("boolean" if inferred == "boolean" else "Int64"))
        if all(map(_is_number, filled)):
            return _from_object_numbers(present, filled)
        if inferred in ("timedelta", "timedelta64"):
            return pd.to_timedelta(present)
        if inferred in ("datetime", "datetime64", "date"):
            zones = {str(getattr(value, "tzinfo", None)) for value in filled}
            return pd.to_datetime(present, utc=len(zones) > 1)
    except (OverflowError, ValueError) as error:
        raise InputError(f"Column {name!r} has a value out of range ({error}).") from error
    if inferred in ("period", "interval"):
        return pd.Series(present.tolist(), column.index)
    return pd.Series(values, column.index, object)


def normalise(column: pd.Series, name: str) -> pd.Series:
    """Return the same values in the standard type for their kind.

    The result is a copy, unless they are plain numbers already.
    """
    if is_plain_number(column):
        return column
    dtype = column.dtype
    kind = kind_of(column)
    if isinstance(dtype, pd.ArrowDtype) and (
        kind in "mM" or getattr(dtype.pyarrow_dtype, "ordered", False)
    ):
        converted = column.array.__arrow_array__().to_pandas()
        return normalise(converted.set_axis(column.index), name)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = pd.Index(list(dtype.categories), dtype=object, tupleize_cols=False)
        codes = column.cat.codes.to_numpy(copy=True)
        return pd.Series(pd.Categorical.from_codes(codes, labels, dtype.ordered), column.index)
    if kind == "c":
        raise InputError(f"Column {name!r} is complex; use its real part.")
    if kind in "biuf":
        return _from_numbers(column)
    if kind in "mM" and not isinstance(dtype, pd.SparseDtype):
        return column.copy()
    return _from_objects(column, name)


def _is_lost_in_float(value: Any) -> bool:
    """Return whether the float of this number may also be that of another label."""
    if _is_whole(value):
        return bool(abs(value) >= _EXACT_IN_FLOATS)
    return isinstance(value, decimal.Decimal) and decimal.Decimal(repr(float(value))) != value


def normalise_labels(column: pd.Series, name: str) -> pd.Series:
    """Act as `normalise`, for a column that names things, such as subjects, clusters or causes.

    Numbers that floats would round, such as ids of 20 digits, stay exact, as categories.
    """
    normalised = normalise(column, name)
    if kind_of(normalised) != "f" or kind_of(column) == "f":
        return normalised
    given = column.astype(object).where(normalised.notna().to_numpy(), None)
    codes, distinct = _distinct(given, name)
    if not any(map(_is_lost_in_float, distinct)):
        return normalised
    exact = np.array([int(value) if _is_whole(value) else value for value in distinct], object)
    labels = pd.Categorical.from_codes(codes, pd.Index(exact, dtype=object))
    return pd.Series(labels.reorder_categories(pd.Index(sorted(exact), dtype=object)), column.index)


def are_rounded_labels(column: pd.Series) -> bool:
    """Return whether these are floats so large that neighbouring whole numbers have merged."""
    if kind_of(column) != "f":
        return False
    values = column.to_numpy()
    return bool((np.spacing(np.abs(values[np.isfinite(values)])) > 1).any())


def in_general_type(column: pd.Series) -> pd.Series:
    """Return a column in a more forgiving type, for a second try at an expression.

    Integers become floats, which have negative powers. Dates go to UTC, so that they mix with those
    that have no zone. Text becomes a category.
    """
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None)
    if column.dtype == object:
        return column.astype("category")
    return column.astype(float) if kind_of(column) == "i" else column.copy()


def check_one_kind(column: pd.Series, name: str) -> None:
    """Refuse a column that mixes text with other values, naming the rows of the rarer kind."""
    if column.dtype != object:
        return
    codes, distinct = _distinct(column, name)
    text = np.array([*(isinstance(value, str) for value in distinct), False])
    # Hashes and the like are labels as they stand.
    are_labels = any(all(isinstance(v, kind) for v in distinct) for kind in (bytes, tuple, UUID))
    if not (text[:-1].all() or are_labels):
        is_text = text[codes]
        text_is_rarer = 0 < is_text.sum() <= len(is_text) / 2
        odd = is_text if text_is_rarer else ~is_text & (codes >= 0)
        what = f"Column {name!r} mixes text with other values, such as {column[odd].iloc[0]!r}"
        refuse(column.index, odd, what, "Make it all numbers (pd.to_numeric) or all text.")


def as_labels(column: pd.Series, name: str, blanks: bool = True) -> pd.Series:
    """Return a categorical of the labels that occur, in the column's own order or else sorted.

    With `blanks`, blank text counts as missing.
    """
    check_one_kind(column, name)
    if kind_of(column) == "f":
        column = column.astype(float)
    labels = column.astype("category").cat.remove_unused_categories()
    blank_labels = list(filter(_is_blank, labels.cat.categories)) if blanks else []
    return labels.cat.remove_categories(blank_labels)


def check_not_numbers_as_text(labels: pd.Series, name: str, as_factor: bool) -> bool:
    """Refuse text labels that are mostly numbers.

    With `as_factor`, a few whole numbers pass as the codes of a factor. Return whether they did.
    """
    texts = [str(label) for label in labels.cat.categories]
    codes = labels.cat.codes.to_numpy()

    def matches(pattern: re.Pattern[str] | str, missing: bool) -> Array:
        """Return whether each label matches, and then the answer for a missing value."""
        is_match = (
            len(text) < _LONGEST_NUMBER and bool(re.fullmatch(pattern, text)) for text in texts
        )
        return np.array([*is_match, missing])

    numeric = matches(_NUMBER_AS_TEXT, missing=False)
    if numeric[codes].sum() <= (codes >= 0).sum() / 2:
        return False
    coded = matches(_CODE, missing=False)
    if as_factor and (coded == numeric).all() and len(texts) <= min(_MOST_CODES, len(codes) / 2):
        return True
    clean = matches(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", missing=True)
    # The message points to the rows that would not convert as they are, if there are any.
    rows = codes >= 0 if clean[codes].all() else ~clean[codes]
    refuse(
        labels.index,
        rows,
        f"Column {name!r} holds numbers written as text, such as {texts[codes[rows][0]]!r}",
        "Convert it with pd.to_numeric, after removing stray spaces and replacing decimal commas "
        f"(read_csv takes decimal=','). If it is a factor, write C({written(name)}).",
    )
    return False


def check_labels_differ(labels: pd.Series, name: str, ignore_case: bool) -> None:
    """Refuse labels that differ only by spaces around them, or by case where that misleads."""
    seen: dict[str, str] = {}
    for label in labels.value_counts().index:
        if not isinstance(label, str):
            continue
        spelling = label.strip().casefold() if ignore_case else label.strip()
        first = seen.setdefault(spelling, label)
        if first != label:
            what = f"Column {name!r} has both {first!r} and {label!r}, the second"
            remedy = "Spell each label one way, for example with .str.strip()."
            refuse(labels.index, (labels == label).to_numpy(), what, remedy)


def as_column(values: Any, name: str, index: pd.Index) -> pd.Series:
    """Return an expression's value as a normalised column on the rows of `index`."""
    if is_plain_number(values) and values.index is index:
        return values
    if np.ndim(values) == 0:
        values = [values] * len(index)
    if np.shape(values) != (len(index),):
        raise InputError(f"{name!r} must give one value for each of the {len(index)} rows.")
    if not isinstance(values, pd.Series):
        is_text = np.asarray(values).dtype.kind == "U"
        values = pd.Series(values, index, dtype=object if is_text else None)
    elif not values.index.equals(index):
        is_reordered = values.index.is_unique and index.isin(values.index).all()
        values = values.reindex(index) if is_reordered else values.set_axis(index)
    return values.copy() if is_plain_number(values) else normalise(values, name)


def as_numbers(values: Any, name: str, index: pd.Index) -> tuple[Array, bool]:
    """Return a flat float array, and whether it came from durations, which count in days."""
    column = as_column(values, name, index)
    if is_plain_number(column):
        return np.asarray(column.values, float), False
    if is_categorical(column):
        column = normalise(column.astype(object), name)
    if kind_of(column) == "O":
        labels = as_labels(column, name)
        check_not_numbers_as_text(labels, name, as_factor=False)
        what = f"{name!r} must be numeric, but holds text such as {labels.dropna().iloc[0]!r}"
        refuse(index, labels.notna().to_numpy(), what, "Convert it to numbers.")
    if kind_of(column) == "M":
        raise InputError(
            f"{name!r} holds dates. Subtract the start date, as in Surv(end - start, event)."
        )
    if kind_of(column) == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float), True
    return column.astype(float).to_numpy(), False


def _like_fitted_numbers(new: pd.Series, fitted: pd.Series, name: str) -> pd.Series | None:
    """Return new values in a fitted numeric or boolean type, or None if they do not suit it."""
    kind = kind_of(fitted)
    values, is_duration = as_numbers(new, name, new.index)
    if is_duration:
        return None
    present = values[~np.isnan(values)]
    if kind == "b":
        return _from_numbers(new.astype("boolean")) if np.isin(present, (0, 1)).all() else None
    if kind == "i" and (present == np.round(present)).all() and (np.abs(present) < 2**63).all():
        return _from_numbers(new.astype("Int64"))
    return pd.Series(values, new.index, fitted.dtype if kind == "f" else float)


def like_fitted(column: pd.Series, fitted: pd.Series, name: str) -> pd.Series:
    """Return a column of new data in the type that the fit saw, so that terms mean the same."""
    if is_categorical(fitted):
        return in_categories(normalise_labels(column, name), fitted.dtype, f"Column {name!r}")
    new = normalise(column, name)
    kind = kind_of(fitted)
    if is_categorical(new):
        new = normalise(new.astype(object), name)
    if new.isna().all():
        dtype = {"b": "boolean", "i": "Int64"}.get(kind, fitted.dtype)
        missing_value = np.nan if kind == "O" else None
        return pd.Series([missing_value] * len(new), new.index, dtype)
    if kind in "bif":
        converted = _like_fitted_numbers(new, fitted, name)
        if converted is not None:
            return converted
    elif kind == kind_of(new) == "M":
        zone = fitted.dt.tz
        return new.dt.tz_localize(zone) if new.dt.tz is None else new.dt.tz_convert(zone)
    elif kind == kind_of(new):
        if types.infer_dtype(fitted) == "string":
            check_one_kind(new, name)
        return new
    expected = {"O": "text", "m": "durations", "M": "dates", "b": "booleans"}.get(kind, "numbers")
    raise InputError(
        f"Column {name!r} must hold {expected}, as in the fit, not the unseen category or value "
        f"{new.dropna().iloc[0]!r}."
    )


def check_seen(column: pd.Series, known: list[Any], what: str) -> None:
    """Refuse labels that are neither missing nor among the `known` ones of the fit."""
    labels = column.astype(object)
    unseen = ~(is_missing(column) | labels.isin(known).to_numpy())
    categories = listed(map(repr, labels[unseen].unique()))
    remedy = f"The fit knows {listed(map(repr, known))}."
    refuse(column.index, unseen, f"{what} has the unseen category {categories}", remedy)


def in_categories(column: pd.Series, dtype: pd.CategoricalDtype, what: str) -> pd.Series:
    """Return the labels coded as the fitted ones were, refusing any that the fit did not see."""
    known = list(dtype.categories)
    check_seen(column, known, what)
    codes, distinct = _distinct(column, what)
    place = {label: code for code, label in enumerate(known)}
    recoded = np.array([*(place.get(label, -1) for label in distinct), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(recoded, dtype=dtype), column.index)


def frame_of(columns: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Return a frame of normalised columns, which must be in the order of the index.

    It shares no memory with the user's data: normalising has copied all but plain numbers.
    """
    index = index.copy(deep=True)
    arrays = {}
    for name, column in columns.items():
        if is_plain_number(column):
            arrays[name] = column.values.copy()
        else:
            arrays[name] = pd.Series(column.array, index, column.dtype, copy=False)
    return pd.DataFrame(arrays, index, copy=False)


def rows_of(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Return the rows of a mask, with plain types for columns that no longer have missing
    values."""
    if rows.all():
        return frame
    part = frame[rows]
    return frame_of({name: normalise(part[name], name) for name in part}, part.index)
