"""Fitting lifelines' WeibullAFTFitter to the very rows and design of one of our fits."""

import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.columns import kind_of
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.design.design import Design
from lbsurv.errors import InputError
from lbsurv.families.baselines import weibull
from lbsurv.families.family import SIGMA
from lbsurv.fitting.estimate import FAILED
from lbsurv.fitting.fit import Fit
from lbsurv.fitting.options import Options
from lbsurv.fitting.run import solve
from lbsurv.model.build import build_problem
from lbsurv.model.family_likelihood import likelihood_of
from lbsurv.model.problem import Problem
from lbsurv.notes import Note

# lifelines has stopped short if its log-likelihood is this far below the Weibull maximum.
_SHORTFALL = 0.01
_PARAMETERS = {LOCATION: "lambda_", SIGMA: "rho_"}
# lifelines swaps the process's warning filters while it fits, which only one thread may do. The
# locks go by process, since a forked child would find its parent's taken.
_LOCKS: dict[int, threading.Lock] = defaultdict(threading.Lock)


@dataclass(frozen=True)
class LifelinesFit:
    """`fit` holds lifelines' estimates in our terms, so that its curves can be drawn."""

    fitter: Any
    fit: Fit
    llf: float
    coefficients: pd.DataFrame
    notes: list[Note]


def _weibull_design(design: Design) -> Design:
    """Keep the formulas of the location and the shape, which are all that lifelines' model has."""
    if design.has_penalised_terms:
        raise InputError("lifelines has no s(), ridge() or auto(), so it cannot fit this formula.")
    keys = [key for key in design.encoders if key in (LOCATION, SIGMA)]
    specification = replace(
        design.specification,
        ancillary={k: v for k, v in design.specification.ancillary.items() if k == SIGMA},
    )
    return replace(
        design, specification=specification, encoders={key: design.encoders[key] for key in keys}
    )


@dataclass(frozen=True)
class _Regressors:
    """Stands in for the fitter's own, so that it encodes the user's frames as our fit does."""

    design: Design
    params: pd.Series

    def keys(self) -> Iterator[str]:
        return iter(_PARAMETERS.values())

    def transform_df(self, frame: pd.DataFrame) -> pd.DataFrame:
        covariates, complete, index = self.design.encode(frame)
        location = covariates.matrices[LOCATION].copy()
        # lifelines has no offset, so it rides on the column with the largest coefficient.
        slopes = self.params["lambda_"].to_numpy()
        carrier = np.argmax(np.abs(slopes))
        location[:, carrier] += covariates.offset / slopes[carrier]
        shape = covariates.matrices.get(SIGMA, np.ones((len(covariates), 1)))
        matrix = np.full((len(index), len(self.params)), np.nan)
        matrix[complete] = np.hstack([location, shape])
        return pd.DataFrame(matrix, index, self.params.index)


def _lifelines_table(
    problem: Problem,
) -> tuple[pd.DataFrame, dict[str, str], list[tuple[str, str]]]:
    """Return the table for lifelines, its formulas by key, and its label for each parameter.

    The design's columns get plain names, which lifelines' formulas are sure to read.
    """
    data = problem.lifetimes
    covariates = problem.covariates
    # Dividing the times by exp(offset) is the same model.
    ends = {"lower": data.log_lower, "upper": data.log_upper, "entry": data.log_entry}
    columns = {name: np.exp(values - covariates.offset) for name, values in ends.items()}
    columns |= {"event": data.exact, "weight": data.weight}
    formulas = {}
    labels: list[tuple[str, str]] = []
    for key, parameter in _PARAMETERS.items():
        matrix = covariates.matrices.get(key, np.ones((len(data), 1)))
        names = [
            INTERCEPT if (column == 1).all() else f"{parameter}{j}"
            for j, column in enumerate(matrix.T)
        ]
        slopes = {
            name: column for name, column in zip(names, matrix.T, strict=True) if name != INTERCEPT
        }
        formulas[key] = " + ".join(["1" if INTERCEPT in names else "0", *slopes])
        columns |= slopes
        labels += [(parameter, name) for name in names]
    return pd.DataFrame(columns), formulas, labels


