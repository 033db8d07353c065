"""The one path from a formula and a table to checked arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.design import columns
from lbsurv.design.checks import check_columns, doubts_on_background
from lbsurv.design.clusters import (
    check_repeated_events,
    check_within,
    doubts_on_entry,
    with_clusters,
)
from lbsurv.design.covariate_doubts import doubts_on_covariates
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.design import SERVICE_COLUMNS, Design, Specification
from lbsurv.design.encoder import Encoder
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.frames import column_of
from lbsurv.design.histories import doubts_on_histories, with_history
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.missing import Gaps, rows_to_keep, selective_loss
from lbsurv.design.response import Times, both_ends_missing, never_observed, outcomes, read_response
from lbsurv.design.subjects import Episodes, count_chained
from lbsurv.design.weights import Weights
from lbsurv.errors import DataWarning, InputError, advice, check_choice, unknown, warn
from lbsurv.families.exposure import CUMULATIVE
from lbsurv.formula import budget
from lbsurv.formula.scope import PENALISED, Scope
from lbsurv.formula.transforms import KNOWN_NAMES
from lbsurv.notes import Note, merged, sentences, text_of
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

_AS_LABELS = {"factor", "compared", "receiver"}


def _check_text(column: pd.Series, name: str, uses: set[str], in_response: bool) -> list[Note]:
    """Refuse text that a term would silently misread. Methods and functions may still mend it."""
    if columns.kind_of(column) != "O" or not uses & {"term", "factor", "compared", "value"}:
        return []
    labels = columns.as_labels(column, name)
    columns.check_labels_differ(labels, name, ignore_case=in_response)
    as_number = uses & {"term", "value"} and column.dtype == object and not in_response
    if as_number and columns.check_not_numbers_as_text(labels, name, "value" not in uses):
        return [Note("digits_as_text", f"{name} holds digits as text and is taken as a factor.")]
    return []


def _identifiers(column: pd.Series, name: str, keep_labels: bool) -> pd.Series:
    """Any hashable labels will do for clusters and subjects. Groups' are kept as codes."""
    column = columns.normalise(column, name)
    absent = columns.is_missing(column)
    if not keep_labels:
        return pd.Series(np.where(absent, np.nan, pd.factorize(column)[0]), column.index)
    return column.map(str).mask(absent).astype(object) if column.dtype == object else column


def _read_frame(
    specification: Specification, table: pd.DataFrame, scope: Scope
) -> tuple[pd.DataFrame, list[Note]]:
    uses = scope.uses(specification.expressions, table.columns)
    in_response = scope.uses(specification.response.parts.values(), table.columns)
    numeric = [specification.weights, specification.background, specification.right_truncation]
    names = [*uses, *filter(None, numeric), *(n for n in SERVICE_COLUMNS if n in table)]
    read = {name: columns.normalise(column_of(table, name), name) for name in names}
    notes = [
        note
        for name in uses
        for note in _check_text(read[name], name, uses[name], name in in_response)
    ]
    labelled = (specification.id, specification.frailty)
    for name in (*labelled, specification.groups):
        if name is not None and name not in read:
            read[name] = _identifiers(column_of(table, name), name, name in labelled)
    if (name := specification.frailty) is not None:
        remedy = "Drop those rows, or give each a cluster of its own."
        refuse(
            table.index, columns.is_missing(read[name]), f"The cluster {name!r} is missing", remedy
        )
    return columns.frame_of(read, table.index), notes


def read_weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    weight = columns.as_numbers(frame[name], name, frame.index)[0]
    what = f"The weights {name!r} are negative or infinite"
    remedy = "Weights must be finite and at least 0."
    refuse(frame.index, (weight < 0) | np.isinf(weight), what, remedy)
    return weight


def read_background(frame: pd.DataFrame, name: str | None) -> Array | None:
    if name is None:
        return None
    hazard, is_duration = columns.as_numbers(frame[name], name, frame.index)
    what = f"The background hazard {name!r} is negative, infinite or a duration"
    remedy = "Give each row's expected deaths per unit of time, at its exit."
    refuse(frame.index, (hazard < 0) | np.isinf(hazard) | is_duration, what, remedy)
    return hazard


def read_right_truncation(
    frame: pd.DataFrame, name: str | None, times: Times, notes: list[Note]
) -> Array | None:
    if name is None:
        return None
    limit = columns.as_numbers(frame[name], name, frame.index)[0]
    after = (limit < times.lower) | ((limit == times.lower) & (times.upper > times.lower))
    what = f"The failure comes after the right truncation time {name!r}"
    remedy = "Such a row could not be on record. Use inf for a row that is not truncated."
    refuse(frame.index, after | (limit <= times.entry), what, remedy)
    if count := int(((times.upper == np.inf) & (limit < np.inf)).sum()):
        reading = f"{count} censored rows are on record, so they are read as failing by {name}."
        notes.append(Note("censored_on_record", reading))
    return limit if (limit < np.inf).any() else None


