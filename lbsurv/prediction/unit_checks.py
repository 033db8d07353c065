"""Whether a life table, the rows' ages and the fit agree in their units."""

import numpy as np
import pandas as pd

from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import DataWarning, InputError, advice, warn
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.life_table import LifeTable
from lbsurv.row_errors import refuse

# No age, and no follow-up, is so many times the table's oldest age; unless that is no old age.
_BEYOND_OLDEST = 1.5
_OLD_AGE = 80
# How many of one usual unit of time go into another; and rates per 1,000 or 100,000.
_FACTORS = np.array(
    [4, 7, 12, 24, 30, 30.4375, 52, 365.25 / 7, 365, 365.24, 365.2425, 365.25, 1e3, 1e5]
)
# Fewer distinct rates could match by chance, and more add nothing.
_FEWEST_RATES = 4
_MOST_RATES = 200
# A factor is accepted if it makes this share of the log rates match so closely.
_MATCHING_SHARE = 0.8
_SAME_LOG_RATE = 1e-7
# The expected hazards of the rows asked for may lie this far outside the middle of the fitted ones.
_MARGIN = 2.5
_USUAL_RANGE = (0.05, 0.95)


def _remedy(table: LifeTable) -> str:
    rule = "The table's hazards must be per unit of its ages, and the rows' ages in that unit too."
    if table.unit == 1:
        example = "If times are in days and ages in years, pass age_unit=365.25."
        return rule + advice("age_unit", example, True)
    return f"{rule} One such unit is taken to last {table.unit:g} of the fit's units of time."


def _factor_between(table: LifeTable, background: Array) -> float | None:
    """Return the factor, if the fit's expected hazards are the table's times a usual one."""
    tabulated = np.log(np.unique(table.hazards[table.hazards > 0]))
    fitted = np.log(np.unique(background[background > 0]))
    if min(len(fitted), len(tabulated)) < _FEWEST_RATES:
        return None
    fitted = fitted[:: 1 + len(fitted) // _MOST_RATES]
    for factor in (1.0, *_FACTORS, *(1 / _FACTORS)):
        sought = fitted - np.log(factor)
        nearest = tabulated[
            np.minimum(np.searchsorted(tabulated, sought - _SAME_LOG_RATE), len(tabulated) - 1)
        ]
        if np.mean(np.abs(nearest - sought) < _SAME_LOG_RATE) > _MATCHING_SHARE:
            return float(factor)
    return None


def check_units(table: LifeTable, places: Array, index: pd.Index, data: Lifetimes) -> None:
    """Refuse, or warn of, units that seem to differ between the table, the rows and the fit.

    `places` are those of the rows asked for, and `data` is what was fitted.
    """
    assert data.background is not None
    follow_up = np.exp(data.log_time)
    oldest = table.ages[-1]
    if len(table.ages) > 1 and follow_up.max() > _BEYOND_OLDEST * oldest:
        raise InputError(
            f"Follow-up runs to {follow_up.max():g}, but the life table's ages end at "
            f"{oldest / table.unit:g}. {_remedy(table)}"
        )
    if len(table.ages) > 1:
        too_old = places[:, 2] > _BEYOND_OLDEST * max(oldest, _OLD_AGE * table.year_length)
        refuse(index, too_old, "The age is far beyond the life table's last", _remedy(table))
    factor = _factor_between(table, data.background)
    if factor and abs(np.log(factor)) > 0.01:
        raise InputError(
            f"The fit's background hazards are {factor:.4g} times those of the life table, so "
            f"their units differ. {_remedy(table)}"
        )
    stratum, birth, age = places[~np.isnan(places).any(1)].T
    is_infant = age < table.year_length
    if not len(age) or (factor and not is_infant.all()):
        return
    band, period = table.bands(age + np.median(follow_up), birth)
    asked = table.hazards[stratum.astype(int), band, period]
    low, high = np.quantile(data.background, _USUAL_RANGE)
    if high > 0 and not low / _MARGIN <= np.median(asked) <= high * _MARGIN:
        warn(
            f"The life table gives these rows a hazard of about {np.median(asked):.2g}, but the "
            f"fit's background hazards are mostly {low:.2g} to {high:.2g}. Unless the rows differ "
            f"that much in age, the units differ. {_remedy(table)}",
            DataWarning,
        )
