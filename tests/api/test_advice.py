"""Each remedy that shows code is followed, and must give the model that was meant."""

import re

import numpy as np
import pandas as pd
import pytest
from advice import arguments_in, code_after, refusal, warnings_of
from helpers import REFERENCE, fit

import lbsurv
from lbsurv.sklearn import SurvivalRegressor

DATA = pd.read_csv(REFERENCE / "r_formulas_data.csv").rename(columns={"fu.time": "t"})
DATA["start"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["age"] * 30, "D")
DATA["age at entry"] = DATA["age"]
DATA["grade 1"] = DATA["ph"].astype(str)
LEFT = "Surv(t, dead) ~ "


def message_of(function, *args, **options):
    """Return the error of a call, or else its warnings."""
    try:
        return warnings_of(function, *args, **options)[1]
    except lbsurv.InputError as error:
        return str(error)


def llf(formula, data=DATA, family="weibull", **options):
    return warnings_of(lbsurv.fit, formula, data, family, **options)[0].llf


@pytest.mark.parametrize(
    ("failed", "censored", "name"),
    [
        (["F"], ["S"], "State"),
        (["Failed"], ["Suspended"], "unit state"),
        (["dead"], ["alive", "lost"], "vital"),
        (["yes"], ["no"], "died"),
        (["seal", "wear"], ["censored"], "how.ended"),
        (["event"], ["no event"], "s"),
    ],
)
def test_the_failures_among_text_labels_are_named_rightly(failed, censored, name):
    labels = np.where(DATA["dead"], np.resize(failed, len(DATA)), np.resize(censored, len(DATA)))
    frame = DATA.assign(**{name: labels})
    event = code_after("the event as", refusal(fit, f"Surv(t, `{name}`) ~ 1", frame))
    assert llf(f"Surv(t, {event}) ~ 1", frame) == llf(LEFT + "1")


@pytest.mark.parametrize(
    ("labels", "name"),
    [(["A", "B"], "s"), (["no", "yes"], "censored"), (["F", "T"], "s"), ([3, 4], "s")],
)
def test_no_label_is_guessed_to_be_the_failure(labels, name):
    frame = DATA.assign(**{name: np.take(labels, DATA["dead"])})
    event = code_after("the event as", refusal(fit, f"Surv(t, {name}) ~ 1", frame))
    event = event.replace("'...'", "...").replace("...", repr(labels[1]))
    assert llf(f"Surv(t, {event}) ~ 1", frame) == llf(LEFT + "1")


def test_several_codes_for_failure_can_all_count():
    event = code_after("are failures, write", refusal(fit, "Surv(t, status) ~ 1", DATA))
    assert llf(f"Surv(t, {event}) ~ 1") == llf(LEFT + "1")


@pytest.mark.parametrize(
    ("terms", "words", "meant"),
    [
        ("1/age", "write", "I(age ** -1.0)"),
        ("age^2", "write", "I(age * age)"),
        ("2*age", "write", "age"),
        ("age/wt.loss", "write", "I(age / `wt.loss`)"),
        ("age - male", "write", "I(-male + age)"),
        ("I(ph^age)", "write", "np.power(ph, age)"),
        ("age > 60", "as in", "C(age > 60)"),
        ("arm %in% c('a', 'b')", "as in", "I(arm != 'c')"),
        ("(male | dead)", "write", "np.maximum(male, dead)"),
        ("start.dt.year", "write", "I(start.dt.year - 2000)"),
        ("`grade 1`", "write", "C(ph)"),
        ("s(male)", "or as", "ridge(male)"),
        ("s(age, k=5)", "Write", "s(age)"),
        ("s(age, ph)", "Write", "s(age) + s(ph)"),
        ("ridge(age, ph, theta=1)", "Write", "ridge(age + ph)"),
        ("pspline(`age at entry`, df=2)", "Write", "s(age)"),
        ("nsx(age, df=2)", "Write", "ns(age, 2)"),
        ("rcs(age, 4)", "Write", "ns(age, 3)"),
        (
            "rcs(age, c(45, 60, 75))",
            "Write",
            "cr(age, knots=[60], lower_bound=45, upper_bound=75, constraints='center')",
        ),
        ("relevel(factor(class), ref='2')", "Write", "C(`class`)"),
    ],
)
def test_a_rewritten_term_is_the_one_that_was_meant(terms, words, meant):
    rewritten = code_after(words, message_of(fit, LEFT + terms, DATA, "weibull"))
    assert llf(LEFT + rewritten) == pytest.approx(llf(LEFT + meant), abs=1e-6)


