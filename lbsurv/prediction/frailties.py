"""Each cluster's frailty with its interval, and rows whose frailty or cluster is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.argument_types import Labels, Numbers
from lbsurv.arguments import one_per_row, read_numbers
from lbsurv.design import columns
from lbsurv.design.clusters import sorted_codes
from lbsurv.design.covariates import Covariates, ExtraShapes
from lbsurv.design.frames import as_series, column_of
from lbsurv.errors import InputError, listed
from lbsurv.families.frailty import MEAN_HAZARD, VARIANCE
from lbsurv.fitting.fit import FittedModel
from lbsurv.inference.independent import add_limits
from lbsurv.inference.intervals import Intervals
from lbsurv.inference.tail_areas import normal_quantile
from lbsurv.model.family_likelihood import (
    frailty_likelihood_of,
)
from lbsurv.model.posterior import FrailtyPosterior, in_clusters, known_effects
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse


def require_frailty(fit: FittedModel, what: str) -> None:
    if not fit.problem.has_frailty:
        raise InputError(f"{what} needs a fit with frailty=, the column of the clusters.")


def cluster_labels(fit: FittedModel) -> pd.Index:
    return sorted_codes(fit.design.fitted_frame[fit.design.specification.frailty])[1]


def clusters_among(fit: FittedModel, given: pd.Series) -> Array:
    """Return the number of the fitted cluster that has each label, or -1."""
    labels = cluster_labels(fit)
    # A dict compares the labels themselves. An index would first bring them to one type.
    numbers = {label: number for number, label in enumerate(labels)}
    codes, distinct = pd.factorize(columns.normalise_labels(given, str(labels.name)))
    # Labels of mixed types were kept as text.
    clusters = [numbers.get(label, numbers.get(str(label), -1)) for label in distinct]
    return np.array([*clusters, -1])[codes]


def _per_row(name: str, given: Any, index: pd.Index) -> pd.Series:
    if not pd.api.types.is_list_like(given):
        return pd.Series([given] * len(index), index)
    values = as_series(one_per_row(f"{name}=", given, index, or_in_order=True))
    if len(values) != len(index):
        raise InputError(f"{name}= takes one value, or one for each of the {len(index)} rows.")
    return values.set_axis(index)


def read_known_frailties(
    fit: FittedModel, table: pd.DataFrame, frailty: Numbers | None, cluster: Labels | None
) -> ExtraShapes:
    """Read `predict`'s `frailty=` or `cluster=`, of which one is given."""
    require_frailty(fit, "frailty=" if cluster is None else "cluster=")
    if cluster is None:
        if len({member.problem.family.frailty for _, member in fit.members}) > 1:
            raise InputError(
                "The members' frailties are not of one kind, so one number cannot stand for all. "
                "Pass cluster=, or average with frailty_type='gamma'."
            )
        values = read_numbers("frailty", _per_row("frailty", frailty, table.index))
        remedy = "Give the multiplier, such as 1 or a mean from .frailties."
        refuse(table.index, ~((values > 0) & (values < np.inf)), "frailty= is not positive", remedy)
        return known_effects(np.log(values))
    if frailty is not None:
        raise InputError("Give frailty= or cluster=, one at a time.")
    name = str(fit.design.specification.frailty)
    given = column_of(table, name) if cluster is True else _per_row("cluster", cluster, table.index)
    numbers = clusters_among(fit, given)
    what = f"The fit has no cluster {name!r} = {listed(given[numbers < 0].unique(), 3)}"
    refuse(table.index, numbers < 0, what, "For a new cluster, leave out cluster=.")
    return in_clusters(numbers, fit.problem.lifetimes, slice(None))


def _mean_hazard(problem: Problem, theta: Array, values: Array) -> dict[str, Array]:
    return {MEAN_HAZARD: np.zeros(1)} if problem.has_frailty else {}


def with_mean_hazard(covariates: Covariates) -> Covariates:
    """Average the hazard over the frailty, so that its integral is the expected count."""
    return replace(covariates, extra_shapes=ExtraShapes(np.zeros(len(covariates)), _mean_hazard))


@np.errstate(all="ignore")
def effect_limits(intervals: Intervals, alpha: float) -> Array:
    """Return (3, clusters): the log of each frailty's posterior mean, and its two limits.

    These are empirical Bayes limits. The posterior's half-widths are averaged over the variance's
    interval, and then added in squares to the delta method's half-widths for the mean.
    """
    covariance = intervals.covariance
    z = normal_quantile(alpha)
    problem, theta = covariance.fit.problem, covariance.fit.theta
    likelihood = frailty_likelihood_of(problem)
    variance_place = problem.slices[VARIANCE].start

    def log_means(thetas: Array) -> Array:
        return np.array(
            [FrailtyPosterior(problem, likelihood, each).log_means() for each in thetas]
        )

    def squared_half_widths(theta: Array) -> Array:
        posterior = FrailtyPosterior(problem, likelihood, theta)
        ends = np.array([posterior.quantiles(side * z) for side in (-1, 1)])
        return np.maximum((ends - posterior.log_means()) * [[-1], [1]], 0.0) ** 2

    (centre,) = log_means(theta[None])
    if not covariance.fit.is_regular:
        return np.array([centre, centre + np.nan, centre + np.nan])
    points = np.vstack([theta, *intervals.region(alpha).axes])
    least = points[np.argmin(points[:, variance_place])]
    most = points[np.argmax(points[:, variance_place])]
    # With this weight at each of -z and z, three points have the standard normal's variance.
    share = min(1 / (2 * z**2), 1 / 3)
    at_estimate = squared_half_widths(theta)
    at_ends = squared_half_widths(least) + squared_half_widths(most)
    squares = (1 - 2 * share) * at_estimate + share * at_ends
    of_posterior = centre + np.sqrt(squares) * [[-1], [1]]
    of_parameters = centre + z * covariance.error_of(log_means, centre) * [[-1], [1]]
    limits = add_limits(centre, np.array([of_posterior, of_parameters]), is_linear=True)
    return np.array([centre, *limits])


def frailty_table(fit: FittedModel, log_values: Sequence[Array] | Array) -> pd.DataFrame:
    data = fit.problem.lifetimes
    table = dict(zip(("mean", "ci_lower", "ci_upper"), np.exp(log_values), strict=True))
    assert data.cluster is not None
    events = np.bincount(
        data.cluster,
        data.event * (data.weight_in_cluster if fit.problem.weights.are_counts else 1.0),
    )
    return pd.DataFrame(table | {"n_events": events.round().astype(int)}, cluster_labels(fit))


@np.errstate(all="ignore")
def with_spread_of_frailty(
    working: Array, ends: Callable[[float], Array], at_score: Callable[[float], Array], alpha: float
) -> Array:
    """Widen the limits of a known cluster's curve for the uncertainty of its frailty.

    `at_score` gives the curve at a quantile of the frailty.
    """
    of_frailty = [at_score(side * normal_quantile(alpha)) for side in (-1, 1)]
    return add_limits(working, np.array([ends(alpha), of_frailty]), is_linear=True)
