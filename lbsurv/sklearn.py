"""lbsurv as a scikit-learn estimator, in scikit-survival's conventions.

This module needs scikit-learn: `pip install "lbsurv[sklearn]"`.
"""

from typing import Any, Self

import numpy as np
import pandas as pd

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

    def __init__(self, model: Any, frame: pd.DataFrame, which: str) -> None:
        self._model = model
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
            table = self._model.predict(self._frame[row : rows.stop], self._which, times).to_numpy()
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
    """One family, or the average, fitted to every column of X.

    Parameters
    ----------
    family : str or Family
        "average", or a family as in `lbsurv.fit`.
    linear : bool
        By default the formula is `auto(.)`: effects are shrunk and may curve, and X may have text
        and gaps. With True, every column is a number with a straight, unshrunk effect.
    effect, cure, shrink, seed
        As in `lbsurv.fit`. With `cure=True` the cured share is the same for all rows.

    Attributes
    ----------
    result_ : Results or Average
        The fit. Its covariates are x0, x1, ... for the columns of X.
    unique_times_ : array
        The distinct times in y, at which curves are tabulated.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> y = np.rec.fromarrays([trial["cens"] == 1, trial["time"]])
    >>> X = trial[["drug", "pnodes"]]
    >>> round(SurvivalRegressor("weibull").fit(X, y).score(X, y), 1)
    0.7
    """

    def __init__(
        self,
        family: Any = "average",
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
        if self.family == "average":
            return average(formula, frame, **options)
        return fit(formula, frame, self.family, **options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`y` has a boolean event and then the time. With `linear`, a column that is constant, or
        that the ones before it determine, as in full one-hot coding, is left out with a warning."""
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

    def predict(self, X: Any) -> Array:
        """A risk score, higher for an earlier event: the log cumulative hazard at the 90% quantile
        of the fitted event times."""
        frame = self._frame(X)
        with np.errstate(divide="ignore"):
            cumhazard = self.result_.predict(frame, "cumhazard", self._late).to_numpy()[:, 0]
            risk = np.log(cumhazard)
        # scikit-survival's metrics take only finite scores.
        return np.nan_to_num(risk, nan=np.nan)

    def _curves(self, X: Any, which: str, return_array: bool) -> Array:
        """Return each row's curve as a function, or as its values at `unique_times_`."""
        frame = self._frame(X)
        values = self.result_.predict(frame, which, self.unique_times_).to_numpy(copy=True)
        if return_array:
            return values
        shared = _Curves(self.result_, frame, which)
        curves = np.empty(len(frame), object)
        curves[:] = [_Curve(shared, i, self.unique_times_, row) for i, row in enumerate(values)]
        return curves

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """A function of time for each row; or, with `return_array`, values at `unique_times_`."""
        return self._curves(X, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """As `predict_survival_function`, for the cumulative hazard."""
        return self._curves(X, "cumhazard", return_array)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of the risk scores."""
        risk = self.predict(X)
        event, time, weight = _as_arrays(_outcomes(y, sample_weight, len(risk)))
        # Only the order counts, and ranks put an event at time 0 first.
        rank = 1.0 + np.unique(time, return_inverse=True)[1]
        upper = np.where(event, rank, np.inf)
        entry = np.zeros_like(rank)
        data = Lifetimes.from_times(rank, upper, entry, weight)
        counted = event | (time > 0)
        return concordance(data.take(counted), -risk[counted])
