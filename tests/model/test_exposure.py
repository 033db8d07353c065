import json

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, fit, quiet
from scipy import optimize, stats

import lbsurv
from lbsurv import DataWarning, InputError

STEPS = "Surv(start, stop, failed) ~ inverse_power(volts)"
WORN = {"id": "unit", "exposure": "cumulative"}
# Two programmes of voltages, which change at these times.
EDGES, VOLTS = np.array([0, 40, 70, 90, 100.0]), np.array([[20, 26, 32, 38], [30, 22, 36, 28.0]])
LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}


def step_test(n=80, seed=0, intercept=17.0, exponent=4.0, sigma=0.5):
    lives, rows = np.random.default_rng(seed).exponential(size=n) ** sigma, []
    for unit, left in enumerate(lives):
        for start, stop, volts in zip(EDGES, EDGES[1:], VOLTS[unit % 2], strict=False):
            scale = np.exp(intercept) / volts**exponent * 2
            rows.append(
                (unit, start, min(stop, start + left * scale), volts, start + left * scale < stop)
            )
            if (left := left - (stop - start) / scale) < 0:
                break
    return pd.DataFrame(rows, columns=["unit", "start", "stop", "volts", "failed"])


TEST = step_test()


def by_hand(params, rows, law):
    """Each unit's log-likelihood, from Nelson's definition."""
    pace = rows["volts"] ** params[1] / np.exp(params[0])
    last = rows.assign(pace=pace).groupby("unit").last()
    exposure = ((rows["stop"] - rows["start"]) * pace).groupby(rows["unit"]).sum()
    z = np.log(exposure) / params[2]
    density = law.logpdf(z) + np.log(last["pace"] / exposure / params[2])
    return np.where(last["failed"], density, law.logsf(z))


@pytest.fixture(scope="module")
def res():
    return fit(STEPS, TEST, "weibull", **WORN)


@pytest.mark.parametrize("family", LAWS)
def test_the_maximum_and_its_errors_match_a_likelihood_written_apart(family):
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    res, law = fit(STEPS, TEST.sample(frac=1, random_state=0), family, **WORN), LAWS[family]
    best = optimize.minimize(
        lambda p: -by_hand(p, TEST, law).sum(), [15, 3, 1], method="Nelder-Mead", tol=1e-8
    )
    assert res.status == "interior"
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    bread = np.linalg.inv(-approx_hess(best.x, lambda p: by_hand(p, TEST, law).sum()))
    np.testing.assert_allclose(res.cov_params(), bread, 1e-3)
    scores = approx_fprime(best.x, by_hand, args=(TEST, law), centered=True) @ bread
    robust = fit(STEPS, TEST, family, cov_type="robust", **WORN)
    np.testing.assert_allclose(robust.bse, np.sqrt((scores**2).sum(0)), 1e-2)


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_surpyval_agrees(family):
    theirs = json.loads((REFERENCE / "step_stress.json").read_text())[family]
    res = fit(STEPS, TEST, family, **WORN)
    assert [res.llf, res.params.iloc[1]] == pytest.approx(list(theirs.values()), 1e-4)


def test_a_file_of_version_7_opens(res):
    path = pd.DataFrame({"start": [0, 30], "volts": [34, 20]})
    saved = lbsurv.load(REFERENCE / "fit_v7.json").fits["weibull"]
    pd.testing.assert_series_equal(
        *(own.predict(path, path="start") for own in (saved, res)), rtol=1e-5
    )


def test_a_step_test_is_straight_on_its_paper(res):
    ax = res.plot_probability()
    times, percents = ax.lines[2].get_data()
    fitted = np.interp(np.log(times), np.log(ax.lines[0].get_xdata()), ax.lines[0].get_ydata())
    assert len(times) == res.n_events and np.abs(percents - fitted).max() < 8


def test_inspections_between_the_steps():
    ends = np.ceil(TEST["stop"] / 10) * 10
    rows = TEST.assign(lower=ends - 10 * TEST["failed"], upper=ends.where(TEST["failed"]))
    formula = "Surv(lower, upper, type='interval2') ~ inverse_power(volts)"
    res = fit(formula, rows, "weibull", entry="start", **WORN)
    before, after = (
        np.exp(
            by_hand(
                res.params.to_numpy(),
                rows.assign(stop=stop, failed=False).replace({"stop": {0: 1e-99}}),
                stats.gumbel_l,
            )
        )
        for stop in (rows["lower"], ends)
    )
    failed = rows.groupby("unit")["failed"].last()
    assert res.llf == pytest.approx(np.log(before - after * failed).sum())


