import numpy as np
import pytest
from helpers import dataset, fit, quiet, simulate
from scipy import optimize, stats

import lbsurv


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        (
            "aarset",
            [
                [1.523e-6, -1.782e-5, 2.177e-3],
                [-1.782e-5, 0.022, -0.061],
                [2.177e-3, -0.061, 8.458],
            ],
        ),
        (
            "pumps",
            [
                [1.996e-3, -7.744e-4, 8.987e-3],
                [-7.744e-4, 5.487e-3, -0.022],
                [8.987e-3, -0.022, 0.326],
            ],
        ),
    ],
)
def test_the_mofwe_paper_s_covariance_matrices(name, printed):
    res = lbsurv.fit_distribution(dataset(name)["time"], family="mofwe")
    assert list(res.params.index) == ["alpha", "beta", "theta"]
    assert res.cov_params().to_numpy() == pytest.approx(np.array(printed), rel=0.02)
    assert res.cov_params().to_numpy() == pytest.approx(
        np.linalg.inv(-res.model.hessian(res.params)), rel=1e-6
    )


def test_censored_samples_match_scipy():
    frame = dataset("meeker")
    res = lbsurv.fit_distribution(frame["time"], frame["cens"], family="weibull")
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(frame["time"], frame["cens"] == 0), floc=0
    )
    assert res.params.tolist() == pytest.approx([shape, scale], rel=1e-4)
    assert lbsurv.distribution("weibull", **res.params).mean() == pytest.approx(
        res.distribution().mean()
    )


def test_burr_iii_has_a_scale_only_as_a_regression():
    frame = dataset("devices")
    printed, regression = (
        lbsurv.fit_distribution(frame["time"], family="burr3"),
        fit("Surv(time) ~ 1", frame, "burr3"),
    )
    assert (printed.df_modelwc, regression.df_modelwc) == (2, 3)
    assert stats.burr.logpdf(frame["time"], *printed.params).sum() == pytest.approx(printed.llf)
    assert printed.distribution().params == pytest.approx(printed.params.to_dict())
    assert regression.llf > printed.llf


def test_restrictions_take_published_names():
    time = dataset("aarset")["time"]
    res = lbsurv.fit_distribution(time, family="weibull", fixed={"shape": 2})
    assert res.params.tolist() == pytest.approx([2, np.sqrt((time**2).mean())])
    assert res.bse.isna().tolist() == [True, False]
    with pytest.warns(lbsurv.FitWarning, match="shape is at its lower limit, 1.5"):
        lbsurv.fit_distribution(time, family="weibull", bounds={"shape": (1.5, None)})
    with pytest.raises(ValueError, match="time unit"):
        lbsurv.fit_distribution(time, family="weibull", fixed={"scale": 2})


@pytest.mark.parametrize("censored", [False, True])
def test_least_squares(censored):
    frame = simulate(n=60).sort_values("time")
    event = frame["cens"].to_numpy(bool) if censored else np.ones(60, bool)
    at_risk = np.arange(60, 0, -1)
    positions = 1 - np.cumprod(np.where(event, at_risk / (at_risk + 1), 1))
    assert censored or positions == pytest.approx(np.arange(1, 61) / 61)
    direct = optimize.least_squares(
        lambda p: (stats.weibull_min.cdf(frame["time"], p[0], scale=p[1]) - positions)[event],
        [1, 5],
        xtol=1e-14,
        ftol=1e-14,
    )
    res = lbsurv.fit_distribution(frame["time"], event, family="weibull", method="lse")
    likelihood = lbsurv.fit_distribution(frame["time"], event, family="weibull")
    assert res.params.to_numpy() == pytest.approx(direct.x, rel=1e-5)
    assert res.llf == pytest.approx(likelihood.model.loglike(res.params))
    assert (res.bse / likelihood.bse).between(0.8, 1.7).all()
    assert res.goodness_of_fit(19).table["p_bootstrap"].between(0, 1).all()
    with pytest.raises(ValueError, match="method='mle'"):
        res.conf_int(method="profile")


def test_least_squares_searches_globally():
    time = np.sort(dataset("turbocharger")["time"])

    def squares(family):
        res = quiet(lbsurv.fit_distribution, time, family=family, method="lse", n_boot=5)
        return ((res.distribution().cdf(time) - np.arange(1, 41) / 41) ** 2).sum()

    assert squares("bemw") <= squares("emw") + 1e-8 <= squares("mw") + 2e-8


def test_cluster_errors_are_referred_to_the_function_that_has_groups():
    with pytest.raises(lbsurv.InputError, match=r"lbsurv\.fit with '~ 1' and groups="):
        lbsurv.fit_distribution([1, 2, 4, 7], family="weibull", cov_type="cluster")
