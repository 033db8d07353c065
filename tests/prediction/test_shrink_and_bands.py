import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate
from scipy import integrate, optimize

import lbsurv
from lbsurv import InputError

NEW = {"drug": [0, 1]}


def test_shrinking_has_no_unit_and_reports_the_real_rows(tmp_path):
    frame = simulate(n=60)
    res = fit(DRUG, frame, "epm", shrink=True)
    hours = fit(DRUG, frame.assign(time=frame["time"] * 24)[::-1], "epm", shrink=True)
    np.testing.assert_allclose(hours.predict(NEW), 24 * res.predict(NEW), rtol=1e-4)
    assert res.llf == pytest.approx(res.model.loglike(res.params))
    assert res.llf < fit(DRUG, frame, "epm").llf
    assert (res.nobs, "shrunk" in str(res.summary())) == (60, True)
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json").conf_int().equals(res.conf_int())
    assert res.envelope(n_sim=9).n_failed == 0
    assert len(res.bootstrap(9)[2]) == 9


def test_shrinking_that_spoils_a_fit_is_announced():
    with pytest.warns(lbsurv.FitWarning, match="worse than a log-logistic"):
        lbsurv.fit(DRUG, simulate(), "mofwe", shrink=True)


def test_shrinking_fades_as_events_grow():
    def pull(n):
        frame = simulate(n=n)
        shrunk, plain = (fit(DRUG, frame, "weibull", shrink=s) for s in (True, False))
        return abs(shrunk.params["sigma"] - plain.params["sigma"]) / plain.bse["sigma"]

    assert pull(20_000) < pull(100) / 5


def test_a_group_without_events_gets_half_of_one():
    frame = simulate().assign(cens=lambda d: d["cens"] * (1 - d["drug"]))
    res = fit(DRUG, frame, "exponential", shrink=1e-9)
    exposure = frame.groupby("drug")["time"].sum()[1]
    assert res.status == "interior"
    assert res.predict({"drug": 1}, "hazard", 1).iloc[0, 0] == pytest.approx(0.5 / exposure, 0.02)


def test_profile_limits_of_a_b10_life_match_a_separate_profile():
    frame = simulate(n=30)
    time, failed = frame["time"].to_numpy(), frame["cens"].to_numpy()
    res = fit("Surv(time, cens) ~ 1", frame, "weibull")

    def excess(b10):
        def loss(shape):
            total = -np.log(0.9) * (time / b10) ** shape
            return total.sum() - failed @ np.log(shape * total / time)

        return optimize.minimize_scalar(loss, bounds=(0.1, 9)).fun + res.llf - 1.920729

    band = res.get_prediction({}, "quantile", q=0.1, method="profile").summary_frame().iloc[0]
    for end, far in (("ci_lower", 0.01), ("ci_upper", 20)):
        assert band[end] == pytest.approx(optimize.brentq(excess, band["predicted"], far), 1e-4)


def test_the_bootstrap_and_draws_agree_with_the_delta_method():
    res = fit(DRUG, simulate(n=400), "weibull")
    delta = res.get_prediction(NEW, "survival", 5).summary_frame()
    resampled = res.get_prediction(NEW, "survival", 5, method="bootstrap").summary_frame()
    np.testing.assert_allclose(resampled, delta, atol=0.01)
    draws = res.sample_params(4000, 1)
    np.testing.assert_allclose(draws.std(), res.bse, rtol=0.05)
    assert res.predict(NEW, params=res.params).equals(res.predict(NEW))
    assert res.predict(NEW, "linear", params=draws.iloc[0])[0] == draws["Intercept"][0]


def test_a_boundary_fit_has_open_ends_and_bands_that_follow_the_ridge():
    res = fit("Surv(time) ~ 1", dataset("pumps"), "bpm")
    assert res.conf_int().loc["a", 1] == np.inf
    delta, exact = (
        res.get_prediction({}, "survival", [1, 10], method=method).summary_frame()
        for method in ("delta", "profile")
    )
    np.testing.assert_allclose(delta, exact, atol=0.015)


def test_a_prediction_behind_a_wall_warns_once():
    res = fit("Surv(time) ~ 1", dataset("meeker"), "rmw")
    with pytest.warns(lbsurv.FitWarning, match="shrink=True") as caught:
        res.predict({}, "survival", 400)
        res.predict({}, "survival", 500)
    assert len(caught) == 1


@pytest.mark.parametrize("period", [(2, 6), (0, 3), (4, 4)])
def test_a_waning_hazard_ratio_goes_to_one(period):
    res, (start, end) = fit(DRUG, simulate(), "lognormal"), period
    treated, control = (res.distribution({"drug": drug}) for drug in (1, 0))

    def hazard(t):
        share = np.interp(t, [start, end + 1e-12], [0, 1])
        return (1 - share) * treated.hazard(t) + share * control.hazard(t)

    times, options = [1, 5, 30], {"waning": period, "reference": {"drug": 0}}
    expected = [integrate.quad(hazard, 0, t, points=[min(p, t) for p in period])[0] for t in times]
    found = res.predict({"drug": 1}, "cumhazard", times, **options)
    np.testing.assert_allclose(found.iloc[0], expected, rtol=1e-6)
    means = res.standardize("drug", times=30, which="rmst", waning=period).predicted[30]
    assert means[1] == pytest.approx(res.predict({"drug": 1}, "rmst", 30, **options).iloc[0, 0])
    with pytest.raises(InputError, match="reference="):
        res.predict(NEW, waning=period)


def test_scores_match_their_definitions():
    frame = simulate().assign(time=lambda d: d["life"], cens=1)
    res = fit(DRUG, frame, "weibull")
    scores = res.score(frame)
    assert scores["log_score"] == pytest.approx(res.llf / len(frame))
    assert scores["concordance"] == pytest.approx(res.concordance())
    times = np.sort(frame["time"])[134] * (np.arange(20) + 0.5) / 20
    alive = frame[["time"]].to_numpy() > times
    assert scores["brier"] == pytest.approx(
        ((res.predict(frame, "survival", times) - alive) ** 2).mean(axis=None)
    )


def test_new_rows_keep_the_fitted_coding_of_events():
    frame = simulate().assign(status=lambda d: d["cens"] + 1)
    res, censored = fit("Surv(time, status) ~ 1", frame, "weibull"), frame.query("status == 1")
    expected = res.distribution().logsf(censored["time"]).mean()
    assert res.score(censored)["log_score"] == pytest.approx(expected)


def test_leaving_one_cluster_out():
    frame = simulate()
    table = quiet(lbsurv.compare, DRUG, frame, ["lognormal", "weibull"], cv=3, groups="site").table
    total = sum(
        fit(DRUG, frame[frame["site"] != site], "weibull").score(rows)["log_score"] * len(rows)
        for site, rows in frame.groupby("site")
    )
    assert table.index[0] == "weibull"
    assert table.loc["weibull", "log_score"] == pytest.approx(total / len(frame))


def test_a_true_model_is_calibrated_and_meets_the_smoothed_hazard():
    res = fit(DRUG + " + x", simulate(n=6000), "weibull")
    points = res.plot_calibration(newdata=simulate(n=6000, seed=1)).lines[-1]
    np.testing.assert_allclose(*points.get_data(), atol=0.04)
    ax = res.plot_hazard()
    smoothed = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).set_index(0)[1].loc[2:8]
    np.testing.assert_allclose(smoothed, np.interp(smoothed.index, *ax.lines[0].get_data()), 0.15)
