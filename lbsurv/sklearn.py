"""lbsurv as a scikit-learn estimator, in scikit-survival's conventions.

This module needs scikit-learn: `pip install "lbsurv[sklearn]"`.
"""

import copy
import re
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lbsurv.errors import gives_advice, messages_reworded

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('lbsurv.sklearn needs scikit-learn: pip install "lbsurv[sklearn]"') from error

from lbsurv.api.average import average
from lbsurv.api.fit import fit
from lbsurv.arguments import read_numbers, read_times
from lbsurv.design.frames import as_frame
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.concordance import concordance
from lbsurv.errors import InputError, listed, warn
from lbsurv.families.family import Family
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import orthogonalise
from lbsurv.numerics.quantiles import quantiles
from lbsurv.row_errors import refuse

__all__ = ["SurvivalRegressor"]

# Each run of rows that `_Curves` predicts is this many times as long as the one before.
_GROWTH = 30
# The cap on the rows times the times of one such run.
_MOST_CELLS = 1_000_000


def _outcomes(y: Any, sample_weight: Any, n_rows: int) -> pd.DataFrame:
    """Check y and the weights, and return them as a frame of event, time and weight."""
    dtype = getattr(y, "dtype", None)
    fields = getattr(dtype, "names", None)
    if fields is None or len(fields) != 2 or y.dtype[0].kind != "b" or y.shape != (n_rows,):
        raise InputError(
            f"y must be a structured array of {n_rows} rows: a boolean event, then the time. "
            "sksurv.util.Surv.from_arrays makes one."
        )
    weight = read_numbers("sample_weight", 1.0 if sample_weight is None else sample_weight)
    if weight.shape not in ((), (n_rows,)):
        raise InputError(f"sample_weight must have one value for each of the {n_rows} rows.")
    time = read_times("The time in y", y[fields[1]])
    table = pd.DataFrame({"event": np.array(y[fields[0]]), "time": time, "weight": weight})
    for name, what in (("time", "The time in y"), ("weight", "sample_weight")):
        wrong = ~table[name].between(0, np.inf, "left").to_numpy()
        refuse(table.index, wrong, f"{what} is missing, negative or infinite", "Correct it.")
    return table


