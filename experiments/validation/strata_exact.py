"""Exact runs with strata, against a plain Gillespie in numpy and against a closed form.

    python -m experiments.validation.strata_exact

The first model has ages, a vaccine, two layers of contact, a season, and schools that close and open with the
number of cases. One node has no children and another has nobody. Its `Case` adds the rest.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, stats

import stochepi as se
from stochepi.arrays import FloatArray
from stochepi.engines.contract import Engine
from stochepi.engines.large_model.engine import LargeModelEngine
from stochepi.engines.large_nodes.engine import LargeNodesEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.well_mixed.engine import WellMixedEngine
from stochepi.problem import Problem, make_problem

AGES, VACCINE, SHARES = ("young", "adult", "old"), ("none", "dosed"), np.array([0.3, 0.5, 0.2])
HOME = np.array([[3, 2, 0.5], [1, 4, 1], [0.3, 2, 2]])
SCHOOL = np.array([[9, 1, 0], [0.4, 0.3, 0], [0, 0, 0]])
ESCAPE, SPREAD, AGEING = np.array([1, 0.5]), np.array([1, 0.4]), np.array([0.1, 0.05, 0])
FATALITY, UNTIL = np.array([0.05, 0.1, 0.5]), 6.0
# A correct engine fails once in about 1,000 calls.
P_FLOOR = 1e-3 / 50
MakeEngine = Callable[[Problem], Engine]


def _strata(has_matrix: bool, school: str) -> dict[str, Any]:
    mixing = {"mixing": {"home": HOME, "school": SCHOOL}, "scale": {"school": school}}
    return {
        "age": {"labels": AGES, "sizes": SHARES, **(mixing if has_matrix else {})},
        "vaccine": {"labels": VACCINE},
    }


def _coupled(
    links: FloatArray, sizes: FloatArray, coupling: str, scale: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Exposure and presence, over (time, node, node), as the manual defines them."""
    identity, scale = np.eye(len(links)), scale[:, None, None]
    if coupling != "commuting":
        return identity + scale * links * (coupling == "contact"), identity[None]
    away = links / 3 / np.maximum(sizes, 1)[:, None]
    exposure = identity + scale * (away - np.diag(away.sum(axis=1)))
    return exposure, exposure.transpose(0, 2, 1)


def _population(links: FloatArray, sizes: FloatArray, coupling: str, scale: str | float) -> se.Metapopulation:
    own = np.eye(len(links)) * (coupling == "contact")
    return se.Metapopulation.from_matrix(links + own, sizes, coupling=coupling, scale=scale)


def _share(people: FloatArray, sizes: FloatArray) -> FloatArray:
    return np.divide(people, sizes, out=np.zeros_like(people), where=sizes > 0)


def _final_counts(engine: MakeEngine, problem: Problem, runs: int, name: str) -> FloatArray:
    return np.asarray(
        engine(problem).start(range(runs), 1, {}).advance(problem.times).values[name][:, -1], float
    )


