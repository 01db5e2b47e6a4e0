"""Writing runs to a store, and resuming from what it holds. `store.py` has the layout."""

import errno
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from stochepi.arrays import NumberArray
from stochepi.errors import StochepiError, listing, warn
from stochepi.problem.state import State
from stochepi.results.contents import Contents
from stochepi.storage import encoding, reading, store, writing
from stochepi.storage.identity import differences
from stochepi.storage.result_files import read_store
from stochepi.storage.store import Chunk, Summaries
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


class StoredChunk(NamedTuple):
    """A chunk's file, without its paths and logs."""

    chunk: Chunk
    measures: dict[str, NumberArray]  # each over (point, run), then any nodes and labels
    summaries: Summaries
    state: State | None


class StoreWriter:
    """A new store, or one begun with the same `plan`. Other writers are kept out until `stack` closes."""

    def __init__(self, path: str | os.PathLike[str], plan: Contents, stack: ExitStack) -> None:
        self._name, self._folder, self.plan = path, Path(path).expanduser().resolve(), plan
        self._keeps_paths, inputs = "keep" not in plan.options, self._folder / store.INPUTS
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not inputs.exists() and any(not name.startswith(".") for name in os.listdir(self._folder)):
                raise StochepiError(f"The folder {path} holds other files. Name a new or empty one.")
            self.is_finished = self._is_finished()
            if self.is_finished:
                self._compare(inputs)
            else:
                self._lock(stack)
                self._begin(inputs)
        except OSError as error:
            raise StochepiError(
                f"Cannot use {path} as a store: {error.strerror}. Name a writable folder."
            ) from None

    def _is_finished(self) -> bool:
        if not (self._folder / store.RESULT).exists():
            return False
        if not self._keeps_paths:
            return True
        # Chunks may have been deleted or cut short since, by a copy that broke off.
        runs = reading.read(self._folder / store.RESULT).runs or 1
        chunks = store.chunks_in(self._folder)
        whole = sum(chunk.size for chunk, path in chunks.items() if _opens(path))
        return whole == runs * math.prod(self.plan.sweep_shape)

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
            writing.save(self.plan, inputs)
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
        if found := differences(reading.read(inputs), self.plan):
            raise StochepiError(
                f"The store {self._name} was begun with other inputs: {listing(found, 6)}. "
                "Repeat the original call, or name a new folder."
            )

    def stored(self, runs: range, summaries: int) -> Iterator[StoredChunk]:
        """The chunks that begin among `runs`, with that many summaries a point. A damaged one is deleted."""
        for chunk, path in store.chunks_in(self._folder).items():
            if chunk.runs.start in runs:
                try:
                    yield self._read(chunk, path, summaries)
                except StochepiError as error:
                    if not os.access(path, os.R_OK):
                        raise
                    warn(f"Running {path} again: {error}")
                    path.unlink(missing_ok=True)

    def _read(self, chunk: Chunk, path: Path, count: int) -> StoredChunk:
        shape, axes = (len(chunk.points), len(chunk.runs)), bool(self.plan.sweep) + bool(self.plan.runs)
        with reading.opened(path, "") as file:
            keys = encoding.loads(reading.text(file.attrs["keys"]))["measure"]
            measures = {name: file[keys[name]][...] for name in self.plan.measure_notes}
            measures = {name: array.reshape(shape + array.shape[axes:]) for name, array in measures.items()}
            groups = ([file[f"summary-{place}-{k}"] for k in range(count)] for place in range(shape[0]))
            summaries = [[{name: group[name][:] for name in group} for group in point] for point in groups]
            return StoredChunk(chunk, measures, summaries, reading.read_state(file))

    def write(self, chunk: Chunk, contents: Contents, summaries: Summaries) -> None:
        try:
            store.write_chunk(self._folder, chunk, contents, summaries)
        except StochepiError as error:
            remedy = "The finished runs are kept: make room, and repeat the call."
            raise StochepiError(f"{error} {remedy}") from error

    def finish(self, found: Contents) -> Contents:
        writing.save(found, self._folder / store.RESULT)
        if self._keeps_paths:
            return self.open()
        for path in store.chunks_in(self._folder).values():
            path.unlink()
        return found

    def open(self) -> Contents:
        return read_store(self._folder)
