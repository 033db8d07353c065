"""What one kind of result can answer, the others can, or they say why not."""

import inspect
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from scipy import integrate

import lbsurv
from lbsurv.fitting.options import USERS_ARGUMENTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA, MEMBERS = "Surv(time, cens) ~ drug + x", ["weibull", "lognormal"]
FRAME = simulate(n=150).assign(ward=np.arange(150) // 10, ill=np.arange(150) // 2 % 2)
FRAME["cause"] = np.where(FRAME["cens"], np.where(FRAME.index % 3, "wear", "shock"), None)
FRAME["pfs"] = FRAME["time"] / (1 + FRAME["ill"])
FRAME.index = [f"PATIENT-{i}" for i in range(150)]
NEW, TIMES = pd.DataFrame({"drug": [0, 1], "x": [0.5, -1.0]}), [2.0, 9.0]


def imputed(make):
    frames = [FRAME.assign(x=FRAME["x"].mask(FRAME["ward"] < 3, value)) for value in (-0.5, 0.5)]
    return lbsurv.pool([make(frame) for frame in frames])


KINDS = {
    "fit": lambda: lbsurv.fit(FORMULA, FRAME, "gengamma"),
    "frailty": lambda: lbsurv.fit(FORMULA, FRAME, "weibull", effect="hazard", frailty="ward"),
    "average": lambda: lbsurv.average(FORMULA, FRAME, MEMBERS),
    "pool": lambda: imputed(lambda frame: lbsurv.fit(FORMULA, frame, "weibull")),
    "pooled averages": lambda: imputed(lambda frame: lbsurv.average(FORMULA, frame, MEMBERS)),
    "comparison": lambda: lbsurv.compare(FORMULA, FRAME, MEMBERS),
    "modes": lambda: lbsurv.fit_modes(FORMULA, FRAME, "cause"),
    "states": lambda: lbsurv.fit_multistate(
        "drug + x", FRAME, progression=("pfs", "ill"), death=("time", "cens")
    ),
}
ONE_LAW = ["fit", "frailty", "average", "pool", "pooled averages"]
CALLS = {
    "summary": lambda r: r.summary(),
    "get_prediction": lambda r: r.get_prediction(
        NEW, *["survival"] * hasattr(r, "hazard_ratio"), times=TIMES
    ),
    "standardize": lambda r: r.standardize("drug", times=TIMES, difference=True),
    "hazard_ratio": lambda r: r.hazard_ratio(NEW, NEW[:1], times=TIMES),
    "acceleration_factor": lambda r: r.acceleration_factor(NEW, NEW[:1]),
    "forecast": lambda r: r.forecast(TIMES),
    "reliability": lambda r: r.reliability(TIMES, NEW),
    "gain": lambda r: r.gain("wear", TIMES, NEW),
    "b_life": lambda r: r.b_life(0.1, NEW),
    "frailties": lambda r: r.get_prediction(NEW, cluster=1),
    "distribution": lambda r: r.distribution(NEW[:1]),
    "envelope": lambda r: r.envelope(n_sim=5),
    "goodness_of_fit": lambda r: r.goodness_of_fit(0),
    "influence": lambda r: r.influence(),
    "t_test": lambda r: r.t_test("drug = 0"),
    "wald_test_terms": lambda r: r.wald_test_terms(),
    "compare_lifelines": lambda r: r.compare_lifelines(),
    "model": lambda r: r.model,
}


@cache
def made(kind):
    return KINDS[kind]()


def public(result):
    return {name for name in dir(result) if not name.startswith("_")}


@pytest.mark.parametrize("kind", KINDS)
def test_a_member_of_another_kind_is_there_or_its_absence_is_explained(kind):
    result = made(kind)
    for name in set().union(*(public(made(other)) for other in KINDS)) - public(result):
        with pytest.raises((AttributeError, lbsurv.InputError), match=r"has no '\w+'\. \w|needs a"):
            getattr(result, name)
    with pytest.raises(AttributeError, match="has no attribute 'misspelt'"):
        _ = result.misspelt


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_and_all_that_it_returns_can_be_inspected_and_pickled(kind):
    result = made(kind)
    for answer in [result, *(call(result) for name, call in CALLS.items() if name in dir(result))]:
        assert dict(inspect.getmembers(answer)).keys() == set(dir(answer))
        copy = pickle.loads(pickle.dumps(answer))
        if hasattr(answer, "predicted"):
            pd.testing.assert_frame_equal(copy.summary_frame(0.2), answer.summary_frame(0.2))


@pytest.mark.parametrize("kind", ONE_LAW[:3])
@pytest.mark.parametrize("given", [0.0, 1.5])
def test_a_discounted_mean_is_the_integral_of_discounted_survival(kind, given):
    result, grid = made(kind), np.linspace(0, 9, 3001)
    curves = result.predict(NEW, "survival", grid, given=given).to_numpy()
    expected = integrate.simpson(curves * np.exp(-0.1 * grid), x=grid)
    answer = result.get_prediction(NEW, "rmst", 9, given=given, discount=0.1).summary_frame()
    assert answer["predicted"].to_numpy() == pytest.approx(expected, 1e-6)
    assert (answer["ci_upper"] < -np.expm1(-0.9) / 0.1).all()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_a_discounted_mean_is_finite_despite_a_cured_share(unit):
    frame = FRAME.assign(time=FRAME["time"] * unit)
    result = lbsurv.fit(
        "Surv(time, cens) ~ 1", frame, "exponential", cure=True, fixed={"cure": 0.2}
    )
    rate, hazard = 0.03 / unit, np.exp(-result.params["Intercept"])
    mean = result.predict({}, "mean", discount=rate).item()
    assert mean == pytest.approx(0.2 / rate + 0.8 / (rate + hazard), 1e-6)


@pytest.mark.parametrize("kind", ONE_LAW[:3])
def test_a_populations_discounted_window_is_the_mean_of_its_subjects(kind):
    result = made(kind)
    by_row = result.predict(FRAME.assign(drug=1), "rmst", TIMES, discount=0.1).mean()
    window = result.standardize("drug", [1], which="rmst", times=9, since=2, discount=0.1)
    assert window.predicted.iloc[0, 0] == pytest.approx(by_row[9] - by_row[2], 1e-5)


def test_a_discount_is_refused_where_it_means_nothing_and_doubted_in_another_unit():
    with pytest.raises(lbsurv.InputError, match="goes with which='rmst'"):
        made("fit").predict(NEW, "survival", 2, discount=0.1)
    with pytest.warns(lbsurv.DataWarning, match="divide a yearly rate"):
        made("fit").predict(NEW, "rmst", 2, discount=5)


@pytest.mark.parametrize("kind", [*ONE_LAW, "modes", "states"])
@pytest.mark.slow
def test_standardised_draws_spread_as_the_interval_does(kind):
    result, options = made(kind), {"times": 4, "difference": True}
    draws = result.sample_params(300, method="normal")
    values = result.standardize("drug", params=draws, **options).iloc[:, 0]
    first = result.standardize("drug", **options).summary_frame().iloc[0]
    assert len(values) == 300 and values.index.names[0] == "draw"
    assert values.mean() == pytest.approx(first["predicted"], abs=0.3 * first["se"])
    assert values.std() == pytest.approx(first["se"], 0.2)
    one = result.standardize("drug", params=draws.iloc[7], **options)
    assert one.iloc[0, 0] == pytest.approx(values.iloc[7], 1e-4)


def test_a_pooled_difference_follows_rubins_rules():
    pool, options = made("pool"), {"times": 4, "difference": True}
    parts = pd.concat([fit.standardize("drug", **options).summary_frame() for fit in pool.fits])
    pooled = pool.standardize("drug", **options).summary_frame().iloc[0]
    variance = (parts["se"] ** 2).mean() + 1.5 * parts["predicted"].var()
    assert pooled["predicted"] == pytest.approx(parts["predicted"].mean(), 1e-4)
    assert pooled["se"] == pytest.approx(np.sqrt(variance), 0.02)
    assert pool.predict(NEW).equals(pool.get_prediction(NEW).predicted)


def test_the_incidence_at_chosen_covariates_is_the_integral_of_hazard_times_survival():
    modes, grid = made("modes"), 9 * np.linspace(1e-3, 1, 2001) ** 3
    alive = modes.reliability(grid, NEW).predicted.to_numpy()
    table = modes.incidence([9], NEW)
    for cause, fit in modes.fits.items():
        expected = integrate.simpson(fit.predict(NEW, "hazard", grid).to_numpy() * alive, x=grid)
        rows = table.xs(cause, level="cause")
        assert rows["fitted"].to_numpy() == pytest.approx(expected, abs=2e-5)
        assert (rows["ci_lower"] < expected).all() and (expected < rows["ci_upper"]).all()


def test_failure_modes_have_a_summary_and_a_report(tmp_path):
    modes = made("modes")
    for cause, count in FRAME["cause"].value_counts().items():
        assert re.search(rf"\n{cause} +{count}\n", str(modes.summary()))
    modes.report(tmp_path / "modes.html", n_sim=20, term="drug")
    page = (tmp_path / "modes.html").read_text()
    assert "still running" in page and "Estimates for wear" in page and "PATIENT" not in page


@pytest.mark.parametrize("name", ["fit", "compare", "average", "fit_modes", "fit_distribution"])
def test_every_argument_is_named_and_reaches_the_record_of_options(name):
    arguments = set(inspect.signature(getattr(lbsurv, name)).parameters)
    others = {
        "formula",
        "data",
        "time",
        "event",
        "cause",
        "families",
        "method",
        "cv",
        "n_boot",
        "published",
    }
    assert arguments - others <= set(USERS_ARGUMENTS)


@pytest.mark.parametrize(
    "option", [{"weights": "ward"}, {"groups": "ward"}, {"fixed": {"sigma": 1}}, {"shrink": True}]
)
def test_a_pool_refuses_fits_whose_options_differ(option):
    frame = FRAME.eval("ward = ward + 1")
    fits = [lbsurv.fit(FORMULA, frame, "weibull", **given) for given in ({}, option)]
    with pytest.raises(
        lbsurv.InputError, match=f"differs from fits.0. in its {next(iter(option))}"
    ):
        lbsurv.pool(fits)


@pytest.mark.parametrize("kind", ["pool", "comparison", "modes", "states", "average"])
def test_a_user_is_sent_to_the_fits_only_for_what_they_have(kind):
    result = made(kind)
    fits = list(result.fits.values() if isinstance(result.fits, dict) else result.fits)
    for name in set().union(*(public(made(other)) for other in KINDS)) - public(result):
        with pytest.raises((AttributeError, lbsurv.InputError)) as refusal:
            getattr(result, name)
        if "ask one of its .fits" in str(refusal.value):
            assert hasattr(type(fits[0]), name) or hasattr(fits[0], name), name


@pytest.mark.parametrize("kind", ["modes", "states"])
def test_states_say_why_they_have_no_ratio(kind):
    with pytest.raises(lbsurv.InputError, match="Use difference=True"):
        made(kind).standardize("drug", times=TIMES, ratio=True)
