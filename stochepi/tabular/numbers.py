"""Numbers, with either decimal mark and any thousands mark."""

import math
import re
import unicodedata

from stochepi.tabular.rows import Cell

# What programs write, short of 1.234, whose point could mark thousands.
_PLAIN = re.compile(r"(?![1-9][0-9]{0,2}\.[0-9]{3}(?![0-9]))[0-9]{1,99}(?:\.[0-9]+(?:[eE][-+]?[0-9]{1,2})?)?")
_SIGNS = str.maketrans(dict.fromkeys("−–", "-") | dict.fromkeys("’'", " "))


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # The last form of grouping is India's: 12,34,567.
    groups = rf"(?: [0-9]{{3}})+|(?:[{thousands}][0-9]{{3}})+|(?:,[0-9]{{2}})+,[0-9]{{3}}"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{groups})"
    exponent = "[eE][-+]?[0-9]+"
    return re.compile(rf"([-+]?)(?=[{decimal}]?[0-9])({whole})(?:[{decimal}]([0-9]*))?({exponent})? ?(%?)")


_GRAMMARS = (_grammar(".", ","), _grammar(",", "."))


def readings(cell: Cell) -> tuple[float, float]:
    """The cell's value if the decimal mark is "." and if it is ","; NaN where it is then no number."""
    if not isinstance(cell, str):
        value = cell if isinstance(cell, float) and math.isfinite(cell) else math.nan
        return value, value
    if _PLAIN.fullmatch(cell):
        return float(cell), math.nan if "." in cell else float(cell)
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    point, comma = (_value(grammar.fullmatch(text)) for grammar in _GRAMMARS)
    return point, comma


def _value(match: re.Match[str] | None) -> float:
    if match is None:
        return math.nan
    sign, whole, fraction, exponent, percent = match.groups("")
    if exponent and not whole.isdigit() and whole:
        # Thousands are never marked in 1.234e5.
        return math.nan
    value = float(f"{sign}0{re.sub('[ .,]', '', whole)}.{fraction}{exponent}") / (100 if percent else 1)
    return value if math.isfinite(value) else math.nan


def is_number(cell: Cell) -> bool:
    return not all(map(math.isnan, readings(cell)))
