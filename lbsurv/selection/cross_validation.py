"""Scores from rows that each fit has not seen."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.design.build import with_formulas
from lbsurv.design.design import Design
from lbsurv.diagnostics.scores import SCORES, held_out_values, scored, scoring_times
from lbsurv.errors import InputError, check_count
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_all
from lbsurv.selection.candidates import Candidate


def folds_of(design: Design, count: int, seed: int) -> Array:
    """Whole clusters or subjects are dealt out, those with a failure first."""
    check_count("cv", count, least=2)
    units = design.episodes.subject if design.episodes else np.arange(len(design.lifetimes))
    units = units if design.groups is None else design.groups
    failed = np.bincount(units, design.lifetimes.event) > 0
    if count > len(failed):
        raise InputError(f"cv={count} needs as many subjects or clusters; there are {len(failed)}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(failed)), ~failed))
    return (np.argsort(order) % count)[units]


def _held_out(design: Design, times: Array, seed: int, candidate: Candidate, test: Array) -> Array:
    design = with_formulas(design, candidate.formulas)
    training = replace(
        design,
        frame=design.fitted_frame[~test],
        episodes=None,
        lifetimes=design.lifetimes.take(~test),
        covariates=design.covariates.take(~test),
    )
    try:
        fit = candidate.fit(training, "nonrobust", seed)
    except InputError:
        return np.full((test.sum(), 1 + len(times)), np.nan)
    covariates = fit.problem.arranged(design.covariates.take(test))
    return held_out_values(fit, covariates, design.lifetimes.take(test), times)


def cross_validate(
    design: Design, candidates: Mapping[str, Candidate], count: int, seed: int, n_jobs: int | None
) -> pd.DataFrame:
    """A model that cannot be fitted to some fold has no scores."""
    folds, data = folds_of(design, count, seed), design.lifetimes
    times, order = scoring_times(data), np.argsort(np.argsort(folds, kind="stable"))
    tasks = [(each, folds == fold) for each in candidates.values() for fold in range(count)]
    parts = run_all(partial(_held_out, design, times, seed), tasks, "cross-validation", n_jobs)
    subject = design.episodes.subject if design.episodes else None
    scores = [
        scored(np.vstack(parts[start : start + count])[order], data, times, subject)
        for start in range(0, len(parts), count)
    ]
    return pd.DataFrame(scores, list(candidates), SCORES)
