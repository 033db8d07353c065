"""A frozen lifetime distribution, with scipy's method names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from lbsurv.arguments import read_numbers, read_times
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_choice, check_count
from lbsurv.families import catalogue
from lbsurv.families.curves import Curves
from lbsurv.families.family import Family, Shapes
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.generators import beta_law
from lbsurv.families.law import Law
from lbsurv.families.wrappers import EFFECT
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.quadrature import log_integral

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TAIL_LOGITS = np.array(
    [1, 2, 3.5, 5, 8, 12, 20, 35, 60, 120, 300, 700, 2e3, 1e4, 1e5, 1e6, 1e8, 1e11]
)
# Turning points are sought between the quantiles 1e-10 and 1 - 1e-10.
_SEARCHED_LOGIT = 23.0
_CURVES = {"pdf": "Density", "survival": "Survival", "hazard": "Hazard"}
_SHAPE_NAMES = {(): "constant", (-1, 1): "bathtub", (1, -1): "unimodal"}


class HazardShape(NamedTuple):
    """`shape` is constant, increasing, decreasing, bathtub, unimodal, or a chain of directions."""

    shape: str
    turning_points: Array


@dataclass(frozen=True)
class _OrderStatistic:
    parent: Callable[[Value, Shapes], Law]
    rank: int
    size: int

    def __call__(self, x: Value, shapes: Shapes) -> Law:
        return beta_law(
            self.parent(x, shapes), np.log(self.rank), np.log(self.size - self.rank + 1)
        )


def _each(function: Callable[[float], float], array: Array) -> Any:
    results = [np.nan if np.isnan(value) else function(value) for value in array.ravel()]
    return np.reshape(results, array.shape)[()]


class Distribution:
    """Get one from `lbsurv.distribution` or from a fit. It has a `name` and `params`.

    Methods take numbers or arrays, and those that scipy also has mean the same as there.
    """

    def __init__(
        self, name: str, params: Mapping[str, float], curves: Curves, location: float
    ) -> None:
        self.name, self.params = name, dict(params)
        self._curves, self._location = curves, location

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:.6g}' for k, v in self.params.items())})"

    @np.errstate(all="ignore")
    def _at(
        self,
        t: ArrayLike,
        inside: Callable[[Array], Array],
        below: float,
        zero: Value,
        infinity: Value,
    ) -> Any:
        """`inside(log t)` on the support, and the given values, or functions for them, off it."""
        t = read_times("t", t)
        result = np.where(t < 0, below, np.nan)
        for edge, value in ((0.0, zero), (np.inf, infinity)):
            if (t == edge).any():
                result[t == edge] = value() if callable(value) else value
        if (supported := (t > 0) & (t < np.inf)).any():
            result[supported] = inside(np.log(t[supported]))
        return result[()]

    def _read(self, attribute: str) -> Callable[[Array], Array]:
        return lambda log_t: self._curves.read(attribute, log_t - self._location)

    def _log_density(self, log_t: Array) -> Array:
        return self._curves.log_density(log_t - self._location)

    @np.errstate(all="ignore")
    def _log_hazard_limit(self, upper: bool) -> float:
        return float(np.log(self._curves.limiting_hazard(upper)) - self._location)

    @cached_property
    def _never(self) -> float:
        """The share that never fails."""
        return float(np.exp(-np.exp(self._curves.log_total_hazard())))

    def logpdf(self, t: ArrayLike) -> Any:
        """The log of `pdf`, exact far into the tails."""
        at_zero = partial(self._log_hazard_limit, False)
        return self._at(t, lambda y: self._log_density(y) - y, -np.inf, at_zero, -np.inf)

    def logcdf(self, t: ArrayLike) -> Any:
        """The log of `cdf`, exact far into the tail."""
        return self._at(t, self._read("log_cdf"), -np.inf, -np.inf, lambda: np.log1p(-self._never))

    def logsf(self, t: ArrayLike) -> Any:
        """The log of `sf`, exact far into the tail."""
        return self._at(t, self._read("log_sf"), 0.0, 0.0, lambda: np.log(self._never))

    @np.errstate(all="ignore")
    def pdf(self, t: ArrayLike) -> Any:
        """The density at each time."""
        return np.exp(self.logpdf(t))

    def cdf(self, t: ArrayLike) -> Any:
        """The chance of failure by each time."""
        return np.exp(self.logcdf(t))

    def sf(self, t: ArrayLike) -> Any:
        """The chance of outliving each time."""
        return np.exp(self.logsf(t))

    def cumhazard(self, t: ArrayLike) -> Any:
        """The cumulative hazard, -log S, at each time."""
        return 0.0 - self.logsf(t)

    @np.errstate(all="ignore")
    def hazard(self, t: ArrayLike) -> Any:
        """The rate of failure at each time, among units that have lived so long."""
        limits = partial(self._log_hazard_limit, False), partial(self._log_hazard_limit, True)
        return np.exp(
            self._at(t, lambda y: self._curves.log_hazard(y - self._location) - y, -np.inf, *limits)
        )

    @np.errstate(all="ignore")
    def reversed_hazard(self, t: ArrayLike) -> Any:
        """f(t) / F(t)."""

        def inside(log_t: Array) -> Array:
            return self._curves.log_hazard(log_t - self._location, reverse=True) - log_t

        return np.exp(self._at(t, inside, -np.inf, np.inf, -np.inf))

    def _log_quantile(self, logit: ArrayLike) -> Array:
        return self._curves.solve("logit", np.asarray(logit)) + self._location

    @np.errstate(all="ignore")
    def _log_quantile_of_failures(self, logit: Array) -> Array:
        """Among the units that do fail. A cured share hides their far upper tail."""
        if not self._never:
            return self._log_quantile(logit)
        logit = np.minimum(logit, 30.0)
        alive = np.logaddexp(special.logit(self._never), special.log_expit(-logit))
        return self._log_quantile(special.log_expit(logit) - alive)

    @np.errstate(all="ignore")
    def ppf(self, q: ArrayLike) -> Any:
        """The time by which each share `q` has failed; inf if so many never do."""
        times = np.exp(self._log_quantile(special.logit(read_numbers("q", q))))
        return np.maximum(times, self.support()[0])[()]

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> Any:
        """The time that each share `q` outlives."""
        return np.exp(self._log_quantile(-special.logit(read_numbers("q", q))))[()]

    @np.errstate(all="ignore")
    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random lifetimes. `random_state` is a seed or a NumPy generator; without one, the draws
        follow `np.random.seed`, as scipy's do."""
        generator = np.random if random_state is None else random_state
        if not hasattr(generator, "logistic"):
            generator = np.random.default_rng(random_state)
        return np.exp(self._log_quantile(generator.logistic(size=size)))[()]

    def support(self) -> tuple[float, float]:
        """The range of lifetimes: from 0, or from a threshold, to inf."""
        family = self._curves.family
        if not (family and family.thresholds) or np.isnan(self._curves.kinks).all():
            return 0.0, np.inf
        start = float(np.exp(np.nanmin(self._curves.kinks) + self._location))
        return start if self.logcdf(start * (1 - 1e-9)) == -np.inf else 0.0, np.inf

    def median(self) -> float:
        """The time by which half have failed."""
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The interval with this probability and equal tails."""
        level = read_numbers("confidence", confidence)
        if ((level < 0) | (level > 1)).any():
            raise InputError(f"confidence must lie in [0, 1], not {confidence!r}.")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    @cached_property
    def _edges(self) -> Array:
        """Log times that cut the line into pieces on which the density is tame."""
        edges = self._log_quantile_of_failures(np.r_[-_TAIL_LOGITS[::-1], 0.0, _TAIL_LOGITS])
        return edges[np.isfinite(edges)]

    @np.errstate(all="ignore")
    def _expectation(
        self,
        log_function: Callable[[Array], Array],
        cuts: ArrayLike = (),
        low: float = -np.inf,
        high: float = np.inf,
    ) -> float:
        """E[function(log T)], counting only the log times from `low` to `high`."""
        edges = np.r_[self._edges, self._curves.kinks[0] + self._location, cuts].clip(low, high)
        return float(np.exp(log_integral(lambda y: self._log_density(y) + log_function(y), edges)))

    def moment(self, order: ArrayLike) -> Any:
        """E[T^order] for any real order; inf if it does not exist."""

        def one(r: float) -> float:
            if r == 0:
                return 1.0
            return (
                self._expectation(lambda log_t: r * log_t) if self._curves.has_moment(r) else np.inf
            )

        return _each(one, read_numbers("order", order))

    def mean(self) -> float:
        """The mean lifetime; inf if it does not exist."""
        return float(self.moment(1))

    @np.errstate(all="ignore")
    def _relative_central_moment(self, order: int) -> float:
        """E[(T / mean - 1)^order], integrated as such, since raw moments would cancel."""
        if not self._curves.has_moment(order):
            return np.inf
        log_mean = np.log(self.mean())

        def log_distance(log_t: Array) -> Array:
            gap = log_t - log_mean
            return order * (np.maximum(gap, 0) + np.log(-np.expm1(-np.abs(gap))))

        below = self._expectation(log_distance, [log_mean], high=log_mean)
        return (-1.0) ** order * below + self._expectation(log_distance, [log_mean], low=log_mean)

    def var(self) -> float:
        """The variance; inf if it does not exist."""
        return self.std() * self.std()

    def std(self) -> float:
        """The standard deviation; inf if it does not exist."""
        return self.mean() * float(np.sqrt(self._relative_central_moment(2)))

    @np.errstate(all="ignore")
    def stats(self, moments: str = "mv") -> Any:
        """Any of mean (m), variance (v), skewness (s) and excess kurtosis (k), in that order."""
        if not moments or set(moments) - set("mvsk"):
            raise InputError(f"moments must be made of the letters m, v, s and k, not {moments!r}.")

        def standardised(order: int) -> float:
            central = self._relative_central_moment(order)
            return (
                central
                if central == np.inf
                else central / self._relative_central_moment(2) ** (order / 2)
            )

        known = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: standardised(3),
            "k": lambda: standardised(4) - 3,
        }
        values = tuple(compute() for letter, compute in known.items() if letter in moments)
        return values[0] if len(values) == 1 else values

    def mgf(self, s: ArrayLike) -> Any:
        """E[exp(s T)]; inf if it does not exist."""
        rate = np.exp(self._log_hazard_limit(True))

        def one(value: float) -> float:
            if value == 0:
                return 1.0
            if value >= rate * (1 - 1e-10):
                return np.inf
            return self._expectation(lambda log_t: value * np.exp(log_t), [-np.log(abs(value))])

        return _each(one, read_numbers("s", s))

    def bowley_skewness(self) -> float:
        """The skewness of the quartiles, which exists however heavy the tail."""
        low, middle, high = self.ppf([0.25, 0.5, 0.75]).tolist()
        return float((high - 2 * middle + low) / (high - low))

    def moors_kurtosis(self) -> float:
        """The kurtosis of the octiles, which exists however heavy the tail."""
        e1, e2, e3, _, e5, e6, e7 = self.ppf(np.arange(1, 8) / 8).tolist()
        return float((e7 - e5 + e3 - e1) / (e6 - e2))

    @np.errstate(all="ignore")
    def mean_residual_life(self, t: ArrayLike) -> Any:
        """E[T - t | T > t]."""

        def inside(log_t: Array) -> Array:
            start = log_t[:, None] - self._location
            return np.exp(
                self._curves.log_survival_integral(start, np.full((1, 1), np.inf))[:, 0]
                + self._location
            )

        t = read_times("t", t)
        life = self._at(
            np.maximum(t, 0),
            inside,
            np.nan,
            self.mean,
            lambda: np.exp(-self._log_hazard_limit(True)),
        )
        return life - np.minimum(t, 0)

    def order_statistic(self, i: int, n: int) -> Distribution:
        """The distribution of the i-th smallest of n lifetimes."""
        check_count("i", i)
        check_count("n", n, least=i)
        own = self._curves
        curves = Curves(_OrderStatistic(own.law_with, i, n), own.shapes, own.kinks_with)
        return Distribution(
            f"order statistic {i} of {n} from {self.name}", self.params, curves, self._location
        )

    @cached_property
    def _grid(self) -> Array:
        """Log times, dense both in probability and in log time, over all but 2e-10 of the mass."""
        quantiles = self._log_quantile_of_failures(
            np.sinh(np.linspace(-1, 1, 601) * np.arcsinh(_SEARCHED_LOGIT))
        )
        quantiles = quantiles[np.isfinite(quantiles)]
        return np.unique(np.r_[quantiles, np.linspace(quantiles[0], quantiles[-1], 400)[1:-1]])

    @np.errstate(all="ignore")
    def _turns(self, attribute: str) -> tuple[tuple[int, ...], Array]:
        """The successive directions of the density or hazard in t, and the times between them."""

        def slope(log_t: Any) -> Any:
            return self._curves.slope(attribute, np.asarray(log_t) - self._location) - 1

        slopes = slope(self._grid)
        # A mean over a frailty has the error of its integral.
        is_mean = any(VARIANCE in key for key in self._curves.shapes)
        clear = np.abs(slopes) > (1e-4 if is_mean else 1e-9)
        grid, signs = self._grid[clear], np.sign(slopes[clear]).astype(int)
        changes = np.flatnonzero(np.diff(signs))
        times = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-13) for i in changes]
        return tuple(np.r_[signs[:1], signs[changes + 1]].tolist()), np.exp(times)

    def modes(self) -> Array:
        """The times at which the density has a local maximum; 0 counts if it falls from there."""
        directions, times = self._turns("log_density")
        return np.r_[0.0, times][np.array(directions) < 0]

    def hazard_shape(self) -> HazardShape:
        """The hazard's `shape` in a word, such as "bathtub", and its `turning_points`."""
        directions, times = self._turns("log_hazard")
        chain = "-".join(
            "increasing" if direction > 0 else "decreasing" for direction in directions
        )
        return HazardShape(_SHAPE_NAMES.get(directions, chain), times)

    def plot(self, which: str | None = None, ax: Axes | None = None) -> Figure | Axes:
        """A Figure of pdf, survival and hazard; or, with `which`, that one on `ax`."""
        from lbsurv.plots import curves, style

        if which is None:
            if ax is not None:
                raise InputError("To draw on one ax, say which= 'pdf', 'survival' or 'hazard'.")
            figure, axes = style.panels(1, 3)
            for curve, panel in zip(_CURVES, axes, strict=True):
                self.plot(curve, panel)
            figure.suptitle(style.literal(self))
            return figure
        check_choice("value for which", which, _CURVES)
        middle, late, last = np.exp(
            self._log_quantile_of_failures(special.logit([0.5, 0.8, 0.995]))
        )
        times = min(last, 5 * late) * np.linspace(0, 1, 501)[1:]
        values = getattr(self, "sf" if which == "survival" else which)(times)
        at_least = float(self.pdf(middle)) * (which == "pdf")
        return curves.plot_curve(times, values, _CURVES[which], repr(self), at_least, ax)


def freeze(family: Family, location: float, shapes: Mapping[str, float]) -> Distribution:
    """The distribution at a location and shapes of the regression form."""
    published = family.to_published(location, shapes)
    params = {
        name: float(family.link_of(name).invert(linked)) for name, linked in published.items()
    }
    if family.has_added_scale and location == 0:
        del params[family.locator]
    if shapes.get(EFFECT):
        params[f"{family.effect}_ratio"] = float(np.exp(shapes[EFFECT]))
    return Distribution(family.name, params, Curves.of(family, shapes), location)


def distribution(name: str | Family, /, **params: float) -> Distribution:
    """The distribution of a family at its published parameters.

    Parameters
    ----------
    name : str or Family
        A name from `list_families()`, or a family of your own.
    **params : float
        A value for each of its parameters.

    Examples
    --------
    >>> round(distribution("weibull", shape=2, scale=10).median(), 4)
    8.3255
    """
    family = catalogue.get(name)
    if family.spline:
        raise InputError(
            "A spline's knots come from the data, so it has no distribution until it is fitted. "
            "Use a fit's .distribution()."
        )
    frozen = freeze(family, *family.from_published(params))
    frozen.params.update({key: float(value) for key, value in params.items()})
    return frozen