def test_predictions_carry_the_wear_along(res, tmp_path):
    res.save(tmp_path / "fit.json")
    path, params = pd.DataFrame({"start": [0, 30], "volts": [34, 20]}), res.params.to_numpy()
    rows = path.assign(unit=0, stop=[30, 80], failed=False)
    for model in (res, lbsurv.load(tmp_path / "fit.json")):
        found = model.predict(path, "cumhazard", 80, path="start").iat[0, 0]
        assert found == pytest.approx(-by_hand(params, rows, stats.gumbel_l)[0])
    running = TEST.groupby("unit").filter(lambda unit: not unit["failed"].any())
    later = running.assign(stop=running["stop"].replace(100, 110))
    alive = np.exp(
        by_hand(params, later, stats.gumbel_l) - by_hand(params, running, stats.gumbel_l)
    )
    for fleet in (None, TEST):
        assert res.forecast(10, fleet).predicted.iat[0, 0] == pytest.approx((1 - alive).sum())
    other = step_test(30, 1)
    assert res.score(other)["log_score"] == pytest.approx(
        by_hand(params, other, stats.gumbel_l).mean()
    )
    np.testing.assert_allclose(
        res.residuals("cox_snell"), -by_hand(params, TEST.assign(failed=False), stats.gumbel_l)
    )


def test_a_test_at_constant_stress_predicts_under_a_changing_load():
    rows = TEST.query("start == 0").assign(volts=lambda own: own["volts"] + own.index % 5)
    plain, worn = (
        fit("Surv(stop, failed) ~ inverse_power(volts)", rows, "weibull", exposure=e)
        for e in (None, "cumulative")
    )
    pd.testing.assert_series_equal(plain.params, worn.params)
    lives = plain.predict({"volts": [34, 20]}, "median").to_numpy()
    path = pd.DataFrame({"start": [0, lives[0] / 4], "volts": [34, 20]})
    assert worn.predict(path, "median", path="start").iloc[0] == pytest.approx(lives @ [0.25, 0.75])


@pytest.mark.parametrize(
    "options",
    [
        {"family": "bpm"},
        {"family": "spline_odds"},
        {"family": "weibull3"},
        {"family": "weibull", "cure": True},
        {"family": "weibull", "ancillary": {"sigma": "volts"}},
    ],
)
def test_other_models_have_exact_derivatives(options, res):
    from statsmodels.tools.numdiff import approx_fprime

    own = fit(STEPS, TEST, **options, **WORN)
    assert own.llf > res.llf - 2
    assert own.score()["log_score"] * 80 == pytest.approx(own.llf)
    model, point = own.model, np.where(own.params == 0, 0.01, own.params * 0.999)
    np.testing.assert_allclose(model.score_obs(point).sum(0), model.score(point), 1e-8, 1e-8)
    slopes = approx_fprime(point, model.score, 1e-7 * np.abs(point), centered=True)
    np.testing.assert_allclose(model.hessian(point), slopes, 1e-3, 1e-4)


def test_an_average_and_its_held_out_scores(res):
    model = quiet(lbsurv.average, STEPS, TEST, ["weibull", "lognormal", "spline_odds"], **WORN)
    path = pd.DataFrame({"start": [0.0, 0.5], "volts": [60, 25]})
    curves = [own.predict(path, "survival", 0.4).iat[0, 0] for own in model.fits.values()]
    assert model.predict(path, "survival", 0.4, path="start").iat[0, 0] == pytest.approx(
        model.weights @ curves
    )
    table = lbsurv.compare(STEPS, TEST, ["weibull"], cv=4, **WORN).table
    assert res.llf - 8 < 80 * table.loc["weibull", "log_score"] < res.llf


def test_what_it_cannot_know_is_refused(res):
    with pytest.raises(InputError, match="gap or an overlap in row"):
        fit(STEPS, TEST.query("start != 40"), "weibull", **WORN)
    with pytest.warns(DataWarning, match="begins after time 0"):
        res.forecast(10, TEST.query("start == 90"))
    for options, message in (
        ({"effect": "hazard"}, "effect='time'"),
        ({"id": None}, "need id="),
        ({"frailty": "unit"}, "frailty="),
    ):
        with pytest.raises(InputError, match=message):
            fit(STEPS, TEST, "weibull", **WORN | options)
    with pytest.raises(InputError, match="not nested"):
        lbsurv.lr_test(res, fit(STEPS, TEST, "gengamma", id="unit"))
