"""Accelerated life tests: acceleration factors, life against stress, and a common shape."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.constants import zero_Celsius

from lbsurv.arguments import read_numbers
from lbsurv.design.columns import kind_of
from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import InputError, advice, check_fraction, unknown, warnings_opening_with
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.formula.stresses import CONSTANTS, STRESS_TERMS
from lbsurv.inference.likelihood_ratio import LRTest, chi_square_test
from lbsurv.inference.time_varying import slope_test
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import group_equal_rows
from lbsurv.prediction.estimands import Estimand, ratio
from lbsurv.prediction.quantities import Request
from lbsurv.prediction.rows import Rows
from lbsurv.reliability.probability import at_last_covariates

Transform = Callable[[Array], Array]
_MOST_CELLS, _FEWEST_FAILURES = 30, 2


def has_stress_terms(design: Design) -> bool:
    return any(f.calls & STRESS_TERMS.keys() for f in design.encoders[LOCATION].terms.expressions)


def stress_constants(design: Design) -> dict[str, str]:
    """What the coefficient is called, for each column that is a life-stress term alone."""
    return {
        column: constant
        for column in design.encoders[LOCATION].plain_columns
        for name, constant in CONSTANTS.items()
        if re.fullmatch(rf"{name}\([^()]*\)|center\({name}\([^()]*\)\)", column)
    }


def acceleration(fit: FittedModel, test: Any, use: Any, q: float) -> Estimand:
    check_fraction("q", q)
    request = Request.checked("quantile", None, q)
    label = "acceleration factor"
    return ratio(fit, request, test, use, label, -1, Request(label, request.points, None))


def common_shape(fit: Fit, by: str | None) -> LRTest:
    """Levels with too few failures for a shape of their own share the first level's."""
    design, data = fit.design, fit.problem.lifetimes
    if by is None:
        cell = group_equal_rows(design.covariates.matrices[LOCATION])
    elif by in design.covariate_names:
        cell = pd.factorize(design.fitted_frame[by], use_na_sentinel=False)[0]
    else:
        raise unknown("covariate", by, design.covariate_names)
    testable = np.flatnonzero(np.bincount(cell, fit.problem.units * data.event) >= _FEWEST_FAILURES)
    if len(testable) < 2 or cell.max() >= _MOST_CELLS:
        raise InputError(
            f"A test of a common shape needs 2 to {_MOST_CELLS} levels of stress with at least two "
            f"failures each; there are {cell.max() + 1}, of which {len(testable)} have as many. "
            "For a continuous stress use test_effect()." + advice("by", "Or name one with by=.")
        )
    return chi_square_test(fit, *slope_test(fit, 1.0 * (cell[:, None] == testable[1:])))


# The stress axes on which a law may be a line, each as a rising transform and its inverse.
_SCALES: dict[str, tuple[Transform, Transform]] = {
    "linear": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "reciprocal of kelvins": (lambda c: -1 / (c + zero_Celsius), lambda x: -1 / x - zero_Celsius),
    "reciprocal": (lambda stress: -1 / stress, lambda x: -1 / x),
}


class StressGrid(NamedTuple):
    """`rows` run over the stress in even steps of its `scale`, with the other covariates `held`."""

    stress: str
    rows: pd.DataFrame
    use: float | None
    held: dict[str, Any]
    scale: tuple[Transform, Transform] | str


@np.errstate(all="ignore")
def _straightest(design: Design, rows: pd.DataFrame, stress: str) -> str:
    """The scale on which the formula's first column of the stress is most nearly a line."""
    matrix, levels = design.encode(rows)[0].matrices[LOCATION], rows[stress].to_numpy()
    if len(matrix) < len(rows) or not (varies := np.ptp(matrix, 0) > 0).any():
        return "linear"
    fits = {
        name: np.abs(np.corrcoef(forward(levels), matrix[:, varies.argmax()])[0, 1])
        for name, (forward, _) in _SCALES.items()
        if (np.diff(forward(levels)) > 0).all()
    }
    return next((name for name, value in fits.items() if value > 1 - 1e-10), "linear")


def stress_grid(fit: FittedModel, stress: str | None, use: Any) -> StressGrid:
    frame, names = fit.design.fitted_frame, fit.design.covariate_names
    numeric = [name for name in names if kind_of(frame[name]) in "if"]
    if stress is None and not numeric:
        raise InputError("A life-stress plot needs a numeric covariate.")
    stress = numeric[0] if stress is None else stress
    if stress not in numeric:
        raise unknown("numeric covariate", stress, numeric)
    use = (
        dict(use) if isinstance(use, Mapping | pd.Series) else {} if use is None else {stress: use}
    )
    weight = pd.Series(fit.problem.lifetimes.weight, frame.index)
    held = {
        name: use[name] if name in use else weight.groupby(frame[name].to_numpy()).sum().idxmax()
        for name in names
        if name != stress
    }
    level = float(read_numbers("use", use[stress])) if stress in use else None
    levels = np.r_[frame[stress].to_numpy(float), np.nan if level is None else level]
    low, high = np.nanmin(levels), np.nanmax(levels)
    with warnings_opening_with(None):
        name = _straightest(
            fit.design, pd.DataFrame(held | {stress: np.linspace(low, high, 9)}), stress
        )
    forward, back = _SCALES[name]
    grid = np.r_[low, back(np.linspace(forward(low), forward(high), 40))[1:-1], high]
    scale = name if name in ("linear", "log") else _SCALES[name]
    return StressGrid(stress, pd.DataFrame(held | {stress: grid}), level, held, scale)


@np.errstate(all="ignore")
def tested_units(
    fit: FittedModel, grid: StressGrid, q: float
) -> tuple[tuple[Array, Array, Array], bool]:
    """Each unit's stress, time and event, and whether any time has been converted: to the held
    covariates by the ratio of the quantiles `q`, or from a history to its last step."""
    last, data = fit.problem.is_last, at_last_covariates(fit)
    frame, request = fit.design.fitted_frame[last], Request.checked("quantile", None, q)
    with warnings_opening_with(None):
        own, held = (
            (
                Rows.of(fit, rows).values(request, fit.theta)[:, 0]
                for rows in (frame, frame.assign(**grid.held))
            )
            if grid.held
            else np.zeros((2, len(frame)))
        )
    is_converted = bool((own != held).any() or fit.problem.covariates.extra_shapes)
    times = np.exp(data.log_time[last] + np.where(own == held, 0.0, held - own))
    return (frame[grid.stress].to_numpy(float), times, data.event[last]), is_converted
