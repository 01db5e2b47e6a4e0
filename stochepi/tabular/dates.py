"""Dates, however they are spelt."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence

from stochepi.tabular.rows import Cell

# How the months begin in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|maa|mrt", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|aou", "se[pt]", "o[cku]t|ott", "nov", "de[cz]|dic"),
)
_CLOCK = re.compile(
    r"[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$"
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
# Day numbers from 1927 to 2119, which no run's own clock reaches in a column headed "date".
_SERIALS = (10_000, 80_000)


def readings(cell: Cell) -> tuple[dt.datetime | None, dt.datetime | None]:
    """The cell's date if days come first and if months do; None where it is then no date."""
    if not isinstance(cell, str) or len(cell) > 60:
        return (cell, cell) if isinstance(cell, dt.datetime) else (None, None)
    text = "".join(c for c in unicodedata.normalize("NFKD", cell.casefold()) if not unicodedata.combining(c))
    time = [0, 0, 0]
    if clock := _CLOCK.search(text):
        text, time = text[: clock.start()], [int(part or 0) for part in clock.groups()[:3]]
        time[0] = time[0] % 12 + 12 * (clock[4] == "p") if clock[4] else time[0]
    parts = re.findall(r"[0-9]+|[a-z]+", _FILLER.sub(" ", text))
    # In 20-03-15 even the year's place is unknown.
    if len(parts) != 3 or re.fullmatch(r"\d\d-\d\d-\d\d", text):
        return None, None
    words = [part for part in parts if part.isalpha()]
    if words:
        month = next((str(k) for k, names in enumerate(_MONTHS, 1) if re.match(names, words[0])), "")
        parts.remove(words[0])
        parts.insert(1, month)
    if len(parts[0]) == 4:
        return (_date(parts[0], parts[1], parts[2], time),) * 2
    day_first = _date(parts[2], parts[1], parts[0], time)
    # Nobody puts the month first in 03.04.2020.
    return day_first, day_first if words or "." in text else _date(parts[2], parts[0], parts[1], time)


def _date(year: str, month: str, day: str, time: list[int]) -> dt.datetime | None:
    if len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return dt.datetime(century + int(year), int(month), int(day), time[0], time[1], time[2])
    except (ValueError, OverflowError):
        return None


def from_numbers(numbers: Sequence[float]) -> list[dt.datetime] | None:
    """The dates, if every number stands for one."""
    found = [date for date in map(_from_number, numbers) if date]
    return found if len(found) == len(numbers) else None


def _from_number(number: float) -> dt.datetime | None:
    """The date that a spreadsheet's day number, or digits such as 20200315, stand for."""
    if _SERIALS[0] <= number < _SERIALS[1]:
        return _SPREADSHEET_EPOCH + dt.timedelta(seconds=round(number * 86_400))
    digits = f"{number:.0f}"
    return _date(digits[:4], digits[4:6], digits[6:], [0, 0, 0]) if len(digits) == 8 else None
