"""Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling statistics, and Chen and
Balakrishnan's W* and A*, with two kinds of p-value."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from lbsurv.arguments import REFITS
from lbsurv.design.risk_table import RiskTable
from lbsurv.diagnostics import normal_scores
from lbsurv.diagnostics.nonparametric import require_times
from lbsurv.diagnostics.normal_scores import NORMAL_SCORE_STATISTICS
from lbsurv.diagnostics.residuals import cumulative_hazards, prepared
from lbsurv.errors import check_count
from lbsurv.fitting.fit import FittedModel, Refit, information_criteria
from lbsurv.inference.bootstrap import report_failures
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import log1mexp_exp
from lbsurv.parallel import run_seeded
from lbsurv.simulation.clusters import AnySimulator, simulator_of
from lbsurv.simulation.sample import Sample
from lbsurv.simulation.simulator import samples_per_batch

STATISTICS = ("ks", "cvm", "ad")
# From this size on, the Cramer-von Mises statistic has its asymptotic law.
_LARGE_SAMPLE = 20_000
# The chi-square statistic has this many bins.
_BINS = 5
# Outside this range of the Anderson-Darling statistic, its tail is as good as 1 or 0.
_LEAST_AD, _GREATEST_AD = 0.03, 700


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """Tests of the distance between the fitted and the empirical distribution.

    Attributes
    ----------
    criteria : Series
        Minus twice the log-likelihood, as `minus2_llf`, and the information criteria.
    table : DataFrame
        The rows `ks`, `cvm` and `ad` are the Kolmogorov-Smirnov, Cramer-von Mises and
        Anderson-Darling tests. The columns are `statistic`, `p_plain` and `p_bootstrap`. `p_plain`
        treats the parameters as known, so it is too large; it is NaN unless the data are complete.
        `p_bootstrap` is from a parametric bootstrap, and allows for estimation and censoring.

        Complete data also have the rows `w_star` and `a_star`. These are Chen and Balakrishnan's
        W* and A*: the last two statistics of the standardised normal scores of the fitted
        probabilities. Their `p_plain` is Stephens's for a normal sample, which allows roughly for
        an estimated location and scale, but not for further shapes or for covariates.
    n_boot : int
        The number of bootstrap samples.
    n_failed : int
        How many of them could not be refitted. They are left out.

    References
    ----------
    Chen, G. and Balakrishnan, N. (1995). A general purpose approximate goodness-of-fit test.
    Journal of Quality Technology, 27, 154-161.

    D'Agostino, R. B. and Stephens, M. A. (1986). Goodness-of-Fit Techniques. Marcel Dekker.

    Stute, W., Gonzalez Manteiga, W. and Presedo Quindimil, M. (1993). Bootstrap based
    goodness-of-fit-tests. Metrika, 40, 243-256.
    """

    criteria: pd.Series
    table: pd.DataFrame
    n_boot: int
    n_failed: int

    def __repr__(self) -> str:
        on_scores = ""
        if "w_star" in self.table.index:
            on_scores = "\nFor w_star and a_star, p_plain allows for a location and a scale."
        return (
            f"{self.criteria.to_frame().T.to_string(index=False)}\n\n{self.table.to_string()}\n\n"
            "p_plain treats the parameters as known, so it is too large; it needs complete "
            f"data.\np_bootstrap allows for estimation and censoring ({self.n_boot} samples, "
            f"{self.n_failed} failed refits).{on_scores}"
        )


@np.errstate(all="ignore")
def _distances(log_cumhazard: Array, event: Array, weight: Array, size: float) -> Array:
    """Distances between the uniform law and the Kaplan-Meier curve of the fitted probabilities.

    The integrals are exact, and stop at the last row if that is censored.
    """
    table = RiskTable.of(log_cumhazard, event, weight)
    height = 1 - table.survival
    knots = np.r_[-np.inf, table.times, np.inf if height[-1] == 1 else log_cumhazard.max()]
    log_u, log_rest = log1mexp_exp(knots), -np.exp(knots)
    below, above = np.exp(log_u[:-1]) - height, np.exp(log_u[1:]) - height
    rising = np.where(height > 0, height**2 * np.diff(log_u), 0.0)
    falling = np.where(height < 1, (1 - height) ** 2 * np.diff(log_rest), 0.0)
    kolmogorov = max(np.abs(below).max(), np.abs(above).max())
    cramer_von_mises = size * (above**3 - below**3).sum() / 3
    anderson_darling = size * (rising - falling - (above - below)).sum()
    return np.array([kolmogorov, cramer_von_mises, anderson_darling])


def _normal_score_distances(
    log_cumhazard: Array, event: Array, weight: Array, size: float
) -> Array:
    """Return W* and A*. They are NaN under censoring, or if all the probabilities are the same."""
    if not (event.all() and np.ptp(log_cumhazard) > 0):
        return np.full(2, np.nan)
    of_scores = normal_scores.standardised(log_cumhazard, weight, size)
    return _distances(of_scores, event, weight, size)[1:] * normal_scores.corrections(size)


def cdf_distances(
    problem: Problem, theta: Array, sample: Sample, with_normal_scores: bool = False
) -> Array:
    """Return the three `STATISTICS` (samples, 3), for theta (samples, k).

    `with_normal_scores` adds two columns, for the `NORMAL_SCORE_STATISTICS`.
    """
    data = sample.lifetimes
    (log_cumhazard,) = cumulative_hazards(problem, theta, sample.rows, data.log_time)
    batch = zip(*np.broadcast_arrays(log_cumhazard, data.event, data.weight), strict=True)
    samples = [(h[w > 0], e[w > 0], w[w > 0], problem.n_units) for h, e, w in batch]
    distances = np.array([_distances(*each) for each in samples])
    if not with_normal_scores:
        return distances
    return np.c_[distances, [_normal_score_distances(*each) for each in samples]]


def _chi_square(lower: Array, upper: Array, event: Array, weight: Array) -> float:
    """Return Pearson's statistic for Cox-Snell residuals that lie in (lower, upper].

    The bins have equally many failures.
    """
    failed = np.flatnonzero(event & (weight > 0))
    middles = np.minimum((lower + upper) / 2, lower + 1)[failed]
    if not len(failed):
        return 0.0
    shares = np.arange(1, _BINS) / _BINS
    cuts = np.quantile(middles, shares, weights=weight[failed], method="inverted_cdf")
    edges = np.r_[0.0, np.unique(cuts), np.inf][:, None]
    inside = np.clip(edges, lower, upper)
    is_span = event & (upper > lower)
    # A failure within an interval is spread over it by the exponential law.
    spread = np.diff(np.expm1(lower - inside), axis=0) / np.expm1(lower - upper)
    at_a_point = event & (edges[:-1] < lower) & (lower <= edges[1:])
    observed = np.where(is_span, spread, at_a_point)
    beyond = np.where(upper < np.inf, np.diff(inside, axis=0) / np.expm1(upper - lower), 0.0)
    expected = np.diff(np.minimum(edges, lower), axis=0) + np.where(is_span, spread - beyond, 0.0)
    observed, expected = observed @ weight, expected @ weight
    return float(np.where(expected > 0, (observed - expected) ** 2 / expected, 0.0).sum())


@np.errstate(all="ignore")
def excess_failures(problem: Problem, theta: Array, sample: Sample) -> Array:
    """A chi-square of observed against expected failures, for theta (samples, k)."""
    data = sample.lifetimes
    ends = cumulative_hazards(problem, theta, sample.rows, data.log_lower, data.log_upper)
    batch = np.broadcast_arrays(*np.exp(np.broadcast_arrays(*ends)), data.event, data.weight)
    return np.array([_chi_square(*columns) for columns in zip(*batch, strict=True)])


def _cramer_von_mises_tail(statistic: float, n: int) -> float:
    """Return SciPy's p-value. It takes only a sample, so one is made with this statistic."""
    n = min(n, _LARGE_SAMPLE)
    even = (np.arange(n) + 0.5) / n
    shrinkage = np.sqrt(max(statistic - 1 / (12 * n), 0.0) / (even @ even))
    return float(stats.cramervonmises(even * max(1 - shrinkage, 0.0), "uniform").pvalue)


