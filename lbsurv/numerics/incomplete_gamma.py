"""Prentice's log-gamma law, W = log(q^2 Gamma(1/q^2)) / q, smooth through the normal at q = 0.

Where rows share a q that is not near 0, one tail is a power series in e^(q w) with shared
coefficients, and Gauss-Laguerre quadrature gives the other far out. Elsewhere the tail away from
the mode, which is 0, is a short and smooth integral. Each routine returns whether it took the lower
tail, that tail over the density, and two derivatives by q of the log of its unnormalised integral.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from lbsurv.numerics.autodiff import Array, Partials, Value, Variable, chain, combine, value_of
from lbsurv.numerics.logspace import LOG_SQRT_2PI, STIRLING, STIRLING_FROM, logit_from_tail
from lbsurv.numerics.series import powers_of

_NODES, _WEIGHTS = special.roots_sh_legendre(56)
_FAR_NODES, _FAR_WEIGHTS = (part[:23, None] for part in special.roots_laguerre(32))
_LOG_DROP = 40.0
# Nearer to 0 than this, the series is long and its derivatives cancel.
_LEAST_SERIES_Q = 0.04


def _with_derivatives(coefficients: Array) -> Array:
    """(terms, 3): a polynomial and its first two derivatives."""
    return np.column_stack([np.pad(polynomial.polyder(coefficients, m), (0, m)) for m in range(3)])


_REMAINDER_SERIES = _with_derivatives(1 / special.factorial(np.arange(2, 17)))
_STIRLING_SERIES = _with_derivatives(np.kron(STIRLING, [0, 0, 1, 0]))


def _series(coefficients: Array, x: Array) -> Array:
    return (coefficients.T @ powers_of(x.ravel(), len(coefficients))).reshape(-1, *x.shape)


def _remainder(x: Array, n_orders: int = 1) -> Array:
    """(e^x - 1 - x) / x^2 and, with `n_orders` 3, its two derivatives."""
    result, small = np.empty((n_orders, *np.shape(x))), np.abs(x) < 0.5
    grown, square = np.exp(x), x * x
    result[0] = (np.expm1(x) - x) / square
    if n_orders > 1:
        result[1] = ((x - 2) * grown + x + 2) / (square * x)
        result[2] = ((square - 4 * x + 6) * grown - 2 * x - 6) / (square * square)
    if small.any():
        result[:, small] = _series(_REMAINDER_SERIES[:, :n_orders], np.asarray(x)[small])
    return result


def _log_normaliser(q: Value) -> Value:
    v = np.asarray(value_of(q), float)
    k = 1 / v**2
    small = k > STIRLING_FROM
    series = _series(_STIRLING_SERIES, v) if small.any() else np.zeros(3)
    direct = special.gammaln(k) - (k - 0.5) * np.log(k) + k

    def slopes() -> tuple[Array, Array]:
        by_k = special.digamma(k) - np.log(k) + 0.5 / k
        by_kk = special.zeta(2, k) - (1 + 0.5 / k) / k
        return (
            np.where(small, series[1], -2 * by_k / v**3),
            np.where(small, series[2], 4 * by_kk * k**3 + 6 * by_k * k**2),
        )

    return chain(q, np.where(small, series[0] + LOG_SQRT_2PI, direct), slopes)


def log_gamma_density(w: Value, q: Value) -> Value:
    product = q * w
    x = np.asarray(value_of(product), float)
    value, *slopes = _remainder(x, 3 if isinstance(product, Variable) else 1)
    remainder = chain(product, value, lambda: (slopes[0], slopes[1]))
    return -(w * w * remainder) - _log_normaliser(q)


def log_gamma_logit(w: Value, q: Value) -> Value:
    """logit P(W <= w). Plain values come from scipy, which is faster, wherever it is as exact."""
    if isinstance(w, Variable) or isinstance(q, Variable):
        return _exact_logit(w, q)
    w, q = np.broadcast_arrays(np.asarray(w, float), q)
    shape = np.asarray(1 / q**2)
    u = np.asarray(shape * np.exp(q * w))
    tail = np.array(special.gammaincc(shape, u))
    is_lower = tail > 0.99
    tail[is_lower] = special.gammainc(shape[is_lower], u[is_lower])
    result = np.array(np.where(is_lower == (q > 0), 1, -1) * np.log(tail / (1 - tail)))
    hard = ~(np.minimum(tail, u) > 1e-290) | (shape > 400)
    if hard.any():
        result[hard] = _plain_logit(w[hard], q[hard])
    return result


def _plain_logit(w: Array, q: Array) -> Array:
    """For flat arrays, without derivatives."""
    found = np.empty((2, len(w)))
    is_far = (np.abs(q) >= _LEAST_SERIES_Q) & (np.exp(q * w) > _series_reach(q))
    for rows, routine in ((is_far, _far_tail), (~is_far, _away_from_mode)):
        if rows.any():
            found[:, rows] = routine(w[rows], q[rows], 1)
    remainder = _remainder(q * w)[0]
    integral = _log_integral(w, q, found[1], remainder)
    return logit_from_tail(integral - _log_normaliser(q), found[0] > 0)


def _series_reach(q: Array) -> Array:
    """The greatest e^(q w) for which the series is used."""
    return 1 + 3 * q * q + np.sqrt(8) * np.abs(q)


def _log_integral(w: Array, q: Array, over_density: Array, remainder: Array) -> Array:
    is_finite = np.isfinite((w * (1 + q * w * remainder)) ** 2)
    return np.where(is_finite, np.log(over_density), 0.0) - w * w * remainder


def _from_masses(is_lower: Array, masses: Array, nodes: Array, q: Array, n_orders: int) -> Array:
    if n_orders == 1:
        return np.array([is_lower, masses.sum(0)])
    total, (_, first, second) = masses.sum(0), _remainder(q * nodes, 3)
    share, cube = masses / total, nodes * nodes * nodes
    score = -cube * first
    by_q = (share * score).sum(0)
    by_qq = (share * ((score - by_q) ** 2 - cube * nodes * second)).sum(0)
    return np.array([is_lower, total, by_q, by_qq])


def _away_from_mode(w: Array, q: Array, n_orders: int = 3) -> Array:
    sign = np.where(w < 0, -1.0, 1.0)
    # Outwards, the log density falls by slope d + bend d^2 remainder(outward d) over a distance d.
    outward, second_derivative, slope = sign * q, np.exp(q * w), np.abs(w) * special.exprel(q * w)

    def fall(d: Array) -> Array:
        return d * (slope + second_derivative * d * _remainder(outward * d)[0])

    reach = 2 * _LOG_DROP / (slope + np.sqrt(slope**2 + 2 * second_derivative * _LOG_DROP))
    steep = np.log1p(2 * _LOG_DROP * q**2) / outward + reach / (1 + outward * reach)
    reach = np.where(outward > 0, np.fmin(reach, steep), reach)
    for _ in range(6):
        steepness = slope + second_derivative * reach * special.exprel(outward * reach)
        reach = reach - (fall(reach) - _LOG_DROP) / steepness
    # Nodes crowd towards the start, where the density bends within a distance 1 / |q|.
    unit = np.minimum(reach, 1 / np.abs(q))
    span = np.log1p(reach / unit)
    along = (-1,) + (1,) * w.ndim
    distance = unit * np.expm1(span * _NODES.reshape(along))
    masses = _WEIGHTS.reshape(along) * span * (distance + unit) * np.exp(-fall(distance))
    return _from_masses(w < 0, masses, w + sign * distance, q, n_orders)


def _far_tail(w: Array, q: Array, n_orders: int = 3) -> Array:
    """For flat arrays, where the gamma variable u is well above its shape."""
    shape = 1 / q**2
    decay = shape * np.expm1(q * w) + 1
    excess = _FAR_NODES / decay
    log_ratio = np.log1p(excess)
    masses = _FAR_WEIGHTS * np.exp((shape - 1) * (log_ratio - excess)) / (np.abs(q) * decay)
    return _from_masses(q < 0, masses, w + log_ratio / q, q, n_orders)


def _by_series(w: Array, q: Array, remainder: Array) -> Array:
    """For w (batch, rows) and q (batch, 1). Term n is e^(n q w) / ((1 + q^2) ... (1 + n q^2))."""
    square, size = q * q, np.abs(q)
    top, growth = _series_reach(q), np.exp(q * w)
    far = ~(growth <= top)
    n = np.arange(int(30 + 12 / size.min()))
    share = n / (1 + n * square)
    terms = np.cumprod(top / (1 + n * square), 1) / top
    first = np.cumsum(-2 * q * share, 1)
    second = first * first + np.cumsum(share * (4 * square * share - 2), 1)
    parts = [terms, n * terms, n * n * terms, first * terms, n * first * terms, second * terms]
    powers = powers_of(np.where(far, 0.0, growth / top), len(n)).transpose(1, 0, 2)
    sums = (np.stack(parts, 1) @ powers).transpose(1, 0, 2)
    mean_n, mean_nn, mean_first, mixed, mean_second = sums[1:] / sums[0]
    score, cube = w * mean_n + mean_first, w * w * w
    spread = w * (w * mean_nn + 2 * mixed) + mean_second - score * score
    found = np.empty((4, *w.shape))
    found[0], found[1] = q > 0, size * sums[0]
    found[2] = 1 / q + score - cube * remainder[1]
    found[3] = spread - 1 / square - cube * w * remainder[2]
    if far.any():
        found[:, far] = _far_tail(w[far], np.broadcast_to(q, w.shape)[far])
    return found


def _tails(w: Array, q: Array, remainder: Array) -> Array:
    if w.ndim != 2 or q.shape[-1:] not in ((), (1,)):
        return _away_from_mode(w, q)
    q = np.broadcast_to(q, (len(w), 1))
    usual = np.abs(q[:, 0]) >= _LEAST_SERIES_Q
    if usual.all() and len(w):
        return _by_series(w, q, remainder)
    found = np.empty((4, *w.shape))
    found[:, ~usual] = _away_from_mode(w[~usual], q[~usual])
    if usual.any():
        found[:, usual] = _by_series(w[usual], q[usual], remainder[:, usual])
    return found


def _exact_logit(w: Value, q: Value) -> Value:
    skew = np.asarray(value_of(q), float)
    at = np.broadcast_arrays(np.asarray(value_of(w), float), skew)[0]
    remainder = _remainder(skew * at, 3)
    is_lower, total, by_q, by_qq = _tails(at, skew, remainder)
    slope = -at * (1 + skew * at * remainder[0])

    def partials() -> Partials:
        by_w = (2 * is_lower - 1) / total
        by_wq = by_w * (-at * at * at * remainder[1] - by_q)
        return (by_w, by_q), ((0, 0, by_w * (slope - by_w)), (0, 1, by_wq), (1, 1, by_qq))

    integral = _log_integral(at, skew, total, remainder[0])
    return logit_from_tail(combine((w, q), integral, partials) - _log_normaliser(q), is_lower > 0)
