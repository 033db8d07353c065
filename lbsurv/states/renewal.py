"""The Markov renewal equations of a semi-Markov model, whose clock is reset on entering a state.

Each stay is solved exactly. The times of entry are then moved to a lattice, in a way that keeps
their means, so the error falls with the square of its spacing even if a hazard is infinite at 0.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lbsurv.numerics.autodiff import Array
from lbsurv.states.graph import Graph
from lbsurv.states.steps import Steps, extrapolated

# A lattice serves the times down to this share of its length.
_REACH = 1 / 8
# A rough solution has a lattice of this many cells.
_ROUGH_CELLS = 32
# An exact one starts with so many, and doubles them until its error is within the tolerance.
_FIRST_CELLS = 128
_TOLERANCE = 2e-5
# The work grows with the square of the cells, and so does the memory if each has its own cohort.
_MOST_CELLS = 4096
_MOST_COHORTS = 1024
# Richardson extrapolation also uses lattices whose cells are up to this many times as wide.
COARSEST = 4

# From a state, the times since entering it, and the times of entry (None for the first stay): the
# chances at those times and the areas between them, as (1 + exits, batch, cohorts or 1, times).
StaySolver = Callable[[int, Array, Array | None], tuple[Array, Array]]


def _groups(times: Array, breaks: Array) -> Iterator[Array]:
    """Mark the times that share each lattice. One ends at a break, where curves may bend."""
    left = np.ones(len(times), bool)
    while left.any():
        last = times[left].max()
        floor = max(last * _REACH, breaks[breaks < last].max(initial=0.0))
        yield left & (times > floor)
        left &= times <= floor


def _interpolated(values: Array, places: Array) -> Array:
    """Interpolate along the last axis at fractional positions, by Lagrange's cubics."""
    first = np.clip(np.floor(places).astype(int) - 1, 0, values.shape[-1] - 4)
    x = places - first
    weights = [np.prod([(x - k) / (i - k) for k in range(4) if k != i], 0) for i in range(4)]
    return np.maximum(sum(values[..., first + i] * weight for i, weight in enumerate(weights)), 0.0)


def _later_stays(graph: Graph, start: int, first: Array, stays: dict[int, Array]) -> Array:
    """Return each state's mean probability in each cell (states, batch, cells) after the first
    stay.

    `first` has such means for the first stay, and `stays` for a stay in each state that can be
    entered.
    """
    n_states = len(graph.states)
    _, batch, _, n_cells = first.shape
    entered = list(stays)
    cohorts = max(means.shape[2] for means in stays.values())
    # For one who enters a state: the later entries into each state, and the presence in its own.
    kernel = np.zeros((cohorts, batch, len(entered), n_cells, n_states + 1))
    for place, (state, means) in enumerate(stays.items()):
        exits = graph.destinations[graph.origins == state]
        means = means.take(np.arange(cohorts), 2, mode="clip")
        kernel[:, :, place][..., exits] = np.diff(means[1:], prepend=0.0).transpose(2, 1, 3, 0)
        kernel[:, :, place, :, -1] = means[0].swapaxes(0, 1)
    entries = np.zeros((batch, n_cells, n_states))
    present = np.zeros((batch, len(entered), n_cells))
    exits = graph.destinations[graph.origins == start]
    entries[..., exits] = np.diff(first[1:, :, 0], prepend=0.0).transpose(1, 2, 0)
    # Several moves can fall on one point of the lattice.
    at_once = np.eye(len(entered)) * (1 + 1e-14) - kernel[:, :, :, 0][..., entered]
    repeats = np.linalg.inv(np.nan_to_num(at_once))
    for cell in range(n_cells):
        cohort = min(cell, cohorts - 1)
        left = n_cells - cell
        arriving = (entries[:, cell, entered][:, None] @ repeats[cohort])[:, 0]
        entries[:, cell:] += np.einsum("be,bens->bns", arriving, kernel[cohort, :, :, :left, :-1])
        present[..., cell:] += arriving[..., None] * kernel[cohort, :, :, :left, -1]
    means = entries.cumsum(1).transpose(2, 0, 1) * ~graph.is_live[:, None, None]
    means[entered] = present.swapaxes(0, 1)
    return means


def _coarser(areas: Array, factor: int) -> Array:
    """Return the areas on a lattice whose cells are `factor` times as wide."""
    thinned = areas[:, :, ::factor]
    return thinned.reshape(*thinned.shape[:-1], -1, factor).sum(-1)


def _on_lattices(
    graph: Graph, start: int, stay: StaySolver, times: Array, steps: Steps, discount: float
) -> tuple[Array, Array]:
    """Return the later stays' share of the probabilities, and of the areas from 0."""
    end = times.max()
    n_cells = _ROUGH_CELLS if steps.is_rough else _FIRST_CELLS
    n_cells = int(steps.grids.get(("cells", end), [n_cells])[0])
    # A discount acts as a hazard of leaving, so it makes a stay of an absorbing state too.
    has_stay = graph.is_entered if discount else graph.is_entered & graph.is_live
    entered = np.flatnonzero(has_stay).tolist()
    while True:
        nodes = np.linspace(0, end, n_cells + 1)
        solutions = []
        first = stay(start, nodes[1:], None)[1]
        stays = {state: stay(state, nodes[1:], nodes[:-1])[1] for state in entered}
        for factor in (1,) if steps.is_rough else (COARSEST, COARSEST // 2, 1):
            width = factor * end / n_cells
            stay_means = {state: _coarser(areas, factor) / width for state, areas in stays.items()}
            means = _later_stays(graph, start, _coarser(first, factor) / width, stay_means)
            areas = np.insert(means.cumsum(-1) * width, 0, 0.0, -1)
            places = times / width
            solutions.append([_interpolated(means, places - 0.5), _interpolated(areas, places)])
        if steps.is_rough:
            return solutions[0][0], solutions[0][1]
        earlier, best = extrapolated(np.array(solutions[:-1]), np.array(solutions[1:]))
        gaps = np.abs(best - earlier)
        # The remaining error falls at least fourfold with each halving.
        error = np.fmax.reduce([gaps[0], gaps[1] / times], None, initial=0.0) / 3
        has_cohorts = any(areas.shape[2] > 1 for areas in stays.values())
        if error <= _TOLERANCE or n_cells >= (_MOST_COHORTS if has_cohorts else _MOST_CELLS):
            steps.error = max(steps.error, error)
            steps.grids["cells", end] = np.array([n_cells])
            return best[0], best[1]
        n_cells *= 2


def solve_renewal(
    graph: Graph,
    start: int,
    stay: StaySolver,
    times: Array,
    breaks: Array,
    steps: Steps,
    discount: float,
) -> tuple[Array, Array]:
    """Return the probabilities (states, batch, times) at rising times, and the areas from 0."""
    first, first_areas = (table[:, :, 0] for table in stay(start, times, None))
    chances, areas = np.zeros((2, len(graph.states), *first.shape[1:]))
    for some in _groups(times, breaks):
        later = _on_lattices(graph, start, stay, times[some], steps, discount)
        chances[..., some], areas[..., some] = later
    # Together, the later stays hold exactly those who have left the first.
    chances *= first[1:].sum(0) / np.maximum(chances.sum(0), 1e-300)
    chances[start] += first[0]
    areas[start] += first_areas[0].cumsum(-1)
    return chances, areas
