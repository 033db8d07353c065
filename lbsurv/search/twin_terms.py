"""Resolves label switching: two terms of a family that can swap places give two equal maxima.

The one in which the first term has the lower power is chosen.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.family import Family, Formula
from lbsurv.families.parameters import Growth, MixingShare, Threshold, Timed
from lbsurv.numerics.autodiff import Array
from lbsurv.search.local_maximum import LocalMaximum

# Values of the objective this close are the same.
_SAME_VALUE = 1e-6
# The published names of one term's parameters, each with its counterpart in the other term.
_Swap = dict[str, str]


def _arguments(formula: Formula) -> list[str]:
    """Return the names of a formula's parameters, with those of its parts first."""
    names = []
    for part in formula.parts:
        names += _arguments(part)
    return [*names, *formula.arguments]


def _swaps_of_parts(formula: Formula) -> Iterator[_Swap]:
    """Yield a swap for every two parts of the same form, at any depth of the formula."""
    for first, second in combinations(formula.parts, 2):
        if first.functions == second.functions:
            yield dict(zip(_arguments(first), _arguments(second), strict=True))
    for part in formula.parts:
        yield from _swaps_of_parts(part)


def _possible_swaps(family: Family) -> list[_Swap]:
    """Return the swaps of free parameters: of like parts, and of like terms with their powers."""
    terms = [
        p for p in family.free if isinstance(p, Timed) and not isinstance(p, Growth | Threshold)
    ]
    swaps = list(_swaps_of_parts(family.formula))
    for first, second in combinations(terms, 2):
        if (
            type(first) is type(second)
            and isinstance(first.power, str)
            and isinstance(second.power, str)
        ):
            swaps.append({first.power: second.power, first.name: second.name})
    free = {p.name for p in family.free}
    swaps = [{a: b for a, b in swap.items() if a != b and {a, b} <= free} for swap in swaps]
    return [swap for swap in swaps if swap]


def _swapped(maximum: LocalMaximum, swap: _Swap) -> Array | None:
    """Return the point (1, k) with the terms swapped, or None if they are in order already."""
    coordinates = maximum.objective.coordinates
    family = maximum.objective.problem.family
    places = {key: coordinates.level_index(key) for key in coordinates.slices}
    if places[LOCATION] is None:
        return None
    linear = coordinates.to_linear(maximum.point.x)
    levels = {key: 0.0 if place is None else linear[0, place] for key, place in places.items()}
    location = levels.pop(LOCATION)
    published = family.to_published(location, levels)
    # A parameter without a unit decides, so that the order is the same in every unit of time.
    deciding = min(swap, key=lambda name: isinstance(family.parameter(name), Timed))
    if not published[deciding] > published[swap[deciding]]:
        return None

    swapped = dict(published)
    for first, second in swap.items():
        swapped[first], swapped[second] = published[second], published[first]
    for parameter in family.free:
        if isinstance(parameter, MixingShare):
            # The logit of the other part's share.
            swapped[parameter.name] = -swapped[parameter.name]
    levels_by_name = {parameter.name: levels[key] for key, parameter in family.shapes.items()}
    new_location, new_shapes = family.to_regression(levels_by_name | swapped)
    for key, value in (new_shapes | {LOCATION: new_location}).items():
        place = places[key]
        if place is not None:
            linear[0, place] = value
    return coordinates.from_linear(linear)


@np.errstate(all="ignore")
def with_terms_ordered(maximum: LocalMaximum) -> LocalMaximum:
    """Return the equivalent of a regular maximum that has its exchangeable terms in order.

    A swap counts only if it leaves the likelihood as it is, within the box.
    """
    objective = maximum.objective
    swaps = _possible_swaps(objective.problem.family)
    if not maximum.is_regular:
        return maximum
    # One swap can upset the order of another, so there are several passes, as in a bubble sort.
    for _ in range(len(swaps)):
        for swap in swaps:
            x = _swapped(maximum, swap)
            if x is None:
                continue
            in_box = np.clip(x, objective.coordinates.lower, objective.coordinates.upper)
            if abs(objective.value(in_box)[0] - maximum.value) < _SAME_VALUE:
                end = objective.maximise(x, tolerance=_SAME_VALUE)
                twin = LocalMaximum.from_run(objective, end, thorough=True)
                if twin.is_regular:
                    maximum = twin
    return maximum
