"""What the calls that make one fit for each transition or cause have in common."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from lbsurv.api.average import average
from lbsurv.api.fit import fit
from lbsurv.errors import InputError, listed, unknown, warnings_opening_with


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
    whose: str, formula: str, frame: pd.DataFrame, family: Any, options: Mapping[str, Any]
) -> Any:
    """`family` is one, "average", or a dict of arguments. Messages say `whose` fit it was."""
    options = {"family": "weibull", **options}
    options |= family if isinstance(family, Mapping) else {"family": family}
    family = options.pop("family")
    try:
        with warnings_opening_with(f"For {whose}: "):
            if family == "average":
                return average(formula, frame, **options)
            return fit(formula, frame, family, **options)
    except InputError as error:
        raise InputError(f"For {whose}: {error}") from error
