"""Exact runs of one well-mixed population, side by side in SIMD lanes.

The jumps are made by `codegen.lanes`. This is the driver: it attends to the lanes that are waiting, and gives
a lane the next run as soon as its own has ended.
"""

import math

from stochepi.engines.jobs import Fault, LaneRow, LanesJob
from stochepi.engines.kernels.events import (
    SETS_PARAMETERS,
    STOPS,
    fire_events,
    has_changed,
    reset_events,
)
from stochepi.engines.kernels.model import (
    COEFFICIENTS,
    EVENTS,
    LANES,
    STATES,
    TRANSITIONS,
    advance_all,
    advance_one,
    hold,
    rate_bounds,
    rates,
    record,
)
from stochepi.engines.kernels.runs import check_rates, halted, load_start, report
from stochepi.engines.kernels.streams import next_uniform, seed_stream
from stochepi.engines.kernels.windows import open_window
from stochepi.engines.native.jit import inlined, kernel, lowest_bit

TIME, STOP, ARRIVAL, STATE = map(int, LaneRow)


@inlined
def write_output(job: LanesJob, lane: int) -> None:
    output = job.lane_output[lane]
    index = job.lane_run[lane] * job.outputs + output
    record(job.x, job.x, job.c + lane * COEFFICIENTS(), job.tables, job.times[output], job.columns, index)
    job.lane_output[lane] = output + 1


@kernel
def resume(job: LanesJob, lane: int, t: float) -> None:
    """Fire the events due at t, and put the state and coefficients back in the lane."""
    c, flags, cells = job.c + lane * COEFFICIENTS(), job.flags + lane * 2 * EVENTS(), job.lanes + lane
    outcome = fire_events(job, job.lane_run[lane], job.x, c, flags, t, -1) if EVENTS() else 0
    if outcome & STOPS:
        while job.lane_output[lane] < job.outputs:
            hold(c, job.tables, job.times[job.lane_output[lane]])
            write_output(job, lane)
    elif outcome & SETS_PARAMETERS:
        job.cursor[lane] = -1
        job.lane_window_end[lane] = open_window(job, c, job.cursor + lane, t)
    cells[TIME * LANES()] = t
    for i in range(STATES()):
        cells[(STATE + i) * LANES()] = job.x[i]
    for i in range(EVENTS()):
        cells[(STATE + STATES() + i) * LANES()] = flags[i]
    for i in range(COEFFICIENTS()):
        cells[(STATE + STATES() + EVENTS() + i) * LANES()] = c[i]


@kernel
def begin(job: LanesJob, lane: int, run: int) -> None:
    c = job.c + lane * COEFFICIENTS()
    job.lane_run[lane], job.lane_output[lane], job.cursor[lane] = run, 0, 0
    seed_stream(job, run, job.streams + lane, LANES())
    load_start(job, run, job.x, c)
    job.lane_window_end[lane] = open_window(job, c, job.cursor + lane, job.start)
    reset_events(job, job.x, c, job.flags + lane * 2 * EVENTS())
    resume(job, lane, job.start)


@kernel
def diagnose(job: LanesJob, c_row: int, t: float) -> None:
    c = job.c + c_row * COEFFICIENTS()
    rates(job.x, job.x, c, job.tables, t, job.rates)
    if check_rates(job, job.rates, 0, t, job.x):
        rate_bounds(job.x, job.x, job.x, c, job.low, job.high)
        bounded = True
        for transition in range(TRANSITIONS()):
            bounded &= 0 <= job.high[transition] < math.inf
        report(job, Fault.RUNAWAY.value if bounded else Fault.UNBOUNDED_RATE.value, 0, 0, t, 0.0, job.x)


@inlined
def attend(job: LanesJob, lane: int) -> None:
    """Deal with whatever a lane is waiting for."""
    c, cells = job.c + lane * COEFFICIENTS(), job.lanes + lane
    t, arrival, end = cells[TIME * LANES()], cells[ARRIVAL * LANES()], job.lane_window_end[lane]
    for i in range(STATES()):
        job.x[i] = cells[(STATE + i) * LANES()]
    if has_changed(job, job.x, c, job.flags + lane * 2 * EVENTS(), 0):
        resume(job, lane, t)
    elif not arrival >= cells[STOP * LANES()]:
        diagnose(job, lane, arrival if arrival > t else t)
    else:
        # `times` ends with NaN, which ends this loop.
        while job.times[job.lane_output[lane]] <= arrival and job.times[job.lane_output[lane]] < end:
            write_output(job, lane)
        if end <= arrival and job.lane_output[lane] < job.outputs:
            # The rates change before the jump, so it is drawn afresh, from numbers not yet looked at.
            next_uniform(job.streams + lane, LANES())
            job.lane_window_end[lane] = open_window(job, c, job.cursor + lane, end)
            resume(job, lane, end)


@kernel
def run(job: LanesJob) -> None:
    started, busy, active, waiting = 0, 0, 0, (1 << min(LANES(), job.runs)) - 1
    while waiting or active:
        while waiting:
            lane = lowest_bit(waiting)
            bit = 1 << lane
            waiting ^= bit
            if active & bit:
                attend(job, lane)
            elif started < job.runs:
                begin(job, lane, started)
                started, busy, active = started + 1, busy + 1, active | bit
            else:
                continue
            if job.lane_output[lane] < job.outputs:
                stop = min(job.times[job.lane_output[lane]], job.lane_window_end[lane])
                job.lanes[STOP * LANES() + lane] = stop
            else:
                job.lanes[STOP * LANES() + lane] = -math.inf
                busy, active, waiting = busy - 1, active ^ bit, waiting | bit
                job.control[1] += 1
        if halted(job):
            return
        if busy > LANES() // 6:
            waiting = advance_all(job.lanes, job.streams, active)
        elif busy:
            # A few runs are quicker one at a time than in mostly empty lanes.
            lane = lowest_bit(active)
            waiting = advance_one(job.lanes + lane, job.streams + lane) << lane
