"""Writing to the terminal. Users' text is printed as it is, but for codes that a terminal would obey."""

import json
import math
import operator
import re
import sys
from collections.abc import Iterable, Sequence

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# The readers spell an option both ways, as in decimal="," (--decimal ,).
_BOTH_SPELLINGS = re.compile(r'\b\w+=(?:"[^"]*"|\w+) \((--[^()]*)\)')


def _harmless(text: str) -> str:
    return _CONTROL.sub(lambda code: repr(code[0])[1:-1], text)


def say(*paragraphs: str) -> None:
    print(_harmless("\n\n".join(filter(None, paragraphs))))


def complain(message: str) -> None:
    print(_harmless(_BOTH_SPELLINGS.sub(r"\1", message)), file=sys.stderr)


def say_json(content: object) -> None:
    print(json.dumps(_for_json(content), indent=2, allow_nan=False))


def _for_json(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int | None):
        return value
    return _for_json(value.item()) if hasattr(value, "item") else str(value)


def as_text(value: object) -> str:
    """A number to about five figures, with thousands marked."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).removesuffix(" 00:00:00")
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.5g}"


def with_error(mean: float, error: float) -> str:
    """A mean and its standard error, to the two figures of the error that mean something."""
    if not (0 < error < math.inf) or error < 1e-6:
        return as_text(mean)
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{mean:,.{decimals}f} ± {error:,.{decimals}f}"


def table(rows: Iterable[Sequence[object]], *, left: int = 1, indent: str = "") -> str:
    """Aligned columns, of which the first `left` are flush left."""
    cells = [[" ".join(as_text(cell).split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if k < left else str.rjust for k in range(len(widths))]
    lines = ("  ".join(map(operator.call, pads, row, widths)) for row in cells)
    return "\n".join(indent + line.rstrip() for line in lines)
