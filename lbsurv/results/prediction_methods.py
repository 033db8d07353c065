"""The predictions that a fit, an average and a pool all offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast, overload

import pandas as pd

from lbsurv.argument_types import Column, Data, Draws, Labels, Numbers, Time, Times
from lbsurv.errors import InputError, gives_advice
from lbsurv.prediction.bands import IntervalMethod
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

    def _prediction(self, question: Question, method: IntervalMethod) -> Prediction:
        return Prediction(self._predictor.estimates(question, method), self._predictor.time_name)

    def _under_draws(self, question: Question, params: Any) -> pd.DataFrame | pd.Series:
        """Answer the question under one draw of the parameters, or under each in a frame."""
        labels = params.index if isinstance(params, pd.DataFrame) else None
        if labels is not None and labels.empty:
            raise InputError("params has no rows; pass some draws of sample_params().")
        return predicted_under(self._predictor.draws(params), question.estimand, labels)

    @gives_advice
    def sample_params(self, n: int = 1000, seed: int = 0, *, method: str = "auto") -> pd.DataFrame:
        """Draw parameters that carry the uncertainty, for a probabilistic sensitivity analysis.

        Pass the draws as `params` to `predict` or `standardize`.

        Parameters
        ----------
        n : int, default 1000
            The number of draws.
        seed : int, default 0
            The seed of the random numbers.
        method : {"auto", "normal", "bootstrap"}, default "auto"
            "normal" draws from the estimates' normal approximation on their link scales, such as
            the log for a positive parameter. "bootstrap" refits resamples of the cases. "auto" is
            the first for an interior maximum-likelihood fit whose shapes are well determined, and
            otherwise the second.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each parameter. Each draw of an average first
            picks a member by its weight, names it in the column "(member)", and has NaN for the
            parameters that this member lacks. Each draw of a pool likewise picks one of its `fits`
            at random, and has its position in the column "(imputation)".

        Warns
        -----
        FitWarning
            If the fit is degenerate or failed, so that the draws do not show its uncertainty.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> draws = res.sample_params(200)
        >>> medians = res.predict({"drug": 1}, "median", params=draws)
        >>> list(draws.columns), medians.shape
        (['Intercept', 'drug', 'sigma'], (200,))
        """
        return self._predictor.sample_params(n, seed, method)

    @gives_advice
    def predict(
        self,
        newdata: Data | None = None,
        which: str = "median",
        times: Times | None = None,
        q: Numbers | None = None,
        *,
        given: Times | None = None,
        discount: float = 0.0,
        path: str | None = None,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        reference: Data | None = None,
        frailty: Numbers | None = None,
        cluster: Labels | None = None,
        params: Draws | None = None,
        exog: Data | None = None,
        **statsmodels_options: object,
    ) -> pd.DataFrame | pd.Series:
        """Predict for each row of `newdata`, or for each row that was fitted.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. A dict of single values is one row, so `{}` will do for a model without
            covariates. A row with a missing covariate gives NaN.
        which : str, default "median"
            What to predict.

            - At `times`: "survival", "cdf", "pdf", "hazard", "cumhazard", or "rmst", the restricted
              mean, which is the area under the survival curve up to each time.
            - At `q`: "quantile".
            - Once for each row: "median", "mean", "cure" (the share that never fails), or "linear"
              (the linear predictor, which an average lacks).

            For repeated events these concern the first, and "expected_count" at `times` counts them
            all.
        times : float or list, optional
            The times, as numbers or as durations, which are counted in days.
        q : float or list, optional
            For quantiles, the shares that have failed.
        given : float or array, optional
            Condition on survival to this time: one for all rows, or one for each. Times and
            lifetimes still count from 0.
        discount : float, default 0.0
            For "rmst" and "mean", a continuous rate r for each unit of time. The result is then the
            integral of S(t) exp(-r t). The discount counts from time 0, also with `given`. If times
            are in years, 3.5% a year is log(1.035).
        path : str, optional
            The column of the time from which each row's covariates hold. The rows are then one
            subject's history, or several subjects' if they have the fit's id column.
        life_table : Series or DataFrame, optional
            For a fit with `background=`, expected hazards that turn relative survival into survival
            from all causes. It is a Series by age, or a frame with `age`, `hazard` and columns such
            as sex and `year`, which the rows must have too. The fitted rows have all the columns
            of their frame, unless the fit was loaded.
        age : str, array or float, optional
            With `life_table`, each row's age at time 0.
        age_unit : float or duration, default 1.0
            The length of one unit of age in the fit's unit of time, such as 365.25 for ages in
            years and times in days.
        waning : (float, float) or float, optional
            A period (start, end), over which each row's hazard moves to the one that it would have
            with the covariates in `reference`. With one time, it changes at once.
        reference : dict or DataFrame, optional
            The covariates that `waning` leads to, such as `{"drug": 0}`.
        frailty : float or array, optional
            A known multiplier for a model with a frailty: one for all rows, or one for each.
            Without this or `cluster`, predictions are for the population.
        cluster : label, array or True, optional
            A fitted cluster, which has its mean in `frailties`: one for all rows, or one for each.
            True reads the fit's column in `newdata`.
        params : DataFrame or Series, optional
            Draws from `sample_params`, or one of them, to use in place of the estimates.
        exog : DataFrame or dict, optional
            statsmodels' name for `newdata`. Give only one of the two.
        **statsmodels_options
            `transform=True`, `average=False`, `row_labels=None` and `agg_weights=None` are
            accepted, so that code written for statsmodels runs. Any other value of these raises
            `NotImplementedError`.

        Returns
        -------
        DataFrame or Series
            A row for each input row, and a column for each time or `q` if there are any. With a
            frame of `params` there is a row for each draw and input row, and the draw is the first
            level of the index.

        Warns
        -----
        FitWarning
            The first time that a prediction is in doubt, as when another maximum that is nearly as
            high predicts something else.

        See Also
        --------
        get_prediction : The same values, with errors and intervals.
        standardize : Predict for a population.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.predict({"drug": [0, 1]}, "survival", times=1000)[1000].round(2).tolist()
        [0.67, 0.76]

        The days free of recurrence within five years, discounted by 3.5% a year:

        >>> import math
        >>> rate = math.log(1.035) / 365.25
        >>> res.predict({"drug": [0, 1]}, "rmst", times=1826, discount=rate)[1826].round().tolist()
        [1195.0, 1325.0]
        """
        newdata = newdata_from_options(newdata, exog, statsmodels_options)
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
        newdata: Data | None = None,
        which: str = "median",
        times: Times | None = None,
        q: Numbers | None = None,
        *,
        given: Times | None = None,
        discount: float = 0.0,
        path: str | None = None,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        reference: Data | None = None,
        frailty: Numbers | None = None,
        cluster: Labels | None = None,
        method: str = "delta",
        n_boot: int = 499,
        seed: int = 0,
        n_jobs: int | None = None,
        exog: Data | None = None,
        **statsmodels_options: object,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and pointwise intervals.

        Each interval is worked out on a scale that keeps it in range, such as the log cumulative
        hazard for survival. An average's include its members' disagreement, and a pool's that of
        its imputations.

        Parameters
        ----------
        newdata, which, times, q, given, discount, path, life_table, age, age_unit, waning
            As in `predict`.
        reference, frailty, cluster
            As in `predict`.
        method : {"delta", "profile", "bootstrap"}, default "delta"
            How the limits are found. An average has only the first.

            - "delta": the delta method where the likelihood is nearly quadratic. Elsewhere, as for
              a boundary fit, the limits follow the likelihood's confidence region. Few failures get
              a small-sample correction.
            - "profile": likelihood-ratio limits, for up to 400 values at once.
            - "bootstrap": percentiles over resamples of the cases.
        n_boot : int, default 499
            The number of resamples for the bootstrap.
        seed : int, default 0
            The seed of those resamples.
        n_jobs : int, optional
            The number of workers, as in joblib. The result does not depend on it.
        exog
            As in `predict`.
        **statsmodels_options
            As in `predict`.

        Returns
        -------
        Prediction
            With `predicted`, `summary_frame(alpha)` and `plot()`.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.get_prediction({"drug": 1}, "survival", times=1000).summary_frame().round(2)
             time  predicted    se  ci_lower  ci_upper
        0  1000.0       0.76  0.02      0.71       0.8
        """
        newdata = newdata_from_options(newdata, exog, statsmodels_options)
        scenario = Scenario(
            given, path, life_table, age, age_unit, waning, reference, frailty, cluster
        )
        question = AboutRows(Quantity(which, times, q, discount), newdata, scenario)
        return self._prediction(question, IntervalMethod(method, n_boot, seed, n_jobs))

    @overload
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "survival",
        q: Numbers | None = None,
        since: Time | None = None,
        discount: float = 0.0,
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: None = None,
    ) -> Prediction: ...

    @overload
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "survival",
        q: Numbers | None = None,
        since: Time | None = None,
        discount: float = 0.0,
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: Draws,
    ) -> pd.DataFrame | pd.Series: ...

    @gives_advice
    def standardize(
        self,
        variable: str | None = None,
        values: Labels | None = None,
        *,
        times: Times | None = None,
        which: str = "survival",
        q: Numbers | None = None,
        since: Time | None = None,
        discount: float = 0.0,
        newdata: Data | None = None,
        difference: bool = False,
        ratio: bool = False,
        life_table: Data | None = None,
        age: Column | None = None,
        age_unit: Time = 1.0,
        waning: Times | None = None,
        params: Draws | None = None,
    ) -> Prediction | pd.DataFrame | pd.Series:
        """Predict for a population, with a covariate set for all to each of some values.

        This is regression standardisation, or the g-formula. The population's survival curve is the
        mean of its subjects', whose other covariates stay as they are. The intervals take those
        covariates as known.

        Parameters
        ----------
        variable : str, optional
            The covariate to set. Without one, the population is taken as it is.
        values : list, optional
            The values to set it to. The default is all that it has, if there are at most 10.
        times : float or list, optional
            The times, or the horizons of a restricted mean. They must be finite.
        which : str, default "survival"
            As in `predict`, except "linear". All are read off the population's survival curve, so
            its "hazard" is that of those still alive, and its "median" is where that curve halves.
        q : float or list, optional
            For quantiles, the shares that have failed.
        since : float, optional
            With "rmst", count only the time alive from then to each horizon.
        discount : float, default 0.0
            For "rmst" and "mean", a continuous rate for each unit of time, as in `predict`. It
            counts from time 0, also with `since`.
        newdata : DataFrame or dict, optional
            The population; by default the fitted subjects, as they were on entry. If it has the
            fit's column of weights, they count.
        difference : bool, default False
            Whether to give each value's result less the first value's.
        ratio : bool, default False
            Whether to give each value's result over the first value's.
        life_table, age, age_unit
            As in `predict`.
        waning : (float, float) or float, optional
            A period (start, end), over which the hazard under each value moves to that under the
            first.
        params : DataFrame or Series, optional
            Draws from `sample_params`, or one of them, to use in place of the estimates.

        Returns
        -------
        Prediction, DataFrame or Series
            A `Prediction` with a row for each value, or for each contrast such as "1 - 0". With
            `params` there are no intervals, and the values come as `predict(params=)` returns them.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug + log(pnodes)", trial, "weibull")
        >>> gain = res.standardize("drug", times=1826, which="rmst", difference=True)
        >>> gain.summary_frame().loc["1 - 0", ["predicted", "se"]].round().to_dict()
        {'predicted': 151.0, 'se': 42.0}
        >>> res.standardize("drug", times=1826, params=res.sample_params(5)).index.names
        FrozenList(['draw', 'drug'])
        """
        scenario = Scenario(life_table=life_table, age=age, age_unit=age_unit, waning=waning)
        contrast = read_contrast(difference, ratio)
        question = AboutPopulation(
            Quantity(which, times, q, discount),
            newdata,
            scenario,
            variable,
            cast("Sequence[Any] | None", values),  # One value alone is read as a list of it.
            contrast,
            since,
        )
        if params is not None:
            return self._under_draws(question, params)
        return self._prediction(question, IntervalMethod())

    def hazard_ratio(self, newdata: Data, reference: Data, *, times: Times) -> Prediction:
        """Predict the hazard of each row over that of a reference, through time.

        With a frailty these are populations' hazards, whose ratio is not the one within a cluster.

        Parameters
        ----------
        newdata : DataFrame or dict
            The covariates of the numerator.
        reference : DataFrame or dict
            Those of the denominator: one row, or one for each row of `newdata`.
        times : float or list
            The times.

        Returns
        -------
        Prediction
            The ratio for each row and time, with intervals.

        Examples
        --------
        >>> import lbsurv
        >>> trial = lbsurv.datasets.load("breast_cancer")
        >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
        >>> res.hazard_ratio({"drug": 1}, {"drug": 0}, times=1000).summary_frame().round(2)
             time  predicted    se  ci_lower  ci_upper
        0  1000.0       0.67  0.08      0.53      0.86
        """
        return self._prediction(HazardRatio(newdata, reference, times), IntervalMethod())
