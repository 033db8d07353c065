"""A system's failure modes, as users hold them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from lbsurv.argument_types import Column, Data, Labels, Numbers, Time, Times
from lbsurv.arguments import STATE_POINTS, read_points
from lbsurv.design.columns import normalise_labels
from lbsurv.design.frames import as_frame
from lbsurv.diagnostics.groups import times_between
from lbsurv.errors import InputError, check_choice, gives_advice, listed, unknown
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Estimates, IntervalMethod, of_independent
from lbsurv.prediction.default_limits import monotone_limits
from lbsurv.prediction.quantities import CDF_SCALE, Quantity
from lbsurv.prediction.questions import AboutRows
from lbsurv.prediction.rows import Scenario
from lbsurv.prediction.under_draws import paired
from lbsurv.reliability import probability
from lbsurv.reliability.forecast import Fleet
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.prediction import Prediction
from lbsurv.results.state_methods import StateMethods
from lbsurv.results.unavailable import for_each
from lbsurv.row_errors import refuse
from lbsurv.states import system
from lbsurv.states.cases import Cases, covariates_of
from lbsurv.states.model import StateModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_INCIDENCE_COLUMNS = ("fitted", "se", "ci_lower", "ci_upper")
# The numbers of times at which curves are drawn, on plain axes and on probability paper.
_TIMES_IN_PLOT = 301
_TIMES_ON_PAPER = 120

# From the cumulative hazards of the causes that stay and of those removed, to a working value.
_Combine = Callable[[Array, Array], Array]


def _of_totals(combine: _Combine, is_removed: Array, log_totals: Array) -> Array:
    """Combine the causes' log cumulative hazards, after summing the kept and the removed ones."""
    totals = np.exp(log_totals)
    return combine(totals[~is_removed].sum(axis=0), totals[is_removed].sum(axis=0))


def _log_total_of_kept(kept: Array, removed: Array) -> Array:
    """Return the log cumulative hazard of the system that has only the kept causes."""
    return np.log(kept)


def _cloglog_of_gain(kept: Array, removed: Array) -> Array:
    """Return the complementary log-log of the gain, exp(-kept) - exp(-kept - removed)."""
    return np.log(-np.log1p(np.exp(-kept) * np.expm1(-removed)))


def _never_rising(reliability: Estimates, alpha: float) -> Array:
    """Return the limits of a reliability, tightened so that they do not rise with time."""
    return monotone_limits(reliability.request.points, reliability.ends(alpha))


def _as_label(cause: Any) -> Any:
    return normalise_labels(pd.Series([cause], dtype=object), "cause").tolist()[0]


