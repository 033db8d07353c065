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
# A test of a common shape takes at most so many levels of stress, each with so many failures.
_MOST_CELLS = 30
_FEWEST_FAILURES = 2


def has_stress_terms(design: Design) -> bool:
    expressions = design.encoders[LOCATION].terms.expressions
    return any(expression.calls & STRESS_TERMS.keys() for expression in expressions)


def stress_constants(design: Design) -> dict[str, str]:
    """Return what the coefficient is called, for each column that is a life-stress term alone."""
    return {
        column: constant
        for column in design.encoders[LOCATION].plain_columns
        for name, constant in CONSTANTS.items()
        if re.fullmatch(rf"{name}\([^()]*\)|center\({name}\([^()]*\)\)", column)
    }


def acceleration(fit: FittedModel, test: Any, use: Any, q: float) -> Estimand:
    """Return the acceleration factor: the quantile q of life in use, over that in the test."""
    check_fraction("q", q)
    request = Request.checked("quantile", None, q)
    label = "acceleration factor"
    return ratio(fit, request, test, use, label, -1, Request(label, request.points, None))


def common_shape(fit: Fit, by: str | None) -> LRTest:
    """Test whether the levels of stress have one shape.

    Levels with too few failures for a shape of their own share the first level's.
    """
    design = fit.design
    if by is None:
        cell = group_equal_rows(design.covariates.matrices[LOCATION])
    elif by in design.covariate_names:
        cell = pd.factorize(design.fitted_frame[by], use_na_sentinel=False)[0]
    else:
        raise unknown("covariate", by, design.covariate_names)
    failures = np.bincount(cell, fit.problem.units * fit.problem.lifetimes.event)
    testable = np.flatnonzero(failures >= _FEWEST_FAILURES)
    if len(testable) < 2 or cell.max() >= _MOST_CELLS:
        raise InputError(
            f"A test of a common shape needs 2 to {_MOST_CELLS} levels of stress with at least two "
            f"failures each; there are {cell.max() + 1}, of which {len(testable)} have as many. "
            "For a continuous stress use test_effect()." + advice("by", "Or name one with by=.")
        )
    indicators = (cell[:, None] == testable[1:]).astype(float)
    return chi_square_test(fit, *slope_test(fit, indicators))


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
def _straight_scale(design: Design, rows: pd.DataFrame, stress: str) -> str:
    """Return the scale on which the formula's first column of the stress is a line, if any is."""
    matrix = design.encode(rows)[0].matrices[LOCATION]
    if len(matrix) < len(rows):
        return "linear"
    varies = np.ptp(matrix, 0) > 0
    if not varies.any():
        return "linear"
    column = matrix[:, varies.argmax()]
    for name, (forward, _) in _SCALES.items():
        levels = forward(rows[stress].to_numpy())
        if (np.diff(levels) > 0).all() and np.abs(np.corrcoef(levels, column)[0, 1]) > 1 - 1e-10:
            return name
    return "linear"


def _use_conditions(use: Any, stress: str) -> dict[str, Any]:
    """Read `use=`, which is the stress in use, or the covariates in use by name."""
    if isinstance(use, Mapping | pd.Series):
        return dict(use)
    return {} if use is None else {stress: use}


def _commonest(fit: FittedModel, name: str) -> Any:
    frame = fit.design.fitted_frame
    weight = pd.Series(fit.problem.lifetimes.weight, frame.index)
    return weight.groupby(frame[name].to_numpy()).sum().idxmax()


def stress_grid(fit: FittedModel, stress: str | None, use: Any) -> StressGrid:
    """Return rows that span the tested stresses and that in use.

    The other covariates are held at their values in use, or else at their commonest.
    """
    frame = fit.design.fitted_frame
    names = fit.design.covariate_names
    numeric = [name for name in names if kind_of(frame[name]) in "if"]
    if stress is None:
        if not numeric:
            raise InputError("A life-stress plot needs a numeric covariate.")
        stress = numeric[0]
    if stress not in numeric:
        raise unknown("numeric covariate", stress, numeric)

    in_use = _use_conditions(use, stress)
    others = [name for name in names if name != stress]
    held = {name: in_use[name] if name in in_use else _commonest(fit, name) for name in others}
    levels = frame[stress].to_numpy(float)
    stress_in_use = None
    if stress in in_use:
        stress_in_use = float(read_numbers("use", in_use[stress]))
        levels = np.r_[levels, stress_in_use]
    low, high = np.nanmin(levels), np.nanmax(levels)

    trial_rows = pd.DataFrame(held | {stress: np.linspace(low, high, 9)})
    with warnings_opening_with(None):
        scale_name = _straight_scale(fit.design, trial_rows, stress)
    forward, back = _SCALES[scale_name]
    grid = np.r_[low, back(np.linspace(forward(low), forward(high), 40))[1:-1], high]
    # matplotlib knows these two scales by name.
    scale = scale_name if scale_name in ("linear", "log") else _SCALES[scale_name]
    return StressGrid(stress, pd.DataFrame(held | {stress: grid}), stress_in_use, held, scale)


@np.errstate(all="ignore")
def tested_units(
    fit: FittedModel, grid: StressGrid, q: float
) -> tuple[tuple[Array, Array, Array], bool]:
    """Return each unit's stress, time and event, and whether any time has been converted.

    A time is converted to the held covariates by the ratio of the quantiles `q`, and from a history
    to its last step.
    """
    last = fit.problem.is_last
    data = at_last_covariates(fit)
    frame = fit.design.fitted_frame[last]
    request = Request.checked("quantile", None, q)
    log_ratio = np.zeros(len(frame))
    if grid.held:
        with warnings_opening_with(None):
            as_tested = Rows.of(fit, frame).values(request, fit.theta)[:, 0]
            as_held = Rows.of(fit, frame.assign(**grid.held)).values(request, fit.theta)[:, 0]
        log_ratio = np.where(as_tested == as_held, 0.0, as_held - as_tested)
    is_converted = bool(log_ratio.any() or fit.problem.covariates.extra_shapes)
    times = np.exp(data.log_time[last] + log_ratio)
    return (frame[grid.stress].to_numpy(float), times, data.event[last]), is_converted
