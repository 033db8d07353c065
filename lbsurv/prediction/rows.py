"""The rows to predict for, under the conditions that a user sets on them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.arguments import flat_points, one_per_row, read_times
from lbsurv.design.covariates import Covariates, ExtraShapes
from lbsurv.design.frames import as_frame
from lbsurv.design.histories import History
from lbsurv.errors import InputError, unknown, warn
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
from lbsurv.prediction.quantities import Request, working_values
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
    path: Any = None
    life_table: Any = None
    age: Any = None
    age_unit: Any = 1.0
    waning: Any = None
    reference: Any = None
    frailty: Any = None
    cluster: Any = None
    # Whether the hazard is to be the rate of repeated events, and not that of the first.
    counts_events: bool = False
    # Under cumulative exposure: rows of earlier covariates, their subjects, the logs of their start
    # times, and which of them each row to predict for is.
    past: tuple[pd.DataFrame, Array, Array, Array] | None = None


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
    if fit.problem.lifetimes.background is None:
        raise InputError(
            "This fit is of all causes already, so a life table would count deaths twice. Fit "
            "with background= to model the excess hazard."
        )
    life_table = LifeTable.read(scenario.life_table, scenario.age_unit)
    places = life_table.locate(table, scenario.age)
    check_units(life_table, places, table.index, fit.problem.lifetimes)
    return life_table, places


def _read_reference(
    fit: FittedModel, newdata: Any, scenario: Scenario, rows: Array
) -> Covariates | None:
    """The covariates that the chosen rows wane to."""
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


def _after(
    fit: FittedModel,
    covariates: Covariates,
    table: pd.DataFrame,
    subject: Array,
    log_start: Array,
    steps: Array,
) -> Covariates:
    """The covariates, as those of some steps of the histories in a table."""
    past, complete, index = fit.encode(table)
    refuse(index, ~complete, "An earlier covariate is missing", "Fill it in.")
    return replace(
        covariates, extra_shapes=ExtraShapes(steps, History.of(past, subject, log_start))
    )


@dataclass(frozen=True)
class Rows:
    """Each distinct row is computed once; with `paths`, each subject."""

    fit: FittedModel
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
    def of(cls, fit: FittedModel, newdata: Any, scenario: Scenario | None = None) -> Self:
        scenario = scenario or Scenario()
        covariates, complete, index = fit.encode(newdata)
        if scenario.past and fit.design.specification.exposure:
            covariates = _after(fit, covariates, *scenario.past[:3], scenario.past[3][complete])
        if scenario.life_table is None and scenario.age is not None:
            raise InputError("age= goes with life_table=.")
        falling = np.zeros(len(index), bool)
        falling[complete] = fit.has_negative_hazard(covariates)
        if falling.any():
            warn_of_negative_hazard(index, falling)
            covariates, complete = covariates.take(~falling[complete]), complete & ~falling
        life_table, places = None, np.zeros((len(index), 0))
        table = fit.design.frame if newdata is None else as_frame(newdata, "newdata")
        if scenario.life_table is not None:
            life_table, places = _place_in_life_table(fit, table, scenario)
        located = np.isnan(places).sum(1) == 0
        covariates, complete = covariates.take(located[complete]), complete & located
        reference = _read_reference(fit, newdata, scenario, complete)
        if scenario.frailty is not None or scenario.cluster is not None:
            known = read_known_frailties(fit, table, scenario.frailty, scenario.cluster)
            covariates = replace(
                covariates, extra_shapes=known._replace(values=known.values[complete])
            )
        elif scenario.counts_events:
            covariates = with_mean_hazard(covariates)
        if reference is not None:
            reference = replace(reference, extra_shapes=covariates.extra_shapes)
        if scenario.path is not None:
            if (
                not fit.has_own_parameters
                and fit.problem.has_frailty
                and not covariates.extra_shapes
            ):
                raise InputError(
                    "Along a path, the frail leave each member's population in its own way, so the "
                    "average has no one curve. Pass cluster=, or ask one of its fits."
                )
            refuse(
                index, ~complete, "A path has no prediction", "Fill in or correct its covariates."
            )
            paths = Paths.read(table, scenario.path, fit.design.specification.subject)
            if fit.design.specification.exposure:
                covariates = _after(fit, covariates, table, *paths.by_row, np.arange(len(table)))
            # A path that begins late is for a subject who was alive then.
            given = np.maximum(
                _read_given(scenario.given, paths.index), np.exp(paths.log_starts[:, 0])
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
        given, places = _read_given(scenario.given, index)[complete], places[complete]
        both = [each.stacked() for each in (covariates, reference) if each is not None]
        group = group_equal_rows(np.column_stack([*both, given, places]))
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
            None if reference is None else (reference.take(first), *read_period(scenario.waning)),
        )

    def take(self, some: Array) -> Self:
        """Some of the rows computed, as rows of their own. They have no paths."""
        return replace(
            self,
            covariates=self.covariates.take(some),
            given=self.given[some],
            place=np.arange(len(some)),
            index=pd.RangeIndex(len(some)),
            expected=self.expected and self.expected.take(some),
            waning=self.waning and (self.waning[0].take(some), *self.waning[1:]),
        )

    def for_member(self, name: str) -> Self:
        """The same rows under one of the model's members."""
        waning = self.waning
        if waning:
            waning = (self.fit.of_member(name, waning[0])[1], *waning[1:])
        covariates = self.fit.of_member(name, self.covariates)[1]
        return replace(self, fit=self.fit.fits[name], covariates=covariates, waning=waning)

    def at_quantile(self, normal_score: float) -> Self:
        """Rows of known clusters, with a quantile of each frailty in place of its mean."""

        def moved(covariates: Covariates) -> Covariates:
            assert covariates.extra_shapes is not None
            clusters, data = covariates.extra_shapes.values, self.fit.problem.lifetimes
            return replace(
                covariates, extra_shapes=in_clusters(clusters, data, slice(None), normal_score)
            )

        waning = self.waning and (moved(self.waning[0]), *self.waning[1:])
        return replace(self, covariates=moved(self.covariates), waning=waning)

    def laws(
        self, theta: Array, some: Array | None = None, tolerance: float = TOLERANCE
    ) -> RowLaws:
        """Of the rows computed, or of some of them; under each of a batch of thetas in turn."""
        some = np.arange(len(self.given)) if some is None else some
        problem, repeated = self.fit.problem, np.tile(some, theta.size // theta.shape[-1])
        own = self.covariates.take(self.paths.rows[some].ravel() if self.paths else some)
        laws = RowLaws.fitted(problem, own, theta)
        if self.waning and not np.array_equal(
            own.stacked(), (reference := self.waning[0].take(some)).stacked()
        ):
            laws = waned(
                laws, RowLaws.fitted(problem, reference, theta), *self.waning[1:], tolerance
            )
        if self.paths and problem.family.frailty and not own.extra_shapes:
            laws = along_in_population(
                laws, self.paths.log_starts[repeated], problem.family.frailty
            )
        elif self.paths:
            laws = along(laws, self.paths.log_starts[repeated])
        return self.expected.take(repeated).added_to(laws) if self.expected else laws

    def computed(self, request: Request, theta: Array, some: Array | None = None) -> Array:
        """(..., rows, points) on the working scale for theta (..., k), of the rows computed or of
        some of them. The request may have a row of points for each."""
        some = np.arange(len(self.given)) if some is None else some
        thetas, points = np.atleast_2d(theta), request.points
        values = np.empty((len(thetas), len(some), points.shape[-1]))
        most = _CELLS_AT_ONCE // (request.cost + 100 * bool(self.waning)) + 1
        for batch, part in tiles(values.shape[:2], most):
            count, rows = len(thetas[batch]), some[part]
            own = request
            if points.ndim > 1:
                own = replace(request, points=np.tile(points[part], (count, 1)))
            laws = self.laws(thetas[batch], rows, request.tolerance)
            found = working_values(laws, own, np.tile(self.given[rows], (count, 1)))
            values[batch, part] = found.reshape(count, len(rows), -1)
        return values.reshape(*theta.shape[:-1], *values.shape[1:])

    def values(self, request: Request, theta: Array, chosen: Array | None = None) -> Array:
        """As `computed`, for the rows of the answer or for some complete ones."""
        if chosen is not None:
            return self.computed(request, theta, self.place[chosen])
        if request.which != "linear":
            values = self.computed(request, theta)
        elif self.paths or self.waning or not self.fit.has_own_parameters:
            raise InputError("A path, a waning effect and an average have no linear predictor.")
        else:
            values = self.fit.problem.linear_predictor(theta, self.covariates)[..., None]
        return np.insert(values, len(self.given), np.nan, -2)[..., self.place, :]

    def marked(self, marks: Array) -> Array:
        """Which rows of the answer use any of the marked rows (..., rows) of `covariates`."""
        if self.paths:
            return (marks[..., self.paths.rows] & (self.paths.log_starts < np.inf)).sum(-1) > 0
        return np.insert(marks, len(self.given), False, -1)[..., self.place]

    @property
    def undetermined(self) -> Array:
        return self.marked(self.fit.undetermined(self.covariates))
