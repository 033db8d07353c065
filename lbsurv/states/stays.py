"""Reading the stays of subjects in states, from a row for each or from a trial's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lbsurv.argument_types import Labels
from lbsurv.design import columns
from lbsurv.design.events import read_events
from lbsurv.design.frames import column_of
from lbsurv.errors import InputError, listed, unknown
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse
from lbsurv.states.links import SAME_TIME

TRIAL_STATES = "progression-free", "progressed", "dead"


def _subjects_text(subjects: Array) -> str:
    names = list(dict.fromkeys(subjects))
    noun = "subjects" if len(names) > 1 else "subject"
    return f"{noun} {listed(names)}"


def _present(table: pd.DataFrame, name: str, are_labels: bool = True) -> pd.Series:
    read = columns.normalise_labels if are_labels else columns.normalise
    column = read(column_of(table, name), name)
    refuse(table.index, columns.is_missing(column), f"{name!r} is missing", "Fill it in.")
    return column


def _times(table: pd.DataFrame, name: str) -> Array:
    times = columns.as_numbers(_present(table, name, are_labels=False), name, table.index)[0]
    what = f"{name!r} is negative or infinite"
    refuse(table.index, ~((times >= 0) & (times < np.inf)), what, "Count from the start.")
    return times


def _labels(column: pd.Series) -> Array:
    """Return the labels, with None for what is missing and whole numbers as integers."""
    codes, distinct = pd.factorize(column.mask(columns.is_missing(column)))
    labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    return np.fromiter([*labels, None], object)[codes]


def _note_on_early_censoring(is_cut_short: Array, died: Array, first: str, last: str) -> Note:
    """Say what is lost where the time of progression, `first`, is censored before the `last`."""
    rule = (
        f"Whoever is censored in {first!r} before {last!r} ends counts as censored then, since "
        "their state is unknown afterwards."
    )
    extent = f"That concerns {is_cut_short.sum()} of the rows"
    n_set_aside = (is_cut_short & died).sum()
    if not n_set_aside:
        return Note("early_censoring", rule, f"{extent}, none of which ends in a death.")
    return Note(
        "deaths_set_aside",
        f"{n_set_aside} of the {died.sum()} deaths in the rows are set aside. {rule}",
        f"{extent}. If the sicker subjects were the ones who stopped being assessed, the hazards "
        "are too low, and the model overstates survival and the time free of progression.",
        f"To count them as deaths without progression, set {first!r} to {last!r} in every row "
        "that has no progression, and compare the two models. For overall survival alone, fit "
        f"{last!r} with fit(), which uses every death.",
    )


@dataclass(frozen=True)
class Stays:
    """The stays of subjects in states, sorted by subject and time once they are `checked`.

    `row` is each one's place in the data, and a `destination` of None is no move.
    """

    row: Array
    subject: Array
    origin: Array
    destination: Array
    entry: Array
    exit: Array
    notes: Sequence[Note] = ()

    def take(self, rows: Array) -> Self:
        arrays = {name: values[rows] for name, values in vars(self).items() if name != "notes"}
        return replace(self, **arrays)

    def _refuse(self, rows: Array, what: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"{what}, for {_subjects_text(self.subject[rows])}. {remedy}")

    def _noting(self, rows: Array, what: str) -> Self:
        note = Note("stays", what, f"That concerns {len(set(self.subject[rows]))} of the subjects.")
        return replace(self, notes=[*self.notes, note]) if rows.any() else self

    @property
    def moved(self) -> Array:
        return pd.notna(self.destination)

    @property
    def is_first(self) -> Array:
        return np.r_[True, self.subject[1:] != self.subject[:-1]]

    @property
    def _gap(self) -> Array:
        """Return the time since the end of the subject's last stay."""
        gap = np.where(self.is_first, 0.0, self.entry - np.roll(self.exit, 1))
        return np.where(np.abs(gap) <= SAME_TIME * self.exit.max(), 0.0, gap)

    @property
    def number(self) -> Array:
        """Number each row's stay, since a row may merely continue the one before."""
        return np.cumsum(self.is_first | np.roll(self.moved, 1) | (self._gap > 0)) - 1

    @property
    def began(self) -> Array:
        """When each one's state was entered. One that nothing leads to was entered at 0."""
        is_entered = pd.Series(self.origin).isin(self.destination[self.moved]).to_numpy()
        entry = np.where(is_entered, self.entry, 0.0)
        number = self.number
        return entry[np.searchsorted(number, number)]

    def _absorbing(self) -> list[Any]:
        """The states after which most subjects have no further row."""
        is_last = pd.Series(np.roll(self.is_first, -1)[self.moved])
        shares = is_last.groupby(self.destination[self.moved], sort=False).mean()
        return shares.index[shares > 0.5].tolist()

    def _check_lengths(self) -> None:
        self._refuse(self.exit < self.entry, "A stay ends before it begins", "Correct its times.")
        self._refuse(
            (self.exit == self.entry) & self.moved,
            "A stay has no length but ends in a move",
            "Give it the length that the times' rounding hides, such as half a day.",
        )
        if not self.moved.any():
            raise InputError("No stay ends in a move, so there is no transition to fit.")

    def _read_absorbing(self, absorbing: Labels | None) -> list[Any] | Array:
        """Return the absorbing states that the user named, or else those that the data suggest."""
        known = list(dict.fromkeys([*self.origin, *self.destination[self.moved]]))
        columns.check_labels_differ(pd.Series(map(str, known), dtype="category"), "state", True)
        states = self._absorbing() if absorbing is None else np.array(absorbing, object, ndmin=1)
        for state in set(states) - set(known):
            raise unknown("absorbing state", state, known)
        return states

    def _check_sequence(self, allows_gaps: bool) -> None:
        """Refuse stays that do not follow on from the one before."""
        remedy = "If a stay has a row for each possible transition, name its column with status=."
        self._refuse(self._gap < 0, "Stays overlap", f"Correct their times. {remedy}")
        reached = np.roll(np.where(self.moved, self.destination, self.origin), 1)
        self._refuse(
            ~self.is_first & (self._gap == 0) & (self.origin != reached),
            "A stay is not in the state that the one before it ended in",
            "Add the move between them, or correct the state.",
        )
        if not allows_gaps:
            remedy = "A reset clock needs to know when each state was entered; close the gap."
            self._refuse(self._gap > 0, "There is a gap between stays", remedy)

    def checked(self, absorbing: Labels | None, allows_gaps: bool) -> Self:
        """Return the stays sorted, and without those of no length or in an absorbing state."""
        self._check_lengths()
        stays = self._noting(self.exit == self.entry, "Censored stays of no length are left out.")
        stays = stays.take(np.lexsort((stays.exit, stays.entry, pd.factorize(stays.subject)[0])))
        absorbing_states = stays._read_absorbing(absorbing)
        stays = stays.take(stays.exit > stays.entry)

        is_absorbed = pd.Series(stays.origin).isin(absorbing_states).to_numpy()
        ends_absorbed = pd.Series(stays.destination).isin(absorbing_states).to_numpy()
        follows_absorption = np.roll(ends_absorbed, 1) & ~stays.is_first
        stays._refuse(
            (is_absorbed & stays.moved) | (follows_absorption & ~is_absorbed),
            f"A stay comes after an absorbing state ({listed(absorbing_states)})",
            "Correct it, or say with absorbing= which states cannot be left.",
        )
        stays._check_sequence(allows_gaps)
        stays = stays._noting(stays._gap > 0, "In a gap between stays, nobody counts as at risk.")
        return stays.take(~is_absorbed)

    @classmethod
    def of_rows(cls, table: pd.DataFrame, names: Sequence[str], status: str | None) -> Self:
        """Read a row for each stay, from the columns of subject, origin, destination, entry and
        exit.
        """
        subject, origin = (_labels(_present(table, name)) for name in names[:2])
        destination = _labels(columns.normalise_labels(column_of(table, names[2]), names[2]))
        entry, exit = (_times(table, name) for name in names[3:])
        moved = pd.notna(destination) & (destination != origin)
        notes: list[Note] = []
        kept = np.ones(len(table), bool)
        if status is not None:
            ended = read_events(_present(table, status), status, table.index, notes)
            what = f"{status!r} marks a move, but {names[2]!r} names no other state,"
            refuse(table.index, ended & ~moved, what, "Correct one of them.")
            # A stay may have a row for each transition that could have ended it.
            keys = pd.DataFrame({"id": subject, "from": origin, "entry": entry, "exit": exit})
            order = np.argsort(~ended, kind="stable")
            kept[order] = ended[order] | ~keys.iloc[order].duplicated().to_numpy()
            moved = ended
        elif moved.all():
            notes.append(
                Note(
                    "no_censored_stays",
                    "Every stay ends in a move.",
                    remedy=f"If some were censored, leave their {names[2]!r} empty or name a "
                    "column with status=.",
                )
            )
        destination[~moved] = None
        stays = cls(np.arange(len(table)), subject, origin, destination, entry, exit, notes)
        return stays.take(kept)

    @classmethod
    def of_trial(
        cls, table: pd.DataFrame, subject: str | None, progression: Any, death: Any
    ) -> Self:
        """Read the illness-death model from progression-free and overall survival.

        `progression` and `death` each name a column of times and one of events.
        """
        for pair in (progression, death):
            if not (isinstance(pair, tuple | list) and list(map(type, pair)) == [str, str]):
                raise InputError(
                    "progression= and death= each name two columns, as in ('os', 'died')."
                )
        notes: list[Note] = []

        def read_endpoint(time: str, event: str) -> tuple[Array, Array]:
            times = _times(table, time)
            return times, read_events(_present(table, event), event, table.index, notes)

        first, progressed = read_endpoint(*progression)
        last, died = read_endpoint(*death)
        ids = _labels(
            table.index.to_flat_index().to_series() if subject is None else _present(table, subject)
        )
        first = np.where(np.abs(first - last) <= SAME_TIME * last.max(initial=0), last, first)
        just_died = died & (first == last)
        progressed = progressed & ~just_died
        rows = np.arange(len(table))
        well, ill, dead = (np.full(len(table), state, object) for state in TRIAL_STATES)
        censored = np.full(len(table), None)
        destination = np.select([just_died, progressed], [dead, ill], censored)
        before = cls(rows, ids, well, destination, np.zeros_like(first), first, notes)
        before._refuse(
            pd.Series(ids).duplicated().to_numpy(), "There are several rows", "Keep one."
        )
        what = f"{progression[0]!r} is later than {death[0]!r}"
        before._refuse(first > last, what, "Correct the times.")
        is_cut_short = ~progressed & (first < last)
        if is_cut_short.any():
            note = _note_on_early_censoring(is_cut_short, died, progression[0], death[0])
            before = replace(before, notes=[*before.notes, note])
        after = cls(rows, ids, ill, np.where(died, dead, censored), first, last)
        after = after.take(progressed)
        arrays = (name for name in vars(before) if name != "notes")
        return replace(before, **{n: np.r_[getattr(before, n), getattr(after, n)] for n in arrays})
