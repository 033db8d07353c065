import mpmath as mp
import numpy as np
import pytest
from helpers import CATALOGUE, random_params
from scipy import special, stats

from lbsurv import distribution

TWINS = [
    (distribution("weibull", shape=0.4, scale=3e6), stats.weibull_min(0.4, scale=3e6)),
    (distribution("weibull", shape=1, scale=2), stats.expon(scale=2)),
    (distribution("weibull", shape=3, scale=1e-4), stats.weibull_min(3, scale=1e-4)),
    (distribution("lognormal", mu=1, sigma=1.5), stats.lognorm(1.5, scale=np.e)),
    (distribution("gamma", shape=2.5, scale=4), stats.gamma(2.5, scale=4)),
    (distribution("burr3", c=5.5, k=2), stats.burr(5.5, 2)),
]


@pytest.mark.parametrize(("ours", "theirs"), TWINS, ids=lambda law: getattr(law, "name", ""))
def test_agrees_with_scipy(ours, theirs):
    times = np.array([[-1, 0, theirs.median()], [theirs.mean(), np.nan, -np.inf]])
    levels = [-0.1, 0, 0.2, 1, 1.1, np.nan]
    with np.errstate(all="ignore"):
        for name, at in [(n, times) for n in ("pdf", "cdf", "sf", "logpdf", "logcdf", "logsf")] + [
            ("ppf", levels),
            ("isf", levels),
        ]:
            np.testing.assert_allclose(
                getattr(ours, name)(at), getattr(theirs, name)(at), rtol=1e-9, err_msg=name
            )
    np.testing.assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"), rtol=1e-8)
    np.testing.assert_allclose(ours.moment([1, 3]), [theirs.moment(1), theirs.moment(3)], rtol=1e-9)
    np.testing.assert_allclose(
        [*ours.interval(0.9), ours.std(), ours.median()],
        [*theirs.interval(0.9), theirs.std(), theirs.median()],
    )
    assert ours.support() == theirs.support()
    assert (ours.cdf(np.inf), ours.pdf(np.inf)) == (1, 0)
    assert np.ndim(ours.pdf(1.0)) == np.ndim(ours.rvs()) == 0
    assert ours.rvs((2, 3), 1).shape == (2, 3)


@pytest.mark.parametrize("family", CATALOGUE)
def test_the_mean_from_the_density_equals_that_from_the_survival_function(family):
    law = distribution(family, **random_params(family, 5))
    assert law.mean_residual_life(1e-200) == pytest.approx(law.mean(), rel=1e-8)


def test_what_does_not_exist_is_infinite():
    heavy = distribution("loglogistic", shape=2, scale=1)
    assert heavy.moment([1, 1.98, 2, 3, -2]) == pytest.approx(
        [np.pi / 2, 0.99 * np.pi / np.sin(0.99 * np.pi), np.inf, np.inf, np.inf]
    )
    assert (
        heavy.var()
        == heavy.mgf(1e-9)
        == distribution("lognormal", mu=0, sigma=1).mgf(0.01)
        == np.inf
    )
    assert distribution("inverse_lomax", k=2).mean_residual_life(3) == np.inf
    assert distribution("weibull", shape=0.99, scale=1).mgf(0.01) == np.inf
    assert distribution("be", alpha=2, beta=0.5, theta=2).mgf([0.9, 1, 1.1]) == pytest.approx(
        [special.beta(2, 0.05) / special.beta(2, 0.5), np.inf, np.inf]
    )


def test_mgf():
    s = np.array([-50, -1, 0, 0.2, 0.249])
    assert distribution("gamma", shape=2.5, scale=4).mgf(s) == pytest.approx(
        (1 - 4 * s) ** -2.5, rel=1e-8
    )
    assert distribution("rayleigh", scale=2**0.5).mgf(8) == pytest.approx(
        1 + 8 * np.exp(32) * np.sqrt(2 * np.pi) * special.ndtr(8)
    )


def test_tight_distributions_keep_their_higher_moments():
    assert distribution("gamma", shape=1e6, scale=1).stats("vsk") == pytest.approx(
        [1e6, 2e-3, 6e-6], rel=1e-4
    )


def test_hazards_far_in_the_tails():
    law = distribution("bw", alpha=2, beta=0.5, lam=3, theta=1)
    assert law.hazard([1e3, 1e9]) == pytest.approx([1.5e6, 1.5e18], rel=1e-10)
    assert distribution("gamma", shape=3, scale=2).hazard([1e18, np.inf]) == pytest.approx(
        [0.5, 0.5]
    )
    assert distribution("fwe", alpha=1, beta=1).reversed_hazard(1e-12) == pytest.approx(1e24)


