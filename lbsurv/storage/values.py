"""Columns, labels and arrays as plain JSON values, and back."""

import datetime
import decimal
import math
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from lbsurv.errors import InputError, check_choice
from lbsurv.formula import budget
from lbsurv.numerics.autodiff import Array

# A zone's name may be a path to some libraries; only plain names are looked up.
_PLAIN_ZONE = re.compile(r"(?!dateutil|tzlocal)[A-Za-z][\w+-]*(/[\w+-]+)*", re.ASCII)
_FLOATS = ("float64", "float32")
_WHOLE = {"int64": int, "Int64": int, "bool": bool, "boolean": bool}
_LONGEST_TEXT_IN_ARRAY = 1_000
# An untrusted date, duration or decimal may be written in at most so many characters.
_LONGEST_SCALAR = 100
# Arithmetic on a decimal with a larger exponent could take very long.
_LARGEST_EXPONENT = 400
_SEQUENCES: dict[str, Any] = {"list": list | range, "tuple": tuple, "array": np.ndarray, "set": set}


def checked(value: Any, kind: Any) -> Any:
    """A stored value, which must be of this type."""
    if not isinstance(value, kind):
        raise TypeError(f"{str(value)[:40]!r} is of the wrong type")
    return value


def read_texts(stored: Any) -> list[str]:
    return [checked(text, str) for text in checked(stored, list)]


def read_count(stored: Any, below: float = 2**63) -> int:
    if not 0 <= checked(stored, int | float) < below or stored != int(stored):
        raise ValueError(f"{stored} is not a count")
    return int(stored)


def write_floats(values: Any) -> Any:
    """Nested lists. JSON has no infinities or NaN, so those are written as text."""
    array = np.asarray(values, float)
    if np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def read_floats(stored: Any) -> Array:
    return np.array(stored, dtype=object).astype(float)


