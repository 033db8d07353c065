"""The rows that a multi-state model predicts for, as each transition's fit reads them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from lbsurv.arguments import one_per_row
from lbsurv.caching import cached_property
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, unknown
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows, group_near_rows
from lbsurv.prediction.population_laws import in_pairs, risks_of
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.prediction.waning import read_period
from lbsurv.row_errors import refuse

# For errors, a population becomes so many pairs of rows, whose log risks have at least this spread.
_MOST_PAIRS, _LEAST_SPREAD = 12, 0.15


def covariates_of(fits: Sequence[FittedModel]) -> list[str]:
    return list(dict.fromkeys(name for fit in fits for name in fit.design.covariate_names))


def _conditions_by_fit(fits: Sequence[FittedModel], scenario: Scenario) -> list[Scenario]:
    """A life table goes to the fits of an excess hazard, and waning to those with the covariate."""
    has_background = [fit.problem.lifetimes.background is not None for fit in fits]
    if scenario.life_table is not None and not any(has_background):
        raise InputError(
            "No transition was fitted with background=, so a life table would count deaths twice."
        )
    found = [
        scenario
        if is_excess or not any(has_background)
        else replace(scenario, life_table=None, age=None)
        for is_excess in has_background
    ]
    if scenario.waning is None or scenario.reference is None:
        return found
    read_period(scenario.waning)
    changes = as_frame(scenario.reference, "reference")
    for name in set(changes) - set(covariates_of(fits)):
        raise unknown("covariate in reference=", name, covariates_of(fits))
    return [
        replace(own, reference=known)
        if len((known := changes.filter(fit.design.covariate_names)).columns)
        else replace(own, waning=None, reference=None)
        for fit, own in zip(fits, found, strict=True)
    ]


def _risks(rows: Rows) -> Array:
    """The fitted ones, and the population's."""
    if rows.expected is None:
        return risks_of(rows)
    totals = rows.expected.totals_at(np.r_[0.0, np.exp(rows.fit.problem.lifetimes.log_time.max())])
    return np.c_[risks_of(rows), np.log(np.diff(totals) + 1e-3)]


@dataclass(frozen=True)
class Cases:
    """`rows` has the same cases for each transition. `place` (answers, subjects) says which of them
    each answer averages, with these `shares`; it is -1 for a missing covariate."""

    rows: Sequence[Rows]
    place: Array
    shares: Array
    index: pd.Index

    @classmethod
    def of(cls, fits: Sequence[FittedModel], frame: pd.DataFrame, scenario: Scenario) -> Self:
        """An answer for each row."""
        by_fit = zip(fits, _conditions_by_fit(fits, scenario), strict=True)
        each = [Rows.of(fit, frame, own) for fit, own in by_fit]
        places = np.column_stack([rows.place for rows in each])
        complete, place = (places >= 0).all(1), np.full(len(frame), -1)
        place[complete] = group_equal_rows(places[complete])
        first = places[complete][np.unique(place[complete], return_index=True)[1]]
        rows = [own.take(some) for own, some in zip(each, first.T, strict=True)]
        return cls(rows, place[:, None], np.ones(1), frame.index)

    @classmethod
    def of_populations(
        cls,
        fits: Sequence[FittedModel],
        frames: Sequence[pd.DataFrame],
        weight: Array,
        index: pd.Index,
        scenario: Scenario,
    ) -> Self:
        """An answer for each frame. They all have the same subjects."""
        if np.ndim(scenario.age):
            age = np.asarray(one_per_row("age=", scenario.age, frames[0].index, or_in_order=True))
            scenario = replace(scenario, age=np.tile(age, len(frames)))
        found = cls.of(fits, pd.concat(frames), scenario)
        place = found.place.reshape(len(frames), -1)
        what = "The population has missing covariates"
        refuse(frames[0].index, (place < 0).sum(0) > 0, what, "Drop or fill those rows.")
        kinds = group_equal_rows(place.T)
        place, shares = place[:, np.unique(kinds, return_index=True)[1]], np.bincount(kinds, weight)
        return cls(found.rows, place, shares / shares.sum(), index)

    def answers(self, values: Array) -> Array:
        """From (thetas, cases, ...) to (thetas, answers, ...)."""
        padded = np.insert(values, values.shape[1], np.nan, 1)
        return np.einsum("tas...,s->ta...", padded[:, self.place], self.shares)

    @property
    def undetermined(self) -> list[Array]:
        """For each transition, which answers hang on a coefficient with no finite estimate."""
        return [np.r_[own.undetermined, False][self.place].any(1) for own in self.rows]

    @cached_property
    @np.errstate(all="ignore")
    def fewer(self) -> Self:
        """Cases that give nearly the same answers."""
        n_answers, n_subjects = self.place.shape
        if n_subjects <= 2 * _MOST_PAIRS:
            return self
        risks = np.hstack([_risks(rows) for rows in self.rows])[self.place]
        by_subject, spread = np.hstack(list(risks)), _LEAST_SPREAD
        as_one = np.zeros(n_subjects, int)
        while (
            group := group_near_rows(by_subject, self.shares, spread, as_one)
        ).max() >= _MOST_PAIRS:
            spread *= 1.3
        # Every answer parts a pair alike, so that their differences stay sharp.
        n_groups, total = group.max() + 1, np.tile(by_subject.mean(1), n_answers)[:, None]
        groups = (group + n_groups * np.arange(n_answers)[:, None]).ravel()
        merged = [
            in_pairs(
                rows.take(self.place.ravel()),
                np.tile(self.shares, n_answers),
                groups,
                total,
                spread,
            )[0]
            for rows in self.rows
        ]
        place = np.arange(2 * n_answers * n_groups).reshape(2, n_answers, n_groups)
        shares = np.tile(np.bincount(group, self.shares), 2) / 2
        return type(self)(merged, np.hstack(list(place)), shares, self.index)
