"""Samples for a planned study: covariates from a design, lifetimes from a known model, and right
censoring of a chosen share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbsurv.caching import cached_property
from lbsurv.design.covariates import Covariates
from lbsurv.design.design import Design
from lbsurv.design.frames import as_frame
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.weights import Weights
from lbsurv.errors import InputError
from lbsurv.families.curves import Curves
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.roots import invert_increasing

PROPORTIONAL = "proportional"
UNIFORM = "uniform"
FIXED = "fixed"
CENSORING_TYPES = (PROPORTIONAL, UNIFORM, FIXED)
# At most so many rows stand for the design when the end of follow-up is sought.
ROWS_OF_A_DESIGN = 5000

# Returns a table of covariates with a given number of rows.
DrawsCovariates = Callable[[int, np.random.Generator], object]


class Units(NamedTuple):
    """Rows of covariates, as the user has them and as they are encoded, with their weights."""

    frame: pd.DataFrame
    covariates: Covariates
    weight: Array

    @classmethod
    def encoded(cls, design: Design, table: object) -> "Units":
        """Return new rows, whose factors and transforms mean what they do in the design."""
        frame = as_frame(table, "covariates")
        covariates, is_complete, _ = design.encode(frame)
        if not is_complete.all():
            raise InputError("covariates= has missing values. Drop those rows, or fill them in.")
        return cls(frame, covariates, np.ones(len(frame)))

    def sample(self, size: int, generator: np.random.Generator) -> "Units":
        """Return so many units, by systematic sampling of the rows in a random order.

        Each row is taken as often as its weight calls for, rounded up or down. So a sample as
        large as the design is the design itself.
        """
        rows = np.zeros(size, int)
        if len(self.weight) > 1:
            order = generator.permutation(len(self.weight))
            places = (np.arange(size) + generator.random()) / size * self.weight.sum()
            cumulative = np.cumsum(self.weight[order])
            rows = np.sort(order[np.searchsorted(cumulative[:-1], places, side="right")])
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return Units(frame, self.covariates.take(rows), np.ones(size))


class Censoring(NamedTuple):
    """How a `share` of the units is censored. `log_end` is the log of the end of follow-up."""

    kind: str
    share: float
    log_end: float = np.inf


def design_of(template: Design, units: Units, log_time: Array, event: Array) -> Design:
    """Return the design of some units with these right-censored times, encoded as the template."""
    size = len(log_time)
    lifetimes = Lifetimes(
        log_lower=log_time,
        log_upper=np.where(event, log_time, np.inf),
        log_width=np.where(event, 0.0, np.inf),
        log_entry=np.full(size, -np.inf),
        weight=np.ones(size),
    )
    return replace(
        template,
        specification=replace(template.specification, groups=None, weights=None),
        frame=units.frame,
        lifetimes=lifetimes,
        covariates=units.covariates,
        weights=Weights(),
    )


@dataclass(frozen=True)
class Truth:
    """The model at `theta`, and where its covariates come from.

    `design` and `problem` are templates, whose rows each sample replaces. So a coefficient means
    the same in every sample, even that of a spline's basis or of a standardised covariate. Samples
    take their covariates from `draw_covariates` if there is one, and otherwise from the `units`.
    """

    design: Design
    problem: Problem
    theta: Array
    units: Units
    draw_covariates: DrawsCovariates | None = None

    def _laws(self, units: Units) -> tuple[Array, Curves]:
        """Return the location (units, 1) and the curves of some units."""
        covariates = self.problem.arranged(units.covariates)
        location, shapes = self.problem.predictors(self.theta, covariates)
        columns = {key: value[:, None] for key, value in shapes.items()}
        return location[:, None], Curves.of(self.problem.family, columns)

    @cached_property
    def _representatives(self) -> Units:
        if len(self.units.weight) <= ROWS_OF_A_DESIGN:
            return self.units
        return self.units.sample(ROWS_OF_A_DESIGN, np.random.default_rng(0))

    def _mean(self, values: Array) -> float:
        """Return the mean over the design of a column, or of one value for all rows."""
        weight = self._representatives.weight
        return float(np.average(np.broadcast_to(np.ravel(values), weight.shape), weights=weight))

    def censoring(self, kind: str, share: float) -> Censoring:
        """Return the censoring of this kind that takes, on average, this share of the units."""
        location, curves = self._laws(self._representatives)
        cured = self._mean(np.exp(-np.exp(curves.log_total_hazard())))
        if cured > 0 and (kind == PROPORTIONAL or share <= cured):
            raise InputError(
                f"A share of {cured:.3g} never fails, and is always censored. Give a larger share "
                "as censoring=, with censoring_type='uniform' or 'fixed'."
            )
        if kind == PROPORTIONAL or share == 0:
            return Censoring(kind, share)
        centre = self._mean(location)

        def failing_share(shift: float) -> float:
            ends = centre + shift - location
            if kind == FIXED:
                return 1 - self._mean(np.exp(curves.read("log_sf", ends)))
            # Under uniform censoring, the share censored is the restricted mean over its horizon.
            log_areas = curves.log_survival_integral(np.full((1, 1), -np.inf), ends)
            return 1 - self._mean(np.exp(log_areas - ends))

        shift = invert_increasing(np.vectorize(failing_share, [float]), np.array(1 - share))
        return Censoring(kind, share, centre + float(shift))

    def _draw_units(self, size: int, generator: np.random.Generator) -> Units:
        if self.draw_covariates is None:
            return self.units.sample(size, generator)
        units = Units.encoded(self.design, self.draw_covariates(size, generator))
        if len(units.weight) != size:
            raise InputError(
                f"covariates= was asked for {size} rows, and gave {len(units.weight)}. Its first "
                "argument is the number of rows."
            )
        return units

    @np.errstate(all="ignore")
    def draw(
        self, size: int, censoring: Censoring, generator: np.random.Generator
    ) -> tuple[Design, Problem]:
        """Return the design and the problem of one sample, by inverse transform sampling."""
        units = self._draw_units(size, generator)
        location, curves = self._laws(units)

        def log_times_at(attribute: str, values: Array) -> Array:
            return (location + curves.solve(attribute, values[:, None]))[:, 0]

        log_life = log_times_at("logit", generator.logistic(size=size))
        log_end = np.full(size, censoring.log_end)
        if censoring.share and censoring.kind == PROPORTIONAL:
            # A hazard that is these odds times the lifetime's censors each unit with that chance.
            odds = censoring.share / (1 - censoring.share)
            log_end = log_times_at("log_cumhazard", np.log(-np.log(generator.random(size)) / odds))
        elif censoring.kind == UNIFORM:
            log_end += np.log1p(-generator.random(size))
        design = design_of(self.design, units, np.minimum(log_life, log_end), log_life <= log_end)
        covariates = self.problem.arranged(units.covariates)
        problem = replace(
            self.problem, lifetimes=design.lifetimes, covariates=covariates, weights=design.weights
        )
        return design, problem
