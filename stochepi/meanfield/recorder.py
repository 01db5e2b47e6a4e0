"""Reading what is recorded off the ODE, at one output time after another."""

from typing import Any

import numpy as np

from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.expressions.tree import Expr, previous, state
from stochepi.meanfield.integrator import Observer
from stochepi.meanfield.states import first_counts
from stochepi.problem import Problem


class Recorder(Observer):
    """It remembers the counts at the last time that it saw, from which incidence() runs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.structure.observed)
        self._last = {index: first_counts(problem)[index] for index in problem.structure.marked}

    def bindings(self, path: Trajectory, times: Array, states: Array) -> dict[Expr, Any]:
        bindings = super().bindings(path, times, states)
        for index, last in self._last.items():
            counts = bindings[state(index)]
            # Interpolation can make a count that has stopped rising dip by a rounding error.
            bindings[previous(index)] = np.minimum(np.vstack([last, counts[:-1]]), counts)
            self._last[index] = counts[-1:]
        return bindings
