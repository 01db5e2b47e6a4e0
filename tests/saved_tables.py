"""One table, saved in the many ways that people and spreadsheets save it."""

import csv
import gzip
import io
import unicodedata

import openpyxl


def text(rows, separator=",", number=repr, end="\n", **dialect):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator=end, **dialect)
    writer.writerows(
        [number(cell) if isinstance(cell, int | float) else cell for cell in row] for row in rows
    )
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append([None if cell == "" else cell for cell in row])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _grouped(thousands, decimal):
    return lambda number: f"{number:,}".translate({ord(","): thousands, ord("."): decimal})


def _total(rows):
    sums = [
        sum(column) if isinstance(column[0], int | float) else "" for column in zip(*rows[1:], strict=True)
    ]
    return [*rows, ["Total", *sums[1:]]]


def _with_stray_byte(rows):
    return text(rows).encode().replace("ã".encode(), b"\xe3", 1)


WAYS = {
    "clean": text,
    "bom": lambda rows: text(rows).encode("utf-8-sig"),
    "excel unicode text": lambda rows: text(rows, "\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: text(rows).encode("utf-16-le"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "stray byte": _with_stray_byte,
    "separate accents": lambda rows: unicodedata.normalize("NFD", text(rows)),
    "no-break spaces": lambda rows: text(rows).replace(" ", "\u00a0"),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "old mac": lambda rows: text(rows, end="\r").rstrip(),
    "fence": lambda rows: f"```csv\n{text(rows)}```\n",
    "bars": lambda rows: text(rows, "|"),
    "spaces": lambda rows: text(rows, " ", quoting=csv.QUOTE_ALL),
    "padding": lambda rows: text(rows, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "declared separator": lambda rows: "sep=;\n" + text(rows, ";"),
    "continental": lambda rows: text(rows, ";", _grouped(".", ",")),
    "quoted decimal commas": lambda rows: text(rows, ",", _grouped("", ",")),
    "thousands commas": lambda rows: text(rows, ",", _grouped(",", ".")),
    "thousands spaces": lambda rows: text(rows, ";", _grouped("\u202f", ",")),
    "swiss": lambda rows: text(rows, ";", _grouped("’", ".")),
    "exponents": lambda rows: text(rows, number="{:.8E}".format),
    "header case": lambda rows: text([[f" {cell.upper()} " for cell in rows[0]], *rows[1:]]),
    "reversed columns": lambda rows: text([row[::-1] for row in rows]),
    "remarks": lambda rows: text([[*rows[0], "Remarks"], *([*row, "checked"] for row in rows[1:])]),
    "margins": lambda rows: text([["", *row, "", ""] for row in rows]) + ",,,\n,,,\n",
    "blank rows": lambda rows: text(rows).replace("\n", "\n  \n\n"),
    "titles": lambda rows: text([["Table 3, revised", ""], ["Source: the census"], [], *rows], ";"),
    "comments": lambda rows: '# Exported: 2020-01-01\n# by "x, y\n' + text(rows),
    "group headers": lambda rows: text([["Details", *[""] * (len(rows[0]) - 2), "Values"], *rows]),
    "units": lambda rows: text([rows[0], [*[""] * (len(rows[0]) - 1), "(per day)"], *rows[1:]]),
    "header repeated": lambda rows: text([*rows[:2], rows[0], *rows[2:]]),
    "total and notes": lambda rows: text([*_total(rows), [], ["Source: the census"], ["* provisional"]]),
    "workbook": lambda rows: workbook(Notes=[["Read me"]], Data=[["Table 3"], [], *rows]),
}


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
