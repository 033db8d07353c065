"""Saves fits, and what they predict, with release 0.1.0 (commit 4f4044a).

Run it from this folder with that commit on PYTHONPATH. Never run it with a later release.
"""

import json
import warnings

import numpy as np
import pandas as pd

import lbsurv

KNOTS, CUTOFF = np.array([-0.5, 0.5]), pd.Timestamp("2021-01-01")
FITS = {
    "splines": ("Surv(time, cens) ~ bs(x, knots=KNOTS) + cr(age, df=3, constraints='center')", {}),
    "factors": ("Surv(time, cens) ~ site * drug + C(grade, contr.sum) + C(age // 20) + flag", {}),
    "durations": ("Surv(end - start, state == 'dead') ~ x + I(start > CUTOFF)", {}),
    "weights": ("Surv(time, cens) ~ poly(x, 2) + offset(drug / 2)", {"weights": "w"}),
    "ancillary": (
        "Surv(time, cens) ~ scale(`dose (mg)`) + C(drug)",
        {"ancillary": {"sigma": "site"}, "groups": "clinic", "family": "pm"},
    ),
    "operators": ("Surv(time, cens) ~ (x + drug + flag)^2 + 1/age + {age ** 2} + site/w", {}),
    "gompertz": ("Surv(time, cens) ~ x", {"family": "gompertz"}),
    "blank_level": ("Surv(time, cens) ~ ward", {}),
    "exp10": ("Surv(time, cens) ~ exp10(age / 60)", {}),
    "shared_state": ("Surv(time, cens) ~ scale(`CD4+`) + scale(`CD4-`)", {}),
}


def rows(n, seed):
    rng = np.random.default_rng(seed)
    x, drug = rng.uniform(-1, 1, n) * (0.8 if seed else 1), np.arange(n) % 2
    life = 10 * np.exp(0.4 * x + 0.3 * drug) * rng.weibull(1.4, n)
    start = pd.Timestamp("2020-06-01", tz="Europe/Paris") + pd.to_timedelta(
        rng.integers(400, size=n), "D"
    )
    time = np.minimum(life, 20).round(2) + 0.01
    return pd.DataFrame(
        {
            "time": time,
            "cens": life < 20,
            "state": np.where(life < 20, "dead", "alive"),
            "start": start,
            "end": start + pd.to_timedelta(time, "D"),
            "x": x.round(3),
            "drug": drug,
            "age": rng.integers(40, 80, n),
            "site": rng.choice(["north", "south", "east"], n),
            "grade": pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"], True),
            "ward": pd.Categorical(rng.choice(["", "a", "b"], n)),
            "flag": rng.random(n) < 0.4,
            "w": rng.integers(1, 4, n),
            "clinic": rng.choice(list("abcdefgh"), n),
            "dose (mg)": rng.gamma(3, 10, n).round(1),
            "CD4+": rng.normal(800, 200, n).round(),
            "CD4-": rng.normal(30, 8, n).round(),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = {}
    for name, (formula, options) in FITS.items():
        res = lbsurv.fit(formula, rows(60, 0), **{"family": "weibull", **options})
        res.save(f"{name}.json")
        expected[name] = {
            "names": list(res.params.index),
            "bse": res.bse.tolist(),
            "fitted": res.predict().tolist(),
            "new": res.predict(rows(8, 1), "survival", times=7)[7].tolist(),
        }
    with open("expected.json", "w") as file:
        json.dump(expected, file)
