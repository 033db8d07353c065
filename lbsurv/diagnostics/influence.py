"""How much each row moves the fit, by one Newton step from the full-data estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lbsurv.design.clusters import sorted_codes
from lbsurv.inference.covariance import Covariance


@dataclass(frozen=True)
class InfluenceValues:
    """Case-deletion diagnostics, from one Newton step away from the full-data estimate.

    Each has a row for each subject, or for each cluster of a fit with a frailty.

    Attributes
    ----------
    dfbeta : DataFrame
        The estimate with the case less that without it, with a column for each parameter. It is on
        the log scale for a positive parameter.
    dfbetas : DataFrame
        The same in standard errors.
    displacement : Series
        The likelihood displacement: twice the fall in the full log-likelihood at the estimate
        without the case.

    References
    ----------
    Cook, R. D. (1986). Assessment of local influence. Journal of the Royal Statistical Society,
    Series B, 48, 133-169.

    Escobar, L. A. and Meeker, W. Q. (1992). Assessing influence in regression analysis with
    censored data. Biometrics, 48, 507-528.
    """

    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    displacement: pd.Series


def influence(covariance: Covariance) -> InfluenceValues:
    """Approximate each case's dfbeta by its score times the inverse information."""
    fit = covariance.fit
    fit.require_likelihood("Influence")
    reported = fit.reported
    estimate = fit.estimate
    index = fit.design.subject_index
    unit_of_row = fit.problem.subject_of_row
    if fit.problem.has_frailty:
        unit_of_row, index = sorted_codes(fit.design.fitted_frame[fit.design.specification.frailty])
    whitened = fit.maximum.whitened_scores(unit_of_row)
    errors = covariance.plain.linked_errors(reported)
    jacobian = reported.linked(estimate.theta)[1]
    change = np.where(np.isnan(errors), np.nan, whitened @ (jacobian @ estimate.cov_factor).T)
    return InfluenceValues(
        pd.DataFrame(change, index, reported.names),
        pd.DataFrame(change / errors, index, reported.names),
        pd.Series((whitened**2).sum(1), index, name="displacement"),
    )
