"""What predicts: one interface, which a fit, an average and a pool of imputations each implement.

A predictor adds to a model what is known of its uncertainty, and keeps what that took to compute.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lbsurv.arguments import CELLS, DRAWS, INTERVAL_CELLS
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_count, check_fraction, warn, warnings_opening_with
from lbsurv.fitting.averaged_fit import AveragedFit, heavy_members
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.draws import sample_params
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.rubin import pooled_limits
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import (
    Estimates,
    IntervalMethod,
    averaged_bands,
    check_method,
    labelled,
    with_bands,
)
from lbsurv.prediction.doubts import doubt_about_average, doubt_about_count, doubt_about_fit
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.frailties import (
    effect_limits,
    frailty_table,
    require_frailty,
    with_spread_of_frailty,
)
from lbsurv.prediction.questions import Question
from lbsurv.prediction.shared_effects import averaged_frailties
from lbsurv.prediction.under_draws import Draws, read_draws, read_params
from lbsurv.row_errors import refuse

# The columns of a frame of draws that say whose parameters each row holds.
MEMBER = "(member)"
IMPUTATION = "(imputation)"
# An average takes the next seeds for its members, so those of a pool's imputations lie far apart.
_SEED_STEP = 1000


class Predictor(Protocol):
    """All that `predict`, `get_prediction`, `standardize` and their like need."""

    @property
    def time_name(self) -> str: ...

    def values(self, question: Question) -> pd.DataFrame | pd.Series:
        """Return the point predictions, labelled."""

    def estimates(self, question: Question, method: IntervalMethod) -> Estimates:
        """Return the predictions with their standard errors and limits."""

    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame:
        """Draw parameters that carry the uncertainty."""

    def draws(self, params: Any) -> list[Draws]:
        """Read a frame of such draws, or one row of it, and sort them by their fits."""


class ModelPredictor(ABC):
    """The predictor of one fitted model, which can also give limits to any `Estimand` of it."""

    model: FittedModel

    def __init__(self) -> None:
        self._has_warned = False
        self._frailty_tables: dict[float, pd.DataFrame] = {}

    @abstractmethod
    def _bands(self, estimand: Estimand, method: IntervalMethod) -> Estimates: ...

    @abstractmethod
    def _doubt_about(self, estimand: Estimand) -> Note | None: ...

    @abstractmethod
    def intervals_of(self, member: Fit) -> Intervals:
        """Return the intervals of the parameters of one of the model's members."""

    @abstractmethod
    def log_frailties(self, alpha: float) -> Array:
        """(3, clusters): the log of each cluster's frailty, and its two limits."""

    @abstractmethod
    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame: ...

    @abstractmethod
    def draws(self, params: Any) -> list[Draws]: ...

    @property
    def time_name(self) -> str:
        return self.model.design.time_name

    def warn_if_doubtful(self, estimand: Estimand) -> Estimand:
        """Warn of the first prediction that is in doubt."""
        if not self._has_warned:
            doubt = doubt_about_count(self.model, estimand) or self._doubt_about(estimand)
            if doubt:
                warn(doubt)
                self._has_warned = True
        return estimand

    def values(self, question: Question) -> pd.DataFrame | pd.Series:
        estimand = self.warn_if_doubtful(question.estimand(self.model))
        working = estimand.function(self.model.theta)
        return labelled(estimand, working, estimand.index)

    def bands(self, estimand: Estimand, method: IntervalMethod | None = None) -> Estimates:
        INTERVAL_CELLS.check(estimand.sizes)
        return self._bands(estimand, method or IntervalMethod())

    def estimates(self, question: Question, method: IntervalMethod) -> Estimates:
        estimand = question.estimand(self.model)
        estimates = self.bands(estimand, method)
        if not estimand.is_of_clusters:
            return estimates
        ends = partial(
            with_spread_of_frailty, estimates.working, estimates.ends, estimand.at_quantile
        )
        return replace(estimates, error=None, ends=ends)

    def frailty_table(self, alpha: float) -> pd.DataFrame:
        require_frailty(self.model, "A cluster's frailty")
        check_fraction("alpha", alpha)
        if alpha not in self._frailty_tables:
            self._frailty_tables[alpha] = frailty_table(self.model, self.log_frailties(alpha))
        return self._frailty_tables[alpha].copy()


class FitPredictor(ModelPredictor):
    model: Fit

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.model = fit
        self.intervals = Intervals(Covariance(fit))

    def __reduce__(self) -> tuple[type, tuple[Fit]]:
        return type(self), (self.model,)

    def _bands(self, estimand: Estimand, method: IntervalMethod) -> Estimates:
        return with_bands(self.intervals, self.warn_if_doubtful(estimand), method)

    def _doubt_about(self, estimand: Estimand) -> Note | None:
        return doubt_about_fit(self.model, estimand)

    def intervals_of(self, member: Fit) -> Intervals:
        return self.intervals

    def log_frailties(self, alpha: float) -> Array:
        return effect_limits(self.intervals, alpha)

    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame:
        return sample_params(self.model, n, seed, method)

    def draws(self, params: Any) -> list[Draws]:
        reported = self.model.reported
        if isinstance(params, pd.DataFrame):
            return [Draws(self.model, read_draws(params, reported), np.arange(len(params)))]
        return [
            Draws(self.model, reported.theta(read_params(params, reported))[None], np.arange(1))
        ]


