"""Two terms of a family that can swap places give two equal maxima. One of them is chosen."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family, Formula
from lbsurv.families.parameters import Growth, MixingShare, Threshold, Timed
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import LocalMaximum

_SAME_HEIGHT = 1e-6


def _arguments(formula: Formula) -> list[str]:
    return [*(name for part in formula.parts for name in _arguments(part)), *formula.arguments]


def _like_parts(formula: Formula) -> Iterator[dict[str, str]]:
    for first, second in combinations(formula.parts, 2):
        if first.functions == second.functions:
            yield dict(zip(_arguments(first), _arguments(second), strict=True))
    for part in formula.parts:
        yield from _like_parts(part)


def _possible_swaps(family: Family) -> list[dict[str, str]]:
    """Pairs of published names: of like parts of a pair, and of like terms with their powers."""
    terms = [
        p for p in family.free if isinstance(p, Timed) and not isinstance(p, Growth | Threshold)
    ]
    swaps = list(_like_parts(family.formula))
    for first, second in combinations(terms, 2):
        if (
            type(first) is type(second)
            and isinstance(first.power, str)
            and isinstance(second.power, str)
        ):
            swaps.append({first.power: second.power, first.name: second.name})
    free = {p.name for p in family.free}
    return [{a: b for a, b in swap.items() if a != b and {a, b} <= free} for swap in swaps]


def _swapped(maximum: LocalMaximum, swap: dict[str, str]) -> Array | None:
    """The point with the terms swapped, unless the first has the lower power already."""
    coordinates, family = maximum.objective.coordinates, maximum.objective.problem.family
    places = {key: coordinates.level_index(key) for key in coordinates.slices}
    linear = coordinates.to_linear(maximum.point.x)
    if places[LOCATION] is None:
        return None
    levels = {key: 0.0 if place is None else linear[0, place] for key, place in places.items()}
    values = family.to_published(levels.pop(LOCATION), levels)
    # A parameter without a unit decides, so that the order is the same in every unit of time.
    deciding = min(swap, key=lambda name: isinstance(family.parameter(name), Timed))
    if not values[deciding] > values[swap[deciding]]:
        return None
    values |= {a: values[b] for pair in swap.items() for a, b in (pair, pair[::-1])}
    values |= {p.name: -values[p.name] for p in family.free if isinstance(p, MixingShare)}
    own = {p.name: key for key, p in family.shapes.items()}
    location, shapes = family.to_regression({n: levels[k] for n, k in own.items()} | values)
    for key, value in (shapes | {LOCATION: location}).items():
        if (place := places[key]) is not None:
            linear[0, place] = value
    return coordinates.from_linear(linear)


@np.errstate(all="ignore")
def in_fixed_order(maximum: LocalMaximum) -> LocalMaximum:
    """A swap counts only if it leaves the likelihood and the limits as they are."""
    objective = maximum.objective
    swaps = list(filter(None, _possible_swaps(objective.problem.family)))
    for swap in swaps * (len(swaps) * maximum.is_regular):
        if (x := _swapped(maximum, swap)) is None:
            continue
        box = objective.coordinates.lower, objective.coordinates.upper
        if abs(objective.value(np.clip(x, *box))[0] - maximum.value) < _SAME_HEIGHT:
            found = objective.maximise(x, tolerance=_SAME_HEIGHT)
            twin = LocalMaximum.settle(objective, found, thorough=True)
            maximum = twin if twin.is_regular else maximum
    return maximum
