"""Fitting several causes of failure."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbsurv import policy
from lbsurv.api.peer_formulas import with_parameter_terms
from lbsurv.api.reading import design_for
from lbsurv.api.transitions import by_key, fit_one
from lbsurv.argument_types import (
    Bounds,
    Column,
    Data,
    Formulas,
    Models,
    NamedValues,
    ParameterValues,
    Time,
)
from lbsurv.design.columns import kind_of, normalise
from lbsurv.design.design import Design
from lbsurv.design.frames import as_frame, column_of, unused_name, with_arrays_as_columns
from lbsurv.design.outcomes import weights_in
from lbsurv.design.response import Response
from lbsurv.errors import DataWarning, InputError, gives_advice, listed, warn, warnings_opening_with
from lbsurv.fitting.options import Options
from lbsurv.formula.scope import callers_variables, reading_for
from lbsurv.formula.tokens import has_dot, split_formula
from lbsurv.numerics.autodiff import Array
from lbsurv.results import Results
from lbsurv.results.average import Average
from lbsurv.results.failure_modes import FailureModes
from lbsurv.states.causes import Inspected, read_causes
from lbsurv.states.graph import FORWARD, Graph
from lbsurv.states.model import StateModel
from lbsurv.states.observed import Observed
from lbsurv.states.system import lifetimes_of

_RUNNING = "(running)"
# With interval times, the causes are fitted this many times. Between the rounds, the times at which
# the other causes censor a unit are worked out anew.
_ROUNDS = 3

# The left side of the causes' formula, and the frame to which each cause is fitted.
_CauseData = tuple[str, dict[Any, pd.DataFrame]]
# A function that fits every cause to such data.
_FitCauses = Callable[[_CauseData], list[Results | Average]]


def _fit_causes(
    right_side: str,
    family_of_cause: Mapping[Any, Any],
    members: Any,
    options: Options,
    cause_data: _CauseData,
) -> list[Results | Average]:
    """Fit each cause to its frame. `members` are those of any cause that is an average."""
    response, frames = cause_data
    formula = f"{response} ~ {right_side}"
    return [
        fit_one(f"the cause {label!r}", formula, frame, family_of_cause[label], members, options)
        for label, frame in frames.items()
    ]


def _with_exact_times(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], time_column: str = ""
) -> _CauseData:
    """Return data in which each cause's own failures are the events, and other rows are censored.

    `causes` has a mask of each cause's failures. A `time_column` takes the place of the time in
    the user's response.
    """
    response = design.specification.response
    roles = ["entry", "time", "lower"] if response.kind == "counting" else ["time", "lower"]
    parts = [response.parts[role] for role in roles if role in response.parts]
    times = [f"`{part.text}`" if part.is_column else part.text for part in parts]
    if time_column:
        times[-1] = f"`{time_column}`"
    event = unused_name("failed", table)
    frames = {label: table.assign(**{event: failed}) for label, failed in causes.items()}
    return f"Surv({', '.join(times)}, {event})", frames


def _with_rounded_times(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], censored_at: Array
) -> _CauseData:
    """Return the causes' data for rounded times. `censored_at` is as in `_with_intervals`."""
    lifetimes = design.lifetimes
    time = design.specification.response.parts["time"]
    # Rounded times keep their column, by which the fits read new data.
    name = time.text if time.is_column else unused_name("time", table)
    response, frames = _with_exact_times(design, table, causes, time_column=name)
    is_duration = name in table and table[name].dtype.kind == "m"
    half_step = (lifetimes.resolution or 0.0) / 2
    recorded = np.maximum(np.exp(lifetimes.log_upper) - half_step, np.exp(lifetimes.log_entry))
    for (label, failed), censoring_times in zip(causes.items(), censored_at, strict=True):
        times = np.where(failed, recorded, censoring_times)
        if is_duration:
            times = pd.to_timedelta(times, "D")
        if name in table:
            times = np.where(failed | lifetimes.right, table[name], times)
        frames[label] = frames[label].assign(**{name: times})
    return response, frames


