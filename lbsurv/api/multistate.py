"""Models of several states: joining the fits of their transitions, or making those from data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.api.transitions import by_key, fit_one
from lbsurv.argument_types import (
    Bounds,
    Column,
    Data,
    Formulas,
    Labels,
    Models,
    NamedValues,
    ParameterValues,
    Time,
)
from lbsurv.design.design import Design
from lbsurv.design.frames import as_frame, unused_name, with_arrays_as_columns
from lbsurv.design.other_columns import OtherColumns
from lbsurv.design.outcomes import weights_in
from lbsurv.errors import DataWarning, InputError, check_choice, gives_advice, listed, warn
from lbsurv.fitting.options import Options
from lbsurv.formula.tokens import has_dot
from lbsurv.notes import Note
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.results.average import Average
from lbsurv.results.fitted import Results
from lbsurv.results.multistate import MultiState
from lbsurv.states import observed
from lbsurv.states.cases import covariates_of
from lbsurv.states.graph import CLOCKS, FORWARD, Graph, transition_name
from lbsurv.states.links import first_positions
from lbsurv.states.model import StateModel, joined
from lbsurv.states.stays import TRIAL_STATES, Stays


def _warn_if_on_other_clock(model: StateModel, clock: str) -> None:
    """Warn if the entry times of the later transitions suggest the other clock."""
    graph = model.graph
    names = np.array(graph.names)
    problems = [fit.problem for fit in model.fits]
    is_later = graph.is_entered[graph.origins]
    if clock == FORWARD:
        has_late_entry = np.array([problem.lifetimes.late.any() for problem in problems])
        doubtful = is_later & ~has_late_entry
        if doubtful.any():
            warn(
                f"The rows of {listed(names[doubtful])} all start at 0, so their time seems to be "
                "that in the state. Pass clock='reset', or fit Surv(entry, exit, event).",
                DataWarning,
            )
    else:
        late_shares = [problem.lifetimes.late[problem.is_first].mean() for problem in problems]
        doubtful = is_later & (np.array(late_shares) > 0.5)
        if doubtful.any():
            warn(
                f"Most rows of {listed(names[doubtful])} enter late, so their time seems to be "
                "that since the start. Pass clock='forward', or fit stays' lengths.",
                DataWarning,
            )


def multistate(
    fits: Mapping[tuple[Any, Any], Results | Average], clock: str = "forward"
) -> MultiState:
    """Join a fit or an average for each transition into a multi-state model.

    Parameters
    ----------
    fits : dict
        From each pair of states (from, to) to the fit of that transition. Its rows are the stays in
        the first state, and those that end in any other way are censored.
    clock : {"forward", "reset"}, default "forward"
        Whether the fits' time is that since the start, with late entry into later states (a Markov
        model), or that since entering the state (a semi-Markov model).

    Returns
    -------
    MultiState
        The model, which predicts the chance of each state and the time spent in it.

    Raises
    ------
    InputError
        If a fit is of repeated events, or has a frailty and leaves a state that can be entered.

    Warns
    -----
    DataWarning
        If the fits' entry times suggest the other clock.

    See Also
    --------
    fit_multistate : Fit all the transitions from one table.

    Examples
    --------
    >>> import lbsurv
    >>> trial = lbsurv.datasets.load("breast_cancer")
    >>> res = lbsurv.fit("Surv(time, cens) ~ drug", trial, "weibull")
    >>> model = lbsurv.multistate({("well", "relapsed"): res})
    >>> model.predict({"drug": 1}, times=1000).round(2).iloc[0].to_dict()
    {'well': 0.76, 'relapsed': 0.24}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must be a dict such as {('well', 'ill'): fit, ...}.")
    for pair, result in fits.items():
        if not isinstance(result, Results | Average):
            raise InputError(f"The transition {pair!r} needs what fit() or average() returns.")
    model = joined({pair: result._predictor for pair, result in fits.items()}, clock)
    _warn_if_on_other_clock(model, clock)
    return MultiState(model.announced(), list(fits.values()))


def _right_side(formula: Any) -> str:
    """Return a transition's formula without its `~`, and refuse one that has a left side."""
    if not isinstance(formula, str) or (formula.partition("~")[0].strip() and "~" in formula):
        raise InputError(f"Give only the formula's right side, as in '~ drug', not {formula!r}.")
    right = formula.strip().removeprefix("~").strip()
    if has_dot(right):
        raise InputError("Name the covariates, since a '.' would take in the states and times.")
    return right


def _pairs(stays: Stays) -> list[tuple[Any, Any]]:
    """Return the transitions that the stays show, as pairs (from, to).

    They are ordered by the mean time of entry, so that states come as they are passed through.
    """
    moves = stays.take(stays.moved)
    table = pd.DataFrame({"from": moves.origin, "to": moves.destination, "entry": moves.entry})
    mean_entry = table.groupby("from", sort=False)["entry"].transform("mean")
    ordered = table.iloc[np.argsort(mean_entry.to_numpy(), kind="stable")]
    pairs = list(dict.fromkeys(zip(ordered["from"], ordered["to"], strict=True)))
    states = Graph.of(pairs, FORWARD).states
    return sorted(pairs, key=lambda pair: [states.index(state) for state in pair])


