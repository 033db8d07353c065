"""Families from a cdf or a survival function of t and plain parameters, as a paper prints it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lbsurv.errors import DataWarning, InputError, listed, pass_on_interruption, unknown, warn
from lbsurv.families.checker import loses_tail, vet
from lbsurv.families.compose import baseline
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.parameters import IDENTITY, LOG, LOGIT, PROBABILITY, Link, Scale
from lbsurv.families.printed.algebra import ONE, TIME, Algebra, StandIn, parameter
from lbsurv.families.printed.kinds import kinds_of
from lbsurv.families.printed.law import LOWER, UPPER, PrintedLaw
from lbsurv.families.printed.terms import Forms, Term
from lbsurv.numerics.autodiff import Array

# The range of some parameters, each as (lower, upper).
Ranges = Mapping[str, tuple[float | None, float | None]]
_LINKS = {(link.low, link.high): link for link in (LOG, IDENTITY, PROBABILITY, LOGIT)}
# The formula is tried at so many random times and parameters, both ordinary and extreme.
_N_TRIALS = 6_000
# A probability or a density that is below 0 by more than this is not a rounding error.
_CLEARLY_NEGATIVE = -1e-6


def _links_of(name: str, function: Callable[..., ArrayLike], ranges: Ranges) -> dict[str, Link]:
    """Return the link of each of the function's parameters after t, by name."""
    arguments = list(inspect.signature(function).parameters.values()) if callable(function) else []
    is_plain = all(each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments)
    if len(arguments) < 2 or not is_plain:
        raise InputError(f"{name} needs a function of t and named parameters, such as F(t, a, b).")
    links = dict.fromkeys((argument.name for argument in arguments[1:]), LOG)
    for key, ends in ranges.items():
        if key not in links:
            raise unknown("parameter in ranges=", key, links)
        low, high = ends if isinstance(ends, tuple | list) and len(ends) == 2 else (np.nan, np.nan)
        link = _LINKS.get((-np.inf if low is None else low, np.inf if high is None else high))
        if link is None:
            raise InputError(
                f"The range of {key!r} must be (0, None), (None, None), (0, 1) or (-1, 1), not "
                f"{ends!r}. For another, shift the parameter in the formula, as in 1 + {key}."
            )
        links[key] = link
    return links


