"""A finished fit: everything that inference and diagnostics are functions of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbsurv.design.design import Design
from lbsurv.errors import InputError
from lbsurv.model.problem import Problem
from lbsurv.model.reported import Report
from lbsurv.numerics.autodiff import Array
from lbsurv.search.objective import Surface
from lbsurv.verdict.estimate import Estimate


@dataclass(frozen=True)
class Fit:
    """`published` reports a paper's parameters. `draws` are bootstrap values of theta, which give
    a least-squares fit its errors."""

    design: Design
    problem: Problem
    estimate: Estimate
    cov_type: str = "nonrobust"
    published: bool = False
    draws: Array | None = None

    @cached_property
    def report(self) -> Report:
        return Report(self.problem, self.published)

    @cached_property
    def surface(self) -> Surface:
        return Surface.of(self.problem, self.estimate.anchor, not self.problem.family.concave)

    @cached_property
    def log_jacobian(self) -> float:
        """The log-likelihood of log T less that of T."""
        data = self.problem.lifetimes
        return float(data.weight[data.exact] @ data.log_lower[data.exact])

    @property
    def llf(self) -> float:
        return self.estimate.llf_log_time - self.log_jacobian

    @cached_property
    def nobs(self) -> int:
        return self.problem.n_units

    @cached_property
    def n_events(self) -> int:
        return round(float(self.problem.units @ self.problem.lifetimes.event))

    @property
    def by_least_squares(self) -> bool:
        return self.problem.lifetimes.position is not None

    def require_likelihood(self, what: str) -> None:
        if self.by_least_squares:
            raise InputError(f"{what} needs a maximum-likelihood fit; refit with method='mle'.")


def information_criteria(llf: float, k: int, n: int) -> dict[str, float]:
    aic = 2 * k - 2 * llf
    return {
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf,
        "bic": float(k * np.log(n) - 2 * llf),
        "hqic": float(2 * k * np.log(np.log(n)) - 2 * llf) if n > 1 else np.nan,
    }
