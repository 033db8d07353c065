"""Entropies, incomplete moments, mean deviations and the Lorenz curve."""

import mpmath as mp
import numpy as np
import pytest
from helpers import CATALOGUE, DRUG, fit, quiet, random_params, simulate
from naive_families import naive
from scipy import integrate, special, stats

import lbsurv
from lbsurv import distribution, families

pytestmark = pytest.mark.filterwarnings("error::lbsurv.FitWarning")
ORDERS = np.array([0.02, 0.3, 0.5, 0.999, 1.001, 1.4, 2, 3, 200])


def weibull_renyi(shape, order):
    power = order + (1 - order) / shape
    if power <= 0:
        return -np.inf
    log_integral = (order - 1) * mp.log(shape) + mp.loggamma(power) - power * mp.log(order)
    return float(log_integral / (1 - order))


def over_log_time(function, low=-80, high=80):
    """The integral of a function of time, by Simpson's rule."""
    times = np.exp(np.linspace(low, high, 40_001))
    return integrate.simpson(function(times) * times, dx=(high - low) / 40_000)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (distribution("weibull", shape=0.05, scale=3e6), stats.weibull_min(0.05, scale=3e6)),
        (distribution("weibull", shape=300, scale=1e-200), stats.weibull_min(300, scale=1e-200)),
        (distribution("lognormal", mu=400, sigma=1.5), stats.lognorm(1.5, scale=np.exp(400))),
        (distribution("gamma", shape=0.1, scale=4), stats.gamma(0.1, scale=4)),
        (distribution("loglogistic", shape=0.3, scale=2), stats.fisk(0.3, scale=2)),
        (distribution("weibull3", shape=0.1, scale=2, threshold=5), stats.weibull_min(0.1, 5, 2)),
        (distribution(naive("lomax", "cdf"), shape=0.7, scale=2), stats.lomax(0.7, scale=2)),
    ],
)
def test_shannons_entropy_is_scipys(ours, theirs):
    assert ours.entropy() == pytest.approx(theirs.entropy(), rel=1e-9)
    assert np.ndim(ours.entropy()) == 0


@pytest.mark.parametrize("shape", [0.2, 0.5, 1, 4])
@pytest.mark.parametrize("scale", [1e-150, 2, 1e150])
def test_renyis_entropy_is_infinite_just_where_the_pole_is_too_steep(shape, scale):
    expected = [weibull_renyi(shape, order) + np.log(scale) for order in ORDERS]
    for law in (
        distribution("weibull", shape=shape, scale=scale),
        distribution("weibull3", shape=shape, scale=scale, threshold=7 * scale),
    ):
        assert law.entropy(ORDERS) == pytest.approx(expected, rel=1e-8)
    # The lowest order needs the density where it is below 1e-308.
    law = distribution(naive("weibull", "survival"), shape=shape, scale=scale)
    assert law.entropy(ORDERS[1:]) == pytest.approx(expected[1:], rel=1e-8)


def test_renyis_entropy_of_a_heavy_tail():
    law = distribution("inverse_lomax", k=1)  # f = (1 + t)^-2
    orders = np.array([0.501, 0.8, 5])
    assert law.entropy(orders) == pytest.approx(np.log(2 * orders - 1) / (orders - 1))
    assert law.entropy([0.2, 0.5]).tolist() == [np.inf, np.inf]


@pytest.mark.parametrize("step", [-1e-3, -1e-5, -1e-12, 1e-15, 1e-7, 1e-4])
def test_renyis_entropy_keeps_its_digits_near_shannons(step):
    with mp.workdps(50):
        expected = weibull_renyi(mp.mpf(2), mp.mpf(1 + step))
    law = distribution("weibull", shape=2, scale=1)
    assert law.entropy(1 + step) == pytest.approx(expected, abs=2e-8)


