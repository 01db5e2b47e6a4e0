"""The ODE by DOP853, from stop to stop. A stop is a breakpoint, or a time at which a margin crosses zero.

Over the stretch between two stops, switches and the sides of kinks hold still, so the rates are smooth. The
kernel reports no fault. It marks the point as failed, and the general solver then solves it or says why not.
"""

import math

from stochepi import limits
from stochepi.compiler.native.ir import BOOL, FLOAT, Value
from stochepi.compiler.native.routines import Routine, kernel_source, routine
from stochepi.meanfield.runge_kutta.dop853 import (
    LAST,
    find_slope,
    interpolate,
    slope,
    try_step,
)
from stochepi.meanfield.runge_kutta.firing import fire_events
from stochepi.meanfield.runge_kutta.interpreter import copy, evaluate, fail, fill, has_failed, larger, smaller
from stochepi.meanfield.runge_kutta.job import STEP_HEAD, TERMS, CallJob, ModelJob, Progress, SettingJob, Tape
from stochepi.meanfield.runge_kutta.levels import ask_for_test, find_levels, next_level_of_time
from stochepi.meanfield.runge_kutta.stops import (
    NOWHERE,
    first_crossing,
    forget_forcings,
    limit_step,
    next_change,
    take_signs,
)

# An empty compartment fills as a power of t, which no step can follow to a relative accuracy. So until it
# holds this share of one person, or of the least amount or inflow, its error is relative to that floor.
_FLOOR = 1e-9
_VANISHED = 1e-280
_FEWEST_STEPS = 16
# Steps that each breakpoint may cost, beside those that the length of the solution allows.
_STEPS_A_STOP = 30
# This many crossings in a row, each within 1e-7 of the whole time from the last stop, are chatter.
_BURST = 20


@routine
def _lay_floors(f: Routine) -> None:
    job, found = f.job, f.variables(least=1.0)
    with f.loop(0, job.size) as i:
        amount = job.x[i].equals(0).choose(job.slopes[i] * (job.end - job.start), job.x[i])
        counts = (amount > 0) & (job.x[i].equals(0) | (amount > job.floors[i]))
        found.least = counts.choose(smaller(amount, found.least), found.least)
    with f.loop(0, job.size) as i:
        is_filling = (job.x[i] <= job.floors[i]).choose(job.floors[i], 0.0)
        job.floors[i] = job.x[i].equals(0).choose(larger(found.least * _FLOOR, _VANISHED), is_filling)


@routine
def _accept(f: Routine) -> Value:
    """Move on to the amounts in `trial`. Returns whether any had to be put to zero."""
    job = f.job
    found = f.variables(negative=f.lift(0, BOOL), vanished=f.lift(0, BOOL))
    with f.loop(0, job.size) as i:
        before, after, floor = job.x[i], job.trial[i], job.floors[i]
        fail(f, ~((after >= -floor * job.tolerance * 100) & (after < 1e290)))
        found.negative = found.negative | (after < 0)
        found.vanished = found.vanished | (floor.equals(0) & (after <= _VANISHED))
        job.x[i], job.floors[i] = larger(after, 0.0), (after > floor).choose(0.0, floor)
        job.drift[i], job.highest[i] = (
            job.drift[i] + (after - before),
            larger(job.highest[i], larger(before, after)),
        )
    with f.when(found.vanished):
        # Amounts that sank together go together, or the survivors would refill the others.
        with f.loop(0, job.size) as i:
            job.x[i] = (job.x[i] < 1e30 * _VANISHED).choose(0.0, job.x[i])
        _lay_floors(f)
    return found.negative | found.vanished


@routine
def _record(f: Routine) -> None:
    """The next output, from the amounts in the registers."""
    job = f.job
    fill(f, job.time_cells, job.times[job.output])
    evaluate(f, Tape.OUTPUTS)
    first = job.values.after((job.point * job.outputs + job.output) * job.nodes)
    with f.loop(0, job.recorded) as k, f.loop(0, job.nodes) as node:
        first[k * job.points * job.outputs * job.nodes + node] = job.registers[job.recorded_cells[k] + node]
    job.output = job.output + 1


