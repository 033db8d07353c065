"""Ranking several models on the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from lbsurv.api.fit_distribution import printed_problem
from lbsurv.api.peer_formulas import with_parameter_terms
from lbsurv.api.reading import design_for, read_models
from lbsurv.argument_types import Column, Data, Formulas, Models, Time
from lbsurv.arguments import REFITS
from lbsurv.design.design import Design
from lbsurv.errors import InputError, gives_advice
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import fit_model, solve
from lbsurv.model.build import as_mapping
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.comparison import Comparison
from lbsurv.search.nested_search import Searches
from lbsurv.selection.cross_validation import cross_validate
from lbsurv.selection.ranking import by_scores, rank

_DEFAULT_FAMILIES = (
    "weibull",
    "lognormal",
    "loglogistic",
    "bpm",
    "brmw",
    "bemw",
    "mofwe",
    "biiimw",
)


def _check_published(design: Design, models: Mapping[str, Options], cv: int | None) -> None:
    """Refuse `published=True` where there is more to fit than a family as it is printed."""
    specification = design.specification
    if not design.is_one_sample:
        raise InputError("published=True is for one sample, '~ 1'. For a regression, leave it out.")
    others = {
        "cv": cv,
        "frailty": specification.frailty,
        "exposure": specification.exposure,
        **{
            name: any(getattr(model, name) for model in models.values())
            for name in ("cure", "ancillary", "shrink")
        },
    }
    for name, is_given in others.items():
        if is_given:
            raise InputError(
                f"published=True fits the families as they are printed, and takes no {name}=. "
                "Leave out one of the two."
            )


def _fit_as_printed(design: Design, model: Options, searches: Searches | None) -> Fit:
    """Fit a family as `fit_distribution` does, and so with a search of its own."""
    family = model.variant.family
    problem = printed_problem(design, family, model.fixed, model.bounds, model.penalty)
    return solve(design, problem, replace(model, published=not family.spline))


@gives_advice
def compare(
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
    penalty: float = 0.0,
    cov_type: str | None = None,
    groups: Column | None = None,
    id: Column | None = None,
    exposure: str | None = None,
    frailty: Column | None = None,
    frailty_type: str | None = None,
    recurrent: bool = False,
    missing: str = "drop",
    published: bool = False,
    cv: int | None = None,
    n_boot: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Comparison[Results, Average]:
    """Fit several families, and lifelines' Weibull AFT, to the same rows and rank them.

    The ranking is by AIC, or with `cv` by the log-likelihood of held-out rows. Degenerate and
    failed fits come last. A row that any model cannot use is dropped for all.

    Parameters
    ----------
    formula, data
        As in `fit`.
    families : list or dict, optional
        By default weibull, lognormal, loglogistic, bpm, brmw, bemw, mofwe and biiimw. In place of a
        family, a dict such as `{"family": "weibull", "cure": True}` gives a variant with its own
        effect, cure, cure_type, ancillary, frailty_type, fixed, bounds, shrink or penalty, or with
        `"frailty": None`. A dict of models names them.
    effect, cure, cure_type, ancillary, shrink, penalty, frailty_type
        As in `fit`. They apply to every model that does not set its own.
    background, right_truncation, weights, entry, resolution, cov_type, groups, id, exposure
        As in `fit`.
    frailty, recurrent, missing
        As in `fit`.
    published : bool, default False
        For one sample, `~ 1`: fit each family as `fit_distribution` does, and as its paper prints
        it. The fits' `params` are then the published ones, and a family that is printed without a
        scale, such as Burr III, does not get one.
    cv : int, optional
        The number of folds for cross-validation, by cluster, subject or counted unit. The table
        then has each model's held-out `log_score`, `brier` and `concordance`.
    n_boot : int, default 0
        The number of samples for bootstrap p-values of the goodness-of-fit statistics.
    seed : int, default 0
        The seed of the searches, the folds and the bootstrap.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    Comparison
        Statuses and failures go into its `table`, not into warnings. The results are its `fits`.

    See Also
    --------
    average : Mix the models, which usually predicts better than the best of them.
    lr_test : Test one model against another that is nested in it.

    Examples
    --------
    >>> import lbsurv
    >>> devices = lbsurv.datasets.load("aarset")
    >>> ranking = lbsurv.compare("Surv(time) ~ 1", devices, ["lognormal", "weibull"])
    >>> ranking.table.loc[["weibull", "lognormal"], "aic"].round(1).to_dict()
    {'weibull': 486.0, 'lognormal': 509.6}
    """
    options = Options.among(locals())
    families = _DEFAULT_FAMILIES if families is None else families
    formula, options = with_parameter_terms(formula, data, options, families)
    models = read_models(families, options)
    REFITS.check_count("n_boot", n_boot, least=0)
    shared_formulas = as_mapping("ancillary", options.ancillary)
    design = design_for(formula, data, options, models.values(), shared_formulas)
    if published:
        _check_published(design, models, cv)
    ranking = rank(design, models, options, n_boot, _fit_as_printed if published else fit_model)
    if cv is not None:
        ranking = by_scores(ranking, cross_validate(design, models, cv, seed, n_jobs))
    ranking = replace(ranking, options={"published": published, "cv": cv, "n_boot": n_boot})
    results = {name: Results._of(ranking.fits[name]) for name in models if name in ranking.fits}
    return Comparison(ranking, results, Average)
