"""Running a model many times."""

from __future__ import annotations

import secrets
from queue import Empty, SimpleQueue
from typing import Any

from stochepi.engines.interface import Batch
from stochepi.ensemble.threads import POLL, Work, available_cores
from stochepi.errors import StochepiError
from stochepi.problem import make_problem


def simulate(
    model: Any,
    *,
    runs: Any = 1,
    seed: int | None = None,
    method: str = "gillespie",
    tolerance: float | None = None,
    step: float | None = None,
    history: bool = False,
    mesa_model: Any = None,
    workers: int | None = None,
    progress: Any = None,
    **request: Any,
) -> Any:
    import stochepi.engines
    from stochepi.results import Result

    problem = make_problem(model, **request)
    runs, seed = int(runs), secrets.randbits(63) if seed is None else seed
    if method == "ode":
        raise StochepiError("The ODE has no runs. Use solve(model, ...) in place of simulate.")
    if method == "mesa":
        from stochepi.agents import MesaEngine

        engine = MesaEngine(problem, mesa_model, history)
    else:
        engine = stochepi.engines.make_engine(problem, method, tolerance=tolerance, step=step, history=history)
    batch = Batch.allocate(problem, range(runs))
    count = 1 if method == "mesa" else min(runs, workers or available_cores())
    parts = [batch.part(range(runs * k // count, runs * (k + 1) // count)) for k in range(count)]
    finished: SimpleQueue[Work] = SimpleQueue()
    works = [Work(finished, engine.run, part, seed, {}) for part in parts]
    try:
        while count:
            try:
                error = finished.get(timeout=POLL).error
                count -= 1
                if error:
                    raise error
            except Empty:
                pass
            if progress:
                progress(sum(work.control.runs_done for work in works) if count else runs, runs)
    finally:
        for work in works:
            work.control.cancel()
    batch.gather_logs(parts)
    options = {"tolerance": tolerance, "step": step}
    options = {key: value for key, value in options.items() if value is not None}
    return Result(
        problem, batch.values, method=method, seed=seed, options=options, events=batch.events, history=batch.history
    )