def _run_lifelines(problem: Problem) -> tuple[Any, list[tuple[str, str]]]:
    """Return the fitted WeibullAFTFitter, and its label for each parameter."""
    from lifelines import WeibullAFTFitter

    data = problem.lifetimes
    table, formulas, labels = _lifelines_table(problem)
    options = {
        "formula": formulas[LOCATION],
        "ancillary": formulas[SIGMA] if SIGMA in problem.covariates.matrices else None,
        "weights_col": "weight",
        "entry_col": "entry" if data.late.any() else None,
    }
    # Left on, fit_intercept would add an intercept to a formula that has none.
    fitter = WeibullAFTFitter(fit_intercept=False)
    with _LOCKS[os.getpid()], warnings.catch_warnings(), np.errstate(all="ignore"):
        # Its answer is checked against the maximum, which says more than its warnings do.
        warnings.filterwarnings("ignore", module=r"(lifelines|autograd|scipy|pandas|numpy)\b")
        if (data.exact | data.right).all():
            fitter.fit(table.drop(columns="upper"), "lower", "event", **options)
        else:
            fitter.fit_interval_censoring(table.drop(columns="event"), "lower", "upper", **options)
    return fitter, labels


def _give_users_names(fitter: Any, labels: list[tuple[str, str]], design: Design) -> None:
    """Put the user's names into the fitter, so that its methods work on the user's frames."""
    names = design.covariates.columns
    users_names = [*names[LOCATION], *(names[SIGMA] if SIGMA in design.encoders else [INTERCEPT])]
    index = pd.MultiIndex.from_arrays(
        [[parameter for parameter, _ in labels], users_names], names=["param", "covariate"]
    )
    for attribute in ("params_", "standard_errors_", "confidence_intervals_", "_norm_std"):
        setattr(fitter, attribute, getattr(fitter, attribute).loc[labels].set_axis(index))
    fitter.variance_matrix_ = pd.DataFrame(
        fitter.variance_matrix_.loc[labels, labels].to_numpy(), index, index
    )
    fitter.regressors = _Regressors(design, fitter.params_)
    frame = design.fitted_frame[design.covariate_names]
    fitter._central_values = pd.DataFrame(
        {
            name: [column.median() if kind_of(column) in "if" else column.mode().iloc[0]]
            for name, column in frame.items()
        },
        ["baseline"],
    )
    specification = design.specification
    parts = {role: part.text for role, part in specification.response.parts.items()}
    if specification.response.kind in ("right", "counting") and specification.resolution is None:
        fitter.duration_col, fitter.event_col = parts["time"], parts.get("event")
        fitter.entry_col, fitter.weights_col = parts.get("entry"), specification.weights


def fit_lifelines(design: Design, cov_type: str) -> LifelinesFit:
    """Fit lifelines' Weibull AFT model, and check it against our own Weibull maximum."""
    if design.covariates.extra_shapes:
        raise InputError(Note("lifelines", "lifelines has no model of cumulative exposure."))
    design = _weibull_design(design)
    ours = solve(design, build_problem(design, weibull), Options(cov_type=cov_type))
    fitter, labels = _run_lifelines(ours.problem)
    _give_users_names(fitter, labels, design)
    # lifelines' shape rho is 1 / sigma, so its coefficients change sign.
    theta = fitter.params_.to_numpy() * [-1 if name == "rho_" else 1 for name, _ in labels]
    errors = fitter.standard_errors_.to_numpy() * ours.reported.link_slopes(theta)[0]
    notes = []
    if design.specification.frailty:
        notes.append(Note("lifelines", "It has no frailty, and takes the rows as independent."))
    if ours.has_robust_errors:
        errors = np.nan * errors
        text = f"Its errors are not shown: they are model-based, and ours are {ours.cov_type}."
        notes.append(Note("lifelines", text))
    coefficients = pd.DataFrame(
        {"coef": ours.reported.params(theta), "se": errors}, ours.problem.names
    )
    data = ours.problem.lifetimes
    llf = float(
        fitter.log_likelihood_ - (data.weight * ours.problem.covariates.offset)[data.exact].sum()
    )
    reached = float(likelihood_of(ours.problem).value(theta[None])[0])
    mode = replace(ours.estimate.modes[0], theta=theta, llf_log_time=reached)
    slack = _SHORTFALL * ours.objective.value_scale
    if not (ours.estimate.llf_log_time - reached < slack and abs(llf - ours.llf) < 2 * slack):
        mode = replace(mode, status=FAILED)
        notes.append(
            Note(
                "lifelines",
                f"lifelines reports a log-likelihood of {llf:.3f}, but the Weibull maximum is "
                f"{ours.llf:.3f}.",
            )
        )
    theirs = replace(ours, estimate=replace(ours.estimate, modes=[mode]))
    return LifelinesFit(fitter, theirs, llf, coefficients, notes)
