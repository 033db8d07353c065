"""The left side of a formula: `Surv(...)` as in R, checked and turned into lifetimes."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbsurv.design.columns import as_numbers
from lbsurv.design.evaluation import Evaluator
from lbsurv.design.events import read_events
from lbsurv.errors import InputError, advice, check_choice, shortened
from lbsurv.formula.expressions import Expression
from lbsurv.formula.reading import Reading
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

_FORMS = (
    "Write Surv(time), Surv(time, event), Surv(entry, time, event), "
    "Surv(time, event, type='left'), Surv(lower, upper, type='interval2') or "
    "Surv(time, time2, code, type='interval')."
)
# What each argument of Surv() means, by the type of censoring and the number of arguments.
_ROLES = {
    ("right", 1): ("time",),
    ("right", 2): ("time", "event"),
    ("left", 1): ("time",),
    ("left", 2): ("time", "event"),
    ("counting", 3): ("entry", "time", "event"),
    ("interval2", 2): ("lower", "upper"),
    ("interval", 3): ("lower", "upper", "event"),
}


class Times(NamedTuple):
    """Each lifetime lies in (lower, upper], or equals them, and was seen from `entry` on."""

    lower: Array
    upper: Array
    entry: Array


@dataclass(frozen=True)
class Response:
    """A parsed Surv(...): its type, and its arguments by role, such as "time" or "event".

    R's type "interval" is held as "interval2" with an "event", whose codes say what the ends mean.
    """

    kind: str
    parts: dict[str, Expression]

    @classmethod
    @lru_cache(maxsize=32)
    def parse(cls, text: str, reading: Reading) -> "Response":
        """Parse a formula's left side, matching its arguments as R does."""
        left_side = Expression.parse(text if text.strip() else "None", reading)
        call = left_side.tree
        if left_side.called != "Surv" or not isinstance(call, ast.Call):
            raise InputError(
                f"The left side {shortened(text.strip())!r} is not a Surv(...). {_FORMS}"
            )
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        _check_no_origin(left_side, named)
        for name in named:
            check_choice("argument of Surv", name, ("time", "time2", "event", "type"))
        positional = list(call.args)
        arguments = []
        for name in ("time", "time2", "event"):
            if name in named:
                arguments.append(named[name])
            elif positional:
                arguments.append(positional.pop(0))
        kind = "counting" if len(arguments) == 3 else "right"
        if "type" in named:
            kind = str(getattr(named["type"], "value", ast.unparse(named["type"])))
            if kind == "mstate":
                raise InputError(
                    "Surv() has no type 'mstate' here. For competing causes leave it out, and pass "
                    "the column of causes to lbsurv.fit_modes. For states that can be passed "
                    "through, use lbsurv.fit_multistate."
                )
            check_choice("Surv type", kind, dict.fromkeys(kind for kind, _ in _ROLES))
            if kind == "interval" and not reading.takes_r_syntax:
                raise InputError("type='interval' needs a later version of the file format.")
        roles = _ROLES.get((kind, len(arguments) + len(positional)))
        if roles is None:
            raise InputError(f"{left_side.text} has the wrong number of arguments. {_FORMS}")
        parts = {role: left_side.part(node) for role, node in zip(roles, arguments, strict=True)}
        return cls("interval2" if kind == "interval" else kind, parts)

    def written(self, codes: Mapping[str, str]) -> str:
        """Return a Surv(...) of this type, with the code given for each role."""
        arguments = [codes[role] for role in self.parts]
        if self.kind == "interval2" and "event" in self.parts:
            arguments.append("type='interval'")
        elif self.kind in ("left", "interval2"):
            arguments.append(f"type={self.kind!r}")
        return f"Surv({', '.join(arguments)})"


def _check_no_origin(left_side: Expression, named: dict[str | None, ast.expr]) -> None:
    if "origin" in named:
        origin = left_side.part(named["origin"]).code
        raise InputError(
            f"Surv() has no origin= here. Subtract it from each time, as in Surv(time - {origin}, "
            "event)."
        )


