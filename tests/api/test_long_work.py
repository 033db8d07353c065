import io
import sys
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, case, fit, simulate

import lbsurv


def long_work(n_jobs):
    frame = simulate("mofwe", 300)
    res = fit(DRUG, frame, "mofwe")
    return [
        res.envelope(n_sim=99, n_jobs=n_jobs).table,
        res.conf_int(method="bootstrap", n_boot=99, n_jobs=n_jobs),
        res.goodness_of_fit(99, n_jobs=n_jobs).table,
        lbsurv.monte_carlo("weibull", {"shape": 2, "scale": 1}, [20], 8, n_jobs=n_jobs),
        lbsurv.compare(DRUG, frame, ["weibull", "pm"], n_jobs=n_jobs).table,
    ]


@cache
def work_alone():
    return long_work(1)


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_numbers():
    for alone, shared in zip(work_alone(), long_work(2), strict=True):
        pd.testing.assert_frame_equal(alone, shared, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_takes_the_work():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
            on_cluster = long_work(None)
        assert len(stream.data) >= 5
    for alone, shared in zip(work_alone(), on_cluster, strict=True):
        pd.testing.assert_frame_equal(alone, shared, check_exact=True)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    fit(DRUG, simulate(), "weibull").envelope(n_sim=9)
    assert ("envelope" in stream.getvalue()) == terminal


@pytest.mark.parametrize("censoring", [case(0, slow=True), 0.5])
@pytest.mark.slow
def test_monte_carlo_matches_the_exponential_s_theory(censoring):
    table = lbsurv.monte_carlo("exponential", {"scale": 2}, [100, 400], 300, censoring=censoring)
    assert table.index.tolist() == [(100, "scale"), (400, "scale")]
    assert table["rmse"].to_numpy() == pytest.approx(
        2 / np.sqrt(np.array([100, 400]) * (1 - censoring)), rel=0.15
    )
    assert table["coverage"].between(0.91, 0.985).all()
    assert (table["bias"].abs() < table["rmse"] / 4).all()
    assert (table["interior"] == 1).all()


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_no_stream_is_needed(name, is_closed, n_jobs, monkeypatch):
    arguments = DRUG, simulate(), ["weibull", "lognormal"]
    expected = lbsurv.compare(*arguments).table
    stream = None
    if is_closed:
        stream = io.TextIOWrapper(io.BytesIO())
        stream.close()
    with monkeypatch.context() as patch:
        # A notebook shows the bar although it is no terminal.
        patch.setitem(sys.modules, "ipykernel", None)
        patch.setattr(sys, name, stream)
        table = lbsurv.compare(*arguments, n_jobs=n_jobs).table
    pd.testing.assert_frame_equal(table, expected)
