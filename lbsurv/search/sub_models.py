"""An objective's sub-models, each as a problem of its own, and the way back from their points.

The larger family is the parent. A sub-model either fixes some of its parameters, or is a limiting
case in which a term vanishes.
"""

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

# In a limiting case, the vanishing term lies this far below the other on the log scale.
_VANISHED = 40.0
# For each key of a sub-model, the parent's key and the sign between the two.
ParentKeys = dict[str, tuple[str, float]]


def identity_of(problem: Problem) -> Hashable:
    """Return a key that is the same for one model on the same rows, whichever parent it has."""
    family = problem.family
    return (
        (id(family.formula), repr(family.parameters), family.outer_sigma, family.wrappers),
        frozenset(family.fixed.items()),
        (repr(sorted(problem.bounds.items())), problem.penalty, id(problem.lifetimes)),
        frozenset((key, id(matrix)) for key, matrix in problem.covariates.matrices.items()),
    )


@dataclass(frozen=True)
class SubModel:
    """A sub-model's problem, and how its points lie among the parent's.

    Its coordinates, times `signs`, are the parent's at `places`. The parent's other coordinates are
    those of `fixed_point`, plus the sub-model's level where they are `vanishing`.
    """

    name: str
    problem: Problem
    keys: ParentKeys
    places: Array
    signs: Array
    fixed_point: Array
    vanishing: Array
    # False if it needs an initial fit of its own: it drops the cure, or it frees the intercept
    # that a family in its published form holds at 0.
    shares_subsamples: bool

    def restrict(self, objective: Objective) -> Objective:
        """Return the sub-model's objective on the rows of the parent's, which may be a sample."""
        bases = {}
        for key in self.problem.covariates.matrices:
            parent_key = LOCATION if key == LOCATION else self.keys[key][0]
            bases[key] = objective.bases[parent_key]
        return replace(objective, problem=self.problem, bases=bases)

    def embed(self, points: Array) -> Array:
        """Restate a batch of the sub-model's points in the parent's coordinates."""
        embedded = self.fixed_point + self.vanishing * points[:, :1]
        embedded[:, self.places] = self.signs * points
        return embedded


def _sub_family(parent: Family, nesting: Nesting) -> Family:
    """Return the sub-model's family, with its sigma freed or its scale removed like the parent."""
    child = nesting.family
    loses_sigma = nesting.is_limiting_case or parent.sigma_source in nesting.values
    if SIGMA in parent.shapes and not loses_sigma:
        child = child.with_free_sigma()
    is_as_published = any(isinstance(p, InverseWeight) for p in parent.parameters)
    return child.as_published() if is_as_published else child


def _parent_keys(parent: Family, child: Family, nesting: Nesting) -> ParentKeys:
    parent_key_of = keys_by_name(parent)
    keys = {}
    for name, key in keys_by_name(child).items():
        if key in (LOCATION, SIGMA) and not nesting.is_limiting_case:
            keys[key] = key, 1.0
        else:
            parent_name = nesting.names.get(name, name)
            keys[key] = parent_key_of[parent_name], child.shape_link(name, 1.0)
    return keys


def _sub_problem(
    parent: Problem, family: Family, keys: ParentKeys, keeps_location: bool
) -> Problem:
    """Return the sub-model's problem, with the user's formulas and bounds for the parameters that
    remain."""
    sources = keys | {LOCATION: (LOCATION, 1.0)}
    matrices = {}
    columns = {}
    for key, (parent_key, _) in sources.items():
        if parent_key in parent.covariates.matrices:
            matrices[key] = parent.covariates.matrices[parent_key]
            columns[key] = parent.covariates.columns[parent_key]
    covariates = replace(parent.covariates, matrices=matrices, columns=columns)
    problem = replace(parent, family=family, covariates=covariates, bounds={})

    bounds = {}
    for key, (parent_key, sign) in sources.items():
        names = zip(problem.names_by_key[key], parent.names_by_key[parent_key], strict=True)
        for name, parent_name in names:
            if parent_name in parent.bounds and (keeps_location or key != LOCATION):
                low, high = parent.bounds[parent_name]
                bounds[name] = (low, high) if sign > 0 else (-high, -low)
    return replace(problem, bounds=bounds)


