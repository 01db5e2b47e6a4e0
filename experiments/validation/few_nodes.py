"""Exact runs on a few nodes, against exact laws: python -m experiments.validation.few_nodes

Larger cases are held against the engine for any metapopulation. Each line gives a p-value, corrected for the
number of comparisons behind it. It takes a few minutes.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

import stochepi as se
from stochepi.arrays import FloatArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contract import Engine
from stochepi.engines.few_nodes.engine import FewNodesEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.problem import Problem, make_problem

P_FLOOR = 1e-5
_CHUNK = 20_000


class EagerEngine(FewNodesEngine):
    """Makes tables for counts so small that the master equation can check them."""

    def problem_fields(self, layout: Layout) -> Fields:
        return super().problem_fields(layout) | {"undecided": 4.0, "fewest_jumps": 1.0}


class Case(NamedTuple):
    model: se.Model
    population: se.Metapopulation
    initial: dict[str, object]
    times: list[float]
    parameters: dict[str, object] | None = None

    def request(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "model"}

    def chunks(self, make: Callable[[Problem], Engine], runs: int, seed: int = 1) -> Iterator[FloatArray]:
        """The counts over (run, compartment, time, node)."""
        problem = make_problem(self.model, **self.request())
        engine = make(problem)
        for first in range(0, runs, _CHUNK):
            batch = engine.start(range(first, min(first + _CHUNK, runs)), seed, {}).advance(problem.times)
            yield np.stack([batch.values[name] for name in self.model.compartments], axis=1)


def small_cases() -> dict[str, Case]:
    sis = se.load("sis").replace(parameters={"beta": 1.5, "gamma": 0.8})
    dying = sis.replace(transitions={"death": "I -> : 0.3 * I"})
    weighted = sis.replace(
        parameters={"w": 0.4},
        transitions={"infection": "S -> I : 3 * S * contact(w * I) ^ 2 / (0.2 + contact(w * I))"},
    )
    stepped = sis.replace(
        parameters={"beta": "1 + 2 * pulse(0.3, 0.4)", "beds": 9},
        transitions={"recovery": "I -> S : min(I, beds) * (1 + (contact(I) > 0.43))"},
    )
    lockdown = [{"when": "I >= 14", "set": {"beta": 0.1}}, {"when": "I <= 9", "set": {"beta": 3}}]
    by_node = [
        {"when": "I >= 6", "scope": "node", "set": {"gamma": 2}},
        {"when": "I >= 9", "move": ["I -> S : chance(0.5)"]},
        {"when": "I <= 2", "stop": True},
    ]

    def case(model: se.Model, coupling: str, sizes: list[int], scale: float | str = 1.0) -> Case:
        links = [[0.6, 1.1], [0.3, 0.9]] if coupling != "commuting" else [[0, 0.6 * sizes[0]], [2, 0]]
        nodes = se.Metapopulation.from_matrix(links, sizes, "ab", coupling, away=0.9, scale=scale)
        return Case(model, nodes, {"I": {"a": sizes[0] // 2, "b": 1}}, [0.5, 2.0])

    return {
        "contact": case(sis, "contact", [60, 30]),
        "falling rates": case(sis.replace(parameters={"beta": 0.1, "gamma": 2}), "contact", [80, 20]),
        "contact, deaths, travel ban": case(dying, "contact", [12, 7], "2 - 2 * ramp(0.5, 1.5)"),
        "weights by node and time": case(weighted, "contact", [40, 20], "1 - 0.8 * step(1)")._replace(
            parameters={"w": {"a": "1 + sin(3 * t) / 2"}}
        ),
        "steps in time and state": case(stepped, "commuting", [30, 20])._replace(
            parameters={"beds": {"a": 9, "b": 4}}
        ),
        "commuting, reopening": case(sis, "commuting", [40, 20], "ramp(0, 1)"),
        "commuting, deaths": case(dying, "commuting", [12, 7]),
        "events on the total": case(sis.replace(events=lockdown), "commuting", [20, 12]),
        "migration, events": case(sis.replace(events=by_node), "migration", [8, 4], "pulse(0.4, 0.3)"),
        "migration": case(sis, "migration", [16, 8]),
    }


def _p_value(observed: FloatArray, chances: FloatArray) -> float:
    """Chi-squared, with the values that are expected fewer than 20 times pooled with the likeliest."""
    expected = observed.sum() * chances / chances.sum()
    cells = np.where(expected < 20, expected.argmax(), np.arange(len(expected)))
    seen, due = (np.bincount(cells, each)[np.unique(cells)] for each in (observed, expected))
    return float(stats.chisquare(seen, due).pvalue) if len(due) > 1 else 1.0


def against_master_equation(case: Case, runs: int, truth: se.Model | None = None) -> float:
    exact = se.master_equation(truth or case.model, **case.request())
    counts, found = np.concatenate([chunk.astype(np.int16) for chunk in case.chunks(EagerEngine, runs)]), []
    for index, name in enumerate(case.model.compartments):
        law = exact.distribution(name)
        samples, support = counts[:, index].reshape(runs, -1).T, law["value"].to_numpy().astype(int)
        for sample, chances in zip(samples, law.to_numpy().reshape(len(samples), -1), strict=True):
            observed = np.bincount(sample, minlength=support[-1] + 1)[support] * 1.0
            found.append(_p_value(observed, chances) if observed[chances > 0].sum() == runs else 0.0)
    return min(min(found) * len(found), 1.0)


def _judge(gaps: FloatArray, errors: FloatArray) -> float:
    scores = np.abs(gaps[errors > 0]) / errors[errors > 0]
    return min(float(2 * stats.norm.sf(scores.max()) * len(scores)), 1.0)


def against_closed_form(runs: int, nodes: int = 20, size: int = 1000) -> tuple[float, float]:
    """People who move and progress independently. Also the standard error of the last total, as a share."""
    links = np.random.default_rng(1).exponential(0.02, (nodes, nodes)) * (1 - np.eye(nodes))
    stages = np.diag([2.0, 1, 3, 0.5], 1)
    names = "ABCDE"
    model = se.Model(
        initial=dict.fromkeys(names, 0) | {"A": "rest"},
        transitions=[f"{names[i]} -> {names[i + 1]} : {stages[i, i + 1]} * {names[i]}" for i in range(4)],
    )
    case = Case(model, se.Metapopulation.from_matrix(links, size, coupling="migration"), {}, [0.3, 2.0])
    moves = np.kron(stages, np.eye(nodes)) + np.kron(np.eye(len(names)), links)
    moves -= np.diag(moves.sum(axis=1))
    chances = np.array([linalg.expm(moves * t)[:nodes].reshape(nodes, len(names), nodes) for t in case.times])
    mean, variance = (size * each.sum(axis=1).swapaxes(0, 1) for each in (chances, chances * (1 - chances)))
    gaps = np.concatenate(list(case.chunks(FewNodesEngine, runs))) - mean
    # Totals over nodes show a small bias that all nodes share.
    share = mean.sum(axis=-1) / (nodes * size)
    totals = gaps.sum(axis=-1)
    moments = [gaps, gaps**2 - variance, totals, totals**2 - nodes * size * share * (1 - share)]
    table = np.hstack([moment.reshape(runs, -1) for moment in moments])
    error = totals[:, -1, -1].std() / np.sqrt(runs) / mean[-1, -1].sum()
    return _judge(table.mean(axis=0), table.std(axis=0) / np.sqrt(runs)), float(error)


def large_cases() -> dict[str, Case]:
    seir, random = se.load("seir").replace(parameters={"beta": 0.9}), np.random.default_rng(2)
    vital = seir.replace(
        transitions={"death": "I -> : 0.05 * I", "birth": "-> S : 0.002 * N", "waning": "R -> S : 0.01 * R"},
        parameters={"beta": "0.9 * (1 + 0.5 * sin(t / 3))"},
    )
    guarded = seir.replace(
        transitions={"doses": "S -> R : 5 * step(5) * (S > 0)"},
        events=[
            {"when": "I > 0.08 * N0", "scope": "node", "set": {"beta": 0.2}},
            {"when": "infection >= 3000", "move": ["S -> R : chance(0.3)"]},
        ],
    )

    def case(model: se.Model, coupling: str, nodes: int, scale: float | str = 1.0) -> Case:
        sizes = np.rint(random.dirichlet(np.full(nodes, 3)) * 10_000) * (np.arange(nodes) != 2)
        links = random.dirichlet(np.ones(nodes), nodes)
        links *= {"contact": 1, "commuting": 0.5 * sizes[:, None], "migration": 0.03}[coupling]
        population = se.Metapopulation.from_matrix(links, sizes, coupling=coupling, scale=scale)
        return Case(model, population, {"I": {0: 100, 1: 20}}, [5.0, 15.0, 30.0])

    return {
        "16 nodes in contact": case(seir, "contact", 16),
        "contact, births and seasons": case(vital, "contact", 5),
        "commuting, births and seasons": case(vital, "commuting", 9, "1 - 0.8 * ramp(5, 12)"),
        "commuting, doses and events": case(guarded, "commuting", 4),
        "migration, doses and events": case(guarded, "migration", 6),
    }


def against_general_engine(case: Case, runs: int) -> tuple[float, float]:
    """Means and variances, by node and in total. Also the standard error of the last total, as a share."""
    means, variances = [], []
    for seed, engine in enumerate((FewNodesEngine, MetapopulationEngine)):
        counts = np.concatenate(list(case.chunks(engine, runs, seed)))
        counts = np.concatenate([counts, counts.sum(axis=-1, keepdims=True)], axis=-1).reshape(runs, -1)
        moments = np.hstack([(counts - counts.mean(axis=0)) ** 2, counts])
        means.append(moments.mean(axis=0))
        variances.append(moments.var(axis=0) / runs)
    errors = np.sqrt(variances[0] + variances[1])
    return _judge(means[0] - means[1], errors), float(errors[-1] / means[1][-1])


def _findings(runs: int) -> Iterator[tuple[str, float]]:
    for name, case in small_cases().items():
        yield f"The master equation: {name}", against_master_equation(case, runs)
    p, error = against_closed_form(runs // 200)
    yield f"Independent people on 20 nodes (standard error {error:.3%})", p
    for name, case in large_cases().items():
        p, error = against_general_engine(case, runs // 200)
        yield f"The general engine: {name} (standard error {error:.3%})", p


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000_000, help="of each small case")
    has_failed = False
    for name, p in _findings(parser.parse_args().runs):
        print(f"{name}: p = {p:.2g}", flush=True)
        has_failed |= p < P_FLOOR
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
