"""The package's entry points for fitting several models to the same rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from lbsurv.errors import InputError, check_count
from lbsurv.families import catalogue
from lbsurv.families.family import Family
from lbsurv.fitting import design_for
from lbsurv.model.options import check_cov_type
from lbsurv.results import Results
from lbsurv.results.comparison import Comparison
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


def compare(
    formula: str,
    data: Any,
    families: Sequence[str | Family] | None = None,
    *,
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
    Statuses and failures go into the table, not into warnings. `n_boot` adds bootstrap p-values
    for the goodness-of-fit statistics. The other arguments are as in `fit`.
    """
    given = (
        _DEFAULT_FAMILIES
        if families is None
        else [families]
        if isinstance(families, str | Family)
        else families
    )
    chosen: dict[str, Family] = {}
    for family in map(catalogue.get, given):
        if chosen.setdefault(family.name, family) is not family or family.name == LIFELINES:
            raise InputError(
                f"Two different families are called {family.name!r}; rename one with .named()."
            )
    check_count("n_boot", n_boot, least=0)
    check_count("seed", seed, least=0)
    cov_type = check_cov_type(cov_type, groups is not None)
    design = design_for(
        formula,
        data,
        ancillary,
        resolution,
        missing,
        weights=weights,
        entry=entry,
        groups=groups,
        id=id,
    )
    ranking = rank(design, chosen, penalty, cov_type, n_boot, seed, n_jobs)
    return Comparison(
        ranking, {name: Results(ranking.fits[name]) for name in chosen if name in ranking.fits}
    )
