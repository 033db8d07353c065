"""The optimiser and the sandwich work for a likelihood that has no family, such as Cox's."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from lbsurv.model.maximum import Maximum
from lbsurv.numerics.newton import maximise


class PartialLikelihood:
    """Cox's, for times without ties."""

    def __init__(self, time, event, x):
        self.at_risk, self.event, self.x = time[None] >= time[event, None], event, x

    def shares(self, beta):
        risks = self.at_risk * np.exp(self.x @ beta)
        return risks / risks.sum(1, keepdims=True)

    def at(self, beta):
        shares = self.shares(beta)
        means = shares @ self.x
        value = np.log(shares[:, self.event].diagonal()).sum()
        hessian = means.T @ means - (self.x.T * shares.sum(0)) @ self.x
        return value, (self.x[self.event] - means).sum(0), hessian

    def derivatives(self, theta, samples=None):
        return tuple(map(np.array, zip(*map(self.at, theta), strict=True)))

    def value(self, theta, samples=None):
        return self.derivatives(theta)[0]

    def score_by_row(self, theta):
        shares = self.shares(theta)
        means = shares @ self.x
        scores = shares.T @ means - shares.sum(0)[:, None] * self.x
        scores[self.event] += self.x[self.event] - means
        return scores


def test_a_partial_likelihood_gets_the_clustered_errors_of_statsmodels():
    rng, cluster = np.random.default_rng(0), np.arange(150) // 3
    x = rng.normal(size=(150, 2))
    time = rng.exponential(np.exp(x @ [0.5, -0.3] + rng.normal(size=50)[cluster]))
    event = rng.random(150) < 0.8
    likelihood, far = PartialLikelihood(time, event, x), np.full(2, 10.0)
    top = maximise(likelihood.derivatives, np.zeros((1, 2)), -far, far, 1e-12, 50)
    factor = np.linalg.cholesky(np.linalg.inv(-top.hessian[0]))
    maximum = Maximum(likelihood, top.x[0], factor, cluster, np.ones(50), np.zeros(2))
    reference = PHReg(time, x, event).fit(groups=cluster)
    assert maximum.theta == pytest.approx(reference.params, 1e-5)
    assert np.linalg.norm(maximum.sandwich_factor, axis=1) == pytest.approx(reference.bse, 1e-5)