def _fixed_values(coordinates: Coordinates, nesting: Nesting) -> Array | None:
    """Return the values (k,) at which a sub-model fixes coordinates, with NaN for the others.

    Return None if the user's formulas or bounds put them out of reach.
    """
    family = coordinates.problem.family
    fixed = np.full(len(coordinates.axes), np.nan)
    for name, value in nesting.values.items():
        key = keys_by_name(family)[name]
        parameter = family.parameter(name)
        if coordinates.level_index(key) is None or (isinstance(parameter, Timed) and value != 0):
            return None
        where = coordinates.slices[key]
        fixed[where] = 0.0
        fixed[where.start] = family.shape_link(name, parameter.checked_link(value))
    if ((fixed < coordinates.lower) | (fixed > coordinates.upper)).any():
        return None
    return fixed


def _allows_limiting_case(coordinates: Coordinates, keys: ParentKeys) -> bool:
    """Whether the user's options let the location's term vanish."""
    # A bounded weight, and a power with covariates, are measured from the location, which a
    # limiting case gives up.
    for key, (parent_key, _) in keys.items():
        if key in (EFFECT, CURE):
            continue
        role = coordinates.axes[coordinates.slices[parent_key].start].role
        has_covariates = parent_key in coordinates.bases and key != LOCATION
        if role is Role.SLOPE or (has_covariates and role is not Role.SHAPE):
            return False
    # Without a level of its own, the location must be the constant of a published form.
    has_slopes = coordinates.problem.names_by_key[LOCATION] != [INTERCEPT]
    return coordinates.level_index(LOCATION) is not None or not has_slopes


def _vanishing_terms(coordinates: Coordinates, keys: ParentKeys, fixed: Array) -> Array:
    """Return which coordinates are the levels of terms that a limiting case does without."""
    remaining = {parent_key for parent_key, _ in keys.values()}
    is_left_out = np.array(
        [axis.role is Role.LEVEL and axis.key not in remaining for axis in coordinates.axes]
    )
    return is_left_out & np.isnan(fixed) & (coordinates.lower < coordinates.upper)


def _places_and_signs(coordinates: Coordinates, keys: ParentKeys) -> tuple[Array, Array]:
    """Return the parent's coordinate for each of the sub-model's, and the sign between the two."""
    indices = np.arange(len(coordinates.axes))
    places = {key: indices[coordinates.slices[parent_key]] for key, (parent_key, _) in keys.items()}
    # The location's level may be that of another term, but its slopes are the parent's.
    places[LOCATION] = np.r_[places[LOCATION][:1], indices[coordinates.slices[LOCATION]][1:]]
    signs = [np.full(len(places[key]), sign) for key, (_, sign) in keys.items()]
    return np.concatenate(list(places.values())), np.concatenate(signs)


def _sub_model(coordinates: Coordinates, name: str, nesting: Nesting) -> SubModel | None:
    """Return the sub-model of this nesting, or None if the user's options rule it out."""
    parent = coordinates.problem
    fixed = _fixed_values(coordinates, nesting)
    if fixed is None:
        return None
    family = _sub_family(parent.family, nesting)
    keys = _parent_keys(parent.family, family, nesting)

    vanishing = np.zeros(len(fixed), bool)
    keeps_location = True
    if nesting.is_limiting_case:
        vanishing = _vanishing_terms(coordinates, keys, fixed)
        if not (vanishing.any() and _allows_limiting_case(coordinates, keys)):
            return None
        keeps_location = coordinates.level_index(LOCATION) is not None

    fixed_point = np.clip(np.nan_to_num(fixed), coordinates.lower, coordinates.upper)
    for i in np.flatnonzero(vanishing):
        is_inverse = isinstance(parent.family.shapes.get(coordinates.axes[i].key), InverseWeight)
        fixed_point[i] = _VANISHED if is_inverse else -_VANISHED
    places, signs = _places_and_signs(coordinates, keys)
    return SubModel(
        name=name,
        problem=_sub_problem(parent, family, keys, keeps_location),
        keys=keys,
        places=places,
        signs=signs,
        fixed_point=fixed_point,
        vanishing=vanishing,
        shares_subsamples=keeps_location and family.wrappers == parent.family.wrappers,
    )


def sub_models_of(coordinates: Coordinates) -> list[SubModel]:
    """Return the family's sub-models that the user's formulas and bounds leave within reach."""
    nestings = sub_models(coordinates.problem.family)
    possible = [_sub_model(coordinates, name, nesting) for name, nesting in nestings.items()]
    return [sub for sub in possible if sub is not None]
