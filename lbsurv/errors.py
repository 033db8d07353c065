"""The package's errors and warnings, and the phrases they share."""

import difflib
import functools
import inspect
import math
import os
import signal
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any, NamedTuple, ParamSpec, TypeVar

from statsmodels.tools import sm_exceptions

from lbsurv.notes import Note, sentences
from lbsurv.peer_arguments import instead_of, is_peers

_PACKAGE = os.path.dirname(__file__) + os.sep
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OPENING: ContextVar[str | None] = ContextVar("opening", default="")
_REWORDING: ContextVar[Callable[[str], str]] = ContextVar("rewording", default=str)


def _put_users_filters_first() -> None:
    """Importing statsmodels puts "always" filters for a group of its warnings in front."""
    kinds = sm_exceptions.ModelWarning, sm_exceptions.ConvergenceWarning
    added = [("always", None, kind, None, 0) for kind in kinds]
    filters: Any = warnings.filters
    if all(each in filters for each in added):
        filters[:] = [each for each in filters if each not in added]
        for kind in kinds:
            warnings.simplefilter("always", kind, append=True)


_put_users_filters_first()


class InputError(ValueError):
    """Data, a formula, a file or an argument cannot be used.

    This is a `ValueError`. Its message says what is wrong and gives the remedy.

    See Also
    --------
    DataWarning : For data that can be used, but may not mean what they seem to.
    """

    def __init__(self, *args: object) -> None:
        self._note: Note | None = None
        if args and isinstance(args[0], Note):
            self._note = args[0]
            args = (str(self._note),)
        super().__init__(*args)


class UnknownArgument(InputError, TypeError):
    """A call has an argument that the function lacks, for which Python would raise a TypeError."""


def note_of(error: Exception) -> Note:
    """An error as a note, for a result that carries on without the part that failed."""
    if isinstance(error, InputError):
        return error._note or Note("error", str(error), audience="analyst")
    first_line = str(error).strip().partition("\n")[0]
    return Note("error", f"{type(error).__name__}: {first_line}", audience="analyst")


class FitWarning(sm_exceptions.ConvergenceWarning):
    """A fit is not an ordinary interior maximum, or some refits failed.

    This is a statsmodels `ConvergenceWarning`. The result is still returned, and its summary says
    what can be trusted.

    See Also
    --------
    DataWarning : For doubts about the data or the formula.
    """


class DataWarning(UserWarning):
    """Rows were left out, or the data or the formula may not mean what they seem to.

    This is a `UserWarning`.

    See Also
    --------
    InputError : For data that cannot be used at all.
    FitWarning : For doubts about the maximum.
    """


def outside_caller() -> tuple[FrameType | None, int]:
    """The first frame outside the package, and its stack level as the calling function sees it."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    return frame, level


def warn(message: Note | str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the user's own line of code."""
    if (opening := _OPENING.get()) is not None:
        text = _REWORDING.get()(f"{opening}{message}")
        warnings.warn(text, category, stacklevel=outside_caller()[1])


@contextmanager
def warnings_opening_with(words: str | None) -> Iterator[None]:
    """Put these words before each of our warnings, or with None give no warnings.

    Unlike `catch_warnings`, this leaves other threads alone.
    """
    token = _OPENING.set(None if _OPENING.get() is None else words)
    try:
        yield
    finally:
        _OPENING.reset(token)


@contextmanager
def messages_reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass our warnings and input errors through a function, for a caller with other names."""
    token = _REWORDING.set(reword)
    try:
        yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        _REWORDING.reset(token)


def _package_frames(frame: FrameType | None) -> list[FrameType]:
    """Return the package's frames among this frame and its callers, from the inside out."""
    stack = [] if frame is None else traceback.walk_stack(frame)
    return [caller for caller, _ in stack if caller.f_code.co_filename.startswith(_PACKAGE)]


def _signal_handlers_code() -> set[CodeType | None]:
    """Return the code of each signal handler, be it a function, a partial or a callable object."""
    codes = set()
    for number in signal.valid_signals():
        handler = signal.getsignal(number)
        if callable(handler):
            function = getattr(handler, "func", handler)
            code_of_call = getattr(type(function).__call__, "__code__", None)
            codes.add(getattr(function, "__code__", code_of_call))
    return codes


