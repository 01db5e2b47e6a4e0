"""A compiled solver for the many small ODEs of a sweep. Whatever it cannot do is left to scipy."""

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import NumberArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import define_stoichiometry
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contract import Batch
from stochepi.engines.shared.driver import KernelDriver
from stochepi.expressions.features import may_be_brief, sharp_parts
from stochepi.expressions.tree import COMPARISONS
from stochepi.meanfield.runge_kutta.job import RungeKuttaJob
from stochepi.problem import Problem
from stochepi.problem.conserved import conserved_sums
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws

# Of each step, so that whole solutions are good to 1e-6.
_TOLERANCE, _ACCURACY = 1e-9, 1e-6


class RungeKutta(KernelDriver):
    kernel_module = "stochepi.meanfield.runge_kutta.kernel"
    job = RungeKuttaJob
    whole_people = False

    @staticmethod
    def supports(problem: Problem) -> bool:
        """One population, no events, and no rate that jumps with the state or may hide a brief change."""
        structure = problem.structure
        jumps = any(part.op in (*COMPARISONS, "floor") for part in sharp_parts(structure.rates))
        is_smooth = not jumps and not any(map(may_be_brief, structure.rates))
        return structure.kind == "mixed" and not structure.events and is_smooth

    def define_more(self, module: Module, layout: Layout) -> None:
        define_stoichiometry(module, layout)

    def problem_fields(self, layout: Layout) -> Fields:
        own = {"tolerance": _TOLERANCE, "slopes": 7 * layout.states, "trial": layout.states}
        return super().problem_fields(layout) | own

    def solve(self, draws: Draws, count: int) -> tuple[dict[str, NumberArray], NDArray[np.bool_]]:
        """Each recorded variable over (point, time), and whether each point was solved."""
        shape = count, len(self.problem.times)
        batch = Batch(
            range(count), {name: np.full(shape, np.nan) for name in self.problem.structure.recorded}
        )
        solved = np.zeros(count, np.int64)
        self.execute(batch, starting_state(self.problem, draws, whole=False), draws, {"solved": solved})
        return batch.values, (solved > 0) & self._is_conserved(batch.values, count)

    def _is_conserved(self, values: dict[str, NumberArray], count: int) -> NDArray[np.bool_]:
        """For each point, whether the conserved sums of the recorded compartments end as they begin."""
        structure = self.problem.structure
        columns = [index for index, name in enumerate(structure.compartments) if name in values]
        ends = np.array([values[structure.compartments[index]][:, [0, -1]] for index in columns])
        first, last = ends.reshape(len(columns), count, 2).transpose(2, 0, 1)
        laws = conserved_sums(structure.change.T[columns])
        is_kept = np.abs(laws @ (last - first)) <= _ACCURACY * np.abs(laws) @ (first + last)
        return np.asarray(is_kept.all(axis=0))
