"""R0 of the German districts against one ODE solution: python -m experiments.benchmarks.analysis DATA"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import stochepi as se
from experiments.benchmarks.race import timed
from experiments.benchmarks.work import german_districts


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The least of several timings, after one run to load libraries."""
    work()
    return min(timed(work)[0] for _ in range(repeats))


def main(data: Path | None = None, quick: bool = False) -> None:
    """`data` is the folder of published data. Without it, random commuting of the same size stands in."""
    if data is None:
        count, random = 40 if quick else 401, np.random.default_rng(1)
        flows = random.uniform(0, 3e4 / count, (count, count))
        places = se.Metapopulation.from_matrix(flows, random.uniform(5e4, 4e5, count), coupling="commuting")
        title = f"{count} districts with random commuting"
    else:
        places, title = german_districts(data), "The 401 German districts"
    # With one rate for all, commuting leaves R0 at beta / gamma and the search ends at once.
    beta = dict(zip(places.labels, 0.5 * (places.sizes / places.sizes.mean()) ** 0.1, strict=True))
    model, repeats = se.load("seir"), 1 if quick else 5

    def r0() -> float | None:
        return se.analyze(model, population=places, parameters={"beta": beta}).r0

    def solve() -> se.Result:
        seed = {"I": {places.labels[0]: 100}}
        return se.solve(model, population=places, parameters={"beta": beta}, initial=seed)

    analysis, ode = _seconds(r0, repeats), _seconds(solve, repeats)
    print(
        f"{title}: R0 = {r0():.4f} in {1e3 * analysis:.0f} ms; one ODE solution to day {model.until:g} takes "
        f"{1e3 * ode:.0f} ms, {ode / analysis:.1f}x as long"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
