"""Exact runs of one well-mixed population, by uniformisation, side by side in SIMD lanes.

While the total rate is below a bound, jumps are a thinned Poisson process of that rate. So the number of
candidates before the next stop is drawn at once, and each then needs one uniform and no clock: that is the
loop in `lanes`. If it must break off (the total has left its bounds, or a condition has changed), the
time of the j-th of K candidates is a Beta(j, K - j + 1) share of the span. The rest are discarded unseen,
which a Poisson process allows, and a new span starts there.

This file attends to one waiting lane at a time, in the job's own `x`, `c`, `flags` and `stream`.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel, lowest_bit
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NOW, WINDOW_END, Fault
from stochepi.engines.shared.model import COEFFICIENTS, EVENTS, LANES, STATES, TRANSITIONS, UNMASKED_LANES
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import check_rates, fire, halted, just_before, report
from stochepi.engines.shared.samplers import beta, poisson
from stochepi.engines.shared.streams import exponential, uniform
from stochepi.engines.well_mixed.job import BURST, FEW_LANES, LANE_MEMORY, LaneRow, WellMixedJob

LEFT, BOUND, FLOOR, STATE = map(int, LaneRow)
# What the driver remembers of each lane.
RUN, OUTPUT, SPAN_START, SPAN_END, CANDIDATES, HEADROOM, LAST_WINDOW_END, CURSOR = range(LANE_MEMORY)
# Fewer steps than this do not repay entering the unmasked loop.
_LONG_SPAN = 8


@inlined
def _exchange(own: Floats, rows: Floats, count: int, into_lane: bool) -> None:
    for i in range(count):
        if into_lane:
            rows[i * LANES()] = own[i]
        else:
            own[i] = rows[i * LANES()]


@inlined
def _swap(job: WellMixedJob, lane: int, into_lane: bool, coefficients_too: bool) -> None:
    rows = job.lanes + STATE * LANES() + lane
    _exchange(job.x, rows, STATES(), into_lane)
    if coefficients_too:
        _exchange(job.c, rows + STATES() * LANES(), COEFFICIENTS(), into_lane)
    _exchange(job.flags, rows + (STATES() + COEFFICIENTS()) * LANES(), 2 * EVENTS(), into_lane)
    for word in range(4):
        if into_lane:
            job.streams[word * LANES() + lane] = job.stream[word]
        else:
            job.stream[word] = job.streams[word * LANES() + lane]


@inlined
def _total_bound(job: WellMixedJob) -> float:
    """The sum of the rates' upper bounds, to the same bit as the lanes have it; NaN if one is negative."""
    model.rate_bounds(job.x, job.x, job.x, job.c, job.low, job.high)
    total, least = 0.0, 0.0
    for transition in range(TRANSITIONS()):
        total += job.high[transition]
        least = job.high[transition] if job.high[transition] < least else least
    return total if least >= 0 else math.nan


@kernel
def _diagnose(job: WellMixedJob, total: float) -> None:
    model.rates(job.x, job.x, job.c, job.tables, job.clock[NOW], job.rates)
    if check_rates(job, job.rates, 0, job.clock[NOW], job.x):
        fault = Fault.RUNAWAY.value if total < math.inf else Fault.UNBOUNDED_RATE.value
        report(job, fault, 0, 0, job.clock[NOW], 0.0, job.x)


@kernel
def _decide(job: WellMixedJob, height: float) -> None:
    """A candidate that fell between a rate's bounds."""
    model.rates(job.x, job.x, job.c, job.tables, job.clock[NOW], job.rates)
    if check_rates(job, job.rates, 0, job.clock[NOW], job.x):
        for transition in range(TRANSITIONS()):
            if 0 <= height < job.rates[transition]:
                fire(job, job.x, transition, 1.0)
            height -= job.high[transition]


@inlined
def _close_span(job: WellMixedJob, lane: int, memory: Floats) -> None:
    """Find the time at which a waiting lane stands."""
    left, bound = job.lanes[LEFT * LANES() + lane], job.lanes[BOUND * LANES() + lane]
    total = _total_bound(job)
    is_within = job.lanes[FLOOR * LANES() + lane] <= total <= bound
    # Whether to break off must not depend on how many candidates remain, since that is the future.
    is_sound = is_within and not has_changed(job, job.x, job.c, job.flags, 0)
    job.clock[NOW] = memory[SPAN_END]
    if is_sound and left == 0:
        memory[HEADROOM] *= 0.9 if memory[CANDIDATES] * memory[HEADROOM] > job.break_cost / 2 else 1.0
        return
    is_undecided = bool(model.SMOOTH()) and is_sound
    # The stream's next number is the undecided candidate's own.
    height = uniform(job) * bound if is_undecided else 0.0
    taken = memory[CANDIDATES] - left + is_undecided
    if memory[SPAN_START] < memory[SPAN_END]:
        share = beta(job, taken, memory[CANDIDATES] - taken + 1)
        reached = memory[SPAN_START] + share * (memory[SPAN_END] - memory[SPAN_START])
        job.clock[NOW] = min(reached, memory[SPAN_END])
    if is_undecided:
        _decide(job, height)
    elif not is_within:
        factor = 1.4 if taken * memory[HEADROOM] < job.break_cost else 0.8
        memory[HEADROOM] = min(memory[HEADROOM] * factor, 1.5)


