"""Fitting one survival regression."""

from collections.abc import Mapping
from typing import Any

from lbsurv.api.reading import design_for
from lbsurv.errors import InputError, gives_advice
from lbsurv.families.family import Family
from lbsurv.families.wrappers import MIXTURE
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import fit_model
from lbsurv.results import Results


@gives_advice
def fit(
    formula: str,
    data: Any,
    family: str | Family = "bpm",
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Any = None,
    entry: Any = None,
    right_truncation: Any = None,
    background: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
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
    start: Any = None,
    seed: int = 0,
) -> Results:
    """Fit a survival regression by maximum likelihood, with a global search.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, cens) ~ drug + C(site) + offset(z)". `s(x)` is a smooth effect,
        `ridge(a, b)` shrinks effects, and `auto(.)` does both for all other columns as they come.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns.
    family : str or Family
        A name from `list_families()`, or a family of your own.
    effect : {"time", "hazard", "odds"}, optional
        What covariates multiply. The default is time, and for a spline its own scale.
    cure : bool or str, optional
        True, or a right-hand side for the logit of the share that never fails.
    cure_type : {"mixture", "nonmixture"}
        With p for that share, S = p + (1 - p) S0, or S = p^F0.
    weights, entry, groups, id : str or array, optional
        Case weights; late-entry times; clusters; and the subject of each start-stop row.
    exposure : {"cumulative"}, optional
        Earlier covariates leave their wear behind, as in a step-stress test: in the rows of an
        `id`, and in predictions along a `path`. By default only the present ones set the hazard.
    frailty : str or array, optional
        The clusters, whose rows share a random effect with the variance `frailty_variance`.
    frailty_type : {"gamma", "lognormal"}, optional
        A gamma frailty, with mean 1, multiplies the hazard. A lognormal one, with median 1,
        multiplies what the covariates do. The default is gamma only under a hazard effect.
    recurrent : bool
        Whether start-stop rows are repeated events on one clock. Their units are named by `id`, or
        else by `frailty` or `groups`. Otherwise a row that starts after 0 is a late entry.
    right_truncation : str or array, optional
        The time by which each row had to fail to be on record.
    background : str or array, optional
        Each row's expected hazard at exit. The model is then of the excess hazard.
    resolution : float, optional
        Event times were rounded to a multiple of this.
    ancillary : dict, optional
        A formula for other parameters, such as {"sigma": "drug"}.
    fixed, bounds, start : dict, optional
        Values, (lower, upper) limits, and one more start, by the names in `params`. A published
        parameter without a unit, such as a Weibull's "shape", will do too.
    shrink : bool or float
        Pull the fit towards a log-logistic regression, so that it rules nothing out where there
        are few data. A number is the weight of the pull in events, and True is 8.
    penalty : float
        Subtract penalty / 2 times the sum of the squared log generator shapes.
    cov_type : {None, "nonrobust", "robust", "HC0", "cluster"}
        The default, None or "auto", gives errors that hold for this model and these data: the
        slopes of a flexible family get model-averaged errors, and few failures get a small-sample
        correction. "nonrobust" is the plain observed information, as in the papers and in survreg.
        "robust" is the sandwich estimator, for sampling weights, and `groups` implies "cluster".
        These two also average a flexible family's slopes, and "HC0" is the sandwich alone.
    missing : {"drop", "raise"}
        Drop incomplete rows with a warning, or refuse them.
    seed : int
        Scrambles the search's starts, except for a Weibull, a lognormal or a log-logistic.

    Returns
    -------
    Results

    Warns
    -----
    FitWarning
        Unless the result's `status` is "interior".

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull", effect="hazard")
    >>> round(float(res.summary_frame().loc["drug", "hazard_ratio"]), 2)
    0.67
    """
    return fit_with(formula, data, Options.among(locals()))


def fit_with(formula: str, data: Any, options: Options) -> Results:
    """Do the work of `fit`, whose other arguments are in the `options`."""
    variant = options.checked().variant
    if options.cure_type != MIXTURE and not variant.cure_type:
        raise InputError("cure_type= needs cure=: True, or a formula for the cured share.")
    design = design_for(formula, data, options)
    return Results._of(announce(fit_model(design, options)))
