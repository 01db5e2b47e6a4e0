"""Time and memory against the size of the input: compartments in a model, and rows in an edge list.

Each case runs in a fresh process with an empty kernel cache.

    python -m experiments.benchmarks.scaling
"""

import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import stochepi as se
from experiments.benchmarks.peak_memory import peak_megabytes
from experiments.benchmarks.race import timed
from experiments.benchmarks.written_out import chain
from stochepi.cli.printing import table

Figures = dict[str, float]
_ROWS_A_NODE = 20


def write_edges(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    ends, weights = random.integers(rows // _ROWS_A_NODE, size=(rows, 2)), random.uniform(0, 1, rows)
    with path.open("w") as file:
        file.write("source,target,weight\n")
        file.writelines(f"n{a},n{b},{weight:.6f}\n" for (a, b), weight in zip(ends, weights, strict=True))


def _measure_model(path: Path) -> Figures:
    os.environ["STOCHEPI_CACHE"] = str(path.with_suffix(".cache"))
    se.solve(se.load("sir"))
    model = se.load(path)
    figures = {"load, s": timed(lambda: se.load(path))[0], "ODE, s": timed(lambda: se.solve(model))[0]}
    figures["compile, s"] = timed(lambda: se.simulate(model, until=0.01, seed=1, workers=1))[0]
    figures["32 runs, s"] = timed(lambda: se.simulate(model, runs=32, seed=1, workers=1))[0]
    return figures | {"peak MB": peak_megabytes()}


def _measure_edges(path: Path) -> Figures:
    read, before = se.read_network, peak_megabytes()
    seconds = timed(lambda: read(path, size=1000, directed=True))[0]
    return {"file MB": path.stat().st_size / 1e6, "read, s": seconds, "extra MB": peak_megabytes() - before}


def _report(title: str, files: dict[int, Path], measure: Callable[[Path], Figures]) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(pool.map(measure, files.values()))
    rows = [[size, *(round(x, 3) for x in row.values())] for size, row in zip(files, results, strict=True)]
    growth = [np.log(b / a) if a > 0 and b > 0 else np.nan for a, b in zip(*rows[-2:], strict=True)]
    exponents = ["exponent", *(round(value / growth[0], 2) for value in growth[1:])]
    print(table([[title, *results[0]], *rows, exponents], left=0), end="\n\n")


def main(quick: bool = False) -> None:
    """The exponent is that of growth between the last two sizes: 1 is linear.

    Every case passes through every stage, so the number of events in a run itself grows with exponent 1.
    """
    with tempfile.TemporaryDirectory() as folder:
        models = {size: Path(folder, f"{size}.toml") for size in ((5, 10) if quick else (25, 50, 100, 200))}
        for size, path in models.items():
            path.write_text(chain(size - 1, 1000).to_toml())
        _report("compartments", models, _measure_model)
        lists = {rows: Path(folder, f"{rows}.csv") for rows in (10**4, 10**5, 10**6)[: 2 if quick else 3]}
        for rows, path in lists.items():
            write_edges(path, rows)
        _report("rows", lists, _measure_edges)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
