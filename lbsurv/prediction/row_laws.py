"""A lifetime law for each of some rows, and the laws that can be built from such laws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.families.curves import Curves
from lbsurv.families.law import Law
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array, Value, chain, value_of


@dataclass(frozen=True)
class RowLaws:
    """Row i has the law of log t - location[i]. Arrays are (rows, 1)."""

    location: Array
    curves: Curves

    @classmethod
    def fitted(cls, problem: Problem, covariates: Covariates, theta: Array) -> Self:
        location, shapes = problem.predictors(theta, covariates)
        by_row = {key: value[:, None] for key, value in shapes.items()}
        return cls(location[:, None], Curves.of(problem.family, by_row))

    @classmethod
    def of(cls, law_at: Callable[[Value, Array], Law], n_rows: int) -> Self:
        """From a function of log times and of the row that each belongs to."""

        def law_with(log_t: Value, shapes: dict[str, Array]) -> Law:
            shape = np.broadcast_shapes(np.shape(value_of(log_t)), np.shape(shapes["row"]))
            return law_at(log_t, np.broadcast_to(shapes["row"], shape).astype(int))

        rows = np.arange(n_rows, dtype=float)[:, None]
        return cls(np.zeros((n_rows, 1)), Curves(law_with, {"row": rows}))  # type: ignore[arg-type]

    def take(self, rows: Array) -> Self:
        shapes = {k: v[rows] if np.ndim(v) else v for k, v in self.curves.shapes.items()}
        return type(self)(self.location[rows], Curves(self.curves.law_with, shapes))

    def at(self, log_t: Value, rows: Array) -> Law:
        shapes = {k: v[rows, 0] if np.ndim(v) else v for k, v in self.curves.shapes.items()}
        return self.curves.law_with(log_t - self.location[rows, 0], shapes)

    def cumhazard(self, log_t: Array, rows: Array) -> Array:
        """Also at times 0 and infinity."""
        finite = np.isfinite(log_t)
        return np.where(finite, -self.at(np.where(finite, log_t, 0.0), rows).log_sf, np.exp(log_t))


def shifted(log_cumhazard: Value, change: Array) -> Value:
    """log(H + change), where the change may be negative."""
    old = value_of(log_cumhazard)
    new = np.where(
        change > 0,
        np.logaddexp(old, np.log(change)),
        old + np.log1p(-np.fmin(np.exp(np.log(-change) - old), 1.0)),
    )
    new = np.where(change == 0, old, new)
    return chain(log_cumhazard, new, lambda: (slope := np.exp(old - new), slope * (1 - slope)))
