"""Spline families, and the placing of their knots."""

from dataclasses import replace
from typing import Any

import numpy as np

from lbsurv.arguments import read_times
from lbsurv.errors import InputError, check_choice, check_count, listed
from lbsurv.families.compose import baseline
from lbsurv.families.family import Family
from lbsurv.families.parameters import Coefficient, Scale
from lbsurv.families.spline_law import Spline
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quantiles import quantiles

MOST_KNOTS = 30
_USUAL_KNOTS = 2
# Knots closer than this share of their whole span count as tied.
_TIED = 1e-4


def family_of(law: Spline, name: str) -> Family:
    # Covariates that multiply time need a scale to act on. It is 1 at their means.
    family = baseline(name, law, Scale("scale", added=True), *map(Coefficient, law.names))
    return replace(family, spline=law, effect=law.scale)


def spline(scale: str = "hazard", knots: Any = 2) -> Family:
    """A Royston-Parmar family, with parameters gamma0, gamma1, ... as in flexsurv.

    Parameters
    ----------
    scale : {"hazard", "odds", "normal"}
        The log cumulative hazard, the log odds of failure or the probit of the cdf is a natural
        cubic spline in log time.
    knots : int or list
        The number of inner knots, placed at equal quantiles of the log event times, or their times.
        The first and the last event time are the boundary knots.
    """
    check_choice("spline scale", scale, (HAZARD, ODDS, NORMAL))
    wanted: int | tuple[float, ...]
    if np.ndim(knots) == 0:
        check_count("knots, unless it is a list of times,", knots, least=0)
        wanted = count = int(knots)
        suffix = "" if count == _USUAL_KNOTS else f"_k{count}"
    else:
        times = read_times("knots", knots)
        if times.ndim != 1 or not ((times > 0) & (times < np.inf)).all():
            raise InputError(f"knots must be positive times, not their logs, unlike {knots!r}.")
        wanted = tuple(np.unique(times).tolist())
        count, suffix = len(wanted), f"[{', '.join(f'{time:g}' for time in wanted)}]"
    if count > MOST_KNOTS:
        raise InputError(f"A spline takes at most {MOST_KNOTS} inner knots; 1 to 5 are usual.")
    return family_of(Spline(scale, wanted), f"spline_{scale}{suffix}")


def _are_apart(knots: Array) -> bool:
    return bool((np.diff(knots) > _TIED * (knots[-1] - knots[0])).all())


def with_knots(family: Family, log_times: Array, weight: Array, are_counts: bool) -> Family:
    """The family with its knots placed among these event times."""
    law = family.spline
    assert law is not None
    distinct, note = np.unique(log_times), ""
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-12]
    if len(distinct) < 2:
        raise InputError("A spline needs at least two different event times. Use 'exponential'.")
    low, high = distinct[[0, -1]]
    if isinstance(law.wanted, int):
        knots = quantiles(log_times, weight, are_counts, np.linspace(0, 1, law.wanted + 2))
        if len(knots) > len(distinct) or not _are_apart(knots):
            counts = range(min(len(knots), len(distinct)), 1, -1)
            knots = next(
                filter(_are_apart, (np.quantile(distinct, np.linspace(0, 1, c)) for c in counts))
            )
            note = "Because of tied times, the knots are at quantiles of the distinct event times."
        if len(knots) - 2 < law.wanted:
            note += f" These have room for only {len(knots) - 2} of the {law.wanted} inner knots."
    else:
        given, slack = np.log(law.wanted), _TIED * (high - low)
        if (outside := (given < low - slack) | (given > high + slack)).any():
            raise InputError(
                f"The knots {listed(f'{t:g}' for t in np.exp(given[outside]))} lie outside the "
                f"event times, {np.exp(low):g} to {np.exp(high):g}. Give times, not their logs, "
                "within that range."
            )
        knots = np.r_[low, given[(given > low + slack) & (given < high - slack)], high]
        if not _are_apart(knots) or len(knots) > len(distinct):
            raise InputError(
                f"The knots are too close together, or too many for {len(distinct)} different "
                "event times. Give fewer."
            )
    return family_of(replace(law, knots=tuple(knots.tolist()), note=note), family.name)
