"""The rows to predict for, under the conditions that a user sets on them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lbsurv.argument_types import Column, Data, Labels, Numbers, Time, Times
from lbsurv.arguments import flat_points, one_per_row, read_positive, read_times
from lbsurv.design.covariates import Covariates, ExtraShapes
from lbsurv.design.frames import as_frame
from lbsurv.design.histories import History
from lbsurv.errors import DataWarning, InputError, unknown, warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.posterior import in_clusters
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.numerics.quadrature import TOLERANCE
from lbsurv.numerics.tiles import tiles
from lbsurv.prediction.expected_mortality import ExpectedMortality
from lbsurv.prediction.frailties import read_known_frailties, with_mean_hazard
from lbsurv.prediction.life_table import LifeTable
from lbsurv.prediction.paths import Paths, along, along_in_population
from lbsurv.prediction.quantities import COST_OF_INTEGRAL, Request, working_values
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.unit_checks import check_units
from lbsurv.prediction.waning import read_period, waned
from lbsurv.row_errors import refuse, rows_text

# So many values of a law stay in the processor's cache, and keep an average's memory small.
_CELLS_AT_ONCE = 40_000


@dataclass(frozen=True)
class Scenario:
    """The arguments of `predict` that say more about the rows than their covariates."""

    given: Any = None
    path: Column | None = None
    life_table: Data | None = None
    age: Any = None
    age_unit: Time = 1.0
    waning: Times | None = None
    reference: Data | None = None
    frailty: Numbers | None = None
    cluster: Labels | None = None
    # Whether the hazard is to be the rate of repeated events, and not that of the first.
    counts_events: bool = False
    # Under cumulative exposure: rows of earlier covariates, their subjects, the logs of their start
    # times, and which of them each row to predict for is.
    past: tuple[pd.DataFrame, Array, Array, Array] | None = None

    @property
    def tells_rows_apart(self) -> bool:
        """Whether a life table reads anything of each row: its age, or columns such as its sex."""
        if self.life_table is None:
            return False
        if isinstance(self.age, str) or np.size(self.age) > 1:
            return True
        is_by_age = isinstance(self.life_table, pd.Series)
        return not is_by_age and len(as_frame(self.life_table, "life_table").columns) > 2


class Waning(NamedTuple):
    """Between `start` and `end`, each row's hazard moves to that of its `reference` covariates."""

    reference: Covariates
    start: float
    end: float


def warn_of_negative_hazard(index: pd.Index, rows: Array) -> None:
    warn(
        f"The covariates in {rows_text(index, rows)} give the spline a negative hazard at some "
        "times, so the predictions there are NaN. Keep to the fitted range of the covariates whose "
        "effects vary with time."
    )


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
    fit: FittedModel, table: pd.DataFrame, scenario: Scenario
) -> tuple[LifeTable, Array]:
    if not is_of_excess_hazard(fit):
        raise InputError(
            "This fit is of all causes already, so a life table would count deaths twice. Fit "
            "with background= to model the excess hazard."
        )
    life_table = LifeTable.read(scenario.life_table, scenario.age_unit)
    places = life_table.locate(table, scenario.age)
    check_units(life_table, places, table.index, fit.problem.lifetimes)
    return life_table, places


def _read_reference(
    fit: FittedModel, newdata: Data | None, scenario: Scenario, rows: Array
) -> Covariates | None:
    """Return the covariates that the chosen rows wane to."""
    changes = scenario.reference
    if scenario.waning is None and changes is None:
        return None
    if scenario.path is not None:
        raise InputError("An effect cannot wane along a path. Give the path a later row instead.")
    if scenario.waning is None:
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


def _with_history(
    fit: FittedModel,
    covariates: Covariates,
    table: pd.DataFrame,
    subject: Array,
    log_start: Array,
    steps: Array,
) -> Covariates:
    """Attach the histories in a table to covariates that are some steps of them."""
    past, complete, index = fit.encode(table)
    refuse(index, ~complete, "An earlier covariate is missing", "Fill it in.")
    return replace(
        covariates, extra_shapes=ExtraShapes(steps, History.of(past, subject, log_start))
    )


def _without_negative_hazard(
    fit: FittedModel, covariates: Covariates, complete: Array, index: pd.Index
) -> tuple[Covariates, Array]:
    """Treat as incomplete, with a warning, the rows that give a spline a negative hazard."""
    is_negative = np.zeros(len(index), bool)
    is_negative[complete] = fit.has_negative_hazard(covariates)
    if not is_negative.any():
        return covariates, complete
    warn_of_negative_hazard(index, is_negative)
    return covariates.take(~is_negative[complete]), complete & ~is_negative


