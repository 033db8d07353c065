"""The predictions that a fit, an average and a pool all offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from lbsurv.errors import InputError, gives_advice
from lbsurv.prediction.bands import Method
from lbsurv.prediction.populations import read_contrast
from lbsurv.prediction.predictors import Predictor
from lbsurv.prediction.quantities import Quantity
from lbsurv.prediction.questions import AboutPopulation, AboutRows, HazardRatio, Question
from lbsurv.prediction.rows import Scenario
from lbsurv.prediction.under_draws import predicted_under
from lbsurv.results.prediction import Prediction
from lbsurv.results.statsmodels_front import newdata_from_options


class PredictionMethods:
    """The methods that put a user's question to a `Predictor`."""

    _predictor: Predictor

    def _prediction(self, question: Question, method: Method) -> Prediction:
        return Prediction(self._predictor.estimates(question, method), self._predictor.time_name)

    def _under_draws(self, question: Question, params: Any) -> pd.DataFrame | pd.Series:
        """Answer the question under one draw of the parameters, or under each in a frame."""
        labels = params.index if isinstance(params, pd.DataFrame) else None
        if labels is not None and labels.empty:
            raise InputError("params has no rows; pass some draws of sample_params().")
        return predicted_under(self._predictor.draws(params), question.estimand, labels)

    @gives_advice
    def sample_params(self, n: int = 1000, seed: int = 0, *, method: str = "auto") -> pd.DataFrame:
        """Draws of the parameters, for `predict(..., params=draws)` in a sensitivity analysis."""
        return self._predictor.sample_params(n, seed, method)

    @gives_advice
    def predict(
        self,
        newdata: Any = None,
        which: str = "median",
        times: Any = None,
        q: Any = None,
        *,
        given: Any = None,
        discount: float = 0.0,
        path: Any = None,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        reference: Any = None,
        frailty: Any = None,
        cluster: Any = None,
        params: Any = None,
        **options: Any,
    ) -> pd.DataFrame | pd.Series:
        """Predict for each row of `newdata`, or for each row that was fitted.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. A row with a missing one gives NaN.
        which : str
            "survival", "cdf", "pdf", "hazard", "cumhazard" or "rmst" (the restricted mean) at
            `times`; "quantile" at `q`; or "median", "mean", "cure" or "linear". For repeated events
            these concern the first, and "expected_count" at `times` counts them all.
        given : float or array, optional
            Condition on survival to this time. Times and lifetimes still count from 0.
        path : str, optional
            The column of the time from which each row's covariates hold. The rows are then one
            subject's history, or several subjects' if they have the fit's id column.
        life_table, age, age_unit : optional
            For a fit with `background=`, these give survival from all causes: hazards by age, each
            row's age at time 0, and the length of one unit of age in the fit's unit of time.
        waning, reference : optional
            Over the period (start, end), each row's hazard moves to the one that it would have with
            the covariates in `reference`, such as {"drug": 0}.
        frailty, cluster : optional
            With a frailty, predictions are for the population unless they are given its multiplier
            or a fitted cluster: one for all rows, or one for each. `cluster=True` reads the fit's
            column. A cluster has its mean in `frailties`.
        params : DataFrame or Series, optional
            Draws from `sample_params`, or one of them, to use in place of the estimates. A frame
            gives a row for each draw and input row, with the draw as the first level of the index.

        Returns
        -------
        DataFrame or Series
            A row for each input row, and a column for each time or `q` if there are any.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.predict({"drug": [0, 1]}, "survival", times=1000)[1000].round(2).tolist()
        [0.67, 0.76]
        """
        newdata = newdata_from_options(newdata, options)
        scenario = Scenario(
            given, path, life_table, age, age_unit, waning, reference, frailty, cluster
        )
        question = AboutRows(Quantity(which, times, q, discount), newdata, scenario)
        if params is not None:
            return self._under_draws(question, params)
        return self._predictor.values(question)

    @gives_advice
    def get_prediction(
        self,
        newdata: Any = None,
        which: str = "median",
        times: Any = None,
        q: Any = None,
        *,
        given: Any = None,
        discount: float = 0.0,
        path: Any = None,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        reference: Any = None,
        frailty: Any = None,
        cluster: Any = None,
        method: str = "delta",
        n_boot: int = 499,
        seed: int = 0,
        n_jobs: int | None = None,
        **options: Any,
    ) -> Prediction:
        """As `predict`, with errors and intervals.

        Parameters
        ----------
        method : {"delta", "profile", "bootstrap"}
            The delta method, which follows the ridge of a boundary fit; likelihood-ratio limits; or
            percentiles over resamples of cases. An average has only the first.
        n_boot, seed, n_jobs : int
            The number of resamples, their seed, and the workers that refit them.

        Returns
        -------
        Prediction
            With `predicted`, `summary_frame(alpha)` and `plot()`.
        """
        newdata = newdata_from_options(newdata, options)
        scenario = Scenario(
            given, path, life_table, age, age_unit, waning, reference, frailty, cluster
        )
        question = AboutRows(Quantity(which, times, q, discount), newdata, scenario)
        return self._prediction(question, Method(method, n_boot, seed, n_jobs))

    @gives_advice
    def standardize(
        self,
        variable: str | None = None,
        values: Sequence[Any] | None = None,
        *,
        times: Any = None,
        which: str = "survival",
        q: Any = None,
        since: Any = None,
        discount: float = 0.0,
        newdata: Any = None,
        difference: bool = False,
        ratio: bool = False,
        life_table: Any = None,
        age: Any = None,
        age_unit: Any = 1.0,
        waning: Any = None,
        params: Any = None,
    ) -> Prediction | pd.DataFrame | pd.Series:
        """The survival of a population, with a covariate set for all to each of some values.

        Parameters
        ----------
        variable, values : optional
            The covariate and its values, by default all its levels. Without one, nothing is set.
        times : float or list
            The times, or the horizons of a restricted mean.
        which, q : optional
            As in `predict`, except "linear". All are read off the population's survival curve, so
            its "hazard" is that of those still alive, and its "median" is where that curve halves.
        since : float, optional
            With "rmst", count only the time alive from then to each horizon.
        newdata : DataFrame, optional
            The population; by default the fitted subjects. If it has the fit's column of weights,
            they count.
        difference, ratio : bool
            Give each value's result less the first's, or over the first's.
        life_table, age, age_unit : optional
            As in `predict`.
        waning : tuple, optional
            Over the period (start, end), the hazard under each value moves to that under the first.

        Returns
        -------
        Prediction
        """
        scenario = Scenario(life_table=life_table, age=age, age_unit=age_unit, waning=waning)
        contrast = read_contrast(difference, ratio)
        question = AboutPopulation(
            Quantity(which, times, q, discount),
            newdata,
            scenario,
            variable,
            values,
            contrast,
            since,
        )
        if params is not None:
            return self._under_draws(question, params)
        return self._prediction(question, Method())

    def hazard_ratio(self, newdata: Any, reference: Any, *, times: Any) -> Prediction:
        """The hazard of each row of `newdata` over that of `reference`, through time. With a
        frailty these are populations' hazards, whose ratio is not the one within a cluster."""
        return self._prediction(HazardRatio(newdata, reference, times), Method())