def _check_shared(options: Options) -> None:
    """Refuse the arguments that cannot hold for every transition."""
    remedies = {
        "recurrent": "leave it out",
        "right_truncation": "leave it out",
        "resolution": "leave it out",
        "background": "give it in family= to those that end in death",
    }
    for name, remedy in remedies.items():
        value = getattr(options, name)
        if value is not None and value is not False:
            raise InputError(f"{name}= cannot hold for all transitions; {remedy}.")


def _transition_data(
    table: pd.DataFrame, stays: Stays, pair: tuple[Any, Any], clock: str, has_exposure: bool
) -> tuple[str, pd.DataFrame, str | None]:
    """Return the response and the rows with which to fit one transition, on the model's clock.

    The third value names the column that identifies a stay, if any stay has several rows or if
    cumulative exposure needs each stay as a history.
    """
    rows = stays.origin == pair[0]
    at_risk = stays.take(rows)
    clock_zero = 0.0 if clock == FORWARD else stays.began[rows]
    start, time, moved, stay = (
        unused_name(name, table) for name in ("start", "time", "moved", "stay")
    )
    added = {
        start: at_risk.entry - clock_zero,
        time: at_risk.exit - clock_zero,
        moved: at_risk.destination == pair[1],
        stay: stays.number[rows],
    }
    has_late_entry = added[start].any()
    response = f"Surv({start}, {time}, {moved})" if has_late_entry else f"Surv({time}, {moved})"
    is_split = (np.diff(added[stay]) == 0).any()
    return (
        response,
        table.iloc[stays.row[rows]].assign(**added),
        stay if is_split or has_exposure else None,
    )


def _observed_stays(
    table: pd.DataFrame, stays: Stays, pair: tuple[Any, Any], design: Design
) -> pd.DataFrame:
    """Return the stays at risk of one transition, with the columns that `Observed` reads."""
    rows = stays.origin == pair[0]
    at_risk = stays.take(rows)
    frame = table.iloc[stays.row[rows]]
    weight = weights_in(design, frame)
    moved = at_risk.destination == pair[1]
    values = at_risk.entry, at_risk.exit, moved, weight, stays.is_first[rows]
    columns = dict(zip(observed.COLUMNS, values, strict=True))
    labels = table.index[stays.row[first_positions(stays.is_first)][rows]]
    return frame.assign(**columns).set_axis(labels)[weight > 0]


def _as_model(
    graph: Graph,
    results: Sequence[Results | Average],
    observed_stays: Sequence[pd.DataFrame],
    notes: Sequence[Note],
) -> MultiState:
    """Join the transitions' fits, with the stays that the Aalen-Johansen estimate needs."""
    kept = [*covariates_of([result._fit for result in results]), *observed.COLUMNS]
    seen = observed.Observed(graph, [frame[kept] for frame in observed_stays])
    predictors = [result._predictor for result in results]
    others = []
    if any(is_of_excess_hazard(result._fit) for result in results):
        others = [OtherColumns.of(frame) for frame in observed_stays]
    model = StateModel(graph, predictors, seen, "time", notes, other_columns=others)
    return MultiState(model.announced(), results)


