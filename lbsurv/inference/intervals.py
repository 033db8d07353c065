"""Confidence intervals and p-values for the parameters, and which method suits a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from lbsurv import policy
from lbsurv.caching import cached_property
from lbsurv.errors import listed, warn
from lbsurv.families.frailty import NO_VARIANCE, VARIANCE
from lbsurv.families.wrappers import CURE
from lbsurv.fitting.estimate import BOUNDARY, INTERIOR
from lbsurv.fitting.fit import Fit
from lbsurv.inference.bootstrap import percentiles
from lbsurv.inference.covariance import Covariance
from lbsurv.inference.few_failures import Posterior, has_few_failures
from lbsurv.inference.profile import Profile
from lbsurv.inference.region import MOST_CELLS_TO_PROFILE, Region
from lbsurv.model.reported import Reported
from lbsurv.numerics.autodiff import Array


def has_adjustments(fit: Fit) -> bool:
    """Whether it makes a difference to any error or interval that a fit `is_adjusted`."""
    return fit.has_flexible_slopes or has_few_failures(fit) or not fit.is_regular


@dataclass(frozen=True)
class Intervals:
    """Chooses and computes each parameter's interval: Wald, profile, posterior or percentile.

    It keeps the profiles and regions that it has computed.
    """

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
        return self.covariance.fit.reported.is_fixed

    @property
    def is_on_ridge(self) -> bool:
        """Whether the fit is at a boundary, other than a frailty variance of 0, which leaves the
        other parameters an ordinary maximum."""
        estimate = self.covariance.fit.estimate
        only_variance = estimate.at_boundary == (VARIANCE,) and estimate.theta[-1] < NO_VARIANCE
        return estimate.status == BOUNDARY and not only_variance

    @property
    def is_variance(self) -> Array:
        """Which reported parameter is the variance of a frailty, if that is free."""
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
        if not (self.is_on_ridge and affordable):
            return np.zeros(len(chosen), bool)
        if average := self.covariance.average:
            chosen &= ~average.is_slope | self.covariance.without_error(fit.reported)
        return chosen

    @property
    def has_averaged_slopes_on_ridge(self) -> bool:
        """Whether some coefficients are profiled, but none of the slopes that are averaged."""
        average = self.covariance.average
        if average is None or not average.is_slope.any():
            return False
        return bool(self.profiled.any() and not (self.profiled & average.is_slope).any())

    @property
    def _shapes(self) -> Array:
        """The family's own free parameters, where its likelihood can be far from quadratic."""
        fit = self.covariance.fit
        chosen = ~fit.reported.is_coefficient & ~self.is_fixed & ~self.is_variance
        if fit.problem.family.spline:
            return chosen & (np.array(fit.reported.names) == CURE)
        if fit.problem.without_frailty.has_one_maximum:
            return np.zeros(len(chosen), bool)
        return chosen

    @property
    def _linked_errors(self) -> Array:
        return self.covariance.plain.linked_errors(self.covariance.fit.reported)

    @property
    def _has_loose_family(self) -> bool:
        return not (self._linked_errors[self._shapes] < policy.LOOSE_ERROR).all()

    @property
    def has_loose_shape(self) -> bool:
        is_firm = (self._linked_errors[self.is_variance] < policy.LOOSE_VARIANCE).all()
        return self._has_loose_family or not is_firm

    @property
    def profiled_shapes(self) -> Array:
        """The shapes and the variance whose default interval comes from their profile."""
        fit = self.covariance.fit
        if not fit.is_regular or fit.by_least_squares:
            return np.zeros(len(fit.reported.names), bool)
        chosen = self.is_variance & ~(self._linked_errors < policy.LOOSE_ERROR / 2)
        affordable = len(fit.problem.lifetimes) * self._shapes.sum() <= MOST_CELLS_TO_PROFILE
        if affordable and self._has_loose_family:
            chosen |= self._shapes
        return chosen

    @cached_property
    def is_nearly_quadratic(self) -> bool:
        """Whether the information at the maximum shows all that the data leave open near it."""
        estimate = self.covariance.fit.estimate
        is_alone = estimate.status == INTERIOR and not estimate.rivals(policy.RIVAL_GAP)
        return is_alone and not self.has_loose_shape

    @cached_property
    def posterior(self) -> Posterior | None:
        """The source of small-sample limits, if the fit has them."""
        fit = self.covariance.fit
        return Posterior.of(fit) if fit.is_adjusted and has_few_failures(fit) else None

    @np.errstate(all="ignore")
    def by_posterior(self, reported: Reported, alpha: float) -> Array:
        """Return the posterior's small-sample limits (parameters, 2), on the natural scale."""
        fit = self.covariance.fit
        posterior = self.posterior
        assert posterior is not None
        centre = reported.linked(fit.theta)[0]
        ends = posterior.limits(lambda theta: reported.linked(theta)[0], centre, alpha)
        for key in fit.problem.family.thresholds:
            # The posterior has no mass at a threshold of 0, so the likelihood ratio decides on it.
            source = fit.problem.names_by_key[key][0]
            place, reported_place = (
                [each.source(name) for name in each.names].index(source)
                for each in (fit.reported, reported)
            )
            if self.by_profile([place], alpha)[place, 0] == 0:
                ends[0, reported_place] = -np.inf
        return reported.natural(ends).T

    def region(self, alpha: float) -> Region:
        if alpha not in self._regions:
            self._regions[alpha] = Region.of(self.covariance.plain, alpha)
        return self._regions[alpha]

    def by_profile(self, places: Sequence[int], alpha: float) -> Array:
        """Return profile-likelihood limits (parameters, 2), with NaN except at these places."""
        reported = self.covariance.fit.reported
        ends = np.full((len(reported.names), 2), np.nan)
        for i in places:
            name = reported.names[i]
            if not self.is_fixed[i] and self.covariance.fit.is_regular:
                if (name, alpha) not in self._ends:
                    self._ends[name, alpha] = self.profile(name).interval(alpha)
                ends[i] = reported.links[i].invert(self._ends[name, alpha])
        return ends

    def by_percentiles(self, draws: Array, alpha: float) -> Array:
        """Return the percentile limits (parameters, 2) of bootstrap draws of theta."""
        fit = self.covariance.fit
        ends = percentiles(fit.reported.params(draws), alpha).T
        is_withheld = self.covariance.without_error(fit.reported) | (not fit.is_regular)
        return np.where(is_withheld[:, None], np.nan, ends)

    def _by_delta_method(self, alpha: float) -> Array:
        covariance = self.covariance
        reported = covariance.fit.reported
        ends = covariance.wald_intervals(alpha)
        if covariance.average:
            chosen = reported.is_coefficient & ~covariance.without_error(reported)
            ends[chosen] = covariance.linear_limits(np.eye(len(ends))[chosen], alpha).T
        return ends

    def default(self, places: Sequence[int], alpha: float) -> Array:
        """Return limits (parameters, 2) by the method that suits each parameter.

        Only the rows at these `places` are to be read.
        """
        fit = self.covariance.fit
        if fit.draws is not None:
            return self.by_percentiles(fit.draws, alpha)
        ends = self._by_delta_method(alpha)
        profiled = self.profiled | self.profiled_shapes
        # A regression's coefficients keep Wald's intervals, but a lone intercept is just a scale.
        is_corrected = ~fit.reported.is_coefficient | (fit.reported.is_coefficient.sum() == 1)
        if is_corrected[list(places)].any() and self.posterior:
            ends[is_corrected] = self.by_posterior(fit.reported, alpha)[is_corrected]
            profiled = profiled & ~is_corrected
        by_profile = self.by_profile([i for i in places if profiled[i]], alpha)
        if self.covariance.average:
            # A profile follows the ridge, but it takes the family as true.
            lower = np.fmin(ends[:, 0], by_profile[:, 0])
            upper = np.fmax(ends[:, 1], by_profile[:, 1])
            hull = np.c_[lower, upper]
            by_profile[self.profiled] = hull[self.profiled]
        return np.where(profiled[:, None], by_profile, ends)

    @cached_property
    def z_values(self) -> Array:
        """The normal quantiles at which the default intervals reach 0. For a profile that is the
        signed root of the likelihood ratio. Only coefficients are tested."""
        covariance = self.covariance
        fit = covariance.fit
        z = np.full(len(fit.reported.names), np.nan)
        chosen = fit.reported.is_coefficient & ~covariance.without_error(fit.reported)
        if chosen.any():
            z[chosen] = covariance.linear_z(np.eye(len(z))[chosen])
        for i in np.flatnonzero(self.profiled):
            root = self.profile(fit.reported.names[i]).signed_root()
            if not (covariance.average and abs(z[i]) < abs(root)):
                z[i] = root
        return z

    @property
    def p_values(self) -> Array:
        """The two-sided p-values of the `z_values`."""
        return 2 * special.ndtr(-np.abs(self.z_values))

    @property
    def loose_shapes_are_wald(self) -> bool:
        """Whether there are too many rows to profile shapes that would need it."""
        return self._has_loose_family and not (self.profiled_shapes & self._shapes).any()

    def warn_if_too_narrow(self, ends: Array, places: Sequence[int], alpha: float) -> None:
        """Warn if limits that take the family as true are far narrower than the averaged ones."""
        if not (average := self.covariance.average):
            return
        names = self.covariance.fit.reported.names
        default = self._by_delta_method(alpha)
        is_narrow = np.diff(ends)[:, 0] < policy.FAR_NARROWER * np.diff(default)[:, 0]
        if narrow := [names[i] for i in places if average.is_slope[i] and is_narrow[i]]:
            warn(
                f"The interval for {listed(narrow)} is much shorter than the default one, "
                "which allows for a wrong family and for slopes that rest on a few events. Use "
                "method='auto'."
            )
