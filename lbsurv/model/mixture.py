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

_WEIGHT, _LEAST_SHARE = "(weight)", 1e-290


@dataclass(frozen=True, repr=False, eq=False)
class MixtureFamily(Family):
    """Its shapes are each member's location, log weight and shapes, under the member's number."""

    members: tuple[Family, ...] = ()
    # For repeated events it is the members' rates that are averaged.
    mixes_hazards: bool = False

    @property
    def cure_type(self) -> str | None:
        """A member without cure says nothing about the share, so then there is none to report."""
        return "averaged" if all(member.cure_type for member in self.members) else None

    def _parts(self, shapes: Shapes) -> list[Part]:
        return [
            (
                shapes[f"{i} {_WEIGHT}"],
                shapes[f"{i} {LOCATION}"],
                family,
                {
                    key: shapes[f"{i} {key}"]
                    for key in (*family.shapes, KNOWN_FRAILTY, MEAN_HAZARD, START, CARRIED)
                    if f"{i} {key}" in shapes
                },
            )
            for i, family in enumerate(self.members)
        ]

    def parts(self, shapes: Shapes) -> list[Part]:
        return [] if self.mixes_hazards else self._parts(shapes)

    def kinks(self, shapes: Shapes) -> Array:
        """Those that all rows share. The others each belong to one member, and so are slight."""
        shared = [f.kinks(own) + at for _, at, f, own in self._parts(shapes) if np.size(at) == 1]
        shared = [own for own in shared if len(own) == 1]
        return np.unique(np.hstack([np.zeros((1, 0)), *shared]).round(12))[None]

    def law(self, centred_log_t: Value, shapes: Shapes) -> Law:
        parts = self._parts(shapes)
        laws = [family.law(centred_log_t - at, own) for _, at, family, own in parts]

        def mixed(values: Iterable[Value]) -> Value:
            return reduce(logaddexp, (v + part[0] for v, part in zip(values, parts, strict=True)))

        if self.mixes_hazards:
            return Law(
                log_cumhazard=lambda: mixed(law.log_cumhazard for law in laws),
                log_hazard=lambda: mixed(law.log_hazard for law in laws),
            )

        def logit() -> Value:
            if not isinstance(centred_log_t, Variable):
                failed = alive = np.zeros(())
                for (log_weight, *_), law in zip(parts, laws, strict=True):
                    weight, (cdf, sf) = np.exp(log_weight), law._cdf_and_sf()
                    failed, alive = failed + weight * cdf, alive + weight * sf
                if np.all(np.minimum(failed, alive) > _LEAST_SHARE):
                    return np.log(failed / alive)
            return mixed(w.log_cdf for w in laws) - mixed(w.log_sf for w in laws)

        return Law(logit=logit, log_density=lambda: mixed(map(finite_log_density, laws)))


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
                extra_shapes=shared.extra_shapes,
            )
        )


@dataclass(frozen=True)
class MixtureProblem(Problem):
    """Its theta is the members', end to end. It is evaluated, but never maximised."""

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
        covariates = self.covariates if covariates is None else covariates
        start, weights = self.lifetimes.log_entry.min(), []
        start = -np.inf if self.repeating_unit is not None else start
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
