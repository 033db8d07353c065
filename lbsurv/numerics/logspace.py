"""Differentiable functions that stay accurate where their textbook forms underflow or cancel.

Each public function takes a float, an array or a `Variable`. It computes on the plain value `v`,
and hands `chain` a function that returns the first and second derivatives.

Both sides of each `np.where` are evaluated, so callers hold `np.errstate(all="ignore")`.
"""

from typing import Any

import numpy as np
from scipy import special

from lbsurv.kernel.tracing import Symbol, may_hold
from lbsurv.numerics.autodiff import Partials, Value, chain, combine, value_of

LOG_2 = float(np.log(2))
LOG_SQRT_2PI = float(np.log(2 * np.pi) / 2)
# e^-37 is below the rounding error of 1.
_NEGLIGIBLE = 37.0
# For fewer values than this, both sides of a choice cost less than picking them apart.
_FEW_VALUES = 500
# Stirling's series for log gamma, in odd powers of 1/x; exact to rounding from x = 16.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
STIRLING_FROM = 16.0


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Any) -> Any:
    """Return log(1 - e^x) for a plain value, by expm1 near 0 and by log1p beyond -log 2."""
    if isinstance(x, Symbol) or np.size(x) < _FEW_VALUES:
        return np.where(x > -LOG_2, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))
    result = np.log1p(-np.exp(x))
    near_zero = x > -LOG_2
    result[near_zero] = np.log(-np.expm1(x[near_zero]))
    return result


def softplus(x: Value) -> Value:
    """Return log(1 + e^x)."""
    v = value_of(x)
    result = _softplus(v)

    def derivatives() -> tuple[Any, Any]:
        first = -np.expm1(-result)
        return first, first * np.exp(-result)

    return chain(x, result, derivatives)


def log_softplus(x: Value) -> Value:
    """Return log(log(1 + e^x))."""
    v = value_of(x)
    inner = _softplus(v)
    tiny = v < -_NEGLIGIBLE

    def derivatives() -> tuple[Any, Any]:
        first = np.where(tiny, 1.0, -np.expm1(-inner) / inner)
        return first, first * (np.exp(-inner) - first)

    return chain(x, np.where(tiny, v, np.log(inner)), derivatives)


def log1mexp(x: Value) -> Value:
    """Return log(1 - e^x), for x < 0."""
    v = value_of(x)

    def derivatives() -> tuple[Any, Any]:
        first = -1 / np.expm1(-v)
        return first, first * (1 - first)

    return chain(x, _log1mexp(v), derivatives)


def log1mexp_exp(x: Value) -> Value:
    """Return log(1 - exp(-e^x)), which is log F if x is the log cumulative hazard."""
    v = value_of(x)
    inner = np.exp(v)
    result = np.where(v < -_NEGLIGIBLE, v, _log1mexp(-inner))

    def derivatives() -> tuple[Any, Any]:
        first = np.exp(v - result - inner)
        return first, np.where(first == 0, 0.0, first * (1 - inner - first))

    return chain(x, result, derivatives)


def flip_loglog(x: Value) -> Value:
    """Return log(-log(1 - p)) from x = log(-log p). This function is its own inverse."""
    v = value_of(x)
    inner = np.exp(v)
    log_complement = np.where(v < -_NEGLIGIBLE, v, _log1mexp(-inner))
    far = inner > _NEGLIGIBLE

    def derivatives() -> tuple[Any, Any]:
        ratio = np.exp(v - log_complement - inner)
        first = np.where(far, -inner, ratio / log_complement)
        return first, np.where(far, first, first * (1 - inner - ratio - first))

    return chain(x, np.where(far, -inner, np.log(-log_complement)), derivatives)


def log_exp_remainder(x: Value) -> Value:
    """Return log(e^u - 1 - u) with u = e^x, from the Taylor series where u is small."""
    v = value_of(x)
    u = np.exp(v)
    series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040))))
    small = u < 0.01
    result = np.log(np.where(small, series, np.expm1(u) - u))
    result = np.where(small, result + 2 * v, np.where(u > 2 * _NEGLIGIBLE, u, result))

    def derivatives() -> tuple[Any, Any]:
        excess = np.where(small, 1 / series, np.exp(2 * v - result))
        first = u + excess
        return first, u + excess * (2 - first)

    return chain(x, result, derivatives)


