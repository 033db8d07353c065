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
from lbsurv.design.events import doubts_on_codes
from lbsurv.design.histories import doubts_on_histories, with_history
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.missing import Gaps, rows_to_keep, selective_loss
from lbsurv.design.other_columns import OtherColumns
from lbsurv.design.response import Times, both_ends_missing, never_observed, outcomes, read_response
from lbsurv.design.subjects import Episodes, count_chained
from lbsurv.design.temperatures import doubts_on_fitted
from lbsurv.design.used_columns import read_frame
from lbsurv.design.weights import Weights
from lbsurv.errors import DataWarning, InputError, advice, check_choice, unknown, warn
from lbsurv.families.exposure import CUMULATIVE
from lbsurv.formula import budget
from lbsurv.formula.expressions import Expression
from lbsurv.formula.scope import PENALISED, Scope
from lbsurv.formula.transforms import KNOWN_NAMES
from lbsurv.notes import Note, merged, sentences, text_of
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

# The uses of a column in a formula that treat its values as labels.
_AS_LABELS = {"factor", "compared", "receiver"}


def read_weights(frame: pd.DataFrame, name: str | None) -> Array:
    """Return the checked weights in the named column, or ones if there is no name."""
    if name is None:
        return np.ones(len(frame))
    weight = columns.as_numbers(frame[name], name, frame.index)[0]
    what = f"The weights {name!r} are negative or infinite"
    remedy = "Weights must be finite and at least 0."
    refuse(frame.index, (weight < 0) | np.isinf(weight), what, remedy)
    return weight


def read_background(frame: pd.DataFrame, name: str | None) -> Array | None:
    """Return each row's background hazard, for an excess hazard model, if a column is named."""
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
    """Return the time by which each row had to fail, or None if no row is right-truncated.

    If censored rows are truncated, a note is appended to `notes`.
    """
    if name is None:
        return None
    truncation = columns.as_numbers(frame[name], name, frame.index)[0]
    is_inexact = times.upper > times.lower
    fails_after = (truncation < times.lower) | ((truncation == times.lower) & is_inexact)
    what = f"The failure comes after the right truncation time {name!r}"
    remedy = "Such a row could not be on record. Use inf for a row that is not truncated."
    refuse(frame.index, fails_after | (truncation <= times.entry), what, remedy)
    is_truncated = truncation < np.inf
    if count := int(((times.upper == np.inf) & is_truncated).sum()):
        reading = f"{count} censored rows are on record, so they are read as failing by {name}."
        notes.append(Note("censored_on_record", reading))
    return truncation if is_truncated.any() else None


def _required_factors(specification: Specification) -> list[Expression]:
    """Return the factors of all formulas that a row cannot be fitted without."""
    return [factor for terms in specification.sides.values() for factor in terms.required]


def _find_gaps(specification: Specification, frame: pd.DataFrame, scope: Scope) -> Gaps:
    """Find the rows with a missing value in the response, a covariate or a named column."""
    response = specification.response
    gaps = Gaps(frame, scope)
    # One missing end of an interval only means that it is open.
    ends = [part for role, part in response.parts.items() if role in ("lower", "upper")]
    gaps.add_terms(part for role, part in response.parts.items() if role not in ("lower", "upper"))
    gaps.add_factors(_required_factors(specification))
    gaps.add_columns(specification.named_columns)
    if ends:
        blank = both_ends_missing(response, Evaluator(frame, scope))
        if "event" in response.parts:
            gaps.add(f"{ends[0].text} or {ends[1].text}", blank & ~gaps.rows)
        else:
            gaps.add(f"both {ends[0].text} and {ends[1].text}", blank)
    return gaps


def _choose_rows(
    specification: Specification, gaps: Gaps, missing: str
) -> tuple[Array, list[Note]]:
    """Return a mask of the rows to fit, and one note on all the others, if there are any."""
    frame = gaps.frame
    response = specification.response
    weight = read_weights(frame, specification.weights)
    kept, notes = rows_to_keep(gaps, weight, missing)
    if gaps.by_source:
        in_event = Gaps(frame, gaps.scope)
        if "event" in response.parts:
            in_event.add_terms([response.parts["event"]])
        event = outcomes(response, Evaluator(frame, gaps.scope), in_event.rows & gaps.rows)
        # These go straight after the first note, on missing values, to which they refer.
        notes[1:1] = selective_loss(event, weight, gaps.rows)
        in_covariates = Gaps(frame, gaps.scope)
        in_covariates.add_factors(_required_factors(specification))
        if in_covariates.rows.mean() > policy.MANY_DROPPED:
            remedy = "Inside auto(), a covariate's gaps cost no rows."
            notes.append(Note("many_gaps", "", remedy=remedy))
    unseen = never_observed(response, Evaluator(columns.rows_of(frame, kept), gaps.scope))[0]
    if unseen.any() and not unseen.all():
        dropped = f"Dropped {unseen.sum()} of {len(frame)} rows"
        notes.append(Note("dropped_rows", f"{dropped} that are censored with no time at risk."))
        kept[np.flatnonzero(kept)[unseen]] = False
    if not notes:
        return kept, []
    return kept, [merged(notes)]