@routine
def _keep_step(f: Routine, start: Value, end: Value, length: Value) -> None:
    job = f.job
    count = job.counts[1]
    with f.when(count < job.step_room):
        row = job.steps.after(count * (job.settable + job.padded * (TERMS + 1) + STEP_HEAD))
        for k, value in enumerate([start, end, length, job.stretch.convert("sitofp", FLOAT)]):
            row[k] = value
        copy(f, job.registers.after(job.first_input), row.after(STEP_HEAD), job.settable)
        copy(f, job.x, row.after(job.settable + STEP_HEAD), job.padded)
        copy(f, job.terms, row.after(job.settable + job.padded + STEP_HEAD), job.padded * TERMS)
    job.counts[1] = count + 1


@routine
def _first_slope(f: Routine, time: Value) -> None:
    job = f.job
    copy(f, job.x, job.registers, job.size)
    job.least_rate = 0.0
    find_slope(f, time, 0)
    fail(f, job.least_rate < 0)
    with f.loop(0, job.size) as i:
        fail(f, ~(job.slopes[i].call("fabs") < math.inf))


@routine
def _cross_stretch(f: Routine, stop: Value) -> None:
    """Step on to `stop`, or to the first crossing. Time is counted from the start, for its precision."""
    job, span = f.job, f.job.end - f.job.start
    origin, whole = job.time, stop - job.time
    # At the stop itself, a rate such as max(0, 10 - t) may be a hair below zero on the side that is held.
    job.latest = larger(stop - stop.call("fabs") * 2.0**-52, origin)
    with f.when(job.forcings > 0):
        forget_forcings(f, whole)
    now = f.variables(elapsed=0.0, length=0.0, share=0.0)
    with f.repeat():
        time, elapsed, left = job.time, now.elapsed, whole - now.elapsed
        # Where steps are far too short for the progress made, the equations are stiff.
        job.attempts, job.patience = job.attempts + 1, job.patience - 1
        with f.when(job.patience < 0):
            job.control[0] = 1
        fail(f, job.attempts > job.most_steps * ((time - job.start) / span + 0.1))
        fail(f, f.emit("i64", f"load volatile i64, {job.control}") > 0)
        f.leave(has_failed(f))
        now.length = smaller(smaller(job.step, span / _FEWEST_STEPS), left)
        with f.when(job.forcings > 0):
            now.length = limit_step(f, time, now.length)
        length, job.least_rate = now.length, 0.0
        error = root = try_step(f, time, length)
        for _ in range(4):
            root = root.call("sqrt")
        proposed = length * smaller(larger(f.lift(0.9) / root, 0.2), 6.0)
        with f.when(error > 1):
            job.step = proposed
            fail(f, proposed < now.elapsed * 1e-14 + span * 1e-100)
            f.skip()
        is_last, is_negative = length >= left, job.least_rate < 0
        job.step = is_last.choose(larger(job.step, proposed), proposed)
        now.elapsed, now.share = now.elapsed + length, NOWHERE
        job.time = is_last.choose(stop, smaller(origin + now.elapsed, stop))
        with f.when(job.margins > 0):
            now.share = first_crossing(f, time, length)
        has_crossed = now.share < NOWHERE
        # Beyond a crossing, the rates were those of the wrong side.
        fail(f, is_negative & ~has_crossed)
        with f.when(has_crossed):
            interpolate(f, now.share, -math.inf)
            copy(f, job.registers, job.trial, job.size)
            job.time = smaller(time + length * now.share, job.time)
            job.burst = (job.time - origin < span * 1e-7).choose(job.burst + 1, 0)
            fail(f, job.burst > _BURST)
        with f.repeat():
            f.leave(job.times[job.output] >= job.time)
            interpolate(f, (job.times[job.output] - origin - elapsed) / length, 0.0)
            _record(f)
        with f.when((job.step_room > 0) & (job.time > time)):
            _keep_step(f, time, job.time, length)
        is_changed = _accept(f)
        f.leave(has_crossed | is_last)
        copy(f, slope(f, LAST), job.slopes, job.size)
        with f.when(is_changed):
            _first_slope(f, job.time)


