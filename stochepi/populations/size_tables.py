"""Sizes by node and label, from a DataFrame or a file with a row for each node."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi.errors import StochepiError, shorten
from stochepi.libraries import pd
from stochepi.model.table_files import is_data_file
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.frames import frame_grid, is_frame, is_positional

if TYPE_CHECKING:
    from stochepi.tabular.node_tables import Nodes


class SizeTable(NamedTuple):
    """The fields after the first are in the order of the rows."""

    nodes: list[Hashable] | None  # None where the rows are not labelled
    sizes: Sequence[float]
    by_label: dict[str, Sequence[float]]


def read_size_table(source: object, known: Sequence[Hashable] | None) -> SizeTable | None:
    """None if `source` is no table. `known` are the nodes, if they have labels already."""
    nodes: list[Hashable] | None
    if is_frame(source):
        nodes, table = None if is_positional(source.index) else list(source.index), _from_frame(source)
    elif isinstance(source, str | os.PathLike) and is_data_file(source):
        from stochepi.tabular.node_tables import read_nodes

        by_text = {str(node): node for node in known or ()}
        table = read_nodes(source, Dialect(), None, None, True, by_text, all_labels=True)
        nodes = None if table.labels is None else [by_text.get(text, text) for text in table.labels]
    else:
        return None
    by_label = {label: sizes.tolist() for label, sizes in table.by_label.items()}
    return SizeTable(nodes, np.asarray(table.sizes).tolist(), by_label)


def _from_frame(frame: pd.DataFrame) -> Nodes:
    from stochepi.tabular import headings, node_tables

    if not frame.index.is_unique:
        node = frame.index[frame.index.duplicated()][0]
        raise StochepiError(f"The DataFrame has the node {shorten(node)} twice. Give each node one row.")
    table = frame_grid(frame.reset_index(drop=True))
    for column, title in enumerate(table.header or ()):
        if node_tables.names_nodes(title) or frame.dtypes.iloc[column].kind not in "iuf":
            raise StochepiError(
                f"Each column of the sizes counts the people of one label, and {shorten(title)} does not. "
                "Drop it or, if it names the nodes, use set_index()."
            )
    total = headings.find_column(table, None, node_tables.SIZE, "size")
    parts = [column for column in range(table.width) if column != total]
    return node_tables.Nodes(table.name, None, *node_tables.sizes_by_label(table, total, parts))
