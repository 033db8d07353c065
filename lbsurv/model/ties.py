"""What a likelihood owes to its density at tied times, as opposed to its chance around them."""

from dataclasses import replace

import numpy as np

from lbsurv import policy
from lbsurv.model.contributions import log_likelihoods
from lbsurv.model.problem import Origin, Problem
from lbsurv.numerics.autodiff import Array


def _tied_times(problem: Problem) -> tuple[Array, Array, Array]:
    """Return the real rows with exact times, their distinct log times, and the units at each."""
    data = problem.lifetimes
    rows = np.flatnonzero(data.exact & (problem.origin_of_row == Origin.DATA))
    log_times, group = np.unique(data.log_lower[rows], return_inverse=True)
    return rows, log_times, np.bincount(group, problem.units[rows])


def likely_resolution(problem: Problem, least_share: float = 0.0) -> float | None:
    """Return the least step between event times, if they seem rounded, and otherwise None.

    They seem so if `least_share` of them are tied, or if three share the first or the last time.
    """
    _, log_times, counts = _tied_times(problem)
    if len(counts) < 2:
        return None
    is_heavy = counts[counts > 1].sum() >= least_share * counts.sum() or counts[[0, -1]].max() >= 3
    return float(np.diff(np.exp(log_times)).min()) if is_heavy else None


@np.errstate(all="ignore")
def gain_from_ties(problem: Problem, theta: Array) -> float:
    """Return how much log-likelihood is gained by reading heavily tied times as exact.

    The comparison replaces the density at each such time by its mean from halfway to the event time
    before to halfway to the next. A spike on a tie gains a great deal.
    """
    rows, log_times, counts = _tied_times(problem)
    is_heavy = counts >= max(2, policy.TIED_SHARE * counts.sum())
    if len(counts) < 2 or not is_heavy.any():
        return 0.0
    place = np.searchsorted(log_times, problem.lifetimes.log_lower[rows])
    is_tied = is_heavy[place]
    rows = rows[is_tied]
    place = place[is_tied]

    times = np.exp(log_times)
    halves = np.diff(times) / 2
    edges = np.log(np.r_[max(times[0] - halves[0], 0), times[:-1] + halves, times[-1] + halves[-1]])
    exact = problem.lifetimes.take(rows)
    lower = np.maximum(edges[place], exact.log_entry)
    upper = edges[place + 1]
    if exact.log_right_truncation is not None:
        upper = np.minimum(upper, exact.log_right_truncation)
    around = replace(exact, log_lower=lower, log_upper=upper, log_width=upper - lower)
    law_at = problem.law_at(theta, problem.covariates.take(rows))
    at_ties = log_likelihoods(law_at, exact)
    in_cells = log_likelihoods(law_at, around)
    # Both are turned into log densities of time itself.
    log_widths = upper + np.log(-np.expm1(lower - upper))
    return float(exact.weight @ (at_ties - exact.log_lower - in_cells + log_widths))
