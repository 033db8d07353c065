"""The lifetimes in new data, read as the fitted ones were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.build import read_background, read_right_truncation, read_weights
from lbsurv.design.design import Design
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.frames import as_frame, column_of, one_value_of
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.response import Times, never_observed, read_response
from lbsurv.errors import InputError, listed
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse


def weights_in(design: Design, table: pd.DataFrame) -> Array:
    """Return the weights of new rows, from the fit's column. Without it, each row counts once."""
    name = design.specification.weights
    if name is None or name not in table.columns:
        return np.ones(len(table))
    weight = read_weights(columns.normalise(column_of(table, name), name).to_frame(name), name)
    refuse(table.index, np.isnan(weight), f"The weight {name!r} is missing", "Fill it in.")
    return weight


def counted_rows(design: Design, newdata: Any) -> pd.DataFrame:
    """Return the rows of a population or a test set, without those of weight 0."""
    table = as_frame(newdata, "newdata")
    is_counted = weights_in(design, table) > 0
    if len(table) and not is_counted.any():
        raise InputError(f"Every row of newdata has a {design.specification.weights!r} of 0.")
    return table if is_counted.all() else table[is_counted]


def _with_constant_arguments(design: Design, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the table with any of these columns that it lacks, if the fit had one value for it.

    An argument that was one number for all fitted rows holds for new rows too.
    """
    constants = {}
    for name in names:
        value = one_value_of(design.frame, name)
        if value is not None and name not in table:
            constants[name] = value
    return table.assign(**constants)


def _outcome_frame(table: pd.DataFrame, names: list[str], complete: list[str]) -> pd.DataFrame:
    """Return these columns of new data, normalised. The `complete` ones may miss no value."""
    if absent := [name for name in names if name not in table.columns]:
        raise InputError(f"newdata needs the outcomes too, but lacks {listed(absent)}.")
    read = {name: columns.normalise(column_of(table, name), name) for name in names}
    frame = columns.frame_of(read, table.index)
    for name in complete:
        remedy = "Drop or fill those rows."
        refuse(table.index, columns.is_missing(frame[name]), f"{name!r} is missing", remedy)
    return frame


def _times_in(design: Design, frame: pd.DataFrame, in_response: list[str]) -> Times:
    """Return the times of new rows, including those that are censored as they enter."""
    response = design.specification.response

    def with_fitted_rows(rows: pd.DataFrame) -> Evaluator:
        # The fitted rows go along, since new ones alone may not show whether 1 is a failure.
        return Evaluator(pd.concat([rows, design.frame[in_response]]), design.scope)

    # A unit of age 0 that is still running tells a fit nothing, but it belongs to a fleet.
    unseen, entry = never_observed(response, with_fitted_rows(frame[in_response]))
    is_observed = ~unseen[: len(frame)]
    entry = entry[: len(frame)]
    ends = np.array([entry, np.full(len(frame), np.inf), entry])

    evaluator = with_fitted_rows(frame.loc[is_observed, in_response])
    observed = read_response(response, evaluator, design.specification.resolution, notes=[])
    ends[:, is_observed] = np.array(observed)[:, : is_observed.sum()]
    return Times(*ends)


def outcomes_in(design: Design, newdata: Any) -> Lifetimes:
    """Return a lifetime for each row of new data, which must have the response's columns."""
    specification = design.specification
    table = as_frame(newdata, "newdata")
    response = specification.response
    in_response = list(design.scope.uses(response.parts.values(), design.frame.columns))
    others = list(filter(None, [specification.background, specification.right_truncation]))
    names = [*in_response, *others]
    table = _with_constant_arguments(design, table, names)
    # A missing end of an interval only means that it is open.
    complete = others if response.kind == "interval2" else names
    frame = _outcome_frame(table, names, complete)
    times = _times_in(design, frame, in_response)
    weight = weights_in(design, table)
    return Lifetimes.from_times(
        *times,
        design.weights.for_new_rows(weight).divided(weight),
        specification.resolution,
        read_background(frame, specification.background),
        read_right_truncation(frame, specification.right_truncation, times, notes=[]),
    )


def with_clusters_in(design: Design, table: pd.DataFrame, data: Lifetimes) -> Lifetimes:
    """Return the lifetimes of new rows in new clusters, if the fit has a frailty.

    The clusters come from the fit's column. Without it, each subject is a cluster.
    """
    specification = design.specification
    rows = np.arange(len(table))
    if specification.frailty is None:
        return data

    def codes(name: str | None, otherwise: Array) -> Array:
        if name is None or name not in table.columns:
            return otherwise
        labels = columns.normalise_labels(column_of(table, name), name)
        refuse(table.index, columns.is_missing(labels), f"{name!r} is missing", "Fill it in.")
        return pd.factorize(labels)[0]

    subject = codes(specification.subject, otherwise=rows)
    cluster = codes(specification.frailty, otherwise=subject)
    order = np.lexsort((data.log_entry, subject))
    continues = np.full(len(rows), specification.recurrent)
    continues[order[1:]] |= np.diff(subject[order]) == 0
    counts_clusters = specification.frailty not in table.columns or (
        specification.recurrent and subject.max() == cluster.max()
    )
    within = np.ones(len(rows)) if counts_clusters else data.weight
    return replace(data, cluster=cluster, within=within, continues=continues)
