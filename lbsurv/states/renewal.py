"""The renewal equations of a model whose clock is reset on entering a state.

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
_ROUGH_CELLS, _FIRST_CELLS, _MOST_CELLS, _MOST_COHORTS = 32, 128, 4096, 1024
_TOLERANCE = 2e-5

# From a state, the times since entering it, and the times of entry (None for the first stay): the
# chances at those times and the areas between them, as (1 + exits, batch, cohorts or 1, times).
StaySolver = Callable[[int, Array, Array | None], tuple[Array, Array]]


def _groups(times: Array, breaks: Array) -> Iterator[Array]:
    """Which times share a lattice. One ends at a break, since the curves may have a corner."""
    left = np.ones(len(times), bool)
    while left.any():
        last = times[left].max()
        floor = max(last * _REACH, breaks[breaks < last].max(initial=0.0))
        yield left & (times > floor)
        left &= times <= floor


def _interpolated(values: Array, places: Array) -> Array:
    """Cubic, along the last axis, at fractional positions."""
    first = np.clip(np.floor(places).astype(int) - 1, 0, values.shape[-1] - 4)
    x = places - first
    weights = [np.prod([(x - k) / (i - k) for k in range(4) if k != i], 0) for i in range(4)]
    return np.maximum(sum(values[..., first + i] * own for i, own in enumerate(weights)), 0.0)


def _later_stays(graph: Graph, start: int, first: Array, stays: dict[int, Array]) -> Array:
    """Each state's mean probability in each cell (states, batch, cells), without the first stay,
    from such means for the first stay and for a stay in each state that can be entered."""
    n_states, (batch, n_cells), entered = len(graph.states), first.shape[1::2], list(stays)
    cohorts = max(means.shape[2] for means in stays.values())
    # For one who enters a state: the later entries into each state, and the presence in its own.
    kernel = np.zeros((cohorts, batch, len(entered), n_cells, n_states + 1))
    for place, (state, means) in enumerate(stays.items()):
        exits = graph.destinations[graph.origins == state]
        means = means.take(np.arange(cohorts), 2, mode="clip")
        kernel[:, :, place][..., exits] = np.diff(means[1:], prepend=0.0).transpose(2, 1, 3, 0)
        kernel[:, :, place, :, -1] = means[0].swapaxes(0, 1)
    entries, present = (
        np.zeros((batch, n_cells, n_states)),
        np.zeros((batch, len(entered), n_cells)),
    )
    exits = graph.destinations[graph.origins == start]
    entries[..., exits] = np.diff(first[1:, :, 0], prepend=0.0).transpose(1, 2, 0)
    # Several moves can fall on one point of the lattice.
    at_once = np.eye(len(entered)) * (1 + 1e-14) - kernel[:, :, :, 0][..., entered]
    repeats = np.linalg.inv(np.nan_to_num(at_once))
    for cell in range(n_cells):
        cohort, left = min(cell, cohorts - 1), n_cells - cell
        arriving = (entries[:, cell, entered][:, None] @ repeats[cohort])[:, 0]
        entries[:, cell:] += np.einsum("be,bens->bns", arriving, kernel[cohort, :, :, :left, :-1])
        present[..., cell:] += arriving[..., None] * kernel[cohort, :, :, :left, -1]
    means = entries.cumsum(1).transpose(2, 0, 1) * ~graph.is_live[:, None, None]
    means[entered] = present.swapaxes(0, 1)
    return means


def _coarser(areas: Array, factor: int) -> Array:
    own = areas[:, :, ::factor]
    return own.reshape(*own.shape[:-1], -1, factor).sum(-1)


def _on_lattices(
    graph: Graph, start: int, stay: StaySolver, times: Array, steps: Steps, discount: float
) -> tuple[Array, Array]:
    """The later stays' share of the probabilities, and of the areas from 0."""
    end, n_cells = times.max(), _ROUGH_CELLS if steps.is_rough else _FIRST_CELLS
    n_cells = int(steps.grids.get(("cells", end), [n_cells])[0])
    entered = np.flatnonzero(graph.is_entered & (graph.is_live | bool(discount))).tolist()
    while True:
        nodes, found = np.linspace(0, end, n_cells + 1), []
        first = stay(start, nodes[1:], None)[1]
        stays = {state: stay(state, nodes[1:], nodes[:-1])[1] for state in entered}
        for factor in (1,) if steps.is_rough else (4, 2, 1):
            width = factor * end / n_cells
            own = {state: _coarser(areas, factor) / width for state, areas in stays.items()}
            means = _later_stays(graph, start, _coarser(first, factor) / width, own)
            areas = np.insert(means.cumsum(-1) * width, 0, 0.0, -1)
            places = times / width
            found.append([_interpolated(means, places - 0.5), _interpolated(areas, places)])
        if steps.is_rough:
            return found[0][0], found[0][1]
        earlier, best = extrapolated(np.array(found[:-1]), np.array(found[1:]))
        gaps = np.abs(best - earlier)
        # The remaining error falls at least fourfold with each halving.
        error = np.fmax.reduce([gaps[0], gaps[1] / times], None, initial=0.0) / 3
        has_cohorts = any(areas.shape[2] > 1 for areas in stays.values())
        if error <= _TOLERANCE or n_cells >= (_MOST_COHORTS if has_cohorts else _MOST_CELLS):
            steps.error, steps.grids["cells", end] = max(steps.error, error), np.array([n_cells])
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
    """The probabilities (states, batch, times) at some rising times, and the areas from 0."""
    first, first_areas = (table[:, :, 0] for table in stay(start, times, None))
    chances, areas = np.zeros((2, len(graph.states), *first.shape[1:]))
    for some in _groups(times, breaks):
        found = _on_lattices(graph, start, stay, times[some], steps, discount)
        chances[..., some], areas[..., some] = found
    # Together, the later stays hold exactly those who have left the first.
    chances *= first[1:].sum(0) / np.maximum(chances.sum(0), 1e-300)
    chances[start] += first[0]
    areas[start] += first_areas[0].cumsum(-1)
    return chances, areas
