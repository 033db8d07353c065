"""A table of shipments by period of return, as rows to fit."""

import re

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data, FilePath, Numbers
from lbsurv.arguments import read_numbers
from lbsurv.design.design import IN_SERVICE, WARRANTY
from lbsurv.errors import DataWarning, InputError, listed, warn
from lbsurv.files import Readable
from lbsurv.numerics.autodiff import Array
from lbsurv.reliability.cells import for_each_text
from lbsurv.reliability.chart import NOT_AVAILABLE, SHIPPED, Chart
from lbsurv.reliability.sheets import sheets_of

_DASHES = r"[-\u2010-\u2015\u2212]+"
_NOT_KNOWN = r"(?i:#?n[./]?a\.?|nan|null|none|[x.?*/])"
# Cells with no returns are doubted if the others lead one to expect so many there.
_TOO_MANY_TO_MISS = 7.0


def read_warranty_length(warranty: Numbers) -> float:
    length = read_numbers("warranty", warranty)
    if isinstance(warranty, str | bool) or length.shape != () or not length > 0:
        raise InputError(f"warranty must be a positive length of time or np.inf, not {warranty!r}.")
    return float(length)


def _matches(chart: Chart, pattern: str) -> Array:
    """Return a mask of the cells whose whole text has this pattern."""
    # pandas may hand its own matching to Arrow, whose patterns are not Python's.
    texts = chart.texts.to_numpy(object)
    return for_each_text(lambda text: re.fullmatch(pattern, text) is not None, texts, bool)


def _ages(chart: Chart) -> Array:
    """Return the age at the end of each cell's period, which is 1 in the first that has returns."""
    lag = chart.back - chart.sent[:, None]
    is_dash = _matches(chart, _DASHES)[:, 1:]
    is_given = np.isfinite(chart.numbers[:, 1:])
    # A dash means no returns, unless dashes also fill the cells before shipment.
    if not is_dash[lag < 0].any():
        is_given |= is_dash
    has_returns_at_once = chart.back[0] <= 0 and is_given[lag == 0].any()
    return lag + 1 if has_returns_at_once else lag


def _periods(age: Array) -> Array:
    """Return the number of each cell's column."""
    return np.broadcast_to(np.arange(age.shape[1]), age.shape)


def _stop_in_returns(
    counts: Array, at_risk: Array, level: Array, is_seen: Array
) -> tuple[int, bool]:
    """Return the last level of age or of time with any returns, and whether that stop is suspect.

    It is if the later cells should have had many, at the rate of the three levels up to it.
    """
    last = level[is_seen & (counts > 0)].max(initial=0)
    is_recent = is_seen & (level > last - 3) & (level <= last)
    is_later = is_seen & (level > last)
    later_exposure = at_risk[is_later].sum() / max(at_risk[is_recent].sum(), 1)
    # This is minus the log of the chance that all these returns fall in the recent cells.
    surprise = counts[is_recent].sum() * np.log1p(later_exposure)
    return last, surprise > _TOO_MANY_TO_MISS


def _doubt_failed_look_ups(chart: Chart, is_to_come: Array) -> None:
    """Warn of last periods that have only #N/A, since their returns may exist and be lost."""
    has_failed = (_matches(chart, NOT_AVAILABLE)[:, 1:] & is_to_come).any(0)
    if has_failed.any():
        warn(
            f"The column {listed(chart.texts.columns[1:][has_failed])} has {NOT_AVAILABLE} and no "
            "counts, so it is taken as a period to come. Leave its cells blank to confirm that, "
            "or fill them in.",
            DataWarning,
        )


