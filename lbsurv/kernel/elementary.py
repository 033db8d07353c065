"""exp, expm1, log and log1p on vectors, to within about two units in the last place.

They are most of a likelihood's work, and without AVX-512 NumPy takes them one number at a time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from lbsurv.kernel.codegen import INTEGER, Code, Operand, doubles
from lbsurv.kernel.instructions import LANES, Operation

_PART, _BITS = doubles(LANES), ir.VectorType(INTEGER, LANES)
# log 2 in two parts, the first so short that its product with any exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = float.fromhex("0x1.62e42feep-1"), 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that number in the last bits.
_ROUNDER = 1.5 * 2.0**52
_FRACTION_BITS, _BIAS = 52, 1023
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = _BIAS << _FRACTION_BITS, 0x3FE6A09E667F3BCD
_UNDERFLOW, _OVERFLOW, _EXP_VANISHES = -745.2, 710.0, -40.0


def _polynomial(x: Operand, coefficients: Sequence[float]) -> Operand:
    """The even and the odd terms are summed side by side."""
    square, sums = x * x, []
    for own in (coefficients[::2], coefficients[1::2]):
        total = x.like(own[-1])
        for coefficient in own[-2::-1]:
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + x * sums[1]


def _as(kind: ir.Type, value: Operand) -> Operand:
    return value.code.emit("bitcast", value, kind)


def _on_bits(name: str, bits: Operand, other: Any) -> Operand:
    return bits.code.emit(name, bits, bits.like(other))


def _two_to(whole: Operand) -> Operand:
    return _as(_PART, _on_bits("shl", _as(_BITS, whole + (_ROUNDER + _BIAS)), _FRACTION_BITS))


def _reduced(x: Operand) -> tuple[Operand, Operand, Operand]:
    """e^x is (1 + rest) 2^(first + second). Unlike their sum, both exponents fit in a double."""
    x = (x > _OVERFLOW).choose(_OVERFLOW, x)
    whole = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = (x - whole * _LOG_2_HIGH) - whole * _LOG_2_LOW
    rest = r + (r * r) * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    first = (whole * 0.5 + _ROUNDER) - _ROUNDER
    return rest, first, whole - first


def _exp(x: Operand) -> Operand:
    rest, first, second = _reduced((x < _UNDERFLOW).choose(0.0, x))
    return (x < _UNDERFLOW).choose(0.0, (rest + 1) * _two_to(first) * _two_to(second))


def _expm1(x: Operand) -> Operand:
    rest, first, second = _reduced((x < _EXP_VANISHES).choose(_EXP_VANISHES, x))
    scale = _two_to(first)
    return x.compare("==", 0.0).choose(
        x, (rest * scale + (scale - _two_to(-second))) * _two_to(second)
    )


def _log(x: Operand, correction: Any = 0.0) -> Operand:
    """x is 2^exponent (1 + f) with 1 + f near 1, whose log is twice an inverse tanh."""
    is_tiny = x < 2.0**-1022
    bits = _as(_BITS, is_tiny.choose(x * 2.0**54, x)) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent = _as(_PART, _on_bits("lshr", bits, _FRACTION_BITS) + _as(_BITS, x.like(_ROUNDER)))
    exponent = exponent - is_tiny.choose(x.like(_ROUNDER + _BIAS + 54), _ROUNDER + _BIAS)
    f = _as(_PART, _on_bits("and_", bits, (1 << _FRACTION_BITS) - 1) + _BITS_OF_ROOT_HALF) - 1
    s = f / (f + 2)
    series = (s * s) * _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    small = exponent * _LOG_2_LOW + correction - s * (f - series)
    found = (x < math.inf).choose(exponent * _LOG_2_HIGH + (f + small), x)
    return (x > 0).choose(found, x.compare("==", 0.0).choose(x.like(-math.inf), math.nan))


def _log1p(x: Operand) -> Operand:
    total = x + 1
    return x.compare("==", 0.0).choose(x, _log(total, (x - (total - 1)) / total))


FUNCTIONS: dict[Operation, Callable[[Operand], Operand]] = {
    Operation.EXP: _exp,
    Operation.EXPM1: _expm1,
    Operation.LOG: _log,
    Operation.LOG1P: _log1p,
}


def write_elementary(module: ir.Module, operation: Operation) -> ir.Function:
    """A function of the addresses of the result and of the argument, and a count of lanes."""
    code = Code(module, f"vector_{operation.name.lower()}", 3, fused=True)
    target, source, count = code.arguments
    formula = FUNCTIONS[operation]
    code.for_each(count, LANES, lambda at: target.store(formula(source.load(_PART, at)), at))
    code.builder.ret_void()
    return code.function
