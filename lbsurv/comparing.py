"""The package's entry points for fitting several models to the same rows."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lbsurv.errors import InputError, check_count, unknown
from lbsurv.families.family import Family
from lbsurv.families.wrappers import TIME
from lbsurv.fitting import design_for, read_variant
from lbsurv.model.options import as_mapping, check_cov_type
from lbsurv.reliability.accelerated import has_stress_terms
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.comparison import Comparison
from lbsurv.search.shrinking import read_strength
from lbsurv.selection.candidates import Candidate, all_formulas, fixed_in_all
from lbsurv.selection.cross_validation import cross_validate
from lbsurv.selection.members import fit_average, usual_members, without_repeats
from lbsurv.selection.ranking import LIFELINES, by_scores, rank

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


_OWN_OPTIONS = (
    "family",
    "effect",
    "cure",
    "cure_type",
    "ancillary",
    "fixed",
    "bounds",
    "penalty",
    "shrink",
)


def _label(name: str, own: Mapping[str, Any]) -> str:
    settings = [f"{key}={value}" for key, value in own.items() if key != "family"]
    return f"{name}({', '.join(settings)})" if settings else name


def _read_candidates(families: Any, shared: Mapping[str, Any]) -> dict[str, Candidate]:
    """Each is a family, or a dict of `fit`'s arguments that override the `shared` ones."""
    is_one = isinstance(families, str | Family) or (
        isinstance(families, Mapping) and "family" in families
    )
    families = [families] if is_one else families
    named = families.items() if isinstance(families, Mapping) else ((None, f) for f in families)
    candidates: dict[str, Candidate] = {}
    for name, given in named:
        own = dict(given) if isinstance(given, Mapping) else {"family": given}
        for key in own.keys() - set(_OWN_OPTIONS):
            raise unknown("option for one of the models", key, _OWN_OPTIONS)
        if "family" not in own:
            raise InputError(f"The model {given!r} needs a 'family'.")
        options: dict[str, Any] = {**dict.fromkeys(_OWN_OPTIONS), **shared, **own}
        variant, formulas = read_variant(*(options[key] for key in _OWN_OPTIONS[:5]))
        limits = options["fixed"], options["bounds"], options["penalty"] or 0.0
        candidate = Candidate(variant, formulas, *limits, read_strength(options["shrink"] or False))
        name = _label(variant.family.name, own) if name is None else str(name)
        if candidates.setdefault(name, candidate) != candidate or name == LIFELINES:
            raise InputError(
                f"Two different families are called {name!r}; rename one with .named()."
            )
    return candidates


