import numpy as np
import pandas as pd
import pytest
from helpers import DRUG, fit, simulate
from scipy import integrate

import lbsurv

FRAME = simulate("bpm")
NEW = pd.DataFrame({"drug": [0, 1, 1], "x": [0.3, -1, np.nan]}, index=["p", "q", "r"])
TIMES = [0, 0.5, 4, 12]


@pytest.fixture(
    scope="module", params=[None, {"sigma": "drug", "a": "x"}], ids=["plain", "ancillary"]
)
def res(request):
    return fit("Surv(time, cens) ~ drug + x", FRAME, ancillary=request.param, penalty=0.5)


@pytest.mark.parametrize("given", [0, 2.0])
def test_predictions_are_those_of_the_row_s_distribution(res, given):
    law = res.distribution(NEW.loc["q"])
    alive, later = law.sf(given), np.array(TIMES) >= given

    def survival(t):
        return np.minimum(law.sf(t) / alive, 1)

    expected = {
        "survival": survival(TIMES),
        "cdf": 1 - survival(TIMES),
        "cumhazard": -np.log(survival(TIMES)),
        "pdf": np.where(later, law.pdf(TIMES) / alive, 0),
        "hazard": np.where(later, law.hazard(TIMES), 0),
        "rmst": [
            integrate.quad(survival, 0, t, points=[min(given, t)], epsrel=1e-10)[0] for t in TIMES
        ],
    }
    for which, values in expected.items():
        table = res.predict(NEW, which, times=TIMES, given=given)
        assert table.loc["q"].to_numpy() == pytest.approx(values, rel=1e-7), which
        assert table.loc["r"].isna().all()
    assert res.predict(NEW, "quantile", q=[0, 0.1, 1], given=given).loc[
        "q"
    ].tolist() == pytest.approx([given, law.isf(0.9 * alive), np.inf])
    assert res.predict(NEW, given=given)["q"] == pytest.approx(law.isf(alive / 2))
    assert res.predict(NEW, "mean", given=given)["q"] == pytest.approx(
        given + law.mean_residual_life(given)
    )
    assert res.predict(NEW, "rmst", times=np.inf, given=given).loc["q"].item() == pytest.approx(
        given + law.mean_residual_life(given)
    )


@pytest.mark.parametrize("which", ["survival", "cdf", "hazard", "cumhazard", "pdf", "rmst"])
def test_intervals_stay_in_range(res, which):
    table = res.get_prediction(NEW[:2], which, times=[1e-3, 4, 40]).summary_frame(0.01)
    assert list(table) == ["time", "predicted", "se", "ci_lower", "ci_upper"]
    assert table.eval("0 <= ci_lower <= predicted <= ci_upper").all()
    assert (
        table["ci_upper"] <= {"survival": 1, "cdf": 1, "rmst": table["time"]}.get(which, np.inf)
    ).all()


def test_errors_match_the_closed_forms_of_the_exponential():
    res = lbsurv.fit("Surv(time, cens) ~ 1", FRAME, "exponential")
    mean, relative = FRAME["time"].sum() / res.n_events, res.n_events**-0.5
    u = 3 / mean
    for which, options, error in [
        ("mean", {}, mean),
        ("hazard", {"times": 3}, 1 / mean),
        ("survival", {"times": 5, "given": 2}, u * np.exp(-u)),
        ("rmst", {"times": 3}, mean * (1 - np.exp(-u) * (1 + u))),
    ]:
        assert res.get_prediction(FRAME[:1], which, **options).summary_frame()[
            "se"
        ].item() == pytest.approx(error * relative, rel=1e-6)


def test_a_mean_that_does_not_exist():
    heavy = lbsurv.fit("Surv(time) ~ 1", {"time": np.exp(np.linspace(-6, 6, 30))}, "loglogistic")
    table = heavy.get_prediction(which="mean").summary_frame()
    assert (table["predicted"] == np.inf).all()
    assert table["se"].isna().all()
    assert heavy.predict(which="rmst", times=5).iloc[0].item() == pytest.approx(
        integrate.quad(heavy.distribution().sf, 0, 5)[0]
    )


def test_standardised_curves_average_over_the_rows():
    weights = np.arange(150) % 3 + 1
    res = lbsurv.fit("Surv(time, cens) ~ drug * x", FRAME, "weibull", weights=weights)
    for which in ("survival", "rmst"):
        means = [
            np.average(res.predict(FRAME.assign(drug=d), which, times=TIMES), 0, weights)
            for d in (0, 1)
        ]
        assert res.standardize(
            "drug", times=TIMES, which=which
        ).predicted.to_numpy() == pytest.approx(np.array(means))
        difference = res.standardize(
            "drug", times=TIMES, which=which, difference=True
        ).summary_frame()
        assert difference["predicted"].to_numpy() == pytest.approx(means[1] - means[0])
        assert difference["se"].iloc[0] == 0
    draws = res.bootstrap(400, resample="parametric")[2]

    def average(p, drug):
        location = p["Intercept"] + p["drug"] * drug + (p["x"] + p["drug:x"] * drug) * FRAME["x"]
        return np.average(np.exp(-((4 / np.exp(location)) ** (1 / p["sigma"]))), weights=weights)

    spread = np.std([average(p, 1) - average(p, 0) for _, p in draws.iterrows()])
    assert res.standardize("drug", times=4, difference=True).summary_frame()[
        "se"
    ].item() == pytest.approx(spread, rel=0.12)


def test_the_weibull_hazard_ratio_is_constant():
    res = lbsurv.fit(DRUG, FRAME, "weibull")
    table = res.hazard_ratio({"drug": 1}, {"drug": 0}, times=[1, 9]).summary_frame()
    coef, sigma = res.params[["drug", "sigma"]]
    gradient = np.array([0, -1 / sigma, coef / sigma**2]) * np.exp(-coef / sigma)
    assert table["predicted"].tolist() == pytest.approx([np.exp(-coef / sigma)] * 2)
    assert table["se"].tolist() == pytest.approx(
        [np.sqrt(gradient @ res.cov_params() @ gradient)] * 2, rel=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "survivl"}, "Did you mean 'survival'"),
        ({"which": "survival"}, "needs times="),
        ({"times": 3}, "does not take times="),
        ({"which": "hazard", "times": [-1]}, "negative"),
        ({"which": "quantile", "q": 50}, r"\[0, 1\]"),
        ({"given": [1, 2]}, "given"),
        ({"newdata": {"drug": 1}}, "Unknown column 'x'"),
    ],
)
def test_bad_requests(res, options, message):
    with pytest.raises(lbsurv.InputError, match=message):
        res.predict(**options)
