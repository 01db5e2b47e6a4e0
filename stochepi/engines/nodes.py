"""The engines that take one run at a time over any number of nodes: exact jumps, and both kinds of leap."""

import math
from typing import Any

import numpy as np

from stochepi.engines.codegen.bends import define_bends
from stochepi.engines.codegen.program import Program
from stochepi.engines.codegen.stoichiometry import (
    define_curvature,
    define_damping,
    define_firings_left,
    define_stoichiometry,
    live_states,
    reversible_pairs,
    stepped_rates,
)
from stochepi.engines.compiled import CompiledEngine, Fields
from stochepi.engines.jobs import BRANCHING, PAIR_CELLS, BinomialJob, JumpsJob, LeapJob, Plan
from stochepi.engines.native.assembly import Module
from stochepi.populations import Metapopulation
from stochepi.problem import Problem, faults
from stochepi.problem.structure import SCALE

DEFAULT_TOLERANCE = 0.01


def _sparse_rows(prefix: str, base: Any, slope: Any) -> Fields:
    """Two matrices on one pattern, with the heaviest entries of each row first."""
    both = (base + 1j * slope).tocsr()
    both.eliminate_zeros()
    rows = np.repeat(np.arange(both.shape[0]), np.diff(both.indptr))
    order = np.lexsort((-(both.data.real + both.data.imag), rows))
    return {
        f"{prefix}_start": both.indptr.astype(np.int64),
        f"{prefix}_index": both.indices[order].astype(np.int32),
        f"{prefix}_base": both.data.real[order],
        f"{prefix}_slope": both.data.imag[order],
    }


def _migration(population: Metapopulation, migrants: int) -> Fields:
    links = _sparse_rows("out", population._links, 0 * population._links)
    degrees = np.diff(links["out_start"])
    links["out_base"] /= np.repeat(population._outflow, degrees)
    running = np.cumsum(links["out_base"], dtype=np.longdouble)
    before = np.repeat(np.append(0, running)[links["out_start"][:-1]], degrees)
    return links | {"onward": (running - before).astype(float), "edge_counts": len(running) * migrants}


def _mixing(problem: Problem, population: Metapopulation, is_scaled: bool) -> Fields:
    exposure, presence = population._mixing
    base, slope, place_sizes = exposure.base, exposure.slope, population.sizes
    if not is_scaled:
        scale = problem.values[SCALE]
        if not 0 <= scale <= population._largest_scale:
            raise faults.invalid_scale(scale, problem.start)
        base, slope, place_sizes = exposure.at(scale).maximum(0), 0 * slope, presence.at(scale) @ place_sizes
    links = _sparse_rows("out", base, slope) | _sparse_rows("in", base.T, slope.T)
    return links | {"place_sizes": place_sizes, "largest_scale": min(population._largest_scale, 1e300)}


class _NodesEngine(CompiledEngine):
    def problem_fields(self, program: Program) -> Fields:
        problem, structure = self.problem, self.problem.structure
        fields = super().problem_fields(program)
        if isinstance(problem.population, Metapopulation):
            terms = problem.nodes * len(structure.contacts)
            fields |= {"contact": terms, "prevalence": terms}
            contacted = [structure.contact_term(term)[0] for term in structure.contacts]
            fields |= {"contacted": np.array(contacted), "migrants": np.array(structure.migrants)}
            fields["is_host"] = np.isin(np.arange(len(structure.compartments)), structure.hosts)
            if structure.coupled:
                fields |= _mixing(problem, problem.population, program.is_scaled)
            else:
                fields |= _migration(problem.population, len(structure.migrants))
        return fields


