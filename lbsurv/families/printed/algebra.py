"""Builds the terms of a printed formula, and differentiates them by log time.

The sign of each term is found as it is built, from its values at many times and parameters.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from lbsurv.errors import InputError
from lbsurv.families.parameters import LOG, PROBABILITY, Link
from lbsurv.families.printed.terms import PROBABILITIES, Forms, Term, factors_of, is_whole
from lbsurv.numerics.autodiff import Array
from lbsurv.numerics.logspace import LOG_SQRT_2PI

# A sum that is below this share of its operands may be their rounding error, and shows no sign.
_NOISE = 1e-9


def _common_sign(values: Array) -> int:
    """Return the sign that all these have, apart from 0s and NaNs, or else 0."""
    return int(np.any(values > 0)) - int(np.any(values < 0))


def constant(number: float) -> Term:
    # The product of 2 / pi and pi / 2 must be exactly 1, or a cdf would not reach it.
    if abs(abs(number) - 1) < 1e-15:
        number = np.sign(number)
    side = int(np.sign(number - 1)) if number > 0 else 0
    return Term("constant", detail=float(number), sign=int(np.sign(number)), side=side)


ZERO = constant(0.0)
ONE = constant(1.0)
TIME = Term("time", sign=1)


def parameter(place: int, link: Link) -> Term:
    sign = int(link in (LOG, PROBABILITY))
    return Term("parameter", detail=(place, link), sign=sign, side=-int(link == PROBABILITY))


def _factor_and_rest(term: Term) -> tuple[float, Term]:
    """Return a term as a number times the rest."""
    if term.operation == "constant":
        return term.detail, ONE
    if term.operation == "multiply" and term.operands[0].operation == "constant":
        return term.operands[0].detail, term.operands[1]
    return 1.0, term


def _summands(*terms: Term) -> dict[Term, float]:
    """Return the parts of the terms' sum, each with the number that multiplies it."""
    weights: dict[Term, float] = {}
    pending = [(1.0, term) for term in terms]
    while pending:
        weight, term = pending.pop()
        factor, rest = _factor_and_rest(term)
        if rest.operation == "add":
            pending += [(weight * factor, operand) for operand in rest.operands]
        else:
            weights[rest] = weights.get(rest, 0.0) + weight * factor
    return weights


