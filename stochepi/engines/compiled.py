"""What the compiled engines share: building a kernel, filling in its job, and reading what it left."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from stochepi.engines.codegen.functions import define_functions
from stochepi.engines.codegen.program import Program
from stochepi.engines.event_fields import event_fields, table_fields
from stochepi.engines.interface import EVENT_LOG, Batch, Control
from stochepi.engines.jobs import KNOWN_WINDOWS, Clock, Fault, Job
from stochepi.engines.native.assembly import Module
from stochepi.engines.native.linker import Kernel, link
from stochepi.engines.native.structs import pack
from stochepi.errors import StochepiError
from stochepi.expressions.schedules import UNRESOLVED_SWITCH
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.problem import Problem, faults
from stochepi.problem.initial import Start, starting_state
from stochepi.problem.rounding import warn_of_rounding

Draws = Mapping[str, NDArray[np.float64]]
Fields = dict[str, Any]
_KERNELS = "stochepi.engines.kernels"


class _Built:
    """A kernel with the parts of its job that depend on the structure alone."""

    def __init__(self, engine: "CompiledEngine") -> None:
        self.program = Program(engine.problem.structure, engine.whole_people)
        module = Module()
        listener = engine.count_listener and f"{_KERNELS}.{engine.count_listener}"
        define_functions(module, self.program, listener)
        engine.define_more(module, self.program)
        self.fields = engine.structural_fields(self.program)
        self.source, self.module = str(module), engine.kernel_module

    @cached_property
    def kernel(self) -> Kernel:
        return link(f"{_KERNELS}.{self.module}", self.source)


class CompiledEngine:
    """A subclass names its kernel and job, and adds its own fields at each of three stages."""

    kernel_module: ClassVar[str]
    job: ClassVar[type[Job]]
    whole_people: ClassVar[bool] = True
    # The kernel function that is told whenever an event has changed a count.
    count_listener: ClassVar[str | None] = None
    slack = 0.2

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._places = problem.event_places()
        self._fields: Fields | None = None

    def __getstate__(self) -> Fields:
        return vars(self) | {"_fields": None}

    def define_more(self, module: Module, program: Program) -> None:
        """Generate any functions that only this kernel links to."""

    def structural_fields(self, program: Program) -> Fields:
        return event_fields(program) | {
            "touched": program.touched,
            "touched_by": np.take_along_axis(program.change, program.touched, axis=1),
            "size_input": program.places.get(SIZE0, -1),
            "known_count": 1,
            "slivers": 1,
            "stream": 4,
            "cursor": 1,
            "clock": len(Clock),
            "low": len(program.rates),
            "high": len(program.rates),
        }

    def problem_fields(self, program: Program) -> Fields:
        problem, structure = self.problem, self.problem.structure
        rows = problem.nodes + (problem.labels is not None)
        inputs = np.zeros((rows, len(program.inputs)))
        for place, node in enumerate(program.inputs):
            value = problem.values[node.value] if node.op == "parameter" else node.value or 0.0
            inputs[:, place] = value if isinstance(value, float) else np.resize(value, rows)
        windows = KNOWN_WINDOWS if structure.switches or program.smooth else 1
        return table_fields(problem, program) | {
            "start": problem.start,
            "times": np.append(problem.times, np.nan),
            "outputs": len(problem.times),
            "node_count": problem.nodes,
            "inputs": inputs,
            "tables": _joined(problem.tables) if problem.tables else 0,
            "slack": self.slack,
            "event_places": self._places.astype(np.int64) if structure.events else 0,
            "known_ends": windows,
            "known_coefficients": windows * (len(program.places) - len(program.inputs)),
            "x": rows * program.states,
            "c": rows * len(program.places),
            "flags": 2 * rows * len(structure.events),
            "rates": problem.nodes * len(program.rates),
        }

    def starting_state(self, draws: Draws) -> Start:
        return starting_state(self.problem, draws, whole=True) if draws else self.problem.counts

    def _built(self) -> _Built:
        known = self.problem.structure.compiled
        if self.kernel_module not in known:
            known[self.kernel_module] = _Built(self)
        built: _Built = known[self.kernel_module]
        return built

    def execute(
        self, batch: Batch, seed: int, draws: Draws, control: Control, more: Fields
    ) -> NDArray[np.int64]:
        """Run the kernel once. Returns how many rows the event log and the history needed."""
        problem, built = self.problem, self._built()
        if self._fields is None:
            self._fields = built.fields | self.problem_fields(built.program)
        start = self.starting_state(draws)
        if draws:
            problem.check_requirements(problem.parameter_bindings(draws) | {SIZE0: start.sizes})
        used = [name for name in draws if parameter(name) in built.program.places]
        logged, fault = np.zeros(2, np.int64), np.zeros(5 + len(problem.structure.compartments))
        fields = self._fields | more
        fields |= {
            "first_run": batch.runs.start,
            "runs": len(batch.runs),
            "key": np.frombuffer(hashlib.blake2b(hex(seed).encode(), digest_size=32).digest(), np.uint64),
            "control": control.flags,
            "columns": np.array(
                [batch.values[name].ctypes.data for name in problem.structure.recorded], np.int64
            ),
            "initial": start.amounts,
            "sizes": start.sizes,
            "starts_differ": int(len(start.amounts) > 1),
            "logged": logged,
            "fault": fault,
        }
        if used:
            places = np.array([built.program.places[parameter(name)] for name in used])
            fields |= {
                "drawn": len(used),
                "drawn_inputs": places,
                "draws": np.array([draws[n] for n in used]),
            }
        block, _alive = pack(self.job, fields)
        built.kernel(block)
        if fault[0]:
            raise _explain(problem, fault)
        return logged

    def run(self, batch: Batch, seed: int, draws: Draws, control: Control) -> None:
        self.run_logged(batch, seed, draws, control, 0)

    def run_logged(
        self, batch: Batch, seed: int, draws: Draws, control: Control, history_room: int
    ) -> NDArray[np.float64]:
        """Fill the batch and its event log, and return the history's rows.

        A kernel cannot allocate, so if a log overflows the same runs are repeated with the room they need.
        """
        events = self.problem.structure.events
        nodes = self.problem.nodes if any(event.by_node and not event.table for event in events) else 1
        dated = len(batch.runs) * sum(len(rows.times) for rows in self.problem.event_rows)
        room = np.array([len(events) * (8 * nodes * len(batch.runs) + 4096) + dated, history_room])
        while True:
            log, history = np.empty((room[0], 4)), np.empty((room[1], 6))
            rounding = np.zeros((len(events) + 1, 2))
            more: Fields = {"event_log": log, "event_room": len(log), "rounding": rounding} if events else {}
            if history_room:
                more |= {"history": history, "history_room": len(history)}
            needed = self.execute(batch, seed, draws, control, more)
            if control.cancelled or (needed[0] <= room[0] and needed[1] <= room[1]):
                break
            control.flags[1] -= len(batch.runs)
            room = np.maximum(room, needed)
        if events:
            batch.events = as_records(log[: needed[0]], EVENT_LOG)
        for event, (asked, made) in zip(events, rounding.tolist(), strict=False):
            warn_of_rounding(event.name, asked, made)
        return history[: needed[1]]


def as_records(rows: NDArray[np.float64], dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Rows that start with a run's number, ordered by it."""
    order = np.argsort(rows[:, 0], kind="stable")
    records = np.empty(len(rows), dtype)
    for column, name in enumerate(dtype.names or ()):
        records[name] = rows[order, column]
    return records


def _joined(tables: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    offsets = len(tables) + 1 + np.cumsum([0, *(table.size for table in tables)])
    return np.concatenate([offsets, *(table.ravel() for table in tables)])


def _explain(problem: Problem, fault: NDArray[np.float64]) -> StochepiError:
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
            return faults.invalid_weight(problem, problem.structure.contacts[index], value, time, node)
        case Fault.ENDLESS_EVENTS:
            return faults.endless_events(problem, index, time)
        case Fault.INVALID_SCALE:
            return faults.invalid_scale(value, time)
        case Fault.UNRESOLVED_SWITCH:
            return StochepiError(UNRESOLVED_SWITCH)
    return faults.runaway(problem, time, node, state)
