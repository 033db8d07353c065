"""The one path from a formula and a table to checked arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.checks import check_columns
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.design import Design, Specification
from lbsurv.design.expressions import Expression, resolve_names
from lbsurv.design.response import read_ends, read_lifetimes
from lbsurv.design.terms import Encoder
from lbsurv.errors import (
    DataWarning,
    InputError,
    check_choice,
    listed,
    outside_caller,
    warn,
)
from lbsurv.numerics.autodiff import Array


def callers_variables() -> dict[str, Any]:
    """The variables that a formula may use, as seen from the first caller outside the package."""
    frame = outside_caller()[0]
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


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
        given = columns.column_of(table, name)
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
            codes = pd.factorize(columns.column_of(table, specification.groups))[0]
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
    time_name = "time" if open_ended else response.parts["time"].text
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
