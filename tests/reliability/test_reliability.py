import pytest
from scipy import integrate, optimize, stats

import lbsurv
from lbsurv import distribution
from lbsurv.reliability import burn_in, replacement_age, stress_strength

BATHTUB = distribution("lai_mw", alpha=0.1, beta=0.25, lam=0.05)


def test_stress_strength():
    law = distribution("brmw", alpha=2.5, beta=1.25, lam=0.5, a=0.01, b=2)
    assert stress_strength(law, law) == pytest.approx(0.5, abs=1e-10)
    strong, weak = (distribution("weibull", shape=3, scale=s) for s in (2, 1))
    assert stress_strength(strong, weak) == pytest.approx(8 / 9)
    assert stress_strength(strong, stats.weibull_min(3)) == pytest.approx(8 / 9)
    assert stress_strength(stats.weibull_min(3, scale=2), weak) == pytest.approx(8 / 9)
    assert stress_strength(stats.norm(3), stats.norm(1)) == pytest.approx(stats.norm.cdf(2**0.5))
    far_apart = (distribution("lognormal", mu=mu, sigma=0.5**0.5) for mu in (0, 9))
    assert stress_strength(*far_apart) == pytest.approx(stats.norm.cdf(-9), rel=1e-8, abs=0)


def test_burn_in_meets_each_criterion_s_first_order_condition():
    assert burn_in(BATHTUB).time == pytest.approx(5, rel=1e-6)
    life = burn_in(BATHTUB, "mean_residual_life")
    assert life.value * BATHTUB.hazard(life.time) == pytest.approx(1, rel=1e-5)
    mission = burn_in(BATHTUB, "mission", mission=4)
    assert BATHTUB.hazard(mission.time) == pytest.approx(BATHTUB.hazard(mission.time + 4), rel=1e-6)
    assert mission.value == pytest.approx(BATHTUB.sf(mission.time + 4) / BATHTUB.sf(mission.time))


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "mean_residual_life"}, {"criterion": "mission", "mission": 1}]
)
def test_burn_in_without_an_inner_optimum(options):
    for law in (
        distribution("weibull", shape=0.7, scale=1),
        distribution("gamma", shape=0.5, scale=1),
    ):
        assert not (best := burn_in(law, **options)).finite
        assert "No finite optimum" in best.explanation
    assert [burn_in(distribution("weibull", shape=k, scale=1), **options).time for k in (1, 2)] == [
        0,
        0,
    ]


def test_replacement_age():
    law = stats.weibull_min(2.5, scale=1000)
    direct = optimize.minimize_scalar(
        lambda t: (law.sf(t) + 5 * law.cdf(t)) / integrate.quad(law.sf, 0, t)[0], bounds=(1, 3000)
    )
    best = replacement_age(
        distribution("weibull", shape=2.5, scale=1000), preventive_cost=1, failure_cost=5
    )
    assert [best.time, best.value] == pytest.approx([direct.x, direct.fun], rel=1e-5)
    for shape, cost in ((1, 5), (0.5, 5), (3, 1)):
        assert not replacement_age(
            distribution("weibull", shape=shape, scale=1), preventive_cost=1, failure_cost=cost
        ).finite
    with pytest.raises(lbsurv.InputError, match="failure_cost"):
        replacement_age(BATHTUB, preventive_cost=1, failure_cost=-1)
