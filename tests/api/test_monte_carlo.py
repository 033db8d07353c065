"""Monte Carlo studies of a censored regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate
from pages import assert_fits_the_page, needs_pdflatex
from scipy import optimize, stats

import lbsurv
from lbsurv import monte_carlo

TRUTH = {"Intercept": 1.0, "drug": 0.5, "sigma": 0.8}
GROUPS = {"formula": "drug", "covariates": {"drug": [0, 1]}}


@pytest.mark.slow
def test_a_lognormal_regression_has_the_normal_models_theory():
    n = 20
    table = monte_carlo("lognormal", TRUTH, n, 1500, **GROUPS).loc[n]
    assert table["mse"][:2].tolist() == pytest.approx([0.64 * 2 / n, 0.64 * 4 / n], rel=0.1)
    mean_sigma = 0.8 * stats.chi(n - 2).mean() / np.sqrt(n)
    assert table["bias"].tolist() == pytest.approx([0, 0, mean_sigma - 0.8], abs=0.02)
    covered = 1 - 2 * stats.t(n - 2).sf(1.96 * np.sqrt((n - 2) / n))
    assert table.loc["drug", "coverage"] == pytest.approx(covered, abs=0.02)


def test_the_table_is_that_of_fitting_each_sample_by_hand():
    def covariates(n, rng):
        return {"x": rng.normal(size=n), "site": np.resize(["a", "b"], n)}

    truth = {"Intercept": 1, "x": -0.3, "site[T.b]": 0.4, "sigma": 0.5}
    options = {"covariates": covariates, "censoring": 0.3, "level": 0.5, "seed": 4}
    table = monte_carlo("weibull", truth, 40, 6, formula="x + site", **options).loc[40]
    estimates, hits = [], []
    for repetition in range(6):
        rng = np.random.default_rng([4, 40, repetition])
        frame = pd.DataFrame(covariates(40, rng))
        law = stats.weibull_min(
            2, scale=np.exp(1 - 0.3 * frame["x"] + 0.4 * (frame["site"] == "b"))
        )
        life = law.ppf(stats.logistic.cdf(rng.logistic(size=40)))
        end = law.isf(rng.random(40) ** (0.7 / 0.3))
        frame = frame.assign(time=np.minimum(life, end), cens=life <= end)
        res = fit("Surv(time, cens) ~ x + site", frame, "weibull", cov_type="nonrobust")
        limits = res.conf_int(0.5, "wald")
        estimates.append(res.params)
        hits.append((limits[0] < table["true"]) & (table["true"] < limits[1]))
    errors = pd.DataFrame(estimates) - pd.Series(truth)
    assert table["bias"].to_dict() == pytest.approx(errors.mean().to_dict(), abs=1e-6)
    assert table["mse"].to_dict() == pytest.approx((errors**2).mean().to_dict(), abs=1e-6)
    assert table["coverage"].to_dict() == pd.DataFrame(hits).mean().to_dict()


@pytest.mark.parametrize("kind", ["proportional", "uniform", "fixed"])
def test_each_kind_of_censoring_takes_its_share_and_brings_no_bias(kind):
    truth = {"Intercept": 20, "drug": 2, "log(sigma):Intercept": 0, "log(sigma):drug": -0.5}
    design = {**GROUPS, "formula": "drug + sigma(drug)", "censoring_type": kind}
    table = monte_carlo("weibull", truth, 20_000, 1, censoring=[0, 0.15, 0.4], **design)
    assert table.index.names == ["censoring", "n", "parameter"]
    shares = table.index.get_level_values("censoring")
    assert table["censored"].tolist() == pytest.approx(shares, abs=0.01)
    assert (table["bias"].abs() < 0.1).all()


def test_the_end_of_uniform_censoring_is_the_exponentials():
    study = monte_carlo("exponential", {"scale": 2}, 9, 1, censoring=0.3, censoring_type="uniform")
    end = 2 * optimize.brentq(lambda u: -np.expm1(-u) / u - 0.3, 0.1, 10)
    assert f"uniform between 0 and {end:.4g}." in study.summary().as_text()


def test_a_fit_gives_the_same_study_as_its_values_and_rows():
    frame = simulate(n=50)
    res = fit("Surv(time, cens) ~ scale(x) + site", frame, "weibull")
    design = {"formula": "scale(x) + site", "covariates": frame}
    stated = monte_carlo("weibull", res.params, [50, 70], 3, censoring=0.2, **design)
    from_fit = monte_carlo(res, sizes=[50, 70], n_rep=3, censoring=0.2, n_jobs=2)
    pd.testing.assert_frame_equal(from_fit, stated)
    changed = monte_carlo(res, {"scale(x)": 0, "shape": 4}, n_rep=1, covariates=frame[:25]).loc[50]
    assert changed["true"][["scale(x)", "sigma"]].tolist() == pytest.approx([0, 0.25])


def test_a_published_fit_keeps_its_parameters_and_a_fixed_one_is_left_out():
    time = dataset("pumps")["time"]
    res = quiet(lbsurv.fit_distribution, time, family="burr3")
    stated = monte_carlo("burr3", {**res.params, "k": 3}, 23, 2)
    pd.testing.assert_frame_equal(monte_carlo(res, {"k": 3}, n_rep=2), stated)
    held = fit(DRUG, simulate(), "weibull", fixed={"sigma": 1})
    assert monte_carlo(held, n_rep=1).loc[150].index.tolist() == ["Intercept", "drug"]


@pytest.mark.parametrize(
    "options",
    [
        {"family": "weibull", "effect": "hazard", "weights": np.linspace(0.5, 2, 150)},
        {"family": "spline_odds", "groups": "site"},
        {"family": "weibull", "cure": True, "fixed": {"cure": 0.2}},
    ],
)
def test_other_models_are_recovered_from_a_large_sample(options):
    res = fit(DRUG, simulate(), **options)
    censoring = {"censoring": 0.35, "censoring_type": "uniform"}
    table = monte_carlo(res, sizes=8000, n_rep=1, level=0.9999, **censoring)
    assert (table["coverage"] == 1).all() and table["censored"].iloc[0] == pytest.approx(0.35, 0.05)


def test_the_default_intervals_can_be_studied():
    options = {"covariates": lambda n, rng: {"drug": rng.normal(size=n)}, "formula": "drug"}
    plain, default = (
        monte_carlo("pm", TRUTH, 30, 4, cov_type=kind, **options) for kind in ("nonrobust", "auto")
    )
    assert default["mean"].tolist() == plain["mean"].tolist()
    assert (default["coverage"] >= 0.75).all() and "default intervals" in str(default.summary())


def test_failed_and_boundary_fits_are_counted():
    design = {"formula": "drug", "covariates": {"drug": [0] * 11 + [1]}, "censoring": 0.6}
    study = monte_carlo("weibull", TRUTH, 8, 40, **design)
    row = study.loc[8, "drug"]
    assert row["failed"] > 0.2 and row["boundary"] > 0.1
    assert row[["interior", "boundary", "degenerate", "failed"]].sum() == pytest.approx(1)
    assert row["n_used"] == round(40 * (row["interior"] + row["boundary"]))
    assert row["coverage"] <= row["interior"] * 40 / row["n_used"] + 1e-12
    assert f"{row['failed']:.1%}" in study.summary().as_text()
    hopeless = monte_carlo("weibull", TRUTH, 3, 2, censoring=0.999, **GROUPS)
    assert hopeless["bias"].isna().all() and "100.0%" in hopeless.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"drug": 1}}, "needs a value for Intercept, sigma"),
        ({"params": {**TRUTH, "drugs": 1}}, "in params 'drugs'. Did you mean 'drug'"),
        ({"covariates": None}, "both formula= and covariates="),
        ({"covariates": {"drug": [0, 1, 1, np.nan]}}, "missing values"),
        ({"covariates": lambda n, rng: {"drug": [0, 1, 1]}}, "asked for 20 rows"),
        ({"censoring": [0.2, 1]}, "between 0 and 1"),
        ({"sizes": None}, "sizes="),
        ({"family": "spline_odds"}, "give a fit"),
    ],
)
def test_a_plan_that_cannot_be_run_is_refused(options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        monte_carlo(**{"family": "weibull", "params": TRUTH, "sizes": 20, **GROUPS, **options})


def test_a_fit_that_is_no_truth_for_such_samples_is_refused():
    frame = simulate()
    for truth, message in [
        (fit(DRUG, frame, "weibull", frailty="site"), "has a frailty"),
        (fit(DRUG, frame, "weibull", cure=True, fixed={"cure": 0.2}), "0.2 never fails"),
        (lbsurv.compare(DRUG, frame, ["weibull"]), "one of its .fits"),
    ]:
        with pytest.raises(lbsurv.InputError, match=message):
            monte_carlo(truth, n_rep=1)


@needs_pdflatex
def test_the_latex_fits_the_page(tmp_path):
    level = r"R&D_50% $x^2$ \input{a}, and a long name besides"
    design = {"formula": "site", "covariates": {"site": ["A", level]}, "censoring": [0, 0.3]}
    truth = {"Intercept": -123456.7, f"site[T.{level}]": 1e-7, "sigma": 1e-3}
    study = monte_carlo("lognormal", truth, range(20, 34), 2, **design)
    summary = pickle.loads(pickle.dumps(study)).summary(title="Table #2")
    assert "30% censoring" in summary.as_text() and "2 samples" in summary.as_text()
    assert_fits_the_page(summary.as_latex(), tmp_path)