def _episodes(
    specification: Specification, frame: pd.DataFrame, scope: Scope, times: Times
) -> Episodes | None:
    """Join each subject's start-stop rows into episodes. Return None if rows are not joined."""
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
    """Refuse options for dependent rows that conflict, or whose columns are not nested."""
    frailty = specification.frailty
    unit = specification.id
    group = specification.groups
    if specification.exposure is not None:
        check_choice("exposure", specification.exposure, [CUMULATIVE])
        if frailty or specification.recurrent:
            raise InputError(
                "exposure= cannot go with frailty= or recurrent=True. For errors that allow for "
                "clusters, pass groups=."
            )
    if frailty and unit:
        check_within(frame[unit], frame[frailty], "A subject is in several", "Give it one cluster.")
    if group and (frailty or specification.recurrent):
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
    """Return an encoder for each formula, by its parameter's key, and the design matrices."""
    uses = scope.uses(specification.expressions, frame.columns)
    labelled = [name for name in uses if uses[name] & _AS_LABELS]
    encoders = {}
    matrices = {}
    offset = np.zeros(len(frame))
    for key, terms in specification.sides.items():
        encoder, matrix, formula_offset = Encoder.learn(
            terms, frame, scope, labelled, lifetimes, weights
        )
        if key != LOCATION and formula_offset.any():
            raise InputError(
                f"offset() belongs in the main formula, as does eyring(), not in that of {key!r}."
            )
        fixed_columns = specification.fixed
        if key != LOCATION:
            # A shape's coefficient is named like "log(sigma):age".
            fixed_columns = frozenset(name.partition(":")[2] for name in fixed_columns)
        check_columns(matrix, encoder.columns, encoder.is_penalised, terms.text, fixed_columns)
        encoders[key] = encoder
        matrices[key] = matrix
        offset = offset + formula_offset
    column_names = {key: encoder.columns for key, encoder in encoders.items()}
    return encoders, Covariates(matrices, column_names, offset)


def _doubts_on_unjoined_rows(
    specification: Specification, frame: pd.DataFrame, times: Times
) -> list[Note]:
    """Return a note if rows without an id look like pieces of the same subjects' follow-up.

    Under cumulative exposure, such rows are refused if any enters late.
    """
    if specification.exposure and times.entry.any():
        raise InputError(
            "With exposure=, rows that start after time 0 need id= to join them into histories."
        )
    if specification.recurrent or specification.joins_rows_later:
        return []
    count = count_chained(times, frame.get(specification.frailty or specification.groups))
    if not count:
        return []
    note = Note(
        "chained_rows",
        f"{count} rows enter at the time that another is censored, as if they continued "
        "one subject's follow-up.",
        "Each row counts as a subject in averages, BIC, residuals and resamples.",
        advice("id", "To join them, pass id=.").strip(),
    )
    return [note]


def _read_lifetimes(
    specification: Specification,
    frame: pd.DataFrame,
    episodes: Episodes | None,
    times: Times,
    weight: Array,
    notes: list[Note],
) -> Lifetimes:
    """Return the lifetimes, with the background hazard and right truncation of their last rows."""
    at_exit = frame.iloc[episodes.last] if episodes else frame
    background = read_background(at_exit, specification.background)
    truncation = read_right_truncation(at_exit, specification.right_truncation, times, notes)
    has_split_subjects = episodes is not None and len(episodes.last) > len(episodes.labels)
    if truncation is not None and (background is not None or has_split_subjects):
        raise InputError(
            "right_truncation= cannot go with background=, or with covariates that change: the "
            "chance of being on record would depend on hazards after the exit, which are unknown."
        )
    return Lifetimes.from_times(*times, weight, specification.resolution, background, truncation)


def _doubts_on_operators(encoder: Encoder) -> list[Note]:
    """Return a note for each formula operator on numbers that may have been meant as arithmetic."""
    return [
        Note("ambiguous_operator", ambiguity.advice)
        for ambiguity in encoder.terms.ambiguities
        if not encoder.levels.keys() & set(ambiguity.numeric)
    ]


