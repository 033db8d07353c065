"""One reader for each kind of argument: numbers, times, sizes, and values for labelled rows."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.errors import DataWarning, InputError, check_count, listed, warn
from lbsurv.numerics.autodiff import Array

_DAY = pd.Timedelta(days=1)


class Cap(NamedTuple):
    """The most of something that one call may ask for, and what to do about a call beyond it."""

    most: int
    counted: str
    remedy: str

    def check(self, sizes: dict[str, int]) -> None:
        """Refuse a request whose sizes, by their names, multiply to more than the cap."""
        # Python's integers do not overflow, as NumPy's would.
        if math.prod(map(int, sizes.values())) <= self.most:
            return
        asked = " by ".join(f"{size:,} {name}" for name, size in sizes.items() if size != 1)
        raise InputError(
            f"This asks for {asked}, and the limit is {self.most:,} {self.counted}. {self.remedy}"
        )

    def check_count(self, name: str, value: int, least: int = 1) -> None:
        """Refuse an argument that is not a whole number from `least` to the cap."""
        check_count(name, value, least)
        self.check({f"{self.counted} ({name})": value})


# Each cap is checked before the memory is taken. A plain value takes about 25 bytes while it is
# computed, one of a multi-state model 120, and one with an interval from 200 to 1,300.
_IN_PARTS = "Ask for fewer, or make several calls with a part of them each."
CELLS = Cap(250_000_000, "values in one call", _IN_PARTS)
STATE_CELLS = Cap(50_000_000, "values of states in one call", _IN_PARTS)
INTERVAL_CELLS = Cap(20_000_000, "values with intervals in one call", _IN_PARTS)
# A population is summed in blocks, so this one bounds the time and not the memory.
POPULATION_CELLS = Cap(10_000_000_000, "values to average in one call", _IN_PARTS)
POINTS = Cap(1_000_000, "points in one call", _IN_PARTS)
STATE_POINTS = Cap(100_000, "times for a model of several states", _IN_PARTS)
SETTINGS = Cap(10_000, "settings or groups", "Ask for fewer.")
DRAWS = Cap(10_000_000, "draws", "Ask for fewer.")
REFITS = Cap(1_000_000, "refits", "Ask for fewer; some thousands are usually enough.")


def size_of(values: Any) -> int:
    """Return the number of values in an argument, without making an array of them."""
    if isinstance(values, range):
        # len() fails for a very long range.
        return max(-((values.start - values.stop) // values.step), 0)
    if isinstance(values, list | tuple):
        return len(values) * size_of(values[0]) if values else 0
    return math.prod(getattr(values, "shape", ()))


def _number(value: Any, durations: bool) -> float:
    """Return one Python object as a float. A duration is in days, if `durations` are allowed."""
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
    """Return the values as a new float array, or raise a TypeError or a ValueError."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _floats(values.data, durations))
    array = np.asarray(values)
    if array.dtype.kind == "m" and isinstance(values, list | tuple):
        # NumPy would read a plain number among durations in their unit.
        array = np.array(values, dtype=object)
    if array.dtype.kind == "m" and durations:
        unit, _ = np.datetime_data(array.dtype)
        # NumPy does not divide years or months by days, but converts them at their mean length.
        if unit in ("Y", "M"):
            array = array.astype("m8[s]")
        return np.asarray(array / np.timedelta64(1, "D"))
    if array.dtype.kind in "mMc":  # durations, dates and complex numbers
        raise TypeError("not real numbers")
    if array.dtype.kind == "O":
        return np.array([_number(item, durations) for item in array.flat]).reshape(array.shape)
    return array.astype(float)


def read_numbers(name: str, values: Any) -> Array:
    """Return a new float array of the same shape, with NaN for what is missing or masked.

    Here and in the other readers, `name` is the argument's name, for the error message.
    """
    CELLS.check({f"values of {name}": size_of(values)})
    try:
        return _floats(values, durations=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a number or an array of numbers, not {_shown(values)}."
        ) from error


def read_times(name: str, values: Any) -> Array:
    """Act as `read_numbers`, but also accept durations, which are counted in days."""
    CELLS.check({f"values of {name}": size_of(values)})
    try:
        return _floats(values, durations=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a number, a duration or an array of them, not {_shown(values)}. "
            "Turn dates into durations by subtracting the start date."
        ) from error


def _shown(values: Any) -> str:
    """Return the values as one short line, for an error message."""
    return " ".join(repr(values).split())[:80]


def flat_points(name: str, numbers: Array) -> Array:
    """Return times or probabilities as a flat array, and refuse any negative or missing one."""
    points = np.atleast_1d(numbers)
    if points.ndim != 1 or not len(points) or not (points >= 0).all():
        raise InputError(
            f"{name} must be one number or a flat list of numbers, none negative or missing."
        )
    return points


def read_points(name: str, values: Any, is_time: bool = True, cap: Cap = POINTS) -> Array:
    """Return the times, or else the probabilities, at which to predict, as a flat array."""
    cap.check({f"values of {name}": size_of(values)})
    return flat_points(name, read_times(name, values) if is_time else read_numbers(name, values))


def read_positive(name: str, value: Any, is_time: bool = False) -> float:
    """Return one positive, finite number. If it `is_time`, it may be given as a duration."""
    number = read_times(name, value) if is_time else read_numbers(name, value)
    if isinstance(value, str) or number.shape != () or not 0 < number < np.inf:
        unit = " in the unit of time, or a duration" if is_time else ""
        raise InputError(f"{name} must be a positive number{unit}, not {_shown(value)}.")
    return float(number)


def aligned(name: str, value: Any, index: pd.Index, or_in_order: bool = False) -> Any:
    """Return a Series or frame with its rows in the order of `index`, and anything else as it is.

    With `or_in_order`, one that shares no label with the index is paired by position, with a
    warning.
    """
    if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(index):
        return value
    is_comparable = value.index.nlevels == index.nlevels
    is_matched = index.isin(value.index) if is_comparable else np.zeros(len(index), bool)
    if is_matched.all() and value.index.is_unique:
        return value.reindex(index)
    if or_in_order and len(value) == len(index) and not is_matched.any():
        warn(
            f"{name} shares no label with the rows that it goes with, so it is paired with them "
            "in order. Give both the same index.",
            DataWarning,
        )
        return value
    if is_matched.all():
        fault = "repeats labels"
    else:
        fault = f"lacks the labels {listed(index[~is_matched][:9])}"
    raise InputError(
        f"{name} has another index than the data's: it {fault}. Align it, or pass its values "
        "without an index."
    )


def one_per_row(name: str, value: Any, index: pd.Index, or_in_order: bool = False) -> Any:
    """Act as `aligned`, but take a frame of one column for that column."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    return aligned(name, value, index, or_in_order)


def by_parameter(name: str, value: Any, names: Sequence[str], square: bool = False) -> Any:
    """Return the values of a Series or frame in the order of the parameters' `names`.

    A frame's columns are reordered, and if `square` also its rows. Labels that name no parameter at
    all, such as 0, 1, 2, leave the order as it is. Anything without labels is returned as it is.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    parameter_axes = [value.ndim - 1]
    if square and value.ndim == 2:
        parameter_axes = [0, 1]
    for axis in parameter_axes:
        labels = value.axes[axis]
        if labels.isin(names).any():
            if len(labels) != len(names) or set(labels) != set(names):
                raise InputError(
                    f"{name} is labelled {listed(labels)}, but needs each of {listed(names, 30)}."
                )
            value = value.take(labels.get_indexer(names), axis=axis)
    return value.to_numpy()
