"""A folder that takes an ensemble chunk by chunk, and is read without loading it.

`inputs.nc` is a result with no variables. Each `runs-POINT-FIRST-STOP.nc` holds runs FIRST to STOP - 1 of one
point of the sweep. A file appears whole or not at all, so the names alone say what is finished.
"""

from __future__ import annotations

import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.engines.interface import Batch
from stochepi.errors import StochepiError, StochepiWarning, listing, shorten
from stochepi.populations.network import Network
from stochepi.results import encoding, netcdf, reading
from stochepi.results.contents import Contents
from stochepi.results.result import Result

INPUTS = "inputs.nc"
_CHUNK = re.compile(r"runs-([0-9]+)-([0-9]+)-([0-9]+)\.nc")
_SCRATCH = ".*.part.nc"


def open_store(path: str | os.PathLike[str]) -> Result:
    folder = Path(path).expanduser()
    if not (folder / INPUTS).exists():
        raise StochepiError(f"The folder {path} has no {INPUTS}, so it is not a store. Name a file in it.")
    return Store(folder, reading.read(folder / INPUTS)).open()


class Store:
    def __init__(self, folder: Path, plan: Contents) -> None:
        self.folder, self._plan, self.seed = folder.resolve(), plan, plan.seed
        self._chunks: dict[int, dict[range, Path]] = defaultdict(dict)
        for path in self.folder.iterdir():
            if match := _CHUNK.fullmatch(path.name):
                point, first, stop = map(int, match.groups())
                self._chunks[point][range(first, stop)] = path

    @staticmethod
    def stored_seed(path: str | os.PathLike[str]) -> int | None:
        inputs = Path(path).expanduser() / INPUTS
        if not inputs.is_file():
            return None
        with reading.opened(inputs) as file:
            return int(reading.text(file.attrs["seed"])) if "seed" in file.attrs else None

    @classmethod
    def prepare(cls, path: str | os.PathLike[str], planned: Result) -> Store:
        """The store for `planned`, a result with no values: a new one, or one begun with the same inputs."""
        folder, plan = Path(path).expanduser(), planned._contents
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if (folder / INPUTS).exists():
                stored = reading.read(folder / INPUTS)
                plan = replace(plan, seed=stored.seed) if plan.seed is None else plan
                differences = list(_differences(_identity(stored), _identity(plan)))
                if differences:
                    raise StochepiError(
                        f"The store {path} was begun with other inputs: {listing(differences, 6)}. "
                        "Repeat the original call, or name a new folder."
                    )
            elif any(not entry.name.startswith(".") for entry in folder.iterdir()):
                raise StochepiError(f"The folder {path} holds other files. Name a new or empty folder.")
            else:
                netcdf.save(plan, folder / INPUTS)
            for leftover in folder.glob(_SCRATCH):
                leftover.unlink(missing_ok=True)
        except OSError as error:
            raise StochepiError(
                f"Cannot use {path} as a store: {error.strerror}. Name another folder."
            ) from None
        return cls(folder, plan)

    def finished(self, point: int = 0) -> list[range]:
        return sorted(self._chunks[point], key=lambda runs: runs.start)

    def write(self, batch: Batch, point: int = 0, measures: Mapping[str, Any] | None = None) -> None:
        plan, runs = self._plan, batch.runs
        draws = {name: values[runs.start : runs.stop] for name, values in plan.draws.items()}
        chunk = Contents(
            plan.problem, batch.values, plan.method, len(runs), draws=draws, measures=measures or {}
        )
        fields = [f._replace(array=np.array(runs)) if f.key == "run" else f for f in chunk.fields]
        path = self.folder / f"runs-{point:06d}-{runs.start:010d}-{runs.stop:010d}.nc"
        with netcdf.creating(path) as file:
            file.attrs.update(point=point, keys=encoding.dumps(netcdf.keys(chunk)))
            netcdf.write_fields(file, chunk, fields)
            netcdf.write_logs(file, "events", [batch.events] if plan.problem.structure.events else [])
            netcdf.write_logs(file, "history", [] if batch.history is None else [batch.history])
        self._chunks[point][runs] = path

    def open(self) -> Result:
        """The runs that every point has finished, counted from run 0."""
        from stochepi.results.lazy import Piece, assemble

        plan = self._plan
        points, ends = [], []
        for point in range(math.prod(plan.sweep_shape)):
            pieces, end = [], 0
            for runs in self.finished(point):
                if runs.start <= end < runs.stop:
                    pieces.append(Piece(self._chunks[point][runs], runs.start, range(end, runs.stop)))
                    end = runs.stop
            points.append(pieces)
            ends.append(end)
        done, planned = min(ends), plan.runs or 0
        if not done or done < planned:
            message = (
                f"The store {self.folder} has {sum(ends):,} of its {planned * len(ends):,} runs. "
                "Repeat the call that began it to finish it."
            )
            if not done:
                raise StochepiError(message)
            warnings.warn(f"{message} Opening the first {done:,}.", StochepiWarning, stacklevel=4)
        return Result._of(assemble(plan, points, done))


def _identity(contents: Contents) -> dict[str, Any]:
    """Everything that decides the runs, as it would be after a trip through a file."""
    problem = contents.problem
    described = netcdf.description(contents) | {"record": problem.structure.recorded}
    identity: dict[str, Any] = encoding.loads(encoding.dumps(described))
    identity |= identity.pop("options")
    declared = problem.model.to_dict()
    identity["model"] = declared | {
        f"order of {key}": list(declared[key]) for key in ("initial", "transitions")
    }
    identity |= {"method": contents.method, "seed": contents.seed, "times": problem.times}
    identity |= {"draws": dict(contents.draws), "order of the sweep": list(contents.sweep)}
    if isinstance(problem.population, Network):
        identity["network"] = netcdf.network_arrays(problem.population)
    return identity


def _differences(stored: Any, given: Any, place: str = "") -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(given, Mapping):
        for key in {**stored, **given}:
            yield from _differences(stored.get(key), given.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(stored, np.ndarray) or isinstance(given, np.ndarray):
        if not np.array_equal(stored, given):
            yield f"{place} differ"
    elif stored != given:
        was, now = ("not given" if value is None else shorten(value, 50) for value in (stored, given))
        yield f"{place} was {was} and is now {now}"
