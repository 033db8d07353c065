"""Accelerated life tests: acceleration factors, life against stress, and a common shape."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers
from lbsurv.design.columns import kind_of
from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import InputError, advice, check_fraction, listed, unknown
from lbsurv.formula.stresses import STRESS_TERMS
from lbsurv.inference.likelihood_ratio import LRTest, chi_square_test
from lbsurv.inference.time_varying import slope_test
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.distinct import alike_rows
from lbsurv.prediction.estimands import Estimand, ratio
from lbsurv.prediction.quantities import Request
from lbsurv.verdict.fit import Fit

_MOST_CELLS, _FEWEST_FAILURES = 30, 2


def has_stress_terms(design: Design) -> bool:
    return any(f.calls & STRESS_TERMS.keys() for f in design.encoders[LOCATION].terms.expressions)


def acceleration(fit: Fit, test: Any, use: Any, q: float) -> Estimand:
    check_fraction("q", q)
    request = Request.checked("quantile", None, q)
    label = "acceleration factor"
    return ratio(fit, request, test, use, label, -1, Request(label, request.points, None))


def common_shape(fit: Fit, by: str | None) -> LRTest:
    """Levels with too few failures for a shape of their own share the first level's."""
    design, data = fit.design, fit.problem.lifetimes
    if by is None:
        cell = alike_rows(design.covariates.matrices[LOCATION])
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


class StressGrid(NamedTuple):
    """`rows` run over the stress, and `shown` marks the fitted rows at their other covariates."""

    stress: str
    rows: pd.DataFrame
    use: float | None
    shown: Array


def stress_grid(fit: Fit, stress: str | None, use: Any) -> StressGrid:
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
    if absent := [name for name in names if name not in (stress, *use)]:
        raise InputError(f"Give the use condition of {listed(absent)} too, as in use={{...}}.")
    level = float(read_numbers("use", use[stress])) if stress in use else None
    levels = np.r_[frame[stress].to_numpy(float), np.nan if level is None else level]
    grid = np.linspace(np.nanmin(levels), np.nanmax(levels), 40)
    same = [(frame[name] == use[name]).to_numpy() for name in names if name != stress]
    shown = np.all([np.ones(len(frame), bool), *same], 0)
    return StressGrid(stress, pd.DataFrame(use | {stress: grid}), level, shown)