def _as_arrays(outcomes: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return the events, the times and the weights in a frame from `_outcomes`."""
    return outcomes["event"].to_numpy(), outcomes["time"].to_numpy(), outcomes["weight"].to_numpy()


class _Curves:
    """The predicted curves of all the rows of a frame, with a cache.

    Callers ask each row in turn for the same times, so a run of rows is predicted at once.
    """

    def __init__(
        self, predict: Callable[[pd.DataFrame, str, Array], Array], frame: pd.DataFrame, which: str
    ) -> None:
        self._predict = predict
        self._frame = frame
        self._which = which
        # The times, rows and values of the last run, in one tuple so that they change together.
        self._last: tuple[Array, range, Array] = np.zeros(0), range(0), np.zeros((0, 0))

    def values(self, row: int, times: Array) -> Array:
        """Return one row's curve at these times."""
        last_times, rows, table = self._last
        has_same_times = np.array_equal(last_times, times)
        if not (has_same_times and row in rows):
            # The run grows as long as it is used up, so times that differ by row cost no more.
            is_next_row = has_same_times and row == rows.stop
            count = _GROWTH * len(rows) if is_next_row else 1
            cap = _MOST_CELLS // max(len(times), 1)
            count = max(min(count, cap), 1)
            rows = range(row, row + count)
            table = self._predict(self._frame[row : rows.stop], self._which, times)
            self._last = times.copy(), rows, table
        return table[row - rows.start].copy()


class _Curve:
    """One row's curve as a function, exact at any time. `y` has its values at the times `x`."""

    def __init__(self, curves: _Curves, row: int, x: Array, y: Array) -> None:
        self._curves = curves
        self._row = row
        self.x = x
        self.y = y
        self.domain = (0.0, np.inf)

    def __call__(self, times: Any) -> Any:
        values = self._curves.values(self._row, np.ravel(times))
        return values.reshape(np.shape(times))[()]


class SurvivalRegressor(BaseEstimator):
    """Parametric survival regression as a scikit-learn estimator.

    It fits one family, or an average of several, to right-censored times, with every column of X as
    a covariate. It follows scikit-survival's conventions, so that it works in pipelines and grid
    searches, and with that package's metrics.

    Parameters
    ----------
    family : str or Family, default "average"
        "average" for the model average of `lbsurv.average`, or a family as in `lbsurv.fit`.
    effect : {"time", "hazard", "odds"}, optional
        What the covariates multiply. The default is that of `lbsurv.fit` or `lbsurv.average`.
    cure : bool, default False
        Whether a share never fails, as in a mixture cure model. It is the same for all rows.
    shrink : bool or float, default False
        Whether to pull the fit towards a log-logistic regression. A number is the weight of the
        pull in events, as in `lbsurv.fit`.
    seed : int, default 0
        The seed for the starts of the search.
    linear : bool, default False
        By default the formula is `auto(.)`: effects are shrunk and may curve, and X may have text
        and missing values. With True, every column is a number with a linear, unshrunk effect.

    Attributes
    ----------
    result_ : Results or Average
        The fit. Its covariates are x0, x1, ... for the columns of X.
    unique_times_ : ndarray of shape (n_times,)
        The distinct times in y, at which curves are tabulated. Rows that have a weight of 0, or
        are censored at time 0, are left out.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of those columns, if X had names that are all strings.

    See Also
    --------
    lbsurv.fit : Fit one family by a formula, with any kind of censoring.
    lbsurv.average : Fit a model average by a formula.

    Examples
    --------
    >>> import numpy as np
    >>> import lbsurv
    >>> from lbsurv.sklearn import SurvivalRegressor
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> y = np.rec.fromarrays([trial["cens"] == 1, trial["time"]])
    >>> X = trial[["drug", "pnodes"]]
    >>> model = SurvivalRegressor("weibull").fit(X, y)
    >>> round(model.score(X, y), 1)
    0.7
    >>> survival = model.predict_survival_function(X[:1])[0]
    >>> round(float(survival(365)), 1)
    0.9
    """

    def __init__(
        self,
        family: str | Family = "average",
        *,
        effect: str | None = None,
        cure: bool = False,
        shrink: bool | float = False,
        seed: int = 0,
        linear: bool = False,
    ) -> None:
        self.family = family
        self.effect = effect
        self.cure = cure
        self.shrink = shrink
        self.seed = seed
        self.linear = linear

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = not self.linear
        tags.input_tags.string = not self.linear
        tags.input_tags.categorical = not self.linear
        return tags

    def _frame(self, X: Any, reset: bool = False) -> pd.DataFrame:
        """Check X, and return it as a frame with the columns x0, x1, and so on.

        With `reset`, as in `fit`, the number and names of its columns are recorded.
        """
        if not reset:
            check_is_fitted(self, "result_")
        if self.linear:
            return pd.DataFrame(validate_data(self, X, reset=reset, dtype=float)).add_prefix("x")
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X if isinstance(X, pd.DataFrame) else as_frame(X, "X")
        else:
            frame = pd.DataFrame(
                validate_data(self, X, reset=reset, dtype=None, ensure_all_finite="allow-nan")
            )
        numbered = frame.reset_index(drop=True).set_axis(range(frame.shape[1]), axis=1)
        return numbered.add_prefix("x")

    def _in_users_names(self, message: str) -> str:
        """Return a message with the names of X's columns in place of x0, x1, and so on."""
        names = getattr(self, "feature_names_in_", ())
        by_number = {f"x{place}": name for place, name in enumerate(names)}
        return re.sub(r"\bx\d+\b", lambda match: by_number.get(match[0], match[0]), message)

    def _predicted(self, frame: pd.DataFrame, which: str, times: Array | float) -> Array:
        with messages_reworded(self._in_users_names):
            return self.result_.predict(frame, which, times).to_numpy(copy=True)

    def _independent_columns(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that are not collinear with earlier ones, and warn of the rest."""
        # Subtracting the first row makes a constant column exactly 0, which its mean might not.
        shifted = frame.to_numpy() - frame.to_numpy()[0]
        centred = shifted - shifted.mean(0)
        _, used = orthogonalise(centred.T @ centred)
        if not used.all():
            names = getattr(self, "feature_names_in_", frame.columns)[~used]
            warn(
                f"{listed(names)} add nothing to the other columns, and are left out.", UserWarning
            )
        return list(frame.columns[used])

    def _fit_model(self, frame: pd.DataFrame, terms: list[str], weights: str | None) -> Any:
        """Return the fit of the family, or the average, to a frame of covariates and outcomes."""
        formula = "Surv(time, event) ~ " + " + ".join(["1", *terms])
        options: dict[str, Any] = {
            "effect": self.effect,
            "cure": self.cure,
            "shrink": self.shrink,
            "seed": self.seed,
            "weights": weights,
        }
        with messages_reworded(self._in_users_names):
            if self.family == "average":
                return average(formula, frame, **options)
            return fit(formula, frame, self.family, **options)

    @gives_advice
    def fit(
        self,
        X: ArrayLike | pd.DataFrame,
        y: NDArray[np.void],
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model to right-censored times.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates. With `linear`, a column that is constant, or that the ones before it
            determine, as in full one-hot coding, is left out with a warning.
        y : structured array of shape (n_samples,)
            Two fields: a boolean that is True for an event and False for right censoring, and then
            the time. `sksurv.util.Surv.from_arrays` makes one.
        sample_weight : array-like of shape (n_samples,), optional
            Case weights, which are finite and not negative. By default all are 1.

        Returns
        -------
        SurvivalRegressor
            This estimator, now fitted.

        Raises
        ------
        InputError
            If y is not such an array, if a time or a weight is missing, negative or infinite, or if
            every row has a weight of 0 or is censored at time 0.
        """
        frame = self._frame(X, reset=True)
        outcomes = _outcomes(y, sample_weight, len(frame))
        counted = (outcomes["weight"] > 0) & (outcomes["event"] | (outcomes["time"] > 0))
        if not counted.any():
            raise InputError("Every row has a weight of 0, or is censored at time 0.")
        terms = self._independent_columns(frame[counted]) if self.linear else ["auto(.)"]
        if sample_weight is None:
            data = frame.join(outcomes[["event", "time"]])
            self.result_ = self._fit_model(data, terms, weights=None)
        else:
            self.result_ = self._fit_model(frame.join(outcomes), terms, weights="weight")

        event, time, weight = _as_arrays(outcomes[counted])
        self.unique_times_ = np.unique(time)
        are_counts = not (weight % 1).any()
        # The time at which `predict` compares cumulative hazards.
        self._late = quantiles(time[event], weight[event], are_counts, 0.9)
        return self

    def predict(self, X: ArrayLike | pd.DataFrame) -> Array:
        """Predict a risk score, which is higher for an earlier event.

        The score is the log cumulative hazard at the 90% quantile of the event times in `fit`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates, with the same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The risk scores. An infinite one is replaced by the largest float of its sign.
        """
        frame = self._frame(X)
        with np.errstate(divide="ignore"):
            cumhazard = self._predicted(frame, "cumhazard", self._late)[:, 0]
            risk = np.log(cumhazard)
        # scikit-survival's metrics take only finite scores.
        return np.nan_to_num(risk, nan=np.nan)

    def _curves(self, X: Any, which: str, return_array: bool) -> Array:
        """Return each row's curve as a function, or as its values at `unique_times_`."""
        frame = self._frame(X)
        values = self._predicted(frame, which, self.unique_times_)
        if return_array:
            return values
        # A copy, so that the curves stay those of this fit if the estimator is fitted again.
        shared = _Curves(copy.copy(self)._predicted, frame, which)
        curves = np.empty(len(frame), object)
        curves[:] = [_Curve(shared, i, self.unique_times_, row) for i, row in enumerate(values)]
        return curves

    def predict_survival_function(
        self, X: ArrayLike | pd.DataFrame, return_array: bool = False
    ) -> Array:
        """Predict the survival function S(t) of each row.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates, with the same columns as in `fit`.
        return_array : bool, default False
            Whether to return the values at `unique_times_` instead of functions.

        Returns
        -------
        ndarray
            By default, one function of time for each row. It evaluates the model at any time, and
            does not interpolate. Its attribute `y` has the values at the times `x`, which are
            `unique_times_`. With `return_array`, those values, of shape (n_samples, n_times).

        See Also
        --------
        predict_cumulative_hazard_function : The same for -log S(t).
        """
        return self._curves(X, "survival", return_array)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike | pd.DataFrame, return_array: bool = False
    ) -> Array:
        """Predict the cumulative hazard function H(t) = -log S(t) of each row.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates, with the same columns as in `fit`.
        return_array : bool, default False
            Whether to return the values at `unique_times_` instead of functions.

        Returns
        -------
        ndarray
            By default, one function of time for each row. It evaluates the model at any time, and
            does not interpolate. Its attribute `y` has the values at the times `x`, which are
            `unique_times_`. With `return_array`, those values, of shape (n_samples, n_times).

        See Also
        --------
        predict_survival_function : The same for S(t).
        """
        return self._curves(X, "cumhazard", return_array)

    def score(
        self,
        X: ArrayLike | pd.DataFrame,
        y: NDArray[np.void],
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return Harrell's concordance index (C-index) of the risk scores.

        Among the pairs of rows whose order of failure is known, it is the share in which the row
        that fails first has the higher score. Tied scores count as a half.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates, with the same columns as in `fit`.
        y : structured array of shape (n_samples,)
            Two fields: a boolean that is True for an event and False for right censoring, and then
            the time. `sksurv.util.Surv.from_arrays` makes one.
        sample_weight : array-like of shape (n_samples,), optional
            Case weights. A pair counts with the product of its two weights.

        Returns
        -------
        float
            The concordance: 1 for a perfect ranking, and 0.5 for one no better than chance.
        """
        risk = self.predict(X)
        event, time, weight = _as_arrays(_outcomes(y, sample_weight, len(risk)))
        # Only the order counts, and ranks put an event at time 0 first.
        rank = 1.0 + np.unique(time, return_inverse=True)[1]
        upper = np.where(event, rank, np.inf)
        entry = np.zeros_like(rank)
        data = Lifetimes.from_times(rank, upper, entry, weight)
        counted = event | (time > 0)
        return concordance(data.take(counted), -risk[counted])
