"""What users of lifelines, statsmodels, scipy, joblib, LaTeX and spreadsheets expect."""

import csv
import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, needs_lifelines, simulate
from pages import assert_fits_the_page, needs_pdflatex
from scipy import special, stats
from statsmodels.iolib.summary2 import Summary

import lbsurv
from lbsurv.reliability import stress_strength

FRAME = simulate(n=200).assign(id=np.arange(200) // 2)
RES = lbsurv.fit("Surv(time, cens) ~ drug * site", FRAME, "weibull")


@needs_lifelines
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + drug", {}),
        ("site * drug + center(x) + offset(x / 4)", {"ancillary": {"sigma": "drug"}}),
        ("drug", {"ancillary": {"sigma": "0 + site"}}),
        ("0 + site", {"ancillary": {"sigma": "1"}}),
    ],
)
def test_the_lifelines_fitter_takes_the_users_frame(terms, options):
    res = lbsurv.fit(f"Surv(time, cens) ~ {terms}", FRAME, "weibull", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        beside = res.compare_lifelines()
    fitter, names = beside.lifelines, beside.coefficients.index
    assert beside.table.loc["lifelines_weibull", "status"] == "interior"
    assert fitter.summary.loc["lambda_", "coef"].to_dict() == pytest.approx(
        res.params[names].to_dict(), abs=1e-3
    )
    np.testing.assert_allclose(fitter.predict_median(FRAME), res.predict(), rtol=1e-3)
    np.testing.assert_allclose(
        fitter.predict_survival_function(FRAME[:3], [2, 5]).T,
        res.predict(FRAME[:3], "survival", [2, 5]),
        atol=1e-3,
    )
    assert fitter.score(FRAME) * len(FRAME) == pytest.approx(res.llf, abs=1e-2)
    assert fitter.median_survival_time_ > 0


@needs_lifelines
def test_lifelines_errors_are_not_set_beside_robust_ones():
    beside = lbsurv.fit(DRUG, FRAME, "weibull", groups="id").compare_lifelines()
    assert beside.coefficients["lifelines_weibull", "se"].isna().all()
    assert "model-based" in beside.table.loc["lifelines_weibull", "note"]


def test_statsmodels_arguments():
    table = RES.wald_test_terms(
        combine_terms=["site"], extra_constraints=[("own", "drug = 0")]
    ).table
    assert table["df_constraint"].tolist() == [1, 1, 2, 2, 4, 1]
    assert table["statistic"].iloc[4] == pytest.approx(RES.wald_test(np.eye(7)[2:6]).statistic)
    assert table.loc["own", "pvalue"] == pytest.approx(RES.pvalues["drug"])
    pairs = RES.t_test_pairwise(
        "site", ["hs", "bonferroni"], factor_labels=list("XYZ")
    ).result_frame
    assert list(pairs.index) == ["Y-X", "Z-X", "Z-Y"]
    assert pairs["pvalue-bonferroni"].tolist() == pytest.approx(np.minimum(3 * pairs["P>|z|"], 1))
    assert RES.model.fit(disp=0).llf == pytest.approx(RES.llf)
    assert RES.predict(exog=FRAME[:2]).equals(RES.predict(FRAME[:2]))
    assert "Trial 7" in str(RES.summary(title="Trial 7", xname=list("abcdefg")))
    summary = Summary()
    summary.add_base(RES)
    assert f"{RES.aic:.4f}" in summary.as_text()
    for refused in (
        lambda: RES.model.fit(cov_type="HC0"),
        lambda: RES.predict(RES.model.exog, transform=False),
        lambda: RES.get_prediction(average=True),
        lambda: RES.save("never.json", remove_data=True),
    ):
        with pytest.raises(NotImplementedError):
            refused()
    with pytest.raises(TypeError, match="tiems"):
        RES.predict(tiems=3)


def test_csv_has_fields_and_a_label_stays_text():
    frame = FRAME.rename(columns={"x": "=cmd|' /C calc'!A0", "drug": '@a,"b"'})
    res = lbsurv.fit("Surv(time, cens) ~ `=cmd|' /C calc'!A0` + `@a,\"b\"`", frame, "weibull")
    rows = {row[0]: row for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert float(rows["'=cmd|' /C calc'!A0"][1]) == pytest.approx(res.params.iloc[1], abs=1e-4)
    assert res.params.iloc[1] < 0
    assert len(rows['\'@a,"b"']) == 10


LABELS = [
    "≥65",
    "TNF-\u03b1",
    "µg/m²",
    "Ångström ß",
    "आयु वर्ग",
    "ΔΩ ±5°",
    'a--b!`"',
    r"\input{x}$&#",
    "W" * 70,
    "a long label " * 6,
]


@needs_pdflatex
def test_latex_compiles_and_fits_the_page(tmp_path):
    frame = simulate(n=600).assign(band=np.resize(LABELS, 600), ward=np.arange(600) // 10)
    fits = [
        fit("Surv(time, cens) ~ 0 + C(band) * x + C(ward)", frame, "weibull", groups="ward"),
        fit("Surv(time * 1e9, cens) ~ I(x / 1e7) + drug", FRAME, "blfr", penalty=0.25),
        RES,
    ]
    body = "\n\\newpage\n".join(res.summary().as_latex() for res in fits)
    assert r"$\geq$65" in body.replace(r"\allowbreak{}", "")
    assert r"$\alpha$" in body
    assert_fits_the_page(body, tmp_path)


def test_draws_follow_numpys_global_seed():
    law, draws = lbsurv.distribution("weibull", shape=2, scale=3), []
    for _ in range(2):
        np.random.seed(0)
        draws.append([law.rvs(), law.rvs()])
    assert draws[0] == draws[1]
    assert draws[0][0] != draws[0][1]


@pytest.mark.parametrize("gap", [0.5, 8, 30])
def test_stress_strength_keeps_its_tails(gap):
    small = special.ndtr(-gap / np.hypot(1, 0.3))
    low, high = stats.norm(0, 1), stats.norm(gap, 0.3)
    assert stress_strength(low, high) == pytest.approx(small, rel=1e-7, abs=0)
    assert 1 - stress_strength(high, low) == pytest.approx(small, rel=1e-7, abs=2e-16)
    ours, theirs = (
        lbsurv.distribution("lognormal", mu=0, sigma=1),
        stats.lognorm(0.3, 0, np.exp(gap)),
    )
    assert stress_strength(ours, theirs) == pytest.approx(small, rel=1e-7, abs=0)
    assert 1 - stress_strength(theirs, ours) == pytest.approx(small, rel=1e-7, abs=1e-14)


def test_stress_strength_with_bounded_and_invalid_laws():
    assert stress_strength(stats.uniform(0, 1), stats.uniform(0.9, 1)) == pytest.approx(0.005)
    assert stress_strength(stats.uniform(2, 1), stats.uniform(0, 1)) == 1
    for invalid in (stats.norm(0, -1), stats.norm([0, 1]), stats.gamma):
        with pytest.raises(lbsurv.InputError, match="parameters"):
            stress_strength(RES.distribution(), invalid)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_each_of_joblibs_backends_gives_the_same_numbers(backend):
    expected = RES.envelope(n_sim=130).table
    with joblib.parallel_config(backend=backend):
        for n_jobs in (None, 2):
            pd.testing.assert_frame_equal(RES.envelope(n_sim=130, n_jobs=n_jobs).table, expected)


@needs_lifelines
def test_threads_leave_our_warnings_switched_on():
    def rank(_):
        with joblib.parallel_config(backend="threading"):
            return lbsurv.compare(
                DRUG, FRAME, ["weibull", "lognormal", "loglogistic"], n_boot=19, n_jobs=2
            )

    rank(0)
    before = list(warnings.filters)
    rank(0)
    assert warnings.filters == before
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(rank, range(6)))
    muting = [f for f in warnings.filters if f not in before and f[0] == "ignore" and f[3] is None]
    assert not any(issubclass(lbsurv.FitWarning, f[2]) for f in muting)


def test_gamma_is_nested_in_gengamma():
    small, large = (fit(DRUG, FRAME, family) for family in ("gamma", "gengamma"))
    test = lbsurv.lr_test(small, large)
    assert (test.df, test.pvalue) == (
        1,
        pytest.approx(stats.chi2.sf(2 * (large.llf - small.llf), 1)),
    )
    for options in ({"fixed": {"Q": 1}}, {"fixed": {"Intercept": 2}}):
        with pytest.raises(lbsurv.InputError, match="not nested"):
            lbsurv.lr_test(
                fit("Surv(time, cens) ~ 1", FRAME, "gamma"),
                fit(f"{DRUG} + x", FRAME, "gengamma", **options),
            )
