"""What the results of a model of excess hazard are called, when no life table makes them whole."""

from typing import TypeVar

import pandas as pd

from lbsurv.fitting.fit import FittedModel

RELATIVE_SURVIVAL = "relative survival"
EXCESS_HAZARD = "excess hazard"
_NAMES = {
    "survival": RELATIVE_SURVIVAL,
    "hazard": EXCESS_HAZARD,
    "hazard ratio": "excess hazard ratio",
    "cumhazard": "cumulative excess hazard",
    "cdf": "net risk (1 - relative survival)",
    "pdf": "density of excess deaths",
    "rmst": "restricted mean of relative survival",
    "cure": "share cured of the excess hazard",
    "linear": "linear predictor of the excess hazard",
}
_Table = TypeVar("_Table", bound=pd.DataFrame | pd.Series)


def is_of_excess_hazard(fit: FittedModel) -> bool:
    """Whether the model was fitted with background=, and so leaves out the expected deaths."""
    return fit.problem.lifetimes.background is not None


def relative_name(label: str) -> str:
    """Return the name of a quantity, or of a phrase that ends in one, under an excess hazard."""
    if label in _NAMES:
        return _NAMES[label]
    opening, space, which = label.rpartition(" ")
    return opening + space + _NAMES.get(which, f"{which} of {RELATIVE_SURVIVAL}")


def ratio_name(fit: FittedModel, effect: str) -> str:
    """Return what a model's ratios of times, hazards or odds are called."""
    name = f"{effect} ratio"
    return relative_name(name) if is_of_excess_hazard(fit) else name


def effects_headed(table: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    """Return a table of a model's effects, which says so if they act on the excess hazard."""
    return headed(table, EXCESS_HAZARD if is_of_excess_hazard(fit) else None)


def headed(table: _Table, heading: str | None) -> _Table:
    """Return a table that says what it holds, in the name of one of its axes.

    Programs read the columns, and the axes that have names, so the heading goes to an axis that has
    none if there is one. It is also in `attrs["quantity"]`.
    """
    if heading is None:
        return table
    table.attrs["quantity"] = heading
    is_frame = isinstance(table, pd.DataFrame)
    names = list(table.index.names)
    if is_frame and table.columns.names == [None]:
        table.columns = table.columns.rename(heading)
    elif None in names:
        names[names.index(None)] = heading
        table.index = table.index.set_names(names)
    elif is_frame:
        table.columns = table.columns.rename(f"{table.columns.name} ({heading})")
    return table
