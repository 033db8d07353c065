"""A spline's likelihood with its basis computed once, as columns of a design.

Unless covariates stretch time, a row's time is always at the same place on the spline. The height
and the slope there are then linear predictors like any others, and the kernel can run the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.families.compose import baseline
from lbsurv.families.law import Law
from lbsurv.families.parameters import Coefficient, Scale
from lbsurv.families.spline_law import Spline, spline_law
from lbsurv.families.wrappers import HAZARD, NORMAL, ODDS
from lbsurv.model.blocks import Block
from lbsurv.model.problem import slices_of
from lbsurv.model.row_model import RowModel
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.threads import over_blocks

# The shapes that stand in for a spline: its intercept, the rest of its height, and its derivative.
_LEVEL = "gamma0"
_RISE = "rise"
_SLOPE = "slope"
# The kinds of contribution that need the law at one time only.
_AT_ONE_TIME = {"exact", "right", "left", "late", "truncated"}


def _hazard(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(HAZARD, level + rise, lambda: slope)


def _odds(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(ODDS, level + rise, lambda: slope)


def _normal(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(NORMAL, level + rise, lambda: slope)


# For each scale of a Royston-Parmar spline, a family with those three shapes.
_FAMILIES = {
    scale: baseline(
        scale, law, Scale("scale", added=True), *map(Coefficient, (_LEVEL, _RISE, _SLOPE))
    )
    for scale, law in ((HAZARD, _hazard), (ODDS, _odds), (NORMAL, _normal))
}


class Tabulated(NamedTuple):
    """A spline's model and blocks, restated with the basis as columns.

    The `model`'s theta is the spline's at `places`, in which most gammas stand twice: for the
    height and for the slope.
    """

    model: RowModel
    blocks: list[Block]
    places: Array


def _columns(spline: Spline, block: Block, order: int) -> Array:
    """Return the design (samples, columns, rows) for the spline's derivative of this order.

    It has that derivative of each basis function but the constant, times each column of the formula
    of that function's gamma.
    """
    functions = zip(spline.names[1:], spline.basis(block.log_t, order)[1:], strict=True)
    parts = []
    for key, values in functions:
        if key in block.designs:
            parts.append(values[:, None] * block.designs[key])
        else:
            parts.append(values[:, None])
    n_samples = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (n_samples, *part.shape[1:])) for part in parts])


def tabulated(model: RowModel, blocks: list[Block], n_rows: int) -> Tabulated | None:
    """Return the restated model, or None unless each row needs a spline at one fixed place."""
    spline = model.family.spline
    slices = model.slices
    has_location = slices[LOCATION].stop > 0
    if not spline or has_location or any(block.kind not in _AT_ONE_TIME for block in blocks):
        return None
    family = replace(
        _FAMILIES[spline.scale], wrappers=model.family.wrappers, frailty=model.family.frailty
    )
    gammas = slice(slices[spline.names[1]].start, slices[spline.names[-1]].stop)
    everything = np.arange(model.size)
    # The rise and the slope have no slices in the spline's model: both take the gammas.
    places = {key: everything[slices.get(key, gammas)] for key in (LOCATION, *family.shapes)}

    def with_basis(block: Block) -> Block:
        rises = _columns(spline, block, order=0)
        # Only a density reads the slope.
        slopes = _columns(spline, block, order=1) if block.kind == "exact" else rises
        kept = {key: design for key, design in block.designs.items() if key in places}
        return replace(block, designs=kept | {_RISE: rises, _SLOPE: slopes})

    widths = {key: len(key_places) for key, key_places in places.items()}
    return Tabulated(
        RowModel(family, slices_of(widths), model.offset_key),
        over_blocks(with_basis, blocks, n_rows),
        np.concatenate(list(places.values())),
    )
