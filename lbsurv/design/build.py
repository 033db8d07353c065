"""The one path from a formula and a table to checked arrays, for fitting and for new rows."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.checks import check_columns
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.expressions import Expression, resolve_names
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.response import Response, read_ends, read_lifetimes, split_formula
from lbsurv.design.terms import Encoder, Terms
from lbsurv.errors import DataWarning, InputError, check_choice, listed, unknown, warn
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
        fitted, new = self.frame[name], columns.normalise(_column(table, name), name)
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


def callers_variables() -> dict[str, Any]:
    """The variables that a formula may use, as seen from the first caller outside the package."""
    package, frame = str(Path(__file__).parent.parent), inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table.columns:
        raise unknown("column", name, table.columns)
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data have {column.shape[1]} columns called {name!r}; keep one.")
    return column


def with_arrays_as_columns(
    table: pd.DataFrame, **given: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Arguments that take a column name or an array, all as column names."""
    names, added = {}, {}
    for argument, value in given.items():
        names[argument] = value
        if value is None or isinstance(value, str):
            continue
        if np.shape(value) != (len(table),):
            raise InputError(
                f"{argument}= must be a column name or one value for each of the {len(table)} rows."
            )
        if isinstance(value, pd.Series) and not value.index.equals(table.index):
            if not (value.index.is_unique and table.index.isin(value.index).all()):
                raise InputError(
                    f"{argument}= is a Series with another index than the data's. Align it, or "
                    "pass its .to_numpy()."
                )
            value = value.reindex(table.index)
        names[argument] = f"({argument})"
        added[names[argument]] = pd.Series(
            value if isinstance(value, pd.Series) else np.asarray(value)
        ).array
    return (table.assign(**added) if added else table), names


def _read_columns(
    table: pd.DataFrame,
    uses: Mapping[str, set[str]],
    in_response: Mapping[str, set[str]],
    notes: list[str],
) -> pd.DataFrame:
    read = {}
    for name, kinds in uses.items():
        given = _column(table, name)
        read[name] = column = columns.normalise(given, name)
        if not columns.is_categorical(column):
            continue
        columns.check_labels_differ(column, name, table.index, ignore_case=name in in_response)
        as_number = (
            kinds - {"label"} and not columns.is_categorical(given) and name not in in_response
        )
        if as_number and columns.check_not_numbers_as_text(
            column, name, table.index, "value" not in kinds
        ):
            notes.append(f"{name} holds digits as text and is taken as a factor.")
    return pd.DataFrame(read, index=pd.RangeIndex(len(table)), copy=False)


def _restore_types(
    frame: pd.DataFrame, table: pd.DataFrame, uses: Mapping[str, set[str]], notes: list[str]
) -> pd.DataFrame:
    """With the holes gone, booleans and integer labels can be themselves again."""
    changed = {}
    for name, kinds in uses.items():
        column = frame[name]
        if columns.is_categorical(column):
            present = column.cat.remove_unused_categories()
            if unused := [
                label for label in column.cat.categories if label not in present.cat.categories
            ]:
                changed[name] = present
                notes.append(f"Levels of {name} with no rows are left out: {listed(unused)}.")
        elif columns.is_boolean(table[name]):
            changed[name] = column.astype(bool)
        elif "label" in kinds and table[name].dtype.kind in "iu" and column.abs().max() < 2**53:
            changed[name] = column.astype("int64")
    return frame.assign(**changed) if changed else frame


def _read_weights(frame: pd.DataFrame, name: str | None, index: pd.Index) -> Array:
    if name is None:
        return np.ones(len(index))
    weight = columns.as_numbers(frame[name], name, index)[0]
    what = f"The weights {name!r} are negative or infinite"
    columns.refuse(
        index, (weight < 0) | np.isinf(weight), what, "Weights must be finite and at least 0."
    )
    return weight


