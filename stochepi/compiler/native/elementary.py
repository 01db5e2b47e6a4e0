"""Elementary functions and random numbers without branches. A call to libm would break up the lanes."""

import math
from collections.abc import Sequence

from stochepi.compiler.native.ir import Value

# Adding this to a number rounds it, and leaves the whole number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# 2 atanh(s) / s in powers of s^2, economised by Chebyshev's method for |s| <= 3 - 2 sqrt(2).
_ATANH = (
    2.0000000000000004,
    0.6666666666655292,
    0.40000000061741614,
    0.2857141602110767,
    0.22223434547517906,
    0.18121934431215214,
    0.16837659970680488,
)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.function.lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result.call("fmuladd", x, coefficient)
    return result


def _clamp(x: Value, low: float, high: float) -> Value:
    """NaN stays NaN."""
    x = (x < low).choose(low, x)
    return (x.function.lift(high) < x).choose(high, x)


def log_of_normal(x: Value) -> Value:
    """The logarithm of a positive normal number, from the series for 2 atanh((m - 1) / (m + 1))."""
    bits = x.reinterpret() + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = ((bits >> 52) | 0x4330000000000000).reinterpret() - (2.0**52 + 1023)
    m = ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).reinterpret()
    s = (m - 1) / (m + 1)
    series = _polynomial(s * s, _ATANH)
    return s.call("fmuladd", series, exponent * math.log(2))


def exp(x: Value) -> Value:
    x = _clamp(x, -750.0, 710.0)
    twos = x.call("fmuladd", 1 / math.log(2), _ROUNDER) - _ROUNDER
    rest = twos.call("fmuladd", -1.9082149292705877e-10, twos.call("fmuladd", -0.6931471803691238, x))
    result = _polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # Two halves, since the whole power of 2 may be out of range when the result is not.
    half = twos.call("fmuladd", 0.5, _ROUNDER) - _ROUNDER
    for power in (half, twos - half):
        result = result * ((power + (_ROUNDER + 1023)).reinterpret() << 52).reinterpret()
    return result


def random_from_one_to_two(stream: Sequence[Value]) -> tuple[Value, list[Value]]:
    """One step of xoshiro256+ (Blackman and Vigna): a number in [1, 2), and the new state."""
    a, b, c, d = stream
    number = (((a + d) >> 12) | _ONE_BITS).reinterpret()
    c, d = c ^ a, d ^ b
    return number, [a ^ d, b ^ c, c ^ (b << 17), d.call("fshl", d, 45)]
