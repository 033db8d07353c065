"""Groups of rows, and the fitted curves averaged over each, to set beside the observed ones."""

import numpy as np
import pandas as pd

from lbsurv.design.columns import is_categorical
from lbsurv.design.covariates import LOCATION
from lbsurv.errors import InputError, unknown
from lbsurv.estimation.fit import Fit
from lbsurv.inference.quantities import Request, working_values
from lbsurv.numerics.autodiff import Array

_MOST_GROUPS = 6
_MOST_ROWS_AVERAGED = 200


def _thirds(values: Array) -> dict[str, Array]:
    low, high = np.quantile(values, [1 / 3, 2 / 3])
    groups = {
        f"up to {low:.3g}": values <= low,
        f"{low:.3g} to {high:.3g}": (values > low) & (values <= high),
        f"above {high:.3g}": values > high,
    }
    return {label: rows for label, rows in groups.items() if rows.any()}


def group_rows(fit: Fit, by: str | None) -> tuple[str | None, dict[str, Array]]:
    """A title and the rows of each group: by a column, else by the first covariate with few
    values, else by thirds of the linear predictor."""
    design = fit.design
    if by is None:
        by = next(
            (
                name
                for name in design.covariate_names
                if design.frame[name].nunique() <= _MOST_GROUPS
            ),
            None,
        )
    if by is None:
        if not design.covariate_names:
            return None, {"fitted": np.ones(len(design.subject_index), bool)}
        if (
            len(design.covariate_names) > 1
            or design.frame[design.covariate_names[0]].dtype.kind not in "if"
        ):
            return "linear predictor", _thirds(fit.problem.predictors(fit.estimate.theta)[0])
        by = design.covariate_names[0]
    if by not in design.covariate_names:
        raise unknown("covariate", by, design.covariate_names)
    column = design.frame[by]
    codes, labels = pd.factorize(column, sort=True)
    if len(labels) > _MOST_GROUPS and not is_categorical(column):
        return by, _thirds(column.to_numpy(float))
    if len(labels) > 2 * _MOST_GROUPS:
        raise InputError(
            f"{by!r} has {len(labels)} levels, too many to draw; use get_prediction(...).plot()."
        )
    return by, {
        f"{label:g}" if isinstance(label, float) else str(label): codes == i
        for i, label in enumerate(labels)
    }


@np.errstate(all="ignore")
def average_curves(fit: Fit, rows: Array, times: Array, given: float = 0.0) -> tuple[Array, Array]:
    """The survival and hazard of a group as a whole, given survival to `given`."""
    problem, theta = fit.problem, fit.estimate.theta
    members = np.flatnonzero(rows)
    weight = problem.lifetimes.weight[members]
    if len(members) > _MOST_ROWS_AVERAGED:
        order = np.argsort(
            problem.covariates.matrices[LOCATION][members] @ theta[problem.slices[LOCATION]]
            + problem.covariates.offset[members]
        )
        shares = (np.arange(_MOST_ROWS_AVERAGED) + 0.5) / _MOST_ROWS_AVERAGED
        members = members[order][np.searchsorted(np.cumsum(weight[order]), shares * weight.sum())]
        weight = np.ones(len(members))
    cumhazard, hazard = (
        np.exp(
            working_values(
                problem,
                problem.covariates.take(members),
                Request(which, times, "time"),
                np.full((1, 1), given),
                theta,
            )
        )
        for which in ("cumhazard", "hazard")
    )
    alive = weight[:, None] * np.exp(cumhazard.min(0) - cumhazard)
    return np.average(np.exp(-cumhazard), 0, weight), np.where(alive > 0, alive * hazard, 0.0).sum(
        0
    ) / alive.sum(0)


def time_grid(fit: Fit) -> Array:
    """Times that cover the data, closer together near the start."""
    data = fit.problem.lifetimes
    ends = np.r_[data.log_lower, data.log_upper]
    start, last = np.exp(data.log_entry.min()), np.exp(ends[np.isfinite(ends)].max())
    return start + (last - start) * np.linspace(0, 1, 301)[1:] ** 1.5