@gives_advice
def fit_multistate(
    formula: str | Mapping[Any, str],
    data: Data,
    family: Models = "weibull",
    *,
    clock: str = "forward",
    progression: Sequence[str] | None = None,
    death: Sequence[str] | None = None,
    id: str | None = None,
    origin: str = "from",
    destination: str = "to",
    entry: str = "entry",
    exit: str = "exit",
    status: str | None = None,
    absorbing: Labels | None = None,
    families: Models | None = None,
    effect: str | None = None,
    cure: str | bool | None = None,
    cure_type: str = "mixture",
    weights: Column | None = None,
    resolution: Time | None = None,
    ancillary: Formulas | None = None,
    fixed: NamedValues | None = None,
    bounds: Bounds | None = None,
    shrink: bool | float = False,
    penalty: float = 0.0,
    cov_type: str | None = None,
    groups: Column | None = None,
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
) -> MultiState:
    """Fit every transition that the data show, and join the fits into a multi-state model.

    Each transition is fitted to the stays in the state that it leaves, and a stay that ends in any
    other way is censored. A hazard depends on its own clock and the covariates, and on nothing else
    in a subject's history. If a covariate changes between stays, the transitions are fitted with
    it, but the states are predicted only for values that you hold fixed.

    Parameters
    ----------
    formula : str or dict
        A right side such as "~ drug + age", or a dict with one for each transition (from, to).
    data : DataFrame or dict
        A row for each stay in a state or, with `progression` and `death`, for each subject.
    family : str, Family or dict, default "weibull"
        A family or "average", or a dict with one for each transition. There it may also be a dict
        of arguments, as in `{"family": "weibull", "cure": True}`.
    clock : {"forward", "reset"}, default "forward"
        Whether hazards depend on the time since the start (a Markov model), or on that in the state
        (a semi-Markov model).
    progression, death : (str, str), optional
        A trial's columns of time and event. The states are then "progression-free", "progressed"
        and "dead". A progression at the very time of death counts as a death without one.
    id : str, optional
        The column of the subject. For stays, the default is "id".
    origin : str, default "from"
        The column of the state in which a stay is spent.
    destination : str, default "to"
        The column of the next state. A stay is censored if this is missing, or is its origin.
    entry : str, default "entry"
        The column of the time at which a stay begins, counted from the start on either clock.
    exit : str, default "exit"
        The column of the time at which it ends, counted likewise.
    status : str, optional
        A column that is 0 for a censored stay. A stay may then have a row for each transition, as
        in R's mstate.
    absorbing : list, optional
        The states that cannot be left; by default those after which most subjects have no row. A
        trial's is always "dead".
    families : list or dict, optional
        With `family="average"`, the members, as in `average`.
    effect, cure, cure_type, weights, ancillary, fixed, bounds, shrink, penalty, cov_type, groups
        As in `fit`, for every transition.
    missing, start, seed
        As in `fit`, for every transition.
    exposure : {"cumulative"}, optional
        As in `fit`, with each stay as one history. No wear is carried from one state to the next.
    frailty, frailty_type
        As in `fit`, but refused if a transition leaves a state that can be entered, since its
        hazard would then depend on the subject's history. Use `groups` there.
    n_jobs : int, optional
        The number of workers that fit the members of an average.
    background : None
        Refused, since expected mortality belongs only to the transitions that end in death. Give it
        to those in `family`, as in `{"family": "weibull", "background": "expected"}`.
    resolution, right_truncation : None
        Refused. The transitions are fitted one at a time, which needs the time of every move to be
        known, and the stays to be on record however they end.
    recurrent : False
        Refused, since a move ends its stay. For repeated events, let states be revisited.

    Returns
    -------
    MultiState
        The model. Its `fits` has each transition's own result.

    Raises
    ------
    InputError
        If a subject's stays overlap or do not follow on from each other, or a refused argument is
        given.

    Warns
    -----
    DataWarning
        If stays are left out or cut short, or have gaps between them.

    See Also
    --------
    multistate : Join fits of your own.
    fit_modes : Fit competing causes of one failure.

    References
    ----------
    Putter, H., Fiocco, M. and Geskus, R. B. (2007). Tutorial in biostatistics: competing risks and
    multi-state models. Statistics in Medicine 26, 2389-2430.

    Examples
    --------
    >>> import lbsurv
    >>> trial = {"pfs": [1, 2, 3, 4, 5, 2, 6], "progressed": [1, 1, 1, 1, 0, 1, 1]}
    >>> trial |= {"os": [3, 2, 7, 5, 5, 6, 6], "died": [1, 1, 0, 1, 0, 1, 1]}
    >>> columns = {"progression": ("pfs", "progressed"), "death": ("os", "died")}
    >>> model = lbsurv.fit_multistate("~ 1", trial, "exponential", **columns)
    >>> model.predict(times=2).round(2).to_numpy().tolist()
    [[0.59, 0.2, 0.2]]
    """
    # Here `id` and `entry` name the stays' columns, and are not those of each transition's fit.
    options = replace(Options.among(locals()), id=None, entry=None)
    check_choice("clock", clock, CLOCKS)
    _check_shared(options)
    table, column_names = with_arrays_as_columns(as_frame(data), **options.columns)
    options = replace(options, **column_names)
    if not table.index.is_unique:
        table = table.reset_index(drop=True)

    if progression is None and death is None:
        stays = Stays.of_rows(table, [id or "id", origin, destination, entry, exit], status)
    else:
        stays = Stays.of_trial(table, id, progression, death)
        dead = TRIAL_STATES[-1]
        absorbing = [dead] if (stays.destination == dead).any() else []
    stays = stays.checked(absorbing, allows_gaps=clock == FORWARD)
    for note in stays.notes:
        warn(note, DataWarning)

    pairs = _pairs(stays)
    formula_of = by_key("formula", formula, pairs, "transition")
    family_of = by_key("family", family, pairs, "transition")
    results = []
    observed_stays = []
    for pair in pairs:
        arguments = family_of[pair] if isinstance(family_of[pair], Mapping) else {}
        has_exposure = arguments.get("exposure", options.exposure) is not None
        response, frame, stay_column = _transition_data(table, stays, pair, clock, has_exposure)
        result = fit_one(
            f"the transition {transition_name(pair)}",
            f"{response} ~ {_right_side(formula_of[pair])}",
            frame,
            family_of[pair],
            families,
            replace(options, id=stay_column),
        )
        results.append(result)
        observed_stays.append(_observed_stays(table, stays, pair, result._fit.design))
    return _as_model(Graph.of(pairs, clock), results, observed_stays, stays.notes)
