"""The races against other simulators: one core, the public API, daily output of every compartment."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import networkx as nx

import stochepi as se
from experiments.benchmarks import contenders, work
from experiments.benchmarks.race import Row, race, timed


def _exact(title: str, case: work.Work, our_runs: int, their_runs: int) -> list[Row]:
    peers = {
        "rebop, dense": (contenders.rebop(case, sparse=False), their_runs),
        "rebop, sparse": (contenders.rebop(case, sparse=True), their_runs),
        "GillesPy2": (contenders.gillespy2(case), their_runs),
        "libroadrunner": (contenders.roadrunner(case), max(1, their_runs // 4)),
    }
    return race(title, (contenders.stochepi(case), our_runs), peers)


def exact_ensembles() -> Iterator[Row]:
    yield from _exact("Exact SEIR ensemble, N = 1e3", work.seir(1e3), 20_000, 1000)
    yield from _exact("Exact SEIR ensemble, N = 1e5", work.seir(1e5), 1024, 64)
    yield from _exact("Exact SEIR ensemble, N = 1e6", work.seir(1e6), 256, 8)
    yield from _exact("Exact SEIR ensemble, N = 1e6, from one case", work.seir(1e6, 1), 512, 100)
    yield from _exact("Exact distancing-6, N = 1e5, distancing on", work.distancing(1e5), 128, 4)
    yield from _exact("Exact Vilar oscillator", work.vilar(), 256, 16)


def single_runs() -> Iterator[Row]:
    yield from _exact("One exact SEIR run, N = 1e6", work.seir(1e6), 1, 1)
    yield from _exact("One exact SEIR run, N = 1e7", work.seir(1e7), 1, 1)


def networks() -> Iterator[Row]:
    ring = work.ring(200, 1000)
    peer = {"rebop, sparse": (contenders.rebop(ring, sparse=True), 1)}
    yield from race("Exact SEIR, ring of 200 x 1,000", (contenders.stochepi(ring), 16), peer)
    graph = nx.barabasi_albert_graph(100_000, 5, seed=1)
    peer = {"EoN": (contenders.eon(graph), 20)}
    yield from race("20 SIR runs, contact network of 1e5", (contenders.stochepi_on_graph(graph), 20), peer, 1)


def leaping() -> Iterator[Row]:
    case = work.seir(1e6)
    peers = {
        "GillesPy2": (contenders.gillespy2(case, leaping=True), 200),
        "GillesPy2 as it ships": (contenders.gillespy2(case, leaping=True, optimised=False), 30),
        "Epydemix": (contenders.epydemix(case), 100),
    }
    yield from race("Leaping SEIR, N = 1e6", (contenders.stochepi(case, method="tau-leap"), 10_000), peers)


def overheads() -> Iterator[Row]:
    tiny = replace(work.seir(20, 1), until=10)
    request: dict[str, Any] = tiny.request | {"until": tiny.until}

    def one_by_one(calls: int) -> object:
        return [se.simulate(tiny.model, seed=seed, **request)["R"] for seed in range(calls)]

    rebop = contenders.rebop(tiny, sparse=False)
    rounds = [[timed(lambda: loop(1000))[0] / 1000 for loop in (one_by_one, rebop)] for _ in range(4)]  # noqa: B023
    yield Row("A tiny run in a loop, read as xarray", "rebop", *map(min, zip(*rounds, strict=True)))

    theirs = timed(lambda: contenders.gillespy2(work.seir(1e3), optimised=False))[0]
    ours = timed(lambda: subprocess.run([sys.executable, "-c", _unseen_model()], check=True))[0]
    yield Row("First result for a new model, in a new process", "GillesPy2 as it ships", ours, theirs)


def _unseen_model() -> str:
    """A script for SEIR with an output whose form, taken from the clock, is in no cache."""
    output = "I" + "".join(
        " + E" if bit == "1" else " - R" for bit in f"{time.time_ns() + os.getpid():b}"[-32:]
    )
    model = f"se.load('seir').replace(outputs={{'new': {output!r}}})"
    return f"import stochepi as se; se.simulate({model}, population=1000)['I']"
