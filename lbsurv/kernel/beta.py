"""The remainder R of `numerics/incomplete_beta.py`, for the interpreter.

Each lane sums the power series for its own shapes. Beyond the bulk of the distribution, it takes
the opposite tail from the continued fraction of DiDonato and Morris (1992) instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from lbsurv.kernel.codegen import Code, Operand, doubles
from lbsurv.kernel.instructions import LANES, SWAP_SHAPES, WIDTH

_PART = doubles(LANES)
_ROUNDING, _MOST_TERMS, _TERMS_BETWEEN_CHECKS = 2e-17, 1 << 16, 4


def _total(*terms: Any) -> Any:
    """None stands for 0, here and in `_times`."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _times(a: Any, b: Any) -> Any:
    return None if a is None or b is None else a * b


class _Jet:
    """A value with its derivatives by p, q, pp, pq and qq."""

    def __init__(self, *parts: Any) -> None:
        self.parts: tuple[Any, ...] = (*parts, *[None] * (6 - len(parts)))

    def __add__(self, other: Any) -> _Jet:
        other = other if isinstance(other, _Jet) else _Jet(other)
        return _Jet(*map(_total, self.parts, other.parts))

    def __sub__(self, other: Any) -> _Jet:
        return self + other * -1

    def __mul__(self, other: Any) -> _Jet:
        f, g = self.parts, (other if isinstance(other, _Jet) else _Jet(other)).parts

        def second(both: int, i: int, j: int) -> Any:
            mixed = _times(f[i], g[j])
            mirrored = mixed if i == j else _times(f[j], g[i])
            return _total(_times(f[both], g[0]), _times(f[0], g[both]), mixed, mirrored)

        firsts = (_total(_times(f[i], g[0]), _times(f[0], g[i])) for i in (1, 2))
        return _Jet(f[0] * g[0], *firsts, second(3, 1, 1), second(4, 1, 2), second(5, 2, 2))

    def __rtruediv__(self, one: int) -> _Jet:
        inverse = one / self.parts[0]
        p, q, *second_derivatives = (_times(part, -inverse) for part in self.parts[1:])
        pairs = (_times(p, p), _times(p, q), _times(q, q))
        seconds = (
            _total(second_derivative, pair, pair)
            for second_derivative, pair in zip(second_derivatives, pairs, strict=True)
        )
        return _Jet(inverse, *(_times(part, inverse) for part in (p, q, *seconds)))


def _series(code: Code, y: Operand, p: Operand, q: Operand, derivatives: bool) -> list[Operand]:
    """Term n is y^n (s)(s + 1)...(s + n - 1) / (p (p + 1)...(p + n)), with s = p + q."""
    s, first, zero = p + q, 1 / p, y.like(0.0)

    def add_term(n: Operand, y: Operand, term: Operand, total: Operand, *rest: Operand) -> Any:
        rising, n = s + n, n + 1
        falling = 1 / (p + n)
        factor = y * falling
        ratio = factor * rising
        following = term * ratio
        if derivatives:
            # By p with s held, a term's derivatives are -slope and 2 bend times itself.
            by_s, by_ss, slope, second_derivative, *sums = rest
            by_s, by_ss = by_s * ratio + term * factor, by_ss * ratio + by_s * (factor + factor)
            slope = slope + falling
            second_derivative = second_derivative + falling * slope
            terms = by_s, by_ss, following * slope, by_s * slope, following * second_derivative
            rest = (
                by_s,
                by_ss,
                slope,
                second_derivative,
                *(a + b for a, b in zip(sums, terms, strict=True)),
            )
        return n, y, following, total + following, *rest

    def step(*state: Operand) -> Any:
        for _ in range(_TERMS_BETWEEN_CHECKS):
            state = add_term(*state)
        n, y, term, total, *rest = state
        going = (term + rest[0] if derivatives else term) > total * _ROUNDING
        # A finished lane adds nothing more, so it does not depend on its neighbours.
        return (n, going.choose(y, 0.0), term, total, *rest), (going & (n < _MOST_TERMS)).any()

    square = first * first
    start = [zero, zero, first, square, zero, zero, square, zero, square * first]
    _, left, _, total, *rest = code.repeat([zero, y, first, first, *start * derivatives], step)
    total = (left > 0).choose(float("nan"), total)
    if not derivatives:
        return [total]
    by_s, by_ss, sloped, mixed, bent = rest[4:]
    return [total, by_s - sloped, by_s, by_ss + (bent - mixed) * 2, by_ss - mixed, by_ss]


