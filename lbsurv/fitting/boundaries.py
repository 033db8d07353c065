"""Telling an interior maximum from one at a boundary of the parameter space."""

from itertools import compress

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.fitting.estimate import BOUNDARY, DEGENERATE, FAILED, INTERIOR, Boundary
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import contributing_columns
from lbsurv.search.local_maximum import LocalMaximum, at_wall, is_flat

# A parameter has not moved if its change is below this share of the largest.
_NEGLIGIBLE = 1e-4


def _jacobian(maximum: LocalMaximum) -> Array:
    """Return the derivatives of theta with respect to the search's coordinates."""
    objective = maximum.objective
    return objective.transform @ objective.coordinates.map.with_derivatives(maximum.point.x)[1][0]


def _names_moved_by(maximum: LocalMaximum, changes: Array) -> tuple[str, ...]:
    """Return the names of the parameters that take part in some changes (k, count) of theta."""
    problem = maximum.objective.problem
    sizes = np.ones(len(problem.names))
    for key, matrix in problem.covariates.matrices.items():
        sizes[problem.slices[key]] = np.abs(matrix).max(0)
    parts = np.abs(changes) * sizes[:, None]
    is_notable = parts > _NEGLIGIBLE * parts.max(0)
    is_moved = contributing_columns(parts * is_notable, np.ones(len(sizes)))
    return tuple(compress(problem.names, is_moved))


def _names_of_coordinate(maximum: LocalMaximum, index: int) -> tuple[str, ...]:
    """Return the names of the parameters that one of the search's coordinates stands for."""
    objective = maximum.objective
    key = objective.coordinates.axes[index].key
    names = objective.problem.names_by_key[key]
    if key not in objective.bases:
        return tuple(names)
    place = index - objective.coordinates.slices[key].start
    kept = tuple(names[column] for column, at in objective.bases[key].kept.items() if at == place)
    if kept:
        return kept
    return _names_moved_by(maximum, objective.transform[:, [index]])


def _boundary_of_coordinate(
    maximum: LocalMaximum, index: int, is_unidentified: bool, is_at_wall: bool
) -> Boundary:
    """Return the reason why a coordinate is not free."""
    axis = maximum.objective.coordinates.axes[index]
    if maximum.vanished[index]:
        if axis.reaches_zero:
            names = tuple(maximum.objective.problem.names_by_key[axis.key])
            return Boundary("zero", axis.key, names)
        names = _names_moved_by(maximum, _jacobian(maximum)[:, [index]])
        return Boundary("faded", axis.key, names)
    if is_unidentified:
        kind = "idle"
    elif is_at_wall:
        kind = "wall"
    elif maximum.x[index] >= axis.upper:
        kind = "upper"
    else:
        kind = "lower"
    return Boundary(kind, axis.key, _names_of_coordinate(maximum, index))


def boundaries_of(maximum: LocalMaximum) -> list[Boundary]:
    """Return every reason why a maximum is not an ordinary interior one."""
    objective = maximum.objective
    coordinates = objective.coordinates
    boundaries = []
    for key, basis in objective.bases.items():
        if names := tuple(compress(objective.problem.names_by_key[key], basis.undetermined)):
            boundaries.append(Boundary("separated", key, names))
    if not maximum.point.converged[0]:
        return boundaries

    wall = at_wall(coordinates, maximum.point)[0]
    unidentified = maximum.unidentified
    is_unfixed = coordinates.lower < coordinates.upper
    for i in np.flatnonzero((wall | ~maximum.free) & is_unfixed).tolist():
        boundaries.append(_boundary_of_coordinate(maximum, i, unidentified[i], wall[i]))
    if objective.penalty_for_falling(maximum.point.x)[0] > 0:
        boundaries.append(Boundary("level", LOCATION, ()))
    flat = maximum.flat_directions()
    if flat.size:
        names = _names_moved_by(maximum, _jacobian(maximum) @ flat)
        boundaries.append(Boundary("flat", LOCATION, names))
    return boundaries


def status_of(maximum: LocalMaximum, boundaries: list[Boundary]) -> str:
    if not maximum.point.converged[0]:
        return FAILED
    if any(boundary.kind == "wall" for boundary in boundaries):
        return DEGENERATE
    return BOUNDARY if boundaries else INTERIOR


def undetermined_directions(maximum: LocalMaximum) -> Array:
    """Return, as columns, the directions of theta that the data do not determine."""
    problem = maximum.objective.problem
    axes = maximum.objective.coordinates.axes
    directions = [np.zeros((len(problem.names), 0))]
    for key, basis in maximum.objective.bases.items():
        directions.append(np.eye(len(problem.names))[:, problem.slices[key]] @ basis.null_space)
    if maximum.point.converged[0]:
        loose = maximum.unidentified | (maximum.vanished & [not axis.reaches_zero for axis in axes])
        directions += [_jacobian(maximum)[:, loose], _jacobian(maximum) @ maximum.flat_directions()]
    return np.hstack(directions)


def covariance_factor(maximum: LocalMaximum) -> Array:
    """Return a factor of the inverse information of theta, with parameters at a boundary held."""
    if not maximum.point.converged[0]:
        return np.full((len(maximum.objective.problem.names), 1), np.nan)
    values, vectors = maximum.information()
    curved = ~is_flat(values)
    cov_factor = vectors[:, curved] / np.sqrt(values[curved] * maximum.objective.value_scale)
    return _jacobian(maximum) @ cov_factor
