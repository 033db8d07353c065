"""The rows behind a multi-state model: who entered, and the Aalen-Johansen estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.other_columns import OtherColumns
from lbsurv.design.risk_table import RiskTable
from lbsurv.errors import InputError
from lbsurv.fitting.fit import FittedModel
from lbsurv.model.repeated_events import entering_rows
from lbsurv.numerics.autodiff import Array
from lbsurv.states import links
from lbsurv.states.graph import Graph

# No covariate can be called so without backticks.
ENTRY, EXIT, MOVED, WEIGHT, FIRST = COLUMNS = "(entry)", "(exit)", "(moved)", "(weight)", "(first)"


def _table_of(fit: FittedModel, data: Lifetimes) -> pd.DataFrame:
    """Tabulate a fit's stays. A move between inspections counts at the later one."""
    covariates = fit.design.fitted_frame[fit.design.covariate_names]
    log_exit = data.log_time
    if not data.has_times:
        log_exit = np.where(data.event, data.log_upper, log_exit)
    ends = np.exp(data.log_entry), np.exp(log_exit)
    values = *ends, fit.problem.lifetimes.event, data.weight, entering_rows(fit.problem)
    return covariates.assign(**dict(zip(COLUMNS, values, strict=True)))


def _have_same_stays(table: pd.DataFrame, other: pd.DataFrame) -> bool:
    return np.array_equal(table[[ENTRY, EXIT]], other[[ENTRY, EXIT]])


