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
from lbsurv.sklearn import SurvivalRegressor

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


def plain_columns(trial):
    return trial[["time", "cens", "drug", "age"]].assign(nodes=np.log(trial["pnodes"]))


def show(label, target, timing, peak=None):
    first, multiple, time = timing
    cost = f"{time:.3g} s" + ("" if peak is None else f", {peak:.0f} MB")
    print(
        f"{label}: {first:.3g} at first, then {multiple:.3g} (target {target}), {cost}",
        flush=True,
    )


def against_targets(most_rows):
    trial = lbsurv.datasets.load("breast_cancer")
    plain = plain_columns(trial)

    def whole_analysis():
        res = lbsurv.fit(TRIAL, trial, "bpm")
        res.summary()
        diagnose(res)

    targets = {"gengamma": 0.5, "gamma": 0.5, "spline_hazard": 0.15, "bpm": 2, "bemw": 8}
    rows = [
        (f"{f}, trial", partial(lbsurv.fit, TRIAL, trial, f), plain, t) for f, t in targets.items()
    ]
    rows += [
        ("default compare, trial", partial(lbsurv.compare, TRIAL, trial), plain, 12),
        ("average, trial", partial(lbsurv.average, TRIAL, trial), plain, 12),
        ("bpm fit, summary and diagnostics, trial", whole_analysis, plain, 10),
    ]
    sized = ("weibull", 100, 0.03), ("weibull", most_rows, 0.08), ("spline_hazard", most_rows, 0.12)
    for family, n_rows, target in (*sized, ("average", 100_000, 5)):
        frame = weibull_sample(n_rows)
        call = (
            partial(lbsurv.average, FORMULA, frame)
            if family == "average"
            else partial(lbsurv.fit, FORMULA, frame, family)
        )
        rows.append((f"{family}, {n_rows:,} rows", call, frame, target))
    frame = bpm_sample(100_000)
    res = lbsurv.fit(FORMULA, frame, "bpm")
    rows += [
        ("bpm standardize, 100,000 rows", partial(standardize, res, frame), frame, 10),
        ("bpm diagnostics, 100,000 rows", partial(diagnose, res), frame, 20),
    ]
    for label, call, peers_frame, target in rows:
        show(label, target, ratio(call, partial(lifelines_fit, peers_frame)))


def after_an_average():
    """The first call is on a new average, which has yet to find its confidence regions."""
    trial, large = lbsurv.datasets.load("breast_cancer"), weibull_sample(100_000)
    plain, years = plain_columns(trial), 7300
    draws = lbsurv.average(TRIAL, trial).sample_params(1000)
    waning = {"which": "rmst", "times": years, "waning": (1800, 3600)}
    with tempfile.TemporaryDirectory() as folder:
        questions = {
            "standardize with waning": (
                lambda m: m.standardize("drug", **waning).summary_frame(),
                5,
            ),
            "restricted means of all rows": (lambda m: m.predict(trial, "rmst", years), 2),
            "one restricted mean's interval": (
                lambda m: m.get_prediction(trial[:1], "rmst", years).summary_frame(),
                1,
            ),
            "two rows under 1,000 draws": (
                lambda m: m.predict(trial[:2], "rmst", years, params=draws),
                2,
            ),
            "plot_diagnostics": (diagnose, 12),
            "report": (lambda m: m.report(Path(folder, "report.html")), 12),
        }
        for label, (question, target) in questions.items():
            call = partial(question, lbsurv.average(TRIAL, trial))
            show(label, target, ratio(call, partial(lifelines_fit, plain)), megabytes(call))
    covariates = plain.drop(columns=["time", "cens"])
    estimator = SurvivalRegressor().fit(
        covariates, np.rec.fromarrays([plain["cens"] == 1, plain["time"]])
    )

    def all_curves():
        times = np.arange(300, 2000, 100)
        return [curve(times) for curve in estimator.predict_survival_function(covariates)]

    show("the estimator's curves", 2, ratio(all_curves, partial(lifelines_fit, plain)))
    score = partial(lbsurv.average(FORMULA, large).score, large)
    show("score, 100,000 rows", 3, ratio(score, partial(lifelines_fit, large)), megabytes(score))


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
