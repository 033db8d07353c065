"""A comparison as papers print it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, dataset, fit, quiet, simulate
from pages import assert_fits_the_page, needs_pdflatex

import lbsurv

ONE_SAMPLE = "Surv(time) ~ 1"
ODD = r"R&D_50% $x^2$ \input{a} [b] ≥ 3"


def test_one_sample_has_the_mofwe_papers_estimates_and_criteria():
    ranking = lbsurv.compare(ONE_SAMPLE, dataset("pumps"), ["mofwe", "weibull"])
    row = ranking.summary_frame().loc["mofwe"]
    names = ["alpha", "beta", "theta"]
    assert row["estimate"][names].tolist() == pytest.approx([0.216, 0.235, 1.296], abs=1e-3)
    assert (row["se"][names] ** 2).tolist() == pytest.approx([1.996e-3, 5.487e-3, 0.326], rel=0.02)
    printed = [3, 60.422, 66.422, 67.6852, 69.8285, 67.2787]
    assert row["criteria"].tolist() == pytest.approx(printed, abs=1e-3)
    assert row["distances", "a_star"] == ranking.table.loc["mofwe", "a_star"]
    text = ranking.summary(title="Pumps").as_text()
    assert re.search(r"Pumps: Estimates.*alpha +0\.216.*60\.422 +66\.422.*W\* +A\*", text, re.S)
    assert "lifelines" not in text


def test_published_families_are_fitted_as_fit_distribution_fits_them(tmp_path):
    frame = dataset("devices")
    printed = lbsurv.compare(ONE_SAMPLE, frame, ["burr3", "weibull"], published=True)
    table = printed.summary_frame()
    for name, res in printed.fits.items():
        expected = quiet(lbsurv.fit_distribution, frame["time"], family=name)
        pd.testing.assert_series_equal(res.params, expected.params)
        assert table["se"].loc[name].dropna().to_dict() == pytest.approx(expected.bse.to_dict())
        assert table.loc[name, ("criteria", "aic")] == pytest.approx(expected.aic)
    assert "published=True" not in printed.summary().as_text()
    printed.report(tmp_path / "report.html", n_sim=20)
    page = (tmp_path / "report.html").read_text()
    assert "published=True" in page and "Intercept&#" not in page
    averaged = quiet(printed.average)
    averaged.save(tmp_path / "average.json")
    reopened = lbsurv.load(tmp_path / "average.json")
    assert reopened.predict({}).item() == pytest.approx(averaged.predict({}).item())

    scaled = lbsurv.compare(ONE_SAMPLE, frame, ["burr3"])
    assert scaled.summary_frame()["estimate"].columns.sort_values().tolist() == ["c", "k", "scale"]
    assert "published=True" in scaled.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (DRUG, {}, "one sample"),
        (ONE_SAMPLE, {"cure": True}, "cure="),
        (ONE_SAMPLE, {"cv": 3}, "cv="),
    ],
)
def test_published_is_for_plain_families_and_one_sample(formula, options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        lbsurv.compare(formula, simulate(), ["weibull"], published=True, **options)


@pytest.mark.parametrize("cov_type", [None, "nonrobust"])
def test_a_regression_has_each_fits_own_numbers_on_either_scale(cov_type):
    frame = simulate()
    ranking = lbsurv.compare(DRUG, frame, ["pm", "lognormal"], cov_type=cov_type)
    table = ranking.summary_frame(scale="log_time", families=["pm", "lognormal"])
    assert table.index.tolist() == ["pm", "lognormal"]
    for name in table.index:
        res = fit(DRUG, frame, name, cov_type=cov_type)
        for kind, expected in {"estimate": res.params, "se": res.bse, "p": res.pvalues}.items():
            assert table[kind].loc[name].tolist() == pytest.approx(expected.tolist(), nan_ok=True)
        assert table["criteria"].loc[name, "aic"] == pytest.approx(-2 * res.llf_log_time + 6)
    assert table["distances"].columns.tolist() == ["ks", "cvm", "ad"]
    assert ("averaged over models" in ranking.summary().as_text()) == (cov_type is None)
    with pytest.raises(lbsurv.InputError, match="log_time"):
        ranking.summary(scale="log")


def test_the_bpm_papers_table_6():
    ranking = lbsurv.compare(DRUG, dataset("hiv"), ["lpm", "lw"], cov_type="nonrobust")
    text = ranking.summary(scale="log_time").as_text()
    assert re.search(r"drug +-1\.05\d\d +\(0\.239\d\)", text)
    assert re.search(r"pm +3 +298\.915 +304\.915 +305\.165 +312\.73", text)


def test_every_status_shows_and_so_does_a_missing_error():
    models = {
        "held": {"family": "weibull", "fixed": {"shape": 1}},
        "capped": {"family": "weibull", "bounds": {"shape": (2, None)}},
        "epm": "epm",
        "broken": {"family": "weibull", "fixed": {"nothing": 1}},
    }
    ranking = lbsurv.compare(ONE_SAMPLE, dataset("aarset"), models)
    table = ranking.summary_frame(families=list(models))
    assert table["status"].tolist() == ["interior", "boundary", "degenerate", "failed"]
    assert table.loc["broken"].drop("status").isna().all()
    summary = ranking.summary()
    assert re.search(r"held +shape +1\.0000 +fixed", summary.as_text())
    assert re.search(r"capped \(boundary\) +shape +2\.0000 +at limit", summary.as_text())
    for part in summary.tables:
        assert "epm (degenerate)" in part.as_text() and "broken (failed)" in part.as_text()
    assert "failed" in ranking.summary(families="broken").as_text()
    assert ranking.summary_frame(families="broken")["status"].item() == "failed"


@needs_pdflatex
def test_the_latex_keeps_names_as_text_and_fits_the_page(tmp_path):
    frame = simulate(n=200).assign(n=10**7, time=lambda d: d["time"] * 1e-9)
    frame["site"] = np.resize([f"{ODD} {i}" for i in range(9)], 200)
    models = {ODD * 2: "weibull", "lognormal": "lognormal", "gamma": "gamma"}
    regression = lbsurv.compare("Surv(time, cens) ~ site", frame, models, weights="n")
    sample = lbsurv.compare(ONE_SAMPLE, frame[:30], models, n_boot=9, cv=2)
    body = regression.summary(title=ODD).as_latex() + sample.summary().as_latex()
    assert r"\input" not in body
    assert_fits_the_page(body, tmp_path)
