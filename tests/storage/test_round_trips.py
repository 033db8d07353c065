import json
import os

import numpy as np
import pandas as pd
import pytest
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
    )
    assert (res.family, res.status, res.cov_type) == ("mofwe", "interior", "cluster")
    pd.testing.assert_frame_equal(res.summary_frame(), again.summary_frame(), rtol=1e-4)
    pd.testing.assert_series_equal(
        res.residuals(), again.residuals(), rtol=1e-4, check_index_type=False
    )
    assert res.predict({"x": 1, "g": "b"}).item() == pytest.approx(
        again.predict({"x": 1, "g": "b"}).item(), rel=1e-5
    )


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
    "code",
    [
        "open({path}, 'w')",
        "np.save({path}, drug)",
        "drug.to_csv({path})",
        "I((lambda: open({path}, 'w'))())",
        "{{[open({path}, 'w') for _ in drug]}}",
        "center(drug.to_csv({path}))",
        "np.log.__class__",
    ],
)
@pytest.mark.parametrize("place", ["right", "left", "ancillary"])
def test_loading_runs_no_code(code, place, saved):
    document, marker = json.loads(saved.read_text()), saved.with_name("marker.npy")
    code = code.format(path=repr(str(marker)))
    changes = {
        "right": {"formula": f"{DRUG} + {code}"},
        "left": {"formula": f"Surv(time, {code}) ~ drug"},
        "ancillary": {"ancillary": {"sigma": code}},
    }
    document["model"] |= changes[place]
    saved.write_text(json.dumps(document))
    with pytest.raises(lbsurv.InputError, match="trusted=True"):
        lbsurv.load(saved)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a fit"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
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
