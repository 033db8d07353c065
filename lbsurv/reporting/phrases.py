"""The pieces of a report's sentences: lists, numbers with their intervals, and what ratios mean."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lbsurv.errors import plain_number
from lbsurv.families.wrappers import HAZARD, ODDS, TIME
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.contrasts import Contrast, ratio_scale
from lbsurv.prediction.relative_survival import is_of_excess_hazard
from lbsurv.reporting.names import Names

_MOST_DECIMALS = 6


class Reading(NamedTuple):
    """What a ratio acts on, and the words for one above 1 and for one below."""

    what: str
    more: str
    less: str

    def direction(self, contrast: Contrast) -> str | None:
        """Return the word for a ratio, if its interval leaves out 1."""
        _, low, high = contrast.band
        if low > 1:
            return self.more
        return self.less if high < 1 else None


_READINGS = {
    TIME: Reading("time to", "longer", "shorter"),
    HAZARD: Reading("hazard of", "higher", "lower"),
    ODDS: Reading("risk of", "higher", "lower"),
}


def reading_of(fit: FittedModel, names: Names) -> Reading:
    effect, _ = ratio_scale(fit)
    reading = _READINGS[effect]
    what = f"{reading.what} {names.event(fit)}"
    if is_of_excess_hazard(fit):
        what = f"excess {what}" if effect == HAZARD else f"{what} (counting excess deaths only)"
    return reading._replace(what=what)


def scope_of_ratios(fit: FittedModel) -> str:
    """Return the words that say whom the ratios compare, if that is not everyone."""
    _, is_averaged = ratio_scale(fit)
    scope = ""
    if fit.problem.family.cure_type and not is_averaged:
        scope += " among the uncured"
    if fit.problem.has_frailty:
        scope += " within a cluster"
    return scope


def joined(items: Sequence[str], most: int = 4) -> str:
    """Return "a, b and c". Of a longer list than `most`, the last items are only counted."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _rounded(value: float, decimals: int) -> str:
    shows_two_digits = 10.0 ** (1 - decimals) <= abs(value) < 1000
    text = f"{value:.{decimals}f}" if shows_two_digits else plain_number(value, 2)
    return text.replace("-", "\u2212")


def with_interval(band: Array, unit: str = "", decimals: int = 2, opening: str = "95% CI ") -> str:
    """Write an estimate with its limits, if it has any.

    They get more decimals if the limits would otherwise look alike.
    """
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(1 - np.log10(band[2] - band[1]))
    decimals = int(np.clip(needed, decimals, _MOST_DECIMALS))
    value, low, high = (_rounded(number, decimals) for number in band)
    if not band[1] <= band[2]:
        return f"{value}{unit}"
    sign = "%" if unit == "%" else ""
    return f"{value}{unit} ({opening}{low}{sign} to {high}{sign})"


def versus(contrast: Contrast, names: Names) -> str:
    """Return the two values that a ratio compares, as in "tamoxifen versus none"."""
    name = contrast.setting.covariate
    reference = contrast.setting.values[0]
    return f"{names.level(name, contrast.value)} versus {names.level(name, reference)}"


def clarity(contrast: Contrast) -> float:
    """Return how far a log ratio lies from 0, in half widths of its interval."""
    with np.errstate(all="ignore"):
        value, low, high = np.log(contrast.band)
        half_width = value - low if value > 0 else high - value
        return float(np.nan_to_num(abs(value) / half_width))


def with_status(name: str, status: str) -> str:
    """Return a model's name, followed by its status unless that is the ordinary one."""
    return name if status == INTERIOR else f"{name} ({status})"
