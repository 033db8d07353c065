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

# Integrals are cut at the quantiles that have these log odds, in either tail.
_TAIL_LOGITS = np.array(
    [1, 2, 3.5, 5, 8, 12, 20, 35, 60, 120, 300, 700, 2e3, 1e4, 1e5, 1e6, 1e8, 1e11]
)
# Turning points are sought between the quantiles 1e-10 and 1 - 1e-10.
_SEARCHED_LOGIT = 23.0
# The curves that can be plotted, and their titles.
_CURVES = {"pdf": "Density", "survival": "Survival", "hazard": "Hazard"}
# A hazard's shape, by its successive directions: -1 where it falls and 1 where it rises.
_SHAPE_NAMES = {(): "constant", (-1, 1): "bathtub", (1, -1): "unimodal"}


class HazardShape(NamedTuple):
    """The shape of a hazard function in a word, and the times at which it turns.

    `shape` is constant, increasing, decreasing, bathtub, unimodal, or a chain of directions.
    """

    shape: str
    turning_points: Array


@dataclass(frozen=True)
class _OrderStatistic:
    """The law of an order statistic: its cdf is I_F(rank, size - rank + 1), for the parent's F."""

    parent: Callable[[Value, Shapes], Law]
    rank: int
    size: int

    def __call__(self, x: Value, shapes: Shapes) -> Law:
        return beta_law(
            self.parent(x, shapes), np.log(self.rank), np.log(self.size - self.rank + 1)
        )


def _elementwise(function: Callable[[float], float], array: Array) -> Any:
    """Apply a function of one number to each element. NaN stays NaN, and a scalar a scalar."""
    results = [np.nan if np.isnan(value) else function(value) for value in array.ravel()]
    return np.reshape(results, array.shape)[()]


