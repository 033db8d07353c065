"""Prentice's log-gamma law, W = log(q^2 Gamma(1/q^2)) / q, smooth through the normal at q = 0.

Its distribution function is an incomplete gamma function. Where rows share a q that is not near 0,
one tail is a power series in e^(q w) with shared coefficients, and Gauss-Laguerre quadrature gives
the other far out. Elsewhere the tail away from the mode, which is 0, is a short and smooth
integral, for Gauss-Legendre quadrature.

Each routine for a tail returns four arrays on a first axis: whether it took the lower tail, that
tail's Mills ratio (its probability over the density), and the first and second derivatives by q of
the log of its unnormalised integral. With `n_orders` 1 it leaves out the derivatives.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from lbsurv.numerics.autodiff import Array, Partials, Value, Variable, chain, combine, value_of
from lbsurv.numerics.logspace import LOG_SQRT_2PI, STIRLING, STIRLING_FROM, logit_from_tail
from lbsurv.numerics.series import powers_of

_NODES, _WEIGHTS = special.roots_sh_legendre(56)
# The weights of the last nine nodes are negligible.
_FAR_NODES, _FAR_WEIGHTS = (part[:23, None] for part in special.roots_laguerre(32))
# A tail is integrated until the log density has fallen by this much.
_LOG_DROP = 40.0
# Nearer to 0 than this, the series is long and its derivatives cancel.
_LEAST_SERIES_Q = 0.04


def _with_derivatives(coefficients: Array) -> Array:
    """Return the coefficients (terms, 3) of a polynomial and of its first two derivatives."""
    return np.column_stack([np.pad(polynomial.polyder(coefficients, m), (0, m)) for m in range(3)])


_REMAINDER_SERIES = _with_derivatives(1 / special.factorial(np.arange(2, 17)))
# Stirling's series is in odd powers of q^2, so only every fourth power of q appears.
_STIRLING_SERIES = _with_derivatives(np.kron(STIRLING, [0, 0, 1, 0]))


def _polynomials(coefficients: Array, x: Array) -> Array:
    """Evaluate the polynomial of each column of coefficients, and return (columns, *x.shape)."""
    return (coefficients.T @ powers_of(x.ravel(), len(coefficients))).reshape(-1, *x.shape)


def _remainder(x: Array, n_orders: int = 1) -> Array:
    """Return (e^x - 1 - x) / x^2 and, with `n_orders` 3, its two derivatives, on a first axis."""
    result = np.empty((n_orders, *np.shape(x)))
    # Near 0 the closed forms cancel, and the Taylor series replaces them.
    small = np.abs(x) < 0.5
    exp_x = np.exp(x)
    square = x * x
    result[0] = (np.expm1(x) - x) / square
    if n_orders > 1:
        result[1] = ((x - 2) * exp_x + x + 2) / (square * x)
        result[2] = ((square - 4 * x + 6) * exp_x - 2 * x - 6) / (square * square)
    if small.any():
        result[:, small] = _polynomials(_REMAINDER_SERIES[:, :n_orders], np.asarray(x)[small])
    return result


def _log_normaliser(q: Value) -> Value:
    """Return the log of the density's normalising constant, by Stirling's series for a small q."""
    v = np.asarray(value_of(q), float)
    k = 1 / v**2
    small = k > STIRLING_FROM
    series = _polynomials(_STIRLING_SERIES, v) if small.any() else np.zeros(3)
    direct = special.gammaln(k) - (k - 0.5) * np.log(k) + k

    def derivatives() -> tuple[Array, Array]:
        by_k = special.digamma(k) - np.log(k) + 0.5 / k
        by_kk = special.zeta(2, k) - (1 + 0.5 / k) / k
        return (
            np.where(small, series[1], -2 * by_k / v**3),
            np.where(small, series[2], 4 * by_kk * k**3 + 6 * by_k * k**2),
        )

    return chain(q, np.where(small, series[0] + LOG_SQRT_2PI, direct), derivatives)


def log_gamma_density(w: Value, q: Value) -> Value:
    """Return the log of the density of W at w."""
    product = q * w
    x = np.asarray(value_of(product), float)
    value, *derivatives = _remainder(x, 3 if isinstance(product, Variable) else 1)
    remainder = chain(product, value, lambda: (derivatives[0], derivatives[1]))
    return -(w * w * remainder) - _log_normaliser(q)


def log_gamma_logit(w: Value, q: Value) -> Value:
    """Return logit P(W <= w). Plain values come from SciPy, which is faster, where it is exact."""
    if isinstance(w, Variable) or isinstance(q, Variable):
        return _logit_with_derivatives(w, q)
    w, q = np.broadcast_arrays(np.asarray(w, float), q)
    shape = np.asarray(1 / q**2)
    u = np.asarray(shape * np.exp(q * w))
    tail = np.array(special.gammaincc(shape, u))
    is_lower = tail > 0.99
    tail[is_lower] = special.gammainc(shape[is_lower], u[is_lower])
    result = np.array(np.where(is_lower == (q > 0), 1, -1) * np.log(tail / (1 - tail)))
    is_inexact = ~(np.minimum(tail, u) > 1e-290) | (shape > 400)
    if is_inexact.any():
        result[is_inexact] = _plain_logit(w[is_inexact], q[is_inexact])
    return result


def _plain_logit(w: Array, q: Array) -> Array:
    """Return logit P(W <= w) by quadrature, for flat arrays and without derivatives."""
    tails = np.empty((2, len(w)))
    is_far = (np.abs(q) >= _LEAST_SERIES_Q) & (np.exp(q * w) > _series_reach(q))
    for rows, routine in ((is_far, _far_tail), (~is_far, _away_from_mode)):
        if rows.any():
            tails[:, rows] = routine(w[rows], q[rows], 1)
    is_lower, mills_ratio = tails
    remainder = _remainder(q * w)[0]
    log_integral = _log_integral(w, q, mills_ratio, remainder)
    return logit_from_tail(log_integral - _log_normaliser(q), is_lower > 0)


def _series_reach(q: Array) -> Array:
    """Return the greatest e^(q w) for which the series is used."""
    return 1 + 3 * q * q + np.sqrt(8) * np.abs(q)


def _log_integral(w: Array, q: Array, mills_ratio: Array, remainder: Array) -> Array:
    """Return the log of a tail's unnormalised integral. `remainder` is `_remainder` at q w.

    Where the square of the log density's slope overflows, the log of the Mills ratio is negligible
    beside the log density, and is left out.
    """
    is_finite = np.isfinite((w * (1 + q * w * remainder)) ** 2)
    return np.where(is_finite, np.log(mills_ratio), 0.0) - w * w * remainder


def _from_masses(is_lower: Array, masses: Array, nodes: Array, q: Array, n_orders: int) -> Array:
    """Return a tail's results from a quadrature's `nodes` and terms, which lie on the first axis.

    The derivatives by q are the mean of the score over the tail, and its variance plus the mean of
    its derivative.
    """
    mills_ratio = masses.sum(0)
    if n_orders == 1:
        return np.array([is_lower, mills_ratio])
    _, remainder_slope, remainder_curvature = _remainder(q * nodes, 3)
    share = masses / mills_ratio
    cube = nodes * nodes * nodes
    score = -cube * remainder_slope
    by_q = (share * score).sum(0)
    by_qq = (share * ((score - by_q) ** 2 - cube * nodes * remainder_curvature)).sum(0)
    return np.array([is_lower, mills_ratio, by_q, by_qq])


def _away_from_mode(w: Array, q: Array, n_orders: int = 3) -> Array:
    """Integrate the tail that runs from w away from 0, by Gauss-Legendre quadrature."""
    sign = np.where(w < 0, -1.0, 1.0)
    outward_q = sign * q
    curvature = np.exp(q * w)
    slope = np.abs(w) * special.exprel(q * w)

    def fall(d: Array) -> Array:
        """Return how much the log density falls over a distance d outwards from w."""
        return d * (slope + curvature * d * _remainder(outward_q * d)[0])

    # Newton's method solves fall(reach) = _LOG_DROP, from the root of a quadratic approximation or
    # from a nearer start where the fall is exponential.
    reach = 2 * _LOG_DROP / (slope + np.sqrt(slope**2 + 2 * curvature * _LOG_DROP))
    steep_reach = np.log1p(2 * _LOG_DROP * q**2) / outward_q + reach / (1 + outward_q * reach)
    reach = np.where(outward_q > 0, np.fmin(reach, steep_reach), reach)
    for _ in range(6):
        steepness = slope + curvature * reach * special.exprel(outward_q * reach)
        reach = reach - (fall(reach) - _LOG_DROP) / steepness

    # Nodes crowd towards the start, where the curvature changes within a distance 1 / |q|.
    unit = np.minimum(reach, 1 / np.abs(q))
    span = np.log1p(reach / unit)
    nodes_first = (-1,) + (1,) * w.ndim
    distance = unit * np.expm1(span * _NODES.reshape(nodes_first))
    masses = _WEIGHTS.reshape(nodes_first) * span * (distance + unit) * np.exp(-fall(distance))
    return _from_masses(w < 0, masses, w + sign * distance, q, n_orders)


def _far_tail(w: Array, q: Array, n_orders: int = 3) -> Array:
    """Integrate the gamma variable's upper tail by Gauss-Laguerre quadrature.

    This is for flat arrays, where that variable, e^(q w) / q^2, is well above its shape 1 / q^2.
    """
    shape = 1 / q**2
    decay = shape * np.expm1(q * w) + 1
    excess = _FAR_NODES / decay
    log_ratio = np.log1p(excess)
    masses = _FAR_WEIGHTS * np.exp((shape - 1) * (log_ratio - excess)) / (np.abs(q) * decay)
    return _from_masses(q < 0, masses, w + log_ratio / q, q, n_orders)


def _by_series(w: Array, q: Array, remainder: Array) -> Array:
    """Sum the power series of the gamma variable's lower tail, for w (batch, rows), q (batch, 1).

    Term n is e^(n q w) / ((1 + q^2) ... (1 + n q^2)). Rows beyond the series' reach go to
    `_far_tail`. `remainder` is `_remainder` at q w, with its derivatives.
    """
    square = q * q
    abs_q = np.abs(q)
    reach = _series_reach(q)
    growth = np.exp(q * w)
    far = ~(growth <= reach)

    # The coefficients, in powers of growth / reach, and two derivatives of their logs by q.
    n = np.arange(int(30 + 12 / abs_q.min()))
    share = n / (1 + n * square)
    terms = np.cumprod(reach / (1 + n * square), 1) / reach
    first = np.cumsum(-2 * q * share, 1)
    # With first * first added, this is the coefficient's own second derivative, over itself.
    second = first * first + np.cumsum(share * (4 * square * share - 2), 1)
    parts = [terms, n * terms, n * n * terms, first * terms, n * first * terms, second * terms]
    powers = powers_of(np.where(far, 0.0, growth / reach), len(n)).transpose(1, 0, 2)
    sums = (np.stack(parts, 1) @ powers).transpose(1, 0, 2)

    # The derivatives of the log of the sum follow from means that are weighted by its terms.
    mean_n, mean_nn, mean_first, mean_n_first, mean_second = sums[1:] / sums[0]
    score = w * mean_n + mean_first
    curvature = w * (w * mean_nn + 2 * mean_n_first) + mean_second - score * score
    cube = w * w * w
    tails = np.empty((4, *w.shape))
    tails[0] = q > 0
    tails[1] = abs_q * sums[0]
    tails[2] = 1 / q + score - cube * remainder[1]
    tails[3] = curvature - 1 / square - cube * w * remainder[2]
    if far.any():
        tails[:, far] = _far_tail(w[far], np.broadcast_to(q, w.shape)[far])
    return tails


def _tails(w: Array, q: Array, remainder: Array) -> Array:
    """Return the tails by the series where rows share a q that suits it, and else by quadrature."""
    if w.ndim != 2 or q.shape[-1:] not in ((), (1,)):
        return _away_from_mode(w, q)
    q = np.broadcast_to(q, (len(w), 1))
    suits_series = np.abs(q[:, 0]) >= _LEAST_SERIES_Q
    if suits_series.all() and len(w):
        return _by_series(w, q, remainder)
    tails = np.empty((4, *w.shape))
    tails[:, ~suits_series] = _away_from_mode(w[~suits_series], q[~suits_series])
    if suits_series.any():
        tails[:, suits_series] = _by_series(
            w[suits_series], q[suits_series], remainder[:, suits_series]
        )
    return tails


def _logit_with_derivatives(w: Value, q: Value) -> Value:
    """Return logit P(W <= w) as a variable, where w or q is one."""
    q_value = np.asarray(value_of(q), float)
    w_value, _ = np.broadcast_arrays(np.asarray(value_of(w), float), q_value)
    remainder = _remainder(q_value * w_value, 3)
    is_lower, mills_ratio, by_q, by_qq = _tails(w_value, q_value, remainder)
    log_density_slope = -w_value * (1 + q_value * w_value * remainder[0])

    def partials() -> Partials:
        by_w = (2 * is_lower - 1) / mills_ratio
        by_ww = by_w * (log_density_slope - by_w)
        by_wq = by_w * (-w_value * w_value * w_value * remainder[1] - by_q)
        return (by_w, by_q), ((0, 0, by_ww), (0, 1, by_wq), (1, 1, by_qq))

    log_value = _log_integral(w_value, q_value, mills_ratio, remainder[0])
    log_integral = combine((w, q), log_value, partials)
    return logit_from_tail(log_integral - _log_normaliser(q), is_lower > 0)
