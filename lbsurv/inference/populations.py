"""Survival and restricted means, averaged over a population."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.design.columns import as_labels, refuse
from lbsurv.design.covariates import LOCATION
from lbsurv.design.frames import as_frame
from lbsurv.errors import InputError, check_choice, unknown
from lbsurv.inference.prediction import Estimand
from lbsurv.inference.quantities import Request, Scale, working_values
from lbsurv.inference.rows import Conditions, Rows
from lbsurv.model.mixture import MixtureProblem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import rule_for_monotone
from lbsurv.verdict.fit import Fit

_MOST_DEFAULT_LEVELS = 10
# Rows that differ in one predictor are merged into this many bins of it: for values, and errors.
_FINE_BINS, _ROUGH_BINS = 20_000, 100
_CELLS_AT_ONCE = 200_000


def _populations(
    fit: Fit,
    variable: str | None,
    values: Sequence[Any] | None,
    newdata: Any,
    conditions: Conditions,
) -> tuple[list[Rows], pd.Index]:
    """The subjects as they were on entry, with the variable set to each value in turn."""
    design = fit.design
    if newdata is None:
        frame = design.fitted_frame[fit.problem.is_first]
    else:
        frame = design.one_row_per_subject(as_frame(newdata, "newdata"))
    if variable is None:
        frames, index = [frame], pd.Index(["all"])
    elif variable not in design.covariate_names:
        raise unknown("covariate", variable, design.covariate_names)
    else:
        if values is None:
            column = design.frame[variable]
            values = as_labels(column, variable, not design.scope.version_1).cat.categories.tolist()
            values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
            if len(values) > _MOST_DEFAULT_LEVELS:
                raise InputError(
                    f"{variable!r} has {len(values)} values; choose some with values=."
                )
        index = pd.Index(
            list(values) if pd.api.types.is_list_like(values) else [values], name=variable
        )
        frames = [frame.assign(**{variable: value}) for value in index]
    if conditions.waning is not None:
        if variable is None:
            raise InputError("waning= needs a variable, whose first value the others wane to.")
        conditions = replace(conditions, reference={variable: index[0]})
    populations = [Rows.of(fit, each, conditions) for each in frames]
    for rows in populations:
        refuse(
            rows.index,
            rows.place < 0,
            "The population has missing covariates",
            "Drop or fill those rows.",
        )
    return populations, index


def _binned(rows: Rows, weight: Array, count: int) -> tuple[Rows, Array]:
    """Rows of nearly the same predictor as one, at their mean covariates."""
    problem, covariates = rows.fit.problem, rows.covariates
    is_simple = covariates.matrices.keys() <= {LOCATION, problem.main_key} and not (
        rows.life_table or rows.waning or isinstance(problem, MixtureProblem)
    )
    if len(weight) <= count or not is_simple:
        return rows, weight
    predictor = problem.linear_predictor(rows.fit.estimate.theta, covariates)
    # Half the edges are quantiles, so that one far row cannot make the bins wide.
    shares = np.linspace(0, 1, count // 2)
    ranked = np.sort(predictor)
    edges = np.r_[
        ranked[(shares * (len(ranked) - 1)).astype(int)], ranked[0] + shares * np.ptp(ranked)
    ]
    group = np.unique(np.searchsorted(np.sort(edges), predictor), return_inverse=True)[1]
    total = np.bincount(group, weight)

    def means(matrix: Array) -> Array:
        sums = [np.bincount(group, weight * column) for column in matrix.T]
        return (np.reshape(sums, (-1, len(total))) / total).T

    merged = replace(
        covariates,
        matrices={key: means(matrix) for key, matrix in covariates.matrices.items()},
        offset=means(covariates.offset[:, None])[:, 0],
    )
    return replace(rows, covariates=merged), total


@np.errstate(all="ignore")
def _mean_curve(rows: Rows, weight: Array, which: str, theta: Array, times: Array) -> Array:
    laws, parts = rows.laws(theta), []
    for some in np.array_split(
        times, min(len(times), 1 + len(times) * len(weight) // _CELLS_AT_ONCE)
    ):
        request = Request(which, some, "time")
        parts.append(weight @ request.scale.back(working_values(laws, request, rows.given[:1])))
    return np.concatenate(parts) / weight.sum()


def _averages(rows: Rows, weight: Array | None, request: Request) -> list[Callable[[Array], Array]]:
    """A fine and a rough function of theta, for the average as a share of its greatest value."""
    weight, times = np.bincount(rows.place, weight).astype(float), request.points
    which = "survival" if request.which == "rmst" else request.which
    fine, rough = (
        partial(_mean_curve, *_binned(rows, weight, n), which) for n in (_FINE_BINS, _ROUGH_BINS)
    )
    if request.which != "rmst" or not times.any():
        return [partial(curve, times=times) for curve in (fine, rough)]
    nodes, shares = rule_for_monotone(partial(rough, rows.fit.estimate.theta), times)

    def area(curve: Callable[..., Array], theta: Array) -> Array:
        return np.where(times > 0, shares @ curve(theta, nodes), 1.0)

    return [partial(area, curve) for curve in (fine, rough)]


def standardised(
    fit: Fit,
    variable: str | None,
    values: Sequence[Any] | None,
    which: str,
    times: Any,
    newdata: Any,
    difference: bool,
    conditions: Conditions,
    weight: Array | None = None,
) -> Estimand:
    """`weight` goes with the rows of `newdata`. A `given` in the conditions is one time for all."""
    check_choice("value for which", which, ("survival", "cdf", "rmst"))
    request = Request.checked(which, times, None)
    if not np.isfinite(request.points).all():
        raise InputError("times must be finite.")
    populations, index = _populations(fit, variable, values, newdata, conditions)
    if difference and len(index) < 2:
        raise InputError("difference=True needs a variable with at least two values.")
    weight = fit.problem.lifetimes.weight[fit.problem.is_first] if newdata is None else weight
    span = request.points if which == "rmst" else np.ones(len(request.points))
    undetermined = np.array([rows.undetermined.any() for rows in populations])

    def working(averages: Sequence[Callable[[Array], Array]], theta: Array) -> Array:
        shares = np.clip([average(theta) for average in averages], 0, 1)
        return np.arctanh(shares[1:] - shares[0]) if difference else special.logit(shares)

    pairs = [_averages(rows, weight, request) for rows in populations]
    fine, rough = (partial(working, each) for each in zip(*pairs, strict=True))
    if difference:
        scale = Scale(lambda x: span * np.tanh(x), lambda x: span / np.cosh(x) ** 2)
        index = pd.Index([f"{value} - {index[0]}" for value in index[1:]], name=variable)
        undetermined = undetermined[1:] | undetermined[0]
    else:
        scale = Scale(
            lambda x: span * special.expit(x), lambda x: span * special.expit(x) * special.expit(-x)
        )
    label = f"difference in {which}" if difference else f"standardised {which}"
    return Estimand(fine, undetermined, scale, request, index, label, populations[0], rough)