def test_a_leaking_covariate_can_be_left_out():
    frame = DATA[["t", "dead", "age"]].assign(**{"days seen": DATA["days"]})
    terms = code_after("as in", message_of(fit, LEFT + "auto(.)", frame, "weibull"))
    assert llf(LEFT + terms, frame) == llf(LEFT + "auto(age)")


def test_the_examples_for_dates_count_the_running_units():
    end = DATA["start"] + pd.to_timedelta(DATA["days"], "D")
    frame = DATA.assign(end=end, event=DATA["dead"])
    response = code_after("as in", refusal(fit, "Surv(end, event) ~ 1", frame))
    assert llf(response + " ~ 1", frame) == llf("Surv(days, dead) ~ 1")

    cutoff = end.quantile(0.7)
    frame = frame.assign(end=end.where(end <= cutoff))
    response = code_after(
        "as in", message_of(fit, "Surv(end - start, end.notna()) ~ 1", frame, "weibull")
    )
    res = lbsurv.fit(response + " ~ 1", frame[frame["start"] < cutoff], "weibull")
    assert (res.n_dropped, res.n_events) == (0, (end <= cutoff).sum())


def test_an_origin_can_be_subtracted():
    frame = DATA.assign(time=DATA["t"] + 5, event=DATA["dead"])
    response = code_after("as in", refusal(fit, "Surv(time, event, origin=5) ~ 1", frame))
    assert llf(response + " ~ 1", frame) == pytest.approx(llf(LEFT + "1"))


@pytest.mark.parametrize(("call", "value"), [("median(age)", 0.5), ("quantile(age, 0.8)", 0.8)])
def test_a_summary_of_a_column_has_a_rewrite(call, value):
    code = code_after("Write", refusal(fit, LEFT + f"I(age > {call})", DATA))
    assert llf(LEFT + f"I(age > {code})") == llf(LEFT + f"I(age > {DATA['age'].quantile(value)})")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ({"cluster_col": "inst"}, {"groups": "inst"}),
        ({"weights_col": "class", "robust": True}, {"weights": "class", "cov_type": "robust"}),
        ({"bhazard": "rate"}, {"background": "rate"}),
        ({"rtrunc": 500}, {"right_truncation": 500}),
        ({"entry_col": "rate"}, {"entry": "rate"}),
        ({"anc": {"shape": "~ male"}}, {"ancillary": {"sigma": "male"}}),
        ({"mixture": False}, {"cure": True, "cure_type": "nonmixture"}),
    ],
)
def test_a_peers_argument_leads_to_ours(typed, meant):
    _, options = arguments_in(code_after("Write", refusal(fit, LEFT + "age", DATA, **typed)))
    res, expected = (
        fit(LEFT + "age", DATA, **each) for each in (options, {"family": "weibull", **meant})
    )
    assert res.summary_frame().equals(expected.summary_frame())


def test_a_peers_argument_of_predict_leads_to_ours():
    res = fit(LEFT + "age", DATA, "weibull")
    _, options = arguments_in(code_after("Write", refusal(res.predict, DATA, "survival", t=3)))
    assert res.predict(DATA, "survival", **options).equals(res.predict(DATA, "survival", 3))
    assert "which=" in refusal(res.predict, DATA, type="quantile")


def test_a_family_in_the_place_of_the_events_is_moved():
    _, options = arguments_in(
        code_after("write", refusal(lbsurv.fit_distribution, DATA["t"], "weibull"))
    )
    assert lbsurv.fit_distribution(DATA["t"], **options).llf == pytest.approx(llf("Surv(t) ~ 1"))


def test_an_effect_that_changes_with_time_has_a_rewrite():
    code = code_after("write", refusal(fit, LEFT + "tt(male)", DATA))
    terms, _, family = code.partition(" with ")
    res = fit(LEFT + terms, DATA, **arguments_in(family)[1])
    assert "gamma1:male" in res.params


