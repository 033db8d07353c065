"""Each covariate's effect on a scale that all models share: its average hazard ratio."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.design.covariates import INTERCEPT, LOCATION, Covariates
from lbsurv.errors import check_fraction
from lbsurv.inference.covariance import Covariance, normal_quantile
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.tail_areas import heavy_members, mixture_ends, share_above
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import AveragedFit

_SHARE_OF_EVENTS = 0.9


def effect_period(fit: Fit) -> tuple[float, float]:
    """From the first entry until most of the events have happened."""
    data = fit.problem.lifetimes
    times, weight = data.log_time[data.event], data.weight[data.event]
    end = np.quantile(times, _SHARE_OF_EVENTS, weights=weight, method="inverted_cdf")
    return float(np.exp(data.log_entry.min())), float(np.exp(end))


def _contrasts(fit: Fit, names: list[str]) -> tuple[Covariates, Array]:
    """Two rows for each column, with the others at their means, and the distance between them."""
    given, weight = fit.design.covariates, fit.problem.lifetimes.weight
    count, distances = 2 * len(names), []
    matrices = {k: np.tile(np.average(m, 0, weight), (count, 1)) for k, m in given.matrices.items()}
    for i, name in enumerate(names):
        column = given.matrices[LOCATION][:, given.columns[LOCATION].index(name)]
        mean = np.average(column, weights=weight)
        spread = np.sqrt(np.average((column - mean) ** 2, weights=weight))
        spread = spread if np.ptp(column) else 1.0
        ends = [0, 1] if np.isin(column, (0, 1)).all() else [mean - spread / 2, mean + spread / 2]
        distances.append(ends[1] - ends[0])
        for key in (key for key, own in given.columns.items() if name in own):
            matrices[key][2 * i : 2 * i + 2, given.columns[key].index(name)] = ends
    offset = np.full(count, np.average(given.offset, weights=weight))
    return fit.problem.arranged(replace(given, matrices=matrices, offset=offset)), np.array(
        distances
    )


def log_cumhazards(fit: Fit, covariates: Covariates, theta: Array) -> Array:
    """Over the `effect_period`."""
    start, end = effect_period(fit)
    laws, request = (
        RowLaws.fitted(fit.problem, covariates, theta),
        Request.checked("cumhazard", end, None),
    )
    return working_values(laws, request, np.full((1, 1), start))[:, 0]


def _log_ratios(fit: Fit, covariates: Covariates, distances: Array, theta: Array) -> Array:
    totals = log_cumhazards(fit, covariates, theta)
    return (totals[1::2] - totals[::2]) / distances


@np.errstate(over="ignore")
def average_hazard_ratios(fit: AveragedFit, alpha: float) -> pd.DataFrame:
    """The ratio of cumulative hazards over `effect_period`, for one unit of each column."""
    check_fraction("alpha", alpha)
    names = [name for name in fit.design.encoders[LOCATION].plain_columns if name != INTERCEPT]
    columns = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper", "p"]
    if not names:
        return pd.DataFrame(columns=columns, dtype=float)
    weights, chosen = heavy_members(fit)
    members = [fit.fits[name] for name in chosen]
    functions = [partial(_log_ratios, member, *_contrasts(member, names)) for member in members]
    pairs = list(zip(members, functions, strict=True))
    values = np.array([function(member.estimate.theta) for member, function in pairs])
    errors = np.array([Covariance(member).error_of(function) for member, function in pairs])
    ends = values + normal_quantile(alpha) * np.array([-errors, errors])
    ratios = np.exp([weights @ values, *mixture_ends(weights, values, ends, alpha)])
    tail = np.minimum(
        *(share_above(weights, sign * values, errors, errors, 0.0) for sign in (1, -1))
    )
    return pd.DataFrame(np.column_stack([*ratios, 2 * tail]), names, columns)
