"""Simulation studies of the maximum-likelihood estimates of a family."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbsurv.api.fit_distribution import printed_problem, sample_design
from lbsurv.argument_types import FamilyLike, NamedValues
from lbsurv.arguments import DRAWS, REFITS, size_of
from lbsurv.errors import InputError, check_count, check_fraction
from lbsurv.families import catalogue
from lbsurv.families.distribution import Distribution, distribution
from lbsurv.families.family import Family
from lbsurv.fitting.estimate import FAILED, REGULAR, STATUSES
from lbsurv.fitting.options import NONROBUST, Options
from lbsurv.fitting.run import solve
from lbsurv.inference.covariance import Covariance
from lbsurv.numerics.autodiff import Array
from lbsurv.parallel import run_all


def _replicate(
    family: Family,
    truth: Distribution,
    censoring: float,
    level: float,
    size: int,
    generator: np.random.Generator,
) -> tuple[str, Array]:
    """Draw one sample and fit it.

    Return the status, and a row for each parameter with its estimate and its two Wald limits.
    """
    time = truth.rvs(size, generator)
    censored_at: Array | float = np.inf
    if censoring:
        # Censoring with a hazard proportional to the lifetime's takes exactly this share on
        # average.
        censored_at = truth.isf(generator.random(size) ** ((1 - censoring) / censoring))
    try:
        options = Options(cov_type=NONROBUST, published=True)
        design = sample_design(np.minimum(time, censored_at), time <= censored_at, options)
        fit = solve(design, printed_problem(design, family), options)
    except InputError:
        return FAILED, np.full((len(family.parameter_names), 3), np.nan)
    estimates = fit.reported.params(fit.theta)
    limits = Covariance(fit).wald_intervals(1 - level)
    return fit.estimate.status, np.column_stack([estimates, limits])


def _check_plan(
    sizes: Sequence[int], n_parameters: int, n_rep: int, censoring: float, level: float, seed: int
) -> None:
    """Refuse a study that cannot be run."""
    check_count("n_rep", n_rep)
    REFITS.check({"sizes": len(sizes), "samples (n_rep)": n_rep})
    check_count("seed", seed, least=0)
    check_fraction("level", level)
    for size in sizes:
        DRAWS.check_count("Each size", size, least=n_parameters)
    if censoring != 0:
        check_fraction("censoring", censoring)


def _summarise(replicates: Sequence[tuple[str, Array]], true: pd.Series) -> pd.DataFrame:
    """Return the table for the replicates of one size, with a row for each parameter."""
    statuses = np.array([status for status, _ in replicates])
    values = np.array([estimates_and_limits for _, estimates_and_limits in replicates])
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
    return table


@np.errstate(all="ignore")
def monte_carlo(
    family: FamilyLike,
    params: NamedValues,
    sizes: ArrayLike,
    n_rep: int = 200,
    *,
    censoring: float = 0.0,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit many samples from a family, to see how well its parameters can be estimated.

    Each sample is fitted by maximum likelihood as `fit_distribution` fits it, with the plain
    observed information for its errors.

    Parameters
    ----------
    family : str or Family
        The family to draw from and to fit.
    params : dict
        Its true published parameters, by name.
    sizes : int or list of int
        The sample sizes to study.
    n_rep : int, default 200
        The number of samples of each size.
    censoring : float, default 0.0
        The expected share of rows that are right-censored. The censoring times are random, with a
        hazard proportional to the lifetime's.
    level : float, default 0.95
        The level of the Wald intervals whose coverage is counted.
    seed : int, default 0
        The seed of the random numbers.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.

    Returns
    -------
    DataFrame
        Indexed by the size `n` and the `parameter`, with these columns:

        - `true`: the value in `params`.
        - `mean`, `median`, `bias`, `mse`, `rmse`: those of the estimates.
        - `coverage`: the share of the intervals that hold the true value. A parameter on a boundary
          has no interval, which counts as a miss.
        - `n_used`: the number of interior and boundary fits, over which all these are taken.
        - `interior`, `boundary`, `degenerate`, `failed`: each status's share of all samples.

    Examples
    --------
    >>> import lbsurv
    >>> study = lbsurv.monte_carlo("weibull", {"shape": 2, "scale": 1}, sizes=100, n_rep=10)
    >>> study.loc[100, "mean"].round(1).to_dict()
    {'shape': 2.1, 'scale': 1.0}
    """
    family = catalogue.get(family)
    params = dict(params)
    truth = distribution(family, **params)
    names = list(family.parameter_names)
    extra = [name for name in params if name not in names]
    if extra:
        raise InputError(f"{family.name} is fitted as printed, without {extra[0]!r}; leave it out.")
    REFITS.check({"sizes": size_of(sizes)})
    distinct_sizes = list(dict.fromkeys(np.atleast_1d(sizes).tolist()))
    _check_plan(distinct_sizes, len(names), n_rep, censoring, level, seed)

    tasks = [
        (size, np.random.default_rng([seed, size, repetition]))
        for size in distinct_sizes
        for repetition in range(n_rep)
    ]
    replicate = partial(_replicate, family, truth, censoring, level)
    replicates = run_all(replicate, tasks, "Monte Carlo", n_jobs)

    true = pd.Series(np.array([params[name] for name in names], float), names)
    tables = {}
    for place, size in enumerate(distinct_sizes):
        tables[size] = _summarise(replicates[place * n_rep : (place + 1) * n_rep], true)
    return pd.concat(tables, names=["n", "parameter"])
