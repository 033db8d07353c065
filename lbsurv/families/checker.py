"""Numerical checks that tell the author of a family what is wrong with it."""

from collections.abc import Iterator

import numpy as np

from lbsurv.errors import pass_on_interruption
from lbsurv.families import catalogue
from lbsurv.families.curves import Curves
from lbsurv.families.family import Family, Formula
from lbsurv.numerics.autodiff import Array, Derivatives, Variable

# A family is checked at the times at which the log odds of failure take these values.
_LOGITS = np.array([-6.0, -2.0, -0.5, 0.5, 2.0, 6.0])
# The step of the central differences.
_STEP = 1e-5


def _differ(a: Array, b: Array, tolerance: float) -> bool:
    return not np.allclose(a, b, rtol=tolerance, atol=tolerance)


def _probability_faults(curves: Curves) -> Iterator[str]:
    """Yield the ways in which the cdf fails to rise from 0 to 1."""
    logit = curves.read("logit", np.linspace(-3, 3, 61))
    if logit.shape != (61,):
        yield "The formula must return one value for each log time."
    elif np.isnan(logit).any():
        yield "The cdf is NaN, or outside [0, 1], at ordinary times. Parameters arrive as logs."
    elif (logit[1:] < logit[:-1]).any():
        yield "The cdf decreases somewhere; the cumulative hazard must rise with time."
    else:
        ends = curves.solve("logit", np.array([-12.0, 12.0]))
        if not np.isfinite(ends[0]):
            yield "The cdf does not start from 0 at t = 0."
        if not np.isfinite(ends[1]):
            yield "The survival function does not fall to 0; for a cured share, fit with cure=."


def _density_faults(curves: Curves, x: Array) -> Iterator[str]:
    """Yield a fault if the density differs from a central difference of the cdf."""
    rise = curves.read("logit", x + _STEP) - curves.read("logit", x - _STEP)
    implied = np.log(rise / (2 * _STEP)) + curves.read("log_cdf", x) + curves.read("log_sf", x)
    stated = curves.read("log_density", x)
    if _differ(stated, implied, 1e-5):
        hint = ""
        if not _differ(stated + x, implied, 1e-5):
            hint = " It looks like that of t: add log_t."
        yield (
            "The density (or hazard) is not the derivative of the cdf by log t: its log is off by "
            f"up to {np.abs(stated - implied).max():.3g}.{hint}"
        )


def _tail_faults(curves: Curves, has_threshold: bool) -> Iterator[str]:
    """Yield a fault for each tail that cannot be followed out to log odds of -800 or 800."""
    far = curves.solve("logit", np.array([-800.0, 800.0]))
    is_reached = np.abs(np.abs(curves.read("logit", far)) - 800) < 1e-3
    is_sound = is_reached & np.isfinite(curves.read("log_density", far))
    if has_threshold:
        # No float lies close enough to a threshold to reach such a probability.
        is_sound[0] = True
    faulty_sides = np.array(["lower", "upper"])[~is_sound]
    for side in faulty_sides:
        yield (
            f"The {side} tail underflows or overflows before a probability of 1e-300. Stay in "
            "logs: use np.logaddexp, np.log1p and np.expm1, not np.log of a sum or difference."
        )


def _derivative_faults(family: Family, shapes: dict[str, float], x: Array) -> Iterator[str]:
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
                yield (
                    f"{family.shapes[key].name!r} has no effect on {attribute}; use it or remove "
                    "it."
                )
            elif _differ(exact.sum(), (up - down) / (2 * _STEP), 1e-4):
                yield (
                    f"The derivative of {attribute} by {family.shapes[key].name!r} is not finite "
                    "or not right."
                )


def _unit_faults(family: Family, shapes: dict[str, float], x: Array) -> Iterator[str]:
    """Yield a fault if the parameters do not follow a change of time unit as they are declared."""
    if family.has_added_scale:
        return
    # Any location but 0 would do.
    location = 0.7
    values = family.standard_values(shapes) | family.to_published(location, shapes)
    if _differ(family.formula(x + location, values).logit, family.law(x, shapes).logit, 1e-8):
        kinds = ", ".join(f"{type(p).__name__}({p.name!r})" for p in family.free)
        yield (
            f"A change of time unit does not act as the declarations say: {kinds}. Check which "
            "parameters are a Scale, Rate, Growth or Weight, and the power of t that each names."
        )


def _neutral_faults(
    family: Family, formula: Formula, shapes: dict[str, float], x: Array
) -> Iterator[str]:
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
            yield (
                f"At the neutral values of {', '.join(neutral)} the generator still changes its "
                "baseline."
            )
    for part in formula.parts:
        yield from _neutral_faults(family, part, shapes, x)


@np.errstate(all="ignore")
def check(family: str | Family) -> list[str]:
    """Check a family numerically, and return its faults in words.

    At four fixed sets of parameter values, it tests that:

    - the cdf rises from 0 to 1;
    - the density is the derivative of the cdf;
    - neither underflows nor overflows in the far tails;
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
        A message for each fault at the first set of values that shows any. The list is empty if
        none is found. An error that the family's formula raises is reported as a fault.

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
    family = catalogue.get(family)
    if family.spline:
        return []
    if family.proper:
        family = family.proper
    has_threshold = bool(family.thresholds)
    # Just after a threshold, the law's curvature is too great for a finite difference.
    logits = _LOGITS[1:] if has_threshold else _LOGITS
    faults: list[str] = []
    rng = np.random.default_rng(0)
    for _ in range(4):
        shapes = {key: float(rng.uniform(-0.7, 0.7)) for key in family.shapes}
        curves = Curves.of(family, shapes)
        try:
            faults += _probability_faults(curves)
            if not faults:
                x = curves.solve("logit", logits)
                faults += _density_faults(curves, x)
                faults += _tail_faults(curves, has_threshold)
                faults += _unit_faults(family, shapes, x)
                faults += _neutral_faults(family, family.formula, shapes, x)
                faults += _derivative_faults(family, shapes, x)
        except Exception as error:
            pass_on_interruption(error)
            faults.append(
                f"The formula raised {type(error).__name__}: {error}. It must return a Law, built "
                "with arithmetic and NumPy functions, without `if` or the math module."
            )
        if faults:
            break
    return faults
