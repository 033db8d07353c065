"""How much each row moves the fit, by one Newton step from the full-data estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lbsurv.design.clusters import sorted_codes
from lbsurv.inference.covariance import Covariance


@dataclass(frozen=True)
class InfluenceValues:
    """`dfbeta` is the estimate with a row less that without it (on the log scale for a positive
    parameter); `dfbetas` is that in standard errors; `displacement` is twice the fall in the
    full log-likelihood at the estimate without the row."""

    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    displacement: pd.Series


def influence(covariance: Covariance) -> InfluenceValues:
    fit = covariance.fit
    fit.require_likelihood("Influence")
    reported, estimate, index = fit.reported, fit.estimate, fit.design.subject_index
    unit_of_row = fit.problem.subject_of_row
    if fit.problem.has_frailty:
        unit_of_row, index = sorted_codes(fit.design.fitted_frame[fit.design.specification.frailty])
    whitened = fit.maximum.whitened_scores(unit_of_row)
    errors = covariance.plain.linked_errors(reported)
    change = np.where(
        np.isnan(errors),
        np.nan,
        whitened @ (reported.linked(estimate.theta)[1] @ estimate.cov_factor).T,
    )
    return InfluenceValues(
        pd.DataFrame(change, index, reported.names),
        pd.DataFrame(change / errors, index, reported.names),
        pd.Series((whitened**2).sum(1), index, name="displacement"),
    )
