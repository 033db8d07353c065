"""Caps on the size of a formula and of its design. Each is checked before the work is done."""

from lbsurv.errors import InputError, advice
from lbsurv.formula import budget

MOST_CHARACTERS = 100_000
# How deeply brackets, or the operations in one expression, may be nested.
MOST_DEPTH = 200
# The names in one expression.
MOST_NAMES = 2_000
# The terms at any point while the operators are expanded, even if some are later removed.
MOST_TERMS = 5_000
MOST_EXPANSION_STEPS = 500_000
# The columns of the design matrix, and its rows times its columns.
MOST_COLUMNS = 1_000
MOST_CELLS = 250_000_000
MOST_SPLINE_DEGREE = 30


def too_deep() -> InputError:
    """Return the error for a formula that is nested beyond `MOST_DEPTH`."""
    return InputError(
        f"The formula nests brackets or operations more than {MOST_DEPTH} deep. Compute that "
        "term as a column beforehand."
    )


def check_length(text: str) -> None:
    """Charge the budget for reading the text, and refuse it if it is too long."""
    budget.spend(min(len(text), MOST_CHARACTERS) * budget.PYTHON_STEP, "formula")
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Shorten the columns' names, or write '.' for all other columns."
        )


def check_design_size(n_rows: int, n_columns: float, widest: str) -> None:
    """Refuse a design matrix that is too large. The message blames the term `widest`."""
    if n_columns > MOST_COLUMNS or n_columns * n_rows > MOST_CELLS:
        raise InputError(
            f"The design is too large: with {widest!r} it has {n_rows:,} rows by at least "
            f"{min(n_columns, 1e18):,.0f} columns. The limit is {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. If that is an ID, remove it from the formula; otherwise merge "
            "its levels or lower its degrees of freedom."
            + advice("groups", "For clustered errors, pass an ID as groups=.")
        )
