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
    """From the fit's column of weights; new data without it count each row once."""
    name = design.specification.weights
    if name is None or name not in table.columns:
        return np.ones(len(table))
    weight = read_weights(columns.normalise(column_of(table, name), name).to_frame(name), name)
    refuse(table.index, np.isnan(weight), f"The weight {name!r} is missing", "Fill it in.")
    return weight


def counted_rows(design: Design, newdata: Any) -> pd.DataFrame:
    """The rows of a population or a test set, without those of weight 0."""
    table = as_frame(newdata, "newdata")
    is_counted = weights_in(design, table) > 0
    if len(table) and not is_counted.any():
        raise InputError(f"Every row of newdata has a {design.specification.weights!r} of 0.")
    return table if is_counted.all() else table[is_counted]


def outcomes_in(design: Design, newdata: Any) -> Lifetimes:
    specification, table = design.specification, as_frame(newdata, "newdata")
    response = specification.response
    names = list(design.scope.uses(response.parts.values(), design.frame.columns))
    others = list(filter(None, [specification.background, specification.right_truncation]))
    shared = {name: one_value_of(design.frame, name) for name in (*names, *others)}
    table = table.assign(**{n: v for n, v in shared.items() if v is not None and n not in table})
    if absent := [name for name in (*names, *others) if name not in table.columns]:
        raise InputError(f"newdata needs the outcomes too, but lacks {listed(absent)}.")
    read = {name: columns.normalise(column_of(table, name), name) for name in (*names, *others)}
    frame = columns.frame_of(read, table.index)
    for name in others if response.kind == "interval2" else frame:
        remedy = "Drop or fill those rows."
        refuse(table.index, columns.is_missing(frame[name]), f"{name!r} is missing", remedy)
    # A unit of age 0 that is still running tells a fit nothing, but it belongs to a fleet.
    both = Evaluator(pd.concat([frame[names], design.frame[names]]), design.scope)
    unseen, entry = (v[: len(frame)] for v in never_observed(response, both))
    aged = ~unseen
    # The fitted rows go along, since new ones alone may not show whether 1 is a failure.
    both = Evaluator(pd.concat([frame.loc[aged, names], design.frame[names]]), design.scope)
    ends = np.array([entry, np.full(len(frame), np.inf), entry])
    ends[:, aged] = np.array(read_response(response, both, specification.resolution, []))[
        :, : aged.sum()
    ]
    times = Times(*ends)
    weight = weights_in(design, table)
    return Lifetimes.from_times(
        *times,
        design.weights.for_new_rows(weight).divided(weight),
        specification.resolution,
        read_background(frame, specification.background),
        read_right_truncation(frame, specification.right_truncation, times, []),
    )


def with_clusters_in(design: Design, table: pd.DataFrame, data: Lifetimes) -> Lifetimes:
    """The rows' outcomes in new clusters: by the fit's column, or else one for each subject."""
    specification, rows = design.specification, np.arange(len(table))
    if specification.frailty is None:
        return data

    def codes(name: str | None, otherwise: Array) -> Array:
        if name is None or name not in table.columns:
            return otherwise
        labels = columns.normalise(column_of(table, name), name)
        refuse(table.index, columns.is_missing(labels), f"{name!r} is missing", "Fill it in.")
        return pd.factorize(labels)[0]

    subject = codes(specification.subject, rows)
    cluster, order = codes(specification.frailty, subject), np.lexsort((data.log_entry, subject))
    continues = np.full(len(rows), specification.recurrent)
    continues[order[1:]] |= np.diff(subject[order]) == 0
    counts_clusters = specification.frailty not in table.columns or (
        specification.recurrent and subject.max() == cluster.max()
    )
    within = np.ones(len(rows)) if counts_clusters else data.weight
    return replace(data, cluster=cluster, within=within, continues=continues)