def _start(f: Routine) -> None:
    job = f.job
    registers, first = job.registers, job.starts.after(job.starts_differ * job.point * (job.size + job.nodes))
    copy(f, job.inputs, registers.after(job.first_input), job.input_count)
    with f.loop(0, job.drawn) as k:
        fill(f, job.drawn_cells[k], job.draws[k * job.points + job.point])
    copy(f, first.after(job.size), registers.after(job.size_cells), job.nodes)
    with f.loop(0, job.size) as i:
        job.x[i], job.floors[i] = first[i], 0.0
    with f.loop(0, job.marked) as k:
        registers[job.marked_cells[k * 2 + 1]] = first[job.marked_cells[k * 2]]
    event_cells = job.event_count * job.nodes
    job.armed = job.standing.after(job.point * event_cells * 2)
    job.spent = job.armed.after(event_cells)
    copy(f, job.first_standing, job.armed, event_cells * 2)
    with f.loop(0, job.event_count) as event:
        ask_for_test(f, event)
    job.failed = job.stopped = job.stretch = job.output = job.date = job.entry = job.burst = 0
    job.time, job.change, job.end = job.start, job.start, job.times[job.outputs - 1]
    job.step, job.attempts, job.searches = (job.end - job.start) * 1e-3, 0.0, 0.0
    find_levels(f)


def _solve(f: Routine) -> None:
    job = f.job
    with f.repeat():
        for register in (job.time_cells, job.epoch_cells):
            fill(f, register, job.time)
        copy(f, job.x, job.registers, job.size)
        fire_events(f)
        copy(f, job.registers, job.x, job.size)
        take_signs(f)
        evaluate(f, Tape.HELD)
        f.leave(has_failed(f) | (job.stopped > 0))
        job.latest = job.time
        _first_slope(f, job.time)
        f.leave(has_failed(f) | (job.time >= job.end))
        with f.when(job.change <= job.time):
            job.change = math.inf
            with f.when(job.steady >= 0):
                job.change = next_change(f)
                job.searches, job.patience = job.searches + 1, job.patience - _STEPS_A_STOP
                progress = (job.time - job.start) / (job.end - job.start)
                fail(f, job.searches > (progress * 0.99 + 0.01) * limits.BREAKPOINTS)
                fill(f, job.epoch_cells, job.time)
        with f.repeat():
            f.leave(job.dates[job.date] > job.time)
            job.date = job.date + 1
        stop = smaller(smaller(job.dates[job.date], job.change), smaller(next_level_of_time(f), job.end))
        _lay_floors(f)
        _cross_stretch(f, stop)
        f.leave(has_failed(f))
        job.stretch = job.stretch + 1
        job.attempts = (job.time >= stop).choose(larger(job.attempts - _STEPS_A_STOP, 0.0), job.attempts)
    with f.when(~has_failed(f)):
        with f.loop(job.output, job.outputs):
            _record(f)
        _keep_step(f, job.time, job.end, 0.0)


def _run(f: Routine) -> None:
    job = f.job
    with f.loop(0, job.points) as point:
        end, logged = job.ends.after(point * (job.size * 3 + job.settable + 2)), job.counts[0]
        job.point, job.drift, job.highest = point, end.after(job.size + 2), end.after(job.size * 2 + 2)
        _start(f)
        _solve(f)
        end[0], end[1] = has_failed(f).choose(0.0, 1.0), job.stopped.convert("sitofp", FLOAT)
        copy(f, job.x, end.after(2), job.size)
        copy(f, job.registers.after(job.first_input), end.after(job.size * 3 + 2), job.settable)
        job.counts[0] = has_failed(f).choose(logged, job.counts[0])
        job.control[1] = job.control[1] + 1 - job.failed


def source() -> str:
    return kernel_source(_run, ModelJob, SettingJob, CallJob, Progress)
