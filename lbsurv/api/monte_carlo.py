"""Simulation studies of the maximum-likelihood estimates of a family or of a regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbsurv.api import study_truth
from lbsurv.argument_types import Data, FamilyLike, NamedValues
from lbsurv.arguments import DRAWS, REFITS, read_numbers, size_of
from lbsurv.design.checks import check_information
from lbsurv.errors import (
    InputError,
    check_choice,
    check_count,
    check_fraction,
    warn,
    warnings_opening_with,
)
from lbsurv.families.family import Family
from lbsurv.families.parameters import Shape
from lbsurv.fitting.estimate import FAILED, REGULAR, STATUSES
from lbsurv.fitting.options import AUTO, NONROBUST, Options
from lbsurv.fitting.run import solve
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.intervals import Intervals
from lbsurv.model.build import as_mapping
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_all
from lbsurv.results import Results
from lbsurv.results.study import Study
from lbsurv.simulation.planned import CENSORING_TYPES, PROPORTIONAL, UNIFORM, Censoring, Truth


class _Replicate(NamedTuple):
    """One sample's fit. `values` has a row for each parameter: its estimate and its two limits."""

    status: str
    values: Array
    censored_share: float


def _check_sample(problem: Problem) -> None:
    """Refuse a sample that `fit` would refuse."""
    data = problem.lifetimes
    if not (data.event.any() and np.isfinite(data.log_lower).all()):
        raise InputError("The sample has no failure, or a time that is not finite.")
    check_information(data, problem.units, problem.n_free, bool(problem.family.shapes), "time")
    for key, matrix in problem.covariates.matrices.items():
        free = matrix[:, ~problem.is_fixed[problem.slices[key]]]
        lengths = np.linalg.norm(free, axis=0)
        if free.size and not (
            lengths.all() and np.linalg.matrix_rank(free / lengths) == len(lengths)
        ):
            raise InputError("The sample's covariates do not tell the coefficients apart.")


@np.errstate(all="ignore")
def _replicate(
    truth: Truth,
    options: Options,
    level: float,
    censoring: Censoring,
    size: int,
    generator: np.random.Generator,
) -> _Replicate:
    """Draw one sample and fit it."""
    design, problem = truth.draw(size, censoring, generator)
    censored_share = 1 - float(problem.lifetimes.event.mean())
    n_parameters = len(Reported(problem, options.published).names)
    try:
        _check_sample(problem)
        # The table counts the statuses, so there is no warning for each sample.
        with warnings_opening_with(None):
            fit = solve(design, problem, options)
            covariance = Covariance(fit)
            if fit.is_adjusted and fit.is_regular:
                limits = Intervals(covariance).default(range(n_parameters), 1 - level)
            else:
                limits = covariance.wald_intervals(1 - level)
    except InputError:
        return _Replicate(FAILED, np.full((n_parameters, 3), np.nan), censored_share)
    values = np.column_stack([fit.reported.params(fit.theta), limits])
    return _Replicate(fit.estimate.status, values, censored_share)


def _read_truth(
    family: Any, params: dict[str, float], formula: str | None, covariates: Any, seed: int
) -> tuple[Truth, Options]:
    """Return the model to draw from, and the options with which to fit it."""
    if isinstance(family, Results):
        if formula is not None:
            raise InputError("A fit has its own formula, so leave out formula=.")
        return study_truth.of_fit(family._fit, params, covariates, seed), family._fit.options
    if not isinstance(family, str | Family):
        raise InputError(
            "The truth is a family or a single fit. Of an average or a comparison, pass one of "
            "its .fits."
        )
    if formula is None and covariates is None:
        return study_truth.of_one_sample(family, params), Options(published=True)
    if formula is None or covariates is None:
        raise InputError(
            "A regression needs both formula= and covariates=, such as formula='drug' with "
            "covariates={'drug': [0, 1]}."
        )
    options = Options(family=family)
    return study_truth.of_regression(options, params, formula, covariates, seed), Options()


def _warn_if_out_of_reach(truth: Truth) -> None:
    """Warn of a true shape that lies outside the range in which the estimates are sought."""
    problem = truth.problem
    for key, parameter in problem.family.shapes.items():
        name = problem.names_by_key[key][0]
        has_default_box = key not in problem.covariates.columns and name not in problem.bounds
        if not (isinstance(parameter, Shape) and has_default_box):
            continue
        value = parameter.link.invert(truth.theta[problem.slices[key]][0])
        low, high = parameter.box
        if not (low <= value <= high or np.isclose(value, parameter.box, atol=0).any()):
            warn(
                f"The true {name}, {value:.4g}, lies outside the search's range of {low:g} to "
                f"{high:g}, so no estimate can reach it. To widen that, fit one sample with "
                "bounds=, and pass that fit with params=."
            )


