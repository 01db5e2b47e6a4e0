"""The runs' state as the arrays that `runs.resume` reads and `runs.save` writes."""

import numpy as np

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.expressions.tree import parameter
from stochepi.problem import Problem
from stochepi.problem.initial import Start
from stochepi.problem.state import EventFlag, State


class StateFields:
    """The kernel overwrites each run's part with its end. NaN stands for what begins as at a start."""

    def __init__(self, problem: Problem, layout: Layout, before: State | None, runs: int) -> None:
        structure = problem.structure
        self._problem = problem
        self._parameters = structure.settable
        self._x = np.zeros((runs, problem.nodes, layout.states))
        self._inputs = np.empty((runs, problem.scopes, len(self._parameters)))
        self._flags = np.empty((runs, 2, problem.scopes, len(structure.events)))
        self._stopped = np.zeros(runs, np.int64)
        self.fields: Fields = {"saved_x": self._x, "saved_stopped": self._stopped}
        if self._parameters:
            slots = np.array([layout.slots[parameter(name)] for name in self._parameters])
            self.fields |= {"saved": len(slots), "saved_slots": slots, "saved_inputs": self._inputs}
        if structure.events:
            self.fields["saved_flags"] = self._flags
        if before is not None:
            self.fields["resumes"] = 1
            self._write(before)

    def _write(self, state: State) -> None:
        problem, structure = self._problem, self._problem.structure
        for index, name in enumerate(structure.state_names):
            self._x[..., index] = state.counts.get(name, 0.0)
        self._x[..., structure.width :][..., : len(structure.marked)] = self._x[..., structure.marked]
        for index, name in enumerate(self._parameters):
            self._inputs[:, : problem.nodes, index] = state.parameters.get(name, np.nan)
        # The whole population reads only parameters that all nodes share, so the first node's serve.
        self._inputs[:, problem.nodes :] = self._inputs[:, :1]
        is_new = (state.events & EventFlag.NEW) > 0
        self._flags[:, 0] = np.where(is_new, np.nan, state.events & EventFlag.HOLDS)
        self._flags[:, 1] = state.events & EventFlag.SPENT
        for index, rows in enumerate(problem.event_rows):
            if len(rows.times):
                self._flags[:, 1, 0, index] = np.where(is_new[:, 0, index], 0, rows.due_by(state.time))
        self._stopped[:] = state.stopped

    def read(self, time: float, advances: int, start: Start) -> State:
        problem, shape = self._problem, self._x.shape[:2]
        events = np.zeros(self._flags[:, 0].shape, np.int8)
        if events.size:
            holds, spent = self._flags[:, 0] > 0, self._flags[:, 1] > 0
            events[:] = (holds * EventFlag.HOLDS + spent * EventFlag.SPENT) * problem.events_tested
        return State(
            time=time,
            advances=advances,
            counts={name: self._x[..., index] for index, name in enumerate(problem.structure.state_names)},
            sizes=start.sizes + np.zeros(shape),
            first_cases=start.amounts[..., problem.structure.cases].sum(axis=-1) + np.zeros(shape),
            parameters={name: self._inputs[:, : problem.nodes, k] for k, name in enumerate(self._parameters)},
            events=events,
            stopped=self._stopped > 0,
        )