def _anderson_darling_tail(statistic: float) -> float:
    """Return the asymptotic p-value, by Smirnov's series.

    The asymptotic law is that of a sum of chi-squares weighted by 1 / (j (j + 1)).
    """

    def integrand(angle: float, j: int) -> float:
        # The substitution removes the singularities at the two neighbouring eigenvalues.
        root = j + 1 - np.cos(angle) / 2
        u = root**2 - 0.25
        determinant = abs(np.cos(np.pi * root)) / (np.pi * u)
        return float(np.exp(-statistic * u / 2) / (u * np.sqrt(determinant)) * root * np.sin(angle))

    if not _LEAST_AD < statistic < _GREATEST_AD:
        return 1.0 if statistic <= _LEAST_AD else 0.0
    terms = [
        (-1) ** k * integrate.fixed_quad(np.vectorize(integrand), 0, np.pi, (2 * k + 1,), 48)[0]
        for k in range(int(6 / np.sqrt(statistic)) + 1)
    ]
    return float(np.clip(sum(terms) / np.pi, 0, 1))


def _plain_pvalues(fit: FittedModel, observed: Array) -> Array:
    """Return the p-values that hold if the parameters are known.

    As in R and the papers, the Kolmogorov-Smirnov test is exact below 100 untied rows.
    """
    problem = fit.problem
    n = fit.nobs
    sample = Sample.observed(problem)
    data = sample.lifetimes
    if not data.event.all() or problem.has_frailty or not problem.weights.are_counts or n == 1:
        return np.full(len(observed), np.nan)
    (log_cumhazard,) = cumulative_hazards(problem, fit.theta, sample.rows, data.log_time)
    exact = n < 100 and len(np.unique(log_cumhazard.round(12))) == n
    ks, cvm, ad, *of_scores = observed
    ks_pvalue = stats.kstwo.sf(ks, n) if exact else special.kolmogorov(np.sqrt(n) * ks)
    pvalues = [ks_pvalue, _cramer_von_mises_tail(cvm, n), _anderson_darling_tail(ad)]
    pvalues += map(normal_scores.stephens_pvalue, NORMAL_SCORE_STATISTICS, of_scores)
    return np.array(pvalues)


