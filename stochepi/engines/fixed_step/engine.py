"""The engine for tau-leaping with a fixed step. `chain_binomial` builds on it."""

import math
from typing import ClassVar

import numpy as np

from stochepi.arrays import BoolArray
from stochepi.compiler.codegen.assignments import assign, into
from stochepi.compiler.codegen.functions import locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import define_net_change
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields, PerCopy
from stochepi.compiler.native.variates import define_variates
from stochepi.engines.contract import Batch, Segment
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.shared.job import CLOCK_CELLS, SAMPLER_SPACE
from stochepi.engines.shared.node_engine import NodesEngine
from stochepi.errors import StochepiError
from stochepi.problem import Problem, Structure

_MOST_STEPS = 1e10
# A batch has about this many draws a step, which fill the lanes and still fit in the processor's cache.
_BATCH_DRAWS = 512
# But a dense network's matrix is read once for a batch, so that has at least this many vectors if they fit.
_LEAST_VECTORS, _MOST_CELLS = 12, 100_000


def _taken(structure: Structure) -> list[dict[int, int]]:
    """For each transition: how many it needs of each compartment that it lowers."""
    rows = zip(structure.sources, structure.changes, strict=True)
    return [{i: needed for i, needed in sources.items() if change.get(i, 0) < 0} for sources, change in rows]


def is_exit(structure: Structure) -> BoolArray:
    return np.array([sum(taken.values()) == 1 for taken in _taken(structure)])


def _define_noise(module: Module, layout: Layout) -> None:
    noise, shared_with = layout.structure.noise, layout.structure.noise_shared_with
    firsts = {row: k for k, row in enumerate(dict.fromkeys(shared_with[row] for row in noise))}
    module.constant("NOISY", len(noise))
    module.constant("MULTIPLIERS", len(firsts))
    module.lookup("noisy_transition", noise)
    module.lookup("multiplier_of", [firsts[shared_with[row]] for row in noise])
    module.lookup("first_multiplied", firsts)
    function = module.define("void", "noise_intensities", "ptr %c, ptr %tables, double %t, ptr %out")
    assign(function, locator(layout), into("out", [noise[row] for row in firsts]))
    function.finish()


def _define_prefetching(module: Module, columns: int) -> None:
    module.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
    function = module.define("void", "prefetch_records", "ptr %columns, i64 %index")
    for column in range(min(columns, 16)):
        cell = function.address(
            function.raw(f"load ptr, ptr {function.address('columns', column)}"), "%index"
        )
        function.write(f"call void @llvm.prefetch.p0(ptr {cell}, i32 1, i32 3, i32 1)")
    function.finish()


class FixedStepEngine(NodesEngine):
    """Tau-leaping of second order."""

    kernel_module = "stochepi.engines.fixed_step.kernel"
    job = FixedStepJob
    takes_noise = True
    calls_rate_bounds = False
    slack = math.inf  # It reads rates at single times, and so needs no bounds over a window.
    _uses_midpoint: ClassVar[bool] = True

    def __init__(self, problem: Problem, step: float) -> None:
        super().__init__(problem)
        if step < (shortest := max(abs(problem.start), abs(problem.times[-1])) / _MOST_STEPS):
            raise StochepiError(f"step must be at least {shortest:g} for this horizon, not {step:g}.")
        self.step = step
        cells = problem.nodes * len(problem.structure.transitions)
        vectors = max(sum(block.size for block in problem.structure.mixing.blocks), 1)
        self.batch = max(_BATCH_DRAWS // cells, min(_LEAST_VECTORS // vectors, _MOST_CELLS // cells), 1)

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        define_variates(module)
        define_net_change(module, layout)
        structure, are_exits = layout.structure, is_exit(layout.structure)
        exits: dict[int, list[int]] = {}
        taken = _taken(structure)
        for transition in np.flatnonzero(are_exits).tolist():
            exits.setdefault(min(taken[transition]), []).append(transition)
        sources = sorted(exits, key=lambda source: -len(exits[source]))
        counts = np.array([len(exits[source]) for source in sources], int)
        rounds = counts.max(initial=1) - 1
        module.constant("MIDPOINT", self._uses_midpoint)
        module.constant("SOURCES", len(sources))
        module.constant("ROUNDS", rounds)
        module.constant("OTHERS", len(are_exits) - counts.sum())
        module.lookup("source_compartment", sources)
        module.lookup("first_exit", np.cumsum([0, *counts]))
        module.lookup("exit_transition", [transition for source in sources for transition in exits[source]])
        module.lookup("sources_in_round", [int(sum(counts > turn + 1)) for turn in range(rounds)])
        module.lookup("other_transition", np.flatnonzero(~are_exits))
        _define_noise(module, layout)
        _define_prefetching(module, len(structure.recorded))

    def structural_fields(self, layout: Layout) -> Fields:
        rows = zip(_taken(layout.structure), layout.touched.tolist(), strict=True)
        needed = np.array([[taken.get(i, 0) for i in touched] for taken, touched in rows])
        own: Fields = {"given_back": needed + np.minimum(layout.touched_by, 0), "row_count": 1}
        return super().structural_fields(layout) | SAMPLER_SPACE | own

    def advance(self, segment: Segment, batch: Batch) -> None:
        self.advance_with(segment, batch, self._slot_fields(len(batch.runs)) | self._grid(segment), 0)

    def _grid(self, segment: Segment) -> Fields:
        return {}

    def _slot_fields(self, runs: int) -> Fields:
        layout, scopes = self.built.layout, self.problem.scopes
        # Equal rounds of runs, rather than a last one that is all but empty.
        slots = math.ceil(runs / math.ceil(runs / self.batch))
        rows, transitions = slots * scopes, len(layout.rates)
        each = {"x": scopes * layout.states, "c": scopes * len(layout.slots), "clock": CLOCK_CELLS}
        each |= {"flags": 2 * scopes * len(layout.structure.events), "stream": 4}
        each |= dict.fromkeys(("cursor", "slivers", "next_label"), 1)
        fields: Fields = {name: PerCopy(cells, slots) for name, cells in each.items()}
        for names, cells in (
            (("slot_runs", "slot_outputs", "slot_steps", "lengths", "rate_times"), slots),
            (("rows", "row_slots", "row_labels"), rows),
            (("rates", "firings"), rows * transitions),
            (("people", "chances", "labels", "drawn_counts", "leaving"), rows * transitions),
            (("noise",), rows * len(layout.structure.noise)),
            (("first_rates",), rows * transitions * self._uses_midpoint),
            (("midpoint", "pool"), rows * layout.states * self._uses_midpoint),
        ):
            fields |= dict.fromkeys(names, cells)
        return fields | {"batch": slots, "step": self.step}
