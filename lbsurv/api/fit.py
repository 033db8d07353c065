"""Fitting one survival regression."""

from __future__ import annotations

from typing import Any

from lbsurv.api.peer_formulas import with_parameter_terms
from lbsurv.api.reading import design_for
from lbsurv.argument_types import (
    Bounds,
    Column,
    Data,
    FamilyLike,
    Formulas,
    NamedValues,
    ParameterValues,
    Time,
)
from lbsurv.errors import InputError, gives_advice
from lbsurv.families.wrappers import MIXTURE
from lbsurv.fitting.cautions import announce
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import fit_model
from lbsurv.results import Results


@gives_advice
def fit(
    formula: str,
    data: Data,
    family: FamilyLike = "bpm",
    *,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Column | None = None,
    entry: Column | None = None,
    right_truncation: Column | None = None,
    background: Column | None = None,
    resolution: Time | None = None,
    ancillary: Formulas | None = None,
    fixed: NamedValues | None = None,
    bounds: Bounds | None = None,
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
    start: ParameterValues | None = None,
    seed: int = 0,
) -> Results:
    """Fit a survival regression by maximum likelihood, with a global search.

    By default the model is the accelerated failure time regression

        log T = x'coef + sigma Z,

    where the `family` gives the distribution of Z, and may have shape parameters of its own.
    exp(coef) is then a time ratio: above 1, the covariate lengthens life. With `effect="hazard"`
    the cumulative hazard is H(t) = H0(t) exp(x'coef) instead, and with `effect="odds"` the odds of
    failure by t are the baseline's times exp(x'coef). There a ratio above 1 shortens life, and the
    intercept still sets the baseline's scale of time.

    The left side of the formula says what is known of each lifetime:

    - `Surv(time)`: every row is a failure.
    - `Surv(time, event)`: rows without the event are right-censored.
    - `Surv(entry, time, event)`: the same, but a row is at risk only from `entry` on. This is late
      entry (left truncation), or with `id=` one of a subject's start-stop rows.
    - `Surv(time, event, type="left")`: rows without the event failed at some time before `time`.
    - `Surv(lower, upper, type="interval2")`: the failure lies in (lower, upper]. Equal ends are an
      exact time. A lower end of 0 or NaN, or an upper end of inf or NaN, is open.
    - `Surv(time, time2, code, type="interval")`: the same in R's codes. 0 is running at `time`, 1 a
      failure at it, 2 one before it, and 3 one between the two times.

    An event is coded True or 1 for a failure, and False or 0 for censoring. R's coding is read too:
    in a column of 1s and 2s, 2 is a failure. For any other, write an expression such as
    `status == "dead"`. A time is a number, or a duration, which is counted in days.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, cens) ~ drug + C(site) + offset(z)". The right side has formulaic's
        operators and transforms. Besides, `s(x)` is a smooth effect, `ridge(a, b)` shrinks effects,
        and `auto(.)` does both for all other columns as they come. Most of R's syntax is read too,
        such as `factor(x)`, `%in%` and flexsurv's `sigma(drug)`.
    data : DataFrame or dict
        A pandas or polars frame, an Arrow table, or a dict of columns.
    family : str or Family, default "bpm"
        A name from `list_families()`, such as "weibull", or a family from `lbsurv.families`. The
        default is the beta power Muth distribution.
    effect : {"time", "hazard", "odds"}, optional
        What the covariates multiply. The default is time, and for a spline its own scale.
    cure : bool or str, optional
        True lets a share of the units never fail. A right side such as "drug" gives the logit of
        that share a formula.
    cure_type : {"mixture", "nonmixture"}, default "mixture"
        With p for the cured share, S = p + (1 - p) S0, or S = p^F0.
    weights : str, array or float, optional
        Case weights: a column's name, a value for each row, or one for all. They are counts or
        sampling weights, as the notes below explain. A row of weight 0 is dropped.
    entry : str, array or float, optional
        The time from which each row was observed. This adds late entry to any form of `Surv`.
    right_truncation : str, array or float, optional
        The time by which each row had to fail to be on record, or inf.
    background : str, array or float, optional
        Each row's expected hazard at exit, as from a life table. The model is then of the excess
        hazard, and predictions are of relative survival.
    resolution : float or duration, optional
        The step r to which failure times were rounded. Each exact time t becomes the interval (t -
        r/2, t + r/2].
    ancillary : dict, optional
        A right side for other parameters, such as `{"sigma": "drug"}`. It acts on the log of a
        positive parameter. `{"sigma": "1"}` frees a sigma that the family fixes.
    fixed : dict, optional
        Values at which to hold parameters, by their names in `params`. A published parameter
        without a unit, such as a Weibull's "shape", will do too.
    bounds : dict, optional
        A pair (lower, upper) for some parameters, named as in `fixed`. An end that is None keeps
        its default.
    shrink : bool or float, default False
        Pull the fit towards a log-logistic regression, so that it rules nothing out where there are
        few data. A number is the weight of the pull in events, and True is 8.
    penalty : float, default 0.0
        Subtract penalty / 2 times the sum of the squared log generator shapes from the
        log-likelihood that is maximised. `llf` and the criteria stay unpenalised.
    cov_type : {"auto", "nonrobust", "robust", "HC0", "cluster"}, optional
        How standard errors are computed.

        - None or "auto": errors that hold for this model and these data. They come from the
          observed information, but a flexible family's slopes get model-averaged errors, and few
          failures get a small-sample correction. Sampling weights get robust errors, and so, by
          unit, do repeated events of at least 10 units without a frailty.
        - "nonrobust": the plain observed information, as in the papers and in R's survreg.
        - "robust": the sandwich estimator. A flexible family's slopes are still averaged.
        - "cluster": the same over `groups`, which implies it.
        - "HC0": the sandwich alone, over `groups` if there are any.
    groups : str or array, optional
        Clusters of rows that may be dependent. They change the errors but not the estimates, and
        every `cov_type` is then a sandwich over them.
    id : str or array, optional
        The subject of each start-stop row. Counts, residuals and resamples then go by subject.
    exposure : {"cumulative"}, optional
        Earlier covariates leave their wear behind, as in a step-stress test: in the rows of an
        `id`, and in predictions along a `path`. By default only the present ones set the hazard.
    frailty : str or array, optional
        The clusters, whose rows share a random effect with the variance `frailty_variance`.
    frailty_type : {"gamma", "lognormal"}, optional
        A gamma frailty, with mean 1, multiplies the hazard. A lognormal one, with median 1,
        multiplies what the covariates do. The default is gamma only under a hazard effect.
    recurrent : bool, default False
        Whether start-stop rows are repeated events on one clock. Their units are named by `id`, or
        else by `frailty` or `groups`. Otherwise a row that starts after 0 is a late entry.
    missing : {"drop", "raise"}, default "drop"
        Drop incomplete rows with a warning, or refuse them.
    start : dict or array, optional
        One more starting point for the search: values for some parameters, named as in `fixed`, or
        for all of them in order.
    seed : int, default 0
        Scrambles the search's starts, except for a Weibull, a lognormal or a log-logistic.

    Returns
    -------
    Results
        The fit. Read its `status` first, and then its `summary()`.

    Raises
    ------
    InputError
        If the data, the formula or an argument cannot be used. The message gives the remedy.

    Warns
    -----
    FitWarning
        If the `status` is not "interior", or there is another reason to doubt the fit.
    DataWarning
        If rows are dropped, or the data or the formula may not mean what they seem to.

    See Also
    --------
    average : Mix many families, which predicts better than choosing one.
    compare : Rank several families on the same rows.
    fit_distribution : Fit one sample, in a family's published parameters.

    Notes
    -----
    Whole-number weights are counts of like units: the fit, `nobs` and the criteria equal those of
    repeated rows. That holds unless a sandwich is asked for, by `cov_type="robust"`, "HC0" or
    `groups=`.

    Fractional weights, and any weights under those choices, are sampling weights. They are scaled
    to a mean of 1, so that neither `llf` nor any criterion depends on their scale, and by default
    they get robust errors. `cov_type="nonrobust"` keeps fractional weights as frequencies, as
    survreg does. In every case a `forecast` is a total for as many units as the weights stand for
    as they were given.

    References
    ----------
    Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data,
    second edition. Wiley.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
    >>> res.params.round(2).to_dict()
    {'Intercept': 7.61, 'drug': 0.31, 'sigma': 0.78}

    The same model with proportional hazards:

    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull", effect="hazard")
    >>> round(float(res.summary_frame().loc["drug", "hazard_ratio"]), 2)
    0.67
    """
    return fit_with(formula, data, Options.among(locals()))


def fit_with(formula: str, data: Any, options: Options) -> Results:
    """Do the work of `fit`, whose other arguments are in the `options`."""
    formula, options = with_parameter_terms(formula, data, options)
    variant = options.checked().variant
    if options.cure_type != MIXTURE and not variant.cure_type:
        raise InputError("cure_type= needs cure=: True, or a formula for the cured share.")
    design = design_for(formula, data, options)
    return Results._of(announce(fit_model(design, options)))
