"""The rows of delimited text, of a workbook or of JSON records, each with its line number."""

import csv
import datetime as dt
import io
import json
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from stochepi import limits
from stochepi.errors import StochepiError, listing, suggestion

# Text, or a number or date that a workbook or JSON has already typed.
Cell = str | float | dt.datetime
Rows = Iterable[tuple[int, Sequence[Cell]]]

_SAMPLE_LINES = 200
_COMMENT = re.compile(r"[#%]+(\s|$)")


def too_many_cells(name: str) -> StochepiError:
    return StochepiError(f"{name} is over the limit of {limits.TABLE_CELLS:,} cells. Is it a table?")


def text_rows(text: str, name: str, separator: str | None) -> tuple[Rows, str, int]:
    """The rows, their separator, and how many lines at the top are comments (one may be the header)."""
    if declared := re.match(r'"?sep=(.)"?.*', text):
        text, separator = text[declared.end() :], declared[1]
    if re.search(r"^\S+ \S+ \{.*\}$", text[:2000], re.MULTILINE):
        text = re.sub(r"(?m)\{.*\}$", _networkx_weight, text)
    comments = start = 0
    head = []
    for line in _lines(text):
        if line.strip() and not _COMMENT.match(line):
            break
        comments, start = comments + 1, start + len(line)
        head.append(line.lstrip("#%").lstrip().replace('"', "") or "\n")
    text = "".join(head) + text[start:] if comments else text
    sample = list(islice(filter(str.strip, islice(_lines(text), comments, None)), _SAMPLE_LINES))
    if separator is None or not any(separator in line for line in sample):
        separator = _separator(sample)
    return _split(_lines(text), separator, name), separator, comments


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _networkx_weight(attributes: re.Match[str]) -> str:
    """networkx ends each line of an edge list with a dict of attributes."""
    found = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", attributes[0])
    return found[1] if found else "1"


def _reader(lines: Iterable[str], separator: str, strict: bool) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") for line in lines)
    if strict:
        # The strict reader catches a quote that is never closed, but rejects padding after a closed one.
        padding = re.compile(rf'(?<=\S") +(?={re.escape(separator)}|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(sample: list[str]) -> str:
    def agreement(separator: str) -> int:
        """How many lines split into the same number of cells. Commas lose ties, being also decimal marks."""
        try:
            widths = Counter(map(len, _reader(sample, separator, strict=False)))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(" ") > max(2 * agreement(best), len(sample) / 2):
        return " "
    # Numbers such as "0,5 1,5" have spaces between them and commas within.
    return " " if best == "," and all(re.search(r"\d,\d+ +\d+,\d", line) for line in sample[-3:]) else best


def _split(lines: Iterable[str], separator: str, name: str) -> Rows:
    reader, done = _reader(lines, separator, strict=True), 0
    try:
        for row in reader:
            yield done + 1, row
            done = reader.line_num
    except csv.Error as error:
        raise StochepiError(
            f"{name}, line {done + 1}: the row cannot be split into cells ({error}). Check its quotes."
        ) from None


def workbook_rows(data: bytes, name: str, sheet: str | None, usual: Collection[str]) -> Rows:
    """The sheet asked for, or else the only one with a table, or else the one with a `usual` title."""
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > limits.DATA_FILE_BYTES:
            raise StochepiError(
                f"{name} unpacks to over the limit of {limits.DATA_FILE_BYTES / 1e6:,.0f} MB."
            )
        with warnings.catch_warnings():
            # These are about styles and other features that have no bearing on values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            # Many writers record the extent of a sheet wrongly.
            page.reset_dimensions()
        for line, row in enumerate(_choose(book, name, sheet, usual).iter_rows(), 1):
            yield line, [_from_workbook(cell) for cell in row]
    except (StochepiError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise StochepiError(
            f"{name} is not a readable workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _choose(book: Any, name: str, sheet: str | None, usual: Collection[str]) -> Any:
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        if sheet not in pages:
            raise StochepiError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, pages)}")
        return pages[sheet]

    def has_table(page: Any) -> bool:
        rows = islice(page.iter_rows(values_only=True), _SAMPLE_LINES)
        return sum(len(row) - row.count(None) > 1 for row in map(tuple, rows)) > 1

    filled = [title for title, page in pages.items() if page.sheet_state == "visible" and has_table(page)]
    chosen = [title for title in filled if title.strip().casefold() in usual] or filled or list(pages)[:1]
    if len(chosen) > 1:
        raise StochepiError(f"{name} has the sheets {listing(chosen)}. Name one, as in {name}#{chosen[0]}.")
    return pages[chosen[0]]


def _from_workbook(cell: Any) -> Cell:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        # A code shown with its leading zeros.
        return str(cell.value).zfill(len(cell.number_format))
    return typed(cell.value)


def typed(value: object) -> Cell:
    if isinstance(value, str | float | dt.datetime):
        return value
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    return "" if value is None or isinstance(value, list | dict) else str(value)


def json_rows(text: str, name: str) -> Rows:
    """A header and rows from a list of records, GeoJSON features, lists of rows or a dict by label."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise StochepiError(f"{name} is not valid JSON: {error}. Correct it there.") from None
    if isinstance(content, dict):
        content = _records(content)
    if isinstance(content, list) and content and all(isinstance(row, list) for row in content):
        return ((line, [*map(typed, row)]) for line, row in enumerate(content, 1))
    if not isinstance(content, list) or not all(isinstance(record, dict) for record in content):
        raise StochepiError(f'{name} holds no table. Use records such as {{"node": "A", "population": 100}}.')
    keys = list(dict.fromkeys(key for record in content for key in record))
    if len(keys) * len(content) > limits.TABLE_CELLS:
        raise too_many_cells(name)
    body = ((line, [typed(record.get(key)) for key in keys]) for line, record in enumerate(content, 1))
    return [(0, keys), *body]


def _records(content: dict[str, Any]) -> Sequence[object]:
    values = list(content.values())
    tables = [v for v in values if isinstance(v, list) and v and all(isinstance(row, dict) for row in v)]
    if len(tables) == 1:
        return list(map(_properties, tables[0])) if "features" in content else tables[0]
    if all(isinstance(value, dict) for value in values):
        return [{"node": label} | record for label, record in content.items()]
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        return [dict(zip(content, row, strict=True)) for row in zip(*values, strict=True)]
    return [{"node": label, "value": value} for label, value in content.items()]


def _properties(feature: dict[str, object]) -> dict[str, object]:
    own = feature.get("properties")
    return ({"id": feature["id"]} if "id" in feature else {}) | (own if isinstance(own, dict) else {})
