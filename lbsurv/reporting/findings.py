"""What a result found, in a few sentences."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lbsurv.errors import InputError
from lbsurv.families.frailty import VARIANCE
from lbsurv.fitting.fit import FittedModel
from lbsurv.notes import sentences
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.bands import IntervalMethod
from lbsurv.prediction.contrasts import (
    Contrast,
    contrasts_of,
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
from lbsurv.prediction.relative_survival import RELATIVE_SURVIVAL, is_of_excess_hazard, ratio_name
from lbsurv.prediction.rows import Scenario
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.reporting.clusters import count_units
from lbsurv.reporting.forest import Forest, forest_of
from lbsurv.reporting.names import Names
from lbsurv.reporting.phrases import (
    clarity,
    joined,
    reading_of,
    scope_of_ratios,
    versus,
    with_interval,
)

_ALPHA = 0.05


def _about_the_data(fit: FittedModel, names: Names) -> str:
    model = fit.description
    cluster = fit.design.lifetimes.cluster
    if fit.design.specification.recurrent:
        return (
            f"The analysis fits {model} to {fit.n_events:,} events in {count_units(fit):,} units."
        )
    where = "" if cluster is None else f" in {cluster.max() + 1:,} clusters"
    return (
        f"The analysis fits {model} to {fit.nobs:,} subjects{where}, of whom {fit.n_events:,} had "
        f"{names.event(fit)}."
    )


def _about_the_term(fit: FittedModel, contrasts: list[Contrast], names: Names) -> str:
    reading = reading_of(fit, names)
    setting = contrasts[0].setting
    label = names.column(setting.covariate)
    directions = {reading.direction(contrast) for contrast in contrasts} - {None}
    if may_curve(fit, setting):
        opening = (
            f"The effect of {label} on the {reading.what} may curve, which one ratio cannot show"
        )
    elif directions:
        subject = label[:1].upper() + label[1:]
        if label == setting.covariate:
            subject = f"The covariate {label}"
        which = f"a {directions.pop()}" if len(directions) == 1 else "the"
        opening = f"{subject} is associated with {which} {reading.what}"
    else:
        opening = f"The data do not show whether {label} is associated with the {reading.what}"

    ratios = []
    for contrast in contrasts:
        numbers = with_interval(contrast.band) if contrast.band[0] >= 0 else "not determined"
        ratios.append(f"{numbers} for {versus(contrast, names)}")
    effect, _ = ratio_scale(fit)
    return f"{opening}: the {ratio_name(fit, effect)}{scope_of_ratios(fit)} is {joined(ratios)}."


def _about_the_others(fit: FittedModel, contrasts: list[Contrast], names: Names) -> str:
    """Name the clearest covariates first, and of a factor only its clearest level."""
    reading = reading_of(fit, names)
    clearest = {contrast.setting.covariate: contrast for contrast in sorted(contrasts, key=clarity)}
    by_direction = defaultdict(list)
    unclear = []
    curved = []
    for contrast in sorted(clearest.values(), key=clarity, reverse=True):
        label = names.column(contrast.setting.covariate)
        if direction := reading.direction(contrast):
            by_direction[direction].append(f"{label} ({versus(contrast, names)})")
        elif may_curve(fit, contrast.setting):
            curved.append(label)
        else:
            unclear.append(label)

    parts = []
    if by_direction:
        clauses = [f"{word} with {joined(labels)}" for word, labels in by_direction.items()]
        parts.append(f"The {reading.what} is {', and '.join(clauses)}.")
    if unclear:
        parts.append(f"There is no clear association with {joined(unclear)}.")
    if curved:
        parts.append(
            f"For {joined(curved)}, the two values compared do not clearly differ, but the "
            "effect may curve."
        )
    return sentences(*parts)


def _round_time(fit: FittedModel) -> float:
    """Return a round time that is late in follow-up, but before the last failures."""
    start, end = effect_period(fit)
    unit = 10 ** np.floor(np.log10(end))
    with_one_digit = np.floor(end / unit) * unit
    if with_one_digit > max(start, 0.6 * end):
        return float(with_one_digit)
    return float(f"{end:.2g}")


def _absolute_effect(predictor: ModelPredictor, names: Names) -> str:
    """Say how the population fares if all have each of the term's values, or else as they are."""
    fit = predictor.model
    time = _round_time(fit)
    if fit.problem.lifetimes.late.all():
        return ""
    setting = setting_of(fit, names.term) if names.term else None
    is_count = fit.problem.repeating_unit is not None

    def estimates(contrast: str | None = None) -> Array:
        """Return each estimate and its limits (values, 3). Shares are in percent."""
        quantity = Quantity(COUNT if is_count else "survival", time)
        question = AboutPopulation(quantity, None, Scenario())
        if setting:
            question = replace(
                question, variable=setting.covariate, values=setting.values, contrast=contrast
            )
        value, _, lower, upper = predictor.estimates(question, IntervalMethod()).bands(_ALPHA)
        bands = np.hstack([value, lower, upper])
        return bands if is_count else 100 * bands

    if is_count:
        what = "the mean number of events for a unit"
        unit, unit_of_gap = "", ""
        decimals = 2
    else:
        what = f"the share free of {names.event(fit)}"
        unit, unit_of_gap = "%", " percentage points"
        decimals = 1
    if is_of_excess_hazard(fit):
        what = f"{RELATIVE_SURVIVAL} (counting excess deaths only)"
    opening = f"At {names.moment(time)}, the model puts {what} at"
    bands = estimates()
    if not setting:
        return f"{opening} {with_interval(bands[0], unit, decimals)}."

    levels = [names.level(setting.covariate, value, in_full=True) for value in setting.values]
    # Only the differences are given their limits, which keeps the sentence short.
    shares = [
        f"{with_interval(np.array([band[0], np.nan, np.nan]), unit, decimals)} with {level}"
        for band, level in zip(bands, levels, strict=True)
    ]
    gaps = [with_interval(band, unit_of_gap, decimals) for band in estimates(DIFFERENCE)]
    others = ""
    if len(fit.design.covariate_names) > 1:
        others = ", the other covariates being as they were"
    noun = "difference is" if len(gaps) == 1 else f"differences from {levels[0]} are"
    return f"{opening} {joined(shares, 12)}{others}. The {noun} {joined(gaps, 12)}."


