"""The variances of the priors, from Laplace's approximation to the marginal likelihood.

Near a point, the likelihood of the penalised coefficients is taken as normal, with the other
parameters integrated out. The variances are maximised for that, at no cost in passes over the rows,
and the point then climbs on with the new penalty.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
from scipy import linalg, optimize

from lbsurv.design.covariates import Prior
from lbsurv.errors import InputError
from lbsurv.families.parameters import LOG_ZERO
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.newton import Points, maximise
from lbsurv.search.local_maximum import is_degenerate, is_flat
from lbsurv.search.objective import Objective

# The standard deviation of a covariate's log variance around its block's.
_DEPARTURE = 1.2
# A block's variance is measured in units of one over the norm of its information.
_MOST = 1e8
# Degrees of freedom for each event. With more, a model of time runs to a spread of 0.
_MOST_EDF, _RUNAWAY_EDF = 0.4, 0.5
# With fewer, they are not why a climb finds no regular maximum.
_HARMLESS_EDF = 0.1
# Information that grows so much comes from an edge of the density, where nothing is normal.
_CLIFF = 1e5
# The point has settled once it moves by less than this many squared standard errors.
_ROUNDS, _SETTLED = 20, 1e-2


@dataclass(frozen=True)
class _Normal:
    """The log-likelihood score @ b - b @ information @ b / 2, of coefficients over their scales."""

    score: Array
    information: Array

    @classmethod
    def near(cls, objective: Objective, point: Points, places: Array, units: Array) -> Self | None:
        """`places` are the penalised coordinates, and `units` their steps for each unit of b."""
        if not np.isfinite(point.value[0] + point.hessian.sum()):
            return None
        x, coordinates, problem = point.x[0], objective.coordinates, objective.problem
        penalty = problem.precision @ objective.transform**2 / objective.value_scale
        score, information = point.gradient[0] + penalty * x, -point.hessian[0] - np.diag(penalty)
        free = (x > np.maximum(coordinates.lower, LOG_ZERO)) & (x < coordinates.upper)
        # Shapes are held: the likelihood is far from normal in them and the coefficients jointly.
        free &= [axis.key in objective.bases for axis in coordinates.axes]
        free[places] = False
        values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
        cov_factor = vectors[:, ~is_flat(values)] / np.sqrt(values[~is_flat(values)])
        shared = information[np.ix_(places, free)] @ cov_factor
        own = (information[np.ix_(places, places)] - shared @ shared.T) * np.outer(units, units)
        if linalg.lapack.dpotrf(own + 1e-12 * np.trace(own) * np.eye(len(own)))[1]:
            values, vectors = np.linalg.eigh(own)
            own = (vectors * np.maximum(values, 0)) @ vectors.T
        score = (score[places] - shared @ (score[free] @ cov_factor)) * units + own @ (
            x[places] / units
        )
        weight = objective.value_scale / objective.weight_per_event
        return cls(score * weight, own * weight)

    def _factor(self, log_variance: Array) -> tuple[Array, Array]:
        """The prior spreads, and a Cholesky factor of the posterior precision in those units."""
        spread = np.exp(log_variance / 2)
        total = self.information * np.outer(spread, spread) + np.eye(len(spread))
        factor, has_failed = linalg.lapack.dpotrf(total)
        return spread, np.full(total.shape, np.nan) if has_failed else factor

    def marginal(self, log_variance: Array) -> tuple[float, Array, Array]:
        """The log marginal likelihood, and its derivatives by each coefficient's log variance."""
        spread, factor = self._factor(log_variance)
        cov_factor = linalg.lapack.dtrtri(factor)[0]
        covariance = cov_factor @ cov_factor.T
        mean = covariance @ (spread * self.score)
        moment = mean**2 + np.diag(covariance)
        value = (spread * self.score) @ mean / 2 - np.log(np.diag(factor)).sum()
        hessian = covariance * (np.outer(mean, mean) + covariance / 2) - np.diag(moment / 2)
        return value, (moment - 1) / 2, hessian

    def edf(self, log_variance: Array) -> float:
        cov_factor = linalg.lapack.dtrtri(self._factor(log_variance)[1])[0]
        return float(np.nan_to_num(len(cov_factor) - (cov_factor**2).sum(), nan=len(cov_factor)))

    def limited(self, log_variance: Array, most_edf: float) -> tuple[Array, float]:
        """Lowered together until their degrees of freedom are at most so many; and those."""
        if (edf := self.edf(log_variance)) <= most_edf:
            return log_variance, edf
        # The degrees of freedom are below the sum of the variances times their information.
        far = np.log(np.exp(log_variance) @ np.abs(np.diag(self.information)) / most_edf) + 1
        shift = optimize.brentq(
            lambda by: self.edf(log_variance - by) - most_edf, 0, far, xtol=1e-3
        )
        return log_variance - shift, most_edf