# A call, the code that its message shows, and the change to the call that this code is.
ARGUMENTS = [
    (
        LEFT + "cr(age, df=3)",
        {},
        "constraints='center'",
        {"formula": LEFT + "cr(age, df=3, constraints='center')"},
    ),
    (LEFT + "age", {"cure": 0.2}, "fixed={'cure': share}", {"cure": True, "fixed": {"cure": 0.2}}),
    (LEFT + "age", {"cov_type": "cluster"}, "groups=", {"groups": "inst"}),
    (LEFT + "age", {"cure_type": "nonmixture"}, "cure=", {"cure": True}),
    (LEFT + "age", {"frailty_type": "gamma"}, "frailty=", {"frailty": "inst"}),
    (LEFT + "age", {"id": "inst"}, "groups=", {"id": None, "groups": "inst"}),
    (LEFT + "eyring(age)", {"effect": "hazard"}, "effect='time'", {"effect": "time"}),
    (
        LEFT + "age",
        {"effect": "odds", "exposure": "cumulative"},
        "effect='time'",
        {"effect": "time"},
    ),
    (LEFT + "0 + arm", {"effect": "hazard"}, "Remove the '0 +'", {"formula": LEFT + "arm"}),
    (
        LEFT + "1",
        {"family": "weibull3", "frailty": "inst"},
        "frailty_type='gamma'",
        {"frailty_type": "gamma"},
    ),
    (LEFT + "cause", {"missing": "raise"}, "missing='drop'", {"missing": "drop"}),
    ("Surv(np.floor(t), dead) ~ 1", {}, "resolution=", {"resolution": 1}),
    (
        LEFT + "1",
        {"family": "gengamma.orig"},
        "bounds={'Q': (0, None)}",
        {"family": "gengamma", "bounds": {"Q": (0, None)}},
    ),
    (
        LEFT + "1",
        {"family": "weibullPH", "effect": "odds"},
        "family='weibull'",
        {"family": "weibull"},
    ),
    (
        LEFT + "I(age %in% 1:5000)",
        {},
        "x.between(1, 5000)",
        {"formula": LEFT + "I((days * 5).between(1, 5000))"},
    ),
    (LEFT + "log(s(age))", {}, "s(log(x))", {"formula": LEFT + "s(log(age))"}),
    (LEFT + "ridge(age * ph)", {}, "I(a * b)", {"formula": LEFT + "ridge(I(age * ph))"}),
    (LEFT + "age at entry", {}, "`age at entry`", {"formula": LEFT + "`age at entry`"}),
    (LEFT, {}, "'1'", {"formula": LEFT + "1"}),
]


@pytest.mark.parametrize(
    ("formula", "options", "code", "change"), ARGUMENTS, ids=[row[2] for row in ARGUMENTS]
)
def test_a_refused_call_runs_with_the_advised_change(formula, options, code, change):
    call = {"formula": formula, "data": DATA, "family": "weibull"} | options
    assert code in refusal(lbsurv.fit, **call)
    res, _ = warnings_of(lbsurv.fit, **call | change)
    assert res.status in ("interior", "boundary")
    for name, value in change.get("fixed", {}).items():
        assert res.params[name] == pytest.approx(value)


def test_piecewise_exponential_advice_gives_each_periods_rate():
    assert "C(period)" in refusal(fit, LEFT + "1", DATA, "piecewise_exponential")
    early = DATA.assign(
        start=0.0, stop=DATA["t"].clip(upper=4), event=DATA["dead"] * (DATA["t"] <= 4), period=0
    )
    late = DATA[DATA["t"] > 4].assign(start=4.0, stop=DATA["t"], event=DATA["dead"], period=1)
    rows = pd.concat([early, late]).reset_index(names="id")
    res = fit("Surv(start, stop, event) ~ C(period)", rows, "exponential", id="id")
    assert np.exp(-res.params["Intercept"]) == pytest.approx(
        early["event"].sum() / early["stop"].sum()
    )


def test_advice_on_repeated_events_and_on_split_rows_silences_its_warning():
    gaps = DATA.assign(stop=DATA.groupby("inst")["t"].cumsum()).assign(
        begin=lambda d: d.groupby("inst")["stop"].shift(fill_value=0)
    )
    formula = "Surv(begin, stop, status >= 0) ~ 1"
    _, options = arguments_in(
        code_after("pass", message_of(fit, formula, gaps, "weibull", frailty="inst"))
    )
    assert "repeated" not in message_of(fit, formula, gaps, "weibull", frailty="inst", **options)
    formula = "Surv(begin, stop, index >= 200) ~ 1"
    assert "pass id=" in message_of(fit, formula, gaps.reset_index(), "weibull")
    assert fit(formula, gaps.reset_index(), "weibull", id="inst").nobs == 40