def _find_gaps(specification: Specification, frame: pd.DataFrame, scope: Scope) -> Gaps:
    response, gaps = specification.response, Gaps(frame, scope)
    ends = [part for role, part in response.parts.items() if role in ("lower", "upper")]
    gaps.add_terms(part for role, part in response.parts.items() if role not in ("lower", "upper"))
    gaps.add_factors(f for terms in specification.sides.values() for f in terms.required)
    gaps.add_columns(specification.named_columns)
    if ends:
        blank = both_ends_missing(response, Evaluator(frame, scope))
        gaps.add(f"both {ends[0].text} and {ends[1].text}", blank)
    return gaps


def _left_out(specification: Specification, gaps: Gaps, missing: str) -> tuple[Array, list[Note]]:
    """Which rows are kept, and one note on all the others, if there are any."""
    frame, response = gaps.frame, specification.response
    weight = read_weights(frame, specification.weights)
    kept, notes = rows_to_keep(gaps, weight, missing)
    if gaps.holes:
        in_event = Gaps(frame, gaps.scope)
        in_event.add_terms(filter(None, [response.parts.get("event")]))
        event = outcomes(response, Evaluator(frame, gaps.scope), in_event.rows & gaps.rows)
        notes[1:1] = selective_loss(event, weight, gaps.rows)
        in_covariates = Gaps(frame, gaps.scope)
        in_covariates.add_factors(f for t in specification.sides.values() for f in t.required)
        if in_covariates.rows.mean() > policy.MANY_DROPPED:
            remedy = "Inside auto(), a covariate's gaps cost no rows."
            notes.append(Note("many_gaps", "", remedy=remedy))
    unseen = never_observed(response, Evaluator(columns.rows_of(frame, kept), gaps.scope))[0]
    if unseen.any() and not unseen.all():
        dropped = f"Dropped {unseen.sum()} of {len(frame)} rows"
        notes.append(Note("dropped_rows", f"{dropped} that are censored with no time at risk."))
        kept[np.flatnonzero(kept)[unseen]] = False
    return kept, [merged(notes)] if notes else []


def _episodes(
    specification: Specification, frame: pd.DataFrame, scope: Scope, times: Times
) -> Episodes | None:
    if specification.id is None or specification.recurrent:
        return None
    changing = [*scope.uses(specification.factors, frame.columns), specification.weights]
    return Episodes.of(
        frame[specification.id],
        times,
        frame[list(dict.fromkeys(filter(None, changing)))],
        None if specification.groups is None else frame[specification.groups],
    )


def _check_clusters(specification: Specification, frame: pd.DataFrame, times: Times) -> None:
    frailty, unit = specification.frailty, specification.id
    if specification.exposure is not None:
        check_choice("exposure", specification.exposure, [CUMULATIVE])
        if frailty or specification.recurrent:
            raise InputError(
                "exposure= cannot go with frailty= or recurrent=True. For errors that allow for "
                "clusters, pass groups=."
            )
    if frailty and unit:
        check_within(frame[unit], frame[frailty], "A subject is in several", "Give it one cluster.")
    if (group := specification.groups) and (frailty or specification.recurrent):
        remedy = "Groups must hold whole clusters and units."
        check_within(frame[frailty or unit or group], frame[group], "Rows lie in several", remedy)
    if not specification.recurrent:
        return
    if specification.right_truncation or specification.background:
        raise InputError(
            "recurrent=True cannot go with right_truncation= or background=, which describe one "
            "death for each subject."
        )
    check_repeated_events(frame, specification.subject, specification.weights, times)


def learn_covariates(
    specification: Specification,
    frame: pd.DataFrame,
    scope: Scope,
    lifetimes: Lifetimes,
    weights: Weights,
) -> tuple[dict[str, Encoder], Covariates]:
    uses = scope.uses(specification.expressions, frame.columns)
    labelled = [name for name in uses if uses[name] & _AS_LABELS]
    encoders, matrices, offset = {}, {}, np.zeros(len(frame))
    for key, terms in specification.sides.items():
        encoder, matrices[key], own_offset = Encoder.learn(
            terms, frame, scope, labelled, lifetimes, weights
        )
        if key != LOCATION and own_offset.any():
            raise InputError(
                f"offset() belongs in the main formula, as does eyring(), not in that of {key!r}."
            )
        given = specification.fixed
        given = given if key == LOCATION else frozenset(n.partition(":")[2] for n in given)
        check_columns(matrices[key], encoder.columns, encoder.is_penalised, terms.text, given)
        encoders[key], offset = encoder, offset + own_offset
    return encoders, Covariates(matrices, {key: e.columns for key, e in encoders.items()}, offset)


