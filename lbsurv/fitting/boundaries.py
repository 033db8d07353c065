"""Telling an interior maximum from one at a limit, and its covariance with the limits held."""

from itertools import compress

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.fitting.estimate import BOUNDARY, DEGENERATE, FAILED, INTERIOR, Boundary
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import contributing_columns
from lbsurv.search.local_maximum import LocalMaximum, at_wall, is_flat


def _jacobian(maximum: LocalMaximum) -> Array:
    return (
        maximum.objective.transform
        @ maximum.objective.coordinates.map.with_derivatives(maximum.point.x)[1][0]
    )


def _names_moved_by(maximum: LocalMaximum, changes: Array) -> tuple[str, ...]:
    problem = maximum.objective.problem
    sizes = np.ones(len(problem.names))
    for key, matrix in problem.covariates.matrices.items():
        sizes[problem.slices[key]] = np.abs(matrix).max(0)
    parts = np.abs(changes) * sizes[:, None]
    moved = contributing_columns(parts * (parts > 1e-4 * parts.max(0)), np.ones(len(sizes)))
    return tuple(name for name, yes in zip(problem.names, moved, strict=True) if yes)


def _own_names(maximum: LocalMaximum, index: int) -> tuple[str, ...]:
    key, objective = maximum.objective.coordinates.axes[index].key, maximum.objective
    names = objective.problem.names_by_key[key]
    if key not in objective.bases:
        return tuple(names)
    place = index - objective.coordinates.slices[key].start
    kept = tuple(names[column] for column, at in objective.bases[key].kept.items() if at == place)
    return kept or _names_moved_by(maximum, objective.transform[:, [index]])


def boundaries_of(maximum: LocalMaximum) -> list[Boundary]:
    objective, coordinates, x = maximum.objective, maximum.objective.coordinates, maximum.x
    found = []
    for key, basis in objective.bases.items():
        if names := tuple(compress(objective.problem.names_by_key[key], basis.undetermined)):
            found.append(Boundary("separated", key, names))
    if not maximum.point.converged[0]:
        return found
    wall, unidentified = at_wall(coordinates, maximum.point)[0], maximum.unidentified
    for i in np.flatnonzero(
        (wall | ~maximum.free) & (coordinates.lower < coordinates.upper)
    ).tolist():
        axis, names = coordinates.axes[i], _own_names(maximum, i)
        if maximum.vanished[i] and not axis.reaches_zero:
            kind, names = "faded", _names_moved_by(maximum, _jacobian(maximum)[:, [i]])
        elif maximum.vanished[i]:
            kind = "zero"
            names = tuple(objective.problem.names_by_key[axis.key])
        else:
            kind = (
                "idle"
                if unidentified[i]
                else "wall"
                if wall[i]
                else "upper"
                if x[i] >= axis.upper
                else "lower"
            )
        found.append(Boundary(kind, axis.key, names))
    if objective.penalty_for_falling(maximum.point.x)[0] > 0:
        found.append(Boundary("level", LOCATION, ()))
    if (flat := maximum.flat_directions()).size:
        found.append(
            Boundary("flat", LOCATION, _names_moved_by(maximum, _jacobian(maximum) @ flat))
        )
    return found


def status_of(maximum: LocalMaximum, boundaries: list[Boundary]) -> str:
    if not maximum.point.converged[0]:
        return FAILED
    kinds = {boundary.kind for boundary in boundaries}
    return DEGENERATE if "wall" in kinds else BOUNDARY if kinds else INTERIOR


def unsettled(maximum: LocalMaximum) -> Array:
    problem, axes = maximum.objective.problem, maximum.objective.coordinates.axes
    directions = [np.zeros((len(problem.names), 0))]
    for key, basis in maximum.objective.bases.items():
        directions.append(np.eye(len(problem.names))[:, problem.slices[key]] @ basis.null_space)
    if maximum.point.converged[0]:
        loose = maximum.unidentified | (maximum.vanished & [not axis.reaches_zero for axis in axes])
        directions += [_jacobian(maximum)[:, loose], _jacobian(maximum) @ maximum.flat_directions()]
    return np.hstack(directions)


def covariance_factor(maximum: LocalMaximum) -> Array:
    """A factor of the covariance of theta, with the parameters at a limit held there."""
    if not maximum.point.converged[0]:
        return np.full((len(maximum.objective.problem.names), 1), np.nan)
    values, vectors = maximum.information()
    curved = ~is_flat(values)
    cov_factor = vectors[:, curved] / np.sqrt(values[curved] * maximum.objective.value_scale)
    return _jacobian(maximum) @ cov_factor
