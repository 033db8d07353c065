"""The time of each call, as a ratio to lifelines' Weibull fit of the same frame in the same run.

python benchmarks/speed.py [--parts targets after first growth peers] [--most-rows 1000000]

SurPyval, `survival` from PyPI and R's survreg are timed too if they are installed.
"""

import argparse
import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from analysis_speed import after_an_average, against_targets, first_use, growth
from timing import COVARIATES, FORMULA, seconds, weibull_sample

import lbsurv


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="*", default=["targets", "after", "first", "growth", "peers"]
    )
    parser.add_argument("--most-rows", type=int, default=1_000_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    if "targets" in options.parts:
        against_targets(options.most_rows)
    if "after" in options.parts:
        after_an_average()
    if "first" in options.parts:
        first_use()
    if "growth" in options.parts:
        growth()
    for n_rows in (100, 10_000) if "peers" in options.parts else ():
        frame = weibull_sample(n_rows)
        print(f"weibull, {n_rows:,} rows")
        other_peers(frame, seconds(partial(lbsurv.fit, FORMULA, frame, "weibull")))


if __name__ == "__main__":
    main()
