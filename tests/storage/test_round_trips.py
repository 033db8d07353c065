import json
import os
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from clustered import REPEATED, repeated_events
from helpers import DRUG, REFERENCE, dataset, fit, quiet, simulate

import lbsurv

FRAME = (
    simulate("bpm", 90)
    .eval("entry = time * (x > 0) / 3")
    .assign(id=np.arange(90) // 2, secret="unused")
)
FITS = {
    "transforms": lambda: fit(
        "Surv(time, cens == 1) ~ bs(x, df=4) + C(site, contr.sum) + np.log1p(life) + "
        "offset(drug / 2)",
        FRAME,
        "weibull",
    ),
    "options": lambda: fit(
        DRUG,
        FRAME,
        weights=FRAME["drug"] + 0.5,
        entry="entry",
        groups="id",
        resolution=1e-3,
        ancillary={"sigma": "x"},
        fixed={"b": 2},
        bounds={"a": (None, 9)},
        penalty=0.3,
    ),
    "frailty": lambda: fit(
        DRUG,
        FRAME,
        "lognormal",
        frailty=FRAME["site"] + (FRAME["x"] > 0).astype(str),
        entry="entry",
    ),
    "repeated events": lambda: fit(
        REPEATED, repeated_events(), "weibull", id="unit", recurrent=True
    ),
    "freed sigma": lambda: fit(DRUG, FRAME, "mofwe", ancillary={"sigma": "1"}),
    "boundary": lambda: fit("Surv(time) ~ 1", dataset("proschan"), "lai_mw"),
    "separated": lambda: fit(DRUG, FRAME.assign(cens=1 - FRAME["drug"]), "weibull"),
    "published": lambda: quiet(
        lbsurv.fit_distribution, dataset("devices")["time"], family="biiimw"
    ),
    "least squares": lambda: lbsurv.fit_distribution(
        FRAME["time"], FRAME["cens"], family="weibull", method="lse", n_boot=20
    ),
    "dated index": lambda: fit(
        DRUG,
        FRAME.set_axis(pd.date_range("2020", periods=90, tz="Europe/Paris", name="day")),
        "weibull",
    ),
    "binned": lambda: fit(
        "Surv(time, cens) ~ band", FRAME.assign(band=pd.qcut(FRAME["x"], 3)), "weibull"
    ),
}


@pytest.fixture
def saved(tmp_path):
    fit(DRUG, FRAME, "weibull").save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_result_predicts_and_diagnoses_as_before(name, tmp_path):
    res, path = FITS[name](), tmp_path / "fit.json"
    res.save(path)
    loaded = lbsurv.load(path)
    assert "unused" not in path.read_text()
    assert loaded.summary().as_text() == res.summary().as_text()
    for view in (
        lambda r: r.modes,
        lambda r: r.get_prediction(which="hazard", times=2).summary_frame(),
        lambda r: quiet(r.envelope, n_sim=5).table,
    ):
        pd.testing.assert_frame_equal(
            view(loaded), view(res), check_freq=False, check_index_type=False
        )


def test_the_version_1_file_opens_whole():
    res = lbsurv.load(REFERENCE / "fit_v1.json")
    again = fit(
        "Surv(time, cens) ~ center(x) + g",
        pd.read_csv(REFERENCE / "survreg_data.csv"),
        "mofwe",
        weights="w",
        groups="id",
        cov_type="HC0",
    )
    assert (res.family, res.status, res.cov_type) == ("mofwe", "interior", "cluster")
    pd.testing.assert_frame_equal(res.summary_frame(), again.summary_frame(), rtol=1e-4)
    pd.testing.assert_series_equal(
        res.residuals(), again.residuals(), rtol=1e-4, check_index_type=False
    )
    assert res.predict({"x": 1, "g": "b"}).item() == pytest.approx(
        again.predict({"x": 1, "g": "b"}).item(), rel=1e-5
    )


def test_the_version_5_file_opens_whole():
    model = lbsurv.load(REFERENCE / "fit_v5.json")
    options = {"frailty": "unit", "recurrent": True}
    again = quiet(
        lbsurv.average, REPEATED, repeated_events(10), ["weibull", "spline_hazard"], **options
    )
    for view in (
        lambda r: r.frailties,
        lambda r: r.summary_frame(),
        lambda r: r.forecast(3).summary_frame(),
    ):
        pd.testing.assert_frame_equal(view(model), view(again), rtol=1e-3)


def test_constants_are_stored_and_functions_need_trust(tmp_path):
    knots, path = np.array([-0.5, 0.5]), tmp_path / "fit.json"
    res = lbsurv.fit("Surv(time, cens) ~ bs(x, knots=knots)", FRAME, "weibull")
    res.save(path)
    del knots
    assert lbsurv.load(path).predict(FRAME[:2]).equals(res.predict(FRAME[:2]))

    def bend(values):
        return np.abs(values)

    lbsurv.fit("Surv(time, cens) ~ bend(x)", FRAME, "weibull").save(path)
    with pytest.raises(lbsurv.InputError, match=r"bend\(x\).*trusted=True"):
        lbsurv.load(path)
    assert lbsurv.load(path, trusted=True).status == "interior"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a fit"),
        (lambda text: text.replace('"version": 2', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('"penalty": 0.0', '"penalty": 1.0'), "checksum"),
        (lambda text: text.replace('"modes"', '"nodes"'), "damaged"),
        (lambda text: text.replace('"formula"', '"f"'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file(spoil, message, saved):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(lbsurv.InputError, match=message):
        lbsurv.load(saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_rewrote_still_opens(encoding, saved):
    before = lbsurv.load(saved).llf
    text = json.dumps(json.loads(saved.read_text()), indent=2, sort_keys=True)
    saved.write_text(text, encoding, newline="\r\n")
    assert lbsurv.load(saved).llf == before


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit(DRUG, FRAME, "lognormal").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


RELEASE = REFERENCE / "release_0_1"
MADE = runpy.run_path(str(RELEASE / "make.py"))
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_release_0_1_open_untrusted_and_predict_the_same(name, tmp_path):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        opened = lbsurv.load(RELEASE / f"{name}.json")
    assert len(seen) == (name in ("exp10", "shared_state"))
    opened.save(tmp_path / "again.json")
    expected, tolerance = EXPECTED[name], 1e-6 if name == "shared_state" else 1e-10
    for res in (opened, quiet(lbsurv.load, tmp_path / "again.json")):
        assert list(res.params.index) == expected["names"]
        assert res.predict().tolist() == pytest.approx(expected["fitted"], rel=tolerance)
        new = res.predict(MADE["rows"](8, 1), "survival", times=7)[7]
        assert new.tolist() == pytest.approx(expected["new"], rel=tolerance)
        assert name == "shared_state" or res.bse.tolist() == pytest.approx(expected["bse"])


@pytest.mark.filterwarnings("ignore::lbsurv.DataWarning")
@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"blank_level", "exp10"}))
def test_the_calls_of_release_0_1_give_the_same_names_and_predictions(name):
    formula, options = MADE["FITS"][name]
    KNOTS, CUTOFF = MADE["KNOTS"], MADE["CUTOFF"]  # noqa: F841
    res = lbsurv.fit(formula, MADE["rows"](60, 0), **{"family": "weibull", **options})
    assert list(res.params.index) == EXPECTED[name]["names"]
    assert res.predict().tolist() == pytest.approx(EXPECTED[name]["fitted"], rel=1e-6)


LATER = REFERENCE / "release_59bc2e8"


@pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")
@pytest.mark.parametrize(
    ("name", "expected"), json.loads((LATER / "expected.json").read_text()).items()
)
def test_files_of_commit_59bc2e8_open_untrusted_and_predict_the_same(name, expected, tmp_path):
    opened, answers = (
        lbsurv.load(LATER / f"{name}.json"),
        runpy.run_path(LATER / "make.py")["answers"],
    )
    opened.save(tmp_path / "again.json")
    for res in (opened, lbsurv.load(tmp_path / "again.json")):
        assert answers(res) == pytest.approx(expected, rel=1e-9)


BEFORE_AVERAGING = REFERENCE / "release_8bd6c84"


@pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")
@pytest.mark.parametrize(
    ("name", "expected"), json.loads((BEFORE_AVERAGING / "expected.json").read_text()).items()
)
def test_files_of_commit_8bd6c84_keep_their_errors_and_say_what_those_lack(
    name, expected, tmp_path
):
    opened = lbsurv.load(BEFORE_AVERAGING / f"{name}.json")
    answers = runpy.run_path(BEFORE_AVERAGING / "make.py")["answers"]
    opened.save(tmp_path / "again.json")
    for res in (opened, lbsurv.load(tmp_path / "again.json")):
        assert answers(res) == pytest.approx(expected, rel=1e-5, nan_ok=True)
        assert "Refit with cov_type=" in " ".join(str(res.summary()).split())


def test_the_version_8_file_opens_whole():
    res = lbsurv.load(REFERENCE / "fit_v8.json")
    again = fit("Surv(time, cens) ~ x + g", pd.read_csv(REFERENCE / "survreg_data.csv"), "mofwe")
    assert res.cov_type == "auto"
    pd.testing.assert_frame_equal(res.summary_frame(), again.summary_frame(), rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "cov_type", "version"),
    [("weibull", None, 2), ("pm", "nonrobust", 2), ("pm", None, 8)],
)
def test_version_8_is_written_only_if_the_adjustment_matters(family, cov_type, version, tmp_path):
    res = fit(DRUG, simulate(), family, cov_type=cov_type)
    res.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == version
    assert lbsurv.load(tmp_path / "fit.json").summary_frame().equals(res.summary_frame())
