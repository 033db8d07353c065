"""Models ranked on the same rows, as users hold them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import pandas as pd

from lbsurv.argument_types import Data, FilePath, Labels, Time
from lbsurv.diagnostics.extrapolation import extrapolate
from lbsurv.diagnostics.scores import SCORES
from lbsurv.errors import InputError, unknown
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.estimate import FAILED
from lbsurv.fitting.fit import Fit
from lbsurv.notes import Note, merged
from lbsurv.reporting.calls import call_of_comparison
from lbsurv.reporting.comparison_table import comparison_frame, comparison_summary
from lbsurv.reporting.formats import FitSummary
from lbsurv.reporting.model_notes import excess_hazard_notes
from lbsurv.reporting.names import Names
from lbsurv.reporting.phrases import with_status
from lbsurv.results.reliability_methods import plot_fits_on_paper
from lbsurv.results.unavailable import ExplainsAbsence, for_each
from lbsurv.selection.members import averaged
from lbsurv.selection.ranking import LIFELINES, Ranking

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By default, so many fits share a plot, beside lifelines'.
_MOST_CURVES = 4

# These stand for `Results` and `Average`, which import this module and so cannot be named here.
_Result = TypeVar("_Result", bound=Any)
_Average = TypeVar("_Average")


class Comparison(ExplainsAbsence, Generic[_Result, _Average]):
    """What `compare` returns.

    Attributes
    ----------
    table : DataFrame
        The families, ranked by AIC or else by a cross-validated log score, with degenerate and
        failed fits last. It has `llf`, `minus2_llf`, `k`, `aic`, `delta_aic`, `aicc`, `bic`,
        `hqic`, `status` and `note`; and `effect`, if some model does not multiply time. Where they
        are defined there are `ks`, `cvm`, `ad`, `w_star` and `a_star`, each with `_p_plain` and,
        given `n_boot`, `_p_bootstrap`. With `cv` there are `log_score`, `brier` and `concordance`.
    fits : dict
        lbsurv's results, by name.
    coefficients : DataFrame
        Their estimates side by side, with the columns `coef` and `se` under each model's name.
    lifelines : WeibullAFTFitter
        It predicts from frames with your own columns.
    """

    _called = "A comparison"
    _instead = "It holds several models, so ask one of its .fits, or its average()."
    _reasons: ClassVar[dict[str, str]] = {
        **for_each("llf aic aicc bic hqic status", "Print it, or see its .table."),
        "save": "Save each of its .fits, or its average().",
    }
    _attributes = ("table", "fits", "coefficients", "lifelines")

    def __init__(
        self,
        ranking: Ranking,
        results: Mapping[str, _Result],
        as_average: Callable[[AveragedFit], _Average] | None,
    ) -> None:
        self.table = ranking.table
        self.coefficients = ranking.coefficients
        self.fits = {name: results[name] for name in ranking.table.index if name in results}
        self.lifelines = ranking.lifelines
        self._ranking = ranking
        self._as_average = as_average

    def __repr__(self) -> str:
        columns = ["llf", "k", "aic", "delta_aic", "bic", *SCORES, "status", "effect"]
        sections = [self.table.filter(columns).to_string(float_format="{:.3f}".format)]
        if len(self.coefficients):
            stacked = self.coefficients.stack(0, future_stack=True).dropna(how="all")
            sections.append(stacked.to_string(float_format="{:.4g}".format))
        notes = [f"{name}: {note}" for name, note in self.table["note"].items() if note]
        for fit in list(self._ranking.fits.values())[:1]:
            notes += map(str, excess_hazard_notes(fit))
        if notes:
            sections.append("\n".join(notes))
        return "\n\n".join(sections)

    def _best(self) -> dict[str, Fit]:
        """Return the fits to draw: the best few that did not fail, and lifelines'."""
        usable = [name for name, status in self.table["status"].items() if status != FAILED]
        return {
            str(name): self._ranking.fits[str(name)]
            for name in usable
            if name in usable[:_MOST_CURVES] or name == LIFELINES
        }

    def _names(self, families: Labels | None) -> list[str]:
        """Return the names that a user chose among the table's, in the user's order."""
        is_all = isinstance(families, str) and families == "all" and "all" not in self.table.index
        if families is None or is_all:
            return [name for name in self.table.index if name != LIFELINES]
        is_several = isinstance(families, Iterable) and not isinstance(families, str)
        chosen: Any = families if is_several else [families]
        names = list(dict.fromkeys(str(getattr(each, "name", each)) for each in chosen))
        for name in names:
            if name not in self.table.index:
                raise unknown("model", name, self.table.index)
        if not names:
            raise InputError("families= is empty; name some models, or pass 'all'.")
        return names

    def _to_draw(self, families: Labels | None) -> dict[str, Fit]:
        """Return the chosen fits by their labels, which show a status that is not interior."""
        status = self.table["status"]
        names = list(self._best()) if families is None else self._names(families)
        failed = [name for name in names if status[name] == FAILED]
        if len(failed) == len(names):
            raise InputError("No family could be fitted, so there is no curve; see table['note'].")
        if failed and not isinstance(families, str):
            raise InputError(f"{failed[0]} failed, so it has no curve; leave it out of families=.")
        return {
            with_status(name, status[name]): self._ranking.fits[name]
            for name in names
            if name not in failed
        }

    def _usable(self) -> dict[str, Fit]:
        """Return lbsurv's fits that did not fail, best first, or raise if there is none."""
        fits = {
            name: self._ranking.fits[name]
            for name, result in self.fits.items()
            if result.status != FAILED
        }
        if not fits:
            raise InputError("No family could be fitted; see table['note'].")
        return fits

    def summary(
        self, *, scale: str = "time", families: Labels | None = None, title: str | None = None
    ) -> FitSummary:
        """Tabulate each model's estimates and errors, then its criteria and its distances.

        For one sample, `~ 1`, the estimates are the families' published parameters. For a
        regression they are the coefficients, with their p-values, and the shapes. A model's status
        follows its name, unless that is "interior".

        Parameters
        ----------
        scale : {"time", "log_time"}, default "time"
            Whether the likelihood and the criteria are those of T or of log T. Papers on
            log-location-scale regressions print the second. The ranking, the estimates and the
            distances are the same on both.
        families : str or list of str, optional
            The models to show, by their names in `table`, in the order given. The default is all
            of lbsurv's, as they are ranked.
        title : str, optional
            Words to put before the heading of each table.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_latex`, `as_html` or `as_csv`. The LaTeX needs no
            package, and fits the page of a standard article.

        See Also
        --------
        summary_frame : The same numbers, unrounded.

        Notes
        -----
        To get what papers print, give `compare` the argument `cov_type="nonrobust"` and, for one
        sample, `published=True`.
        """
        return comparison_summary(self._ranking, self._names(families), scale, title)

    def summary_frame(self, *, scale: str = "time", families: Labels | None = None) -> pd.DataFrame:
        """Return the numbers of the `summary`, with a row for each model.

        Parameters
        ----------
        scale : {"time", "log_time"}, default "time"
            Whether the likelihood and the criteria are those of T or of log T. Papers on
            log-location-scale regressions print the second. The ranking, the estimates and the
            distances are the same on both.
        families : str or list of str, optional
            The models to show, by their names in `table`, in the order given. The default is all
            of lbsurv's, as they are ranked.

        Returns
        -------
        DataFrame
            Its columns have two levels. Under `estimate`, `se` and, for a regression, `p` there is
            one for each parameter, which is NaN where a model lacks it. Under `criteria` and
            `distances` are those of `table`. The last is `status`.

        Examples
        --------
        >>> import lbsurv
        >>> devices = lbsurv.datasets.load("aarset")
        >>> ranking = lbsurv.compare("Surv(time) ~ 1", devices, ["weibull", "exponential"])
        >>> ranking.summary_frame()["estimate"].loc["weibull", ["shape", "scale"]].round(2).tolist()
        [0.95, 44.91]
        """
        return comparison_frame(self._ranking, self._names(families), scale)

    def average(self) -> _Average:
        """Mix the regular fits, with the weights that `lbsurv.average` would give them.

        Returns
        -------
        Average
            The mixture of these fits.

        Raises
        ------
        InputError
            If no family could be fitted, or the comparison came from `compare_lifelines`.
        """
        if self._as_average is None:
            raise InputError("There is only one fit here; use lbsurv.average or lbsurv.compare.")
        fits = self._usable()
        failed = {
            name: merged(self._ranking.notes[name] or [Note("status", "It is failed.")])
            for name in self.table.index
            if name not in (*fits, LIFELINES)
        }
        return self._as_average(averaged(self._ranking.design, fits, failed))

    def extrapolation(
        self, horizon: Time | None = None, newdata: Data | None = None
    ) -> pd.DataFrame:
        """Return each fit's restricted mean and survival beyond the end of follow-up.

        Parameters
        ----------
        horizon : float or duration, optional
            The time to extrapolate to. The default is three times the follow-up.
        newdata : DataFrame or dict, optional
            The population to average over. By default it is the fitted subjects.

        Returns
        -------
        DataFrame
            A row for each fit that did not fail, with `rmst_in_follow_up`, and with `rmst` and
            `survival` at the horizon.
        """
        return extrapolate(self._usable(), horizon, newdata).table

    def plot_extrapolation(
        self, horizon: Time | None = None, newdata: Data | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Plot every fit's survival past the end of follow-up, with its restricted mean.

        Parameters
        ----------
        horizon : float or duration, optional
            The time to extrapolate to. The default is three times the follow-up.
        newdata : DataFrame or dict, optional
            The population to average over. By default it is the fitted subjects.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_extrapolation

        return plot_extrapolation(self._usable(), horizon, newdata, ax)

    def report(
        self,
        path: FilePath,
        *,
        title: str | None = None,
        n_sim: int = 99,
        labels: Mapping[Any, str] | None = None,
        time_unit: str | None = None,
        term: str | None = None,
    ) -> None:
        """Write the ranking, and the report of the first fit in it, as one HTML file.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        title, n_sim, labels, time_unit, term
            As in the `report` of a single fit.
        """
        from lbsurv.reporting.fit_report import ranking_section, write_report

        best = next(iter(self._usable()))
        opening = f"Of the {len(self.fits)} models fitted, {best}"
        if "log_score" in self.table:
            text = f"{opening} predicts held-out rows best."
        else:
            text = (
                f"{opening} has the best AIC. That may not be the one that predicts best; "
                "cross-validation or an average would tell."
            )
        fits = {name: result._fit for name, result in self.fits.items()}
        call = call_of_comparison(fits, best, self._ranking.options)
        ranking = ranking_section("Ranking", f"{text} The estimates are its own.", self._ranking)
        names = Names.checked([self.fits[best]._fit], labels, time_unit, term)
        write_report(path, self.fits[best], title, n_sim, names, ranking, call)

    def plot_probability(self, paper: str = "weibull", *, ax: Axes | None = None) -> Axes:
        """Plot all rows on probability paper, with every fit's curve.

        Parameters
        ----------
        paper : {"weibull", "lognormal", "loglogistic", "exponential"}, default "weibull"
            The family whose distributions are straight lines on the plot.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        return plot_fits_on_paper(self._usable(), paper, ax)

    def plot(self, *, families: Labels | None = None) -> Figure:
        """Plot the ranking, and the survival and hazard of some of the fits.

        Parameters
        ----------
        families : str or list of str, optional
            The models to draw, by their names in `table`, or "all" for all of lbsurv's that did
            not fail. The default is the best four and lifelines'.

        Returns
        -------
        matplotlib Figure
        """
        from lbsurv.reporting.figures import plot_comparison

        has_curves = families is not None or self._best()
        return plot_comparison(self.table, self._to_draw(families) if has_curves else {})

    def plot_density(self, ax: Axes | None = None, *, families: Labels | None = None) -> Axes:
        """Plot a histogram of the times, with the fitted densities.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        families : str or list of str, optional
            The models to draw, by their names in `table`, or "all" for all of lbsurv's that did
            not fail. The default is the best four and lifelines'.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_density

        return plot_density(self._to_draw(families), ax)

    def plot_cdf(self, ax: Axes | None = None, *, families: Labels | None = None) -> Axes:
        """Plot the fitted cdfs over the empirical one, or under censoring the Kaplan-Meier's.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        families : str or list of str, optional
            The models to draw, by their names in `table`, or "all" for all of lbsurv's that did
            not fail. The default is the best four and lifelines'.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_distributions

        return plot_distributions(self._to_draw(families), "cdf", ax)

    def plot_survival(self, ax: Axes | None = None, *, families: Labels | None = None) -> Axes:
        """Plot the fitted survival of all rows over its Kaplan-Meier or Turnbull estimate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        families : str or list of str, optional
            The models to draw, by their names in `table`, or "all" for all of lbsurv's that did
            not fail. The default is the best four and lifelines'.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_distributions

        return plot_distributions(self._to_draw(families), "survival", ax)

    def plot_hazard(self, ax: Axes | None = None, *, families: Labels | None = None) -> Axes:
        """Plot the fitted hazards of all rows as a whole, over the smoothed observed one.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        families : str or list of str, optional
            The models to draw, by their names in `table`, or "all" for all of lbsurv's that did
            not fail. The default is the best four and lifelines'.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.reporting.figures import plot_hazards

        return plot_hazards(self._to_draw(families), ax)
