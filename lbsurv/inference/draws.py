"""Random parameters that carry a fit's uncertainty, for probabilistic sensitivity analysis."""

import numpy as np
import pandas as pd

from lbsurv.arguments import CELLS, DRAWS, REFITS
from lbsurv.errors import InputError, advice, check_choice, check_count, warn
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.inference.bootstrap import bootstrap_draws
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.intervals import Intervals
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices

# Rejection sampling gives up after so many times the draws that were asked for.
_MOST_ROUNDS = 20
# Draws times rows that are checked at once, to bound the memory.
_CELLS_AT_ONCE = 200_000


def _normal_draws(fit: Fit, count: int, generator: np.random.Generator) -> Array:
    """Draw theta from its asymptotic normal law, rejecting splines with a negative hazard."""
    covariance = Covariance(fit)
    cov_factor = covariance.cov_factor if fit.is_regular else covariance.plain.cov_factor
    shaping = fit.problem.covariates.matrices.keys() - {fit.problem.main_key}
    covariates = fit.problem.covariates.take(slice(None) if len(shaping) > 1 else slice(1))
    kept = []
    for _ in range(_MOST_ROUNDS):
        draws = fit.theta + generator.normal(size=(count, cov_factor.shape[1])) @ cov_factor.T
        for part in slices(count, _CELLS_AT_ONCE // len(covariates)):
            kept += list(draws[part][~fit.has_negative_hazard(covariates, draws[part]).any(1)])
        if len(kept) >= count:
            return np.array(kept[:count])
    remedy = advice("method", "Or use method='bootstrap'.", True)
    raise InputError(
        f"Most normal draws give the spline a negative hazard. Use fewer knots.{remedy}"
    )


def theta_draws(fit: Fit, count: int, seed: int, method: str = "auto") -> Array:
    """Return theta (count, k), from the normal law if that suits the fit or else the bootstrap."""
    DRAWS.check_count("n", count)
    CELLS.check({"draws": count, "parameters": len(fit.theta)})
    check_count("seed", seed, least=0)
    check_choice("method", method, ("auto", "normal", "bootstrap"))
    if not fit.is_regular:
        warn(
            f"The fit is {fit.estimate.status}, so these draws do not show its uncertainty. Choose "
            "a family that has a proper maximum."
        )
    if method == "auto":
        is_quadratic = fit.estimate.status == INTERIOR and not fit.by_least_squares
        if is_quadratic and not Intervals(Covariance(fit)).has_loose_shape:
            method = "normal"
        else:
            method = "bootstrap"
    generator = np.random.default_rng(seed)
    if method == "normal":
        return _normal_draws(fit, count, generator)
    # A few more than are needed, since a refit may fail.
    REFITS.check_count("n, for draws by the bootstrap", count)
    n_boot = min(count + count // 10 + 5, REFITS.most)
    draws = bootstrap_draws(fit, "cases", n_boot, seed, None, announce=False)
    return draws[np.arange(count) % len(draws)]


def sample_params(fit: Fit, count: int, seed: int, method: str) -> pd.DataFrame:
    reported = fit.reported
    return pd.DataFrame(
        reported.params(theta_draws(fit, count, seed, method)), columns=reported.names
    )
