"""Stepping a batch of runs side by side, so that their draws fill SIMD lanes and their mixing is one product.

The step is that of the chain binomial (Euler-multinomial), or else `midpoint_step`. Each run keeps its own
clock, stream and labels, and a slot takes the next run as soon as its own has ended.
"""

import numpy as np

from stochepi.compiler.native.jit import inlined, kernel, member
from stochepi.compiler.native.structs import Floats
from stochepi.engines.fixed_step.firings import apply_firings, draw_exits, find_others
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.fixed_step.midpoint import midpoint_step
from stochepi.engines.fixed_step.model import MIDPOINT, NOISY, OTHERS, prefetch_records
from stochepi.engines.fixed_step.rates import (
    apply_noise,
    check_batch_rates,
    draw_noise,
    find_batch_rates,
    node_of,
)
from stochepi.engines.shared.events import STOPS
from stochepi.engines.shared.job import CLOCK_CELLS, NOW, STOPPED, WINDOW_END, Fault
from stochepi.engines.shared.model import COEFFICIENTS, EVENTS, SINGLE, SMOOTH, STATES, TRANSITIONS, record
from stochepi.engines.shared.node_runs import fire_due, next_stop, start_run_in_nodes, write_outputs
from stochepi.engines.shared.runs import add_up, halted, nodes, report, whole
from stochepi.limits import COUNT

# The cells in a cache line, and how many nodes' records to fetch before the processor takes up the pattern.
_LINE_CELLS, _PREFETCHED_NODES = 8, 64


@inlined
def _clock(job: FixedStepJob, slot: int) -> Floats:
    return job.clock + slot * CLOCK_CELLS


@kernel
def _start(job: FixedStepJob, slot: int, run: int) -> None:
    own = member(job, slot)
    start_run_in_nodes(own, run)
    job.slot_runs[slot], job.slot_outputs[slot], job.slot_steps[slot] = run, 0, job.first_step
    for node in range(nodes(job)):
        job.row_labels[slot * (whole(job) + 1) + node] = own.next_label[0] + node * TRANSITIONS()


@inlined
def _set_steps(job: FixedStepJob, slot: int, steps: float) -> None:
    """Put the clock of a chain binomial at the end of this many steps."""
    output = job.slot_outputs[slot]
    t = (job.origin + steps * job.numerator) / job.denominator
    _clock(job, slot)[NOW] = job.times[output] if steps == job.output_steps[output] else t
    job.slot_steps[slot] = steps


@inlined
def _prefetch_output(job: FixedStepJob, index: int) -> None:
    """Each run writes to its own stretch of every array, and the processor cannot follow so many."""
    for node in range(0, min(nodes(job), _PREFETCHED_NODES), _LINE_CELLS):
        prefetch_records(job.columns, index * nodes(job) + node + _LINE_CELLS - 1)


@inlined
def _fire_and_record(job: FixedStepJob, slot: int) -> int:
    """Returns the index of the next output."""
    run, output, clock = job.slot_runs[slot], job.slot_outputs[slot], _clock(job, slot)
    latest = clock[NOW] + job.leeway
    # After the last time comes NaN.
    is_plain = (latest < clock[WINDOW_END]) & (clock[NOW] < job.times[output + 1]) & (clock[STOPPED] == 0)
    if EVENTS() or not (SINGLE() and is_plain):
        while True:
            outcome = fire_due(member(job, slot), run, -1)
            if not clock[NOW] < clock[WINDOW_END] <= latest or outcome & STOPS:
                output = write_outputs(member(job, slot), run, output, outcome)
                _prefetch_output(job, run * job.outputs + output)
                return int(output)
            clock[NOW] = clock[WINDOW_END]
    # The everyday step does without the slot's own job, which is seldom still in the processor's cache.
    if clock[NOW] < job.times[output]:
        return int(output)
    x, c, index = job.x + slot * STATES(), job.c + slot * COEFFICIENTS(), run * job.outputs + output
    record(x, x, c, job.tables, job.times[output], job.columns, index)
    _prefetch_output(job, index + 1)
    return int(output + 1)


@inlined
def _begin_step(job: FixedStepJob, slot: int) -> bool:
    """Set the clock to the end of the next step, if the run has one."""
    own, output = member(job, slot), _fire_and_record(job, slot)
    if output == job.outputs:
        return False
    t = _clock(job, slot)[NOW]
    job.slot_outputs[slot], job.rate_times[slot], job.lengths[slot] = output, t, job.step
    if MIDPOINT():
        stop = next_stop(own, output)
        own.clock[NOW] = stop if stop - t <= job.step * (1 + 1e-6) else t + job.step
        job.lengths[slot] = own.clock[NOW] - t
    else:
        _set_steps(job, slot, job.slot_steps[slot] + 1)
    return True


@inlined
def _skip_if_idle(job: FixedStepJob, slot: int) -> None:
    """With every rate at 0, nothing can happen before the next output or breakpoint."""
    rates, own = job.rates + slot * (whole(job) + 1) * TRANSITIONS(), member(job, slot)
    for cell in range(nodes(job) * TRANSITIONS()):
        if rates[cell] > 0:
            return
    if MIDPOINT():
        own.clock[NOW] = next_stop(own, job.slot_outputs[slot])
        return
    before = float(np.floor((own.clock[WINDOW_END] * job.denominator - job.origin) / job.numerator)) - 1
    _set_steps(job, slot, min(max(before, job.slot_steps[slot]), job.output_steps[job.slot_outputs[slot]]))


@inlined
def _step(job: FixedStepJob) -> None:
    find_batch_rates(job, job.x)
    if not check_batch_rates(job, job.x):
        return
    for k in range(0 if SMOOTH() else job.row_count[0] // nodes(job)):
        _skip_if_idle(job, job.row_slots[k * nodes(job)])
    if NOISY():
        draw_noise(job)
        apply_noise(job)
    if MIDPOINT():
        midpoint_step(job)
    else:
        if OTHERS():
            find_others(job, 1.0, True)
        draw_exits(job, job.x, job.x, 1.0)
        apply_firings(job, job.x, True)
    for k in range(job.row_count[0]):
        x, most = job.x + job.rows[k] * STATES(), 0.0
        for i in range(STATES()):
            most = x[i] if x[i] > most else most
        if most > COUNT:
            report(job, Fault.RUNAWAY.value, 0, node_of(job, k), _clock(job, job.row_slots[k])[NOW], 0.0, x)
    for k in range(job.row_count[0] // nodes(job) if EVENTS() else 0):
        add_up(job, member(job, job.row_slots[k * nodes(job)]).x)


@kernel
def run(job: FixedStepJob) -> None:
    started = 0
    while not halted(job):
        rows = 0
        for slot in range(job.batch):
            is_busy = job.lengths[slot] > 0
            while (is_busy or started < job.runs) and not halted(job):
                if not is_busy:
                    _start(job, slot, started)
                    started += 1
                is_busy = _begin_step(job, slot)
                if is_busy:
                    break
                job.lengths[slot] = 0.0
                job.control[1] += 1
            for node in range(nodes(job) if is_busy else 0):
                job.rows[rows], job.row_slots[rows] = slot * (whole(job) + 1) + node, slot
                rows += 1
        if not rows or halted(job):
            return
        job.row_count[0] = rows
        _step(job)
