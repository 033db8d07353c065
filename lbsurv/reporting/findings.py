"""What a result found, in a few sentences and a forest plot."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from lbsurv.errors import InputError, plain_number
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.wrappers import HAZARD, ODDS, TIME
from lbsurv.fitting.fit import FittedModel
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import Method
from lbsurv.prediction.contrasts import (
    QUARTILES,
    Contrast,
    contrasts_of,
    interacting,
    may_curve,
    ratio_scale,
    setting_of,
)
from lbsurv.prediction.populations import DIFFERENCE
from lbsurv.prediction.predictors import (
    ModelPredictor,
)
from lbsurv.prediction.quantities import COUNT, Quantity
from lbsurv.prediction.questions import AboutPopulation
from lbsurv.prediction.rows import Scenario
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.reporting.clusters import count_units
from lbsurv.reporting.names import Names

_ALPHA, _MOST_NAMED, _MOST_ROWS = 0.05, 4, 20
# What a ratio acts on, and the words for one above 1 and below it.
_READINGS = {
    TIME: ("time to", "longer", "shorter"),
    HAZARD: ("hazard of", "higher", "lower"),
    ODDS: ("risk of", "higher", "lower"),
}


class ForestRow(NamedTuple):
    """`places` are those of the ratio and its limits, in percent of the axis, if it has any."""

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


def joined(items: Sequence[str], most: int = _MOST_NAMED) -> str:
    *others, last = (
        items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]
    )
    return f"{', '.join(others)} and {last}" if others else last


def with_interval(band: Array, unit: str = "", decimals: int = 2, opening: str = "95% CI ") -> str:
    """With more decimals if the limits would look alike."""
    with np.errstate(all="ignore"):
        decimals = int(np.clip(np.nan_to_num(1 - np.log10(band[2] - band[1])), decimals, 6))
    value, low, high = (
        (
            f"{v:.{decimals}f}" if 10.0 ** (1 - decimals) <= abs(v) < 1000 else plain_number(v, 2)
        ).replace("-", "\u2212")
        for v in band
    )
    sign = "%" * (unit == "%")
    return f"{value}{unit}" + f" ({opening}{low}{sign} to {high}{sign})" * bool(band[1] <= band[2])


def _comparison(contrast: Contrast, names: Names) -> str:
    name, (reference, *_), _ = contrast.setting
    return f"{names.level(name, contrast.value)} versus {names.level(name, reference)}"


def _strength(contrast: Contrast) -> float:
    """In half widths of its interval."""
    with np.errstate(all="ignore"):
        value, low, high = np.log(contrast.band)
        return float(np.nan_to_num(abs(value) / (value - low if value > 0 else high - value)))


def _about_the_data(fit: FittedModel, names: Names) -> str:
    model, cluster = fit.description, fit.design.lifetimes.cluster
    if fit.design.specification.recurrent:
        return (
            f"The analysis fits {model} to {fit.n_events:,} events in {count_units(fit):,} units."
        )
    where = "" if cluster is None else f" in {cluster.max() + 1:,} clusters"
    return (
        f"The analysis fits {model} to {fit.nobs:,} subjects{where}, of whom {fit.n_events:,} had "
        f"{names.event(fit)}."
    )


def _reading(fit: FittedModel, names: Names) -> tuple[str, str, str]:
    what, more, less = _READINGS[ratio_scale(fit)[0]]
    return f"{what} {names.event(fit)}", more, less


def _scope(fit: FittedModel) -> str:
    among = " among the uncured" * bool(fit.problem.family.cure_type and not ratio_scale(fit)[1])
    return among + " within a cluster" * fit.problem.has_frailty


def _about_the_term(fit: FittedModel, contrasts: list[Contrast], names: Names) -> str:
    (what, more, less), name = _reading(fit, names), contrasts[0].setting.covariate
    label = names.column(name)
    numbers = (with_interval(c.band) if c.band[0] >= 0 else "not determined" for c in contrasts)
    ratios = [f"{n} for {_comparison(c, names)}" for n, c in zip(numbers, contrasts, strict=True)]
    sides = {more if c.band[1] > 1 else less if c.band[2] < 1 else "" for c in contrasts} - {""}
    opening = f"The data do not show whether {label} is associated with the {what}"
    if may_curve(fit, contrasts[0].setting):
        opening = f"The effect of {label} on the {what} may curve, which one ratio cannot show"
    elif sides:
        subject = f"The covariate {name}" if label == name else label[:1].upper() + label[1:]
        side = f"a {sides.pop()}" if len(sides) == 1 else "the"
        opening = f"{subject} is associated with {side} {what}"
    return f"{opening}: the {ratio_scale(fit)[0]} ratio{_scope(fit)} is {joined(ratios)}."


def _about_the_others(fit: FittedModel, contrasts: list[Contrast], names: Names) -> str:
    """The clearest first, and of a factor only its clearest level."""
    best = {c.setting.covariate: c for c in sorted(contrasts, key=_strength)}
    (what, more, less), sides = _reading(fit, names), defaultdict(list)
    unclear, curved = list[str](), list[str]()
    for own in sorted(best.values(), key=_strength, reverse=True):
        label = names.column(own.setting.covariate)
        if side := more if own.band[1] > 1 else less if own.band[2] < 1 else "":
            sides[side].append(f"{label} ({_comparison(own, names)})")
        else:
            (curved if may_curve(fit, own.setting) else unclear).append(label)
    clear = ", and ".join(f"{side} with {joined(labels)}" for side, labels in sides.items())
    sentences = [f"The {what} is {clear}."] if clear else []
    if unclear:
        sentences.append(f"There is no clear association with {joined(unclear)}.")
    if curved:
        sentences.append(
            f"For {joined(curved)}, the two values compared do not clearly differ, but the "
            "effect may curve."
        )
    return " ".join(sentences)


def _round_time(fit: FittedModel) -> float:
    """Late in follow-up, but before the last failures."""
    start, end = effect_period(fit)
    unit = 10 ** np.floor(np.log10(end))
    return float(
        time if (time := np.floor(end / unit) * unit) > max(start, 0.6 * end) else f"{end:.2g}"
    )


def _absolute_effect(predictor: ModelPredictor, names: Names) -> str:
    """If everyone had each of the term's values; without a term, as they are."""
    fit, time, term = predictor.model, _round_time(predictor.model), names.term
    if fit.problem.lifetimes.late.all():
        return ""
    setting, is_count = (
        setting_of(fit, term) if term else None,
        fit.problem.repeating_unit is not None,
    )
    factor, unit = (1, "") if is_count else (100, "%")
    variable, values = (term, setting.values) if setting else (None, None)

    def estimates(contrast: str | None = None) -> Array:
        """(values, 3): each estimate and its limits."""
        quantity = Quantity(COUNT if is_count else "survival", time)
        question = AboutPopulation(quantity, None, Scenario(), variable, values, contrast)
        value, _, lower, upper = predictor.estimates(question, Method()).bands(_ALPHA)
        return factor * np.hstack([value, lower, upper])

    what = (
        "the mean number of events for a unit"
        if is_count
        else f"the share free of {names.event(fit)}"
    )
    what += " (counting excess deaths only)" * (fit.problem.lifetimes.background is not None)
    opening, bands = f"At {names.moment(time)}, the model puts {what} at", estimates()
    decimals = 2 if is_count else 1
    if not (term and setting):
        return f"{opening} {with_interval(bands[0], unit, decimals)}."
    levels = [names.level(term, value, in_full=True) for value in setting.values]
    shares = [
        f"{with_interval(band * [1, np.nan, np.nan], unit, decimals)} with {level}"
        for band, level in zip(bands, levels, strict=True)
    ]
    gaps = [
        with_interval(band, " percentage points" * (not is_count), decimals)
        for band in estimates(DIFFERENCE)
    ]
    others = ", the other covariates being as they were" * (len(fit.design.covariate_names) > 1)
    noun = "difference is" if len(gaps) == 1 else f"differences from {levels[0]} are"
    return f"{opening} {joined(shares, 12)}{others}. The {noun} {joined(gaps, 12)}."


