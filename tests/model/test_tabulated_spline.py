"""A spline's likelihood from its tabulated basis, against the same from its formula."""

import numpy as np
import pytest
from helpers import fit, simulate

from lbsurv.model.family_likelihood import (
    likelihood_of,
)

FRAME = simulate(n=120).assign(entry=lambda d: d["time"] * (d["x"] > 0) / 3, rate=0.01)


@pytest.mark.parametrize("scale", ["hazard", "odds", "normal"])
@pytest.mark.parametrize(
    "options",
    [
        {"entry": "entry"},
        {"ancillary": {"gamma1": "drug"}, "background": "rate"},
        {"cure": "drug", "effect": "hazard"},
    ],
)
def test_the_value_and_its_derivatives(scale, options):
    own = fit("Surv(time, cens) ~ drug + offset(x / 3)", FRAME, f"spline_{scale}", **options)._fit
    likelihood, theta = likelihood_of(own.problem), own.estimate.theta * [[1.0], [0.999]]
    assert likelihood._quickest[1] is not None
    pairs = zip(likelihood.derivatives(theta), likelihood._sums.derivatives(theta), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
    assert likelihood.value(theta)[0] == pytest.approx(likelihood.value_by_row(theta[0]).sum())
