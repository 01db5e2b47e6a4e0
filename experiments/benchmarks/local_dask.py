"""A Dask scheduler and workers as processes of their own, listening on the loopback interface alone."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stochepi.ensemble.worker_pools import connect

# Without a dashboard each process still serves a status page, so that too is kept to the loopback.
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_PATIENCE = 120


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder, self.address = folder, ""
        self.processes: list[subprocess.Popen[bytes]] = []

    def start_scheduler(self) -> None:
        announcement = self.folder / "scheduler.json"
        scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", str(announcement))
        deadline = time.monotonic() + _PATIENCE
        while not self.address:
            try:
                self.address = json.loads(announcement.read_text())["address"]
            except (OSError, ValueError):
                if scheduler.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError((self.folder / "log").read_text()) from None
                time.sleep(0.05)

    def start_worker(self) -> "subprocess.Popen[bytes]":
        options = ("--nthreads", "1", "--no-nanny", "--local-directory", str(self.folder))
        return self._start("worker", self.address, *options)

    def _start(self, role: str, *options: str) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options, *_LOOPBACK]
        with (self.folder / "log").open("ab") as log:
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log))
        return self.processes[-1]


@contextmanager
def local_dask(workers: int) -> Iterator[tuple[Any, Cluster]]:
    """A client, once that many one-thread workers have joined, and the processes, the scheduler first."""
    with tempfile.TemporaryDirectory() as folder:
        cluster = Cluster(Path(folder))
        try:
            cluster.start_scheduler()
            for _ in range(workers):
                cluster.start_worker()
            with connect(cluster.address, timeout=_PATIENCE) as client:
                client.wait_for_workers(workers, timeout=_PATIENCE)
                yield client, cluster
        finally:
            for process in cluster.processes:
                process.kill()
                process.wait()
