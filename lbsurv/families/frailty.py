"""A random effect that a cluster's rows share, and the law of a row whose effect is unknown.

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

GAMMA, LOGNORMAL = FRAILTY_TYPES = ("gamma", "lognormal")
VARIANCE = "frailty_variance"
VARIANCE_PARAMETER = VanishingShape(VARIANCE, box=(0.0, 100.0))
# Among a law's shapes, the first holds a known effect. The second asks for the law whose hazard is
# the mean one, so that its cumulative hazard is the expected count of repeated events.
GIVEN, MEAN_HAZARD = "(frailty)", "(mean hazard)"
# A log variance below the first has no effect. In arithmetic, the second stands for its -inf.
NO_VARIANCE, _LEAST_LOG_VARIANCE = -40.0, -200.0
_TOLERANCE, _REACH, _CELLS_AT_ONCE, _STEP = 1e-5, 1e20, 2000, 1e-4
# Beyond these cumulative hazards, log f - log S loses digits, and then has none.
_LOG_FAR, _VERY_FAR = 7.0, 1e6
# For c(a) less half of log a, a c'(a) and a^2 c''(a): coefficients of a to minus these, and limits.
_POWERS = 1.0 + 2 * np.arange(len(STIRLING))
_STIRLING_ORDERS = (
    (-np.array(STIRLING), -LOG_SQRT_2PI),
    (_POWERS * STIRLING, 0.5),
    (-_POWERS * (_POWERS + 1) * STIRLING, -0.5),
)

LawGiven = Callable[[Value, Mapping[str, Value]], Law]


def _excess(b: Array) -> Array:
    """e^b - 1 - b."""
    return np.where(np.abs(b) < 1e-3, b * b * (1 / 2 + b * (1 / 6 + b / 24)), np.expm1(b) - b)


@np.errstate(all="ignore")
def gamma_normaliser(shape: Array) -> Array:
    """c(a) = a log a - a - log Gamma(a), a c'(a) and a^2 c''(a), which stay exact for a huge a."""
    log_shape = np.log(shape)
    terms = shape[..., None] ** -_POWERS
    found = np.array([terms @ coefficients + limit for coefficients, limit in _STIRLING_ORDERS])
    found[0] += log_shape / 2
    if (small := shape < STIRLING_FROM).any():
        a, log_a = shape[small], log_shape[small]
        found[:, small] = (
            a * (log_a - 1) - special.gammaln(a),
            a * (log_a - special.digamma(a)),
            a - a * a * special.zeta(2, a),
        )
    return found