def _with_intervals(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], censored_at: Array
) -> _CauseData:
    """Return data in which each cause's own failures keep their intervals.

    The other rows are right-censored at the times in `censored_at`, of shape (causes, rows).
    """
    if design.specification.response.kind in ("right", "counting"):
        return _with_rounded_times(design, table, causes, censored_at)
    lower = np.exp(design.lifetimes.log_lower)
    upper = np.exp(design.lifetimes.log_upper)
    lower_name = unused_name("lower", table)
    upper_name = unused_name("upper", table)
    frames = {}
    for (label, failed), censoring_times in zip(causes.items(), censored_at, strict=True):
        ends = {
            lower_name: np.where(failed, lower, censoring_times),
            upper_name: np.where(failed, upper, np.inf),
        }
        frames[label] = table.assign(**ends)
    return f"Surv({lower_name}, {upper_name}, type='interval2')", frames


def _warn_if_far_from_maximum(
    units: Inspected, results: Mapping[Any, Results | Average], censored_at: Array
) -> None:
    """Check each cause's fit against the exact joint likelihood of the inspected units."""
    for place, (label, result) in enumerate(results.items()):
        # The cause that is checked must be one fit, but the others may stay averages.
        fits: list[Any] = [other._fit for other in results.values()]
        fits[place] = result._fit.heaviest
        gap = units.shortfall(fits, place, censored_at[place])
        if gap > policy.GREATEST_SHORTFALL:
            warn(
                f"The intervals are so long that the fit of the cause {label!r} lies about "
                f"{gap:.1f} standard errors from the exact likelihood's maximum."
            )


def _fit_inspected(
    design: Design, table: pd.DataFrame, causes: Mapping[Any, Array], fit_causes: _FitCauses
) -> list[Results | Average]:
    """Fit the causes when some failures are known only to lie within intervals.

    Such a unit was at risk of the other causes until an unknown time. It is first censored for
    them in the middle of its interval, and then where the last round's fits expect.
    """
    lifetimes = design.lifetimes
    lower = np.exp(lifetimes.log_lower)
    upper = np.exp(lifetimes.log_upper)
    inexact = lifetimes.event & ~lifetimes.exact
    cause = np.argmax(list(causes.values()), axis=0)
    weight = weights_in(design, table)
    units = Inspected(
        table[inexact], lower[inexact], upper[inexact], cause[inexact], weight[inexact]
    )
    censored_at = np.tile(np.where(inexact, (lower + upper) / 2, lower), (len(causes), 1))
    if len(causes) > 1:
        for _ in range(_ROUNDS - 1):
            with warnings_opening_with(None):
                results = fit_causes(_with_intervals(design, table, causes, censored_at))
            censored_at[:, inexact] = units.censoring_times([result._fit for result in results])
    results = fit_causes(_with_intervals(design, table, causes, censored_at))
    by_cause = dict(zip(causes, results, strict=True))
    _warn_if_far_from_maximum(units, by_cause, censored_at[:, inexact])
    return results


def _check_separable(options: Options) -> None:
    """Refuse the arguments under which the causes cannot be fitted one at a time."""
    for name in ("background", "right_truncation"):
        if options.columns[name] is not None:
            raise InputError(f"With {name}= the causes' likelihoods do not separate; leave it out.")
    if options.recurrent:
        raise InputError(
            "A unit fails by one mode, once. For repeated events, fit each mode's own."
        )


