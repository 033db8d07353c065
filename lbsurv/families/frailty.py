"""Shared frailty: a random effect that a cluster's rows share, and the marginal law of a row.

The effect is the log `b` of a multiplier. It is normal, or the log of a gamma variable with mean 1.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from lbsurv.families.law import Law
from lbsurv.families.parameters import VanishingShape
from lbsurv.families.wrappers import HAZARD, NORMAL, TIME, proportional_hazards, proportional_odds
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, chain, value_of, where
from lbsurv.numerics.logspace import LOG_SQRT_2PI, STIRLING, STIRLING_FROM, log_softplus, softplus
from lbsurv.numerics.tiles import slices
from lbsurv.numerics.trapezoid import LogIntegrands, PosteriorQuadrature

GAMMA = "gamma"
LOGNORMAL = "lognormal"
FRAILTY_TYPES = (GAMMA, LOGNORMAL)

VARIANCE = "frailty_variance"
VARIANCE_PARAMETER = VanishingShape(VARIANCE, box=(0.0, 100.0))
# Among a law's shapes, this one holds a known effect, on which the law is then conditional.
KNOWN_FRAILTY = "(frailty)"
# Among a law's shapes, this one asks for the law whose hazard is the mean one, so that its
# cumulative hazard is the expected count of repeated events.
MEAN_HAZARD = "(mean hazard)"

# A log variance below this has no effect.
NO_VARIANCE = -40.0
# In arithmetic, this stands for a log variance of -inf.
_LEAST_LOG_VARIANCE = -200.0
# The relative error that is allowed in a mean over the frailty.
_TOLERANCE = 1e-5
# How far from 0 the quadrature may look for the mass of an integrand.
_REACH = 1e20
# The cap on the number of integrals in one batch, which bounds the memory.
_CELLS_AT_ONCE = 2000
# The step of central differences in log time.
_STEP = 1e-4
# Beyond this log cumulative hazard, log f - log S loses digits.
_LOG_FAR = 7.0
# Beyond this cumulative hazard, log f - log S has no digits left.
_VERY_FAR = 1e6

# Stirling's series has terms in a to minus these powers.
_POWERS = 1.0 + 2 * np.arange(len(STIRLING))
# The series' coefficients and its limit for a large a, for each of c(a) - log(a) / 2, a c'(a) and
# a^2 c''(a). See `gamma_normaliser`.
_STIRLING_ORDERS = (
    (-np.array(STIRLING), -LOG_SQRT_2PI),
    (_POWERS * STIRLING, 0.5),
    (-_POWERS * (_POWERS + 1) * STIRLING, -0.5),
)

# A function that returns the law at x = log t - location, for some shapes.
LawGiven = Callable[[Value, Mapping[str, Value]], Law]


def _excess(b: Array) -> Array:
    """Return e^b - 1 - b, by its Taylor series near 0, where the terms would cancel."""
    return np.where(np.abs(b) < 1e-3, b * b * (1 / 2 + b * (1 / 6 + b / 24)), np.expm1(b) - b)


@np.errstate(all="ignore")
def gamma_normaliser(shape: Array) -> Array:
    """Return c(a) = a log a - a - log Gamma(a), a c'(a) and a^2 c''(a), for a gamma shape a.

    The log of a gamma frailty has the log density c(a) - a (e^b - 1 - b). Stirling's series keeps
    all three exact for a huge a.
    """
    log_shape = np.log(shape)
    terms = shape[..., None] ** -_POWERS
    values = np.array([terms @ coefficients + limit for coefficients, limit in _STIRLING_ORDERS])
    values[0] += log_shape / 2
    is_small = shape < STIRLING_FROM
    if is_small.any():
        a, log_a = shape[is_small], log_shape[is_small]
        values[:, is_small] = (
            a * (log_a - 1) - special.gammaln(a),
            a * (log_a - special.digamma(a)),
            a - a * a * special.zeta(2, a),
        )
    return values


@dataclass(frozen=True)
class Frailty:
    """The law of a shared frailty, and what it acts on.

    `kind` is "gamma" or "lognormal". `scale` is what it multiplies: time, the hazard or the odds.
    On the normal scale it shifts a spline's probit.
    """

    kind: str
    scale: str

    def applied(self, law_at: LawGiven, x: Value, shapes: Mapping[str, Value]) -> Law:
        """Return the conditional law, given the effect that is among the shapes."""
        if self.scale == TIME:
            return law_at(x - shapes[KNOWN_FRAILTY], shapes)
        if self.scale == NORMAL:
            return law_at(x, {**shapes, "gamma0": shapes["gamma0"] + shapes[KNOWN_FRAILTY]})
        if self.scale == HAZARD:
            return proportional_hazards(law_at(x, shapes), shapes[KNOWN_FRAILTY])
        return proportional_odds(law_at(x, shapes), shapes[KNOWN_FRAILTY])

    def effect(self, z: Array, log_variance: Array | float) -> Array:
        """Return the effect at z, the variable of integration, which is nearly standard normal."""
        spread = z * np.exp(np.maximum(log_variance, _LEAST_LOG_VARIANCE) / 2)
        if self.kind == LOGNORMAL:
            return spread
        half = np.arcsinh(spread / 2)
        return 2 * half - np.expm1(-half) ** 2 / 2

    def drawn(self, log_variance: float, count: int, generator: np.random.Generator) -> Array:
        """Return random effects for `count` new clusters."""
        variance = np.exp(max(log_variance, _LEAST_LOG_VARIANCE))
        if self.kind == LOGNORMAL:
            return generator.normal(0, np.sqrt(variance), count)
        return np.log(np.maximum(generator.gamma(1 / variance, variance, count), 1e-300))

    def integrated(
        self, log_given: LogIntegrands, log_variance: Array, tolerance: float, reach: float
    ) -> PosteriorQuadrature:
        """Return the quadrature of the means of some functions of the effect, over its law.

        `log_given` returns the logs of the functions, and each has its own log variance. The points
        of the quadrature are values of the z that `effect` takes.
        """
        log_variance = np.maximum(log_variance, _LEAST_LOG_VARIANCE)[:, None]
        if self.kind == GAMMA:
            distinct, place = np.unique(log_variance[:, 0], return_inverse=True)
            log_constant = (gamma_normaliser(np.exp(-distinct))[0] + distinct / 2)[place, None]

        def log_integrands(integrals: Array, z: Array) -> Array:
            log_var = log_variance[integrals]
            effect = self.effect(z, log_var)
            if self.kind == LOGNORMAL:
                return log_given(integrals, effect) - (z * z / 2 + LOG_SQRT_2PI)
            half = np.arcsinh(z * np.exp(log_var / 2) / 2)
            # The Jacobian of `effect`, but for the standard deviation, which is in the constant.
            slope = (1 + np.exp(-half) * np.expm1(-half) / 2) / np.cosh(half)
            log_prior = log_constant[integrals] - _excess(effect) * np.exp(-log_var) + np.log(slope)
            return log_given(integrals, effect) + log_prior

        return PosteriorQuadrature.of(log_integrands, len(log_variance), tolerance, reach)

    def variance_slopes(self, effect: Array, log_variance: Array) -> tuple[Array, Array]:
        """Return the first two derivatives of the effect's log density by the log variance."""
        precision = np.exp(-np.maximum(log_variance, NO_VARIANCE))
        # The log density is c(precision) - distance. `first` and `second` are the derivatives of c
        # by the precision, times the precision and its square.
        if self.kind == LOGNORMAL:
            distance = effect * effect / 2 * precision
            first, second = 0.5, -0.5
        else:
            distance = _excess(effect) * precision
            _, first, second = gamma_normaliser(precision)
        has_variance = log_variance > NO_VARIANCE
        return has_variance * (distance - first), has_variance * (first + second - distance)

    def population(
        self, law_given: LawGiven, x: Value, shapes: Mapping[str, Value], is_outermost: bool
    ) -> Law:
        """Return the marginal law: that of a row from a new cluster, whose effect is unknown.

        `law_given` returns the conditional law, and `is_outermost` says that it applies nothing
        after the frailty. The result can be differentiated by x alone.
        """
        log_variance = np.maximum(shapes[VARIANCE], _LEAST_LOG_VARIANCE)
        base = law_given(x, {**shapes, KNOWN_FRAILTY: 0.0})
        if np.all(log_variance == _LEAST_LOG_VARIANCE):
            return base
        if self.scale == HAZARD and is_outermost and MEAN_HAZARD in shapes:
            variance = np.exp(log_variance)
            if self.kind == LOGNORMAL:
                return proportional_hazards(base, variance / 2)
            # A gamma frailty has mean 1. The product keeps the variance's shape, and any NaN.
            return proportional_hazards(base, variance * 0.0)
        rows = _Rows(self, law_given, np.asarray(value_of(x), float), shapes)
        if MEAN_HAZARD in shapes:
            return rows.of_mean_hazard(x)
        if self.kind == LOGNORMAL or not is_outermost:
            return rows.of_mean_survival(x, value_of(base.logit) < 0)
        return _gamma_marginal(base, x, log_variance, rows)


