"""Formula terms for accelerated life tests, scaled so that each coefficient is a known constant."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import constants

from lbsurv.numerics.autodiff import Array
from lbsurv.row_errors import refuse

BOLTZMANN = constants.value("Boltzmann constant in eV/K")


def _numbers_above(values: Any, least: float, what: str, remedy: str) -> Array:
    """Return the values as floats, and refuse any at or below `least`.

    `what` states that fault, with {} where the column's name goes.
    """
    column = values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
    numbers = column.astype(float).to_numpy()
    name = "" if column.name is None else f" {column.name!r}"
    refuse(column.index, numbers <= least, what.format(name), remedy)
    return numbers if np.ndim(values) else numbers[0]


def arrhenius(celsius: Any) -> Array:
    """Return the Arrhenius term 1 / (k T), whose coefficient is the activation energy in eV."""
    what = "The temperature{} is at or below absolute zero"
    remedy = "Give it in degrees Celsius."
    kelvin = _numbers_above(celsius, -constants.zero_Celsius, what, remedy) + constants.zero_Celsius
    return 1 / (BOLTZMANN * kelvin)


def eyring(celsius: Any) -> Array:
    """Return the Eyring term, which has the same value as `arrhenius`.

    Anywhere in the main formula it also divides life by T, through `eyring_offset`.
    """
    return arrhenius(celsius)


def eyring_offset(term: Array) -> Array:
    """Return the offset -log T, from the value of the Eyring term."""
    return np.log(BOLTZMANN * term)


def inverse_power(stress: Any) -> Array:
    """Return -log(stress), whose coefficient is the n for which life falls as 1 / stress^n."""
    remedy = "An inverse power needs a positive stress."
    return -np.log(_numbers_above(stress, 0.0, "The stress{} is at or below 0", remedy))


STRESS_TERMS = {term.__name__: term for term in (arrhenius, eyring, inverse_power)}
_ENERGY = "activation energy (eV)"
# The physical meaning of each term's coefficient.
CONSTANTS = {"arrhenius": _ENERGY, "eyring": _ENERGY, "inverse_power": "exponent"}
