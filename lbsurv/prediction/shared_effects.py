"""Each covariate's effect on a scale that all models share: its average hazard ratio."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT, LOCATION, Covariates
from lbsurv.errors import check_fraction
from lbsurv.fitting.averaged_fit import AveragedFit, heavy_members
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.tail_areas import mixture_limits
from lbsurv.model.posterior import with_effects
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.effects import EffectBands, effect_bands, effects, linear_effects
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws


def effect_period(fit: FittedModel) -> tuple[float, float]:
    """Return the period from the first entry until most of the events have happened."""
    data = fit.problem.lifetimes
    times, weight = data.log_time[data.event], data.weight[data.event]
    end = np.quantile(times, policy.EFFECT_PERIOD_SHARE, weights=weight, method="inverted_cdf")
    return float(np.exp(data.log_entry.min())), float(np.exp(end))


def _varied(
    fit: FittedModel, changes: Sequence[pd.DataFrame], offset: Array | None = None
) -> Covariates:
    """Return a row at the fitted means for each row of the changes.

    A change sets some columns, in whichever formula has them.
    """
    given = fit.design.covariates
    weight = fit.problem.lifetimes.weight
    count = sum(map(len, changes))
    start = 0
    matrices = {k: np.tile(np.average(m, 0, weight), (count, 1)) for k, m in given.matrices.items()}
    for change in changes:
        for key, names in given.columns.items():
            shared = [name for name in change if name in names]
            places = [names.index(name) for name in shared]
            matrices[key][start : start + len(change), places] = change[shared]
        start += len(change)
    if offset is None:
        offset = np.full(count, np.average(given.offset, weights=weight))
    varied = fit.problem.arranged(replace(given, matrices=matrices, offset=offset))
    # As in a fit's own table, a ratio is that within a cluster.
    return with_effects(varied, np.zeros(count))


def averaged_log_ratios(
    fit: FittedModel,
    changes: Sequence[pd.DataFrame],
    contrast: Callable[[Array], Array],
    alpha: float,
    offset: Array | None = None,
) -> EffectBands:
    """Contrast the changed rows' log cumulative hazards over `effect_period`."""
    start, end = effect_period(fit)
    request = Request.checked("cumhazard", end, None)
    count = len(contrast(np.zeros(sum(map(len, changes)))))

    def effect_of(member: Fit) -> Estimand:
        covariates = _varied(member, changes, offset)

        def function(theta: Array) -> Array:
            laws = RowLaws.fitted(member.problem, covariates, theta)
            totals = working_values(laws, request, np.full((1, 1), start))
            return contrast(totals.reshape(*theta.shape[:-1], -1))

        return effects(function, count)

    return effect_bands(fit, effect_of, alpha)


@np.errstate(all="ignore")
def averaged_frailties(fit: AveragedFit, limits_of: Callable[[str], Array], alpha: float) -> Array:
    """Return the log of each cluster's hazard ratio to one of frailty 1, and its limits.

    `limits_of` gives a member's log frailties with their limits.
    """
    start, end = effect_period(fit)
    weights, names = heavy_members(fit)

    def of_member(name: str) -> Array:
        member = fit.fits[name]
        if not member.problem.has_frailty:
            return np.zeros((3, 1))
        effects = np.r_[0.0, limits_of(name).ravel()]
        rows = with_effects(_varied(member, [pd.DataFrame(index=range(len(effects)))]), effects)
        laws = RowLaws.fitted(member.problem, rows, member.theta)
        totals = working_values(
            laws, Request.checked("cumhazard", end, None), np.full((1, 1), start)
        )
        centre, *ends = (totals[1:] - totals[0]).reshape(3, -1)
        return np.array([centre, *np.sort(ends, 0)])

    values, *ends = np.stack(np.broadcast_arrays(*map(of_member, names)), 1)
    return np.array([weights @ values, *mixture_limits(weights, values, np.array(ends), alpha)])


def _typical_pair(column: Array, weight: Array) -> list[float]:
    """Return 0 and 1 for an indicator, and otherwise two values one SD apart."""
    if np.isin(column, (0, 1)).all():
        return [0.0, 1.0]
    mean = np.average(column, weights=weight)
    spread = np.sqrt(np.average((column - mean) ** 2, weights=weight)) if np.ptp(column) else 1.0
    return [mean - spread / 2, mean + spread / 2]


@np.errstate(over="ignore")
def average_hazard_ratios(fit: AveragedFit, alpha: float) -> pd.DataFrame:
    """Tabulate the ratio of cumulative hazards over `effect_period`, per unit of a column."""
    check_fraction("alpha", alpha)
    plain = fit.design.encoders[LOCATION].plain_columns
    matrix = fit.design.covariates.matrices
    pairs = {
        name: _typical_pair(matrix[LOCATION][:, j], fit.problem.lifetimes.weight)
        for j, name in enumerate(plain)
        if name != INTERCEPT
    }
    columns = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper", "p"]
    if not pairs:
        return pd.DataFrame(columns=columns, dtype=float)
    changes = [pd.DataFrame({name: pair}) for name, pair in pairs.items()]
    distances = np.ptp(list(pairs.values()), 1)
    bands = averaged_log_ratios(
        fit, changes, lambda totals: (totals[..., 1::2] - totals[..., ::2]) / distances, alpha
    )
    table = pd.DataFrame(np.exp(bands.with_limits).T, list(pairs), columns[:3])
    return table.assign(p=bands.pvalue)


def average_coefficients(fit: AveragedFit, columns: Sequence[str], alpha: float) -> pd.DataFrame:
    """Tabulate the coefficients of log time, if every member is an accelerated-time model."""

    def effect_of(member: Fit) -> Estimand:
        places = [member.problem.places[LOCATION, column] for column in columns]
        return linear_effects(np.eye(len(member.theta))[places])

    bands = effect_bands(fit, effect_of, alpha)
    return pd.DataFrame(bands.with_limits.T, columns, ["coef", "ci_lower", "ci_upper"])
