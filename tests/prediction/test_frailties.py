"""Predictions under a frailty, against a dense grid and closed forms."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from clustered import EFFECTS, FORMULA, VARIANCE, clusters, log_posteriors, log_prior, weibull_given
from helpers import fit, quiet
from scipy import integrate, special, stats

import lbsurv

DATA, TIMES = clusters(), np.array([0.01, 3.0, 12.0, 150.0])
NEW = pd.DataFrame({"drug": [0, 1], "x": [0.5, -1.0], "site": [3, 8]})
MODELS = [
    ("hazard", "gamma", None),
    ("hazard", "lognormal", None),
    ("time", "lognormal", None),
    ("odds", "lognormal", None),
    ("time", "gamma", 0.1),
    ("time", "lognormal", 0.1),
]


@cache
def fitted(effect, kind, cure=None):
    options = {"cure": True, "fixed": {"cure": cure}} if cure else {}
    return fit(
        FORMULA, DATA, "weibull", effect=effect, frailty="site", frailty_type=kind, **options
    )


def posteriors(res, effect, kind):
    survival, hazard = weibull_given(res, DATA, effect, kind)(DATA["time"])
    chances = survival * hazard ** np.c_[DATA["cens"]]
    return special.softmax(log_posteriors(chances, DATA["site"], kind, res.params[VARIANCE]), 1)


@pytest.mark.parametrize(("effect", "kind", "cure"), MODELS)
def test_the_population_has_the_mean_survival_over_the_frailty(effect, kind, cure):
    res = fitted(effect, kind, cure)
    at, shares = (
        weibull_given(res, NEW, effect, kind),
        np.exp(log_prior(kind, res.params[VARIANCE])),
    )
    survival = np.array([at(t)[0] @ shares for t in TIMES]).T
    failed = np.array([(1 - at(t)[0]) @ shares for t in TIMES]).T
    density = np.array([np.nan_to_num(np.multiply(*at(t))) @ shares for t in TIMES]).T
    np.testing.assert_allclose(res.predict(NEW, "survival", TIMES), survival, 1e-6)
    np.testing.assert_allclose(res.predict(NEW, "cdf", TIMES), failed, 1e-5)
    np.testing.assert_allclose(res.predict(NEW, "hazard", TIMES), density / survival, 1e-5)
    np.testing.assert_allclose(
        res.predict(NEW, "survival", 12, given=3).iloc[:, 0], survival[:, 2] / survival[:, 1], 1e-6
    )
    np.testing.assert_allclose(at(res.predict(NEW).to_numpy())[0] @ shares, 0.5, 1e-6)
    area = integrate.fixed_quad(
        lambda u: np.array([2 * v * (at(v * v)[0] @ shares) for v in u]).T, 0, 3, n=30
    )[0]
    np.testing.assert_allclose(res.predict(NEW, "rmst", 9).iloc[:, 0], area, 1e-6)
    if cure:
        np.testing.assert_allclose(res.predict(NEW, "cure"), cure)


def test_a_random_intercept_widens_a_lognormal_however_far_out():
    res = fit(FORMULA, DATA, "lognormal", frailty="site")
    spread, location = (
        np.sqrt(res.params["sigma"] ** 2 + res.params[VARIANCE]),
        res.predict(NEW[:1], "linear")[0],
    )
    law, times = (
        lbsurv.distribution("lognormal", mu=location, sigma=spread),
        10.0 ** np.array([-200, -9, 0, 3, 30, 300]),
    )
    for which, expected in (("cumhazard", law.cumhazard(times)), ("hazard", law.hazard(times))):
        np.testing.assert_allclose(res.predict(NEW[:1], which, times).iloc[0], expected, 1e-6)
    own = res.distribution(NEW[:1])
    np.testing.assert_allclose(
        [own.mean(), own.var(), *own.modes()], [law.mean(), law.var(), *law.modes()], 1e-5
    )
    assert own.hazard_shape().shape == "unimodal"


def test_a_gamma_frailty_turns_a_weibull_into_a_burr_with_a_heavy_tail():
    res = fitted("hazard", "gamma")
    p, own = res.params, res.distribution()
    law = stats.burr12(
        1 / p["sigma"], 1 / p[VARIANCE], scale=np.exp(p["Intercept"]) / p[VARIANCE] ** p["sigma"]
    )
    times = np.array([1e-9, 2, 1e6, 1e100])
    np.testing.assert_allclose(own.logsf(times), law.logsf(times), 1e-9)
    np.testing.assert_allclose(
        own.hazard(times), np.exp(law.logpdf(times) - law.logsf(times)), 1e-8
    )
    assert own.mean() == pytest.approx(law.mean()) and own.hazard_shape().shape == "unimodal"


def test_a_cured_share_stays_where_a_frailty_slows_the_fall_to_it():
    fixed = {"cure": 0.1, VARIANCE: 3}
    res = fit(FORMULA, DATA, "loglogistic", effect="hazard", cure=True, frailty="site", fixed=fixed)
    np.testing.assert_allclose(res.predict(NEW, "cure"), 0.1)


@pytest.mark.parametrize(("effect", "kind", "cure"), MODELS[:3])
def test_a_cluster_has_its_posterior_mean_and_an_interval_around_its_posteriors(effect, kind, cure):
    res = fitted(effect, kind)
    shares, table = posteriors(res, effect, kind), res.frailties
    np.testing.assert_allclose(table["mean"], shares @ np.exp(EFFECTS), 1e-6)
    low, high = np.exp(EFFECTS[[(shares.cumsum(1) < q).sum(1) for q in (0.025, 0.975)]])
    ratios = np.log(table["ci_upper"] / table["ci_lower"]) / np.log(high / low)
    assert ratios.between(1, 1.5).all()
    assert table["n_events"].tolist() == DATA.groupby("site")["cens"].sum().tolist()

    means = table["mean"].loc[NEW["site"]].to_numpy()
    known = res.predict(NEW, "survival", TIMES, cluster=True)
    np.testing.assert_allclose(known, res.predict(NEW, "survival", TIMES, frailty=means), 1e-9)
    np.testing.assert_allclose(known, res.predict(NEW, "survival", TIMES, cluster=[3, 8]), 1e-9)
    given = weibull_given(res, NEW, effect, kind)(3.0)[0][:, np.argmin(np.abs(EFFECTS - 0.5))]
    np.testing.assert_allclose(
        res.predict(NEW, "survival", 3, frailty=np.exp(0.5)).iloc[:, 0], given, 1e-9
    )
    own = pickle.loads(pickle.dumps(res.get_prediction(NEW, "survival", 3, cluster=True)))
    fixed = res.get_prediction(NEW, "survival", 3, frailty=means)
    assert (own.summary_frame()["se"] > 1.1 * fixed.summary_frame()["se"]).all()


@pytest.mark.parametrize(("effect", "kind", "cure"), MODELS[:3])
def test_along_a_path_the_frailty_is_averaged_last(effect, kind, cure):
    res = fitted(effect, kind)
    at, shares = (
        weibull_given(res, NEW, effect, kind),
        np.exp(log_prior(kind, res.params[VARIANCE])),
    )
    (first, before), (second, hazard) = at(2.0)[0], np.array(at(7.0))[:, 1]
    alive = first * second / before.clip(1e-300)
    path = NEW.assign(since=[0, 2])
    found = [res.predict(path, which, 7, path="since").iloc[0, 0] for which in ("survival", "pdf")]
    np.testing.assert_allclose(found, [alive @ shares, alive * hazard @ shares], 1e-6)


@pytest.mark.parametrize(("effect", "kind", "cure"), MODELS[::2])
def test_a_forecast_uses_each_clusters_posterior_and_for_new_ones_their_survival(
    effect, kind, cure
):
    res, running = fitted(effect, kind, cure), DATA.query("cens == 0")
    at = weibull_given(res, running, effect, kind)
    alive, later = at(running["time"])[0], at(running["time"] + 6)[0]
    chances = 1 - later / alive.clip(1e-300)
    expected = (chances * posteriors(res, effect, kind)[running["site"]]).sum()
    assert res.forecast(6).predicted.iloc[0, 0] == pytest.approx(expected, 1e-5)
    strangers = running.drop(columns="site")
    expected = np.trace(
        1 - res.predict(strangers, "survival", running["time"] + 6, given=running["time"])
    )
    assert res.forecast(6, strangers).predicted.iloc[0, 0] == pytest.approx(expected, 1e-5)
    one, many = (
        res.forecast(6, frame, age=0, count=100).summary_frame()["se"].item()
        for frame in (NEW.assign(site="new"), NEW.drop(columns="site"))
    )
    assert one > 1.5 * many


def test_an_average_mixes_whole_clusters_and_gives_their_hazard_ratios():
    model = quiet(lbsurv.average, FORMULA, DATA, ["weibull", "spline_hazard"], frailty="site")
    fits, weights = model.fits, model.weights
    survival = sum(
        weights[n] * own.predict(NEW, "survival", TIMES, cluster=True) for n, own in fits.items()
    )
    np.testing.assert_allclose(model.predict(NEW, "survival", TIMES, cluster=True), survival, 1e-9)
    by_cluster = [
        np.log(weights[n]) + np.bincount(DATA["site"], r.model.loglikeobs(r.params))
        for n, r in fits.items()
    ]
    assert model.llf == pytest.approx(special.logsumexp(by_cluster, 0).sum())
    logs = {name: np.log(own.frailties["mean"]) for name, own in fits.items()}
    logs["weibull"] /= -fits["weibull"].params["sigma"]
    np.testing.assert_allclose(
        np.log(model.frailties["mean"]), pd.DataFrame(logs) @ weights, atol=1e-8
    )
    assert "Effects, within a cluster" in str(model.summary())
    with pytest.raises(lbsurv.InputError, match="not of one kind"):
        model.predict(NEW, frailty=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": [3, 99]}, "no cluster 'site' = 99 in row 1"),
        ({"frailty": [1, 0]}, "not positive in row 1"),
        ({"frailty": [1, 2, 3]}, "each of the 2 rows"),
        ({"frailty": 1, "cluster": 3}, "one at a time"),
        ({"which": "expected_count", "times": 1}, "recurrent=True"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        fitted("hazard", "gamma").predict(NEW, **options)
