"""Columns, labels and arrays as plain JSON values, and back."""

import datetime
import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array

_COLUMN_TYPES = ("float64", "int64", "bool")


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
        return {"type": "timestamp", "value": [stamp.isoformat(), stamp.tz and str(stamp.tz)]}
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "value": str(value)}
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return {"type": "duration", "value": pd.Timedelta(value).isoformat()}
    value = value.item() if isinstance(value, np.generic) else value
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
    for name, kinds in (("list", list | range), ("tuple", tuple), ("array", np.ndarray)):
        if isinstance(value, kinds):
            return {"type": name, "value": [write_value(item) for item in value]}
    raise InputError(
        f"A value of type {type(value).__name__} cannot be saved; use text or numbers for labels "
        "and the index."
    )


def _read_timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    # A zone's name may be a path to some libraries; only plain names are looked up.
    is_plain = (
        zone is not None
        and zone.replace("/", "").replace("_", "").isalpha()
        and not zone.startswith(("/", "dateutil"))
    )
    return stamp.tz_convert(zone) if is_plain else stamp


def read_value(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    kind, value = stored["type"], stored["value"]
    if kind in ("list", "tuple", "array", "interval"):
        value = [read_value(item) for item in value]
    readers: dict[str, Any] = {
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
        "array": np.array,
    }
    return readers[kind](value)


def write_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [write_value(label) for label in column.cat.categories]
        return {
            "type": "category",
            "labels": labels,
            "ordered": bool(column.cat.ordered),
            "values": column.cat.codes.tolist(),
        }
    if column.dtype.kind in "mM":
        unit = np.datetime_data(column.to_numpy().dtype)[0]
        kind = "duration" if column.dtype.kind == "m" else "timestamp"
        return {"type": kind, "unit": unit, "values": column.to_numpy().view("int64").tolist()}
    return {
        "type": str(column.dtype),
        "values": write_floats(column) if column.dtype == float else column.tolist(),
    }


def read_column(stored: dict[str, Any]) -> pd.Series:
    kind, values = stored["type"], stored["values"]
    if kind == "category":
        labels = pd.Index(
            [read_value(label) for label in stored["labels"]], dtype=object, tupleize_cols=False
        )
        return pd.Series(
            pd.Categorical.from_codes(np.array(values, int), labels, stored["ordered"])
        )
    if kind in ("duration", "timestamp"):
        return pd.Series(
            np.array(values, "int64").view(
                f"{'m' if kind == 'duration' else 'M'}8[{stored['unit']}]"
            )
        )
    return pd.Series(
        read_floats(values)
        if kind == "float64"
        else np.array(values, _COLUMN_TYPES[_COLUMN_TYPES.index(kind)])
    )


def write_index(index: pd.Index) -> dict[str, Any]:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return {
        "names": [write_value(name) for name in index.names],
        "levels": [[write_value(v) for v in level] for level in levels],
    }


def read_index(stored: dict[str, Any]) -> pd.Index:
    names = [read_value(name) for name in stored["names"]]
    levels = [
        pd.Index([read_value(v) for v in level], tupleize_cols=False) for level in stored["levels"]
    ]
    return (
        pd.MultiIndex.from_arrays(levels, names=names)
        if len(levels) > 1
        else levels[0].rename(names[0])
    )