@inlined
def _write_outputs(job: WellMixedJob, memory: Floats, outcome: int) -> int:
    memory[OUTPUT] = write_totals(job, int(memory[RUN]), int(memory[OUTPUT]), outcome)
    return int(memory[OUTPUT])


@inlined
def _open_span(job: WellMixedJob, lane: int, memory: Floats) -> int:
    """Carry on until there is a candidate for the lane, or the run is over. Returns what `fire_due` did."""
    changes, job.lanes[LEFT * LANES() + lane] = 0, 0.0
    while not halted(job):
        outcome = fire_due(job, int(memory[RUN]), -1)
        output, changes = _write_outputs(job, memory, outcome), changes | outcome
        if output == job.outputs:
            break
        t, stop, total = job.clock[NOW], next_stop(job, output), _total_bound(job)
        # Beyond this the clock could not tell one jump from the next. Infinity and NaN fail too.
        if not total * abs(t) < 2.0**52:
            _diagnose(job, total)
            break
        room = 1 + max(memory[HEADROOM], 0.005)
        bound = total * room
        if bound * (stop - t) > 1:
            stop = min(stop, t + 2.0**53 / 4 / bound)
            candidates = poisson(job, bound * (stop - t))
        else:
            # Jumps are rarer than outputs, so go straight to the next one.
            t = stop = min(t + exponential(job) / bound, job.clock[WINDOW_END])
            candidates = 1.0 if stop < job.clock[WINDOW_END] else 0.0
            job.clock[NOW] = just_before(stop)
            if _write_outputs(job, memory, 0) == job.outputs:
                break
        job.clock[NOW] = stop
        if candidates:
            memory[SPAN_START], memory[SPAN_END], memory[CANDIDATES] = t, stop, candidates
            cells = job.lanes + lane
            cells[LEFT * LANES()], cells[BOUND * LANES()] = candidates, bound
            cells[FLOOR * LANES()] = total / (room * room)
            break
    return changes


@inlined
def _serve_lane(job: WellMixedJob, lane: int, new_run: int) -> bool:
    """Carry a lane on, or start `new_run` in it if that is not negative. Returns whether it is still busy."""
    memory = job.lane_memory + LANE_MEMORY * lane
    if new_run >= 0:
        start_run(job, new_run)
        memory[RUN], memory[OUTPUT], memory[HEADROOM] = new_run, 0, 0.5
    else:
        _swap(job, lane, False, True)
        job.clock[WINDOW_END], job.cursor[0] = memory[LAST_WINDOW_END], int(memory[CURSOR])
        _close_span(job, lane, memory)
    changes = _open_span(job, lane, memory)
    memory[LAST_WINDOW_END], memory[CURSOR] = job.clock[WINDOW_END], job.cursor[0]
    _swap(job, lane, True, new_run >= 0 or changes & (SETS | NEW_WINDOW) != 0)
    return bool(job.lanes[LEFT * LANES() + lane] > 0)


@inlined
def _advance_unmasked(job: WellMixedJob, first: int) -> None:
    left, most = job.lanes + (LEFT * LANES() + first), float(BURST)
    for lane in range(UNMASKED_LANES()):
        most = left[lane] if left[lane] < most else most
    if most >= _LONG_SPAN:
        taken = model.advance_unmasked(job.lanes + first, job.streams + first, int(most))
        for lane in range(UNMASKED_LANES()):
            left[lane] -= taken


@kernel
def run(job: WellMixedJob) -> None:
    started, active, waiting = 0, 0, (1 << min(LANES(), job.runs)) - 1
    while not halted(job):
        while waiting and not halted(job):
            lane = lowest_bit(waiting)
            bit = 1 << lane
            if not active & bit and started == job.runs:
                waiting ^= bit
                continue
            is_busy = _serve_lane(job, lane, -1 if active & bit else started)
            started += not active & bit
            job.control[1] += not is_busy
            # A lane whose run has ended stays in the queue, to be given the next.
            active, waiting = (active | bit, waiting ^ bit) if is_busy else (active & ~bit, waiting)
        if not active:
            return
        first = lowest_bit(active) // FEW_LANES * FEW_LANES
        if active >> first >= 1 << FEW_LANES:
            for first in range(0, LANES(), UNMASKED_LANES()):
                _advance_unmasked(job, first)
            waiting = model.advance_all(job.lanes, job.streams, active)
        else:
            # A few runs are quicker in one register than in mostly empty ones.
            few = (active >> first) & ((1 << FEW_LANES) - 1)
            waiting = model.advance_few(job.lanes + first, job.streams + first, few) << first
