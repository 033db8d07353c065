"""Each remedy that a prediction shows as code gives the intended result."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from clustered import FORMULA, REPEATED, clusters, repeated_events
from helpers import dataset, fit, quiet
from illness_death import trial

import lbsurv

TRIAL = trial().assign(expected=0.02)
DRUG = "Surv(os, died) ~ drug"
ROW = {"drug": 1}
TABLE = pd.Series([0.02], [0])
# The exponential's estimates are the deaths over the time at risk.
CONTROL, RATE = TRIAL.groupby("drug")["died"].sum() / TRIAL.groupby("drug")["os"].sum()


@cache
def exponential(**options):
    return lbsurv.fit(DRUG, TRIAL, "exponential", **options)


def number(answer):
    return np.ravel(getattr(answer, "predicted", answer))[-1]


def refused(words):
    return pytest.raises(lbsurv.InputError, match=re.escape(words))


SURVIVAL = {"which": "survival", "times": 2}
WANED = np.exp(-RATE - CONTROL)
# The method, its arguments, the remedy, the arguments that it changes, and the right answer.
MENDED_BY_ARGUMENTS = [
    ("predict", {"which": "survival"}, "needs times=", {"times": 2}, np.exp(-2 * RATE)),
    ("predict", {"q": 0.1}, "goes with 'quantile'", {"which": "quantile"}, -np.log(0.9) / RATE),
    ("predict", {"discount": 0.1}, "or which='mean'", {"which": "mean"}, 1 / (RATE + 0.1)),
    (
        "predict",
        SURVIVAL | {"waning": 1},
        "reference={'drug': 0}",
        {"reference": {"drug": 0}},
        WANED,
    ),
    ("predict", SURVIVAL | {"reference": {"drug": 0}}, "as waning=", {"waning": 1}, WANED),
    ("standardize", SURVIVAL | {"waning": 1}, "needs a variable", {"variable": "drug"}, WANED),
    (
        "standardize",
        SURVIVAL | {"since": 1},
        "needs which='rmst'",
        {"which": "rmst"},
        (np.exp(-RATE) - np.exp(-2 * RATE)) / RATE,
    ),
    (
        "standardize",
        SURVIVAL | {"variable": "drug", "difference": True, "ratio": True},
        "one at a time",
        {"difference": False},
        np.exp(2 * (CONTROL - RATE)),
    ),
    (
        "standardize",
        SURVIVAL | {"difference": True},
        "needs a variable",
        {"variable": "drug"},
        np.exp(-2 * RATE) - np.exp(-2 * CONTROL),
    ),
]


@pytest.mark.parametrize("method, given, remedy, changes, right", MENDED_BY_ARGUMENTS)
def test_remedies_among_the_arguments(method, given, remedy, changes, right):
    ask = getattr(exponential(), method)
    with refused(remedy):
        ask(newdata=ROW, **given)
    assert number(ask(newdata=ROW, **given | changes)) == pytest.approx(right, 1e-4)


def test_values_are_chosen_and_many_rows_are_predicted():
    result = lbsurv.fit("Surv(os, died) ~ age", TRIAL, "exponential")
    with refused("choose some with values="):
        result.standardize("age", times=2)
    with refused("for many, use predict()"):
        result.distribution({"age": [50, 60]})
    right = np.exp(-2 * np.exp(-result.params @ [1, 60]))
    assert number(result.standardize("age", [50, 60], times=2)) == pytest.approx(right)
    assert number(result.predict({"age": [50, 60]}, **SURVIVAL)) == pytest.approx(right)


def test_a_life_table_needs_background_and_age_and_a_cure_needs_neither():
    with refused("Fit with background="):
        exponential().predict(ROW, life_table=TABLE, age=60, **SURVIVAL)
    excess = exponential(background="expected")
    with refused("needs age="):
        excess.predict(ROW, life_table=TABLE, **SURVIVAL)
    with refused("goes with life_table="):
        excess.predict(ROW, age=60, **SURVIVAL)
    whole = excess.predict(ROW, life_table=TABLE, age=60, **SURVIVAL)
    assert number(whole) == pytest.approx(np.exp(-2 * RATE), 1e-5)
    with refused("fit it with cure=True"):
        excess.predict(ROW, "cure")
    frame = TRIAL.assign(os=TRIAL["os"].where(TRIAL["died"], 100))
    cured = quiet(lbsurv.fit, "Surv(os, died) ~ 1", frame, "weibull", cure=True, background=0.0)
    with refused("leave out life_table="):
        cured.predict({}, "cure", life_table=TABLE, age=60)
    assert number(cured.predict({}, "cure")) == pytest.approx(1 - TRIAL["died"].mean(), 1e-4)


def test_times_in_days_take_an_age_unit_and_a_daily_discount():
    days = TRIAL.assign(os=TRIAL["os"] * 365.25, expected=0.02 / 365.25)
    result = lbsurv.fit(DRUG, days, "exponential", background="expected")
    asked = {"which": "mean", "life_table": pd.Series(0.02, range(110)), "age": 60}
    with refused("pass age_unit=365.25"):
        result.predict(ROW, **asked)
    with pytest.warns(lbsurv.DataWarning, match="divide a yearly rate by 365.25"):
        result.predict(ROW, age_unit=365.25, discount=0.03, **asked)
    mean = result.predict(ROW, age_unit=365.25, discount=0.03 / 365.25, **asked)
    assert number(mean) / 365.25 == pytest.approx(1 / (RATE + 0.03), 1e-4)


def test_paths_of_several_subjects_need_the_id():
    result = lbsurv.fit(DRUG, TRIAL.rename_axis("id").reset_index(), "exponential", id="id")
    paths = {"drug": [0, 1, 0], "since": [0, 0, 1]}
    with refused("add the column that the fit had as id="):
        result.predict(paths, path="since", **SURVIVAL)
    mended = result.predict(paths | {"id": [1, 2, 2]}, path="since", **SURVIVAL)
    assert number(mended) == pytest.approx(WANED, 1e-5)


def test_the_bootstrap_takes_more_values_than_a_profile():
    times = np.linspace(1, 2, 401)
    with refused("method='bootstrap'"):
        exponential().get_prediction(ROW, "survival", times, method="profile").summary_frame()
    limits = [
        exponential().get_prediction(ROW, "survival", at, method=method).summary_frame().iloc[-1]
        for at, method in ((times, "bootstrap"), (2, "profile"))
    ]
    np.testing.assert_allclose(*limits, atol=0.02)


def test_params_are_a_results_own_draws():
    average = lbsurv.average(DRUG, TRIAL, ["exponential"])
    for result in (exponential(), average, lbsurv.pool([exponential()] * 2)):
        with refused("sample_params()"):
            result.predict(ROW, params=pd.DataFrame({"slope": [1.0]}))
        medians = result.predict(ROW, params=result.sample_params(500))
        assert medians.median() == pytest.approx(np.log(2) / RATE, 0.03)


def test_a_frailty_is_named_in_one_way():
    frame = clusters()
    row = {"drug": 1, "x": 0}
    with refused("needs a fit with frailty="):
        lbsurv.fit(FORMULA, frame, "weibull").predict(row, cluster=3)
    result = fit(FORMULA, frame, "weibull", frailty="site")
    with refused("one at a time"):
        result.predict(row, cluster=3, frailty=1)
    with refused("a mean from .frailties"):
        result.predict(row, frailty=0)
    known = result.predict(row, frailty=result.frailties.iloc[3, 0])
    assert number(known) == pytest.approx(number(result.predict(row, cluster=3)))
    with refused("leave out cluster="):
        result.predict(row, cluster=99)
    assert number(result.predict(row)) == pytest.approx(result.distribution(row).median())


def test_an_average_with_frailties_takes_a_cluster():
    members = {kind: {"family": "weibull", "frailty_type": kind} for kind in ("gamma", "lognormal")}
    mixed = quiet(lbsurv.average, FORMULA, clusters(), members, frailty="site")
    row = {"drug": 1, "x": 0, "since": 0}
    with refused("Pass cluster=, or average with frailty_type='gamma'"):
        mixed.predict(row, frailty=1, **SURVIVAL)
    with refused("Pass cluster=, or ask one of its fits"):
        mixed.predict(row, path="since", **SURVIVAL)
    along = mixed.predict(row, path="since", cluster=3, **SURVIVAL)
    assert number(along) == pytest.approx(number(mixed.predict(row, cluster=3, **SURVIVAL)))
    member = mixed.fits["gamma"]
    along = member.predict(row, path="since", **SURVIVAL)
    assert number(along) == pytest.approx(number(member.predict(row, **SURVIVAL)), 1e-4)
    options = {"frailty": "site", "frailty_type": "gamma"}
    alike = quiet(lbsurv.average, FORMULA, clusters(), ["weibull"], **options)
    assert number(alike.predict(row, frailty=1)) == pytest.approx(
        number(member.predict(row, frailty=1)), 1e-4
    )


@pytest.mark.parametrize("remedy", [{"effect": "hazard"}, {"frailty_type": "gamma"}])
def test_a_count_without_a_finite_mean_gets_one(remedy, recwarn):
    fleet = repeated_events(30)
    options = {"frailty": "unit", "recurrent": True}
    with pytest.warns(lbsurv.FitWarning, match="effect='hazard', or frailty_type='gamma'"):
        fit(REPEATED, fleet, "pm", **options).predict(ROW, "expected_count", 50)
    count = fit(REPEATED, fleet, "pm", **options, **remedy).predict(ROW, "expected_count", 50)
    assert not [each for each in recwarn if "infinite or huge" in str(each.message)]
    assert number(count) < 1e3


def test_a_prediction_behind_a_wall_is_steadied():
    devices = dataset("meeker")
    with pytest.warns(lbsurv.FitWarning, match="shrink=True"):
        walled = fit("Surv(time) ~ 1", devices, "rmw").predict({}, "survival", 400)
    shrunk = fit("Surv(time) ~ 1", devices, "rmw", shrink=True)
    average = quiet(lbsurv.average, "Surv(time) ~ 1", devices)
    for result in (shrunk, average):
        assert number(quiet(result.predict, {}, "survival", 400)) > 1e-6 > number(walled)


def test_an_average_without_a_mean_has_a_restricted_one():
    cured = {"family": "exponential", "cure": True, "fixed": {"cure": 0.1}}
    average = quiet(lbsurv.average, DRUG, TRIAL, cured)
    with pytest.warns(lbsurv.FitWarning, match="which='rmst'"):
        average.predict(ROW, "mean")
    gain = np.diff(average.predict(ROW, "rmst", [500, 600]))
    assert gain.item() == pytest.approx(0.1 * 100, 1e-4)