def _about_the_clusters(predictor: ModelPredictor) -> list[str]:
    problem = predictor.model.problem
    if not problem.family.frailty or VARIANCE in problem.bounds:
        return []
    place = problem.slices[VARIANCE].start
    intervals = predictor.intervals_of(predictor.model.heaviest)
    variance = np.exp(predictor.model.theta[place])
    low, high = intervals.default([place], _ALPHA)[place]
    reading = "differ by more than" if low > 0 else "may differ no more than"
    return [
        f"The clusters {reading} chance explains: their frailty has a variance of "
        f"{with_interval(np.array([variance, low, high]))}."
    ]


def effects_of(predictor: ModelPredictor, names: Names) -> tuple[list[str], list[Contrast]]:
    """Return sentences on the term of interest and on the others, and all their ratios."""
    fit = predictor.model
    contrasts = contrasts_of(predictor, _ALPHA)
    of_term = [contrast for contrast in contrasts if contrast.setting.covariate == names.term]
    others = [contrast for contrast in contrasts if contrast.setting.covariate != names.term]
    first = _about_the_term(fit, of_term, names) if of_term else ""
    compared = {contrast.setting.covariate for contrast in contrasts}
    rest = [names.column(name) for name in fit.design.covariate_names if name not in compared]
    last = f"No ratio is given for {joined(rest)}, which the model also uses." if rest else ""
    return [first, sentences(_about_the_others(fit, others, names), last)], contrasts


def finding(predictor: ModelPredictor, names: Names) -> tuple[list[str], list[Forest]]:
    """Return a report's opening paragraphs, and the forest plot if there is one."""
    fit = predictor.model
    if not fit.is_regular:
        return ["The fit has no proper maximum, so there is no finding to report."], []
    (term, others), contrasts = effects_of(predictor, names)
    try:
        absolute = _absolute_effect(predictor, names)
    except InputError:
        absolute = ""
    paragraphs = [
        sentences(_about_the_data(fit, names), term, absolute),
        sentences(others, *_about_the_clusters(predictor)),
    ]
    forests = [forest_of(fit, contrasts, names)] if contrasts else []
    return [text for text in paragraphs if text], forests