def _trials(n_parameters: int) -> Array:
    """Return log times and linked parameters (1 + parameters, trials), ordinary ones first."""
    spreads = np.repeat([1.0, 2.5, 6.0], _N_TRIALS // 3)
    draws = np.random.default_rng(0).uniform(-1, 1, (1 + n_parameters, _N_TRIALS)) * spreads
    draws[0] *= 3
    return draws


def _recorded(
    name: str, function: Callable[..., ArrayLike], links: Mapping[str, Link], algebra: Algebra
) -> Term:
    """Call the user's function on stand-ins, and return the term that it computes."""
    terms = [TIME, *(parameter(place, link) for place, link in enumerate(links.values()))]
    try:
        result: object = function(*(StandIn(algebra, term) for term in terms))
    except Exception as error:
        pass_on_interruption(error)
        raise InputError(
            f"The formula of {name} raised {type(error).__name__}: {error}. Write it with "
            "arithmetic and the functions of NumPy and scipy.special, such as ndtr for the normal "
            "cdf, and without `if`, math or scipy.stats."
        ) from error
    if not isinstance(result, StandIn) or algebra.derivative(result.term).is_number(0):
        raise InputError(f"The formula of {name} must return one value that depends on t.")
    return result.term


def _check_is_a_law(
    name: str, law: PrintedLaw, links: Mapping[str, Link], trials: Array, forms: Forms
) -> None:
    """Refuse a formula that is no cdf for some parameters, since a fit could end among those."""
    faults = {"is below 0": law.cdf, "is above 1": law.survival, "falls": law.density}
    for fault, term in faults.items():
        is_wrong = np.asarray(forms.value(term)) < _CLEARLY_NEGATIVE
        if not is_wrong.any():
            continue
        log_t, *linked = trials[:, is_wrong.argmax()]
        pairs = zip(links.items(), linked, strict=True)
        values = listed(f"{key}={link.invert(value):.3g}" for (key, link), value in pairs)
        raise InputError(
            f"The cdf of {name} {fault} at t={np.exp(log_t):.3g}, with {values}. It must be a cdf "
            "for all t > 0 and all parameters in their ranges, which by default are positive. "
            "Give others as in ranges={'lam': (-1, 1)}. A survival function goes to "
            "from_survival, and a cdf to from_cdf."
        )


def _singular_places(law: PrintedLaw, n_parameters: int) -> tuple[int, ...]:
    """Return the places of the parameters at whose linked value of 0 the cdf is undefined."""
    ordinary = np.linspace(0.3, 0.6, n_parameters)
    log_t = np.linspace(-2, 1, 7)
    return tuple(
        place
        for place, is_it in enumerate(np.eye(n_parameters, dtype=bool))
        if not np.isfinite(law(log_t, *np.where(is_it, 0.0, ordinary)).logit).any()
    )


@np.errstate(all="ignore")
def _family(
    name: str, function: Callable[..., ArrayLike], ranges: Ranges | None, is_cdf: bool
) -> Family:
    if not isinstance(name, str):
        raise InputError("The family's name comes first, and then its function.")
    links = _links_of(name, function, ranges or {})
    trials = _trials(len(links))
    forms = Forms(trials[0], list(trials[1:]))
    algebra = Algebra(forms)
    given = _recorded(name, function, links, algebra)
    complement = algebra.subtract(ONE, given)
    cdf, survival = (given, complement) if is_cdf else (complement, given)
    law = PrintedLaw(cdf, survival, algebra.derivative(cdf))
    _check_is_a_law(name, law, links, trials, forms)

    law = replace(law, singular=_singular_places(law, len(links)))
    parameters, location, is_closed = kinds_of(law, cdf, links)
    if location is None:
        location = "scale" if "scale" not in links else "added_scale"
        parameters.append(Scale(location, added=True))
        law = replace(law, has_added_scale=True)
    # In a regression, the name sigma is kept for the spread of log time.
    parameters = [replace(p, label=f"{SIGMA}1") if p.name == SIGMA else p for p in parameters]
    family = baseline(name, law, *parameters, location=location)
    lost_tails = tuple(side for side in (LOWER, UPPER) if loses_tail(family, side))
    family = baseline(name, replace(law, lost_tails=lost_tails), *parameters, location=location)
    vet(family)
    if is_closed and law.has_added_scale:
        warn(
            f"{name} can follow a change of time unit, but through no parameter that is a scale, a "
            "rate or the weight of one power of t. A regression adds a scale, which the data "
            "cannot tell from the others. To avoid that, write one parameter as t / scale.",
            DataWarning,
        )
    return family


def from_cdf(name: str, cdf: Callable[..., ArrayLike], *, ranges: Ranges | None = None) -> Family:
    """Make a family from its cdf, written as a paper prints it.

    The density is derived from the formula, exactly. The formula is also rearranged, so that
    expressions such as 1 - exp(-x) keep their accuracy, and a tail that is still lost is integrated
    from the density. How each parameter changes with the unit of time is found numerically, and the
    regression form follows from that.

    Parameters
    ----------
    name : str
        The family's name, as summaries show it.
    cdf : callable
        `cdf(t, a, b, ...)`, whose arguments after t name the parameters. Write it with arithmetic
        and the functions of NumPy and `scipy.special`, and without `if`. It is called once, with
        stand-ins for numbers. It must rise from 0 to 1 as t runs from 0 to infinity.
    ranges : dict, optional
        The range of each parameter that is not simply positive: (None, None), (0, 1) or (-1, 1).

    Returns
    -------
    Family
        The family, which can be used wherever the name of one can. If no parameter acts as a
        scale, as in the Lindley law, a regression adds one and `fit_distribution` does not.

    Raises
    ------
    InputError
        If the function cannot be followed, or is not a cdf for some parameters in their ranges.

    Warns
    -----
    DataWarning
        If a tail loses its accuracy before a probability of 1e-20. The message says where.

    See Also
    --------
    from_survival : The same from a survival function.
    check : Say how far the tails are accurate.
    baseline : Write a family on the log scale, with its parameters' kinds.

    Examples
    --------
    The Chen law:

    >>> import numpy as np
    >>> import lbsurv
    >>> chen = lbsurv.families.from_cdf(
    ...     "chen", lambda t, lam, beta: 1 - np.exp(lam * (1 - np.exp(t**beta)))
    ... )
    >>> aarset = lbsurv.datasets.load("aarset")
    >>> lbsurv.fit_distribution(aarset["time"], family=chen).params.round(3).to_dict()
    {'lam': 0.02, 'beta': 0.344}
    """
    return _family(name, cdf, ranges, is_cdf=True)


def from_survival(
    name: str, survival: Callable[..., ArrayLike], *, ranges: Ranges | None = None
) -> Family:
    """Make a family from its survival function, written as a paper prints it.

    Parameters
    ----------
    name : str
        The family's name, as summaries show it.
    survival : callable
        `survival(t, a, b, ...)`, written as for `from_cdf`. It must fall from 1 to 0.
    ranges : dict, optional
        As in `from_cdf`.

    Returns
    -------
    Family
        The family, as from `from_cdf`.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.from_survival("lomax", lambda t, alpha, scale: (1 + t / scale) ** -alpha)
    Family(lomax: alpha, scale)
    """
    return _family(name, survival, ranges, is_cdf=False)
