"""Simulated envelopes for sorted residuals, with a global test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.arguments import CELLS, REFITS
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
# Of more subjects than this, only a random part is simulated, to save time.
_MANY_SUBJECTS = 5_000
# That part has at least so many subjects, events and clusters.
_PART_SUBJECTS = 2_000
_PART_EVENTS = 500
_PART_CLUSTERS = 30
# Samples from an average are drawn from this many of its members.
_MEMBERS_SIMULATED = 5


@dataclass(frozen=True, repr=False)
class EnvelopeValues:
    """A simulated envelope for sorted residuals, with a global test of fit.

    The band is pointwise, so some points leave it by chance; `pvalue` tests the whole curve.

    Attributes
    ----------
    table : DataFrame
        A row for each sorted residual, under the label of its row or subject. `observed` is the
        residual, and `theoretical` is the normal quantile of its rank, or the exponential one for
        Cox-Snell residuals. `lower`, `median` and `upper` are quantiles of the simulated residuals
        of that rank.
    pvalue : float
        The Monte Carlo p-value of the Anderson-Darling statistic. Under left or interval censoring
        it is that of a chi-square of observed against expected failures.
    kind : str
        The kind of residual.
    level : float
        The pointwise coverage of the band.
    n_sim : int
        The number of samples simulated.
    n_failed : int
        How many of their refits failed. They are left out.
    n_degenerate : int
        How many refits were degenerate. They are kept.
    note : str
        What was approximated, as on large data. It is empty if nothing was.

    References
    ----------
    Atkinson, A. C. (1981). Two graphical displays for outlying and influential observations in
    regression. Biometrika, 68, 13-20.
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
        text = (
            f"Envelope of {self.kind} residuals: global p = {self.pvalue:.3g} from {self.n_sim} "
            f"samples ({self.n_failed} failed refits, {self.n_degenerate} degenerate)"
        )
        return f"{text}. {self.note}" if self.note else text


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
    """Return the ranks to show, from 1.

    Of many units, they are evenly spaced on the normal scale, so that the tails show.
    """
    n = problem.n_units
    most = max(_MOST_RANKS, int(problem.is_first.sum()))
    if n <= most:
        return np.arange(1, n + 1)
    shares = special.ndtr(np.linspace(1, -1, most) * special.ndtri(0.5 / n))
    return np.unique(np.clip(np.ceil(shares * n), 1, n))