@dataclass(frozen=True)
class Case:
    coupling: str  # "" for one population
    nodes: int = 4  # all linked; or more, in a ring
    size: int = 30  # about that of an age group in a node
    has_matrix: bool = True
    has_deaths: bool = False  # and ageing, so that the divisors change
    is_density: bool = False
    has_travel_ban: bool = False  # which is brought in gradually
    saturates: bool = False

    @cached_property
    def start(self) -> FloatArray:
        """Over (compartment, node, age, vaccine)."""
        x = np.zeros((3, self.nodes, 3, 2))
        x[0, ..., 0] = np.random.default_rng(0).integers(self.size // 2, 2 * self.size, (self.nodes, 3))
        x[0, 1:2, 0] = x[0, 2:3] = 0
        x[1, 0, 1, 0] = max(self.size // 2, 3)
        return x

    @cached_property
    def sizes(self) -> FloatArray:
        return np.asarray(self.start.sum(axis=(0, 2, 3)))

    @cached_property
    def links(self) -> FloatArray:
        identity, weights = np.eye(self.nodes), np.random.default_rng(1).random((self.nodes, self.nodes))
        linked = 1 - identity if self.nodes <= 4 else np.roll(identity, 1, 0) + np.roll(identity, -1, 0)
        each = 0.1 if self.coupling == "migration" else 0.3
        weights *= self.sizes[:, None] if self.coupling == "commuting" else 1
        return np.asarray(linked * weights * each)

    @property
    def beta(self) -> float:
        return 0.15 if self.has_matrix else 1.0

    @property
    def threshold(self) -> int:
        return 2 * self.size

    def problem(self) -> Problem:
        force = "contact(spread * I)"
        force = f"{force} / (1 + {force})" if self.saturates else force
        strata = _strata(self.has_matrix, "(1 - closed) * (1 + 0.8 * cos(2 * t))")
        strata["age"] |= {"ageing": AGEING} if self.has_deaths else {}
        transitions = {
            "infection": f"S -> I : {self.beta} * escape * S * {force} * (1 - 0.2 * closed)",
            "recovery": "I -> R : 0.4 * I",
            "dose": "S[none] -> S[dosed] : 0.1 * S[none]",
        }
        parameters: dict[str, Any] = {"closed": 0, "wave": "1 + 0.5 * sin(t)", "spread": "wave * shedding"}
        parameters |= {
            "escape": {"by": "vaccine", "values": ESCAPE},
            "shedding": {"by": "vaccine", "values": SPREAD},
        }
        if self.has_deaths:
            transitions["death"] = "I -> : fatality * I"
            parameters["fatality"] = {"by": "age", "values": FATALITY}
        model = se.Model(
            initial=dict.fromkeys("SIR", 0),
            incidence="density" if self.is_density else "frequency",
            strata=strata,
            parameters=parameters,
            transitions=transitions,
            events=[
                {"when": f"I >= {self.threshold}", "set": {"closed": 1}},
                {"when": f"I <= {self.threshold // 2}", "set": {"closed": 0}},
            ],
        )
        initial: dict[str, Any] = {
            f"{name}[{age}, none]": dict(enumerate(counts)) if self.coupling else counts[0]
            for name, by_age in zip("SI", self.start[:2, ..., 0].transpose(0, 2, 1), strict=True)
            for age, counts in zip(AGES, by_age, strict=True)
        }
        if not self.coupling:
            return make_problem(model, initial=initial, times=[UNTIL])
        scale = "1 - ramp(1, 4)" if self.has_travel_ban else 1
        population = _population(self.links, self.sizes, self.coupling, scale)
        return make_problem(model, population=population, initial=initial, times=[UNTIL])

    def _force(self, x: FloatArray, t: FloatArray, closed: FloatArray) -> FloatArray:
        """Over (run, node, age)."""
        scale = 1 - np.clip((t - 1) / 3, 0, 1) * self.has_travel_ban
        exposure, presence = _coupled(self.links, self.sizes, self.coupling, scale)
        met = x[:, 1] @ SPREAD * (1 + 0.5 * np.sin(t))[:, None, None]
        sizes = self.sizes[:, None] * SHARES if self.is_density else x.sum(axis=(1, 4))
        if self.has_matrix:
            school = ((1 - closed) * (1 + 0.8 * np.cos(2 * t)))[:, None, None]
            raw = exposure @ _share(presence @ met, presence @ sizes)
            force = raw @ HOME.T + school * raw @ SCHOOL.T
        else:
            force = exposure @ _share(*(presence @ each.sum(axis=-1, keepdims=True) for each in (met, sizes)))
        return np.asarray(force / (1 + force) if self.saturates else force)

    def gillespie(self, runs: int, seed: int = 2) -> FloatArray:
        """Every person has candidates at one rate, above any of their hazards. Over (run, *`start`)."""
        random, start, links = np.random.default_rng(seed), self.start, self.links
        people = np.argwhere(start).repeat(start[start > 0].astype(int), axis=0)[None].repeat(runs, axis=0)
        x, t, closed, run = start[None].repeat(runs, axis=0), np.zeros(runs), np.zeros(runs), np.arange(runs)
        is_alive, most = np.ones(people.shape[:2], bool), 3.0
        while (t < UNTIL).any():
            t += random.exponential(1 / (most * people.shape[1]), runs)
            chosen = random.integers(people.shape[1], size=runs)
            state, node, age, dosed = people[run, chosen].T
            force = np.broadcast_to(self._force(x, t, closed), (runs, self.nodes, 3))[run, node, age]
            travel = (1 - np.clip((t - 1) / 3, 0, 1) * self.has_travel_ban) * (self.coupling == "migration")
            hazards = [
                (state == 0) * self.beta * ESCAPE[dosed] * force * (1 - 0.2 * closed),
                (state == 1) * 0.4,
                (state == 0) * (dosed == 0) * 0.1,
                AGEING[age] * self.has_deaths,
                (state == 1) * FATALITY[age] * self.has_deaths,
                *(links[node].T * travel),
            ]
            sums = np.cumsum(hazards, axis=0) * is_alive[run, chosen] * (t < UNTIL)
            assert sums.max() <= most
            kind = (sums <= most * random.random(runs)).sum(axis=0)
            moves = kind < len(hazards)
            x[run, state, node, age, dosed] -= moves
            after = (
                state + (kind < 2),
                np.where(moves & (kind > 4), kind - 5, node),
                age + (kind == 3),
                dosed + (kind == 2),
            )
            x[run, *after] += moves & (kind != 4)
            people[run, chosen] = np.transpose(after)
            is_alive[run, chosen] &= kind != 4
            cases = x[:, 1].sum(axis=(1, 2, 3))
            closed = np.where(cases >= self.threshold, 1, np.where(cases <= self.threshold // 2, 0, closed))
        return x

    def p_values(self, runs: int, times: int = 3) -> Iterator[tuple[str, float, float]]:
        """For each engine, with `times` the runs: the mean recoveries over the oracle's, and a p-value."""
        problem, theirs = self.problem(), self.gillespie(runs)[:, 2]
        engines: tuple[type[Engine], ...] = (MetapopulationEngine, LargeNodesEngine)
        for engine in engines if self.coupling else (WellMixedEngine, LargeModelEngine):
            ours = _final_counts(engine, problem, times * runs, "R").reshape(-1, *theirs.shape[1:])
            parts: list[Any] = [
                np.s_[:],
                np.s_[:, :1],
                np.s_[:, -1:],
                *(np.s_[:, :, k] for k in range(3)),
                np.s_[..., 1],
            ]
            pairs = [[x[part].reshape(len(x), -1).sum(axis=1) for x in (ours, theirs)] for part in parts]
            found = [stats.ttest_ind(*pair, equal_var=False).pvalue for pair in pairs]
            found.append(stats.ks_2samp(*pairs[0], method="asymp").pvalue)
            yield engine.__name__, pairs[0][0].mean() / pairs[0][1].mean(), min(min(found) * len(found), 1)


CASES = [
    Case("", nodes=1, has_deaths=True),
    Case("contact", size=12),
    Case("contact", size=12, has_deaths=True, has_travel_ban=True, saturates=True),
    Case("commuting", size=12),
    Case("commuting", size=12, has_deaths=True, has_travel_ban=True),
    Case("commuting", size=12, has_deaths=True, is_density=True),
    Case("commuting", size=12, has_matrix=False),
    Case("commuting", size=12, has_matrix=False, has_deaths=True, saturates=True),
    Case("commuting", nodes=25, size=2, has_deaths=True),
    Case("migration", size=12, has_deaths=True, has_travel_ban=True),
]


def against_closed_form(engine: MakeEngine, coupling: str, nodes: int, runs: int) -> tuple[float, float]:
    """People fall ill and recover independently, and contacts are only counted, so their mean is known.

    The links' weights span orders of magnitude, and most nodes meet cases only through them. Returns the
    ratio of the mean to what is expected, and a p-value.
    """
    random = np.random.default_rng(3)
    sizes, exposed = (
        100 * random.integers(20, 60, nodes).astype(float),
        np.where(np.arange(nodes) % 4, 0, 200),
    )
    links = random.random((nodes, nodes)) ** 12 * (1 - np.eye(nodes))
    links *= (sizes[:, None] if coupling == "commuting" else 0.5) / links.sum(axis=1, keepdims=True)
    model = se.Model(
        initial={"S": "rest", "E": 0, "I": 0, "R": 0, "met": 0},
        hosts=["S", "E", "I", "R"],
        strata=_strata(True, "1 - ramp(1, 3)"),
        parameters={"spread": {"by": "vaccine", "values": SPREAD}},
        transitions=[
            "S -> S + met : 0.5 * S * contact(spread * I)",
            "E -> I : E",
            "I[none] -> I[dosed] : I[none]",
            "I -> R : 0.5 * I",
        ],
    )
    population = _population(links, sizes, coupling, "1 - 0.5 * step(2)")
    problem = make_problem(
        model, population=population, initial={"E": dict(enumerate(exposed))}, times=[UNTIL]
    )

    def meeting(t: float) -> FloatArray:
        exposure, presence = _coupled(links, sizes, coupling, np.array([1 - 0.5 * (t >= 2)]))
        ill, undosed = 2 * (np.exp(-t / 2) - np.exp(-t)), 2 * (np.exp(-t) - np.exp(-1.5 * t))
        raw = (
            exposure[0]
            @ (presence[0] @ exposed / (presence[0] @ sizes))
            * (SPREAD @ [undosed, ill - undosed])
        )
        contacts = (HOME + (1 - np.clip((t - 1) / 2, 0, 1)) * SCHOOL).sum(axis=1)
        return np.asarray(0.5 * np.outer((sizes - exposed) * raw, SHARES * contacts))

    expected = integrate.quad_vec(meeting, 0, UNTIL, points=[1, 2, 3])[0]
    counts = _final_counts(engine, problem, runs, "met").sum(axis=-1)
    parts = [np.s_[:], np.s_[1::4], np.s_[:, 0], np.s_[:, 2]]
    found = [
        stats.ttest_1samp([run[part].sum() for run in counts], expected[part].sum()).pvalue for part in parts
    ]
    return counts.mean(axis=0).sum() / expected.sum(), min(min(found) * len(found), 1)


def _findings(runs: int) -> Iterator[tuple[str, float, float]]:
    for case in CASES:
        print(case)
        yield from case.p_values(runs)
    for coupling in ("contact", "commuting"):
        print(f"The closed form on 100 nodes, by {coupling}")
        for engine in (MetapopulationEngine, LargeNodesEngine):
            yield engine.__name__, *against_closed_form(engine, coupling, 100, runs // 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=2000, help="of the plain Gillespie; the engines make more"
    )
    least = 1.0
    for name, ratio, p in _findings(parser.parse_args().runs):
        print(f"  {name}: {ratio:.4f} times the mean, p = {p:.2g}", flush=True)
        least = min(least, p)
    sys.exit(int(least < P_FLOOR))


if __name__ == "__main__":
    main()
