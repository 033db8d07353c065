"""Hazards, quantiles, tail weights and survival integrals of a law, for one or many rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lbsurv.families.family import Family, Part, Shapes
from lbsurv.families.frailty import GIVEN, VARIANCE
from lbsurv.families.law import Law
from lbsurv.families.survival_integrals import log_integrals
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of, where
from lbsurv.numerics.logspace import log1mexp
from lbsurv.numerics.quadrature import TOLERANCE
from lbsurv.numerics.roots import invert_increasing
from lbsurv.numerics.tiles import side_by_side

# Beyond this cumulative hazard, log f - log S has lost too many digits.
_LOG_FAR = float(np.log(1e3))
# A share that is exactly 0 is stored as a log of -1e30, so a total that large is no limit.
_LOG_ENDLESS = 60.0
# Beyond this cumulative hazard, the hazard is constant over the little life that is left.
_ALL_BUT_DEAD = 1e8
_LIMIT = "(limit)"


def _law_below(law_with: Callable[[Value, Shapes], Law], x: Value, shapes: Shapes) -> Law:
    limited = np.isfinite(shapes[_LIMIT])
    base, top = law_with(x, shapes), law_with(np.where(limited, shapes[_LIMIT], 0.0), shapes)
    log_share = np.where(limited, top.log_cdf, 0.0)
    gap = where(limited, base.logit - top.logit, -np.inf)
    beyond = value_of(gap) >= 0
    logit = base.logit - log_share - log1mexp(where(beyond, -1.0, gap))
    return Law(
        logit=where(beyond, np.inf, logit),
        log_density=lambda: where(beyond, -np.inf, base.log_density - log_share),
    )


def _no_kinks(shapes: Shapes) -> Array:
    return np.zeros((1, 0))


@dataclass(frozen=True)
class Curves:
    """The law of x = log t - location. `shapes` are numbers, or arrays that broadcast with x.

    `kinks_with` gives the x (rows or 1, any) at which it is not smooth, as far as they are known.
    """

    law_with: Callable[[Value, Shapes], Law]
    shapes: Shapes
    kinks_with: Callable[[Shapes], Array] = _no_kinks
    family: Family | None = None

    @classmethod
    def of(cls, family: Family, shapes: Shapes) -> Self:
        own = {k: np.reshape(v, ())[()] if np.size(v) == 1 else v for k, v in shapes.items()}
        return cls(family.law, own, family.kinks, family)

    @property
    def kinks(self) -> Array:
        return self.kinks_with(self.shapes)

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self, shapes={k: v[rows] if np.ndim(v) else v for k, v in self.shapes.items()}
        )

    def below(self, limit: Array) -> Self:
        """The law given failure by `limit`, which may be infinite."""
        law_with = partial(_law_below, self.law_with)
        return type(self)(law_with, {**self.shapes, _LIMIT: limit})

    @property
    def _varying(self) -> dict[str, Array]:
        return {key: value for key, value in self.shapes.items() if np.ndim(value)}

    def law(self, x: Value, *varying: Array) -> Law:
        """`varying` replaces the shapes that are arrays, for routines that drop finished rows."""
        return self.law_with(x, {**self.shapes, **dict(zip(self._varying, varying, strict=False))})

    @np.errstate(all="ignore")
    def read(self, attribute: str, x: Array) -> Array:
        return np.asarray(getattr(self.law(np.asarray(x, float)), attribute))

    @np.errstate(all="ignore")
    def slope(self, attribute: str, x: Array) -> Array:
        """The exact derivative by x of one of the law's attributes."""
        x, *varying = np.broadcast_arrays(np.asarray(x, float), *self._varying.values())
        variable = Variable(x.reshape(1, -1))
        output = getattr(self.law(variable, *(v.reshape(1, -1) for v in varying)), attribute)
        found = Derivatives(output, np.ones((1, x.size)), second=False, absorb=True).first(variable)
        return np.zeros(x.shape) if found is None else found.reshape(x.shape)

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        law = self.law(np.asarray(x, float))
        density = np.asarray(law.log_density)
        # Where a tail's log has overflowed, so has the density's.
        if np.isnan(density).any():
            density = np.where(
                np.isnan(density) & ~np.isnan(x) & ~(np.abs(law.logit) < 1e300), -np.inf, density
            )
        return density

    @np.errstate(all="ignore")
    def log_hazard(self, x: Array, reverse: bool = False) -> Array:
        """log(t h(t)), or with `reverse` log(t f(t) / F(t)); exact however far out."""
        law = self.law(np.asarray(x, float))
        name = "log_reversed_cumhazard" if reverse else "log_cumhazard"
        total, direct = (
            getattr(law, name),
            law.log_density - law.log_cdf if reverse else law.log_hazard,
        )
        if not np.any(total > _LOG_FAR):
            return np.where(np.isnan(direct) & (total == -np.inf), -np.inf, direct)
        far = np.where(total == np.inf, np.inf, total + np.log(np.abs(self.slope(name, x))))
        return np.where(total > _LOG_FAR, far, np.where(total == -np.inf, -np.inf, direct))

    def solve(self, attribute: str, target: Array) -> Array:
        """The x at which `logit` or `log_cumhazard` takes these values."""
        return invert_increasing(
            lambda x, *varying: getattr(self.law(x, *varying), attribute),
            target,
            *self._varying.values(),
        )

    @np.errstate(all="ignore")
    def tail_index(self, upper: bool) -> Array:
        """The c for which S falls like t^-c (or F like t^c); huge or inf for a lighter tail."""
        far = 1e15
        name = "log_cumhazard" if upper else "log_reversed_cumhazard"
        return np.nan_to_num(
            np.exp(self.read(name, np.array(far if upper else -far))) / far,
            nan=np.inf,
            posinf=np.inf,
        )

    @np.errstate(all="ignore")
    def log_total_hazard(self) -> Array:
        """log H at infinity, which is finite if some units never fail."""
        near, far = (self.read("log_cumhazard", np.array(x)) for x in (1e12, 1e15))
        total = np.where((far == near) & (far < _LOG_ENDLESS), far, np.inf)
        if not (self.family and self.family.cure_type and (total == np.inf).any()):
            return total
        # A frailty can slow the fall to the cured share beyond any float, but does not end it.
        typical = {key.replace(VARIANCE, GIVEN): 0.0 for key in self.shapes if VARIANCE in key}
        limit = Curves(self.law_with, {**typical, **self.shapes}).log_total_hazard()
        return np.where(total == np.inf, limit, total)

    def has_moment(self, order: float) -> Array:
        return self.tail_index(order > 0) > abs(order) * (1 + 1e-9)

    @np.errstate(all="ignore")
    def limiting_hazard(self, upper: bool) -> float:
        """The limit of H / e^x, and so of the hazard, at infinity or at 0."""
        x = (
            (1.0 if upper else -1.0)
            * np.array([1e5, 1e4, 600.0, 200.0])[:, None]
            * [1 / 3, 2 / 3, 1]
        )
        excess = self.read("log_cumhazard", x) - x
        # The farthest three points at which nothing has overflowed.
        for near, middle, far in excess[np.isfinite(excess).all(1)]:
            if abs(far - middle) < max(1e-8, 0.5 * abs(middle - near)):
                return float(np.exp(far))
            return np.inf if far > middle else 0.0
        return np.inf if upper else 0.0

    def _log_sf_since(self, start: Array) -> Array:
        """Also at an x of -inf."""
        if (start == -np.inf).all():
            return np.zeros((1, 1))
        return np.where(start == -np.inf, 0.0, self.read("log_sf", start))

    @np.errstate(all="ignore")
    def log_survival_integral(
        self, start: Array, ends: Array, tolerance: float = TOLERANCE
    ) -> Array:
        """log of the integral of e^x S(x) / S(start) dx from `start` (rows or 1, 1) to each of the
        `ends` (rows or 1, points)."""
        if parts := self.family.parts(self.shapes) if self.family else []:
            return _of_mixture(parts, start, ends, tolerance)
        if len(ends) > 1 and len(start) == 1 and not self._varying:
            return self.log_survival_integral(start, ends.reshape(1, -1), tolerance).reshape(
                ends.shape
            )
        at_start, cuts = self._log_sf_since(start), self.kinks
        endless = (ends == np.inf) & ~self.has_moment(1.0) if (ends == np.inf).any() else False
        is_late, brief = at_start < -_ALL_BUT_DEAD, np.nan
        if (at_start < -1).any():
            log_rate = self.log_hazard(np.where(np.isfinite(start), start, 0.0))
            steps = np.exp(-log_rate) * np.array([3.0, 10.0, 30.0])
            cuts = side_by_side(cuts, np.where(at_start < -1, start + steps, np.nan))
            lost = np.exp(log_rate) * np.expm1(np.maximum(ends - start, 0.0))
            brief = start - log_rate + np.log(-np.expm1(-lost))
        skipped = endless | is_late
        areas = log_integrals(
            lambda x: self.read("log_sf", x) - at_start,
            start,
            np.where(skipped, start, ends) if np.any(skipped) else ends,
            cuts,
            # A difference of two large cumulative hazards is mostly rounding error.
            np.fmax(tolerance, -1e-13 * at_start),
        )
        return np.where(endless, np.inf, np.where(is_late, brief, areas))


def _of_mixture(parts: list[Part], start: Array, ends: Array, tolerance: float) -> Array:
    """The mean of its parts' integrals, under their shares of those alive at the start."""
    alive: Value = -np.inf
    total: Value = -np.inf
    for log_weight, location, family, shapes in parts:
        curves = Curves.of(family, shapes)
        since = start if (start == -np.inf).all() else start - location
        log_share = log_weight + curves._log_sf_since(since)
        own = curves.log_survival_integral(since, ends - location, tolerance) + location
        total = np.logaddexp(total, np.where(log_share == -np.inf, -np.inf, log_share + own))
        alive = np.logaddexp(alive, log_share)
    return total - alive
