"""Predicted against observed risk, and the hazard that the data show without a model."""

import numpy as np
import pandas as pd
from scipy import ndimage, special

from lbsurv.argument_types import Data, Time
from lbsurv.arguments import SETTINGS, read_positive
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics.nonparametric import observed_survival, require_plain_lifetimes
from lbsurv.diagnostics.scores import held_out_values, rows_with_outcomes
from lbsurv.errors import InputError
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array

# The hazard is smoothed over so many bins of time.
_BINS = 200
# It is too noisy to show with fewer events in all, or where fewer units are at risk.
_FEWEST_EVENTS = 10
_FEWEST_AT_RISK = 20


@np.errstate(all="ignore")
def _observed_risk(data: Lifetimes, time: float) -> list[float]:
    """Return the observed risk by a time, and Greenwood's 95% limits on the log-log scale.

    The limits are NaN unless the rows have failure times.
    """
    curve = observed_survival(data)
    alive = curve.survival[np.searchsorted(curve.times, time * (1 + 1e-12), "right") - 1]
    if time > curve.times[-1] * (1 + 1e-12) and alive > 0:
        return [np.nan] * 3
    if not data.has_times:
        return [1 - alive, np.nan, np.nan]
    table = RiskTable.of_lifetimes(data)
    error = np.sqrt(table.greenwood_variance[table.steps_by(np.log(time))])
    factor = np.exp(special.ndtri(0.975) * error / np.log(alive))
    return [1 - alive, 1 - alive**factor, 1 - alive ** (1 / factor)]


def calibration(
    fit: FittedModel, time: Time | None, newdata: Data | None, n_groups: int
) -> tuple[pd.DataFrame, float]:
    """Tabulate predicted and observed risk by a time, in groups of predicted risk.

    Return that time too. By default it is the median time of the events.
    """
    SETTINGS.check_count("groups", n_groups)
    covariates, data, _ = rows_with_outcomes(fit.first_events, newdata)
    require_plain_lifetimes(data, "Calibration")
    if data.late.any():
        raise InputError("Calibration needs rows that are followed from time 0; use score().")
    if time is None:
        seen = data.event if data.event.any() else np.ones(len(data), bool)
        weights = fit.design.weights.for_new_rows(data.weight)
        time = np.exp(weights.quantiles(data.log_time[seen], data.weight[seen], 0.5))
    time = read_positive("time", time, is_time=True)
    risk = -np.expm1(-np.exp(held_out_values(fit, covariates, data, np.array([time]))[:, 1]))
    shares = np.arange(1, n_groups) / n_groups
    group = np.searchsorted(
        np.quantile(risk, shares, weights=data.weight, method="inverted_cdf"), risk
    )
    rows = []
    for number in np.unique(group):
        in_group = group == number
        predicted = np.average(risk[in_group], weights=data.weight[in_group])
        rows.append([predicted, *_observed_risk(data.take(in_group), time)])
    return pd.DataFrame(rows, columns=["predicted", "observed", "lower", "upper"]), time


@np.errstate(all="ignore")
def smoothed_hazard(data: Lifetimes) -> tuple[Array, Array] | None:
    """Return times and a kernel estimate of the hazard, or None if the data allow none.

    It is the failures over the time at risk, both smoothed by a Gaussian kernel.
    """
    if not (data.has_times and data.is_plain) or data.weight @ data.event < _FEWEST_EVENTS:
        return None
    time, entry = np.exp(data.log_time), np.exp(data.log_entry)
    edges = np.linspace(entry.min(), time.max(), _BINS + 1)

    def total_time_before_edges(ends: Array) -> Array:
        weight, moment = (np.histogram(ends, edges, weights=data.weight * v)[0] for v in (1, ends))
        return np.cumsum(moment) + edges[1:] * (data.weight.sum() - np.cumsum(weight))

    exposure = np.diff(total_time_before_edges(time) - total_time_before_edges(entry), prepend=0.0)
    events = np.histogram(time, edges, weights=data.weight * data.event)[0]
    spread = np.diff(np.searchsorted(np.cumsum(events), np.array([0.25, 0.75]) * events.sum()))[0]
    # The bandwidth, in bins, is like Silverman's: a multiple of the interquartile range and n^-1/5.
    width = max(0.6 * spread * min(events.sum(), 1e4) ** -0.2, 1.0)
    failed, at_risk = (
        ndimage.gaussian_filter1d(v, width, mode="constant") for v in (events, exposure)
    )
    enough = exposure > min(_FEWEST_AT_RISK * (edges[1] - edges[0]), exposure.max() / 5)
    return (edges[1:] + edges[:-1]) / 2, np.where(enough, failed / at_risk, np.nan)