def _with_causes_as_events(formula: str, table: pd.DataFrame, cause_name: str) -> str:
    """Return the formula with `status != 0` for an event that holds the causes' own codes.

    There 0 is censoring, and 1 and 2 are two causes, not R's codes for censoring and failure.
    """
    left, right = split_formula(formula)
    response = Response.parse(left, reading_for(table.columns, callers_variables()))
    event = response.parts.get("event")
    if event is None or response.kind == "interval2" or event.text not in table.columns:
        return formula
    codes = normalise(column_of(table, event.text).astype(object), event.text)
    causes = normalise(column_of(table, cause_name).astype(object), cause_name)
    if kind_of(codes) not in "if" or kind_of(causes) not in "if":
        return formula
    is_failure = (codes > 0).fillna(False)
    is_the_cause = (codes == causes).fillna(False)[is_failure].all()
    if not is_the_cause or codes[is_failure].nunique() < 2 or codes.min() < 0:
        return formula
    if codes.min() > 0:
        warn(
            f"{event.text} holds the causes {listed(np.unique(codes.dropna()))} and no 0, so every "
            f"unit is taken to have failed. If one code is censoring, write the event as "
            f"{event.code} != ..., with that code; if none is, {event.code} > 0 says so.",
            DataWarning,
        )
    codes_of_parts = {role: part.code for role, part in response.parts.items()}
    return f"{response.written(codes_of_parts | {'event': f'{event.code} != 0'})} ~{right}"


def _warn_of_one_cause(design: Design, causes: Mapping[Any, Array], given: pd.Series) -> None:
    """Warn if reading 1 as R's code for censoring has left one of two causes."""
    is_read_as_in_r = any(note.code == "event_codes" for note in design.notes)
    if is_read_as_in_r and len(causes) == 1 and given.nunique() == 2:
        event = design.specification.response.parts["event"]
        warn(
            f"The 1s of {event.text} are taken as censored, as in R, which leaves the one cause "
            f"{next(iter(causes))!r}. If they are failures too, write the event as "
            f"{event.code} > 0.",
            DataWarning,
        )


def _design_of_all_causes(formula: str, table: pd.DataFrame, options: Options) -> Design:
    """Return the design for a failure of any cause, which settles the rows that all fits use."""
    # Without an id, so that each row keeps its place. As clusters, the ids still excuse late entry.
    by_row = Options(
        family="weibull",
        ancillary=options.ancillary,
        fixed=options.fixed,
        weights=options.weights,
        entry=options.entry,
        groups=options.id or options.groups,
        resolution=options.resolution,
        missing=options.missing,
    )
    return design_for(formula, table, by_row, joins_rows_later=options.id is not None)


def _as_system(
    causes: Iterable[Any], results: list[Results | Average], time_name: str
) -> FailureModes:
    """Join the causes' fits into a model with one running state, and a state for each cause."""
    graph = Graph.of([(_RUNNING, label) for label in causes], FORWARD)
    fits = [result._fit for result in results]
    observed = Observed.of_fits(graph, fits, lifetimes_of(fits))
    predictors = [result._predictor for result in results]
    model = StateModel(graph, predictors, observed, time_name, is_system=True)
    return FailureModes(model.announced(), results)