def _with_frailties(
    fit: FittedModel,
    covariates: Covariates,
    complete: Array,
    table: pd.DataFrame,
    scenario: Scenario,
) -> Covariates:
    """Attach what the scenario says about the rows' frailties."""
    if scenario.frailty is not None or scenario.cluster is not None:
        known = read_known_frailties(fit, table, scenario.frailty, scenario.cluster)
        return replace(covariates, extra_shapes=known._replace(values=known.values[complete]))
    if scenario.counts_events:
        return with_mean_hazard(covariates)
    return covariates


def _check_path(fit: FittedModel, covariates: Covariates, complete: Array, index: pd.Index) -> None:
    if not fit.has_own_parameters and fit.problem.has_frailty and not covariates.extra_shapes:
        raise InputError(
            "Along a path, the frail leave each member's population in its own way, so the "
            "average has no one curve. Pass cluster=, or ask one of its fits."
        )
    refuse(index, ~complete, "A path has no prediction", "Fill in or correct its covariates.")


@dataclass(frozen=True)
class Rows:
    """The rows to predict for. Each distinct row is computed once; with `paths`, each subject."""

    fit: FittedModel
    covariates: Covariates
    given: Array
    # For each row of the answer, its place among those computed; -1 if it has a missing value.
    place: Array
    index: pd.Index
    paths: Paths | None = None
    expected: ExpectedMortality | None = None
    waning: Waning | None = None

    @classmethod
    def of(cls, fit: FittedModel, newdata: Data | None, scenario: Scenario | None = None) -> Self:
        """Read `newdata`, or else the fitted rows, under a scenario."""
        scenario = scenario or Scenario()
        covariates, complete, index = fit.encode(newdata)
        if scenario.past and fit.design.specification.exposure:
            past, subject, log_start, steps = scenario.past
            covariates = _with_history(fit, covariates, past, subject, log_start, steps[complete])
        if scenario.life_table is None and scenario.age is not None:
            raise InputError("age= goes with life_table=.")
        if scenario.life_table is None and read_positive("age_unit", scenario.age_unit, True) != 1:
            warn("age_unit= has no effect without life_table=.", DataWarning)
        covariates, complete = _without_negative_hazard(fit, covariates, complete, index)

        table = fit.design.frame if newdata is None else as_frame(newdata, "newdata")
        life_table = None
        places = np.zeros((len(index), 0))
        if scenario.life_table is not None:
            if newdata is None:
                table = fit.design.other_columns.added_to(table)
            life_table, places = _place_in_life_table(fit, table, scenario)
        located = np.isnan(places).sum(1) == 0
        covariates = covariates.take(located[complete])
        complete = complete & located

        reference = _read_reference(fit, newdata, scenario, complete)
        covariates = _with_frailties(fit, covariates, complete, table, scenario)
        if reference is not None:
            reference = replace(reference, extra_shapes=covariates.extra_shapes)
        if scenario.path is not None:
            _check_path(fit, covariates, complete, index)
            return cls._along_paths(fit, covariates, table, scenario, life_table, places)

        given = _read_given(scenario.given, index)[complete]
        places = places[complete]
        matrices = [each.stacked() for each in (covariates, reference) if each is not None]
        group = group_equal_rows(np.column_stack([*matrices, given, places]))
        first = np.unique(group, return_index=True)[1]
        place = np.full(len(index), -1)
        place[complete] = group
        expected = ExpectedMortality.of(life_table, places[first]) if life_table else None
        waning = None
        if reference is not None:
            waning = Waning(reference.take(first), *read_period(scenario.waning))
        return cls(
            fit, covariates.take(first), given[first, None], place, index, None, expected, waning
        )

    @classmethod
    def _along_paths(
        cls,
        fit: FittedModel,
        covariates: Covariates,
        table: pd.DataFrame,
        scenario: Scenario,
        life_table: LifeTable | None,
        places: Array,
    ) -> Self:
        """Join the table's rows into a path for each subject."""
        paths = Paths.read(table, scenario.path, fit.design.specification.subject)
        if fit.design.specification.exposure:
            covariates = _with_history(fit, covariates, table, *paths.by_row, np.arange(len(table)))
        # A path that begins late is for a subject who was alive then.
        given = np.maximum(_read_given(scenario.given, paths.index), np.exp(paths.log_starts[:, 0]))
        expected = None
        if life_table:
            expected = ExpectedMortality.of(life_table, places[paths.rows[:, 0]])
        place = np.arange(len(given))
        return cls(fit, covariates, given[:, None], place, paths.index, paths, expected)

    def take(self, some: Array) -> Self:
        """Return some of the rows computed, as rows of their own. They have no paths."""
        return replace(
            self,
            covariates=self.covariates.take(some),
            given=self.given[some],
            place=np.arange(len(some)),
            index=pd.RangeIndex(len(some)),
            expected=self.expected and self.expected.take(some),
            waning=self.waning and self.waning._replace(reference=self.waning.reference.take(some)),
        )

    def for_member(self, name: str) -> Self:
        """Return the same rows under one of the model's members."""
        waning = self.waning
        if waning:
            waning = waning._replace(reference=self.fit.of_member(name, waning.reference)[1])
        covariates = self.fit.of_member(name, self.covariates)[1]
        return replace(self, fit=self.fit.fits[name], covariates=covariates, waning=waning)

    def at_quantile(self, normal_score: float) -> Self:
        """Put a quantile of each known cluster's frailty in place of its mean."""

        def moved(covariates: Covariates) -> Covariates:
            assert covariates.extra_shapes is not None
            clusters = covariates.extra_shapes.values
            data = self.fit.problem.lifetimes
            return replace(
                covariates, extra_shapes=in_clusters(clusters, data, slice(None), normal_score)
            )

        waning = self.waning and self.waning._replace(reference=moved(self.waning.reference))
        return replace(self, covariates=moved(self.covariates), waning=waning)

    def laws(
        self, theta: Array, some: Array | None = None, tolerance: float = TOLERANCE
    ) -> RowLaws:
        """Return the laws of the rows computed, or of some, under each of the thetas in turn."""
        if some is None:
            some = np.arange(len(self.given))
        problem = self.fit.problem
        repeated = np.tile(some, theta.size // theta.shape[-1])
        covariates = self.covariates.take(self.paths.rows[some].ravel() if self.paths else some)
        laws = RowLaws.fitted(problem, covariates, theta)
        has_exact_tails = laws.curves.has_exact_tails
        if self.waning:
            reference = self.waning.reference.take(some)
            if not np.array_equal(covariates.stacked(), reference.stacked()):
                reference_laws = RowLaws.fitted(problem, reference, theta)
                laws = waned(laws, reference_laws, self.waning.start, self.waning.end, tolerance)
        if self.paths:
            log_starts = self.paths.log_starts[repeated]
            if problem.family.frailty and not covariates.extra_shapes:
                laws = along_in_population(laws, log_starts, problem.family.frailty)
            else:
                laws = along(laws, log_starts)
        if self.expected:
            return self.expected.take(repeated).added_to(laws)
        if not has_exact_tails:
            # A path or a waning effect keeps the family's tail, and so its faults too.
            laws = replace(laws, curves=replace(laws.curves, has_exact_tails=False))
        return laws

    def computed(self, request: Request, theta: Array, some: Array | None = None) -> Array:
        """Return working values (..., rows, points) of the rows computed, or of some of them.

        Theta is (..., k). The request may have a row of points for each row.
        """
        some = np.arange(len(self.given)) if some is None else some
        thetas = np.atleast_2d(theta)
        points = request.points
        values = np.empty((len(thetas), len(some), points.shape[-1]))
        cost = request.cost
        if self.waning:
            cost += COST_OF_INTEGRAL
        most = _CELLS_AT_ONCE // cost + 1
        for batch, part in tiles(values.shape[:2], most):
            count = len(thetas[batch])
            rows = some[part]
            tile_request = request
            if points.ndim > 1:
                tile_request = replace(request, points=np.tile(points[part], (count, 1)))
            laws = self.laws(thetas[batch], rows, request.tolerance)
            tile_values = working_values(laws, tile_request, np.tile(self.given[rows], (count, 1)))
            values[batch, part] = tile_values.reshape(count, len(rows), -1)
        return values.reshape(*theta.shape[:-1], *values.shape[1:])

    def values(self, request: Request, theta: Array, chosen: Array | None = None) -> Array:
        """Return working values for the rows of the answer, or for some complete ones."""
        if chosen is not None:
            return self.computed(request, theta, self.place[chosen])
        if request.which != "linear":
            values = self.computed(request, theta)
        elif self.paths or self.waning or not self.fit.has_own_parameters:
            raise InputError("A path, a waning effect and an average have no linear predictor.")
        else:
            values = self.fit.problem.linear_predictor(theta, self.covariates)[..., None]
        # Place -1 picks the added row of NaN.
        return np.insert(values, len(self.given), np.nan, -2)[..., self.place, :]

    def marked(self, marks: Array) -> Array:
        """Which rows of the answer use any of the marked rows (..., rows) of `covariates`."""
        if self.paths:
            return (marks[..., self.paths.rows] & (self.paths.log_starts < np.inf)).sum(-1) > 0
        return np.insert(marks, len(self.given), False, -1)[..., self.place]

    @property
    def is_relative(self) -> bool:
        """Whether the rows' laws are of relative survival, for want of a life table."""
        return is_of_excess_hazard(self.fit) and self.expected is None

    @property
    def undetermined(self) -> Array:
        return self.marked(self.fit.undetermined(self.covariates))
