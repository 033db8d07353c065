"""Finds how the parameters of a printed formula change with the unit of time, and declares them.

If the family is closed under a change of unit, a rise in log t can be undone by the parameters:

    d logit F / d log t + sum_j unit_j * d logit F / d log(parameter_j) = 0

at all times. Solving that by least squares gives each one's unit: 1 for a scale, -1 for a rate.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from lbsurv.families.law import Law
from lbsurv.families.parameters import (
    IDENTITY,
    LOG,
    LOG_ZERO,
    LOGIT,
    Growth,
    InverseWeight,
    Link,
    LogScale,
    Parameter,
    Power,
    Rate,
    RealShape,
    Scale,
    ScalingShape,
    Shape,
    Share,
    SignedShape,
    Spread,
    Timed,
    Weight,
)
from lbsurv.families.printed.terms import Term, factors_of
from lbsurv.numerics.autodiff import Array

# The units are solved for at so many sets of parameters, at the times that lie in the bulk.
_N_SETS = 5
_LOG_TIMES = np.linspace(-12, 12, 961)
_BULK = 7.0
_STEP = 1e-5
# Equations between finite differences hold to this relative error.
_TOLERANCE = 1e-6
# Subsets of the parameters are tried up to this size.
_MOST_TIMED = 5


class _Slopes(NamedTuple):
    """At one set of parameters: log times, and the logit's derivatives there."""

    linked: Array
    log_t: Array
    by_log_t: Array
    by_parameter: Array


def _slopes_at(law: Callable[..., Law], linked: Array) -> _Slopes:
    def logit(log_t: Array, values: Array) -> Array:
        return np.asarray(law(log_t, *values).logit)

    log_t = _LOG_TIMES[np.abs(logit(_LOG_TIMES, linked)) < _BULK]
    by_log_t = logit(log_t + _STEP, linked) - logit(log_t - _STEP, linked)
    by_parameter = [
        logit(log_t, linked + step) - logit(log_t, linked - step)
        for step in _STEP * np.eye(len(linked))
    ]
    return _Slopes(linked, log_t, by_log_t, np.transpose(by_parameter))


def _solved(columns: Array, target: Array) -> tuple[Array, float]:
    """Return the least-squares solution, and the relative size of what it leaves."""
    solution = np.linalg.lstsq(columns, target)[0]
    return solution, float(np.linalg.norm(columns @ solution - target) / np.linalg.norm(target))


def _units(sets: list[_Slopes], places: tuple[int, ...]) -> tuple[Array, float]:
    """Return the units (sets, places) if only these parameters have one, and the largest misfit."""
    solutions = [_solved(each.by_parameter[:, places], -each.by_log_t) for each in sets]
    return np.array([units for units, _ in solutions]), max(misfit for _, misfit in solutions)


def _is_close(first: Array, second: Array | float) -> bool:
    return np.allclose(first, second, rtol=100 * _TOLERANCE, atol=0)


def _terms_in(term: Term, seen: set[Term]) -> Iterator[Term]:
    if term not in seen:
        seen.add(term)
        yield term
        for operand in term.operands:
            yield from _terms_in(operand, seen)


def _growth_rates(cdf: Term) -> set[int]:
    """Return the places of the parameters that appear as exp(parameter t)."""
    places = set()
    for term in _terms_in(cdf, set()):
        if term.operation == "exp" and term.side == 1:
            factors = [f for f in factors_of(term.operands[0]) if f.operation != "constant"]
            if sorted(factor.operation for factor in factors) == ["parameter", "time"]:
                places |= {f.detail[0] for f in factors if f.operation == "parameter"}
    return places


class _Declarations:
    """The kinds of a family's parameters, as they are worked out."""

    def __init__(self, links: Mapping[str, Link], sets: list[_Slopes], growths: set[int]) -> None:
        self.names = list(links)
        self.links = list(links.values())
        self.sets = sets
        self.growths = growths
        self.kinds: dict[str, Parameter] = {}

    def _powers(self, timed: tuple[int, ...]) -> Iterator[tuple[int, type[Power], Array]]:
        """Yield each parameter that may be a power of t or its reciprocal, with that power."""
        for place, link in enumerate(self.links):
            if link == LOG and place not in timed:
                values = np.exp([each.linked[place] for each in self.sets])
                for kind in (Power, Spread):
                    if type(self.kinds.get(self.names[place])) in (kind, type(None)):
                        yield place, kind, values**kind.sign

    def _stretching_power(self, place: int, timed: tuple[int, ...]) -> str | float:
        """Return the name of the power p if the law depends on it through (t / scale)^p alone."""
        for power, kind, _ in self._powers(timed):
            columns = [each.by_parameter[:, power] * kind.sign for each in self.sets]
            for each, column in zip(self.sets, columns, strict=True):
                # The scale's own derivative, times the distance of log t from its log.
                by_scale = each.by_parameter[:, place]
                (slope, _), misfit = _solved(np.c_[by_scale * each.log_t, by_scale], column)
                if misfit > _TOLERANCE or not _is_close(abs(slope), 1.0):
                    break
                if (slope * by_scale @ each.by_log_t) < 0:
                    break
            else:
                self.kinds[self.names[power]] = kind(self.names[power])
                return self.names[power]
        return 1.0

    def declare_timed(self, place: int, units: Array, timed: tuple[int, ...]) -> bool:
        """Declare a parameter with these units, one for each set. Return whether a kind has
        them."""
        name = self.names[place]
        if self.links[place] == IDENTITY:
            self.kinds[name] = LogScale(name, self._stretching_power(place, timed))
            return _is_close(units, 1.0)
        weight = Weight if units[0] < 0 else InverseWeight
        if _is_close(units, -1.0) and place in self.growths:
            self.kinds[name] = Growth(name)
        elif _is_close(np.abs(units), 1.0):
            kind = Scale if units[0] > 0 else Rate
            self.kinds[name] = kind(name, self._stretching_power(place, timed))
        elif _is_close(units, units[0]):
            # A printed power is a simple fraction, whose denominator divides 720.
            fraction = round(abs(float(units[0])) * 720) / 720
            self.kinds[name] = weight(name, fraction)
            return _is_close(np.abs(units), fraction)
        else:
            for power, power_kind, values in self._powers(timed):
                if _is_close(np.abs(units), values):
                    self.kinds[self.names[power]] = power_kind(self.names[power])
                    self.kinds[name] = weight(name, self.names[power])
                    return True
            return False
        return True

    def completed(self) -> list[Parameter]:
        """Return all the declarations in order. What has no unit and is no power is a shape.

        A shape of 1, or of 0 if it has a sign, nearly always gives a sub-model, which is searched
        too.
        """
        shapes: dict[Link, Callable[[str], Shape]] = {
            LOG: partial(Shape, neutral=1.0),
            IDENTITY: partial(RealShape, neutral=0.0),
            LOGIT: partial(SignedShape, neutral=0.0),
        }
        return [
            self.kinds.get(name) or shapes.get(link, Share)(name)
            for name, link in zip(self.names, self.links, strict=True)
        ]


