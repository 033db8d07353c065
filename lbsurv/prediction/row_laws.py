"""A lifetime law for each of some rows, and the laws that can be built from such laws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.families.curves import Curves
from lbsurv.families.family import Shapes
from lbsurv.families.law import Law
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array, Value, chain, value_of

# From log times (rows or 1, points) and the numbers of those rows to values there.
Table = Callable[[Array, Array], Array]


def _by_row(values: Array, shape: tuple[int, ...]) -> Array:
    """Return a column of all rows under each theta in turn, or one number if they are all alike."""
    if values.size and (values == values.flat[0]).all():
        return np.full((1, 1), values.flat[0])
    return np.broadcast_to(values, shape).reshape(-1, 1)


def _of_rows(values: Array, rows: Array) -> Array:
    return values[rows, 0] if np.size(values) > 1 else np.reshape(values, ())[()]


@dataclass(frozen=True)
class RowLaws:
    """Row i has the law of log t - location[i]. Arrays are (rows, 1), or (1, 1) if shared."""

    location: Array
    curves: Curves
    n_rows: int

    def __len__(self) -> int:
        return self.n_rows

    @classmethod
    def fitted(cls, problem: Problem, covariates: Covariates, theta: Array) -> Self:
        """Make the rows' laws. Of a batch of thetas, all rows under the first come first."""
        location, shapes = problem.predictors(theta, covariates)
        by_row = {key: _by_row(value, location.shape) for key, value in shapes.items()}
        return cls(
            _by_row(location, location.shape), Curves.of(problem.family, by_row), location.size
        )

    @classmethod
    def of(cls, law_at: Callable[[Value, Array], Law], n_rows: int, kinks: Array) -> Self:
        """Make laws from a function of log times and of their rows, which broadcast together."""

        def law_with(log_t: Value, shapes: Shapes) -> Law:
            return law_at(log_t, shapes["row"].astype(int))

        def kinks_with(shapes: Shapes) -> Array:
            return kinks if len(kinks) == 1 else kinks[shapes["row"][:, 0].astype(int)]

        rows = np.arange(n_rows, dtype=float)[:, None]
        return cls(np.zeros((1, 1)), Curves(law_with, {"row": rows}, kinks_with), n_rows)

    @classmethod
    def of_hazards(cls, log_cumhazard: Table, log_hazard: Table, n_rows: int, kinks: Array) -> Self:
        """Make laws from functions of plain numbers that give log H and log(t h)."""

        def law_at(log_t: Value, rows: Array) -> Law:
            at = value_of(log_t)
            shape = np.broadcast_shapes(np.shape(at), rows.shape)
            if len(shape) == 2 and not rows.ndim:
                rows = np.full((shape[0], 1), rows)
            if len(shape) == 2 and rows.shape[1] == 1:
                at = np.atleast_2d(at)
            else:
                at, rows = (np.broadcast_to(v, shape).reshape(-1, 1) for v in (at, rows))

            @cache
            def read(table: Table) -> Array:
                return np.broadcast_to(table(at, rows[:, 0]), (len(rows), at.shape[1])).reshape(
                    shape
                )

            def slopes() -> tuple[Array, float]:
                return np.exp(read(log_hazard) - read(log_cumhazard)), 0.0

            return Law(
                log_cumhazard=lambda: chain(log_t, read(log_cumhazard), slopes),
                log_hazard=lambda: read(log_hazard),
            )

        return cls.of(law_at, n_rows, kinks)

    @property
    def kinks(self) -> Array:
        """Return the log times (rows or 1, any) at which the hazard is not smooth."""
        centred = self.curves.kinks
        return centred + self.location if centred.size else np.zeros((1, 0))

    def take(self, rows: Array) -> Self:
        location = self.location[rows] if len(self.location) > 1 else self.location
        return type(self)(location, self.curves.take(rows), len(rows))

    def at(self, log_t: Value, rows: Array, more_shapes: Shapes | None = None) -> Law:
        shapes = {key: _of_rows(value, rows) for key, value in self.curves.shapes.items()}
        shapes |= more_shapes or {}
        return self.curves.law_with(log_t - _of_rows(self.location, rows), shapes)

    def read(self, attribute: str, log_t: Array) -> Array:
        """Evaluate at log times (rows or 1, points). Rows that are all alike give one row."""
        return self.curves.read(attribute, log_t - self.location)

    def log_hazard(self, log_t: Array) -> Array:
        return self.curves.log_hazard(log_t - self.location)

    def cumhazard(self, log_t: Array) -> Array:
        """Return the cumulative hazard, also at times 0 and infinity."""
        finite = np.isfinite(log_t)
        return np.where(finite, -self.read("log_sf", np.where(finite, log_t, 0.0)), np.exp(log_t))


def shifted(log_cumhazard: Value, change: Array) -> Value:
    """Return log(H + change), where the change may be negative."""
    old = value_of(log_cumhazard)
    new = np.where(
        change > 0,
        np.logaddexp(old, np.log(change)),
        old + np.log1p(-np.fmin(np.exp(np.log(-change) - old), 1.0)),
    )
    new = np.where(change == 0, old, new)

    def derivatives() -> tuple[Array, Array]:
        slope = np.exp(old - new)
        return slope, slope * (1 - slope)

    return chain(log_cumhazard, new, derivatives)