def _ranked_residuals(
    problem: Problem, theta: Array, sample: Sample | None, kind: str, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the residual at each rank, and the row that it is of, for theta (samples, k)."""
    n_ranks = len(_ranks(problem))
    problem, sample = prepared(problem, sample, generator if kind == "quantile" else None)
    if kind == "quantile":
        # These are drawn, so the units of one row should not all share theirs.
        sample = sample.with_counts_split(max(4 * _MOST_RANKS // len(sample.rows), 4))
    values = residuals(problem, theta, sample, kind, generator)
    counts = np.broadcast_to(sample.counts, values.shape)
    ranks = _ranks(problem)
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
    """Simulate and refit some samples.

    Return, for those that converged, the sorted residuals, the misfits, and which are degenerate.
    """
    sample = simulator(count, generator)
    problem = simulator.problem
    if refitter:
        refits = refitter(sample.lifetimes, sample.rows)
    else:
        thetas = np.tile(simulator.theta, (count, 1))
        refits = Refits(thetas, np.ones(count, bool), np.zeros(count, bool))
    values = _ranked_residuals(problem, refits.theta, sample, kind, generator)[0]
    usable = refits.converged & np.isfinite(values).all(1)
    distances = _misfit(problem, refits.theta, sample, generator)
    return values[usable], distances[usable], refits.degenerate[usable]


def _random_part(problem: Problem, seed: int) -> Array | None:
    """Return the rows of some subjects, if there are so many that a part of them will do."""
    subjects = problem.by_subject
    size = round(max(_PART_SUBJECTS, _PART_EVENTS / subjects.event.mean()))
    if len(subjects) <= _MANY_SUBJECTS or 2 * size > len(subjects) or (problem.units != 1).any():
        return None
    # Rows that depend on each other are drawn together.
    groupings = problem.lifetimes.cluster, problem.repeating_unit, problem.subject_of_row
    cluster = next(grouping for grouping in groupings if grouping is not None)
    n_clusters = cluster.max() + 1
    n_drawn = size * n_clusters // len(subjects)
    if n_drawn < _PART_CLUSTERS:
        return None
    is_drawn = np.random.default_rng(seed).permutation(n_clusters) < n_drawn
    return np.flatnonzero(is_drawn[cluster])


def _on_part(
    refitter: Callable[..., Refits], part: Array, samples: Lifetimes, rows: Array
) -> Refits:
    return refitter(samples, part[rows])


def _restricted(fit: FittedModel, part: Array | None, refit: bool) -> tuple[Problem, Array, Any]:
    """Return the problem on a part of its rows or on all, its theta, and its refitter."""
    problem, theta = fit.problem, fit.theta
    refitter: Any = partial(fit.refitter(), tolerance=RESIDUAL_TOLERANCE) if refit else None
    if part is None:
        return problem, theta, refitter
    subject = None if problem.subject is None else problem.subject[part]
    problem = replace(problem.take(part), subject=subject)
    if refitter:
        refitter = partial(_on_part, refitter, part)
        data = problem.lifetimes
        batch = {n: getattr(data, n)[None] for n in ("log_lower", "log_upper", "log_width")}
        (theta,) = refitter(replace(data, **batch), np.arange(len(part))).theta
    return problem, theta, refitter


def _band_table(
    problem: Problem,
    theta: Array,
    kind: str,
    simulated: Array,
    level: float,
    labels: pd.Index,
    seed: int,
) -> pd.DataFrame:
    """Set the observed sorted residuals beside quantiles of the simulated ones."""
    generator = np.random.default_rng(seed)
    (observed,), (rows,) = _ranked_residuals(problem, theta[None], None, kind, generator)
    # These are Blom's plotting positions.
    positions = (_ranks(problem) - 0.375) / (problem.n_units + 0.25)
    theoretical = -np.log1p(-positions) if kind == "cox_snell" else special.ndtri(positions)
    lower, median, upper = np.quantile(
        simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="weibull"
    )
    return pd.DataFrame(
        {
            "theoretical": theoretical,
            "observed": observed,
            "lower": lower,
            "median": median,
            "upper": upper,
        },
        index=labels[np.searchsorted(Sample.observed(problem).rows, rows)],
    )


def envelope(
    fit: FittedModel,
    kind: str,
    n_sim: int,
    level: float,
    refit: bool,
    seed: int,
    n_jobs: int | None,
) -> EnvelopeValues:
    """Compute Atkinson's envelope, and its global test, by a parametric bootstrap."""
    check_kind(kind, fit)
    REFITS.check_count("n_sim", n_sim, least=2)
    check_fraction("level", level)
    check_count("seed", seed, least=0)
    labels = fit.design.subject_index
    tested = for_simulation(fit)
    notes = []
    if tested is not fit:
        notes.append("It is that of the heaviest member.")
    (misfit,) = _misfit(tested.problem, tested.theta[None], None, np.random.default_rng(seed))
    part = _random_part(tested.problem, seed)
    if part is not None:
        # On so many rows the statistic's law no longer depends on their number.
        labels = labels[np.unique(tested.problem.subject_of_row[part])]
        notes.append(
            f"The band and the points are those of {len(labels)} random subjects. The p-value sets "
            "the misfit of all subjects against samples of that size."
        )

    CELLS.check({"samples (n_sim)": n_sim, "residuals": min(fit.nobs, _MOST_RANKS)})

    # Residuals from a model's own samples hardly depend on which model it is.
    source = tested.abridged(_MEMBERS_SIMULATED)
    problem, theta, refitter = _restricted(source, part, refit)
    task = partial(_simulate, simulator_of(problem, theta), refitter, kind)
    if source is not tested:
        # The points are the whole average's, which needs a refit only on a part of the rows.
        problem, theta, _ = _restricted(tested, part, refit and part is not None)
    pieces = run_seeded(task, n_sim, samples_per_batch(problem), seed, "envelope", n_jobs)
    simulated, distances, degenerate = map(np.concatenate, zip(*pieces, strict=True))
    n_failed = n_sim - len(simulated)
    report_failures(n_failed, n_sim, "envelope")

    return EnvelopeValues(
        table=_band_table(problem, theta, kind, simulated, level, labels, seed),
        pvalue=float((1 + np.sum(distances >= misfit)) / (1 + len(distances))),
        kind=kind,
        level=level,
        n_sim=n_sim,
        n_failed=n_failed,
        n_degenerate=int(degenerate.sum()),
        note=" ".join(notes),
        _is_of_a_part=part is not None,
    )
