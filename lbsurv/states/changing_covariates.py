"""Covariates that change during a subject's history, and the predictions that they rule out.

The states' equations hold each covariate fixed. That is wrong for the fitted subjects if theirs
changed, and it means nothing for the time of entry into a state, which is itself an outcome. All
is read from the observed stays, so a saved model is judged as a new one is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from lbsurv.arguments import read_times
from lbsurv.design import columns
from lbsurv.errors import DataWarning, InputError, warn
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.states import links
from lbsurv.states.cases import covariates_of
from lbsurv.states.graph import FORWARD, Graph
from lbsurv.states.observed import ENTRY, EXIT, FIRST, MOVED, Observed
from lbsurv.states.occupancy import StateQuestion

# A covariate is a function of the time of entry if chance would order it so less often than this.
_BY_CHANCE = 1e-6
# A factor with so few levels, such as a test's stress, can part the times of a move by causing it.
_FEW_LEVELS = 12
# A covariate counts time, as age does, if so many of its changes are so correlated with the time.
_FEWEST_CHANGES = 10
_LEAST_CORRELATION = 0.95
# So many subjects who never moved on must all lack a covariate, to show that it comes with a move.
_FEWEST_LACKING = 5
# A fit of a later state has at least this share of those who entered it.
_MOST_ARRIVALS = 0.8


@dataclass(frozen=True)
class Change:
    """A covariate that is not the same in all of some subject's stays."""

    name: str
    # The numbers of the states whose hazards use it.
    used_in: list[int]
    # Whether a move changes it, and not only the course of a stay.
    is_at_moves: bool
    # The number of a state whose time of entry it follows, and whether it is that very time.
    entry_into: int | None = None
    is_entry_time: bool = False

    def note(self, graph: Graph) -> Note:
        if self.entry_into is None:
            when = "from one of a subject's stays to the next"
            if not self.is_at_moves:
                when = "during a subject's follow-up"
            return Note(
                "changing_covariate",
                f"The covariate {self.name!r} changes {when}, so the model has no probabilities "
                "for the fitted subjects.",
                "They would be those of subjects who had kept their first values.",
                f"To hold {self.name!r} fixed, pass its value in newdata to predict, "
                "get_prediction or standardize. For the subjects as they were, refit with each "
                "one's first value in all its rows. Each of the .fits can be used as it is.",
            )
        relation = "is" if self.is_entry_time else "depends on"
        state = graph.states[self.entry_into]
        return Note(
            "entry_covariate",
            f"The covariate {self.name!r} {relation} the time at which a stay in {state!r} began, "
            "so the model has no probabilities of its states.",
            "That time is an outcome, and cannot be held fixed beforehand.",
            f"Refit without {self.name!r}; on a forward clock the hazards still depend on the time "
            "since the start. For what follows an entry at a known time, ask that transition's own "
            "result in .fits.",
        )

    def is_known_in(self, graph: Graph, question: StateQuestion, values: Any) -> bool:
        """Whether these values are the time of an entry that lies behind, and cannot recur."""
        start = question.start
        if not (self.is_entry_time and self.used_in == [start]) or graph.leads_to[start, start]:
            return False
        if values is None:
            return False
        times = read_times(self.name, values)
        if graph.clock == FORWARD:
            return not (times > question.given).any()
        return bool((np.isclose(times, question.entered) | np.isnan(times)).all())


@dataclass(frozen=True)
class _Histories:
    """Every stay once, with the number of its state and the position of the one before it."""

    observed: Observed
    stays: pd.DataFrame
    state: Array
    may_go_on: Array
    labelled_previous: Array

    @classmethod
    def of(cls, observed: Observed) -> Self:
        states = np.flatnonzero(observed.graph.is_live).tolist()
        tables = [observed.stays_in(state) for state in states]
        stays = pd.concat(tables)
        previous = links.by_labels(
            stays.index,
            stays[ENTRY].to_numpy(float),
            stays[EXIT].to_numpy(float),
            stays[FIRST].to_numpy(bool),
        )
        state = np.repeat(states, [len(table) for table in tables])
        may_go_on = ~np.concatenate([observed.ends_for_good(each) for each in states])
        return cls(observed, stays.reset_index(drop=True), state, may_go_on, previous)

    def previous(self, codes: Array) -> Array:
        """Return each stay's predecessor: by its label or else, in other fits' rows, by time."""
        previous = self.labelled_previous
        by_time = links.by_times(
            self.stays[ENTRY].to_numpy(float),
            self.stays[EXIT].to_numpy(float),
            ~self.stays[FIRST].to_numpy(bool) & (previous == links.NO_ROW),
            self.may_go_on & ~np.isin(np.arange(len(previous)), previous),
            np.zeros_like(self.state) if self.observed.whole else self.state,
            codes,
        )
        return np.where(previous == links.NO_ROW, by_time, previous)


