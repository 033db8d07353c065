"""Scores from rows that each fit has not seen."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.design.build import learn_covariates, with_formulas
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.design import Design
from lbsurv.design.histories import with_history
from lbsurv.diagnostics.scores import SCORES, held_out_values, scores_from, scoring_times
from lbsurv.errors import InputError, check_count
from lbsurv.fitting.options import NONROBUST, Options
from lbsurv.fitting.run import fit_model
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_all

# NumPy draws without replacement from fewer units than this.
_MOST_UNITS = 10**9


def _deal_units(sizes: Array, first: int, n_folds: int, generator: np.random.Generator) -> Array:
    """Return (folds, groups): how many units of each group go to each fold.

    The units are dealt out one by one in a random order, beginning with the `first` fold.
    """
    if sizes.sum() >= _MOST_UNITS:
        return generator.multinomial(sizes, np.full(n_folds, 1 / n_folds)).T
    dealt = np.zeros((n_folds, len(sizes)), np.int64)
    if not len(sizes):
        return dealt
    remaining = sizes.copy()
    for fold in range(n_folds):
        folds_left = n_folds - fold
        fold_size = (remaining.sum() + folds_left - 1) // folds_left
        dealt[fold] = generator.multivariate_hypergeometric(remaining, fold_size)
        remaining -= dealt[fold]
    return np.roll(dealt, first, 0)


def held_out_weights(design: Design, count: int, seed: int) -> Array:
    """Return (folds, rows): the weight that each of `count` folds holds out of each row.

    Whole clusters, subjects or counted units are dealt out, stratified by whether they failed.
    """
    check_count("cv", count, least=2)
    data = design.lifetimes
    generator = np.random.default_rng(seed)
    if design.clusters is not None:
        group = design.clusters
    elif design.episodes:
        group = design.episodes.subject
    else:
        group = np.arange(len(data))
    failed = np.bincount(group, data.event) > 0
    sizes = np.ones(group.max() + 1, np.int64)
    if design.weights.are_counts:
        sizes[group] = data.weight if design.clusters is None else design.cluster_counts[group]
    if count > sizes.sum():
        raise InputError(f"cv={count} needs as many subjects or clusters; there are {sizes.sum()}.")
    if (sizes == 1).all():
        order = np.lexsort((generator.random(len(failed)), ~failed))
        fold_of_row = (np.argsort(order) % count)[group]
        return np.where(fold_of_row == np.arange(count)[:, None], data.weight, 0.0)
    dealt = np.zeros((count, len(sizes)))
    dealt[:, failed] = _deal_units(sizes[failed], 0, count, generator)
    dealt[:, ~failed] = _deal_units(sizes[~failed], sizes[failed].sum() % count, count, generator)
    return dealt[:, group]


def _learned_afresh(training: Design, whole: Design) -> tuple[Design, Covariates]:
    """Learn ranks, knots, levels and means from the training rows alone, so that nothing leaks.

    Return the training design, and the covariates of all rows under it.
    """
    encoders, covariates = learn_covariates(
        training.specification, training.frame, training.scope, training.lifetimes, training.weights
    )
    encoded = {
        key: encoder.encode(whole.fitted_frame, training.scope) for key, encoder in encoders.items()
    }
    matrices = {key: matrix for key, (matrix, _) in encoded.items()}
    covariates = replace(covariates, matrices=matrices, offset=encoded[LOCATION][1])
    if whole.covariates.extra_shapes and whole.episodes:
        covariates = with_history(covariates, whole.episodes.subject, whole.lifetimes.log_entry)
    return replace(training, encoders=encoders), covariates


def _held_out(design: Design, times: Array, model: Options, test: Array) -> Array:
    """Fit a model without one fold, and return the values that score it on that fold.

    `test` is the weight that is held out of each row.
    """
    model_design = with_formulas(design, model.formulas)
    data = design.lifetimes
    covariates = model_design.covariates
    kept = test < data.weight
    if design.episodes and model_design.episodes:
        # Another model's covariates may cut the follow-up into shorter episodes.
        covariates = covariates.take(model_design.episodes.of_row[design.episodes.first])
    training = replace(
        model_design,
        specification=replace(model_design.specification, groups=None),
        frame=design.fitted_frame[kept],
        episodes=None,
        lifetimes=data.take(kept, (data.weight - test)[kept]),
        covariates=covariates.take(kept),
    )
    try:
        if model_design.has_penalised_terms:
            training, covariates = _learned_afresh(training, design)
            training = replace(training, covariates=covariates.take(kept))
        fit = fit_model(training, replace(model, cov_type=NONROBUST))
    except InputError:
        return np.full((np.count_nonzero(test), 1 + len(times)), np.nan)
    return held_out_values(
        fit, fit.problem.arranged(covariates.take(test > 0)), data.take(test > 0), times
    )


def cross_validate(
    design: Design,
    models: Mapping[str, Options],
    count: int,
    seed: int,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Return each model's scores under k-fold cross-validation, with `count` folds.

    A model that cannot be fitted to some fold has no scores.
    """
    times = scoring_times(design.lifetimes)
    tests = held_out_weights(design, count, seed)
    tasks = [(each, test) for each in models.values() for test in tests]
    task = partial(_held_out, design, times)
    parts = run_all(task, tasks, "cross-validation", n_jobs)
    fold, row = np.nonzero(tests)
    data = design.lifetimes.take(row, tests[fold, row])
    subject = design.episodes.subject[row] * count + fold if design.episodes else None
    scores = [
        scores_from(np.vstack(parts[start : start + count]), data, times, subject)
        for start in range(0, len(parts), count)
    ]
    return pd.DataFrame(scores, list(models), SCORES)
