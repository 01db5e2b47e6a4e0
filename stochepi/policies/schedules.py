"""Schedules, as expressions of t."""

import math
import re

from stochepi.errors import StochepiError
from stochepi.expressions.parser import NAME, parse
from stochepi.model import fields
from stochepi.model.table import as_date
from stochepi.policies.arguments import whole_up_to

_HIGHEST_ORDER = 999


def delayed(level: float | str, *, start: float | str) -> str:
    """0 until `start`, then `level`.

    Parameters:
        level, start: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.delayed(0.6, start=30)
        '0.6 * step(30)'
    """
    return f"{_term(level, 'level')} * step({_term(start, 'start')})"


def periodic(level: float | str, *, on: float | str, off: float | str, start: float | str = 0) -> str:
    """From `start`, `level` for `on` days and 0 for `off` days, repeated.

    Parameters:
        level, on, off, start: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.periodic(0.6, on=10, off=4)
        '0.6 * pulse(10, 4)'
    """
    high, length, pause = _term(level, "level"), _term(on, "on"), _term(off, "off")
    pulse = f"pulse({length}, {pause})"
    if start == 0:
        return f"{high} * {pulse}"
    # pulse() counts from t = 0. It stays in, times 0, for the sake of its checks on the two lengths.
    begin, cycle = _term(start, "start"), f"({length} + {pause})"
    within = f"floor((t - {begin} - {length}) / {cycle}) < floor((t - {begin}) / {cycle})"
    return f"{high} * step({begin}) * ({within}) + 0 * {pulse}"


def relaxed(level: float | str, *, start: float | str, end: float | str) -> str:
    """`level` until `start`, then falling in a straight line to 0 at `end`.

    Parameters:
        level, start, end: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.relaxed(0.6, start=30, end=90)
        '0.6 * (1 - ramp(30, 90))'
    """
    return f"{_term(level, 'level')} * (1 - ramp({_term(start, 'start')}, {_term(end, 'end')}))"


def fourier_step(at: float | str, *, order: int, period: float = 40) -> str:
    """A smooth rise from 0 to 1 at time `at`: a square wave's Fourier series. It overshoots by about 9%.

    Parameters:
        at: A number, or an expression such as the name of a parameter.
        order: The highest harmonic.
        period: The wave falls again half a period before and after the rise.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> cut = "0.6 * " + se.policies.fourier_step(15, order=5)
    """
    if fields.number(period, "period") <= 0:
        raise StochepiError(f"period must be above 0, not {period:g}.")
    phase = f"(t - {_term(at, 'at')})"
    terms = [
        f"{2 / (k * math.pi)!r} * sin({2 * k * math.pi / float(period)!r} * {phase})"
        for k in range(1, whole_up_to(order, "order", _HIGHEST_ORDER) + 1, 2)
    ]
    return f"(0.5 + {' + '.join(terms)})"


def _term(value: object, what: str) -> str:
    """A number or an expression, as text that is safe beside any operator."""
    if as_date(value) is not None:
        raise StochepiError(f"{what} cannot be a date. Give the date to a parameter, and its name here.")
    if not isinstance(value, str):
        return repr(fields.number(value, what)).removesuffix(".0")
    parse(value)
    return value if re.fullmatch(NAME, value) else f"({value})"
