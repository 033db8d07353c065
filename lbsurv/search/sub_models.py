"""An objective's sub-models, each as a problem of its own, and the way back from their points."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.families.catalogue import Nesting, sub_models
from lbsurv.families.family import SIGMA, Family
from lbsurv.families.parameters import InverseWeight, Timed
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.model.problem import Problem, keys_by_name
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Coordinates, Role
from lbsurv.search.objective import Objective

# In a limit, the vanishing term lies this far below the other on the log scale.
_VANISHED = 40.0
# For each key of a sub-model, the larger family's key and the sign between the two.
Keys = dict[str, tuple[str, float]]


def identity_of(problem: Problem) -> Hashable:
    """The same for one model on the same rows, whichever larger family leads to it."""
    family, matrices = problem.family, problem.covariates.matrices
    return (
        (id(family.formula), repr(family.parameters), family.outer_sigma, family.wrappers),
        frozenset(family.fixed.items()),
        (repr(sorted(problem.bounds.items())), problem.penalty, id(problem.lifetimes)),
        frozenset((key, id(matrix)) for key, matrix in matrices.items()),
    )


@dataclass(frozen=True)
class SubModel:
    """Its coordinates, times `signs`, are the larger family's at `places`. The others are `rest`,
    plus the sub-model's level where `vanishing`."""

    name: str
    problem: Problem
    keys: Keys
    places: Array
    signs: Array
    rest: Array
    vanishing: Array
    # False if it needs an initial fit of its own: it drops the cure, or it frees the intercept
    # that a printed family holds at 0.
    shares_subsamples: bool

    def restrict(self, objective: Objective) -> Objective:
        """The larger family's objective, or a sample of it, as the sub-model's on the same rows."""
        bases = {
            own: objective.bases[LOCATION if own == LOCATION else self.keys[own][0]]
            for own in self.problem.covariates.matrices
        }
        return replace(objective, problem=self.problem, bases=bases)

    def embed(self, points: Array) -> Array:
        embedded = self.rest + self.vanishing * points[:, :1]
        embedded[:, self.places] = self.signs * points
        return embedded


def _family(parent: Family, nesting: Nesting) -> Family:
    """The sub-model's family, with its sigma freed or its scale removed as the parent's is."""
    child = nesting.family
    if SIGMA in parent.shapes and not (
        nesting.is_limiting_case or parent.sigma_source in nesting.values
    ):
        child = child.with_free_sigma()
    printed = any(isinstance(p, InverseWeight) for p in parent.parameters)
    return child.as_published() if printed else child


def _keys(parent: Family, child: Family, nesting: Nesting) -> Keys:
    keys, parent_key = {}, keys_by_name(parent)
    for name, own in keys_by_name(child).items():
        if own in (LOCATION, SIGMA) and not nesting.is_limiting_case:
            keys[own] = own, 1.0
        else:
            keys[own] = parent_key[nesting.names.get(name, name)], child.shape_link(name, 1.0)
    return keys


def _problem(parent: Problem, family: Family, keys: Keys, keeps_location: bool) -> Problem:
    """The user's formulas and bounds carry over to the parameters that remain."""
    sources = keys | {LOCATION: (LOCATION, 1.0)}
    given = parent.covariates
    varying = {own: key for own, (key, _) in sources.items() if key in given.matrices}
    covariates = replace(
        given,
        matrices={own: given.matrices[key] for own, key in varying.items()},
        columns={own: given.columns[key] for own, key in varying.items()},
    )
    problem = replace(parent, family=family, covariates=covariates, bounds={})
    bounds = {}
    for own, (key, sign) in sources.items():
        for name, source in zip(problem.names_by_key[own], parent.names_by_key[key], strict=True):
            if source in parent.bounds and (keeps_location or own != LOCATION):
                low, high = parent.bounds[source]
                bounds[name] = (low, high) if sign > 0 else (-high, -low)
    return replace(problem, bounds=bounds)


def _pinned(coordinates: Coordinates, nesting: Nesting) -> Array | None:
    """The coordinates that a sub-model fixes, and NaN elsewhere; None if they are out of reach."""
    family, pins = coordinates.problem.family, np.full(len(coordinates.axes), np.nan)
    for name, value in nesting.values.items():
        key, parameter = keys_by_name(family)[name], family.parameter(name)
        if coordinates.level_index(key) is None or (isinstance(parameter, Timed) and value != 0):
            return None
        pins[coordinates.slices[key]] = 0.0
        pins[coordinates.slices[key].start] = family.shape_link(name, parameter.checked_link(value))
    return None if ((pins < coordinates.lower) | (pins > coordinates.upper)).any() else pins


def _vanishing(coordinates: Coordinates, keys: Keys, pins: Array) -> Array:
    """The terms that a limit does without; none if the user's options rule the limit out."""
    remaining = {key for key, _ in keys.values()}
    vanishing = np.array(
        [a.role is Role.LEVEL and a.key not in remaining for a in coordinates.axes]
    )
    vanishing &= np.isnan(pins) & (coordinates.lower < coordinates.upper)
    # A bounded weight, and a power with covariates, are measured from the location, which a limit
    # gives up. Without a level of its own, the location must be a printed family's constant.
    for own, (key, _) in keys.items():
        if own in (EFFECT, CURE):
            continue
        role = coordinates.axes[coordinates.slices[key].start].role
        if role is Role.SLOPE or (
            key in coordinates.bases and own != LOCATION and role is not Role.SHAPE
        ):
            vanishing[:] = False
    has_slopes = coordinates.problem.names_by_key[LOCATION] != [INTERCEPT]
    return vanishing & (coordinates.level_index(LOCATION) is not None or not has_slopes)


def _sub_model(coordinates: Coordinates, name: str, nesting: Nesting) -> SubModel | None:
    parent, pins = coordinates.problem, _pinned(coordinates, nesting)
    if pins is None:
        return None
    family = _family(parent.family, nesting)
    keys, index = _keys(parent.family, family, nesting), np.arange(len(pins))
    vanishing = _vanishing(coordinates, keys, pins) & nesting.is_limiting_case
    if nesting.is_limiting_case and not vanishing.any():
        return None
    parts = {own: index[coordinates.slices[key]] for own, (key, _) in keys.items()}
    parts[LOCATION] = np.r_[parts[LOCATION][:1], index[coordinates.slices[LOCATION]][1:]]
    signs = np.concatenate([np.full(len(parts[own]), sign) for own, (_, sign) in keys.items()])
    rest = np.clip(np.nan_to_num(pins), coordinates.lower, coordinates.upper)
    for i in np.flatnonzero(vanishing):
        inverse = isinstance(parent.family.shapes.get(coordinates.axes[i].key), InverseWeight)
        rest[i] = _VANISHED if inverse else -_VANISHED
    keeps_location = not nesting.is_limiting_case or coordinates.level_index(LOCATION) is not None
    problem = _problem(parent, family, keys, keeps_location)
    places = np.concatenate(list(parts.values()))
    shares = keeps_location and family.wrappers == parent.family.wrappers
    return SubModel(name, problem, keys, places, signs, rest, vanishing, shares)


def sub_models_of(coordinates: Coordinates) -> list[SubModel]:
    """Those that the user's formulas and bounds leave within reach."""
    nestings = sub_models(coordinates.problem.family).items()
    return list(filter(None, (_sub_model(coordinates, *named) for named in nestings)))
