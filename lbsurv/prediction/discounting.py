"""Discounting time that lies in the future, at a continuous rate."""

import numpy as np

from lbsurv import policy
from lbsurv.arguments import read_numbers
from lbsurv.errors import DataWarning, InputError, warn
from lbsurv.families.compose import competing
from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.tiles import side_by_side
from lbsurv.prediction.row_laws import RowLaws


def read_discount(discount: float) -> float:
    rate = read_numbers("discount", discount)
    if rate.shape or not 0 <= rate < np.inf:
        raise InputError(f"discount must be a rate of 0 or more, not {discount!r}.")
    return float(rate)


def check_discount_unit(rate: float, follow_up: float, time_name: str) -> None:
    """Warn of a rate so high that it is probably for another unit of time."""
    if rate * follow_up > policy.MOST_DISCOUNT:
        warn(
            f"discount={rate:g} is a rate for each unit of {time_name}, and leaves almost nothing "
            "of the follow-up. For days, divide a yearly rate by 365.25.",
            DataWarning,
        )


def discounted_length(length: Array, rate: float) -> Array:
    """Return the present value of a stretch of time: the integral of exp(-rate t) over it."""
    return -np.expm1(-rate * length) / rate if rate else length


def discounted(laws: RowLaws, rate: float) -> RowLaws:
    """Return the laws with survival S(t) exp(-rate t): a discount is one more hazard."""
    log_rate = float(np.log(rate))

    def law_at(log_t: Value, rows: Array) -> Law:
        discount = Law(log_cumhazard=log_t + log_rate, log_hazard=log_t + log_rate)
        return competing(laws.at(log_t, rows), discount)

    # An integral needs to know the scale of time on which the discount bites.
    return RowLaws.of(law_at, len(laws), side_by_side(np.full((1, 1), -log_rate), laws.kinks))
