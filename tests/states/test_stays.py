"""Reading stays, and what is drawn, written and saved of a multi-state model."""

import json
import pickle
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from illness_death import COLUMNS, DEAD, ILL, WELL, stays, trial
from mutations import change_a_field, signed

import lbsurv


def fit(frame, **options):
    return lbsurv.fit_multistate("~ 1", frame, "exponential", **options)


def with_row(*row):
    return pd.DataFrame([*stays().to_numpy().tolist(), row], columns=stays().columns)


def test_the_table_of_transitions_whatever_the_rows_order():
    table = fit(stays().sample(frac=1, random_state=0)).transitions
    assert table.loc["well"].to_dict() == {"well": 0, "ill": 3, "dead": 1, "no move": 1}
    assert table.loc["ill"].to_dict() == {"well": 1, "ill": 0, "dead": 2, "no move": 1}


@pytest.mark.parametrize(
    "row, message",
    [
        (("c", "well", "ill", 4, 6), "overlap, for subject c"),
        (("c", "ill", "dead", 5, 6), "not in the state .* for subject c"),
        (("c", "well", "ill", 5, 5), "no length but ends in a move, for subject c"),
        (("c", "well", "ill", 9, 8), "ends before it begins, for subject c"),
        (("b", "dead", "well", 4, 5), r"absorbing state \(dead\), for subject b"),
        (("b", "well", None, 6, 7), r"absorbing state \(dead\), for subject b"),
        (("f", "Well", None, 0, 7), "Well"),
        ((None, "well", None, 0, 7), "'id' is missing in row 9"),
        (("f", "well", None, -1, 7), "'entry' is negative"),
    ],
)
def test_faulty_stays_are_named(row, message):
    with pytest.raises(lbsurv.InputError, match=message):
        fit(with_row(*row))


def test_the_rules_for_gaps_empty_stays_and_split_ones():
    gap = with_row("c", "ill", None, 6, 8)
    with pytest.warns(lbsurv.DataWarning, match="gap"):
        assert fit(gap).fits["ill", "dead"].params.item() == pytest.approx(np.log(9.5 / 2))
    with pytest.raises(lbsurv.InputError, match="gap between stays, for subject c"):
        fit(gap, clock="reset")
    with pytest.warns(lbsurv.DataWarning, match="no length"):
        assert fit(with_row("f", "well", None, 0, 0)).llf == pytest.approx(fit(stays()).llf)
    longer = stays().assign(exit=lambda d: d["exit"].replace(7, 9))
    split, whole = (
        quiet(lbsurv.fit_multistate, "1", own, clock="reset").fits["ill", "dead"]
        for own in (with_row("e", "ill", None, 7, 9), longer)
    )
    assert (split.llf, split.nobs) == pytest.approx((whole.llf, whole.nobs))


def test_a_trials_columns_give_the_fits_made_by_hand():
    frame = trial()
    found, ill = lbsurv.fit_multistate("drug", frame, **COLUMNS), frame["pfs"] < frame["os"]
    by_hand = {
        (WELL, ILL): ("Surv(pfs, pfs < os) ~ drug", frame),
        (WELL, DEAD): ("Surv(pfs, died & (pfs == os)) ~ drug", frame),
        (ILL, DEAD): ("Surv(pfs, os, died) ~ drug", frame[ill]),
    }
    joined = lbsurv.multistate({k: lbsurv.fit(*own, "weibull") for k, own in by_hand.items()})
    pd.testing.assert_frame_equal(
        *(m.standardize(times=3).summary_frame() for m in (found, joined))
    )
    # The progression's column may count deaths or not.
    assert lbsurv.fit_multistate("drug", frame.assign(progressed=ill), **COLUMNS).llf == found.llf
    with pytest.raises(lbsurv.InputError, match="'pfs' is later than 'os', for subject 3"):
        fit(frame.assign(pfs=frame["pfs"].mask(frame.index == 3, 99)), **COLUMNS)
    with pytest.warns(lbsurv.DataWarning, match="state is unknown"):
        fit(frame.assign(progressed=ill & (frame.index > 5)), **COLUMNS)


def test_the_aalen_johansen_estimate_of_complete_histories_is_their_share_in_each_state():
    frame = trial().query("died")
    for clock in ("forward", "reset"):
        figure = lbsurv.fit_multistate("1", frame, clock=clock, **COLUMNS).plot_states()
        times, steps = figure.axes[1].lines[0].get_data()
        inside = [((frame["pfs"] <= t) & (t < frame["os"])).mean() for t in times]
        np.testing.assert_allclose(steps, inside, atol=1e-12)


