"""A model of excess hazard says that it leaves out the expected deaths."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from illness_death import COLUMNS, DEAD, ILL, WELL, trial

import lbsurv
from lbsurv.reliability import replacement_age

EXPECTED = 0.03
TRIAL = trial(300).assign(expected=EXPECTED)
FORMULA = "Surv(os, died) ~ drug"
ROW = {"drug": 1}
LIFE_TABLE = {"life_table": pd.Series([EXPECTED], [0]), "age": 60}


@cache
def made(kind):
    members = ["exponential", "weibull"]
    if kind == "fit":
        return lbsurv.fit(FORMULA, TRIAL, "exponential", background="expected")
    if kind == "pool":
        return lbsurv.pool([made("fit")] * 2)
    if kind == "states":
        excess = {"family": "exponential", "background": "expected"}
        families = {(WELL, ILL): "exponential", (WELL, DEAD): excess, (ILL, DEAD): excess}
        return quiet(lbsurv.fit_multistate, "~ 1", TRIAL, families, **COLUMNS)
    return getattr(lbsurv, kind)(FORMULA, TRIAL, members, background="expected")


def says_so(text):
    return any(word in str(text).lower() for word in ("relative survival", "excess"))


@pytest.mark.parametrize("kind", ["fit", "average", "pool"])
@pytest.mark.parametrize("which", ["survival", "hazard", "cdf", "rmst", "median"])
def test_predictions_are_called_relative_until_a_life_table_makes_them_whole(kind, which):
    result = made(kind)
    times = None if which == "median" else [2, 5]
    draws = result.sample_params(3, method="normal")
    for scenario in ({}, LIFE_TABLE):
        asked = {"which": which, "times": times, **scenario}
        prediction = result.get_prediction(ROW, **asked)
        gain = result.standardize("drug", difference=True, **asked)
        shown = [
            result.predict(ROW, **asked),
            result.predict(ROW, params=draws, **asked),
            prediction.predicted,
            prediction.summary_frame(),
            prediction.plot().get_title(),
            gain.summary_frame(),
            gain.plot().get_title(),
        ]
        assert [says_so(each) for each in shown] == [not scenario] * len(shown)


def test_the_columns_that_programs_read_stay():
    result = made("fit")
    rate = np.exp(-result.params.sum())
    survival = result.predict(ROW, "survival", [2])
    assert survival.columns.name == "time"
    assert survival.loc[0, 2] == pytest.approx(np.exp(-2 * rate))
    assert result.predict(ROW).name == "median"
    assert list(result.extrapolation(20)) == ["rmst_in_follow_up", "rmst", "survival"]
    assert TRIAL.index.name is None and result.predict(TRIAL).index.equals(TRIAL.index)


@pytest.mark.parametrize("kind", ["fit", "average", "pool", "compare"])
def test_every_table_and_plot_of_the_law_says_so(kind):
    result = made(kind)
    for name in ("summary", "summary_frame", "extrapolation", "distribution"):
        if name in dir(result):
            assert says_so(getattr(result, name)()), name
    if kind == "compare":
        assert says_so(result)
        assert all(says_so(ax.get_ylabel()) for ax in result.plot().axes[1:])
    else:
        assert says_so(result.hazard_ratio(ROW, {"drug": 0}, times=2).summary_frame())
    for name in ("plot_survival", "plot_hazard", "plot_extrapolation", "plot_forest"):
        if name in dir(result):
            assert says_so(getattr(result, name)().get_title()), name
    if "plot_terms" in dir(result):
        assert says_so(result.plot_terms().axes[0].get_ylabel())
        assert all(says_so(ax.get_ylabel()) for ax in result.distribution(ROW).plot().axes)


def test_a_decision_needs_failures_of_all_causes():
    with pytest.raises(lbsurv.InputError, match="excess failures only"):
        replacement_age(made("fit"), preventive_cost=1, failure_cost=5, row=ROW)


def test_time_in_states_warns_until_a_life_table_adds_the_expected_deaths():
    model = made("states")
    rate = sum(np.exp(-model.fits[WELL, to].params.item()) for to in (ILL, DEAD))
    asked = {"which": "time_in_state", "times": 30}
    for method in (model.predict, model.get_prediction, model.standardize):
        with pytest.warns(lbsurv.DataWarning, match="leave out the expected deaths.*life_table="):
            answer = method(**asked)
        assert says_so(answer if method == model.predict else answer.summary_frame())
    assert answer.predicted[WELL].item() == pytest.approx(-np.expm1(-30 * rate) / rate, 1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = model.predict(**asked, **LIFE_TABLE)
    rate += EXPECTED
    assert whole[WELL].item() == pytest.approx(-np.expm1(-30 * rate) / rate, 1e-5)
    assert not says_so(whole)


def test_the_states_plots_say_so_and_have_no_steps_of_all_causes():
    model = made("states")
    assert says_so(model.plot().get_ylabel())
    for ax in model.plot_states().axes:
        assert says_so(ax.get_ylabel()) and len(ax.lines) == 1


@pytest.mark.parametrize("kind", ["fit", "average", "compare", "states"])
def test_a_reports_finding_says_so(kind, tmp_path):
    quiet(made(kind).report, tmp_path / "report.html", n_sim=20)
    page = (tmp_path / "report.html").read_text()
    assert ("with excess deaths only" if kind == "states" else "puts relative survival") in page
    assert "should follow the steps" not in page and "no observed steps" in page


def test_the_states_find_a_life_tables_columns_among_the_fitted_subjects(tmp_path):
    model = made("states")
    table = pd.DataFrame({"age": [0, 60] * 2, "drug": [0, 0, 1, 1]})
    table["hazard"] = [0.02, 0.02, 0.04, 0.04]
    asked = {"times": 10, "life_table": table, "age": "age"}
    rate = sum(np.exp(-model.fits[WELL, to].params.item()) for to in (ILL, DEAD))
    exact = np.exp(-10 * (rate + 0.02 + 0.02 * TRIAL["drug"]))
    np.testing.assert_allclose(model.predict(**asked)[WELL], exact, 1e-5)
    assert model.standardize(**asked).predicted[WELL].item() == pytest.approx(exact.mean(), 1e-4)
    model.save(tmp_path / "model.json")
    assert "drug" not in (tmp_path / "model.json").read_text()
    loaded = lbsurv.load(tmp_path / "model.json")
    with pytest.raises(lbsurv.InputError, match=r"needs drug, age .* as newdata"):
        loaded.standardize(**asked)
    np.testing.assert_allclose(loaded.predict(TRIAL, **asked)[WELL], exact, 1e-5)


@pytest.mark.parametrize("kind", ["fit", "average", "pool"])
def test_a_life_tables_columns_are_found_among_the_fitted_rows(kind):
    frame = TRIAL.assign(sex=np.where(TRIAL.index % 3, "f", "m"), year=2000)
    frame = frame.assign(drug=frame["drug"].mask(frame.index == 1)).set_axis([7] * len(frame))
    table = pd.DataFrame({"age": 0, "year": 2000, "sex": ["f", "m"], "hazard": [0.02, 0.04]})
    options = {"background": "expected"}
    with pytest.warns(lbsurv.DataWarning, match="Dropped 1"):
        result = lbsurv.fit(FORMULA, frame, "exponential", **options)
        if kind == "average":
            members = {
                "a": "exponential",
                "b": {"family": "weibull", "ancillary": {"sigma": "age"}},
            }
            result = lbsurv.average(FORMULA, frame, members, **options)
    if kind == "pool":
        result = lbsurv.pool([result] * 2)
    expected = np.exp(-10 * frame.dropna()["sex"].map({"f": 0.02, "m": 0.04}).to_numpy())
    # The fit has its own copy.
    frame["sex"] = "m"
    asked = {"which": "survival", "times": 10, "life_table": table, "age": "age"}
    whole = result.predict(which="survival", times=10)[10].to_numpy() * expected
    np.testing.assert_allclose(result.predict(**asked)[10], whole)
    assert result.standardize(**asked).predicted.iloc[0, 0] == pytest.approx(whole.mean())
    draws = result.sample_params(20, method="normal")
    assert result.standardize(params=draws, **asked).notna().all(axis=None)


def test_files_and_pickles_lack_the_columns_that_only_a_life_table_uses(tmp_path):
    result = lbsurv.fit(FORMULA, TRIAL.assign(name="secret"), "exponential", background="expected")
    result.save(tmp_path / "fit.json")
    assert b"secret" not in (tmp_path / "fit.json").read_bytes() + pickle.dumps(result)
    asked = {"times": 10, "life_table": LIFE_TABLE["life_table"], "age": "age"}
    loaded = lbsurv.load(tmp_path / "fit.json")
    with pytest.raises(lbsurv.InputError, match="as newdata"):
        loaded.standardize(**asked)
    pd.testing.assert_frame_equal(
        loaded.standardize(newdata=TRIAL, **asked).predicted, result.standardize(**asked).predicted
    )
