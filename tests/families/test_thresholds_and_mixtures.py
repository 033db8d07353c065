import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fit, quiet
from scipy import optimize, stats

import lbsurv
from lbsurv import FitWarning, InputError, families

ALL, TWO = "Surv(time) ~ 1", "mixture(weibull, weibull)"
LATE = {
    "weibull3": ({"shape": 2.5, "scale": 100}, stats.weibull_min(2.5, 50, 100)),
    "lognormal3": ({"mu": np.log(100), "sigma": 0.6}, stats.lognorm(0.6, 50, 100)),
}


@pytest.mark.parametrize("family", LATE)
def test_a_threshold_shifts_the_law(family):
    params, theirs = LATE[family]
    law, times = lbsurv.distribution(family, **params, threshold=50), [1, 49.9, 50.01, 120, 2000]
    for name in ("logpdf", "logcdf", "logsf"):
        np.testing.assert_allclose(getattr(law, name)(times), getattr(theirs, name)(times), 1e-9)
    ours = [law.mean(), law.var(), *law.support(), *law.ppf([0, 1e-6, 0.5])]
    expected = [theirs.mean(), theirs.var(), *theirs.support(), *theirs.ppf([0, 1e-6, 0.5])]
    np.testing.assert_allclose(ours, expected, 1e-7)


@pytest.mark.parametrize("family", LATE)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_threshold_and_its_plain_interval_follow_scipys_profile(family, unit):
    law = LATE[family][1]
    times = law.rvs(80, random_state=0) * unit

    def profile(threshold):
        return law.dist.logpdf(times, *law.dist.fit(times, floc=threshold)).sum()

    res = fit(ALL, {"time": times}, family, cov_type="nonrobust")
    best = optimize.minimize_scalar(
        lambda t: -profile(t * unit), bounds=(0, 0.99 * times.min() / unit)
    )
    assert res.status == "interior" and res.llf == pytest.approx(-best.fun, abs=1e-4)
    shown = next(row for row in res.summary().tables[-1].data if row[0] == "threshold")
    if unit == 1:
        assert float(shown[3]) < times.min()
        assert 2 * (res.llf - profile(float(shown[3]))) == pytest.approx(3.84, abs=0.1)


def test_a_threshold_that_runs_to_the_first_failure_is_said_to(tmp_path):
    frame = pd.DataFrame({"time": stats.weibull_min(0.7, 50, 100).rvs(40, random_state=0)})
    with pytest.warns(FitWarning, match="runs up to the first failure"):
        res = lbsurv.fit(ALL, frame, "weibull3")
    assert res.status == "degenerate"
    assert res.published_params.loc["threshold", "estimate"] == pytest.approx(frame["time"].min())
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json").llf == res.llf


def test_without_a_threshold_the_fit_is_the_plain_one():
    frame = pd.DataFrame({"time": stats.weibull_min(6, -60, 150).rvs(100, random_state=0)})
    res, plain = (fit(ALL, frame.query("time > 0"), name) for name in ("weibull3", "weibull"))
    assert (res.status, res.at_limit) == ("boundary", ["threshold_rel"])
    assert res.llf == pytest.approx(plain.llf)
    with pytest.raises(InputError, match="frailty_type='gamma'"):
        fit(ALL, frame.abs(), "weibull3", frailty=np.arange(100) // 5)


def test_a_mixture_of_two_families(tmp_path):
    rng, parts = np.random.default_rng(0), (stats.weibull_min(0.8, 0, 5), stats.lognorm(0.2, 0, 90))
    times = np.where(rng.random(200) < 0.2, *(part.rvs(200, rng) for part in parts))
    frame = pd.DataFrame({"time": times.clip(max=110), "cens": times < 110})
    res = fit("Surv(time, cens) ~ 1", frame, families.mixture("weibull", "lognormal"))

    def llf(shape, scale, mu, sigma, share):
        both = stats.weibull_min(shape, 0, scale), stats.lognorm(sigma, 0, np.exp(mu))
        first, second = (np.where(frame["cens"], p.pdf(frame["time"]), p.sf(110)) for p in both)
        return np.log(share * first + (1 - share) * second).sum()

    best = optimize.minimize(lambda p: -llf(*p), [0.8, 5, 4.5, 0.2, 0.2], method="Nelder-Mead")
    assert res.status == "interior" and res.llf == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(res.published_params["estimate"], best.x, 1e-2)
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json").params.equals(res.params)
    assert families.check(TWO) == []


def test_like_parts_keep_their_order_and_a_tiny_one_is_doubted():
    times = np.r_[100 * np.random.default_rng(1).weibull(2, 30), 300, 302, 305]
    with pytest.warns(FitWarning, match="only about [34] of the failures"):
        first = lbsurv.fit(ALL, {"time": times}, TWO)
    np.testing.assert_allclose(fit(ALL, {"time": times}, TWO, seed=3).params, first.params, 1e-3)
    assert first.params["share"] == pytest.approx(30 / 33, abs=0.04)


@pytest.mark.parametrize(
    ("name", "family", "llf"),
    [
        ("alloy_t7987", "weibull3", -363.94),
        ("alloy_t7987", "lognormal3", -364.21),
        ("ball_bearings", "weibull3", -112.85),
        ("alloy_t7987", TWO, -365.37),
        ("armature_bars", TWO, -274.77),
        ("circuit_packs", TWO, -1234.61),
        ("defective_sample", TWO, -11971.08),
        ("armature_bars", "series(weibull, weibull)", -274.57),
    ],
)
def test_the_best_known_fits_of_real_hardware(name, family, llf):
    if not (path := ROOT.parent / "shared" / "hardware" / f"{name}.csv").exists():
        pytest.skip("the hardware data are not distributed")
    formula, columns = (
        "Surv(lower, upper, type='interval2') ~ 1",
        {"weights": "count", "entry": "entry"},
    )
    res = quiet(lbsurv.fit, formula, pd.read_csv(path), family, **columns)
    assert res.status == "interior" and res.llf > llf - 0.006


def test_no_quantile_or_mode_lies_before_the_threshold():
    law = lbsurv.distribution("weibull3", shape=0.5, scale=10, threshold=2)
    assert [law.isf(1), law.ppf(0), *law.modes()] == pytest.approx([2, 2, 2])
