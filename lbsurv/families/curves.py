"""Hazards, quantiles, tail weights and survival integrals of a law, for one or many rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from lbsurv.caching import cached_property
from lbsurv.families import catalogue, tails
from lbsurv.families.family import Family, Part, Shapes
from lbsurv.families.frailty import KNOWN_FRAILTY, VARIANCE
from lbsurv.families.law import Law
from lbsurv.families.survival_integrals import log_integrals, log_integrals_past_reach
from lbsurv.families.tails import Ladder, Tail
from lbsurv.families.wrappers import CURE
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of, where
from lbsurv.numerics.logspace import log1mexp, log_softplus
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
# Changes in a log hazard that shrink no faster than this, from rung to rung, add up without end.
_NOT_SHRINKING = 0.98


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


@cache
def _catalogue_functions() -> list[Callable[..., Law]]:
    """Return the baselines and generators of the catalogue, which the tests hold to mpmath."""
    formulas = [entry.family.formula for entry in catalogue.ENTRIES.values()]
    formulas.append(catalogue.mixture("weibull", "weibull").formula)
    return list({id(each): each for formula in formulas for each in formula.functions}.values())


def _has_exact_tails(family: Family, shapes: Shapes) -> bool:
    """Return whether a family is made only of formulas that are known to keep both tails exact."""
    if parts := family.parts(shapes):
        return all(_has_exact_tails(member, its_shapes) for _, _, member, its_shapes in parts)
    if family.spline:
        return True
    return all(function in _catalogue_functions() for function in family.formula.functions)


@dataclass(frozen=True)
class Curves:
    """The law of x = log t - location at some shapes, with the functions that follow from it.

    `law_with` returns the law at an x and shapes. `shapes` are numbers, or arrays that broadcast
    with x. `kinks_with` returns the x at which the law is not smooth, as far as they are known, in
    an array with one row or with one for each row of the shapes. Unless the law
    `has_exact_tails`, they are followed to see how far its formula can be trusted.
    """

    law_with: Callable[[Value, Shapes], Law]
    shapes: Shapes
    kinks_with: Callable[[Shapes], Array] = _no_kinks
    family: Family | None = None
    has_exact_tails: bool = True

    @classmethod
    def of(cls, family: Family, shapes: Shapes) -> Self:
        """Return the curves of a family. A shape with only one value becomes a scalar."""
        squeezed = {
            key: np.reshape(value, ())[()] if np.size(value) == 1 else value
            for key, value in shapes.items()
        }
        return cls(family.law, squeezed, family.kinks, family, _has_exact_tails(family, shapes))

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

        def rising(x: Array, *varying: Array) -> Array:
            values = getattr(self.law(x, *varying), attribute)
            if self.has_exact_tails:
                return values
            # The search for a bracket may overshoot into a tail where the formula gives NaN.
            return np.where(np.isnan(values), x * np.inf, values)

        return invert_increasing(rising, target, *self._varying.values())

    def _by_row(self, values: Array) -> Array:
        """Return a column with a value for each row, or one for all, in the shape of the shapes."""
        shape = np.broadcast_shapes(*map(np.shape, self._varying.values()))
        return np.broadcast_to(values, (np.prod(shape, dtype=int), 1)).reshape(shape)

    def _ladder(self, upper: bool, rising: Callable[[Law], Array]) -> Ladder:
        """Return the ladder for a function of the law that rises towards one of its tails."""
        # This is the median, or if many are cured, a time among the failures.
        start = self.solve("log_cumhazard", np.minimum(self._log_plateau - 1, np.log(np.log(2))))
        arrays = np.broadcast_arrays(start, *self._varying.values())
        start, *columns = (array.reshape(-1, 1) for array in arrays)
        return Ladder(
            lambda x, *varying: rising(self.law(x, *varying)),
            start,
            1.0 if upper else -1.0,
            columns,
            self.kinks,
        )

    @cached_property
    def _followed(self) -> dict[tuple[str, bool], Tail]:
        """The tails that have been followed, by what was followed and by side."""
        return {}

    def probability_tail(self, upper: bool) -> Tail:
        """Return how far S can be trusted if `upper`, and otherwise how far F can."""
        if ("logit", upper) not in self._followed:
            direction = 1.0 if upper else -1.0
            tail = tails.whole_tail(direction)
            # Beside a cured share, the error in the survival of the others does not show.
            if not (self.has_exact_tails or (upper and self._has_cured_share)):
                ladder = self._ladder(upper, lambda law: direction * law.logit)
                if not ladder.is_accurate():
                    tail = ladder.tail()
            self._followed["logit", upper] = tail
        return self._followed["logit", upper]

    def density_tail(self, upper: bool) -> Tail:
        """Return the last rungs of a tail of the density, which often reaches further than S."""
        if ("density", upper) not in self._followed:
            ladder = self._ladder(upper, lambda law: -law.log_density)
            self._followed["density", upper] = ladder.tail()
        return self._followed["density", upper]

    def _last_rungs(self, upper: bool) -> tuple[Array, Array, Array]:
        """Return the rungs of the density, or those of the probability where they lie further out.

        With them come the logs of that function there, and which rows have the density's.
        """
        of_probability = self.probability_tail(upper)
        of_density = self.density_tail(upper)
        is_density = of_density.distances[:, -1:] > of_probability.distances[:, -1:]
        points = np.where(is_density, of_density.points, of_probability.points)
        columns = [each.reshape(-1, 1) for each in np.broadcast_arrays(*self._varying.values())]
        law = self.law(points, *columns)
        log_probability = law.log_sf if upper else law.log_cdf
        log_values = np.asarray(np.where(is_density, law.log_density, log_probability))
        return points, log_values, is_density

    @np.errstate(all="ignore")
    def tail_index(self, upper: bool) -> Array:
        """Return the tail index: the c for which S falls like t^-c, or near 0, F like t^c.

        `upper` chooses the first. The index is huge or inf for a tail lighter than any power. If
        the formula fails before the tail has settled, this is the greatest that it can be. A moment
        of a lower order may then still be infinite, and its integral says that it cannot tell.
        """
        far = 1e15
        if upper:
            log_total = self.read("log_cumhazard", np.array(far))
            if not self.has_exact_tails:
                log_total = np.where(np.isnan(log_total), self.log_total_hazard(), log_total)
        else:
            log_total = self.read("log_reversed_cumhazard", np.array(-far))
        index = np.nan_to_num(np.exp(log_total) / far, nan=np.inf, posinf=np.inf)
        tail = self.probability_tail(upper)
        if not tail.is_cut.any():
            return index
        points, log_values, _ = self._last_rungs(upper)
        _, _, greatest = tails.rates_of_fall(tail.direction * points, log_values)
        greatest = np.where(np.isnan(greatest), np.inf, greatest)
        return np.where(self._by_row(tail.is_cut), self._by_row(greatest), index)

    @cached_property
    @np.errstate(all="ignore")
    def _log_plateau(self) -> Array:
        """The log of the value at which the formula's H levels off, or inf if it does not."""
        near = self.read("log_cumhazard", np.array(1e12))
        far = self.read("log_cumhazard", np.array(1e15))
        total = np.where((far == near) & (far < _LOG_ENDLESS), far, np.inf)
        if CURE in self.shapes and self.family and self.family.cure_type:
            # The share is known even if the formula for the others gives NaN so far out.
            declared = log_softplus(-self.shapes[CURE])
            total = np.where(np.isnan(far) & (declared < _LOG_ENDLESS), declared, total)
        if not (self.family and self.family.cure_type and (total == np.inf).any()):
            return total
        # A frailty can slow the fall to the cured share beyond any float, but does not end it.
        typical = {
            key.replace(VARIANCE, KNOWN_FRAILTY): 0.0 for key in self.shapes if VARIANCE in key
        }
        at_typical_frailty = Curves(self.law_with, {**typical, **self.shapes}).log_total_hazard()
        return np.where(total == np.inf, at_typical_frailty, total)

    @property
    def _has_cured_share(self) -> bool:
        """Whether the model, or a member of an average, has a cured share in all rows."""
        is_declared = any(key.split()[-1] == CURE for key in self.shapes)
        return is_declared and bool((self._log_plateau < np.inf).all())

    def log_total_hazard(self) -> Array:
        """Return log H at infinity, which is finite if some units never fail."""
        total = self._log_plateau
        if self.has_exact_tails or (total == np.inf).all():
            return total
        # Where 1 - F sticks at its rounding error, nobody is cured.
        return np.where(self._by_row(self.probability_tail(upper=True).is_cut), np.inf, total)

    def has_moment(self, order: float) -> Array:
        """Return whether E[T^order] may be finite, judging by the tail index."""
        return self.tail_index(order > 0) > abs(order) * (1 + 1e-9)

    @np.errstate(all="ignore")
    def limiting_hazard(self, upper: bool) -> tuple[float, float]:
        """Return the least and the greatest that the hazard's limit can be, at t = inf or at t = 0.

        `upper` chooses the first. The two are equal unless the formula fails on the way there.
        """
        if self.probability_tail(upper).is_cut.any():
            return self._extrapolated_hazard(upper)
        direction = 1.0 if upper else -1.0
        # Each row is three equally spaced points, and the farthest row comes first.
        x = direction * np.array([1e5, 1e4, 600.0, 200.0])[:, None] * [1 / 3, 2 / 3, 1]
        # H / t has the same limit as the hazard.
        log_ratios = self.read("log_cumhazard", x) - x
        finite_rows = log_ratios[np.isfinite(log_ratios).all(1)]
        if len(finite_rows) == 0:
            is_flat = upper and self.log_total_hazard() < np.inf
            limit = np.inf if upper and not is_flat else 0.0
            return limit, limit
        # The farthest three points at which nothing has overflowed.
        near, middle, far = finite_rows[0]
        limit = np.inf if far > middle else 0.0
        is_converging = abs(far - middle) < max(1e-8, 0.5 * abs(middle - near))
        if is_converging:
            limit = float(np.exp(far))
        return limit, limit

    def _extrapolated_hazard(self, upper: bool) -> tuple[float, float]:
        """Return `limiting_hazard` from the last rungs of a tail."""
        points, log_values, is_density = self._last_rungs(upper)
        if upper:
            # The slopes of -log f and of -log S by t both tend to the hazard's limit.
            falls = -np.diff(log_values - is_density * points)
            log_spans = points[:, 1:] + log1mexp(-np.diff(points))
            log_hazards = np.log(falls) - log_spans
        else:
            # Near 0, both f and F / t do.
            log_hazards = (log_values - points)[:, 1:]
        least, greatest = (end.item() for end in tails.bounds_of_limit(log_hazards, noise=1e-6))
        earlier, later = np.diff(log_hazards)[0]
        if greatest > least and later / earlier > _NOT_SHRINKING:
            least = greatest = np.inf * later
        return float(np.exp(least)), float(np.exp(greatest))

    def _log_sf(self, x: Array) -> Array:
        """Return log S, which is 0 and not NaN where F is too small for the formula."""
        log_sf = self.read("log_sf", x)
        if self.has_exact_tails or not np.isnan(log_sf).any():
            return log_sf
        is_too_early = x < self.probability_tail(upper=False).reach
        return np.where(np.isnan(log_sf) & is_too_early, 0.0, log_sf)

    def _log_sf_at(self, start: Array) -> Array:
        """Return log S at each start, which may be -inf."""
        if (start == -np.inf).all():
            return np.zeros((1, 1))
        return np.where(start == -np.inf, 0.0, self._log_sf(start))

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

        tail = self.probability_tail(upper=True)
        is_all_but_dead = (log_sf_start < -_ALL_BUT_DEAD) & ~(start > tail.reach)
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

        def log_sf(x: Array) -> Array:
            return self._log_sf(x) - log_sf_start

        # A difference of two large cumulative hazards is mostly rounding error.
        tolerances = np.fmax(tolerance, -1e-13 * log_sf_start)
        if tail.is_cut.any():
            log_areas = log_integrals_past_reach(log_sf, start, ends, cuts, tolerances, tail)
        else:
            log_areas = log_integrals(log_sf, start, ends, cuts, tolerances)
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
