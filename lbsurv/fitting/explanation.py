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
# A point must be higher than the fit by this much in log-likelihood to be mentioned.
_NOTABLY_HIGHER = 0.01
_HIGHER_POINTS = {
    DEGENERATE: (
        "A degenerate point, a spike or wall on observed times, has a higher likelihood and "
        "was set aside"
    ),
    FAILED: "One run of the search passed this maximum without settling, so a higher one may exist",
}


def _describe_separation(boundary: Boundary, problem: Problem, names: str) -> str:
    if boundary.key != problem.main_key:
        return f"no events bear on {names}"
    slopes = [name for name in boundary.names if name not in (INTERCEPT, boundary.key)]
    covariates = listed(slopes) if slopes else INTERCEPT
    lack = "no events"
    if problem.lifetimes.left.any():
        lack += " (or only left-censored ones)"
    effect = "effect" if problem.family.effect == NORMAL else f"{problem.family.effect} ratio"
    return f"a group defined by {covariates} has {lack}, so its {effect} has no finite estimate"


def _describe_cure(boundary: Boundary, problem: Problem, names: str) -> str | None:
    """Return the clause for a boundary of the cured share, or None for any other."""
    is_at_zero = boundary.key == CURE and boundary.kind in ("zero", "lower")
    if is_at_zero and boundary.names[0] not in problem.bounds:
        share = "0" if boundary.kind == "zero" else "all but 0"
        return f"the cured share is {share} ({names})"
    is_flat = boundary.kind == "flat" and problem.family.cure_type
    if is_flat and set(boundary.names) <= set(problem.names_by_key[CURE]):
        return f"the cured share is 0 or 1 in a group, so {names} cannot be estimated"
    return None


def _describe_zero(boundary: Boundary, problem: Problem, names: str) -> str:
    if boundary.key == VARIANCE:
        return f"{VARIANCE} is 0, as the clusters differ no more than chance explains"
    if boundary.key in problem.family.thresholds:
        return f"{names} is 0"
    return f"{names} is 0, so its term has dropped out of the hazard"


def _describe(boundary: Boundary, reported: Reported, mode: Mode) -> str:
    """Return a clause that tells the user what has happened at a boundary."""
    problem = reported.problem
    family = problem.family
    shown = [name for name in reported.names if reported.source(name) in boundary.names]
    names = listed(shown)
    if boundary.key == LOCATION:
        published = family.location_parameter
    else:
        published = family.shapes[boundary.key].name

    if boundary.kind == "level":
        return "the spline would give a negative hazard between the events, and is held at 0 there"
    if boundary.kind == "separated":
        return _describe_separation(boundary, problem, names)
    if clause := _describe_cure(boundary, problem, names):
        return clause
    if boundary.kind == "zero":
        return _describe_zero(boundary, problem, names)
    if boundary.kind == "faded":
        lost = "" if reported.published else f", which leaves {names} undetermined"
        return f"the term with {published} vanishes{lost}"
    if boundary.kind == "idle":
        return f"{names} then has no effect"
    if boundary.kind == "flat":
        return f"the likelihood is flat along a combination of {names}"
    if boundary.kind == "wall":
        through = "" if published in shown else f" (through {published})"
        return f"{names} is at the limit of sharpness{through}"
    if boundary.key in problem.covariates.columns and boundary.names[0] not in problem.bounds:
        return f"{names} is at the {boundary.kind} limit of the search"

    side = boundary.kind
    if reported.published and family.shape_link(published, 1.0) < 0:
        # The paper's parameter falls as ours rises.
        side = "lower" if side == "upper" else "upper"
    value = reported.params(mode.theta)[reported.names.index(shown[0])]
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
    """Name the sub-model of best AIC among those that a likelihood-ratio test would keep.

    Also say how far it falls short. The two texts are empty if there is no such model.
    """
    deviances = {}
    for name, (sub_llf, fewer) in sub_models.items():
        deviance = 2 * (llf - sub_llf)
        if fewer and deviance < _CHI_SQUARE_95[min(fewer, len(_CHI_SQUARE_95)) - 1]:
            deviances[name] = deviance
    if not deviances:
        return "", ""
    best = min(deviances, key=lambda name: deviances[name] - 2 * sub_models[name][1])
    fewer = sub_models[best][1]
    parameters = "parameters" if fewer > 1 else "parameter"
    return (
        f"The simpler {_as_argument(problem, best)} does about as well",
        f"-2 log L higher by {max(deviances[best], 0):.2f}, with {fewer} {parameters} fewer",
    )


def _resolution_remedy(problem: Problem) -> list[str]:
    step = likely_resolution(problem, policy.HEAVY_TIES)
    if not step:
        return []
    return [f"pass resolution={step:.6g} if the many tied times were rounded to that"]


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
            note = Note(
                "status", headline, f"{reading}, and its interval says how large it could be."
            )
            return Explanation(note, _warning(problem, mode, causes, f"{reading}."))
    return None


