"""What to warn of in a design's covariates: too many for the events, or too good to be true."""

import numpy as np
from scipy import stats

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.design import Design
from lbsurv.design.parts import LeftOut
from lbsurv.errors import listed
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array

_LEAST_ROWS_LEFT = 20


def too_few_events(design: Design) -> list[Note]:
    data, names = design.lifetimes, design.encoders[LOCATION].plain_columns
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


def _explained(matrix: Array, outcomes: Array, weight: Array) -> Array:
    """Each outcome's adjusted R squared."""
    left = len(matrix) - matrix.shape[1] - 1
    if left < _LEAST_ROWS_LEFT:
        return np.zeros(outcomes.shape[1])
    x, y = ((v - np.average(v, 0, weight)) * np.sqrt(weight)[:, None] for v in (matrix, outcomes))
    x = x / np.maximum(np.abs(x).max(0), 1e-300)
    residual, total = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0], (y**2).sum(0)
    share = np.divide(
        (residual**2).sum(0), total, np.ones(len(total)), where=np.ptp(outcomes, 0) > 0
    )
    return 1 - share * (len(matrix) - 1) / left


def doubts_on_covariates(design: Design) -> list[Note]:
    doubts, data = too_few_events(design), design.lifetimes
    if not design.has_penalised_terms:
        return doubts
    outcomes = np.c_[data.event, stats.rankdata(data.log_time)]
    for key, encoder in design.encoders.items():
        parts = [part for part in encoder.parts if part.label != part.term]
        if unused := [
            f"{p.label} ({p.reason})" for p in parts if isinstance(p, LeftOut) and p.is_loss
        ]:
            doubts.append(
                Note(
                    "unused_column",
                    f"auto() leaves out {listed(unused)}.",
                    remedy="To silence this, drop the column.",
                    audience="analyst",
                )
            )
        for part in (part for part in parts if part.columns):
            first = encoder.columns.index(next(iter(part.columns)))
            matrix = design.covariates.matrices[key][:, first : first + len(part.columns)]
            if (
                shares := _explained(matrix, outcomes, data.weight)
            ).max() > policy.OUTCOME_GIVEN_AWAY:
                what = ("who has the event", "the times")[np.argmax(shares)]
                doubts.append(
                    Note(
                        "leaked_outcome",
                        f"{part.label!r} all but gives away {what}.",
                        remedy="If it was not known at the start of follow-up, leave it out, as "
                        f"in auto(. - {part.label}).",
                        audience="readers",
                    )
                )
    return list(dict.fromkeys(doubts))