def _about_the_clusters(predictor: ModelPredictor) -> list[str]:
    problem = predictor.model.problem
    if not problem.family.frailty or VARIANCE in problem.bounds:
        return []
    place, intervals = (
        problem.slices[VARIANCE].start,
        predictor.intervals_of(predictor.model.heaviest),
    )
    variance = np.exp(predictor.model.theta[place])
    low, high = intervals.default([place], _ALPHA)[place]
    reading = "differ by more than" if low > 0 else "may differ no more than"
    return [
        f"The clusters {reading} chance explains: their frailty has a variance of "
        f"{with_interval(np.array([variance, low, high]))}."
    ]


def _axis(bands: Array) -> tuple[float, float, list[float]]:
    """The ends of a log axis that holds 1 and the ratios, but no very long limit; and its ticks."""
    with np.errstate(all="ignore"):
        logs = np.log(bands[np.isfinite(bands[:, 0])])
    reach = max(3 * np.abs(logs[:, 0]).max(initial=0.0), np.log(20))
    logs = np.r_[np.clip(np.nan_to_num(logs.ravel()), -reach, reach), -0.2, 0.2]
    low, high = logs.min() - 0.06 * np.ptp(logs), logs.max() + 0.06 * np.ptp(logs)
    ticks = [1.0]
    for tick in np.outer([1, 2, 5, 3, 1.5, 7, 8, 1.2], 10.0 ** np.arange(-9, 10)).ravel():
        room = np.abs(np.log(np.r_[ticks] / tick)).min() / (high - low)
        ticks += [float(tick)] * int(
            low + 0.03 * (high - low) < np.log(tick) < high - 0.03 * (high - low) and room > 0.17
        )
    return low, high, ticks


