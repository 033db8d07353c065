"""Where the search sets out from: Sobol points, and jumps from maxima already found.

A jump is a start that changes one feature of a maximum, such as a shape, a power or the presence of
a term. Its run may reach another maximum that shares the other features.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import qmc

from lbsurv.families.family import SIGMA
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Coordinates, Role

# A late rise lies between these distances below the cap on sharpness, on the log scale.
_LATE_RISE_MARGINS = (0.7, 2.7)
# A shape jumps only if it has more room than this, on its link scale.
_LEAST_SHAPE_JUMP = 0.7

# The new values of the coordinates that one jump changes.
_Change = dict[int, float]


@dataclass(frozen=True)
class Starts:
    """Points `x` (batch, k), and the coordinates of each that are `held` while the others are first
    matched to the data."""

    x: Array
    held: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(np.concatenate([p.x for p in parts]), np.concatenate([p.held for p in parts]))


def _sharpness_range(coordinates: Coordinates, index: int) -> tuple[float, float]:
    """Return the logs of the gentlest and the steepest power, or growth, worth starting from."""
    below_weibull = 2.0 if coordinates.axes[index].role is Role.POWER else 1.5
    gentlest = coordinates.anchor.log_shape - below_weibull
    steepest = coordinates.anchor.log_max_shape - 0.7
    return gentlest, steepest


def sharpness_sign(coordinates: Coordinates, index: int) -> int:
    """Return 1 if the density sharpens as this coordinate grows, and -1 if as it falls."""
    axis = coordinates.axes[index]
    return -1 if axis.sharp_side < 0 or axis.key == SIGMA else 1


def sobol_starts(
    coordinates: Coordinates, centre: Array, count: int, seed: int, steepness: float
) -> Starts:
    """Return scrambled Sobol points over the shapes, powers, growths and levels.

    The other coordinates are those of `centre`. `steepness` is the share of the range of powers
    and growths, from the gentle end, to cover.
    """
    shapes = coordinates.indices(Role.SHAPE)
    levels = coordinates.indices(Role.LEVEL)
    powers_and_growths = coordinates.indices(Role.POWER, Role.GROWTH)
    # One more dimension decides whether a start holds its powers and growths.
    n_dimensions = len(shapes) + len(levels) + len(powers_and_growths) + 1
    sobol = qmc.Sobol(n_dimensions, rng=seed).random_base2(int(np.ceil(np.log2(count))))
    uniforms = iter(sobol[:count].T)
    x = np.tile(centre, (count, 1))
    held = np.zeros(x.shape, bool)
    for i in shapes:
        # Densest in the middle of the box, with a share right on its edges.
        spread = 2 * next(uniforms) - 1
        low, high = np.clip([coordinates.lower[i], coordinates.upper[i]], -7.0, 7.0)
        x[:, i] = (low + high) / 2 + (high - low) / 2 * spread * (0.5 + 0.65 * np.abs(spread))
        held[:, i] = True
    for i in powers_and_growths:
        gentlest, steepest = _sharpness_range(coordinates, i)
        sharpness = gentlest + (steepest - gentlest) * steepness * next(uniforms)
        x[:, i] = sharpness_sign(coordinates, i) * sharpness
    for i in levels:
        x[:, i] = 1.5 - 3 * next(uniforms)
    if len(levels) > 1:
        # Left free, the terms of a sum would settle on the same few splits of the hazard.
        held[:, powers_and_growths] = (next(uniforms) < 0.7)[:, None]
    return Starts(x, held)


def centre_on_failures(coordinates: Coordinates, starts: Starts, depths: Array, seed: int) -> None:
    """Centre each subpopulation of a mixture on a failure drawn at random, in place.

    The failures lie at these `depths` before the largest time, in log time.
    """
    generator = np.random.default_rng(seed)
    power_of_level = {
        level: i
        for i, level in coordinates.steepness_and_level
        if coordinates.axes[i].role is Role.POWER
    }
    for level in coordinates.indices(Role.LEVEL):
        i = power_of_level.get(level)
        log_power = 0.0 if i is None else starts.x[:, i] * sharpness_sign(coordinates, i)
        starts.x[:, level] = np.exp(log_power) * generator.choice(depths, len(starts.x))


def with_terms_restored(coordinates: Coordinates, point: Array) -> Array:
    """Return the point (k,) with each tiny or vanished term given a small share again."""
    levels = coordinates.indices(Role.LEVEL)
    growths = [i for i in coordinates.indices(Role.GROWTH) if coordinates.axes[i].can_vanish]
    shapes = [i for i in coordinates.indices(Role.SHAPE) if coordinates.axes[i].can_vanish]
    moved = point.copy()
    moved[levels] = np.maximum(point[levels], point[levels].max(initial=-np.inf) - 3)
    moved[growths] = np.maximum(point[growths], -4.0)
    moved[shapes] = np.maximum(point[shapes], -3.0)
    return moved


def _shape_changes(coordinates: Coordinates, point: Array) -> list[_Change]:
    """Return moves of each shape towards either edge of the box, and of each pair apart."""
    lower, upper = coordinates.lower, coordinates.upper
    shapes = coordinates.indices(Role.SHAPE)
    changes = []
    for i in shapes:
        for edge in (lower[i], upper[i]):
            target = np.clip(edge, point[i] - 4, point[i] + 4)
            if abs(target - point[i]) > _LEAST_SHAPE_JUMP:
                changes.append({i: target})
    # Shapes of nested generators trade off against each other along long ridges.
    for i, j in itertools.permutations(shapes, 2):
        if point[i] - lower[i] > _LEAST_SHAPE_JUMP and upper[j] - point[j] > _LEAST_SHAPE_JUMP:
            changes.append({i: max(point[i] - 5, lower[i]), j: min(point[j] + 3, upper[j])})
    return changes


def _sharpness_changes(coordinates: Coordinates, point: Array) -> list[_Change]:
    """Return moves of each power and growth to the values on a grid that are not near its own."""
    changes = []
    for i in coordinates.indices(Role.POWER, Role.GROWTH):
        gentlest, steepest = _sharpness_range(coordinates, i)
        grid = np.linspace(gentlest, steepest, 5) * sharpness_sign(coordinates, i)
        changes += [{i: value} for value in grid if abs(value - point[i]) > 0.5]
    return changes


def _term_removals(coordinates: Coordinates, point: Array) -> list[_Change]:
    """Return the removal of each term that is present and may be 0."""
    growths = coordinates.indices(Role.GROWTH)
    gentle_growths = {j: _sharpness_range(coordinates, j)[0] for j in growths}
    changes = []
    for i in coordinates.removable_terms:
        if point[i] > LOG_ZERO:
            changes.append({i: LOG_ZERO})
            if gentle_growths:
                # The term that is left may take over the work of this one, if it grows gently.
                changes.append({i: LOG_ZERO} | gentle_growths)
    return changes


def jumps(coordinates: Coordinates, point: Array, held: Array) -> Starts:
    """Return the jumps from a maximum (k,) that leave the coordinates marked in `held` alone.

    Vanished terms return in all of them, and each holds the coordinates that it has changed.
    """
    changes = [
        *_shape_changes(coordinates, point),
        *_sharpness_changes(coordinates, point),
        *_term_removals(coordinates, point),
    ]
    changes = [change for change in changes if not held[list(change)].any()]
    origin = np.where(held, point, with_terms_restored(coordinates, point))
    if (origin != point).any():
        # The return of the vanished terms is a jump in itself.
        changes.append({})
    starts = Starts(np.tile(origin, (len(changes), 1)), np.tile(held, (len(changes), 1)))
    for row, change in enumerate(changes):
        starts.x[row, list(change)] = list(change.values())
        starts.held[row, list(change)] = True
    return starts


def with_random_slopes(
    coordinates: Coordinates,
    points: Array,
    slopes: Array,
    cov_factor: Array,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """Return at least `count` copies of each point, with normal noise added to their `slopes`.

    The moves come in antithetic pairs, and `cov_factor` is a factor of their covariance. A steep
    feature sits on whichever rows are the extremes, and that depends on the slopes.
    """
    n_pairs = (count + 1) // 2
    moves = generator.normal(size=(len(points), n_pairs, cov_factor.shape[1])) @ cov_factor.T
    x = np.repeat(points, 2 * n_pairs, axis=0)
    x[:, slopes] += np.concatenate([moves, -moves], axis=1).reshape(len(x), len(slopes))
    return np.clip(x, coordinates.lower, coordinates.upper)


def with_late_rise(
    coordinates: Coordinates, points: Array, overshoot: Array, generator: np.random.Generator
) -> Starts:
    """Return the points with one term of a sum so steep that only the largest residuals feel it.

    The terms take turns, and there are no starts if the hazard is no sum. `overshoot` says how far
    each point's largest residual lies beyond the box's largest time.
    """
    axes = coordinates.axes
    levels = coordinates.indices(Role.LEVEL)
    terms = [
        (i, level)
        for i, level in coordinates.steepness_and_level
        if axes[level].can_vanish and axes[i].sharp_side
    ]
    x = points.copy() if terms else points[:0]
    for row in range(len(x)):
        i, level = terms[row % len(terms)]
        log_steepness = coordinates.anchor.log_max_shape - generator.uniform(*_LATE_RISE_MARGINS)
        x[row] = with_terms_restored(coordinates, x[row])
        x[row, levels] = x[row, levels].max()
        # The steep term is to equal the others at the largest residual, not at the largest time.
        if axes[i].role is Role.GROWTH:
            x[row, level] -= np.exp(log_steepness) * -np.expm1(-overshoot[row])
            log_steepness = log_steepness - overshoot[row]
        else:
            x[row, level] -= np.exp(log_steepness) * overshoot[row]
        x[row, i] = sharpness_sign(coordinates, i) * log_steepness
    held = np.ones(x.shape, bool)
    held[:, levels] = False
    return Starts(x, held)
