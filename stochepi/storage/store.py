"""The layout of a store, and opening one without loading it.

`inputs.nc` is a result with no variables. Each `runs-P-Q-A-B.nc` holds runs A to B - 1 of the sweep's points
P to Q - 1. `result.nc` comes last, with all that is not in the chunks. A file appears whole or not at all, so
the names alone say what is finished.
"""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.results.contents import Contents
from stochepi.storage import encoding, netcdf, reading

INPUTS, RESULT = "inputs.nc", "result.nc"
_CHUNK = re.compile(r"runs-([0-9]+)-([0-9]+)-([0-9]+)-([0-9]+)\.nc")


class Chunk(NamedTuple):
    """Some runs of some points of a sweep. Outside a sweep there is one point, and the ODE has one run."""

    points: range
    runs: range

    @property
    def size(self) -> int:
        return len(self.points) * len(self.runs)

    @property
    def place(self) -> tuple[slice, slice]:
        return slice(self.points.start, self.points.stop), slice(self.runs.start, self.runs.stop)

    @property
    def file_name(self) -> str:
        points, runs = self
        return f"runs-{points.start:06d}-{points.stop:06d}-{runs.start:010d}-{runs.stop:010d}.nc"


def write_chunk(
    folder: Path,
    chunk: Chunk,
    contents: Contents,
    summaries: Sequence[Sequence[Mapping[str, NDArray[np.generic]]]],
) -> None:
    """`contents` holds the chunk's runs, their logs, and any state, which `reading.read_state` gives back.

    `summaries` holds, for each point, the arrays of each running summary.
    """
    with netcdf.creating(folder / chunk.file_name) as file:
        file.attrs.update(point=chunk.points.start, keys=encoding.dumps(netcdf.keys(contents)))
        netcdf.write_runs(file, replace(contents, first_run=chunk.runs.start))
        for place, of_point in enumerate(summaries):
            for index, arrays in enumerate(of_point):
                netcdf.write_columns(file.create_group(f"summary-{place}-{index}"), arrays)


def chunks_in(folder: Path) -> dict[Chunk, Path]:
    """The chunks in order. Where writers with no lock between them have overlapped, only the first counts."""
    named = {}
    for path in folder.iterdir():
        if match := _CHUNK.fullmatch(path.name):
            named[Chunk(range(int(match[1]), int(match[2])), range(int(match[3]), int(match[4])))] = path
    found, reached = [], dict[int, int]()
    for chunk in sorted(named, key=lambda chunk: (chunk.runs.start, named[chunk])):
        if all(reached.get(point, 0) <= chunk.runs.start for point in chunk.points):
            reached |= dict.fromkeys(chunk.points, chunk.runs.stop)
            found.append(chunk)
    return {chunk: named[chunk] for chunk in sorted(found, key=lambda chunk: chunk.points.start)}


def read_store(path: str | os.PathLike[str]) -> Contents:
    """All of a finished store, or the first runs of an unfinished one that every point has."""
    from stochepi.storage.lazy import assemble

    folder = Path(path).expanduser().resolve()
    if not (folder / INPUTS).exists():
        raise StochepiError(f"The folder {path} has no {INPUTS}, so it is not a store. Name a file in it.")
    finished = (folder / RESULT).exists()
    contents = reading.read(folder / (RESULT if finished else INPUTS))
    keep = contents.options.get("keep")
    if finished and keep is not None:
        return contents

    reached = [0] * math.prod(contents.sweep_shape)
    chunks = chunks_in(folder)
    for points, runs in sorted(chunks, key=lambda chunk: chunk.runs.start):
        for point in points:
            if reached[point] == runs.start:
                reached[point] = runs.stop
    done, planned = min(reached), contents.runs or 1
    if done < planned:
        message = (
            f"The store {path} has {sum(chunk.size for chunk in chunks):,} of its "
            f"{planned * len(reached):,} runs. Repeat the call that began it to finish it."
        )
        if not done or keep == "summary":
            raise StochepiError(message)
        warnings.warn(f"{message} Opening the first {done:,}.", StochepiWarning, stacklevel=3)
    elif keep == "summary":
        raise StochepiError(f"The store {path} is not summed up yet. Repeat the call that began it.")
    draws = {name: drawn[:done] for name, drawn in contents.draws.items()}
    if done < planned:
        contents = replace(contents, measures={}, state=None)
    return assemble(replace(contents, runs=contents.runs and done, draws=draws), chunks)
