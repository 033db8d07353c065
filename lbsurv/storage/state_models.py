"""A multi-state model, or a system's failure modes, as a JSON document, and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lbsurv.design import columns
from lbsurv.errors import InputError
from lbsurv.fitting.fit import FittedModel
from lbsurv.formula import budget
from lbsurv.notes import Note
from lbsurv.storage import values
from lbsurv.storage.saved_notes import read_notes, write_note

# Numbering the states compares each transition's two with all the others.
_STEPS_FOR_A_PAIR_OF_TRANSITIONS = 200


@dataclass(frozen=True)
class StateRecord:
    """Each transition has a pair of states, a fit, and a table of the stays at risk of it."""

    pairs: Sequence[tuple[Any, Any]]
    fits: Sequence[FittedModel]
    tables: Sequence[pd.DataFrame]
    clock: str
    whole: bool
    time_name: str
    notes: Sequence[Note]
    failure_modes: bool


def _write_table(table: pd.DataFrame) -> dict[str, Any]:
    stored = {name: values.write_column(columns.normalise(table[name], name)) for name in table}
    return {"columns": stored, "index": values.write_index(table.index)}


def _read_table(stored: Mapping[str, Any]) -> pd.DataFrame:
    budget.spend(5 * sum(map(values.cost_of_a_pass, stored["columns"].values())), "data")
    read = {name: values.read_column(column) for name, column in stored["columns"].items()}
    index = values.read_index(stored["index"])
    arrays = {name: columns.normalise(column, name).array for name, column in read.items()}
    return pd.DataFrame(arrays, index)


def write_states(
    record: StateRecord, write: Callable[[FittedModel], dict[str, Any]]
) -> dict[str, Any]:
    """Return the document of a record. A fit that serves several transitions is written once."""
    distinct = {id(fit): fit for fit in record.fits}
    transitions = [
        {"states": list(map(values.write_value, pair)), "fit": list(distinct).index(id(fit))}
        for pair, fit in zip(record.pairs, record.fits, strict=True)
    ]
    model = {"clock": record.clock, "time_name": record.time_name}
    return {
        "model": model | {"transitions": transitions, "failure_modes": record.failure_modes},
        "data": {
            "stays": list(map(_write_table, record.tables)),
            "whole": record.whole,
            "notes": [write_note(note) for note in record.notes],
        },
        "estimate": {"fits": list(map(write, distinct.values()))},
    }


def read_states(document: Mapping[str, Any], read: Callable[[Any], FittedModel]) -> StateRecord:
    model = document["model"]
    data = document["data"]
    transitions = model["transitions"]
    if not 0 < len(transitions) == len(data["stays"]):
        raise InputError("its transitions do not match its stays.")
    budget.spend(len(transitions) ** 2 * _STEPS_FOR_A_PAIR_OF_TRANSITIONS, "list of transitions")
    fits = [
        read(stored | {"version": document["version"]}) for stored in document["estimate"]["fits"]
    ]
    return StateRecord(
        [tuple(values.read_values(transition["states"])) for transition in transitions],
        [fits[values.read_count(transition["fit"])] for transition in transitions],
        list(map(_read_table, data["stays"])),
        values.checked(model["clock"], str),
        values.checked(data["whole"], bool),
        values.checked(model["time_name"], str),
        read_notes(data["notes"]),
        values.checked(model["failure_modes"], bool),
    )
