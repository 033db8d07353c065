"""A table of shipments by month of return, as rows to fit."""

from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.frames import as_frame, column_of
from lbsurv.errors import InputError
from lbsurv.numerics.autodiff import Array


def _months(labels: pd.Index, what: str) -> tuple[Array, bool]:
    """Each label as a number of months, and whether they are dates."""
    texts = [str(label).strip() for label in labels]
    if all(text.removesuffix(".0").isdigit() and len(text) < 6 for text in texts):
        return np.array([int(float(text)) for text in texts]), False
    months = []
    for text in texts:
        try:
            month = pd.Period(text, "M")
        except ValueError:
            month = None
        # A month's name alone is read as one of year 1.
        if not isinstance(month, pd.Period) or month.year < 1000:
            raise InputError(
                f"The {what} label {text!r} is not a month. Label the rows and the columns of "
                "returns alike: by numbers, or by dates such as '2025-03'."
            )
        months.append(month.ordinal)
    return np.array(months), True


def _refuse_cell(table: pd.DataFrame, wrong: Array, what: str, remedy: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{what} in row {table.index[row]}, column {table.columns[column]} "
            f"({table.iat[row, column]}). {remedy}"
        )


def _counts(table: pd.DataFrame) -> Array:
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = table.notna().to_numpy() & ~(
        (values >= 0) & (values == values.round()) & (values < np.inf)
    )
    _refuse_cell(table, wrong, "A count is not a whole number of at least 0", "Correct it.")
    return values


def read_warranty(table: Any, shipped: str = "shipped") -> pd.DataFrame:
    """Turn a table of shipments by month of return (a Nevada chart) into rows for `fit`.

    Parameters
    ----------
    table : DataFrame
        The index is the month of shipment. One column has the units `shipped`, and each of the
        others has the returns in one month. Months are numbers or dates. If the first month of
        returns is that of the first shipment, units count as shipped at the start of their month;
        if it is the next one, at its end.
    shipped : str
        The name of the column of units shipped.

    Returns
    -------
    DataFrame
        `count` units of the `shipment` failed at an age between `lower` and `upper` months, or are
        still running at `lower` if `upper` is inf.

    Examples
    --------
    >>> chart = pd.DataFrame({"shipped": [100, 80], 2: [1, None], 3: [4, 2]}, index=[1, 2])
    >>> read_warranty(chart)["count"].tolist()
    [1, 4, 95, 2, 78]
    """
    table = as_frame(table, "table")
    made, returns = column_of(table, shipped).to_frame(), table.drop(columns=shipped)
    if returns.empty:
        raise InputError("The table needs a row for each shipment, and a column for each month.")
    (sent, by_date), (back, also) = _months(table.index, "row"), _months(returns.columns, "column")
    if by_date != also or (np.diff(back) != 1).any() or back[0] - sent.min() not in (0, 1):
        raise InputError(
            "The columns of returns must be consecutive months, from that of the first shipment or "
            f"the next, and the index must be the months of shipment. Here the rows start at "
            f"{table.index[sent.argmin()]} and the columns are {', '.join(returns.columns)}."
        )
    units, counts = _counts(made), _counts(returns)
    _refuse_cell(made, np.isnan(units), "The number shipped is missing", "Fill it in.")
    age = back - sent[:, None] + (back[0] == sent.min())
    _refuse_cell(
        returns,
        (age < 1) & (counts > 0),
        "Units return before they are shipped",
        "Check that the rows and columns line up.",
    )
    _refuse_cell(
        returns,
        (age > 0) & np.isnan(counts),
        "A count of returns is missing",
        "If there were none, use .fillna(0).",
    )
    counts = np.nan_to_num(counts)
    _refuse_cell(
        returns,
        counts.cumsum(1) > units,
        "More units have returned than were shipped",
        "Give each month's own returns, not the running total.",
    )
    rows = pd.DataFrame(
        {
            "shipment": table.index.repeat(len(back) + 1),
            "lower": np.c_[age - 1, age[:, -1]].ravel().astype(float),
            "upper": np.c_[age, np.full(len(age), np.inf)].ravel(),
            "count": np.c_[counts, units[:, 0] - counts.sum(1)].ravel().astype(int),
        }
    )
    rows = rows[rows["count"] > 0].reset_index(drop=True)
    return rows.assign(lower=rows["lower"].clip(lower=0))
