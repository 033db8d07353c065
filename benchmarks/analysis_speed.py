"""The steps of a whole analysis, as multiples of lifelines' Weibull fit of the same frame."""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from timing import FORMULA, bpm_sample, lifelines_fit, ratio, seconds, weibull_sample

import lbsurv

TRIAL = "Surv(time, cens) ~ drug + age + log(pnodes)"


def diagnose(res):
    figure = res.plot_diagnostics()
    figure.canvas.draw()
    plt.close(figure)


def standardize(res, frame):
    times = np.linspace(0, frame["time"].quantile(0.9), 50)
    return res.standardize("x0", [0, 1], times=times).summary_frame()


def megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def against_targets(most_rows):
    trial = lbsurv.datasets.load("breast_cancer")
    plain = trial[["time", "cens", "drug", "age"]].assign(nodes=np.log(trial["pnodes"]))

    def whole_analysis():
        res = lbsurv.fit(TRIAL, trial, "bpm")
        res.summary()
        diagnose(res)

    targets = {"gengamma": 0.5, "gamma": 0.5, "spline_hazard": 0.15, "bpm": 2, "bemw": 15}
    rows = [
        (f"{f}, trial", partial(lbsurv.fit, TRIAL, trial, f), plain, t) for f, t in targets.items()
    ]
    rows += [
        ("default compare, trial", partial(lbsurv.compare, TRIAL, trial), plain, 25),
        ("average, trial", partial(lbsurv.average, TRIAL, trial), plain, 12),
        ("bpm fit, summary and diagnostics, trial", whole_analysis, plain, 10),
    ]
    for n_rows, target in ((100, 0.03), (most_rows, 0.08)):
        frame = weibull_sample(n_rows)
        rows.append(
            (
                f"weibull, {n_rows:,} rows",
                partial(lbsurv.fit, FORMULA, frame, "weibull"),
                frame,
                target,
            )
        )
    frame = bpm_sample(100_000)
    res = lbsurv.fit(FORMULA, frame, "bpm")
    rows += [
        ("bpm standardize, 100,000 rows", partial(standardize, res, frame), frame, 10),
        ("bpm diagnostics, 100,000 rows", partial(diagnose, res), frame, 20),
    ]
    for label, call, peers_frame, target in rows:
        multiple, time = ratio(call, partial(lifelines_fit, peers_frame))
        print(f"{label}: {multiple:.3g} (target {target}), {time:.3g} s", flush=True)


def first_use():
    """What compiling and tracing add to the first such call of a process."""
    for call in ("fit(F, D, 'weibull')", "fit(F, D, 'bpm')", "fit(F, D, 'bemw')", "compare(F, D)"):
        code = (
            f"import timeit, lbsurv; F, D = {TRIAL!r}, lbsurv.datasets.load('breast_cancer'); "
            f"print(*timeit.repeat(lambda: lbsurv.{call}, number=1, repeat=2))"
        )
        command = [sys.executable, "-W", "ignore", "-c", code]
        runs = [subprocess.check_output(command, text=True).split() for _ in range(5)]
        first, second = np.median(np.array(runs, float), 0)
        print(f"{call}: {first:.3g} s at first, then {second:.3g} s", flush=True)


def growth():
    found = {}
    for n_rows in (10_000, 100_000):
        frame = bpm_sample(n_rows)
        res = lbsurv.fit(FORMULA, frame, "bpm")
        with tempfile.TemporaryDirectory() as folder:
            steps = {
                "fit": partial(lbsurv.fit, FORMULA, frame, "bpm"),
                "predict": partial(res.predict, frame, "survival", [1, 5, 10]),
                "standardize": partial(standardize, res, frame),
                "diagnose": partial(diagnose, res),
                "save": partial(res.save, Path(folder, "fit.json")),
            }
            found[n_rows, "s"] = {name: seconds(call, 1.0) for name, call in steps.items()}
            found[n_rows, "MB"] = {name: megabytes(call) for name, call in steps.items()}
    print(pd.DataFrame(found).round(2).to_string(), flush=True)