def _observed(
    chart: Chart, age: Array, warranty: float | None, blank_is_zero: bool
) -> tuple[Array, float]:
    """Return which cells of returns were observed, and the length of the warranty."""
    counts = chart.numbers[:, 1:]
    period = _periods(age)
    is_given = np.isfinite(counts) & (age > 0)
    is_dash = _matches(chart, _DASHES)[:, 1:]
    is_due = (age > 0) & (period <= period[is_given].max(initial=-1))
    length = float(age[is_given].max(initial=0)) if warranty is None else warranty
    is_gap = is_due & (age <= length) & ~is_given
    is_blank = _matches(chart, "")[:, 1:]
    is_zero = (is_dash & (is_dash & is_gap).any()) | (is_blank & blank_is_zero)
    chart.refuse(
        is_gap & ~is_zero,
        "A count of returns is missing",
        "Fill it in, or pass blank_is_zero=True if such cells mean that there were none. Cells "
        "past the warranty's end, or in periods to come, are to stay blank.",
    )
    _doubt_failed_look_ups(chart, (age > 0) & (age <= length) & ~is_due)
    later = is_due & (age > length)
    if warranty is not None:
        if total := np.nansum(counts[later]):
            warn(
                f"Left out {total:g} returns after the warranty's end, since not all failures are "
                "reported then. If they are, pass warranty=np.inf.",
                DataWarning,
            )
    elif is_zero[later].all():
        length = np.inf
    else:
        warn(
            f"No shipment has a count after {length:g} periods, so the warranty is taken to end "
            f"there. Pass warranty={length:g} to confirm that.",
            DataWarning,
        )
    return is_due & (age <= length), length


def _doubt_zeros(
    chart: Chart, age: Array, is_seen: Array, counts: Array, has_stated_warranty: bool
) -> None:
    """Warn of zeros where nothing can have been observed, as formulas and .fillna(0) put."""
    at_risk = chart.numbers[:, :1] - counts.cumsum(1) + counts
    period = _periods(age)
    last, is_suspect = _stop_in_returns(counts, at_risk, period, is_seen)
    if is_suspect:
        warn(
            f"Returns stop altogether after {chart.texts.columns[last + 1]}. If the later periods "
            "are still to come, leave their cells blank: zeros there make lives look longer.",
            DataWarning,
        )
    last, is_suspect = _stop_in_returns(counts, at_risk, age, is_seen & (period <= last))
    if is_suspect and not has_stated_warranty:
        warn(
            f"Returns stop altogether after {last} periods in service. If the warranty ends there, "
            f"pass warranty={last}, and otherwise warranty=np.inf: zeros make lives look longer.",
            DataWarning,
        )


def _counts_in(chart: Chart) -> tuple[Array, Array]:
    """Return the units shipped and the table of returns, with 0 in the empty cells."""
    values = chart.numbers
    is_empty = _matches(chart, f"|{_DASHES}|{_NOT_KNOWN}")
    is_count = (values >= 0) & (values == values.round()) & (values < 2**53)
    chart.refuse(
        ~is_count & ~is_empty, "A count is not a whole number of at least 0", "Correct it."
    )
    is_shipped = np.arange(values.shape[1]) == 0
    is_missing = is_shipped & np.isnan(values) & ~_matches(chart, _DASHES)
    chart.refuse(is_missing, "The number shipped is missing", "Fill it in.")
    # A database may print each count with three decimals, and nothing else need show that it has.
    has_returns = (values > 0) & ~is_shipped
    is_round = _matches(chart, r"\d{1,3}[.,]000") & (values >= 1000)
    if is_round[has_returns].all():
        chart.refuse(
            has_returns,
            "Every count of returns ends in three zeros that may be decimals or thousands, as",
            "Write the counts as plain digits.",
        )
    return np.nan_to_num(values[:, 0]), np.nan_to_num(values[:, 1:])


def _check_returns(chart: Chart, units: Array, counts: Array, age: Array) -> None:
    remedy = "Check that the rows and columns line up."
    chart.refuse((age < 1) & (counts > 0), "Units return before they are shipped", remedy)
    remedy = "Give each period's own returns, not the running total."
    is_excess = counts.cumsum(1) > units[:, None]
    chart.refuse(is_excess, "More units have returned than were shipped", remedy)
    if not np.isfinite(chart.numbers[:, 1:][age > 0]).any():
        raise InputError("The table has no counts of returns. Write 0 where there were none.")


