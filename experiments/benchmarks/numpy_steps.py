"""SEIR by daily binomial steps in a few lines of numpy, at its best: runs batched, mixing premultiplied."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import stochepi as se
from experiments.benchmarks.contenders import Contender
from experiments.benchmarks.work import BETA, GAMMA, SIGMA


def visits_matrix(population: se.Metapopulation) -> NDArray[np.float64]:
    """Under commuting, the share of each node's time that is spent in each."""
    visits = population.away * population.weights.toarray() / population.sizes[:, None]
    return np.asarray(visits + np.diag(1 - visits.sum(axis=1)))


def mixing_matrix(population: se.Metapopulation) -> NDArray[np.float64]:
    """The matrix that takes the nodes' infectious people to their forces of infection."""
    sizes = population.sizes
    if population.coupling == "contact":
        return np.asarray(BETA * population.weights.toarray() / sizes)
    visits = visits_matrix(population)
    return np.asarray(BETA * (visits / (sizes @ visits)) @ visits.T)


def seir_steps(sizes: NDArray[Any], cases: NDArray[Any], mixing: NDArray[np.float64], days: int) -> Contender:
    """It keeps every compartment on every day, as stochepi does. The answer is the final R."""
    onset, recovery, transposed = -np.expm1(-SIGMA), -np.expm1(-GAMMA), np.ascontiguousarray(mixing.T)

    def run(runs: int) -> NDArray[Any]:
        random = np.random.Generator(np.random.SFC64(1))
        s, e, i, r = np.empty((4, days + 1, runs, len(sizes)), np.int64)
        s[0], e[0], i[0], r[0] = sizes - cases, 0, cases, 0
        for t in range(days):
            force = i[t] * mixing[0, 0] if len(sizes) == 1 else i[t].astype(float) @ transposed
            infected = random.binomial(s[t], -np.expm1(-force))
            ill, recovered = random.binomial(e[t], onset), random.binomial(i[t], recovery)
            s[t + 1], e[t + 1] = s[t] - infected, e[t] + infected - ill
            i[t + 1], r[t + 1] = i[t] + ill - recovered, r[t] + recovered
        return np.asarray(r[-1].sum(axis=1))

    return run