def pass_on_interruption(error: BaseException) -> None:
    """Raise a timeout, or what a signal handler raised, even if a library has wrapped it since.

    Code that catches every error calls this first.
    """
    codes = _signal_handlers_code()
    cause: BaseException | None = error
    while cause is not None:
        frames = [frame for frame, _ in traceback.walk_tb(cause.__traceback__)]
        # One that the user's code had caught before it called us is no concern of ours.
        if not (frames and _package_frames(frames[0])):
            return
        if isinstance(cause, TimeoutError) or any(frame.f_code in codes for frame in frames):
            raise cause
        cause = cause.__cause__ or cause.__context__


class _Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


_USERS_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def gives_advice(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark a public function whose arguments `advice` may suggest. If one such function calls
    another, the outer one is the user's. An argument of another library's is answered with ours."""
    accepted = inspect.signature(function).parameters
    # A function with **options judges for itself the names that are no peer's.
    has_options = any(each.kind is each.VAR_KEYWORD for each in accepted.values())

    @functools.wraps(function)
    def recorded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        unknown_names = [name for name in kwargs if name not in accepted]
        if unknown_names and (not has_options or any(map(is_peers, unknown_names))):
            strange = [f"{name}=" for name in unknown_names]
            problem = f"{function.__name__}() has no argument {listed(strange)}."
            raise UnknownArgument(
                sentences(
                    problem, instead_of(dict(zip(accepted, args, strict=False)) | kwargs, accepted)
                )
            )
        token = _USERS_CALL.set(_USERS_CALL.get() or _Call(function, args, kwargs))
        try:
            return function(*args, **kwargs)
        finally:
            _USERS_CALL.reset(token)

    return recorded


def advice(argument: str, sentence: str, even_if_given: bool = False) -> str:
    """The sentence after a space, if the user's call has this argument and has left it unset.

    Checks are shared by calls that differ in their arguments, and a remedy must work in each.
    """
    call = _USERS_CALL.get()
    if call is None:
        return ""
    bound = inspect.signature(call.function).bind(*call.args, **call.kwargs)
    bound.apply_defaults()
    if argument not in bound.arguments:
        return ""
    value = bound.arguments[argument]
    is_unset = value is None or (isinstance(value, dict) and not value)
    return f" {sentence}" if even_if_given or is_unset else ""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Items separated by commas, cut short when there are many."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def plain_number(value: float, digits: int = 3) -> str:
    """Return a number as people write it: 0.0004, 12,500 or 35 million."""
    value = float(f"{value:.{digits}g}")
    if not math.isfinite(value) or not value:
        return f"{value:g}".replace("inf", "\u221e")
    power = math.floor(math.log10(abs(value)))
    if -7 < power < 6:
        text = f"{value:,.{max(digits - 1 - power, 0)}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if 6 <= power < 12:
        return f"{value / 1000 ** (power // 3):g} {'million' if power < 9 else 'billion'}"
    return f"{value / 10.0**power:g}\u00d710" + str(power).translate(_SUPERSCRIPTS)


def shortened(text: str, most: int = 200) -> str:
    return text if len(text) <= most else text[:most] + "..."


def unknown(what: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest that is."""
    by_lower_case = {str(option).lower(): str(option) for option in valid}
    near = difflib.get_close_matches(
        str(name).lower().strip()[:100], by_lower_case, n=1, cutoff=0.5
    )
    hint = f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""
    choices = listed(by_lower_case.values(), 20) or "(there are none)"
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {choices}.")


def check_choice(what: str, value: object, valid: Iterable[str]) -> None:
    options = list(valid)
    if not isinstance(value, str) or value not in options:
        raise unknown(what, value, options)


def check_fraction(name: str, value: float) -> None:
    if not (hasattr(value, "__float__") and 0 < value < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_count(name: str, value: int, least: int = 1) -> None:
    if not (hasattr(value, "__index__") and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
