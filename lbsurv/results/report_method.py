"""The report that a fit and an average both offer."""

import os


class ReportMethod:
    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, n_sim: int = 99
    ) -> None:
        """Write one HTML file that opens without Python or a network.

        It has the finding in plain words, whether to trust it, the counts of rows, the tables, the
        diagnostics, lifelines' fit and the call. It holds no row of the data and no row's label.

        Parameters
        ----------
        path : str or path
            The file to write.
        title : str, optional
            The heading.
        n_sim : int
            Samples for the simulated envelope.
        """
        from lbsurv.reporting.html_page import write_report

        write_report(path, self, title, n_sim)
