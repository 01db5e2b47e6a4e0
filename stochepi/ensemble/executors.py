"""Where chunks are computed: on threads here, through a `concurrent.futures` executor, or on Dask."""

from __future__ import annotations

import contextlib
import functools
import pickle
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from stochepi.engines.contract import Control
from stochepi.ensemble.study import Piece, Study
from stochepi.ensemble.threads import ThreadJob, available_cores
from stochepi.ensemble.watching import Job
from stochepi.errors import StochepiError
from stochepi.problem.problem import Draws
from stochepi.storage.store import Chunk
from stochepi.version import __version__

_RECOUNT_SECONDS = 2.0
_LOST = (BrokenExecutor, CancelledError, ConnectionError)


class Threads:
    """`backlog` is the number of chunks to keep under way for each worker."""

    backlog = 1

    def __init__(self, study: Study, workers: int) -> None:
        self._study, self._workers = study, workers

    def workers(self) -> int:
        return self._workers

    def start(self, finished: SimpleQueue[Job], chunk: Chunk, draws: Draws, into: Any) -> Job:
        return ThreadJob(finished, self._study.compute, chunk, draws, into)

    def close(self) -> None:
        del self._study


class Pool(Threads):
    """Any executor. Each chunk carries the study, which a worker unpacks only once."""

    backlog = 2

    def __init__(self, study: Study, workers: int | None, executor: Any) -> None:
        super().__init__(study, workers or getattr(executor, "_max_workers", None) or available_cores())
        self._executor = executor

    @functools.cached_property
    def _parcel(self) -> Any:
        return _pack(self._study, pickle)

    def start(self, finished: SimpleQueue[Job], chunk: Chunk, draws: Draws, into: Any) -> Job:
        if isinstance(self._executor, ThreadPoolExecutor):
            control = Control()
            return _FutureJob(
                finished, self._submit(self._study.compute, chunk, draws, into, control), control
            )
        return _FutureJob(finished, self._submit(_compute, self._parcel, chunk, draws), Control())

    def _submit(self, *call: Any, **options: Any) -> Any:
        with _explaining_loss(Exception):
            return self._executor.submit(*call, **options)


class Cluster(Pool):
    """Dask. The study is one task, which the scheduler keeps and so can give again to a new worker."""

    def __init__(self, study: Study, workers: int | None, executor: Any) -> None:
        super().__init__(study, workers, executor)
        self._recount_at = float("inf") if workers else 0.0
        self._sent: Any = None

    def workers(self) -> int:
        if time.monotonic() > self._recount_at:
            with _explaining_loss(Exception):
                self._workers = max(1, sum(self._executor.nthreads().values()))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return self._workers

    def start(self, finished: SimpleQueue[Job], chunk: Chunk, draws: Draws, into: Any) -> Job:
        import cloudpickle

        if self._sent is None:
            with warnings.catch_warnings():
                # Dask would rather it were scattered, but scattered data dies with the workers that hold it.
                warnings.filterwarnings("ignore", "Sending large graph")
                parcel = _pack(self._study, cloudpickle)
                self._sent = self._submit(bytes, parcel, key=f"stochepi-study-{uuid.uuid4().hex}")
        # Dask takes tuples and dicts among the arguments for graphs, so they travel inside the function.
        call = functools.partial(_compute, chunk=chunk, draws=draws)
        future = self._submit(call, self._sent, key=f"stochepi-runs-{uuid.uuid4().hex}")
        return _FutureJob(finished, future, Control())

    def close(self) -> None:
        if self._sent is not None:
            self._sent.release()


def crew_for(study: Study, workers: int | None, executor: Any) -> Threads:
    if executor is None:
        return Threads(study, workers or 1)
    return (Cluster if hasattr(executor, "nthreads") else Pool)(study, workers, executor)


class _FutureJob:
    def __init__(self, finished: SimpleQueue[Job], future: Any, control: Control) -> None:
        self._future, self._control = future, control
        future.add_done_callback(lambda _: finished.put(self))

    @property
    def runs_done(self) -> int:
        return self._control.runs_done

    def cancel(self) -> None:
        self._control.cancel()
        with contextlib.suppress(Exception):  # The executor may be what failed.
            self._future.cancel()

    def result(self) -> Any:
        # The future's callback holds this job, so the piece would otherwise wait for the garbage collector.
        future, self._future = self._future, None
        try:
            with _explaining_loss(*_LOST):
                return future.result()
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
            raise StochepiError(
                "Several workers in turn died on the same runs, most often for lack of memory. "
                "Give the workers more, or record less."
            ) from error


@contextlib.contextmanager
def _explaining_loss(*kinds: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except StochepiError:
        raise
    except kinds as error:
        raise StochepiError(
            f"The executor has stopped ({str(error).strip() or type(error).__name__}). Start another and "
            "repeat the call; with store=, finished runs are kept."
        ) from error


def _pack(study: Study, pickler: Any) -> bytes:
    """A line with the version and a unique mark, then the study."""
    try:
        return f"{__version__} {uuid.uuid4().hex}\n".encode() + bytes(pickler.dumps(study))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise StochepiError(
            f"The inputs cannot be sent to other processes ({error}). Define the Mesa model, and any class "
            "of node labels, at the top level of a module."
        ) from None


_unpacked: dict[bytes, Study] = {}


def _compute(parcel: bytes, chunk: Chunk, draws: Draws) -> Piece:
    heading = parcel[: parcel.index(b"\n") + 1]
    study = _unpacked.get(heading)
    if study is None:
        if (version := heading.split()[0].decode()) != __version__:
            raise StochepiError(
                f"A worker has stochepi {__version__} and the caller has {version}, so their runs could "
                "differ. Install the same version on both."
            )
        if len(_unpacked) > 1:
            _unpacked.clear()
        study = _unpacked[heading] = pickle.loads(memoryview(parcel)[len(heading) :])
    return study.compute(chunk, draws, None, Control())
