"""From a problem to its estimate: search, pick the maximum that counts, and describe it."""

from collections.abc import Mapping

import numpy as np

from lbsurv.design.covariates import LOCATION
from lbsurv.errors import InputError
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Report
from lbsurv.numerics.autodiff import Array
from lbsurv.search.candidates import SAME_MAXIMUM
from lbsurv.search.initial_fit import CONCAVE_ANCHOR, Pilot
from lbsurv.search.local_maximum import Summit
from lbsurv.search.nested_search import Lineage, Outcome, concave_summit
from lbsurv.search.objective import Surface
from lbsurv.search.subsamples import Samples
from lbsurv.verdict.estimate import DEGENERATE, REGULAR, Estimate, Mode
from lbsurv.verdict.explanation import explain, notes_on
from lbsurv.verdict.fragility import events_behind_feature, events_pinning_slopes


def _free_slopes(surface: Surface) -> Array:
    """Which of the location's slopes the user has left alone."""
    return ~np.isin(surface.slope_indices, list(surface.bases[LOCATION].kept.values()))


def _pinning(summit: Summit, pilot: Pilot | None) -> int:
    surface, free = summit.surface, _free_slopes(summit.surface)
    if pilot is None or not summit.point.converged[0]:
        return 0
    root = summit.root()[surface.slope_indices[free]] * np.sqrt(surface.unit_weight)
    pilot_root = np.linalg.cholesky(pilot.slope_root[free] @ pilot.slope_root[free].T)
    return events_pinning_slopes(surface, summit.x, root, pilot_root)


def _describe(summit: Summit, pilot: Pilot | None) -> Mode:
    surface, limits = summit.surface, summit.limits()
    status = summit.status(limits)
    return Mode(
        surface.to_theta(summit.point.x)[0],
        summit.llf,
        status,
        tuple(dict.fromkeys(name for limit in limits for name in limit.names)),
        (_pinning(summit, pilot) or events_behind_feature(surface, summit.x))
        if status in REGULAR
        else 0,
    )


def _widening(summits: list[Summit], modes: list[Mode], pilot: Pilot | None) -> Array:
    """Where a spike pins the slopes, their errors at the best smooth maximum, or else the
    pilot's."""
    surface = summits[0].surface
    if pilot is None or not (modes[0].rests_on and _pinning(summits[0], pilot)):
        return np.zeros((len(modes[0].theta), 0))
    free = _free_slopes(surface)
    slopes = surface.slope_indices[free]
    smooth = (
        s for s, m in zip(summits, modes, strict=True) if m.status in REGULAR and not m.rests_on
    )
    root = next(
        (s.root()[slopes] for s in smooth), pilot.slope_root[free] / np.sqrt(surface.unit_weight)
    )
    return surface.transform[:, slopes] @ root


def _estimate(
    summits: list[Summit],
    pilot: Pilot | None,
    sub_models: Mapping[str, tuple[float, int]],
    published: bool,
) -> Estimate:
    """The first summit is the fit."""
    best, problem = summits[0], summits[0].surface.problem
    modes = [_describe(summit, pilot) for summit in summits]
    widening = _widening(summits, modes, pilot)
    return Estimate(
        modes,
        best.covariance_root(),
        widening,
        best.unsettled(),
        best.surface.anchor,
        explain(
            Report(problem, published), modes[0], best.limits(), sub_models, bool(widening.size)
        ),
        notes_on(problem, modes),
    )


def _choose(outcome: Outcome) -> list[Summit]:
    """The highest regular maximum that no sub-model beats; else a degenerate one, else the top;
    followed by the other distinct maxima."""
    candidates = list(outcome.summits())
    if not candidates:
        raise InputError(
            f"The likelihood of {outcome.surface.problem.family.name} could not be evaluated at "
            "any start. Check fixed=, bounds= and any offset; for a family of your own, run "
            "families.check."
        )
    best, _ = max(
        candidates, key=lambda c: (c[1], c[0].status(c[0].limits()) == DEGENERATE, c[0].value)
    )
    others: list[Summit] = []
    for summit, _ in sorted(candidates, key=lambda c: -c[0].value):
        is_new = all(abs(summit.value - seen.value) > SAME_MAXIMUM for seen in (best, *others))
        if is_new and (summit.point.converged[0] or summit.value > best.value):
            others.append(summit)
    return [best, *others]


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
    if summit := concave_summit(surface):
        return _estimate([summit], None, {}, published)
    samples = Samples.of(surface, effort)
    outcome = Lineage(samples, seed, effort, {}).run(start)
    sub_models = {
        sub.name: (top.llf, problem.n_free - sub.problem.n_free) for sub, top in outcome.sub_models
    }
    return _estimate(_choose(outcome), samples.pilot, sub_models, published)
