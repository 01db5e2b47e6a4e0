"""The chunks of a store, seen as whole arrays that are read only where they are indexed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from stochepi.arrays import IntArray, Records
from stochepi.errors import StochepiError
from stochepi.results.contents import Contents
from stochepi.storage import encoding, reading
from stochepi.storage.store import Chunk

_REMEDY = "Delete it and repeat the call that made the store, which will run that chunk again."


def with_chunks(contents: Contents, chunks: Mapping[Chunk, Path]) -> Contents:
    """`contents` with the chunks' paths and logs, and their measures unless it has its own."""
    with reading.opened(next(iter(chunks.values())), _REMEDY) as file:
        keys = encoding.loads(reading.text(file.attrs["keys"]))
        values, measures = (
            {name: _Chunks(contents, chunks, key, file[key]).variable() for name, key in keys[role].items()}
            for role in ("value", "measure")
        )
        events, history = (
            _Logs(contents, chunks, title) if title in file else () for title in reading.LOG_TYPES
        )
    return replace(
        contents, values=values, measures=contents.measures or measures, events=events, history=history
    )


class _Chunks(BackendArray):
    """A file has a `point` axis only in a sweep, and a `run` axis only if the result has one."""

    def __init__(
        self, contents: Contents, chunks: Mapping[Chunk, Path], key: str, sample: h5py.Dataset
    ) -> None:
        self.chunks, self.key, self.dtype = chunks, key, reading.dtype_of(sample)
        self.sweep_shape, self.has_runs = contents.sweep_shape, contents.runs is not None
        inner = sample.shape[bool(self.sweep_shape) + self.has_runs :]
        self.shape = (*self.sweep_shape, *[contents.runs or 1] * self.has_runs, *inner)

    def variable(self) -> xr.Variable:
        return xr.Variable([f"axis{k}" for k in range(len(self.shape))], indexing.LazilyIndexedArray(self))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> object:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[int | slice | IntArray, ...]) -> NDArray[np.generic]:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        axes, swept = [np.atleast_1d(indices) for indices in wanted], len(self.sweep_shape)
        size = math.prod(map(len, axes)) * self.dtype.itemsize
        if size > psutil.virtual_memory().available:
            raise StochepiError(
                f"That reads {size / 1e9:,.1f} GB from the store, more than the free memory. Select a part "
                "with .sel() or .isel(), or use summary(), peak() or total(), which read it in blocks."
            )
        grid = np.arange(math.prod(self.sweep_shape)).reshape(self.sweep_shape)
        points = grid[np.ix_(*axes[:swept])].ravel()
        runs, *inner = axes[swept:] if self.has_runs else [np.zeros(1, int), *axes[swept:]]
        found = np.empty((len(points), len(runs), *map(len, inner)), self.dtype)
        for chunk, path in self.chunks.items() if size else ():
            rows = np.flatnonzero((points >= chunk.points.start) & (points < chunk.points.stop))
            # The adapter hands over indices in increasing order.
            columns = slice(*np.searchsorted(runs, [chunk.runs.start, chunk.runs.stop]))
            if len(rows) and columns.start < columns.stop:
                outer = [points[rows] - chunk.points.start] * bool(swept)
                outer += [runs[columns] - chunk.runs.start] * self.has_runs
                block = self._take(path, [*outer, *inner])
                found[rows, columns] = block.reshape(len(rows), -1, *found.shape[2:])
        return found.reshape([len(indices) for indices in wanted if np.ndim(indices)])

    def _take(self, path: Path, axes: list[IntArray]) -> NDArray[np.generic]:
        span = tuple(slice(indices.min(), indices.max() + 1) for indices in axes)
        with reading.opened(path, _REMEDY) as file:
            block: NDArray[np.generic] = file[self.key][span]
        for axis, indices in enumerate(axes):
            if (np.diff(indices) != 1).any():
                block = block.take(indices - indices.min(), axis)
        return block


class _Logs(Sequence[Records]):
    """A log for each point."""

    def __init__(self, contents: Contents, chunks: Mapping[Chunk, Path], title: str) -> None:
        self.chunks = sorted(chunks.items(), key=lambda entry: entry[0].runs.start)
        self.title, self.points, self.runs = title, range(math.prod(contents.sweep_shape)), contents.runs or 1

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> Any:
        point, parts = self.points[index], []
        for chunk, path in self.chunks:
            if point in chunk.points:
                with reading.opened(path, _REMEDY) as file:
                    log = reading.read_logs(file, self.title)[point - chunk.points.start]
                parts.append(log[log["run"] < self.runs])
        return np.concatenate(parts)
