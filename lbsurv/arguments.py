"""One reader for each kind of argument: numbers, times, and values that go with labelled rows."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.errors import DataWarning, InputError, listed, warn
from lbsurv.numerics.autodiff import Array

_DAY = pd.Timedelta(days=1)


def _number(value: Any, durations: bool) -> float:
    if value is None or value is pd.NA or value is pd.NaT:
        return np.nan
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if not durations:
            raise TypeError("a duration")
        return np.nan if pd.isna(value) else pd.Timedelta(value) / _DAY
    if isinstance(value, np.datetime64 | complex):
        raise TypeError("not a real number")
    return float(value)


def _floats(values: Any, durations: bool) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _floats(values.data, durations))
    array = np.asarray(values)
    if array.dtype.kind == "m" and isinstance(values, list | tuple):
        # NumPy would read a plain number among durations in their unit.
        array = np.array(values, dtype=object)
    if array.dtype.kind == "m" and durations:
        if np.datetime_data(array.dtype)[0] in ("Y", "M"):
            array = array.astype("m8[s]")
        return np.asarray(array / np.timedelta64(1, "D"))
    if array.dtype.kind in "mMc":
        raise TypeError("not real numbers")
    if array.dtype.kind == "O":
        return np.array([_number(item, durations) for item in array.flat]).reshape(array.shape)
    return array.astype(float)


def read_numbers(name: str, values: Any) -> Array:
    """A new float array of the same shape, with NaN for what is missing or masked."""
    try:
        return _floats(values, durations=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a number or an array of numbers, not {_shown(values)}."
        ) from error


def read_times(name: str, values: Any) -> Array:
    """As `read_numbers`, with durations counted in days."""
    try:
        return _floats(values, durations=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a number, a duration or an array of them, not {_shown(values)}. "
            "Turn dates into durations by subtracting the start date."
        ) from error


def _shown(values: Any) -> str:
    return " ".join(repr(values).split())[:80]


def flat_points(name: str, numbers: Array) -> Array:
    """Times or probabilities to evaluate something at."""
    points = np.atleast_1d(numbers)
    if points.ndim != 1 or not len(points) or not (points >= 0).all():
        raise InputError(
            f"{name} must be one number or a flat list of numbers, none negative or missing."
        )
    return points


def read_positive(name: str, value: Any, is_time: bool = False) -> float:
    number = read_times(name, value) if is_time else read_numbers(name, value)
    if isinstance(value, str) or number.shape != () or not 0 < number < np.inf:
        unit = " in the unit of time, or a duration" if is_time else ""
        raise InputError(f"{name} must be a positive number{unit}, not {_shown(value)}.")
    return float(number)


def aligned(name: str, value: Any, index: pd.Index, or_in_order: bool = False) -> Any:
    """A Series or frame with its rows in the order of `index`; anything else as it is.

    With `or_in_order`, one that shares no label with the index is paired by position, with a
    warning.
    """
    if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(index):
        return value
    comparable = value.index.nlevels == index.nlevels
    found = index.isin(value.index) if comparable else np.zeros(len(index), bool)
    if found.all() and value.index.is_unique:
        return value.reindex(index)
    if or_in_order and len(value) == len(index) and not found.any():
        warn(
            f"{name} shares no label with the rows that it goes with, so it is paired with them "
            "in order. Give both the same index.",
            DataWarning,
        )
        return value
    fault = "repeats labels" if found.all() else f"lacks the labels {listed(index[~found][:9])}"
    raise InputError(
        f"{name} has another index than the data's: it {fault}. Align it, or pass its values "
        "without an index."
    )


def one_per_row(name: str, value: Any, index: pd.Index, or_in_order: bool = False) -> Any:
    """As `aligned`, with a frame of one column taken for that column."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    return aligned(name, value, index, or_in_order)


def by_parameter(name: str, value: Any, names: Sequence[str], square: bool = False) -> Any:
    """A Series, or a frame's columns (and rows if `square`), in the order of the parameters.

    Labels that name no parameter at all, such as 0, 1, 2, leave the order as it is.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    for axis in (0, 1) if square and value.ndim == 2 else (value.ndim - 1,):
        labels = value.axes[axis]
        if labels.isin(names).any():
            if len(labels) != len(names) or set(labels) != set(names):
                raise InputError(
                    f"{name} is labelled {listed(labels)}, but needs each of {listed(names, 30)}."
                )
            value = value.take(labels.get_indexer(names), axis=axis)
    return value.to_numpy()
