"""Calling the compiled solver. Whatever it cannot vouch for is left to the general one."""

from __future__ import annotations

import ctypes
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray, IntArray, Records
from stochepi.compiler.native.linker import link_written
from stochepi.compiler.native.structs import Fields, pack
from stochepi.engines.contract import EVENT_LOG, Control
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.meanfield.conservation import is_unconserved
from stochepi.meanfield.runge_kutta import unrolled
from stochepi.meanfield.runge_kutta.job import (
    LANES,
    PARTS,
    STAGES,
    STEP_HEAD,
    TERMS,
    CallJob,
    ModelJob,
    Progress,
    SettingJob,
)
from stochepi.meanfield.runge_kutta.program import Program
from stochepi.meanfield.runge_kutta.setting import setting_fields
from stochepi.meanfield.states import carried_parameters, event_flags, first_counts, last_state
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws
from stochepi.problem.state import State

_KERNEL = "stochepi.meanfield.runge_kutta.kernel"
# The error of each step is held this far below the accuracy asked of the whole solution.
_LOCAL_SHARE, _FINEST = 2e-4, 1e-14
# The steps that a solution may take before an implicit method is likely to be quicker: fewer if each is dear.
_MOST_STEPS, _FEWEST_ALLOWED, _MOST_WORK = 100_000, 5_000, 20_000_000
# With more registers than this, numpy's loops over the nodes are as quick, and need less memory.
_MOST_CELLS = 400_000
# With more links than this the matrix products are all the work, unless the solver must often start again.
_MOST_LINKS = 50_000
# After this many solutions, a derivative of at most so many registers is compiled to straight code.
_OFTEN, _MOST_UNROLLED = 200, 2_000
# The work of about a twentieth of a second, and the fewest steps that are worth trying within it.
_BRIEF_WORK, _FEWEST_BRIEF = 5_000_000, 1_000
_FIRST_LOG = 1_000_000
_PROGRESS = pack(Progress, {})[0]


class Solutions(NamedTuple):
    """Of the points that are not `solved`, nothing else means anything."""

    solved: BoolArray
    values: FloatArray  # over (recorded cell, point, time, node)
    events: Records
    ends: FloatArray  # as in the job
    standing: IntArray
    steps: FloatArray


