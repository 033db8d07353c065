"""Fits that need one start: the concave families, and the Weibull fit that scales the search."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from lbsurv.design.covariates import LOCATION
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.design.risk_table import RiskTable
from lbsurv.families.baselines import weibull
from lbsurv.families.family import SIGMA
from lbsurv.families.wrappers import CURE, EFFECT
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points
from lbsurv.search.coordinates import SHARPNESS_LIMIT, Anchor
from lbsurv.search.objective import Objective

# Where a concave fit is the yardstick, its own sigma stops here: the model then fits exactly.
_LEAST_SIGMA = 1e-8
CONCAVE_ANCHOR = Anchor(0.0, float(-np.log(_LEAST_SIGMA * SHARPNESS_LIMIT)))
_WARM_UP_ROWS = 20_000
_INITIAL_STEPS, _FAINT_CURE = 40, -4.0


@dataclass(frozen=True)
class InitialFit:
    """`coefficients` are the location's, in the objective's basis; `slope_root` is a factor of the
    covariance of its slopes."""

    anchor: Anchor
    coefficients: Array
    slope_factor: Array
    # Where the model has an effect on the hazard or odds, or a cure: their coefficients by key in
    # a Weibull fit that has them too, and the anchor around which to spread the starts.
    wrapped: dict[str, Array] = field(default_factory=dict)
    start_anchor: Anchor | None = None


def _least_squares_start(objective: Objective) -> Array:
    data, coordinates, basis = objective.lifetimes, objective.coordinates, objective.bases[LOCATION]
    share = data.weight / data.weight.sum()
    start, where = np.zeros(len(coordinates.axes)), coordinates.slices[LOCATION]
    residual = data.log_time - objective.time_offset
    start[where] = np.clip(
        (share * residual) @ basis.matrix, coordinates.lower[where], coordinates.upper[where]
    )
    residual = residual - basis.matrix @ start[where]
    spread = float(np.sqrt(share @ residual**2))
    # No row may start far up the steep side of the Weibull's log-likelihood.
    spread = max(spread, residual.max() / 4, 1e-3 if data.exact.any() else 0.1)
    if SIGMA in coordinates.slices:
        where = coordinates.slices[SIGMA]
        start[where] = np.log(spread) * (
            objective.bases[SIGMA].means if SIGMA in objective.bases else 1
        )
    elif basis.has_level:
        start[0] += max(residual.max() - 2, 0)
    return coordinates.from_linear(start[None])


def warmed_up(objective: Objective, starts: Array, max_steps: int = 15) -> Array:
    """On many rows, the distinct maxima to which the starts lead on a sample of them, if all are
    well determined there."""
    if (n_rows := len(objective.lifetimes)) <= 3 * _WARM_UP_ROWS:
        return starts
    rows = np.linspace(0, n_rows - 1, min(_WARM_UP_ROWS, n_rows // 10)).astype(int)
    sample = objective.on_rows(rows, objective.lifetimes.weight[rows])
    warm = sample.maximise(starts, tolerance=1e-3, max_steps=max_steps)
    if not (warm.converged.all() and np.linalg.eigvalsh(-warm.hessian).min() > 10):
        return starts
    order = np.argsort(-warm.value)
    return warm.x[order[np.diff(warm.value[order], prepend=np.inf) < -1e-2]]


def maximise_concave(objective: Objective, tolerance: float = 1e-13) -> Points:
    """The maximum of a likelihood that has only one."""
    start = warmed_up(objective, _least_squares_start(objective))
    return objective.maximise(start, tolerance=tolerance)


def _plain_fit(objective: Objective) -> InitialFit:
    """A Weibull with covariates only if they multiply time, and no background or upper limit."""
    problem, basis = objective.problem, objective.bases[LOCATION]
    covariates = replace(
        problem.covariates, columns={LOCATION: problem.names_by_key[LOCATION]}, offset_key=LOCATION
    )
    offset = objective.offset * problem.offsets_time
    bounds = {
        name: problem.bounds[name]
        for name in covariates.columns[LOCATION]
        if name in problem.bounds
    }
    plain = replace(
        problem,
        family=weibull,
        covariates=covariates,
        bounds=bounds,
        penalty=0.0,
        lifetimes=problem.lifetimes.plain(),
    )
    initial = replace(
        objective,
        problem=plain,
        bases={LOCATION: basis},
        lifetimes=objective.lifetimes.plain(),
        offset=offset,
        anchor=CONCAVE_ANCHOR,
        straighten=False,
    )
    found, slopes = maximise_concave(initial, tolerance=1e-9), objective.slope_indices
    coefficients, log_shape = found.x[0, :-1], -found.x[0, -1]
    curvature, axes = np.linalg.eigh(-np.nan_to_num(found.hessian[0])[np.ix_(slopes, slopes)])
    data = objective.lifetimes
    ends = np.where(data.right, data.log_lower, data.log_upper)
    adjusted = initial.residuals(ends, coefficients) + basis.means @ coefficients
    if bounds and not basis.has_level:
        # A fixed intercept would distort the shape, which is meant to describe the data.
        location_only = replace(
            covariates,
            matrices={LOCATION: covariates.matrices[LOCATION]},
            offset=covariates.offset * problem.offsets_time,
        )
        log_shape = _plain_fit(
            Objective.of(replace(plain, bounds={}, covariates=location_only), CONCAVE_ANCHOR)
        ).anchor.log_shape
    return InitialFit(
        Anchor(float(adjusted.max()), float(log_shape)),
        coefficients,
        axes / np.sqrt(np.maximum(curvature, 1.0)),
    )


def cure_starts(data: Lifetimes) -> list[float]:
    """Logits of a cured share just under the last Kaplan-Meier value, and of two smaller ones."""
    last = np.clip(RiskTable.of_lifetimes(data).survival[-1], 0.05, 1 - 1e-6)
    return [float(special.logit(share)) for share in (last - 0.02 * (1 - last), last**2, last / 8)]


def _wrapped_fit(objective: Objective, plain: InitialFit) -> InitialFit:
    """The Weibull with the model's effect and cure, which tells the starts where to gather."""
    problem, data = objective.problem, objective.lifetimes
    family = replace(weibull, effect=problem.family.effect, wrappers=problem.family.wrappers)
    keys = [key for key in objective.bases if key in (LOCATION, EFFECT, CURE)]
    given = problem.covariates
    covariates = replace(
        given,
        matrices={k: given.matrices[k] for k in keys},
        columns={k: given.columns[k] for k in keys},
    )
    # Names are this family's own only for coefficients, and the starts need no other bounds.
    names = [name for key in keys for name in problem.names_by_key[key]]
    bounds = {name: ends for name, ends in problem.bounds.items() if name in (*names, CURE)}
    own = replace(problem, family=family, covariates=covariates, bounds=bounds, penalty=0.0)
    objective = replace(
        objective,
        problem=own,
        # Right truncation can let the fit drift so far that no other family follows it.
        lifetimes=replace(data, log_right_truncation=None),
        bases={k: objective.bases[k] for k in keys},
        anchor=plain.anchor,
        straighten=True,
    )
    coordinates = objective.coordinates
    linear = np.zeros((1, len(coordinates.axes)))
    linear[0, coordinates.slices[LOCATION]] = plain.coefficients
    linear[0, coordinates.slices[SIGMA]] = -plain.anchor.log_shape
    if family.cure_type:
        shares = cure_starts(data)
        linear = np.repeat(linear, len(shares), 0)
        linear[:, coordinates.slices[CURE]] = np.outer(shares, coordinates.means(CURE))
        if objective.bases[LOCATION].has_level:
            # The first start takes the failures for all that there will be, and the last does not.
            events = (data.log_time - objective.time_offset)[data.event]
            linear[:2, 1 : len(plain.coefficients)] *= [[0.0], [0.5]]
            linear[:2, 0] = np.average(events, weights=data.weight[data.event]) + np.array(
                [0.3, 0.8]
            ) * np.exp(-plain.anchor.log_shape)
    found = objective.maximise(coordinates.from_linear(linear), None, 1e-3, _INITIAL_STEPS)
    best = coordinates.to_linear(found.x[[np.argmax(found.value)]])[0]
    if not (np.isfinite(found.value).any() and np.isfinite(best).all()):
        best = linear[0]
    wrapped = {key: best[coordinates.slices[key]] for key in (EFFECT, CURE) if key in family.shapes}
    coefficients, log_shape = (
        best[coordinates.slices[LOCATION]],
        -best[coordinates.slices[SIGMA]][0],
    )
    log_time = plain.anchor.log_time
    if family.cure_type:
        level = coordinates.means(CURE) @ wrapped[CURE]
        if level < _FAINT_CURE:
            # The slopes of a share that is all but 0 mean nothing.
            wrapped[CURE] = _FAINT_CURE * coordinates.means(CURE)
        wrapped[CURE] = np.clip(wrapped[CURE], _FAINT_CURE, -_FAINT_CURE)
        log_time = min(
            log_time, objective.bases[LOCATION].means @ coefficients + np.exp(-log_shape)
        )
    start_anchor = Anchor(
        float(log_time),
        float(np.clip(log_shape, plain.anchor.log_shape - 1, plain.anchor.log_shape + 2)),
    )
    return replace(plain, coefficients=coefficients, wrapped=wrapped, start_anchor=start_anchor)


def initial_fit(objective: Objective) -> InitialFit:
    plain = _plain_fit(objective)
    return _wrapped_fit(objective, plain) if objective.problem.family.wrappers else plain
