"""The ODE against libroadrunner, scipy's odeint and MEmilio, with daily output of every compartment.

A peer gets the quickest of its settings that is good to 1e-6, which is what `solve` promises. Errors are
relative, against a far finer solution, with anything below a millionth of the largest amount counted as that.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import stochepi as se
from experiments.benchmarks import work
from experiments.benchmarks.race import Row, duration
from stochepi.arrays import FloatArray

# It gives the amounts over (time, compartment[, node]).
Solver = Callable[[], FloatArray]
ACCURACY = 1e-6
_TOLERANCES = np.logspace(-2, -11, 19).tolist()
_BIOMODELS = {
    "SIDARTHE": ("BIOMD0000000955/Giordano2020.xml", "alpha"),
    "Ndairou2020": ("BIOMD0000000958/Ndairou2020.xml", "beta"),
}
_DAYS, _POINTS = 100, 1000


def _seconds(*works: Callable[[], object], calls: int = 20, rounds: int = 7) -> list[float]:
    """Of one call of each, in its best round. They take turns."""

    def lap(work: Callable[[], object]) -> float:
        began = time.process_time()
        for _ in range(calls):
            work()
        return (time.process_time() - began) / calls

    return [min(laps) for laps in zip(*([lap(each) for each in works] for _ in range(rounds)), strict=True)]


def _amounts(result: se.Result) -> FloatArray:
    return np.stack([result[name].to_numpy() for name in result.model.compartments], axis=1)


def _error(found: FloatArray, truth: FloatArray) -> float:
    return float(np.max(np.abs(found - truth) / np.maximum(truth, 1e-6 * truth.max())))


def _quickest(
    kinds: Mapping[str, Callable[[float], Solver]],
    truth: FloatArray,
    race: Callable[[], object] | None = None,
) -> tuple[str, Solver]:
    """Of the kinds of solver, each at its loosest accurate tolerance. `race` is the work, if not one call."""
    found = []
    for name, make in kinds.items():
        for rtol in _TOLERANCES:
            if _error((solver := make(rtol))(), truth) <= ACCURACY:
                found.append((_seconds(race or solver, calls=1, rounds=5)[0], name, rtol))
                break
    _, name, rtol = min(found)
    return f"{name} at rtol {rtol:.0e}", kinds[name](rtol)


def _errors(ours: FloatArray, theirs: FloatArray, truth: FloatArray) -> str:
    return f"errors {_error(ours, truth):.0e} and {_error(theirs, truth):.0e}"


def _against_roadrunner(title: str, path: Path, name: str) -> Iterator[Row]:
    from roadrunner import RoadRunner

    model, runner = se.load(path), RoadRunner(str(path))
    runner.timeCourseSelections = list(model.compartments)
    value = float(runner[name])
    ours = partial(se.solve, model, parameters={name: value}, until=_DAYS)
    truth = _amounts(ours(rtol=1e-11))

    def theirs(value: float = value) -> FloatArray:
        runner.resetAll()
        runner[name] = value
        return np.asarray(runner.simulate(0, _DAYS, _DAYS + 1))

    def setting(is_stiff: bool, rtol: float) -> Solver:
        runner.integrator.stiff, runner.integrator.relative_tolerance = is_stiff, rtol
        runner.integrator.absolute_tolerance = 1e-6 * rtol
        return theirs

    values = value * np.linspace(0.9, 1.1, _POINTS)
    sweep = partial(se.sweep, model, {name: values}, method="ode", until=_DAYS, workers=1)
    kinds = {"libroadrunner, BDF": partial(setting, True), "libroadrunner, Adams": partial(setting, False)}
    other, _ = _quickest(kinds, truth)
    errors = _errors(_amounts(ours()), theirs(), truth)
    alone, read, peer = _seconds(ours, lambda: ours()[model.compartments[1]], theirs, calls=50)
    yield Row(f"One solve of {title}", other, alone, peer, errors)
    yield Row(f"One solve of {title}, read as xarray", other, read, peer, errors)
    other, _ = _quickest(kinds, truth, lambda: [theirs(x) for x in values[::50]])
    swept, looped = _seconds(sweep, lambda: [theirs(x) for x in values[::10]], calls=1, rounds=5)
    last = np.stack([sweep()[x].to_numpy()[-1] for x in model.compartments], axis=1)
    apart = f"{_error(theirs(values[-1]), last):.0e} apart"
    yield Row(
        f"{title}, a point of a sweep of {_POINTS:,}", other, swept / _POINTS, 10 * looped / _POINTS, apart
    )


def _against_odeint() -> Row:
    case, size = work.seir(1e6), 1e6
    ours = partial(se.solve, case.model, until=case.until, **case.request)
    start, times = list(case.start.values()), np.arange(case.until + 1.0)

    def derivative(amounts: FloatArray, _: float) -> tuple[float, ...]:
        s, e, i, _ = amounts.tolist()
        infections, onsets, recoveries = work.BETA / size * s * i, work.SIGMA * e, work.GAMMA * i
        return -infections, infections - onsets, onsets - recoveries, recoveries

    def setting(rtol: float) -> Solver:
        return partial(odeint, derivative, start, times, rtol=rtol, atol=rtol)

    truth = setting(1e-13)()
    other, theirs = _quickest({"odeint": setting}, truth)
    errors = _errors(_amounts(ours()), theirs(), truth)
    own, peer = _seconds(ours, theirs, calls=50)
    return Row("One solve of SEIR", other, own, peer, errors)


def _against_memilio(ages: se.Metapopulation) -> Iterator[Row]:
    import memilio.simulation as memilio
    from memilio.simulation import oseir

    memilio.set_log_level(memilio.LogLevel.Off)
    ours = partial(se.solve, se.load("seir"), population=ages, initial={"I": 10}, until=200)
    truth, model = _amounts(ours(rtol=1e-11)), oseir.Model(len(ages))
    kinds = oseir.InfectionState
    for age, size in enumerate(ages.sizes):
        group, parameters = memilio.AgeGroup(age), model.parameters
        model.populations[group, kinds.Susceptible], model.populations[group, kinds.Infected] = size - 10, 10
        parameters.TimeExposed[group], parameters.TimeInfected[group] = 1 / work.SIGMA, 1 / work.GAMMA
        parameters.TransmissionProbabilityOnContact[group] = work.BETA
    model.parameters.ContactPatterns.cont_freq_mat[0].baseline = ages.weights.toarray()

    def by_age(rows: FloatArray) -> FloatArray:
        return rows[1:].T.reshape(len(truth), len(ages), -1).transpose(0, 2, 1)

    def daily(core: type, rtol: float) -> FloatArray:
        # Its own interpolation is linear, so it must stop on each day to be accurate there.
        simulation = oseir.Simulation(model, 0, 0.1)
        simulation.integrator = core(rtol, rtol, 1e-12, 1e12)
        for day in range(1, len(truth)):
            simulation.advance(day)
        return by_age(np.array(oseir.interpolate_simulation_result(simulation.result).as_ndarray()))

    def as_it_ships() -> FloatArray:
        found = oseir.interpolate_simulation_result(oseir.simulate(0, 200, 0.1, model))
        return by_age(np.array(found.as_ndarray()))

    def setting(core: type, rtol: float) -> Solver:
        return partial(daily, core, rtol)

    cores = {"Fehlberg": memilio.RKIntegratorCore, "Cash-Karp": memilio.RungeKuttaCashKarp54IntegratorCore}
    best = _quickest({f"MEmilio, {name}": partial(setting, core) for name, core in cores.items()}, truth)
    for other, theirs in (best, ("MEmilio as it ships", as_it_ships)):
        own, peer = _seconds(ours, theirs, calls=5)
        yield Row(
            "One solve of SEIR on 16 ages", other, own, peer, _errors(_amounts(ours()), theirs(), truth)
        )


def _with_table(rows: int) -> se.Model:
    times = np.linspace(0, 200, rows)
    return se.load("seir").replace(parameters={"beta": se.Table(times, 0.5 + 0.1 * np.sin(times))})


def _with_events(quantity: str, highest: float, count: int) -> se.Model:
    levels = np.linspace(0, highest, count + 1)[1:].tolist()
    events = [{"when": f"{quantity} >= {x}", "set": {"beta": 0.5 + 0.1 * np.sin(x)}} for x in levels]
    return se.load("seir").replace(events=events)


def _long_inputs() -> Iterator[str]:
    kinds: dict[str, tuple[Callable[[int], se.Model], tuple[int, ...]]] = {
        "rows of a table": (_with_table, (1_000, 10_000)),
        "timed events": (partial(_with_events, "t", 200), (100, 300, 1_000)),
        "events at levels of R": (partial(_with_events, "R", 50_000), (100, 300, 1_000)),
    }
    for title, (make, counts) in kinds.items():
        for count in counts:
            solve = partial(se.solve, make(count))
            first, again = (_seconds(solve, calls=1, rounds=rounds)[0] for rounds in (1, 5))
            yield f"SEIR with {count:,} {title}: the first solve {duration(first)}, another {duration(again)}"


def _many_groups(transitions: int) -> se.Model:
    """SIS in groups that all infect one another. Those who recover may change their group."""
    groups = range(transitions // 10)
    flows = [f"S{k} -> I{k} : 0.{40 + k % 50} * S{k} * cases / N0" for k in groups]
    flows += [f"I{k} -> S{(k + j) % len(groups)} : 0.02{j} * I{k}" for k, j in product(groups, range(9))]
    return se.Model(
        initial={f"{name}{k}": count for k in groups for name, count in (("S", 1000), ("I", k % 2))},
        outputs={"cases": " + ".join(f"I{k}" for k in groups)},
        transitions=flows,
        until=100,
    )


def _first_results() -> Iterator[str]:
    script = (
        "import sys, time, stochepi as se; se.solve(se.load(sys.argv[1])).data; print(time.process_time())"
    )
    with tempfile.TemporaryDirectory() as folder:
        large = Path(folder) / "large.toml"
        large.write_text(_many_groups(10_000).to_toml())
        models = {"SEIR, with an empty cache": "seir", "SEIR": "seir", "10,000 transitions": str(large)}
        for title, model in models.items():
            command, cache = [sys.executable, "-c", script, model], {"STOCHEPI_CACHE": folder}
            seconds = float(subprocess.check_output(command, env=os.environ | cache))
            yield f"The first solution in a new process, {title}: {duration(seconds)} of CPU"


def main(data: Path | None) -> Iterator[Row | str]:
    """Without `data`, the published models and the ages are left out."""
    yield _against_odeint()
    if data is not None:
        for title, (file, name) in _BIOMODELS.items():
            yield from _against_roadrunner(title, data / "biomodels" / file, name)
        yield from _against_memilio(work.uk_ages(data))
    yield from _long_inputs()
    yield from _first_results()
