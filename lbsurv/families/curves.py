"""Hazards, quantiles, tail weights and survival integrals of a law, for one or many rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lbsurv.families.family import Family, Shapes
from lbsurv.families.law import Law
from lbsurv.numerics.autodiff import Array, Derivatives, Value, Variable, value_of, where
from lbsurv.numerics.logspace import log1mexp
from lbsurv.numerics.quadrature import log_integrals
from lbsurv.numerics.roots import invert_increasing

# Beyond this cumulative hazard, log f - log S has lost too many digits.
_LOG_FAR = float(np.log(1e3))
# A share that is exactly 0 is stored as a log of -1e30, so a total that large is no limit.
_LOG_ENDLESS = 60.0
_CUMHAZARD_EDGES = np.array(
    [1e-12, 1e-6, 1e-3, 0.03, 0.2, 0.7, 2, 5, 12, 40, 150, 700, 1e4, 1e6, 1e9, 1e12]
)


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


@dataclass(frozen=True)
class Curves:
    """The law of x = log t - location. `shapes` are numbers, or arrays that broadcast with x."""

    law_with: Callable[[Value, Shapes], Law]
    shapes: Shapes

    @classmethod
    def of(cls, family: Family, shapes: Shapes) -> Self:
        return cls(
            family.law,
            {k: np.reshape(v, ())[()] if np.size(v) == 1 else v for k, v in shapes.items()},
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
        return np.where((far == near) & (far < _LOG_ENDLESS), far, np.inf)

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

    @np.errstate(all="ignore")
    def log_survival_integral(self, start: Array, end: Array) -> Array:
        """log of the integral of e^x S(x) / S(start) dx from `start` to `end`.

        `start` and the shapes are scalars or (rows, 1); `end` broadcasts with them.
        """
        start, *varying = (
            np.reshape(v, (-1, 1)) for v in np.broadcast_arrays(start, *self._varying.values())
        )
        curves = type(self)(
            self.law_with, {**self.shapes, **dict(zip(self._varying, varying, strict=True))}
        )
        log_sf = np.where(start == -np.inf, 0.0, curves.read("log_sf", start))
        edges = np.maximum(
            np.hstack([start, curves.solve("log_cumhazard", np.log(_CUMHAZARD_EDGES - log_sf))]),
            start,
        )

        def log_integrand(x: Array, at_start: Array, *rest: Array) -> Array:
            return x + self.law(x, *rest).log_sf - at_start

        # Only pieces that some integral covers are computed; a heavy tail beyond them would swamp
        # the rest.
        endless = (end == np.inf) & ~curves.has_moment(1.0)
        end = np.where(endless, start, end) if endless.any() else end
        reach = np.max(end, initial=-np.inf)
        heights = np.where(np.isfinite(edges), log_integrand(edges, log_sf, *varying), -np.inf)
        heights[:, 1:] += np.log(np.minimum(np.diff(edges), 1.0))
        heights[:, 0] = -np.inf
        scale = np.fmax.accumulate(heights, 1)[:, 1:]
        tops = np.where(
            (edges[:, 1:] <= reach) & np.isfinite(edges[:, 1:]), edges[:, 1:], edges[:, :-1]
        )
        pieces = log_integrals(
            log_integrand,
            edges[:, :-1],
            tops,
            np.where(np.isfinite(scale), scale, 0.0),
            log_sf,
            *varying,
        )
        totals = np.logaddexp.accumulate(np.hstack([np.full(start.shape, -np.inf), pieces]), 1)

        end = np.maximum(end, start)
        last = (edges[:, None, :] <= end[:, :, None]).sum(-1) - 1
        rows = np.arange(len(edges))[:, None] if len(edges) > 1 else 0
        edge, before = edges[rows, last], totals[rows, last]
        top = np.where(last == edges.shape[1] - 1, edge, end)
        height = np.fmax(
            before, log_integrand(top, log_sf, *varying) + np.log(np.minimum(top - edge, 1.0))
        )
        rest = log_integrals(
            log_integrand, edge, top, np.where(np.isfinite(height), height, 0.0), log_sf, *varying
        )
        total = np.where(endless, np.inf, np.logaddexp(before, rest))
        # So far out the hazard is constant over the little life that is left.
        log_rate = curves.log_hazard(np.where(np.isfinite(start), start, 0.0))
        brief = start - log_rate + np.log(-np.expm1(-np.exp(log_rate) * np.expm1(end - start)))
        return np.where((log_sf < -1e8) & (total < np.inf), brief, total)
