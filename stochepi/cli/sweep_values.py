"""What a sweep varies, from options or from a table."""

import os

from stochepi.cli import values
from stochepi.cli.inputs import read_dialect, setting
from stochepi.cli.options import ModelOptions
from stochepi.errors import StochepiError, suggestion
from stochepi.model import Model
from stochepi.model.strata import split_labels
from stochepi.model.table_files import names_table

_NAME = "scenario"


def read_scenarios(
    model: Model, vary: list[str] | None, table: str | None, options: ModelOptions
) -> dict[str, list[object]] | list[dict[str, object]]:
    if bool(vary) == (table is not None):
        raise StochepiError(
            "Say what to sweep with either --vary, as in --vary beta=0.3,0.4,0.5, or --scenarios FILE."
        )
    if table is not None:
        return _from_table(model, table, options)
    return {
        name: [setting(name, item, model, options) for item in values.with_ranges(text, "--vary")]
        for name, text in values.assignments(vary, "--vary", "beta=0.3,0.4").items()
    }


def _from_table(model: Model, path: str, options: ModelOptions) -> list[dict[str, object]]:
    from stochepi.tabular import headings
    from stochepi.tabular.grid import as_label, make_grid, read_content
    from stochepi.tabular.numbers import is_number

    grid = make_grid(read_content(path), path, read_dialect(options), ("scenarios",))
    known = [*model.parameters, *model.initial, "population", _NAME]
    table = headings.find_header(grid, {(name,): None for name in known}) or headings.under_header(grid, 0)
    rows: list[dict[str, object]] = [{} for _ in range(len(table))]
    for column, title in enumerate(table.header or ()):
        base, labels = split_labels(title)
        alike = [name for name in known if name == base]
        alike = alike or [name for name in known if name.casefold() == base.casefold()]
        if len(alike) != 1:
            raise StochepiError(
                f"{path} has a column {title!r}, which cannot be varied. {suggestion(title, known)}"
            )
        name = alike[0] if labels is None else f"{alike[0]}[{labels}]"
        cells = [table.row(row)[column] for row in range(len(table))]
        texts = {row: as_label(cell) for row, cell in enumerate(cells) if cell != ""}
        found: dict[int, object] = dict(texts)
        if name != _NAME:
            numeric = [row for row in found if is_number(cells[row])]
            dated = [row for row in found if row not in numeric and table.take([row]).is_dated(column)]
            for row in found.keys() - {*numeric, *dated}:
                beside = os.path.join(os.path.dirname(path), texts[row])
                found[row] = setting(name, beside if names_table(texts[row]) else texts[row], model, options)
            if numeric:
                numbers = table.take(numeric).numbers([column], counts=alike[0] not in model.parameters)
                found |= zip(numeric, numbers[:, 0].tolist(), strict=True)
            if dated:
                found |= zip(dated, table.take(dated).dates(column), strict=True)
        for row, value in found.items():
            rows[row][name] = value
    return rows
