"""The engine for tau-leaping with a fixed step."""

import math

import numpy as np

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.shared.node_engine import NodesEngine
from stochepi.errors import StochepiError
from stochepi.problem import Problem

_MOST_STEPS = 1e10


class FixedStepEngine(NodesEngine):
    kernel_module = "stochepi.engines.fixed_step.kernel"
    job = FixedStepJob
    slack = math.inf  # It reads rates at single times, and so needs no bounds over a window.

    def __init__(self, problem: Problem, step: float) -> None:
        super().__init__(problem)
        if step < (shortest := max(abs(problem.start), abs(problem.times[-1])) / _MOST_STEPS):
            raise StochepiError(f"step must be at least {shortest:g} for this horizon, not {step:g}.")
        self.step = step

    def structural_fields(self, layout: Layout) -> Fields:
        taken = np.maximum(-layout.structure.change, 0)
        given_back = np.zeros(layout.change.shape)
        given_back[:, : taken.shape[1]] = (layout.structure.needs - taken) * (taken > 0)
        is_exit = (taken.sum(axis=1) == 1) & ~given_back.any(axis=1)
        sources, exits = np.nonzero(taken.T * is_exit)
        starts = np.searchsorted(sources, np.arange(taken.shape[1] + 1))
        own = {"exits_start": starts, "exits": exits.copy(), "is_exit": is_exit.astype(np.int64)}
        own["given_back"] = np.take_along_axis(given_back, layout.touched, axis=1)
        return super().structural_fields(layout) | own

    def problem_fields(self, layout: Layout) -> Fields:
        own = {"step": self.step, "first_rates": self.problem.nodes * len(layout.rates)}
        states = dict.fromkeys(("midpoint", "pool", "arrivals"), self.problem.nodes * layout.states)
        return super().problem_fields(layout) | states | own
