"""s(), ridge() and auto(): against mgcv and known truths, and on frames as they come."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, dataset
from scipy import integrate

import lbsurv
from lbsurv.numerics.smoothing import natural_spline_basis
from lbsurv.sklearn import SurvivalRegressor

MGCV = pd.read_csv(REFERENCE / "mgcv.csv")
ROWS, SURV = MGCV[["time", "cens", "x", "g"]], "Surv(time, cens) ~ "
NOISE = np.random.default_rng(0).normal(size=(len(ROWS), 3))
RAW = ROWS.assign(
    gappy=np.where(NOISE[:, 0] > 1, np.nan, np.exp(3 * NOISE[:, 1])),
    twin=2 * ROWS["x"],
    constant=1,
    empty=np.nan,
    kind=pd.Categorical(np.array(["u", "v", None])[np.digitize(NOISE[:, 2], [0, 1])]),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(ROWS)) % 50, "D"),
)
quiet = pytest.mark.filterwarnings("ignore::lbsurv.FitWarning")


def log_ratios(res, frame):
    values = np.log(res.predict(frame, "cumhazard", 1.0).iloc[:, 0])
    return values - values.mean()


def test_a_smooth_and_a_ridge_agree_with_mgcv():
    res = lbsurv.fit(SURV + "s(x) + ridge(g)", ROWS, "spline_hazard")
    np.testing.assert_allclose(
        res.edf, MGCV.iloc[0][["smooth_edf", "ridge_edf"]].astype(float), atol=0.2
    )
    for name, others in (("smooth", {"g": "a"}), ("ridge", {"x": 0.0})):
        ours = log_ratios(res, ROWS.assign(**others))
        np.testing.assert_allclose(ours, MGCV[name] - MGCV[name].mean(), atol=0.04)
    assert res.aic == pytest.approx(2 * (4 + res.edf.sum() - res.llf))


def test_the_penalty_is_the_integrated_squared_second_derivative():
    knots, grid = np.array([0, 0.1, 0.15, 0.6, 1]), np.linspace(0, 1, 20001)
    second = natural_spline_basis(knots)(grid, 2)
    products = integrate.trapezoid(second[:, :, None] * second[:, None], grid, axis=0)
    np.testing.assert_allclose(products, np.eye(3), atol=1e-5)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"family": "bpm"},
        {"family": "gengamma", "effect": "hazard"},
        {"family": "spline_odds", "effect": "time"},
        {"family": "weibull", "cure": "s(x)"},
        {"family": "weibull", "ancillary": {"sigma": "auto(x, g)"}},
        {"family": "brmw", "shrink": True},
        {"family": "lognormal", "resolution": 1e-5, "groups": np.arange(400) // 4},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_kind_of_model_finds_the_curve_and_is_saved_whole(options, tmp_path):
    res = lbsurv.fit(SURV + "s(x) + ridge(g)", ROWS, **options)
    assert res.status in ("interior", "boundary") and 3 < res.edf["s(x)"] < 7
    assert abs(np.corrcoef(res.predict(ROWS.assign(g="a"), "linear"), MGCV["smooth"])[0, 1]) > 0.97
    assert "curve 1" not in res.summary().as_text().partition("\nStatus ")[0]
    res.save(tmp_path / "fit.json")
    again = lbsurv.load(tmp_path / "fit.json")
    bands = [r.get_prediction(ROWS[:2], "survival", 1.0).summary_frame() for r in (res, again)]
    pd.testing.assert_frame_equal(*bands)
    pd.testing.assert_series_equal(res.edf, again.edf)


def test_a_file_of_version_4_gives_the_predictions_that_it_gave():
    path = REFERENCE / "fit_v4.json"
    assert json.loads(path.read_text())["version"] == 4
    expected = json.loads((REFERENCE / "fit_v4_medians.json").read_text())
    np.testing.assert_allclose(lbsurv.load(path).predict()[:5], expected, rtol=1e-8)


def test_beyond_the_data_a_smooth_is_its_line_and_auto_is_level():
    far = pd.DataFrame({"x": [10.0, 20.0, 30.0]})
    smooth, auto = (lbsurv.fit(SURV + term, ROWS, "spline_hazard") for term in ("s(x)", "auto(x)"))
    steps = np.diff(log_ratios(smooth, far))
    np.testing.assert_allclose(steps, 10 * np.polyfit(ROWS["x"], log_ratios(smooth, ROWS), 1)[0])
    np.testing.assert_allclose(log_ratios(auto, far), 0, atol=1e-12)


@pytest.mark.parametrize("terms", ["s(x) + ridge(g)", "ridge(x, g)", "auto(.)"])
def test_units_and_the_order_of_levels_do_not_matter(terms):
    other = ROWS.assign(x=5e4 - 1e3 * ROWS["x"], g=ROWS["g"].replace("a", "z"))
    first, second = (lbsurv.fit(SURV + terms, frame, "weibull") for frame in (ROWS, other))
    np.testing.assert_allclose(first.predict(), second.predict(), rtol=1e-5)


def test_auto_takes_a_frame_as_it_comes():
    frame = RAW.assign(id=np.arange(len(RAW)), note=[f"seen {i}" for i in RAW.index])
    with pytest.warns(lbsurv.DataWarning, match=r"leaves out id \(an identifier\), note"):
        res = lbsurv.fit(SURV + "auto(.)", frame, "spline_odds")
    assert res.n_dropped == 0 and res.status == "interior"
    for reading in ("left out: constant", "left out: empty", "date, in days", "and gaps"):
        assert reading in res.summary().as_text()
    new = RAW[:3].assign(x=[np.nan, 1e9, 0], g=[None, "a", "b"], kind=["w", "u", None])
    with pytest.warns(lbsurv.DataWarning, match="unseen category 'w'"):
        assert np.isfinite(res.get_prediction(new).summary_frame()).all(axis=None)
    assert len(res.plot_terms().axes) == 6


@quiet
def test_more_columns_than_rows():
    generator = np.random.default_rng(1)
    x = generator.normal(size=(400, 90)) + generator.normal(size=(400, 1))
    life = generator.exponential(np.exp(-x.mean(1)))
    frame = (
        pd.DataFrame(x).add_prefix("x").assign(time=np.minimum(life, 1.5), cens=1 * (life < 1.5))
    )
    scores = [
        lbsurv.average(SURV + terms, frame[:70]).score(frame[70:]) for terms in ("auto(.)", "1")
    ]
    assert scores[0]["brier"] < 0.85 * scores[1]["brier"]


def test_folds_learn_their_own_columns():
    """A fold that knew the held-out levels would have columns for them, and no rows."""
    frame = ROWS.assign(pair=[f"p{i // 2}" for i in ROWS.index])
    found = lbsurv.compare(SURV + "s(x) + ridge(pair)", frame[:120], ["weibull"], cv=3)
    assert 0.55 < found.table.loc["weibull", "concordance"] < 0.75


@pytest.mark.parametrize("leak", [ROWS["time"] * 12, ROWS["x"].where(ROWS["cens"] == 1)])
@quiet
def test_a_column_that_gives_the_outcome_away_is_named(leak):
    with pytest.warns(lbsurv.DataWarning, match="'later' all but gives away"):
        lbsurv.fit(SURV + "auto(.)", ROWS.assign(later=leak), "lognormal")


def test_a_column_or_a_function_with_such_a_name_keeps_its_meaning(tmp_path):
    expected = lbsurv.fit(SURV + "I(x**2)", ROWS, "weibull").llf

    def s(values):
        return values**2

    assert lbsurv.fit(
        SURV + "ridge", ROWS.assign(ridge=s(ROWS["x"])), "weibull"
    ).llf == pytest.approx(expected)
    assert lbsurv.fit(SURV + "s(x)", ROWS, "weibull").llf == pytest.approx(expected)
    (res := lbsurv.fit(SURV + "s(x) + ridge(g)", ROWS, "weibull")).save(tmp_path / "fit.json")
    assert lbsurv.load(tmp_path / "fit.json", trusted=True).edf["s(x)"] == res.edf["s(x)"] == 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):g", "term of its own"),
        ("log(s(x))", "term of its own"),
        ("s(x, k=5)", "no options"),
        ("s(g)", "three distinct values"),
        ("ridge(x * g)", "no interaction"),
        ("ridge(y)", "column"),
        ("auto(. - gg)", "column.*gg"),
        ("x + auto(x)", "each covariate once"),
        ("auto(bs(x, df=4))", "several columns"),
    ],
)
def test_what_cannot_be_read_is_explained(terms, message):
    with pytest.raises(lbsurv.InputError, match=message):
        lbsurv.fit(SURV + terms, ROWS, "weibull")


def test_a_plain_model_in_trouble_points_to_auto():
    with pytest.warns(lbsurv.DataWarning, match=r"too few for 12 coefficients.*auto") as caught:
        lbsurv.average(SURV + "x + g", ROWS[:150], ["weibull", "lognormal"])
    assert len(caught) == 1
    with pytest.warns(lbsurv.DataWarning, match=r"Dropped.*Inside auto"):
        lbsurv.fit(SURV + "log(gappy)", RAW, "weibull")


def test_the_report_of_an_average_finds_the_curved_effect_of_age(tmp_path):
    model = lbsurv.average(
        SURV + "drug + age", dataset("breast_cancer"), ["spline_hazard", "lognormal"]
    )
    model.report(tmp_path / "report.html", n_sim=20)
    text = (tmp_path / "report.html").read_text()
    assert "The effect of age seems to be curved" in text and "change with time" in text


def test_the_estimator_takes_text_and_gaps():
    X, y = RAW.drop(columns=["time", "cens"]), np.rec.fromarrays([RAW["cens"] == 1, RAW["time"]])
    ours = SurvivalRegressor("weibull").fit(X, y).predict_survival_function(X[:1])[0](1.0)
    res = lbsurv.fit(SURV + "auto(.)", RAW, "weibull")
    assert ours == pytest.approx(res.predict(RAW[:1], "survival", 1.0).iloc[0, 0])


def test_pooling_follows_rubins_rules():
    generator = np.random.default_rng(2)
    frames = [
        ROWS.assign(x=ROWS["x"].mask(ROWS.index < 80, generator.uniform(-1, 1, 400)))
        for _ in range(4)
    ]
    fits = [lbsurv.fit(SURV + "x", frame, "weibull") for frame in frames]
    slopes, errors = (np.array([getattr(f, name)["x"] for f in fits]) for name in ("params", "bse"))
    within, between = np.mean(errors**2), 1.25 * slopes.var(ddof=1)
    expected = slopes.mean(), np.sqrt(within + between), 3 * (1 + within / between) ** 2
    np.testing.assert_allclose(lbsurv.pool(fits).summary_frame().loc["x"][:3], expected)
    ends = ["predicted", "ci_lower", "ci_upper"]
    for which in ("survival", "rmst"):
        alike, one = (
            r.get_prediction({"x": [0.5]}, which, [0, 1])
            for r in (lbsurv.pool(fits[:1] * 3), fits[0])
        )
        np.testing.assert_allclose(alike.summary_frame()[ends], one.summary_frame()[ends])
    with pytest.raises(lbsurv.InputError, match=r"fits\[1\] differs.*family"):
        lbsurv.pool([fits[0], lbsurv.fit(SURV + "x", ROWS, "lognormal")])
