"""The report that a fit and an average both offer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lbsurv.argument_types import FilePath
from lbsurv.reporting.names import Names
from lbsurv.reporting.subjects import Reportable


class ReportMethod:
    """The `report` method of a fit or an average."""

    def report(
        self: Reportable,
        path: FilePath,
        *,
        title: str | None = None,
        n_sim: int = 99,
        labels: Mapping[Any, str] | None = None,
        time_unit: str | None = None,
        term: str | None = None,
    ) -> None:
        """Write a report as one HTML file, which opens without Python or a network.

        It opens with the finding in a few sentences and a forest plot. The checks, curves, tables
        and diagnostics follow, and last come advice for the analyst and the call. It holds no row
        of the data and no row's label.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        title : str, optional
            The heading.
        n_sim : int, default 99
            The number of samples for the simulated envelope, at least 20.
        labels : dict, optional
            Words for columns and their levels, as in `{"drug": "therapy", ("drug", 0): "none"}`.
            The label of the event's column names the event.
        time_unit : str, optional
            The unit of the times, such as "days".
        term : str, optional
            The covariate of interest, whose absolute effect is given too. By default it is the only
            covariate, if there is just one.
        """
        from lbsurv.reporting.fit_report import write_report

        names = Names.checked([self._predictor.model], labels, time_unit, term)
        write_report(path, self, title, n_sim, names)
