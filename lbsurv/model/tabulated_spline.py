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

_LEVEL, _RISE, _SLOPE = "gamma0", "rise", "slope"
_AT_ONE_TIME = {"exact", "right", "left", "late", "truncated"}


def _hazard(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(HAZARD, level + rise, lambda: slope)


def _odds(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(ODDS, level + rise, lambda: slope)


def _normal(log_t: Value, log_scale: Value, level: Value, rise: Value, slope: Value) -> Law:
    return spline_law(NORMAL, level + rise, lambda: slope)


_FAMILIES = {
    scale: baseline(
        scale, law, Scale("scale", added=True), *map(Coefficient, (_LEVEL, _RISE, _SLOPE))
    )
    for scale, law in ((HAZARD, _hazard), (ODDS, _odds), (NORMAL, _normal))
}


class Tabulated(NamedTuple):
    """The `model`'s theta is the spline's at `places`, in which most gammas stand twice."""

    model: RowModel
    blocks: list[Block]
    places: Array


def _columns(spline: Spline, block: Block, order: int) -> Array:
    """(samples, columns, rows): a derivative of each basis function but the constant, times each
    column of its gamma's formula."""
    functions = zip(spline.names[1:], spline.basis(block.log_t, order)[1:], strict=True)
    parts = [
        f[:, None] * block.designs[key] if key in block.designs else f[:, None]
        for key, f in functions
    ]
    count = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (count, *part.shape[1:])) for part in parts])


def tabulated(model: RowModel, blocks: list[Block], n_rows: int) -> Tabulated | None:
    """None unless it is a spline whose rows each need it at one fixed place."""
    spline, slices = model.family.spline, model.slices
    if not spline or slices[LOCATION].stop or {block.kind for block in blocks} - _AT_ONE_TIME:
        return None
    family = replace(
        _FAMILIES[spline.scale], wrappers=model.family.wrappers, frailty=model.family.frailty
    )
    gammas = slice(slices[spline.names[1]].start, slices[spline.names[-1]].stop)
    everything = np.arange(model.size)
    places = {key: everything[slices.get(key, gammas)] for key in (LOCATION, *family.shapes)}

    def with_basis(block: Block) -> Block:
        rises = _columns(spline, block, 0)
        # Only a density reads the slope.
        slopes = _columns(spline, block, 1) if block.kind == "exact" else rises
        kept = {key: design for key, design in block.designs.items() if key in places}
        return replace(block, designs=kept | {_RISE: rises, _SLOPE: slopes})

    return Tabulated(
        RowModel(family, slices_of({k: len(v) for k, v in places.items()}), model.offset_key),
        over_blocks(with_basis, blocks, n_rows),
        np.concatenate(list(places.values())),
    )
