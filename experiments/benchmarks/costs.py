"""stochepi against itself: what schedules, threads, large networks and starting up cost."""

import importlib.metadata
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import stochepi as se
from experiments.benchmarks import contenders, work
from experiments.benchmarks.race import duration, laps, timed

_IMPORT_PEAK = "from experiments.benchmarks.peak_memory import peak_megabytes"


def schedules_and_threads() -> Iterator[str]:
    case = work.seir(1e6)
    rates = {
        "constant": "0.5",
        "step": "0.5 - 0.05 * step(80)",
        "seasonal": "0.5 + 0.1 * cos(2 * pi * t / 365)",
    }
    field = {
        name: (contenders.stochepi(case, parameters={"beta": beta}), 256) for name, beta in rates.items()
    }
    results = laps(field | {"threads": (contenders.stochepi(case, workers=2), 512)})
    each = {name: lap.seconds / lap.answers.mean() for name, lap in results.items()}
    yield f"Exact SEIR, N = 1e6: {duration(each['constant'] / 3)} an event"
    for name in ("step", "seasonal"):
        yield f"A {name} schedule: {each[name] / each['constant']:.2f}x the cost of a constant one"
    yield f"Two threads: {each['constant'] / each['threads']:.2f}x the speed of one"


def _seconds_an_event(population: se.Metapopulation, runs: int, **request: Any) -> float:
    simulate = partial(se.simulate, se.load("seir"), population=population, seed=1, workers=1, **request)
    simulate(until=1)
    seconds, result = timed(lambda: simulate(runs=runs, record=["infection", "onset", "recovery"]))
    return seconds / sum(float(result[name][:, -1].sum()) for name in result)


def network_events(data: Path | None) -> Iterator[str]:
    small = min(_seconds_an_event(work.ring_of(200, 1000), 20) for _ in range(3))
    large = _seconds_an_event(work.ring_of(20_000, 1000), 1)
    yield f"Ring of 200 x 1,000: {duration(small)} an event; of 20,000 x 1,000: {large / small:.2f}x that"
    if data is None:
        yield "The German districts are left out: give --data"
        return
    dense = _seconds_an_event(work.german_districts(data), 1, initial={"I": {"9162": 100}}, until=300)
    yield f"The 401 German districts: {duration(dense)} an event, {dense / small:.2f}x the ring"


def _python(script: str, **environment: str) -> str:
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


def seconds_a_run() -> dict[str, float]:
    field = {
        "Exact SEIR ensemble, N = 1e3": (contenders.stochepi(work.seir(1e3)), 10_000),
        "Exact SEIR ensemble, N = 1e6": (contenders.stochepi(work.seir(1e6)), 128),
        "Exact distancing-6": (contenders.stochepi(work.distancing(1e5)), 32),
        "Exact Vilar oscillator": (contenders.stochepi(work.vilar()), 64),
        "One exact SEIR run, N = 1e7": (contenders.stochepi(work.seir(1e7)), 1),
        "Exact ring of 200 x 1,000": (contenders.stochepi(work.ring(200, 1000)), 8),
        "Leaping SEIR, N = 1e6": (contenders.stochepi(work.seir(1e6), method="tau-leap"), 4000),
    }
    return {name: lap.seconds for name, lap in laps(field).items()}


def without_avx512() -> Iterator[str]:
    script = f"import json, {__name__} as costs; print(json.dumps(costs.seconds_a_run()))"
    own, narrow = (json.loads(_python(script, STOCHEPI_CPU=cpu)) for cpu in ("", "x86-64-v3"))
    for name, seconds in narrow.items():
        yield f"{name}, AVX2 only: {duration(seconds)} a run, {seconds / own[name]:.2f}x the time"


def memory() -> Iterator[str]:
    se.simulate(se.load("sir"))
    for size in ("1e4", "1e7"):
        run = f"se.simulate(se.load('sir'), population={size}, runs=64, seed=1)"
        peak = float(_python(f"{_IMPORT_PEAK}; import stochepi as se; {run}; print(peak_megabytes())"))
        yield f"Peak memory of 64 exact SIR runs at N = {size}: {peak:.0f} MB"
    script = (
        f"{_IMPORT_PEAK}; import networkx as nx, stochepi as se\n"
        "graph = nx.barabasi_albert_graph(10**6, 5, seed=1)\n"
        "before = peak_megabytes()\n"
        "se.simulate(se.load('sir'), population=se.ContactNetwork(graph), runs=2, seed=1)\n"
        "print(peak_megabytes() - before)"
    )
    yield f"A million people with five million contacts: {float(_python(script)):.0f} MB beside the graph"


def start_up() -> Iterator[str]:
    command = [sys.executable, "-m", "stochepi", "run", "seir", "--population", "1000", "--runs", "10"]
    run = partial(subprocess.run, check=True, capture_output=True, text=True)
    run(command)
    lines = run([sys.executable, "-X", "importtime", *command[1:]]).stderr.splitlines()
    modules = [line.rpartition("|")[2].strip() for line in lines[1:] if line.startswith("import time:")]
    installed = importlib.metadata.packages_distributions().keys() - {"stochepi", "deterministic"}
    # Module by module, since some libraries load their parts only when used.
    loaded = [name for name in modules if name.partition(".")[0] in installed]
    imports = f"for name in {loaded}:\n    try: __import__(name)\n    except ImportError: pass"
    rounds = [
        [timed(partial(run, c))[0] for c in (command, [sys.executable, "-c", imports])] for _ in range(7)
    ]
    whole, floor = map(min, zip(*rounds, strict=True))
    yield f"A small, warm `stochepi run`: {duration(whole)}, {whole / floor:.2f}x importing its libraries"
    for method in ("gillespie", "tau-leap"):
        with tempfile.TemporaryDirectory() as empty:
            cold = timed(
                partial(run, [*command, "--method", method], env=os.environ | {"STOCHEPI_CACHE": empty})
            )[0]
        yield f"The first ever {method} run on a machine: {duration(cold)}"
