"""The likelihood with a shared frailty, its maximum and its input."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from clustered import (
    FORMULA,
    REPEATED,
    VARIANCE,
    clusters,
    log_likelihood,
    repeated_events,
    weibull_given,
)
from helpers import ROOT, fit
from scipy import special, stats

import lbsurv
from lbsurv.model.family_likelihood import (
    likelihood_of,
)

SHARED = ROOT.parent / "shared" / "reference" / "frailty"
CASES = json.loads((SHARED / "frailty.json").read_text()) if SHARED.exists() else {}
DATA = clusters()
MODELS = [
    ("hazard", "gamma"),
    ("hazard", "lognormal"),
    ("time", "lognormal"),
    ("time", "gamma"),
    ("odds", "lognormal"),
]


@cache
def reference_fit(name, other_entry=False):
    case = CASES[name]
    options = {"effect": case["effect"], "frailty": case["cluster"]}
    options |= {"frailty_type": "lognormal"} if case["frailty"] == "lognormal" else {}
    family = lbsurv.families.spline("hazard", 1) if "spline" in case else case["family"]
    # The reference has the observed information, which is not an exponential's default.
    options |= {"cov_type": "nonrobust"} if family == "exponential" else {}
    recurrent = (case["entry"] == "unconditioned") != other_entry
    return fit(
        case["formula"], pd.read_csv(SHARED / case["data"]), family, recurrent=recurrent, **options
    )


@pytest.mark.parametrize("name", CASES)
def test_the_default_call_gives_the_reference(name):
    case, res = CASES[name], reference_fit(name)
    assert res.llf == pytest.approx(case["llf"], abs=1e-5)
    assert (res.df_modelwc, res.nobs) == (case["n_params"], case["nobs"])
    assert res.status == ("interior" if case["variance"] else "boundary")
    names, errors = [*case["coef"], VARIANCE], [*case["se"].values(), case["variance_se"] or np.nan]
    np.testing.assert_allclose(
        res.params[names], [*case["coef"].values(), case["variance"]], 1e-3, 1e-5
    )
    np.testing.assert_allclose(res.bse[names], errors, 1e-3)
    published = res.published_params["estimate"][list(case["baseline"])]
    np.testing.assert_allclose(published, list(case["baseline"].values()), 1e-3)
    asked = case["predict"]
    found = res.predict(pd.DataFrame(asked["newdata"]), "survival", asked["times"])
    np.testing.assert_allclose(found, asked["survival"], atol=5e-5)
    means = res.frailties["mean"].loc[case["posterior"]["clusters"]]
    np.testing.assert_allclose(means, case["posterior"]["mean_frailty"], 5e-4)


@pytest.mark.skipif(not CASES, reason="the reference rows are not distributed")
def test_both_maxima_of_the_rotterdam_case_are_found_and_its_profile_is_the_references():
    name = "gamma_lognormal_rotterdam_large"
    res, profile = reference_fit(name), CASES[name]["checks"]["profile_llf_by_variance"]
    assert res.modes["llf"][1] == pytest.approx(-10101.0202, abs=1e-3)
    found = res.profile(VARIANCE, [float(value) for value in profile])["llf"]
    np.testing.assert_allclose(found, list(profile.values()), atol=1e-3)
    assert res.conf_int(cols=VARIANCE).iloc[0, 1] > res.modes[VARIANCE][1]


@pytest.mark.skipif(not CASES, reason="the reference rows are not distributed")
def test_repeated_events_taken_for_late_entries_lose_their_variance_with_a_warning():
    with pytest.warns(lbsurv.DataWarning, match="recurrent=True"):
        res = reference_fit("gamma_weibull_cgd_calendar", other_entry=True)
    assert (res.params[VARIANCE], res.llf) == pytest.approx((0, -533.297163))


@pytest.mark.parametrize(("effect", "kind"), MODELS)
@pytest.mark.parametrize(
    "scheme", ["counts and entry", "intervals", "cure", "background", "truncated"]
)
def test_the_likelihood_is_that_on_a_dense_grid_and_has_exact_derivatives(scheme, effect, kind):
    frame, formula = (
        DATA.assign(n=1 + DATA.index % 3, entry=DATA["time"] * (DATA.index % 4) / 6),
        FORMULA,
    )
    options = {
        "counts and entry": {"weights": "n", "entry": "entry"},
        "cure": {"cure": True, "fixed": {"cure": 0.05}},
        "background": {"background": 0.02},
        "truncated": {"right_truncation": 40, "entry": "entry"},
    }.get(scheme, {})
    frame = frame.query("cens == 1") if scheme == "truncated" else frame
    lower, upper = (
        np.floor(frame["time"]),
        np.where(frame["cens"], np.floor(frame["time"]) + 1, np.inf),
    )
    if scheme == "intervals":
        frame, formula = (
            frame.assign(lower=lower, upper=upper),
            "Surv(lower, upper, type='interval2') ~ drug + x",
        )
    res = fit(
        formula, frame, "weibull", effect=effect, frailty="site", frailty_type=kind, **options
    )
    at, weight = (
        weibull_given(res, frame, effect, kind),
        frame["n"] if "weights" in options else 1.0,
    )
    (survival, hazard), rest = (
        at(frame["time"]),
        (frame["site"], kind, res.params[VARIANCE], weight),
    )
    chances = survival * (hazard + options.get("background", 0)) ** np.c_[frame["cens"]]
    chances = (
        at(lower)[0] - at(upper)[0] * np.c_[frame["cens"]] if scheme == "intervals" else chances
    )
    on_record = at(frame["entry"] * ("entry" in options))[0] - at(40)[0] * (scheme == "truncated")
    assert res.params[VARIANCE] > 0.05
    assert res.llf == pytest.approx(
        log_likelihood(chances, *rest) - log_likelihood(on_record, *rest), abs=2e-5
    )

    likelihood, theta = likelihood_of(res._fit.problem), res._fit.estimate.theta + 0.05
    steps = 1e-4 * np.eye(len(theta))
    (value,), (score,), (hessian,) = likelihood.derivatives(theta[None])
    above, below = (likelihood.derivatives(theta + side * steps) for side in (1, -1))
    np.testing.assert_allclose(score, (above[0] - below[0]) / 2e-4, 1e-3, 1e-3)
    np.testing.assert_allclose(hessian, (above[1] - below[1]) / 2e-4, 1e-3, 1e-2)
    assert likelihood.value_by_row(theta).sum() == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(likelihood.score_by_row(theta).sum(0), score, atol=1e-4)


@pytest.mark.parametrize(
    "family", ["gengamma", "spline_normal", "spline_odds", "mofwe", "exponential"]
)
def test_any_family_has_the_derivatives_of_its_likelihood_and_gains_from_its_frailty(family):
    res = fit(FORMULA, DATA, family, frailty="site")
    assert res.llf > fit(FORMULA, DATA, family).llf + 0.5
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-6)
    likelihood, theta = likelihood_of(res._fit.problem), res._fit.estimate.theta
    steps = np.diag(np.sqrt((res._fit.estimate.cov_factor**2).sum(1)) * 1e-3)
    above, below = (likelihood.derivatives(theta + side * steps)[1] for side in (1, -1))
    hessian = likelihood.derivatives(theta[None])[2][0]
    np.testing.assert_allclose(steps @ hessian @ steps, (above - below) @ steps / 2, 1e-2, 1e-8)


def test_a_lognormal_with_a_random_intercept_is_the_linear_mixed_model():
    frame = DATA.assign(cens=1)
    res = fit(FORMULA, frame, "lognormal", frailty="site")
    p = res.params
    residuals = (
        np.log(frame["time"]) - p["Intercept"] - p["drug"] * frame["drug"] - p["x"] * frame["x"]
    )
    law = stats.multivariate_normal(cov=p["sigma"] ** 2 * np.eye(4) + p[VARIANCE])
    assert res.llf_log_time == pytest.approx(
        law.logpdf(residuals.to_numpy().reshape(-1, 4)).sum(), abs=1e-6
    )


@pytest.mark.parametrize(("effect", "kind"), MODELS[:3])
def test_repeated_events_do_not_condition_the_frailty_and_counts_are_like_units(effect, kind):
    frame = repeated_events().assign(n=lambda d: 1 + d["unit"] % 3)
    options = {"effect": effect, "frailty": "unit", "frailty_type": kind, "recurrent": True}
    res = fit(REPEATED, frame, "weibull", **options)
    at = weibull_given(res, frame, effect, kind)
    (survival, hazard), before = at(frame["stop"]), at(frame["start"])[0]
    chances = hazard ** np.c_[frame["event"]] * survival / before.clip(1e-300)
    assert res.llf == pytest.approx(
        log_likelihood(chances, frame["unit"], kind, res.params[VARIANCE]), abs=1e-5
    )
    copies = pd.concat(
        [frame[frame["n"] > i].assign(unit=lambda d, i=i: d["unit"] + 99 * i) for i in range(3)]
    )
    counted, repeated = (
        fit(REPEATED, frame, "weibull", weights="n", **options),
        fit(REPEATED, copies, "weibull", **options),
    )
    np.testing.assert_allclose(counted.summary_frame(), repeated.summary_frame(), 1e-3)
    np.testing.assert_allclose(*(r.forecast(2).summary_frame() for r in (counted, repeated)), 1e-3)


def test_a_subjects_later_rows_are_no_late_entries():
    early, late = (
        DATA.assign(start=0, time=DATA["time"] / 2, cens=0),
        DATA.assign(start=DATA["time"] / 2),
    )
    frame = pd.concat([early, late.assign(x=late["x"] + 1e-9)]).reset_index()
    cut = fit("Surv(start, time, cens) ~ drug + x", frame, "weibull", frailty="site", id="index")
    whole = fit(FORMULA, DATA, "weibull", frailty="site")
    assert cut.llf == pytest.approx(whole.llf, abs=1e-6)
    np.testing.assert_allclose(cut.residuals(), whole.residuals(), atol=1e-4)
    np.testing.assert_allclose(cut.score(frame).iloc[0], whole.score(DATA).iloc[0], 1e-6)


def test_sampling_weights_have_no_scale():
    weights = np.random.default_rng(0).uniform(1, 3, len(DATA))
    first, second = (
        fit(FORMULA, DATA, "weibull", frailty="site", weights=weights * scale, cov_type="robust")
        for scale in (1, 1000)
    )
    np.testing.assert_allclose(first.summary_frame(), second.summary_frame(), 1e-3)


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_a_cluster_of_ten_thousand_events_does_not_overflow(kind):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(4), [10_000, 30, 20, 1])
    frame = pd.DataFrame(
        {"site": site, "time": rng.exponential(np.array([1, 3, 0.5, 1])[site]) * 1e4}
    )
    res = fit("Surv(time) ~ 1", frame, "exponential", frailty="site", frailty_type=kind)
    table, a = res.frailties, 1 / res.params[VARIANCE]
    assert res.status == "interior"
    assert table["mean"][0] / table["mean"][1] == pytest.approx(
        3 if kind == "gamma" else 1 / 3, rel=0.4
    )
    if kind == "gamma":
        events, scale = np.bincount(site), np.exp(res.params["Intercept"])
        terms = special.gammaln(a + events) - (a + events) * np.log(
            a + np.bincount(site, frame["time"]) / scale
        )
        assert res.llf == pytest.approx(
            (terms + a * np.log(a) - special.gammaln(a) - events * np.log(scale)).sum()
        )


@pytest.mark.parametrize("spread", [0.0, 0.08, 0.5])
def test_the_search_on_a_sample_of_clusters_finds_what_that_on_all_does(spread, monkeypatch):
    frame = clusters(1200, 5, 1, spread)
    sampled = fit(FORMULA, frame, "weibull", effect="hazard", frailty="site")
    monkeypatch.setattr("lbsurv.search.frailty_search._SAMPLE_ROWS", 10**9)
    whole = fit(FORMULA, frame, "weibull", effect="hazard", frailty="site")
    assert (sampled.status, sampled.llf) == (whole.status, pytest.approx(whole.llf, abs=1e-4))


def test_a_variance_of_0_is_a_boundary_with_a_profile_interval_and_the_plain_fits_estimates():
    frame = clusters(seed=2, spread=0)
    with pytest.warns(lbsurv.FitWarning, match="no more than chance"):
        res = lbsurv.fit(FORMULA, frame, "weibull", frailty="site")
    plain, (low, high) = fit(FORMULA, frame, "weibull"), res.conf_int().loc[VARIANCE]
    assert (res.status, res.at_limit, res.params[VARIANCE], low) == ("boundary", [VARIANCE], 0, 0)
    np.testing.assert_allclose(res.summary_frame()[:-1], plain.summary_frame(), 1e-4)
    held = fit(FORMULA, frame, "weibull", frailty="site", fixed={VARIANCE: high})
    assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.02)
    assert lbsurv.lr_test(plain, res).pvalue == pytest.approx(1, abs=1e-3)
    assert (res.frailties["mean"] == 1).all() and (res.frailties["ci_upper"] > 1.01).all()


def test_the_test_for_a_frailty_has_a_mixture_of_chi_squares_that_a_bootstrap_confirms():
    frame = clusters(seed=0, spread=0.25)
    large = fit(FORMULA, frame, "weibull", frailty="site")
    nulls = [
        fit(FORMULA, frame, "weibull", **o)
        for o in ({}, {"frailty": "site", "fixed": {VARIANCE: 0}})
    ]
    for test in (lbsurv.lr_test(null, large) for null in nulls):
        assert (test.method, test.pvalue) == (
            "chi-square mixture",
            pytest.approx(stats.chi2.sf(test.statistic, 1) / 2),
        )
    assert lbsurv.lr_test(nulls[0], large, n_boot=40).pvalue == pytest.approx(test.pvalue, abs=0.1)
    both = lbsurv.lr_test(fit("Surv(time, cens) ~ drug", frame, "weibull"), large)
    assert both.pvalue == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())
    other_kind = fit(
        "Surv(time, cens) ~ drug", frame, "weibull", frailty="site", frailty_type="gamma"
    )
    for pair in ((other_kind, large), (other_kind, fit(FORMULA, frame, "gengamma"))):
        with pytest.raises(lbsurv.InputError, match="not nested"):
            lbsurv.lr_test(*pair)


def test_clusters_of_one_row_are_said_to_rest_on_the_family_and_give_a_burr_law():
    with pytest.warns(lbsurv.FitWarning, match="100 of the 100 clusters have one row"):
        res = lbsurv.fit(
            FORMULA, DATA, "weibull", frailty=DATA.index, frailty_type="gamma", fixed={"x": 0}
        )
    assert res.llf >= fit(FORMULA, DATA, "loglogistic", fixed={"x": 0}).llf
    one = fit(
        FORMULA, DATA, "weibull", frailty=DATA.index, frailty_type="gamma", fixed={VARIANCE: 1}
    )
    assert one.llf == pytest.approx(fit(FORMULA, DATA, "loglogistic").llf, abs=1e-6)


def test_a_penalised_term_goes_with_a_frailty():
    frame = clusters(60)
    bent = frame.assign(time=frame["time"] * np.exp(np.sin(2 * frame["x"])))
    res = fit("Surv(time, cens) ~ drug + s(x)", bent, "weibull", frailty="site")
    assert res.edf["s(x)"] > 2.5
    assert res.params[VARIANCE] == pytest.approx(
        fit(FORMULA, frame, "weibull", frailty="site").params[VARIANCE], rel=0.25
    )


EVENTS = repeated_events(6, seed=1)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            DATA.assign(site=DATA["site"].mask(DATA.index == 7)),
            {},
            "cluster 'site' is missing in row 7",
        ),
        (DATA.assign(site="a"), {}, "'site' has the one cluster a"),
        (DATA, {"frailty": "sight"}, "Did you mean 'site'"),
        (DATA, {"frailty_type": "normal"}, "Did you mean 'lognormal'"),
        (DATA, {"frailty": None, "frailty_type": "gamma"}, "needs frailty="),
        (DATA, {"ancillary": {VARIANCE: "drug"}}, "cannot have a formula"),
        (DATA, {"groups": "drug"}, "whole clusters"),
        (DATA, {"recurrent": True}, "of 'site' = 0, 1, 2 .* overlaps itself in rows 0, 1"),
        (DATA, {"recurrent": "site"}, "True or False"),
        (
            EVENTS.assign(start=EVENTS["start"].mask(EVENTS.index == 1, 0)),
            {"recurrent": True},
            "'unit' = 0 overlaps itself in rows 0, 1",
        ),
        (EVENTS, {"recurrent": True, "frailty": None}, "name their column with id="),
        (EVENTS, {"recurrent": True, "weights": 1 + EVENTS["event"]}, "several values"),
        (EVENTS, {"recurrent": True, "background": 0.1}, "one death"),
        (EVENTS, {"id": "unit"}, "pass recurrent=True"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    formula, cluster = (FORMULA, "site") if "site" in frame else (REPEATED, "unit")
    with pytest.raises(lbsurv.InputError, match=message):
        fit(formula, frame, "weibull", **{"frailty": cluster} | options)


def test_rows_that_follow_on_from_events_are_pointed_out_but_late_entries_are_not():
    with pytest.warns(lbsurv.DataWarning, match="start at an event of their own 'unit'"):
        fit(REPEATED, EVENTS, "weibull", frailty="unit")
    years = DATA.assign(time=np.ceil(DATA["time"]) + 1, entry=np.ceil(DATA["time"] / 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", lbsurv.DataWarning)
        fit(FORMULA, years, "weibull", frailty="site", entry="entry")


@pytest.mark.slow
def test_slopes_that_line_up_a_few_rows_at_a_sharp_edge_are_not_taken_for_precise():
    rng, cluster = np.random.default_rng(133), np.repeat(np.arange(30), 5)
    frame = pd.DataFrame({"cluster": cluster, "drug": cluster % 2, "x": rng.normal(size=150)})
    scale = np.exp(0.5 * frame["drug"] - 0.3 * frame["x"] + rng.normal(0, 0.3**0.5, 30)[cluster])
    life = lbsurv.distribution("bpm", beta=5, gamma=0.8, a=0.6, b=0.4).rvs(150, rng) * scale
    limit = rng.uniform(0, 40, 150)
    frame = frame.assign(time=np.minimum(life, limit), cens=life <= limit)
    res = lbsurv.fit("Surv(time, cens) ~ drug + x", frame, frailty="cluster")
    assert "model-averaged" in str(res.summary())
    low, high = res.conf_int(cols="x").loc["x"]
    assert res.params["sigma"] < 0.05 and res.bse["x"] > 0.04 and low < -0.3 < high