@dataclass(frozen=True)
class Frailty:
    """`scale` is what it multiplies: time, the hazard or the odds. On the normal scale it shifts a
    spline's probit."""

    kind: str
    scale: str

    def applied(self, law_at: LawGiven, x: Value, shapes: Mapping[str, Value]) -> Law:
        """The law given the effect among the shapes."""
        if self.scale == TIME:
            return law_at(x - shapes[GIVEN], shapes)
        if self.scale == NORMAL:
            return law_at(x, {**shapes, "gamma0": shapes["gamma0"] + shapes[GIVEN]})
        multiplied = proportional_hazards if self.scale == HAZARD else proportional_odds
        return multiplied(law_at(x, shapes), shapes[GIVEN])

    def effect(self, z: Array, log_variance: Array | float) -> Array:
        """From the variable of integration, whose law is near the standard normal."""
        spread = z * np.exp(np.maximum(log_variance, _LEAST_LOG_VARIANCE) / 2)
        if self.kind == LOGNORMAL:
            return spread
        half = np.arcsinh(spread / 2)
        return 2 * half - np.expm1(-half) ** 2 / 2

    def drawn(self, log_variance: float, count: int, generator: np.random.Generator) -> Array:
        """The effects of new clusters."""
        variance = np.exp(max(log_variance, _LEAST_LOG_VARIANCE))
        if self.kind == LOGNORMAL:
            return generator.normal(0, np.sqrt(variance), count)
        return np.log(np.maximum(generator.gamma(1 / variance, variance, count), 1e-300))

    def integrated(
        self, log_given: LogIntegrands, log_variance: Array, tolerance: float, reach: float
    ) -> PosteriorQuadrature:
        """The means over the frailty's law of functions of the effect, which are given by their
        logs. Each has its own variance. The points are those that `effect` takes."""
        log_variance = np.maximum(log_variance, _LEAST_LOG_VARIANCE)[:, None]
        if self.kind == GAMMA:
            distinct, place = np.unique(log_variance[:, 0], return_inverse=True)
            constant = (gamma_normaliser(np.exp(-distinct))[0] + distinct / 2)[place, None]

        def log_integrands(integrals: Array, z: Array) -> Array:
            own = log_variance[integrals]
            effect = self.effect(z, own)
            if self.kind == LOGNORMAL:
                return log_given(integrals, effect) - (z * z / 2 + LOG_SQRT_2PI)
            half = np.arcsinh(z * np.exp(own / 2) / 2)
            slope = (1 + np.exp(-half) * np.expm1(-half) / 2) / np.cosh(half)
            prior = constant[integrals] - _excess(effect) * np.exp(-own) + np.log(slope)
            return log_given(integrals, effect) + prior

        return PosteriorQuadrature.of(log_integrands, len(log_variance), tolerance, reach)

    def variance_slopes(self, effect: Array, log_variance: Array) -> tuple[Array, Array]:
        """The first two derivatives of the effect's log density by the log variance."""
        precision = np.exp(-np.maximum(log_variance, NO_VARIANCE))
        if self.kind == LOGNORMAL:
            distance, first, second = effect * effect / 2 * precision, 0.5, -0.5
        else:
            distance, (_, first, second) = _excess(effect) * precision, gamma_normaliser(precision)
        is_there = log_variance > NO_VARIANCE
        return is_there * (distance - first), is_there * (first + second - distance)

    def population(
        self, law_given: LawGiven, x: Value, shapes: Mapping[str, Value], is_outermost: bool
    ) -> Law:
        """The law of a row from a new cluster. `is_outermost` says that `law_given` applies nothing
        after the frailty. It can be differentiated by x alone."""
        log_variance = np.maximum(shapes[VARIANCE], _LEAST_LOG_VARIANCE)
        base = law_given(x, {**shapes, GIVEN: 0.0})
        if np.all(log_variance == _LEAST_LOG_VARIANCE):
            return base
        if self.scale == HAZARD and is_outermost and MEAN_HAZARD in shapes:
            return proportional_hazards(base, np.exp(log_variance) / 2 * (self.kind == LOGNORMAL))
        rows = _Rows(self, law_given, np.asarray(value_of(x), float), shapes)
        if MEAN_HAZARD in shapes:
            return rows.of_mean_hazard(x)
        if self.kind == LOGNORMAL or not is_outermost:
            return rows.of_mean_survival(x, value_of(base.logit) < 0)
        scaled = base.log_cumhazard + log_variance

        def log_hazard() -> Value:
            direct = base.log_hazard - softplus(scaled)
            if not np.any(is_far := value_of(base.log_cumhazard) > _LOG_FAR):
                return direct
            far = _differenced(x, rows.log_slope) - softplus(-scaled) - log_variance
            return where(is_far, far, direct)

        return Law(log_cumhazard=log_softplus(scaled) - log_variance, log_hazard=log_hazard)


def _differenced(x: Value, shifted: Callable[[float], Array]) -> Value:
    """A function's values at x, from those at x plus a shift."""
    return chain(x, shifted(0.0), lambda: ((shifted(_STEP) - shifted(-_STEP)) / (2 * _STEP), 0.0))


