"""The left side of a formula: `Surv(...)` as in R, checked and turned into lifetimes."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design import columns
from lbsurv.design.columns import as_numbers
from lbsurv.design.evaluation import Evaluator
from lbsurv.errors import InputError, advice, check_choice, listed, shortened
from lbsurv.formula.expressions import Expression
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

_FORMS = (
    "Write Surv(time), Surv(time, event), Surv(entry, time, event), "
    "Surv(time, event, type='left') or Surv(lower, upper, type='interval2')."
)
_ROLES = {
    ("right", 1): ("time",),
    ("right", 2): ("time", "event"),
    ("left", 1): ("time",),
    ("left", 2): ("time", "event"),
    ("counting", 3): ("entry", "time", "event"),
    ("interval2", 2): ("lower", "upper"),
}


class Times(NamedTuple):
    """Each lifetime lies in (lower, upper], or equals them, and was seen from `entry` on."""

    lower: Array
    upper: Array
    entry: Array


@dataclass(frozen=True)
class Response:
    kind: str
    parts: dict[str, Expression]

    @classmethod
    @lru_cache(maxsize=32)
    def parse(cls, text: str) -> "Response":
        whole = Expression.parse(text if text.strip() else "None")
        call = whole.tree
        if whole.called != "Surv" or not isinstance(call, ast.Call):
            raise InputError(
                f"The left side {shortened(text.strip())!r} is not a Surv(...). {_FORMS}"
            )
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        for name in named:
            check_choice("argument of Surv", name, ("time", "time2", "event", "type"))
        positional = list(call.args)
        arguments = [
            named[name] if name in named else positional.pop(0)
            for name in ("time", "time2", "event")
            if name in named or positional
        ]
        kind = "counting" if len(arguments) == 3 else "right"
        if "type" in named:
            kind = str(getattr(named["type"], "value", ast.unparse(named["type"])))
            check_choice("Surv type", kind, ("right", "left", "interval2", "counting"))
        roles = _ROLES.get((kind, len(arguments) + len(positional)))
        if roles is None:
            raise InputError(f"{whole.text} has the wrong number of arguments. {_FORMS}")
        return cls(
            kind, {role: whole.part(node) for role, node in zip(roles, arguments, strict=True)}
        )


def read_events(values: Any, name: str, index: pd.Index, notes: list[Note]) -> Array:
    column = columns.as_column(values, name, index)
    if (
        columns.kind_of(
            columns.normalise(column.astype(object), name)
            if columns.is_categorical(column)
            else column
        )
        == "O"
    ):
        labels = list(columns.as_labels(column, name).cat.categories)
        refuse(
            index,
            np.ones(len(index), bool),
            f"The event {name!r} holds text ({listed(map(repr, labels))})",
            f"Say which label is a failure, as in Surv(time, {name} == {labels[-1]!r}).",
        )
    codes, _ = as_numbers(values, name, index)
    ones, zeros, twos = codes == 1, codes == 0, codes == 2
    if (ones | zeros).all():
        return ones
    if (ones | twos).all():
        notes.append(Note("event_codes", f"{name} is read as in R: 1 = censored, 2 = event."))
        return twos
    odd = ~(ones | zeros) if zeros.any() or not twos.any() else ~(ones | twos)
    refuse(
        index,
        odd,
        f"The event {name!r} has the unknown code "
        f"{listed(f'{c:g}' for c in np.unique(codes[odd]))}",
        f"Use 0/1, 1/2 or booleans, or say which code is a failure, as in Surv(time, {name} == 1).",
    )
    raise AssertionError("some code was odd")


def _read_times(part: Expression, evaluator: Evaluator, notes: list[Note]) -> Array:
    times, in_days = as_numbers(evaluator(part), part.text, evaluator.frame.index)
    if in_days:
        notes.append(Note("durations", f"{part.text} is a duration, counted in days."))
    return times


def read_ends(response: Response, evaluator: Evaluator, notes: list[Note]) -> tuple[Array, Array]:
    """The ends of interval2 rows, with open ends as 0 and inf."""
    lower, upper = (
        _read_times(response.parts[end], evaluator, notes) for end in ("lower", "upper")
    )
    is_open = np.isnan(lower) | (lower == -np.inf)
    return np.where(is_open, 0.0, lower), np.where(np.isnan(upper), np.inf, upper)


def both_ends_missing(response: Response, evaluator: Evaluator) -> Array:
    """A lower end of 0 is no gap: that unit is new."""
    lower, upper = (_read_times(response.parts[end], evaluator, []) for end in ("lower", "upper"))
    return ~(lower > -np.inf) & ~(upper < np.inf)


def outcomes(response: Response, evaluator: Evaluator, unknown: Array) -> Array:
    """1 for a failure and 0 for a censored row, as far as that can be told before any are dropped.

    It is NaN elsewhere, and in the rows whose event is `unknown`.
    """
    codes = np.full(len(unknown), np.nan)
    try:
        if response.kind == "interval2":
            lower, upper = read_ends(response, evaluator, [])
            return np.where((lower == 0) & (upper == np.inf), np.nan, upper < np.inf)
        if "event" in response.parts:
            known = Evaluator(evaluator.frame[~unknown], evaluator.scope)
            event = response.parts["event"]
            codes[~unknown] = read_events(known(event), event.text, known.frame.index, [])
            return codes
    except InputError:
        return codes
    return np.ones(len(unknown))


def never_observed(response: Response, evaluator: Evaluator) -> tuple[Array, Array]:
    """The rows that are censored as they enter, and so say nothing; and each row's entry time."""
    parts, n_rows = response.parts, len(evaluator.frame)
    entry = _read_times(parts["entry"], evaluator, []) if "entry" in parts else np.zeros(n_rows)
    if response.kind == "interval2":
        lower, upper = read_ends(response, evaluator, [])
        return (upper == np.inf) & ((lower == entry) | (lower == 0)), entry
    if response.kind == "left" or "event" not in parts:
        return np.zeros(n_rows, bool), entry
    is_empty = _read_times(parts["time"], evaluator, []) == entry
    if is_empty.any():
        event = parts["event"]
        is_empty &= ~read_events(evaluator(event), event.text, evaluator.frame.index, [])
    return is_empty, entry


