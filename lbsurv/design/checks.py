"""Checks that a design and its lifetimes can carry a model."""

from collections import Counter
from collections.abc import Collection
from itertools import compress

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import InputError, listed
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.gram import contributing_columns, cross_products, orthogonalise


def check_columns(
    matrix: Array, names: list[str], is_penalised: Array, terms: str, fixed: Collection[str]
) -> None:
    """Refuse a design matrix (rows, columns) whose coefficients are not identifiable.

    Penalised columns, and those whose coefficients are `fixed`, may be collinear with the others.
    """
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Two columns of the design are called {listed(repeated)}; use each covariate once, or "
            "rename it."
        )
    if is_penalised.any():
        matrix = matrix[:, ~is_penalised]
        names = list(compress(names, ~is_penalised))
    n_rows, n_columns = matrix.shape
    if n_columns == 0:
        raise InputError(
            f"The terms {terms!r} give no column; keep the intercept or add a covariate."
        )
    if n_columns > n_rows:
        raise InputError(
            f"The terms {terms!r} give {n_columns} parameters for {n_rows} rows, too many for the "
            "data to carry. Remove terms or merge levels; an ID must not be a factor."
        )
    _check_rank(matrix, names, np.array([name not in fixed for name in names]))


def _check_rank(matrix: Array, names: list[str], is_free: Array) -> None:
    """Refuse columns of extreme size, and free ones that are constant or collinear."""
    # An intercept absorbs a shift of the other columns, so they are measured from the first row.
    centre = np.zeros(len(names))
    if (matrix[:, 0] == 1).all() and is_free[0]:
        centre[1:] = matrix[0, 1:]
    with np.errstate(all="ignore"):
        gram = cross_products(matrix, centre)
    squares = np.diag(gram)
    extreme = ~(squares < 1e200) | ((squares < 1e-200) & (squares > 0))
    if extreme.any():
        raise InputError(
            f"The values of {names[int(np.argmax(extreme))]!r} are too extreme; rescale them."
        )
    # A column that varies only in its last digits is a constant with rounding error.
    constant = squares <= len(matrix) * (1e-14 * centre) ** 2
    combinations, independent = orthogonalise(gram, is_free)
    redundant = np.flatnonzero((~independent | constant) & is_free)
    if not len(redundant):
        return
    j = redundant[0]
    if constant[j]:
        raise InputError(
            f"The column {names[j]!r} is constant in the rows used, so it is collinear with "
            "the intercept or empty. Remove it; in an interaction, merge the levels that "
            "never meet. If its coefficient is known, make the product an offset()."
        )
    partners = contributing_columns(combinations[:, [j]], np.sqrt(squares))
    partners[j] = False
    others = listed(repr(name) for name, used in zip(names, partners, strict=True) if used)
    hint = ""
    if names[j].startswith(("cr(", "cc(", "cs(")):
        hint = " Centre a cr() spline with constraints='center'."
    raise InputError(
        f"The column {names[j]!r} is collinear with {others}, so their effects cannot be told "
        f"apart. Remove one of them.{hint}"
    )


@np.errstate(all="ignore")
def doubts_on_background(data: Lifetimes, name: str | None) -> list[Note]:
    """Return a note if the background hazard implies far too many or too few deaths.

    That happens when it is given in another unit of time than the follow-up.
    """
    if data.background is None or not data.background.any():
        return []
    # Sampling weights have no scale of their own.
    weight = data.weight / data.weight[data.event].min()
    time = np.exp(data.log_time)
    known = data.background > 0
    # The hazard at exit overstates that of a long follow-up, by as much as it grows with time.
    covariance = np.cov(time[known], np.log(data.background[known]), ddof=0, aweights=weight[known])
    growth = np.fmax(covariance[0, 1] / covariance[0, 0], 0.0)
    length = time - np.exp(data.log_entry)
    seen = weight @ data.event
    expected = weight @ (data.background * length * special.exprel(-growth * length))
    if expected > 2 * seen + 4 * np.sqrt(seen):
        fault = f"implies {expected / seen:.1f} times the deaths seen"
    elif expected < policy.LEAST_EXPECTED_SHARE * seen:
        fault = f"explains {expected / seen:.2%} of the deaths seen, and so hardly matters"
    else:
        return []
    problem = f"The background hazard {name!r} {fault}."
    remedy = (
        "Check that it is per unit of the follow-up times: a yearly rate goes with years, or else "
        "is divided by 365.25 for days."
    )
    return [Note("background_unit", problem, remedy=remedy, audience="readers")]


def check_information(
    lifetimes: Lifetimes, counts: Array, n_free: int, fits_shape: bool, time_name: str
) -> None:
    """Refuse lifetimes with no spread for a shape, or too few for `n_free` parameters.

    `counts` is the number of units in each row.
    """
    events = lifetimes.event
    lower, upper = lifetimes.log_lower[events], lifetimes.log_upper[events]
    same = (lower == lower[0]).all() and (upper == upper[0]).all()
    outlived = lifetimes.log_lower[~events].max(initial=-np.inf) > lifetimes.log_time[events][0]
    if fits_shape and same and not outlived:
        raise InputError(
            f"All event times in {time_name!r} are identical "
            f"({np.exp(lifetimes.log_time[events][0]):g}) and no unit is seen to outlive them, "
            "so their spread cannot be estimated. Check the column, or fix the shape, as "
            "the exponential family does."
        )
    n_units = int(counts.sum())
    n_events = int(counts[events].sum())
    if n_free > min(n_units, n_events + 1):
        noun = "event" if n_events == 1 else "events"
        raise InputError(
            f"The model has {n_free} parameters, too many for {n_units} rows with {n_events} "
            f"{noun} to carry. Remove terms, or choose a family with fewer "
            "parameters."
        )
