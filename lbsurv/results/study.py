"""The table of a Monte Carlo study, as users hold it."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from lbsurv.fitting.estimate import STATUSES
from lbsurv.notes import Note
from lbsurv.reporting.formats import FitSummary, Table, apart, number, significant

_OF_ESTIMATES = {"true": "True", "mean": "Mean", "bias": "Bias", "mse": "MSE"}
_ON_STATUSES = (
    "Means, biases, mean squared errors and coverages are over the interior and boundary fits, "
    "which are those used. A parameter without an interval counts as a miss."
)


def _table_of_estimates(part: pd.DataFrame, title: str) -> Table:
    """Return the table for one share of censoring, which names each size once."""
    rows = []
    previous_size = None
    for (*_, size, parameter), row in part.iterrows():
        cells = [significant(row[column]) for column in _OF_ESTIMATES]
        label = "" if size == previous_size else str(size)
        rows.append([label, str(parameter), *cells, number(row["coverage"], 3)])
        previous_size = size
    header = ["n", "Parameter", *_OF_ESTIMATES.values(), "Coverage"]
    return Table(rows, header, title, "llrrrrr", n_labels=2)


def _table_of_statuses(table: pd.DataFrame) -> Table:
    by_setting = table.droplevel("parameter")
    by_setting = by_setting[~by_setting.index.duplicated()]
    rows = []
    for setting, row in by_setting.iterrows():
        *planned, size = np.ravel(setting)
        censored = f"{row['censored']:.1%}"
        if planned:
            censored = f"{100 * planned[0]:g}% ({censored})"
        shares = [f"{row[status]:.1%}" for status in STATUSES]
        rows.append([f"{size:.0f}", censored, f"{row['n_used']:.0f}", *shares])
    heading = "Censored (seen)" if "censoring" in table.index.names else "Censored"
    header = ["n", heading, "Used", *(status.capitalize() for status in STATUSES)]
    return Table(rows, header, "The samples, and how their fits ended", "lrrrrrr", n_labels=2)


class Study(pd.DataFrame):
    """What `monte_carlo` returns: a DataFrame that also has a `summary`.

    Whatever is selected or computed from it is a plain DataFrame.
    """

    # pandas keeps the attributes that are named here when the frame is pickled.
    _metadata: ClassVar[list[str]] = ["_description"]
    _description: Sequence[str] = ()

    def summary(self, *, title: str | None = None) -> FitSummary:
        """Tabulate the bias, mean squared error and coverage, and then how the fits ended.

        Parameters
        ----------
        title : str, optional
            Words to put before the heading of each table.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_latex`, `as_html` or `as_csv`. The LaTeX needs no
            package, and fits the page of a standard article.
        """
        if "censoring" in self.index.names:
            tables = [
                _table_of_estimates(part, f"Estimates, with {100 * share:g}% censoring")
                for share, part in self.groupby(level="censoring", sort=False)
            ]
        else:
            tables = [_table_of_estimates(self, "Estimates")]
        tables.append(_table_of_statuses(self))
        if title is not None:
            tables = [table.headed(title) for table in tables]
        texts = [*self._description, _ON_STATUSES]
        return FitSummary(tables, apart(Note("study", text) for text in texts))
