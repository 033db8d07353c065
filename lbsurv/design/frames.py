"""Any table as a pandas frame, with arguments that hold a value for each row as its columns."""

import re
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from lbsurv.arguments import one_per_row
from lbsurv.errors import InputError, listed, unknown

# The arguments for which one number may stand for all rows.
_MAY_BE_ONE_NUMBER = ("entry", "right_truncation", "background", "weights", "event")


def _from_foreign(column: nw.Series[Any]) -> Any:
    """Return a column of another library, such as polars, as an array that pandas takes."""
    dtype = column.dtype
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128, nw.Unknown):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    values = column.to_numpy()
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(values, list(dtype.categories))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(dtype.time_zone)
    return pd.Categorical(values) if dtype == nw.Categorical else values


def _whole_numbers(arrow_type: Any) -> Any:
    """Return pandas's nullable integer type for an Arrow integer, and None for other types."""
    if str(arrow_type) == "uint64":
        return pd.UInt64Dtype()
    return pd.Int64Dtype() if str(arrow_type).removeprefix("u").startswith("int") else None


def _without_rounding(values: Any) -> Any:
    """Return a list with long whole numbers as objects. Beside a gap, pandas would round them."""
    if any(type(value) is int and abs(value) >= 2**53 for value in values):
        return np.array(values, object)
    return values


def as_series(values: Any) -> pd.Series:
    """Return one column from any flat container, with masked entries missing."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values.data, dtype=object).mask(np.ma.getmaskarray(values))
    foreign = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(foreign, nw.Series):
        return pd.Series(_from_foreign(foreign))
    if isinstance(values, list | tuple):
        return pd.Series(_without_rounding(values))
    return pd.Series(values if hasattr(values, "dtype") else np.asarray(values))


def _as_column(values: Any) -> Any:
    """Return an entry of a dict of columns in a form from which pandas loses nothing."""
    if isinstance(values, np.ma.MaskedArray):
        return as_series(values).array
    return _without_rounding(values) if isinstance(values, list | tuple) else values


def _as_pandas(data: Any, what: str) -> pd.DataFrame:
    """Return any table as a pandas frame. A Series, or a dict of scalars, is one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if nw.dependencies.is_pyarrow_table(data):
        # Arrow's own conversion restores the index that a table may carry.
        return data.to_pandas(types_mapper=_whole_numbers)
    foreign = nw.from_native(data, pass_through=True)
    if isinstance(foreign, nw.DataFrame):
        data = {name: _from_foreign(foreign[name]) for name in foreign.columns}
    elif hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if not isinstance(data, Mapping):
        raise InputError(
            f"{what} must be a pandas or polars DataFrame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    try:
        scalars = all(np.ndim(column) == 0 for column in data.values())
        flat = {name: _as_column(column) for name, column in data.items()}
        return pd.DataFrame(flat, index=[0] if scalars else None)
    except (ValueError, TypeError) as error:
        sizes = listed(f"{name}: {len(v)}" for name, v in data.items() if hasattr(v, "__len__"))
        raise InputError(
            f"The columns of {what} must be flat and equally long ({sizes})."
        ) from error


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Return a pandas or polars frame, an Arrow table or a dict as a pandas frame.

    Its column names are text, and it may share memory with `data`. `what` names it in errors.
    """
    table = _as_pandas(data, what)
    names = table.columns.tolist()
    if all(isinstance(name, str) for name in names):
        return table
    return table.set_axis([str(name) for name in names], axis=1)


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column of this name, or raise if there is none or several."""
    if name not in table.columns:
        raise unknown("column", name, table.columns)
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have {column.shape[1]} columns called {name!r}; keep one.")
    return column


def is_from_argument(name: str) -> bool:
    """Return whether `with_arrays_as_columns` made the column of this name."""
    return re.fullmatch(r"\(\w+\)'*", name) is not None


def one_value_of(frame: pd.DataFrame, name: str) -> Any:
    """Return the value that an argument gave to all rows alike, or None if it did not."""
    if is_from_argument(name) and frame[name].nunique() == 1:
        return frame[name].iloc[0]
    return None


def unused_name(name: str, table: pd.DataFrame, mark: str = "_") -> str:
    """Return the name with as many marks appended as it takes to differ from every column's."""
    while name in table.columns:
        name += mark
    return name


def with_arrays_as_columns(
    table: pd.DataFrame, **arguments: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Turn arguments that take a column name or an array all into column names.

    Return the table with a new column for each array, and the column's name for each argument.
    """
    names = dict(arguments)
    added = {}
    for argument, value in arguments.items():
        if value is None or isinstance(value, str):
            continue
        if pd.api.types.is_scalar(value) and argument in _MAY_BE_ONE_NUMBER:
            value = pd.Series(value, table.index)
        value = one_per_row(f"{argument}=", value, table.index)
        if np.shape(value) != (len(table),):
            raise InputError(
                f"{argument}= must be a column name or one value for each of the {len(table)} rows."
            )
        name = unused_name(f"({argument})", table, mark="'")
        names[argument] = name
        added[name] = as_series(value).array
    if added:
        table = table.assign(**added)
    return table, names
