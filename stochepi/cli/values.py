"""Reading the text of options."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal

from stochepi import limits
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.parser import parse, plain
from stochepi.model.table import as_date

# Each distribution's arguments, and the same in the terms of scipy.stats.
_DISTRIBUTIONS: dict[str, tuple[str, str, Callable[[float, float], dict[str, float]]]] = {
    "uniform": ("low, high", "uniform", lambda low, high: {"loc": low, "scale": high - low}),
    "normal": ("mean, sd", "norm", lambda mean, sd: {"loc": mean, "scale": sd}),
    "lognormal": ("median, sigma", "lognorm", lambda median, sigma: {"scale": median, "s": sigma}),
    "gamma": ("shape, scale", "gamma", lambda shape, scale: {"a": shape, "scale": scale}),
    "beta": ("a, b", "beta", lambda a, b: {"a": a, "b": b}),
}

# A name with any labels, which may hold = and @.
NAME = r"(?:[^=@\[]|\[[^\]]*\])+"


def number_or_text(text: str) -> float | str:
    """A number if the text is one, or is arithmetic such as 1/3. Whole numbers stay whole, for labels."""
    try:
        expr = parse(text)
    except StochepiError:
        return text.strip()
    if expr.op != "const" or not math.isfinite(expr.value):
        return text.strip()
    value = float(expr.value)
    return int(value) if value.is_integer() and abs(value) <= limits.COUNT else value


def number(text: str, option: str) -> float:
    grouped = re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3})+", text) and option in ("--population", "--size")
    value = number_or_text(text.replace(",", "") if grouped else text)
    if isinstance(value, str):
        raise StochepiError(f"{option} takes a number, such as 0.5 or 1e6, not {shorten(text)}.")
    return value


def step(text: str | None) -> float | None:
    return None if text is None else number(text, "--step")


def moment(text: str, option: str) -> float | dt.datetime:
    value = as_date(text) or number_or_text(text)
    if isinstance(value, str):
        raise StochepiError(f"{option} takes a time, or a date such as 2020-03-15, not {shorten(text)}.")
    return value


def column(text: str | None) -> str | int | None:
    """A position, or a header. Four digits are a header, being likely a year."""
    return int(text) if text and re.fullmatch("[0-9]{1,3}", text) else text


def items(texts: Iterable[str] | None) -> list[str]:
    """The entries of repeated options, each split at the commas that are outside brackets."""
    found = []
    for text in texts or ():
        depth = start = 0
        for place, letter in enumerate(f"{text},"):
            depth += (letter in "([") - (letter in ")]")
            if (letter == "," and depth <= 0) or place == len(text):
                found.append(text[start:place].strip())
                start = place + 1
    return list(filter(None, found))


def with_ranges(text: str, option: str) -> list[str]:
    """The entries of a list, with first:last or first:last:step written out. Both ends are included."""
    found = []
    for item in items([text]):
        ends = [number_or_text(part) for part in item.split(":")]
        if len(ends) not in (2, 3) or any(isinstance(end, str) for end in ends):
            found.append(item)
            continue
        # In decimals, so that 0.1:0.3:0.1 gives exactly the 0.3 that was typed.
        first, last, step = (Decimal(str(end)) for end in [*ends, 1][:3])
        if step == 0 or not 0 <= (last - first) / step < limits.RANGE:
            raise StochepiError(
                f"{option} cannot use the range {shorten(item)}. Write first:last:step, with a step that "
                f"gets there in under {limits.RANGE:,} values."
            )
        found += [str(first + k * step) for k in range(int((last - first) / step + Decimal("1e-9")) + 1)]
    return found


def sides(text: str, sign: str = "=") -> tuple[str, str]:
    """What stands before and after the first `sign` that is outside square brackets."""
    match = re.fullmatch(rf"((?:[^{sign}\[]|\[[^\]]*\])*){sign}(.*)", text, re.S)
    return (match[1].strip(), match[2].strip()) if match else (text.strip(), "")


def assignments(texts: Iterable[str] | None, option: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        typed, value = sides(text)
        if not typed or not value:
            raise StochepiError(f"{option} takes NAME=VALUE, as in {option} {example}, not {shorten(text)}.")
        name = plain(typed).strip()
        if name in found:
            raise StochepiError(f"{option} gives {shorten(name)} twice. Remove one.")
        found[name] = value
    return found


def distribution(text: str) -> object:
    from scipy import stats

    name, _, rest = text.partition("(")
    if name.strip() not in _DISTRIBUTIONS:
        raise StochepiError(f"--draw knows no law {shorten(name)}. {suggestion(name, _DISTRIBUTIONS)}")
    arguments, family, keywords = _DISTRIBUTIONS[name.strip()]
    given = [number(item, "--draw") for item in items([rest.removesuffix(")")])]
    law = getattr(stats, family)(**keywords(*given)) if len(given) == 2 else None
    if law is None or math.isnan(law.support()[0]):
        raise StochepiError(
            f"--draw cannot use {shorten(text)}. Write {name}({arguments}), with some spread."
        )
    return law
