"""Confidence intervals and p-values for the parameters, and which method suits a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.families.frailty import NO_VARIANCE, VARIANCE
from lbsurv.families.wrappers import CURE
from lbsurv.inference.bootstrap import percentiles
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.likelihood_ratio import excess_share
from lbsurv.inference.profile import Profile
from lbsurv.inference.region import MOST_CELLS_TO_PROFILE, Region
from lbsurv.numerics.autodiff import Array
from lbsurv.verdict.estimate import BOUNDARY, INTERIOR, REGULAR

# With errors below this on their link scales, a family's parameters have good Wald intervals.
_LOOSE_ERROR = 0.1
# With less than this, a normal law for the log of a frailty's variance will do in predictions.
_LOOSE_VARIANCE = 0.3
_RIVAL_GAP = 2.0


@dataclass(frozen=True)
class Intervals:
    """Keeps the profiles and regions that it has computed."""

    covariance: Covariance
    _profiles: dict[str, Profile] = field(default_factory=dict)
    _ends: dict[tuple[str, float], Array] = field(default_factory=dict)
    _regions: dict[float, Region] = field(default_factory=dict)

    def profile(self, name: str) -> Profile:
        if name not in self._profiles:
            self._profiles[name] = Profile(self.covariance, name)
        return self._profiles[name]

    @property
    def is_fixed(self) -> Array:
        problem, reported = self.covariance.fit.problem, self.covariance.fit.reported
        return problem.is_fixed[
            [problem.names.index(reported.source(name)) for name in reported.names]
        ]

    @property
    def _is_on_ridge(self) -> bool:
        """A variance of 0 leaves the other parameters an ordinary maximum."""
        estimate = self.covariance.fit.estimate
        only_variance = estimate.at_limit == (VARIANCE,) and estimate.theta[-1] < NO_VARIANCE
        return estimate.status == BOUNDARY and not only_variance

    @property
    def _variance(self) -> Array:
        """Marks a frailty's, if it is free."""
        fit = self.covariance.fit
        is_last = np.arange(len(fit.reported.names)) == len(fit.reported.names) - 1
        return is_last & ~self.is_fixed & fit.problem.has_frailty

    @property
    def profiled(self) -> Array:
        """The coefficients whose default interval and p-value come from their profile."""
        fit = self.covariance.fit
        chosen = fit.reported.is_coefficient & ~self.is_fixed
        if fit.problem.priors:
            chosen &= ~fit.problem.is_penalised
        affordable = len(fit.problem.lifetimes) * chosen.sum() <= MOST_CELLS_TO_PROFILE
        # A spike that pins the coefficients narrows their profiles just as falsely.
        return chosen & (self._is_on_ridge and affordable and not fit.estimate.widening.size)

    @property
    def _shapes(self) -> Array:
        """The family's own free parameters, where its likelihood can be far from quadratic."""
        fit = self.covariance.fit
        chosen = ~fit.reported.is_coefficient & ~self.is_fixed & ~self._variance
        if fit.problem.family.spline:
            return chosen & (np.array(fit.reported.names) == CURE)
        return chosen & (not fit.problem.without_frailty.has_one_maximum)

    @property
    def _linked_errors(self) -> Array:
        return self.covariance.linked_errors(self.covariance.fit.reported)

    @property
    def _has_loose_family(self) -> bool:
        return not (self._linked_errors[self._shapes] < _LOOSE_ERROR).all()

    @property
    def has_loose_shape(self) -> bool:
        is_firm = (self._linked_errors[self._variance] < _LOOSE_VARIANCE).all()
        return self._has_loose_family or not is_firm

    @property
    def profiled_shapes(self) -> Array:
        fit = self.covariance.fit
        affordable = len(fit.problem.lifetimes) * self._shapes.sum() <= MOST_CELLS_TO_PROFILE
        is_regular = fit.estimate.status in REGULAR and not fit.by_least_squares
        variance = self._variance & ~(self._linked_errors < _LOOSE_ERROR / 2)
        return (self._shapes & (affordable and self._has_loose_family) | variance) & is_regular

    @cached_property
    def is_nearly_quadratic(self) -> bool:
        """Whether the information at the maximum shows all that the data leave open near it."""
        estimate = self.covariance.fit.estimate
        is_alone = estimate.status == INTERIOR and not estimate.rivals(_RIVAL_GAP)
        return is_alone and not self.has_loose_shape

    def region(self, alpha: float) -> Region:
        if alpha not in self._regions:
            self._regions[alpha] = Region.of(self.covariance, alpha)
        return self._regions[alpha]

    def by_profile(self, places: Sequence[int], alpha: float) -> Array:
        reported = self.covariance.fit.reported
        ends = np.full((len(reported.names), 2), np.nan)
        for i in places:
            name = reported.names[i]
            if not self.is_fixed[i]:
                if (name, alpha) not in self._ends:
                    self._ends[name, alpha] = self.profile(name).interval(alpha)
                ends[i] = reported.links[i].invert(self._ends[name, alpha])
        return ends

    def by_percentiles(self, draws: Array, alpha: float) -> Array:
        fit = self.covariance.fit
        ends = percentiles(fit.reported.params(draws), alpha).T
        return np.where(self.covariance.without_error(fit.reported)[:, None], np.nan, ends)

    def default(self, places: Sequence[int], alpha: float) -> Array:
        if (draws := self.covariance.fit.draws) is not None:
            return self.by_percentiles(draws, alpha)
        profiled = self.profiled | self.profiled_shapes
        by_profile = self.by_profile([i for i in places if profiled[i]], alpha)
        return np.where(profiled[:, None], by_profile, self.covariance.wald_intervals(alpha))

    @cached_property
    def z_values(self) -> Array:
        """Wald's z or, where the interval is a profile's, the signed root of the likelihood ratio.
        Only coefficients are tested against 0."""
        fit = self.covariance.fit
        z = fit.reported.linked(fit.estimate.theta)[0] / self.covariance.linked_errors(fit.reported)
        for i in np.flatnonzero(self.profiled):
            z[i] = self.profile(fit.reported.names[i]).signed_root()
        return np.where(fit.reported.is_coefficient, z, np.nan)

    def method_note(self) -> str:
        note = self._coefficients_note()
        if (self.profiled_shapes & self._variance).any():
            note += f" {VARIANCE} has a profile-likelihood interval."
        if (self.profiled_shapes & self._shapes).any():
            return f"{note} The family's parameters have profile-likelihood intervals."
        if self._has_loose_family and not note and self.covariance.fit.estimate.status in REGULAR:
            return (
                "On so many rows, intervals are Wald's; for a shape use conf_int(method='profile')."
            )
        return note

    def _coefficients_note(self) -> str:
        fit = self.covariance.fit
        if fit.draws is not None:
            return f"Errors and percentile intervals are from {len(fit.draws)} bootstrap samples."
        if self.profiled.any():
            scaled = (
                ""
                if fit.cov_type == "nonrobust"
                else ", scaled by the ratio of robust to model variance"
            )
            return (
                "To allow for the ridge, the coefficients' intervals are profile-likelihood "
                f"intervals, and z is the signed root of the likelihood ratio{scaled}; an infinite "
                "end never closes. Standard errors hold the parameters at a limit fixed."
            )
        is_handled = fit.estimate.widening.size or self.profiled_shapes.any()
        if self._is_on_ridge and not is_handled:
            return (
                "Errors and intervals hold the parameters at a limit fixed, so they may be too "
                "narrow; conf_int(method='profile') allows for the ridge."
            )
        if fit.design.covariate_names and excess_share(fit, fit.problem.n_free - 0.5):
            return (
                "The sample is small for so many parameters, so these intervals are too narrow "
                "and these p-values too small. lr_test corrects for that."
            )
        return ""