class Distribution:
    """Get one from `lbsurv.distribution` or from a fit. It has a `name` and `params`.

    Methods take numbers or arrays, and those that scipy also has mean the same as there.
    """

    def __init__(
        self, name: str, params: Mapping[str, float], curves: Curves, location: float
    ) -> None:
        self.name = name
        self.params = dict(params)
        self._curves = curves
        self._location = location

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"{self.name}({values})"

    @np.errstate(all="ignore")
    def _evaluate(
        self,
        t: ArrayLike,
        of_log_time: Callable[[Array], Array],
        negative: float,
        zero: Value,
        infinity: Value,
    ) -> Any:
        """Return `of_log_time(log t)` at positive, finite times, and the stated values elsewhere.

        `zero` and `infinity` may be functions, which are called only if there is such a time.
        """
        t = read_times("t", t)
        result = np.where(t < 0, negative, np.nan)
        for end, value in ((0.0, zero), (np.inf, infinity)):
            if (t == end).any():
                result[t == end] = value() if callable(value) else value
        is_inside = (t > 0) & (t < np.inf)
        if is_inside.any():
            result[is_inside] = of_log_time(np.log(t[is_inside]))
        return result[()]

    def _read(self, attribute: str) -> Callable[[Array], Array]:
        """Return the function of log time that gives one of the law's attributes."""
        return lambda log_t: self._curves.read(attribute, log_t - self._location)

    def _log_density(self, log_t: Array) -> Array:
        """Return the log density of log T."""
        return self._curves.log_density(log_t - self._location)

    @np.errstate(all="ignore")
    def _log_hazard_limit(self, upper: bool) -> float:
        """Return the log of the hazard's limit at t = inf if `upper`, and otherwise at t = 0."""
        return float(np.log(self._curves.limiting_hazard(upper)) - self._location)

    @cached_property
    def _never(self) -> float:
        """The share that never fails."""
        return float(np.exp(-np.exp(self._curves.log_total_hazard())))

    def logpdf(self, t: ArrayLike) -> Any:
        """The log of `pdf`, exact far into the tails."""
        return self._evaluate(
            t,
            lambda log_t: self._log_density(log_t) - log_t,
            negative=-np.inf,
            zero=partial(self._log_hazard_limit, upper=False),
            infinity=-np.inf,
        )

    def logcdf(self, t: ArrayLike) -> Any:
        """The log of `cdf`, exact far into the tail."""
        return self._evaluate(
            t,
            self._read("log_cdf"),
            negative=-np.inf,
            zero=-np.inf,
            infinity=lambda: np.log1p(-self._never),
        )

    def logsf(self, t: ArrayLike) -> Any:
        """The log of `sf`, exact far into the tail."""
        return self._evaluate(
            t, self._read("log_sf"), negative=0.0, zero=0.0, infinity=lambda: np.log(self._never)
        )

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
        # Negation would give -0.0 at time 0.
        return 0.0 - self.logsf(t)

    @np.errstate(all="ignore")
    def hazard(self, t: ArrayLike) -> Any:
        """The rate of failure at each time, among units that have lived so long."""
        log_hazard = self._evaluate(
            t,
            lambda log_t: self._curves.log_hazard(log_t - self._location) - log_t,
            negative=-np.inf,
            zero=partial(self._log_hazard_limit, upper=False),
            infinity=partial(self._log_hazard_limit, upper=True),
        )
        return np.exp(log_hazard)

    @np.errstate(all="ignore")
    def reversed_hazard(self, t: ArrayLike) -> Any:
        """f(t) / F(t)."""

        def log_rate(log_t: Array) -> Array:
            return self._curves.log_hazard(log_t - self._location, reverse=True) - log_t

        return np.exp(self._evaluate(t, log_rate, negative=-np.inf, zero=np.inf, infinity=-np.inf))

    def _log_quantile(self, logit: ArrayLike) -> Array:
        """Return the log times at which the log odds of failure take these values."""
        return self._curves.solve("logit", np.asarray(logit)) + self._location

    @np.errstate(all="ignore")
    def _log_quantile_of_failures(self, logit: Array) -> Array:
        """Return `_log_quantile` among the units that do fail, leaving out any cured share."""
        if not self._never:
            return self._log_quantile(logit)
        # A cured share hides their far upper tail.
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
        # Another risk or subpopulation may fail before the threshold.
        if self.logcdf(start * (1 - 1e-9)) == -np.inf:
            return start, np.inf
        return 0.0, np.inf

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
        """Log times that cut the line into pieces on which the density is easy to integrate."""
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
        """Return E[exp(log_function(log T))], counting only the log times from `low` to `high`.

        `cuts` are further log times at which to split the integral.
        """
        kinks = self._curves.kinks[0] + self._location
        edges = np.r_[self._edges, kinks, cuts].clip(low, high)

        def log_integrand(log_t: Array) -> Array:
            return self._log_density(log_t) + log_function(log_t)

        return float(np.exp(log_integral(log_integrand, edges)))

    def moment(self, order: ArrayLike) -> Any:
        """E[T^order] for any real order; inf if it does not exist."""

        def raw_moment(r: float) -> float:
            if r == 0:
                return 1.0
            if not self._curves.has_moment(r):
                return np.inf
            return self._expectation(lambda log_t: r * log_t)

        return _elementwise(raw_moment, read_numbers("order", order))

    def mean(self) -> float:
        """The mean lifetime; inf if it does not exist."""
        return float(self.moment(1))

    @np.errstate(all="ignore")
    def _relative_central_moment(self, order: int) -> float:
        """Return E[(T / mean - 1)^order], integrated as such, since raw moments would cancel."""
        if not self._curves.has_moment(order):
            return np.inf
        log_mean = np.log(self.mean())

        def log_distance(log_t: Array) -> Array:
            gap = log_t - log_mean
            return order * (np.maximum(gap, 0) + np.log(-np.expm1(-np.abs(gap))))

        below = self._expectation(log_distance, [log_mean], high=log_mean)
        above = self._expectation(log_distance, [log_mean], low=log_mean)
        return (-1.0) ** order * below + above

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
            if central == np.inf:
                return central
            return central / self._relative_central_moment(2) ** (order / 2)

        statistics = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: standardised(3),
            "k": lambda: standardised(4) - 3,
        }
        values = tuple(compute() for letter, compute in statistics.items() if letter in moments)
        return values[0] if len(values) == 1 else values

    def mgf(self, s: ArrayLike) -> Any:
        """E[exp(s T)]; inf if it does not exist."""
        # The expectation is finite only for an s below the limit of the hazard.
        final_hazard = np.exp(self._log_hazard_limit(upper=True))

        def mgf_at(value: float) -> float:
            if value == 0:
                return 1.0
            if value >= final_hazard * (1 - 1e-10):
                return np.inf
            return self._expectation(lambda log_t: value * np.exp(log_t), [-np.log(abs(value))])

        return _elementwise(mgf_at, read_numbers("s", s))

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

        def residual_life(log_t: Array) -> Array:
            start = log_t[:, None] - self._location
            log_area = self._curves.log_survival_integral(start, np.full((1, 1), np.inf))[:, 0]
            return np.exp(log_area + self._location)

        t = read_times("t", t)
        life = self._evaluate(
            np.maximum(t, 0),
            residual_life,
            negative=np.nan,
            zero=self.mean,
            infinity=lambda: np.exp(-self._log_hazard_limit(upper=True)),
        )
        # From a negative time, the wait until 0 comes on top of the mean.
        return life - np.minimum(t, 0)

    def order_statistic(self, i: int, n: int) -> Distribution:
        """The distribution of the i-th smallest of n lifetimes."""
        check_count("i", i)
        check_count("n", n, least=i)
        parent = self._curves
        curves = Curves(_OrderStatistic(parent.law_with, i, n), parent.shapes, parent.kinks_with)
        return Distribution(
            f"order statistic {i} of {n} from {self.name}", self.params, curves, self._location
        )

    @cached_property
    def _grid(self) -> Array:
        """Log times, dense both in probability and in log time, over all but 2e-10 of the mass."""
        logits = np.sinh(np.linspace(-1, 1, 601) * np.arcsinh(_SEARCHED_LOGIT))
        quantiles = self._log_quantile_of_failures(logits)
        quantiles = quantiles[np.isfinite(quantiles)]
        evenly_spaced = np.linspace(quantiles[0], quantiles[-1], 400)[1:-1]
        return np.unique(np.r_[quantiles, evenly_spaced])

    @np.errstate(all="ignore")
    def _turning_points(self, attribute: str) -> tuple[tuple[int, ...], Array]:
        """Return the successive directions of the density or hazard, and the times of the turns.

        A direction is 1 where the curve rises with t, and -1 where it falls.
        """

        def slope(log_t: Any) -> Any:
            # The attribute is log(t f) or log(t h), and log t has a slope of 1.
            return self._curves.slope(attribute, np.asarray(log_t) - self._location) - 1

        slopes = slope(self._grid)
        # A mean over a frailty has the error of its integral.
        is_marginal = any(VARIANCE in key for key in self._curves.shapes)
        noise = 1e-4 if is_marginal else 1e-9
        is_clear = np.abs(slopes) > noise
        grid = self._grid[is_clear]
        signs = np.sign(slopes[is_clear]).astype(int)
        changes = np.flatnonzero(np.diff(signs))
        log_times = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-13) for i in changes]
        directions = tuple(np.r_[signs[:1], signs[changes + 1]].tolist())
        return directions, np.exp(log_times)

    def modes(self) -> Array:
        """The times at which the density has a local maximum; 0 counts if it falls from there."""
        directions, times = self._turning_points("log_density")
        return np.r_[0.0, times][np.array(directions) < 0]

    def hazard_shape(self) -> HazardShape:
        """The hazard's `shape` in a word, such as "bathtub", and its `turning_points`."""
        directions, times = self._turning_points("log_hazard")
        chain = "-".join(
            "increasing" if direction > 0 else "decreasing" for direction in directions
        )
        return HazardShape(_SHAPE_NAMES.get(directions, chain), times)

    def plot(self, which: str | None = None, ax: Axes | None = None) -> Figure | Axes:
        """A Figure of pdf, survival and hazard; or, with `which`, that one on `ax`."""
        if which is not None:
            return self._plot_curve(which, ax)
        if ax is not None:
            raise InputError("To draw on one ax, say which= 'pdf', 'survival' or 'hazard'.")
        from lbsurv.plots import style

        figure, axes = style.panels(1, 3)
        for curve, panel in zip(_CURVES, axes, strict=True):
            self._plot_curve(curve, panel)
        figure.suptitle(style.literal(self))
        return figure

    def _plot_curve(self, which: str, ax: Axes | None) -> Axes:
        """Draw one curve over the times at which most failures happen, and return its Axes."""
        from lbsurv.plots import curves

        check_choice("value for which", which, _CURVES)
        logits = special.logit([0.5, 0.8, 0.995])
        median, late, last = np.exp(self._log_quantile_of_failures(logits))
        # A heavy tail must not squeeze the rest of the curve against the axis.
        times = min(last, 5 * late) * np.linspace(0, 1, 501)[1:]
        method = self.sf if which == "survival" else getattr(self, which)
        least_height = float(self.pdf(median)) if which == "pdf" else 0.0
        return curves.plot_curve(times, method(times), _CURVES[which], repr(self), least_height, ax)


def freeze(family: Family, location: float, shapes: Mapping[str, float]) -> Distribution:
    """Return the frozen distribution at a location and shapes of the regression form."""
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
    location, shapes = family.from_published(params)
    frozen = freeze(family, location, shapes)
    # The caller's values are shown as they came, without the rounding of the round trip.
    frozen.params.update({key: float(value) for key, value in params.items()})
    return frozen
