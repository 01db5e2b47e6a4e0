"""SEIR by daily steps, against batched numpy: one population, ages, and the German districts."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import stochepi as se
from experiments.benchmarks import contenders, work
from experiments.benchmarks.numpy_steps import mixing_matrix, seir_steps
from experiments.benchmarks.race import Row, race

_MUNICH = "9162"


def _race(name: str, population: float | se.Metapopulation, cases: object, days: int, runs: int) -> list[Row]:
    model = se.load("seir")
    request: dict[str, Any] = {"population": population, "initial": {"I": cases}}
    first = se.simulate(model, until=0, **request)
    sizes, infectious = (np.ravel(counts) for counts in (first["S"] + first["I"], first["I"]))
    mixing = (
        mixing_matrix(population) if isinstance(population, se.Metapopulation) else work.BETA / sizes[None]
    )
    job, peer = work.Work(model, request, [], {}, days), seir_steps(sizes, infectious, mixing, days)
    field = {
        "numpy": (peer, runs),
        "numpy, a quarter of the runs": (peer, runs // 4),
        "the second-order step": (contenders.stochepi(job, method="tau-leap", step=1), runs),
    }
    rows = race(f"Chain binomial, {name}", (contenders.stochepi(job, method="chain-binomial"), runs), field)
    return [replace(row, is_peer=row.other.startswith("numpy")) for row in rows]


def main(data: Path | None) -> Iterator[Row | str]:
    yield from _race("N = 1e6", 1e6, 10, 200, 10_000)
    if data is None:
        yield "The ages and districts are left out: give --data"
        return
    yield from _race("16 ages", work.uk_ages(data), 10, 200, 1000)
    yield from _race("401 districts", work.german_districts(data), {_MUNICH: 100}, 300, 24)
