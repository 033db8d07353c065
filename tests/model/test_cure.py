import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, TRUTHS, fit, needs_lifelines, simulate
from scipy import special

import lbsurv
from lbsurv import InputError

ALL = "Surv(time, cens) ~ 1"


def with_cure(family, n, end, cure_type="mixture"):
    """The logit of the cured share is -0.8 + drug."""
    rng, drug = np.random.default_rng(0), np.arange(n) % 2
    cured, alive = special.expit(drug - 0.8), rng.random(n)
    failed = (1 - alive) / (1 - cured) if cure_type == "mixture" else np.log(alive) / np.log(cured)
    life = lbsurv.distribution(family, **TRUTHS[family]).ppf(np.minimum(failed, 1))
    limit = rng.uniform(end / 2, end, n)
    return pd.DataFrame({"time": np.minimum(life, limit), "cens": life < limit, "drug": drug})


def test_bpm_gives_back_a_cured_share():
    res = fit(ALL, with_cure("bpm", 1200, 80), "bpm", cure="drug")
    band = res.get_prediction({"drug": [0, 1]}, "cure").summary_frame(0.01)
    truth = special.expit([-0.8, 0.2])
    assert ((band["ci_lower"] < truth) & (truth < band["ci_upper"]) & (band["se"] < 0.03)).all()
    assert "Cured share" in str(res.summary())


@pytest.mark.parametrize("cure_type", ["mixture", "nonmixture"])
def test_what_does_not_exist_is_infinite_and_diagnostics_hold(cure_type):
    res = fit(
        ALL, with_cure("weibull", 300, 50, cure_type), "weibull", cure="drug", cure_type=cure_type
    )
    new = {"drug": [0, 1]}
    assert np.isfinite(res.predict(new, "quantile", q=0.6)[0.6]).tolist() == [True, False]
    assert np.isinf(res.predict(new, "mean")).all()
    cured, alive = res.predict(new, "cure"), res.predict(new, "survival", [4, np.inf])
    np.testing.assert_allclose(alive[np.inf], cured)
    np.testing.assert_allclose(res.predict(new, "cure", given=4), cured / alive[4])
    assert res.envelope(n_sim=39).pvalue > 0.05
    assert abs(res.residuals("martingale").mean()) < 0.02
    assert res.concordance() > 0.5


def test_a_cured_share_of_zero_is_a_boundary():
    frame = simulate(seed=2).assign(time=lambda d: d["life"], cens=1)
    res, plain = fit(DRUG, frame, "weibull", cure=True), fit(DRUG, frame, "weibull")
    assert (res.status, res.at_limit, res.params["cure"]) == ("boundary", ["cure"], 0)
    assert res.llf == pytest.approx(plain.llf)
    band = res.get_prediction({"drug": 0}, "cure").summary_frame().iloc[0]
    # With no censoring the likelihood is (1 - cure)^n.
    assert band["ci_lower"] == 0
    assert band["ci_upper"] == pytest.approx(-np.expm1(-1.9207 / len(frame)), rel=0.01)
    assert lbsurv.lr_test(plain, res, n_boot=0).df == 1


def test_short_follow_up_is_announced():
    with pytest.warns(lbsurv.FitWarning, match="too short to tell cure"):
        lbsurv.fit(ALL, with_cure("weibull", 400, 6), "weibull", cure=True)
    assert "too short" not in str(
        fit(ALL, with_cure("weibull", 400, 50), "weibull", cure=True).summary()
    )


def test_refusals():
    with pytest.raises(InputError, match="cure=True"):
        fit(DRUG, simulate(), "weibull").predict(which="cure")
    with pytest.raises(InputError, match="needs cure="):
        fit(DRUG, simulate(), "weibull", cure_type="nonmixture")


@needs_lifelines
def test_gompertz_may_fall():
    from lifelines.datasets import load_kidney_transplant

    res = fit("Surv(time / 365.25, death) ~ 1", load_kidney_transplant(), "gompertz")
    assert (res.status, round(res.llf, 2)) == ("interior", -568.98)
    beta, lam = res.published_params["estimate"]
    assert res.predict({}, "cure").iloc[0] == pytest.approx(np.exp(beta / lam))


@pytest.mark.parametrize(("q", "p"), [(0.7, 0.5), (-1.2, 3), (0, 1), (0.4, 1e-3)])
def test_genf_is_prentices(q, p):
    delta = mp.sqrt(q * q + 2 * p)
    a, b = 2 / (delta * (delta + q)), 2 / (delta * (delta - q))
    law = lbsurv.distribution("genf", mu=0.3, sigma=0.8, Q=q, P=p)
    for t in (0.01, 1, 9):
        odds = a / b * mp.exp((mp.log(t) - 0.3) * delta / 0.8)
        expected = mp.betainc(a, b, 0, odds / (1 + odds), regularized=True)
        assert law.cdf(t) == pytest.approx(float(expected), rel=1e-8)
