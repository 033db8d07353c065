"""Integrals of bumps against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from lbsurv.numerics.trapezoid import PosteriorQuadrature

CENTRES = np.array([0.0, 0.3, -4.0, 40.0, 0.01, -250.0])[:, None]
SCALES = np.array([1.0, 1e-3, 0.3, 2.0, 30.0, 0.05])[:, None]


def bumps_of(log_density, reach=1e4):
    def log_integrands(some, z):
        return log_density((z - CENTRES[some]) / SCALES[some]) - np.log(SCALES[some])

    return PosteriorQuadrature.of(log_integrands, len(CENTRES), 1e-5, reach)


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.gumbel_l(), stats.logistic(), stats.loggamma(0.2)]
)
def test_a_density_has_area_1_and_its_own_mean_and_quantiles_wherever_it_lies(law):
    found = bumps_of(law.logpdf)
    np.testing.assert_allclose(found.log_integrals, 0, atol=2e-8)
    means = (found.mean(lambda some, z: z)[:, None] - CENTRES) / SCALES
    np.testing.assert_allclose(means, law.mean(), atol=2e-6)
    for score in (-2.0, 0.3, 2.0):
        quantiles = (found.quantiles(np.array(score))[:, None] - CENTRES) / SCALES
        np.testing.assert_allclose(quantiles, law.ppf(special.ndtr(score)), atol=0.02 * law.std())


@pytest.mark.parametrize("steepness", [1e2, 1e3, 1e4])
def test_a_wall_needs_few_nodes(steepness):
    found = bumps_of(lambda x: x - np.exp(steepness * x))
    np.testing.assert_allclose(found.log_integrals, special.gammaln(1 + 1 / steepness), atol=2e-5)
    assert max(grid.points.shape[1] for grid in found.grids) < 500


def test_a_kink_that_no_grid_resolves_has_its_error_reported():
    found = PosteriorQuadrature.of(
        lambda some, z: np.where(z > 0.1234, -1.0, 0.0) - z * z / 2, 1, 1e-9, 100
    )
    exact = np.log(np.sqrt(2 * np.pi) * (special.ndtr(0.1234) + special.ndtr(-0.1234) / np.e))
    assert 1e-9 < abs(found.log_integrals[0] - exact) < found.errors[0] < 1e-2


def test_a_bump_that_is_absent_or_never_ends_is_not_given_a_number():
    found = PosteriorQuadrature.of(
        lambda some, z: np.where(some[:, None], z, -np.inf), 2, 1e-5, 100
    )
    np.testing.assert_array_equal(found.log_integrals, [-np.inf, np.nan])
