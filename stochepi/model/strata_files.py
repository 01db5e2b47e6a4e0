"""A stratum's sizes and matrices, and values by label, from files and pandas objects as plain data."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import plain
from stochepi.libraries import pd
from stochepi.model import fields, rebinning
from stochepi.model.fields import at
from stochepi.model.strata import Stratum
from stochepi.model.table_files import is_data_file
from stochepi.tabular import age_bands, headings
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.frames import frame_grid, is_frame, is_pandas, is_positional
from stochepi.tabular.grid import Grid, make_grid, read_content
from stochepi.tabular.labelled import Dimensions, Labelled, read_labelled
from stochepi.tabular.matrices import Matrix, as_matrix, with_row_labels
from stochepi.tabular.node_tables import SIZE

_FILE_KEYS = ("table", "column", "encoding", "separator", "decimal")


def with_tables_read(name: str, entry: Mapping[str, object], labels: Sequence[str]) -> dict[str, object]:
    """The keys of a stratum, whose `labels` are empty if it left them out. Other plain data stays as it is.

    Sizes by finer ages than the labels stay a dict by age, since they also weight whatever is merged later.
    """
    found = {key: value for key, value in entry.items() if key != "bands"}
    with at("strata", name, "sizes"):
        found["sizes"] = sizes = _read_sizes(entry.get("sizes"), name, labels)
    by_label = sizes if isinstance(sizes, dict) else {}
    mixing, bands = entry.get("mixing"), entry.get("bands")
    is_layered = isinstance(mixing, Mapping) and "table" not in mixing
    sources = mixing if isinstance(mixing, Mapping) and is_layered else {None: mixing}
    with at("strata", name, "bands"):
        if bands is not None and mixing is None:
            raise StochepiError("bands says which ages the rows of a matrix are. Give it along with mixing.")
    with at("strata", name, "mixing"):
        matrices = {
            layer: _with_labels(matrix, bands, labels, list(by_label))
            for layer, source in sources.items()
            if (matrix := _read_matrix(source, layer)) is not None
        }
        known = [matrix.labels for matrix in matrices.values() if matrix.labels]
        labels = labels or _as_labels(min(known, key=len, default=list(by_label)))
        merged = {
            layer: rebinning.merged_matrix(values, given, labels, by_label, source)
            for layer, (source, given, values) in matrices.items()
            if given
        }
    found["mixing"] = {**sources, **merged} if is_layered else merged.get(None, mixing)
    if by_label:
        with at("strata", name, "sizes"):
            summed = rebinning.summed_sizes(by_label, labels, _name_of(entry["sizes"]))
        found["sizes"] = by_label if len(by_label) > len(labels) else summed
    if is_pandas(ageing := entry.get("ageing")):
        found["ageing"] = ageing.tolist() if is_positional(ageing.index) else ageing.to_dict()
    return found | ({"labels": labels} if labels else {})


def read_values(source: object, strata: Sequence[Stratum], name: str, counts: bool) -> object:
    """Nested lists, if `source` is a table of values by these strata. `name` picks among its columns.

    Finer ages are averaged by size or, if they are `counts` of people, summed.
    """
    if not _is_table(source, strata[0].labels):
        return source
    if is_pandas(source) and source.ndim == len(strata) == 1 and source.dtype.kind not in "iuf":
        # Expressions and schedules cannot be averaged.
        return source.tolist() if is_positional(source.index) else source.to_dict()
    dims = {stratum.name: stratum.labels for stratum in strata}
    table = _read_labelled(source, dims, (headings.fold(name or "value"), "value"), counts)
    values = table.values
    for axis, (stratum, given) in enumerate(zip(strata, table.labels or (), strict=False)):
        if counts:
            weights = np.eye(len(stratum.labels))[age_bands.places_among(given, stratum.labels, table.name)].T
        else:
            weights = rebinning.value_weights(given, stratum.labels, stratum.sizes_by_age, table.name)
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values.tolist()


def _is_table(source: object, labels: Collection[str]) -> bool:
    if isinstance(source, Mapping):
        return "table" in source and "table" not in labels
    return isinstance(source, str | os.PathLike) or is_pandas(source)


def _name_of(source: object) -> str:
    path = source.get("table") if isinstance(source, Mapping) else source
    return os.fspath(path) if isinstance(path, str | os.PathLike) else f"the {type(source).__name__}"


def _grid(source: object, sheets: Collection[str], keys: Sequence[str] = _FILE_KEYS) -> Grid:
    entry = source if isinstance(source, Mapping) else {"table": source}
    for key in entry.keys() - set(keys):
        raise StochepiError(f"Unknown key {shorten(key)} for this table. {suggestion(key, keys)}")
    path = entry["table"]
    if is_pandas(path):
        return frame_grid(path)
    if not isinstance(path, str | os.PathLike) or not is_data_file(os.fspath(path)):
        raise StochepiError(
            f"Expected numbers, or a .csv, .tsv, .txt, .dat, .xlsx or .json file, not {shorten(path)}."
        )
    return make_grid(read_content(path), path, Dialect.from_keys(entry), sheets)


def _read_labelled(source: object, dims: Dimensions, usual: Sequence[str], counts: bool) -> Labelled:
    column = source.get("column") if isinstance(source, Mapping) else None
    table = read_labelled(_grid(source, usual), dims, column, usual, counts)
    return table._replace(labels=table.labels and [list(map(plain, axis)) for axis in table.labels])


def _read_sizes(source: object, name: str, labels: Sequence[str]) -> object:
    """A dict by label wherever they have labels that may need matching."""
    if _is_table(source, labels):
        table = _read_labelled(source, {name: labels}, SIZE, counts=True)
        sizes = table.values.tolist()
        return sizes if table.labels is None else dict(zip(table.labels[0], sizes, strict=True))
    if not isinstance(source, Mapping):
        return source
    given = {" ".join(plain(str(label)).split()): fields.number(x, "A size") for label, x in source.items()}
    for label in [label for label, size in given.items() if size < 0]:
        raise StochepiError(f"A size must not be negative, and that of {label!r} is {given[label]:g}.")
    return given


def _read_matrix(source: object, layer: object) -> Matrix | None:
    """None for plain data that is not a square of numbers, whose fault the declaration names."""
    name = "the matrix" if layer is None else f"the layer {shorten(layer)}"
    if is_frame(source) and not (is_positional(source.index) and is_positional(source.columns)):
        return with_row_labels(frame_grid(_with_both_labels(source)))
    if not is_frame(source) and _is_table(source, ()):
        grid = _grid(
            source, (str(layer).casefold(), "matrix"), [key for key in _FILE_KEYS if key != "column"]
        )
        return as_matrix(grid, True, "Save the matrix alone, with a row for each group that makes contacts.")
    try:
        values = np.array(source)
    except ValueError:
        return None
    if values.dtype.kind not in "iuf" or values.ndim != 2 or len(values) != values.shape[1]:
        return None
    for row, column in np.argwhere(~np.isfinite(values) | (values < 0))[:1]:
        raise StochepiError(
            f"Row {row + 1}, column {column + 1} of {name} is {values[row, column]:g}. A number of contacts "
            "must not be negative or missing."
        )
    return Matrix(name, None, values.astype(float))


def _with_both_labels(frame: pd.DataFrame) -> pd.DataFrame:
    rows, columns = frame.shape
    if rows == columns - 1 and is_positional(frame.index) and frame.dtypes.iloc[0].kind == "O":
        return frame
    if rows != columns:
        raise StochepiError(
            f"The DataFrame has {rows} rows and {columns} columns, but a matrix has as many of each. Read a "
            "file without labels with header=None, or give its path."
        )
    if is_positional(frame.index):
        return frame.set_axis(frame.columns.astype(str), axis=0)
    return frame.set_axis(frame.index, axis=1) if is_positional(frame.columns) else frame


def _with_labels(matrix: Matrix, bands: object, labels: Sequence[str], sized: Sequence[str]) -> Matrix:
    """An unlabelled matrix has the `bands`, or else the stratum's labels, or else those of its sizes."""
    count, own = len(matrix.values), list(map(plain, matrix.labels or ()))
    if own and not (_are_positions(own) and set(own).isdisjoint(labels)):
        return matrix._replace(labels=own)
    if bands is not None:
        found = list(map(age_bands.span_label, age_bands.band_spans(bands, count)))
        if len(found) != count:
            raise StochepiError(f"There are {len(found)} bands, but {matrix.name} has {count} rows.")
        return matrix._replace(labels=found)
    ages = age_bands.spans(sized) or []
    if len(labels) == count or (len(sized) == count and ages == sorted(ages)):
        return matrix._replace(labels=list(labels if len(labels) == count else sized))
    if not labels and not sized:
        return matrix._replace(labels=own)
    has = f"{len(labels)} labels" if labels else f"sizes for {len(sized)} groups"
    remedy = f"Give a matrix of shape {len(labels)} x {len(labels)}" if labels else "Give its labels"
    if age_bands.spans(labels or sized):
        remedy += ", or say which ages its rows are, as in bands = 5 (a width) or bands = [0, 5, 18, 65]"
    raise StochepiError(
        f"There are {count} rows of {count} numbers and no labels in {matrix.name}, but the stratum has "
        f"{has} ({listing(labels or sized, 4)}). {remedy}."
    )


def _are_positions(labels: Sequence[str]) -> bool:
    """As pandas, R and spreadsheets number what has no labels: 0, 1, 2 or V1, V2, V3."""
    digits = [re.sub("^[VX]", "", label) for label in labels]
    return any(digits == [str(first + k) for k in range(len(labels))] for first in (0, 1))


def _as_labels(given: Sequence[str]) -> list[str]:
    """Ages are put in order, and respelt if the notation could not hold them."""
    ages = age_bands.spans(given)
    if ages is None:
        return list(given)
    return [
        age_bands.span_label(span) if "," in x or "[" in x else x
        for span, x in sorted(zip(ages, given, strict=True))
    ]
