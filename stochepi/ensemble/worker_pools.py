"""Where chunks are computed: on threads here, through a `concurrent.futures` executor, or on Dask."""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from functools import cached_property, partial
from typing import TYPE_CHECKING

from stochepi.engines.contract import Control
from stochepi.ensemble.chunks import Arrays, ChunkInput, ChunkResult
from stochepi.ensemble.ensemble import Ensemble
from stochepi.ensemble.settings import Execution, Executor
from stochepi.ensemble.tasks import Monitor, Task, ThreadTask, thread_count
from stochepi.errors import StochepiError, shorten
from stochepi.version import __version__

if TYPE_CHECKING:
    import distributed

_RECOUNT_SECONDS = 2.0
_LOST = (BrokenExecutor, CancelledError, ConnectionError)


class WorkerPool:
    """Threads. `backlog` is the number of chunks to keep under way for each worker."""

    backlog = 1

    def __init__(self, ensemble: Ensemble, workers: int) -> None:
        self._ensemble, self._workers = ensemble, workers

    def workers(self) -> int:
        return self._workers

    def start(self, monitor: Monitor[ChunkResult], given: ChunkInput, into: Arrays) -> Task[ChunkResult]:
        return ThreadTask(monitor, partial(self._ensemble.compute, given, into))

    def close(self) -> None:
        del self._ensemble


class ExecutorPool(WorkerPool):
    """An executor. Each chunk carries the ensemble, which a worker unpacks only once."""

    backlog = 2

    def __init__(self, ensemble: Ensemble, workers: int | None, executor: Executor) -> None:
        super().__init__(ensemble, workers or getattr(executor, "_max_workers", None) or thread_count(None))
        self._executor = executor

    @cached_property
    def _packed(self) -> bytes:
        return _pack(self._ensemble, pickle.dumps)

    def start(self, monitor: Monitor[ChunkResult], given: ChunkInput, into: Arrays) -> Task[ChunkResult]:
        control = Control()
        if isinstance(self._executor, ThreadPoolExecutor):
            work = partial(self._ensemble.compute, given, into, control)
        else:
            work = partial(_compute, given, self._packed)
        with _explaining_loss(Exception):
            return _FutureTask(monitor, self._executor.submit(work), control)


class DaskPool(WorkerPool):
    """The ensemble is one of Dask's tasks, which the scheduler keeps and can give again to a new worker."""

    backlog = 2

    def __init__(self, ensemble: Ensemble, workers: int | None, client: distributed.Client) -> None:
        super().__init__(ensemble, workers or 1)
        self._client, self._recount_at = client, float("inf") if workers else 0.0
        self._sent: distributed.Future | None = None

    def workers(self) -> int:
        if time.monotonic() > self._recount_at:
            with _explaining_loss(Exception):
                self._workers = max(1, sum(self._client.nthreads().values()))
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return self._workers

    def start(self, monitor: Monitor[ChunkResult], given: ChunkInput, into: Arrays) -> Task[ChunkResult]:
        import cloudpickle

        if self._sent is None:
            packed = _pack(self._ensemble, cloudpickle.dumps)
            with _explaining_loss(Exception), warnings.catch_warnings():
                # Dask would rather it were scattered, but scattered data dies with the workers that hold it.
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent = self._client.submit(bytes, packed, key=f"stochepi-inputs-{uuid.uuid4().hex}")
        # Dask takes tuples and dicts among the arguments for graphs, so they travel inside the function.
        work, key = partial(_compute, given), f"stochepi-runs-{uuid.uuid4().hex}"
        with _explaining_loss(Exception):
            return _FutureTask(monitor, self._client.submit(work, self._sent, key=key), Control())

    def close(self) -> None:
        if self._sent is not None:
            self._sent.release()


@contextlib.contextmanager
def connect(address: str, *, timeout: float = 10) -> Iterator[distributed.Client]:
    """A client of the Dask scheduler at `address`, to pass as `executor`. It is closed after the block."""
    try:
        from distributed import Client
    except ImportError:
        raise StochepiError("A scheduler needs Dask. Run: pip install 'dask[distributed]'") from None
    example = "such as tcp://127.0.0.1:8786, which `dask scheduler` prints when it starts"
    if not isinstance(address, str) or not address.strip():
        raise StochepiError(f"Expected the address of a scheduler, {example}; not {shorten(address)}.")
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StochepiError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running, and give its "
            f"address, {example}."
        ) from None
    with contextlib.closing(client):
        yield client


def pool_for(ensemble: Ensemble, execution: Execution) -> WorkerPool:
    workers, executor = execution.workers, execution.executor
    if executor is None:
        return WorkerPool(ensemble, thread_count(workers, ensemble.method.holds_gil))
    return (DaskPool if hasattr(executor, "nthreads") else ExecutorPool)(ensemble, workers, executor)


class _FutureTask(Task[ChunkResult]):
    def __init__(self, monitor: Monitor[ChunkResult], future: Future[ChunkResult], control: Control) -> None:
        self._future, self.control, finished = future, control, monitor.finished
        future.add_done_callback(lambda _: finished.put(self))

    def cancel(self) -> None:
        super().cancel()
        with contextlib.suppress(Exception):  # The executor may be what failed.
            self._future.cancel()

    def result(self) -> ChunkResult:
        try:
            with _explaining_loss(*_LOST):
                return self._future.result()
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
            raise StochepiError(
                "Several workers in turn died on the same runs, most often for lack of memory. "
                "Give the workers more, or record less."
            ) from error
        finally:
            # The future's callback holds this task, so the result would wait for the garbage collector.
            del self._future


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


def _pack(ensemble: Ensemble, dumps: Callable[[object], bytes]) -> bytes:
    """A line with the version and a unique mark, then the ensemble."""
    try:
        return f"{__version__} {uuid.uuid4().hex}\n".encode() + dumps(ensemble)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise StochepiError(
            f"The inputs cannot be sent to other processes ({error}). Define the Mesa model, and any class "
            "of node labels, at the top level of a module."
        ) from None


_unpacked: dict[bytes, Ensemble] = {}


def _compute(given: ChunkInput, packed: bytes) -> ChunkResult:
    heading = packed[: packed.index(b"\n") + 1]
    ensemble = _unpacked.get(heading)
    if ensemble is None:
        if (version := heading.split()[0].decode()) != __version__:
            raise StochepiError(
                f"A worker has stochepi {__version__} and the caller has {version}, so their runs could "
                "differ. Install the same version on both."
            )
        if len(_unpacked) > 1:
            _unpacked.clear()
        ensemble = _unpacked[heading] = pickle.loads(memoryview(packed)[len(heading) :])
    return ensemble.compute(given, None, Control())