def test_advice_on_a_result_names_calls_that_run():
    cured = fit(LEFT + "age", DATA, "weibull", effect="hazard")
    _, options = arguments_in(code_after("Use", refusal(cured.residuals, "standardized")))
    assert np.isfinite(cured.residuals(**options)).all()

    visits = DATA.assign(low=DATA["t"], high=DATA["t"] + 2, seen=DATA["t"] / 2)
    inspected = fit("Surv(low, high, type='interval2') ~ 1", visits, "weibull", entry="seen")
    code = code_after(
        r"compare\(\), or", refusal(inspected.conf_int, method="bootstrap", resample="parametric")
    )
    limits = eval(f"res.{code[:-1]}, n_boot=40)", {"res": inspected})
    assert (limits.iloc[:, 0] < inspected.params).all()

    by_squares = lbsurv.fit_distribution(DATA["t"], family="weibull", method="lse", n_boot=20)
    _, options = arguments_in(
        code_after("refit with", refusal(by_squares.conf_int, method="profile"))
    )
    refitted = lbsurv.fit_distribution(DATA["t"], family="weibull", **options)
    assert refitted.conf_int(method="profile").notna().all(axis=None)


def test_the_advised_resolution_is_the_step_of_the_tied_times():
    aarset = lbsurv.datasets.load("aarset")
    summary = str(fit("Surv(time) ~ 1", aarset, "brmw").summary())
    _, options = arguments_in(re.search(r"resolution=[\d.]*\d", summary)[0])
    assert options == {"resolution": 0.1}
    assert "pass resolution=" not in str(fit("Surv(time) ~ 1", aarset, "brmw", **options).summary())


def test_the_advised_penalty_pulls_a_shape_off_its_boundary():
    pumps = lbsurv.datasets.load("pumps")
    at_boundary = fit("Surv(time) ~ 1", pumps, "bpm")
    assert at_boundary.at_limit == ["a"]
    _, options = arguments_in(re.search(r"penalty=[\d.]*\d", str(at_boundary.summary()))[0])
    assert fit("Surv(time) ~ 1", pumps, "bpm", **options).status == "interior"


def test_advice_on_errors_gives_those_errors():
    counted = fit(LEFT + "age", DATA, "weibull", weights="class")
    code = re.search(r"sampling weights pass (\S+)\.", " ".join(str(counted.summary()).split()))[1]
    assert fit(LEFT + "age", DATA, "weibull", weights="class", **arguments_in(code)[1]).nobs == len(
        DATA
    )

    averaged = fit(LEFT + "age", DATA, "exponential")
    code = re.search(r"(\S+) gives the plain", " ".join(str(averaged.summary()).split()))[1]
    plain = fit(LEFT + "1", DATA, "exponential", **arguments_in(code)[1])
    assert plain.bse["Intercept"] == pytest.approx(DATA["dead"].sum() ** -0.5)


@pytest.mark.parametrize(
    ("function", "options", "idle"),
    [
        (lbsurv.fit, {"family": "weibull", "penalty": 9}, "penalty"),
        (lbsurv.fit, {"family": "ew", "penalty": 9, "fixed": {"gamma": 1}}, "penalty"),
        (lbsurv.fit, {"family": "weibull", "fixed": {"sigma": 1}, "start": {"sigma": 2}}, "start"),
        (lbsurv.compare, {"families": ["weibull", "gamma"], "penalty": 9}, "penalty"),
        (lbsurv.compare, {"families": ["weibull"], "cure_type": "nonmixture"}, "cure_type"),
        (lbsurv.average, {"families": ["gamma", {"family": "weibull", "penalty": 1}]}, "penalty"),
        (lbsurv.compare, {"families": ["weibull", "ew"], "penalty": 9}, None),
        (lbsurv.fit, {"family": "ew", "penalty": 9}, None),
    ],
)
def test_an_argument_without_effect_is_warned_of(function, options, idle):
    said = message_of(function, LEFT + "age", DATA, **options)
    assert f"{idle}= has no effect" in said if idle else "no effect" not in said


def test_idle_arguments_of_a_sample_and_of_intervals_are_warned_of():
    res, said = warnings_of(
        lbsurv.fit_distribution, DATA["t"], family="weibull", n_boot=40, penalty=1
    )
    assert "penalty= has no effect" in said and "penalised" not in str(res.summary())
    limits = eval("res." + code_after("result for", said))
    assert (limits.iloc[:, 0] < res.params).all()
    formula = "Surv(t, t + 1, type='interval2') ~ 1"
    assert "resolution= has no effect" in message_of(fit, formula, DATA, "weibull", resolution=1)


def test_the_estimators_messages_name_the_users_columns():
    X = DATA[["age", "arm"]]
    y = np.rec.fromarrays([DATA["dead"] == 1, DATA["t"]])
    model = SurvivalRegressor("weibull").fit(X, y)
    for method in (model.predict, model.predict_survival_function):
        assert "'arm' has the unseen" in message_of(method, X[:1].assign(arm="z"))
    assert "'age'" in refusal(SurvivalRegressor("weibull").fit, X.assign(age=1e200 * X["age"]), y)
