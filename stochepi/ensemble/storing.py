"""Writing a study to a store, and carrying on from what a store holds. `results.store` has the layout."""

from __future__ import annotations

import errno
import os
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from stochepi.ensemble.study import Piece, Study
from stochepi.ensemble.summaries import Summary
from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.problem.problem import Draws
from stochepi.results.contents import Contents
from stochepi.storage import encoding, netcdf, reading, store
from stochepi.storage.identity import differences
from stochepi.storage.result_files import read_store
from stochepi.storage.store import Chunk
from stochepi.version import __version__

_SCRATCH = ".*.part.nc"
# A POSIX lock keeps out other processes only, and dies with its owner. This set keeps out other threads.
_in_use: set[Path] = set()
_claiming = threading.Lock()


def stored_seed(path: str | os.PathLike[str]) -> int | None:
    inputs = Path(path).expanduser() / store.INPUTS
    if not os.path.isfile(inputs):
        return None
    with reading.opened(inputs) as file:
        return int(reading.text(file.attrs["seed"])) if "seed" in file.attrs else None


def _opens(path: Path) -> bool:
    try:
        with reading.opened(path):
            return True
    except StochepiError:
        return False


class StoreWriter:
    """A new store, or one begun with the same inputs, held against other writers while the block lasts."""

    def __init__(
        self, path: str | os.PathLike[str], plan: Contents, targets: Mapping[str, float], study: Study
    ) -> None:
        self._name, self._folder, self._study = path, Path(path).expanduser().resolve(), study
        self._plan = replace(plan, options={**plan.options, "precision": dict(targets)}) if targets else plan

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                inputs = self._folder / store.INPUTS
                if not inputs.exists() and any(
                    not entry.name.startswith(".") for entry in self._folder.iterdir()
                ):
                    raise StochepiError(
                        f"The folder {self._name} holds other files. Name a new or empty one."
                    )
                self.is_finished = self._is_finished()
                if self.is_finished:
                    self._compare(inputs)
                else:
                    self._lock(stack)
                    self._begin(inputs)
            except OSError as error:
                raise StochepiError(
                    f"Cannot use {self._name} as a store: {error.strerror}. Name a writable folder."
                ) from None
            self._release = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._release.close()

    def _is_finished(self) -> bool:
        if not (self._folder / store.RESULT).exists():
            return False
        if self._study.keep != "paths":
            return True
        # Chunks may have been deleted or cut short since, by a copy that broke off.
        runs = reading.read(self._folder / store.RESULT).runs or 1
        chunks = store.chunks_in(self._folder)
        whole = sum(chunk.size for chunk, path in chunks.items() if _opens(path))
        return whole == runs * len(self._study.scenarios)

    def _lock(self, stack: ExitStack) -> None:
        busy = StochepiError(f"Another call is writing to the store {self._name}. Wait for it, or stop it.")
        with _claiming:
            if self._folder in _in_use:
                raise busy
            _in_use.add(self._folder)
        stack.callback(_in_use.discard, self._folder)
        if sys.platform != "win32":
            import fcntl

            lock = stack.enter_context((self._folder / ".lock").open("a"))
            try:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Some cluster file systems have no locks, which is no reason to refuse them.
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise busy from None

    def _begin(self, inputs: Path) -> None:
        for leftover in self._folder.glob(_SCRATCH):
            leftover.unlink()
        if not inputs.exists():
            netcdf.save(self._plan, inputs)
            return
        self._compare(inputs)
        with reading.opened(inputs) as file:
            version = reading.text(file.attrs["stochepi_version"])
        if version != __version__:
            raise StochepiError(
                f"The store {self._name} was begun by stochepi {version}, whose runs may differ from "
                f"those of {__version__}. Finish it with {version}, or name a new folder."
            )

    def _compare(self, inputs: Path) -> None:
        if found := differences(reading.read(inputs), self._plan):
            raise StochepiError(
                f"The store {self._name} was begun with other inputs: {listing(found, 6)}. "
                "Repeat the original call, or name a new folder."
            )

    def replay(self, whole: Chunk, take: Callable[[Piece], None]) -> list[Chunk]:
        """Hand over the stored pieces of `whole`, without their paths and logs, and list them."""
        found = []
        for chunk, path in store.chunks_in(self._folder).items():
            if chunk.runs.start in whole.runs:
                try:
                    piece = self._read(chunk, path)
                except StochepiError as error:
                    if not os.access(path, os.R_OK):
                        raise
                    warnings.warn(f"Running {path} again: {error}", StochepiWarning, stacklevel=5)
                    path.unlink(missing_ok=True)
                    continue
                take(piece)
                found.append(chunk)
        return found

    def write(self, piece: Piece, draws: Draws) -> None:
        try:
            self._write(piece, draws)
        except StochepiError as error:
            raise StochepiError(
                f"{error} The finished runs are kept: make room, and repeat the call."
            ) from error

    def _write(self, piece: Piece, draws: Draws) -> None:
        plan, (points, runs) = self._plan, piece.chunk
        # The files show only the axes that the result has.
        axes = (slice(None) if plan.sweep else 0, 0 if plan.runs is None else slice(None))
        contents = Contents(
            plan.problem,
            {name: array[axes] for name, array in piece.values.items()},
            plan.method,
            runs=plan.runs and len(runs),
            draws={name: drawn[piece.chunk.place[1]] for name, drawn in draws.items()},
            sweep={"point": points} if plan.sweep else {},
            measures={name: array[axes] for name, array in piece.measures.items()},
            events=piece.events if plan.problem.structure.events else [],
            history=piece.history,
        )
        summaries = [[summary.to_arrays() for summary in of_point.values()] for of_point in piece.summaries]
        store.write_chunk(self._folder, piece.chunk, contents, summaries)

    def _read(self, chunk: Chunk, path: Path) -> Piece:
        piece = Piece(chunk, {}, self._study.room_for_measures(len(chunk.points), len(chunk.runs)))
        with reading.opened(path, "") as file:
            keys = encoding.loads(reading.text(file.attrs["keys"]))["measure"]
            for name, room in piece.measures.items():
                room[...] = np.reshape(file[keys[name]][...], room.shape)
            for place in range(len(chunk.points)):
                groups: dict[Any, Any] = {
                    streamed: file[f"summary-{place}-{index}"]
                    for index, streamed in enumerate(self._study.streamed)
                }
                piece.summaries.append({streamed: Summary.from_arrays(g) for streamed, g in groups.items()})
        return piece

    def finish(self, found: Contents) -> Contents:
        netcdf.save(found, self._folder / store.RESULT)
        if self._study.keep == "paths":
            return self.open()
        for path in store.chunks_in(self._folder).values():
            path.unlink()
        return found

    def open(self) -> Contents:
        return read_store(self._folder)