@dataclass(frozen=True)
class _Column:
    """One covariate through all the histories. Its `numbers` are NaN if it holds labels."""

    histories: _Histories
    # Which stays' fits have the column at all.
    is_recorded: Array
    # A number for each distinct value, and -1 for a missing one.
    codes: Array
    numbers: Array
    previous: Array

    @classmethod
    def of(cls, histories: _Histories, name: str) -> Self:
        stays = histories.stays
        column = pd.Series(np.nan, stays.index)
        if name in stays:
            column = columns.normalise(stays[name], name)
        numbers = np.full(len(column), np.nan)
        if columns.kind_of(column) in "ifm":
            numbers = read_times(name, column)
            # Values that were computed twice may differ by rounding.
            mantissa, exponent = np.frexp(numbers)
            column = pd.Series(np.ldexp(mantissa.round(12), exponent))
        codes = np.where(columns.is_missing(column), -1, pd.factorize(column)[0])
        states = np.unique(histories.state).tolist()
        having = [state for state in states if name in histories.observed.stays_in(state)]
        is_recorded = np.isin(histories.state, having)
        return cls(histories, is_recorded, codes, numbers, histories.previous(codes))

    @property
    def entry(self) -> Array:
        return self.histories.stays[ENTRY].to_numpy(float)

    @property
    def is_first(self) -> Array:
        return self.histories.stays[FIRST].to_numpy(bool)

    @property
    def is_changed(self) -> Array:
        """Mark the stays in which the value is not that of the one before."""
        before = np.where(self.previous == links.NO_ROW, -1, self.codes[self.previous])
        return (self.codes >= 0) & (before >= 0) & (self.codes != before)

    @property
    def is_arrival(self) -> Array:
        """Mark the stays that begin with a move."""
        state = self.histories.state
        continues = (self.previous != links.NO_ROW) & (state[self.previous] == state)
        return ~self.is_first & ~continues

    def equals_entry(self, rows: Array) -> bool:
        entry = self.entry[rows]
        return len(np.unique(entry)) > 1 and bool(np.allclose(self.numbers[rows], entry, atol=0))

    def equals_times_of_moves(self, rows: Array, state: int) -> bool:
        """Whether the values are the times of the moves into a state, whose fits lack them."""
        observed = self.histories.observed
        moves = [
            table.loc[table[MOVED].to_numpy(bool), EXIT]
            for table, to in zip(observed.tables, observed.graph.destinations, strict=True)
            if to == state
        ]
        if observed.whole or not moves or len(np.unique(self.codes[rows])) < _FEWEST_CHANGES:
            return False
        # Single precision hides the rounding of times that passed through their logs.
        times = pd.concat(moves).astype(np.float32).value_counts()
        values = pd.Series(self.numbers[rows], dtype=np.float32).value_counts(dropna=False)
        n_matched = values.clip(upper=times.reindex(values.index, fill_value=0)).sum()
        return bool(n_matched > _MOST_ARRIVALS * max(rows.sum(), times.sum()))

    def is_function_of_entry(self, rows: Array) -> bool:
        """Whether each value has its own range of entry times, as their log or their bands do."""
        stays = self.histories.stays.loc[rows, [ENTRY, EXIT]]
        # A copy of a row is no further evidence.
        table = stays.assign(code=self.codes[rows], number=self.numbers[rows]).drop_duplicates()
        levels = table.groupby("code").agg(
            first=(ENTRY, "min"),
            last=(ENTRY, "max"),
            n_stays=(ENTRY, "size"),
            n_times=(ENTRY, "nunique"),
            number=("number", "first"),
        )
        levels = levels.sort_values("first")
        overlap = levels["last"].to_numpy()[:-1] >= levels["first"].to_numpy()[1:]
        if len(levels) < 2 or overlap.any():
            return False
        steps = np.diff(levels["number"])
        if (steps > 0).all() or (steps < 0).all():
            log_orders = np.log(2)
            sizes = levels["n_stays"]
        else:
            # Those who move together may well share a value, so each time counts once.
            log_orders = special.gammaln(len(levels) + 1)
            sizes = levels["n_times"]
        log_shuffles = special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum()
        return bool(log_orders - log_shuffles < np.log(_BY_CHANCE))

    @np.errstate(all="ignore")
    def counts_time(self, rows: Array) -> bool:
        """Whether it grows between stays by the time that has passed, as the age at entry does."""
        rows = rows & self.is_changed
        if rows.sum() < _FEWEST_CHANGES:
            return False
        before = self.previous[rows]
        growth = self.numbers[rows] - self.numbers[before]
        passed = self.entry[rows] - self.entry[before]
        return bool(abs(np.corrcoef(growth, passed)[0, 1]) > _LEAST_CORRELATION)

    def is_recorded_on_entering(self, arrivals: Array, state: int) -> bool:
        """Whether only those who entered a state have a value, as for a finding at relapse.

        The others lack it, or all have one filler such as 0.
        """
        elsewhere = self.is_first & self.is_recorded & (self.histories.state != state)
        stayed = elsewhere & ~np.isin(np.arange(len(self.codes)), self.previous)
        for others in (elsewhere, stayed):
            fillers = np.unique(self.codes[others])
            is_filled = others.sum() >= _FEWEST_LACKING and len(fillers) == 1
            if is_filled and arrivals.any() and fillers[0] not in self.codes[arrivals]:
                return True
        return False


