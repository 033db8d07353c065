"""Smooth and shrunk terms on simulated data: beside mgcv, their bands and tests, and their cost.

    python benchmarks/smooths.py [mgcv] [bands] [treatment] [scaling]

The first needs R with mgcv.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import lbsurv
from lbsurv.prediction.term_effects import term_effects

EFFECTS = {
    "curved": lambda x: 0.7 * np.sin(3 * x),
    "straight": lambda x: 0.6 * x,
    "null": np.zeros_like,
}
FORMULA = "Surv(time, cens) ~ s(curved) + s(straight) + s(null)"
BY_MGCV = """
suppressMessages(library(mgcv))
for (path in commandArgs(TRUE)) {
  d <- read.csv(path)
  seconds <- system.time(m <- gam(time ~ s(curved) + s(straight) + s(null), family = cox.ph(),
                                  weights = cens, data = d, method = "REML"))[["elapsed"]]
  write.csv(cbind(predict(m, type = "terms"), seconds), path, row.names = FALSE)
}
"""


def with_outcomes(frame, log_ratio, generator):
    """A Weibull hazard, and about a third censored."""
    life = (generator.exponential(size=len(frame)) / np.exp(log_ratio)) ** (1 / 1.5)
    end = generator.uniform(0, 3, len(frame))
    return frame.assign(time=np.minimum(life, end), cens=1 * (life < end))


def three_effects(seed, size=500):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({name: generator.uniform(-1, 1, size) for name in EFFECTS})
    return with_outcomes(frame, sum(f(frame[name]) for name, f in EFFECTS.items()), generator)


def beside_mgcv(count=40):
    frames = [three_effects(seed) for seed in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{i}.csv") for i in range(count)]
        for frame, path in zip(frames, paths, strict=True):
            frame.to_csv(path, index=False)
        Path(folder, "fit.R").write_text(BY_MGCV)
        subprocess.run(["Rscript", Path(folder, "fit.R"), *paths], check=True)
        theirs = [pd.read_csv(path) for path in paths]
    rows = []
    for frame, other in zip(frames, theirs, strict=True):
        start = time.perf_counter()
        res = lbsurv.fit(FORMULA, frame, "spline_hazard")
        rows.append(("seconds", time.perf_counter() - start, other["seconds"][0]))
        for name, effect in EFFECTS.items():
            alone = frame.assign(**dict.fromkeys(EFFECTS.keys() - {name}, 0.0))
            ours = np.log(res.predict(alone, "cumhazard", 1.0).iloc[:, 0])
            rows.append(
                (name, *(np.var(v - effect(frame[name])) for v in (ours, other[f"s({name})"])))
            )
    table = pd.DataFrame(rows, columns=["", "lbsurv", "mgcv"]).groupby("").mean()
    print(
        "Mean squared errors, and seconds",
        table.assign(ratio=table["lbsurv"] / table["mgcv"]),
        sep="\n",
    )


def _bands_and_tests(seed):
    res = lbsurv.fit(FORMULA, frame := three_effects(seed), "spline_hazard")
    found = {}
    for effect in term_effects(res._fit, None, 0.05):
        function = EFFECTS[name := effect.covariate]
        truth = function(effect.points.to_numpy()) - function(frame[name].to_numpy()).mean()
        found[f"{name} covered"] = np.mean((effect.band[1] <= truth) & (truth <= effect.band[2]))
    found["null rejected"] = res.wald_test_terms().table["pvalue"]["s(null)"] < 0.05
    found["line rejected"] = res.test_linearity()["pvalue"]["s(straight)"] < 0.05
    plain = lbsurv.fit(FORMULA.replace("s(straight)", "straight"), frame, "spline_hazard")
    return found | {"plain line rejected": plain.test_linearity()["pvalue"]["straight"] < 0.05}


def _treatment(seed):
    """400 rows and 20 correlated covariates, of which five matter."""
    warnings.simplefilter("ignore")
    generator, found = np.random.default_rng(seed), {}
    x = generator.normal(size=(400, 20)) + 0.5 * generator.normal(size=(400, 1))
    risk = x[:, :5] @ [0.5, -0.4, 0.3, 0.3, 0.2]
    for name, pull in (("randomised", 0.0), ("confounded", 1.5)):
        drug = 1 * (generator.logistic(size=400) < pull * risk)
        frame = with_outcomes(
            pd.DataFrame(x).add_prefix("x").assign(drug=drug), risk - 0.5 * drug, generator
        )
        row = (
            lbsurv.fit("Surv(time, cens) ~ drug + auto(.)", frame, "spline_hazard")
            .summary_frame()
            .loc["drug"]
        )
        found[f"{name} covered"] = row["ci_lower"] < -0.5 < row["ci_upper"]
        found[f"{name} bias"] = row["coef"] + 0.5
    return found


def simulated(one_sample, count):
    print(pd.DataFrame(Parallel(-1)(map(delayed(one_sample), range(count)))).mean().round(3))


def scaling():
    for size in (1_000, 10_000, 100_000):
        generator = np.random.default_rng(0)
        frame = pd.DataFrame(generator.normal(size=(size, 30))).add_prefix("x")
        frame = with_outcomes(frame, 0.5 * frame["x0"] + 0.3 * np.cos(frame["x1"]), generator)
        tracemalloc.start()
        start = time.perf_counter()
        lbsurv.fit("Surv(time, cens) ~ auto(.)", frame, "spline_hazard")
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{size:,} rows: {seconds:.2f} s, {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    studies = {
        "mgcv": beside_mgcv,
        "bands": lambda: simulated(_bands_and_tests, 500),
        "treatment": lambda: simulated(_treatment, 400),
        "scaling": scaling,
    }
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
