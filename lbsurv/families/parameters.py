"""The kinds of parameter that a family declares.

The kind says how a parameter changes with the unit of time. That is all lbsurv needs to make a
regression of a family, to bound its search and to choose coordinates for it.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from lbsurv.errors import InputError
from lbsurv.kernel.tracing import Symbol
from lbsurv.numerics.autodiff import Value, Variable

# The log of a weight of exactly 0. Being finite, it can be added to and subtracted from.
LOG_ZERO = -1e30


@dataclass(frozen=True)
class Link:
    """A link function, which maps a parameter's range, from `low` to `high`, onto the real line."""

    name: str
    low: float
    high: float

    @np.errstate(all="ignore")
    def apply(self, value: Any) -> Any:
        """Return a value on the scale of the link. The log or the logit of 0 is `LOG_ZERO`."""
        if self.name == "log":
            return np.maximum(np.log(value), LOG_ZERO)
        if self == PROBABILITY:
            return np.maximum(special.logit(value), LOG_ZERO)
        if self == ARCSINH:
            return np.arcsinh(value)
        if self == LOGIT:
            return 2 * np.arctanh(value)
        return value * 1.0

    @np.errstate(over="ignore")
    def invert(self, linked: Value) -> Value:
        """Return the parameter's value, from its value on the scale of the link."""
        if self.name == "log":
            return np.exp(linked)
        if self == PROBABILITY:
            return special.expit(linked)
        if self == ARCSINH:
            return np.sinh(linked)
        if self == LOGIT:
            return np.tanh(linked * 0.5)
        return linked

    def slopes(self, linked: float) -> tuple[float, float]:
        """Return the first two derivatives of `invert`, the inverse link."""
        value = self.invert(linked)
        if self.name == "log":
            return value, value
        if self == PROBABILITY:
            slope = value * special.expit(-linked)
            return slope, slope * (1 - 2 * value)
        if self == ARCSINH:
            return np.hypot(1, value), value
        if self == LOGIT:
            return (1 - value**2) / 2, -value * (1 - value**2) / 2
        return 1.0, 0.0


LOG = Link("log", 0.0, np.inf)
IDENTITY = Link("identity", -np.inf, np.inf)
# For a parameter in [-1, 1]: log((1 + value) / (1 - value)).
LOGIT = Link("logit", -1.0, 1.0)
PROBABILITY = Link("logit", 0.0, 1.0)
# Like the log for large values of either sign, and like the identity near 0.
ARCSINH = Link("arcsinh", -np.inf, np.inf)


def is_zero(linked: Value) -> bool:
    """Return whether a parameter is exactly 0 throughout, so that its term can be skipped."""
    if isinstance(linked, (Variable, Symbol)):
        return False
    return bool(np.all(linked <= LOG_ZERO / 2))


@dataclass(frozen=True)
class Parameter:
    """The declaration of one parameter of a family.

    `name` is its published name, and `label`, if there is one, is its name in a regression.
    """

    name: str
    _: KW_ONLY
    label: str | None = None

    link: ClassVar[Link] = LOG
    may_be_zero: ClassVar[bool] = False

    @property
    def regression_name(self) -> str:
        return self.label or self.name

    def renamed(self, names: dict[str, str]) -> Self:
        """Return a copy with its name, and the names that it refers to, mapped by `names`."""
        references = {key: getattr(self, key, None) for key in ("name", "power", "growth", "twin")}
        changes: dict[str, Any] = {
            key: names[old] for key, old in references.items() if old in names
        }
        return replace(self, **changes)

    def checked_link(self, value: Any, zero_allowed: bool = True) -> float:
        """Return the value on the scale of the link, or raise an error that gives its range."""
        low, high = self.link.low, self.link.high
        includes_low = self.link == LOGIT or (self.may_be_zero and zero_allowed)
        includes_high = self.link == LOGIT
        number = np.asarray(value)
        if number.shape == () and number.dtype.kind in "iuf" and np.isfinite(number):
            number = number.astype(float)
            is_valid_end = (includes_low and number == low) or (includes_high and number == high)
            if low < number < high or is_valid_end:
                return float(self.link.apply(number))
        opening = "[" if includes_low else "("
        closing = "]" if includes_high else ")"
        raise InputError(
            f"Parameter {self.name!r} must be one number in {opening}{low:g}, {high:g}{closing}, "
            f"not {value!r}."
        )


@dataclass(frozen=True)
class Shape(Parameter):
    """The declaration of a positive parameter that has no time unit.

    Parameters
    ----------
    name : str
        The published name.
    neutral : float, optional
        The value at which a generator leaves its base family unchanged. The search fits the
        sub-model at that value too.
    box : tuple of (float, float), default (1e-3, 1e3)
        The lower and upper boundaries of the search.
    label : str, optional
        Its name in a regression, by default `name`. Keyword only.

    See Also
    --------
    Power : A parameter with no unit that is a power of t.
    """

    neutral: float | None = None
    box: tuple[float, float] = (1e-3, 1e3)


@dataclass(frozen=True)
class SignedShape(Shape):
    """A unit-free parameter in [-1, 1]. The formula receives log((1 + value) / (1 - value))."""

    box: tuple[float, float] = (-999 / 1001, 999 / 1001)
    link: ClassVar[Link] = LOGIT


@dataclass(frozen=True)
class RealShape(Shape):
    """A unit-free parameter of either sign. The formula receives the value itself."""

    box: tuple[float, float] = (-10.0, 10.0)
    link: ClassVar[Link] = IDENTITY


