"""Writes exp, expm1, log and log1p on vectors, to within about two units in the last place.

They are most of a likelihood's work, and without AVX-512 NumPy takes them one number at a time.
"""

import math
from collections.abc import Callable, Sequence

from llvmlite import ir

from lbsurv.kernel.codegen import INTEGER, Code, Operand, doubles
from lbsurv.kernel.instructions import LANES, Operation

_VECTOR = doubles(LANES)
_BITS = ir.VectorType(INTEGER, LANES)
# log 2 in two parts, the first so short that its product with any exponent is exact.
_LOG_2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG_2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that number in the last bits.
_ROUNDER = 1.5 * 2.0**52
# The layout of an IEEE 754 double: the bits of its fraction, and the bias of its exponent.
_FRACTION_BITS = 52
_BIAS = 1023
_BITS_OF_ONE = _BIAS << _FRACTION_BITS
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
# e^x is 0 below this.
_UNDERFLOW = -745.2
# e^x is infinite from here on.
_OVERFLOW = 710.0
# e^x - 1 rounds to -1 below this.
_EXP_VANISHES = -40.0


def _polynomial(x: Operand, coefficients: Sequence[float]) -> Operand:
    """Evaluate a polynomial by Horner's rule, from coefficients in order of rising power.

    The even and the odd terms are summed apart, so that the processor can work on both at once.
    """
    square = x * x

    def horner_in_square(alternate_coefficients: Sequence[float]) -> Operand:
        total = x.like(alternate_coefficients[-1])
        for coefficient in alternate_coefficients[-2::-1]:
            total = total * square + coefficient
        return total

    even = horner_in_square(coefficients[::2])
    odd = horner_in_square(coefficients[1::2])
    return even + x * odd


def _reinterpret(new_type: ir.Type, value: Operand) -> Operand:
    """Read the same bits as another type."""
    return value.code.emit("bitcast", value, new_type)


def _on_bits(instruction: str, bits: Operand, other: int) -> Operand:
    return bits.code.emit(instruction, bits, bits.like(other))


def _two_to(exponent: Operand) -> Operand:
    """Return 2^exponent for a whole exponent, by shifting it into a double's exponent field."""
    biased = _reinterpret(_BITS, exponent + (_ROUNDER + _BIAS))
    return _reinterpret(_VECTOR, _on_bits("shl", biased, _FRACTION_BITS))


def _reduce_range(x: Operand) -> tuple[Operand, Operand, Operand]:
    """Return `rest`, `first` and `second`, such that e^x is (1 + rest) 2^(first + second).

    This is Cody and Waite's range reduction, followed by a Taylor series. The exponent is split in
    two because, unlike their sum, both halves fit in a double's exponent field.
    """
    x = (x > _OVERFLOW).choose(_OVERFLOW, x)
    exponent = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = (x - exponent * _LOG_2_HIGH) - exponent * _LOG_2_LOW
    rest = r + (r * r) * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    first = (exponent * 0.5 + _ROUNDER) - _ROUNDER
    return rest, first, exponent - first


def _exp(x: Operand) -> Operand:
    rest, first, second = _reduce_range((x < _UNDERFLOW).choose(0.0, x))
    return (x < _UNDERFLOW).choose(0.0, (rest + 1) * _two_to(first) * _two_to(second))


def _expm1(x: Operand) -> Operand:
    rest, first, second = _reduce_range((x < _EXP_VANISHES).choose(_EXP_VANISHES, x))
    scale = _two_to(first)
    is_zero = x.compare("==", 0.0)
    result = (rest * scale + (scale - _two_to(-second))) * _two_to(second)
    # A zero keeps its sign.
    return is_zero.choose(x, result)


def _log(x: Operand, correction: Operand | float = 0.0) -> Operand:
    """Return log x plus a small `correction`, which is added before the last rounding.

    x is split into 2^exponent (1 + f) with 1 + f near 1, and log(1 + f) is the series of
    2 arctanh(s) with s = f / (f + 2).
    """
    # A subnormal number is first scaled up by 2^54.
    is_subnormal = x < 2.0**-1022
    normal = is_subnormal.choose(x * 2.0**54, x)
    # The shift puts 1 + f between the square roots of 1/2 and 2.
    bits = _reinterpret(_BITS, normal) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent_bits = _on_bits("lshr", bits, _FRACTION_BITS)
    exponent = _reinterpret(_VECTOR, exponent_bits + _reinterpret(_BITS, x.like(_ROUNDER)))
    exponent = exponent - is_subnormal.choose(x.like(_ROUNDER + _BIAS + 54), _ROUNDER + _BIAS)
    fraction_bits = _on_bits("and_", bits, (1 << _FRACTION_BITS) - 1)
    f = _reinterpret(_VECTOR, fraction_bits + _BITS_OF_ROOT_HALF) - 1

    s = f / (f + 2)
    series = (s * s) * _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    small_terms = exponent * _LOG_2_LOW + correction - s * (f - series)
    if_positive = (x < math.inf).choose(exponent * _LOG_2_HIGH + (f + small_terms), x)
    is_positive = x > 0
    otherwise = x.compare("==", 0.0).choose(x.like(-math.inf), math.nan)
    return is_positive.choose(if_positive, otherwise)


def _log1p(x: Operand) -> Operand:
    """Return log(1 + x), corrected to first order for the rounding error of 1 + x."""
    total = x + 1
    is_zero = x.compare("==", 0.0)
    rounding_error = x - (total - 1)
    return is_zero.choose(x, _log(total, rounding_error / total))


FUNCTIONS: dict[Operation, Callable[[Operand], Operand]] = {
    Operation.EXP: _exp,
    Operation.EXPM1: _expm1,
    Operation.LOG: _log,
    Operation.LOG1P: _log1p,
}


def write_elementary(module: ir.Module, operation: Operation) -> ir.Function:
    """Add to the module the function that applies one of `FUNCTIONS` to a register.

    That function takes the addresses of the result and of the argument, and a count of lanes.
    """
    code = Code(module, f"vector_{operation.name.lower()}", 3, fused=True)
    target, source, count = code.arguments
    formula = FUNCTIONS[operation]

    def write_lanes_from(first: Operand) -> None:
        target.store(formula(source.load(_VECTOR, first)), first)

    code.for_each(count, LANES, write_lanes_from)
    code.builder.ret_void()
    return code.function
