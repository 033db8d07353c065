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
    """Return an argument's value for each key. It was given once for all of them, or as a dict.

    `name` is the argument's name, and `what` says what the keys are, for the error messages.
    """
    if not isinstance(value, Mapping):
        return dict.fromkeys(keys, value)
    if unknown_keys := [key for key in value if key not in keys]:
        raise unknown(what, unknown_keys[0], keys)
    if absent := [key for key in keys if key not in value]:
        raise InputError(f"{name}= needs a {name} for {listed(absent)} too.")
    return value


def fit_one(
    whose: str, formula: str, frame: pd.DataFrame, family: Any, families: Any, shared: Options
) -> Results | Average:
    """Fit one transition or cause. Its warnings and errors say `whose` fit it was.

    `family` is a family, "average", or a dict of arguments that override the `shared` ones.
    `families` are the members of an average.
    """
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
