"""What the calls that make one fit for each transition or cause have in common."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from lbsurv.api.average import average_with
from lbsurv.api.fit import fit_with
from lbsurv.errors import InputError, listed, unknown, warnings_opening_with
from lbsurv.fitting.options import USERS_ARGUMENTS, Options
from lbsurv.results import Results
from lbsurv.results.average import Average


def by_key(name: str, value: Any, keys: Collection[Any], what: str) -> Mapping[Any, Any]:
    """An argument that is one for all, or a dict."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(keys, value)
    for key in value.keys() - set(keys):
        raise unknown(what, key, keys)
    if absent := [key for key in keys if key not in value]:
        raise InputError(f"{name}= needs a {name} for {listed(absent)} too.")
    return value


def fit_one(
    whose: str, formula: str, frame: pd.DataFrame, family: Any, families: Any, shared: Options
) -> Results | Average:
    """`family` is one, "average", or a dict of arguments; `families` are an average's members.
    Messages say `whose` fit it was."""
    arguments = {"family": "weibull"}
    arguments |= family if isinstance(family, Mapping) else {"family": family}
    families = arguments.pop("families", families)
    try:
        options = shared.changed(arguments, USERS_ARGUMENTS)
        with warnings_opening_with(f"For {whose}: "):
            if options.family == "average":
                return average_with(formula, frame, families, options)
            if families is not None:
                raise InputError("families= names an average's members; pass family='average'.")
            return fit_with(formula, frame, options)
    except InputError as error:
        raise InputError(f"For {whose}: {error}") from error