def build_design(
    specification: Specification,
    table: pd.DataFrame,
    surroundings: Mapping[str, Any],
    missing: str = "drop",
) -> Design:
    check_choice("value for missing", missing, ("drop", "raise"))
    resolution = specification.resolution
    if resolution is not None and not (
        isinstance(resolution, int | float | np.number) and 0 < resolution < np.inf
    ):
        raise InputError(
            f"resolution must be a positive number in the unit of time, not {resolution!r}."
        )
    response, sides = specification.parse()
    open_ended = [response.parts[end] for end in ("lower", "upper") if end in response.parts]
    required = [part for role, part in response.parts.items() if role not in ("lower", "upper")]
    required += [factor for terms in sides.values() for factor in terms.expressions]
    if specification.weights is not None:
        required.append(Expression.of_column(specification.weights))
    uses, context = resolve_names([*open_ended, *required], table, surroundings)
    notes: list[str] = []
    frame = _read_columns(
        table, uses, resolve_names(response.parts.values(), table, context)[0], notes
    )
    needed = list(resolve_names(required, table, context)[0]) if open_ended else list(uses)
    if specification.groups is not None:
        needed.append(specification.groups)
        if specification.groups not in frame:
            codes = pd.factorize(_column(table, specification.groups))[0]
            frame = frame.assign(**{specification.groups: np.where(codes < 0, np.nan, codes)})

    holes = {name: gaps for name in needed if (gaps := frame[name].isna().to_numpy()).any()}
    if open_ended:
        lower, upper = read_ends(response, frame, context, table.index, [])
        if (blank := (lower == 0) & (upper == np.inf)).any():
            holes[f"both {open_ended[0].text} and {open_ended[1].text}"] = blank
    weight = _read_weights(frame, specification.weights, table.index)
    kept, left_out = _rows_to_keep(holes, weight, table.index, missing)
    index = table.index
    if left_out:
        frame, index, weight = frame[kept].reset_index(drop=True), index[kept], weight[kept]
    frame = _restore_types(frame, table, uses, notes)

    lifetimes = read_lifetimes(response, frame, context, index, weight, resolution, notes)
    learned = {key: Encoder.learn(terms, frame, context, index) for key, terms in sides.items()}
    for key, (encoder, matrix, offset) in learned.items():
        if key != LOCATION and offset.any():
            raise InputError(f"offset() belongs in the main formula, not in that of {key!r}.")
        check_columns(matrix, encoder.columns, encoder.terms.text)
    covariates = Covariates(
        {key: matrix for key, (_, matrix, _) in learned.items()},
        {key: encoder.columns for key, (encoder, _, _) in learned.items()},
        learned[LOCATION][2],
    )
    if left_out:
        warn(left_out, DataWarning)
        notes.insert(0, left_out)
    time_name = response.parts["upper" if open_ended else "time"].text
    encoders = {key: encoder for key, (encoder, _, _) in learned.items()}
    # The copy keeps the fit apart from later changes to the user's frame.
    return Design(
        specification,
        frame.copy(),
        index,
        context,
        encoders,
        lifetimes,
        covariates,
        time_name,
        notes,
        len(table) - len(index),
    )


def _rows_to_keep(
    holes: Mapping[str, Array], weight: Array, index: pd.Index, missing: str
) -> tuple[Array, str]:
    """Rows with no missing value and some weight, and a sentence on the others."""
    incomplete = np.zeros(len(index), bool)
    for name, gaps in holes.items():
        if missing == "raise":
            columns.refuse(
                index,
                gaps,
                f"Values are missing from {name!r}",
                "Fill them in, or pass missing='drop'.",
            )
        incomplete |= gaps
    weightless = (weight == 0) & ~incomplete
    sentences = []
    if holes:
        counts = listed(f"{name}: {gaps.sum()}" for name, gaps in holes.items())
        sentences.append(
            f"Dropped {incomplete.sum()} of {len(index)} rows for missing values ({counts})."
        )
    if weightless.any():
        sentences.append(f"Dropped {weightless.sum()} of {len(index)} rows for a weight of 0.")
    kept = ~(incomplete | weightless)
    if not kept.any():
        raise InputError(
            " ".join(
                [
                    "There are no rows to fit.",
                    *sentences,
                    "Check the data, or leave the emptiest columns out.",
                ]
            )
        )
    return kept, " ".join(sentences)
