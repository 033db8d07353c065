"""What a multi-state model and a system's failure modes both offer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lbsurv import storage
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
        newdata: Any = None,
        which: str = "probability",
        times: Any = None,
        *,
        start: Any = None,
        given: Any = None,
        entered: Any = None,
        state_values: Any = None,
        discount: float = 0.0,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        reference: Any = None,
        params: Any = None,
    ) -> pd.DataFrame:
        """Predict for each row of `newdata`, or for each subject that was fitted.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. A row with a missing one gives NaN.
        which : {"probability", "time_in_state"}
            The chance of being in each state at `times`, or the expected time in it until then.
        times : float or list
            These count from 0, whatever the clock and `given`.
        start, given : optional
            The state, and the time at which one is known to be in it: by default the first state
            and 0. Time in a state, and its discount, count from `given`.
        entered : float, optional
            On a reset clock, when `start` was entered. By default that is `given`, or 0 if no
            transition leads to it.
        state_values : dict, optional
            A value for each live state, such as its quality of life; others have 0 unless given.
            The result is then their one "total".
        discount : float
            A continuous rate for each unit of time, so 3.5% a year is log(1.035).
        life_table, age, age_unit : optional
            As for one fit. They add to each transition that was fitted with `background=`.
        waning, reference : optional
            As for one fit, in every transition that has the covariate. The period counts from 0.
        params : DataFrame, optional
            Draws from `sample_params`. The draw is then the first level of the index.

        Returns
        -------
        DataFrame
            A row for each input row and time, and a column for each state.
        """
        model = self._model
        question = read_question(model.graph, which, times, start, given, entered, discount)
        outcomes = Outcomes.of(model.graph, state_values)
        scenario = Scenario(
            life_table=life_table, age=age, age_unit=age_unit, waning=waning, reference=reference
        )
        cases = model.rows(newdata, question.start, scenario)
        if params is not None:
            return self._under_draws(cases, question, outcomes, cases.index, params)
        values = outcomes.values @ model.occupancy(cases, question)
        return by_state(values, cases.index, outcomes.labels, question.times)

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
        return by_state(values, index, outcomes.labels, question.times)

    @gives_advice
    def get_prediction(
        self,
        newdata: Any = None,
        which: str = "probability",
        times: Any = None,
        *,
        start: Any = None,
        given: Any = None,
        entered: Any = None,
        state_values: Any = None,
        discount: float = 0.0,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        reference: Any = None,
    ) -> StatePrediction:
        """As `predict`, with errors and intervals. Those include an average's disagreement.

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
        cases = model.rows(newdata, question.start, scenario)
        estimates = model.estimates(cases, question, outcomes, which)
        return StatePrediction(estimates, model.time_name, cases.index, outcomes.labels)

    @gives_advice
    def standardize(
        self,
        variable: str | None = None,
        values: Sequence[Any] | None = None,
        *,
        times: Any = None,
        which: str = "probability",
        newdata: Any = None,
        difference: bool = False,
        start: Any = None,
        given: Any = None,
        entered: Any = None,
        state_values: Any = None,
        discount: float = 0.0,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        params: Any = None,
    ) -> StatePrediction | pd.DataFrame:
        """A population's mean prediction, with a covariate set for all to each of some values.

        Parameters
        ----------
        variable, values : optional
            The covariate and its values, by default all its levels. Without one, nothing is set.
        newdata : DataFrame, optional
            The population. By default it is the fitted subjects who began in `start` or, if none
            did, in the first state.
        difference : bool
            Give each value's result less the first's.
        waning : tuple, optional
            Over the period (start, end), each value's hazards move to the first's.
        times, which, start, given, entered, state_values, discount, life_table, age, age_unit
            As in `predict`.

        Returns
        -------
        Prediction
        """
        model = self._model
        question = read_question(model.graph, which, times, start, given, entered, discount)
        outcomes = Outcomes.of(model.graph, state_values, is_difference=bool(difference))
        scenario = Scenario(life_table=life_table, age=age, age_unit=age_unit, waning=waning)
        cases = model.populations(newdata, question.start, scenario, variable, values)
        if difference and len(cases.index) < 2:
            raise InputError("difference=True needs a variable with at least two values.")
        index = contrast_labels(cases.index, "-") if difference else cases.index
        if params is not None:
            return self._under_draws(cases, question, outcomes, index, params)
        label = f"difference in {which}" if difference else f"standardised {which}"
        estimates = model.estimates(cases, question, outcomes, label)
        return StatePrediction(estimates, model.time_name, index, outcomes.labels)

    @gives_advice
    def sample_params(self, n: int = 1000, seed: int = 0, *, method: str = "auto") -> pd.DataFrame:
        """Draws for `predict(params=)`, with each transition's own under its name."""
        check_count("seed", seed, least=0)
        return self._model.sample_params(n, seed, method)

    def summary(self, alpha: float = 0.05) -> FitSummary:
        """The observed transitions, and each one's fit. Print it, or call its `as_html`, `as_latex`
        or `as_csv`."""
        return reporting.summarise_states(
            self._model, [result.summary(alpha) for result in self._results]
        )

    @property
    def llf(self) -> float:
        """The sum of the transitions' log-likelihoods."""
        return sum(fit.llf for fit in self._model.fits)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        n_sim: int = 99,
        labels: Mapping[Any, str] | None = None,
        time_unit: str | None = None,
        term: str | None = None,
    ) -> None:
        """Write one HTML file with the findings, the plots, and each transition's fit and checks.

        It holds no row of the data. The arguments are those of a fit's `report`.
        """
        from lbsurv.reporting.states_report import write_states_report

        names = Names.checked(self._model.fits, labels, time_unit, term)
        write_states_report(path, self._model, self._results, title, n_sim, names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits, with the rows that they used, as JSON for `lbsurv.load`."""
        storage.save(self._model.record(), path)
