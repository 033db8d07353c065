"""What a proper maximum can still leave in doubt about a model.

Each text opens with the doubt and ends with its remedy, which are all that a warning shows.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from lbsurv.errors import listed
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.parameters import LOG_ZERO, MixingShare
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.fitting.fit import Fit
from lbsurv.model.cluster_sums import TOLERANCE
from lbsurv.model.likelihood import Likelihood
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.search.initial_fit import maximise_concave
from lbsurv.search.pilot import Pilot

# Follow-up is taken to end when this many units, or this share of them, are still observed.
_LAST_UNITS, _LAST_SHARE = 10, 0.03
# A plateau has not been reached if the uncured make up this share of those then alive.
_UNCURED_SHARE = 0.1
_FEW_ALIVE, _NO_CURE = 0.02, 0.005
_HARMFUL_GAP = 10.0
# A share of the subjects that have another in their cluster.
_FEW_IN_COMPANY = 0.2
_NOTABLE_ERROR = 1e-2
_FEW_FAILURES = 5.5


@np.errstate(all="ignore")
def short_follow_up(problem: Problem, theta: Array) -> str:
    """A sentence if the data end before the fitted survival has levelled off."""
    if not problem.family.cure_type or problem.is_fixed[problem.slices[CURE]].all():
        return ""
    subjects, counts = problem.by_subject, problem.units[problem.is_first]
    share = 1 - min(_LAST_UNITS / counts.sum(), _LAST_SHARE)
    log_end = np.quantile(subjects.log_time, share, weights=counts, method="inverted_cdf")
    location, shapes = problem.predictors(theta, problem.covariates.take(problem.is_first))
    alive = np.average(
        np.exp(problem.family.law(log_end - location, shapes).log_sf), weights=subjects.weight
    )
    cured = np.average(special.expit(shapes[CURE]) * np.ones(len(counts)), weights=subjects.weight)
    if alive - cured < max(_UNCURED_SHARE * alive, _FEW_ALIVE):
        return ""
    if cured < _NO_CURE:
        return (
            "The data show no cured share, though follow-up ends too early to rule one out. Near "
            f"its end, at {np.exp(log_end):.4g}, fitted survival is still {alive:.1%}. Use the "
            "model without cure."
        )
    return (
        "Follow-up is too short to tell cure from a long tail. Near its end, at "
        f"{np.exp(log_end):.4g}, fitted survival is {alive:.1%} and still falling towards a cured "
        f"share of {cured:.1%}, which rests on the family's tail. Compare other families before "
        "you quote the cured share."
    )


def lone_rows(problem: Problem) -> str:
    """A sentence if the variance cannot rest on how alike the members of a cluster are."""
    data = problem.lifetimes
    if not problem.has_frailty or problem.unit is not None or VARIANCE in problem.bounds:
        return ""
    assert data.cluster is not None
    sizes = np.bincount(data.cluster, problem.units * problem.is_first)
    if sizes[sizes > 1].sum() > _FEW_IN_COMPANY * sizes.sum():
        return ""
    return (
        f"{(sizes == 1).sum()} of the {len(sizes)} clusters have one row. So {VARIANCE} rests on "
        "the family's shape, and not on how alike a cluster's members are. Compare several "
        "families before you quote the variance."
    )


@np.errstate(all="ignore")
def small_subpopulation(problem: Problem, theta: Array) -> str:
    """A sentence if one part of a mixture accounts for only a handful of the failures."""
    rows, family = np.flatnonzero(problem.lifetimes.event), problem.family.without_cure()
    for key, parameter in family.shapes.items():
        if not isinstance(parameter, MixingShare) or problem.is_fixed[problem.slices[key]].all():
            continue
        location, shapes = problem.predictors(theta, problem.covariates.take(rows))
        x, plain = (
            problem.lifetimes.log_time[rows] - location,
            replace(family, wrappers=(), frailty=None),
        )
        first, second = (plain.law(x, shapes | {key: end}).log_density for end in (700.0, -700.0))
        own = problem.units[rows] @ special.expit(shapes[key] + first - second)
        if 0.5 < (fewer := min(own, problem.units[rows].sum() - own)) < _FEW_FAILURES:
            return (
                f"One subpopulation holds only about {fewer:.0f} of the failures. So few often lie "
                "close together by chance. Trust it only if those units have a cause in common."
            )
    return ""


def irregular_threshold(problem: Problem, theta: Array) -> str:
    """A sentence if the density rises so abruptly after a threshold that no estimate is normal."""
    for key in problem.family.thresholds:
        shapes = problem.predictors(
            theta, replace(problem.covariates.take(slice(1)), extra_shapes=None)
        )[1]
        start = np.ravel(shapes[key])[0]
        if start > LOG_ZERO / 2 and problem.lifetimes.exact.any():
            with np.errstate(all="ignore"):
                near, far = (
                    problem.family.without_frailty()
                    .law(start + np.array([1e-8, 1e-7]), shapes)
                    .log_cdf
                )
            if far - near < 2 * np.log(10):
                return (
                    "With a shape below 2, the threshold's estimate is far from normal. Use its "
                    "profile interval, and not its standard error."
                )
    return ""


def doubts_to_warn_of(problem: Problem, theta: Array) -> list[str]:
    return [
        short_follow_up(problem, theta),
        lone_rows(problem),
        small_subpopulation(problem, theta),
    ]


def rough_integrals(problem: Problem, theta: Array) -> str:
    """A sentence if even the finest grids over the frailties leave a notable error."""
    if not problem.has_frailty or not (likelihood := Likelihood.of(problem)).is_by_quadrature:
        return ""
    errors = likelihood.posteriors(theta).errors
    error = float(np.abs(likelihood.integrals.weight[0]) @ np.where(errors > TOLERANCE, errors, 0))
    return (error > _NOTABLE_ERROR * problem.mean_weight) * (
        "The law within a cluster is too sharp for the integral over its frailty, so the "
        f"log-likelihood may be off by up to {error:.1g}. Choose a smoother family."
    )


def distant_baseline(problem: Problem) -> str:
    """A sentence if the family is imposed at covariates that no row comes near."""
    family = problem.family
    if EFFECT not in family.shapes or family.own_effect == family.effect:
        return ""
    matrix, names = problem.covariates.matrices[EFFECT], problem.covariates.columns[EFFECT]
    low, high = matrix.min(0, initial=np.inf), matrix.max(0, initial=-np.inf)
    far = np.maximum(low, -high) > (high - low) / 4
    distant = [name for name, is_far in zip(names, far, strict=True) if is_far]
    if not distant:
        return ""
    return (
        f"The family describes a unit whose covariates are 0, which is outside the range of "
        f"{listed(distant)}. The fit can depend on that origin, so consider center()."
    )


def harmful_shrinking(fit: Fit) -> str:
    """A sentence if the family's tails are so thin that the pseudo-rows have spoilt its fit."""
    problem, llf_log_time = fit.problem, fit.estimate.llf_log_time
    if (
        not fit.pseudo
        or problem.family.concave
        or problem.bounds
        or problem.priors
        or not problem.lifetimes.is_plain
    ):
        return ""
    objective = Pilot(problem, fit.design.covariates).objective
    unit = objective.event_weight
    gap = (maximise_concave(objective, 1e-3).value[0] * objective.unit_weight - llf_log_time) / unit
    return bool(gap > _HARMFUL_GAP) * (
        f"The shrunk fit is worse than a log-logistic one, by {gap:.0f} in log-likelihood. The "
        "family may be unable to follow the pseudo-rows into the tails. Use another family."
    )
