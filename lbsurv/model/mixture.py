"""Several fitted models as one law, which predictions and diagnostics treat like any other."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.families.family import Family, Shapes
from lbsurv.families.law import Law
from lbsurv.families.wrappers import finite_log_density
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array, Value, logaddexp

_WEIGHT = "(weight)"


@dataclass(frozen=True, repr=False, eq=False)
class MixtureFamily(Family):
    """Its shapes are each member's location, log weight and shapes, under the member's number."""

    members: tuple[Family, ...] = ()

    @property
    def cure_type(self) -> str | None:
        """A member without cure says nothing about the share, so then there is none to report."""
        return "averaged" if all(member.cure_type for member in self.members) else None

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        laws = [
            family.law(
                centred_log_t - shapes[f"{i} {LOCATION}"],
                {key: shapes[f"{i} {key}"] for key in family.shapes},
            )
            for i, family in enumerate(self.members)
        ]

        def mixed(values: list[Value]) -> Value:
            return reduce(logaddexp, (v + shapes[f"{i} {_WEIGHT}"] for i, v in enumerate(values)))

        return Law(
            logit=lambda: mixed([w.log_cdf for w in laws]) - mixed([w.log_sf for w in laws]),
            log_density=lambda: mixed([finite_log_density(w) for w in laws]),
        )


@dataclass(frozen=True)
class Member:
    """`keys` says which of the mixture's formulas each of its own is."""

    weight: float
    problem: Problem
    keys: Mapping[str, str]
    where: slice

    def covariates(self, shared: Covariates) -> Covariates:
        return self.problem.arranged(
            Covariates(
                {own: shared.matrices[key] for own, key in self.keys.items()},
                {own: shared.columns[key] for own, key in self.keys.items()},
                shared.offset,
            )
        )


@dataclass(frozen=True)
class MixtureProblem(Problem):
    """Its theta is the members', end to end. It is evaluated, but never maximised."""

    members: tuple[Member, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [f"{i} {name}" for i, m in enumerate(self.members) for name in m.problem.names]

    def arranged(self, covariates: Covariates) -> Covariates:
        return covariates

    @np.errstate(all="ignore")
    def predictors(
        self, theta: Array, covariates: Covariates | None = None
    ) -> tuple[Array, dict[str, Value]]:
        covariates = self.covariates if covariates is None else covariates
        start, weights = self.lifetimes.log_entry.min(), []
        shapes: dict[str, Value] = {}
        for i, member in enumerate(self.members):
            problem = member.problem
            location, own = problem.predictors(
                theta[..., member.where], member.covariates(covariates)
            )
            shapes |= {f"{i} {key}": value for key, value in (own | {LOCATION: location}).items()}
            # Before the first entry the data say nothing, so the weights hold from then on.
            alive = (
                problem.family.law(start - location, own).log_sf if start > -np.inf else np.zeros(1)
            )
            weights.append(np.log(member.weight) - alive)
        total = reduce(logaddexp, weights)
        shapes |= {f"{i} {_WEIGHT}": weight - total for i, weight in enumerate(weights)}
        return np.zeros((*theta.shape[:-1], len(covariates))), shapes
