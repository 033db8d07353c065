"""A fit's status in a practitioner's words: what happened, what can be trusted, what to do."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from lbsurv import policy
from lbsurv.design.covariates import INTERCEPT, LOCATION
from lbsurv.errors import listed
from lbsurv.families.catalogue import WITHOUT_CURE, entry_of
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.wrappers import CURE, NORMAL
from lbsurv.fitting.drift import Drift
from lbsurv.fitting.estimate import DEGENERATE, FAILED, INTERIOR, REGULAR, Boundary, Mode
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Reported
from lbsurv.model.ties import likely_resolution
from lbsurv.notes import Note, sentences

# 95% points of chi-square with 1 to 5 degrees of freedom.
_CHI_SQUARE_95 = (3.84, 5.99, 7.81, 9.49, 11.07)
# By name, each one's log-likelihood and how many parameters fewer it has.
SubModels = Mapping[str, tuple[float, int]]
_HOW_LARGE = "its interval says how large it could be"


def _describe(boundary: Boundary, reported: Reported, mode: Mode) -> str:
    problem, family = reported.problem, reported.problem.family
    shown = [name for name in reported.names if reported.source(name) in boundary.names]
    names = listed(shown)
    published = (
        family.location_parameter if boundary.key == LOCATION else family.shapes[boundary.key].name
    )
    if boundary.kind == "level":
        return "the spline would give a negative hazard between the events, and is held at 0 there"
    if boundary.kind == "separated":
        if boundary.key != problem.main_key:
            return f"no events bear on {names}"
        covariates = (
            listed(n for n in boundary.names if n not in (INTERCEPT, boundary.key)) or INTERCEPT
        )
        side = (
            "no events (or only left-censored ones)"
            if problem.lifetimes.left.any()
            else "no events"
        )
        effect = "effect" if family.effect == NORMAL else f"{family.effect} ratio"
        return f"a group defined by {covariates} has {side}, so its {effect} has no finite estimate"
    if (
        boundary.key == CURE
        and boundary.kind in ("zero", "lower")
        and boundary.names[0] not in problem.bounds
    ):
        return f"the cured share is {'0' if boundary.kind == 'zero' else 'all but 0'} ({names})"
    if (
        boundary.kind == "flat"
        and family.cure_type
        and set(boundary.names) <= set(problem.names_by_key[CURE])
    ):
        return f"the cured share is 0 or 1 in a group, so {names} cannot be estimated"
    if boundary.kind == "zero" and boundary.key == VARIANCE:
        return f"{VARIANCE} is 0, as the clusters differ no more than chance explains"
    if boundary.key in family.thresholds and boundary.kind == "zero":
        return f"{names} is 0"
    if boundary.kind == "zero":
        return f"{names} is 0, so its term has dropped out of the hazard"
    if boundary.kind == "faded":
        lost = "" if reported.published else f", which leaves {names} undetermined"
        return f"the term with {published} vanishes{lost}"
    if boundary.kind == "idle":
        return f"{names} then has no effect"
    if boundary.kind == "flat":
        return f"the likelihood is flat along a combination of {names}"
    value = reported.params(mode.theta)[reported.names.index(shown[0])]
    if boundary.kind == "wall":
        return f"{names} is at the limit of sharpness" + (
            f" (through {published})" if published not in shown else ""
        )
    if boundary.key in problem.covariates.columns and boundary.names[0] not in problem.bounds:
        return f"{names} is at the {boundary.kind} limit of the search"
    inverted = reported.published and family.shape_link(published, 1.0) < 0
    side = "upper" if (boundary.kind == "upper") != inverted else "lower"
    return f"{names} is at its {side} limit, {value:.4g}"


def _as_argument(problem: Problem, sub_model: str) -> str:
    is_family = entry_of(problem.family) and sub_model != WITHOUT_CURE
    return f"family={sub_model!r}" if is_family else sub_model


def _regular_family(problem: Problem, sub_models: SubModels) -> str:
    """The way out of a degenerate fit: of the sub-models with a maximum, that of best AIC."""
    remedy = "choose a family with fewer parameters"
    merits = {name: llf + fewer for name, (llf, fewer) in sub_models.items() if fewer}
    if not merits:
        return remedy
    best = _as_argument(problem, max(merits, key=merits.__getitem__))
    return f"{remedy}, such as {best}, which has a proper maximum"


def _simpler_family(problem: Problem, llf: float, sub_models: SubModels) -> tuple[str, str]:
    """The sub-model of best AIC among those that a likelihood-ratio test would keep, and how far it
    falls short."""
    close = {
        name: (2 * (llf - value), fewer)
        for name, (value, fewer) in sub_models.items()
        if fewer and 2 * (llf - value) < _CHI_SQUARE_95[min(fewer, 5) - 1]
    }
    if not close:
        return "", ""
    name = min(close, key=lambda n: close[n][0] - 2 * close[n][1])
    gap, fewer = close[name]
    return (
        f"The simpler {_as_argument(problem, name)} does about as well",
        f"-2 log L higher by {max(gap, 0):.2f}, with {fewer} parameter{'s' * (fewer > 1)} fewer",
    )


def _resolution_remedy(problem: Problem) -> list[str]:
    step = likely_resolution(problem, policy.HEAVY_TIES)
    return (
        [f"pass resolution={step:.6g} if the many tied times were rounded to that"] if step else []
    )


class Explanation(NamedTuple):
    """A status in full, for the summary; and its cause and best remedy, for the warning."""

    in_full: Note
    warning: Note | None = None


def _warning(problem: Problem, mode: Mode, cause: str, remedy: str) -> Note:
    headline = f"The {problem.family.name} fit has status {mode.status!r}: {cause}."
    return Note("status", headline, remedy=remedy)


def _plain_case(
    problem: Problem, mode: Mode, boundaries: list[Boundary], causes: str
) -> Explanation | None:
    """The explanation of a status that has one remedy, or needs none. None for any other."""
    kinds = [(boundary.kind, boundary.key) for boundary in boundaries]
    thresholds = problem.family.thresholds
    if mode.status == FAILED:
        cause = "the search reached no stationary point"
        remedy = "Do not use these estimates; choose a simpler family."
        more = "You could also remove terms, or bound the parameters that run away."
        note = Note("status", f"{cause.capitalize()}.", "", f"{remedy} {more}", audience="readers")
        return Explanation(note, _warning(problem, mode, cause, remedy))
    if problem.lifetimes.position is not None:
        headline = f"The sum of squares is least at a limit: {causes}."
        remedy = "Choose a simpler family, or fix that parameter."
        note = Note("status", headline, remedy=remedy, audience="readers")
        return Explanation(note, _warning(problem, mode, causes, remedy))
    if any(("wall", key) in kinds for key in thresholds):
        cause = "the threshold runs up to the first failure"
        note = Note(
            "status",
            f"No proper maximum was found: {cause}.",
            "Do not trust the estimates, their errors or the AIC.",
            "Remedies: choose the family without a threshold; or subtract a known one from the "
            "times.",
        )
        remedy = "Do not trust it; choose the family without a threshold."
        return Explanation(note, _warning(problem, mode, cause, remedy))
    for key, what in ((VARIANCE, "frailty"), *((key, "threshold") for key in thresholds)):
        if kinds == [("zero", key)]:
            headline = f"The maximum lies at a limit: {causes}."
            reading = f"The estimates are those without a {what}"
            note = Note("status", headline, f"{reading}, and {_HOW_LARGE}.")
            return Explanation(note, _warning(problem, mode, causes, f"{reading}."))
    return None


def _are_users_bounds(problem: Problem, boundaries: list[Boundary]) -> bool:
    return all(name in problem.bounds for boundary in boundaries for name in boundary.names)


def _remedies(
    problem: Problem, mode: Mode, boundaries: list[Boundary], sub_models: SubModels
) -> list[str]:
    """From the best down."""
    kinds, shapes, is_degenerate = (
        {boundary.kind for boundary in boundaries},
        problem.family.generator_shapes,
        mode.status == DEGENERATE,
    )
    is_stopped = bool(kinds & {"upper", "lower", "wall", "flat"})
    is_users = _are_users_bounds(problem, boundaries)
    rounding = _resolution_remedy(problem) * bool(kinds - {"separated"})
    found = {
        "merge or remove that group": "separated" in kinds,
        "quote the one-sided limit from conf_int(method='profile')": "separated" in kinds,
        "widen your bounds, unless you meant them": is_stopped and is_users,
        **dict.fromkeys(rounding * is_degenerate, True),
        _regular_family(problem, sub_models): is_degenerate,
        "use fewer knots": "level" in kinds,
        "leave out cure=": any(a.key == CURE and a.kind in ("zero", "lower") for a in boundaries),
        "raise penalty="
        if problem.penalty
        else "pass penalty=0.25 to pull the generator's shapes in": (
            any(boundary.key in shapes for boundary in boundaries) or bool(is_degenerate and shapes)
        ),
        "set the parameter yourself with fixed= or bounds=": is_stopped and not is_users,
    }
    remedies = [text for text, applies in found.items() if applies] or [
        "choose a family without that term"
    ]
    return list(dict.fromkeys(remedies + rounding))


def _drift_story(drift: Drift) -> str:
    return (
        f"The coefficient of {drift.slope} hangs on where the search ends: it is "
        f"{drift.before:.3g} here, and {drift.after:.3g} with {drift.shape} at "
        f"{drift.further:.3g}. The data do not settle it under this family."
    )


def _what_can_be_trusted(mode: Mode, kinds: set[str], causes: str, drift: Drift | None) -> Note:
    if mode.status == DEGENERATE:
        return Note(
            "status",
            f"No proper maximum was found: {causes}, and the density is building a spike or a "
            "wall on observed times.",
            "Do not trust the coefficients, their errors or the AIC.",
        )
    no_maximum = f"The likelihood has no interior maximum: {causes}."
    if drift:
        return Note("status", no_maximum, _drift_story(drift))
    if kinds <= {"separated", "zero", "faded", "idle", "level"}:
        return Note(
            "status",
            f"The maximum lies at a limit: {causes}.",
            "The other coefficients, and the fitted curves over the range of the data, can be "
            "trusted.",
        )
    return Note(
        "status",
        no_maximum,
        "The fitted curves can be trusted over the range of the data, but the coefficients may "
        "drift along the ridge: rely on their intervals, not on their standard errors.",
    )


def explain(
    reported: Reported,
    mode: Mode,
    boundaries: list[Boundary],
    sub_models: SubModels,
    drift: Drift | None,
) -> Explanation:
    """What the status of a maximum means, and what the user can do about it."""
    problem = reported.problem
    if mode.status == INTERIOR:
        if problem.lifetimes.position is not None:
            return Explanation(Note("status", "The sum of squares has a proper minimum."))
        proper = (
            "The score is zero and the information positive definite, so this is a proper maximum."
        )
        return Explanation(Note("status", proper))
    kinds = {boundary.kind for boundary in boundaries}
    described = [_describe(boundary, reported, mode) for boundary in boundaries]
    causes = "; ".join(described)
    if plain := _plain_case(problem, mode, boundaries, causes):
        return plain

    note = _what_can_be_trusted(mode, kinds, causes, drift)
    if "flat" in kinds and problem.lifetimes.right_truncated.all():
        truncation = (
            "Under right truncation that means that the data show only the start of the "
            "distribution, and cannot say what share of it they hold."
        )
        note = replace(note, detail=sentences(note.detail, truncation))

    # Along the ridge, the density piles up ever more sharply on the tied times.
    rounding = _resolution_remedy(problem) if drift else []
    remedies = list(dict.fromkeys(rounding + _remedies(problem, mode, boundaries, sub_models)))
    on_a_ridge = mode.status != DEGENERATE and kinds - {"separated"}
    simpler, gap = _simpler_family(problem, mode.llf_log_time, sub_models if on_a_ridge else {})
    all_remedies = f"Remedies: {'; or '.join(remedies)}."
    note = replace(note, remedy=f"{simpler} ({gap}). {all_remedies}" if simpler else all_remedies)

    if mode.status == DEGENERATE:
        cause = "the density builds a spike or a wall on observed times"
        return Explanation(note, _warning(problem, mode, cause, f"Do not trust it; {remedies[0]}."))
    is_users_choice = "separated" in kinds or _are_users_bounds(problem, boundaries)
    if simpler and not (is_users_choice or rounding):
        remedy = simpler
    else:
        remedy = remedies[0][0].upper() + remedies[0][1:]
    cause = described[0]
    if drift:
        cause += f", and the coefficient of {drift.slope} hangs on that"
    return Explanation(note, _warning(problem, mode, cause, f"{remedy}."))


def _thin_groups(problem: Problem) -> list[str]:
    """Two-valued covariates with one or two events on a side."""
    matrix, events = problem.covariates.matrices[problem.main_key], problem.lifetimes.event
    names = []
    for name, column in zip(problem.names_by_key[problem.main_key], matrix.T, strict=True):
        if name != INTERCEPT and len(set(column[:8].tolist())) <= 2 and name not in problem.bounds:
            low, high = column == column.min(), column == column.max()
            fewest = min(problem.units[events & low].sum(), problem.units[events & high].sum())
            if (low != high).all() and 0 < fewest <= policy.FRAGILE_EVENTS:
                names.append(name)
    return names


def _events(count: int) -> str:
    return {1: "one event", 2: "two events"}.get(count, f"{count} events")


def notes_on(problem: Problem, modes: list[Mode]) -> list[Note]:
    """What else a reader of the summary should know about this maximum and the others."""
    fit, notes = modes[0], []

    def compared(number: int) -> str:
        gap = 2 * (fit.llf_log_time - modes[number].llf_log_time)
        return (
            f"row {number} of modes, -2 log L {'higher' if gap > 0 else 'lower'} by {abs(gap):.2f}"
        )

    n_events = problem.units[problem.lifetimes.event].sum()
    if n_events <= policy.FRAGILE_EVENTS:
        notes.append(Note("few_events", f"The whole fit rests on {_events(int(n_events))}."))
    elif fit.rests_on and problem.lifetimes.position is None:
        smoother = [
            i for i, mode in enumerate(modes) if mode.status in REGULAR and not mode.rests_on
        ]
        note = Note(
            "fragile_feature",
            f"A steep feature of the hazard rests on about {_events(fit.rests_on)}, "
            "so predictions near and beyond the extreme times are fragile.",
        )
        if smoother:
            note = replace(note, remedy=f"The best smoother maximum is {compared(smoother[0])}.")
        else:
            note = replace(note, detail="No smoother maximum was found; consider a simpler family.")
        notes.append(note)
    if n_events > policy.FRAGILE_EVENTS and (names := _thin_groups(problem)):
        text = f"The estimate for {listed(names)} rests on one or two events in a group."
        notes.append(Note("thin_group", text))
    for status, story in (
        (
            DEGENERATE,
            "A degenerate point, a spike or wall on observed times, has a higher likelihood and "
            "was set aside",
        ),
        (FAILED, "One climb passed this maximum without settling, so there may be a higher one"),
    ):
        higher = [
            i
            for i, m in enumerate(modes)
            if m.status == status and m.llf_log_time > fit.llf_log_time + 0.01
        ]
        if higher and problem.lifetimes.position is None:
            notes.append(
                Note("higher_point", f"{story} ({compared(higher[0])}).", audience="analyst")
            )
    return notes
