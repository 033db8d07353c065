"""A result in plain words: what it found, and what speaks for and against it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lbsurv.design.covariate_doubts import too_few_events
from lbsurv.design.covariates import LOCATION
from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.errors import InputError, listed
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.wrappers import CURE, HAZARD
from lbsurv.inference.linearity import linearity_tests
from lbsurv.inference.time_varying import effect_tests
from lbsurv.numerics.autodiff import Array
from lbsurv.prediction.quantities import COUNT
from lbsurv.prediction.shared_effects import effect_period
from lbsurv.verdict.cautions import lone_rows, short_follow_up
from lbsurv.verdict.estimate import INTERIOR, REGULAR
from lbsurv.verdict.fit import Fit
from lbsurv.verdict.mixed_fit import MUCH_WEIGHT, AveragedFit, members_cautions

_MOST_EFFECTS, _LEVEL, _EVENTS_PER_PARAMETER, _MANY_DROPPED = 6, 0.05, 5, 0.1
_MEANINGS = {
    "time": ("the time to the event", "longer", "shorter"),
    "hazard": ("the rate of events", "higher", "lower"),
    "odds": ("the odds of having had the event", "higher", "lower"),
}


def _change_in(name: str, column: Array) -> str:
    if level := re.fullmatch(r"([^:]+)\[T\.([^:]+)\]", name):
        return f"Where {level[1]} is {level[2]} and not its reference level"
    is_binary = np.isin(column, (0, 1)).all()
    return f"Where {name} is 1 and not 0" if is_binary else f"With each unit of {name}"


def effect_sentences(fit: Fit, frame: pd.DataFrame) -> list[str]:
    effect = next((name for name in _MEANINGS if f"{name}_ratio" in frame), None)
    if effect is None:
        return []
    ratios = frame.filter(like=f"{effect}_ratio").dropna(subset=f"{effect}_ratio")
    ratios = ratios[ratios.index.isin(fit.design.encoders[LOCATION].plain_columns)]
    (what, more, less), design, sentences = _MEANINGS[effect], fit.design.covariates, []
    what += " among the uncured" * (CURE in fit.problem.family.shapes)
    what += " within a cluster" * fit.problem.has_frailty
    what += ", on average over follow-up," * isinstance(fit, AveragedFit)
    for name, (ratio, low, high) in ratios.head(_MOST_EFFECTS).iterrows():
        column = design.matrices[LOCATION][:, design.columns[LOCATION].index(name)]
        change = _change_in(str(name), column)
        if name in fit.estimate.at_limit:
            sentences.append(f"The data give no finite estimate of the effect of {name}.")
            continue
        reading = (
            f"so it is {more}"
            if low > 1
            else f"so it is {less}"
            if high < 1
            else "which leaves the direction open"
        )
        sentences.append(
            f"{change}, {what} is multiplied by {ratio:.3g} "
            f"(95% interval {low:.3g} to {high:.3g}), {reading}."
        )
    return sentences + ["The other effects are in the table below."] * (len(ratios) > _MOST_EFFECTS)


def finding(result: Any) -> list[str]:
    fit: Fit = result._fit
    if fit.estimate.status not in REGULAR:
        return ["The fit has no proper maximum, so there is no finding to report."]
    start, end = effect_period(fit)
    time = float(f"{end:.2g}") if float(f"{end:.2g}") > start else end
    sentences = effect_sentences(fit, result.summary_frame())
    if fit.problem.family.frailty and VARIANCE not in fit.problem.bounds:
        variance, low, high = result.summary_frame().loc[VARIANCE, ["coef", "ci_lower", "ci_upper"]]
        reading = "differ by more than" if low > 0 else "may differ no more than"
        sentences.append(
            f"The clusters {reading} chance explains: their frailty has variance {variance:.3g} "
            f"(95% interval {low:.3g} to {high:.3g})."
        )
    if fit.problem.unit is not None:
        count, _, low, high = (
            result.standardize(times=time, which=COUNT).summary_frame().iloc[0, 1:]
        )
        sentences.append(
            f"By the model, a unit like these has {count:.3g} events on average by "
            f"{fit.design.time_name} = {time:g} (95% interval {low:.3g} to {high:.3g})."
        )
    elif not fit.problem.lifetimes.late.any():
        share, _, low, high = result.standardize(times=time).summary_frame().iloc[0, 1:]
        cause = " (counting excess deaths only)" * (fit.problem.lifetimes.background is not None)
        interval = "" if np.isnan(low) else f" (95% interval {100 * low:.3g}% to {100 * high:.3g}%)"
        sentences.append(
            f"By the model, {100 * share:.3g}% of subjects like these are free of the event{cause} "
            f"at {fit.design.time_name} = {time:g}{interval}."
        )
    return sentences or ["The fitted parameters and curves are below."]


def _effect_checks(fit: Fit) -> tuple[list[str], list[str]]:
    if isinstance(fit, AveragedFit):
        # Its table shows hazard ratios, so those are what should be constant.
        members = [
            m for m in fit.members if m[1].problem.family.effect == HAZARD and not m[1].pseudo
        ]
        if not members:
            return [], []
        fit = max(members, key=lambda member: member[0])[1]
    try:
        pvalue = effect_tests(fit)["pvalue"].iloc[-1]
    except InputError:
        return [], []
    if pvalue < _LEVEL:
        return [
            f"The effects seem to change with time (p = {pvalue:.2g}), "
            "so each ratio is only an average."
        ], []
    return [], [f"There is no sign that the effects change with time (p = {pvalue:.2g})."] * int(
        pvalue >= _LEVEL
    )


def _linearity_checks(fit: Fit) -> tuple[list[str], list[str]]:
    """Only the terms that the model holds straight, with Bonferroni's correction."""
    try:
        pvalues = linearity_tests(fit, only_straight=True)["pvalue"].dropna()
    except InputError:
        return [], []
    if pvalues.empty:
        return [], []
    if (curved := pvalues[pvalues * len(pvalues) < _LEVEL]).empty:
        return [], [f"There is no sign of a curved effect of {listed(pvalues.index)}."]
    return [
        f"The effect of {name} seems to be curved (p = {pvalue:.2g}), but the model holds it "
        f"straight; s({name}) would let it bend."
        for name, pvalue in curved.items()
    ], []