def log_exprel(x: Value) -> Value:
    """Return log((e^x - 1) / x), which is 0 at x = 0, from the Taylor series near there."""
    v = np.float64(x) if isinstance(x, float | int) else value_of(x)
    size = np.abs(v)
    s = v * v
    small = size < 0.1
    series = v / 2 + s * (1 / 24 - s * (1 / 2880 - s * (1 / 181440 - s / 9676800)))
    direct = np.maximum(v, 0) + np.where(size < np.inf, np.log(-np.expm1(-size) / size), 0.0)

    def derivatives() -> tuple[Any, Any]:
        first = 1 / 2 + v * (1 / 12 - s * (1 / 720 - s * (1 / 30240 - s / 1209600)))
        second = 1 / 12 - s * (1 / 240 - s * (1 / 6048 - s / 172800))
        return (
            np.where(small, first, -1 / np.expm1(-v) - 1 / v),
            np.where(small, second, 1 / s - 0.25 / np.sinh(v / 2) ** 2),
        )

    return chain(x, np.where(small, series, direct), derivatives)


def log_arctan_exp(x: Value) -> Value:
    """Return log(arctan(e^x))."""
    v = value_of(x)
    result = np.where(v < -_NEGLIGIBLE, v, np.log(np.arctan(np.exp(v))))

    def derivatives() -> tuple[Any, Any]:
        first = np.exp(-np.abs(v) - result) / (1 + np.exp(-2 * np.abs(v)))
        return first, -first * (np.tanh(v) + first)

    return chain(x, result, derivatives)


def _log_cosh(x: Any) -> Any:
    return np.abs(x) + np.log1p(np.exp(-2 * np.abs(x))) - LOG_2


def scaled_arcsinh(x: Value, log_factor: Value) -> Value:
    """Return arcsinh(sinh(x) e^log_factor).

    This multiplies a signed number, held as its arcsinh, by a factor, however large either is.
    """
    v = value_of(x)
    s = value_of(log_factor)
    log_size = np.abs(v) + _log1mexp(-2 * np.abs(v)) - LOG_2 + s
    result = np.sign(v) * np.where(
        log_size > _NEGLIGIBLE, log_size + LOG_2, np.arcsinh(np.exp(log_size))
    )

    def partials() -> Partials:
        by_factor = np.tanh(result)
        sech_squared = np.exp(-2 * _log_cosh(result))
        by_x = np.exp(_log_cosh(v) + s - _log_cosh(result))
        seconds = (
            (0, 0, by_factor * (1 - by_x**2)),
            (0, 1, by_x * sech_squared),
            (1, 1, by_factor * sech_squared),
        )
        return (by_x, by_factor), seconds

    return combine((x, log_factor), result, partials)


def log_ndtr(x: Value) -> Value:
    """Return the log of the standard normal distribution function."""
    v = value_of(x)

    def derivatives() -> tuple[Any, Any]:
        first = np.sqrt(2 / np.pi) / special.erfcx(-v / np.sqrt(2))
        return first, -first * (v + first)

    return chain(x, special.log_ndtr(v), derivatives)


def _stirling_error(x: Any) -> Any:
    """Return log gamma(x) less Stirling's approximation to it, for x from `STIRLING_FROM`."""
    inverse_square = 1 / (x * x)
    total = 0.0
    for coefficient in reversed(STIRLING):
        total = total * inverse_square + coefficient
    return total / x


def log_beta(a: Value, b: Value) -> Value:
    """Return log B(a, b), without the cancellation of SciPy's when one argument is large."""
    p, q = value_of(a), value_of(b)
    small, large = np.minimum(p, q), np.maximum(p, q)
    total = p + q
    result = special.betaln(p, q)
    if may_hold(large >= STIRLING_FROM):
        # This is log gamma(total) - log gamma(large), by Stirling's series.
        rise = (large - 0.5) * np.log1p(small / large) + small * (np.log(total) - 1)
        rise = rise + _stirling_error(total) - _stirling_error(large)
        result = np.where(large < STIRLING_FROM, result, special.gammaln(small) - rise)

    def partials() -> Partials:
        digamma = special.digamma(total)
        trigamma = special.zeta(2, total)
        firsts = (special.digamma(p) - digamma, special.digamma(q) - digamma)
        seconds = (
            (0, 0, special.zeta(2, p) - trigamma),
            (1, 1, special.zeta(2, q) - trigamma),
            (0, 1, -trigamma),
        )
        return firsts, seconds

    return combine((a, b), result, partials)


def logit_from_tail(log_tail: Value, is_lower: Any) -> Value:
    """Return log(F / S), given log F where `is_lower` holds and log S elsewhere."""
    v = value_of(log_tail)
    sign = np.where(is_lower, 1.0, -1.0)

    def derivatives() -> tuple[Any, Any]:
        odds = 1 / np.expm1(-v)
        first = sign * (1 + odds)
        return first, first * odds

    return chain(log_tail, sign * (v - _log1mexp(v)), derivatives)
