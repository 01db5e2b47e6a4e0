"""The files of a store, which is a folder.

`inputs.nc` is a result with no variables. Each `runs-P-Q-A-B.nc` holds runs A to B - 1 of the sweep's points
P to Q - 1. `result.nc` comes last, with all that is not in the chunks. A file appears whole or not at all, so
the names alone say what is finished.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from stochepi.arrays import NumberArray
from stochepi.results.contents import Contents
from stochepi.storage import encoding, writing

INPUTS, RESULT = "inputs.nc", "result.nc"
_CHUNK = re.compile(r"runs-([0-9]+)-([0-9]+)-([0-9]+)-([0-9]+)\.nc")
# For each point of a chunk, the arrays of each running summary.
Summaries = list[list[dict[str, NumberArray]]]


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


def write_chunk(folder: Path, chunk: Chunk, contents: Contents, summaries: Summaries) -> None:
    """`contents` holds the chunk's runs, their logs, and any state, which `reading.read_state` gives back."""
    with writing.creating(folder / chunk.file_name, contents) as file:
        file.attrs.update(point=chunk.points.start, keys=encoding.dumps(writing.keys(contents)))
        writing.write_runs(file, replace(contents, first_run=chunk.runs.start))
        for place, of_point in enumerate(summaries):
            for index, arrays in enumerate(of_point):
                writing.write_columns(file.create_group(f"summary-{place}-{index}"), arrays)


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
