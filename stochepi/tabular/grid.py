"""The one way in for tables: a file's cells, and reading them as labels, numbers and dates."""

from __future__ import annotations

import datetime as dt
import os
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from stochepi import limits
from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError, shorten
from stochepi.tabular import dates, numbers
from stochepi.tabular.dialect import Dialect, option
from stochepi.tabular.rows import Cell, Rows, json_rows, text_rows, too_many_cells, workbook_rows
from stochepi.tabular.text import FilePath, decode, read_bytes
from stochepi.tabular.writing import DATE_LIKE, FORMULA

Selection = slice | list[int] | BoolArray | np.bool_
_ALREADY_CLEAN = re.compile(r"[-+.,0-9A-Za-z_]*")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\u2060\u00ad"))


def clean(cell: Cell) -> Cell:
    """Text without the differences that cannot be seen, or the apostrophe that guards a formula."""
    if not isinstance(cell, str) or _ALREADY_CLEAN.fullmatch(cell):
        return cell
    text = " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())
    if text.startswith('="') and text.endswith('"'):
        # How exports keep a spreadsheet from dropping leading zeros.
        return text[2:-1]
    return (
        text[1:] if text.startswith("'") and (FORMULA.match(text[1:]) or DATE_LIKE.match(text[1:])) else text
    )


def as_label(cell: Cell) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


