"""Large models against small ones: the cost of an exact jump, and the wait for a first result."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import stochepi as se
from experiments.benchmarks.race import Row, timed
from experiments.benchmarks.written_out import ages, chain

_MODELS = "experiments.benchmarks.written_out"


def _jump_timer(model: se.Model) -> Callable[[], float]:
    """Enough runs to fill the lanes, or for a model beyond them some millions of jumps."""
    run = partial(se.simulate, model, seed=1, workers=1)
    counts = run(runs=2, record=list(model.transitions), every=100)
    jumps = sum(float(counts[name][:, -1].mean()) for name in model.transitions)
    runs = 16 if len(model.transitions) <= 40 else max(round(8e6 / jumps), 1)
    record = model.compartments[-1:]
    run(until=0, record=record)
    return lambda: timed(lambda: run(runs=runs, record=record))[0] / runs / jumps


def unseen_formula() -> str:
    """An output whose form, taken from the clock, is in no cache."""
    bits = f"{time.time_ns() + os.getpid():b}"[-32:]
    return "t" + "".join(" + N0" if bit == "1" else " - t * t" for bit in bits)


def _first_result(make: str) -> float:
    output = unseen_formula()
    script = f"import stochepi as se, {_MODELS} as models; se.simulate(models.{make}({output!r}))['new']"
    return timed(lambda: subprocess.run([sys.executable, "-c", script], check=True))[0]


def main() -> Iterator[Row]:
    for name, make, size in (
        ("a chain of stages, N = 1e5", chain, 1e5),
        ("ages, N = 1e5", ages, 1e5),
        ("ages, N = 1e6", ages, 1e6),
    ):
        timers = [_jump_timer(make(transitions, size)) for transitions in (400, 40)]
        rounds = [[timer() for timer in timers] for _ in range(3)]
        large, small = np.min(rounds, axis=0)
        yield Row(f"An exact jump, 400 transitions: {name}", "40 transitions", large, small, is_peer=False)
    # The kernels' own code is translated once on a machine, which is not what is timed here.
    se.simulate(se.load("sir"), until=0)
    small = min(_first_result("small") for _ in range(2))
    for name, maker in (("10,000 transitions", "many_transitions"), ("1,000 timed events", "many_events")):
        yield Row(f"First result in a new process, {name}", "SIR", _first_result(maker), small, is_peer=False)
