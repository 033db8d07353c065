"""One budget of work and memory for all that an untrusted file makes `load` do.

It is counted in steps of about a nanosecond, before the work is done, so the same file always gets
the same answer. Outside `capped_by` nothing is counted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from lbsurv.errors import InputError, shortened

# The steps that every file is allowed, and the further steps for each of its bytes.
FOR_ANY_FILE = 1e9
FOR_EACH_BYTE = 1e3

# The cost of a number that stays in memory.
STORED_CELL = 50.0
# The cost of a number that is only computed.
COMPUTED_CELL = 5.0
# The overhead of one call into pandas.
PANDAS_CALL = 1e5
# The cost of one pass of a loop in Python.
PYTHON_STEP = 2e3
# Wide designs are slow to build. A real fit pays for that with the bytes of its covariance.
_PAIR_OF_COLUMNS = 1e4


class NeedsTrust(InputError):
    """The file may be sound, but asks for more than an untrusted one may."""

    def __str__(self) -> str:
        return f"{self.args[0]} If you trust its source, pass trusted=True."


def unsafe_formula_error(part: str) -> NeedsTrust:
    """Return the error for a part of a saved formula that an untrusted file may not contain."""
    return NeedsTrust(
        f"The saved formula contains {shortened(part)!r}, which is more than arithmetic and the "
        "known transforms, so loading would run code from the file."
    )


@dataclass
class Budget:
    """The steps that are `left` to spend.

    `per_operation` is the cost of one pass over the file's dearest column and constant.
    """

    left: float
    per_operation: float = PANDAS_CALL

    def spend(self, steps: float, what: str) -> None:
        """Deduct the steps, and raise `NeedsTrust`, naming `what`, if that overdraws the budget."""
        self.left -= steps
        # Written so that NaN fails too.
        if not self.left >= 0:
            raise NeedsTrust(
                f"The saved {shortened(what)} needs more work or memory than the file's size "
                "accounts for."
            )


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)
current = _current.get


@contextmanager
def capped_by(n_bytes: float) -> Iterator[None]:
    """Count the work inside this block against the budget of a file of this size."""
    token = _current.set(Budget(FOR_ANY_FILE + FOR_EACH_BYTE * n_bytes))
    try:
        yield
    finally:
        _current.reset(token)


def spend(steps: float, what: str) -> None:
    """Charge the steps to the current budget, if there is one."""
    budget = current()
    if budget is not None:
        budget.spend(steps, what)


def spend_on_operations(what: str, count: int) -> None:
    """Charge for `count` passes over a column."""
    budget = current()
    if budget is not None:
        budget.spend(count * budget.per_operation, what)


def spend_on_columns(n_rows: int, n_columns: float, cell: float, what: str) -> None:
    """Charge for building columns, at the cost `cell` for each number, and their cross products."""
    for_cells = n_rows * n_columns * cell
    for_cross_products = n_columns**2 * (_PAIR_OF_COLUMNS + n_rows / 20)
    spend(for_cells + for_cross_products, what)