def read_response(
    response: Response, evaluator: Evaluator, resolution: float | None, notes: list[Note]
) -> Times:
    index = evaluator.frame.index
    parts = response.parts
    if response.kind == "interval2":
        lower, upper = read_ends(response, evaluator, notes)
        low_name, name = parts["lower"].text, parts["upper"].text
        what = f"The lower time {low_name!r} is negative or infinite"
        refuse(index, (lower < 0) | (lower == np.inf), what, "Use 0 or NaN for an open lower end.")
        what = f"The interval is reversed: {low_name!r} is above {name!r}"
        refuse(
            index, lower > upper, what, "Swap the ends, or use NaN or inf for an open upper end."
        )
        time, exact = np.where(upper == np.inf, lower, upper), lower == upper
    else:
        name = parts["time"].text
        time = _read_times(parts["time"], evaluator, notes)
        exact = np.ones(len(index), bool)
        if "event" in parts:
            exact = read_events(evaluator(parts["event"]), parts["event"].text, index, notes)
        remedy = "Give a unit that did not fail its last time of observation, and mark it censored."
        refuse(index, ~np.isfinite(time), f"The time {name!r} is infinite or undefined", remedy)
        if response.kind == "left":
            lower, upper = np.where(exact, time, 0.0), time
        else:
            lower, upper = time, np.where(exact, time, np.inf)
    is_wrong = (time < 0) | ((time == 0) & ~(exact & (resolution is not None)))
    remedy = "Lifetimes must be positive: correct or remove these rows."
    if (is_wrong & exact & (time == 0)).any():
        remedy += advice("resolution", "If failure times were rounded down to 0, pass resolution=.")
    refuse(index, is_wrong, f"The time {name!r} is at or below 0", remedy)
    entry = np.zeros(len(index))
    if "entry" in parts:
        entry_name = parts["entry"].text
        entry = _read_times(parts["entry"], evaluator, notes)
        what = f"The entry time {entry_name!r} is negative or not finite"
        refuse(
            index,
            ~(np.isfinite(entry) & (entry >= 0)),
            what,
            "Use 0 for a unit seen from the start.",
        )
        what = f"The exit time {name!r} is not after the entry time {entry_name!r}"
        refuse(index, (time <= entry) & (entry > 0), what, "Correct or remove these rows.")
    if (upper == np.inf).all():
        source = parts.get("event", parts.get("upper", parts.get("time")))
        raise InputError(
            f"There are no events: {source and source.text!r} marks all {len(index)} rows as "
            "censored, so no lifetime can be estimated. Check its coding (1 or True is a "
            "failure). If nothing has failed yet, use lbsurv.reliability.weibayes."
        )
    return Times(lower, upper, entry)