class Algebra:
    """Makes terms, with the signs that they show in these `trials`."""

    def __init__(self, trials: Forms) -> None:
        self._trials = trials
        self._derivatives: dict[Term, Term] = {}
        self._made: dict[tuple[object, ...], Term] = {}

    def _term(self, operation: str, *operands: Term, detail: Any = None) -> Term:
        """Return the term for an operation. What a formula repeats is one term."""
        parts = (each.detail if each.operation == "constant" else each for each in operands)
        key = (operation, detail, *parts)
        if key not in self._made:
            self._made[key] = self._with_signs(Term(operation, operands, detail))
        return self._made[key]

    def _with_signs(self, term: Term) -> Term:
        operation = term.operation
        operands = term.operands
        if operation in PROBABILITIES:
            return replace(term, sign=1, side=-1)
        values = np.asarray(self._trials.value(term))
        if operation == "add":
            sizes = np.maximum(*(np.abs(self._trials.value(operand)) for operand in operands))
            values = np.where(np.abs(values) > _NOISE * sizes, values, 0.0)
        term = replace(term, sign=1 if operation == "exp" else _common_sign(values))
        if term.sign != 1:
            return term
        logs = np.asarray(self._trials.log_size(term))
        return replace(term, side=_common_sign(logs[np.abs(logs) > _NOISE]))

    def add(self, first: Term, second: Term) -> Term:
        if first.operation == second.operation == "constant":
            return constant(first.detail + second.detail)
        for number, other in ((first, second), (second, first)):
            if number.is_number(0):
                return other
            # 1 - (1 - x) is x.
            factor, rest = _factor_and_rest(other)
            if number.operation == "constant" and rest.operation == "add":
                for inner, x in (rest.operands, rest.operands[::-1]):
                    if inner.is_number(-number.detail / factor):
                        return self.multiply(constant(factor), x)
        # exp(x) - 1 - x, in any order, is the heart of the Muth laws.
        weights = _summands(first, second)
        for term, weight in weights.items():
            x = term.operands[0] if term.operation == "exp" else ZERO
            others = {rest: -weight * factor for rest, factor in _summands(ONE, x).items()}
            if x.sign == 1 and weights == {term: weight, **others}:
                return self.multiply(constant(weight), self._term("remainder", x))
        return self._term("add", first, second)

    def subtract(self, first: Term, second: Term) -> Term:
        return self.add(first, self.multiply(constant(-1), second))

    def multiply(self, *terms: Term) -> Term:
        """Return the product, with all its numbers in one leading factor."""
        number = 1.0
        product = ONE
        for factor, rest in map(_factor_and_rest, terms):
            number *= factor
            if rest is not ONE:
                product = rest if product is ONE else self._term("multiply", product, rest)
        leading = constant(number)
        if product is ONE or leading.is_number(0):
            return leading
        return product if leading.is_number(1) else self._term("multiply", leading, product)

    def divide(self, first: Term, second: Term) -> Term:
        if second.operation == "add" and first in second.operands and first.sign:
            # x / (x + y) is 1 / (1 + y / x), whose distance from 1 is kept.
            other = second.operands[1] if first is second.operands[0] else second.operands[0]
            return self.power(self.add(ONE, self.divide(other, first)), constant(-1))
        below = _summands(second)
        factors = factors_of(first)
        for place, factor in enumerate(factors):
            above = _summands(factor)
            if factor.operation == "add" and below.items() < above.items():
                # (x + y) / x is 1 + y / x, as in the Lindley laws.
                extra = (self.multiply(constant(above[y]), y) for y in above if y not in below)
                ratio = self.add(ONE, self.divide(functools.reduce(self.add, extra), second))
                return self.multiply(*factors[:place], ratio, *factors[place + 1 :])
        return self.multiply(first, self.power(second, constant(-1)))

    def power(self, base: Term, exponent: Term) -> Term:
        if base.operation == exponent.operation == "constant":
            return constant(base.detail**exponent.detail)
        if exponent.is_number(0) or exponent.is_number(1):
            return base if exponent.detail else ONE
        return self._term("power", base, exponent)

    def exp(self, x: Term) -> Term:
        return self._term("exp", x)

    def log(self, x: Term) -> Term:
        return x.operands[0] if x.operation == "exp" else self._term("log", x)

    def _function(self, function: Callable[..., Any], *operands: Term) -> Term:
        return self._term("function", *operands, detail=function)

    def _quarter_turn(self, angle: Term) -> Term | None:
        """Return the probability x if the angle is x pi / 2, and otherwise None."""
        share = self.multiply(constant(2 / np.pi), angle)
        return share if share.side == -1 else None

    def sin(self, angle: Term) -> Term:
        share = self._quarter_turn(angle)
        return self._function(np.sin, angle) if share is None else self._term("sine", share)

    def cos(self, angle: Term) -> Term:
        share = self._quarter_turn(angle)
        if share is None:
            return self._function(np.cos, angle)
        return self._term("sine", self.subtract(ONE, share))

    def arctan(self, x: Term) -> Term:
        if x.sign != 1:
            return self._function(np.arctan, x)
        return self.multiply(constant(np.pi / 2), self._term("angle", x))

    def erf(self, x: Term) -> Term:
        return self._term("erf_of_positive", x) if x.sign == 1 else self._function(special.erf, x)

    def _expit(self, x: Term) -> Term:
        return self.divide(ONE, self.add(ONE, self.exp(self.multiply(constant(-1), x))))

    def _half_of_exponentials(self, x: Term, sign: float) -> Term:
        """Return cosh(x) for the sign 1, and sinh(x) for -1."""
        falling = self.multiply(constant(sign), self.exp(self.multiply(constant(-1), x)))
        return self.multiply(constant(0.5), self.add(self.exp(x), falling))

    def _tanh(self, x: Term) -> Term:
        falling = self.exp(self.multiply(constant(-2), x))
        return self.divide(self.subtract(ONE, falling), self.add(ONE, falling))

    def _erfc(self, x: Term) -> Term:
        if x.sign == 1:
            return self.subtract(ONE, self.erf(x))
        z = self.multiply(constant(-np.sqrt(2)), x)
        return self.multiply(constant(2), self._term("ndtr", z))

    def apply(self, ufunc: np.ufunc, *operands: Term) -> Term:
        """Return the term for one of NumPy's or SciPy's functions."""
        rules: dict[str, Callable[..., Term]] = {
            **{name: getattr(self, name) for name in _BY_NAME.split()},
            "negative": lambda x: self.subtract(ZERO, x),
            "positive": lambda x: x,
            "reciprocal": lambda x: self.divide(ONE, x),
            "sqrt": lambda x: self.power(x, constant(0.5)),
            "square": lambda x: self.power(x, constant(2)),
            "expm1": lambda x: self.subtract(self.exp(x), ONE),
            "log1p": lambda x: self.log(self.add(ONE, x)),
            "log2": lambda x: self.divide(self.log(x), constant(np.log(2))),
            "log10": lambda x: self.divide(self.log(x), constant(np.log(10))),
            "sinh": lambda x: self._half_of_exponentials(x, -1),
            "cosh": lambda x: self._half_of_exponentials(x, 1),
            "tanh": self._tanh,
            "tan": lambda x: self.divide(self.sin(x), self.cos(x)),
            "expit": self._expit,
            "logit": lambda x: self.log(self.divide(x, self.subtract(ONE, x))),
            "erfc": self._erfc,
            "ndtr": lambda x: self._term("ndtr", x),
            "log_ndtr": lambda x: self.log(self._term("ndtr", x)),
            "gamma": lambda x: self.exp(self._function(special.gammaln, x)),
            "loggamma": lambda x: self._function(special.gammaln, x),
            "beta": lambda a, b: self.exp(self._function(special.betaln, a, b)),
            "gammainc": lambda a, x: self._term("gammainc", a, x),
            "gammaincc": lambda a, x: self.subtract(ONE, self._term("gammainc", a, x)),
            "betainc": lambda a, b, x: self._term("betainc", a, b, x),
            "betaincc": lambda a, b, x: self.subtract(ONE, self._term("betainc", a, b, x)),
        }
        name = ufunc.__name__
        if name in rules:
            return rules[name](*operands)
        if name in _AS_THEY_ARE.split():
            return self._function(ufunc, *operands)
        known = ", ".join(sorted([*rules, *_AS_THEY_ARE.split()]))
        raise TypeError(f"{name} is not among the functions that can be used: {known}")

    def _slope_of_function(self, term: Term) -> Term:
        """Return the derivative of one of the `PROBABILITIES`, or a function, by its last
        operand."""
        *shapes, x = term.operands
        name = term.detail.__name__ if term.operation == "function" else term.operation
        square = self.power(x, constant(2))
        if name == "gammainc":
            log_gamma = self._function(special.gammaln, shapes[0])
            falling = self.exp(self.subtract(ZERO, self.add(x, log_gamma)))
            return self.multiply(self.power(x, self.subtract(shapes[0], ONE)), falling)
        if name == "betainc":
            a, b = (self.subtract(shape, ONE) for shape in shapes)
            density = self.multiply(self.power(x, a), self.power(self.subtract(ONE, x), b))
            return self.divide(density, self.exp(self._function(special.betaln, *shapes)))
        slopes: dict[str, Callable[[], Term]] = {
            "ndtr": lambda: self._bell(square, -0.5, np.exp(-LOG_SQRT_2PI)),
            "ndtri": lambda: self._bell(self.power(term, constant(2)), 0.5, np.exp(LOG_SQRT_2PI)),
            "erf": lambda: self._bell(square, -1.0, 2 / np.sqrt(np.pi)),
            "sine": lambda: self.multiply(
                constant(np.pi / 2), self._term("sine", self.subtract(ONE, x))
            ),
            "angle": lambda: self.divide(constant(2 / np.pi), self.add(ONE, square)),
            "arctan": lambda: self.divide(ONE, self.add(ONE, square)),
            "sin": lambda: self.cos(x),
            "cos": lambda: self.subtract(ZERO, self.sin(x)),
            "arcsin": lambda: self.power(self.subtract(ONE, square), constant(-0.5)),
            "arccos": lambda: self.subtract(
                ZERO, self.power(self.subtract(ONE, square), constant(-0.5))
            ),
            "arcsinh": lambda: self.power(self.add(ONE, square), constant(-0.5)),
            "arctanh": lambda: self.divide(ONE, self.subtract(ONE, square)),
            "absolute": lambda: self.divide(term, x),
            "gammaln": lambda: self._function(special.digamma, x),
        }
        name = name.removesuffix("_of_positive")
        if name not in slopes:
            raise InputError(f"The arguments of {name} must not depend on t.")
        return slopes[name]()

    def _bell(self, square: Term, rate: float, height: float) -> Term:
        return self.multiply(constant(height), self.exp(self.multiply(constant(rate), square)))

    def derivative(self, term: Term) -> Term:
        """Return the term's derivative by log t."""
        if term not in self._derivatives:
            self._derivatives[term] = self._derivative(term)
        return self._derivatives[term]

    def _derivative(self, term: Term) -> Term:
        if term.operation == "time":
            return term
        slopes = [self.derivative(operand) for operand in term.operands]
        if all(slope.is_number(0) for slope in slopes):
            return ZERO
        first = term.operands[0]
        last = term.operands[-1]
        if term.operation == "add":
            return self.add(*slopes)
        if term.operation == "multiply":
            return self.add(self.multiply(slopes[0], last), self.multiply(first, slopes[1]))
        if term.operation == "exp":
            return self.multiply(term, slopes[0])
        if term.operation == "remainder":
            return self.multiply(self.subtract(self.exp(first), ONE), slopes[0])
        if term.operation == "log":
            return self.divide(slopes[0], first)
        if term.operation == "power":
            lowered = self.power(first, self.subtract(last, ONE))
            by_base = self.multiply(last, lowered, slopes[0])
            if is_whole(last) or slopes[1].is_number(0):
                return by_base
            return self.add(by_base, self.multiply(term, self.log(first), slopes[1]))
        if not all(slope.is_number(0) for slope in slopes[:-1]):
            raise InputError("The shapes of an incomplete gamma or beta must not depend on t.")
        return self.multiply(self._slope_of_function(term), slopes[-1])


