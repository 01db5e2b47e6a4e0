"""Each simulator, set up for some work. Setting up is not timed; making runs is."""

import os
import shutil
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray

import stochepi as se
from experiments.benchmarks.work import BETA, GAMMA, SIGMA, Work

# From a number of runs to each run's answer.
Contender = Callable[[int], NDArray[Any]]


def stochepi(work: Work, workers: int = 1, **options: Any) -> Contender:
    request: dict[str, Any] = work.request | options | {"until": work.until, "seed": 1, "workers": workers}

    def run(runs: int) -> NDArray[Any]:
        final = se.simulate(work.model, runs=runs, **request)[work.answer].values[:, -1]
        return np.asarray(final.reshape(runs, -1).sum(axis=1))

    return run


def rebop(work: Work, sparse: bool) -> Contender:
    from rebop import Gillespie

    system, species = Gillespie(), work.answer_species
    for reaction in work.reactions:
        system.add_reaction(*reaction)
    # Labelling 800 arrays would cost rebop more than its simulation, so a large model keeps only the answer.
    kept = species if len(work.start) > 20 else None

    def run(runs: int) -> NDArray[Any]:
        results = (
            system.run(work.start, work.until, work.until, rng=seed, sparse=sparse, var_names=kept)
            for seed in range(runs)
        )
        return np.array([sum(result.variables[name].values[-1] for name in species) for result in results])

    return run


@contextmanager
def _compiler(optimised: bool) -> Iterator[None]:
    """GillesPy2 compiles without optimisation and has no option for it, so a g++ that adds it goes first."""
    with tempfile.TemporaryDirectory() as folder:
        if optimised:
            wrapper = Path(folder, "g++")
            wrapper.write_text(f'#!/bin/sh\nexec {shutil.which("g++")} -O3 -march=native "$@"\n')
            wrapper.chmod(0o700)
        path = os.pathsep.join([folder, sysconfig.get_path("scripts"), os.environ["PATH"]])
        with mock.patch.dict(os.environ, PATH=path):
            yield


def gillespy2(work: Work, leaping: bool = False, optimised: bool = True) -> Contender:
    import gillespy2 as peer

    model = peer.Model(name="work")
    model.add_species([peer.Species(name, count, mode="discrete") for name, count in work.start.items()])
    for index, (constant, reactants, products) in enumerate(work.reactions):
        model.add_parameter(peer.Parameter(f"k{index}", constant))
        sides = {"reactants": dict(Counter(reactants)), "products": dict(Counter(products))}
        model.add_reaction(peer.Reaction(name=f"r{index}", rate=f"k{index}", **sides))
    model.timespan(np.arange(work.until + 1.0))
    with _compiler(optimised):
        solver = (peer.TauLeapingCSolver if leaping else peer.SSACSolver)(model=model, variable=False)
        solver.run(seed=1)

    def run(runs: int) -> NDArray[Any]:
        return np.array([path[work.answer][-1] for path in solver.run(number_of_trajectories=runs, seed=1)])

    return run


def roadrunner(work: Work) -> Contender:
    import libsbml
    from roadrunner import RoadRunner

    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    compartment = model.createCompartment()
    compartment.setId("space")
    compartment.setSize(1)
    for name, count in work.start.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("space")
        species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
    for index, (constant, reactants, products) in enumerate(work.reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{index}")
        reaction.setReversible(False)
        for name in reactants:
            (reaction.createModifier() if name in products else reaction.createReactant()).setSpecies(name)
        for name in (Counter(products) - Counter(reactants)).elements():
            reaction.createProduct().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(" * ".join([repr(constant), *reactants])))
    runner = RoadRunner(libsbml.writeSBMLToString(document))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(work.start)

    def one(seed: int) -> float:
        runner.reset()
        runner.integrator.seed = seed + 1
        return float(runner.simulate(0, work.until, work.until + 1)[work.answer][-1])

    return lambda runs: np.array([one(seed) for seed in range(runs)])


def epydemix(work: Work) -> Contender:
    """SEIR only. Its step of a day is its default and its fastest with daily output."""
    from epydemix import EpiModel

    model = EpiModel(compartments=list(work.start), default_population_size=sum(work.start.values()))
    model.add_transition("S", "E", kind="mediated", params=(BETA, "I"))
    model.add_transition("E", "I", kind="spontaneous", params=SIGMA)
    model.add_transition("I", "R", kind="spontaneous", params=GAMMA)
    start = {name: np.array([count]) for name, count in work.start.items()}
    first = np.datetime64("2020-01-01")

    def run(runs: int) -> NDArray[Any]:
        dates = str(first), str(first + work.until)
        results = model.run_simulations(*dates, start, Nsim=runs, resample_frequency=None, rng=1)
        return np.array([path.compartments["R_total"][-1] for path in results.trajectories])

    return run


def stochepi_on_graph(graph: Any) -> Contender:
    """SIR from 10 cases. The graph is converted anew each time."""

    def run(runs: int) -> NDArray[Any]:
        result = se.simulate(
            se.load("sir"), population=se.ContactNetwork(graph), runs=runs, seed=1, workers=1
        )
        return result["R"].values[:, -1]

    return run


def eon(graph: Any) -> Contender:
    from EoN import fast_SIR

    per_edge, seeded = BETA * len(graph) / (2 * graph.number_of_edges()), 10 / len(graph)

    def run(runs: int) -> NDArray[Any]:
        random = np.random.default_rng(1)
        return np.array(
            [fast_SIR(graph, per_edge, GAMMA, rho=seeded, tmax=200, rng=random)[3][-1] for _ in range(runs)]
        )

    return run