def compare(
    formula: str,
    data: Any,
    families: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    background: Any = None,
    right_truncation: Any = None,
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    shrink: bool | float = False,
    penalty: float = 0.0,
    cov_type: str = "nonrobust",
    groups: Any = None,
    id: Any = None,
    missing: str = "drop",
    cv: int | None = None,
    n_boot: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Fit several families, and lifelines' Weibull AFT, to the same rows and rank them.

    Parameters
    ----------
    formula, data
        As in `fit`, like the arguments that are not listed here.
    families : list or dict, optional
        By default weibull, lognormal, loglogistic, bpm, brmw, bemw, mofwe and biiimw. In place of a
        family, a dict such as {"family": "weibull", "cure": True} gives a variant with its own
        effect, cure, cure_type, ancillary, fixed, bounds, shrink or penalty. A dict of models names
        them.
    cv : int, optional
        The number of folds, by cluster, subject or counted unit. The table then has each model's
        held-out `log_score`, `brier` and `concordance`, and is ranked by the first and not by AIC.
    n_boot : int
        Samples for bootstrap p-values of the goodness-of-fit statistics.

    Returns
    -------
    Comparison
        Statuses and failures go into its `table`, not into warnings.

    Examples
    --------
    >>> import lbsurv
    >>> devices = lbsurv.datasets.load("aarset")
    >>> lbsurv.compare("Surv(time) ~ 1", devices, ["lognormal", "gompertz"], cv=5).table.index[0]
    'gompertz'
    """
    shared = {"effect": effect, "cure": cure, "cure_type": cure_type, "ancillary": ancillary}
    chosen = _read_candidates(
        _DEFAULT_FAMILIES if families is None else families,
        shared | {"penalty": penalty, "shrink": shrink},
    )
    check_count("n_boot", n_boot, least=0)
    check_count("seed", seed, least=0)
    cov_type = check_cov_type(cov_type, groups is not None)
    design = design_for(
        formula,
        data,
        as_mapping("ancillary", ancillary) | all_formulas(chosen.values()),
        resolution,
        missing,
        fixed_in_all(chosen.values()),
        weights=weights,
        entry=entry,
        groups=groups,
        id=id,
        background=background,
        right_truncation=right_truncation,
    )
    ranking = rank(
        design, chosen, as_mapping("ancillary", ancillary), cov_type, n_boot, seed, n_jobs
    )
    if cv is not None:
        ranking = by_scores(ranking, cross_validate(design, chosen, cov_type, cv, seed, n_jobs))
    ranking = replace(ranking, options={"cv": cv, "n_boot": n_boot})
    results = {name: Results(ranking.fits[name]) for name in chosen if name in ranking.fits}
    return Comparison(ranking, results, Average)


def average(
    formula: str,
    data: Any,
    families: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    background: Any = None,
    right_truncation: Any = None,
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    shrink: bool | float = False,
    cov_type: str = "nonrobust",
    groups: Any = None,
    id: Any = None,
    missing: str = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Average:
    """Mix many models into one that predicts better than the best of them by AIC.

    Parameters
    ----------
    formula, data
        As in `fit`, like the arguments that are not listed here.
    families : list or dict, optional
        The members, given as in `compare`. By default they are standard families, splines, a
        cure model and shrunk families from the papers.
    effect, cure, shrink
        If given, these apply to every member.

    Returns
    -------
    Average
        It predicts, standardises, diagnoses and saves as a fit does.

    Examples
    --------
    >>> import lbsurv
    >>> model = lbsurv.average("Surv(time) ~ 1", lbsurv.datasets.load("proschan"))
    >>> round(float(model.predict({}, "survival", times=100).iloc[0, 0]), 1)
    0.3
    """
    check_count("seed", seed, least=0)
    shared: dict[str, Any] = {"effect": effect, "cure": cure, "cure_type": cure_type}
    shared |= {"ancillary": as_mapping("ancillary", ancillary), "shrink": read_strength(shrink)}
    if families is None:
        chosen = _read_candidates(usual_members(shared, right_truncation is not None), shared)
        chosen = {name: replace(candidate, short=True) for name, candidate in chosen.items()}
    else:
        chosen = _read_candidates(families, shared)
    columns = {"weights": weights, "entry": entry, "groups": groups, "id": id}
    columns |= {"background": background, "right_truncation": right_truncation}
    cov_type = check_cov_type(cov_type, groups is not None)
    design = design_for(
        formula,
        data,
        all_formulas(chosen.values()),
        resolution,
        missing,
        fixed_in_all(chosen.values()),
        **columns,
    )
    if effect is None and (design.covariates.offset.any() or has_stress_terms(design)):
        # An offset must mean the same in every member, and a life-stress law is one of time.
        chosen = {
            name: replace(c, variant=replace(c.variant, effect=TIME))
            if families is None or not c.variant.effect
            else c
            for name, c in chosen.items()
        }
    chosen = without_repeats(design, chosen) if families is None else chosen
    found = fit_average(design, chosen, cov_type, seed, n_jobs)
    given = {name: value for name, value in shared.items() if value and value != "mixture"}
    return Average(replace(found, shared=copy.deepcopy(given)) if families is None else found)
