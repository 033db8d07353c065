"""Writes the machine code for the remainder R of `numerics/incomplete_beta.py`.

Each lane sums the hypergeometric power series for its own shapes. Beyond the bulk of the
distribution, it takes the opposite tail from the continued fraction of DiDonato and Morris (1992)
instead. The functions here run once, to write the code: their arithmetic emits instructions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from lbsurv.kernel.codegen import Code, Operand, doubles
from lbsurv.kernel.instructions import LANES, SWAP_SHAPES, WIDTH

_VECTOR = doubles(LANES)
# A term or a change below this is lost in rounding.
_ROUNDING = 2e-17
# A lane that has not converged after so many terms gives NaN.
_MOST_TERMS = 1 << 16
_TERMS_BETWEEN_CHECKS = 4


def _total(*terms: Any) -> Any:
    """Add up the terms. None stands for 0, so that no code is written for it."""
    present = [term for term in terms if term is not None]
    if not present:
        return None
    return sum(present[1:], present[0])


def _times(a: Any, b: Any) -> Any:
    """Multiply two factors, where None stands for 0."""
    return None if a is None or b is None else a * b


class _Jet:
    """A value with its derivatives by p, q, pp, pq and qq, for forward-mode differentiation.

    `parts` holds the six in that order. A derivative that is known to be 0 is None.
    """

    def __init__(self, *parts: Any) -> None:
        absent = [None] * (6 - len(parts))
        self.parts: tuple[Any, ...] = (*parts, *absent)

    def __add__(self, other: Any) -> _Jet:
        return _Jet(*map(_total, self.parts, _as_jet(other).parts))

    def __sub__(self, other: Any) -> _Jet:
        return self + other * -1

    def __mul__(self, other: Any) -> _Jet:
        """Apply the product rule."""
        f = self.parts
        g = _as_jet(other).parts

        def first(i: int) -> Any:
            return _total(_times(f[i], g[0]), _times(f[0], g[i]))

        def second(ij: int, i: int, j: int) -> Any:
            mixed = _times(f[i], g[j])
            mirrored = mixed if i == j else _times(f[j], g[i])
            return _total(_times(f[ij], g[0]), _times(f[0], g[ij]), mixed, mirrored)

        value = f[0] * g[0]
        return _Jet(value, first(1), first(2), second(3, 1, 1), second(4, 1, 2), second(5, 2, 2))

    def __rtruediv__(self, one: int) -> _Jet:
        """Return the reciprocal. The numerator must be 1."""
        inverse = one / self.parts[0]
        by_p, by_q, *seconds = (_times(part, -inverse) for part in self.parts[1:])
        products = (_times(by_p, by_p), _times(by_p, by_q), _times(by_q, by_q))
        # Each derivative of the reciprocal, divided by the reciprocal.
        relative = [by_p, by_q]
        for second, product in zip(seconds, products, strict=True):
            relative.append(_total(second, product, product))
        return _Jet(inverse, *(_times(part, inverse) for part in relative))


def _as_jet(value: Any) -> _Jet:
    return value if isinstance(value, _Jet) else _Jet(value)


def _series(code: Code, y: Operand, p: Operand, q: Operand, derivatives: bool) -> list[Operand]:
    """Sum the power series, and return R and, if asked, its derivatives by p, q, pp, pq and qq.

    Term n is y^n (s)(s + 1)...(s + n - 1) / (p (p + 1)...(p + n)), with s = p + q. The loop
    differentiates by s and by p with s held, and the chain rule is applied at the end.
    """
    s = p + q
    first_term = 1 / p
    zero = y.like(0.0)

    def add_term(
        n: Operand, y: Operand, term: Operand, total: Operand, *derivative_state: Operand
    ) -> tuple[Operand, ...]:
        rising = s + n
        n = n + 1
        falling = 1 / (p + n)
        factor = y * falling
        ratio = factor * rising
        next_term = term * ratio
        if derivatives:
            # By p with s held, a term's derivatives are -slope and 2 curvature times itself.
            by_s, by_ss, slope, curvature, *sums = derivative_state
            next_by_s = by_s * ratio + term * factor
            next_by_ss = by_ss * ratio + by_s * (factor + factor)
            slope = slope + falling
            curvature = curvature + falling * slope
            increments = (
                next_by_s,
                next_by_ss,
                next_term * slope,
                next_by_s * slope,
                next_term * curvature,
            )
            sums = [so_far + increment for so_far, increment in zip(sums, increments, strict=True)]
            derivative_state = (next_by_s, next_by_ss, slope, curvature, *sums)
        return n, y, next_term, total + next_term, *derivative_state

    def step(*state: Operand) -> tuple[Sequence[Operand], Operand]:
        for _ in range(_TERMS_BETWEEN_CHECKS):
            state = add_term(*state)
        n, y, term, total, *derivative_state = state
        last_increment = term + derivative_state[0] if derivatives else term
        is_active = last_increment > total * _ROUNDING
        # A finished lane adds nothing more, so it does not depend on its neighbours.
        y = is_active.choose(y, 0.0)
        return (n, y, term, total, *derivative_state), (is_active & (n < _MOST_TERMS)).any()

    square = first_term * first_term
    cube = square * first_term
    start = [zero, y, first_term, first_term]
    if derivatives:
        start += [zero, zero, first_term, square]  # by_s, by_ss, slope and curvature
        start += [zero, zero, square, zero, cube]  # the five sums
    _, last_y, _, total, *derivative_state = code.repeat(start, step)
    # Only a lane that has not converged still has its y.
    total = (last_y > 0).choose(float("nan"), total)
    if not derivatives:
        return [total]
    by_s, by_ss, slope_sum, mixed_sum, curvature_sum = derivative_state[4:]
    by_p = by_s - slope_sum
    by_pp = by_ss + (curvature_sum - mixed_sum) * 2
    by_pq = by_ss - mixed_sum
    return [total, by_p, by_s, by_pp, by_pq, by_ss]


def _fraction_terms(m: Operand, x: Operand, y: Operand, p: Any, q: Any) -> tuple[Any, Any]:
    """Return the fraction's m-th partial numerator over q - m, and its m-th partial denominator.

    Here y = 1 - x, and m counts from 1. The shapes may be operands or jets.
    """
    before = 1 / (p + (m + m - 1))
    after = 1 / (p + (m + m + 1))
    scaled = before * (m * x)
    numerator = (p + (m - 1)) * before * scaled * ((p + q + (m - 1)) * x)
    denominator = (q - m) * scaled + (p + m) * after * (p * y - q * x + (m * (y + 1) + 1)) + m
    return numerator, denominator


def _continued_fraction(
    code: Code, x: Operand, y: Operand, p: Operand, q: Operand, derivatives: bool
) -> Sequence[Operand]:
    """Return R and, if asked, its five derivatives, from the continued fraction.

    A forward recurrence finds how many terms each lane needs. The fraction is then evaluated by
    backward recurrence from that term.
    """

    def forwards(
        m: Operand, ratio: Operand, change: Operand, length: Operand
    ) -> tuple[Sequence[Operand], Operand]:
        numerator, denominator = _fraction_terms(m, x, y, p, q)
        next_ratio = 1 / (denominator + numerator * (q - m) * ratio)
        # At a whole q the fraction ends early, but its derivatives do not.
        change = change * numerator * (abs(q - m) + 1) * next_ratio * (m > 1).choose(ratio, 1.0)
        is_active = change > _ROUNDING
        state = (m + 1, next_ratio, is_active.choose(change, 0.0), is_active.choose(m + 1, length))
        return state, (is_active & (m < _MOST_TERMS)).any()

    one = x.like(1.0)
    zero = x.like(0.0)
    leading_term = p * (p * y - q * x + 1) / (p + 1)
    end, _, last_change, length = code.repeat([one, zero, 1 / leading_term, one], forwards)

    if derivatives:
        n_parts = 6
        p_jet = _Jet(p, one)
        q_jet = _Jet(q, None, one)
    else:
        n_parts = 1
        p_jet = _Jet(p)
        q_jet = _Jet(q)

    def backwards(m: Operand, *tail: Operand) -> tuple[Sequence[Operand], Operand]:
        numerator, denominator = _fraction_terms(m, x, y, p_jet, q_jet)
        longer_tail = numerator * (q_jet - m) * (1 / (denominator + _Jet(*tail)))
        parts = [(m > length).choose(0.0, part) for part in longer_tail.parts[:n_parts]]
        return [m - 1, *parts], (m > 1).any()

    empty_tail = [zero] * n_parts
    _, *tail = code.repeat([end - 1, *empty_tail], backwards)
    fraction = p_jet * (1 / (p_jet + 1)) * (p_jet * y - q_jet * x + 1) + _Jet(*tail)
    remainder, *partials = (1 / fraction).parts[:n_parts]
    # Only a lane that has not converged still has a change.
    return [(last_change > 0).choose(float("nan"), remainder), *partials]


def write_beta(module: ir.Module, derivatives: bool) -> ir.Function:
    """Add to the module the function that computes R, with or without its derivatives.

    That function takes the addresses of the results and of three registers, and a count of lanes.
    The registers hold the odds of the smaller of x and 1 - x, and the shapes p and q that go with
    those two. The results are where the opposite tail was taken, R, and its derivatives.
    """
    code = Code(module, f"beta{int(derivatives)}", 5, fused=True)
    results, *inputs, count = code.arguments

    def write_lanes_from(first: Operand) -> None:
        in_use = code.constant(_VECTOR, list(range(LANES))) < (count - first).spread(LANES)
        odds, p, q = (address.load(_VECTOR, first) for address in inputs)
        beyond_bulk = in_use & (q * odds > p + 3 + (p * 8).intrinsic("sqrt"))
        x = 1 / (odds + 1)
        series_argument = (in_use & ~beyond_bulk).choose(odds * x, 0.0)
        by_series = _series(code, series_argument, p, q, derivatives)
        for number, part in enumerate([beyond_bulk.choose(x.like(1.0), 0.0), *by_series]):
            results.store(part, first + number * WIDTH)

        with code.builder.if_then(beyond_bulk.any().value):
            y = odds * x
            # The shapes change places. The other lanes are given a fraction that ends at once.
            by_fraction = _continued_fraction(
                code,
                x=beyond_bulk.choose(x, 0.0),
                y=beyond_bulk.choose(y, 1.0),
                p=beyond_bulk.choose(q, 1.0),
                q=beyond_bulk.choose(p, 1.0),
                derivatives=derivatives,
            )
            for number, part in enumerate(by_series):
                chosen = beyond_bulk.choose(by_fraction[SWAP_SHAPES[number]], part)
                results.store(chosen, first + (number + 1) * WIDTH)

    code.for_each(count, LANES, write_lanes_from)
    code.builder.ret_void()
    return code.function