def design_of(
    specification: Specification, frame: pd.DataFrame, scope: Scope
) -> tuple[Design, list[Note]]:
    """Return the design of a frame that holds just the rows to fit, and what to warn of."""
    response = specification.response
    notes: list[Note] = []
    doubts: list[Note] = []
    budget.spend_on_operations("data", frame.shape[1])
    budget.spend(len(frame) * 10 * budget.STORED_CELL + 20 * budget.PANDAS_CALL, "data")

    times = read_response(response, Evaluator(frame, scope), specification.resolution, notes)
    if specification.resolution is not None and not (times.lower == times.upper).any():
        idle = "resolution= has no effect, since no failure has an exact time."
        doubts.append(Note("idle_argument", idle, remedy="Leave it out.", audience="analyst"))
    if event := response.parts.get("event"):
        doubts += doubts_on_codes(notes, event.text, event.code)
    _check_clusters(specification, frame, times)
    episodes = _episodes(specification, frame, scope, times)
    if episodes:
        fitted = frame.iloc[episodes.first]
        times = episodes.joined(times)
    else:
        fitted = frame
        doubts += _doubts_on_unjoined_rows(specification, frame, times)

    weight = read_weights(fitted, specification.weights)
    weights = Weights.of(weight, episodes, specification.weights_declared)
    weight = weights.divided(weight)
    lifetimes = _read_lifetimes(specification, frame, episodes, times, weight, notes)

    frailty = specification.frailty
    if frailty is not None:
        clusters_are_units = (
            specification.recurrent
            and frame[specification.subject].nunique() == frame[frailty].nunique()
        )
        lifetimes = with_clusters(
            lifetimes,
            fitted[frailty],
            episodes,
            is_recurrent=specification.recurrent,
            weighs_clusters=clusters_are_units,
        )
        if not weights.are_counts:
            lifetimes = lifetimes.with_sampling_weights()
        doubts += doubts_on_entry(fitted[frailty], times, lifetimes)

    encoders, covariates = learn_covariates(specification, fitted, scope, lifetimes, weights)
    if specification.exposure and episodes:
        doubts += doubts_on_histories(episodes.subject, lifetimes, fitted.index)
        covariates = with_history(covariates, episodes.subject, lifetimes.log_entry)
    for encoder in encoders.values():
        notes += encoder.notes
        doubts += _doubts_on_operators(encoder)
        doubts += doubts_on_fitted(encoder.temperatures)
    doubts += doubts_on_background(lifetimes, specification.background)

    design = Design(
        specification,
        frame,
        scope,
        episodes,
        encoders,
        lifetimes,
        weights,
        covariates,
        time_name="time" if response.kind == "interval2" else response.parts["time"].text,
        notes=list(dict.fromkeys(notes)),
    )
    return design, list(dict.fromkeys(doubts))


def _check_removed_columns(specification: Specification, table: pd.DataFrame) -> None:
    """Refuse a name that a term such as auto(. - x) removes, but that is not a column.

    A misspelt name would leave in the very column that was to be kept out.
    """
    for terms in specification.sides.values():
        for term in terms.penalised:
            if absent := set(term.removed) - set(table.columns):
                raise unknown("column", min(absent), table.columns)


def build_design(
    specification: Specification,
    table: pd.DataFrame,
    surroundings: Mapping[str, Any],
    missing: str = "drop",
) -> Design:
    """Return the design of a user's table, after dropping unusable rows and issuing warnings.

    `surroundings` holds the caller's variables and functions, which a formula may name.
    """
    check_choice("value for missing", missing, ("drop", "raise"))
    scope = Scope().resolved(specification.expressions, table.columns, surroundings)
    scope.check_no_rows(len(table))
    _check_removed_columns(specification, table)
    frame, notes, column_doubts = read_frame(specification, table, scope)
    gaps = _find_gaps(specification, frame, scope)
    kept, left_out = _choose_rows(specification, gaps, missing)
    try:
        design, doubts = design_of(specification, columns.rows_of(frame, kept), scope)
    except InputError as error:
        if not gaps.by_source:
            raise
        raise InputError(sentences(str(error), text_of(left_out))) from error
    warnings = [*left_out, *column_doubts, *gaps.doubts, *doubts, *doubts_on_covariates(design)]
    for message in warnings:
        warn(message, DataWarning)
    notes += [
        Note("own_function", f"{name}() is your own function.", audience="analyst")
        for name in scope.functions
        if name in (*KNOWN_NAMES, *PENALISED)
    ]
    if specification.background is not None:
        design = replace(design, other_columns=OtherColumns.of(table, kept))
    return replace(
        design,
        notes=[*warnings, *notes, *gaps.notes, *design.notes],
        n_dropped=int((~kept).sum()),
    )


def with_formulas(design: Design, ancillary: Mapping[str, str]) -> Design:
    """Return the design of the same rows with other ancillary formulas.

    These must use no columns beyond those that the design holds.
    """
    if design.specification.ancillary == ancillary:
        return design
    formulas = tuple(ancillary.items())
    if formulas in design.with_other_formulas:
        return design.with_other_formulas[formulas]
    specification = replace(design.specification, ancillary=dict(ancillary))
    used = {
        *design.scope.uses(specification.expressions, design.frame.columns),
        *specification.named_columns,
        *SERVICE_COLUMNS,
    }
    frame = design.frame[[name for name in design.frame if name in used]]
    rebuilt = design_of(specification, frame, design.scope)[0]
    rebuilt = replace(
        rebuilt, notes=design.notes, n_dropped=design.n_dropped, other_columns=design.other_columns
    )
    return design.with_other_formulas.setdefault(formulas, rebuilt)
