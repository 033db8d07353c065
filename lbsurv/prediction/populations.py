"""Survival and restricted means, averaged over a population."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.design.columns import as_labels
from lbsurv.design.covariates import LOCATION
from lbsurv.design.outcomes import counted_rows, weights_in
from lbsurv.errors import InputError, check_choice, unknown
from lbsurv.model.mixture import MixtureProblem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.quadrature import rule_for_monotone
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import SURVIVAL_SCALE, Request, Scale, working_values
from lbsurv.prediction.rows import Conditions, Rows
from lbsurv.row_errors import refuse
from lbsurv.verdict.fit import Fit

_MOST_DEFAULT_LEVELS = 10
# Rows that differ in one predictor are merged into this many bins of it: for values, and errors.
_FINE_BINS, _ROUGH_BINS = 20_000, 100
_CELLS_AT_ONCE = 200_000
# From theta and times to a log cumulative hazard.
Curve = Callable[[Array, Array], Array]


def _populations(
    fit: Fit,
    variable: str | None,
    values: Sequence[Any] | None,
    newdata: Any,
    conditions: Conditions,
) -> tuple[list[Rows], pd.Index, Array]:
    """The subjects as they were on entry, with the variable set to each value in turn; those
    values; and the subjects' weights."""
    design = fit.design
    if newdata is None:
        frame = design.fitted_frame[fit.problem.is_first]
    else:
        frame = design.one_row_per_subject(counted_rows(design, newdata))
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
    return populations, index, weights_in(design, frame)


def _binned(rows: Rows, weight: Array, count: int) -> tuple[Rows, Array]:
    """Rows of nearly the same predictor as one, at their mean covariates."""
    problem, covariates = rows.fit.problem, rows.covariates
    is_simple = covariates.matrices.keys() <= {LOCATION, problem.main_key} and not (
        rows.expected or rows.waning or isinstance(problem, MixtureProblem)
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
def _mean_curve(rows: Rows, weight: Array, theta: Array, times: Array) -> Array:
    """The log cumulative hazard of the population as a whole, exact in both tails."""
    laws, shares, parts = rows.laws(theta), weight / weight.sum(), []
    for some in np.array_split(
        times, min(len(times), 1 + len(times) * len(weight) // _CELLS_AT_ONCE)
    ):
        own = np.exp(working_values(laws, Request("cumhazard", some, "time"), rows.given[:1]))
        failed = shares @ -np.expm1(-own)
        total = -np.log1p(-failed)
        if (late := failed > 0.9).any():
            least = own[:, late].min(0)
            rest = np.log(shares @ np.exp(least - own[:, late]))
            total[late] = np.where(least == np.inf, np.inf, least - rest)
        parts.append(np.log(total))
    return np.concatenate(parts)


def _share_alive(curve: Curve, times: Array, theta: Array) -> Array:
    return SURVIVAL_SCALE.back(curve(theta, times))


def _shares_of(curves: Sequence[Curve], request: Request, theta: Array) -> list[Any]:
    """For a fine and a rough curve, the request as a share of its greatest value, by theta."""
    times = request.points
    if request.which != "rmst":
        return [lambda theta, c=curve: request.scale.back(c(theta, times)) for curve in curves]
    if not times.any():
        return [lambda theta: np.ones(len(times))] * 2
    nodes, shares = rule_for_monotone(partial(_share_alive, curves[1], theta=theta), times)

    def area(curve: Curve, theta: Array) -> Array:
        return np.where(times > 0, shares @ _share_alive(curve, nodes, theta), 1.0)

    return [partial(area, curve) for curve in curves]


def _log_cumhazards(curves: Sequence[Curve], times: Array, theta: Array) -> Array:
    return np.array([curve(theta, times) for curve in curves])


def _curve_of(
    estimand_of: Callable[..., Estimand], curves: Sequence[Sequence[Curve]], times: Array
) -> Estimand:
    fine, rough = (partial(_log_cumhazards, each, times) for each in zip(*curves, strict=True))
    return estimand_of(function=fine, rough=rough)


def standardised(
    fit: Fit,
    variable: str | None,
    values: Sequence[Any] | None,
    which: str,
    times: Any,
    newdata: Any,
    difference: bool,
    conditions: Conditions,
) -> Estimand:
    """A `given` in the conditions is one time for all."""
    check_choice("value for which", which, ("survival", "cdf", "rmst"))
    request = Request.checked(which, times, None)
    if not np.isfinite(request.points).all():
        raise InputError("times must be finite.")
    populations, index, weight = _populations(fit, variable, values, newdata, conditions)
    if difference and len(index) < 2:
        raise InputError("difference=True needs a variable with at least two values.")
    undetermined = np.array([rows.undetermined.any() for rows in populations])
    curves = [
        [
            partial(_mean_curve, *_binned(rows, np.bincount(rows.place, weight), n))
            for n in (_FINE_BINS, _ROUGH_BINS)
        ]
        for rows in populations
    ]
    span = request.points if which == "rmst" else np.ones(len(request.points))
    label, scale = f"standardised {which}", request.scale
    if difference:
        scale = Scale(lambda x: span * np.tanh(x), lambda x: span / np.cosh(x) ** 2)
        index = pd.Index([f"{value} - {index[0]}" for value in index[1:]], name=variable)
        undetermined, label = undetermined[1:] | undetermined[0], f"difference in {which}"
    labels: dict[str, Any] = {"scale": scale, "request": request, "index": index, "label": label}
    estimand_of = partial(Estimand, undetermined=undetermined, rows=populations[0], **labels)
    if which != "rmst" and not difference:
        curve = partial(_curve_of, estimand_of, curves)
        return replace(curve(request.points), curve=curve)

    def working(averages: Sequence[Callable[[Array], Array]], theta: Array) -> Array:
        shares = np.clip([average(theta) for average in averages], 0, 1)
        return np.arctanh(shares[1:] - shares[0]) if difference else special.logit(shares)

    pairs = [_shares_of(pair, request, fit.estimate.theta) for pair in curves]
    fine, rough = (partial(working, each) for each in zip(*pairs, strict=True))
    return estimand_of(function=fine, rough=rough)
