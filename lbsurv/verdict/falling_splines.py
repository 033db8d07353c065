"""Rows for which a fitted spline is no survival curve."""

import numpy as np

from lbsurv.design.covariates import Covariates
from lbsurv.model.mixture import MixtureProblem
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import AveragedFit


def has_negative_hazard(fit: Fit, covariates: Covariates) -> Array:
    """Rows whose covariates, unlike the fitted ones, make a spline fall somewhere."""
    if isinstance(fit, AveragedFit) and isinstance(fit.problem, MixtureProblem):
        pairs = zip(fit.fits.values(), fit.problem.members, strict=True)
        return np.any([has_negative_hazard(own, m.covariates(covariates)) for own, m in pairs], 0)
    spline = fit.problem.family.spline
    if spline is None:
        return np.zeros(len(covariates), bool)
    shapes = fit.problem.predictors(fit.estimate.theta, covariates)[1]
    gammas = np.array(np.broadcast_arrays(*(shapes[key] for key in spline.names[1:])))
    least = np.min([bounds @ gammas for bounds in spline.slope_bounds[:, 1:]], 0)
    return np.broadcast_to(least <= 0, len(covariates))