class RungeKutta:
    """The kernel for one structure and number of nodes."""

    def __init__(self, program: Program, nodes: int) -> None:
        self.program, self.size = program, program.structure.width * nodes
        self.padded = padded = -(-self.size // LANES) * LANES
        fields = program.fields(nodes)
        self._kernel, self._model = link_written(_KERNEL), pack(ModelJob, fields)
        self._points, self._unrolled, self._work = 0, 0, program.work(nodes)
        self._log_room = sum(
            len(event.table["time"]) if event.table else 8 * nodes for event in program.structure.events
        )
        self._registers = program.tapes.constants(nodes)
        self._setting: tuple[object, tuple[bytes, list[NDArray[np.generic]]]] | None = None
        self._settable = len(program.structure.settable) * nodes
        margins, forcings, levels = (
            np.asarray(fields[name]).size // width
            for name, width in (("margin_cells", 3), ("forcing_cells", 3), ("level_cells", 1))
        )
        self._space: Fields = {
            "most_steps": min(max(_MOST_WORK / (self._work + 1), _FEWEST_ALLOWED), _MOST_STEPS),
            **dict.fromkeys(("x", "trial", "floors"), padded),
            "slopes": STAGES * padded,
            "terms": TERMS * padded,
            "samples": (PARTS + 2) * margins,
            "ranges": 2 * forcings,
            "due": len(program.structure.events) * nodes,
            **dict.fromkeys(("levels", "owners"), levels),
            **dict.fromkeys(("positions", "readings"), fields["quantities"]),
            **dict.fromkeys(("asked", "is_asked"), fields["event_count"]),
        }

    @classmethod
    def of(cls, problem: Problem) -> RungeKutta | None:
        """None if the problem is not one for this solver."""
        structure, nodes = problem.structure, problem.nodes
        links = problem.population._links.nnz if isinstance(problem.population, Metapopulation) else 0
        if links > _MOST_LINKS and not structure.switches and not structure.events:
            return None
        known, key = structure.compiled, f"{_KERNEL} {nodes}"
        if key not in known:
            may_fit = nodes == 1 or Program.fewest_registers(structure) * nodes <= _MOST_CELLS
            program = Program(structure) if may_fit and Program.supports(structure) else None
            fits = program and (nodes == 1 or program.tapes.registers * nodes <= _MOST_CELLS)
            known[key] = cls(program, nodes) if program and fits else None
        found = known[key]
        is_stopped = problem.carried is not None and problem.carried.stopped.any()
        return found if isinstance(found, cls) and not is_stopped else None

    def _count(self, points: int) -> None:
        self._points += points
        program = self.program
        is_small = program.structure.kind == "mixed" and program.rate_registers <= _MOST_UNROLLED
        if self._points >= _OFTEN and is_small and not self._unrolled:
            code = link_written(unrolled.__name__, unrolled.source(program.fields(1)))
            self._unrolled = ctypes.c_void_p.from_buffer(code).value or 0  # type: ignore[arg-type]

    def _setting_of(self, problem: Problem) -> tuple[bytes, list[NDArray[np.generic]]]:
        """The last one is kept, since a fit changes only the parameters from one call to the next."""
        known = self._setting
        key = problem.labels and problem.population, problem.start, problem.origin, problem.carried
        if known is None or known[0] != key:
            known = self._setting = key, pack(SettingJob, setting_fields(problem, self.program))
        return known[1]

    def _inputs(self, problem: Problem) -> FloatArray:
        values, population = problem.values, problem.population
        if problem.carried is not None:
            values = values | {leaf.value: x for leaf, x in carried_parameters(problem).items()}
        given = [values[name] for name in self.program.inputs]
        if not isinstance(population, Metapopulation):
            return np.array(given)
        inputs = np.empty((len(given) + 2, problem.nodes))
        for row, value in enumerate([*given, population._own_exposure, population._largest_scale]):
            inputs[row] = value
        return inputs

    def _start_fields(self, problem: Problem, draws: Draws) -> Fields:
        start = starting_state(problem, draws, whole=False) if draws else problem.ode_start
        starts = np.zeros((len(start.amounts), problem.structure.width + 1, problem.nodes))
        starts[:, : start.amounts.shape[2]], starts[:, -1] = start.amounts.transpose(0, 2, 1), start.sizes
        if problem.carried is not None:
            starts[0, :-1] = first_counts(problem)
        fields: Fields = {"starts": starts, "starts_differ": int(len(starts) > 1)}
        if draws:
            problem.check_requirements(problem.parameter_bindings(draws) | {SIZE0: start.sizes})
            registers, kept = self.program.tapes.leaves, carried_parameters(problem)
            draws = problem.flat_draws(draws)
            used = [name for name in draws if parameter(name) in registers and parameter(name) not in kept]
            fields |= {
                "drawn": len(used),
                "drawn_cells": np.array([registers[parameter(name)] for name in used]) * problem.nodes,
                "draws": np.array([draws[name] for name in used]),
            }
        return fields

    def solve_one(self, problem: Problem, rtol: float, step_room: int = 0) -> Solutions:
        """Ctrl-C cannot reach a thread that is in the kernel, so a long solution gets another thread."""
        patience, control = _BRIEF_WORK / (self._work + 50), Control()
        if patience > _FEWEST_BRIEF:
            found = self.solve(problem, rtol, {}, 1, control, step_room, patience)
            if not control.cancelled:
                return found
        with ThreadPoolExecutor(1) as pool:
            try:
                return pool.submit(self.solve, problem, rtol, {}, 1, control := Control(), step_room).result()
            finally:
                control.cancel()

    def solve(
        self,
        problem: Problem,
        rtol: float,
        draws: Draws,
        points: int,
        control: Control,
        step_room: int = 0,
        patience: float = np.inf,
    ) -> Solutions:
        """`draws` has a value for each point. With any `step_room`, the steps of one point are kept."""
        structure, nodes, setting = problem.structure, problem.nodes, self._setting_of(problem)
        values = np.empty((len(structure.observed), points, len(problem.times), nodes))
        standing = np.empty((points, 2, len(structure.events), nodes), np.int64)
        fields = self._space | self._start_fields(problem, draws)
        self._count(points)
        fields |= {
            "control": control.flags,
            "patience": patience,
            "unrolled": self._unrolled,
            "tolerance": max(rtol * _LOCAL_SHARE, _FINEST),
            "start": problem.start,
            "times": problem.times,
            "outputs": len(problem.times),
            "points": points,
            "registers": self._registers.copy(),
            "inputs": self._inputs(problem),
            "values": values,
            "standing": standing,
        }
        room = [min(points * self._log_room, _FIRST_LOG), step_room]
        # A kernel cannot allocate, so if a log overflows it is called again with the room it needs.
        while True:
            log, steps = np.empty((room[0], 4)), np.empty((room[1], self._step_width))
            ends, needed = np.zeros((points, 2 + 3 * self.size + self._settable)), np.zeros(2, np.int64)
            fields |= {"ends": ends, "counts": needed, "log": log, "log_room": room[0]}
            if step_room:
                fields |= {"steps": steps, "step_room": room[1]}
            block, _alive = pack(CallJob, fields)
            self._kernel(self._model[0] + setting[0] + block + _PROGRESS)
            logged, kept = needed.tolist()
            if logged <= room[0] and (kept <= room[1] or not step_room):
                break
            control.flags[1] -= int(ends[:, 0].sum())
            room = [max(logged, room[0]), kept if step_room else 0]
        events = np.empty(logged, EVENT_LOG)
        for column, name in enumerate(EVENT_LOG.names or () if logged else ()):
            events[name] = log[:logged, column]
        solved = (ends[:, 0] > 0) & self._conserves(problem, ends, rtol)
        return Solutions(solved, values, events, ends, standing, steps[:kept])

    @property
    def _step_width(self) -> int:
        return STEP_HEAD + self._settable + (TERMS + 1) * self.padded

    def _conserves(self, problem: Problem, ends: FloatArray, rtol: float) -> BoolArray:
        laws = self.program.conserved
        found = ends[:, 2 + self.size : 2 + 3 * self.size].reshape(len(ends), 2, -1, problem.nodes)
        if problem.structure.migrants:
            # Migration conserves only the totals over nodes.
            found = found.sum(axis=3, keepdims=True)
        drift, highest = found[:, 0, : laws.shape[1]], found[:, 1, : laws.shape[1]]
        with np.errstate(all="ignore"):
            return np.asarray(~is_unconserved(laws, laws @ drift, highest, max(rtol, 1e-9)).any(axis=(1, 2)))

    def final_state(self, problem: Problem, found: Solutions) -> State:
        """Of the first point."""
        end, (armed, spent) = found.ends[0], found.standing[0] > 0
        counts, settings = (
            x.reshape(-1, problem.nodes) for x in (end[2 : 2 + self.size], end[2 + 3 * self.size :])
        )
        return last_state(problem, counts, settings, event_flags(problem, armed, spent), bool(end[1]))