class _Rows:
    """Times and shapes that broadcast, laid out in one line."""

    def __init__(
        self, frailty: Frailty, law_given: LawGiven, x: Array, shapes: Mapping[str, Value]
    ) -> None:
        self._frailty, self._law_given = frailty, law_given
        self._shape = np.broadcast_shapes(x.shape, *map(np.shape, shapes.values()))
        self._x, self._log_variance = self._flat(x), self._flat(shapes[VARIANCE])
        self._shapes = {
            key: self._flat(value) if np.size(value) > 1 else np.reshape(value, ())[()]
            for key, value in shapes.items()
        }

    def _flat(self, values: Value) -> Array:
        return np.broadcast_to(values, self._shape).ravel()

    def log_slope(self, shift: float) -> Array:
        """Of log H in log time, at an effect of 0."""
        x = Variable(self._x[None] + shift)
        shapes = {key: np.reshape(value, (1, -1)) for key, value in self._shapes.items()}
        total = self._law_given(x, shapes | {GIVEN: 0.0}).log_cumhazard
        slope = Derivatives(total, np.ones(x.value.shape), False, True, True).first(x)
        return np.log(0.0 * self._x if slope is None else slope).reshape(self._shape)

    def _log_mean(self, attribute: str, rows: Array, shift: Array | float = 0.0) -> Array:
        """Over the frailty's law, at the rows' x plus a shift."""
        x, found = self._x[rows] + shift, np.empty(len(rows))
        for part in slices(len(rows), _CELLS_AT_ONCE):

            def log_given(integrals: Array, effect: Array, part: slice = part) -> Array:
                own = rows[part][integrals, None]
                shapes = {k: v[own] if np.ndim(v) else v for k, v in self._shapes.items()}
                law = self._law_given(x[part][integrals, None], shapes | {GIVEN: effect})
                return np.broadcast_to(getattr(law, attribute), effect.shape)

            variance = self._log_variance[rows[part]]
            found[part] = self._frailty.integrated(
                log_given, variance, _TOLERANCE, _REACH
            ).log_integrals
        return np.where(np.isnan(x), np.nan, found)

    def _everywhere(self, attribute: str, shift: float = 0.0) -> Array:
        return self._log_mean(attribute, np.arange(len(self._x)), shift).reshape(self._shape)

    def of_mean_hazard(self, x: Value) -> Law:
        def unbounded(attribute: str) -> Array:
            """The mean is infinite if the integrand rises without end."""
            values = self._everywhere(attribute)
            return np.where(np.isnan(values) & ~np.isnan(value_of(x)), np.inf, values)

        def log_cumhazard() -> Value:
            total = unbounded("log_cumhazard")
            return chain(x, total, lambda: (np.exp(law.log_hazard - total), 0.0))

        law = Law(log_cumhazard=log_cumhazard, log_hazard=lambda: unbounded("log_hazard"))
        return law

    def _logit(self, is_early: Array, rows: Array, shift: Array) -> Array:
        """From the smaller tail, which keeps its digits."""
        logit, is_early = np.empty(len(rows)), is_early[rows]
        for sign, attribute, own in ((1, "log_cdf", is_early), (-1, "log_sf", ~is_early)):
            tail = np.minimum(self._log_mean(attribute, rows[own], shift[own]), -1e-300)
            logit[own] = sign * (tail - np.log(-np.expm1(tail)))
        return logit

    def of_mean_survival(self, x: Value, is_early: Array) -> Law:
        is_early, everyone = self._flat(is_early), np.arange(len(self._x))

        def slopes(logit: Array) -> tuple[Array, float]:
            slope = np.exp(
                self._flat(value_of(law.log_density)) + softplus(logit) + softplus(-logit)
            )
            far = np.flatnonzero(np.abs(logit) > _VERY_FAR)
            step = _STEP * np.maximum(np.abs(self._x[far]), 1e-2)
            above, below = (self._logit(is_early, far, side * step) for side in (1, -1))
            slope[far] = (above - below) / (2 * step)
            return slope.reshape(self._shape), 0.0

        def logit() -> Value:
            values = self._logit(is_early, everyone, np.zeros(len(everyone)))
            return chain(x, values.reshape(self._shape), lambda: slopes(values))

        law = Law(
            logit=logit,
            log_density=lambda: _differenced(x, partial(self._everywhere, "log_density")),
        )
        return law
