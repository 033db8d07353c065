"""The time of a whole fit, as a ratio to lifelines' Weibull fit of the same frame in the same run.

python benchmarks/speed.py [--hiv PATH] [--most-rows 1000000]

SurPyval, `survival` from PyPI and R's survreg are timed too if they are installed.
"""

import argparse
import importlib.util
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter

import lbsurv

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "Surv(time, cens) ~ " + " + ".join(COVARIATES)


def sample(n_rows, truth):
    """10 covariates, 30% censored."""
    rng = np.random.default_rng(n_rows)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 10)), columns=COVARIATES)
    lifetime = truth.rvs(n_rows, rng) * np.exp(frame @ np.linspace(-0.3, 0.3, 10))
    limit = rng.exponential(size=n_rows)
    limit *= np.quantile(lifetime / limit, 0.7)
    return frame.assign(time=np.minimum(lifetime, limit), cens=(lifetime <= limit).astype(int))


def seconds(call, budget=3.0):
    """The median of as many runs as fit in the budget, and at least one."""
    runs = []
    while sum(runs) < budget and len(runs) < 31:
        started = time.perf_counter()
        call()
        runs.append(time.perf_counter() - started)
    return float(np.median(runs))


def time_lifelines(frame):
    return seconds(lambda: WeibullAFTFitter().fit(frame, "time", "cens"))


def time_surpyval(frame):
    from surpyval import WeibullAFT

    return seconds(
        lambda: WeibullAFT.fit(
            x=frame["time"].to_numpy(),
            Z=frame[COVARIATES].to_numpy(),
            c=1 - frame["cens"].to_numpy(),
        )
    )


def time_pypi_survival(frame):
    import survival

    return seconds(lambda: survival.survreg(FORMULA, data=frame, dist="weibull"))


def time_survreg(frame):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frame.bin")
        frame.to_numpy(float).T.copy().tofile(path)
        runs = max(1, min(50, 100_000 // len(frame)))
        script = f"""
            library(survival)
            values <- readBin('{path.as_posix()}', 'double', {frame.size})
            d <- as.data.frame(matrix(values, {len(frame)}))
            names(d) <- c({", ".join(map(repr, frame.columns))})
            cat(system.time(for (i in 1:{runs}) survreg({FORMULA}, d))[['elapsed']] / {runs})
        """
        return float(
            subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
        )


def other_peers(frame, ours):
    peers = {
        "SurPyval": importlib.util.find_spec("surpyval") and time_surpyval,
        "survival (PyPI)": importlib.util.find_spec("survival") and time_pypi_survival,
        "survreg": shutil.which("Rscript") and time_survreg,
    }
    for name, timer in peers.items():
        if timer:
            try:
                print(
                    f"    {name} takes {timer(frame) / ours:.1f} times as long as lbsurv",
                    flush=True,
                )
            except Exception as error:
                print(f"    {name} failed: {error!r}")


def report(label, ours, theirs, target):
    ratio = (
        f"{theirs / ours:.1f} times faster"
        if "faster" in target
        else f"{ours / theirs:.2f} times the time"
    )
    print(f"{label}: {ours:.4g} s against {theirs:.4g} s, {ratio} (target: {target})", flush=True)


def weibull_fits(sizes, with_peers):
    for n_rows in sizes:
        frame = sample(n_rows, lbsurv.distribution("weibull", shape=1.5, scale=10))
        ours = seconds(lambda frame=frame: lbsurv.fit(FORMULA, frame, "weibull"))
        report(f"weibull, {n_rows:,} rows", ours, time_lifelines(frame), "8 times faster")
        if with_peers:
            other_peers(frame, ours)


def large_bpm_fits(sizes):
    for n_rows in sizes:
        frame = sample(n_rows, lbsurv.distribution("bpm", beta=10, gamma=0.8, a=2, b=0.5))
        ours = seconds(lambda frame=frame: lbsurv.fit(FORMULA, frame, "bpm"))
        report(f"bpm, {n_rows:,} rows", ours, time_lifelines(frame), "at most 2 at a million rows")
        tracemalloc.start()
        lbsurv.fit(FORMULA, frame, "bpm")
        print(
            f"    peak memory beyond the frame: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()


def hiv_fits(path):
    frame, formula = pd.read_csv(path)[["time", "cens", "drug"]], "Surv(time, cens) ~ drug"
    theirs, ours = time_lifelines(frame), seconds(lambda: lbsurv.fit(formula, frame, "bpm"))
    report("bpm, HIV", ours, theirs, "at most 10")
    report("bemw, HIV", seconds(lambda: lbsurv.fit(formula, frame, "bemw")), theirs, "at most 40")
    report(
        "envelope against one bpm fit, HIV",
        seconds(lbsurv.fit(formula, frame, "bpm").envelope),
        ours,
        "at most 8",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hiv", help="the path of hiv.csv")
    parser.add_argument("--most-rows", type=int, default=1_000_000)
    parser.add_argument("--only-lifelines", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.hiv:
        hiv_fits(options.hiv)
    weibull_fits(
        [n for n in (100, 10_000, 1_000_000) if n <= options.most_rows], not options.only_lifelines
    )
    large_bpm_fits([n for n in (100_000, 1_000_000) if n <= options.most_rows])


if __name__ == "__main__":
    main()
