"""A fit's numbers as labelled frames."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.arguments import read_numbers
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.encoder import term_name
from lbsurv.errors import InputError, warn
from lbsurv.families.parameters import Timed
from lbsurv.families.wrappers import CURE, NORMAL
from lbsurv.fitting.estimate import Mode
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.formula.expressions import Expression
from lbsurv.formula.operators import factors_of
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.intervals import Intervals
from lbsurv.model.reported import Reported
from lbsurv.notes import text_of
from lbsurv.numerics.autodiff import Array

_PROFILE_POINTS = 41


def reported_at_boundary(fit: Fit, mode: Mode) -> list[str]:
    """Return the parameters that lie at a boundary, by the names that the user sees."""
    reported = fit.reported
    at_boundary = [name for name in reported.names if reported.source(name) in mode.at_boundary]
    if fit.published and mode is fit.estimate.modes[0]:
        lacking = Covariance(fit).without_error(reported)
        return [name for name in at_boundary if lacking[reported.names.index(name)]]
    return at_boundary


def modes_table(fit: Fit) -> pd.DataFrame:
    modes = fit.estimate.modes
    described = pd.DataFrame(
        {
            "status": [mode.status for mode in modes],
            "llf": [mode.llf_log_time - fit.log_jacobian for mode in modes],
            "at_limit": [", ".join(reported_at_boundary(fit, mode)) for mode in modes],
            "fragile": [mode.n_events_behind_feature > 0 for mode in modes],
        }
    )
    names = [f"params.{name}" if name in described else name for name in fit.reported.names]
    values = fit.reported.params(np.array([mode.theta for mode in modes]))
    return pd.concat([described, pd.DataFrame(values, columns=names)], axis=1)


def published_table(covariance: Covariance) -> pd.DataFrame:
    reported = Reported(covariance.fit.problem, published=True)
    theta = covariance.fit.theta
    if extreme := reported.out_of_range(theta):
        warn(text_of(extreme))
    return pd.DataFrame(
        {"estimate": reported.params(theta), "se": covariance.errors(reported)}, reported.names
    )


@np.errstate(all="ignore")
def published_limits(intervals: Intervals, alpha: float) -> pd.DataFrame:
    """Return each published parameter's value and limits.

    One that is a function of a single parameter of the regression has that one's interval, and any
    other has the limits of a prediction.
    """
    covariance = intervals.covariance
    fit = covariance.fit
    theta = fit.theta
    reported = Reported(fit.problem, published=True)
    centre, jacobian = reported.linked(theta)
    if fit.published or intervals.posterior:
        if intervals.posterior:
            ends = intervals.by_posterior(reported, alpha)
        else:
            ends = intervals.default(range(len(centre)), alpha)
        return pd.DataFrame(np.c_[reported.natural(centre), ends], reported.names)
    depends_on = (np.abs(jacobian) > 1e-12) & ~fit.problem.is_fixed
    ends = np.full((2, len(centre)), np.nan)

    def linked(thetas: Array) -> Array:
        return reported.linked(thetas)[0]

    has_several_sources = depends_on.sum(1) > 1
    if has_several_sources.any() and fit.is_regular:
        if intervals.is_nearly_quadratic:
            of_all = covariance.wald_limits(alpha, linked, centre)
        else:
            on_region = intervals.region(alpha).limits(linked, centre)
            of_all = covariance.with_model_uncertainty(alpha, linked, centre, on_region)
        ends[:, has_several_sources] = of_all.reshape(2, -1)[:, has_several_sources]
    for i, j in zip(*np.nonzero(depends_on & ~has_several_sources[:, None]), strict=True):
        of_source = fit.problem.links[j].apply(intervals.default([j], alpha)[j])
        ends[:, i] = np.sort(centre[i] + jacobian[i, j] * (of_source - theta[j]))
    return pd.DataFrame(reported.natural(np.vstack([centre, ends])).T, reported.names)


@np.errstate(over="ignore")
def parameter_table(
    fit: Fit, params: pd.Series, bse: pd.Series, z: pd.Series, p: pd.Series, ends: pd.DataFrame
) -> pd.DataFrame:
    table = pd.DataFrame(
        {"coef": params, "se": bse, "z": z, "p": p, "ci_lower": ends[0], "ci_upper": ends[1]}
    )
    problem = fit.problem
    main = [] if fit.published else problem.names_by_key[problem.main_key]
    sources = problem.covariates.columns[problem.main_key]
    # Only a whole straight line has one ratio.
    parts = fit.design.encoders[LOCATION].parts
    curved = [column for part in parts if part.curve_columns for column in part.columns]
    no_ratio = {INTERCEPT, *time_varying_columns(fit), *curved}
    ratios = [name for name, column in zip(main, sources, strict=False) if column not in no_ratio]
    for ratio, source in zip(ratio_columns(fit), ("coef", "ci_lower", "ci_upper"), strict=False):
        table[ratio] = np.exp(table[source].where(table.index.isin(ratios)))
    return table


def varying_parameters(fit: FittedModel) -> list[str]:
    """Return the published parameters that differ between rows."""
    if not fit.design.covariate_names:
        return []
    family = fit.problem.family
    reported = Reported(fit.problem, published=True)
    return [
        name
        for name in reported.names
        if reported.key(name) in fit.problem.covariates.columns
        or isinstance(family.parameter(name), Timed)
    ]


def ratio_columns(fit: FittedModel) -> list[str]:
    """Return the headings of a ratio and its limits. A shift on the normal scale has none."""
    effect = fit.problem.family.effect
    return [] if effect == NORMAL else [f"{effect}_ratio{end}" for end in ("", "_lower", "_upper")]


def time_varying_columns(fit: FittedModel) -> list[str]:
    """Return the main columns that have no one ratio, since their covariates also set a shape."""
    problem = fit.problem
    design = fit.design
    if problem.offsets_time and not problem.family.spline:
        return []

    def used(factors: Iterable[Expression]) -> set[str]:
        return set(design.scope.uses(factors, design.frame.columns))

    others = [encoder for key, encoder in design.encoders.items() if key not in (LOCATION, CURE)]
    shaping = used(factor for encoder in others for factor in encoder.terms.expressions)
    main = design.encoders[LOCATION]
    return [
        main.columns[j]
        for term in main.terms.terms
        if shaping and shaping & used(factors_of(term))
        for j in main.term_columns.get(term_name(term), [])
    ]


def profile_table(intervals: Intervals, name: str, values: Any, alpha: float) -> pd.DataFrame:
    profile = intervals.profile(name)
    reported = intervals.covariance.fit.reported
    link = reported.links[reported.names.index(name)]
    if values is None:
        low, high = profile.span(alpha)
        linked = np.linspace(low, high, _PROFILE_POINTS)
    else:
        linked = link.apply(np.atleast_1d(read_numbers("values", values)))
        if linked.ndim != 1 or not np.isfinite(linked).all():
            raise InputError(
                f"values must be a list of numbers in the range of {name!r}, ({link.low:g}, "
                f"{link.high:g})."
            )
    return pd.DataFrame(
        {"value": link.invert(linked), "llf": profile.llf(profile.deviance(linked))}
    )