def for_simulation(fit: FittedModel) -> FittedModel:
    """Each member of an average has its own kind of frailty, so the heaviest stands for all."""
    return fit.heaviest if fit.problem.has_frailty else fit


def _simulate(
    simulator: AnySimulator,
    refitter: Refit,
    is_complete: bool,
    count: int,
    generator: np.random.Generator,
) -> Array:
    sample = simulator(count, generator)
    refits = refitter(sample.lifetimes, sample.rows)
    problem, sample = prepared(simulator.problem, sample, generator)
    return cdf_distances(problem, refits.theta, sample, is_complete)[refits.converged]


def goodness_of_fit(
    fit: FittedModel, n_boot: int, seed: int, n_jobs: int | None, announce: bool = True
) -> GoodnessOfFit:
    """Test the fit by a parametric bootstrap. Without `announce`, failed refits give no warning."""
    fit.require_all_causes("A distance between cdfs")
    require_times(fit.problem.lifetimes, "A distance between cdfs")
    REFITS.check_count("n_boot", n_boot, least=0)
    check_count("seed", seed, least=0)
    tested = for_simulation(fit)
    theta = tested.theta
    problem, sample = prepared(tested.problem, None, np.random.default_rng(seed))
    is_complete = bool(sample.lifetimes.event.all()) and fit.nobs >= normal_scores.FEWEST_UNITS
    names = [*STATISTICS, *NORMAL_SCORE_STATISTICS] if is_complete else list(STATISTICS)
    observed = cdf_distances(problem, theta[None], sample, is_complete)[0]
    bootstrap = np.full(len(names), np.nan)
    failed = 0
    if n_boot:
        problem = tested.problem
        task = partial(_simulate, simulator_of(problem, theta), tested.refitter(), is_complete)
        simulated = np.concatenate(
            run_seeded(task, n_boot, samples_per_batch(problem), seed, "goodness of fit", n_jobs)
        )
        failed = n_boot - len(simulated)
        report_failures(failed, n_boot, "bootstrap p-values", announce)
        # A cure model can simulate a censored sample, which has no W* and no A*.
        n_defined = (~np.isnan(simulated)).sum(0)
        bootstrap = (1 + (simulated >= observed).sum(0)) / (1 + n_defined)
        bootstrap = np.where(np.isnan(observed), np.nan, bootstrap)
    criteria = {
        "minus2_llf": -2 * fit.llf,
        **information_criteria(fit.llf, fit.n_parameters, fit.nobs),
    }
    columns = {
        "statistic": observed,
        "p_plain": _plain_pvalues(fit, observed),
        "p_bootstrap": bootstrap,
    }
    return GoodnessOfFit(pd.Series(criteria), pd.DataFrame(columns, index=names), n_boot, failed)
