"""Large ensembles: streamed summaries, Dask against threads, and ODE sweeps against a loop over scipy.

Run with `python -m experiments.benchmarks.ensembles [--quick]`.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import stochepi as se
from experiments.benchmarks.local_dask import local_dask
from experiments.benchmarks.peak_memory import peak_megabytes
from experiments.benchmarks.race import timed


def _cost(runs: int, keep: str) -> tuple[float, float]:
    """Microseconds a run on one thread, and the process's peak memory in MB."""
    request: dict[str, Any] = {"population": 1000, "seed": 1, "keep": keep, "workers": 1}
    model = se.load("seir")
    se.simulate(model, runs=100, **request)
    seconds = timed(lambda: se.simulate(model, runs=runs, **request))[0]
    return seconds / runs * 1e6, peak_megabytes()


def summaries(quick: bool) -> None:
    runs = 10_000 if quick else 100_000
    print("SEIR, N = 1,000, daily to day 200, one thread; each line in a process of its own")
    se.simulate(se.load("seir"), population=1000, runs=100, keep="summary")
    costs = []
    for count, keep in ((runs, "paths"), (runs, "summary"), (10 * runs, "summary")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            each, memory = fresh.submit(_cost, count, keep).result()
        costs.append(each)
        print(f"  {count:>9,} runs, keep={keep:<8} {each:6.1f} us a run, peak memory {memory:5.0f} MB")
    print(f"  a summarised run takes {costs[2] / costs[0]:.2f}x the time of a kept one (target: at most 2)")


def dask_against_threads(quick: bool) -> None:
    model, request = se.load("seir"), dict[str, Any](population=1e6, seed=1)
    se.simulate(model, **request)
    trial = timed(lambda: se.simulate(model, runs=256, workers=2, **request))[0]
    request["runs"] = int(256 * (4 if quick else 60) / trial)
    print(f"SEIR, N = 1e6, {request['runs']:,} runs, all paths kept")
    threads, expected = timed(lambda: se.simulate(model, workers=2, **request))
    with local_dask(2) as (client, _):
        dask, found = timed(lambda: se.simulate(model, executor=client, **request))
    assert found.data.equals(expected.data)
    print(
        f"  two threads {threads:.1f} s; two one-thread Dask workers, newly started, {dask:.1f} s; same runs"
    )
    print(f"  Dask reaches {threads / dask:.0%} of the speed of threads (target: at least 80%)")


def _distancing(_: float, y: Any, h2: float) -> list[float]:
    """The catalog's distancing-6 in shares of the population, written out as a scipy user would."""
    s_n, s_d, a_n, a_d, i, _ = y.tolist()
    h1, force = 1 / (1 + 10 * h2), 0.86 * (a_n + 0.12 * a_d + 0.24 * i)
    s_flow, a_flow = h2 * s_n - h1 * s_d, h2 * a_n - h1 * a_d
    return [
        -force * s_n - s_flow,
        -0.12 * force * s_d + s_flow,
        force * s_n - a_flow - 0.296 * a_n,
        0.12 * force * s_d + a_flow - 0.296 * a_d,
        0.65 * 0.296 * (a_n + a_d) - (1 / 21 + 0.0024) * i,
        0.35 * 0.296 * (a_n + a_d) + i / 21,
    ]


def _scipy_loop(rates: Any, method: str, rtol: float) -> Any:
    from scipy.integrate import solve_ivp

    start, options = (
        [1 - 1e-5, 0, 0, 0, 1e-5, 0],
        {"t_eval": np.arange(181.0), "rtol": rtol, "atol": rtol * 1e-7},
    )
    return 1e7 * np.array(
        [solve_ivp(_distancing, (0, 180), start, method, args=(h,), **options).y for h in rates]
    )


def ode_sweep(quick: bool) -> None:
    model, rates = se.load("distancing-6"), np.linspace(0, 1, 100 if quick else 1000)
    sample = slice(None, None, len(rates) // 10)
    truth = _scipy_loop(rates[sample], "DOP853", 1e-13)

    def error(values: Any) -> float:
        """The largest relative error, counting anything below one person as one."""
        return float(np.max(np.abs(values - truth) / np.maximum(truth, 1)))

    def sweep() -> se.Result:
        return se.sweep(model, {"h2": rates}, method="ode", workers=1)

    sweep()
    seconds, result = min((timed(sweep) for _ in range(3)), key=lambda trial: trial[0])
    accuracy = error(np.stack([result[name].values[sample] for name in model.compartments], axis=1))
    print(
        f"distancing-6, {len(rates):,} values of h2, one thread: {seconds * 1e3:.0f} ms, error {accuracy:.1e}"
    )

    def fastest_loop(wanted: float) -> float:
        loops = []
        for method in ("RK45", "DOP853", "LSODA"):
            # The loosest tolerance at which scipy is accurate enough.
            for rtol in np.logspace(-4, -12, 17):
                if (reached := error(_scipy_loop(rates[sample], method, rtol))) <= wanted:
                    break
            loops.append(timed(partial(_scipy_loop, rates, method, rtol))[0])
            print(f"  solve_ivp, {method:<6} rtol {rtol:.0e}: {loops[-1] * 1e3:6.0f} ms, error {reached:.1e}")
        return min(loops)

    print(
        f"  {fastest_loop(accuracy) / seconds:.0f}x the fastest loop of equal accuracy (target: at least 10)"
    )
    print(f"  {fastest_loop(1e-6) / seconds:.0f}x the fastest loop that is good to only 1e-6")


def main(quick: bool = False) -> None:
    summaries(quick)
    dask_against_threads(quick)
    ode_sweep(quick)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
