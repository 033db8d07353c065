"""Ranking several models on the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lbsurv.api.reading import design_for, read_models
from lbsurv.errors import check_count, gives_advice
from lbsurv.fitting.options import Options
from lbsurv.model.build import as_mapping
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.comparison import Comparison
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


@gives_advice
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
    cov_type: str | None = None,
    groups: Any = None,
    id: Any = None,
    exposure: str | None = None,
    frailty: Any = None,
    frailty_type: str | None = None,
    recurrent: bool = False,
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
        effect, cure, cure_type, ancillary, frailty_type, fixed, bounds, shrink or penalty, or
        with "frailty": None. A dict of models names them.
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
    options = Options.among(locals())
    models = read_models(_DEFAULT_FAMILIES if families is None else families, options)
    check_count("n_boot", n_boot, least=0)
    shared_formulas = as_mapping("ancillary", ancillary)
    design = design_for(formula, data, options, models.values(), shared_formulas)
    ranking = rank(design, models, options, n_boot)
    if cv is not None:
        ranking = by_scores(ranking, cross_validate(design, models, cv, seed, n_jobs))
    ranking = replace(ranking, options={"cv": cv, "n_boot": n_boot})
    results = {name: Results._of(ranking.fits[name]) for name in models if name in ranking.fits}
    return Comparison(ranking, results, Average)
