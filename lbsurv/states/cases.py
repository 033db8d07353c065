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
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.prediction.rows import Rows, Scenario
from lbsurv.prediction.waning import read_period
from lbsurv.row_errors import refuse

# For errors, a population becomes so many pairs of rows, whose log risks have at least this spread.
_MOST_PAIRS = 12
_LEAST_SPREAD = 0.15
# The spread grows by this factor until the groups are few enough.
_SPREAD_GROWTH = 1.3


def covariates_of(fits: Sequence[FittedModel]) -> list[str]:
    return list(dict.fromkeys(name for fit in fits for name in fit.design.covariate_names))


def _scenario_by_fit(fits: Sequence[FittedModel], scenario: Scenario) -> list[Scenario]:
    """Give a life table to the fits of an excess hazard, and waning to those with the covariate."""
    has_background = [is_of_excess_hazard(fit) for fit in fits]
    if scenario.life_table is not None and not any(has_background):
        raise InputError(
            "No transition was fitted with background=, so a life table would count deaths twice."
        )
    changes = None
    if scenario.waning is not None and scenario.reference is not None:
        read_period(scenario.waning)
        changes = as_frame(scenario.reference, "reference")
        for name in set(changes) - set(covariates_of(fits)):
            raise unknown("covariate in reference=", name, covariates_of(fits))

    scenarios = []
    for fit, is_excess in zip(fits, has_background, strict=True):
        for_fit = scenario
        if any(has_background) and not is_excess:
            for_fit = replace(for_fit, life_table=None, age=None)
        if changes is not None:
            reference = changes.filter(fit.design.covariate_names)
            if len(reference.columns):
                for_fit = replace(for_fit, reference=reference)
            else:
                for_fit = replace(for_fit, waning=None, reference=None)
        scenarios.append(for_fit)
    return scenarios


def _risks(rows: Rows) -> Array:
    """Return the rows' fitted log cumulative hazards, and those from any life table."""
    if rows.expected is None:
        return risks_of(rows)
    totals = rows.expected.totals_at(np.r_[0.0, np.exp(rows.fit.problem.lifetimes.log_time.max())])
    return np.c_[risks_of(rows), np.log(np.diff(totals) + 1e-3)]


@dataclass(frozen=True)
class Cases:
    """The distinct covariate patterns to solve for, and how the answers average them.

    `rows` has the same cases for each transition. `place` (answers, subjects) says which of them
    each answer averages, with these `shares`; it is -1 for a missing covariate.
    """

    rows: Sequence[Rows]
    place: Array
    shares: Array
    index: pd.Index

    @classmethod
    def of(cls, fits: Sequence[FittedModel], frame: pd.DataFrame, scenario: Scenario) -> Self:
        """Make the cases for an answer for each row."""
        scenarios = _scenario_by_fit(fits, scenario)
        by_fit = [Rows.of(fit, frame, each) for fit, each in zip(fits, scenarios, strict=True)]
        places = np.column_stack([rows.place for rows in by_fit])
        complete = (places >= 0).all(1)
        place = np.full(len(frame), -1)
        place[complete] = group_equal_rows(places[complete])
        first = places[complete][np.unique(place[complete], return_index=True)[1]]
        distinct = [rows.take(some) for rows, some in zip(by_fit, first.T, strict=True)]
        return cls(distinct, place[:, None], np.ones(1), frame.index)

    @classmethod
    def of_populations(
        cls,
        fits: Sequence[FittedModel],
        frames: Sequence[pd.DataFrame],
        weight: Array,
        index: pd.Index,
        scenario: Scenario,
    ) -> Self:
        """Make the cases for an answer for each frame. All frames have the same subjects."""
        if np.ndim(scenario.age):
            age = np.asarray(one_per_row("age=", scenario.age, frames[0].index, or_in_order=True))
            scenario = replace(scenario, age=np.tile(age, len(frames)))
        by_row = cls.of(fits, pd.concat(frames), scenario)
        place = by_row.place.reshape(len(frames), -1)
        what = "The population has missing covariates"
        refuse(frames[0].index, (place < 0).sum(0) > 0, what, "Drop or fill those rows.")
        kinds = group_equal_rows(place.T)
        place = place[:, np.unique(kinds, return_index=True)[1]]
        shares = np.bincount(kinds, weight)
        return cls(by_row.rows, place, shares / shares.sum(), index)

    def answers(self, values: Array) -> Array:
        """Average values (thetas, cases, ...) into (thetas, answers, ...)."""
        padded = np.insert(values, values.shape[1], np.nan, 1)
        return np.einsum("tas...,s->ta...", padded[:, self.place], self.shares)

    @property
    def is_relative(self) -> bool:
        """Whether some transition leaves out the expected deaths, for want of a life table."""
        return any(rows.is_relative for rows in self.rows)

    def heading(self, label: str) -> str | None:
        """Return what a table calls a quantity, if that leaves out the expected deaths."""
        return f"{label} with excess deaths only" if self.is_relative else None

    @property
    def undetermined(self) -> list[Array]:
        """For each transition, which answers hang on a coefficient with no finite estimate."""
        return [np.r_[rows.undetermined, False][self.place].any(1) for rows in self.rows]

    @cached_property
    @np.errstate(all="ignore")
    def fewer(self) -> Self:
        """Return fewer cases that give nearly the same answers, by merging like subjects."""
        n_answers, n_subjects = self.place.shape
        if n_subjects <= 2 * _MOST_PAIRS:
            return self
        risks = np.hstack([_risks(rows) for rows in self.rows])[self.place]
        by_subject = np.hstack(list(risks))
        one_stratum = np.zeros(n_subjects, int)
        spread = _LEAST_SPREAD
        group = group_near_rows(by_subject, self.shares, spread, one_stratum)
        while group.max() >= _MOST_PAIRS:
            spread *= _SPREAD_GROWTH
            group = group_near_rows(by_subject, self.shares, spread, one_stratum)
        n_groups = group.max() + 1
        # Every answer parts a pair alike, so that their differences stay sharp.
        mean_risk = np.tile(by_subject.mean(1), n_answers)[:, None]
        groups = (group + n_groups * np.arange(n_answers)[:, None]).ravel()
        all_shares = np.tile(self.shares, n_answers)
        merged = [
            in_pairs(rows.take(self.place.ravel()), all_shares, groups, mean_risk, spread)[0]
            for rows in self.rows
        ]
        place = np.arange(2 * n_answers * n_groups).reshape(2, n_answers, n_groups)
        shares = np.tile(np.bincount(group, self.shares), 2) / 2
        return type(self)(merged, np.hstack(list(place)), shares, self.index)
