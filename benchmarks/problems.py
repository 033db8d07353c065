"""Random survival problems for the benchmarks."""

import numpy as np
import pandas as pd

import lbsurv

MAIN_FAMILIES = ("bpm", "brmw", "mofwe", "bemw", "biiimw")
EFFECT = 0.5
# Early failures compete with wear, which gives a hump and then a rise.
MIXED = lbsurv.families.series(*map(lbsurv.families.get, ("lognormal", "weibull")))
TRUTHS = {
    "mixed": {"mu": 3, "sigma": 2, "shape": 4, "scale": 12},
    "weibull": {"shape": 1.5, "scale": 10},
    "bpm": {"beta": 10, "gamma": 0.8, "a": 2, "b": 0.5},
    "mofwe": {"alpha": 0.15, "beta": 2, "theta": 2},
}
# Each parameter is drawn log-uniformly between its two ends.
RANGES = {
    "bpm": {"beta": (1, 1), "gamma": (0.3, 4), "a": (0.1, 8), "b": (0.1, 8)},
    "brmw": {"alpha": (0.1, 2), "beta": (0.005, 1), "lam": (0.3, 3), "a": (0.3, 8), "b": (0.2, 5)},
    "mofwe": {"alpha": (0.1, 2), "beta": (0.1, 2), "theta": (0.1, 10)},
    "bemw": {
        "alpha": (0.3, 4),
        "beta": (0.3, 4),
        "gamma": (0.3, 4),
        "delta": (0.05, 2),
        "lam": (0.5, 8),
        "theta": (1, 1),
    },
    "biiimw": {
        "c": (0.5, 6),
        "k": (0.3, 6),
        "alpha": (0.02, 1),
        "beta": (0.3, 4),
        "lam": (0.05, 2),
    },
    "weibull": {"shape": (0.5, 4), "scale": (1, 1)},
    "lognormal": {"mu": (1, 1), "sigma": (0.3, 2)},
    "loglogistic": {"shape": (1, 5), "scale": (1, 1)},
}
# Fitted, but never a wrong model for another family.
RANGES_OF_OTHERS = {"gengamma": {"mu": (1, 1), "sigma": (0.3, 2), "Q": (0.1, 3)}}


def random_distribution(family, rng):
    params = {
        name: float(np.exp(rng.uniform(*np.log(ends))))
        for name, ends in (RANGES | RANGES_OF_OTHERS)[family].items()
    }
    return lbsurv.distribution(family, **params)


def two_arm_sample(truth, n_rows, factor, rng):
    """`x` = 1 multiplies time by exp(EFFECT). Censoring times are `factor` times a second draw."""
    x = np.arange(n_rows) % 2
    time, limit = truth.rvs(n_rows, rng) * np.exp(EFFECT * x), factor * truth.rvs(n_rows, rng)
    return pd.DataFrame({"time": np.minimum(time, limit), "cens": time <= limit, "x": x})


def censoring_factor(truth, share):
    """The factor at which `two_arm_sample` censors this share of a population."""
    lifetimes, limits = truth.rvs((2, 40_000), 0)
    return np.quantile(lifetimes * np.exp(EFFECT * (np.arange(40_000) % 2)) / limits, 1 - share)


def search_problem(family, number, seed, model="plain"):
    """A formula, a frame, options for `fit` and a description: right or wrong model, any size,
    censored, rounded. `model` is "plain", "hazard" (for a hazard effect) or "cure"."""
    rng = np.random.default_rng([seed, [*RANGES, *RANGES_OF_OTHERS].index(family), number])
    source = family if rng.random() < 0.5 else str(rng.choice([f for f in RANGES if f != family]))
    truth, n_rows = random_distribution(source, rng), int(rng.choice([30, 60, 100, 200, 400, 1000]))
    frame = pd.DataFrame({"x": rng.integers(2, size=n_rows), "z": rng.normal(size=n_rows)})
    terms = ["x", "z"][: rng.integers(3)]
    time = truth.rvs(n_rows, rng) * np.exp(frame[terms] @ np.array([0.5, -0.3])[: len(terms)])
    options = {"effect": "hazard"} if model == "hazard" else {}
    if model == "hazard":
        terms = terms or ["x"]
        ratio = np.exp(frame[terms] @ np.array([-0.7, 0.4])[: len(terms)])
        time = truth.isf(rng.random(n_rows) ** (1 / ratio))
    share = rng.choice([0, 0.15, 0.3, 0.5, 0.7])
    limit = truth.rvs(n_rows, rng) if rng.random() < 0.7 else np.ones(n_rows)
    limit = limit * np.quantile(time / limit, 1 - share) if share else np.inf
    if model == "cure":
        options = {"cure": str(rng.choice(["1", "x"]))}
        options["cure_type"] = str(rng.choice(["mixture", "nonmixture"]))
        limit = np.minimum(2 * limit, np.quantile(time, 0.98) * rng.uniform(1, 2, n_rows))
        cured = rng.random(n_rows) < rng.uniform(0.1, 0.45) + 0.1 * frame["x"]
        time = np.where(cured, np.inf, time)
    frame["time"], frame["cens"] = np.minimum(time, limit), time <= limit
    if rounded := rng.random() < 0.3:
        step = frame["time"].median() / rng.choice([10, 30])
        frame["time"] = np.ceil(frame["time"] / step) * step
    about = (
        f"{source}, {n_rows} rows, {len(terms)} covariates, {share:.0%} "
        f"censored{', rounded' * rounded}"
    )
    return "Surv(time, cens) ~ " + (" + ".join(terms) or "1"), frame, options, about
