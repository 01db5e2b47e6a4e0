"""A compiled solver for the many small ODEs of a sweep. Whatever it cannot do is left to scipy."""

import numpy as np
from numpy.typing import NDArray

from stochepi.engines.codegen.program import Program
from stochepi.engines.codegen.stoichiometry import define_stoichiometry
from stochepi.engines.compiled import CompiledEngine, Draws, Fields
from stochepi.engines.interface import Batch, Control
from stochepi.engines.jobs import RungeKuttaJob
from stochepi.engines.native.assembly import Module
from stochepi.expressions.tree import COMPARISONS, walk
from stochepi.problem import Problem
from stochepi.problem.initial import Start, starting_state

# Of each step, so that whole solutions are good to 1e-6.
_TOLERANCE = 1e-9


class RungeKutta(CompiledEngine):
    kernel_module = "runge_kutta"
    job = RungeKuttaJob
    whole_people = False

    @staticmethod
    def supports(problem: Problem) -> bool:
        """One population, no events, and no rate that jumps with the state."""
        structure = problem.structure
        jumps = (
            node.op in (*COMPARISONS, "floor") and "state" in node.kinds for node in walk(structure.rates)
        )
        return structure.kind == "mixed" and not structure.events and not any(jumps)

    def define_more(self, module: Module, program: Program) -> None:
        define_stoichiometry(module, program)

    def problem_fields(self, program: Program) -> Fields:
        own = {"tolerance": _TOLERANCE, "slopes": 7 * program.states, "trial": program.states}
        return super().problem_fields(program) | own

    def starting_state(self, draws: Draws) -> Start:
        return starting_state(self.problem, draws, whole=False)

    def solve(self, draws: Draws, count: int) -> tuple[dict[str, NDArray[np.float64]], NDArray[np.bool_]]:
        """Each recorded variable over (point, time), and whether each point was solved."""
        shape = count, len(self.problem.times)
        batch = Batch(
            range(count), {name: np.full(shape, np.nan) for name in self.problem.structure.recorded}
        )
        solved = np.zeros(count, np.int64)
        self.execute(batch, 0, draws, Control(), {"solved": solved})
        return batch.values, solved > 0