@pytest.mark.parametrize("shape", [0.3, 0.45, 0.8])
def test_a_pole_inside_the_support(shape):
    family = families.mixture("weibull3", "exponential")
    law = distribution(
        family, **dict(zip(family.parameter_names, [shape, 1, 2, 1, 0.5], strict=True))
    )
    assert quiet(law.mean) == pytest.approx((3 + special.gamma(1 + 1 / shape)) / 2, rel=1e-5)
    if shape <= 0.5:
        assert law.entropy(2) == -np.inf
        return

    def density_after(age):
        return (shape * age ** (shape - 1) * mp.exp(-(age**shape)) + mp.exp(-age - 2)) / 2

    squared = (1 - np.exp(-4)) / 8 + mp.quad(lambda age: density_after(age) ** 2, [0, 1, mp.inf])
    assert law.entropy(2) == pytest.approx(-float(mp.log(squared)), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-60, 3, 1e60])
def test_incomplete_moments_are_incomplete_gamma_functions(scale):
    law = distribution("weibull", shape=2, scale=scale)
    orders = np.array([-1.99, -0.5, 0, 1, 3.5])[:, None]
    ends = np.array([1e-9, 0.3, 2, 1e9, np.inf])
    power = 1 + orders / 2
    expected = scale**orders * special.gamma(power) * special.gammainc(power, ends**2)
    assert law.incomplete_moment(orders, scale * ends) == pytest.approx(expected, rel=1e-9, abs=0)
    assert law.incomplete_moment([-2, -3], scale).tolist() == [np.inf, np.inf]
    assert law.incomplete_moment(-3, [-1, 0]).tolist() == [0, 0]
    assert np.isnan(law.incomplete_moment([1, np.nan], [np.nan, 1])).all()


def test_incomplete_moments_exist_where_the_whole_do_not():
    ends = np.array([1, 1e10, 1e250])
    for law in (
        distribution("inverse_lomax", k=1),
        distribution(naive("lomax", "cdf"), shape=1, scale=1),
    ):
        assert law.incomplete_moment(1, ends) == pytest.approx(np.log1p(ends) - ends / (1 + ends))
        assert law.incomplete_moment(1, np.inf) == np.inf
        assert law.mean_deviation() == law.mean_deviation("median") == np.inf
        with pytest.warns(lbsurv.FitWarning, match="mean, which is infinite"):
            assert np.isnan(law.lorenz([0, 0.5, 1])).all()


def test_a_threshold_gives_every_negative_moment_and_loses_no_mass():
    law = distribution("weibull3", shape=0.2, scale=1, threshold=2)
    expected = mp.quad(lambda h: mp.exp(-h) * (2 + h**5) ** -3, [0, 1, 2])
    assert law.incomplete_moment(-3, [1, 2, 34]) == pytest.approx([0, 0, float(expected)])
    assert law.stats("mv") == pytest.approx([122, special.gamma(11) - 120**2], rel=1e-10)
    assert law.lorenz(1e-6) == pytest.approx(2e-6 / 122)
    assert law.order_statistic(1, 2).mean() == pytest.approx(2 + 120 / 32, rel=1e-10)


@pytest.mark.parametrize("mu", [-600, 0, 600])
@pytest.mark.parametrize("sigma", [1e-4, 0.7, 5])
def test_the_lognormals_deviations_and_lorenz_curve(mu, sigma):
    law = distribution("lognormal", mu=mu, sigma=sigma)
    mean = np.exp(mu + sigma**2 / 2)
    assert law.mean_deviation() / mean == pytest.approx(2 * special.erf(sigma / 8**0.5), rel=1e-7)
    assert law.mean_deviation("median") / mean == pytest.approx(special.erf(sigma / 2**0.5), 1e-7)
    shares = np.array([0, 1e-30, 0.3, 1 - 1e-9, 1])
    expected = special.ndtr(special.ndtri(shares) - sigma)
    assert law.lorenz(shares) == pytest.approx(expected, rel=1e-8, abs=0)
    assert np.isnan(law.lorenz([-0.1, 1.1, np.nan])).all()


