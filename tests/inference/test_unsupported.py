"""What a table cannot support is withheld, or is said."""

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate

import lbsurv


def text_of(res):
    return " ".join(str(res.summary()).split())


def whole_months(seed):
    rng, drug = np.random.default_rng(seed), np.arange(100) % 2
    time = np.ceil(np.exp(1.9 - 0.8 * drug + 1.3 * rng.normal(size=100)))
    return pd.DataFrame({"time": time, "cens": 1, "drug": drug})


def early_threshold():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    return {"x": x, "t": 0.3 + 3 * rng.weibull(0.9, 150) * np.exp(0.3 * x)}


@pytest.mark.parametrize("cov_type", [None, "nonrobust", "robust"])
def test_a_degenerate_fit_has_no_test_and_no_interval(cov_type):
    res = fit("Surv(t) ~ x", early_threshold(), "weibull3", cov_type=cov_type)
    table = res.summary_frame()
    assert res.status == "degenerate" and table["coef"].notna().all()
    assert table.drop(columns=["coef", "se", "time_ratio"]).isna().all(axis=None)
    assert cov_type == "nonrobust" or res.bse.isna().all()
    for method in ("wald", "profile", "bootstrap"):
        assert res.conf_int(method=method).isna().all(axis=None)
    tests = res.t_test("x = 0"), res.wald_test("x = 0"), res.f_test("x = 0, Intercept = 0")
    assert all(np.isnan(test.pvalue) for test in tests)
    assert res.wald_test_terms().table["pvalue"].isna().all()
    bands = [res.get_prediction({"x": 0}, "survival", 2, method=m) for m in ("delta", "profile")]
    bands.append(res.acceleration_factor({"x": 1}, {"x": 0}))
    for band in bands:
        assert band.summary_frame()[["se", "ci_lower", "ci_upper"]].isna().all(axis=None)
    assert "no tests and no intervals" in text_of(res)


@pytest.mark.parametrize("term", ["s(x)", "ridge(x)"])
def test_a_threshold_at_the_first_failure_is_degenerate_under_a_penalty_too(term):
    assert fit(f"Surv(t) ~ {term}", early_threshold(), "weibull3").status == "degenerate"


def test_a_slope_that_hangs_on_the_box_is_said_to_and_the_remedy_works():
    frame = whole_months(7)
    with pytest.warns(lbsurv.FitWarning, match="drug hangs on that. Pass resolution=1 "):
        res = lbsurv.fit(DRUG, frame)
    wider = fit(DRUG, frame, bounds={"a": (None, 1e6)})
    assert f"{res.params['drug']:.3g} here, and {wider.params['drug']:.2g}"[:-1] in text_of(res)
    assert "hangs" not in text_of(fit(DRUG, frame, resolution=1))


def test_wider_bounds_give_no_worse_regular_fit():
    frame = whole_months(27)
    default = fit(DRUG, frame)
    for upper in (1e4, 1e12, np.inf):
        wide = fit(DRUG, frame, bounds={"a": (1e-3, upper)})
        assert wide.status == "failed" or wide.llf >= default.llf


def test_the_seed_does_not_change_a_weibulls_status():
    datasets = pytest.importorskip("lifelines.datasets")
    formula = "Surv(lower_bound_days, upper_bound_days, type='interval2') ~ NaCl_percent + pH"
    frame = datasets.load_c_botulinum_lag_phase()
    fits = [fit(formula, frame, "weibull", ancillary={"sigma": "pH"}, seed=s) for s in range(6)]
    assert {(res.status, round(res.llf, 3)) for res in fits} == {("interior", -26.184)}


@pytest.mark.parametrize("family", ["mofwe", "exponential"])
def test_a_fixed_sigma_is_said_to_be_and_strongly_if_the_data_reject_it(family):
    frame = simulate("weibull" if family == "exponential" else family, 300)
    frame["time"] **= 1.4 if family == "exponential" else 1
    text = text_of(fit(DRUG, frame, family))
    assert "sigma is fixed at 1" in text and "reject" not in text
    frame["time"] **= 4
    assert "The data reject this model's sigma" in text_of(fit(DRUG, frame, family))
    freed = fit(DRUG, frame, family, ancillary={"sigma": "1"})
    assert "sigma" in freed.params and "fixed at" not in text_of(freed)


