import numpy as np
import pytest
from helpers import DRUG, fit, quiet, simulate

import lbsurv

BOTH = DRUG + " + x"


@pytest.fixture(scope="module")
def frame():
    return simulate(n=120_000)


def test_any_number_of_threads_gives_the_same_numbers(frame, monkeypatch):
    found = []
    for count in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        found.append(fit(BOTH, frame, "weibull").summary_frame())
    assert found[0].equals(found[1])


def test_binned_rows_give_the_mean_of_all_rows(frame):
    res = fit(BOTH, frame, "weibull")
    found = res.standardize(times=[1, 8]).predicted.iloc[0]
    np.testing.assert_allclose(found, res.predict(frame, "survival", [1, 8]).mean(), atol=1e-7)
    few = frame[:300]
    area = res.standardize(times=[0.1, 1e6], which="rmst", newdata=few).predicted.iloc[0]
    np.testing.assert_allclose(area, res.predict(few, "rmst", [0.1, 1e6]).mean(), rtol=1e-6)


def test_an_envelope_of_a_part_says_so_and_keeps_the_power_of_all_rows(frame):
    right = fit(BOTH, frame, "weibull").envelope(n_sim=39)
    assert len(right.table) == 2000 and "random subjects" in repr(right)
    assert right.pvalue > 0.05
    slightly_wrong = fit(BOTH, frame, "weibull", fixed={"sigma": 1 / 1.37})
    assert slightly_wrong.envelope(n_sim=39).pvalue == 1 / 40


def test_shared_searches_give_the_fits_that_separate_ones_do():
    small = simulate("bpm", 60)
    for names in (["pm", "epm"], ["epm", "pm"]):
        for name, res in quiet(lbsurv.compare, DRUG, small, names).fits.items():
            np.testing.assert_allclose(res.params, fit(DRUG, small, name).params, rtol=1e-9)
