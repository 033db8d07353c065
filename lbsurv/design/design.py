"""What was asked for, what was built from the data, and how new rows are encoded likewise."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.expressions import Expression, resolve_names
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.response import Response, split_formula
from lbsurv.design.terms import Encoder, Terms
from lbsurv.errors import (
    InputError,
    listed,
)
from lbsurv.numerics.autodiff import Array


@dataclass(frozen=True)
class Specification:
    """What the user asked for. `weights`, `entry` and `groups` name columns."""

    formula: str
    ancillary: dict[str, str]
    weights: str | None = None
    entry: str | None = None
    groups: str | None = None
    resolution: float | None = None
    # The columns among which a "." in a formula picks those that have no other use.
    dot: list[str] = field(default_factory=list)

    def parse(self) -> tuple[Response, dict[str, Terms]]:
        left, right = split_formula(self.formula)
        response = Response.parse(left)
        if self.entry is not None:
            if "entry" in response.parts:
                raise InputError("The entry time is given twice: in Surv() and as entry=.")
            response = replace(
                response, parts=response.parts | {"entry": Expression.of_column(self.entry)}
            )
        taken = {name for part in response.parts.values() for name, _ in part.names()}
        others = [name for name in self.dot if name not in (*taken, self.weights, self.groups)]
        sides = {LOCATION: right, **self.ancillary}
        return response, {key: Terms.parse(text, others) for key, text in sides.items()}


@dataclass(frozen=True)
class Design:
    """`frame` has the columns and rows used, on a fresh index; `index` has the user's labels."""

    specification: Specification
    frame: pd.DataFrame
    index: pd.Index
    context: dict[str, Any]
    encoders: dict[str, Encoder]
    lifetimes: Lifetimes
    covariates: Covariates
    time_name: str
    notes: list[str]
    n_dropped: int

    @cached_property
    def groups(self) -> Array | None:
        name = self.specification.groups
        return None if name is None else pd.factorize(self.frame[name])[0]

    @cached_property
    def covariate_names(self) -> list[str]:
        factors = [f for encoder in self.encoders.values() for f in encoder.terms.expressions]
        return list(resolve_names(factors, self.frame, self.context)[0])

    def _encode(self, frame: pd.DataFrame, index: pd.Index) -> Covariates:
        built = {
            key: encoder.encode(frame, self.context, index)
            for key, encoder in self.encoders.items()
        }
        return replace(
            self.covariates, matrices={k: v[0] for k, v in built.items()}, offset=built[LOCATION][1]
        )

    @cached_property
    def _encodes_row_by_row(self) -> bool:
        """False for terms such as I(x - x.mean()), which would mean something else on new rows."""
        factors = [
            f for e in self.encoders.values() for f in e.terms.expressions if not f.is_column
        ]
        for name in resolve_names(factors, self.frame, self.context)[0]:
            order = self.frame[name].argsort().to_numpy()
            for rows in (order[:2], order[-2:]):
                again = self._encode(self.frame.iloc[rows].reset_index(drop=True), self.index[rows])
                if not np.allclose(
                    again.stacked(), self.covariates.take(rows).stacked(), 1e-8, 1e-10
                ):
                    return False
        return True

    def _like_fitted(self, table: pd.DataFrame, name: str) -> pd.Series:
        fitted, new = self.frame[name], columns.normalise(columns.column_of(table, name), name)
        if columns.is_categorical(fitted):
            known, labels = list(fitted.cat.categories), new.astype(object)
            unseen = (labels.notna() & ~labels.isin(known)).to_numpy()
            what = (
                f"Column {name!r} has the unseen category "
                f"{listed(map(repr, labels[unseen].unique()))}"
            )
            columns.refuse(table.index, unseen, what, f"The fit knows {listed(map(repr, known))}.")
            return pd.Series(pd.Categorical(labels, dtype=fitted.dtype))
        if fitted.dtype.kind in "mM":
            return new
        numbers, in_days = columns.as_numbers(new, name, table.index)
        if in_days or (
            fitted.dtype == bool and not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all()
        ):
            raise InputError(f"Column {name!r} must be of type {fitted.dtype}, as in the fit.")
        return pd.Series(numbers)

    def encode(self, newdata: Any) -> tuple[Covariates, Array, pd.Index]:
        """The complete rows of new data, which rows those are, and the index of all rows."""
        if newdata is None:
            return self.covariates, np.ones(len(self.index), bool), self.index
        table = columns.as_frame(newdata, "newdata")
        if not self._encodes_row_by_row:
            raise InputError(
                "A term of the formula depends on the other rows, as x - x.mean() does, so it "
                "cannot be applied to new data. Use center() or scale(), or compute the column "
                "beforehand."
            )
        used = {name: self._like_fitted(table, name) for name in self.covariate_names}
        frame = pd.DataFrame(used, index=pd.RangeIndex(len(table)))
        complete = frame.notna().all(axis=1).to_numpy()
        if not complete.any():
            return self.covariates.take(slice(0)), complete, table.index
        frame = frame[complete].reset_index(drop=True)
        frame = frame.astype({name: bool for name in used if self.frame[name].dtype == bool})
        return self._encode(frame, table.index[complete]), complete, table.index
