"""One budget of work and memory for all that an untrusted file makes `load` do.

It is counted in steps of about a nanosecond, before the work is done, so the same file always gets
the same answer. Outside `limited_by` nothing is counted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from lbsurv.errors import InputError, shortened

FOR_ANY_FILE, FOR_EACH_BYTE = 1e9, 1e3
# A number that stays in memory; one that is only computed; a call into pandas; a step in Python.
STORED_CELL, COMPUTED_CELL, PANDAS_CALL, PYTHON_STEP = 50.0, 5.0, 1e5, 2e3
# Wide designs are slow to build. A real fit pays for that with the bytes of its covariance.
_PAIR_OF_COLUMNS = 1e4


class NeedsTrust(InputError):
    """The file may be sound, but asks for more than an untrusted one may."""

    def __str__(self) -> str:
        return f"{self.args[0]} If you trust its source, pass trusted=True."


def runs_code(part: str) -> NeedsTrust:
    return NeedsTrust(
        f"The saved formula contains {shortened(part)!r}, which is more than arithmetic and the "
        "known transforms, so loading would run code from the file."
    )


@dataclass
class Budget:
    """`per_operation` is the cost of one pass over the file's dearest column and constant."""

    left: float
    per_operation: float = PANDAS_CALL

    def spend(self, steps: float, what: str) -> None:
        self.left -= steps
        if not self.left >= 0:
            raise NeedsTrust(
                f"The saved {shortened(what)} needs more work or memory than the file's size "
                "accounts for."
            )


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)
current = _current.get


@contextmanager
def capped_by(n_bytes: float) -> Iterator[None]:
    token = _current.set(Budget(FOR_ANY_FILE + FOR_EACH_BYTE * n_bytes))
    try:
        yield
    finally:
        _current.reset(token)


def spend(steps: float, what: str) -> None:
    if budget := current():
        budget.spend(steps, what)


def spend_on_operations(what: str, count: int) -> None:
    if budget := current():
        budget.spend(count * budget.per_operation, what)


def spend_on_columns(n_rows: int, n_columns: float, cell: float, what: str) -> None:
    """The second term is for their cross products."""
    spend(n_rows * n_columns * cell + n_columns**2 * (_PAIR_OF_COLUMNS + n_rows / 20), what)