# The functions whose rule is the method of the same name, and those that need no rule.
_BY_NAME = "add subtract multiply divide power exp log sin cos arctan erf"
_AS_THEY_ARE = "absolute arcsin arccos arcsinh arctanh ndtri gammaln betaln psi"


class StandIn(NDArrayOperatorsMixin):
    """What a user's function gets for t and for each parameter. It records what is done to it."""

    def __init__(self, algebra: Algebra, term: Term) -> None:
        self._algebra = algebra
        self.term = term

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise TypeError(f"{ufunc.__name__} must be called plainly")
        terms = [x.term if isinstance(x, StandIn) else constant(float(x)) for x in inputs]
        return StandIn(self._algebra, self._algebra.apply(ufunc, *terms))

    def _has_no_value(self, *args: Any, **options: Any) -> Any:
        raise TypeError("it needs the value of t or of a parameter")

    __bool__ = __float__ = __array__ = __lt__ = __le__ = __gt__ = __ge__ = _has_no_value

    # Another name may refer to this stand-in, so x += y must make a new one.
    __iadd__ = NDArrayOperatorsMixin.__add__
    __isub__ = NDArrayOperatorsMixin.__sub__
    __imul__ = NDArrayOperatorsMixin.__mul__
    __itruediv__ = NDArrayOperatorsMixin.__truediv__
    __ipow__ = NDArrayOperatorsMixin.__pow__