@gives_advice
def fit_modes(
    formula: str,
    data: Data,
    cause: Column,
    family: Models = "weibull",
    *,
    families: Models | None = None,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Column | None = None,
    entry: Column | None = None,
    resolution: Time | None = None,
    ancillary: Formulas | None = None,
    fixed: NamedValues | None = None,
    bounds: Bounds | None = None,
    shrink: bool | float = False,
    penalty: float = 0.0,
    cov_type: str | None = None,
    groups: Column | None = None,
    id: Column | None = None,
    exposure: str | None = None,
    frailty: Column | None = None,
    frailty_type: str | None = None,
    missing: str = "drop",
    start: ParameterValues | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    background: Column | None = None,
    right_truncation: Column | None = None,
    recurrent: bool = False,
) -> FailureModes:
    """Fit each cause of failure, with the other causes as censoring.

    This is the competing-risks model of cause-specific hazards. A unit fails of the first cause
    that strikes, so the system's hazard is the sum of the causes'.

    Parameters
    ----------
    formula, data
        As in `fit`. The event marks a failure of any cause; it may be the column of causes itself,
        with 0 for censoring. Times may be rounded, or be intervals.
        The covariates must be named, since a `.` would take in the cause.
    cause : str or array
        The column with each failure's cause. For other units it is missing, or has its own label.
    family : str, Family or dict, default "weibull"
        A family, or "average", for all causes; or a dict with one for each cause. There it may also
        be a dict of arguments, as in `{"seal": {"family": "weibull", "cure": True}, ...}`.
    families : list or dict, optional
        With `family="average"`, the members, as in `average`.
    effect, cure, cure_type, weights, entry, resolution, ancillary, fixed, bounds, shrink, penalty
        As in `fit`, for every cause.
    cov_type, groups, id, exposure, frailty, frailty_type, missing, start, seed
        As in `fit`, for every cause.
    n_jobs : int, optional
        The number of workers that fit the members of an average.
    background, right_truncation : None
        Refused. With either, the likelihood does not separate into a part for each cause.
    recurrent : False
        Refused, since a unit fails once, of one cause. For repeated events, call `fit` with each
        mode's own.

    Returns
    -------
    FailureModes
        The system. Its `fits` has each cause's own result.

    Raises
    ------
    InputError
        If a failure has no cause, a unit that did not fail has the cause of some failure, or a
        refused argument is given.

    Warns
    -----
    FitWarning
        If intervals are so long that a cause's fit lies over half a standard error from the maximum
        of the exact likelihood. With `groups`, that the system's intervals take the causes' errors
        as independent. The warnings of each fit are passed on, with its cause.

    See Also
    --------
    fit_multistate : Fit states that can be passed through.

    Notes
    -----
    Removing a mode assumes that the causes are independent, which the data cannot show.

    With rounded or interval times the likelihoods do not quite separate. Each cause is then fitted
    to its own failures' intervals, and the other causes' failures are censored where they have had
    their expected hazard of it.

    Examples
    --------
    >>> import lbsurv
    >>> pumps = {"years": [1, 2, 3, 5, 6, 7, 8, 9, 10, 10]}
    >>> pumps["cause"] = ["seal"] * 3 + ["bearing", "seal"] + ["bearing"] * 3 + [None] * 2
    >>> modes = lbsurv.fit_modes("Surv(years, cause.notna()) ~ 1", pumps, "cause")
    >>> modes.predict(times=5).round(2).iloc[0].to_dict()
    {'(running)': 0.67, 'bearing': 0.05, 'seal': 0.28}
    """
    options = Options.among(locals())
    _check_separable(options)
    formula, options = with_parameter_terms(formula, data, options, [family, families])
    _, right_side = split_formula(formula)
    if has_dot(right_side):
        raise InputError("Name the covariates, since a '.' would take in the cause.")

    table, column_names = with_arrays_as_columns(as_frame(data), cause=cause, **options.columns)
    cause_name = column_names.pop("cause")
    options = replace(options, **column_names)
    if not table.index.is_unique:
        table = table.reset_index(drop=True)
    formula = _with_causes_as_events(formula, table, cause_name)
    design = _design_of_all_causes(formula, table, options)
    table = table.loc[design.frame.index]
    causes = read_causes(design, column_of(table, cause_name), cause_name)

    _warn_of_one_cause(design, causes, column_of(table, cause_name))
    if design.specification.response.kind not in ("right", "counting"):
        # The causes' data will hold intervals, in which the rounding has been done.
        options = replace(options, resolution=None)

    family_of_cause = by_key("family", family, causes, "cause")
    fit_causes = partial(_fit_causes, right_side, family_of_cause, families, options)
    if design.lifetimes.has_times and not design.lifetimes.resolution:
        results = fit_causes(_with_exact_times(design, table, causes))
    else:
        results = _fit_inspected(design, table, causes, fit_causes)
    return _as_system(causes, results, design.time_name)
