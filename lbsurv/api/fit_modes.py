"""Fitting several causes of failure."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.api.reading import design_for
from lbsurv.api.transitions import by_key, fit_one
from lbsurv.design.design import Design
from lbsurv.design.frames import as_frame, column_of, unused_name, with_arrays_as_columns
from lbsurv.design.outcomes import weights_in
from lbsurv.errors import InputError, gives_advice, warn, warnings_opening_with
from lbsurv.fitting.options import Options
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.numerics.autodiff import Array
from lbsurv.results.failure_modes import FailureModes
from lbsurv.states.causes import Inspected, read_causes
from lbsurv.states.graph import FORWARD, Graph
from lbsurv.states.model import StateModel
from lbsurv.states.observed import Observed
from lbsurv.states.system import lifetimes_of

_RUNNING = "(running)"
# The times at which the other causes censor a unit are found anew so often.
_ROUNDS = 3


def _fit_causes(
    right: str,
    by_cause: Mapping[Any, Any],
    members: Any,
    options: Options,
    response: str,
    frames: Mapping[Any, pd.DataFrame],
) -> list[Any]:
    formula = f"{response} ~ {right}"
    return [
        fit_one(f"the cause {label!r}", formula, frame, by_cause[label], members, options)
        for label, frame in frames.items()
    ]


def _with_exact_times(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], time: str = ""
) -> tuple[str, dict[Any, pd.DataFrame]]:
    """The response, perhaps with another column for its `time`, and each cause's rows."""
    parts, event = design.specification.response.parts, unused_name("failed", table)
    roles = ["entry"] * (design.specification.response.kind == "counting") + ["time", "lower"]
    given = [parts[role] for role in roles if role in parts]
    texts = [f"`{part.text}`" if part.is_column else part.text for part in given]
    times = ", ".join([*texts[:-1], f"`{time}`" if time else texts[-1]])
    frames = {label: table.assign(**{event: rows}) for label, rows in causes.items()}
    return f"Surv({times}, {event})", frames


def _with_intervals(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], censored_at: Array
) -> tuple[str, dict[Any, pd.DataFrame]]:
    """As `_with_exact_times`. `censored_at` is (causes, rows)."""
    data, parts = design.lifetimes, design.specification.response.parts
    lower, upper = np.exp(data.log_lower), np.exp(data.log_upper)
    by_cause = list(zip(causes.items(), censored_at, strict=True))
    if design.specification.response.kind not in ("right", "counting"):
        first, last = unused_name("lower", table), unused_name("upper", table)
        return f"Surv({first}, {last}, type='interval2')", {
            label: table.assign(
                **{first: np.where(rows, lower, times), last: np.where(rows, upper, np.inf)}
            )
            for (label, rows), times in by_cause
        }
    # Rounded times keep their column, by which the fits read new data.
    name = parts["time"].text if parts["time"].is_column else unused_name("time", table)
    response, frames = _with_exact_times(design, table, causes, name)
    is_duration = name in table and table[name].dtype.kind == "m"
    recorded = np.maximum(upper - (data.resolution or 0.0) / 2, np.exp(data.log_entry))
    for (label, rows), times in by_cause:
        own = np.where(rows, recorded, times)
        own = pd.to_timedelta(own, "D") if is_duration else own
        if name in table:
            own = np.where(rows | data.right, table[name], own)
        frames[label] = frames[label].assign(**{name: own})
    return response, frames


def _fit_inspected(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], by_cause: Callable[..., Any]
) -> list[Any]:
    data = design.lifetimes
    lower, upper, some = np.exp(data.log_lower), np.exp(data.log_upper), data.event & ~data.exact
    cause = np.argmax(list(causes.values()), 0)
    weight = weights_in(design, table)
    units = Inspected(table[some], lower[some], upper[some], cause[some], weight[some])
    times = np.tile(np.where(some, (lower + upper) / 2, lower), (len(causes), 1))
    for _ in range((_ROUNDS - 1) * (len(causes) > 1)):
        with warnings_opening_with(None):
            results = by_cause(*_with_intervals(design, table, causes, times))
        times[:, some] = units.censoring_times([result._fit for result in results])
    results = by_cause(*_with_intervals(design, table, causes, times))
    for k, label in enumerate(causes):
        fits = [own._fit.heaviest if j == k else own._fit for j, own in enumerate(results)]
        if (gap := units.shortfall(fits, k, times[k, some])) > policy.GREATEST_SHORTFALL:
            warn(
                f"The intervals are so long that the fit of the cause {label!r} lies about "
                f"{gap:.1f} standard errors from the exact likelihood's maximum."
            )
    return results


@gives_advice
def fit_modes(
    formula: str,
    data: Any,
    cause: Any,
    family: Any = "weibull",
    *,
    families: Any = None,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Any = None,
    entry: Any = None,
    resolution: float | None = None,
    ancillary: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    shrink: bool | float = False,
    penalty: float = 0.0,
    cov_type: str | None = None,
    groups: Any = None,
    id: Any = None,
    exposure: str | None = None,
    frailty: Any = None,
    frailty_type: str | None = None,
    missing: str = "drop",
    start: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    background: Any = None,
    right_truncation: Any = None,
    recurrent: bool = False,
) -> FailureModes:
    """Fit each cause of failure, with the other causes as censoring.

    Parameters
    ----------
    formula, data
        As in `fit`. The event marks a failure of any cause. Times may be rounded, or be intervals.
    cause : str or array
        The column with each failure's cause. For other units it is missing, or has its own label.
    family : str, Family or dict
        A family, or "average", for all causes; or a dict with one for each cause.
    **options
        Passed on to `fit`.

    Returns
    -------
    FailureModes
        Removing a mode assumes that the causes are independent, which the data cannot show.
    """
    options = Options.among(locals())
    for name in ("background", "right_truncation"):
        if options.columns[name] is not None:
            raise InputError(f"With {name}= the causes' likelihoods do not separate; leave it out.")
    if recurrent:
        raise InputError(
            "A unit fails by one mode, once. For repeated events, fit each mode's own."
        )
    right = split_formula(formula)[1]
    if has_dot(right):
        raise InputError("Name the covariates, since a '.' would take in the cause.")

    table, names = with_arrays_as_columns(as_frame(data), cause=cause, **options.columns)
    cause = names.pop("cause")
    table = table if table.index.is_unique else table.reset_index(drop=True)
    options = replace(options, **names)
    # Without an id, so that each row keeps its place. As clusters, the ids still excuse late entry.
    by_row = Options(
        family="weibull",
        ancillary=ancillary,
        fixed=fixed,
        weights=options.weights,
        entry=options.entry,
        groups=options.id or options.groups,
        resolution=resolution,
        missing=missing,
    )
    design = design_for(formula, table, by_row)
    table = table.loc[design.frame.index]
    causes = read_causes(design, column_of(table, cause), cause)
    family_of_cause = by_key("family", family, causes, "cause")
    by_cause = partial(_fit_causes, right, family_of_cause, families, options)
    if design.lifetimes.has_times and not design.lifetimes.resolution:
        results = by_cause(*_with_exact_times(design, table, causes))
    else:
        results = _fit_inspected(design, table, causes, by_cause)
    graph = Graph.of([(_RUNNING, label) for label in causes], FORWARD)
    fits = [result._fit for result in results]
    observed = Observed.of_fits(graph, fits, lifetimes_of(fits))
    predictors = [result._predictor for result in results]
    return FailureModes(
        StateModel(graph, predictors, observed, design.time_name, is_system=True), results
    )