def forest_of(
    fit: FittedModel, contrasts: list[Contrast], names: Names, heading: str = ""
) -> Forest:
    kept = sorted(contrasts, key=lambda c: (c.setting.covariate != names.term, -_strength(c)))
    shown, order = (
        {c.setting.covariate for c in kept[:_MOST_ROWS]},
        lambda c: c.setting.covariate != names.term,
    )
    rows, chosen = [], sorted((c for c in contrasts if c.setting.covariate in shown), key=order)
    low, high, ticks = _axis(np.array([c.band for c in chosen]))

    @np.errstate(all="ignore")
    def placed(values: Any) -> Any:
        return np.clip(100 * (np.log(values) - low) / (high - low), 0, 100).round(1).tolist()

    for name, own in groupby(chosen, lambda c: c.setting.covariate):
        for i, contrast in enumerate(own):
            is_known = not np.isnan(contrast.band).any()
            rows.append(
                ForestRow(
                    names.column(name) * (i == 0),
                    _comparison(contrast, names),
                    with_interval(contrast.band, opening="") if is_known else "not determined",
                    placed(contrast.band) * is_known,
                    name == names.term,
                )
            )
    (effect, is_averaged), spans = ratio_scale(fit), {c.setting.span for c in chosen}
    what, more, _ = _reading(fit, names)
    start, end = (plain_number(time) for time in effect_period(fit))
    mixed = [names.column(name) for name in sorted(interacting(fit.design) & shown)]
    caption = [
        f"A ratio above 1 means a {more} {what}{_scope(fit)}.",
        "The other covariates are held equal." * (len(fit.design.covariate_names) > 1),
        "The second value in each comparison is the reference.",
        "Continuous covariates are compared at their upper and lower quartiles."
        * (QUARTILES in spans),
        f"The ratios are averaged over time from {start} to {end}." * is_averaged,
        f"Those of {joined(mixed)} are averaged over their interactions." if mixed else "",
        "Only the clearest associations are shown." * (len(chosen) < len(contrasts)),
    ]
    title = f"{heading}{effect.capitalize()} ratio (95% CI)"
    return Forest(
        title, rows, {plain_number(t): placed(t) for t in ticks}, " ".join(filter(None, caption))
    )


def effects_of(predictor: ModelPredictor, names: Names) -> tuple[list[str], list[Contrast]]:
    """Sentences on the term of interest, if it has a ratio, and on the others."""
    fit = predictor.model
    contrasts = contrasts_of(predictor, _ALPHA)
    own = [c for c in contrasts if c.setting.covariate == names.term]
    others = [c for c in contrasts if c.setting.covariate != names.term]
    first = _about_the_term(fit, own, names) if own else ""
    compared = {c.setting.covariate for c in contrasts}
    rest = [names.column(name) for name in fit.design.covariate_names if name not in compared]
    last = f" No ratio is given for {joined(rest)}, which the model also uses." if rest else ""
    return [first, (_about_the_others(fit, others, names) + last).strip()], contrasts


def finding(predictor: ModelPredictor, names: Names) -> tuple[list[str], list[Forest]]:
    """Its paragraphs, and the forest plot if there is one."""
    fit = predictor.model
    if not fit.is_regular:
        return ["The fit has no proper maximum, so there is no finding to report."], []
    (term, others), contrasts = effects_of(predictor, names)
    try:
        absolute = _absolute_effect(predictor, names)
    except InputError:
        absolute = ""
    paragraphs = [
        [_about_the_data(fit, names), term, absolute],
        [others, *_about_the_clusters(predictor)],
    ]
    texts = [" ".join(filter(None, sentences)) for sentences in paragraphs]
    return list(filter(None, texts)), [forest_of(fit, contrasts, names)] if contrasts else []
