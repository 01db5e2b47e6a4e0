"""A pandas DataFrame or Series as a table, so that it is read as a file is."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard

from stochepi.errors import StochepiError
from stochepi.libraries import pd
from stochepi.tabular.dialect import Dialect

if TYPE_CHECKING:
    from stochepi.tabular.grid import Grid


def is_frame(value: object) -> TypeGuard[pd.DataFrame]:
    return "pandas" in sys.modules and isinstance(value, pd.DataFrame)


def is_pandas(value: object) -> TypeGuard[pd.DataFrame | pd.Series]:
    return "pandas" in sys.modules and isinstance(value, pd.DataFrame | pd.Series)


def is_positional(index: pd.Index) -> bool:
    """Whether it is the 0, 1, 2... that pandas gives where there are no labels."""
    return index.name is None and index.dtype.kind == "i" and list(index) == list(range(len(index)))


def frame_grid(data: pd.DataFrame | pd.Series) -> Grid:
    """With its header. An index of labels comes first, with a column for each level."""
    from stochepi.tabular.grid import as_label, clean, collect
    from stochepi.tabular.rows import typed

    name = f"the {type(data).__name__}"
    frame = data if is_frame(data) else data.to_frame("value")
    if frame.empty or frame.columns.nlevels > 1:
        raise StochepiError(f"Give {name} some rows, and one level of columns.")
    levels = [] if is_positional(frame.index) else [title or "" for title in frame.index.names]
    header = tuple(as_label(clean(typed(title))) for title in [*levels, *frame.columns])
    keys = frame.index.to_frame(index=False).to_numpy(object)[:, : len(levels)].tolist()
    rows = ([*map(typed, key + row)] for key, row in zip(keys, frame.to_numpy(object).tolist(), strict=True))
    return replace(collect(enumerate(rows, 1), name, Dialect(decimal="."), "row"), header=header)
