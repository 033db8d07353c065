"""What speaks for and against a result, check by check."""

from typing import NamedTuple

from lbsurv.design.covariate_doubts import too_few_events
from lbsurv.diagnostics.envelope import EnvelopeValues
from lbsurv.errors import InputError, listed
from lbsurv.families.wrappers import HAZARD
from lbsurv.fitting.averaged_fit import MUCH_WEIGHT, AveragedFit, members_cautions
from lbsurv.fitting.cautions import doubts_to_warn_of, harmful_shrinking
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.inference.linearity import linearity_tests
from lbsurv.inference.time_varying import effect_tests
from lbsurv.reporting.interval_notes import rejected_sigma
from lbsurv.reporting.names import Names

PASSED, FAILED, NOT_RUN = "passed", "failed", "not run"
_LEVEL, _EVENTS_PER_PARAMETER, _MANY_DROPPED = 0.05, 5, 0.1


class Check(NamedTuple):
    name: str
    outcome: str
    detail: str
    transition: str = ""


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.2g}"


def _maximum(fit: Fit) -> tuple[str, str]:
    estimate = fit.estimate
    if isinstance(fit, AveragedFit):
        doubts = members_cautions(fit, MUCH_WEIGHT)
        return (
            (FAILED, " ".join(doubts))
            if doubts
            else (PASSED, "No doubtful member has much weight.")
        )
    doubts = [estimate.explanation * (estimate.status != INTERIOR), harmful_shrinking(fit)]
    doubts += ["A feature of the fitted hazard rests on very few events."] * bool(
        estimate.modes[0].rests_on
    )
    doubts.append(rejected_sigma(fit))
    if doubts := list(filter(None, doubts + doubts_to_warn_of(fit.problem, estimate.theta))):
        return FAILED, " ".join(doubts)
    return PASSED, "The likelihood has a proper maximum."


def _agreement(envelope: EnvelopeValues | InputError) -> tuple[str, str]:
    if isinstance(envelope, InputError):
        return NOT_RUN, str(envelope)
    if envelope.pvalue <= _LEVEL:
        return (
            FAILED,
            f"The data depart from the model by more than chance explains ({_p(envelope.pvalue)}).",
        )
    return PASSED, f"The data look like samples from the model ({_p(envelope.pvalue)})."


def _constancy(fit: Fit) -> tuple[str, str]:
    if not fit.design.covariate_names:
        return NOT_RUN, "There are no covariates."
    if isinstance(fit, AveragedFit):
        # It shows hazard ratios, so those are what should be constant.
        members = fit.for_limits.members
        members = [m for m in members if m[1].problem.family.effect == HAZARD and not m[1].pseudo]
        if not members:
            return NOT_RUN, "The test needs an unshrunk member with proportional hazards."
        fit = max(members, key=lambda member: member[0])[1]
    try:
        pvalue = effect_tests(fit)["pvalue"].iloc[-1]
    except InputError:
        return NOT_RUN, "The test needs a proper maximum that is not shrunk."
    if pvalue < _LEVEL:
        return (
            FAILED,
            f"The effects seem to change with time ({_p(pvalue)}), so a ratio is only an average.",
        )
    if pvalue >= _LEVEL:
        return PASSED, f"There is no sign that the effects change with time ({_p(pvalue)})."
    return NOT_RUN, "The model lets them change already, or the test's own fit failed."


def _straightness(fit: Fit, names: Names) -> tuple[str, str]:
    """Only the terms that the model holds straight, with Bonferroni's correction."""
    try:
        pvalues = linearity_tests(fit, only_straight=True)["pvalue"].dropna()
    except InputError as error:
        return NOT_RUN, str(error)
    if pvalues.empty:
        return NOT_RUN, "The model holds no continuous effect straight."
    if (curved := pvalues[pvalues * len(pvalues) < _LEVEL]).empty:
        return (
            PASSED,
            f"There is no sign of a curved effect of {listed(map(names.column, pvalues.index))}.",
        )
    return FAILED, " ".join(
        f"The effect of {names.column(name)} seems to be curved ({_p(pvalue)}), but the model "
        f"holds it straight. The term s({name}) would let it bend."
        for name, pvalue in curved.items()
    )


def _events(fit: Fit) -> tuple[str, str]:
    counts = f"{fit.n_events:,} events", f"{fit.n_parameters:.0f} parameters"
    if doubts := too_few_events(fit.design):
        return FAILED, " ".join(doubts)
    if fit.n_events < _EVENTS_PER_PARAMETER * fit.n_parameters:
        return FAILED, "{} are few for {}.".format(*counts)
    return PASSED, "There are {} for {}.".format(*counts)


def _completeness(fit: Fit) -> tuple[str, str]:
    dropped, total = fit.design.n_dropped, fit.design.n_dropped + len(fit.design.frame)
    text = (
        f"The fit left out {dropped:,} of {total:,} rows" if dropped else "The fit used every row"
    )
    if dropped > _MANY_DROPPED * total:
        return FAILED, f"{text}, which may bias the results."
    return PASSED, f"{text}."


def checks_of(fit: Fit, envelope: EnvelopeValues | InputError, names: Names) -> list[Check]:
    return [
        Check("A sound maximum", *_maximum(fit)),
        Check("Fit to the data", *_agreement(envelope)),
        Check("Effects constant in time", *_constancy(fit)),
        Check("Straight effects", *_straightness(fit, names)),
        Check("Enough events", *_events(fit)),
        Check("Few rows lost", *_completeness(fit)),
    ]