def test_mean_residual_life():
    times = np.array([-1, 0, 0.5, 3, 40, 1e6])
    exact = np.sqrt(np.pi) / 2 * special.erfcx(np.maximum(times, 0)) - np.minimum(times, 0)
    assert distribution("rayleigh", scale=1).mean_residual_life(times) == pytest.approx(
        exact, rel=1e-8
    )


def test_order_statistics():
    law = distribution("exponential", scale=2)
    assert law.order_statistic(3, 5).mean() == pytest.approx(2 * (1 / 5 + 1 / 4 + 1 / 3))
    assert law.order_statistic(5, 5).cdf(1.0) == pytest.approx(law.cdf(1.0) ** 5)
    assert law.order_statistic(1, 5000).hazard(1e-4) == pytest.approx(2500)
    with pytest.raises(ValueError, match="n must be"):
        law.order_statistic(6, 5)


def test_modes_and_hazard_shapes():
    assert distribution("weibull", shape=2, scale=1).modes() == pytest.approx([0.5**0.5])
    assert distribution("exponential", scale=1).modes().tolist() == [0]
    assert len(distribution("bpm", beta=80.09, gamma=21.11, a=0.01313, b=0.03668).modes()) == 2
    shapes = [distribution("weibull", shape=k, scale=1).hazard_shape().shape for k in (0.5, 1, 2)]
    assert shapes == ["decreasing", "constant", "increasing"]
    bathtub = distribution("lai_mw", alpha=0.1, beta=0.25, lam=0.05).hazard_shape()
    assert (bathtub.shape, *bathtub.turning_points) == ("bathtub", pytest.approx(5))
    hump = distribution("loglogistic", shape=3, scale=2).hazard_shape()
    assert (hump.shape, *hump.turning_points) == ("unimodal", pytest.approx(2 * 2 ** (1 / 3)))
    assert (
        distribution("fwe", alpha=0.1, beta=0.5).hazard_shape().shape
        == "increasing-decreasing-increasing"
    )


def test_quantile_skewness_and_kurtosis():
    law = distribution("exponential", scale=3)
    assert law.bowley_skewness() == pytest.approx(np.log(4 / 3) / np.log(3))
    assert law.moors_kurtosis() == pytest.approx(float(mp.log(mp.mpf(21) / 5) / mp.log(3)))


@pytest.mark.parametrize(
    ("a", "b", "printed"),
    [
        (0.5, 2, [0.015695, 0.002356, 0.000795, 0.00042, 0.00211, 7.133163, 80.85056]),
        (0.5, 4, [0.003697, 0.00015, 1.6e-5, 3e-6, 0.000137, 8.981911, 146.0047]),
        (1.5, 1.5, [0.084153, 0.02481, 0.013273, 0.010101, 0.017729, 3.474405, 17.79799]),
        (5.5, 2.5, [0.135653, 0.032344, 0.011577, 0.005614, 0.013943, 2.068941, 6.708253]),
        (5.5, 10, [0.017375, 0.000538, 2.6e-5, 2e-6, 0.000236, 2.307967, 9.273554]),
        (5, 3, [0.097167, 0.017368, 0.004804, 0.001844, 0.007927, 2.233645, 8.024071]),
    ],
)
def test_brmw_table_1(a, b, printed):
    law = distribution("brmw", alpha=2.5, beta=1.25, lam=0.5, a=a, b=b)
    assert np.round([*law.moment([1, 2, 3, 4]), law.var()], 6) == pytest.approx(
        printed[:5], abs=1.001e-6
    )
    assert law.stats("sk") == pytest.approx(printed[5:], rel=1e-3)


@pytest.mark.parametrize(
    ("params", "printed"),
    [
        (
            (3, 2, 0.7, 0.4, 2),
            "0.00844 0.04566 0.10799 0.18256 0.26241 0.34600 0.43513 0.53557 0.66521",
        ),
        (
            (3, 2, 1, 2, 2),
            "0.25199 0.33641 0.39880 0.45172 0.50027 0.54755 0.59646 0.65143 0.72343",
        ),
        (
            (0.7, 1, 0.5, 2, 4),
            "0.04266 0.12545 0.22052 0.30147 0.36646 0.42171 0.47254 0.52404 0.58525",
        ),
        (
            (1, 0.5, 3, 4, 3),
            "0.01010 0.04167 0.09871 0.18620 0.28989 0.37356 0.43637 0.49053 0.54787",
        ),
        (
            (0.7, 0.4, 0.4, 0.6, 0.8),
            "0.000244 0.00274 0.01134 0.03183 0.07354 0.15240 0.29609 0.55078 0.99652",
        ),
    ],
)
def test_biiimw_table_2(params, printed):
    law = distribution(
        "biiimw", **dict(zip(["c", "k", "alpha", "beta", "lam"], params, strict=True))
    )
    assert law.ppf(np.arange(1, 10) / 10) == pytest.approx(
        np.array(printed.split(), float), abs=5e-5
    )
