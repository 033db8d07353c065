import numpy as np
import pytest
from scipy import special

from lbsurv.numerics.roots import invert_increasing

TARGETS = np.random.default_rng(0).normal(size=3000) * 4


@pytest.mark.parametrize(
    ("function", "inverse"),
    [
        (np.sinh, np.arcsinh),
        (lambda x: (x - 0.3) * 5e4, lambda y: y / 5e4 + 0.3),
        (lambda x: x / 1e5, lambda y: y * 1e5),
        (np.cbrt, lambda y: y**3),
        (lambda x: np.where(x < 1, x, 100 * x - 99), lambda y: np.where(y < 1, y, (y + 99) / 100)),
        (
            lambda x: np.exp(x) - np.exp(-x) * 1e-9,
            lambda y: np.arcsinh(y / 2 / 1e-9**0.5) + np.log(1e-9) / 2,
        ),
    ],
)
def test_many_roots_at_once(function, inverse):
    found = invert_increasing(function, TARGETS)
    np.testing.assert_allclose(found, inverse(TARGETS), rtol=1e-11, atol=1e-13)


def test_targets_beyond_a_plateau_are_out_of_reach():
    targets = np.r_[TARGETS, np.nan, -np.inf]
    found, below = invert_increasing(special.log_expit, targets), TARGETS < 0
    np.testing.assert_allclose(special.log_expit(found[:-2][below]), TARGETS[below], atol=1e-12)
    assert (found[:-2][~below] > 700).all()
    assert np.isnan(found[-2]) and found[-1] == -np.inf
