"""Numerical checks that tell the author of a family what is wrong with it."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.errors import DataWarning, InputError, pass_on_interruption, warn
from lbsurv.families import catalogue
from lbsurv.families.curves import Curves
from lbsurv.families.family import Family, Formula, is_built_in
from lbsurv.families.parameters import Shape
from lbsurv.numerics.autodiff import Array, Derivatives, Variable

# A family is checked at the times at which the log odds of failure take these values.
_LOGITS = np.array([-6.0, -2.0, -0.5, 0.5, 2.0, 6.0])
# The step of the central differences.
_STEP = 1e-5
# The tails are followed out to these log odds, which are probabilities from 1e-3 to beyond all
# floats.
_FAR_LOGITS = np.log(10) * np.array([3, 6, 8, 10, 12, 14, 16, 20, 30, 50, 100, 200, 250, 300, 350])
# The relative error of the hazard at which a tail counts as lost.
_TAIL_TOLERANCE = 1e-3
# What a fit does about a fault. One that makes its numbers wrong is refused.
REFUSED = "refused"
WARNED = "warned"
LISTED = "listed"
# By formula and declarations: the faults of a vetted family that the user has yet to hear of.
_TO_WARN_OF: WeakKeyDictionary[Formula, dict[str, list[str]]] = WeakKeyDictionary()


class Fault(NamedTuple):
    text: str
    severity: str = REFUSED


def _differ(a: Array, b: Array, tolerance: float) -> bool:
    return not np.allclose(a, b, rtol=tolerance, atol=tolerance)


def _trial_shapes(family: Family) -> list[dict[str, float]]:
    """Return four fixed sets of ordinary shapes, on their link scales and inside their boxes."""
    draws = np.random.default_rng(0).uniform(-0.7, 0.7, (4, len(family.shapes)))
    for column, parameter in zip(draws.T, family.shapes.values(), strict=True):
        if isinstance(parameter, Shape):
            low, high = parameter.link.apply(np.array(parameter.box))
            half_width = min((high - low) / 2, 1.0)
            column[:] = np.clip(0.0, low + half_width, high - half_width) + column * half_width
    return [dict(zip(family.shapes, row.tolist(), strict=True)) for row in draws]


def _probability_faults(curves: Curves) -> Iterator[Fault]:
    """Yield the ways in which the cdf fails to rise from 0 to 1."""
    logit = curves.read("logit", np.linspace(-3, 3, 61))
    if logit.shape != (61,):
        yield Fault("The formula must return one value for each log time.")
        return
    # What happens beyond these two points is a fault of the tails.
    first = np.flatnonzero(logit < -_FAR_LOGITS[2]).max(initial=0)
    last = np.flatnonzero(logit > _FAR_LOGITS[2]).min(initial=len(logit))
    logit = logit[first : last + 1] if first < last else logit
    if np.isnan(logit).any():
        yield Fault(
            "The cdf is NaN, or outside [0, 1], at ordinary times. On the log scale, "
            "parameters arrive as logs."
        )
    elif (logit[1:] < logit[:-1]).any():
        yield Fault("The cdf decreases somewhere; the cumulative hazard must rise with time.")
    else:
        ends = curves.solve("logit", np.array([-12.0, 12.0]))
        if not np.isfinite(ends[0]):
            yield Fault("The cdf does not start from 0 at t = 0.", WARNED)
        if not np.isfinite(ends[1]):
            yield Fault(
                "The survival function does not fall to 0; for a cured share, fit with cure=.",
                WARNED,
            )


def _density_faults(curves: Curves, x: Array) -> Iterator[Fault]:
    """Yield a fault if the density differs from a central difference of the cdf."""
    rise = curves.read("logit", x + _STEP) - curves.read("logit", x - _STEP)
    implied = np.log(rise / (2 * _STEP)) + curves.read("log_cdf", x) + curves.read("log_sf", x)
    stated = curves.read("log_density", x)
    if _differ(stated, implied, 1e-5):
        hint = ""
        if not _differ(stated + x, implied, 1e-5):
            hint = " It looks like that of t: add log_t."
        yield Fault(
            "The density (or hazard) is not the derivative of the cdf by log t: its log is off by "
            f"up to {np.abs(stated - implied).max():.3g}.{hint}"
        )


@np.errstate(all="ignore")
def is_accurate(curves: Curves, x: Array) -> Array:
    """Return where the density is the cdf's derivative, as it is not once either has lost
    digits."""
    law = curves.law(x)
    log_slope = law.log_density - law.log_cdf - law.log_sf
    # This step moves the logit by about 0.001, and log t by no more than that.
    step = 1e-3 * np.exp(-np.fmax(log_slope, 0.0))
    rise = curves.read("logit", x + step) - curves.read("logit", x - step)
    return np.abs(np.log(rise / (2 * step)) - log_slope) < _TAIL_TOLERANCE


def _accurate_to(curves: Curves, sign: int) -> float:
    """Return the least probability down to which a tail is accurate, or 0 if all of it is.

    `sign` is -1 for the lower tail and 1 for the upper.
    """
    x = curves.solve("logit", sign * _FAR_LOGITS)
    is_reached = np.abs(sign * curves.read("logit", x) - _FAR_LOGITS) < 1e-3
    is_sound = is_reached & is_accurate(curves, x)
    if is_sound.all():
        return 0.0
    return float(special.expit(-np.r_[0.0, _FAR_LOGITS][is_sound.argmin()]))


@np.errstate(all="ignore")
def loses_tail(family: Family, sign: int) -> bool:
    """Return whether the lower tail, for -1, or else the upper, is lost before 1e-100."""
    leasts = [_accurate_to(Curves.of(family, each), sign) for each in _trial_shapes(family)]
    # Beyond that, a tail has only underflowed, which no data can tell.
    return max(leasts) > 1e-100


def _tail_faults(curves: Curves, has_threshold: bool) -> Iterator[Fault]:
    """Yield a fault for each tail that loses its accuracy before the farthest of `_FAR_LOGITS`."""
    # No float lies close enough to a threshold to reach such a probability.
    sides = {"upper": 1} if has_threshold else {"lower": -1, "upper": 1}
    for side, sign in sides.items():
        if least := _accurate_to(curves, sign):
            yield Fault(
                f"The {side} tail is accurate only down to a probability of about {least:.0e}. "
                "Fits and predictions that stay above that are not affected. To go further, write "
                "the formula without a difference of nearly equal numbers, or stay in logs with "
                "np.logaddexp, np.log1p and np.expm1.",
                WARNED if least > policy.LEAST_SAFE_TAIL else LISTED,
            )


def _derivative_faults(family: Family, shapes: dict[str, float], x: Array) -> Iterator[Fault]:
    """Yield a fault for each automatic derivative that is absent or unlike a central difference."""
    inputs = {key: Variable(np.array([[value]])) for key, value in shapes.items()}
    for attribute in ("log_density", "log_sf"):
        output = getattr(family.law(Variable(x[None]), inputs), attribute)
        derivatives = Derivatives(output, np.ones((1, len(x))))
        for key, variable in inputs.items():
            up = getattr(family.law(x, shapes | {key: shapes[key] + _STEP}), attribute).sum()
            down = getattr(family.law(x, shapes | {key: shapes[key] - _STEP}), attribute).sum()
            exact = derivatives.first(variable)
            if exact is None:
                yield Fault(
                    f"{family.shapes[key].name!r} has no effect on {attribute}; use it or remove "
                    "it.",
                    WARNED,
                )
            elif _differ(exact.sum(), (up - down) / (2 * _STEP), 1e-4):
                yield Fault(
                    f"The derivative of {attribute} by {family.shapes[key].name!r} is not finite "
                    "or not right."
                )


def _unit_faults(family: Family, shapes: dict[str, float], x: Array) -> Iterator[Fault]:
    """Yield a fault if the parameters do not follow a change of time unit as they are declared."""
    if family.has_added_scale:
        return
    # Any location but 0 would do.
    location = 0.7
    values = family.standard_values(shapes) | family.to_published(location, shapes)
    if _differ(family.formula(x + location, values).logit, family.law(x, shapes).logit, 1e-8):
        kinds = ", ".join(f"{type(p).__name__}({p.name!r})" for p in family.free)
        yield Fault(
            f"A change of time unit does not act as the declarations say: {kinds}. Check which "
            "parameters are a Scale, Rate, Growth or Weight, and the power of t that each names. "
            "families.from_cdf works that out, and adds a scale to a law that has none."
        )


def _neutral_faults(
    family: Family, formula: Formula, shapes: dict[str, float], x: Array
) -> Iterator[Fault]:
    """Yield a fault for each generator that changes its base law at its neutral values."""
    parameters = [family.parameter(name) for name in formula.arguments]
    neutral = {}
    for parameter in parameters:
        value = getattr(parameter, "neutral", None)
        if value is not None:
            neutral[parameter.name] = parameter.checked_link(value)
    is_generator = len(formula.parts) == 1
    if is_generator and parameters and len(neutral) == len(parameters):
        values = family.standard_values(shapes) | neutral
        if _differ(formula(x, values).logit, formula.parts[0](x, values).logit, 1e-8):
            yield Fault(
                f"At the neutral values of {', '.join(neutral)} the generator still changes its "
                "baseline.",
                WARNED,
            )
    for part in formula.parts:
        yield from _neutral_faults(family, part, shapes, x)


def _faults_at(family: Family, shapes: dict[str, float]) -> Iterator[Fault]:
    """Yield the faults at one set of shapes."""
    curves = Curves.of(family, shapes)
    has_threshold = bool(family.thresholds)
    try:
        faults = list(_probability_faults(curves))
        yield from faults
        if any(fault.severity == REFUSED for fault in faults):
            return
        # Just after a threshold, the law's curvature is too great for a finite difference.
        x = curves.solve("logit", _LOGITS[1:] if has_threshold else _LOGITS)
        x = x[np.isfinite(x)]
        density_faults = list(_density_faults(curves, x))
        yield from density_faults
        if not (faults or density_faults):
            yield from _tail_faults(curves, has_threshold)
        yield from _unit_faults(family, shapes, x)
        yield from _neutral_faults(family, family.formula, shapes, x)
        yield from _derivative_faults(family, shapes, x)
    except Exception as error:
        pass_on_interruption(error)
        yield Fault(
            f"The formula raised {type(error).__name__}: {error}. It must return a Law, built with "
            "arithmetic and the functions of NumPy and scipy.special, without `if`, the math "
            "module or scipy.stats.",
            WARNED,
        )


@np.errstate(all="ignore")
def _faults(family: Family) -> list[Fault]:
    """Return the faults at the one of four sets of shapes that shows the gravest."""
    if family.spline:
        return []
    family = family.proper or family
    by_set = [list(_faults_at(family, shapes)) for shapes in _trial_shapes(family)]
    for severity in (REFUSED, WARNED, LISTED):
        for faults in by_set:
            if any(fault.severity == severity for fault in faults):
                return faults
    return []


def check(family: str | Family) -> list[str]:
    """Check a family numerically, and return its faults in words.

    A family of your own is also checked when it is first fitted. There a fault that would make the
    results wrong is an error, and a tail is warned of only if it is lost before 1e-20.

    At four fixed sets of parameter values, it tests that:

    - the cdf rises from 0 to 1;
    - the density is the derivative of the cdf;
    - both stay accurate in the tails, even beyond a probability of 1e-300;
    - the parameters follow a change of time unit as their kinds declare;
    - a generator changes nothing at its neutral values;
    - the automatic derivatives agree with finite differences.

    Parameters
    ----------
    family : str or Family
        A family of your own, or a name from `lbsurv.list_families()`. A spline is not checked.

    Returns
    -------
    list of str
        A message for each fault, from the set of values that shows the gravest. The list is empty
        if none is found. An error that the family's formula raises is reported as a fault.

    See Also
    --------
    baseline : Make a family from a formula.
    Generator : Make a transform of any family.

    Examples
    --------
    >>> from lbsurv import families
    >>> families.check(families.kumaraswamy(families.get("pm")))
    []
    """
    return [fault.text for fault in _faults(catalogue.get(family))]


def vet(family: Family, warns: bool = True) -> None:
    """Check a user's family when it is first used. Refuse it if its results would be wrong.

    Lesser faults are warned of once, and not before a call that `warns`.
    """
    if all(map(is_built_in, family.formula.functions)):
        return
    pending = _TO_WARN_OF.setdefault(family.formula, {})
    if family.declarations not in pending:
        faults = _faults(family)
        if refused := [fault.text for fault in faults if fault.severity == REFUSED]:
            raise InputError(f"The family {family.name} cannot be used. {' '.join(refused)}")
        pending[family.declarations] = [fault.text for fault in faults if fault.severity == WARNED]
    if warns and (texts := pending[family.declarations]):
        pending[family.declarations] = []
        warn(f"In the family {family.name}: {' '.join(texts)}", DataWarning)
