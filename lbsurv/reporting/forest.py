"""A report's forest plot, as the numbers that its HTML template needs."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from lbsurv.errors import plain_number
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import sentences
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.contrasts import QUARTILES, Contrast, interacting, ratio_scale
from lbsurv.prediction.relative_survival import ratio_name
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.reporting.names import Names
from lbsurv.reporting.phrases import (
    clarity,
    joined,
    reading_of,
    scope_of_ratios,
    versus,
    with_interval,
)

# The covariates of so many of the clearest ratios are shown.
_MOST_ROWS = 20
# The ticks to try, with the roundest first.
_TICKS = np.outer([1, 2, 5, 3, 1.5, 7, 8, 1.2], 10.0 ** np.arange(-9, 10)).ravel()
# As shares of the axis: its margins, a tick's least distance from an end, and from another tick.
_MARGIN = 0.06
_TICK_FROM_END = 0.03
_TICK_FROM_TICK = 0.17


class ForestRow(NamedTuple):
    """One ratio. `places` are those of it and its limits, in percent of the axis, if it has any."""

    name: str
    comparison: str
    numbers: str
    places: list[float]
    is_term: bool


class Forest(NamedTuple):
    heading: str
    rows: list[ForestRow]
    ticks: dict[str, float]
    caption: str


class _LogAxis(NamedTuple):
    low: float
    high: float

    @classmethod
    def holding(cls, bands: Array) -> "_LogAxis":
        """Return an axis that holds 1 and the ratios, but no very long interval."""
        with np.errstate(all="ignore"):
            logs = np.log(bands[np.isfinite(bands[:, 0])])
        reach = max(3 * np.abs(logs[:, 0]).max(initial=0.0), np.log(20))
        logs = np.r_[np.clip(np.nan_to_num(logs.ravel()), -reach, reach), -0.2, 0.2]
        margin = _MARGIN * np.ptp(logs)
        return cls(logs.min() - margin, logs.max() + margin)

    def ticks(self) -> list[float]:
        width = self.high - self.low
        first, last = self.low + _TICK_FROM_END * width, self.high - _TICK_FROM_END * width
        ticks = [1.0]
        for tick in _TICKS:
            room = np.abs(np.log(np.array(ticks) / tick)).min() / width
            if first < np.log(tick) < last and room > _TICK_FROM_TICK:
                ticks.append(float(tick))
        return ticks

    @np.errstate(all="ignore")
    def percent(self, ratios: Array | float) -> Array:
        return np.clip(100 * (np.log(ratios) - self.low) / (self.high - self.low), 0, 100).round(1)


def _shown(contrasts: list[Contrast], term: str | None) -> list[Contrast]:
    """Return all the ratios of the clearest covariates, with those of the term first."""

    def is_other(contrast: Contrast) -> bool:
        return contrast.setting.covariate != term

    ranked = sorted(contrasts, key=lambda contrast: (is_other(contrast), -clarity(contrast)))
    covariates = {contrast.setting.covariate for contrast in ranked[:_MOST_ROWS]}
    shown = [contrast for contrast in contrasts if contrast.setting.covariate in covariates]
    return sorted(shown, key=is_other)


def _caption(fit: FittedModel, shown: list[Contrast], are_all: bool, names: Names) -> str:
    reading = reading_of(fit, names)
    parts = [f"A ratio above 1 means a {reading.more} {reading.what}{scope_of_ratios(fit)}."]
    if len(fit.design.covariate_names) > 1:
        parts.append("The other covariates are held equal.")
    parts.append("The second value in each comparison is the reference.")
    if any(contrast.setting.span == QUARTILES for contrast in shown):
        parts.append("Continuous covariates are compared at their upper and lower quartiles.")
    _, is_averaged = ratio_scale(fit)
    if is_averaged:
        start, end = map(plain_number, effect_period(fit))
        parts.append(f"The ratios are averaged over time from {start} to {end}.")
    covariates = {contrast.setting.covariate for contrast in shown}
    mixed = [names.column(name) for name in sorted(interacting(fit.design) & covariates)]
    if mixed:
        parts.append(f"Those of {joined(mixed)} are averaged over their interactions.")
    if not are_all:
        parts.append("Only the clearest associations are shown.")
    return sentences(*parts)


def forest_of(
    fit: FittedModel, contrasts: list[Contrast], names: Names, heading: str = ""
) -> Forest:
    shown = _shown(contrasts, names.term)
    axis = _LogAxis.holding(np.array([contrast.band for contrast in shown]))
    rows = []
    for name, of_covariate in groupby(shown, lambda contrast: contrast.setting.covariate):
        for number, contrast in enumerate(of_covariate):
            label = names.column(name) if number == 0 else ""
            numbers = "not determined"
            places = []
            if not np.isnan(contrast.band).any():
                numbers = with_interval(contrast.band, opening="")
                places = axis.percent(contrast.band).tolist()
            is_term = name == names.term
            rows.append(ForestRow(label, versus(contrast, names), numbers, places, is_term))
    effect, _ = ratio_scale(fit)
    return Forest(
        f"{heading}{ratio_name(fit, effect).capitalize()} (95% CI)",
        rows,
        {plain_number(tick): float(axis.percent(tick)) for tick in axis.ticks()},
        _caption(fit, shown, len(shown) == len(contrasts), names),
    )
