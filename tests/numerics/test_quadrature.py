"""The rule for integrals, against closed forms."""

import numpy as np
import pytest
from scipy import special

import lbsurv
from lbsurv.numerics.distinct import group_near_rows
from lbsurv.numerics.quadrature import Integrals, log_integral


@pytest.mark.parametrize("shared", [True, False])
def test_running_integrals_keep_their_digits_at_every_end(shared):
    rates, ends = np.array([[-30.0], [0.1], [2.0], [40.0]]), np.geomspace(1e-12, 9, 50)[None]
    edges = np.tile([0.0, 9.0], (1 if shared else 4, 1))
    found = Integrals.of(lambda x: rates * x, edges, edges[:, :1]).log_up_to(ends)
    np.testing.assert_allclose(found, np.log(np.expm1(rates * ends) / rates), atol=1e-8)


@pytest.mark.parametrize("place", [1e-9, 0.3137, 1 - 1e-9])
def test_a_step_cannot_hide_between_the_nodes(place):
    found = log_integral(lambda x: np.where(x < place, 0.0, -np.inf), np.array([0.0, 1.0]))
    assert np.exp(found) == pytest.approx(place, rel=1e-9)


def test_a_bell_far_below_the_least_float():
    found = log_integral(lambda x: -2000 - x**2, np.array([-30.0, 1.0]))
    assert found + 2000 == pytest.approx(np.log(np.sqrt(np.pi) * special.ndtr(2**0.5)), abs=1e-11)


def test_an_integral_that_does_not_settle_says_so():
    with pytest.warns(lbsurv.FitWarning, match="did not settle"):
        log_integral(lambda x: np.sin(1e9 * x), np.array([0.0, 1.0]))


def test_near_rows_are_near_and_keep_their_first_groups_apart():
    generator = np.random.default_rng(0)
    table, apart = generator.standard_t(2, size=(3000, 2)), np.arange(3000) % 2
    group = group_near_rows(table, np.ones(3000), 0.2, apart)
    assert 50 < group.max() < 1500
    for number in range(group.max() + 1):
        assert table[group == number].std(0).max() <= 0.2
        assert np.ptp(apart[group == number]) == 0
