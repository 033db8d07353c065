"""What speaks for and against a result, check by check."""

from typing import NamedTuple

import numpy as np

from lbsurv import policy
from lbsurv.design.covariate_doubts import too_few_events
from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.errors import InputError, listed, note_of
from lbsurv.families.wrappers import HAZARD
from lbsurv.fitting.averaged_fit import AveragedFit, members_cautions
from lbsurv.fitting.cautions import GRAVE_CHECKS, cautions_of
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit, FittedModel
from lbsurv.inference.linearity import linearity_tests
from lbsurv.inference.time_varying import effect_tests
from lbsurv.notes import Note, Paragraph
from lbsurv.reporting.formats import p_in_words
from lbsurv.reporting.interval_notes import rejected_sigma
from lbsurv.reporting.names import Names

PASSED = "passed"
FAILED = "failed"
NOT_RUN = "not run"


class Check(NamedTuple):
    """One line of a report's table of checks."""

    name: str
    outcome: str
    detail: Paragraph
    transition: str = ""


# An outcome, and the notes that explain it.
Verdict = tuple[str, Paragraph]


def _verdict(outcome: str, text: str) -> Verdict:
    return outcome, [Note("check", text)]


def check_of_fit(fit: Fit) -> Verdict:
    doubts = [] if fit.estimate.status == INTERIOR else [fit.estimate.explanation]
    doubts += cautions_of(fit, GRAVE_CHECKS) + rejected_sigma(fit)
    if doubts:
        return FAILED, doubts
    return _verdict(PASSED, "The likelihood has a proper maximum.")


def check_of_members(average: AveragedFit) -> Verdict:
    if doubts := members_cautions(average, policy.MUCH_WEIGHT):
        return FAILED, doubts
    return _verdict(PASSED, "No doubtful member has much weight.")


def _check_of_envelope(fit: FittedModel, envelope: EnvelopeValues | InputError) -> Verdict:
    if isinstance(envelope, InputError):
        return NOT_RUN, [note_of(envelope)]
    p = p_in_words(envelope.pvalue)
    if envelope.pvalue <= policy.CHECK_LEVEL:
        text = f"The data depart from the model by more than chance explains ({p})."
        if fit.problem.repeating_unit is None or fit.problem.has_frailty:
            return _verdict(FAILED, text)
        detail = "That is expected if like units differ in their rates, which robust errors allow."
        return FAILED, [Note("check", text, detail, "To model such differences, use frailty=.")]
    return _verdict(PASSED, f"The data look like samples from the model ({p}).")


def _check_of_constant_effects(fit: FittedModel) -> Verdict:
    if not fit.design.covariate_names:
        return _verdict(NOT_RUN, "There are no covariates.")
    tested = fit.heaviest
    if not fit.has_own_parameters:
        # An average shows hazard ratios, so those are what should be constant.
        members = [
            (weight, member)
            for weight, member in fit.for_limits.members
            if member.problem.family.effect == HAZARD and not member.pseudo
        ]
        if not members:
            return _verdict(NOT_RUN, "The test needs an unshrunk member with proportional hazards.")
        tested = max(members, key=lambda member: member[0])[1]
    try:
        pvalue = effect_tests(tested)["pvalue"].iloc[-1]
    except InputError:
        return _verdict(NOT_RUN, "The test needs a proper maximum that is not shrunk.")
    if np.isnan(pvalue):
        text = "The model lets them change already, or the test's own fit failed."
        return _verdict(NOT_RUN, text)
    p = p_in_words(pvalue)
    if pvalue < policy.CHECK_LEVEL:
        text = f"The effects seem to change with time ({p}), so a ratio is only an average."
        return _verdict(FAILED, text)
    return _verdict(PASSED, f"There is no sign that the effects change with time ({p}).")


def _check_of_linearity(fit: FittedModel, names: Names) -> Verdict:
    """Test the terms that the model holds straight, with Bonferroni's correction."""
    try:
        pvalues = linearity_tests(fit, only_straight=True)["pvalue"].dropna()
    except InputError as error:
        return NOT_RUN, [note_of(error)]
    if pvalues.empty:
        return _verdict(NOT_RUN, "The model holds no continuous effect straight.")
    curved = pvalues[pvalues * len(pvalues) < policy.CHECK_LEVEL]
    if curved.empty:
        tested = listed(map(names.column, pvalues.index))
        return _verdict(PASSED, f"There is no sign of a curved effect of {tested}.")
    return FAILED, [
        Note(
            "curved_effect",
            f"The effect of {names.column(name)} seems to be curved ({p_in_words(pvalue)}), but "
            "the model holds it straight.",
            remedy=f"The term s({name}) would let it bend.",
        )
        for name, pvalue in curved.items()
    ]


def _check_of_events(fit: FittedModel) -> Verdict:
    if doubts := too_few_events(fit.design):
        return FAILED, doubts
    events = f"{fit.n_events:,} events"
    parameters = f"{fit.n_parameters:.0f} parameters"
    if fit.n_events < policy.EVENTS_PER_PARAMETER * fit.n_parameters:
        return _verdict(FAILED, f"{events} are few for {parameters}.")
    return _verdict(PASSED, f"There are {events} for {parameters}.")


def _check_of_dropped_rows(fit: FittedModel) -> Verdict:
    dropped = fit.design.n_dropped
    total = dropped + len(fit.design.frame)
    if not dropped:
        return _verdict(PASSED, "The fit used every row.")
    text = f"The fit left out {dropped:,} of {total:,} rows"
    if dropped > policy.MANY_DROPPED * total:
        return _verdict(FAILED, f"{text}, which may bias the results.")
    return _verdict(PASSED, f"{text}.")


def checks_of(
    fit: FittedModel, maximum: Verdict, envelope: EnvelopeValues | InputError, names: Names
) -> list[Check]:
    return [
        Check("A sound maximum", *maximum),
        Check("Fit to the data", *_check_of_envelope(fit, envelope)),
        Check("Effects constant in time", *_check_of_constant_effects(fit)),
        Check("Straight effects", *_check_of_linearity(fit, names)),
        Check("Enough events", *_check_of_events(fit)),
        Check("Few rows lost", *_check_of_dropped_rows(fit)),
    ]
