"""An average of fits: the members' weights, their mixture, and the doubts that they share."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.caching import cached_property
from lbsurv.design.covariates import LOCATION, Covariates
from lbsurv.design.design import Design
from lbsurv.design.lifetimes import Lifetimes
from lbsurv.errors import listed
from lbsurv.families.baselines import weibull
from lbsurv.fitting.cautions import GRAVE_CHECKS
from lbsurv.fitting.estimate import INTERIOR
from lbsurv.fitting.fit import Fit, FittedModel, Refit
from lbsurv.fitting.run import solve
from lbsurv.model.mixture import Member, MixtureFamily, MixtureProblem
from lbsurv.model.posterior import row_log_likelihoods
from lbsurv.model.problem import slices_of
from lbsurv.model.ties import gain_from_ties
from lbsurv.notes import Note
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.tiles import slices
from lbsurv.search.refits import PARAMETER_TOLERANCE, Refits

AVERAGE = "average"
_LEAST_WEIGHT = 1e-12
# A lighter member keeps its estimate when the average is refitted.
_LEAST_WEIGHT_REFITTED = 0.02
# The doubts of a lighter member are not passed on.
_LEAST_WEIGHT_FOR_DOUBTS = 0.01
# A member lighter than this cannot move a limit by much, and is not worth its evaluations.
_LEAST_WEIGHT_FOR_LIMITS = 1e-3
# The tolerance of a refit is loosened no further for members lighter than this.
_LIGHT = 0.05
_ROWS_AT_ONCE = 20_000


def member_weights(
    fits: Mapping[str, Fit], priors: Mapping[str, float]
) -> tuple[dict[str, float], bool]:
    """Return Akaike weights, and whether the likelihoods had to be corrected for tied times.

    A member's weight is proportional to prior * exp(-AIC / policy.AIC_SCALE).
    """
    unit = next(iter(fits.values())).problem.weight_per_unit
    aic = np.array([2 * (fit.n_parameters - fit.llf / unit) for fit in fits.values()])
    gains = np.array([gain_from_ties(f.problem, f.estimate.theta) for f in fits.values()]) / unit
    has_ties = bool(np.ptp(np.r_[gains, 0.0]) > policy.MATERIAL_GAIN_FROM_TIES)
    if has_ties:
        aic += 2 * gains
    log_weights = np.log([priors.get(name, 1.0) for name in fits]) - aic / policy.AIC_SCALE
    # A member with next to no weight still keeps an outcome from being ruled out.
    weights = np.maximum(special.softmax(log_weights), _LEAST_WEIGHT)
    return dict(zip(fits, (weights / weights.sum()).tolist(), strict=True)), has_ties


@dataclass(frozen=True)
class _MemberRefitter:
    """Refits an average to a batch of samples.

    The weights stay, as does the estimate of a member of little weight or of one whose refit fails.
    """

    theta: Array
    refitters: Sequence[tuple[Member, Refit]]

    def __call__(
        self, samples: Lifetimes, rows: Array, tolerance: float = PARAMETER_TOLERANCE
    ) -> Refits:
        count = len(samples.log_lower)
        theta = np.tile(self.theta, (count, 1))
        failed_weight = np.zeros(count)
        for member, refitter in self.refitters:
            # What a member leaves ungained moves the mixture only in proportion to its weight.
            refits = refitter(samples, rows, tolerance / max(member.weight, _LIGHT))
            usable = refits.converged & ~refits.degenerate
            theta[usable, member.where] = refits.theta[usable]
            failed_weight[~usable] += member.weight
        return Refits(theta, converged=failed_weight < 0.5, degenerate=np.zeros(count, bool))


@dataclass(frozen=True)
class AveragedFit(FittedModel):
    """A model average, whose law is the mixture of its members' laws.

    The members' parameters stand end to end in its theta. `design` has every member's formulas.
    `left_out` says why some models take no part.
    """

    problem: MixtureProblem
    _fits: Mapping[str, Fit]
    left_out: Mapping[str, Note]
    # The options given for all members, if they are the usual ones.
    shared: Mapping[str, Any] | None = None
    # The members that were shrunk only because many units outlive the last failure.
    steadied: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        design: Design,
        fits: Mapping[str, Fit],
        weights: Mapping[str, float],
        left_out: Mapping[str, Note],
    ) -> Self:
        places = slices_of({name: len(fit.problem.names) for name, fit in fits.items()})
        key_of = {text: key for key, text in design.specification.ancillary.items()}
        members = []
        for name, fit in fits.items():
            keys = {LOCATION: LOCATION}
            for key, text in fit.design.specification.ancillary.items():
                keys[key] = key_of[text]
            members.append(Member(weights[name], fit.problem, keys, places[name]))
        first = next(iter(fits.values()))
        # Only a mixture's law is ever read, so any formula will do.
        family = MixtureFamily(
            AVERAGE,
            weibull.formula,
            (),
            "",
            None,
            members=tuple(m.problem.family for m in members),
            mixes_hazards=design.specification.recurrent,
        )
        problem = MixtureProblem(
            family,
            design.lifetimes,
            design.covariates,
            weights=design.weights,
            subject=first.problem.subject,
            repeating_unit=design.repeating_units,
            members=tuple(members),
        )
        return cls(design, problem, fits, left_out)

    @cached_property
    def theta(self) -> Array:
        return np.concatenate([fit.theta for fit in self.fits.values()])

    @property
    def fits(self) -> Mapping[str, Fit]:
        return self._fits

    @cached_property
    def weights(self) -> Mapping[str, float]:
        return {name: member.weight for name, member in self._layouts.items()}

    @property
    def description(self) -> str:
        return f"an average of {len(self.fits)} survival models"

    @property
    def has_own_parameters(self) -> bool:
        return False

    @property
    def to_compare(self) -> dict[str, FittedModel]:
        heaviest = sorted(self.weights, key=lambda name: -self.weights[name])
        named = [name for name in heaviest if self.weights[name] > _LEAST_WEIGHT_FOR_LIMITS]
        return {AVERAGE: self, **{name: self.fits[name] for name in named}}

    def of_member(self, name: str, covariates: Covariates) -> tuple[slice, Covariates]:
        member = self._layouts[name]
        return member.where, member.covariates(covariates)

    def undetermined(self, covariates: Covariates) -> Array:
        """Return no rows, since a group without events makes every member shrunk."""
        return np.zeros(len(covariates), bool)

    @cached_property
    def llf(self) -> float:
        """The mixture's log-likelihood, which takes a pass of every member over the rows."""
        problem = self.problem
        total = 0.0
        at_once = len(problem.lifetimes) if problem.has_frailty else _ROWS_AT_ONCE
        for rows in slices(len(problem.lifetimes), at_once):
            covariates = problem.covariates.take(rows)
            data = problem.lifetimes.take(rows)
            total += float(data.weight @ row_log_likelihoods(problem, self.theta, covariates, data))
        return total - self.log_jacobian

    @cached_property
    def for_limits(self) -> "AveragedFit":
        """The average without the shrinking of its `steadied` members.

        That shrinking makes a better guess of what lies beyond the data, but it is no evidence, and
        so must not narrow an interval.
        """
        if not self.steadied:
            return self
        fits = dict(self.fits)
        for name in self.steadied:
            shrunk = fits[name]
            # A group without events still needs its pseudo-rows to have an estimate.
            strength = 1.0 if shrunk.pseudo and shrunk.pseudo.has_half_events else 0.0
            options = replace(shrunk.options, shrink=strength, short_search=True)
            plain = solve(shrunk.design, shrunk.problem, options)
            fits[name] = plain if plain.is_regular else shrunk
        return AveragedFit.of(self.design, fits, member_weights(fits, {})[0], self.left_out)

    def abridged(self, count: int) -> "AveragedFit":
        """Return an average of at most so many members that stand for all.

        They are a systematic sample: those at even steps through the weight, from the fewest
        parameters to the most.
        """
        names = sorted(self.fits, key=lambda name: (self.fits[name].n_parameters, name))
        weights = np.array([self.weights[name] for name in names])
        if len(names) <= count:
            return self
        steps = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
        shares = {names[i]: n / count for i, n in Counter(steps.tolist()).items()}
        return AveragedFit.of(self.design, {name: self.fits[name] for name in shares}, shares, {})

    @property
    def _layouts(self) -> dict[str, Member]:
        """Where each member's parameters and covariates are among the mixture's."""
        return dict(zip(self.fits, self.problem.members, strict=True))

    @property
    def n_parameters(self) -> float:
        mean = sum(weight * member.n_parameters for weight, member in self.members)
        return mean if self.design.has_penalised_terms else round(mean)

    def refitter(self) -> Refit:
        pairs = zip(self._layouts.values(), self.fits.values(), strict=True)
        heavy = [(m, fit.refitter()) for m, fit in pairs if m.weight >= _LEAST_WEIGHT_REFITTED]
        return _MemberRefitter(self.theta, heavy)


