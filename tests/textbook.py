"""The families' textbook survival functions in mpmath, sharing nothing with the package."""

import mpmath as mp


def _beta(sf, a, b, cdf):
    return (
        mp.betainc(b, a, 0, sf, regularized=True)
        if sf < 0.5
        else 1 - mp.betainc(a, b, 0, cdf, regularized=True)
    )


def _log_cdf(cumhazard):
    return mp.log1p(-mp.exp(-cumhazard)) if cumhazard > 1 else mp.log(-mp.expm1(-cumhazard))


def _generated(cumhazard, a, b, power=1):
    log_cdf = power * _log_cdf(cumhazard)
    return _beta(-mp.expm1(log_cdf), a, b, mp.exp(log_cdf))


def _muth(t, beta, gamma):
    u = (t / beta) ** gamma
    return mp.expm1(u) - u if u > 1e-10 else u**2 / 2 * mp.hyp1f1(1, 3, u)


def _weibull(t, shape, scale):
    return mp.exp(-((t / scale) ** shape))


def _mofwe(t, alpha, beta, theta):
    sf = mp.exp(-mp.exp(alpha * t - beta / t))
    return theta * sf / (1 - sf + theta * sf)


def _odd_log_logistic(cumhazard, power, a):
    log_cdf = power * _log_cdf(cumhazard)
    return 1 / (1 + (mp.exp(log_cdf) / -mp.expm1(log_cdf)) ** a)


def _gengamma(t, mu, sigma, Q):
    u = mp.exp(Q * (mp.log(t) - mu) / sigma) / Q**2
    return mp.gammainc(Q**-2, *((u, mp.inf) if Q > 0 else (0, u)), regularized=True)


SURVIVAL = {
    "weibull": _weibull,
    "lognormal": lambda t, mu, sigma: mp.ncdf((mu - mp.log(t)) / sigma),
    "loglogistic": lambda t, shape, scale: 1 / (1 + (t / scale) ** shape),
    "gamma": lambda t, shape, scale: mp.gammainc(shape, t / scale, mp.inf, regularized=True),
    "gengamma": _gengamma,
    "birnbaum_saunders": lambda t, alpha, beta: mp.ncdf((beta - t) / mp.sqrt(t * beta) / alpha),
    "lindley": lambda t, theta, scale=1: (
        (1 + theta * t / scale / (1 + theta)) * mp.exp(-theta * t / scale)
    ),
    "gompertz": lambda t, beta, lam: mp.exp(-beta / lam * mp.expm1(lam * t)),
    "pm": lambda t, beta, gamma: mp.exp(-_muth(t, beta, gamma)),
    "epm": lambda t, beta, gamma, a: _generated(_muth(t, beta, gamma), a, 1),
    "bpm": lambda t, beta, gamma, a, b: _generated(_muth(t, beta, gamma), a, b),
    "brmw": lambda t, alpha, beta, lam, a, b: _generated(
        mp.sqrt(t) * (alpha + beta * mp.exp(lam * t)), a, b
    ),
    "bemw": lambda t, alpha, beta, gamma, delta, lam, theta: _generated(
        delta * t + (theta * t) ** lam, alpha, beta, gamma
    ),
    "mofwe": _mofwe,
    "biiimw": lambda t, c, k, alpha, beta, lam, scale=1: (
        -mp.expm1(-k * mp.log1p((t / scale) ** -c))
        * mp.exp(-alpha * (t / scale) ** beta * mp.exp(lam * t / scale))
    ),
    "opcw": lambda t, shape, scale, a: 2 / mp.pi * mp.atan(mp.expm1((t / scale) ** shape) ** -a),
    "kw": lambda t, shape, scale, a, b: (-mp.expm1(a * _log_cdf((t / scale) ** shape))) ** b,
    "tw": lambda t, shape, scale, a: (s := _weibull(t, shape, scale)) * (1 - a * (1 - s)),
    "apw": lambda t, shape, scale, a: (a - a ** (1 - _weibull(t, shape, scale))) / (a - 1),
    "eaw": lambda t, a, beta, gamma, lam, b: _generated(a * t**beta + gamma * t**lam, b, 1),
    "bgg": lambda t, beta, lam, gamma, a, b: _generated(
        beta * (mp.expm1(lam * t) / lam if lam else t), a, b, gamma
    ),
    "gollfw": lambda t, alpha, beta, a, b: _odd_log_logistic(mp.exp(a * t - b / t), beta, alpha),
    "raw": lambda t, a, b, c: mp.exp(-((a * t) ** b) - (a * t) ** (1 / b) - c * t),
    "nmw": lambda t, alpha, theta, beta, gamma, lam: mp.exp(
        -alpha * t**theta - beta * t**gamma * mp.exp(lam * t)
    ),
}


def log_probability(family, params, lower, upper, entry=0, shift=0):
    """Of one row whose times are exp(shift) times the family's; a density if the ends are equal."""

    def sf(t):
        return (
            1
            if t == 0
            else 0
            if t == mp.inf
            else SURVIVAL[family](mp.mpf(t) * mp.exp(-shift), **params)
        )

    if lower != upper:
        return mp.log((sf(lower) - sf(upper)) / sf(entry))
    step = mp.mpf(lower) * mp.mpf(10) ** -(mp.mp.dps // 4)
    return mp.log((sf(lower - step) - sf(lower + step)) / (2 * step) / sf(entry))
