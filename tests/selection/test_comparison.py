import sys

import numpy as np
import pytest
from helpers import DRUG, dataset, fit, needs_lifelines, simulate, survreg_data

import lbsurv
from lbsurv.families import Power, Scale, baseline

pytestmark = needs_lifelines
FRAME = survreg_data().eval("entry = time * (id % 3) / 4")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, cens) ~ x * g", {}),
        ("Surv(time, cens) ~ 0 + g + offset(z)", {"weights": "w"}),
        ("Surv(entry, time, cens) ~ x", {}),
        ("Surv(lower, upper, type='interval2') ~ x", {}),
        ("Surv(lower, upper, type='interval2') ~ x", {"entry": np.full(120, 0.05)}),
        ("Surv(level, detected, type='left') ~ x", {}),
        ("Surv(time, cens) ~ x", {"resolution": 0.01}),
        ("Surv(time, cens) ~ x", {"ancillary": {"sigma": "g"}}),
    ],
)
def test_lifelines_is_fitted_to_the_same_likelihood(formula, options):
    res = lbsurv.fit(formula, FRAME, "weibull", **options)
    beside = res.compare_lifelines()
    assert type(beside.lifelines).__name__ == "WeibullAFTFitter"
    theirs = beside.table.loc["lifelines_weibull"]
    assert theirs["status"] == "interior"
    assert theirs[["llf", "k", "bic"]].tolist() == pytest.approx(
        [res.llf, res.df_modelwc, res.bic], abs=1e-3
    )
    np.testing.assert_allclose(
        beside.coefficients["lifelines_weibull"], beside.coefficients["weibull"], atol=2e-3
    )


def test_families_are_ranked_and_a_degenerate_fit_is_never_first():
    ranking = lbsurv.compare(
        "Surv(time) ~ 1", dataset("meeker"), ["bpm", "Weibull", "mofwe"], n_boot=19
    )
    assert list(ranking.table.index) == ["mofwe", "weibull", "lifelines_weibull", "bpm"]
    assert ranking.table["aic"].idxmin() == "bpm"
    assert (
        ranking.table.loc["mofwe", "llf"]
        == ranking.fits["mofwe"].llf
        == fit("Surv(time) ~ 1", dataset("meeker"), "mofwe").llf
    )
    assert ranking.table.filter(regex="^(ks|cvm|ad)").notna().all().tolist() == [True] * 9
    assert "degenerate" in repr(ranking)


def test_one_failure_leaves_the_rest_standing(monkeypatch):
    monkeypatch.setitem(sys.modules, "lifelines", None)
    broken = baseline("broken", lambda *values: 1 / 0, Power("k"), Scale("s", "k"))
    ranking = lbsurv.compare(DRUG, simulate(), [broken, "weibull"])
    assert ranking.table["status"].to_dict() == {
        "weibull": "interior",
        "broken": "failed",
        "lifelines_weibull": "failed",
    }
    assert "ZeroDivisionError" in ranking.table.loc["broken", "note"]
    assert len(ranking.plot().axes) == 3


def test_all_families_share_the_rows():
    frame = simulate().assign(x=lambda f: f["x"].mask(f.index < 4))
    with pytest.warns(lbsurv.DataWarning) as caught:
        ranking = lbsurv.compare("Surv(time, cens) ~ x", frame, ["weibull", "pm"])
    assert len(caught) == 1
    assert [res.nobs for res in ranking.fits.values()] + [len(ranking.lifelines.durations)] == [
        146
    ] * 3


@pytest.mark.parametrize("survivors", [5000, 5 * 10**9])
def test_cross_validation_holds_out_units_and_not_counted_rows(survivors):
    rows = {
        "t": [3, 5, 9, 14, 20, 24, 24],
        "e": [1] * 6 + [0],
        "n": [4, 7, 12, 20, 25, 30, survivors],
    }
    failures, exposure = np.dot(rows["n"], rows["e"]), np.dot(rows["n"], rows["t"])
    right = failures * (np.log(failures / exposure) - 1) / sum(rows["n"])
    families = ["exponential", "weibull", "lognormal"]
    scores = (
        lbsurv.compare("Surv(t, e) ~ 1", rows, families, weights="n", cv=5)
        .table["log_score"]
        .dropna()
    )
    assert (
        scores["exponential"] == pytest.approx(right, rel=0.002)
        and scores.index[-1] == "exponential"
    )