def _sample_among(
    predictors: Mapping[Any, ModelPredictor],
    chances: Array,
    column: str,
    n: int,
    seed: int,
    method: str,
    seed_step: int = 1,
) -> pd.DataFrame:
    """Draw from a mixture: each draw picks a predictor, and then its parameters.

    The predictor's name goes in the `column`.
    """
    DRAWS.check_count("n", n)
    n_parameters = max(
        len(fit.theta) for each in predictors.values() for fit in each.model.fits.values()
    )
    CELLS.check({"draws": n, "parameters": n_parameters})
    check_count("seed", seed, least=0)
    picked = np.random.default_rng(seed).choice(pd.Index(list(predictors)), n, p=chances)
    parts = []
    for number, (name, predictor) in enumerate(predictors.items(), 1):
        rows = np.flatnonzero(picked == name)
        if len(rows):
            draws = predictor.sample_params(len(rows), seed + number * seed_step, method)
            parts.append(draws.set_axis(rows))
    return pd.concat([pd.Series(picked, name=column), pd.concat(parts).sort_index()], axis=1)


def _split_draws(
    params: Any, column: str, names: Sequence[Any], whose: str
) -> list[tuple[Any, pd.DataFrame, Array]]:
    """Return, for each name in the column: that name, its draws, and their places among all."""
    remedy = f"params must be this {whose}'s sample_params(), or one row of it."
    if not isinstance(params, Mapping | pd.Series | pd.DataFrame) or column not in params:
        raise InputError(remedy)
    table = params if isinstance(params, pd.DataFrame) else pd.DataFrame([dict(params)])
    is_known = table[column].isin(names).to_numpy()
    refuse(table.index, ~is_known, f"The {column.strip('()')} is unknown", remedy)
    groups = table.groupby(column, observed=True).indices
    return [(name, table.iloc[places], places) for name, places in groups.items()]


class AveragePredictor(ModelPredictor):
    """Its limits are quantiles of the mixture of its members' confidence distributions."""

    model: AveragedFit

    def __init__(self, average: AveragedFit) -> None:
        super().__init__()
        self.model = average
        self.members = {name: FitPredictor(fit) for name, fit in average.fits.items()}

    def __reduce__(self) -> tuple[type, tuple[AveragedFit]]:
        return type(self), (self.model,)

    @cached_property
    def _for_limits(self) -> "AveragePredictor":
        return AveragePredictor(self.model.for_limits) if self.model.steadied else self

    def _bands(self, estimand: Estimand, method: IntervalMethod) -> Estimates:
        check_method(method)
        weights, names = heavy_members(self.model.for_limits)
        if len(self.members) == 1:
            return self.members[names[0]].bands(estimand.for_member(names[0]), method)
        members = [
            (self._for_limits.members[name].intervals, estimand.for_member(name)) for name in names
        ]
        return averaged_bands(self.warn_if_doubtful(estimand), self.model, weights, members)

    def _doubt_about(self, estimand: Estimand) -> Note | None:
        return doubt_about_average(self.model, estimand)

    def intervals_of(self, member: Fit) -> Intervals:
        return next(each.intervals for each in self.members.values() if each.model is member)

    def log_frailties(self, alpha: float) -> Array:
        return averaged_frailties(
            self.model, lambda name: self.members[name].log_frailties(alpha), alpha
        )

    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame:
        source = self._for_limits
        weights = source.model.weights
        names = sorted(weights, key=lambda name: -weights[name])
        members = {name: source.members[name] for name in names}
        chances = np.array([weights[name] for name in names])
        return _sample_among(members, chances, MEMBER, n, seed, method)

    def draws(self, params: Any) -> list[Draws]:
        draws = []
        for name, table, places in _split_draws(params, MEMBER, list(self.members), "average"):
            fit = self.model.fits[name]
            its_columns = table.loc[:, table.columns.isin(fit.reported.names)]
            draws.append(Draws(fit, read_draws(its_columns, fit.reported), places))
        return draws


def _pooled_ends(parts: Sequence[Estimates], alpha: float) -> Array:
    values = np.array([part.working for part in parts])
    return pooled_limits(values, np.array([part.ends(alpha) for part in parts]), alpha)


class PoolPredictor:
    """Rubin's rules over the predictors of several imputations, on the working scale."""

    def __init__(self, imputations: Sequence[ModelPredictor]) -> None:
        self.imputations = imputations

    @property
    def time_name(self) -> str:
        return self.imputations[0].time_name

    def values(self, question: Question) -> pd.DataFrame | pd.Series:
        total: Array | float = 0.0
        for predictor in self.imputations:
            estimand = predictor.warn_if_doubtful(question.estimand(predictor.model))
            total = total + estimand.function(predictor.model.theta)
        mean = np.asarray(total) / len(self.imputations)
        return labelled(estimand, mean, estimand.index)

    def estimates(self, question: Question, method: IntervalMethod) -> Estimates:
        # Every imputation's answer is kept, for limits at any level. Only its size is read here.
        with warnings_opening_with(None):
            sizes = question.estimand(self.imputations[0].model).sizes
        INTERVAL_CELLS.check({"imputations": len(self.imputations), **sizes})
        parts = [predictor.estimates(question, method) for predictor in self.imputations]
        working = np.mean([part.working for part in parts], 0)
        return replace(parts[0], working=working, error=None, ends=partial(_pooled_ends, parts))

    def sample_params(self, n: int, seed: int, method: str) -> pd.DataFrame:
        count = len(self.imputations)

        imputations = dict(enumerate(self.imputations))
        return _sample_among(
            imputations, np.full(count, 1 / count), IMPUTATION, n, seed, method, _SEED_STEP
        )

    def draws(self, params: Any) -> list[Draws]:
        numbers = range(len(self.imputations))
        draws = []
        for number, table, places in _split_draws(params, IMPUTATION, numbers, "pool"):
            # The imputations may differ in their parameters, such as those of a smooth term.
            its_columns = table.drop(columns=IMPUTATION).dropna(axis=1, how="all")
            for part in self.imputations[int(number)].draws(its_columns):
                draws.append(part._replace(places=places[part.places]))
        return draws