def _read_failures(event: Expression, evaluator: Evaluator, notes: list[Note]) -> Array:
    return read_events(evaluator(event), event.text, evaluator.frame.index, notes, event.code)


def _read_times(part: Expression, evaluator: Evaluator, notes: list[Note]) -> Array:
    """Return one time argument of Surv() as floats, with a note if it holds durations."""
    times, in_days = as_numbers(evaluator(part), part.text, evaluator.frame.index)
    if in_days:
        notes.append(Note("durations", f"{part.text} is a duration, counted in days."))
    return times


def _ends_as_given(
    response: Response, evaluator: Evaluator, notes: list[Note]
) -> tuple[Array, Array]:
    """Return the two ends of each row's interval. One NaN is an open end, and two are a gap."""
    first, second = (
        _read_times(response.parts[end], evaluator, notes) for end in ("lower", "upper")
    )
    if "event" not in response.parts:
        return first, second
    index = evaluator.frame.index
    event = response.parts["event"]
    codes, _ = as_numbers(evaluator(event), event.text, index)
    remedy = (
        "With type='interval', 0 is right-censored at the first time, 1 a failure at that time, 2 "
        "a failure before it, and 3 a failure between the two times."
    )
    is_unknown = ~np.isin(codes, range(4)) & ~np.isnan(codes)
    refuse(index, is_unknown, f"The event {event.text!r} has an unknown code", remedy)
    # As in R, the second time is read only under the code 3, which needs both.
    is_between = (codes == 3) & ~np.isnan(first) & ~np.isnan(second)
    lower = np.where(np.isin(codes, (0, 1)) | is_between, first, np.nan)
    upper = np.select([np.isin(codes, (1, 2)), is_between], [first, second], np.nan)
    return lower, upper


def read_ends(response: Response, evaluator: Evaluator, notes: list[Note]) -> tuple[Array, Array]:
    """Return the lower and upper ends of interval2 rows, with open ends as 0 and inf."""
    lower, upper = _ends_as_given(response, evaluator, notes)
    is_open = np.isnan(lower) | (lower == -np.inf)
    return np.where(is_open, 0.0, lower), np.where(np.isnan(upper), np.inf, upper)


def both_ends_missing(response: Response, evaluator: Evaluator) -> Array:
    """Return a mask of the interval2 rows that have neither end.

    A lower end of 0 is not missing: that unit is new.
    """
    lower, upper = _ends_as_given(response, evaluator, [])
    return ~(lower > -np.inf) & ~(upper < np.inf)


def outcomes(response: Response, evaluator: Evaluator, unknown: Array) -> Array:
    """Return 1 for a failure and 0 for a censored row, before any rows are dropped.

    The result is NaN where that cannot be told, and in the rows whose event is `unknown`.
    """
    codes = np.full(len(unknown), np.nan)
    try:
        if response.kind == "interval2":
            lower, upper = read_ends(response, evaluator, [])
            return np.where((lower == 0) & (upper == np.inf), np.nan, upper < np.inf)
        if "event" in response.parts:
            known = Evaluator(evaluator.frame[~unknown], evaluator.scope)
            event = response.parts["event"]
            codes[~unknown] = _read_failures(event, known, [])
            return codes
    except InputError:
        return codes
    return np.ones(len(unknown))


def never_observed(response: Response, evaluator: Evaluator) -> tuple[Array, Array]:
    """Return a mask of the rows that are censored as they enter, and each row's entry time.

    Such rows have no time at risk, and so say nothing.
    """
    parts = response.parts
    n_rows = len(evaluator.frame)
    entry = _read_times(parts["entry"], evaluator, []) if "entry" in parts else np.zeros(n_rows)
    if response.kind == "interval2":
        lower, upper = read_ends(response, evaluator, [])
        return (upper == np.inf) & ((lower == entry) | (lower == 0)), entry
    if response.kind == "left" or "event" not in parts:
        return np.zeros(n_rows, bool), entry
    is_empty = _read_times(parts["time"], evaluator, []) == entry
    if is_empty.any():
        is_empty &= ~_read_failures(parts["event"], evaluator, [])
    return is_empty, entry