def _fraction_terms(m: Operand, x: Operand, y: Operand, p: Any, q: Any) -> tuple[Any, Any]:
    """The m-th numerator over q - m, and the m-th denominator, for y = 1 - x and m from 1."""
    before, after = 1 / (p + (m + m - 1)), 1 / (p + (m + m + 1))
    scaled = before * (m * x)
    numerator = (p + (m - 1)) * before * scaled * ((p + q + (m - 1)) * x)
    return numerator, (q - m) * scaled + (p + m) * after * (p * y - q * x + (m * (y + 1) + 1)) + m


def _fraction(
    code: Code, x: Operand, y: Operand, p: Operand, q: Operand, derivatives: bool
) -> Sequence[Operand]:
    """Its length is found going forwards; it is then evaluated from the far end."""

    def forwards(m: Operand, ratio: Operand, change: Operand, length: Operand) -> Any:
        numerator, denominator = _fraction_terms(m, x, y, p, q)
        following = 1 / (denominator + numerator * (q - m) * ratio)
        # At a whole q the fraction ends early, but its derivatives do not.
        change = change * numerator * (abs(q - m) + 1) * following * (m > 1).choose(ratio, 1.0)
        going = change > _ROUNDING
        state = m + 1, following, going.choose(change, 0.0), going.choose(m + 1, length)
        return state, (going & (m < _MOST_TERMS)).any()

    one, zero = x.like(1.0), x.like(0.0)
    lead = p * (p * y - q * x + 1) / (p + 1)
    end, _, left, length = code.repeat([one, zero, 1 / lead, one], forwards)
    p_jet, q_jet = _Jet(p, *[one] * derivatives), _Jet(q, None, *[one] * derivatives)

    def backwards(m: Operand, *tail: Operand) -> Any:
        numerator, denominator = _fraction_terms(m, x, y, p_jet, q_jet)
        found = numerator * (q_jet - m) * (1 / (denominator + _Jet(*tail)))
        parts = [(m > length).choose(0.0, part) for part in found.parts[: len(tail)]]
        return [m - 1, *parts], (m > 1).any()

    _, *tail = code.repeat([end - 1, *[zero] * (6 if derivatives else 1)], backwards)
    whole = p_jet * (1 / (p_jet + 1)) * (p_jet * y - q_jet * x + 1) + _Jet(*tail)
    value, *slopes = (1 / whole).parts[: len(tail)]
    return [(left > 0).choose(float("nan"), value), *slopes]


def write_beta(module: ir.Module, derivatives: bool) -> ir.Function:
    """A function of the addresses of the results and of three registers, and a count of lanes.

    The registers hold the odds of the smaller of x and 1 - x, and the shapes p and q that go with
    those two. The results are where the opposite tail was taken, R, and its derivatives.
    """
    code = Code(module, f"beta{int(derivatives)}", 5, fused=True)
    results, *inputs, count = code.arguments

    def lanes_from(first: Operand) -> None:
        live = code.constant(_PART, list(range(LANES))) < (count - first).spread(LANES)
        odds, p, q = (address.load(_PART, first) for address in inputs)
        beyond = live & (q * odds > p + 3 + (p * 8).intrinsic("sqrt"))
        x = 1 / (odds + 1)
        near = _series(code, (live & ~beyond).choose(odds * x, 0.0), p, q, derivatives)
        for number, part in enumerate([beyond.choose(x.like(1.0), 0.0), *near]):
            results.store(part, first + number * WIDTH)
        with code.builder.if_then(beyond.any().value):
            # The other lanes are given a fraction that ends at once.
            given = zip((x, odds * x, q, p), (0.0, 1.0, 1.0, 1.0), strict=True)
            x, y, p, q = (beyond.choose(value, idle) for value, idle in given)
            far = _fraction(code, x, y, p, q, derivatives)
            for number, part in enumerate(near):
                chosen = beyond.choose(far[SWAP_SHAPES[number]], part)
                results.store(chosen, first + (number + 1) * WIDTH)

    code.for_each(count, LANES, lanes_from)
    code.builder.ret_void()
    return code.function