def heavy_members(fit: FittedModel) -> tuple[Array, list[str]]:
    """Return the weights, scaled to add up to 1, and names of the members that can move a limit."""
    names = [name for name, weight in fit.weights.items() if weight >= _LEAST_WEIGHT_FOR_LIMITS]
    weights = np.array([fit.weights[name] for name in names])
    return weights / weights.sum(), names


def shared_doubt(
    fit: AveragedFit, doubt_of: Callable[[Fit], Note | None], least_weight: float
) -> Note | None:
    """The heaviest member's note, if the members that have one weigh enough together."""
    heaviest = sorted(fit.weights, key=lambda name: -fit.weights[name])
    doubts = {
        name: doubt
        for name in heaviest
        if fit.weights[name] > _LEAST_WEIGHT_FOR_DOUBTS and (doubt := doubt_of(fit.fits[name]))
    }
    weight = sum(fit.weights[name] for name in doubts)
    if weight < least_weight:
        return None
    first = next(iter(doubts))
    whose = f"Of {first}: " if len(doubts) > 1 else ""
    return doubts[first].opening_with(
        f"{weight:.0%} of the weight is on {listed(doubts, 3)}. {whose}"
    )


def _status_of(member: Fit) -> Note | None:
    """Return the note on a member's status, without a remedy, since the user did not choose it."""
    if member.estimate.status == INTERIOR:
        return None
    return replace(member.estimate.explanation, remedy="")


def _status_if_undetermined(member: Fit) -> Note | None:
    return _status_of(member) if member.estimate.undetermined_directions.size else None


def members_cautions(fit: AveragedFit, least_weight: float) -> list[Note]:
    """What the members would have said by themselves, the gravest first. A boundary harms no
    prediction, unless it leaves something undetermined or nearly all members share it."""
    status = shared_doubt(fit, _status_if_undetermined, least_weight)
    if status is None:
        status = shared_doubt(fit, _status_of, policy.NEARLY_ALL_WEIGHT)
    cautions = [shared_doubt(fit, check, least_weight) for check in GRAVE_CHECKS]
    return [note for note in (status, *cautions) if note]
