"""Fitting lifelines' WeibullAFTFitter to the very rows and design of one of our fits."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.covariates import LOCATION
from lbsurv.design.design import Design
from lbsurv.estimation.estimate import FAILED
from lbsurv.estimation.fit import Fit
from lbsurv.estimation.likelihood import Likelihood
from lbsurv.estimation.options import build_problem
from lbsurv.estimation.run import run_fit
from lbsurv.families.baselines import weibull
from lbsurv.families.family import SIGMA

# lifelines has stopped short if its log-likelihood is this far below the Weibull maximum.
_SHORTFALL = 0.01


@dataclass(frozen=True)
class LifelinesFit:
    """`fit` holds lifelines' estimates in our terms, so that its curves can be drawn."""

    fitter: Any
    fit: Fit
    llf: float
    coefficients: pd.DataFrame
    note: str


def _weibull_design(design: Design) -> Design:
    """lifelines' model has a location and a shape; formulas for other parameters fall away."""
    keys = [key for key in design.encoders if key in (LOCATION, SIGMA)]
    specification = replace(
        design.specification,
        ancillary={k: v for k, v in design.specification.ancillary.items() if k == SIGMA},
    )
    return replace(
        design, specification=specification, encoders={key: design.encoders[key] for key in keys}
    )


def fit_lifelines(design: Design, cov_type: str) -> LifelinesFit:
    from lifelines import WeibullAFTFitter

    design = _weibull_design(design)
    ours = run_fit(design, build_problem(design, weibull, cov_type=cov_type))
    data, covariates = ours.problem.lifetimes, ours.problem.covariates
    # lifelines has no offset, but dividing the times by exp(offset) is the same model.
    ends = {"lower": data.log_lower, "upper": data.log_upper, "entry": data.log_entry}
    frame = pd.DataFrame(
        {name: np.exp(values - covariates.offset) for name, values in ends.items()}
    )
    frame["event"], frame["weight"] = data.exact, data.weight
    formulas, columns = {SIGMA: "1"}, {SIGMA: ["Intercept"]}
    for key, matrix in covariates.matrices.items():
        prefix = "x" if key == LOCATION else "s"
        columns[key] = [
            "Intercept" if (column == 1).all() else f"{prefix}{j}"
            for j, column in enumerate(matrix.T)
        ]
        frame = frame.join(
            pd.DataFrame(matrix, columns=columns[key]).drop(columns="Intercept", errors="ignore")
        )
        formulas[key] = " + ".join(
            [
                "1" if "Intercept" in columns[key] else "0",
                *(c for c in columns[key] if c != "Intercept"),
            ]
        )
    options = {
        "formula": formulas[LOCATION],
        "weights_col": "weight",
        "entry_col": "entry" if data.late.any() else None,
    }
    if SIGMA in covariates.matrices:
        options["ancillary"] = formulas[SIGMA]
    fitter = WeibullAFTFitter(fit_intercept="Intercept" in columns[LOCATION])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Its answer is checked below against the maximum, which says more than its warnings do.
        warnings.simplefilter("ignore")
        if (data.exact | data.right).all():
            fitter.fit(frame.drop(columns="upper"), "lower", "event", **options)
        else:
            fitter.fit_interval_censoring(frame.drop(columns="event"), "lower", "upper", **options)

    places = [("lambda_", c) for c in columns[LOCATION]] + [("rho_", c) for c in columns[SIGMA]]
    theta = fitter.params_.loc[places].to_numpy() * np.where(
        [name == "rho_" for name, _ in places], -1, 1
    )
    slopes = ours.report.link_slopes(theta)[0]
    errors = fitter.standard_errors_.loc[places].to_numpy() * slopes
    coefficients = pd.DataFrame(
        {"coef": ours.report.params(theta), "se": errors}, ours.problem.names
    )
    llf = float(fitter.log_likelihood_ - (data.weight * covariates.offset)[data.exact].sum())
    reached = float(Likelihood.of(ours.problem).value(theta[None])[0])
    mode, note = replace(ours.estimate.modes[0], theta=theta, llf_log_time=reached), ""
    shortfall = ours.estimate.llf_log_time - reached
    if not (
        shortfall < _SHORTFALL * data.weight.mean()
        and abs(llf - ours.llf) < 2 * _SHORTFALL * data.weight.mean()
    ):
        mode = replace(mode, status=FAILED)
        note = (
            f"lifelines reports a log-likelihood of {llf:.3f}, but the Weibull maximum is "
            f"{ours.llf:.3f}."
        )
    return LifelinesFit(
        fitter,
        replace(ours, estimate=replace(ours.estimate, modes=[mode])),
        llf,
        coefficients,
        note,
    )