def _read_sizes(sizes: ArrayLike | None, family: Any, n_parameters: int) -> list[int]:
    if sizes is None and isinstance(family, Results):
        sizes = family.nobs
    if sizes is None or not size_of(sizes):
        raise InputError("Give the sample sizes to study, such as sizes=[50, 200].")
    REFITS.check({"sizes": size_of(sizes)})
    distinct_sizes = list(dict.fromkeys(np.ravel(sizes).tolist()))
    for size in distinct_sizes:
        DRAWS.check_count("Each size", size, least=n_parameters)
    return distinct_sizes


def _read_shares(censoring: ArrayLike) -> list[float]:
    REFITS.check({"shares (censoring)": size_of(censoring)})
    shares = list(dict.fromkeys(read_numbers("censoring", censoring).ravel().tolist()))
    if not shares:
        raise InputError("censoring= is empty; for complete samples, leave it out.")
    for share in shares:
        if share != 0:
            check_fraction("censoring", share)
    return shares


def _summarise(replicates: Sequence[_Replicate], true: pd.Series) -> pd.DataFrame:
    """Return the table for the replicates of one setting, with a row for each parameter."""
    statuses = np.array([each.status for each in replicates])
    values = np.array([each.values for each in replicates])
    regular = values[np.isin(statuses, REGULAR)]
    estimate = pd.DataFrame(regular[:, :, 0], columns=true.index)
    lower = pd.DataFrame(regular[:, :, 1], columns=true.index)
    upper = pd.DataFrame(regular[:, :, 2], columns=true.index)
    true_values = true.to_numpy()
    mse = ((estimate - true_values) ** 2).mean()
    table = pd.DataFrame(
        {
            "true": true,
            "mean": estimate.mean(),
            "median": estimate.median(),
            "bias": estimate.mean() - true_values,
            "mse": mse,
            "rmse": mse**0.5,
            "coverage": ((lower <= true_values) & (true_values <= upper)).mean(),
            "n_used": len(estimate),
        }
    )
    for status in STATUSES:
        table[status] = np.mean(statuses == status)
    table["censored"] = np.mean([each.censored_share for each in replicates])
    return table


def _description(
    truth: Truth, censorings: list[Censoring], n_rep: int, level: float, cov_type: str
) -> list[str]:
    """Return the sentences with which a paper would describe the study."""
    model = truth.problem.family.name
    if truth.design.covariate_names:
        terms = truth.design.specification.formula.split("~", 1)[1]
        model += f" regression on {terms.strip()}"
    intervals = "lbsurv's default intervals"
    if cov_type == NONROBUST:
        intervals = (
            "Wald intervals from the observed information, on the log scale for a positive "
            "parameter"
        )
    sentences = [
        f"Model: {model}. There are {n_rep} samples for each setting. Coverage is that of "
        f"{intervals}, at the level of {100 * level:g}%."
    ]
    for kind, share, log_end in censorings:
        if share == 0:
            continue
        if kind == PROPORTIONAL:
            how = "have a hazard proportional to each unit's own"
        elif kind == UNIFORM:
            how = f"are uniform between 0 and {np.exp(log_end):.4g}"
        else:
            how = f"are all {np.exp(log_end):.4g}"
        sentences.append(f"For {100 * share:g}% censoring, the censoring times {how}.")
    return sentences


