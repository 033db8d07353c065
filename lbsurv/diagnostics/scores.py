"""How well a fit predicts some rows: log score, Brier score and concordance."""

import numpy as np
import pandas as pd

from lbsurv.argument_types import Data
from lbsurv.design.covariates import Covariates
from lbsurv.design.histories import doubts_on_histories, with_history
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.outcomes import counted_rows, outcomes_in, with_clusters_in
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics.concordance import concordance
from lbsurv.errors import DataWarning, InputError, warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.posterior import row_log_likelihoods
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.threads import over_blocks
from lbsurv.numerics.tiles import slices
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.row_errors import refuse, rows_text

SCORES = ["log_score", "brier", "concordance"]
# The Brier score is averaged over this many times.
_TIMES = 20
# They end at this quantile of the observed times, after which the censoring weights are unstable.
_LAST_SHARE = 0.9
_ROWS_AT_ONCE = 6000


def scoring_times(data: Lifetimes) -> Array:
    """Return the middles of equal steps up to the 90% quantile of the observed times."""
    last = np.quantile(data.log_time, _LAST_SHARE, weights=data.weight, method="inverted_cdf")
    return np.exp(last) * (np.arange(_TIMES) + 0.5) / _TIMES


@np.errstate(all="ignore")
def held_out_values(
    fit: FittedModel, covariates: Covariates, data: Lifetimes, times: Array
) -> Array:
    """Return, for each row, its log-likelihood and then its log cumulative hazard at each time."""
    problem, theta = fit.problem, fit.theta
    table = np.empty((len(data), 1 + len(times)))
    request = Request("cumhazard", times, "time")
    if not problem.weights.are_counts:
        data = data.with_sampling_weights()
    if problem.has_frailty:
        table[:, 0] = row_log_likelihoods(problem, theta, covariates, data)

    def fill(rows: slice) -> None:
        block = covariates.take(rows)
        if not problem.has_frailty:
            table[rows, 0] = row_log_likelihoods(problem, theta, block, data.take(rows))
        table[rows, 0][fit.has_negative_hazard(block)] = -np.inf
        laws = RowLaws.fitted(problem, block, theta)
        table[rows, 1:] = working_values(laws, request, np.zeros((1, 1)))

    over_blocks(fill, slices(len(data), _ROWS_AT_ONCE), len(data))
    # The Jacobian turns the density of log time into that of time.
    table[:, 0] -= np.where(data.exact, data.log_lower, 0.0)
    return table


@np.errstate(all="ignore")
def _brier(survival: Array, data: Lifetimes, times: Array) -> float:
    """Return the integrated Brier score of Graf et al. (1999), as a mean over the times.

    The inverse probability of censoring weights come from the censoring Kaplan-Meier curve.
    """
    time = data.log_time
    log_times = np.log(times)
    censoring = RiskTable.of(time, data.right, data.weight, data.log_entry, ties_leave_first=True)
    uncensored = censoring.survival
    failed = data.event[:, None] * survival**2 / uncensored[censoring.steps_before(time), None]
    alive = (1 - survival) ** 2 / uncensored[censoring.steps_by(log_times)]
    return float(
        np.average(np.where(time[:, None] > log_times, alive, failed), 0, data.weight).mean()
    )


@np.errstate(all="ignore")
def scores_from(values: Array, data: Lifetimes, times: Array, subject: Array | None) -> list[float]:
    """Return the three `SCORES`, with NaN for one that these data do not define."""
    first = slice(None) if subject is None else np.unique(subject, return_index=True)[1]
    log_score = float(data.weight @ values[:, 0] / data.weight[first].sum())
    if not data.is_plain or np.isnan(log_score):
        return [log_score, np.nan, np.nan]
    has_brier = data.has_times and not data.late.any()
    brier = _brier(np.exp(-np.exp(values[:, 1:])), data, times) if has_brier else np.nan
    try:
        return [log_score, brier, concordance(data, -values[:, 1:].mean(1))]
    except InputError:
        return [log_score, brier, np.nan]


def rows_with_outcomes(
    fit: FittedModel, newdata: Data | None
) -> tuple[Covariates, Lifetimes, Array | None]:
    """Return the covariates, lifetimes and subjects of new data, or else of the fitted rows."""
    if newdata is None:
        return fit.problem.covariates, fit.problem.lifetimes, fit.problem.subject
    table = counted_rows(fit.design, newdata)
    name = fit.design.specification.id
    covariates, complete, index = fit.encode(table)
    refuse(index, ~complete, "A covariate is missing", "Drop or fill those rows.")
    if not len(index):
        raise InputError("newdata has no rows.")
    is_joined = name in table.columns and not fit.design.specification.recurrent
    subject = pd.factorize(table[name])[0] if is_joined else None
    data = with_clusters_in(fit.design, table, outcomes_in(fit.design, table))
    if fit.design.specification.exposure and subject is not None:
        for doubt in doubts_on_histories(subject, data, index):
            warn(doubt, DataWarning)
        covariates = with_history(covariates, subject, data.log_entry)
    elif fit.design.specification.exposure and fit.problem.subject is not None and data.late.any():
        raise InputError(f"newdata needs the column {name!r}, which joins its rows into histories.")
    if (blank := data.right & (data.log_lower == data.log_entry)).any():
        warn(f"Left out {rows_text(index, blank)}, censored with no time at risk.", DataWarning)
        return (
            covariates.take(~blank),
            data.take(~blank),
            None if subject is None else subject[~blank],
        )
    return covariates, data, subject


def score(fit: FittedModel, newdata: Data | None) -> pd.Series:
    covariates, data, subject = rows_with_outcomes(fit, newdata)
    times = scoring_times(data)
    values = held_out_values(fit, covariates, data, times)
    return pd.Series(scores_from(values, data, times, subject), SCORES)
