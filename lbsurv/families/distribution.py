"""A frozen lifetime distribution, with scipy's method names."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from lbsurv.arguments import CELLS, POINTS, read_numbers, read_points, read_times, size_of
from lbsurv.caching import cached_property
from lbsurv.errors import InputError, check_choice, check_count, listed
from lbsurv.families import catalogue, properties
from lbsurv.families.checker import vet
from lbsurv.families.curves import Curves
from lbsurv.families.expectations import Expectations, logits_among_all
from lbsurv.families.family import Family, Shapes
from lbsurv.families.frailty import VARIANCE
from lbsurv.families.generators import beta_law
from lbsurv.families.law import Law
from lbsurv.families.tails import Tail, warn_of_reach
from lbsurv.families.wrappers import EFFECT
from lbsurv.numerics.autodiff import Array, Value
from lbsurv.numerics.tiles import slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# What a method returns: a number for a number, and an array of the same shape for an array.
FloatOrArray = float | Array
# A seed, or a source of random numbers.
RandomState = int | np.random.Generator | np.random.RandomState | None

# A tail that is accurate to this depth leaves less than 1e-7 of the probability in doubt.
_DEEP_ENOUGH = 16.0
# A quantile is withheld if the formula misses its log odds by more than this.
_QUANTILE_TOLERANCE = 1e-4
# Turning points are sought between the quantiles 1e-10 and 1 - 1e-10.
_SEARCHED_LOGIT = 23.0
# A root takes about 200 bytes while it is sought, and an integral 30,000.
_ROOTS_AT_ONCE = 1_000_000
_INTEGRALS_AT_ONCE = 5000
# The curves that can be plotted: the method of each, its title, and its title in relative survival.
_CURVES = {
    "pdf": ("pdf", "Density", "Density of excess deaths"),
    "survival": ("sf", "Survival", "Relative survival"),
    "hazard": ("hazard", "Hazard", "Excess hazard"),
    "cdf": ("cdf", "Cumulative probability", "One minus relative survival"),
    "cumhazard": ("cumhazard", "Cumulative hazard", "Cumulative excess hazard"),
    "reversed_hazard": ("reversed_hazard", "Reversed hazard", "Reversed excess hazard"),
}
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


def _in_blocks(function: Callable[[Array], Array], values: Array, at_once: int) -> Array:
    """Apply a function of an array to so many values at a time, which bounds its memory."""
    if values.size <= at_once:
        return function(values)
    flat = values.ravel()
    blocks = [function(flat[part]) for part in slices(len(flat), at_once)]
    return np.concatenate(blocks).reshape(values.shape)


def _elementwise(function: Callable[..., float], *arguments: Array) -> FloatOrArray:
    """Apply a function of numbers to each element. NaN stays NaN, and a scalar a scalar."""
    elements = np.broadcast(*arguments)
    POINTS.check({"integrals": elements.size})
    results = [np.nan if np.isnan(values).any() else function(*values) for values in elements]
    return np.reshape(results, elements.shape)[()]


class Distribution:
    """A frozen lifetime distribution: a family at fixed values of its parameters.

    Get one from `lbsurv.distribution`, or from a fit's `distribution` method. The methods that
    scipy's frozen distributions also have mean the same as there. Below, T is the lifetime, f its
    density, F its cdf and S = 1 - F.

    Attributes
    ----------
    name : str
        The name of the family.
    params : dict of str to float
        The values of the published parameters.

    See Also
    --------
    lbsurv.distribution : Make one from a family's name and parameters.

    Notes
    -----
    The formula of a family of your own may fail in a far tail, as 1 - F does below 1e-16. Integrals
    then extrapolate that tail. A value that is left in doubt comes with a `FitWarning`, and is NaN
    if it may be off by more than 0.1%.

    Examples
    --------
    >>> import lbsurv
    >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
    >>> law
    weibull(shape=2, scale=10)
    >>> round(law.mean(), 3)
    8.862
    """

    # Whether it comes from a fit with background=, and so leaves out the expected deaths.
    _is_relative = False

    def __init__(
        self, name: str, params: Mapping[str, float], curves: Curves, location: float
    ) -> None:
        self.name = name
        self.params = dict(params)
        self._curves = curves
        self._location = location

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"{self.name}({values})" + (" of relative survival" if self._is_relative else "")

    @np.errstate(all="ignore")
    def _evaluate(
        self,
        t: ArrayLike,
        of_log_time: Callable[[Array], Array],
        negative: float,
        zero: Value,
        infinity: Value,
    ) -> FloatOrArray:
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

    def _withheld(self, values: Array, log_t: Array, tails: list[Tail]) -> Array:
        """Return the values, with NaN and a warning for those beyond the reach of some tails."""
        is_beyond = np.any([tail.is_beyond(log_t - self._location) for tail in tails], axis=0)
        if not is_beyond.any():
            return values
        warn_of_reach("A value so far into the tail")
        return np.where(is_beyond, np.nan, values)

    def _probability(self, upper: bool, is_relative: bool) -> Callable[[Array], Array]:
        """Return the function of log time that gives log S if `upper`, and otherwise log F.

        If it `is_relative`, even a tiny probability must have its digits.
        """

        def log_probability(log_t: Array) -> Array:
            x = log_t - self._location
            values = self._curves.read("log_sf" if upper else "log_cdf", x)
            if self._curves.has_exact_tails:
                return values
            needed = []
            for side in (False, True):
                tail = self._curves.probability_tail(side)
                if tail.depth_reached < _DEEP_ENOUGH or (is_relative and side == upper):
                    needed.append(tail)
                else:
                    limit = -np.inf if side == upper else 0.0
                    values = np.where(np.isnan(values) & tail.is_beyond(x), limit, values)
            return self._withheld(values, log_t, needed)

        return log_probability

    def _log_cdf(self, log_t: Array) -> Array:
        return self._probability(upper=False, is_relative=False)(log_t)

    def _log_pdf(self, log_t: Array, is_relative: bool = True) -> Array:
        """Return log f. Unless it `is_relative`, a density that underflows may be 0."""
        values = self._curves.log_density(log_t - self._location) - log_t
        if self._curves.has_exact_tails:
            return values
        tails = [self._curves.density_tail(upper) for upper in (False, True)]
        needed = [tail for tail in tails if is_relative or tail.depth_reached < _DEEP_ENOUGH]
        return self._withheld(values, log_t, needed)

    def _log_rate(self, log_t: Array, reverse: bool = False) -> Array:
        """Return the log of the hazard, or with `reverse` that of the reversed hazard."""
        values = self._curves.log_hazard(log_t - self._location, reverse) - log_t
        return self._withheld(values, log_t, [self._curves.probability_tail(upper=not reverse)])

    @np.errstate(all="ignore")
    def _log_hazard_limit(self, upper: bool) -> float:
        """Return the log of the hazard's limit at t = inf if `upper`, and otherwise at t = 0."""
        least, greatest = self._curves.limiting_hazard(upper)
        if not least >= greatest * (1 - 1e-5):
            warn_of_reach("The hazard's limit")
            return np.nan
        return float(np.log((least + greatest) / 2) - self._location)

    @cached_property
    def _never(self) -> float:
        """The share that never fails."""
        return float(np.exp(-np.exp(self._curves.log_total_hazard())))

    @overload
    def logpdf(self, t: float) -> float: ...
    @overload
    def logpdf(self, t: ArrayLike) -> Array: ...
    def logpdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the log of the probability density, log f(t).

        It is computed in logs, so it stays accurate where `pdf` underflows.

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The log density, in the shape of `t`.

        See Also
        --------
        pdf : The density itself.
        """
        return self._evaluate(
            t,
            self._log_pdf,
            negative=-np.inf,
            zero=partial(self._log_hazard_limit, upper=False),
            infinity=-np.inf,
        )

    @overload
    def logcdf(self, t: float) -> float: ...
    @overload
    def logcdf(self, t: ArrayLike) -> Array: ...
    def logcdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the log of the cumulative distribution function, log F(t).

        It is computed in logs, so it stays accurate where `cdf` underflows.

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The log probability of failure by each time, in the shape of `t`.

        See Also
        --------
        cdf : The probability itself.
        """
        return self._evaluate(
            t,
            self._probability(upper=False, is_relative=True),
            negative=-np.inf,
            zero=-np.inf,
            infinity=lambda: np.log1p(-self._never),
        )

    @overload
    def logsf(self, t: float) -> float: ...
    @overload
    def logsf(self, t: ArrayLike) -> Array: ...
    def logsf(self, t: ArrayLike) -> FloatOrArray:
        """Return the log of the survival function, log S(t).

        It is computed in logs, so it stays accurate where `sf` underflows.

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The log probability of outliving each time, in the shape of `t`.

        See Also
        --------
        sf : The probability itself.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> print(law.sf(1000), law.logsf(1000).round(1))
        0.0 -10000.0
        """
        return self._evaluate(
            t,
            self._probability(upper=True, is_relative=True),
            negative=0.0,
            zero=0.0,
            infinity=lambda: np.log(self._never),
        )

    @overload
    def pdf(self, t: float) -> float: ...
    @overload
    def pdf(self, t: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def pdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the probability density function, f(t).

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days. At 0 the density is its limit from above.

        Returns
        -------
        float or ndarray
            The density, in the shape of `t`.

        See Also
        --------
        logpdf : Its log.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.pdf([5, 10]).round(4)
        array([0.0779, 0.0736])
        """
        log_density = self._evaluate(
            t,
            partial(self._log_pdf, is_relative=False),
            negative=-np.inf,
            zero=partial(self._log_hazard_limit, upper=False),
            infinity=-np.inf,
        )
        return np.exp(log_density)

    @overload
    def cdf(self, t: float) -> float: ...
    @overload
    def cdf(self, t: ArrayLike) -> Array: ...
    def cdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the cumulative distribution function, F(t) = P(T <= t).

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The probability of failure by each time, in the shape of `t`.

        See Also
        --------
        sf : Its complement.
        ppf : Its inverse.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.cdf([5, 10]).round(4)
        array([0.2212, 0.6321])
        """
        return self._evaluate(
            t,
            lambda log_t: np.exp(self._log_cdf(log_t)),
            negative=0.0,
            zero=0.0,
            infinity=lambda: 1 - self._never,
        )

    @overload
    def sf(self, t: float) -> float: ...
    @overload
    def sf(self, t: ArrayLike) -> Array: ...
    def sf(self, t: ArrayLike) -> FloatOrArray:
        """Return the survival function, or reliability, S(t) = P(T > t).

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days. At inf, S is the share that never fails.

        Returns
        -------
        float or ndarray
            The probability of outliving each time, in the shape of `t`.

        See Also
        --------
        cdf : Its complement.
        isf : Its inverse.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.sf([5, 10]).round(4)
        array([0.7788, 0.3679])
        """
        log_sf = self._probability(upper=True, is_relative=False)
        return self._evaluate(
            t,
            lambda log_t: np.exp(log_sf(log_t)),
            negative=1.0,
            zero=1.0,
            infinity=lambda: self._never,
        )

    @overload
    def cumhazard(self, t: float) -> float: ...
    @overload
    def cumhazard(self, t: ArrayLike) -> Array: ...
    def cumhazard(self, t: ArrayLike) -> FloatOrArray:
        """Return the cumulative hazard function, H(t) = -log S(t).

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The cumulative hazard, in the shape of `t`.

        See Also
        --------
        hazard : Its derivative.
        """
        # Negation would give -0.0 at time 0.
        return 0.0 - self.logsf(t)

    @overload
    def hazard(self, t: float) -> float: ...
    @overload
    def hazard(self, t: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def hazard(self, t: ArrayLike) -> FloatOrArray:
        """Return the hazard function, h(t) = f(t) / S(t).

        It is the rate of failure at t among the units that have lived so long.

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days. At 0 and inf the hazard is its limit.

        Returns
        -------
        float or ndarray
            The hazard, in the shape of `t`.

        See Also
        --------
        cumhazard : Its integral.
        hazard_shape : Where it rises and falls.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.hazard([5, 10]).round(4)
        array([0.1, 0.2])
        """
        log_hazard = self._evaluate(
            t,
            self._log_rate,
            negative=-np.inf,
            zero=partial(self._log_hazard_limit, upper=False),
            infinity=partial(self._log_hazard_limit, upper=True),
        )
        return np.exp(log_hazard)

    @overload
    def reversed_hazard(self, t: float) -> float: ...
    @overload
    def reversed_hazard(self, t: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def reversed_hazard(self, t: ArrayLike) -> FloatOrArray:
        """Return the reversed hazard function, f(t) / F(t).

        It is the rate of failure just before t among the units that have failed by then.

        Parameters
        ----------
        t : float or array-like
            The times. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The reversed hazard, in the shape of `t`.
        """
        log_rate = partial(self._log_rate, reverse=True)
        return np.exp(self._evaluate(t, log_rate, negative=-np.inf, zero=np.inf, infinity=-np.inf))

    def _log_quantile(self, logit: ArrayLike) -> Array:
        """Return the log times at which the log odds of failure take these values."""
        solve = partial(self._curves.solve, "logit")
        return _in_blocks(solve, np.asarray(logit), _ROOTS_AT_ONCE) + self._location

    def _quantile(self, logit: Array) -> Array:
        """Return the times at these log odds, or NaN where the formula has lost its digits."""
        log_t = self._log_quantile(logit)
        if self._curves.has_exact_tails:
            return np.exp(log_t)
        x = log_t - self._location
        is_beyond = [self._curves.probability_tail(upper).is_beyond(x) for upper in (False, True)]
        is_met = np.abs(self._curves.read("logit", x) - logit) < _QUANTILE_TOLERANCE
        is_unknown = np.any(is_beyond, axis=0) & np.isfinite(logit) & ~is_met
        if is_unknown.any():
            warn_of_reach("A quantile so far into the tail")
        return np.where(is_unknown, np.nan, np.exp(log_t))

    def _log_quantile_of_failures(self, logit: Array) -> Array:
        """Return `_log_quantile` among the units that do fail, leaving out any cured share."""
        return self._log_quantile(logits_among_all(self._curves, logit))

    @overload
    def ppf(self, q: float) -> float: ...
    @overload
    def ppf(self, q: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def ppf(self, q: ArrayLike) -> FloatOrArray:
        """Return the quantile function (percent point function), the inverse of `cdf`.

        Parameters
        ----------
        q : float or array-like
            Probabilities of failure. One outside [0, 1] gives NaN.

        Returns
        -------
        float or ndarray
            The time by which each share has failed, in the shape of `q`. It is inf if so many
            never do.

        See Also
        --------
        isf : The same, from the probability of survival.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.ppf([0.1, 0.5]).round(3)
        array([3.246, 8.326])
        """
        times = self._quantile(special.logit(read_numbers("q", q)))
        return np.maximum(times, self.support()[0])[()]

    @overload
    def isf(self, q: float) -> float: ...
    @overload
    def isf(self, q: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> FloatOrArray:
        """Return the inverse of the survival function.

        For q < 1 it equals `ppf(1 - q)`, but stays accurate for a tiny q.

        Parameters
        ----------
        q : float or array-like
            Probabilities of survival. One outside [0, 1] gives NaN.

        Returns
        -------
        float or ndarray
            The time that each share outlives, in the shape of `q`. It is inf if more than that
            share never fails.

        See Also
        --------
        ppf : The same, from the probability of failure.
        """
        times = self._quantile(-special.logit(read_numbers("q", q)))
        return np.maximum(times, self.support()[0])[()]

    @overload
    def rvs(self, size: None = None, random_state: RandomState = None) -> float: ...
    @overload
    def rvs(self, size: int | tuple[int, ...], random_state: RandomState = None) -> Array: ...
    @np.errstate(all="ignore")
    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: RandomState = None
    ) -> FloatOrArray:
        """Draw random lifetimes, by inverse transform sampling.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default one number is drawn.
        random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
            A seed or a source of random numbers. Without one, the draws follow `np.random.seed`,
            as scipy's do.

        Returns
        -------
        float or ndarray
            The lifetimes. That of a unit that never fails is inf.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.rvs(size=(2, 3), random_state=0).shape
        (2, 3)
        """
        generator: Any = np.random if random_state is None else random_state
        if not hasattr(generator, "logistic"):
            generator = np.random.default_rng(random_state)
        if size is not None:
            shape = np.array(size, object, ndmin=1).tolist()
            for length in shape:
                check_count("size", length, least=0)
            CELLS.check({"draws (size)": math.prod(map(int, shape))})
        return self._quantile(generator.logistic(size=size))[()]

    def support(self) -> tuple[float, float]:
        """Return the range of possible lifetimes.

        Returns
        -------
        lower : float
            The threshold before which nothing fails, or 0 if there is none.
        upper : float
            Always inf.
        """
        family = self._curves.family
        if not (family and family.thresholds) or np.isnan(self._curves.kinks).all():
            return 0.0, np.inf
        start = float(np.exp(np.nanmin(self._curves.kinks) + self._location))
        # Another risk or subpopulation may fail before the threshold.
        if self._log_cdf(np.log([start]) - 1e-9) == -np.inf:
            return start, np.inf
        return 0.0, np.inf

    def median(self) -> float:
        """Return the median lifetime, the time by which half have failed.

        Returns
        -------
        float
            The median. It is inf if more than half never fail.
        """
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[FloatOrArray, FloatOrArray]:
        """Return the equal-tailed interval that holds a lifetime with some probability.

        It describes the spread of lifetimes, and not the uncertainty of the parameters.

        Parameters
        ----------
        confidence : float or array-like
            The probability, in [0, 1].

        Returns
        -------
        lower, upper : float or ndarray
            The quantiles at (1 - confidence) / 2 and (1 + confidence) / 2.

        Raises
        ------
        InputError
            If a probability lies outside [0, 1].

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> [round(float(end), 2) for end in law.interval(0.9)]
        [2.26, 17.31]
        """
        level = read_numbers("confidence", confidence)
        if ((level < 0) | (level > 1)).any():
            raise InputError(f"confidence must lie in [0, 1], not {confidence!r}.")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    @cached_property
    def _expectations(self) -> Expectations:
        return Expectations.of(self._curves, self._location)

    @overload
    def moment(self, order: float) -> float: ...
    @overload
    def moment(self, order: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def moment(self, order: ArrayLike) -> FloatOrArray:
        """Return the raw moment E[T^order], by numerical integration.

        Parameters
        ----------
        order : float or array-like
            Any real order, which may be negative or fractional.

        Returns
        -------
        float or ndarray
            The moment, in the shape of `order`. It is inf if it does not exist.

        See Also
        --------
        stats : The variance, skewness and kurtosis.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.moment([1, 2]).round(3).tolist()
        [8.862, 100.0]
        """
        log_moment = partial(properties.log_moment, self._expectations)
        return np.exp(_elementwise(log_moment, read_numbers("order", order)))

    @overload
    def incomplete_moment(self, r: float, t: float) -> float: ...
    @overload
    def incomplete_moment(self, r: ArrayLike, t: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def incomplete_moment(self, r: ArrayLike, t: ArrayLike) -> FloatOrArray:
        """Return the incomplete moment, the integral of x^r f(x) from 0 to t.

        Parameters
        ----------
        r : float or array-like
            Any real order, which may be negative or fractional. Order 0 gives the cdf.
        t : float or array-like
            The upper ends. Durations are counted in days. At inf the result is `moment(r)`, except
            that units that never fail add nothing to it.

        Returns
        -------
        float or ndarray
            The integral, in the shape to which `r` and `t` broadcast. It is inf if it diverges, as
            it can at 0 for a negative order.

        Raises
        ------
        InputError
            If an order is infinite, or the shapes of `r` and `t` do not broadcast.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.incomplete_moment(1, [5, 10]).round(4)
        array([0.7188, 3.7894])
        """
        orders = read_numbers("r", r)
        log_t = np.log(np.maximum(read_times("t", t), 0.0))
        if np.isinf(orders).any():
            raise InputError("r must be finite.")
        try:
            np.broadcast_shapes(orders.shape, log_t.shape)
        except ValueError as error:
            raise InputError(
                f"r has the shape {orders.shape} and t the shape {log_t.shape}. For each order at "
                "each time, pass np.array(r)[:, None]."
            ) from error
        log_integral = partial(properties.log_incomplete_moment, self._expectations)
        return np.exp(_elementwise(log_integral, orders, log_t))

    def mean_deviation(self, about: str = "mean") -> float:
        """Return the mean absolute deviation, E|T - c|, about the mean or the median.

        Parameters
        ----------
        about : {"mean", "median"}, default "mean"
            The centre c.

        Returns
        -------
        float
            The mean deviation. Both kinds are inf if the mean is.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("exponential", scale=1)
        >>> round(law.mean_deviation(), 4), round(law.mean_deviation("median"), 4)
        (0.7358, 0.6931)
        """
        check_choice("value for about", about, ("mean", "median"))
        return properties.mean_deviation(self._expectations, about)

    @overload
    def lorenz(self, p: float) -> float: ...
    @overload
    def lorenz(self, p: ArrayLike) -> Array: ...
    def lorenz(self, p: ArrayLike) -> FloatOrArray:
        """Return the Lorenz curve: the share of the mean that the shortest lifetimes make up.

        It is L(p) = `incomplete_moment(1, ppf(p)) / mean()`. The Bonferroni curve is L(p) / p.

        Parameters
        ----------
        p : float or array-like
            Shares of the units. One outside [0, 1] gives NaN.

        Returns
        -------
        float or ndarray
            The curve, in the shape of `p`.

        Warns
        -----
        FitWarning
            If the mean is infinite. The curve is then not defined, and is NaN.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("exponential", scale=1)
        >>> law.lorenz([0.5, 0.9]).round(4)
        array([0.1534, 0.6697])
        """
        shares = read_numbers("p", p)
        log_mean = properties.log_mean_for_lorenz(self._expectations)
        return _elementwise(partial(properties.lorenz, self._expectations, log_mean), shares)

    @overload
    def entropy(self, order: float = 1) -> float: ...
    @overload
    def entropy(self, order: ArrayLike) -> Array: ...
    def entropy(self, order: ArrayLike = 1) -> FloatOrArray:
        """Return Shannon's differential entropy, or Renyi's of another order, in nats.

        Shannon's is E[-log f(T)]. Renyi's is the log of the integral of f^order, divided by
        1 - order, and tends to Shannon's as the order tends to 1. Both rise by log c when all times
        are multiplied by c.

        Parameters
        ----------
        order : float or array-like, default 1
            A positive, finite order.

        Returns
        -------
        float or ndarray
            The entropy, in the shape of `order`. Where the integral diverges, it is inf below
            order 1, from a heavy tail, and -inf above, from a pole of the density. A cured share
            counts as an endless tail: it makes the entropy inf up to order 1, and adds nothing to
            the integral of a higher order.

        Raises
        ------
        InputError
            If an order is not positive and finite.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=0.5, scale=1)
        >>> law.entropy([0.5, 1, 2]).round(4).tolist()
        [2.531, 1.1159, -inf]
        """
        orders = read_numbers("order", order)
        if ((orders <= 0) | (orders == np.inf)).any():
            raise InputError("order must be positive and finite. Shannon's entropy has order 1.")
        return _elementwise(partial(properties.entropy, self._expectations), orders)

    def mean(self) -> float:
        """Return the mean lifetime, E[T], which is the mean time to failure.

        Returns
        -------
        float
            The mean. It is inf if the tail is too heavy, or if some units never fail.
        """
        return float(self.moment(1))

    def var(self) -> float:
        """Return the variance of the lifetime, E[(T - E[T])^2].

        Returns
        -------
        float
            The variance. It is inf if it does not exist.
        """
        std = self.std()
        return std * std

    def std(self) -> float:
        """Return the standard deviation of the lifetime, the square root of `var`.

        Returns
        -------
        float
            The standard deviation. It is inf if it does not exist.
        """
        relative_variance = properties.relative_central_moment(self._expectations, 2)
        if not np.isfinite(relative_variance):
            return relative_variance
        return self.mean() * float(np.sqrt(relative_variance))

    @np.errstate(all="ignore")
    def stats(self, moments: str = "mv") -> float | tuple[float, ...]:
        """Return any of the mean, the variance, the skewness and the excess kurtosis.

        Parameters
        ----------
        moments : str, default "mv"
            The letters of those to compute: "m", "v", "s" and "k".

        Returns
        -------
        float or tuple of float
            One number for one letter. Otherwise a tuple in the order m, v, s, k, whatever the order
            of the letters. A statistic that does not exist is inf.

        Raises
        ------
        InputError
            If `moments` is empty, or has another letter.

        See Also
        --------
        bowley_skewness : A skewness that needs no moments.
        moors_kurtosis : A kurtosis that needs no moments.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> [round(float(value), 3) for value in law.stats("mvsk")]
        [8.862, 21.46, 0.631, 0.245]
        """
        if not moments or set(moments) - set("mvsk"):
            raise InputError(f"moments must be made of the letters m, v, s and k, not {moments!r}.")

        def standardised(order: int) -> float:
            central = properties.relative_central_moment(self._expectations, order)
            if not np.isfinite(central):
                return central
            variance = properties.relative_central_moment(self._expectations, 2)
            return central / variance ** (order / 2)

        statistics = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: standardised(3),
            "k": lambda: standardised(4) - 3,
        }
        values = tuple(compute() for letter, compute in statistics.items() if letter in moments)
        return values[0] if len(values) == 1 else values

    @overload
    def mgf(self, s: float) -> float: ...
    @overload
    def mgf(self, s: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def mgf(self, s: ArrayLike) -> FloatOrArray:
        """Return the moment generating function, E[exp(s T)], by numerical integration.

        Parameters
        ----------
        s : float or array-like
            The argument. A negative one gives the Laplace transform at -s.

        Returns
        -------
        float or ndarray
            The expectation, in the shape of `s`. It is inf if it does not exist.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("exponential", scale=1)
        >>> law.mgf([-1, 0.5, 2]).round(4).tolist()
        [0.5, 2.0, inf]
        """
        return _elementwise(partial(properties.mgf, self._expectations), read_numbers("s", s))

    def bowley_skewness(self) -> float:
        """Return Bowley's quartile skewness, (Q3 - 2 Q2 + Q1) / (Q3 - Q1).

        Q1, Q2 and Q3 are the quartiles, so it exists however heavy the tail.

        Returns
        -------
        float
            The skewness, between -1 and 1. It is 0 for a symmetric law, and NaN if Q3 is inf.
        """
        low, middle, high = self.ppf([0.25, 0.5, 0.75]).tolist()
        return float((high - 2 * middle + low) / (high - low))

    def moors_kurtosis(self) -> float:
        """Return Moors's octile kurtosis, (E7 - E5 + E3 - E1) / (E6 - E2).

        Ei is the quantile at i / 8, so it exists however heavy the tail.

        Returns
        -------
        float
            The kurtosis. It is about 1.233 for a normal law, and not finite if E7 is inf.
        """
        e1, e2, e3, _, e5, e6, e7 = self.ppf(np.arange(1, 8) / 8).tolist()
        return float((e7 - e5 + e3 - e1) / (e6 - e2))

    @overload
    def mean_residual_life(self, t: float) -> float: ...
    @overload
    def mean_residual_life(self, t: ArrayLike) -> Array: ...
    @np.errstate(all="ignore")
    def mean_residual_life(self, t: ArrayLike) -> FloatOrArray:
        """Return the mean residual life, E[T - t | T > t].

        It is the integral of S from t to infinity, divided by S(t).

        Parameters
        ----------
        t : float or array-like
            The ages already reached. Durations are counted in days.

        Returns
        -------
        float or ndarray
            The expected remaining life, in the shape of `t`. It is inf if the mean is.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.mean_residual_life([0, 10]).round(3)
        array([8.862, 3.789])
        """

        def residual_life(log_t: Array) -> Array:
            start = log_t[:, None] - self._location
            log_area = self._curves.log_survival_integral(start, np.full((1, 1), np.inf))[:, 0]
            return np.exp(log_area + self._location)

        POINTS.check({"times": size_of(t)})
        t = read_times("t", t)
        life = self._evaluate(
            np.maximum(t, 0),
            partial(_in_blocks, residual_life, at_once=_INTEGRALS_AT_ONCE),
            negative=np.nan,
            zero=self.mean,
            infinity=lambda: np.exp(-self._log_hazard_limit(upper=True)),
        )
        # From a negative time, the wait until 0 comes on top of the mean.
        return life - np.minimum(t, 0)

    def order_statistic(self, i: int, n: int) -> Distribution:
        """Return the distribution of the i-th smallest of n independent lifetimes.

        Its cdf is the regularised incomplete beta function I_F(i, n - i + 1). With i = 1 it is the
        lifetime of a series system of n parts, and with i = n that of a parallel system.

        Parameters
        ----------
        i : int
            The rank, from 1 to `n`.
        n : int
            The number of lifetimes.

        Returns
        -------
        Distribution
            The order statistic's distribution. Its `params` are those of this one.

        Raises
        ------
        InputError
            Unless `i` and `n` are whole numbers with 1 <= i <= n.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> round(law.order_statistic(1, 4).median(), 3)
        4.163
        """
        check_count("i", i)
        check_count("n", n, least=i)
        parent = self._curves
        curves = replace(parent, law_with=_OrderStatistic(parent.law_with, i, n), family=None)
        name = f"order statistic {i} of {n} from {self.name}"
        law = Distribution(name, self.params, curves, self._location)
        law._is_relative = self._is_relative
        return law

    @cached_property
    def _grid(self) -> Array:
        """Log times, dense both in probability and in log time, over all but 2e-10 of the mass."""
        logits = np.sinh(np.linspace(-1, 1, 601) * np.arcsinh(_SEARCHED_LOGIT))
        quantiles = self._log_quantile_of_failures(logits)
        quantiles = quantiles[np.isfinite(quantiles)]
        for upper in (False, True):
            tail = self._curves.probability_tail(upper)
            quantiles = quantiles[~tail.is_beyond(quantiles - self._location)]
        evenly_spaced = np.linspace(quantiles[0], quantiles[-1], 400)[1:-1]
        return np.unique(np.r_[quantiles, evenly_spaced])

    @np.errstate(all="ignore")
    def _turning_points(self, attribute: str) -> tuple[tuple[int, ...], Array]:
        """Return the successive directions of the density or hazard, and the times of the turns.

        A direction is 1 where the curve rises with t, and -1 where it falls.
        """

        def slope(log_t: ArrayLike) -> Array:
            # The attribute is log(t f) or log(t h), and log t has a slope of 1.
            return self._curves.slope(attribute, np.asarray(log_t) - self._location) - 1

        slopes = slope(self._grid)
        # A mean over a frailty has the error of its integral.
        is_marginal = any(VARIANCE in key for key in self._curves.shapes)
        noise = 1e-4 if is_marginal else 1e-9
        x = self._grid - self._location
        logits = self._curves.read("logit", x)
        for upper in (False, True):
            tail = self._curves.probability_tail(upper)
            if tail.is_cut.any():
                # The slope is a difference of terms as large as that of the log odds.
                error = tail.noise_at(tail.direction * logits)[0]
                noise = noise + 10 * error * np.abs(self._curves.slope("logit", x))
        is_clear = np.abs(slopes) > noise
        grid = self._grid[is_clear]
        signs = np.sign(slopes[is_clear]).astype(int)
        changes = np.flatnonzero(np.diff(signs))
        log_times = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-13) for i in changes]
        directions = tuple(np.r_[signs[:1], signs[changes + 1]].tolist())
        return directions, np.exp(log_times)

    def modes(self) -> Array:
        """Return the times at which the density has a local maximum.

        They are sought between the quantiles 1e-10 and 1 - 1e-10 of the units that fail.

        Returns
        -------
        ndarray
            The modes, in increasing order. 0 is among them if the density falls from the start.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
        >>> law.modes().round(3)
        array([7.071])
        """
        directions, times = self._turning_points("log_density")
        return np.r_[self.support()[0], times][np.array(directions) < 0]

    def hazard_shape(self) -> HazardShape:
        """Return the shape of the hazard function in a word, and its turning points.

        They are sought between the quantiles 1e-10 and 1 - 1e-10 of the units that fail.

        Returns
        -------
        HazardShape
            A named tuple. Its `shape` is "constant", "increasing", "decreasing", "bathtub",
            "unimodal", or a longer chain such as "increasing-decreasing-increasing". Its
            `turning_points` are an array of the times at which the direction changes.

        Examples
        --------
        >>> import lbsurv
        >>> law = lbsurv.distribution("rmw", alpha=0.1, beta=0.01, lam=0.1)
        >>> law.hazard_shape().shape
        'bathtub'
        """
        directions, times = self._turning_points("log_hazard")
        chain = "-".join(
            "increasing" if direction > 0 else "decreasing" for direction in directions
        )
        return HazardShape(_SHAPE_NAMES.get(directions, chain), times)

    def plot(
        self,
        which: str | None = None,
        ax: Axes | None = None,
        *,
        times: ArrayLike | None = None,
        label: str | None = None,
    ) -> Figure | Axes:
        """Plot the density, the survival function and the hazard, or any one curve.

        Several distributions can be drawn on one Axes in turn. They all stay in view, and get a
        legend.

        Parameters
        ----------
        which : {"pdf", "survival", "hazard", "cdf", "cumhazard", "reversed_hazard"}, optional
            The one curve to draw. By default the first three are drawn, side by side.
        ax : matplotlib.axes.Axes, optional
            Where to draw that one curve, beside any that are already there.
        times : array-like, optional
            The times at which to draw. By default they cover nearly all failures.
        label : str, optional
            The curve's name in the legend, as plain text. The default is the family with its
            parameters.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The Figure of all three curves or, with `which`, the Axes of that one.

        Raises
        ------
        InputError
            If `which` is none of these, or if `ax` comes without `which`.
        """
        if which is not None:
            return self._plot_curve(which, ax, times, label)
        if ax is not None:
            raise InputError(f"To draw on one ax, give which= as one of {listed(_CURVES)}.")
        from lbsurv.plots import style

        figure, axes = style.panels(1, 3)
        for curve, panel in zip(("pdf", "survival", "hazard"), axes, strict=True):
            self._plot_curve(curve, panel, times, label=None)
        figure.suptitle(style.literal(self if label is None else label))
        return figure

    def _plot_curve(
        self, which: str, ax: Axes | None, times: ArrayLike | None, label: str | None
    ) -> Axes:
        """Draw one curve, by default over the times at which most failures happen."""
        from lbsurv.plots.laws import LawCurve, plot_law

        check_choice("value for which", which, _CURVES)
        method, title, relative_title = _CURVES[which]
        logits = special.logit([0.05, 0.5, 0.8, 0.995])
        early, median, late, last = np.exp(self._log_quantile_of_failures(logits))
        # A heavy tail must not squeeze the rest of the curve against the axis.
        grid = min(last, 5 * late) * np.linspace(0, 1, 501)[1:]
        least_height = float(self.pdf(median)) if which == "pdf" else 0.0
        if times is not None:
            grid = np.unique(read_points("times", times))
            least_height = 0.0
            if len(grid) < 2 or grid[-1] == np.inf:
                raise InputError("times must be several finite times, as from np.linspace(0, 5).")
        # The reversed hazard is a rate among those who have failed, and soars while they are few.
        high_until = early if which == "reversed_hazard" and early < grid[-1] else 0.0
        text = repr(self) if label is None else str(label)
        curve = LawCurve(getattr(self, method), grid, text, least_height, high_until, times is None)
        return plot_law(
            curve, relative_title if self._is_relative else title, label is not None, ax
        )


def freeze(family: Family, location: float, shapes: Mapping[str, float]) -> Distribution:
    """Return the frozen distribution at a location and shapes of the regression form."""
    published = family.to_published(location, shapes)
    params = {
        name: float(family.link_of(name).invert(linked)) for name, linked in published.items()
    }
    if family.has_added_scale and location == 0:
        del params[family.location_parameter]
    if shapes.get(EFFECT):
        params[f"{family.effect}_ratio"] = float(np.exp(shapes[EFFECT]))
    return Distribution(family.name, params, Curves.of(family, shapes), location)


def distribution(name: str | Family, /, **params: float) -> Distribution:
    """Return the distribution of a family at values of its published parameters.

    Parameters
    ----------
    name : str or Family
        A name from `list_families()`, or a family of your own.
    **params : float
        A value for each of the family's `parameter_names`.

    Returns
    -------
    Distribution
        The frozen distribution, with methods such as `pdf`, `sf`, `hazard`, `ppf` and `rvs`.

    Raises
    ------
    InputError
        If the family is unknown, or if a parameter is missing, unknown or out of its range. Also
        for a spline, which has no knots until it is fitted.

    See Also
    --------
    list_families : The families and their parameters.
    fit_distribution : Estimate the parameters from a sample.

    Examples
    --------
    >>> import lbsurv
    >>> law = lbsurv.distribution("weibull", shape=2, scale=10)
    >>> round(law.median(), 4)
    8.3255
    """
    family = catalogue.get(name)
    if family.spline:
        raise InputError(
            "A spline's knots come from the data, so it has no distribution until it is fitted. "
            "Use a fit's .distribution()."
        )
    # A property says for itself if it depends on a tail that is lost.
    vet(family, warns=False)
    location, shapes = family.from_published(params)
    frozen = freeze(family, location, shapes)
    # The caller's values are shown as they came, without the rounding of the round trip.
    frozen.params.update({key: float(value) for key, value in params.items()})
    return frozen
