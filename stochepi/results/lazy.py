"""The chunks of a store, seen as whole arrays that are read only where they are indexed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from stochepi.errors import StochepiError
from stochepi.results import encoding, reading
from stochepi.results.contents import Contents, Log

_REMEDY = "Delete it and repeat the call that made the store, which will run that chunk again."


class Piece(NamedTuple):
    path: Path
    first: int  # the run in the file's first row
    runs: range  # those taken from it; chunks may overlap


def assemble(plan: Contents, points: list[list[Piece]], runs: int) -> Contents:
    leading = (*plan.sweep_shape, runs)
    with reading.opened(points[0][0].path, _REMEDY) as file:
        keys = encoding.loads(reading.text(file.attrs["keys"]))
        values, measures = (
            {name: _variable(points, key, leading, file[key]) for name, key in keys[role].items()}
            for role in ("value", "measure")
        )
        events, history = (_Logs(points if title in file else [], title, runs) for title in reading.LOG_TYPES)
    draws = {name: drawn[:runs] for name, drawn in plan.draws.items()}
    return replace(
        plan, values=values, measures=measures, runs=runs, events=events, history=history, draws=draws
    )


def _variable(points: list[list[Piece]], key: str, leading: tuple[int, ...], sample: Any) -> xr.Variable:
    array = _Chunks(points, key, leading, sample.shape[1:], reading.dtype_of(sample))
    return xr.Variable([f"axis{k}" for k in range(len(array.shape))], indexing.LazilyIndexedArray(array))


class _Chunks(BackendArray):
    def __init__(
        self,
        points: list[list[Piece]],
        key: str,
        leading: tuple[int, ...],
        inner: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self.points, self.key, self.sweep_shape = points, key, leading[:-1]
        self.shape, self.dtype = (*leading, *inner), dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        axes = [np.atleast_1d(places) for places in wanted]
        size = np.prod(list(map(len, axes)), dtype=float) * self.dtype.itemsize
        if size > psutil.virtual_memory().available:
            raise StochepiError(
                f"That reads {size / 1e9:,.1f} GB from the store, more than the free memory. Select part of it "
                "first with .sel() or .isel(), or use summary(), peak() or total(), which read it in blocks."
            )
        found = np.empty(list(map(len, axes)), self.dtype)
        swept = len(self.sweep_shape)
        runs, *inner = axes[swept:]
        for place in np.ndindex(found.shape[:swept] if found.size else (0,)):
            index = tuple(axis[k] for axis, k in zip(axes, place, strict=False))
            for piece in self.points[int(np.ravel_multi_index(index, self.sweep_shape)) if swept else 0]:
                # The adapter hands over indices in increasing order.
                rows = slice(*np.searchsorted(runs, [piece.runs.start, piece.runs.stop]))
                if rows.start < rows.stop:
                    found[place][rows] = self._take(piece.path, [runs[rows] - piece.first, *inner])
        return found.reshape([len(places) for places in wanted if np.ndim(places)])

    def _take(self, path: Path, axes: list[Any]) -> Any:
        with reading.opened(path, _REMEDY) as file:
            block = file[self.key][tuple(slice(places[0], places[-1] + 1) for places in axes)]
        for axis, places in enumerate(axes):
            if (np.diff(places) != 1).any():
                block = block.take(places - places[0], axis)
        return block


class _Logs(Sequence[Log]):
    def __init__(self, points: list[list[Piece]], title: str, runs: int) -> None:
        self.points, self.title, self.runs = points, title, runs

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, point: Any) -> Any:
        parts = []
        for piece in self.points[point]:
            with reading.opened(piece.path, _REMEDY) as file:
                (log,) = reading.read_logs(file, self.title)
            parts.append(
                log[(log["run"] >= piece.runs.start) & (log["run"] < min(piece.runs.stop, self.runs))]
            )
        return np.concatenate(parts)