@dataclass(frozen=True)
class Coefficient(RealShape):
    """A unit-free, unbounded parameter, for which the search needs no spread of starts."""

    box: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class VanishingShape(Shape):
    """A shape that may be exactly 0."""

    box: tuple[float, float] = (0.0, 1e3)
    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class Share(Shape):
    """A probability. The formula receives its logit."""

    box: tuple[float, float] = (1e-20, 1 - 1e-12)
    link: ClassVar[Link] = PROBABILITY


@dataclass(frozen=True)
class CuredShare(Share):
    """The share that never fails in a mixture cure model. It may be exactly 0."""

    box: tuple[float, float] = (0.0, 1 - 1e-12)
    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class MixingShare(Share):
    """The mixing proportion: the share of the first of two subpopulations."""

    box: tuple[float, float] = (1e-9, 1 - 1e-9)


@dataclass(frozen=True)
class ScalingShape(Shape):
    """A shape that acts as a scale when it is large, as k does in (1 + t^-c)^-k.

    It then changes like time to the power `unit`. By default that is the family's own power.
    """

    box: tuple[float, float] = (1e-3, 1e6)
    unit: float | None = None


@dataclass(frozen=True)
class Power(Parameter):
    """The declaration of a positive parameter that is a power of t, such as the Weibull's shape.

    A `Scale`, `Rate` or `Weight` refers to it by name. If that one gives the regression's location,
    sigma is the reciprocal of this power.

    Parameters
    ----------
    name : str
        The published name.
    least : float, default 0.005
        The least power that the search tries.
    label : str, optional
        Its name in a regression, unless sigma replaces it. By default this is `name`. Keyword only.

    See Also
    --------
    Shape : Any other parameter with no unit.
    """

    least: float = 1 / 200
    # The power of t is the parameter raised to this.
    sign: ClassVar[float] = 1.0


@dataclass(frozen=True)
class Spread(Power):
    """The reciprocal of a power of t, such as the lognormal's sigma."""

    sign: ClassVar[float] = -1.0


@dataclass(frozen=True)
class Timed(Parameter):
    """A parameter with a time unit. `power` is a number or the name of a Power."""

    power: float | str = 1.0

    @property
    def regression_name(self) -> str:
        return self.label or f"{self.name}_rel"


@dataclass(frozen=True)
class Scale(Timed):
    """The declaration of a positive parameter that appears as (t / scale)^power.

    It is measured in units of time.

    Parameters
    ----------
    name : str
        The published name.
    power : float or str, default 1.0
        The power of t: a number, or the name of a `Power`.
    twin : str, optional
        The name of a `Growth` that gives the location together with this scale. The location is
        then log(scale / growth) / 2, the log of the time unit in which the two are equal.
    added : bool, default False
        Whether this is a scale that the published family lacks, and that a regression adds. It is
        1 in the published family, and the other parameters apply to t / scale.
    label : str, optional
        Its name in a regression, unless the location replaces it. By default this is `name` with
        the suffix "_rel". Keyword only.

    See Also
    --------
    Rate : The reciprocal of a scale.
    """

    twin: str | None = None
    added: bool = False


@dataclass(frozen=True)
class LogScale(Scale):
    """The log of a scale, such as the lognormal's mu."""

    link: ClassVar[Link] = IDENTITY


@dataclass(frozen=True)
class Rate(Timed):
    """The declaration of a positive parameter that appears as (rate t)^power.

    It is measured per unit of time.

    Parameters
    ----------
    name : str
        The published name.
    power : float or str, default 1.0
        The power of t: a number, or the name of a `Power`.
    label : str, optional
        Its name in a regression, unless the location replaces it. By default this is `name` with
        the suffix "_rel". Keyword only.

    See Also
    --------
    Scale : The reciprocal of a rate.
    Growth : A rate inside an exponential.
    """


@dataclass(frozen=True)
class Growth(Rate):
    """The declaration of a parameter that appears as exp(growth t).

    It is measured per unit of time, and may be 0 unless it gives the location. A large one makes
    survival fall like a step, so the search bounds it.

    Parameters
    ----------
    name : str
        The published name.
    power : float or str, default 1.0
        As for a `Rate`. Leave it at 1 for exp(growth t).
    label : str, optional
        Its name in a regression, unless the location replaces it. By default this is `name` with
        the suffix "_rel". Keyword only.

    See Also
    --------
    Weight : The coefficient of a term that may hold such a factor.
    """

    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class SignedGrowth(Growth):
    """A growth rate of either sign, as in (exp(growth t) - 1) / growth.

    The formula receives its arcsinh.
    """

    link: ClassVar[Link] = ARCSINH
    may_be_zero: ClassVar[bool] = False


@dataclass(frozen=True)
class Weight(Timed):
    """The declaration of a parameter that appears as weight t^power exp(growth t).

    It is the coefficient of a term of the cumulative hazard, so its unit is time^-power. It may be
    0, which removes the term, unless it gives the location.

    Parameters
    ----------
    name : str
        The published name.
    power : float or str, default 1.0
        The power of t: a number, or the name of a `Power`.
    growth : str, optional
        The name of the `Growth` in the same term. By default the term has no such factor.
    label : str, optional
        Its name in a regression, unless the location replaces it. By default this is `name` with
        the suffix "_rel". Keyword only.

    See Also
    --------
    Rate : A coefficient that is raised to the power along with t.
    """

    growth: str | None = None
    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class InverseWeight(Weight):
    """A weight that appears as weight t^-power."""

    may_be_zero: ClassVar[bool] = False


@dataclass(frozen=True)
class Threshold(Weight):
    """The time before which nothing fails. It appears as t (1 - threshold / t)."""

    power: float | str = -1.0
