"""The points and curves of a probability plot."""

from dataclasses import replace

import numpy as np

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.diagnostics.nonparametric import observed_survival, require_whole_law
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.product_limit import hazard_steps
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.populations import standardised
from lbsurv.prediction.quantities import Request, working_values
from lbsurv.prediction.row_laws import RowLaws
from lbsurv.prediction.rows import Conditions
from lbsurv.verdict.fit import Fit

B10 = 0.1
# B10 is drawn if it lies within this factor of the observed times.
_FARTHEST_B10 = 30.0


def plotting_positions(data: Lifetimes, units: Array) -> tuple[Array, Array]:
    """Failure times and the share failed: Johnson's adjusted ranks with Bernard's median.

    Tied failures get one point, at their last rank. With late entry or sampling weights the share
    is the middle of the Kaplan-Meier's step, and for inspections it is Turnbull's at each visit.
    """
    require_whole_law(data, "A probability plot")
    if not data.event.any():
        return np.zeros(0), np.zeros(0)
    if data.has_times and not data.late.any() and np.array_equal(units, data.weight):
        # One more unit that outlives all the others turns Kaplan-Meier's steps into Johnson's.
        columns = (
            (data.log_time, np.inf),
            (data.event, False),
            (data.log_entry, -np.inf),
            (units, 1),
        )
        log_times, hazard = hazard_steps(*(np.r_[pair] for pair in columns))
        rank = (units.sum() + 1) * (1 - np.cumprod(1 - hazard))
        return np.exp(log_times), (rank - 0.3) / (units.sum() + 0.4)
    curve = observed_survival(data)
    failed = 1 - curve.survival
    share = (failed[1:] + failed[:-1]) / 2 if data.has_times else failed[1:]
    shown = (np.diff(failed) > 1e-6 * failed[1:]) & (share < 1 - 1e-6)
    return curve.times[1:][shown], share[shown]


@np.errstate(all="ignore")
def times_to_draw(fit: Fit, rows: Array) -> Array:
    """From before a group's first failure to past its last time, and as far as its B10."""
    data, covariates = fit.problem.lifetimes.take(rows), fit.problem.covariates.take(rows)
    some = covariates.take(slice(None, None, 1 + len(covariates) // 50))
    laws, start = (
        RowLaws.fitted(fit.problem, some, fit.estimate.theta),
        np.exp(data.log_entry.min()),
    )
    lives = working_values(laws, Request.checked("quantile", None, B10), np.full((1, 1), start))
    seen, reach = (
        data.log_time[data.event] if data.event.any() else data.log_time,
        np.log(_FARTHEST_B10),
    )
    lives = lives[(lives > seen.min() - reach) & (lives < data.log_time.max() + reach)]
    ends = np.r_[seen.min(), data.log_time.max(), lives]
    margin = 0.05 * np.ptp(ends) + 0.1
    first = max(np.exp(ends.min() - margin), (start + np.exp(ends.min())) / 2 * (start > 0))
    return np.geomspace(first, np.exp(ends.max() + margin), 80)


def share_failed(rows: Array, times: Array, fit: Fit) -> Estimand:
    """Of a group as a whole, from its first entry."""
    data, frame = fit.problem.lifetimes.take(rows), fit.design.fitted_frame[rows]
    conditions = Conditions(given=np.exp(data.log_entry.min()))
    # Each episode is a row of its own here, so the subjects' column must not thin them.
    names = [*fit.design.covariate_names, *filter(None, [fit.design.specification.weights])]
    frame = frame[list(dict.fromkeys(names))]
    request = Request.checked("cdf", times, None)
    return replace(standardised(fit, request, frame, conditions), rows=None)


@np.errstate(all="ignore")
def fitted_share(fit: Fit, rows: Array, times: Array) -> Array:
    estimand = share_failed(rows, times, fit)
    return estimand.scale.back(estimand.function(fit.estimate.theta))[0]
