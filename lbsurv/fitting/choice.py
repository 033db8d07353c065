"""From a problem to its estimate: search, pick the maximum that counts, and describe it."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from lbsurv.errors import InputError
from lbsurv.fitting.boundaries import (
    boundaries_of,
    covariance_factor,
    status_of,
    undetermined_directions,
)
from lbsurv.fitting.drift import slope_drift
from lbsurv.fitting.estimate import DEGENERATE, REGULAR, Boundary, Estimate, Mode
from lbsurv.fitting.explanation import SubModels, explain, notes_on
from lbsurv.fitting.fragility import events_behind_feature
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array
from lbsurv.search.candidates import SAME_MAXIMUM
from lbsurv.search.frailty_search import search_frailty, with_positive_variance_tried
from lbsurv.search.initial_fit import CONCAVE_ANCHOR
from lbsurv.search.local_maximum import LocalMaximum
from lbsurv.search.nested_search import NestedSearch, Searches, SearchResult, concave_maximum
from lbsurv.search.objective import Objective
from lbsurv.search.reduced import Reduced
from lbsurv.search.spline_search import search_spline
from lbsurv.search.sub_models import identity_of
from lbsurv.search.subsamples import Subsamples
from lbsurv.search.threshold_search import search_threshold
from lbsurv.search.twin_terms import with_terms_ordered


def _describe(maximum: LocalMaximum, boundaries: list[Boundary]) -> Mode:
    objective = maximum.objective
    status = status_of(maximum, boundaries)
    return Mode(
        objective.to_theta(maximum.point.x)[0],
        maximum.llf,
        status,
        tuple(dict.fromkeys(name for boundary in boundaries for name in boundary.names)),
        events_behind_feature(objective, maximum.x) if status in REGULAR else 0,
    )


def _estimate(maxima: list[LocalMaximum], sub_models: SubModels, published: bool) -> Estimate:
    """Describe the maxima, of which the first is the fit."""
    best = maxima[0]
    problem = best.objective.problem
    boundaries = [boundaries_of(maximum) for maximum in maxima]
    modes = [_describe(*pair) for pair in zip(maxima, boundaries, strict=True)]
    cov_factor = covariance_factor(best)
    drift = slope_drift(best, modes[0], boundaries[0], cov_factor)
    explanation, warning = explain(
        Reported(problem, published), modes[0], boundaries[0], sub_models, drift
    )
    return Estimate(
        modes,
        cov_factor,
        undetermined_directions(best),
        best.objective.anchor,
        explanation,
        notes_on(problem, modes),
        warning,
    )


def estimate_at(maximum: LocalMaximum, published: bool) -> Estimate:
    """Describe the end of one run as the fit, with no search."""
    return _estimate([maximum], {}, published)


def _preference(candidate: tuple[LocalMaximum, bool]) -> tuple[bool, bool, float]:
    """Return a key that is greatest for the maximum that should be the fit."""
    maximum, is_regular_fit = candidate
    is_degenerate = status_of(maximum, boundaries_of(maximum)) == DEGENERATE
    return is_regular_fit, is_degenerate, maximum.value


def _choose(result: SearchResult) -> list[LocalMaximum]:
    """Return the maximum that is the fit, followed by the other distinct maxima.

    The fit is the highest regular maximum that no sub-model beats. Failing that it is a degenerate
    one, and failing that the highest point.
    """
    candidates = list(result.maxima())
    if not candidates:
        raise InputError(
            f"The likelihood of {result.objective.problem.family.name} could not be evaluated at "
            "any start. Check any offset, fixed value or bound; for a family of your own, run "
            "families.check."
        )
    best, _ = max(candidates, key=_preference)
    others: list[LocalMaximum] = []
    for maximum, _ in sorted(candidates, key=lambda candidate: -candidate[0].value):
        is_new = all(abs(maximum.value - seen.value) > SAME_MAXIMUM for seen in (best, *others))
        if is_new and (maximum.point.converged[0] or maximum.value > best.value):
            others.append(maximum)
    return [with_terms_ordered(maximum) for maximum in (best, *others)]


def _search(
    problem: Problem,
    start: Mapping[str, float] | None,
    seed: int,
    effort: float,
    short: bool,
    searches: Searches | None,
) -> tuple[list[LocalMaximum], dict[str, tuple[float, int]]]:
    """Run the search that suits the family.

    Return the maxima and, by name, each sub-model's log-likelihood and number of constraints.
    """

    def maxima_of(simpler: Problem) -> list[LocalMaximum]:
        return _search(simpler, None, seed, effort, short, searches)[0]

    def chosen(result: SearchResult) -> list[LocalMaximum]:
        """Bounds that widen the box must not lose the maximum that the default box has."""
        bounds = result.objective.coordinates.bounds_within_default_box()
        if bounds is not None:
            inner = maxima_of(replace(problem, bounds=bounds))[0]
            if inner.is_regular:
                result = result.not_below(inner.objective.to_theta(inner.point.x))
        return _choose(result)

    if problem.family.frailty:
        return chosen(search_frailty(problem, maxima_of, start, short)), {}
    if problem.family.spline:
        return chosen(search_spline(problem, start, effort)), {}
    if problem.family.thresholds:
        return chosen(search_threshold(problem, maxima_of, start)), {}
    objective = Objective.of(problem, CONCAVE_ANCHOR, straighten=False)
    if maximum := concave_maximum(objective):
        return [maximum], {}
    if searches is None or short:
        searches = {}
    # Users rely on a standard family to give one answer, whatever else a seed is set for.
    search_seed = 0 if problem.family.concave else seed
    identity = identity_of(problem)
    if identity not in searches:
        searches[identity] = NestedSearch(
            Subsamples.of(objective, effort), search_seed, effort, searches, short
        )
    search = searches[identity]
    result = search.run(start) if start else search.result
    sub_models = {
        sub_model.name: (sub_maximum.llf, problem.n_free - sub_model.problem.n_free)
        for sub_model, sub_maximum in result.sub_models
    }
    return chosen(result), sub_models


def find_penalised_maximum(
    problem: Problem,
    pilot: Callable[[], Array],
    start: Mapping[str, float] | None,
    seed: int,
    short: bool,
) -> tuple[Estimate, Mapping[str, float]]:
    """The estimate, and the precisions of the priors. `pilot` gives the main formula's penalised
    coefficients in a simpler model."""
    reduced = Reduced.of(problem, pilot)
    start = {name: value for name, value in (start or {}).items() if name in reduced.problem.names}
    reduced_maxima, _ = _search(
        reduced.problem, start, seed, effort=1.0, short=short, searches=None
    )
    result = reduced.maximise_original(reduced_maxima)
    maxima = _choose(with_positive_variance_tried(result))
    return _estimate(maxima, {}, published=False), maxima[0].objective.problem.precisions


def find_maximum(
    problem: Problem,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    published: bool = False,
    short: bool = False,
    searches: Searches | None = None,
) -> Estimate:
    """Return the maximum-likelihood estimate of a problem.

    `start` adds a start, on the link scales, and `effort` multiplies the number of starts. With
    `published`, the explanation uses the paper's names. A `short` search finds a good maximum
    quickly, but perhaps not the highest. Fits to the same rows with the same seed can share their
    `searches`.
    """
    maxima, sub_models = _search(problem, start, seed, effort, short, searches)
    return _estimate(maxima, sub_models, published)
