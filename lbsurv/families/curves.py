"""Hazards, quantiles, tail weights and survival integrals of a law, for one or many rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lbsurv.families.family import Family, Part, Shapes
from lbsurv.families.frailty import KNOWN_FRAILTY, VARIANCE
from lbsurv.families.law import Law
from lbsurv.families.survival_integrals import log_integrals
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of, where
from lbsurv.numerics.logspace import log1mexp
from lbsurv.numerics.quadrature import TOLERANCE
from lbsurv.numerics.roots import invert_increasing
from lbsurv.numerics.tiles import side_by_side

# Beyond this cumulative hazard, log f - log S has lost too many digits.
_LOG_FAR = float(np.log(1e3))
# A share that is exactly 0 is stored as a log of -1e30, so a log total hazard above this
# counts as infinite.
_LOG_ENDLESS = 60.0
# Beyond this cumulative hazard, the hazard is constant over the little life that is left.
_ALL_BUT_DEAD = 1e8
# The shape that holds the x by which a row had to fail.
_RIGHT_TRUNCATION = "(right truncation)"


def _right_truncated_law(law_with: Callable[[Value, Shapes], Law], x: Value, shapes: Shapes) -> Law:
    """Return the law with the cdf F(x) / F(r), where r is the right truncation in the shapes."""
    truncation = shapes[_RIGHT_TRUNCATION]
    is_truncated = np.isfinite(truncation)
    base = law_with(x, shapes)
    at_truncation = law_with(np.where(is_truncated, truncation, 0.0), shapes)
    log_share = np.where(is_truncated, at_truncation.log_cdf, 0.0)
    log_odds_ratio = where(is_truncated, base.logit - at_truncation.logit, -np.inf)
    is_beyond = value_of(log_odds_ratio) >= 0
    logit = base.logit - log_share - log1mexp(where(is_beyond, -1.0, log_odds_ratio))
    return Law(
        logit=where(is_beyond, np.inf, logit),
        log_density=lambda: where(is_beyond, -np.inf, base.log_density - log_share),
    )


def _no_kinks(shapes: Shapes) -> Array:
    return np.zeros((1, 0))


@dataclass(frozen=True)
class Curves:
    """The law of x = log t - location at some shapes, with the functions that follow from it.

    `law_with` returns the law at an x and shapes. `shapes` are numbers, or arrays that broadcast
    with x. `kinks_with` returns the x at which the law is not smooth, as far as they are known, in
    an array with one row or with one for each row of the shapes.
    """

    law_with: Callable[[Value, Shapes], Law]
    shapes: Shapes
    kinks_with: Callable[[Shapes], Array] = _no_kinks
    family: Family | None = None

    @classmethod
    def of(cls, family: Family, shapes: Shapes) -> Self:
        """Return the curves of a family. A shape with only one value becomes a scalar."""
        squeezed = {
            key: np.reshape(value, ())[()] if np.size(value) == 1 else value
            for key, value in shapes.items()
        }
        return cls(family.law, squeezed, family.kinks, family)

    @property
    def kinks(self) -> Array:
        """The x at which the law is not smooth."""
        return self.kinks_with(self.shapes)

    def take(self, rows: Array | slice) -> Self:
        """Return the curves of some of the rows."""
        shapes = {k: v[rows] if np.ndim(v) else v for k, v in self.shapes.items()}
        return replace(self, shapes=shapes)

    def below(self, truncation: Array) -> Self:
        """Return the curves given failure by the right truncation, an x that may be infinite."""
        law_with = partial(_right_truncated_law, self.law_with)
        return type(self)(law_with, {**self.shapes, _RIGHT_TRUNCATION: truncation})

    @property
    def _varying(self) -> dict[str, Array]:
        """The shapes that are arrays."""
        return {key: value for key, value in self.shapes.items() if np.ndim(value)}

    def law(self, x: Value, *varying: Array) -> Law:
        """Return the law at x.

        `varying` replaces the shapes that are arrays, for routines that drop finished rows.
        """
        replaced = dict(zip(self._varying, varying, strict=False))
        return self.law_with(x, {**self.shapes, **replaced})

    @np.errstate(all="ignore")
    def read(self, attribute: str, x: Array) -> Array:
        """Return one of the law's attributes, such as "log_sf", at x."""
        return np.asarray(getattr(self.law(np.asarray(x, float)), attribute))

    @np.errstate(all="ignore")
    def slope(self, attribute: str, x: Array) -> Array:
        """Return the exact derivative by x of one of the law's attributes."""
        x, *varying = np.broadcast_arrays(np.asarray(x, float), *self._varying.values())
        variable = Variable(x.reshape(1, -1))
        law = self.law(variable, *(shape.reshape(1, -1) for shape in varying))
        output = getattr(law, attribute)
        derivatives = Derivatives(output, np.ones((1, x.size)), second=False, absorb=True)
        slope = derivatives.first(variable)
        if slope is None:
            return np.zeros(x.shape)
        return slope.reshape(x.shape)

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        """Return log(t f(t)), which is -inf and not NaN where a tail has overflowed."""
        law = self.law(np.asarray(x, float))
        density = np.asarray(law.log_density)
        # Where a tail's log has overflowed, so has the density's.
        if np.isnan(density).any():
            has_overflowed = np.isnan(density) & ~np.isnan(x) & ~(np.abs(law.logit) < 1e300)
            density = np.where(has_overflowed, -np.inf, density)
        return density

    @np.errstate(all="ignore")
    def log_hazard(self, x: Array, reverse: bool = False) -> Array:
        """Return log(t h(t)), which stays exact however far out x lies.

        With `reverse`, it is that of the reversed hazard, log(t f(t) / F(t)).
        """
        law = self.law(np.asarray(x, float))
        attribute = "log_reversed_cumhazard" if reverse else "log_cumhazard"
        log_total = getattr(law, attribute)
        direct = law.log_density - law.log_cdf if reverse else law.log_hazard
        is_far = log_total > _LOG_FAR
        if not np.any(is_far):
            return np.where(np.isnan(direct) & (log_total == -np.inf), -np.inf, direct)
        # Far out, the hazard is taken as H times the derivative of log H.
        from_slope = log_total + np.log(np.abs(self.slope(attribute, x)))
        far = np.where(log_total == np.inf, np.inf, from_slope)
        near = np.where(log_total == -np.inf, -np.inf, direct)
        return np.where(is_far, far, near)

    def solve(self, attribute: str, target: Array) -> Array:
        """Return the x at which the attribute, "logit" or "log_cumhazard", takes these values."""
        return invert_increasing(
            lambda x, *varying: getattr(self.law(x, *varying), attribute),
            target,
            *self._varying.values(),
        )

    @np.errstate(all="ignore")
    def tail_index(self, upper: bool) -> Array:
        """Return the tail index: the c for which S falls like t^-c, or near 0, F like t^c.

        `upper` chooses the first. The index is huge or inf for a tail lighter than any power.
        """
        far = 1e15
        if upper:
            log_total = self.read("log_cumhazard", np.array(far))
        else:
            log_total = self.read("log_reversed_cumhazard", np.array(-far))
        return np.nan_to_num(np.exp(log_total) / far, nan=np.inf, posinf=np.inf)

    @np.errstate(all="ignore")
    def log_total_hazard(self) -> Array:
        """Return log H at infinity, which is finite if some units never fail."""
        near = self.read("log_cumhazard", np.array(1e12))
        far = self.read("log_cumhazard", np.array(1e15))
        total = np.where((far == near) & (far < _LOG_ENDLESS), far, np.inf)
        if not (self.family and self.family.cure_type and (total == np.inf).any()):
            return total
        # A frailty can slow the fall to the cured share beyond any float, but does not end it.
        typical = {
            key.replace(VARIANCE, KNOWN_FRAILTY): 0.0 for key in self.shapes if VARIANCE in key
        }
        at_typical_frailty = Curves(self.law_with, {**typical, **self.shapes}).log_total_hazard()
        return np.where(total == np.inf, at_typical_frailty, total)

    def has_moment(self, order: float) -> Array:
        """Return whether E[T^order] is finite, judging by the tail index."""
        return self.tail_index(order > 0) > abs(order) * (1 + 1e-9)

    @np.errstate(all="ignore")
    def limiting_hazard(self, upper: bool) -> float:
        """Return the limit of H / e^x, and so of the hazard, at t = inf if `upper`, or at t = 0."""
        direction = 1.0 if upper else -1.0
        # Each row is three equally spaced points, and the farthest row comes first.
        x = direction * np.array([1e5, 1e4, 600.0, 200.0])[:, None] * [1 / 3, 2 / 3, 1]
        log_ratios = self.read("log_cumhazard", x) - x
        finite_rows = log_ratios[np.isfinite(log_ratios).all(1)]
        if len(finite_rows) == 0:
            return np.inf if upper else 0.0
        # The farthest three points at which nothing has overflowed.
        near, middle, far = finite_rows[0]
        is_converging = abs(far - middle) < max(1e-8, 0.5 * abs(middle - near))
        if is_converging:
            return float(np.exp(far))
        return np.inf if far > middle else 0.0

    def _log_sf_at(self, start: Array) -> Array:
        """Return log S at each start, which may be -inf."""
        if (start == -np.inf).all():
            return np.zeros((1, 1))
        return np.where(start == -np.inf, 0.0, self.read("log_sf", start))

    @np.errstate(all="ignore")
    def log_survival_integral(
        self, start: Array, ends: Array, tolerance: float = TOLERANCE
    ) -> Array:
        """Return the log of the integral of e^x S(x) / S(start) dx from `start` to each end.

        This is the restricted mean residual life, in the time unit exp(location). `start` has the
        shape (rows or 1, 1), and `ends` the shape (rows or 1, points).
        """
        parts = self.family.parts(self.shapes) if self.family else []
        if parts:
            return _log_integral_of_mixture(parts, start, ends, tolerance)
        if len(ends) > 1 and len(start) == 1 and not self._varying:
            # The rows share one curve, so one integration serves all their ends.
            in_one_row = self.log_survival_integral(start, ends.reshape(1, -1), tolerance)
            return in_one_row.reshape(ends.shape)
        return self._log_integral_by_quadrature(start, ends, tolerance)

    def _log_integral_by_quadrature(self, start: Array, ends: Array, tolerance: float) -> Array:
        """Return `log_survival_integral` for a law that is not a model average."""
        log_sf_start = self._log_sf_at(start)
        cuts = self.kinks
        diverges: Value = False
        if (ends == np.inf).any():
            diverges = (ends == np.inf) & ~self.has_moment(1.0)

        is_all_but_dead = log_sf_start < -_ALL_BUT_DEAD
        at_constant_hazard: Value = np.nan
        starts_in_tail = log_sf_start < -1
        if starts_in_tail.any():
            # Survival may fall steeply from such a start, so the hazard there places more cuts.
            log_rate = self.log_hazard(np.where(np.isfinite(start), start, 0.0))
            steps = np.exp(-log_rate) * np.array([3.0, 10.0, 30.0])
            cuts = side_by_side(cuts, np.where(starts_in_tail, start + steps, np.nan))
            further_cumhazard = np.exp(log_rate) * np.expm1(np.maximum(ends - start, 0.0))
            at_constant_hazard = start - log_rate + np.log(-np.expm1(-further_cumhazard))

        is_skipped = diverges | is_all_but_dead
        if np.any(is_skipped):
            ends = np.where(is_skipped, start, ends)
        log_areas = log_integrals(
            lambda x: self.read("log_sf", x) - log_sf_start,
            start,
            ends,
            cuts,
            # A difference of two large cumulative hazards is mostly rounding error.
            np.fmax(tolerance, -1e-13 * log_sf_start),
        )
        log_areas = np.where(is_all_but_dead, at_constant_hazard, log_areas)
        return np.where(diverges, np.inf, log_areas)


def _log_integral_of_mixture(
    parts: list[Part], start: Array, ends: Array, tolerance: float
) -> Array:
    """Return `Curves.log_survival_integral` for a mixture.

    It is the mean of the components' integrals, weighted by their shares of those who are alive at
    the start.
    """
    log_alive: Value = -np.inf
    log_total: Value = -np.inf
    for log_weight, location, family, shapes in parts:
        curves = Curves.of(family, shapes)
        centred_start = start if (start == -np.inf).all() else start - location
        log_share = log_weight + curves._log_sf_at(centred_start)
        centred_log_area = curves.log_survival_integral(centred_start, ends - location, tolerance)
        log_area = centred_log_area + location
        log_term = np.where(log_share == -np.inf, -np.inf, log_share + log_area)
        log_total = np.logaddexp(log_total, log_term)
        log_alive = np.logaddexp(log_alive, log_share)
    return log_total - log_alive