def _change_of(name: str, histories: _Histories, transitions: Array) -> Change | None:
    """Return how a covariate changes, if that matters to the marked transitions that use it."""
    graph = histories.observed.graph
    column = _Column.of(histories, name)
    used_in = np.unique(graph.origins[transitions]).tolist()
    # A change does no harm once the last state that uses the covariate lies behind.
    matters = np.isin(np.arange(len(graph.states)), used_in) | graph.leads_to[:, used_in].any(1)
    is_changed = column.is_changed & matters[histories.state]
    is_arrival = column.is_arrival
    is_at_moves = bool((is_changed & is_arrival).any())
    for state in used_in:
        later = (histories.state == state) & ~column.is_first & (column.codes >= 0)
        arrivals = later & is_arrival
        if column.equals_entry(arrivals) or column.equals_times_of_moves(arrivals, state):
            is_constant = not (is_changed & later & ~is_arrival).any()
            return Change(name, used_in, True, state, is_entry_time=is_constant)
        may_cause_the_move = (
            not is_at_moves
            and state in graph.destinations[transitions]
            and len(np.unique(column.codes[arrivals])) <= _FEW_LEVELS
        )
        if (
            column.equals_entry(later)
            or column.counts_time(arrivals)
            or (not may_cause_the_move and column.is_function_of_entry(arrivals))
        ):
            return Change(name, used_in, True, state)
        if not may_cause_the_move and column.is_recorded_on_entering(arrivals, state):
            is_at_moves = True
    return Change(name, used_in, is_at_moves) if is_at_moves or is_changed.any() else None


def changes_in(observed: Observed, fits: Sequence[FittedModel]) -> list[Change]:
    """Return the covariates of the transitions' fits that change, the times of entry first."""
    names = covariates_of(fits)
    if not names or all(table[FIRST].all() for table in observed.tables):
        return []
    histories = _Histories.of(observed)
    changes = []
    for name in names:
        transitions = np.array([name in fit.design.covariate_names for fit in fits])
        if change := _change_of(name, histories, transitions):
            changes.append(change)
    return sorted(changes, key=lambda change: change.entry_into is None)


def check_changes(
    changes: Sequence[Change],
    graph: Graph,
    question: StateQuestion,
    held: Mapping[str, Any],
    has_histories: bool = False,
) -> None:
    """Refuse a prediction that would hold fixed what the user did not mean to, or what cannot be.

    `held` has the values that the user gave. If they came from rows that `has_histories`, they are
    only each subject's first.
    """
    for change in changes:
        lies_ahead = graph.leads_to[question.start, change.used_in].any()
        if not (lies_ahead or question.start in change.used_in):
            continue
        if change.name not in held:
            raise InputError(change.note(graph))
        if change.entry_into is not None:
            if not change.is_known_in(graph, question, held[change.name]):
                raise InputError(change.note(graph))
        elif has_histories or (change.is_at_moves and lies_ahead):
            note = Note(
                "held_covariate",
                f"{change.name!r} is held at one value throughout, although it changed for the "
                "fitted subjects.",
                "So these results need not match what was observed.",
            )
            warn(note, DataWarning)