@dataclass(frozen=True)
class Grid:
    """Cell (row, column) holds `cells[codes[row, column]]`, and code 0 is the empty cell.

    Each distinct cell is stored, cleaned and parsed once, which keeps long edge lists small and quick.
    """

    name: str
    dialect: Dialect
    cells: list[Cell]
    codes: NDArray[np.int32]
    lines: NDArray[np.int64]
    unit: str  # what `lines` counts
    separator: str = ""
    comments: int = 0  # lines at the top that are marked as comments
    header: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def width(self) -> int:
        return int(self.codes.shape[1])

    def row(self, index: int) -> list[Cell]:
        return [self.cells[code] for code in self.codes[index].tolist()]

    def take(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> Grid:
        header = None if self.header is None else tuple(np.array(self.header, object)[columns])
        return replace(self, codes=self.codes[rows][:, columns], lines=self.lines[rows], header=header)

    def title(self, column: int) -> str:
        return shorten(self.header[column], 40) if self.header and self.header[column] else str(column + 1)

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        place = f"{self.unit} {self.lines[row]}, column {self.title(column)}"
        raise StochepiError(f"{self.name}, {place}: {problem}")

    def _refuse(self, columns: Sequence[int], codes: NDArray[np.integer], problem: str) -> None:
        """Fail at the first cell that has one of `codes`, if any does. `problem` follows its content."""
        if len(codes):
            row, place = np.argwhere(np.isin(self.codes[:, columns], codes))[0]
            cell = self.cells[self.codes[row, columns[place]]]
            content = shorten(as_label(cell)) if cell != "" else "the empty cell"
            self.fail(row, columns[place], f"{content} {problem}")

    def _distinct(self, columns: Sequence[int]) -> NDArray[np.intp]:
        used = np.zeros(len(self.cells), bool)
        used[self.codes[:, columns]] = True
        return np.flatnonzero(used)

    def distinct_labels(self, column: int) -> set[str]:
        return {as_label(self.cells[code]) for code in self._distinct([column]) if code}

    def _first_filled(self, column: int) -> list[Cell]:
        return [self.cells[code] for code in self.codes[:200, column].tolist() if code]

    def is_numeric(self, column: int) -> bool:
        """Whether most of the filled cells are numbers, judging by the first rows."""
        filled = self._first_filled(column)
        return 2 * sum(map(numbers.is_number, filled)) > len(filled)

    def labels(self, columns: Sequence[int]) -> tuple[list[str], NDArray[np.int32]]:
        """The distinct labels in order of appearance, and each cell's place among them."""
        codes, first = np.unique(self.codes[:, columns], return_index=True)
        self._refuse(columns, codes[codes == 0], "should name a node. Fill it in, or remove the row.")
        places: dict[str, int] = defaultdict(count().__next__)
        lookup = np.zeros(len(self.cells), np.int32)
        codes = codes[np.argsort(first)]
        lookup[codes] = [places[as_label(self.cells[code])] for code in codes.tolist()]
        return list(places), lookup[self.codes[:, columns]]

    def numbers(
        self, columns: Sequence[int], *, counts: bool = False, blank: float | None = None
    ) -> FloatArray:
        """An array over (row, column). `counts` are of people, and so unlikely to have three decimals."""
        codes = self._distinct(columns)
        found = (numbers.readings(self.cells[code]) for code in codes.tolist())
        point, comma = np.fromiter(found, np.dtype((float, 2)), len(codes)).T
        if blank is not None:
            point[codes == 0] = comma[codes == 0] = blank
        not_point, not_comma = np.isnan(point), np.isnan(comma)
        self._refuse(columns, codes[not_point & not_comma], "is not a number. Correct it, or remove the row.")
        if not_comma.any():
            other = shorten(self.cells[codes[not_comma][0]])
            self._refuse(columns, codes[not_point], f"and {other} differ in their decimal mark. Use one.")
        mark = "," if not_point.any() else "." if not_comma.any() else None
        open_to_doubt = codes[np.abs(point - comma) > 0]
        if mark is None and len(open_to_doubt):
            mark = self.dialect.decimal or self._usual_mark(codes, open_to_doubt, counts)
        if mark is None or self.dialect.decimal not in (None, mark):
            self._refuse(
                columns,
                open_to_doubt,
                f"has either a decimal mark or a thousands mark. Say which is the decimal mark with "
                f"{option('decimal', '.')} or {option('decimal', ',')}"
                + ("." if mark is None else f"; other cells in the column have {mark!r}."),
            )
        lookup = np.zeros(len(self.cells))
        lookup[codes] = comma if mark == "," else point
        return lookup[self.codes[:, columns]]

    def _usual_mark(self, codes: NDArray[np.intp], doubtful: NDArray[np.intp], counts: bool) -> str | None:
        """The point in 1.234 is decimal, unless the file looks to be from where it marks thousands."""
        if any("," in str(self.cells[code]) for code in doubtful.tolist()):
            return None
        beside_whole_numbers = len(doubtful) < np.count_nonzero(codes)
        continental = self.separator == ";" or (self.separator == "\t" and beside_whole_numbers)
        return None if counts or continental else "."

    def is_dated(self, column: int) -> bool:
        filled = self._first_filled(column)
        dated = [cell for cell in filled if any(dates.readings(cell)) and not numbers.is_number(cell)]
        return 2 * len(dated) >= len(filled) > 0

    def dates(self, column: int) -> list[dt.datetime]:
        codes = self._distinct([column])
        found = np.array([dates.readings(self.cells[code]) for code in codes.tolist()], object)
        valid = found.astype(bool)
        self._refuse([column], codes[~valid.any(axis=1)], "is not a date. Write it as in 2020-03-15.")
        unsure = found[:, 0] != found[:, 1]
        if self.dialect.dayfirst is None and valid.all():
            self._refuse(
                [column],
                codes[unsure],
                f"could have the day or the month first. Say which with {option('dayfirst', True)} or "
                f"{option('dayfirst', False)}.",
            )
        day_first = self.dialect.dayfirst
        if day_first is None:
            day_first = valid[:, 0].sum() >= valid[:, 1].sum()
        order, first = (0, "day") if day_first else (1, "month")
        problem = f"is not a date with the {first} first. Write all dates in one order."
        self._refuse([column], codes[~valid[:, order]], problem)
        return list(found[np.searchsorted(codes, self.codes[:, column]), order])


def _split_sheet(path: FilePath) -> tuple[str, str | None]:
    """The file and the sheet in `book.xlsx#Sheet`."""
    if not isinstance(path, str | os.PathLike):
        if hasattr(path, "to_csv"):
            raise StochepiError(
                f"Expected the path of a file, not a {type(path).__name__}. Save it with to_csv() first."
            )
        raise StochepiError(f"Expected the path of a file, not {shorten(path)}.")
    match = re.fullmatch(r"(?i)(.*\.xls[xm])#([^/]+)", os.fspath(path))
    return (match[1], match[2]) if match else (os.fspath(path), None)


def read_content(path: FilePath) -> bytes:
    return read_bytes(_split_sheet(path)[0], limits.DATA_FILE_BYTES)


def make_grid(data: bytes, path: FilePath, dialect: Dialect, sheets: Collection[str] = ()) -> Grid:
    """The cells in a file's content. `sheets` are the likely titles of the right sheet of a workbook."""
    name, sheet = _split_sheet(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise StochepiError(f"{name} is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return collect(workbook_rows(data, name, sheet, sheets), name, dialect, "row")
    text = decode(data, name, dialect.encoding, f"Save it as UTF-8, or give {option('encoding', 'NAME')}")
    if re.match(r'\s*(?:\{\s*"|\[\s*[\[{])', text) or re.search(r"(?i)json(\.gz)?$", name):
        return collect(json_rows(text, name), name, dialect, "record")
    rows, separator, comments = text_rows(text, name, dialect.separator)
    return replace(collect(rows, name, dialect, "line"), separator=separator, comments=comments)


def collect(rows: Rows, name: str, dialect: Dialect, unit: str) -> Grid:
    raw: dict[Cell, int] = defaultdict(count().__next__)
    flat, widths, lines = array("i"), array("i"), array("q")
    width = 0
    for line, row in rows:
        if row:
            flat.extend(map(raw.__getitem__, row))
            widths.append(len(row))
            lines.append(line)
            width = max(width, len(row))
            if width * len(lines) > limits.TABLE_CELLS:
                raise too_many_cells(name)
    cleaned: dict[Cell, int] = defaultdict(count(1).__next__, {"": 0})
    lookup = np.fromiter((cleaned[clean(cell)] for cell in raw), np.int32, len(raw))
    codes = np.zeros((len(lines), width), np.int32)
    codes[np.arange(width) < np.array(widths)[:, None]] = lookup[np.array(flat, np.int32)]
    filled = codes.any(axis=1)
    if not filled.any():
        raise StochepiError(f"{name} is empty. Export it again.")
    return Grid(name, dialect, list(cleaned), codes[filled], np.array(lines)[filled], unit)
