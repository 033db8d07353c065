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
from lbsurv.diagnostics.scores import SCORES, held_out_values, scored, scoring_times
from lbsurv.errors import InputError, check_count
from lbsurv.fitting.options import NONROBUST, Options
from lbsurv.fitting.run import fit_model
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_all

# NumPy draws without replacement from fewer units than this.
_MOST_UNITS = 10**9


def _dealt(sizes: Array, first: int, count: int, generator: np.random.Generator) -> Array:
    """(folds, sizes): the units dealt out one by one in a random order, from the `first` fold."""
    if sizes.sum() >= _MOST_UNITS:
        return generator.multinomial(sizes, np.full(count, 1 / count)).T
    dealt, left = np.zeros((count, len(sizes)), np.int64), sizes.copy()
    for turn in range(count * bool(len(sizes))):
        dealt[turn] = generator.multivariate_hypergeometric(left, -(-left.sum() // (count - turn)))
        left -= dealt[turn]
    return np.roll(dealt, first, 0)


def held_out_weights(design: Design, count: int, seed: int) -> Array:
    """(folds, rows). Whole clusters, subjects or counted units are dealt out, those with a failure
    first."""
    check_count("cv", count, least=2)
    data, generator = design.lifetimes, np.random.default_rng(seed)
    member = design.episodes.subject if design.episodes else np.arange(len(data))
    member = member if design.clusters is None else design.clusters
    failed, sizes = np.bincount(member, data.event) > 0, np.ones(member.max() + 1, np.int64)
    if design.weights.are_counts:
        sizes[member] = data.weight if design.clusters is None else design.cluster_counts[member]
    if count > sizes.sum():
        raise InputError(f"cv={count} needs as many subjects or clusters; there are {sizes.sum()}.")
    if (sizes == 1).all():
        order = np.lexsort((generator.random(len(failed)), ~failed))
        return data.weight * ((np.argsort(order) % count)[member] == np.arange(count)[:, None])
    dealt = np.zeros((count, len(sizes)))
    dealt[:, failed] = _dealt(sizes[failed], 0, count, generator)
    dealt[:, ~failed] = _dealt(sizes[~failed], sizes[failed].sum() % count, count, generator)
    return dealt[:, member]


def _learned_afresh(training: Design, whole: Design) -> tuple[Design, Covariates]:
    """With ranks, knots, levels and means from its own rows alone; and all rows' covariates."""
    learned = (training.specification, training.frame, training.scope, training.lifetimes)
    encoders, covariates = learn_covariates(*learned, training.weights)
    built = {key: own.encode(whole.fitted_frame, training.scope) for key, own in encoders.items()}
    matrices = {key: matrix for key, (matrix, _) in built.items()}
    covariates = replace(covariates, matrices=matrices, offset=built[LOCATION][1])
    if whole.covariates.extra_shapes and whole.episodes:
        covariates = with_history(covariates, whole.episodes.subject, whole.lifetimes.log_entry)
    return replace(training, encoders=encoders), covariates


def _held_out(design: Design, times: Array, model: Options, test: Array) -> Array:
    """`test` is the weight that is held out of each row."""
    own, data = with_formulas(design, model.formulas), design.lifetimes
    covariates, kept = own.covariates, test < data.weight
    if design.episodes and own.episodes:
        # Another model's covariates may cut the follow-up into shorter episodes.
        covariates = covariates.take(own.episodes.of_row[design.episodes.first])
    training = replace(
        own,
        specification=replace(own.specification, groups=None),
        frame=design.fitted_frame[kept],
        episodes=None,
        lifetimes=data.take(kept, (data.weight - test)[kept]),
        covariates=covariates.take(kept),
    )
    try:
        if own.has_penalised_terms:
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
    """A model that cannot be fitted to some fold has no scores."""
    times = scoring_times(design.lifetimes)
    tests = held_out_weights(design, count, seed)
    tasks = [(each, test) for each in models.values() for test in tests]
    task = partial(_held_out, design, times)
    parts = run_all(task, tasks, "cross-validation", n_jobs)
    fold, row = np.nonzero(tests)
    data = design.lifetimes.take(row, tests[fold, row])
    subject = design.episodes.subject[row] * count + fold if design.episodes else None
    scores = [
        scored(np.vstack(parts[start : start + count]), data, times, subject)
        for start in range(0, len(parts), count)
    ]
    return pd.DataFrame(scores, list(models), SCORES)
