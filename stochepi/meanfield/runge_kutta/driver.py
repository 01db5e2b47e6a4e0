"""A compiled solver for the many small ODEs of a sweep. Whatever it cannot do is left to scipy."""

import numpy as np

from stochepi.arrays import BoolArray, FloatArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import define_stoichiometry
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contract import Batch
from stochepi.engines.shared.driver import KernelDriver
from stochepi.engines.shared.state_fields import StateFields
from stochepi.expressions.sharp_parts import jumps, may_be_brief
from stochepi.meanfield.runge_kutta.job import RungeKuttaJob
from stochepi.problem import Problem
from stochepi.problem.initial import Start, starting_state
from stochepi.problem.problem import Draws

# Of each step, so that whole solutions are good to 1e-6.
_TOLERANCE = 1e-9


class RungeKutta(KernelDriver):
    kernel_module = "stochepi.meanfield.runge_kutta.kernel"
    job = RungeKuttaJob
    whole_people = False

    @staticmethod
    def supports(problem: Problem) -> bool:
        """One population, no events, and no rate that jumps with the state or may hide a brief change."""
        structure = problem.structure
        is_smooth = not jumps(structure.rates) and not any(map(may_be_brief, structure.rates))
        is_stopped = problem.carried is not None and problem.carried.stopped.any()
        return structure.kind == "mixed" and not structure.events and is_smooth and not is_stopped

    def define_more(self, module: Module, layout: Layout) -> None:
        define_stoichiometry(module, layout)

    def problem_fields(self, layout: Layout) -> Fields:
        own = {"tolerance": _TOLERANCE, "slopes": 7 * layout.states, "trial": layout.states}
        return super().problem_fields(layout) | own

    def solve(self, batch: Batch, draws: Draws) -> tuple[BoolArray, FloatArray, FloatArray]:
        """Fill the batch. Returns which points were solved, and their first and last amounts.

        Those run over (compartment, point).
        """
        problem, count = self.problem, len(batch.runs)
        start, solved = starting_state(problem, draws, whole=False), np.zeros(count, np.int64)
        saved = StateFields(problem, self.built.layout, problem.carried, count)
        self.execute(batch, start, draws, saved.fields | {"solved": solved})
        end = Start.of(saved.read(problem.times[-1], 0, start), problem.structure.compartments)
        return solved > 0, start.amounts[:, 0].T, end.amounts[:, 0].T