class Kinds(NamedTuple):
    """The declarations, and the parameter for the location, which is None if a scale is lacking.

    `is_closed` says that a change of the time unit stays within the family.
    """

    parameters: list[Parameter]
    location: str | None
    is_closed: bool


@dataclass(frozen=True)
class PositiveGrowth(Growth):
    """A growth rate at whose 0 the formula fails, as (exp(lam t) - 1) / lam does."""

    may_be_zero: ClassVar[bool] = False


@dataclass(frozen=True)
class PositiveWeight(Weight):
    """A weight at whose 0 the formula fails, or is no law."""

    may_be_zero: ClassVar[bool] = False


def _is_a_law_at_zero(law: Callable[..., Law], linked: Array, place: int) -> bool:
    """Return whether the formula gives a law, and its own limit, when a parameter is exactly 0."""
    is_it = np.arange(len(linked)) == place
    at_zero, near_zero = (
        np.asarray(law(_LOG_TIMES, *np.where(is_it, value, linked)).logit)
        for value in (LOG_ZERO, -100.0)
    )
    in_bulk = np.abs(near_zero) < _BULK
    at_end = np.asarray(law(np.array([100.0]), *np.where(is_it, LOG_ZERO, linked)).logit)
    is_proper = in_bulk.any() and at_end[0] > _BULK
    return bool(is_proper and np.allclose(at_zero[in_bulk], near_zero[in_bulk]))


def _with_zeros(parameters: list[Parameter], may_vanish: list[bool]) -> tuple[list[Parameter], str]:
    """Return the declarations, of which just the sound ones allow 0, and the location's name.

    The location cannot vanish. It goes to a parameter with a power, and to a growth only at need.
    """
    pairs = list(zip(parameters, may_vanish, strict=True))
    preference = {
        p.name: (isinstance(p.power, str), not isinstance(p, Growth), not is_sound)
        for p, is_sound in pairs
        if isinstance(p, Timed)
    }
    location = max(reversed(preference), key=preference.__getitem__)
    declared = []
    for parameter, is_sound in pairs:
        if parameter.may_be_zero and not is_sound:
            kind = PositiveGrowth if isinstance(parameter, Growth) else PositiveWeight
            parameter = kind(**asdict(parameter))
        elif is_sound and parameter == Rate(parameter.name) and parameter.name != location:
            parameter = Weight(parameter.name)
        declared.append(parameter)
    return declared, location


@np.errstate(all="ignore")
def kinds_of(law: Callable[..., Law], cdf: Term, links: Mapping[str, Link]) -> Kinds:
    """Return the kinds of the parameters of a law, which takes log t and their linked values."""
    draws = np.random.default_rng(0).uniform(-0.7, 0.7, (_N_SETS, len(links)))
    sets = [_slopes_at(law, linked) for linked in draws]
    sets = [each for each in sets if len(each.log_t) > 2 * len(links) + 2]
    growths = _growth_rates(cdf)
    candidates = [j for j, link in enumerate(links.values()) if link in (LOG, IDENTITY)]
    is_closed = False
    for size in range(1, _MOST_TIMED + 1 if len(sets) > 1 else 0):
        for timed in itertools.combinations(candidates, size):
            units, misfit = _units(sets, timed)
            if misfit > _TOLERANCE:
                continue
            is_closed = True
            declarations = _Declarations(links, sets, growths)
            pairs = zip(timed, units.T, strict=True)
            if all(declarations.declare_timed(place, unit, timed) for place, unit in pairs):
                may_vanish = [_is_a_law_at_zero(law, draws[0], j) for j in range(len(links))]
                return Kinds(*_with_zeros(declarations.completed(), may_vanish), is_closed)

    # With no scale of its own, one shape must follow the data's unit as well as it can.
    declarations = _Declarations(links, sets, growths)
    positive = [j for j in candidates if declarations.links[j] == LOG]
    if positive and sets:
        place = min(positive, key=lambda j: _units(sets, (j,))[1])
        name = declarations.names[place]
        unit = float(np.sign(np.mean(_units(sets, (place,))[0])))
        declarations.kinds[name] = ScalingShape(name, box=(1e-6, 1e6), unit=unit)
    return Kinds(declarations.completed(), None, is_closed)
