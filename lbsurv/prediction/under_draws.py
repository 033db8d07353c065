"""Predictions under given parameters, such as the draws of a sensitivity analysis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.arguments import CELLS, POPULATION_CELLS, by_parameter, read_numbers
from lbsurv.errors import InputError, listed
from lbsurv.fitting.fit import Fit
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import labelled
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.rows import warn_of_negative_hazard
from lbsurv.row_errors import refuse


class Draws(NamedTuple):
    """A fit's thetas (draws, k), and their places among all the draws."""

    fit: Fit
    thetas: Array
    places: Array


def read_draws(table: pd.DataFrame, reported: Reported) -> Array:
    """Turn a frame of reported parameters into thetas (draws, k)."""
    if sorted(map(str, table.columns)) != sorted(reported.names):
        raise InputError(
            f"params needs one column for each of {listed(reported.names, 30)}, as sample_params() "
            f"gives, but has {listed(table.columns, 30)}."
        )
    values = np.array([read_numbers(f"{name} in params", table[name]) for name in reported.names])
    thetas = reported.theta(values)
    what = "A value in params is missing or out of range"
    remedy = "Drop or correct those draws."
    refuse(table.index, np.isnan(thetas).sum(0) > 0, what, remedy)
    return thetas.T


def read_params(params: Any, reported: Reported) -> Array:
    """Read one value for each reported parameter, by name or in their order."""
    values = read_numbers("params", by_parameter("params", params, reported.names))
    if values.shape != (len(reported.names),):
        raise InputError(f"params needs one value for each of {listed(reported.names, 30)}.")
    return values


def paired(draws: pd.Index, rows: pd.Index) -> pd.MultiIndex:
    """Return an index with each draw's label beside each row's."""
    outer, inner = np.indices((len(draws), len(rows))).reshape(2, -1)
    levels = [rows.get_level_values(level)[inner] for level in range(rows.nlevels)]
    return pd.MultiIndex.from_arrays([draws.to_flat_index()[outer].rename("draw"), *levels])


def predicted_under(
    draws: list[Draws], estimand_of: Callable[[Fit], Estimand], labels: pd.Index | None
) -> pd.DataFrame | pd.Series:
    """Predict a row for each draw and subject. Without `labels`, there is just one draw."""
    n_draws = sum(len(each.places) for each in draws)
    parts = []
    has_negative_hazard = np.zeros(1, bool)
    for fit, thetas, _ in draws:
        estimand = estimand_of(fit)
        CELLS.check({"draws": n_draws, **estimand.sizes})
        if estimand.rows is not None:
            averaged = estimand.request.sizes(len(estimand.rows.given))
            POPULATION_CELLS.check({"draws": n_draws, **averaged})
        is_negative = estimand.falls_under(thetas)
        parts.append(np.where(is_negative[..., None], np.nan, estimand.function(thetas)))
        has_negative_hazard = has_negative_hazard | is_negative.any(0)
    if has_negative_hazard.any():
        warn_of_negative_hazard(estimand.index, has_negative_hazard)
    values = np.concatenate(parts)[np.argsort(np.concatenate([each.places for each in draws]))]
    index = estimand.index if labels is None else paired(labels, estimand.index)
    return labelled(estimand, values.reshape(len(index), values.shape[2]), index)