class _Variances:
    """A coefficient's log variance is its block's plus any departure of its owner."""

    def __init__(self, priors: list[Prior]) -> None:
        blocks = {prior.block: prior for prior in priors}
        owners = dict.fromkeys((p.block, p.owner) for p in priors if p.owner is not None)
        self._in_block = np.array([[p.block == block for block in blocks] for p in priors], float)
        in_owner = [[(p.block, p.owner) == owner for owner in owners] for p in priors]
        self._map = np.hstack([self._in_block, np.array(in_owner, float)])
        zeros, each = np.zeros(len(owners)), blocks.values()
        self._is_block = np.arange(self._map.shape[1]) < len(blocks)
        self._pull = ~self._is_block / _DEPARTURE**2
        self._doubt = np.r_[[prior.doubt for prior in each], zeros]
        self._lower = np.r_[np.log([prior.least for prior in each]), zeros - np.inf]
        self._upper = np.where(self._is_block, np.log(_MOST), np.inf)
        self._last = 2.0 * self._is_block

    def best(self, normal: _Normal) -> Array:
        """Each coefficient's log variance."""
        squares = ((self._in_block.T @ normal.information**2) * self._in_block.T).sum(1)
        usual = self._in_block @ -np.log(np.maximum(squares, 1e-12)) / 2

        def at(x: Array) -> tuple[float, Array, Array]:
            value, slope, second_derivative = normal.marginal(usual + self._map @ x)
            cost = self._doubt * np.exp(x / 2)
            return (
                value - self._pull @ x**2 / 2 - cost.sum(),
                slope @ self._map - self._pull * x - cost / 2,
                self._map.T @ second_derivative @ self._map - np.diag(self._pull + cost / 4),
            )

        def evaluate(points: Array, _: Array) -> tuple[Array, Array, Array]:
            values, slopes, second_derivatives = zip(*map(at, points), strict=True)
            return np.array(values), np.array(slopes), np.array(second_derivatives)

        # From a vanished block the slope would be too faint to climb.
        start = np.where(self._is_block, np.maximum(self._last, -4), self._last)
        self._last = maximise(evaluate, start[None], self._lower, self._upper, 1e-4, 50).x[0]
        return usual + self._map @ self._last


def maximise_with_variances(objective: Objective, start: Array) -> tuple[Objective, Points]:
    """From a point (1, k): the objective with the best precisions, and its maximum."""
    problem, data, unit = objective.problem, objective.lifetimes, objective.weight_per_event
    names = list(compress(problem.names, problem.is_penalised))
    priors = [problem.priors[name] for name in names]
    variances, scales = _Variances(priors), np.array([prior.scale for prior in priors])
    rows = objective.transform[problem.is_penalised]
    places = np.abs(rows).argmax(1)
    units = scales / rows[np.arange(len(rows)), places]
    n_events, point = data.weight @ data.event / unit, objective.maximise(start, max_steps=0)
    normal = _Normal.near(objective, point, places, units)
    most_edf, trust = _MOST_EDF * n_events, 1.0
    for turn in range(_ROUNDS):
        if normal is None:
            break
        tempered = _Normal(trust * normal.score, trust * normal.information)
        log_variance, edf = normal.limited(variances.best(tempered) + np.log(trust), most_edf)
        precisions = (unit * np.exp(-log_variance) / scales**2).tolist()
        other, trial = objective.with_precisions(dict(zip(names, precisions, strict=True)), point)
        trial = other.maximise(trial, tolerance=objective.tolerance(_SETTLED / 10), max_steps=40)
        there = _Normal.near(other, trial, places, units)
        is_regular = trial.converged[0] and not is_degenerate(other.coordinates, trial)[0]
        allowed = (
            _RUNAWAY_EDF if is_regular else 0.0 if objective.problem.precisions else _HARMLESS_EDF
        )
        if (
            there is None
            or there.edf(log_variance) > allowed * n_events
            or (
                np.trace(there.information) > _CLIFF * np.trace(normal.information) > 0
                and not problem.family.concave
            )
        ):
            if (most_edf := 0.6 * edf) < _HARMLESS_EDF * n_events / 10:
                break
            continue
        step = (trial.x - point.x)[0]
        objective, point, normal = other, trial, there
        has_settled = abs(step @ point.hessian[0] @ step) < objective.tolerance(_SETTLED)
        if (turn and has_settled) or not is_regular:
            break
        # The spread of a model of time shrinks with its fit, and so overstates the information.
        trust = 1 - problem.offsets_time * edf / n_events
    if not objective.problem.precisions:
        raise InputError(
            f"With these covariates the {problem.family.name} family runs to a limit at which no "
            "penalty can be chosen. Use a spline, or lbsurv.average."
        )
    return objective, point