def test_only_a_family_without_a_sigma_speaks_of_it():
    assert "fixed at 1" in text_of(fit(DRUG, simulate("brmw"), "brmw"))
    assert "fixed at" not in text_of(fit(DRUG, dataset("breast_cancer"), "pm"))


def test_the_joint_test_of_proportional_hazards_is_the_same_in_years_and_days():
    rng, n = np.random.default_rng(18), 600
    frame = pd.DataFrame({"age": rng.normal(60, 12, n), "nodes": rng.geometric(0.27, n)})
    frame["grade"] = rng.choice(list("abc"), n, p=[0.1, 0.73, 0.17])
    frame["stage"] = rng.choice(list("abcd"), n, p=[0.025, 0.115, 0.81, 0.05])
    frame["arm"] = rng.integers(0, 2, n)
    is_c = frame["grade"] == "c"
    mean = frame.eval("1.9 - 0.08 * nodes + 0.3 * arm + 1.2 * (stage == 'a')") - 0.5 * is_c
    life = np.exp(mean + np.where(is_c, 1.7, 1.0) * rng.normal(size=n))
    life, end = np.where(rng.random(n) < 0.25, 99, life), rng.uniform(5, 9, n)
    years, days = (
        fit(
            "Surv(t, e) ~ arm + age + nodes + grade + stage",
            frame.assign(t=np.minimum(life, end) * unit, e=life <= end),
            "spline_hazard",
        ).test_effect()["statistic"]
        for unit in (1, 365.25)
    )
    assert years.to_numpy() == pytest.approx(days.to_numpy(), rel=1e-4)


def test_a_pool_leaves_out_a_coefficient_that_one_imputation_cannot_estimate():
    frame = simulate()
    censored, failed = (np.flatnonzero(frame["cens"] == value) for value in (0, 1))
    frames = [
        frame.assign(rare=1 * frame.index.isin([*censored[:8], *failed[:k]])) for k in range(3)
    ]
    formula = "Surv(time, cens) ~ x + rare"
    with pytest.warns(lbsurv.FitWarning, match=r"fits\[0\].*rare has no finite estimate.*shrink"):
        pooled = lbsurv.pool([fit(formula, each, "weibull") for each in frames])
    table = pooled.summary_frame()
    assert table.loc["x"].notna().all() and table.loc["rare", ["coef", "time_ratio"]].isna().all()
    assert "no finite estimate" in text_of(pooled)
    shrunk = lbsurv.pool([fit(formula, each, "weibull", shrink=True) for each in frames])
    assert shrunk.summary_frame().notna().all(axis=None)


def test_a_spline_that_becomes_a_step_under_a_background_is_no_regular_fit():
    time = np.r_[1.0, 1.0001, 1.0002, 0.3, 0.6, 1.7, 2.4, np.linspace(0.5, 3, 60)]
    frame = pd.DataFrame({"time": time, "cens": np.arange(67) < 7, "expected": 0.05})
    options = {"cure": True, "background": "expected"}
    res = fit("Surv(time, cens) ~ 1", frame, lbsurv.families.spline("hazard", 0), **options)
    steps = res.modes[res.modes["gamma1"].abs() > 2000]
    assert len(steps) and (steps["status"] == "degenerate").all()
    band = quiet(res.get_prediction, {}, "survival", 50).summary_frame()
    assert not (band["ci_upper"] - band["ci_lower"] < 0.01).any()


@pytest.mark.parametrize(
    ("family", "effect"), [("gengamma", None), ("weibull", "hazard"), ("spline_hazard", None)]
)
def test_a_group_without_events_has_its_one_sided_limit_among_tied_times(family, effect):
    frame = whole_months(1).eval("cens = 1 - drug")
    ends = fit(DRUG, frame, family, effect=effect).conf_int().loc["drug"]
    assert np.isfinite(ends).sum() == 1


def test_a_degenerate_fit_gives_a_decision_no_interval_and_its_draws_a_warning():
    res = fit("Surv(time) ~ 1", dataset("meeker"), "rmw")
    best = lbsurv.reliability.replacement_age(res, preventive_cost=1, failure_cost=5)
    assert np.isnan(best.interval).all() and "degenerate" in best.explanation
    with pytest.warns(lbsurv.FitWarning, match="degenerate, so these draws"):
        res.sample_params(3)


def test_shrinking_is_said_to_hold_a_threshold_down():
    res = fit("Surv(t) ~ x", early_threshold(), "weibull3", shrink=True)
    assert "first pseudo-failure" in text_of(res)
