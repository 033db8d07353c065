"""Whether a prediction rests on a fragile wall, or on which of several maxima was taken."""

from dataclasses import replace

import numpy as np

from lbsurv import policy
from lbsurv.fitting.averaged_fit import AveragedFit, shared_doubt
from lbsurv.fitting.estimate import DEGENERATE, REGULAR
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.model.posterior import with_effects
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.estimands import Estimand
from lbsurv.prediction.quantities import COUNT, LOG_SCALE, Request, working_values

# A prediction is compared with those under this many other maxima of the likelihood.
_MOST_RIVALS = 4
# A population's count that is this many times a typical unit's is as good as infinite.
_MOST_SKEW = 1e3
# On the working scale, these values map to the ends of a bounded quantity's range.
_ENDS_OF_RANGE = np.array([[-50.0], [50.0]])


def _reaches_wall(fit: FittedModel, estimand: Estimand) -> bool:
    """Whether some time asked for has a higher cumulative hazard than any row in the data."""
    rows = estimand.rows
    request = estimand.request
    if rows is None or not len(rows.given):
        return False
    if request.which == "mean":
        times = np.array([np.finfo(float).max])
    elif request.axis == "time":
        times = request.points
    else:
        return False
    at_last_time = Request("cumhazard", times[np.isfinite(times)].max(initial=0.0)[None], "time")
    data = fit.problem.lifetimes
    law_at = fit.problem.law_at(fit.theta, fit.problem.covariates)
    fitted = law_at(data.log_time, np.arange(len(data)))
    asked = working_values(rows.laws(fit.theta), at_last_time, 0 * rows.given)
    return bool(asked.max() > fitted.log_cumhazard.max() + 1e-6)


def _has_endless_count(fit: FittedModel, estimand: Estimand) -> bool:
    """Whether the population's count is out of all proportion to that of a typical unit."""
    rows = estimand.rows
    theta = fit.theta
    if rows is None or not fit.problem.has_frailty:
        return False
    typical = replace(
        rows, covariates=with_effects(rows.covariates, np.zeros(len(rows.covariates)))
    )
    log_counts = [each.computed(estimand.request, theta) for each in (rows, typical)]
    return bool((log_counts[0] - log_counts[1] > np.log(_MOST_SKEW)).any())


@np.errstate(all="ignore")
def doubt_about_count(model: FittedModel, estimand: Estimand) -> Note | None:
    if estimand.request.which != COUNT or not _has_endless_count(model, estimand):
        return None
    return Note(
        "endless_count",
        "The expected count is infinite or huge: a frailty that multiplies time gives a few "
        "units a great many events.",
        remedy="Use effect='hazard', or frailty_type='gamma'.",
    )


@np.errstate(all="ignore")
def doubt_about_fit(fit: Fit, estimand: Estimand) -> Note | None:
    doubt = _doubt_about_one(fit, estimand)
    if doubt is None:
        return None
    # Pseudo-failures would come before the real ones, and so hold a threshold down.
    can_shrink = not (fit.pseudo or fit.published or fit.problem.family.thresholds)
    return replace(doubt, remedy="Refit with shrink=True." if can_shrink else "Use lbsurv.average.")


@np.errstate(all="ignore")
def doubt_about_average(average: AveragedFit, estimand: Estimand) -> Note | None:
    if estimand.request.which == "mean" and np.isinf(estimand.function(average.theta)).any():
        return Note(
            "infinite_mean",
            "The average has no finite mean, because a member has a cured share or a heavy tail.",
            remedy="Ask for which='rmst' up to a horizon that matters.",
        )
    # Only these can have a doubt, and most predictions need not evaluate any member.
    suspects = {
        id(member): name
        for name, member in average.fits.items()
        if member.estimate.modes[0].n_events_behind_feature
        or member.estimate.rivals(policy.PLAUSIBLE_GAP)
    }
    if sum(average.weights[name] for name in suspects.values()) < policy.MUCH_WEIGHT:
        return None

    def doubt_of(member: Fit) -> Note | None:
        if id(member) not in suspects:
            return None
        return _doubt_about_one(member, estimand.for_member(suspects[id(member)]))

    return shared_doubt(average, doubt_of, policy.MUCH_WEIGHT)


def _are_far_apart(estimand: Estimand, first: Array, second: Array) -> Array:
    """Compare working values: by ratio on the log scale, and otherwise as shares of the range."""
    if estimand.scale is LOG_SCALE:
        return np.abs(first - second) > np.log(policy.FACTOR_APART)
    back = estimand.scale.back
    greatest = np.maximum(*back(_ENDS_OF_RANGE))
    return np.abs(back(first) - back(second)) > policy.PROBABILITIES_APART * greatest


def _doubt_about_one(fit: Fit, estimand: Estimand) -> Note | None:
    estimate = fit.estimate
    name = fit.problem.family.name
    is_fragile = bool(estimate.modes[0].n_events_behind_feature) or estimate.status == DEGENERATE
    if is_fragile and _reaches_wall(fit, estimand):
        return Note(
            "beyond_wall",
            f"This prediction lies beyond the data, where the {name} fit's hazard has a steep rise "
            "that rests on very few events.",
        )
    rivals = list(estimate.rivals(policy.PLAUSIBLE_GAP))
    if is_fragile:
        smooth = [
            m for m in estimate.modes[1:] if m.status in REGULAR and not m.n_events_behind_feature
        ]
        rivals = smooth[:1] + rivals
    if not rivals or estimand.request.which == "linear":
        return None
    function = estimand.rough or estimand.function
    at_estimate = function(estimate.theta)
    for mode in rivals[:_MOST_RIVALS]:
        at_rival = function(mode.theta)
        apart = _are_far_apart(estimand, at_estimate, at_rival)
        if apart.any():
            first = estimand.scale.back(at_estimate)[apart][0]
            second = estimand.scale.back(at_rival)[apart][0]
            return Note(
                "rival_prediction",
                f"Another plausible maximum of the {name} likelihood predicts {second:.3g} where "
                f"this one predicts {first:.3g}; see .modes.",
            )
    return None