def _gamma_marginal(base: Law, x: Value, log_variance: Array, rows: "_Rows") -> Law:
    """Return the marginal law under a gamma frailty of variance v, S = (1 + v H)^(-1 / v).

    H is the cumulative hazard of `base`, the law at a frailty of 1.
    """
    log_scaled = base.log_cumhazard + log_variance

    def log_hazard() -> Value:
        direct = base.log_hazard - softplus(log_scaled)
        is_far = value_of(base.log_cumhazard) > _LOG_FAR
        if not np.any(is_far):
            return direct
        far = _differenced(x, rows.log_slope) - softplus(-log_scaled) - log_variance
        return where(is_far, far, direct)

    return Law(log_cumhazard=log_softplus(log_scaled) - log_variance, log_hazard=log_hazard)


def _differenced(x: Value, shifted: Callable[[float], Array]) -> Value:
    """Return a function's values at x, with a central difference as its derivative.

    `shifted` returns the function's values at x plus a shift.
    """

    def slopes() -> tuple[Array, float]:
        return (shifted(_STEP) - shifted(-_STEP)) / (2 * _STEP), 0.0

    return chain(x, shifted(0.0), slopes)


class _Rows:
    """Times and shapes, broadcast and flattened, at which to take means over the frailty."""

    def __init__(
        self, frailty: Frailty, law_given: LawGiven, x: Array, shapes: Mapping[str, Value]
    ) -> None:
        self._frailty = frailty
        self._law_given = law_given
        self._shape = np.broadcast_shapes(x.shape, *map(np.shape, shapes.values()))
        self._x = self._flat(x)
        self._log_variance = self._flat(shapes[VARIANCE])
        self._shapes = {
            key: self._flat(value) if np.size(value) > 1 else np.reshape(value, ())[()]
            for key, value in shapes.items()
        }

    def _flat(self, values: Value) -> Array:
        return np.broadcast_to(values, self._shape).ravel()

    def log_slope(self, shift: float) -> Array:
        """Return the log of the slope of log H in log time, at x + shift and an effect of 0."""
        x = Variable(self._x[None] + shift)
        shapes = {key: np.reshape(value, (1, -1)) for key, value in self._shapes.items()}
        log_cumhazard = self._law_given(x, shapes | {KNOWN_FRAILTY: 0.0}).log_cumhazard
        weights = np.ones(x.value.shape)
        derivatives = Derivatives(log_cumhazard, weights, second=False, absorb=True, by_row=True)
        slope = derivatives.first(x)
        if slope is None:
            slope = 0.0 * self._x
        return np.log(slope).reshape(self._shape)

    def _log_mean(self, attribute: str, rows: Array, shift: Array | float = 0.0) -> Array:
        """Return the log of the mean over the frailty of e^attribute, at some rows' x + shift."""
        x = self._x[rows] + shift
        log_means = np.empty(len(rows))
        for batch in slices(len(rows), _CELLS_AT_ONCE):

            def log_given(integrals: Array, effect: Array, batch: slice = batch) -> Array:
                index = rows[batch][integrals, None]
                shapes = {k: v[index] if np.ndim(v) else v for k, v in self._shapes.items()}
                law = self._law_given(x[batch][integrals, None], shapes | {KNOWN_FRAILTY: effect})
                return np.broadcast_to(getattr(law, attribute), effect.shape)

            log_variance = self._log_variance[rows[batch]]
            quadrature = self._frailty.integrated(log_given, log_variance, _TOLERANCE, _REACH)
            log_means[batch] = quadrature.log_integrals
        return np.where(np.isnan(x), np.nan, log_means)

    def _all_log_means(self, attribute: str, shift: float = 0.0) -> Array:
        """Return `_log_mean` for all the rows, in the shape that they had before flattening."""
        return self._log_mean(attribute, np.arange(len(self._x)), shift).reshape(self._shape)

    def of_mean_hazard(self, x: Value) -> Law:
        """Return the law whose hazard is the mean of the conditional hazards."""

        def log_mean(attribute: str) -> Array:
            values = self._all_log_means(attribute)
            # The quadrature gives NaN if the integrand rises without end: the mean is infinite.
            return np.where(np.isnan(values) & ~np.isnan(value_of(x)), np.inf, values)

        def log_cumhazard() -> Value:
            values = log_mean("log_cumhazard")
            return chain(x, values, lambda: (np.exp(law.log_hazard - values), 0.0))

        law = Law(log_cumhazard=log_cumhazard, log_hazard=lambda: log_mean("log_hazard"))
        return law

    def _logit(self, is_early: Array, rows: Array, shift: Array) -> Array:
        """Return the marginal log odds of failure from the smaller tail, which keeps its digits."""
        logit = np.empty(len(rows))
        is_early = is_early[rows]
        for sign, attribute, in_tail in ((1, "log_cdf", is_early), (-1, "log_sf", ~is_early)):
            log_tail = np.minimum(self._log_mean(attribute, rows[in_tail], shift[in_tail]), -1e-300)
            logit[in_tail] = sign * (log_tail - np.log(-np.expm1(log_tail)))
        return logit

    def of_mean_survival(self, x: Value, is_early: Array) -> Law:
        """Return the law whose survival is the mean of the conditional survival functions.

        `is_early` marks the rows at which the cdf is taken to be the smaller tail.
        """
        is_early = self._flat(is_early)
        all_rows = np.arange(len(self._x))

        def slopes(logit: Array) -> tuple[Array, float]:
            # The slope of the logit is f / (F S), or a central difference where that has no digits.
            log_density = self._flat(value_of(law.log_density))
            slope = np.exp(log_density + softplus(logit) + softplus(-logit))
            far = np.flatnonzero(np.abs(logit) > _VERY_FAR)
            step = _STEP * np.maximum(np.abs(self._x[far]), 1e-2)
            above = self._logit(is_early, far, step)
            below = self._logit(is_early, far, -step)
            slope[far] = (above - below) / (2 * step)
            return slope.reshape(self._shape), 0.0

        def logit() -> Value:
            values = self._logit(is_early, all_rows, np.zeros(len(all_rows)))
            return chain(x, values.reshape(self._shape), lambda: slopes(values))

        law = Law(
            logit=logit,
            log_density=lambda: _differenced(x, partial(self._all_log_means, "log_density")),
        )
        return law
