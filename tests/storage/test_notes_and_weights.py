"""Format version 9 keeps notes in parts and says what the weights mean. Older files do neither."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, needs_lifelines, quiet
from labelled_rows import FITS, late_histories

import lbsurv

pytestmark = pytest.mark.filterwarnings("ignore::lbsurv.DataWarning")


def opened(name, written_by, folder):
    if written_by == "an older release":
        return lbsurv.load(REFERENCE / f"labelled_{name}.json", trusted=True)
    quiet(FITS[name]).save(folder / "fit.json")
    return lbsurv.load(folder / "fit.json", trusted=True)


@needs_lifelines
@pytest.mark.parametrize("written_by", ["an older release", "this release"])
@pytest.mark.parametrize("name", FITS)
def test_a_saved_note_names_its_rows_in_the_summary_and_never_in_a_report(
    name, written_by, tmp_path
):
    res = opened(name, written_by, tmp_path)
    (note,) = [line for line in quiet(FITS[name]).summary().extra_txt.split("\n") if "PATI" in line]
    assert note in res.summary().extra_txt
    quiet(res.report, tmp_path / "report.html", n_sim=20)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "in some rows" in page and "PATIENT" not in page


def test_an_older_file_keeps_its_weights_as_frequencies_also_when_saved_again(tmp_path):
    lbsurv.load(REFERENCE / "labelled_late_histories.json").save(tmp_path / "fit.json")
    for path in (REFERENCE / "labelled_late_histories.json", tmp_path / "fit.json"):
        res = lbsurv.load(path)
        # As commit 8bd6c84 printed them.
        assert res.llf == pytest.approx(-2363.0995549389563)
        np.testing.assert_allclose(res.bse, [0.0176287, 0.01561347, 0.00845747], rtol=1e-5)


def test_the_version_9_file_opens_whole():
    assert json.loads((REFERENCE / "fit_v9.json").read_text())["version"] == 9
    res, again = lbsurv.load(REFERENCE / "fit_v9.json"), quiet(late_histories)
    pd.testing.assert_frame_equal(res.summary_frame(), again.summary_frame(), rtol=1e-4)
    assert res.llf == pytest.approx(again.llf)
    assert res.summary().extra_txt == again.summary().extra_txt
