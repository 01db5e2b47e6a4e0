"""Adaptive leaping on the 401 German districts, against daily steps in batched numpy."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import stochepi as se
from experiments.benchmarks import contenders, work
from experiments.benchmarks.numpy_steps import mixing_matrix, seir_steps
from experiments.benchmarks.race import Row, race

_DAYS = 300


def main(data: Path | None) -> Iterator[Row | str]:
    """The answers differ: daily steps lengthen every stay, which raises R0 by a tenth."""
    if data is None:
        yield "Leaping on the German districts is left out: give --data"
        return
    model, districts = se.load("seir"), work.german_districts(data)
    for where, cases in (("Munich", {"9162": 10}), ("each", 10)):
        request: dict[str, Any] = {"population": districts, "initial": {"I": cases}}
        infectious = np.ravel(se.simulate(model, until=0, **request)["I"])
        peer = seir_steps(districts.sizes, infectious, mixing_matrix(districts), _DAYS)
        ours = contenders.stochepi(work.Work(model, request, [], {}, _DAYS), method="tau-leap")
        peers = {"numpy": (peer, 32), "numpy, a quarter of the runs": (peer, 8)}
        yield from race(f"Adaptive leaping, 401 districts, 10 cases in {where}", (ours, 16), peers)
