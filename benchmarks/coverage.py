"""How often the default 95% intervals cover the truth, boundary fits included.

python benchmarks/coverage.py [--samples 500] [family ...]
python benchmarks/coverage.py average:weibull average:mofwe average:mixed

Each sample has 200 rows in two arms, with 30% censoring. The targets are the coefficient of the
arm, the first arm's survival at its true median time, and a parameter of the family. For that,
Wald's interval is shown too; a parameter at a limit has none, which counts as a miss.

For `average` the targets are that survival, and the gain in restricted mean up to the first arm's
80% quantile. The name after the colon is the truth; only the Weibull is among the members.
"""

import warnings

import numpy as np
import pandas as pd
from problems import EFFECT, TRUTHS
from repeats import repeated
from scipy import integrate

import lbsurv

# The family parameter whose intervals are compared, and its true value.
SHAPES = {
    "weibull": ("sigma", 1 / TRUTHS["weibull"]["shape"]),
    "bpm": ("b", TRUTHS["bpm"]["b"]),
    "mofwe": ("theta", TRUTHS["mofwe"]["theta"]),
}


def average_trial(truth, frame):
    model, horizon = lbsurv.average("Surv(time, cens) ~ x", frame), float(truth.ppf(0.8))
    gain = integrate.quad(lambda t: truth.sf(t * np.exp(-EFFECT)) - truth.sf(t), 0, horizon)[0]
    bands = {
        "survival": (model.get_prediction({"x": 0}, "survival", times=truth.median()), 0.5),
        "gain": (model.standardize("x", times=horizon, which="rmst", difference=True), gain),
    }
    return {"status": "average"} | {
        name: band.summary_frame().eval(f"ci_lower <= {value} <= ci_upper").iloc[0]
        for name, (band, value) in bands.items()
    }


def trial(family, truth, draw, number):
    # The average's members were chosen with seed 1 in view, so it is judged on another.
    seed = 1 + family.startswith("average")
    frame = draw(np.random.default_rng([seed, number]))
    warnings.simplefilter("ignore", lbsurv.FitWarning)
    if family.startswith("average"):
        return average_trial(truth, frame)
    res = lbsurv.fit("Surv(time, cens) ~ x", frame, family)

    def covers(name, value, method):
        lower, upper = res.conf_int(method=method, cols=name).iloc[0]
        return lower <= value <= upper

    band = res.get_prediction({"x": 0}, "survival", times=truth.median()).summary_frame().iloc[0]
    return {
        "status": res.status,
        "censored": 1 - frame["cens"].mean(),
        "coefficient": covers("x", EFFECT, "auto"),
        "survival": band["ci_lower"] <= 0.5 <= band["ci_upper"],
        "shape": covers(*SHAPES[family], "auto"),
        "shape, Wald": covers(*SHAPES[family], "wald"),
    }


def main():
    for truth, results in repeated(trial, __doc__, ["weibull", "bpm", "mofwe"], 500, 200):
        outcomes = pd.DataFrame(results)
        groups = pd.concat([outcomes.assign(status="all"), outcomes]).groupby("status")
        print(
            f"{truth}\n{groups.mean().assign(samples=groups.size()).round(3).to_string()}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