def write_value(value: Any) -> Any:
    """A label or a constant; what JSON lacks becomes {"type": ..., "value": ...}."""
    if isinstance(value, np.datetime64 | datetime.datetime) and not pd.isna(value):
        stamp = pd.Timestamp(value)
        zone = None if stamp.tz is None else str(stamp.tz)
        return {"type": "timestamp", "value": [stamp.isoformat(), zone]}
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "value": str(value)}
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return {"type": "duration", "value": pd.Timedelta(value).isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    for name, kind in (("date", datetime.date), ("decimal", decimal.Decimal)):
        if isinstance(value, kind):
            return {"type": name, "value": str(value)}
    if isinstance(value, pd.Period):
        return {"type": "period", "value": [str(value), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {
            "type": "interval",
            "value": [write_value(value.left), write_value(value.right), value.closed],
        }
    if isinstance(value, dict | pd.Series):
        pairs = [write_value(pair) for pair in value.items()]
        return {"type": "dict" if isinstance(value, dict) else "series", "value": pairs}
    for name, kinds in _SEQUENCES.items():
        if isinstance(value, kinds):
            return {"type": name, "value": [write_value(item) for item in value]}
    raise InputError(
        f"A value of type {type(value).__name__} cannot be saved; use text or numbers for labels "
        "and the index."
    )


def _read_timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    return stamp.tz_convert(zone) if zone is not None and _PLAIN_ZONE.fullmatch(zone) else stamp


def _write_zone(zone: datetime.tzinfo) -> str | float:
    """A name, or else seconds east of UTC."""
    for name in (str(zone), str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]):
        if _PLAIN_ZONE.fullmatch(name):
            return name
    return (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _read_zone(stored: Any) -> Any:
    if not isinstance(stored, str):
        return datetime.timezone(datetime.timedelta(seconds=stored))
    if not _PLAIN_ZONE.fullmatch(stored):
        raise ValueError("a time zone has no plain name")
    return stored


def _read_array(items: list[Any]) -> Array:
    """Return an array, of objects if it has a long text, whose room every item would take."""
    array = np.array(items, dtype=object)
    longest = max((len(item) for item in array.flat if isinstance(item, str)), default=1)
    if longest > _LONGEST_TEXT_IN_ARRAY:
        return array
    budget.spend(array.size * longest * budget.STORED_CELL / 2, "constant")
    return np.array(items)


_READERS: dict[str, Any] = {
    "timestamp": lambda parts: _read_timestamp(*parts),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "duration": pd.Timedelta,
    "float": float,
    "date": datetime.date.fromisoformat,
    "decimal": decimal.Decimal,
    "period": lambda parts: pd.Period(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "list": list,
    "tuple": tuple,
    "array": _read_array,
    "set": set,
    "dict": dict,
    "series": lambda pairs: pd.Series(dict(pairs)),
}


def _check_small(kind: str, value: Any) -> None:
    """Refuse an untrusted scalar that would be costly to read or to compute with."""
    if not budget.current():
        return
    is_large = len(str(value)) > _LONGEST_SCALAR
    if is_large or (
        kind == "decimal" and abs(decimal.Decimal(value).adjusted()) > _LARGEST_EXPONENT
    ):
        raise budget.NeedsTrust(f"The file holds a {kind} that is not small and plain.")


def read_values(stored: Any, are_keys: bool = False) -> list[Any]:
    """Return a list of values. With `are_keys` they are pairs, whose first will be looked up."""
    items = [read_value(item) for item in checked(stored, list)]
    if len(items) > 1 and budget.current():
        keys = (item[0] for item in items) if are_keys else items
        # Unequal values with one hash make a table of them take the square of their number.
        distinct = {repr(k): k for k in keys if not isinstance(k, str) and is_hashable(k)}
        counts = np.unique([hash(key) for key in distinct.values()], return_counts=True)[1]
        budget.spend(float(counts @ (counts - 1)) * budget.PYTHON_STEP, "set of values")
    return items


def read_value(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return checked(stored, str | int | float | None)
    kind, value = stored["type"], stored["value"]
    if kind in (*_SEQUENCES, "dict", "series", "interval"):
        value = read_values(value, kind in ("dict", "series"))
    else:
        _check_small(kind, value)
    budget.spend(budget.PANDAS_CALL if kind == "series" else budget.PYTHON_STEP, "constant")
    return _READERS[kind](value)


def write_column(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "type": "category",
            "labels": [write_value(label) for label in dtype.categories],
            "ordered": bool(dtype.ordered),
            "values": column.cat.codes.tolist(),
        }
    if dtype.kind == "O":
        codes, labels = pd.factorize(column)
        return {
            "type": "object",
            "labels": list(map(write_value, labels)),
            "values": codes.tolist(),
        }
    if dtype.kind in "mM":
        stored = {"type": "duration" if dtype.kind == "m" else "timestamp", "unit": column.dt.unit}
        if isinstance(dtype, pd.DatetimeTZDtype):
            stored["zone"] = _write_zone(dtype.tz)
            column = column.dt.tz_convert(None)
        return stored | {"values": column.to_numpy().view("int64").tolist()}
    if dtype.kind == "f":
        return {"type": str(dtype), "values": write_floats(column)}
    return {"type": str(dtype), "values": column.to_numpy(object, na_value=None).tolist()}


def read_column(stored: dict[str, Any]) -> pd.Series:
    kind = stored["type"]
    values = checked(stored["values"], list)
    if kind in ("category", "object"):
        labels = read_values(stored["labels"])
        coded = pd.Categorical.from_codes(
            np.array(values, int),
            pd.Index(labels, dtype=object, tupleize_cols=False),
            kind == "category" and bool(stored["ordered"]),
        )
        return pd.Series(coded, dtype=object if kind == "object" else None)
    if kind in ("duration", "timestamp"):
        check_choice("unit of time", stored["unit"], ("s", "ms", "us", "ns"))
        dtype = f"{'m' if kind == 'duration' else 'M'}8[{stored['unit']}]"
        column = pd.Series(np.array(values, "int64").view(dtype))
        if "zone" in stored:
            return column.dt.tz_localize("UTC").dt.tz_convert(_read_zone(stored["zone"]))
        return column
    if kind in _FLOATS:
        with np.errstate(over="ignore"):
            return pd.Series(read_floats(values).astype(kind))
    return pd.Series([None if v is None else _WHOLE[kind](v) for v in values], dtype=kind)


def cost_of_a_pass(stored: dict[str, Any]) -> float:
    """The steps that one operation on a stored column may take. Text is read anew in each row."""
    n_rows = len(stored["values"])
    if stored["type"] not in ("category", "object"):
        return budget.PANDAS_CALL + n_rows * budget.COMPUTED_CELL
    longest = max(map(len, map(str, stored["labels"])), default=0)
    return budget.PANDAS_CALL + n_rows * (30 + longest / 2) + len(stored["labels"]) * 300


def cost_of_a_use(constant: Any, n_rows: int) -> float:
    """The steps that a stored constant adds to an operation. Python compares a decimal itself."""
    text = str(constant)
    steps = len(text) * 30.0
    if "'decimal'" in text:
        steps += n_rows * budget.PYTHON_STEP / 2
    return steps


def write_index(index: pd.Index) -> dict[str, Any]:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return {
        "names": [write_value(name) for name in index.names],
        "levels": [[write_value(v) for v in level] for level in levels],
    }


def read_index(stored: dict[str, Any]) -> pd.Index:
    names = [read_value(name) for name in stored["names"]]
    budget.spend(len(stored["levels"]) * 3 * budget.PANDAS_CALL, "index")
    levels = [pd.Index(read_values(level), tupleize_cols=False) for level in stored["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return levels[0].rename(names[0])
