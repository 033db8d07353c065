"""Royston-Parmar (flexible parametric) families, and the placing of their knots."""

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.arguments import read_times
from lbsurv.errors import InputError, check_choice, check_count, listed
from lbsurv.families.compose import baseline
from lbsurv.families.family import Family
from lbsurv.families.parameters import Coefficient, Scale
from lbsurv.families.spline_law import Spline
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quantiles import quantiles

# The cap on the number of inner knots.
MOST_KNOTS = 30
# A family's name leaves out this number of inner knots, which is the default.
_USUAL_KNOTS = 2
# Knots closer than this share of their whole span count as tied.
_TIED = 1e-4


def family_of(law: Spline, name: str) -> Family:
    """Return the family whose formula is this spline."""
    # Covariates that multiply time need a scale to act on. It is 1 at their means.
    family = baseline(name, law, Scale("scale", added=True), *map(Coefficient, law.names))
    return replace(family, spline=law, effect=law.scale)


def spline(scale: str = "hazard", knots: int | ArrayLike = 2) -> Family:
    """Return a Royston-Parmar flexible parametric family.

    A transform of survival is a natural cubic spline in x = log t::

        g(S(t)) = gamma0 + gamma1 x + gamma2 v1(x) + gamma3 v2(x) + ...

    There is one basis function v for each inner knot, as in flexsurv. With no inner knots, the
    three scales give the Weibull, the log-logistic and the lognormal.

    Parameters
    ----------
    scale : {"hazard", "odds", "normal"}, default "hazard"
        The transform g: the log cumulative hazard, the log odds of failure, or the probit of the
        cdf. By default, covariates are added on this scale.
    knots : int or array-like, default 2
        The number of inner knots, from 0 to 30, or a list of their times (not log times). A number
        of knots is placed at equally spaced quantiles of the log event times. The first and the
        last event time are the boundary knots.

    Returns
    -------
    Family
        A family with the parameters gamma0, gamma1, and so on. Its knots are placed when it is
        fitted, so it cannot go into a generator, a pair of families or `lbsurv.distribution`.

    Raises
    ------
    InputError
        If the scale is unknown, or if `knots` is neither a count nor a list of positive times, or
        asks for more than 30.

    References
    ----------
    Royston, P. and Parmar, M. K. B. (2002). Flexible parametric proportional-hazards and
    proportional-odds models for censored survival data, with application to prognostic modelling
    and estimation of treatment effects. Statistics in Medicine 21, 2175-2197.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.spline("odds", knots=1)
    Family(spline_odds_k1: gamma0, gamma1, gamma2)
    """
    check_choice("spline scale", scale, (HAZARD, ODDS, NORMAL))
    wanted: int | tuple[float, ...]
    if np.ndim(knots) == 0:
        knots = cast(int, knots)
        check_count("knots, unless it is a list of times,", knots, least=0)
        count = int(knots)
        wanted = count
        suffix = "" if count == _USUAL_KNOTS else f"_k{count}"
    else:
        times = read_times("knots", knots)
        if times.ndim != 1 or not ((times > 0) & (times < np.inf)).all():
            raise InputError(f"knots must be positive times, not their logs, unlike {knots!r}.")
        wanted = tuple(np.unique(times).tolist())
        count = len(wanted)
        suffix = f"[{', '.join(f'{time:g}' for time in wanted)}]"
    if count > MOST_KNOTS:
        raise InputError(f"A spline takes at most {MOST_KNOTS} inner knots; 1 to 5 are usual.")
    return family_of(Spline(scale, wanted), f"spline_{scale}{suffix}")


def _are_apart(knots: Array) -> bool:
    """Return whether no two of these sorted knots count as tied."""
    return bool((np.diff(knots) > _TIED * (knots[-1] - knots[0])).all())


def _knots_at_quantiles(
    n_inner: int, log_times: Array, weight: Array, are_counts: bool, distinct: Array
) -> tuple[Array, str]:
    """Return knots at equally spaced quantiles of the log times, and a note if ties moved them."""
    knots = quantiles(log_times, weight, are_counts, np.linspace(0, 1, n_inner + 2))
    note = ""
    if len(knots) > len(distinct) or not _are_apart(knots):
        # Take as many as will lie apart. The two boundary knots always do.
        counts = range(min(len(knots), len(distinct)), 1, -1)
        candidates = (np.quantile(distinct, np.linspace(0, 1, count)) for count in counts)
        knots = next(filter(_are_apart, candidates))
        note = "Because of tied times, the knots are at quantiles of the distinct event times."
    if len(knots) - 2 < n_inner:
        note += f" These have room for only {len(knots) - 2} of the {n_inner} inner knots."
    return knots, note


def _knots_at_times(times: tuple[float, ...], distinct: Array) -> Array:
    """Return the logs of the user's inner knots, between the first and last log event time."""
    low, high = distinct[[0, -1]]
    inner = np.log(times)
    slack = _TIED * (high - low)
    is_outside = (inner < low - slack) | (inner > high + slack)
    if is_outside.any():
        raise InputError(
            f"The knots {listed(f'{t:g}' for t in np.exp(inner[is_outside]))} lie outside the "
            f"event times, {np.exp(low):g} to {np.exp(high):g}. Give times, not their logs, "
            "within that range."
        )
    # One that is tied with a boundary knot is that knot.
    is_inside = (inner > low + slack) & (inner < high - slack)
    knots = np.r_[low, inner[is_inside], high]
    if not _are_apart(knots) or len(knots) > len(distinct):
        raise InputError(
            f"The knots are too close together, or too many for {len(distinct)} different "
            "event times. Give fewer."
        )
    return knots


def with_knots(family: Family, log_times: Array, weight: Array, are_counts: bool) -> Family:
    """Return the spline family with its knots placed among these log event times."""
    law = family.spline
    assert law is not None
    distinct = np.unique(log_times)
    # Times that differ only by rounding are one time.
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-12]
    if len(distinct) < 2:
        raise InputError("A spline needs at least two different event times. Use 'exponential'.")
    if isinstance(law.wanted, int):
        knots, note = _knots_at_quantiles(law.wanted, log_times, weight, are_counts, distinct)
    else:
        knots = _knots_at_times(law.wanted, distinct)
        note = ""
    return family_of(replace(law, knots=tuple(knots.tolist()), note=note), family.name)
