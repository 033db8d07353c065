"""What to warn of in a design's covariates: too many for the events, or too good to be true."""

import numpy as np
from scipy import stats

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.design import Design
from lbsurv.design.parts import LeftOut, Part
from lbsurv.errors import listed
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array

# With fewer residual degrees of freedom, a high R squared may be chance.
_LEAST_RESIDUAL_DF = 20


def too_few_events(design: Design) -> list[Note]:
    """Return a note if the main formula has too few events per unpenalised coefficient."""
    data = design.lifetimes
    names = design.encoders[LOCATION].plain_columns
    count = len(set(names) - {INTERCEPT} - design.specification.fixed)
    n_events = design.weights.units(data.weight) @ data.event
    if count < policy.MANY_COEFFICIENTS or n_events >= policy.EVENTS_PER_COEFFICIENT * count:
        return []
    return [
        Note(
            "few_events",
            f"{n_events:.0f} events are too few for {count} coefficients to predict well.",
            remedy="To shrink them, put the covariates inside auto().",
        )
    ]


def _adjusted_r_squared(matrix: Array, outcomes: Array, weight: Array) -> Array:
    """Return the adjusted R squared of each column of `outcomes`, regressed on the matrix."""
    residual_df = len(matrix) - matrix.shape[1] - 1
    if residual_df < _LEAST_RESIDUAL_DF:
        return np.zeros(outcomes.shape[1])
    root_weight = np.sqrt(weight)[:, None]
    x = (matrix - np.average(matrix, 0, weight)) * root_weight
    y = (outcomes - np.average(outcomes, 0, weight)) * root_weight
    x = x / np.maximum(np.abs(x).max(0), 1e-300)
    residual = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    total = (y**2).sum(0)
    varies = np.ptp(outcomes, 0) > 0
    unexplained = np.divide((residual**2).sum(0), total, out=np.ones(len(total)), where=varies)
    return 1 - unexplained * (len(matrix) - 1) / residual_df


def _unused_columns(parts: list[Part]) -> list[Note]:
    """Return a note if auto() leaves out covariates that might have been informative."""
    unused = [
        f"{part.label} ({part.reason})"
        for part in parts
        if isinstance(part, LeftOut) and part.is_loss
    ]
    if not unused:
        return []
    note = Note(
        "unused_column",
        f"auto() leaves out {listed(unused)}.",
        remedy="To silence this, drop the column.",
        audience="analyst",
    )
    return [note]


def _leaked_outcome(part: Part, matrix: Array, outcomes: Array, weight: Array) -> list[Note]:
    """Return a note if one covariate's columns predict an outcome almost perfectly."""
    r_squared = _adjusted_r_squared(matrix, outcomes, weight)
    if r_squared.max() > policy.OUTCOME_GIVEN_AWAY:
        what = ("who has the event", "the times")[np.argmax(r_squared)]
        note = Note(
            "leaked_outcome",
            f"{part.label!r} all but gives away {what}.",
            remedy="If it was not known at the start of follow-up, leave it out, as "
            f"in auto(. - {part.covariate.code}).",
            audience="readers",
        )
        return [note]
    return []


def doubts_on_covariates(design: Design) -> list[Note]:
    """Return notes on too few events, and on penalised covariates that are unused or leak."""
    doubts = too_few_events(design)
    if not design.has_penalised_terms:
        return doubts
    data = design.lifetimes
    outcomes = np.c_[data.event, stats.rankdata(data.log_time)]
    for key, encoder in design.encoders.items():
        # A smooth is labelled by its term, and so is passed over.
        parts = [part for part in encoder.parts if part.label != part.term]
        doubts += _unused_columns(parts)
        for part in parts:
            if part.columns:
                first = encoder.columns.index(next(iter(part.columns)))
                matrix = design.covariates.matrices[key][:, first : first + len(part.columns)]
                doubts += _leaked_outcome(part, matrix, outcomes, data.weight)
    return list(dict.fromkeys(doubts))
