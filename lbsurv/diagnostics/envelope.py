"""Simulated envelopes for sorted residuals, with a global test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.goodness import STATISTICS, cdf_distances, excess_failures, for_simulation
from lbsurv.diagnostics.residuals import check_kind, prepared, residuals
from lbsurv.errors import check_count, check_fraction
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.bootstrap import report_failures
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_seeded
from lbsurv.search.refits import RESIDUAL_TOLERANCE, Refits
from lbsurv.simulation.clusters import AnySimulator, simulator_of
from lbsurv.simulation.sample import Sample
from lbsurv.simulation.simulator import samples_per_batch

# Counted units get a row of the table each, up to this many or to the number of the data's rows.
_MOST_RANKS = 5_000
# Of more subjects than the first number, a random part is simulated: at least so many subjects,
# with at least so many events.
_MANY_SUBJECTS, _PART_SUBJECTS, _PART_EVENTS = 5_000, 2_000, 500
_PART_CLUSTERS, _MEMBERS_SIMULATED = 30, 5


@dataclass(frozen=True, repr=False)
class EnvelopeValues:
    """`table` has a row for each sorted residual, under the label of its row or subject.

    The band is pointwise, so some points leave it by chance; `pvalue` tests the whole curve.
    `n_failed` of the `n_sim` refits failed and are left out; `n_degenerate` ended at a wall.
    `note` says what was approximated on large data.
    """

    table: pd.DataFrame
    pvalue: float
    kind: str
    level: float
    n_sim: int
    n_failed: int
    n_degenerate: int
    note: str = ""
    # Whether the table is of a random part of the subjects.
    _is_of_a_part: bool = False

    def __repr__(self) -> str:
        return (
            f"Envelope of {self.kind} residuals: global p = {self.pvalue:.3g} from {self.n_sim} "
            f"samples ({self.n_failed} failed refits, {self.n_degenerate} degenerate)"
        ) + f". {self.note}" * bool(self.note)


def _misfit(
    problem: Problem, theta: Array, sample: Sample | None, generator: np.random.Generator
) -> Array:
    """The statistic of the global test, for theta (samples, k).

    Sorted residuals would not do: they also vary with the censoring pattern, which was drawn to
    resemble the data's, so a test on them seldom rejects.
    """
    has_times = problem.lifetimes.has_times
    problem, sample = prepared(problem, sample, generator)
    if has_times:
        return cdf_distances(problem, theta, sample)[:, STATISTICS.index("ad")]
    return excess_failures(problem, theta, sample)


def _ranks(problem: Problem) -> Array:
    """From 1. Of many units, those evenly spaced on the normal scale, so that the tails show."""
    n, most = problem.n_units, max(_MOST_RANKS, int(problem.is_first.sum()))
    if n <= most:
        return np.arange(1, n + 1)
    shares = special.ndtr(np.linspace(1, -1, most) * special.ndtri(0.5 / n))
    return np.unique(np.clip(np.ceil(shares * n), 1, n))


def _ranked_residuals(
    problem: Problem, theta: Array, sample: Sample | None, kind: str, generator: np.random.Generator
) -> tuple[Array, Array]:
    """For theta (samples, k): the residual at each rank, and the row that it stands on."""
    n_ranks = len(_ranks(problem))
    problem, sample = prepared(problem, sample, generator if kind == "quantile" else None)
    if kind == "quantile":
        # These are drawn, so the units of one row should not all share theirs.
        sample = sample.with_counts_split(max(4 * _MOST_RANKS // len(sample.rows), 4))
    values = residuals(problem, theta, sample, kind, generator)
    counts, ranks = np.broadcast_to(sample.counts, values.shape), _ranks(problem)
    order = np.argsort(values, kind="stable")
    if (counts != 1).any():
        running = np.cumsum(np.take_along_axis(counts, order, 1), 1)
        order = np.take_along_axis(order, np.array([np.searchsorted(r, ranks) for r in running]), 1)
    # Samples of repeated events differ in their number of rows.
    order = order[:, ((np.arange(n_ranks) + 0.5) * (order.shape[1] / n_ranks)).astype(int)]
    return np.take_along_axis(values, order, 1), sample.rows[order]


def _simulate(
    simulator: AnySimulator,
    refitter: Callable[[Lifetimes, Array], Refits] | None,
    kind: str,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """For the samples whose refit converged: sorted residuals, distances, and which are
    degenerate."""
    sample, problem = simulator(count, generator), simulator.problem
    refits = (
        refitter(sample.lifetimes, sample.rows)
        if refitter
        else Refits(
            np.tile(simulator.theta, (count, 1)), np.ones(count, bool), np.zeros(count, bool)
        )
    )
    values = _ranked_residuals(problem, refits.theta, sample, kind, generator)[0]
    usable = refits.converged & np.isfinite(values).all(1)
    distances = _misfit(problem, refits.theta, sample, generator)
    return values[usable], distances[usable], refits.degenerate[usable]


def _random_part(problem: Problem, seed: int) -> Array | None:
    """The rows of some subjects, if there are so many that a part of them will do."""
    subjects = problem.by_subject
    size = round(max(_PART_SUBJECTS, _PART_EVENTS / subjects.event.mean()))
    if len(subjects) <= _MANY_SUBJECTS or 2 * size > len(subjects) or (problem.units != 1).any():
        return None
    sets = problem.lifetimes.cluster, problem.repeating_unit, problem.subject_of_row
    member = next(own for own in sets if own is not None)
    if (size := size * (member.max() + 1) // len(subjects)) < _PART_CLUSTERS:
        return None
    return np.flatnonzero(
        (np.random.default_rng(seed).permutation(member.max() + 1) < size)[member]
    )


def _on_part(
    refitter: Callable[..., Refits], part: Array, samples: Lifetimes, rows: Array
) -> Refits:
    return refitter(samples, part[rows])


def _restricted(fit: FittedModel, part: Array | None, refit: bool) -> tuple[Problem, Array, Any]:
    """The problem on a part of its rows, or on all; its theta there; and how to refit it."""
    problem, theta = fit.problem, fit.theta
    refitter: Any = partial(fit.refitter(), tolerance=RESIDUAL_TOLERANCE) if refit else None
    if part is None:
        return problem, theta, refitter
    subject = None if problem.subject is None else problem.subject[part]
    problem = replace(problem.take(part), subject=subject)
    if refitter:
        refitter, data = partial(_on_part, refitter, part), problem.lifetimes
        batch = {n: getattr(data, n)[None] for n in ("log_lower", "log_upper", "log_width")}
        (theta,) = refitter(replace(data, **batch), np.arange(len(part))).theta
    return problem, theta, refitter


def envelope(
    fit: FittedModel,
    kind: str,
    n_sim: int,
    level: float,
    refit: bool,
    seed: int,
    n_jobs: int | None,
) -> EnvelopeValues:
    check_kind(kind, fit)
    check_count("n_sim", n_sim, least=2)
    check_fraction("level", level)
    check_count("seed", seed, least=0)
    note = "It is that of the heaviest member. " * (for_simulation(fit) is not fit)
    fit, labels = for_simulation(fit), fit.design.subject_index
    (misfit,) = _misfit(fit.problem, fit.theta[None], None, np.random.default_rng(seed))
    if (part := _random_part(fit.problem, seed)) is not None:
        # On so many rows the statistic's law no longer depends on their number.
        labels = labels[np.unique((fit.problem.subject_of_row)[part])]
        note += (
            f"The band and the points are those of {len(labels)} random subjects. The p-value sets "
            "the misfit of all subjects against samples of that size."
        )
    # Residuals from a model's own samples hardly depend on which model it is.
    source = fit.abridged(_MEMBERS_SIMULATED)
    problem, theta, refitter = _restricted(source, part, refit)
    task = partial(_simulate, simulator_of(problem, theta), refitter, kind)
    if source is not fit:
        # The points are the whole average's, which needs a refit only on a part of the rows.
        problem, theta, _ = _restricted(fit, part, refit and part is not None)
    pieces = run_seeded(task, n_sim, samples_per_batch(problem), seed, "envelope", n_jobs)
    simulated, distances, degenerate = map(np.concatenate, zip(*pieces, strict=True))
    report_failures(n_sim - len(simulated), n_sim, "envelope")

    sample, generator = Sample.observed(problem), np.random.default_rng(seed)
    (observed,), (rows,) = _ranked_residuals(problem, theta[None], None, kind, generator)
    positions = (_ranks(problem) - 0.375) / (problem.n_units + 0.25)
    lower, median, upper = np.quantile(
        simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="weibull"
    )
    table = pd.DataFrame(
        {
            "theoretical": -np.log1p(-positions)
            if kind == "cox_snell"
            else special.ndtri(positions),
            "observed": observed,
            "lower": lower,
            "median": median,
            "upper": upper,
        },
        index=labels[np.searchsorted(sample.rows, rows)],
    )
    pvalue = float((1 + np.sum(distances >= misfit)) / (1 + len(distances)))
    return EnvelopeValues(
        table,
        pvalue,
        kind,
        level,
        n_sim,
        n_sim - len(simulated),
        int(degenerate.sum()),
        note.strip(),
        part is not None,
    )
