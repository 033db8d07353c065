"""The package's entry points for fitting several models to the same rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from lbsurv.errors import InputError, check_count, unknown
from lbsurv.families.family import Family
from lbsurv.fitting import design_for, read_variant
from lbsurv.model.options import as_mapping, check_cov_type
from lbsurv.results import Results
from lbsurv.results.comparison import Comparison
from lbsurv.selection.candidates import Candidate, all_formulas
from lbsurv.selection.ranking import LIFELINES, rank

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


_OWN_OPTIONS = ("family", "effect", "cure", "cure_type", "ancillary", "fixed", "bounds", "penalty")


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
        candidate = Candidate(variant, formulas, *(options[key] for key in _OWN_OPTIONS[5:]))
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
    penalty: float = 0.0,
    cov_type: str = "nonrobust",
    groups: Any = None,
    id: Any = None,
    missing: str = "drop",
    n_boot: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Fit several families, and lifelines' Weibull AFT, to the same rows and rank them by AIC.

    The default families are weibull, lognormal, loglogistic, bpm, brmw, bemw, mofwe and biiimw.
    In place of a family, a dict such as {"family": "weibull", "cure": True} gives a variant with
    its own effect, cure, cure_type, ancillary, fixed, bounds or penalty; a dict of models names
    them. Statuses and failures go into the table, not into warnings. `n_boot` adds bootstrap
    p-values for the goodness-of-fit statistics. The other arguments are as in `fit`.
    """
    shared = {"effect": effect, "cure": cure, "cure_type": cure_type, "ancillary": ancillary}
    chosen = _read_candidates(
        _DEFAULT_FAMILIES if families is None else families, shared | {"penalty": penalty}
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
    return Comparison(
        ranking, {name: Results(ranking.fits[name]) for name in chosen if name in ranking.fits}
    )
