"""What a multi-state model and a system's failure modes both offer."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, overload

import pandas as pd

from lbsurv import storage
from lbsurv.argument_types import Column, Data, FilePath, Labels, Time, Times
from lbsurv.errors import InputError, check_count, gives_advice
from lbsurv.prediction.populations import contrast_labels
from lbsurv.prediction.rows import Scenario
from lbsurv.prediction.under_draws import paired
from lbsurv.reporting import states as reporting
from lbsurv.reporting.formats import FitSummary
from lbsurv.reporting.names import Names
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.state_prediction import StatePrediction, by_state
from lbsurv.results.unavailable import ExplainsAbsence
from lbsurv.states.cases import Cases
from lbsurv.states.model import StateModel
from lbsurv.states.occupancy import StateQuestion
from lbsurv.states.outcomes import Outcomes, read_question


class StateMethods(ExplainsAbsence):
    """The predictions, summary and files of a model that has a fit for each transition."""

    def __init__(self, model: StateModel, results: Sequence[Results | Average]) -> None:
        self._model = model
        self._results = results

    @gives_advice
    def predict(
        self,
        newdata: Data | None = None,
        which: str = "probability",
        times: Times | None = None,
        *,
        start: Hashable | None = None,
        given: Time | None = None,
        entered: Time | None = None,
        state_values: Mapping[Any, float] | pd.Series | None = None,
        discount: float = 0.0,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        reference: Data | None = None,
        params: pd.DataFrame | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Predict the chance of each state, or the time spent in it.

        The states of failure modes are "(running)" and the causes. Nothing is simulated: the
        equations of the process are solved numerically.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates; by default those of each fitted subject. A row with a missing one gives
            NaN.
        which : {"probability", "time_in_state"}, default "probability"
            The chance of being in each state at `times`, or the expected time in it until then.
        times : float or list
            The times, which must be given and be finite. They count from 0, whatever the clock and
            `given`.
        start : label, optional
            The state that one is known to be in at the time `given`. The default is the first.
        given : float, optional
            That time, which by default is 0. Time in a state, and its discount, count from it.
        entered : float, optional
            On a reset clock, when `start` was entered. By default that is `given`, or 0 if no
            transition leads to it.
        state_values : dict, optional
            A value for each state that can be left, such as its quality of life; others have 0
            unless given. The result is then the one column "total", the states' weighted sum.
        discount : float, default 0.0
            For "time_in_state", a continuous rate for each unit of time. If times are in years,
            3.5% a year is log(1.035).
        life_table, age, age_unit
            As for a single fit. They add to each transition that was fitted with `background=`.
        waning, reference
            As for a single fit, in every transition that has the covariate. The period counts from
            0.
        params : DataFrame or Series, optional
            Draws from `sample_params`, or one of them, to use in place of the estimates.

        Returns
        -------
        DataFrame
            A row for each input row and time, and a column for each state. With a frame of
            `params`, the draw is the first level of the index.

        Raises
        ------
        InputError
            If a covariate changed during the fitted subjects' histories and there is no `newdata`
            to hold it fixed, or if it is the time of entry into a state that lies ahead.

        Warns
        -----
        FitWarning
            If the equations could not be solved to an error of 1e-4.
        DataWarning
            If a transition was fitted with `background=` and there is no life table, so that the
            expected deaths are left out.
        """
        model = self._model
        question = read_question(model.graph, which, times, start, given, entered, discount)
        outcomes = Outcomes.of(model.graph, state_values)
        scenario = Scenario(
            life_table=life_table, age=age, age_unit=age_unit, waning=waning, reference=reference
        )
        cases = model.rows(newdata, question, scenario)
        model.warn_if_relative(cases)
        if params is not None:
            return self._under_draws(cases, question, outcomes, cases.index, params)
        values = outcomes.values @ model.occupancy(cases, question)
        return by_state(values, cases.index, outcomes.labels, question.times, cases.heading(which))

    def _under_draws(
        self,
        cases: Cases,
        question: StateQuestion,
        outcomes: Outcomes,
        index: pd.Index,
        params: Any,
    ) -> pd.DataFrame:
        """Answer the question under one draw of the parameters, or under each in a frame."""
        is_one_draw = isinstance(params, pd.Series)
        draws = pd.DataFrame([params]) if is_one_draw else params
        values = outcomes.values @ self._model.under_draws(cases, question, draws)
        if outcomes.is_difference:
            values = values[:, 1:] - values[:, :1]
        if not is_one_draw:
            index = paired(draws.index, index)
        values = values.reshape(len(index), *values.shape[2:])
        heading = cases.heading(question.which)
        return by_state(values, index, outcomes.labels, question.times, heading)

    @gives_advice
    def get_prediction(
        self,
        newdata: Data | None = None,
        which: str = "probability",
        times: Times | None = None,
        *,
        start: Hashable | None = None,
        given: Time | None = None,
        entered: Time | None = None,
        state_values: Mapping[Any, float] | pd.Series | None = None,
        discount: float = 0.0,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        reference: Data | None = None,
    ) -> StatePrediction:
        """Predict as `predict` does, with standard errors and pointwise intervals.

        The transitions' estimates count as independent. The intervals include the disagreement
        among the members of any that is an average.

        Parameters
        ----------
        newdata, which, times, start, given, entered, state_values, discount, life_table, age
            As in `predict`.
        age_unit, waning, reference
            As in `predict`.

        Returns
        -------
        Prediction
            Its `summary_frame(alpha)` has a row for each input row, `time` and `state`.
        """
        model = self._model
        question = read_question(model.graph, which, times, start, given, entered, discount)
        outcomes = Outcomes.of(model.graph, state_values)
        scenario = Scenario(
            life_table=life_table, age=age, age_unit=age_unit, waning=waning, reference=reference
        )
        cases = model.rows(newdata, question, scenario)
        model.warn_if_relative(cases)
        estimates = model.estimates(cases, question, outcomes, which)
        return StatePrediction(estimates, model.time_name, cases.index, outcomes.labels)

    @overload
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "probability",
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        start: Hashable | None = None,
        given: Time | None = None,
        entered: Time | None = None,
        state_values: Mapping[Any, float] | pd.Series | None = None,
        discount: float = 0.0,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: None = None,
    ) -> StatePrediction: ...

    @overload
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "probability",
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        start: Hashable | None = None,
        given: Time | None = None,
        entered: Time | None = None,
        state_values: Mapping[Any, float] | pd.Series | None = None,
        discount: float = 0.0,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: pd.DataFrame | pd.Series,
    ) -> pd.DataFrame: ...

    @gives_advice
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "probability",
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        start: Hashable | None = None,
        given: Time | None = None,
        entered: Time | None = None,
        state_values: Mapping[Any, float] | pd.Series | None = None,
        discount: float = 0.0,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: pd.DataFrame | pd.Series | None = None,
    ) -> StatePrediction | pd.DataFrame:
        """Predict a population's mean, with a covariate set for all to each of some values.

        Parameters
        ----------
        variable : str, optional
            The covariate to set. Without one, the population is taken as it is.
        values : list, optional
            The values to set it to. The default is all that it has, if there are at most 10.
        times, which, start, given, entered, state_values, discount, life_table, age, age_unit
            As in `predict`.
        newdata : DataFrame or dict, optional
            The population. By default it is the fitted subjects who began in `start` or, if none
            did, in the first state.
        difference : bool, default False
            Whether to give each value's result less the first value's.
        ratio : bool, default False
            A single fit has this. Here it raises an error that says what to do instead.
        waning : (float, float) or float, optional
            A period (start, end), over which each value's hazards move to the first's.
        params : DataFrame or Series, optional
            Draws from `sample_params`, or one of them, to use in place of the estimates.

        Returns
        -------
        Prediction or DataFrame
            A `Prediction` for each value or difference, time and state. With `params` there are no
            intervals, and the values come in a frame as `predict(params=)` returns it.
        """
        model = self._model
        question = read_question(model.graph, which, times, start, given, entered, discount)
        if ratio:
            raise InputError(
                "The intervals of states are worked out for shares and their differences only. "
                "Use difference=True, or divide the results under params=model.sample_params()."
            )
        outcomes = Outcomes.of(model.graph, state_values, is_difference=bool(difference))
        scenario = Scenario(life_table=life_table, age=age, age_unit=age_unit, waning=waning)
        cases = model.populations(newdata, question, scenario, variable, values)
        if difference and len(cases.index) < 2:
            raise InputError("difference=True needs a variable with at least two values.")
        model.warn_if_relative(cases)
        index = contrast_labels(cases.index, "-") if difference else cases.index
        if params is not None:
            return self._under_draws(cases, question, outcomes, index, params)
        label = f"difference in {which}" if difference else f"standardised {which}"
        estimates = model.estimates(cases, question, outcomes, label)
        return StatePrediction(estimates, model.time_name, index, outcomes.labels)

    @gives_advice
    def sample_params(self, n: int = 1000, seed: int = 0, *, method: str = "auto") -> pd.DataFrame:
        """Draw the parameters of every transition, for `params` in `predict` or `standardize`.

        Parameters
        ----------
        n : int, default 1000
            The number of draws.
        seed : int, default 0
            The seed of the random numbers.
        method : {"auto", "normal", "bootstrap"}, default "auto"
            How each transition's are drawn, as in the `sample_params` of a single fit.

        Returns
        -------
        DataFrame
            A row for each draw. The columns have the levels `transition`, such as "well -> ill" or
            "(running) -> seal", and `parameter`. Different fits are drawn independently.
        """
        check_count("seed", seed, least=0)
        return self._model.sample_params(n, seed, method)

    def summary(self, alpha: float = 0.05) -> FitSummary:
        """Summarise the observed transitions or causes, and each one's fit.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the confidence level 1 - alpha.

        Returns
        -------
        FitSummary
            Print it, or call its `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        return reporting.summarise_states(
            self._model, [result.summary(alpha) for result in self._results]
        )

    @property
    def llf(self) -> float:
        """The sum of the log-likelihoods of the transitions, or of the causes."""
        return sum(fit.llf for fit in self._model.fits)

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
        """Write one HTML file with the findings, the plots, and each fit with its checks.

        It holds no row of the data.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        title, n_sim, labels, time_unit, term
            As in the `report` of a single fit.
        """
        from lbsurv.reporting.states_report import write_states_report

        names = Names.checked(self._model.fits, labels, time_unit, term)
        write_states_report(path, self._model, self._results, title, n_sim, names)

    def save(self, path: FilePath) -> None:
        """Write all the fits as one JSON file, for `lbsurv.load`.

        The file holds the rows and columns that were fitted, so treat it as you treat the data.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        """
        storage.save(self._model.record(), path)
