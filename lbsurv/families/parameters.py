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
    """A map from a parameter's range onto the real line."""

    name: str
    low: float
    high: float

    @np.errstate(all="ignore")
    def apply(self, value: Any) -> Any:
        if self.name == "log":
            return np.maximum(np.log(value), LOG_ZERO)
        if self == PROBABILITY:
            return np.maximum(special.logit(value), LOG_ZERO)
        if self == ARCSINH:
            return np.arcsinh(value)
        return 2 * np.arctanh(value) if self == LOGIT else value * 1.0

    @np.errstate(over="ignore")
    def invert(self, linked: Value) -> Value:
        if self.name == "log":
            return np.exp(linked)
        if self == PROBABILITY:
            return special.expit(linked)
        if self == ARCSINH:
            return np.sinh(linked)
        return np.tanh(linked * 0.5) if self == LOGIT else linked

    def slopes(self, linked: float) -> tuple[float, float]:
        """The first two derivatives of `invert`."""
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
LOGIT = Link("logit", -1.0, 1.0)
PROBABILITY = Link("logit", 0.0, 1.0)
# Like the log for large values of either sign, and like the identity near 0.
ARCSINH = Link("arcsinh", -np.inf, np.inf)


def is_zero(linked: Value) -> bool:
    """Whether a parameter is exactly 0 throughout, so that its term can be skipped."""
    return not isinstance(linked, (Variable, Symbol)) and bool(np.all(linked <= LOG_ZERO / 2))


@dataclass(frozen=True)
class Parameter:
    """`name` is the published name; `label`, if given, is the name in a regression."""

    name: str
    _: KW_ONLY
    label: str | None = None

    link: ClassVar[Link] = LOG
    may_be_zero: ClassVar[bool] = False

    @property
    def regression_name(self) -> str:
        return self.label or self.name

    def renamed(self, names: dict[str, str]) -> Self:
        """With its own name, and the names it refers to, replaced."""
        references = {key: getattr(self, key, None) for key in ("name", "power", "growth", "twin")}
        changes: dict[str, Any] = {k: names[old] for k, old in references.items() if old in names}
        return replace(self, **changes)

    def checked_link(self, value: Any, zero_allowed: bool = True) -> float:
        """The value on the scale of the link, or an error that gives the valid range."""
        low, high = self.link.low, self.link.high
        closed = self.link == LOGIT or (self.may_be_zero and zero_allowed)
        number = np.asarray(value)
        if number.shape == () and number.dtype.kind in "iuf" and np.isfinite(number):
            number = number.astype(float)
            if (
                low < number < high
                or (closed and number == low)
                or (self.link == LOGIT and number == high)
            ):
                return float(self.link.apply(number))
        opening, closing = "[" if closed else "(", "]" if self.link == LOGIT else ")"
        raise InputError(
            f"Parameter {self.name!r} must be one number in {opening}{low:g}, {high:g}{closing}, "
            f"not {value!r}."
        )


@dataclass(frozen=True)
class Shape(Parameter):
    """Positive and unit-free. At `neutral`, a generator leaves its baseline unchanged."""

    neutral: float | None = None
    box: tuple[float, float] = (1e-3, 1e3)


@dataclass(frozen=True)
class SignedShape(Shape):
    """Unit-free, in [-1, 1]. The formula receives log((1 + value) / (1 - value))."""

    box: tuple[float, float] = (-999 / 1001, 999 / 1001)
    link: ClassVar[Link] = LOGIT


@dataclass(frozen=True)
class RealShape(Shape):
    """Unit-free, of either sign. The formula receives the value itself."""

    box: tuple[float, float] = (-10.0, 10.0)
    link: ClassVar[Link] = IDENTITY


@dataclass(frozen=True)
class Coefficient(RealShape):
    """Unit-free and unbounded, with no need for a spread of starts."""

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
    box: tuple[float, float] = (0.0, 1 - 1e-12)
    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class MixingShare(Share):
    """That of the first of two subpopulations."""

    box: tuple[float, float] = (1e-9, 1 - 1e-9)


@dataclass(frozen=True)
class ScalingShape(Shape):
    """A shape that acts as a scale when it is large, as k does in (1 + t^-c)^-k."""

    box: tuple[float, float] = (1e-3, 1e6)


@dataclass(frozen=True)
class Power(Parameter):
    """A power of t. `least` raises the lower limit of the search."""

    least: float = 1 / 200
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
    """Appears as (t / scale)^power.

    With `twin`, the name of a Growth, the location is where the two are equal. `added` marks a
    scale that the printed family lacks: it is 1 there, and the other parameters apply to t / scale.
    """

    twin: str | None = None
    added: bool = False


@dataclass(frozen=True)
class LogScale(Scale):
    """The log of a scale, such as the lognormal's mu."""

    link: ClassVar[Link] = IDENTITY


@dataclass(frozen=True)
class Rate(Timed):
    """Appears as (rate t)^power."""


@dataclass(frozen=True)
class Growth(Rate):
    """Appears as exp(growth t). A large one builds a wall, so the search bounds it."""

    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class SignedGrowth(Growth):
    """Appears as (exp(growth t) - 1) / growth, of either sign. The formula gets its arcsinh."""

    link: ClassVar[Link] = ARCSINH
    may_be_zero: ClassVar[bool] = False


@dataclass(frozen=True)
class Weight(Timed):
    """Appears as weight t^power exp(growth t), a term of the cumulative hazard."""

    growth: str | None = None
    may_be_zero: ClassVar[bool] = True


@dataclass(frozen=True)
class InverseWeight(Weight):
    """Appears as weight t^-power."""

    may_be_zero: ClassVar[bool] = False


@dataclass(frozen=True)
class Threshold(Weight):
    """The time before which nothing fails. It appears as t (1 - threshold / t)."""

    power: float | str = -1.0
