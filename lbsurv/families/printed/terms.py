"""A printed formula as a tree of terms, and its values with neither tail rounded away.

In floats, 1 - exp(-x) is 0 for a tiny x and 1 for a large one. So a term has three forms: its
value, the log of its size, and the log of the size of that log. Each is computed from whichever
forms of its operands lose nothing: the last one, for instance, holds 1 - 1e-1000 exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lbsurv.families.parameters import LOG, PROBABILITY, Link
from lbsurv.numerics.autodiff import Value, logaddexp, value_of, where
from lbsurv.numerics.incomplete_beta import logit_betainc
from lbsurv.numerics.logspace import (
    LOG_2,
    log1mexp,
    log1mexp_exp,
    log_arctan_exp,
    log_exp_remainder,
    log_ndtr,
    log_softplus,
    softplus,
)
from lbsurv.numerics.special_functions import logit_gammainc

# Functions that give a probability, and are computed as its logit. "sine" is sin(x pi / 2) of a
# probability x, and "angle" is arctan(x) 2 / pi. The arguments of those two and of erf are
# positive.
PROBABILITIES = ("ndtr", "gammainc", "betainc", "erf_of_positive", "sine", "angle")
# Below this log, sin(x) and erf(x) are proportional to x, to the last digit.
_LOG_TINY = -30.0
# Logs that differ by less than this may be those of one number.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """One operation on other terms.

    The `operation` is "constant", "time", "parameter", "add", "multiply", "power", "exp", "log",
    "remainder" for exp(x) - 1 - x, one of the `PROBABILITIES`, or "function". `detail` is the
    number, the parameter's place and link, or the function. `sign` is 1 or -1 if the term always
    has that sign, and otherwise 0. `side` says the same of the log of a positive term, so it is -1
    for a probability. If either turns out to be wrong for some values, the result there is NaN.
    """

    operation: str
    operands: tuple["Term", ...] = ()
    detail: Any = None
    sign: int = 0
    side: int = 0

    def is_number(self, number: float) -> bool:
        return self.operation == "constant" and self.detail == number

    @property
    def size(self) -> "Term":
        """The term without a factor of -1."""
        is_negated = self.operation == "multiply" and self.operands[0].is_number(-1)
        return self.operands[1] if is_negated else self


def _remembered(form: Callable[["Forms", Term], Value]) -> Callable[["Forms", Term], Value]:
    """Compute a form of each term only once, since many terms share their operands."""

    def remembering(forms: "Forms", term: Term) -> Value:
        if (form, term) not in forms.known:
            forms.known[form, term] = form(forms, term)
        return forms.known[form, term]

    return remembering


def _log_near_line(function: Callable[[Value], Value], slope: float, log_x: Value) -> Value:
    """Return the log of a function that leaves 0 with this slope, where x itself may underflow."""
    is_tiny = value_of(log_x) < _LOG_TINY
    direct = np.log(function(np.exp(where(is_tiny, _LOG_TINY, log_x))))
    return where(is_tiny, log_x + np.log(slope), direct)


class Forms:
    """The forms of terms at some log times and parameters, which are on their link scales."""

    def __init__(self, log_t: Value, linked: Sequence[Value]) -> None:
        self._log_t = log_t
        self._linked = linked
        self.known: dict[tuple[object, Term], Value] = {}

    @_remembered
    def value(self, term: Term) -> Value:
        """Return the term's value."""
        operands = term.operands
        has_signs = all(operand.sign for operand in operands)
        if term.operation == "constant":
            return term.detail
        if term.operation == "parameter":
            link: Link = term.detail[1]
            return link.invert(self._linked[term.detail[0]])
        if term.operation == "add":
            if has_signs and operands[0].sign != operands[1].sign:
                return self._difference(*operands) * float(operands[0].sign)
            return self.value(operands[0]) + self.value(operands[1])
        if term.operation == "multiply":
            if has_signs and operands[0].operation != "constant":
                return np.exp(self.log_size(term)) * float(operands[0].sign * operands[1].sign)
            return self.value(operands[0]) * self.value(operands[1])
        if term.operation == "power" and is_whole(operands[1]) and operands[0].sign != 1:
            return self.value(operands[0]) ** operands[1].detail
        if term.operation == "log":
            return self.log(operands[0])
        if term.operation == "function":
            return term.detail(*map(self.value, operands))
        return np.exp(self.log_size(term))

    def _difference(self, first: Term, second: Term) -> Value:
        """Return the size of the first less that of the second, whichever is larger."""
        log_first = self.log_size(first)
        log_second = self.log_size(second)
        is_positive = value_of(log_first) > value_of(log_second)
        log_larger = where(is_positive, log_first, log_second)
        log_smaller = where(is_positive, log_second, log_first)
        sign = np.where(is_positive, -1.0, 1.0)
        return np.exp(log_larger) * np.expm1(log_smaller - log_larger) * sign

    def log(self, term: Term) -> Value:
        """Return the log of a term that should be positive, and NaN wherever it is not."""
        return self.log_size(term) if term.sign == 1 else np.log(self.value(term))

    @_remembered
    def log_size(self, term: Term) -> Value:
        """Return the log of the term's absolute value."""
        operands = term.operands
        if term.operation == "time":
            return self._log_t
        if term.operation == "parameter" and term.detail[1] in (LOG, PROBABILITY):
            linked = self._linked[term.detail[0]]
            return linked if term.detail[1] == LOG else -softplus(-linked)
        if term.operation == "add" and term.sign and (operands[0].sign or operands[1].sign):
            return self._log_size_of_sum(term)
        if term.operation == "multiply":
            return self.log_size(operands[0]) + self.log_size(operands[1])
        if term.operation == "power":
            base, exponent = operands
            log_base = self.log_size(base) if is_whole(exponent) else self.log(base)
            return log_base * self.value(exponent)
        if term.operation == "exp":
            return self.value(operands[0])
        if term.operation == "remainder":
            return log_exp_remainder(self.log(operands[0]))
        if term.operation == "log" and operands[0].side:
            return self.log_log(operands[0])
        if term.operation in PROBABILITIES:
            return -softplus(-self._logit(term))
        return self._log_size_of_value(term)

    def _log_size_of_value(self, term: Term) -> Value:
        value = self.value(term)
        return np.log(value * float(term.sign) if term.sign else abs(value))

    def _log_size_of_sum(self, term: Term) -> Value:
        main, other = leading_first(term)
        if main.sign != term.sign:
            return self._log_size_of_value(term)
        log_main = self.log_size(main)
        if other.sign == main.sign:
            return logaddexp(log_main, self.log_size(other))
        if not other.sign:
            # The other may be 0, where its log has no derivative.
            return log_main + np.log1p(self.value(other) * np.exp(-log_main) * float(main.sign))
        if main.is_number(main.sign) and other.size.side:
            return log1mexp_exp(self.log_log(other.size))
        if other.is_number(other.sign) and main.size.side:
            return log_main + log1mexp_exp(self.log_log(main.size))
        gap = self.log_size(other) - log_main
        # Rounding may carry two equal numbers past each other, which leaves 0 and not NaN.
        is_crossed = (value_of(gap) > 0) & (value_of(gap) < _ROUNDING)
        return log_main + log1mexp(where(is_crossed, 0.0, gap))

    @_remembered
    def log_log(self, term: Term) -> Value:
        """Return log |log x|, for a positive term x that stays on one `side` of 1."""
        operands = term.operands
        if term.operation == "exp":
            return self.log_size(operands[0])
        if term.operation == "power" and operands[0].side:
            return self.log_log(operands[0]) + self.log_size(operands[1])
        if term.operation == "multiply" and operands[0].side == operands[1].side == term.side:
            return logaddexp(self.log_log(operands[0]), self.log_log(operands[1]))
        if term.operation in PROBABILITIES:
            return log_softplus(-self._logit(term))
        if term.operation == "add":
            for one, other in (operands, operands[::-1]):
                if one.is_number(1) and other.sign == 1:
                    return log_softplus(self.log_size(other))
                if one.is_number(1) and other.sign == -1:
                    return log_softplus(self.log_size(other) - self.log_size(term))
        return np.log(self.log_size(term) * float(term.side))

    def _logit_of_operand(self, term: Term) -> Value:
        """Return the logit of any term that should lie between 0 and 1."""
        log_x = self.log(term)
        return log_x - (log1mexp_exp(self.log_log(term)) if term.side == -1 else log1mexp(log_x))

    @_remembered
    def _logit(self, term: Term) -> Value:
        """Return the logit of one of the `PROBABILITIES`."""
        *shapes, x = term.operands
        if term.operation == "ndtr":
            return log_ndtr(self.value(x)) - log_ndtr(-self.value(x))
        if term.operation == "gammainc":
            return logit_gammainc(self.log(shapes[0]), self.log(x))
        if term.operation == "betainc":
            return logit_betainc(self._logit_of_operand(x), *map(self.value, shapes))
        log_x = self.log(x)
        if term.operation == "angle":
            return log_arctan_exp(log_x) - log_arctan_exp(-log_x)
        if term.operation == "erf_of_positive":
            log_erfc = LOG_2 + log_ndtr(self.value(x) * -np.sqrt(2))
            return _log_near_line(special.erf, 2 / np.sqrt(np.pi), log_x) - log_erfc
        # 1 - sin(x pi / 2) = 2 sin((1 - x) pi / 4)^2
        log_rest = -softplus(self._logit_of_operand(x))
        log_sine = _log_near_line(np.sin, 1.0, log_x + np.log(np.pi / 2))
        return log_sine - LOG_2 - _log_near_line(np.sin, 1.0, log_rest + np.log(np.pi / 4)) * 2.0


def is_whole(term: Term) -> bool:
    return term.operation == "constant" and float(term.detail).is_integer()


def factors_of(term: Term) -> list[Term]:
    if term.operation != "multiply":
        return [term]
    return [factor for operand in term.operands for factor in factors_of(operand)]


def leading_first(total: Term) -> tuple[Term, Term]:
    """Return a sum's operands, and first the one that has the sum's sign, if either has."""
    first, second = total.operands
    return (first, second) if first.sign == total.sign else (second, first)
