"""What every kernel does around its algorithm: starting and saving a run, totals and faults."""

import math
import sys

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.job import STOPPED, Fault, Job
from stochepi.engines.shared.model import COEFFICIENTS, COMPARTMENTS, EVENTS, INPUTS, STATES, TRANSITIONS

# LLVM turns a comparison with infinity into twenty instructions on the bits.
LARGEST = sys.float_info.max


@inlined
def nodes(job: Job) -> int:
    return 1 if model.SINGLE() else job.node_count


@inlined
def whole(job: Job) -> int:
    """The row that describes the whole population. A single node is its own."""
    return 0 if model.SINGLE() else job.node_count


@inlined
def halted(job: Job) -> bool:
    return bool(job.control[0] != 0 or job.fault[0] != 0)


@inlined
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def clear(target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = 0.0


@inlined
def just_before(t: float) -> float:
    """The next lower float. Infinity stays as it is."""
    return t - abs(t) * 2.0**-53 * 1.25 - 5e-324 * (t == 0) if t < math.inf else t


@inlined
def bisect(rising: Floats, low: int, high: int, target: float) -> int:
    """The first index from `low` whose value exceeds `target`, or `high` if none before it does."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if rising[middle] > target else (middle + 1, high)
    return low


@inlined
def fire(job: Job, x: Floats, transition: int, count: float) -> None:
    first = transition * model.TOUCHED()
    for entry in range(model.TOUCHED()):
        x[job.touched[first + entry]] += count * job.touched_by[first + entry]


@kernel
def add_up(job: Job, x: Floats) -> None:
    """Bring the totals, which only events read, up to date."""
    if EVENTS() and not model.SINGLE():
        totals = x + whole(job) * STATES()
        clear(totals, STATES())
        for node in range(nodes(job)):
            for i in range(STATES()):
                totals[i] += x[node * STATES() + i]


@kernel
def load_start(job: Job, run: int, x: Floats, c: Floats) -> None:
    first = run * job.starts_differ * nodes(job)
    everybody = 0.0
    for node in range(whole(job) + 1):
        own = c + node * COEFFICIENTS()
        copy(job.inputs + node * INPUTS(), own, INPUTS())
        for k in range(job.drawn):
            own[job.drawn_inputs[k]] = job.draws[k * job.runs + run]
        size = everybody
        if node < nodes(job):
            clear(x + node * STATES(), STATES())
            copy(job.initial + (first + node) * COMPARTMENTS(), x + node * STATES(), COMPARTMENTS())
            size = job.sizes[first + node]
            everybody += size
        if job.size_input >= 0:
            own[job.size_input] = size
    add_up(job, x)


@inlined
def overlay(source: Floats, target: Floats, count: int) -> None:
    """Copy all but the NaNs."""
    for i in range(count):
        target[i] = target[i] if math.isnan(source[i]) else source[i]


@kernel
def resume(job: Job, run: int) -> None:
    """Replace the start by the saved counts, and the parameters by what events had set."""
    cells = nodes(job) * STATES()
    copy(job.saved_x + run * cells, job.x, cells)
    add_up(job, job.x)
    for row in range(whole(job) + 1):
        saved = job.saved_inputs + (run * (whole(job) + 1) + row) * job.saved
        for k in range(job.saved):
            overlay(saved + k, job.c + (row * COEFFICIENTS() + job.saved_slots[k]), 1)


@kernel
def save(job: Job, run: int, stopped: int) -> None:
    cells, flags = nodes(job) * STATES(), 2 * (whole(job) + 1) * EVENTS()
    copy(job.x, job.saved_x + run * cells, cells)
    copy(job.flags, job.saved_flags + run * flags, flags)
    for row in range(whole(job) + 1):
        saved = job.saved_inputs + (run * (whole(job) + 1) + row) * job.saved
        for k in range(job.saved):
            saved[k] = job.c[row * COEFFICIENTS() + job.saved_slots[k]]
    job.saved_stopped[run] = stopped
    job.clock[STOPPED] = 0.0


@kernel
def report(job: Job, fault: int, index: int, node: int, t: float, value: float, x: Floats) -> None:
    if job.fault[0] == 0:
        job.fault[0], job.fault[1], job.fault[2], job.fault[3], job.fault[4] = fault, index, node, t, value
        copy(x, job.fault + 5, COMPARTMENTS())


@inlined
def check_rates(job: Job, rates: Floats, node: int, t: float, x: Floats) -> bool:
    for transition in range(TRANSITIONS()):
        if not 0 <= rates[transition] <= LARGEST:
            report(job, Fault.INVALID_RATE.value, transition, node, t, rates[transition], x)
            return False
    return True