class JumpsEngine(_NodesEngine):
    kernel_module = "network"
    job = JumpsJob

    def define_more(self, module: Module, program: Program) -> None:
        module.constant("LEAPING", False)

    def problem_fields(self, program: Program) -> Fields:
        fields = super().problem_fields(program)
        nodes, terms = self.problem.nodes, len(program.structure.contacts)
        first_leaf, leaves = 0, BRANCHING
        while leaves < nodes:
            first_leaf, leaves = first_leaf + leaves, leaves * BRANCHING
        return fields | {
            "margin": 0.02 if program.structure.kind == "commuting" else 0.06,
            "first_leaf": first_leaf,
            **dict.fromkeys(("tree", "tree_sums"), first_leaf + leaves),
            **dict.fromkeys(("count_fences", "place_bounds"), 2 * nodes * (terms + 1)),
            **dict.fromkeys(("prevalence_fences", "contact_bounds"), 2 * nodes * terms),
            "narrowed": 2 * terms,
            "beneath": len(program.rates),
            "scale_bounds": 2,
            "pushes_left": 1,
            "next_share": 1,
        }


class LeapEngine(JumpsEngine):
    kernel_module = "leap"
    job = LeapJob

    def __init__(self, problem: Problem, tolerance: float) -> None:
        super().__init__(problem)
        self.tolerance = tolerance

    def define_more(self, module: Module, program: Program) -> None:
        module.constant("LEAPING", True)
        define_stoichiometry(module, program)
        define_damping(module, program)
        define_firings_left(module, program)
        define_bends(module, program)
        define_curvature(module, program)

    def structural_fields(self, program: Program) -> Fields:
        pairs = reversible_pairs(program)
        own = {
            "is_live": live_states(program) * 1.0,
            "has_step": stepped_rates(program) * 1.0,
            "pairs": np.array(pairs, np.int64),
            "pair_count": len(pairs),
        }
        return super().structural_fields(program) | own

    def problem_fields(self, program: Program) -> Fields:
        nodes, span = self.problem.nodes, float(self.problem.times[-1] - self.problem.start)
        rates, states = nodes * len(program.rates), (nodes + 1) * program.states
        return super().problem_fields(program) | {
            "tolerance": self.tolerance,
            # The errors are of second order in the step, and of first order in 1 / count.
            "reach": 4 * math.sqrt(self.tolerance),
            "few": max(0.3 / self.tolerance, 10.0),
            # Even where nothing turns over, one count's noise takes several steps to pass into another's.
            "least_pace": 1 / math.sqrt(self.tolerance) / max(span, 1e-300),
            "plan": len(Plan),
            "trial_contact": len(program.structure.contacts),
            "pair_work": nodes * self._built().fields["pair_count"] * PAIR_CELLS,
            "stages": 4 * rates,
            **dict.fromkeys(("exact", "leaping", "means", "probed"), rates),
            **dict.fromkeys(("level", "drift", "damping", "trial", "marks", "below", "above"), states),
            **dict.fromkeys(("before_leap", "before_jumps"), states),
        }


class BinomialEngine(_NodesEngine):
    kernel_module = "binomial"
    job = BinomialJob
    slack = math.inf

    def __init__(self, problem: Problem, step: float) -> None:
        super().__init__(problem)
        self.step = step

    def structural_fields(self, program: Program) -> Fields:
        taken = np.maximum(-program.structure.change, 0)
        spared = np.zeros(program.change.shape)
        spared[:, : taken.shape[1]] = (program.structure.needs - taken) * (taken > 0)
        is_exit = (taken.sum(axis=1) == 1) & ~spared.any(axis=1)
        sources, exits = np.nonzero(taken.T * is_exit)
        starts = np.searchsorted(sources, np.arange(taken.shape[1] + 1))
        own = {"exits_start": starts, "exits": exits.copy(), "is_exit": is_exit.astype(np.int64)}
        own["spared"] = np.take_along_axis(spared, program.touched, axis=1)
        return super().structural_fields(program) | own

    def problem_fields(self, program: Program) -> Fields:
        own = {"step": self.step, "first_rates": self.problem.nodes * len(program.rates)}
        states = dict.fromkeys(("midpoint", "pool", "arrivals"), self.problem.nodes * program.states)
        return super().problem_fields(program) | states | own
