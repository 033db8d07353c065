"""A formula that fails in a far tail gives right answers, or says that it cannot."""

import warnings

import numpy as np
import pytest
from helpers import DRUG, fit, simulate
from naive_families import LAWS, STYLES, naive
from scipy import special

import lbsurv
from lbsurv import distribution, families
from lbsurv.families import Generator, Law, Shape


def right_or_warned(compute, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = compute()
    assert all(each.category is lbsurv.FitWarning for each in caught)
    if not (caught and np.isnan(value)):
        assert value == pytest.approx(expected, rel=1e-3 if caught else 3e-6)


def raw_moment(name, shape, order):
    if name == "weibull":
        return special.gamma(1 + order / shape) if order > -shape else np.inf
    if name == "lomax":
        return shape * special.beta(1 + order, shape - order) if -1 < order < shape else np.inf
    return special.beta(1 + order / shape, 1 - order / shape) if abs(order) < shape else np.inf


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("shape", [0.4, 1, 2, 6])
@pytest.mark.parametrize("name", LAWS)
def test_no_moment_or_hazard_is_silently_wrong(name, shape, style):
    law = distribution(naive(name, style), shape=shape, scale=1)
    twin = LAWS[name][1](shape)
    for order in (-1, -0.25, 1, 2, 4):
        right_or_warned(lambda r=order: law.moment(r), raw_moment(name, shape, order))
    right_or_warned(lambda: law.mean_residual_life(1e-300), raw_moment(name, shape, 1))
    for share in (1e-3, 1e-13, 1e-40):
        time = (1 / share - 1) ** (1 / shape) if name == "loglogistic" else twin.isf(share)
        right_or_warned(lambda t=time: law.cumhazard(t), -np.log(share))
        right_or_warned(lambda t=time: t * law.hazard(t), time * twin.pdf(time) / share)
    assert law.sf([1e300, np.inf]) == pytest.approx([0, 0], abs=1e-15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", ["survival", "cdf", "stuck"])
def test_a_density_that_lasts_to_1e_300_gives_all_moments(style):
    heavy = distribution(naive("lomax", style), shape=2, scale=3)
    assert heavy.moment([1, 1.99, 2, 3, -1]) == pytest.approx(
        [3, 3**1.99 * raw_moment("lomax", 2, 1.99), np.inf, np.inf, np.inf], rel=1e-6
    )
    assert heavy.var() == heavy.mgf(1e-6) == np.inf
    assert [heavy.pdf(0), heavy.hazard(np.inf)] == pytest.approx([2 / 3, 0])
    assert heavy.mean_residual_life(6) == pytest.approx(9, rel=1e-6)
    assert heavy.order_statistic(1, 2).moment([2, 5]) == pytest.approx([3, np.inf], rel=1e-6)
    skewed = distribution(naive("weibull", style), shape=0.5, scale=1)
    assert skewed.stats("mvsk") == pytest.approx(LAWS["weibull"][1](0.5).stats("mvsk"), rel=1e-8)
    assert skewed.mgf(1e-9) == np.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", STYLES)
def test_rounding_error_makes_no_turning_point_and_hides_no_quantile(style):
    law = distribution(naive("weibull", style), shape=1, scale=2)
    assert law.hazard_shape().shape == "constant"
    assert law.isf([0.5, 1e-9]) == pytest.approx(-2 * np.log([0.5, 1e-9]), rel=1e-6)
    assert law.mgf([0.1, 0.6]) == pytest.approx([1.25, np.inf], rel=1e-6)


def test_what_lies_beyond_the_formula_is_nan_with_a_warning():
    law = distribution(naive("weibull", "nan"), shape=0.2, scale=1)
    for compute in (
        lambda: law.moment(5),
        lambda: law.isf(1e-30),
        lambda: law.mean_residual_life(50.0**5),
        lambda: law.logsf(50.0**5),
    ):
        with pytest.warns(lbsurv.FitWarning, match="cannot be computed.*stays in logs"):
            assert np.isnan(compute())


def test_a_small_power_brings_the_rounding_error_into_the_bulk():
    def power_of_survival(base, log_b):
        log_sf = np.exp(log_b) * np.log(1 - np.exp(base.log_cdf))
        return Law(log_cumhazard=np.log(-log_sf), log_hazard=base.log_hazard + log_b)

    family = Generator("power", power_of_survival, Shape("b", neutral=1))(
        families.get("exponential")
    )
    law = distribution(family, scale=1, b=0.05)
    right_or_warned(law.mean, 20)
    right_or_warned(lambda: law.sf(50), np.exp(-2.5))
    with pytest.warns(lbsurv.FitWarning, match="quantile so far"):
        assert np.isnan(law.rvs(100, 0)).any()


def test_a_light_part_does_not_hide_the_heavy_tail_that_was_lost():
    family = families.mixture(naive("lomax", "cdf"), "weibull")
    values = {name: 0.5 if name in ("p", "share") else 2.0 for name in family.parameter_names}
    law = distribution(family, **values)
    assert law.moment([1, 2]) == pytest.approx([1 + special.gamma(1.5), np.inf], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*may be off by a share of .e-0[56]")
@pytest.mark.parametrize("style", ["survival", "cdf"])
@pytest.mark.parametrize("sigma", [0.5, 1.25])
def test_predicted_means_are_those_of_the_exact_family(style, sigma):
    frame, rows = simulate(n=60), {"drug": [0, 1]}
    ours, exact = (
        fit(DRUG, frame, family, fixed={"sigma": sigma})
        for family in (naive("loglogistic", style), "loglogistic")
    )
    for options in ({}, {"given": 3}, {"waning": [2, 5], "reference": {"drug": 0}}):
        assert ours.predict(rows, "mean", **options).to_numpy() == pytest.approx(
            exact.predict(rows, "mean", **options).to_numpy(), rel=1e-4
        )
    assert ours.predict(rows, "rmst", [5, 1e30]).to_numpy() == pytest.approx(
        exact.predict(rows, "rmst", [5, 1e30]).to_numpy(), rel=1e-4
    )


def test_rows_with_their_own_shapes_have_their_own_tails():
    frame = simulate(n=60).assign(time=lambda d: d["time"] ** (1 + 3 * d["drug"]))
    ours, exact = (
        fit(DRUG, frame, family, ancillary={"sigma": "drug"}).predict({"drug": [0, 1]}, "mean")
        for family in (naive("loglogistic", "survival"), "loglogistic")
    )
    assert np.isfinite(exact).tolist() == [True, False]
    assert ours.to_numpy() == pytest.approx(exact.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("style", ["cdf", "nan"])
def test_a_cured_share_stays_beside_a_failing_tail(style):
    formula = "Surv(time, cens) ~ 1"
    res = fit(formula, simulate(n=60), naive("weibull", style), cure=True, fixed={"cure": 0.1})
    law = res.distribution()
    assert (law.sf(np.inf), law.mean(), law.mgf(0.01)) == (pytest.approx(0.1), np.inf, np.inf)
    assert res.predict({}, "mean").item() == np.inf