def test_saving_pickling_and_the_report(tmp_path):
    names = {"well": "<b>$well$", "dead": "=dead"}
    frame = stays().replace(names).assign(arm=list("xxxyyxyxx"), id=lambda d: "secret" + d["id"])
    formulas = dict.fromkeys(fit(frame).fits, "1") | {("ill", "=dead"): "arm"}
    found = quiet(lbsurv.fit_multistate, formulas, frame, "exponential", clock="reset")
    found.save(tmp_path / "model.json")
    prediction = found.standardize("arm", times=[1, 4])
    for copy in (lbsurv.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(found))):
        assert str(copy.summary()) == str(found.summary())
        pd.testing.assert_frame_equal(
            copy.standardize("arm", times=[1, 4]).summary_frame(),
            pickle.loads(pickle.dumps(prediction)).summary_frame(),
        )
    quiet(found.report, tmp_path / "report.html", n_sim=20)
    assert (tmp_path / "report.html").read_text().count('<th colspan="3">') == len(found.fits)
    for page in ((tmp_path / "report.html").read_text(), found.summary().as_html()):
        assert "&lt;b&gt;$well$" in page and "<b>$" not in page and "secret" not in page


def test_a_damaged_file_opens_or_gives_an_input_error(tmp_path):
    fit(stays()).save(path := tmp_path / "model.json")
    text, opened = path.read_text(), 0
    assert json.loads(text)["version"] == 6
    for seed in range(60):
        change_a_field(document := json.loads(text), random.Random(seed))
        path.write_text(signed(document))
        with suppress(lbsurv.InputError):
            opened += bool(str(quiet(lbsurv.load, path).transitions))
    assert 0 < opened < 50


def test_a_warning_names_its_transition():
    frame = trial(60).assign(age=lambda d: d["age"].mask(d.index == 1))
    with pytest.warns(lbsurv.DataWarning) as caught:
        lbsurv.fit_multistate("age", frame, **COLUMNS)
    assert str(caught[0].message).startswith(f"For the transition {WELL} -> {ILL}: Dropped 1")


def test_deaths_that_are_set_aside_are_counted_and_can_be_brought_back():
    frame = trial().eval("progressed = pfs < os")
    is_lost = frame["progressed"] & (frame.index < 40)
    frame.loc[is_lost, "progressed"] = False
    n_deaths = frame["died"].sum()
    n_lost = frame.loc[is_lost, "died"].sum()
    message = f"{n_lost} of the {n_deaths} deaths .* overstates survival .* set 'pfs' to 'os'"
    with pytest.warns(lbsurv.DataWarning, match=message):
        model = fit(frame, **COLUMNS)
    assert model.transitions[DEAD].sum() == n_deaths - n_lost
    assert f"{n_lost} of the {n_deaths} deaths" in model.summary().extra_txt
    mended = fit(frame.assign(pfs=frame["pfs"].where(frame["progressed"], frame["os"])), **COLUMNS)
    assert mended.transitions[DEAD].sum() == n_deaths
    assert "set aside" not in mended.summary().extra_txt


@pytest.mark.filterwarnings("ignore:.*A history begins after time 0")
@pytest.mark.parametrize("family", [None, {"family": "weibull", "exposure": "cumulative"}])
def test_cumulative_exposure_changes_nothing_while_covariates_stay(family):
    frame = trial().rename_axis("patient").reset_index()
    plain = lbsurv.fit_multistate("drug", frame, **COLUMNS)
    options = (
        {"family": dict.fromkeys(plain.fits, family)} if family else {"exposure": "cumulative"}
    )
    worn = lbsurv.fit_multistate("drug", frame, id="patient", **options, **COLUMNS)
    assert worn.llf == pytest.approx(plain.llf)
    np.testing.assert_allclose(*(m.standardize(times=3).predicted for m in (worn, plain)), 1e-5)


def test_a_level_that_never_reaches_a_later_state_names_the_transition():
    frame = trial().assign(site=lambda d: np.where(d["drug"], "north", "south"))
    frame.loc[frame.index[frame["pfs"] == frame["os"]][:6], "site"] = "east"

    def fit_sites(formula, frame):
        return quiet(lbsurv.fit_multistate, formula, frame, "exponential", **COLUMNS)

    model = fit_sites("site", frame)
    message = f"{ILL} -> {DEAD}: .*'east'.* merge that level"
    with pytest.warns(lbsurv.DataWarning, match=f"east is not drawn.*{message}"):
        assert len(model.plot_states().axes[0].lines) == 4
    for newdata in (None, {"site": "east"}):
        for method in (model.predict, model.standardize):
            with pytest.raises(lbsurv.InputError, match=message):
                method(newdata=newdata, times=2)
    merged = fit_sites("site", frame.replace({"site": {"east": "north"}}))
    simpler = fit_sites(dict.fromkeys(model.fits, "site") | {(ILL, DEAD): "1"}, frame)
    for mended in (merged, simpler):
        share = mended.standardize(times=3).predicted[WELL].item()
        assert share == pytest.approx((frame["pfs"] > 3).mean(), abs=0.05)
