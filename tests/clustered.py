"""Clustered data, and their likelihood written apart from the package, on a dense grid."""

import numpy as np
import pandas as pd
from scipy import special, stats

VARIANCE = "frailty_variance"
FORMULA = "Surv(time, cens) ~ drug + x"
REPEATED = "Surv(start, stop, event) ~ drug"
EFFECTS = np.linspace(-30, 9, 3901)


def clusters(count=25, size=4, seed=0, spread=0.6):
    """Weibull lives with a random intercept on log time."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    frame = pd.DataFrame({"site": site, "drug": rng.integers(0, 2, len(site))})
    frame["x"] = rng.normal(size=len(site))
    shift = 0.5 * frame["drug"] - 0.3 * frame["x"] + rng.normal(0, spread, count)[site]
    life, limit = 5 * rng.weibull(1.6, len(site)) * np.exp(shift), rng.uniform(3, 25, len(site))
    return frame.assign(time=np.minimum(life, limit), cens=1 * (life <= limit))


def repeated_events(count=20, seed=0, variance=0.5):
    """Each unit has 0.4 u e^(-drug / 2) t^1.3 events on average by t, for a gamma frailty u."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(count):
        end, rate = (
            rng.uniform(4, 9),
            0.4 * rng.gamma(1 / variance, variance) / np.exp(unit % 2 / 2),
        )
        stops = np.r_[np.sort(end * rng.random(rng.poisson(rate * end**1.3)) ** (1 / 1.3)), end]
        rows += [
            (unit, unit % 2, a, b, 1 * (b < end))
            for a, b in zip(np.r_[0, stops[:-1]], stops, strict=True)
        ]
    return pd.DataFrame(rows, columns=["unit", "drug", "start", "stop", "event"])


def log_prior(kind, variance):
    """The log of each of the `EFFECTS`' share."""
    if kind == "gamma":
        density = stats.gamma(1 / variance, scale=variance).logpdf(np.exp(EFFECTS)) + EFFECTS
    else:
        density = stats.norm(0, np.sqrt(variance)).logpdf(EFFECTS)
    return density + np.log(EFFECTS[1] - EFFECTS[0])


def weibull_given(res, frame, effect, kind, params=None):
    """A function from a time for each row to its survival and hazard (rows, effects)."""
    p = res.params if params is None else params
    linear = sum(p[name] * frame[name].to_numpy() for name in ("drug", "x") if name in p)[:, None]
    stretch = linear * (effect == "time") + EFFECTS * (effect == "time" and kind != "gamma")
    raised = linear * (effect == "hazard") + EFFECTS * (effect == "hazard" or kind == "gamma")
    odds = np.exp(linear * (effect == "odds") + EFFECTS * (effect == "odds" and kind != "gamma"))
    cured = p.get("cure", 0.0)

    @np.errstate(all="ignore")
    def at(times):
        t = np.broadcast_to(times, len(frame))[:, None]
        total = np.minimum((t / np.exp(p["Intercept"] + stretch)) ** (1 / p["sigma"]), 1e100)
        rate = total / (p["sigma"] * t)
        if effect == "odds":
            rate = rate * odds / (np.exp(-total) - odds * np.expm1(-total))
            total = np.log1p(odds * np.expm1(total))
        alive = np.exp(-total * np.exp(raised))
        survival = cured + (1 - cured) * alive
        return survival, rate * np.exp(raised) * ((1 - cured) * alive / survival if cured else 1.0)

    return at


@np.errstate(all="ignore")
def log_posteriors(chances, site, kind, variance, weight=1.0):
    """(clusters, effects), unnormalised, from each row's chance (rows, effects)."""
    logs = pd.DataFrame(np.log(np.nan_to_num(chances).clip(1e-300)) * np.c_[weight + 0 * site])
    return logs.groupby(np.asarray(site)).sum().to_numpy() + log_prior(kind, variance)


def log_likelihood(*arguments, **options):
    return special.logsumexp(log_posteriors(*arguments, **options), 1).sum()
