"""Where the search sets out from: a space-filling design, and jumps from maxima already found."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import qmc

from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.search.coordinates import Coordinates, Role

# A late rise is this far below the limit of sharpness, on the log scale.
_STEEP = (0.7, 2.7)


@dataclass(frozen=True)
class Starts:
    """`steady` coordinates stay put while the others are first matched to the data."""

    x: Array
    steady: Array

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(np.concatenate([p.x for p in parts]), np.concatenate([p.steady for p in parts]))


def _sharpness_range(coordinates: Coordinates, index: int) -> tuple[float, float]:
    """Logs of the gentlest and the steepest power, or growth, worth starting from."""
    gentlest = coordinates.anchor.log_shape - (
        2.0 if coordinates.axes[index].role is Role.POWER else 1.5
    )
    return gentlest, coordinates.anchor.log_max_shape - 0.7


def sharpness_sign(coordinates: Coordinates, index: int) -> int:
    return (
        -1
        if coordinates.axes[index].sharp_side < 0 or coordinates.axes[index].key == "sigma"
        else 1
    )


def design(
    coordinates: Coordinates, centre: Array, count: int, seed: int, steepness: float
) -> Starts:
    """Sobol points around the initial fit's coefficients in `centre`.

    `steepness` is the share of the range of powers and growths, from the gentle end, to cover.
    """
    shapes, levels = coordinates.indices(Role.SHAPE), coordinates.indices(Role.LEVEL)
    sharps = coordinates.indices(Role.POWER, Role.GROWTH)
    size = len(shapes) + len(levels) + len(sharps)
    sobol = qmc.Sobol(size + 1, rng=seed).random_base2(int(np.ceil(np.log2(count))))
    columns = iter(sobol[:count].T)
    x = np.tile(centre, (count, 1))
    steady = np.zeros(x.shape, bool)
    for i in shapes:
        # Densest in the middle of the box, with a share right on its edges.
        spread = 2 * next(columns) - 1
        low, high = np.clip([coordinates.lower[i], coordinates.upper[i]], -7.0, 7.0)
        x[:, i] = (low + high) / 2 + (high - low) / 2 * spread * (0.5 + 0.65 * np.abs(spread))
        steady[:, i] = True
    for i in sharps:
        gentlest, steepest = _sharpness_range(coordinates, i)
        x[:, i] = sharpness_sign(coordinates, i) * (
            gentlest + (steepest - gentlest) * steepness * next(columns)
        )
    for i in levels:
        x[:, i] = 1.5 - 3 * next(columns)
    if len(levels) > 1:
        # Left free, the terms of a sum would settle on the same few splits of the hazard.
        steady[:, sharps] = (next(columns) < 0.7)[:, None]
    return Starts(x, steady)


def spread_over_failures(
    coordinates: Coordinates, starts: Starts, depths: Array, seed: int
) -> None:
    """Centre each subpopulation of a mixture on one of the failures, which lie at these `depths`
    before the largest time."""
    generator = np.random.default_rng(seed)
    powers = {
        level: i for i, level in coordinates.steepened if coordinates.axes[i].role is Role.POWER
    }
    for level in coordinates.indices(Role.LEVEL):
        i = powers.get(level)
        log_power = 0.0 if i is None else starts.x[:, i] * sharpness_sign(coordinates, i)
        starts.x[:, level] = np.exp(log_power) * generator.choice(depths, len(starts.x))


def revived(coordinates: Coordinates, point: Array) -> Array:
    """The point with each faint or vanished term of the hazard given a small share again."""
    levels, growths = coordinates.indices(Role.LEVEL), coordinates.indices(Role.GROWTH)
    growths = [i for i in growths if coordinates.axes[i].fades]
    alive = point.copy()
    alive[levels] = np.maximum(point[levels], point[levels].max(initial=-np.inf) - 3)
    alive[growths] = np.maximum(point[growths], -4.0)
    shapes = [i for i in coordinates.indices(Role.SHAPE) if coordinates.axes[i].fades]
    alive[shapes] = np.maximum(point[shapes], -3.0)
    return alive


def jumps(coordinates: Coordinates, point: Array, held: Array) -> Starts:
    """Starts that change one feature of a maximum, to reach others that share the rest."""
    changes: list[dict[int, float]] = []
    for i in coordinates.indices(Role.SHAPE):
        for edge in (coordinates.lower[i], coordinates.upper[i]):
            target = np.clip(edge, point[i] - 4, point[i] + 4)
            if abs(target - point[i]) > 0.7:
                changes.append({i: target})
    for i, j in itertools.permutations(coordinates.indices(Role.SHAPE), 2):
        # Shapes of nested generators trade off against each other along long ridges.
        if point[i] - coordinates.lower[i] > 0.7 and coordinates.upper[j] - point[j] > 0.7:
            changes.append(
                {
                    i: max(point[i] - 5, coordinates.lower[i]),
                    j: min(point[j] + 3, coordinates.upper[j]),
                }
            )
    for i in coordinates.indices(Role.POWER, Role.GROWTH):
        ladder = np.linspace(*_sharpness_range(coordinates, i), 5) * sharpness_sign(coordinates, i)
        changes += [{i: rung} for rung in ladder if abs(rung - point[i]) > 0.5]
    for i in coordinates.vanishable:
        if point[i] > LOG_ZERO:
            # The term that is left may take over the work of this one, if it grows gently.
            gentle = {
                j: _sharpness_range(coordinates, j)[0] for j in coordinates.indices(Role.GROWTH)
            }
            changes += [{i: LOG_ZERO}, {i: LOG_ZERO} | gentle][: 1 + bool(gentle)]
    changes = [change for change in changes if not held[list(change)].any()]
    alive = np.where(held, point, revived(coordinates, point))
    if (alive != point).any():
        changes.append({})
    x, steady = np.tile(alive, (len(changes), 1)), np.tile(held, (len(changes), 1))
    for row, change in enumerate(changes):
        x[row, list(change)], steady[row, list(change)] = list(change.values()), True
    return Starts(x, steady)


def shaken(
    coordinates: Coordinates,
    points: Array,
    slopes: Array,
    cov_factor: Array,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """Copies with their slopes moved at random; `root` factors the covariance of the moves.

    A steep feature sits on whichever rows are the extremes, and that depends on the slopes.
    """
    moves = generator.normal(size=(len(points), -(-count // 2), cov_factor.shape[1])) @ cov_factor.T
    x = np.repeat(points, 2 * moves.shape[1], 0)
    x[:, slopes] += np.concatenate([moves, -moves], 1).reshape(len(x), len(slopes))
    return np.clip(x, coordinates.lower, coordinates.upper)


def with_late_rise(
    coordinates: Coordinates, points: Array, overshoot: Array, generator: np.random.Generator
) -> Starts:
    """The points with one term of a sum made steep, so that only the largest residuals feel it.

    `overshoot` says how far each point's largest residual lies beyond the box's largest time.
    """
    axes, levels = coordinates.axes, coordinates.indices(Role.LEVEL)
    pairs = [
        (i, level) for i, level in coordinates.steepened if axes[level].fades and axes[i].sharp_side
    ]
    x = points.copy() if pairs else points[:0]
    for row, (i, level), late in zip(range(len(x)), itertools.cycle(pairs), overshoot):
        log_steepness = coordinates.anchor.log_max_shape - generator.uniform(*_STEEP)
        is_growth = axes[i].role is Role.GROWTH
        x[row] = revived(coordinates, x[row])
        x[row, levels] = x[row, levels].max()
        x[row, level] -= np.exp(log_steepness) * (-np.expm1(-late) if is_growth else late)
        x[row, i] = sharpness_sign(coordinates, i) * (log_steepness - late * is_growth)
    steady = np.ones(x.shape, bool)
    steady[:, levels] = False
    return Starts(x, steady)
