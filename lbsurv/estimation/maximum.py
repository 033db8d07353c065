"""From a problem to its estimate: search, pick the maximum that counts, and describe it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lbsurv.errors import InputError
from lbsurv.estimation.estimate import DEGENERATE, REGULAR, Estimate, Limit, Mode
from lbsurv.estimation.explanation import explain, notes_on
from lbsurv.estimation.fragility import events_behind_feature
from lbsurv.estimation.limits import Summit
from lbsurv.estimation.pilot import CONCAVE_ANCHOR, climb_concave, run_pilot
from lbsurv.estimation.problem import Problem
from lbsurv.estimation.peaks import SAME_MAXIMUM, Peaks
from lbsurv.estimation.report import Report
from lbsurv.estimation.search import Search
from lbsurv.estimation.surface import Surface

_MOST_MODES = 10


def _describe(summit: Summit) -> tuple[Mode, list[Limit]]:
    surface, limits = summit.surface, summit.limits()
    status = summit.status(limits)
    return Mode(
        surface.to_theta(summit.point.x)[0],
        float(summit.value * surface.unit_weight + surface.penalty(summit.point.x)[0]),
        status,
        tuple(dict.fromkeys(name for limit in limits for name in limit.names)),
        events_behind_feature(surface, summit.x) if status in REGULAR else 0,
    ), limits


def _estimate(
    best: Summit, others: list[Summit], sub_models: Mapping[str, tuple[float, int]], published: bool
) -> Estimate:
    problem = best.surface.problem
    fit, limits = _describe(best)
    modes = [fit, *(_describe(summit)[0] for summit in others)]
    explanation = explain(Report(problem, published), fit, limits, sub_models)
    return Estimate(
        modes,
        best.covariance_root(),
        best.unsettled(),
        best.surface.anchor,
        explanation,
        notes_on(problem, modes),
    )


def _choose(surface: Surface, peaks: Peaks) -> tuple[Summit, list[Summit]]:
    """The highest regular maximum that no sub-model beats; else a degenerate one; else the top."""
    full = peaks.model == 0
    floor = peaks.value[~full & peaks.regular].max(initial=-np.inf) - 1e-5
    counted = full & (peaks.value >= floor)
    order = [
        *peaks.distinct(counted & peaks.regular, _MOST_MODES),
        *peaks.distinct(full & peaks.converged & peaks.wall, 2),
        *peaks.distinct(counted & ~peaks.converged, 1),
    ] or list(peaks.distinct(full, 1))
    if not order:
        raise InputError(
            f"The likelihood of {surface.problem.family.name} could not be evaluated at any start. "
            "Check fixed=, bounds= and any offset; for a family of your own, run families.check."
        )
    summits, best = [], None
    for row in order:
        summit = Summit.settle(surface, peaks[[row]], thorough=best is None)
        if best is None and summit.status(summit.limits()) in REGULAR:
            best = summit
        summits.append(summit)
    best = best or max(summits, key=lambda s: (s.status(s.limits()) == DEGENERATE, s.value))
    others: list[Summit] = []
    for summit in sorted(summits, key=lambda s: -s.value):
        is_new = all(abs(summit.value - seen.value) > SAME_MAXIMUM for seen in (best, *others))
        if is_new and (summit.point.converged[0] or summit.value > best.value):
            others.append(summit)
    return best, others


def find_maximum(
    problem: Problem,
    start: Mapping[str, float] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    published: bool = False,
) -> Estimate:
    """`start` adds a start, on the link scales; `effort` multiplies the number of starts.
    With `published`, the explanation uses the paper's names."""
    surface = Surface.of(problem, CONCAVE_ANCHOR, straighten=False)
    if problem.family.concave and len(surface.bases) == 1:
        point = climb_concave(surface)
        if point.converged[0]:
            return _estimate(Summit.settle(surface, point, thorough=False), [], {}, published)
    pilot = run_pilot(surface)
    search = Search(replace(surface, anchor=pilot.anchor, straighten=True), pilot, seed, effort)
    peaks = search.run(start or {})
    best, others = _choose(search.surface, peaks)
    sub_models = {}
    for row in np.flatnonzero((peaks.model > 0) & peaks.regular):
        llf = peaks.value[row] * surface.unit_weight + search.surface.penalty(peaks.x[[row]])[0]
        pinned = search.models.held[peaks.model[row]] & (surface.chart.lower < surface.chart.upper)
        sub_models[search.models.names[peaks.model[row]]] = (float(llf), int(pinned.sum()))
    return _estimate(best, others, sub_models, published)