def verdict(fit: Fit, envelope: EnvelopeValues | InputError) -> tuple[list[str], list[str]]:
    """Doubts, and reassurances."""
    estimate, (doubts, reassurances) = fit.estimate, _effect_checks(fit)
    curved, straight = _linearity_checks(fit)
    doubts, reassurances = doubts + curved, reassurances + straight
    if estimate.status != INTERIOR:
        doubts.insert(0, f"The fit's status is {estimate.status}. {estimate.explanation}")
    if estimate.modes[0].rests_on:
        doubts.append("A feature of the fitted hazard rests on very few events.")
    if isinstance(fit, AveragedFit):
        doubts += members_cautions(fit, MUCH_WEIGHT)
    elif sentence := short_follow_up(fit.problem, estimate.theta):
        doubts.append(sentence)
    doubts += filter(None, [lone_rows(fit.problem) * (not isinstance(fit, AveragedFit))])
    if isinstance(envelope, InputError):
        doubts.append("The fit to the data could not be tested by simulation.")
    elif envelope.pvalue <= _LEVEL:
        doubts.append(
            f"The data depart from the model by more than chance explains "
            f"(p = {envelope.pvalue:.2g})."
        )
    else:
        reassurances.append(
            f"The data look like samples from the model (p = {envelope.pvalue:.2g})."
        )
    if fit.n_events < _EVENTS_PER_PARAMETER * fit.n_parameters:
        doubts.append(f"{fit.n_events} events are few for {fit.n_parameters:.0f} parameters.")
    doubts += too_few_events(fit.design)
    if fit.design.n_dropped > _MANY_DROPPED * (fit.design.n_dropped + len(fit.design.frame)):
        doubts.append(f"{fit.design.n_dropped} rows were left out, which may bias the results.")
    return doubts, [*reassurances, "No check can vouch for times beyond the end of follow-up."]