@pytest.mark.parametrize("family", CATALOGUE)
def test_the_identities_hold_across_the_catalogue(family):
    law = distribution(family, **random_params(family, 3))
    assert law.incomplete_moment(0, law.ppf(0.3)) == pytest.approx(0.3, rel=1e-9)
    entropies = law.entropy([0.5, 0.999, 1, 1.001, 2])
    assert (np.diff(np.nan_to_num(entropies) / 2) <= 0).all()
    if np.isfinite(mean := law.mean()):
        assert entropies[2] == pytest.approx(entropies[[1, 3]].mean(), abs=2e-3)
        assert law.mean_deviation("median") == pytest.approx(mean * (1 - 2 * law.lorenz(0.5)))
        assert law.mean_deviation() == pytest.approx(
            2 * law.sf(mean) * law.mean_residual_life(mean)
        )


@pytest.mark.parametrize("cure_type", ["mixture", "nonmixture"])
def test_a_cured_share_is_an_endless_tail(cure_type):
    options = {"cure": True, "cure_type": cure_type, "fixed": {"cure": 0.2, "sigma": 0.5}}
    law = fit(DRUG, simulate(), "loglogistic", **options).distribution({"drug": 1})
    assert law.entropy([0.9, 1]).tolist() == [np.inf, np.inf]
    assert law.entropy(2) == pytest.approx(-np.log(over_log_time(lambda t: law.pdf(t) ** 2)))
    assert law.mean_deviation("median") == np.inf
    of_failures = over_log_time(lambda t: t**1.7 * law.pdf(t))
    assert law.incomplete_moment([0, 1.7, 2], np.inf) == pytest.approx([0.8, of_failures, np.inf])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_fitted_and_averaged_laws(unit):
    frame = simulate().assign(time=lambda d: d["time"] * unit)
    members = ["weibull", "lognormal", "spline_hazard"]
    for result in fit(DRUG, frame, "spline_odds"), quiet(lbsurv.average, DRUG, frame, members):
        law = result.distribution({"drug": 1})
        shannon = over_log_time(lambda t, law=law: special.entr(law.pdf(t)))
        assert law.entropy() == pytest.approx(shannon, rel=1e-7)
        below = over_log_time(lambda t, law=law: t * law.pdf(t), high=np.log(law.ppf(0.4)))
        assert law.lorenz(0.4) == pytest.approx(below / law.mean(), rel=1e-7)


@pytest.mark.parametrize("variance", [0.5, 2])
def test_a_frailty_can_make_a_tail_heavier_than_any_power(variance):
    frame = simulate().assign(ward=np.arange(150) % 15)
    fixed = {"Intercept": 0, "sigma": 1, "frailty_variance": variance}
    options = {"frailty": "ward", "frailty_type": "gamma", "fixed": fixed}
    law = fit(DRUG, frame, "loglogistic", **options).distribution({"drug": 0})
    # log(1 + T) is Lomax, and T's entropy is that of log(1 + T) plus its mean.
    of_log = stats.lomax(1 / variance, scale=1 / variance)
    assert law.entropy() == pytest.approx(of_log.entropy() + of_log.mean(), rel=1e-6)
    assert law.entropy(0.99) == np.inf


def test_arguments_that_mean_nothing_are_refused():
    law = distribution("exponential", scale=1)
    for call, message in [
        (lambda: law.entropy(0), "positive"),
        (lambda: law.entropy(np.inf), "finite"),
        (lambda: law.mean_deviation("mode"), "mean, median"),
        (lambda: law.incomplete_moment([1, 2], [1, 2, 3]), "each order at each time"),
        (lambda: law.incomplete_moment(np.ones((2000, 1)), np.ones(2000)), "the limit is"),
    ]:
        with pytest.raises(lbsurv.InputError, match=message):
            call()