def design_of(
    specification: Specification, frame: pd.DataFrame, scope: Scope
) -> tuple[Design, list[Note]]:
    """The design of a frame that holds just the rows to fit, and what to warn of."""
    response, fitted = specification.response, frame
    notes: list[Note] = []
    budget.spend_on_operations("data", frame.shape[1])
    budget.spend(len(frame) * 10 * budget.STORED_CELL + 20 * budget.PANDAS_CALL, "data")
    times = read_response(response, Evaluator(frame, scope), specification.resolution, notes)
    _check_clusters(specification, frame, times)
    doubts, frailty, is_recurrent = [], specification.frailty, specification.recurrent
    if episodes := _episodes(specification, frame, scope, times):
        fitted, times = frame.iloc[episodes.first], episodes.joined(times)
    elif specification.exposure and times.entry.any():
        raise InputError(
            "With exposure=, rows that start after time 0 need id= to join them into histories."
        )
    elif not is_recurrent and (
        count := count_chained(times, frame.get(frailty or specification.groups))
    ):
        doubts.append(
            Note(
                "chained_rows",
                f"{count} rows enter at the time that another is censored, as if they continued "
                "one subject's follow-up.",
                "Each row counts as a subject in averages, BIC, residuals and resamples.",
                advice("id", "To join them, pass id=.").strip(),
            )
        )
    weight = read_weights(fitted, specification.weights)
    weights = Weights.of(weight, episodes, specification.weights_declared)
    weight = weights.divided(weight)
    at_exit = frame.iloc[episodes.last] if episodes else frame
    background = read_background(at_exit, specification.background)
    limit = read_right_truncation(at_exit, specification.right_truncation, times, notes)
    if limit is not None and (
        background is not None or (episodes and len(limit) > len(episodes.labels))
    ):
        raise InputError(
            "right_truncation= cannot go with background=, or with covariates that change: the "
            "chance of being on record would depend on hazards after the exit, which are unknown."
        )
    lifetimes = Lifetimes.from_times(*times, weight, specification.resolution, background, limit)
    if frailty is not None:
        is_unit = (
            is_recurrent and frame[specification.subject].nunique() == frame[frailty].nunique()
        )
        lifetimes = with_clusters(lifetimes, fitted[frailty], episodes, is_recurrent, is_unit)
        if not weights.are_counts:
            lifetimes = lifetimes.with_sampling_weights()
        doubts += doubts_on_entry(fitted[frailty], times, lifetimes)
    encoders, covariates = learn_covariates(specification, fitted, scope, lifetimes, weights)
    if specification.exposure and episodes:
        doubts += doubts_on_histories(episodes.subject, lifetimes, fitted.index)
        covariates = with_history(covariates, episodes.subject, lifetimes.log_entry)
    for encoder in encoders.values():
        notes += encoder.notes
        doubts += [
            Note("ambiguous_operator", ambiguity.advice)
            for ambiguity in encoder.terms.ambiguities
            if not encoder.levels.keys() & set(ambiguity.numeric)
        ]
    design = Design(
        specification,
        frame,
        scope,
        episodes,
        encoders,
        lifetimes,
        weights,
        covariates,
        "time" if response.kind == "interval2" else response.parts["time"].text,
        list(dict.fromkeys(notes)),
    )
    doubts += doubts_on_background(design.lifetimes, specification.background)
    return design, list(dict.fromkeys(doubts))


def build_design(
    specification: Specification,
    table: pd.DataFrame,
    surroundings: Mapping[str, Any],
    missing: str = "drop",
) -> Design:
    check_choice("value for missing", missing, ("drop", "raise"))
    scope = Scope().resolved(specification.expressions, table.columns, surroundings)
    scope.check_no_rows(len(table))
    for term in (term for side in specification.sides.values() for term in side.penalised):
        # A misspelt name would leave in the very column that was to be kept out.
        for name in set(term.removed) - set(table.columns):
            raise unknown("column", name, table.columns)
    frame, notes = _read_frame(specification, table, scope)
    gaps = _find_gaps(specification, frame, scope)
    kept, left_out = _left_out(specification, gaps, missing)
    try:
        design, doubts = design_of(specification, columns.rows_of(frame, kept), scope)
    except InputError as error:
        if not gaps.holes:
            raise
        raise InputError(sentences(str(error), text_of(left_out))) from error
    warnings = [*left_out, *gaps.doubts, *doubts, *doubts_on_covariates(design)]
    for message in warnings:
        warn(message, DataWarning)
    notes += [
        Note("own_function", f"{name}() is your own function.", audience="analyst")
        for name in scope.functions
        if name in (*KNOWN_NAMES, *PENALISED)
    ]
    return replace(
        design,
        notes=[*warnings, *notes, *gaps.notes, *design.notes],
        n_dropped=int((~kept).sum()),
    )


def with_formulas(design: Design, ancillary: Mapping[str, str]) -> Design:
    """The same rows with other formulas beside the main one, which use no other columns."""
    if design.specification.ancillary == ancillary:
        return design
    if (formulas := tuple(ancillary.items())) in design.with_other_formulas:
        return design.with_other_formulas[formulas]
    specification = replace(design.specification, ancillary=dict(ancillary))
    used = {
        *design.scope.uses(specification.expressions, design.frame.columns),
        *specification.named_columns,
        *SERVICE_COLUMNS,
    }
    frame = design.frame[[name for name in design.frame if name in used]]
    rebuilt = design_of(specification, frame, design.scope)[0]
    rebuilt = replace(rebuilt, notes=design.notes, n_dropped=design.n_dropped)
    return design.with_other_formulas.setdefault(formulas, rebuilt)
