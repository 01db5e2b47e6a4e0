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
_EXP = [1 / math.factorial(k) for k in range(14)]
_LOW_HALF = 2**32 - 1


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.function.lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result.call("fmuladd", x, coefficient)
    return result


def _estrin(x: Value, coefficients: Sequence[float]) -> Value:
    """The same polynomial in a few more operations, which need not wait for one another."""
    terms = [x.function.lift(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [odd.call("fmuladd", x, even) for even, odd in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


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
    series = polynomial(s * s, _ATANH)
    return s.call("fmuladd", series, exponent * math.log(2))


def log_of_ratio(a: Value, b: Value, gap: Value | None = None) -> Value:
    """log(a / b), to full relative accuracy even near 1. `gap` is a - b, where a has been rounded."""
    # The difference of the bits gives the nearest power of 2, to within 0.09 of a doubling.
    twos = (a.reinterpret() - b.reinterpret() + (_ONE_BITS + 2**51)) >> 52
    scaled = b * (twos << 52).reinterpret()
    apart = a - scaled if gap is None else gap + (b - scaled)
    s = apart / (a + scaled)
    exponent = (twos | 0x4330000000000000).reinterpret() - (2.0**52 + 1023)
    series = (polynomial if gap is None else _estrin)(s * s, [2 / (2 * k + 1) for k in range(10)])
    return s.call("fmuladd", series, exponent * math.log(2))


def _reduce(x: Value) -> tuple[Value, Value]:
    """The whole k and the small r for which x = k log(2) + r."""
    twos = x.call("fmuladd", 1 / math.log(2), _ROUNDER) - _ROUNDER
    return twos, twos.call("fmuladd", -1.9082149292705877e-10, twos.call("fmuladd", -0.6931471803691238, x))


def _power_of_two(whole: Value) -> Value:
    return ((whole + (_ROUNDER + 1023)).reinterpret() << 52).reinterpret()


def exp_of_small(x: Value) -> Value:
    """For x from -700 to 700."""
    twos, rest = _reduce(x)
    return _estrin(rest, _EXP) * _power_of_two(twos)


def one_minus_exp(x: Value) -> Value:
    """1 - exp(-x) for x >= 0, to full relative accuracy even near 0."""
    twos, rest = _reduce(-(x < 50).choose(x, 50))
    power = _power_of_two(twos)
    return (rest * _estrin(rest, _EXP[1:])).call("fmuladd", -power, -power + 1)


def exp(x: Value) -> Value:
    twos, rest = _reduce(_clamp(x, -750.0, 710.0))
    result = polynomial(rest, _EXP)
    # Two halves, since the whole power of 2 may be out of range when the result is not.
    half = twos.call("fmuladd", 0.5, _ROUNDER) - _ROUNDER
    for power in (half, twos - half):
        result = result * _power_of_two(power)
    return result


def random_from_one_to_two(stream: Sequence[Value]) -> tuple[Value, list[Value]]:
    """One step of xoshiro256+ (Blackman and Vigna): a number in [1, 2), and the new state."""
    a, b, c, d = stream
    number = (((a + d) >> 12) | _ONE_BITS).reinterpret()
    c, d = c ^ a, d ^ b
    return number, [a ^ d, b ^ c, c ^ (b << 17), d.call("fshl", d, 45)]


def philox_uniforms(first: Value, second: Value) -> tuple[Value, Value]:
    """Two numbers strictly between 0 and 1 for each 128-bit counter, by Philox4x32-7 with a key of 0.

    Seven rounds pass BigCrush (Salmon, Moraes, Dror and Shaw, 2011). Each word is the low half of a lane.
    """
    a, b, c, d = first, first >> 32, second, second >> 32
    for turn in range(7):
        left, right = (a & _LOW_HALF) * 0xD2511F53, (c & _LOW_HALF) * 0xCD9E8D57
        keys = turn * 0x9E3779B9 & _LOW_HALF, turn * 0xBB67AE85 & _LOW_HALF
        a, b, c, d = (right >> 32) ^ b ^ keys[0], right, (left >> 32) ^ d ^ keys[1], left
    u, v = (((high << 32 | low & _LOW_HALF) >> 12) | _ONE_BITS for high, low in ((a, b), (c, d)))
    return u.reinterpret() - (1 - 2.0**-53), v.reinterpret() - (1 - 2.0**-53)
