"""Living in a process with other libraries, threads, signals and settings."""

import multiprocessing
import os
import queue
import signal
import subprocess
import sys
import threading
import tomllib

import numpy as np
import pytest
from helpers import DRUG, ROOT, fit, simulate
from packaging.requirements import Requirement
from scipy import special

import lbsurv
from lbsurv import families

FRAME = simulate(n=60)


def test_installing_leaves_numba_its_llvmlite():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    versions = {need.name: need.specifier for need in map(Requirement, needs)}
    assert "0.40.0" in versions["llvmlite"] and "2.0.0" not in versions["numpy"]


def own_family(visit):
    def law(log_t, log_scale):
        visit()
        return families.Law(log_cumhazard=log_t - log_scale, log_hazard=log_t - log_scale)

    return families.baseline("own", law, families.Scale("scale"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_another_thread_s_fit_can_fit():
    paused, resume, visits = queue.Queue(), queue.Queue(), []

    def pause():
        if len(visits) < 4:
            visits.append(paused.put(1))
            resume.get()

    threading.Thread(target=lbsurv.fit, args=(DRUG, FRAME, own_family(pause)), daemon=True).start()
    for _ in range(4):
        paused.get(timeout=60)
        child = multiprocessing.get_context("fork").Process(
            target=lbsurv.fit, args=(DRUG, FRAME, "weibull")
        )
        child.start()
        resume.put(1)
        child.join(60)
        code = child.exitcode
        child.kill()
        assert code == 0


class OutOfTime(Exception):
    pass


@pytest.mark.parametrize("place", ["tracing", "tracing again", "compare", "formula"])
def test_what_a_signal_handler_raises_reaches_the_caller(place):
    visits = []

    def interrupt(*values):
        visits.append(None)
        if len(visits) == 1 + (place == "tracing again"):
            signal.raise_signal(signal.SIGTERM)
        return values and values[0]

    def handler(*_):
        raise OutOfTime

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(OutOfTime):
            if place == "formula":
                lbsurv.fit("Surv(time) ~ interrupt(x)", FRAME, "weibull")
            (lbsurv.compare if place == "compare" else lbsurv.fit)(
                DRUG, FRAME, own_family(interrupt)
            )
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_timeout_that_the_caller_is_handling_is_not_raised_again():
    try:
        raise TimeoutError
    except TimeoutError:
        table = lbsurv.compare(DRUG, FRAME, own_family(lambda: 1 / 0)).table
    assert table.loc["own", "status"] == "failed"


def test_scipy_s_errors_stay_its_own():
    def law(log_t, log_scale):
        total = log_t - log_scale + 0 * special.gammaln(0 * log_t)
        return families.Law(log_cumhazard=total, log_hazard=total)

    own = families.baseline("own", law, families.Scale("scale"))
    with special.errstate(all="raise"), pytest.raises(special.SpecialFunctionError):
        lbsurv.fit(DRUG, FRAME, own)


@pytest.mark.parametrize("first", ["", "import statsmodels.tools.sm_exceptions"])
def test_a_filter_set_before_the_import_applies(first):
    code = f"""import warnings; warnings.simplefilter("error", UserWarning); {first}
import lbsurv
lbsurv.fit("Surv(t) ~ 1", {{"t": [1, 2, 3]}}, "weibull", bounds={{"sigma": (2, 3)}})"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 1 and "FitWarning" in run.stderr


def test_a_report_leaves_pyplot_alone_and_an_earlier_file_whole(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("matplotlib.pyplot.figure", None)
    res, path = (
        fit(DRUG, FRAME, "weibull", weights=np.arange(60) % 3 + 1, entry=0.001),
        tmp_path / "r.html",
    )
    res.report(path, n_sim=20)
    before = path.read_text()
    assert "weights=weights," in before and "entry=0.001," in before
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.report(path, title="Another", n_sim=20)
    assert path.read_text() == before and list(tmp_path.iterdir()) == [path]