@np.errstate(all="ignore")
def monte_carlo(
    family: FamilyLike | Results,
    params: NamedValues | None = None,
    sizes: ArrayLike | None = None,
    n_rep: int = 200,
    *,
    formula: str | None = None,
    covariates: Data | Callable[[int, np.random.Generator], Data] | None = None,
    censoring: ArrayLike = 0.0,
    censoring_type: str = "proportional",
    cov_type: str = "nonrobust",
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Study:
    """Fit many samples from a known model, to see how well its parameters can be estimated.

    The truth is given in one of three ways:

    - A family and its published `params`. Samples are fitted as `fit_distribution` fits them.
    - A family, a `formula` and `covariates`, with the coefficients and shapes as `params`. Samples
      are fitted as `fit` fits them.
    - A fit, whose model is refitted to each sample. It supplies the true values and the
      covariates, but not the censoring, nor any late entry, rounding or clustering.

    Each sample gets the whole global search, which is not told the truth.

    Parameters
    ----------
    family : str, Family or Results
        The family to draw from and to fit, or a fit.
    params : dict, optional
        The true values, by their names in a fit's `params`. With a fit, they replace some of its
        estimates.
    sizes : int or list of int, optional
        The sample sizes to study. For a fit the default is its own.
    n_rep : int, default 200
        The number of samples for each size and share of censoring.
    formula : str, optional
        The right side of the regression, such as "drug + age", or "drug + sigma(drug)".
    covariates : DataFrame, dict or callable, optional
        The design. A sample has as many whole copies of a table as fit into its size, and random
        rows for the rest. So `{"drug": [0, 1]}` gives two equal groups. A function draws new
        covariates for each sample: `lambda n, rng: {"age": rng.normal(size=n)}`. Transforms such
        as `scale(age)` are learned once, and mean the same in every sample.
    censoring : float or list of float, default 0.0
        The expected shares of units that are right-censored.
    censoring_type : {"proportional", "uniform", "fixed"}, default "proportional"
        The censoring times have a hazard proportional to each unit's own; or are uniform from 0 to
        an end of follow-up; or all equal that end, which is type I censoring. The end is chosen to
        give the expected share.
    cov_type : {"nonrobust", "auto"}, default "nonrobust"
        The intervals whose coverage is counted. They are Wald's from the observed information, as
        in the papers but on the log scale for a positive parameter, or those that `conf_int` gives
        by default.
    level : float, default 0.95
        The level of those intervals.
    seed : int, default 0
        The seed of the random numbers.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    Study
        A DataFrame whose `summary()` prints it as text or LaTeX. It is indexed by the size `n` and
        the free `parameter`, after `censoring` if that is a list. It has these columns:

        - `true`: the true value.
        - `mean`, `median`, `bias`, `mse`, `rmse`: those of the estimates.
        - `coverage`: the share of the intervals that hold the true value. A parameter on a boundary
          has no Wald interval, which counts as a miss.
        - `n_used`: the number of interior and boundary fits, over which all these are taken.
        - `interior`, `boundary`, `degenerate`, `failed`: each status's share of all samples. One
          that cannot be fitted, as for want of failures, counts as failed.
        - `censored`: the share of all units that were censored.

    Raises
    ------
    InputError
        If a fit is degenerate or failed, or has a frailty, subjects' start-stop rows, a background
        hazard or penalised terms. Also if more units are cured than are to be censored.

    Examples
    --------
    >>> import lbsurv
    >>> study = lbsurv.monte_carlo("weibull", {"shape": 2, "scale": 1}, sizes=100, n_rep=10)
    >>> study.loc[100, "mean"].round(1).to_dict()
    {'shape': 2.1, 'scale': 1.0}

    A regression on two equal groups, with 10% and with 30% censoring:

    >>> truth = {"Intercept": 1, "drug": 0.5, "sigma": 0.8}
    >>> design = {"formula": "drug", "covariates": {"drug": [0, 1]}}
    >>> study = lbsurv.monte_carlo("weibull", truth, 100, 10, censoring=[0.1, 0.3], **design)
    >>> list(study.index.names)
    ['censoring', 'n', 'parameter']
    """
    check_count("n_rep", n_rep)
    check_count("seed", seed, least=0)
    check_fraction("level", level)
    check_choice("censoring_type", censoring_type, CENSORING_TYPES)
    check_choice("cov_type", cov_type, (NONROBUST, AUTO))
    given = as_mapping("params", params)
    truth, options = _read_truth(family, given, formula, covariates, seed)
    _warn_if_out_of_reach(truth)
    options = replace(options, cov_type=cov_type)
    all_sizes = _read_sizes(sizes, family, truth.problem.n_free)
    shares = _read_shares(censoring)
    REFITS.check({"sizes": len(all_sizes), "shares": len(shares), "samples (n_rep)": n_rep})

    censorings = [truth.censoring(censoring_type, share) for share in shares]
    settings = list(product(censorings, all_sizes))
    # The shares of censoring have the same lifetimes, so their differences are not due to chance.
    tasks = [
        (its_censoring, size, np.random.default_rng([seed, size, repetition]))
        for its_censoring, size in settings
        for repetition in range(n_rep)
    ]
    replicates = run_all(partial(_replicate, truth, options, level), tasks, "Monte Carlo", n_jobs)

    reported = Reported(truth.problem, options.published)
    true = pd.Series(reported.params(truth.theta), reported.names)
    # The user's values are shown as they came, without the rounding of the round trip.
    true.update(pd.Series(given, dtype=float))
    tables = {}
    for place, (its_censoring, size) in enumerate(settings):
        table = _summarise(replicates[place * n_rep : (place + 1) * n_rep], true)
        tables[its_censoring.share, size] = table[~reported.is_fixed]
    whole = pd.concat(tables, names=["censoring", "n", "parameter"])
    study = Study(whole if np.ndim(censoring) else whole.droplevel("censoring"))
    study._description = _description(truth, censorings, n_rep, level, cov_type)
    return study
