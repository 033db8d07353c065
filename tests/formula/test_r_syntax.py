"""Calls as R's users type them give R's model, or an error whose advice leads to it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from advice import arguments_in, code_after, fit_as_advised, refusal, warnings_of
from helpers import REFERENCE, fit

import lbsurv

DATA = pd.read_csv(REFERENCE / "r_formulas_data.csv")
CALLS = list(pd.read_csv(REFERENCE / "r_formulas.csv").itertuples())
REWRITTEN = re.compile(r"relevel|interaction|ordered|strata|cluster")
WHOLE_LINE = ("gaussian", "logistic", "extreme")
LEFT = "Surv(fu.time, dead) ~ "

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore::lbsurv.FitWarning")


@pytest.mark.parametrize("call", CALLS, ids=lambda call: f"{call.formula}, {call.arguments}")
def test_a_call_from_r_leads_to_rs_model(call, tmp_path):
    _, options = arguments_in(call.arguments.replace("TRUE", "True").replace("c(", "("))
    res, n_errors = fit_as_advised(call.formula, DATA, **options)
    law = options.get("dist")
    llf, scale = res.llf, -1 if law == "gamma" else 1
    if law in WHOLE_LINE:
        y, exact = (
            (DATA["y"], DATA["y"] > 0)
            if "y > 0" in call.formula
            else DATA[["days", "dead"]].T.values
        )
        scale = 1 if "y > 0" in call.formula else 100
        llf += (y / scale - np.log(scale))[exact == 1].sum()
    assert llf == pytest.approx(call.llf, abs=1e-4)
    if not np.isnan(call.age):
        assert scale * res.params["age"] == pytest.approx(call.age, rel=2e-3)
    if "cluster" in call.formula or "robust" in options:
        assert res.bse["age"] == pytest.approx(call.age_se, rel=1e-4)

    # One error names our arguments. Only what we lack, or the peers dispute, needs a second.
    lacks = REWRITTEN.search(call.formula) or law in WHOLE_LINE
    assert n_errors == 1 + bool(lacks or (law == "weibullPH" and "shape" in call.formula))

    res.save(tmp_path / "fit.json")
    loaded = lbsurv.load(tmp_path / "fit.json")
    assert loaded.params.equals(res.params)
    medians = res.predict(None, "quantile", q=0.5)
    np.testing.assert_allclose(
        loaded.predict(DATA.loc[medians.index[:3]], "quantile", q=0.5), medians[:3]
    )


@pytest.mark.parametrize(
    "event",
    [
        "status == 1 & male",
        "male | status == 2",
        "status > 0 & age > 60 | male == 1 & ph < 0.5",
        "~(status == 0) & (male == 1)",
        "status > 0 and not male",
        "status in [1, 2] or 55 < age <= 60",
        "status not in [0, 1]",
    ],
)
@pytest.mark.parametrize("dtype", [int, float, bool, "Int64"])
def test_logic_is_that_of_pandas_eval(event, dtype):
    expected = DATA.assign(male=DATA["male"] == 1).eval(event).sum()
    res = fit(f"Surv(days, {event}) ~ 1", DATA.astype({"male": dtype}), "exponential")
    assert res.n_events == expected


def test_a_tilde_before_0s_and_1s_means_not():
    res = fit("Surv(days, ~male) ~ I(~dead)", DATA, "exponential")
    same = fit("Surv(days, 1 - male) ~ I(1 - dead)", DATA, "exponential")
    np.testing.assert_allclose(res.params, same.params)


@pytest.mark.parametrize(
    "term", ["status & 2 > 0", "(status & 2) > 0 & age > 0", "status & 2 == 2"]
)
def test_a_test_of_bits_stays_one(term):
    assert (
        fit(f"Surv(days, {term}) ~ 1", DATA, "exponential").n_events == (DATA["status"] == 2).sum()
    )


def test_logic_in_a_lambda_is_pythons():
    res = fit("Surv(days, age.map(lambda age: age > 50 and not age > 70)) ~ 1", DATA, "exponential")
    assert res.n_events == DATA["age"].between(51, 70).sum()


def test_a_number_that_is_no_condition_is_refused():
    coded = DATA.assign(sex=DATA["male"] + 1)
    message = refusal(fit, "Surv(days, status == 1 & sex) ~ 1", coded, "exponential")
    test = code_after("as in", message)
    res = fit(f"Surv(days, status == 1 & {test}) ~ 1", coded, "exponential")
    assert res.n_events == ((DATA["status"] == 1) & (coded["sex"] == 2)).sum()
    assert "x == 1 | x == 2" in refusal(fit, "Surv(days, status == 1 | 2) ~ 1", DATA)


def test_a_gap_in_a_condition_drops_its_row():
    gappy = DATA.assign(male=DATA["male"].mask(DATA.index < 9))
    for event in ("status == 1 & male", "status == 1 | !male"):
        assert fit(f"Surv(days, {event}) ~ 1", gappy, "exponential").n_dropped == 9
    # Where the other side settles the answer, a gap does not matter.
    res = fit("Surv(days, status %in% 1 & male) ~ 1", gappy, "exponential")
    assert res.n_dropped == (DATA["status"][:9] == 1).sum()


@pytest.mark.parametrize(
    "name", ["ph.size", "ph.T", "np.pi", "in.hosp", ".x", "X.1", "ph.é.2", "from"]
)
def test_a_column_is_never_taken_for_an_attribute(name):
    renamed = DATA.rename(columns={"ph.ecog": name})
    terms = "log({0} + 1) + C({0} > 1) + I({0}.isin([1])):ph + s({0} + ph)"
    res = fit(LEFT + terms.format(name), renamed, "weibull")
    plain = fit(LEFT + terms.format("z"), DATA.assign(z=DATA["ph.ecog"]), "weibull")
    np.testing.assert_allclose(res.params, plain.params)


def test_terms_keep_the_names_that_they_were_written_with():
    terms = ["log(wt.loss)", "I(age^2)", "I(age > 60 & male)", "I(ph.ecog %in% c(1, 2))"]
    res = fit(LEFT + " + ".join(terms) + " + factor(class)", DATA, "weibull")
    assert list(res.params.index[1:-1]) == [*terms, "factor(class)[T.2]", "factor(class)[T.3]"]


def test_a_misspelt_dotted_name_is_named_whole():
    for term in ("log(ph.ecgo)", "ph.ecgo", "log(wt.los)"):
        assert re.search(r"Did you mean '(ph.ecog|wt.loss)'", refusal(fit, LEFT + term, DATA))


def test_the_callers_own_names_come_before_rs(tmp_path):
    def factor(x):
        return x / 10

    TRUE, c = 65, 2  # noqa: F841
    res = lbsurv.fit(
        LEFT + "factor(age) + I(age > TRUE) + I(c * (status %in% c(1)))", DATA, "weibull"
    )
    same = fit(LEFT + "I(age / 10) + I(age > 65) + I(2 * (status == 1))", DATA, "weibull")
    np.testing.assert_allclose(res.params, same.params)
    res.save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", trusted=True).params.equals(res.params)


def test_interval_codes_are_checked_and_their_gaps_dropped():
    formula = "Surv(fu.time, until, code, type='interval') ~ 1"
    assert "row 4" in refusal(fit, formula, DATA.assign(code=DATA["code"].mask(DATA.index == 4, 5)))
    between = DATA.index[DATA["code"] == 3][:2]
    gappy = DATA.assign(until=DATA["until"].mask(DATA.index.isin(between)))
    res = fit(formula, gappy, "weibull")
    assert res.llf == pytest.approx(fit(formula, DATA.drop(between), "weibull").llf)
    assert (
        res.forecast(1, DATA.drop(between)).summary_frame().equals(res.forecast(1).summary_frame())
    )


@pytest.mark.parametrize(
    ("term", "law"),
    [
        ("frailty(inst)", "gamma"),
        ("frailty.gaussian(inst)", "lognormal"),
        ("(1 | inst)", "lognormal"),
        ("frailty(factor(inst), dist='gaussian')", "lognormal"),
    ],
)
def test_a_random_effect_is_rewritten_as_a_frailty(term, law):
    res, _ = fit_as_advised(f"{LEFT}{term} + age", DATA, family="weibull")
    assert res.params.equals(
        fit(LEFT + "age", DATA, "weibull", frailty="inst", frailty_type=law).params
    )


@pytest.mark.parametrize(
    "terms", ["(age | inst)", "(1 | inst/arm)", "(1 | inst) + (1 | arm)", "frailty(inst, dist='t')"]
)
def test_a_random_effect_that_we_lack_is_said_to_be_so(terms):
    assert "no argument gives that model" in refusal(fit, LEFT + terms, DATA)


def test_parameter_terms_work_wherever_a_formula_does():
    formula = LEFT + "age + sigma(male)"
    expected = fit(LEFT + "age", DATA, "weibull", ancillary={"sigma": "male"}).params
    families = ["weibull", "lnorm"]
    assert lbsurv.compare(formula, DATA, families).fits["weibull"].params.equals(expected)
    np.testing.assert_allclose(
        lbsurv.average(formula, DATA, families).fits["weibull"].params, expected
    )
    assert list(lbsurv.fit_modes(formula, DATA, "cause").fits["seal"].params.index) == list(
        expected.index
    )
    assert "keep one" in refusal(fit, formula, DATA, "weibull", ancillary={"shape": "ph"})


def test_weibull_ph_can_be_compared_with_a_weibull():
    fits = lbsurv.compare(LEFT + "age", DATA, ["weibull", "weibullPH"]).fits
    time, hazard = fits["weibull"].params, fits["weibull(effect=hazard)"].params
    assert hazard["age"] == pytest.approx(-time["age"] / time["sigma"])
    assert "in units of time" in refusal(lbsurv.distribution, "weibullPH", shape=2, scale=1)


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("LogNormalAFTFitter", "lognormal"),
        ("log-logistic", "loglogistic"),
        ("Weibull_2P", "weibull"),
        ("Weibull_3P", "weibull3"),
        ("generalized gamma", "gengamma"),
        ("beta power Muth", "bpm"),
        ("weibull.quiet", "weibull"),
        ("exp", "exponential"),
    ],
)
def test_a_peers_name_is_our_law(name, ours):
    assert lbsurv.families.get(name) is lbsurv.families.get(ours)


def test_only_a_slip_of_the_keys_gets_a_suggestion():
    others = (
        "t normal logistic extreme burr burr12 iweibull ggamma loggamma logitnormal bem weibull5"
    )
    for name in [*others.split(), "piecewise_exponential", "inverse_gaussian", "gengamma.orig"]:
        assert "Did you mean" not in refusal(lbsurv.families.get, name), name
    for name, meant in {
        "wiebull": "weibull",
        "lognorml": "lognormal",
        "gompetz": "gompertz",
    }.items():
        assert f"Did you mean {meant!r}" in refusal(lbsurv.families.get, name)


def test_an_unknown_argument_is_still_a_type_error():
    with pytest.raises(TypeError, match="Did you mean weights="):
        lbsurv.fit(LEFT + "1", DATA, wieghts="age")


@pytest.mark.parametrize(
    ("terms", "version"),
    [
        ("age", 2),
        ("I((age > 60) & (male == 1))", 2),
        ("I(age > 60 & male)", 10),
        ("ns(age, 2)", 10),
        ("I((age > 60) & male)", 10),
        ("(age > 60)", 10),
        ("log(wt.loss)", 10),
        ("wt.loss", 2),
        ("I(age + male - 1)", 2),
        ("I((age > 60) + (male == 1))", 10),
    ],
)
def test_a_file_needs_version_10_only_if_earlier_rules_read_it_otherwise(terms, version, tmp_path):
    fit("Surv(days, dead) ~ " + terms, DATA, "weibull").save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == version


def test_a_saved_file_keeps_the_reading_that_it_was_fitted_with(tmp_path):
    old, said = warnings_of(lbsurv.load, REFERENCE / "logic_before_comparison.json")
    rows = DATA[:60]
    assert old.n_events == (rows["status"] == (1 & rows["male"])).sum()
    assert "applied before the comparisons" in said
    old.save(tmp_path / "again.json")
    assert warnings_of(lbsurv.load, tmp_path / "again.json")[0].n_events == old.n_events
    new = lbsurv.load(REFERENCE / "fit_v10.json")
    assert new.n_events == ((rows["status"] == 1) & (rows["male"] == 1)).sum()


def test_a_peers_family_is_a_list_of_one_in_a_comparison():
    _, options = arguments_in(
        code_after("Write", refusal(lbsurv.compare, LEFT + "age", DATA, dist="gompertz"))
    )
    (res,) = lbsurv.compare(LEFT + "age", DATA, **options).fits.values()
    assert res.llf == pytest.approx(fit(LEFT + "age", DATA, "gompertz", effect="hazard").llf)
    assert "flexsurv's model" in refusal(lbsurv.compare, LEFT + "shape(male)", DATA, ["weibullPH"])


def test_other_arguments_of_splines_are_rewritten_or_said_to_be_lacking():
    res, _ = fit_as_advised(LEFT + "age", DATA, df=3)
    assert res.llf == fit(LEFT + "age", DATA, lbsurv.families.spline("hazard", 2)).llf
    assert "Nothing here stands for timescale=" in refusal(
        fit, LEFT + "1", DATA, k=1, timescale="identity"
    )
