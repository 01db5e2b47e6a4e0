"""Driving a compiled kernel: building it, filling in its job, calling it and explaining its faults."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.codegen.functions import define_functions, define_rates
from stochepi.compiler.codegen.layout import AGENDA_ROW, Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.linker import Kernel, link
from stochepi.compiler.native.structs import Fields, pack
from stochepi.engines.contract import Batch
from stochepi.engines.shared.event_fields import agenda_fields, event_fields, table_fields
from stochepi.engines.shared.job import CLOCK_CELLS, KNOWN_WINDOWS, Fault, Job
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import joined_tables
from stochepi.expressions.schedules import UNRESOLVED_SWITCH
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.problem import Problem, faults
from stochepi.problem.initial import Start
from stochepi.problem.problem import Draws


@dataclass(frozen=True)
class _Built:
    """A kernel with the parts of its job that depend on the structure alone."""

    module: str
    source: str
    layout: Layout
    fields: Fields

    @cached_property
    def kernel(self) -> Kernel:
        return link(self.module, self.source)


class KernelDriver:
    """A subclass names its kernel and job, and adds its own code and fields in the hooks below."""

    kernel_module: ClassVar[str]
    job: ClassVar[type[Job]]
    whole_people: ClassVar[bool] = True
    # The kernel function that is told whenever an event has changed a count.
    count_listener: ClassVar[str | None] = None
    # For a large model, writing a function that the kernel never calls takes time.
    calls_rate_bounds: ClassVar[bool] = True
    # How far, relatively, a rate that moves with t may vary before `windows` cuts time again.
    slack = 0.2

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._places = problem.event_places
        self._fields: Fields | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_fields": None}

    def make_layout(self) -> Layout:
        return Layout(self.problem.structure, self.whole_people)

    def define_rates(self, module: Module, layout: Layout) -> None:
        define_rates(module, layout)

    def define_more(self, module: Module, layout: Layout) -> None:
        """Generate any functions that only this kernel links to."""

    def structural_fields(self, layout: Layout) -> Fields:
        return event_fields(layout) | {
            "touched": layout.touched,
            "touched_by": layout.touched_by,
            "size_input": layout.slots.get(SIZE0, -1),
            "known_count": 1,
            "slivers": 1,
            "control": 2,
            "stream": 4,
            "next_label": 1,
            "cursor": 1,
            "clock": CLOCK_CELLS,
            "low": len(layout.rates),
            "high": len(layout.rates),
        }

    def problem_fields(self, layout: Layout) -> Fields:
        problem, structure = self.problem, self.problem.structure
        rows = problem.scopes
        inputs = layout.numbers[None].repeat(rows, axis=0)
        for name, place in layout.parameters.items():
            value = problem.values[name]
            inputs[:, place] = value if isinstance(value, float) else np.resize(value, rows)
        windows = KNOWN_WINDOWS if structure.switches or layout.smooth else 1
        return table_fields(problem, layout) | {
            **agenda_fields(problem, layout, {}),
            **time_fields(problem.start, problem.times),
            "node_count": problem.nodes,
            "inputs": inputs,
            "tables": joined_tables(problem.tables) if problem.tables else 0,
            "slack": self.slack,
            "event_places": self._places.astype(np.int64) if structure.events else 0,
            "known_ends": windows,
            "known_coefficients": windows * (len(layout.slots) - len(layout.inputs)),
            "x": rows * layout.states,
            "c": rows * len(layout.slots),
            "flags": 2 * rows * len(structure.events),
            "rates": problem.nodes * len(layout.rates),
        }

    @property
    def built(self) -> _Built:
        known = self.problem.structure.compiled
        name = type(self).__name__
        if name not in known:
            layout, module = self.make_layout(), Module()
            define_functions(module, layout, self.count_listener, self.calls_rate_bounds)
            self.define_rates(module, layout)
            self.define_more(module, layout)
            fields = self.structural_fields(layout)
            known[name] = _Built(self.kernel_module, str(module), layout, fields)
        built = known[name]
        assert isinstance(built, _Built)
        return built

    def execute(self, batch: Batch, start: Start, draws: Draws, more: Fields) -> None:
        """Call the kernel once. `more` holds the fields of this call alone."""
        problem, built = self.problem, self.built
        if self._fields is None:
            self._fields = built.fields | self.problem_fields(built.layout)
        if draws:
            problem.check_requirements(problem.parameter_bindings(draws) | {SIZE0: start.sizes})
        fault = np.zeros(5 + len(problem.structure.compartments))
        columns = [
            batch.values[name].ctypes.data + 8 * offset for name, offset, _ in problem.structure.columns
        ]
        fields = self._fields | more
        fields |= {
            "first_run": batch.runs.start,
            "runs": len(batch.runs),
            "columns": np.array(columns, np.int64),
            "initial": start.amounts,
            "sizes": start.sizes,
            "starts_differ": int(len(start.amounts) > 1),
            "fault": fault,
        }
        slots, agenda, flat = built.layout.slots, built.layout.agenda, problem.flat_draws(draws)
        drawn = {slots[parameter(name)]: values for name, values in flat.items() if parameter(name) in slots}
        if not agenda.parameters.isdisjoint(flat):
            fields |= agenda_fields(problem, built.layout, draws)
            drawn[slots[AGENDA_ROW]] = np.arange(len(batch.runs), dtype=float)
        if drawn:
            fields |= {
                "drawn": len(drawn),
                "drawn_inputs": np.array([*drawn]),
                "draws": np.array([*drawn.values()]),
            }
        block, _alive = pack(self.job, fields)
        built.kernel(block)
        if fault[0]:
            raise _explain(problem, fault)


def time_fields(start: float, times: FloatArray) -> Fields:
    return {"start": start, "times": np.append(times, np.nan), "outputs": len(times)}


def _explain(problem: Problem, fault: FloatArray) -> StochepiError:
    index, node, time, value, state = int(fault[1]), int(fault[2]), fault[3], fault[4], fault[5:]
    match Fault(int(fault[0])):
        case Fault.INVALID_RATE:
            return faults.invalid_rate(problem, index, value, time, node, state)
        case Fault.UNBOUNDED_RATE:
            return faults.unbounded_rate(problem, time, node, state)
        case Fault.INVALID_SETTING:
            return faults.invalid_setting(problem, index, time, node, state)
        case Fault.INVALID_MOVE:
            return faults.invalid_move(problem, index, value, time, node, state)
        case Fault.INVALID_WEIGHT:
            return faults.invalid_weight(problem, index, value, time, node)
        case Fault.INVALID_LAYER_SCALE:
            return faults.invalid_layer_scale(problem, value, time, node)
        case Fault.INVALID_NOISE:
            return faults.invalid_noise(problem, index, value, time, node)
        case Fault.ENDLESS_EVENTS:
            return faults.endless_events(problem, index, time)
        case Fault.INVALID_SCALE:
            return faults.invalid_scale(value, time)
        case Fault.UNRESOLVED_SWITCH:
            return StochepiError(UNRESOLVED_SWITCH)
    return faults.runaway(problem, time, node, state)
