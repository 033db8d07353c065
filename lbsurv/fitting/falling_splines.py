"""Rows for which a fitted spline is no survival curve."""

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.fitting.averaged_fit import AveragedFit
from lbsurv.fitting.fit import Fit
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices

_CELLS_AT_ONCE = 1_000_000


def has_negative_hazard(fit: Fit, covariates: Covariates, theta: Array | None = None) -> Array:
    """Rows whose covariates, unlike the fitted ones, make a spline fall somewhere: at the
    estimate, or (draws, rows) at each of a batch of thetas."""
    theta = fit.estimate.theta if theta is None else theta
    falls = np.zeros((*theta.shape[:-1], len(covariates)), bool)
    if isinstance(fit, AveragedFit):
        for name, own in fit.layouts.items():
            if own.problem.family.spline:
                falls |= has_negative_hazard(
                    fit.fits[name], own.covariates(covariates), theta[..., own.where]
                )
    elif spline := fit.problem.family.spline:
        shapes = fit.problem.predictors(theta, covariates)[1]
        gammas = np.stack(np.broadcast_arrays(*(shapes[key] for key in spline.names[1:])), -1)
        for part in slices(len(spline.slope_bounds), _CELLS_AT_ONCE // max(gammas.size, 1)):
            falls |= (gammas @ spline.slope_bounds[part, 1:].T <= 0).any(-1)
    return falls
