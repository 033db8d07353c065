"""A request far beyond real use is refused before its memory is taken."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from illness_death import COLUMNS, trial

import lbsurv

TRIAL = trial(400).assign(cause=lambda d: np.where(d["died"], d["drug"] + d.index % 3 // 2, None))
FORMULA = "Surv(os, died) ~ drug + age"
ROW = {"drug": 1, "age": 60}
MANY_TIMES = np.linspace(0, 5, 900_000)
HUGE = 10**12


@cache
def made(kind):
    if kind == "fit":
        return lbsurv.fit(FORMULA, TRIAL, "weibull")
    if kind == "average":
        return lbsurv.average(FORMULA, TRIAL, ["weibull", "lognormal"])
    if kind == "pool":
        return lbsurv.pool([made("fit")] * 3)
    if kind == "states":
        return lbsurv.fit_multistate("~ drug + age", TRIAL, "exponential", **COLUMNS)
    if kind == "modes":
        return lbsurv.fit_modes("Surv(os, died) ~ age", TRIAL, "cause", "exponential")
    return lbsurv.distribution("weibull", shape=2, scale=10)


OF_ONE_LAW = {
    "cells": lambda r: r.predict(None, "survival", MANY_TIMES),
    "times": lambda r: r.predict(ROW, "survival", range(HUGE)),
    "q": lambda r: r.predict(ROW, "quantile", q=np.broadcast_to(0.5, HUGE)),
    "intervals": lambda r: r.get_prediction(None, "survival", MANY_TIMES[:100_000]),
    "ratios": lambda r: r.hazard_ratio(TRIAL, ROW, times=MANY_TIMES),
    "draws": lambda r: r.sample_params(HUGE),
    "under draws": lambda r: r.predict(
        None, "survival", MANY_TIMES[:10_000], params=r.sample_params(100, method="normal")
    ),
    "settings": lambda r: r.standardize("age", range(HUGE), times=1),
    "populations": lambda r: r.standardize("drug", range(30), times=MANY_TIMES),
}
OF_A_MODEL = {
    "envelope": lambda r: r.envelope(n_sim=HUGE),
    "residuals": lambda r: r.envelope(n_sim=900_000),
    "diagnostics": lambda r: r.plot_diagnostics(n_sim=HUGE),
    "goodness": lambda r: r.goodness_of_fit(HUGE),
    "calibration": lambda r: r.plot_calibration(groups=HUGE),
    "forecast": lambda r: r.forecast(MANY_TIMES),
    "report": lambda r: r.report("never written.html", n_sim=HUGE),
}
OF_STATES = {
    "times": lambda r: r.predict(ROW, times=MANY_TIMES),
    "cells": lambda r: r.predict(times=MANY_TIMES[:90_000]),
    "intervals": lambda r: r.get_prediction(times=MANY_TIMES[:30_000]),
    "population": lambda r: r.standardize(times=MANY_TIMES[:90_000]),
    "draws": lambda r: r.sample_params(HUGE),
    "under draws": lambda r: r.predict(times=MANY_TIMES[:5000], params=r.sample_params(100)),
    "report": lambda r: r.report("never written.html", n_sim=HUGE),
}
REQUESTS = {
    "fit": {
        **OF_ONE_LAW,
        **OF_A_MODEL,
        "bootstrap": lambda r: r.bootstrap(HUGE),
        "conf_int": lambda r: r.conf_int(method="bootstrap", n_boot=HUGE),
        "resamples": lambda r: r.get_prediction(method="bootstrap", n_boot=900_000),
        "draws by refits": lambda r: r.sample_params(5_000_000, method="bootstrap"),
        "profile": lambda r: r.profile("age", range(HUGE)),
        "lr_test": lambda r: lbsurv.lr_test(r, r, n_boot=HUGE),
    },
    "average": OF_ONE_LAW | OF_A_MODEL,
    "pool": OF_ONE_LAW,
    "states": OF_STATES,
    "modes": {
        **OF_STATES,
        "incidence": lambda r: r.incidence(MANY_TIMES),
        "reliability": lambda r: r.reliability(MANY_TIMES),
        "b_life": lambda r: r.b_life(MANY_TIMES / 5),
        "forecast": lambda r: r.forecast(MANY_TIMES),
    },
    "distribution": {
        "rvs": lambda r: r.rvs(HUGE),
        "shape": lambda r: r.rvs(np.array([2**32, 2**32])),
        "sf": lambda r: r.sf(range(HUGE)),
        "residual life": lambda r: r.mean_residual_life(range(10**7)),
        "sizes": lambda r: lbsurv.monte_carlo("weibull", r.params, [HUGE]),
        "censoring": lambda r: lbsurv.monte_carlo("weibull", r.params, 20, censoring=range(HUGE)),
        "n_rep": lambda r: lbsurv.monte_carlo("weibull", r.params, [20], HUGE),
    },
}


@pytest.mark.parametrize("kind, name", [(k, name) for k in REQUESTS for name in REQUESTS[k]])
def test_a_huge_request_is_refused_before_its_memory_is_taken(kind, name):
    result = made(kind)
    tracemalloc.start()
    try:
        with pytest.raises(lbsurv.InputError, match=r"asks for [\d,]+ .* and the limit is"):
            REQUESTS[kind][name](result)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6


def test_values_that_are_computed_in_blocks_keep_their_places():
    times = np.linspace(0.1, 30, 6000).reshape(2, -1)
    law = lbsurv.distribution("weibull", shape=1, scale=10)
    np.testing.assert_allclose(law.mean_residual_life(times), np.full(times.shape, 10.0), 1e-6)
    shares = np.linspace(0.01, 0.99, 1_000_002).reshape(2, -1)
    np.testing.assert_allclose(law.ppf(shares), -10 * np.log1p(-shares))