def _as_rows(chart: Chart, units: Array, counts: Array, age: Array, length: float) -> pd.DataFrame:
    """Return a row for each cell with returns, and one for each shipment's survivors."""
    is_reported = (np.isfinite(chart.numbers[:, 1:]) & (age > 0)).any(0)
    present_age = age[:, is_reported][:, -1]
    rows_of_shipment = age.shape[1] + 1
    rows = pd.DataFrame(
        {
            "shipment": chart.shipments.repeat(rows_of_shipment),
            "lower": np.c_[age - 1, np.clip(present_age, 0, length)].ravel().astype(float),
            "upper": np.c_[age, np.full(len(age), np.inf)].ravel(),
            "count": np.c_[counts, units - counts.sum(1)].ravel().astype(int),
        }
    )
    has_planned_shipments = (present_age[units > 0] < 0).any()
    if length < np.inf or has_planned_shipments:
        rows[IN_SERVICE] = present_age.repeat(rows_of_shipment).astype(float)
        rows[WARRANTY] = length
    return rows[rows["count"] > 0].reset_index(drop=True)


def read_warranty(
    table: Data | FilePath | Readable,
    shipped: str = SHIPPED,
    *,
    warranty: float | None = None,
    blank_is_zero: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Turn a table of shipments by period of return (a Nevada chart) into rows for `fit`.

    Parameters
    ----------
    table : DataFrame, or a CSV file or a workbook, by its path or open
        Each row is labelled with its period of shipment. One column has the units `shipped`, and
        others the returns in each period. Periods are numbers, months, weeks or quarters. If the
        returns start in the period of the first shipment, units count as shipped at the start of
        their period; if in the next, at its end. Titles and remarks are skipped, and totals are
        checked. Rows after the last returns are planned shipments.
    shipped : str
        The heading of the column of units shipped.
    warranty : int, optional
        The number of periods for which returns are recorded. By default it ends where all the
        older cells are blank.
    blank_is_zero : bool
        Whether a blank cell among the observed ones means no returns, as a dash does.
    sheet : str or int, optional
        The sheet's name, or its number from 0. By default it is the one sheet that has such a table
        and is not hidden.
    encoding : str, optional
        That of a CSV file, if it is neither Unicode nor Western European.

    Returns
    -------
    DataFrame
        `count` units of the `shipment` failed at an age between `lower` and `upper` periods, or
        were still running at `lower` if `upper` is inf. With planned shipments or a warranty's
        end, `periods_in_service` and `periods_of_warranty` tell `forecast` of them.

    Raises
    ------
    InputError
        If the file is damaged or too large, or a count or a label cannot be read, as with #REF! or
        a formula that was never calculated.

    Examples
    --------
    >>> chart = pd.DataFrame({"shipped": [100, 80], 2: [1, None], 3: [4, 2]}, index=[1, 2])
    >>> read_warranty(chart)["count"].tolist()
    [1, 4, 95, 2, 78]
    """
    length = None if warranty is None else read_warranty_length(warranty)
    if length is not None and length < np.inf and length % 1:
        raise InputError(f"warranty must be a whole number of the table's periods, not {length}.")
    chart = Chart.on_one_of(sheets_of(table, sheet, encoding), str(shipped))
    units, counts = _counts_in(chart)
    age = _ages(chart)
    _check_returns(chart, units, counts, age)
    is_seen, length = _observed(chart, age, length, blank_is_zero)
    counts = np.where(is_seen, counts, 0.0)
    _doubt_zeros(chart, age, is_seen, counts, warranty is not None)
    return _as_rows(chart, units, counts, age, length)