class FailureModes(StateMethods):
    """What `fit_modes` returns: a system that fails of the first of several causes.

    It is also a multi-state model, whose states are "(running)" and the causes, and which has a
    transition from the first to each of the others. So `predict`, `get_prediction` and
    `standardize` give the chance of still running, and each cause's cumulative incidence.

    Attributes
    ----------
    fits : dict
        Each cause's own result, by its label.
    """

    _called = "A system of failure modes"
    _instead = "Each cause has its own, so ask one of its .fits."
    _reasons: ClassVar[dict[str, str]] = {
        **for_each("clock states transitions", "A unit fails once, of one cause; see summary()."),
        "plot_states": "Use plot() for each cause's incidence.",
    }

    def __init__(self, model: StateModel, results: Sequence[Results | Average]) -> None:
        super().__init__(model, results)
        causes = (cause for _, cause in model.graph.pairs)
        self.fits = dict(zip(causes, results, strict=True))

    def __repr__(self) -> str:
        counts = (f"{cause} ({result.n_events} failures)" for cause, result in self.fits.items())
        return f"<lbsurv failure modes: {listed(counts)}>"

    def _removed(self, without: Any) -> Array:
        """Return a mask of the causes that `without` names: none, one, or a list of them."""
        if without is None:
            removed = []
        elif pd.api.types.is_list_like(without):
            removed = list(without)
        else:
            removed = [without]
        # The causes were brought to a standard type, as from dates to timestamps.
        removed = [cause if cause in self.fits else _as_label(cause) for cause in removed]
        if unknown_causes := [cause for cause in removed if cause not in self.fits]:
            raise unknown("cause", unknown_causes[0], self.fits)
        return np.array([cause in removed for cause in self.fits])

    def _rows(self, newdata: Any) -> Any:
        """Return the rows to predict for. Without covariates, one row stands for all units."""
        if newdata is None and not self._model.covariates:
            return pd.DataFrame(index=["system"])
        return newdata

    def _combined(self, combine: _Combine, times: Any, newdata: Any, without: Any) -> Estimates:
        """Return a function of the causes' cumulative hazards, whose fits are independent."""
        is_removed = self._removed(without)
        question = AboutRows(Quantity("survival", times), self._rows(newdata), Scenario())
        parts = [
            predictor.estimates(question, IntervalMethod()) for predictor in self._model.predictors
        ]
        return of_independent(parts, partial(_of_totals, combine, is_removed))

    def reliability(
        self, times: Times, newdata: Data | None = None, *, without: Labels | None = None
    ) -> Prediction:
        """Predict the chance of surviving every cause: the product of their survival functions.

        Parameters
        ----------
        times : float or list
            The times.
        newdata : DataFrame or dict, optional
            The covariates. By default they are the fitted rows', and a model without any has the
            one row "system".
        without : label or list, optional
            Causes to remove. This assumes that the causes are independent.

        Returns
        -------
        Prediction
            The reliability of each row at each time, with intervals.
        """
        estimates = self._combined(_log_total_of_kept, times, newdata, without)
        estimates = replace(estimates, label="reliability", ends=partial(_never_rising, estimates))
        return Prediction(estimates, self._model.time_name)

    def gain(self, without: Labels, times: Times, newdata: Data | None = None) -> Prediction:
        """Predict how much reliability rises if a cause is removed and the others stay as they are.

        Parameters
        ----------
        without : label or list
            The causes to remove. This assumes that the causes are independent.
        times : float or list
            The times.
        newdata : DataFrame or dict, optional
            The covariates. By default they are the fitted rows', and a model without any has the
            one row "system".

        Returns
        -------
        Prediction
            The reliability without those causes less that with all, with intervals.
        """
        estimates = self._combined(_cloglog_of_gain, times, newdata, without)
        estimates = replace(estimates, scale=CDF_SCALE, label="gain in reliability")
        return Prediction(estimates, self._model.time_name)

    def b_life(
        self, q: Numbers = 0.1, newdata: Data | None = None, *, without: Labels | None = None
    ) -> Prediction:
        """Predict the time by which a share of the systems has failed.

        Parameters
        ----------
        q : float or list, default 0.1
            The share. The default gives the B10 life.
        newdata : DataFrame or dict, optional
            The covariates. By default they are the fitted rows', and a model without any has the
            one row "system".
        without : label or list, optional
            Causes to remove. This assumes that the causes are independent.

        Returns
        -------
        Prediction
            The time for each row and share. Its limits are those at which the band of `reliability`
            reaches 1 - q.
        """
        kept = list(compress(self._model.predictors, ~self._removed(without)))
        if not kept:
            raise InputError("Without any cause nothing fails; keep one.")
        frame = self._rows(newdata)
        frame = kept[0].model.design.frame if frame is None else as_frame(frame, "newdata")
        cases = Cases.of([predictor.model for predictor in kept], frame, Scenario())
        return Prediction(system.b_life(kept, cases, q), self._model.time_name)

    @gives_advice
    def forecast(
        self,
        horizon: Times,
        newdata: Data | None = None,
        *,
        age: Column | None = None,
        count: Column | None = None,
        shipments: Data | None = None,
        warranty: Time | None = None,
        by_period: bool = False,
    ) -> Prediction:
        """Forecast how many of the units still running will fail, of any cause.

        Parameters
        ----------
        horizon : float or list
            Lengths of time from now.
        newdata : DataFrame or dict, optional
            The fleet, with only units that are still running. By default it is the fitted units
            that had not failed.
        age : str, array or float, optional
            Each row's age, which `newdata` needs.
        count, shipments, warranty, by_period
            As in the `forecast` of a single fit.

        Returns
        -------
        Prediction
            The number of failures within each horizon. Its interval is for the count itself.

        Raises
        ------
        InputError
            If a cause has a frailty. Ask each of the `fits` for its own forecast then.
        """
        fits = self._model.fits
        if any(fit.problem.has_frailty for fit in fits):
            raise InputError("With a frailty, ask each mode's own fit in .fits for its forecast.")
        if newdata is not None and age is None:
            raise InputError("newdata needs age=, and only rows that are still running.")
        fleet = Fleet.of(
            fits[0],
            horizon,
            newdata,
            age,
            count,
            shipments,
            warranty,
            by_period,
            has_failed=np.any([fit.problem.lifetimes.event for fit in fits], axis=0),
            covariates=covariates_of(fits),
        )
        cases = Cases.of(fits, fleet.frame, fleet.scenario)
        refuse(cases.index, cases.place[:, 0] < 0, "A covariate is missing", "Fill it in.")
        place, schedule, n_units = fleet.schedule.merged(cases.place[:, 0], fleet.count)
        chances = partial(schedule.chances, fleet.horizons)
        share, moments = system.failing_share(
            self._model.predictors, cases, place, n_units, fleet.horizons, chances
        )
        return Prediction(fleet.counts(share, moments), f"further {self._model.time_name}")

    def incidence(
        self, times: Times, newdata: Data | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return each cause's cumulative incidence: the share of all units that it has taken.

        That is the integral, up to each time, of the cause's hazard times the system's reliability.

        Parameters
        ----------
        times : float or list
            The times, which must be finite.
        newdata : DataFrame or dict, optional
            The covariates. By default the result is the mean over the fitted units, which is
            refused if their covariates changed.
        alpha : float, default 0.05
            With `newdata`, the intervals have the confidence level 1 - alpha.

        Returns
        -------
        DataFrame
            By default it is indexed by `cause` and `time`, and has the `fitted` share beside the
            nonparametric `aalen_johansen` estimate. With `newdata` it is indexed by row, `cause`
            and `time`, and has `fitted`, `se`, `ci_lower` and `ci_upper`.
        """
        points = read_points("times", times, cap=STATE_POINTS)
        if np.isinf(points).any():
            raise InputError("times must be finite.")
        model = self._model
        causes = model.graph.destinations
        index = pd.MultiIndex.from_product([list(self.fits), points], names=["cause", "time"])
        if newdata is None:
            shares = {
                "fitted": model.fitted_shares(model.observed, points, to_draw=False),
                "aalen_johansen": model.observed.aalen_johansen(points),
            }
            return pd.DataFrame(
                {name: share[causes].ravel() for name, share in shares.items()}, index
            )
        prediction = self.get_prediction(newdata, times=points)
        rows = prediction._index
        bands = prediction._estimates.bands(alpha)
        columns = {
            name: band.reshape(len(rows), -1, len(points))[:, causes].ravel()
            for name, band in zip(_INCIDENCE_COLUMNS, bands, strict=True)
        }
        return pd.DataFrame(columns, paired(rows, index).rename([rows.name, "cause", "time"]))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each cause's fitted cumulative incidence over its Aalen-Johansen steps.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        from lbsurv.plots import curves

        first, last = self._model.observed.span
        times = times_between(first, last, _TIMES_IN_PLOT)
        table = self.incidence(times)
        fitted = {}
        observed = {}
        for cause in self.fits:
            fitted[cause] = times, table.loc[cause]["fitted"].to_numpy()
            observed[cause] = times, table.loc[cause]["aalen_johansen"].to_numpy()
        labels = curves.Labels(
            "Cumulative incidence", self._model.time_name, "Share failed", "cause"
        )
        return curves.plot_groups(fitted, observed, "Aalen-Johansen", labels, ax)

    def plot_probability(self, paper: str = "weibull", *, ax: Axes | None = None) -> Axes:
        """Plot each mode as if it were alone, and the system, on probability paper with B10 lives.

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
        from lbsurv.plots.engineering import PAPERS, Band, plot_probability

        check_choice("paper", paper, PAPERS)
        model = self._model
        model.require_constant_covariates()
        all_rows = np.ones(len(model.fits[0].problem.lifetimes), bool)
        grids = np.array([probability.times_to_draw(fit, [all_rows]) for fit in model.fits])
        times = np.geomspace(grids.min(), grids.max(), _TIMES_ON_PAPER)
        system_lifetimes = system.lifetimes_of(model.fits)
        units = model.fits[0].problem.units
        system_points = probability.plotting_positions(system_lifetimes, units)

        points = {}
        curves = {}
        for cause, fit in zip(self.fits, model.fits, strict=True):
            name = str(cause)
            lifetimes = fit.problem.lifetimes
            if system_lifetimes.has_times:
                points[name] = probability.plotting_positions(lifetimes, units)
            else:
                points[name] = system.mode_share_failed(
                    system_lifetimes, *system_points, lifetimes.event
                )
            curves[name] = Band(times, probability.fitted_share(fit, all_rows, times))

        # A cause may itself be called "system".
        system_name = "system'" if "system" in curves else "system"
        shares = model.fitted_shares(model.observed, times, to_draw=False)
        points[system_name] = system_points
        curves[system_name] = Band(times, shares[model.graph.destinations].sum(axis=0))
        return plot_probability(
            paper, points, curves, probability.B10, (model.time_name, "cause"), ax
        )
