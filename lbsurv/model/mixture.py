"""Several fitted models as one law, which predictions and diagnostics treat like any other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.families.exposure import CARRIED, START
from lbsurv.families.family import Family, Part, Shapes
from lbsurv.families.frailty import KNOWN_FRAILTY, MEAN_HAZARD
from lbsurv.families.law import Law
from lbsurv.families.wrappers import finite_log_density
from lbsurv.model.problem import Problem
from lbsurv.numerics.autodiff import Array, Value, Variable, logaddexp

_WEIGHT = "(weight)"
# A smaller probability is about to underflow, and must be summed on the log scale.
_LEAST_SHARE = 1e-290


@dataclass(frozen=True, repr=False, eq=False)
class MixtureFamily(Family):
    """A finite mixture of families.

    Its shapes are each member's location, log weight and shapes, under the member's number.
    """

    members: tuple[Family, ...] = ()
    # For repeated events it is the members' rates that are averaged.
    mixes_hazards: bool = False

    @property
    def cure_type(self) -> str | None:
        """A member without cure says nothing about the share, so then there is none to report."""
        return "averaged" if all(member.cure_type for member in self.members) else None

    def _parts(self, shapes: Shapes) -> list[Part]:
        """Return each member's log weight, location, family and shapes."""
        parts: list[Part] = []
        for i, family in enumerate(self.members):
            keys = (*family.shapes, KNOWN_FRAILTY, MEAN_HAZARD, START, CARRIED)
            member_shapes = {key: shapes[f"{i} {key}"] for key in keys if f"{i} {key}" in shapes}
            parts.append(
                (shapes[f"{i} {_WEIGHT}"], shapes[f"{i} {LOCATION}"], family, member_shapes)
            )
        return parts

    def parts(self, shapes: Shapes) -> list[Part]:
        return [] if self.mixes_hazards else self._parts(shapes)

    def kinks(self, shapes: Shapes) -> Array:
        """Return the kinks that all rows share. Any other belongs to one member, and is slight."""
        shared = [np.zeros((1, 0))]
        for _, location, family, member_shapes in self._parts(shapes):
            if np.size(location) == 1:
                member_kinks = family.kinks(member_shapes) + location
                if len(member_kinks) == 1:
                    shared.append(member_kinks)
        return np.unique(np.hstack(shared).round(12))[None]

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        parts = self._parts(shapes)
        laws = [
            family.law(centred_log_t - location, member_shapes)
            for _, location, family, member_shapes in parts
        ]

        def mixed(values: Iterable[Value]) -> Value:
            return reduce(
                logaddexp, (value + part[0] for value, part in zip(values, parts, strict=True))
            )

        if self.mixes_hazards:
            return Law(
                log_cumhazard=lambda: mixed(law.log_cumhazard for law in laws),
                log_hazard=lambda: mixed(law.log_hazard for law in laws),
            )

        def logit() -> Value:
            if not isinstance(centred_log_t, Variable):
                # Without derivatives, plain sums are faster than sums on the log scale.
                failed = alive = np.zeros(())
                for (log_weight, *_), law in zip(parts, laws, strict=True):
                    weight = np.exp(log_weight)
                    cdf, sf = law._cdf_and_sf()
                    failed, alive = failed + weight * cdf, alive + weight * sf
                if np.all(np.minimum(failed, alive) > _LEAST_SHARE):
                    return np.log(failed / alive)
            return mixed(law.log_cdf for law in laws) - mixed(law.log_sf for law in laws)

        return Law(logit=logit, log_density=lambda: mixed(map(finite_log_density, laws)))


@dataclass(frozen=True)
class Member:
    """One model of a mixture.

    `keys` takes each of its formulas' keys to the mixture's, and `where` is its part of theta.
    """

    weight: float
    problem: Problem
    keys: Mapping[str, str]
    where: slice

    def covariates(self, shared: Covariates) -> Covariates:
        return self.problem.arranged(
            Covariates(
                {member_key: shared.matrices[key] for member_key, key in self.keys.items()},
                {member_key: shared.columns[key] for member_key, key in self.keys.items()},
                shared.offset,
                extra_shapes=shared.extra_shapes,
            )
        )


@dataclass(frozen=True)
class MixtureProblem(Problem):
    """A mixture's problem, which is evaluated but never maximised. Its theta is the members',
    end to end."""

    members: tuple[Member, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [f"{i} {name}" for i, m in enumerate(self.members) for name in m.problem.names]

    @property
    def has_frailty(self) -> bool:
        return any(member.problem.has_frailty for member in self.members)

    def arranged(self, covariates: Covariates) -> Covariates:
        return covariates

    @np.errstate(all="ignore")
    def predictors(
        self, theta: Array, covariates: Covariates | None = None
    ) -> tuple[Array, dict[str, Value]]:
        if covariates is None:
            covariates = self.covariates
        first_entry = self.lifetimes.log_entry.min() if self.repeating_unit is None else -np.inf
        shapes: dict[str, Value] = {}
        log_weights = []
        for i, member in enumerate(self.members):
            problem = member.problem
            location, member_shapes = problem.predictors(
                theta[..., member.where], member.covariates(covariates)
            )
            for key, value in (member_shapes | {LOCATION: location}).items():
                shapes[f"{i} {key}"] = value
            # Before the first entry the data say nothing, so the weights hold from then on.
            if first_entry > -np.inf:
                log_sf = problem.family.law(first_entry - location, member_shapes).log_sf
            else:
                log_sf = np.zeros(1)
            log_weights.append(np.log(member.weight) - log_sf)
        log_total = reduce(logaddexp, log_weights)
        for i, log_weight in enumerate(log_weights):
            shapes[f"{i} {_WEIGHT}"] = log_weight - log_total
        return np.zeros((*theta.shape[:-1], len(covariates))), shapes
