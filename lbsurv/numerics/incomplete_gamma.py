"""Prentice's log-gamma law, W = log(q^2 Gamma(1/q^2)) / q, smooth through the normal at q = 0.

Its density is log-concave with mode 0, so the tail away from the mode is a short, smooth
integral. Quadrature gives it, and its derivatives by q, in log space for every q.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from lbsurv.numerics.autodiff import Array, Partials, Value, Variable, chain, combine, value_of
from lbsurv.numerics.logspace import LOG_SQRT_2PI, STIRLING, STIRLING_FROM, logit_from_tail

_NODES, _WEIGHTS = special.roots_sh_legendre(56)
_LOG_DROP = 40.0
_REMAINDER_SERIES = Polynomial(1 / special.factorial(np.arange(2, 17)))
_STIRLING_SERIES = Polynomial(np.kron(STIRLING, [0, 0, 1, 0]))


def _remainder(x: Array, order: int) -> Array:
    """A derivative of (e^x - 1 - x) / x^2."""
    if order == 0:
        direct = (np.expm1(x) - x) / x**2
    elif order == 1:
        direct = ((x - 2) * np.exp(x) + x + 2) / x**3
    else:
        direct = ((x * x - 4 * x + 6) * np.exp(x) - 2 * x - 6) / x**4
    result, small = np.array(direct), np.abs(x) < 0.5
    result[small] = _REMAINDER_SERIES.deriv(order)(np.asarray(x)[small])
    return result


def _log_normaliser(q: Value) -> Value:
    v = np.asarray(value_of(q), float)
    k = 1 / v**2
    small = k > STIRLING_FROM
    direct = special.gammaln(k) - (k - 0.5) * np.log(k) + k

    def slopes() -> tuple[Any, Any]:
        by_k, by_kk = (
            special.digamma(k) - np.log(k) + 0.5 / k,
            special.zeta(2, k) - (1 + 0.5 / k) / k,
        )
        return (
            np.where(small, _STIRLING_SERIES.deriv(1)(v), -2 * by_k / v**3),
            np.where(small, _STIRLING_SERIES.deriv(2)(v), 4 * by_kk * k**3 + 6 * by_k * k**2),
        )

    return chain(q, np.where(small, _STIRLING_SERIES(v) + LOG_SQRT_2PI, direct), slopes)


def log_gamma_density(w: Value, q: Value) -> Value:
    product = q * w
    x = np.asarray(value_of(product), float)
    remainder = chain(product, _remainder(x, 0), lambda: (_remainder(x, 1), _remainder(x, 2)))
    return -(w * w * remainder) - _log_normaliser(q)


def log_gamma_logit(w: Value, q: Value) -> Value:
    """logit P(W <= w). Plain values come from scipy, which is faster, wherever it is as exact."""
    if isinstance(w, Variable) or isinstance(q, Variable):
        return _by_quadrature(w, q)
    w, q = np.broadcast_arrays(np.asarray(w, float), q)
    shape = 1 / q**2
    u = shape * np.exp(q * w)
    below, above = special.gammainc(shape, u), special.gammaincc(shape, u)
    result = np.array(np.sign(q) * (np.log(below) - np.log(above)))
    hard = ~(np.minimum(np.minimum(below, above), u) > 1e-290) | (shape > 400)
    if hard.any():
        result[hard] = _by_quadrature(w[hard], q[hard])
    return result


def _by_quadrature(w: Value, q: Value) -> Value:
    start, skew = np.broadcast_arrays(np.asarray(value_of(w), float), value_of(q))
    is_lower = start < 0
    sign = np.where(is_lower, -1.0, 1.0)
    # Outwards, the log density falls by slope d + bend d^2 remainder(outward d) over a distance d.
    outward, bend = sign * skew, np.exp(skew * start)
    slope = np.abs(start) * special.exprel(skew * start)

    def fall(d: Array) -> Array:
        return d * (slope + bend * d * _remainder(outward * d, 0))

    reach = 2 * _LOG_DROP / (slope + np.sqrt(slope**2 + 2 * bend * _LOG_DROP))
    reach = np.where(
        outward > 0,
        np.fmin(reach, np.log1p(2 * _LOG_DROP * skew**2) / outward + reach / (1 + outward * reach)),
        reach,
    )
    for _ in range(6):
        steepness = slope + bend * reach * special.exprel(outward * reach)
        reach = reach - (fall(reach) - _LOG_DROP) / steepness
    # Nodes crowd towards the start, where the density bends within a distance 1 / |q|.
    unit = np.minimum(reach, 1 / np.abs(skew))
    span = np.log1p(reach / unit)
    along = (-1,) + (1,) * start.ndim
    distance = unit * np.expm1(span * _NODES.reshape(along))
    masses = _WEIGHTS.reshape(along) * span * (distance + unit) * np.exp(-fall(distance))
    total = masses.sum(0)
    at_start = start**2 * _remainder(skew * start, 0)

    def partials() -> Partials:
        share, nodes = masses / total, start + sign * distance
        score = -(nodes**3) * _remainder(skew * nodes, 1)
        by_q = (share * score).sum(0)
        by_qq = (share * ((score - by_q) ** 2 - nodes**4 * _remainder(skew * nodes, 2))).sum(0)
        by_w = -sign / total
        by_wq = by_w * (-(start**3) * _remainder(skew * start, 1) - by_q)
        return (by_w, by_q), ((0, 0, by_w * (-sign * slope - by_w)), (0, 1, by_wq), (1, 1, by_qq))

    integral = np.where(np.isfinite(slope**2), np.log(total), 0.0) - at_start
    return logit_from_tail(combine((w, q), integral, partials) - _log_normaliser(q), is_lower)
