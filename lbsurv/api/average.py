"""Mixing many models into one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lbsurv.api.peer_formulas import with_parameter_terms
from lbsurv.api.reading import design_for, read_models
from lbsurv.argument_types import Column, Data, Formulas, Models, Time
from lbsurv.errors import gives_advice
from lbsurv.families.wrappers import MIXTURE, TIME
from lbsurv.fitting.options import Options
from lbsurv.model.build import as_mapping
from lbsurv.reliability.accelerated import has_stress_terms
from lbsurv.results.average import Average
from lbsurv.selection.members import (
    fit_average,
    for_short_follow_up,
    is_cut_short,
    usual_members,
    without_repeats,
)


@gives_advice
def average(
    formula: str,
    data: Data,
    families: Models | None = None,
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    background: Column | None = None,
    right_truncation: Column | None = None,
    weights: Column | None = None,
    entry: Column | None = None,
    resolution: Time | None = None,
    ancillary: Formulas | None = None,
    shrink: bool | float = False,
    cov_type: str | None = None,
    groups: Column | None = None,
    id: Column | None = None,
    exposure: str | None = None,
    frailty: Column | None = None,
    frailty_type: str | None = None,
    recurrent: bool = False,
    missing: str = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Average:
    """Mix many models into one that predicts better than the best of them by AIC.

    The survival function is the weighted sum of the members', with weights proportional to exp(-AIC
    / 10). That is much flatter than Akaike's exp(-AIC / 2), which bets nearly everything on one
    model. Intervals include the members' disagreement.

    Parameters
    ----------
    formula, data
        As in `fit`.
    families : list or dict, optional
        The members, given as in `compare`. By default there are about twenty: standard families,
        splines, a cure model and shrunk families from the papers.
    effect : {"time", "hazard", "odds"}, optional
        What the covariates multiply in every member. By default the members differ in this, but
        with an offset, a life-stress term or `exposure` they multiply time.
    cure, cure_type, ancillary, shrink, frailty_type
        As in `fit`. If given, they apply to every member.
    background, right_truncation, weights, entry, resolution, cov_type, groups, id, exposure
        As in `fit`.
    frailty, recurrent, missing, seed
        As in `fit`.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    Average
        It predicts, standardises, diagnoses and saves as a fit does. The members are its `fits`.

    Warns
    -----
    FitWarning
        If many members could not be fitted, or doubtful members have much of the weight.

    See Also
    --------
    fit : Fit one model.
    compare : Rank models instead of mixing them.

    Notes
    -----
    One member with a cured share makes the mean infinite, so ask for a restricted mean instead.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> model = lbsurv.average("Surv(time, cens) ~ drug", trial, ["weibull", "lognormal"])
    >>> model.weights.round(2).to_dict()
    {'lognormal': 0.97, 'weibull': 0.03}
    >>> model.predict({"drug": [0, 1]}, "survival", times=1000)[1000].round(2).tolist()
    [0.64, 0.74]
    """
    return average_with(formula, data, families, Options.among(locals()))


def _with_time_effects(models: Mapping[str, Options], is_forced: bool) -> dict[str, Options]:
    """Return the models with covariates that multiply time.

    Unless that `is_forced`, a model keeps an effect that was given for it.
    """
    return {
        name: replace(model, effect=TIME) if is_forced or not model.effect else model
        for name, model in models.items()
    }


def _given_for_all(options: Options) -> dict[str, Any]:
    """Return the arguments that change the usual members, for a report to show."""
    arguments = {
        "effect": options.effect,
        "cure": options.cure,
        "cure_type": options.cure_type,
        "ancillary": as_mapping("ancillary", options.ancillary),
        "shrink": options.strength,
        "frailty_type": options.frailty_type,
    }
    return {name: value for name, value in arguments.items() if value and value != MIXTURE}


def average_with(formula: str, data: Any, families: Any, options: Options) -> Average:
    """Do the work of `average`, whose other arguments are in the `options`."""
    has_usual_members = families is None
    formula, options = with_parameter_terms(
        formula, data, options, [] if has_usual_members else families
    )
    if has_usual_members:
        families = usual_members(options)
        options = replace(options, short_search=True)
    models = read_models(families, options)
    design = design_for(formula, data, options, models.values())
    needs_time_effect = (
        options.exposure or design.covariates.offset.any() or has_stress_terms(design)
    )
    if options.effect is None and needs_time_effect:
        # An offset must mean the same in every member, and a life-stress law is one of time.
        models = _with_time_effects(models, is_forced=has_usual_members)
    if not has_usual_members:
        return Average(fit_average(design, models, options.n_jobs))

    models = without_repeats(design, models)
    members = models
    if is_cut_short(design):
        members = {name: for_short_follow_up(model) for name, model in models.items()}
    fit = fit_average(design, members, options.n_jobs)
    steadied = tuple(name for name in fit.fits if members[name].strength > models[name].strength)
    return Average(replace(fit, steadied=steadied, shared=_given_for_all(options)))