def _are_users_bounds(problem: Problem, boundaries: list[Boundary]) -> bool:
    return all(name in problem.bounds for boundary in boundaries for name in boundary.names)


def _remedies(
    problem: Problem, mode: Mode, boundaries: list[Boundary], sub_models: SubModels
) -> list[str]:
    """Return the remedies for a fit's boundaries, from the best down."""
    kinds = {boundary.kind for boundary in boundaries}
    is_degenerate = mode.status == DEGENERATE
    is_stopped = bool(kinds & {"upper", "lower", "wall", "flat"})
    are_users_bounds = _are_users_bounds(problem, boundaries)
    rounding = _resolution_remedy(problem) if kinds - {"separated"} else []
    shapes = problem.family.generator_shapes

    remedies = []
    if "separated" in kinds:
        remedies.append("merge or remove that group")
        remedies.append("quote the one-sided limit from conf_int(method='profile')")
    if is_stopped and are_users_bounds:
        remedies.append("widen your bounds, unless you meant them")
    if is_degenerate:
        remedies += rounding
        remedies.append(_regular_family(problem, sub_models))
    if "level" in kinds:
        remedies.append("use fewer knots")
    if any(each.key == CURE and each.kind in ("zero", "lower") for each in boundaries):
        remedies.append("leave out cure=")
    if any(boundary.key in shapes for boundary in boundaries) or (is_degenerate and shapes):
        if problem.penalty:
            remedies.append("raise penalty=")
        else:
            remedies.append("pass penalty=0.25 to pull the generator's shapes in")
    if is_stopped and not are_users_bounds:
        remedies.append("set the parameter yourself with fixed= or bounds=")
    if not remedies:
        remedies.append("choose a family without that term")
    if not is_degenerate:
        remedies += rounding
    return remedies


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
    simpler, gap = "", ""
    if mode.status != DEGENERATE and kinds - {"separated"}:
        simpler, gap = _simpler_family(problem, mode.llf_log_time, sub_models)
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
    """Return the two-valued covariates that have one or two events on a side."""
    matrix = problem.covariates.matrices[problem.main_key]
    events = problem.lifetimes.event
    names = []
    for name, column in zip(problem.names_by_key[problem.main_key], matrix.T, strict=True):
        # The first few rows rule out most continuous covariates cheaply.
        if name == INTERCEPT or name in problem.bounds or len(set(column[:8].tolist())) > 2:
            continue
        low, high = column == column.min(), column == column.max()
        is_two_valued = (low != high).all()
        fewest = min(problem.units[events & low].sum(), problem.units[events & high].sum())
        if is_two_valued and 0 < fewest <= policy.FRAGILE_EVENTS:
            names.append(name)
    return names


def _events(count: int) -> str:
    return {1: "one event", 2: "two events"}.get(count, f"{count} events")


def _compared_with_fit(modes: list[Mode], row: int) -> str:
    gap = 2 * (modes[0].llf_log_time - modes[row].llf_log_time)
    direction = "higher" if gap > 0 else "lower"
    return f"row {row} of modes, -2 log L {direction} by {abs(gap):.2f}"


def _note_on_fragile_feature(modes: list[Mode]) -> Note:
    events = _events(modes[0].n_events_behind_feature)
    note = Note(
        "fragile_feature",
        f"A steep feature of the hazard rests on about {events}, "
        "so predictions near and beyond the extreme times are fragile.",
    )
    for row, mode in enumerate(modes):
        if mode.status in REGULAR and not mode.n_events_behind_feature:
            remedy = f"The best smoother maximum is {_compared_with_fit(modes, row)}."
            return replace(note, remedy=remedy)
    return replace(note, detail="No smoother maximum was found; consider a simpler family.")


def _notes_on_higher_points(modes: list[Mode]) -> list[Note]:
    """Mention the first degenerate point, and the first unfinished run, above the fit."""
    floor = modes[0].llf_log_time + _NOTABLY_HIGHER
    notes = []
    for status, description in _HIGHER_POINTS.items():
        for row, mode in enumerate(modes):
            if mode.status == status and mode.llf_log_time > floor:
                text = f"{description} ({_compared_with_fit(modes, row)})."
                notes.append(Note("higher_point", text, audience="analyst"))
                break
    return notes


def notes_on(problem: Problem, modes: list[Mode]) -> list[Note]:
    """Return what else a reader of the summary should know about this maximum and the others."""
    is_by_likelihood = problem.lifetimes.position is None
    n_events = problem.units[problem.lifetimes.event].sum()
    notes = []
    if n_events <= policy.FRAGILE_EVENTS:
        notes.append(Note("few_events", f"The whole fit rests on {_events(int(n_events))}."))
    else:
        if modes[0].n_events_behind_feature and is_by_likelihood:
            notes.append(_note_on_fragile_feature(modes))
        if names := _thin_groups(problem):
            text = f"The estimate for {listed(names)} rests on one or two events in a group."
            notes.append(Note("thin_group", text))
    if is_by_likelihood:
        notes += _notes_on_higher_points(modes)
    return notes