def _with_columns_of(table: pd.DataFrame, others: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Transitions out of one state may have the same rows with other covariates."""
    for other in others:
        if _have_same_stays(table, other):
            table = table.assign(**{n: other[n].array for n in other if n not in table})
    return table


@dataclass(frozen=True)
class Observed:
    """For each transition, the stays at risk of it, with their covariates and the `COLUMNS`.

    A subject's later stays have the label of its first, where the subjects are known. Fits on a
    reset clock do not say when a stay began, or whose first it was. Then the tables are not
    `whole`.
    """

    graph: Graph
    tables: Sequence[pd.DataFrame]
    whole: bool = True

    @classmethod
    def of_fits(
        cls, graph: Graph, fits: Sequence[FittedModel], data: Lifetimes | None = None
    ) -> Self:
        """If all fits have the same rows, `data` may give those rows' times."""
        tables = [_table_of(fit, data or fit.problem.lifetimes) for fit in fits]
        began = min(table[ENTRY].min() for table in tables)
        start = graph.number_of(None)
        for j, origin in enumerate(graph.origins):
            siblings = [tables[k] for k in graph.exits(origin)]
            tables[j] = _with_columns_of(tables[j], siblings)
            if graph.is_entered[origin]:
                is_first = tables[j][ENTRY] == began if graph.has_one_clock else origin == start
                tables[j] = tables[j].assign(**{FIRST: tables[j][FIRST] & is_first})
        return cls(graph, tables, graph.has_one_clock).with_rows_joined(fits)

    def with_rows_joined(self, fits: Sequence[FittedModel]) -> Self:
        """Show which of the fits' start-stop rows are one subject's, with or without an id."""
        tables = list(self.tables)
        for j, (table, fit) in enumerate(zip(self.tables, fits, strict=True)):
            if fit.design.specification.id and len(table) == len(fit.problem.is_first):
                tables[j] = table.set_axis(table.index[links.first_positions(fit.problem.is_first)])
            elif table[ENTRY].any():
                tables[j] = table.assign(**{FIRST: table[FIRST] & ~self._continues(j)})
        return replace(self, tables=tables)

    def _continues(self, transition: int) -> Array:
        """Mark a transition's rows that begin just as another is censored."""
        table = self.tables[transition]
        entry = table[ENTRY].to_numpy(float)
        values = np.zeros(len(table), int)
        if covariates := [name for name in table if name not in COLUMNS]:
            values = table.groupby(covariates, dropna=False, observed=True).ngroup().to_numpy()
        previous = links.by_times(
            entry,
            table[EXIT].to_numpy(float),
            may_follow=entry > 0,
            may_go_on=~self._moves(table, self.graph.exits(self.graph.origins[transition])),
            clock=np.zeros(len(table), int),
            values=values,
        )
        return previous != links.NO_ROW

    def _moves(self, table: pd.DataFrame, transitions: Sequence[int]) -> Array:
        """Mark the stays in a table that end in one of some transitions out of their state."""
        moved = np.zeros(len(table), bool)
        for j in transitions:
            if _have_same_stays(table, self.tables[j]):
                moved |= self.tables[j][MOVED].to_numpy(bool)
        return moved

    def ends_for_good(self, state: int) -> Array:
        """Mark the stays in a state that end in an absorbing one."""
        graph = self.graph
        final = [j for j in graph.exits(state) if not graph.is_live[graph.destinations[j]]]
        return self._moves(self.stays_in(state), final)

    def checked(self) -> Self:
        """Refuse tables from a file that have impossible times or weights."""
        for table in self.tables:
            numbers = table[list(COLUMNS)].to_numpy(float)
            if not (len(table) and np.isfinite(numbers).all() and numbers.min() >= 0):
                raise InputError("a stay has a time or a weight that is not valid.")
        return self

    def with_columns(self, others: Sequence[OtherColumns]) -> Self:
        """Return the tables with more columns, which are given for each transition or for none."""
        if not others:
            return self
        wide = [other.added_to(table) for other, table in zip(others, self.tables, strict=True)]
        tables = [
            _with_columns_of(table, [wide[k] for k in self.graph.exits(origin)])
            for table, origin in zip(wide, self.graph.origins, strict=True)
        ]
        return replace(self, tables=tables)

    def where(self, rows: Sequence[Array]) -> Self:
        return replace(
            self, tables=[table[some] for table, some in zip(self.tables, rows, strict=True)]
        )

    def stays_in(self, state: int) -> pd.DataFrame:
        tables = [self.tables[j] for j in self.graph.exits(state)]
        # The table with the most columns, and then with the most rows, says the most.
        return max(tables, key=lambda each: each.shape[::-1], default=self.tables[0].iloc[:0])

    def entrants(self, state: int) -> pd.DataFrame:
        """Return the first stays of the subjects who began in a state."""
        table = self.stays_in(state)
        return table[table[FIRST].to_numpy(bool)]

    @property
    def span(self) -> tuple[float, float]:
        """The first entry and the last exit."""
        stays = pd.concat([table[[ENTRY, EXIT, FIRST]] for table in self.tables])
        return float(stays.loc[stays[FIRST].to_numpy(bool), ENTRY].min()), float(stays[EXIT].max())

    @property
    def first_shares(self) -> Array:
        """Return each state's share of those who entered first."""
        began = self.span[0]
        tables = map(self.entrants, range(len(self.graph.states)))
        weights = np.array(
            [table.loc[table[ENTRY] == began, WEIGHT].sum() for table in tables], float
        )
        return weights / weights.sum()

    def aalen_johansen(self, times: Array) -> Array:
        """Return the Aalen-Johansen estimate (states, times) of the occupation probabilities.

        It is the first shares times the product of I + dA over the times of moves, where dA holds
        the Nelson-Aalen increments. It is NaN past the data, unless nobody is left in a live state.
        """
        graph = self.graph
        risk_tables = [
            RiskTable.of(
                stays[EXIT].to_numpy(),
                stays[MOVED].to_numpy(bool),
                stays[WEIGHT].to_numpy(float),
                stays[ENTRY].to_numpy(),
            )
            for stays in self.tables
        ]
        moments = np.unique(np.concatenate([table.times for table in risk_tables]))
        moves = np.zeros((len(moments), len(graph.states), len(graph.states)))
        for table, *pair in zip(risk_tables, graph.origins, graph.destinations, strict=True):
            moves[np.searchsorted(moments, table.times), *pair] = table.hazard
        moves /= np.maximum(moves.sum(2, keepdims=True), 1.0)
        moves += np.eye(len(graph.states)) * (1 - moves.sum(2, keepdims=True))
        shares = [self.first_shares]
        for matrix in moves:
            shares.append(shares[-1] @ matrix)
        # Times pass through their logs, which may move them by a rounding error.
        at_times = np.array(shares)[np.searchsorted(moments, times * (1 + 1e-13), "right")].T
        is_past = times * (1 - 1e-13) > self.span[1]
        return np.where(is_past & (shares[-1][graph.is_live].sum() > 1e-12), np.nan, at_times)
