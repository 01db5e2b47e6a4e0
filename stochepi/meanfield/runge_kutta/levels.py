"""The part of the kernel that follows quantities through their levels, such as I through 100, 200 and 300.

Each quantity's levels are kept in order. Only the two beside it are watched, and only the events of those
that it has passed are tested, so the cost of a stop does not grow with the number of events. Time is the
first quantity.
"""

import math

from stochepi.compiler.native.ir import FLOAT, INT, Value
from stochepi.compiler.native.routines import Cell, Routine, routine
from stochepi.meanfield.runge_kutta.interpreter import evaluate, fail, larger, smaller
from stochepi.meanfield.runge_kutta.job import Tape


@routine
def sort(f: Routine, keys: Cell, others: Cell, count: Value) -> None:
    """Shell's sort. `others` are moved with their keys."""
    state = f.variables(gap=count, place=0)
    with f.repeat():
        f.leave(state.gap <= 1)
        gap = state.gap = (state.gap + 1) / 3
        with f.loop(gap, count) as k:
            key, other, state.place = keys[k], others[k], k
            with f.repeat():
                f.leave(state.place < gap)
                earlier = state.place - gap
                f.leave(keys[earlier] <= key)
                keys[state.place], others[state.place], state.place = keys[earlier], others[earlier], earlier
            keys[state.place], others[state.place] = key, other


@routine
def ask_for_test(f: Routine, event: Value) -> None:
    job = f.job
    with f.when(event >= 0), f.when(job.is_asked[event].equals(0)):
        job.is_asked[event], job.asked[job.asked_count] = 1, event.convert("sitofp", FLOAT)
        job.asked_count = job.asked_count + 1


def find_levels(f: Routine) -> None:
    """At the start of a point, since they may depend on its parameters."""
    job = f.job
    evaluate(f, Tape.LEVELS)
    with f.loop(0, job.quantities) as quantity:
        first, stop = job.level_rows[quantity], job.level_rows[quantity + 1]
        with f.loop(first, stop) as k:
            job.levels[k], job.owners[k] = job.registers[job.level_cells[k]], job.level_events[k]
            fail(f, ~job.levels[k].equals(job.levels[k]))
        sort(f, job.levels.after(first), job.owners.after(first), stop - first)
        job.positions[quantity], job.readings[quantity] = first, -math.inf


@routine
def pass_levels(f: Routine) -> None:
    """Move each quantity's position to the first level that is not below it."""
    job = f.job
    evaluate(f, Tape.QUANTITIES)
    with f.loop(0, job.quantities) as quantity:
        first, stop = job.level_rows[quantity], job.level_rows[quantity + 1]
        cell, below, above = (job.quantity_cells[quantity * 3 + k] for k in range(3))
        value, found = job.registers[cell], f.variables(position=job.positions[quantity])
        with f.repeat():
            f.leave(found.position <= first)
            f.leave(job.levels[found.position - 1] < value)
            found.position = found.position - 1
        with f.loop(found.position, stop) as k:
            f.leave(job.levels[k] > larger(value, job.readings[quantity]))
            ask_for_test(f, job.owners[k].convert("fptosi", INT))
            found.position = (job.levels[k] < value).choose(k + 1, found.position)
        job.positions[quantity], job.readings[quantity] = found.position, value
        job.registers[below], job.registers[above] = -math.inf, math.inf
        with f.when(found.position > first):
            job.registers[below] = job.levels[found.position - 1]
        with f.when(found.position < stop):
            job.registers[above] = job.levels[found.position]


def next_level_of_time(f: Routine) -> Value:
    """Stops are made both at a level and at the next number, since a comparison may be strict or not."""
    job, found = f.job, f.variables(time=math.inf)
    with f.loop(0, job.nodes) as node:
        found.time = smaller(found.time, job.registers[job.quantity_cells[node * 3 + 2]])
    now = job.time + 0.0
    following = (now.reinterpret() + (now < 0).choose(f.typed(-1), 1)).reinterpret()
    return larger(found.time, following)