def _read_intervals(
    response: Response, evaluator: Evaluator, notes: list[Note]
) -> tuple[Array, Array]:
    """Return the checked lower and upper ends of an interval2 response."""
    index = evaluator.frame.index
    lower, upper = read_ends(response, evaluator, notes)
    lower_name, upper_name = response.parts["lower"].text, response.parts["upper"].text
    what = f"The lower time {lower_name!r} is negative or infinite"
    refuse(index, (lower < 0) | (lower == np.inf), what, "Use 0 or NaN for an open lower end.")
    what = f"The interval is reversed: {lower_name!r} is above {upper_name!r}"
    refuse(index, lower > upper, what, "Swap the ends, or use NaN or inf for an open upper end.")
    return lower, upper


def _read_times_and_events(
    response: Response, evaluator: Evaluator, notes: list[Note]
) -> tuple[Array, Array]:
    """Return each row's finite time, and a mask of the rows that failed at exactly that time."""
    index = evaluator.frame.index
    parts = response.parts
    time = _read_times(parts["time"], evaluator, notes)
    exact = np.ones(len(index), bool)
    if "event" in parts:
        exact = _read_failures(parts["event"], evaluator, notes)
    what = f"The time {parts['time'].text!r} is infinite or undefined"
    remedy = "Give a unit that did not fail its last time of observation, and mark it censored."
    refuse(index, ~np.isfinite(time), what, remedy)
    return time, exact


def _check_positive(
    time: Array, exact: Array, name: str, index: pd.Index, resolution: float | None
) -> None:
    """Refuse times at or below 0, except for failures that were rounded down to 0."""
    is_wrong = time <= 0
    fails_at_zero = exact & (time == 0)
    if resolution is not None:
        is_wrong &= ~fails_at_zero
    remedy = "Lifetimes must be positive: correct or remove these rows."
    if (is_wrong & fails_at_zero).any():
        remedy += advice("resolution", "If failure times were rounded down to 0, pass resolution=.")
    refuse(index, is_wrong, f"The time {name!r} is at or below 0", remedy)


def _read_entry(
    response: Response, evaluator: Evaluator, exit_time: Array, exit_name: str, notes: list[Note]
) -> Array:
    """Return the checked times of left truncation, which are 0 if the response has none."""
    index = evaluator.frame.index
    if "entry" not in response.parts:
        return np.zeros(len(index))
    name = response.parts["entry"].text
    entry = _read_times(response.parts["entry"], evaluator, notes)
    is_valid = np.isfinite(entry) & (entry >= 0)
    what = f"The entry time {name!r} is negative or not finite"
    refuse(index, ~is_valid, what, "Use 0 for a unit seen from the start.")
    what = f"The exit time {exit_name!r} is not after the entry time {name!r}"
    refuse(index, (exit_time <= entry) & (entry > 0), what, "Correct or remove these rows.")
    return entry


def read_response(
    response: Response, evaluator: Evaluator, resolution: float | None, notes: list[Note]
) -> Times:
    """Evaluate and check the response, and return each row's interval and entry time.

    Notes on how it was read are appended to `notes`.
    """
    index = evaluator.frame.index
    parts = response.parts
    if response.kind == "interval2":
        name = parts["upper"].text
        lower, upper = _read_intervals(response, evaluator, notes)
        time = np.where(upper == np.inf, lower, upper)
        exact = lower == upper
    else:
        name = parts["time"].text
        time, exact = _read_times_and_events(response, evaluator, notes)
        if response.kind == "left":
            lower, upper = np.where(exact, time, 0.0), time
        else:
            lower, upper = time, np.where(exact, time, np.inf)
    _check_positive(time, exact, name, index, resolution)
    entry = _read_entry(response, evaluator, time, name, notes)
    if (upper == np.inf).all():
        source = parts["event"].text if "event" in parts else name
        raise InputError(
            f"There are no events: {source!r} marks all {len(index)} rows as "
            "censored, so no lifetime can be estimated. Check its coding (1 or True is a "
            "failure). If nothing has failed yet, use lbsurv.reliability.weibayes."
        )
    return Times(lower, upper, entry)
