"""Steps and leaps with strata: ages against Epydemix, districts against numpy, and the largest model."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stochepi as se
from experiments.benchmarks import contenders, strata_models, work
from experiments.benchmarks.contenders import Contender
from experiments.benchmarks.large_models import unseen_formula
from experiments.benchmarks.numpy_steps import visits_matrix
from experiments.benchmarks.race import Row, duration, race
from experiments.benchmarks.strata_models import GAMMA, SCHOOL_LEFT, SCHOOLS_CLOSE, SIGMA

_DAYS = 300


def _start(model: se.Model, request: dict[str, Any]) -> dict[str, NDArray[np.int64]]:
    first = se.simulate(model, until=0, method="chain-binomial", **request)
    return {name: first[name].values[0, 0] for name in model.compartments}


def _beta(model: se.Model) -> float:
    beta = model.parameters["beta"]
    assert isinstance(beta, float)
    return beta


def _epydemix(model: se.Model, layers: dict[str, NDArray[Any]], start: dict[str, NDArray[Any]]) -> Contender:
    from epydemix import EpiModel
    from epydemix.population import Population

    people = Population()
    people.add_population(sum(start.values()))
    for name, matrix in layers.items():
        people.add_contact_matrix(matrix, name)
    peer, first = EpiModel(compartments=list(start)), np.datetime64("2020-01-01")
    peer.set_population(people)
    peer.add_transition("S", "E", kind="mediated", params=(_beta(model), "I"))
    peer.add_transition("E", "I", kind="spontaneous", params=SIGMA)
    peer.add_transition("I", "R", kind="spontaneous", params=GAMMA)
    # It takes a step on each of its dates, the first and the last included.
    last = str(first + _DAYS - 1)
    peer.add_intervention("school", str(first + SCHOOLS_CLOSE), last, reduction_factor=SCHOOL_LEFT)

    def run(runs: int) -> NDArray[Any]:
        results = peer.run_simulations(str(first), last, start, Nsim=runs, resample_frequency=None, rng=1)
        return np.array([path.compartments["R_total"][-1] for path in results.trajectories])

    return run


def _numpy(
    model: se.Model,
    layers: dict[str, NDArray[Any]],
    start: dict[str, NDArray[Any]],
    visits: NDArray[np.float64],
    is_premultiplied: bool,
) -> Contender:
    """Over (age, run, node), so that each product is one call. Premultiplying takes a matrix for each age."""
    present = np.sum(list(start.values()), axis=0).T @ visits
    joined, back = (visits / present[:, None]) @ visits.T, np.ascontiguousarray(visits.T)
    whole = _beta(model) * sum(layers.values())
    closed = whole - _beta(model) * (1 - SCHOOL_LEFT) * layers["school"]
    onset, recovery, (ages, nodes) = -np.expm1(-SIGMA), -np.expm1(-GAMMA), present.shape

    def run(runs: int) -> NDArray[Any]:
        random = np.random.Generator(np.random.SFC64(1))
        s, e, i, r = counts = np.empty((4, _DAYS + 1, ages, runs, nodes), np.int64)
        counts[:, 0] = np.array([x.T for x in start.values()])[:, :, None]
        for t in range(_DAYS):
            ill = i[t].astype(float)
            if is_premultiplied:
                met = ill @ joined
            else:
                shares = (ill.reshape(-1, nodes) @ visits).reshape(ill.shape) / present[:, None]
                met = shares.reshape(-1, nodes) @ back
            force = ((whole if t < SCHOOLS_CLOSE else closed) @ met.reshape(ages, -1)).reshape(ill.shape)
            infected = random.binomial(s[t], -np.expm1(-force))
            fallen, recovered = random.binomial(e[t], onset), random.binomial(i[t], recovery)
            s[t + 1], e[t + 1] = s[t] - infected, e[t] + infected - fallen
            i[t + 1], r[t + 1] = i[t] + fallen - recovered, r[t] + recovered
        return np.asarray(r[-1].sum(axis=(0, 2)))

    return run


def _ours(model: se.Model, request: dict[str, Any], method: str) -> Contender:
    return contenders.stochepi(work.Work(model, request, [], {}, _DAYS), method=method)


def _ages(data: Path) -> list[Row]:
    ages, request = strata_models.SIXTEEN_AGES, {"initial": {"I": 100}}
    model = strata_models.seir_by_age(data, ages)
    peer = _epydemix(model, strata_models.uk_layers(data, ages), _start(model, request))
    ours = _ours(model, request, "chain-binomial")
    return race("Chain binomial, 16 ages in four layers", (ours, 500), {"Epydemix": (peer, 10)})


def _districts(data: Path) -> Iterator[Row | str]:
    ages = strata_models.GERMAN_AGES
    model, districts = strata_models.seir_by_age(data, ages), strata_models.districts_by_age(data, ages)
    request: dict[str, Any] = {"population": districts, "initial": {"I": {strata_models.MUNICH: 100}}}
    given = model, strata_models.uk_layers(data, ages), _start(model, request), visits_matrix(districts)
    peers = {"numpy": (_numpy(*given, False), 2), "numpy, premultiplied": (_numpy(*given, True), 6)}
    ours = _ours(model, request, "chain-binomial")
    yield from race("Chain binomial, 11 ages x 401 districts", (ours, 4), peers, rounds=2)
    leaps = _ours(model, request, "tau-leap")
    se.simulate(model, until=0, method="tau-leap", **request)
    began = time.perf_counter()
    leaps(1)
    yield f"Adaptive leaping, 11 ages x 401 districts: {duration(time.perf_counter() - began)} a run"


def _in_new_process(data: Path, ages: str, method: str, days: int) -> dict[str, float]:
    arguments = f"{str(data)!r}, models.{ages}, {method!r}, {days}, {unseen_formula()!r}"
    script = f"import json, {strata_models.__name__} as models; print(json.dumps(models.costs({arguments})))"
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout
    return dict(json.loads(printed))


def _largest(data: Path) -> Iterator[Row | str]:
    for method, days in (("tau-leap", 10), ("ode", 20)):
        small = _in_new_process(data, "TWO_AGES", method, 1)
        large = _in_new_process(data, "SINGLE_YEARS", method, days)
        name = f"85 ages x 401 districts x 2 vaccine states, {method}"
        yield Row(f"First result, {name}", "2 ages", large["first"], small["first"], is_peer=False)
        memory = f"{large['megabytes']:.0f} MB beside the output"
        yield f"{name}: {duration(large['run'])} for {days} days, and {memory}"


def main(data: Path | None) -> Iterator[Row | str]:
    if data is None:
        yield "Steps and leaps with strata are left out: give --data"
        return
    yield from _ages(data)
    yield from _districts(data)
    yield from _largest(data)
