"""The rows to predict for, under the conditions that a user sets on them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.arguments import flat_points, one_per_row, read_times
from lbsurv.design.covariates import Covariates
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, unknown, warn
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import alike_rows
from lbsurv.prediction.expected_mortality import ExpectedMortality
from lbsurv.prediction.life_table import LifeTable
from lbsurv.prediction.paths import Paths
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.unit_checks import check_units
from lbsurv.prediction.waning import read_period, waned
from lbsurv.row_errors import refuse, rows_text
from lbsurv.verdict.falling_splines import has_negative_hazard
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import AveragedFit


@dataclass(frozen=True)
class Conditions:
    """The arguments of `predict` that say more about the rows than their covariates."""

    given: Any = None
    path: Any = None
    life_table: Any = None
    age: Any = None
    age_unit: Any = 1.0
    waning: Any = None
    reference: Any = None


def _undetermined(fit: Fit, covariates: Covariates) -> Array:
    """Rows whose prediction hangs on a coefficient with no finite estimate."""
    rows = np.zeros(len(covariates), bool)
    names, limits = fit.problem.names, fit.estimate.at_limit
    if limits and np.isin(names, limits)[fit.problem.is_coefficient].any():
        for key, basis in fit.objective.bases.items():
            matrix, null = covariates.matrices[key], basis.null_space
            size = np.abs(fit.problem.covariates.matrices[key]).max(0) @ np.abs(null)
            rows |= (np.abs(matrix @ null) > 1e-7 * size).any(1)
    return rows


def _read_given(given: Any, index: pd.Index) -> Array:
    if np.size(given) > 1:
        given = one_per_row("given=", given, index, or_in_order=True)
    times = np.zeros(1) if given is None else flat_points("given", read_times("given", given))
    if len(times) not in (1, len(index)) or np.isinf(times).any():
        raise InputError(
            f"given must be one finite time, or one for each of the {len(index)} rows."
        )
    return np.broadcast_to(times, len(index))


def _place_in_life_table(
    fit: Fit, table: pd.DataFrame, conditions: Conditions
) -> tuple[LifeTable, Array]:
    if fit.problem.lifetimes.background is None:
        raise InputError(
            "This fit is of all causes already, so a life table would count deaths twice. Fit "
            "with background= to model the excess hazard."
        )
    life_table = LifeTable.read(conditions.life_table, conditions.age_unit)
    places = life_table.locate(table, conditions.age)
    check_units(life_table, places, table.index, fit.problem.lifetimes)
    return life_table, places


def _read_reference(
    fit: Fit, newdata: Any, conditions: Conditions, rows: Array
) -> Covariates | None:
    """The covariates that the chosen rows wane to."""
    changes = conditions.reference
    if conditions.waning is None and changes is None:
        return None
    if conditions.path is not None:
        raise InputError("An effect cannot wane along a path. Give the path a later row instead.")
    if conditions.waning is None:
        raise InputError("The reference is what an effect wanes to; give the period as waning=.")
    if changes is None:
        raise InputError("Say what the effect wanes to, as in reference={'drug': 0}.")
    if len(one_row := as_frame(changes, "reference")) > 1:
        raise InputError("The reference takes one value for each covariate that it sets.")
    changes = {name: one_row[name].iloc[0] for name in one_row}
    for name in changes.keys() - set(fit.design.covariate_names):
        raise unknown("covariate in reference=", name, fit.design.covariate_names)
    table = fit.design.frame if newdata is None else as_frame(newdata, "newdata")
    covariates, complete, index = fit.encode(table[rows].assign(**changes))
    refuse(index, ~complete, "The reference has a missing covariate", "Give it a value.")
    return covariates


@dataclass(frozen=True)
class Rows:
    """Each distinct row is computed once; with `paths`, each subject."""

    fit: Fit
    covariates: Covariates
    given: Array
    # For each row of the answer, its place among those computed; -1 if it has a missing value.
    place: Array
    index: pd.Index
    paths: Paths | None = None
    expected: ExpectedMortality | None = None
    # The covariates that each wanes to, and the period.
    waning: tuple[Covariates, float, float] | None = None

    @classmethod
    def of(cls, fit: Fit, newdata: Any, conditions: Conditions | None = None) -> Self:
        conditions = conditions or Conditions()
        covariates, complete, index = fit.encode(newdata)
        if conditions.life_table is None and conditions.age is not None:
            raise InputError("age= goes with life_table=.")
        falling = np.zeros(len(index), bool)
        falling[complete] = has_negative_hazard(fit, covariates)
        if falling.any():
            warn(
                f"The covariates in {rows_text(index, falling)} give the spline a negative hazard "
                "at some times, so the predictions there are NaN. Keep to the fitted range of the "
                "covariates whose effects vary with time."
            )
            covariates, complete = covariates.take(~falling[complete]), complete & ~falling
        life_table, places = None, np.zeros((len(index), 0))
        if conditions.life_table is not None or conditions.path is not None:
            table = fit.design.frame if newdata is None else as_frame(newdata, "newdata")
        if conditions.life_table is not None:
            life_table, places = _place_in_life_table(fit, table, conditions)
        located = np.isnan(places).sum(1) == 0
        covariates, complete = covariates.take(located[complete]), complete & located
        reference = _read_reference(fit, newdata, conditions, complete)
        if conditions.path is not None:
            refuse(
                index, ~complete, "A path has no prediction", "Fill in or correct its covariates."
            )
            paths = Paths.read(table, conditions.path, fit.design.specification.id)
            # A path that begins late is for a subject who was alive then.
            given = np.maximum(
                _read_given(conditions.given, paths.index), np.exp(paths.log_starts[:, 0])
            )
            return cls(
                fit,
                covariates,
                given[:, None],
                np.arange(len(given)),
                paths.index,
                paths,
                ExpectedMortality.of(life_table, places[paths.rows[:, 0]]) if life_table else None,
            )
        given, places = _read_given(conditions.given, index)[complete], places[complete]
        both = [each.stacked() for each in (covariates, reference) if each is not None]
        group = alike_rows(np.column_stack([*both, given, places]))
        first = np.unique(group, return_index=True)[1]
        place = np.full(len(index), -1)
        place[complete] = group
        return cls(
            fit,
            covariates.take(first),
            given[first, None],
            place,
            index,
            None,
            ExpectedMortality.of(life_table, places[first]) if life_table else None,
            None if reference is None else (reference.take(first), *read_period(conditions.waning)),
        )

    def laws(self, theta: Array) -> RowLaws:
        laws = RowLaws.fitted(self.fit.problem, self.covariates, theta)
        if self.waning:
            reference = RowLaws.fitted(self.fit.problem, self.waning[0], theta)
            laws = waned(laws, reference, *self.waning[1:])
        laws = self.paths.along(laws) if self.paths else laws
        return self.expected.added_to(laws) if self.expected else laws

    def values(self, request: Request, theta: Array, chosen: Array | None = None) -> Array:
        """(rows of the answer, points) on the working scale. If only some complete rows are
        `chosen`, each has its own row of points."""
        if chosen is not None:
            place = self.place[chosen]
            return working_values(self.laws(theta).take(place), request, self.given[place])
        values = np.full((len(self.given) + 1, len(request.points)), np.nan)
        if request.which == "linear":
            if self.paths or self.waning or isinstance(self.fit, AveragedFit):
                raise InputError("A path, a waning effect and an average have no linear predictor.")
            values[:-1, 0] = self.fit.problem.linear_predictor(theta, self.covariates)
        elif len(self.given):
            values[:-1] = working_values(self.laws(theta), request, self.given)
        return values[self.place]

    @property
    def undetermined(self) -> Array:
        rows = _undetermined(self.fit, self.covariates)
        if self.paths:
            return (rows[self.paths.rows] & (self.paths.log_starts < np.inf)).sum(1) > 0
        return np.r_[rows, False][self.place]
