import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, TRUTHS, fit, simulate

import lbsurv
from lbsurv import InputError

BOTH = DRUG + " + x"


@pytest.mark.parametrize(("family", "effect"), [("weibull", "hazard"), ("loglogistic", "odds")])
def test_a_familys_own_effect_restates_its_time_ratio(family, effect):
    frame = simulate()
    time, other = fit(BOTH, frame, family), fit(BOTH, frame, family, effect=effect)
    assert other.llf == pytest.approx(time.llf, abs=1e-7)
    expected = np.exp(-time.params["drug"] / time.params["sigma"])
    assert other.summary_frame().loc["drug", f"{effect}_ratio"] == pytest.approx(expected)
    assert f"{effect} ratio" in str(other.summary())
    assert other.plot_forest().get_xlabel().startswith(f"{effect.capitalize()} ratio")
    assert other.concordance() == pytest.approx(time.concordance())
    assert list(other.wald_test_terms().table.index) == ["Intercept", "drug", "x"]


def test_bpm_gives_back_a_hazard_ratio():
    rng, drug = np.random.default_rng(0), np.arange(1500) % 2
    life = lbsurv.distribution("bpm", **TRUTHS["bpm"]).isf(rng.random(1500) ** np.exp(0.6 * drug))
    frame = pd.DataFrame({"time": np.minimum(life, 14), "cens": life < 14, "drug": drug})
    res = fit(DRUG, frame, "bpm", effect="hazard")
    assert abs(res.params["drug"] + 0.6) < 2.5 * res.bse["drug"] < 0.2
    ratios = res.hazard_ratio({"drug": 1}, {"drug": 0}, times=[0.1, 3, 12]).predicted
    np.testing.assert_allclose(ratios, np.exp(res.params["drug"]))


@pytest.mark.parametrize("effect", ["time", "hazard", "odds"])
def test_crossing_curves_are_found_and_a_true_effect_is_kept(effect):
    rng, drug = np.random.default_rng(1), np.arange(400) % 2
    family = "loglogistic" if effect == "odds" else "weibull"
    life = lbsurv.distribution(family, shape=2, scale=1).rvs(400, rng)
    for times, varies in ((life * 1.5**drug, False), (life ** (1 + drug), True)):
        frame = pd.DataFrame({"time": times, "cens": 1, "drug": drug})
        res = fit(DRUG, frame, family, effect=effect)
        test = res.test_effect().loc["drug"]
        assert (test["pvalue"] < 1e-6) if varies else (test["pvalue"] > 0.05)
        free = fit(DRUG, frame, family, ancillary={"sigma": "drug"})
        assert test["statistic"] == pytest.approx(2 * (free.llf - res.llf), abs=1e-4)
    assert len(res.plot_log_cumhazard().lines) == 4


@pytest.mark.parametrize("family", ["weibull", "mofwe", "spline_hazard"])
def test_a_group_without_events_has_a_hazard_ratio_of_zero(family):
    frame = simulate().assign(cens=lambda d: d["cens"] * (1 - d["drug"]))
    res = fit(DRUG, frame, family, effect="hazard")
    assert res.status == "boundary" and "drug" in res.at_limit
    assert res.params["drug"] < -15


def test_nesting_across_effects():
    frame = simulate()
    weibull, hazard = fit(BOTH, frame, "weibull"), fit(BOTH, frame, "mow", effect="hazard")
    assert lbsurv.lr_test(weibull, hazard).df == 1
    assert lbsurv.lr_test(weibull, fit(BOTH, frame, "spline_hazard")).df == 2
    assert lbsurv.lr_test(fit(DRUG, frame, "mow", effect="hazard"), hazard).df == 1
    for other in (fit(BOTH, frame, "mow", effect="odds"), fit(BOTH, frame, "spline_odds")):
        with pytest.raises(InputError, match="not nested"):
            lbsurv.lr_test(weibull, other)


def test_compare_takes_variants_on_common_rows():
    frame = simulate().assign(x=lambda d: d["x"].mask(d.index < 5))
    models = ["weibull", {"family": "weibull", "effect": "odds"}, {"family": "pm", "cure": "x"}]
    with pytest.warns(lbsurv.DataWarning):
        ranking = lbsurv.compare(DRUG, frame, models)
    assert set(ranking.fits) == {"weibull", "weibull(effect=odds)", "pm(cure=x)"}
    assert {res.nobs for res in ranking.fits.values()} == {145}
    assert ranking.table.loc["weibull(effect=odds)", "effect"] == "odds"
    alone = fit(DRUG, frame[5:], "pm", cure="x")
    assert ranking.fits["pm(cure=x)"].llf == pytest.approx(alone.llf)
    with pytest.raises(InputError, match="weights"):
        lbsurv.compare(DRUG, frame, {"mine": {"family": "pm", "weights": "x"}})
