"""How large a formula and its design may be. Each limit is checked before the work is done."""

from lbsurv.errors import InputError, advice
from lbsurv.formula import budget

MOST_CHARACTERS = 100_000
# Of brackets, and of the operations nested in one expression.
MOST_DEPTH = 200
MOST_NAMES = 2_000
# While the operators are being expanded; some terms may be removed again.
MOST_TERMS = 5_000
MOST_EXPANSION_STEPS = 500_000
MOST_COLUMNS = 1_000
MOST_CELLS = 250_000_000
MOST_SPLINE_DEGREE = 30


def too_deep() -> InputError:
    return InputError(
        f"The formula nests brackets or operations more than {MOST_DEPTH} deep. Compute that "
        "term as a column beforehand."
    )


def check_length(text: str) -> None:
    budget.spend(min(len(text), MOST_CHARACTERS) * budget.PYTHON_STEP, "formula")
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Shorten the columns' names, or write '.' for all other columns."
        )


def check_design_size(n_rows: int, n_columns: float, widest: str) -> None:
    if n_columns > MOST_COLUMNS or n_columns * n_rows > MOST_CELLS:
        raise InputError(
            f"The design is too large: with {widest!r} it has {n_rows:,} rows by at least "
            f"{min(n_columns, 1e18):,.0f} columns. The limit is {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. If that is an ID, remove it from the formula; otherwise merge "
            "its levels or lower its degrees of freedom."
            + advice("groups", "For clustered errors, pass an ID as groups=.")
        )
