"""Numbers as conditions. Python's & | ~ act on their bits, so that True & 2 is false and ~1 is
-2."""

from typing import Any

import numpy as np
import pandas as pd

from lbsurv.errors import InputError, shortened
from lbsurv.formula.tokens import written
from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse


def _kind(value: Any) -> str:
    """Return NumPy's letter for the kind of a column or a number, and "O" for anything else."""
    if isinstance(value, bool | int | float):
        return np.asarray(value).dtype.kind
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _floats(value: Any) -> Array:
    if isinstance(value, pd.Series):
        return value.to_numpy(float, na_value=np.nan)
    return np.asarray(value, float)


def _is_neither_0_nor_1(value: Any) -> Array:
    numbers = _floats(value)
    return ~np.isin(numbers, (0, 1)) & ~np.isnan(numbers)


def is_indicator(value: Any) -> bool:
    """Return whether this is a column of numbers that are 0, 1 or missing."""
    is_numeric_column = np.ndim(value) > 0 and _kind(value) in "iuf"
    return is_numeric_column and not _is_neither_0_nor_1(value).any()


def as_truth(value: Any) -> Any:
    """Return 0s and 1s as booleans. In a column, a missing value stays unknown."""
    if isinstance(value, pd.Series):
        return value.astype("boolean" if value.hasnans else bool)
    return np.asarray(value) == 1


def indicators_as_conditions(operands: list[Any]) -> list[Any]:
    return [as_truth(operand) if is_indicator(operand) else operand for operand in operands]


def _check_condition(term: str, value: Any) -> None:
    """Refuse numbers other than 0 and 1, which R takes for true, and pandas by their last bit."""
    is_odd = _is_neither_0_nor_1(value)
    if not is_odd.any():
        return
    example = f"{_floats(value)[is_odd].flat[0]:g}"
    if isinstance(value, pd.Series) and isinstance(value.name, str):
        what = f"In {shortened(term)!r}, {value.name!r} is used as true or false, but is {example}"
        remedy = f"Say which values are true, as in {written(value.name)} == {example}."
        refuse(value.index, is_odd, what, remedy)
    raise InputError(
        f"In {shortened(term)!r}, the number {example} is used as true or false. Put a whole "
        "comparison on each side of & and |, as in x == 1 | x == 2."
    )


def as_conditions(term: str, operands: list[Any]) -> list[Any]:
    """Return the operands of & or | as booleans. Two whole numbers stay, as masks of bits."""
    kinds = [_kind(operand) for operand in operands]
    if not set(kinds) <= set("biuf") or set(kinds) <= set("iu"):
        return operands
    conditions = []
    for operand, kind in zip(operands, kinds, strict=True):
        if kind != "b":
            _check_condition(term, operand)
            operand = as_truth(operand)
        conditions.append(operand)
    return conditions


def as_counts(operands: list[Any]) -> list[Any]:
    """Return conditions as 0s and 1s. Among booleans, NumPy's + means 'or' and pandas's - 'not'."""
    if any(_kind(operand) != "b" for operand in operands):
        return operands
    return [operand * 1 for operand in operands]


def check_not_a_power(term: str, operands: list[Any]) -> None:
    """Refuse ^ between numbers, unless both are conditions, whose exclusive or it gives."""
    if any(_kind(each) in "iuf" and not is_indicator(each) for each in operands):
        raise InputError(
            f"In {shortened(term)!r}, '^' is Python's exclusive or. For a power, write "
            f"{shortened(term).replace('^', '**')}."
        )
