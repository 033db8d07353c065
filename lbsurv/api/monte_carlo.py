"""Simulation studies of the maximum-likelihood estimates of a family."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from lbsurv.api.fit_distribution import printed_problem, sample_design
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
    """The status, and each parameter's estimate with its Wald limits."""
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
    return fit.estimate.status, np.column_stack(
        [fit.reported.params(fit.theta), Covariance(fit).wald_intervals(1 - level)]
    )


@np.errstate(all="ignore")
def monte_carlo(
    family: str | Family,
    params: Mapping[str, float],
    sizes: Sequence[int] | int,
    n_rep: int = 200,
    *,
    censoring: float = 0.0,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit many samples from a family, to see how well its parameters can be estimated.

    Parameters
    ----------
    family, params
        The family, and a dict of its true published parameters.
    sizes : int or list
        The numbers of rows. `n_rep` samples of each size are drawn.
    censoring : float
        The expected share of rows that are right-censored.
    level : float
        The level of the Wald intervals whose coverage is counted.

    Returns
    -------
    DataFrame
        Indexed by size and parameter. `mean`, `median`, `bias`, `mse`, `rmse` and `coverage` are
        over the `n_used` interior and boundary fits; a parameter at a limit has no interval, which
        counts as a miss. The last four columns give each status's share of all samples.
    """
    family, params = catalogue.get(family), dict(params)
    truth, names = distribution(family, **params), list(family.parameter_names)
    if extra := set(params) - set(names):
        raise InputError(
            f"{family.name} is fitted as printed, without {extra.pop()!r}; leave it out."
        )
    sizes = list(dict.fromkeys(np.atleast_1d(sizes).tolist()))
    check_count("n_rep", n_rep)
    check_count("seed", seed, least=0)
    check_fraction("level", level)
    for size in sizes:
        check_count("Each size", size, least=len(names))
    if censoring != 0:
        check_fraction("censoring", censoring)
    tasks = [
        (size, np.random.default_rng([seed, size, rep])) for size in sizes for rep in range(n_rep)
    ]
    outcomes = run_all(
        partial(_replicate, family, truth, censoring, level), tasks, "Monte Carlo", n_jobs
    )

    true, tables = np.array([params[name] for name in names], float), {}
    for number, size in enumerate(sizes):
        statuses, values = map(
            np.array, zip(*outcomes[number * n_rep : (number + 1) * n_rep], strict=True)
        )
        estimate, lower, upper = (
            pd.DataFrame(part, columns=names)
            for part in values[np.isin(statuses, REGULAR)].transpose(2, 0, 1)
        )
        mse = ((estimate - true) ** 2).mean()
        columns = {
            "true": pd.Series(true, names),
            "mean": estimate.mean(),
            "median": estimate.median(),
            "bias": estimate.mean() - true,
            "mse": mse,
            "rmse": mse**0.5,
        }
        coverage = ((lower <= true) & (true <= upper)).mean()
        tables[size] = pd.DataFrame(columns).assign(
            coverage=coverage, n_used=len(estimate), **{s: np.mean(statuses == s) for s in STATUSES}
        )
    return pd.concat(tables, names=["n", "parameter"])
