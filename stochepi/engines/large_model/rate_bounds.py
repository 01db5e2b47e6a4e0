"""Keeping bounds on every rate as the counts move, along the edges of `graph`.

Each count has a fluctuation interval, and all other bounds assume only that it stays inside. A sum is updated
term by term, and has room of its own to move in before its readers hear of it.

Where intervals cannot show that a rate is valid or a condition settled, or where they are far too wide, it is
*pinned*: it is worked out from the state itself, and any change in what it reads is passed on.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.large_model import model
from stochepi.engines.large_model.job import (
    DOUBTS,
    MAY_HAVE_CHANGED,
    PER_RATE,
    QUEUE_END,
    QUEUE_START,
    LargeModelJob,
)
from stochepi.engines.large_model.model import CHANGED, COUNTS, FIRST_CONTACT, FIRST_FORMULA, QUANTITIES
from stochepi.engines.large_model.sum_tree import row_of, set_ceiling
from stochepi.engines.shared.job import NOW, WINDOW_END, Fault
from stochepi.engines.shared.model import CONTACTS, SMOOTH, TRANSITIONS, rates
from stochepi.engines.shared.runs import check_rates, nodes, report

# A sum's room on each side, as shares of its own size and of the gap between its bounds.
_ROOM, _ROOM_BY_GAP = 0.005, 0.1
# A sum that has fallen by this factor has lost digits, and is added up afresh.
_CANCELLED = 1e-4


@inlined
def _enqueue(job: LargeModelJob, quantity: int) -> None:
    if not job.is_queued[quantity]:
        end = job.counters[QUEUE_END]
        job.is_queued[quantity], job.queue[end] = 1, quantity
        job.counters[QUEUE_END] = end + 1 if end < QUANTITIES() else 0


@inlined
def _doubt(job: LargeModelJob, item: int) -> None:
    if not job.is_doubted[item]:
        job.is_doubted[item], job.doubts[job.own[DOUBTS]] = 1, item
        job.own[DOUBTS] += 1


@inlined
def _bound_rate(job: LargeModelJob, transition: int) -> None:
    hazard = job.hazard_of[transition]
    low, high = job.below[hazard], job.above[hazard]
    most = job.above[job.cells[transition * (CHANGED() + 1)]]
    job.hazards[2 * transition], job.hazards[2 * transition + 1] = low, high
    if low * most >= 0 and high * most < math.inf:
        set_ceiling(job, transition, high * most)
    else:
        _doubt(job, QUANTITIES() + transition)


@kernel
def set_bounds(job: LargeModelJob, quantity: int, low: float, high: float) -> None:
    rise_low, rise_high = low - job.below[quantity], high - job.above[quantity]
    if rise_low == 0 and rise_high == 0 and not job.is_pinned[quantity]:
        return
    job.below[quantity], job.above[quantity], job.is_pinned[quantity] = low, high, 0
    for edge in range(job.sums_start[quantity], job.sums_start[quantity + 1]):
        weight, room = job.sum_weights[edge], job.rooms + 2 * job.sums[edge]
        if weight >= 0:
            down, up = room[0] + weight * rise_low, room[1] - weight * rise_high
        else:
            down, up = room[0] + weight * rise_high, room[1] - weight * rise_low
        room[0], room[1] = down, up
        if not (down >= 0 and up >= 0):
            _enqueue(job, job.sums[edge])
    for edge in range(job.formulas_start[quantity], job.formulas_start[quantity + 1]):
        _enqueue(job, job.formulas[edge])
    # The row of the whole population has conditions, but no rates.
    if row_of(job) < nodes(job):
        for edge in range(job.users_start[quantity], job.users_start[quantity + 1]):
            _bound_rate(job, job.users[edge])


@inlined
def has_left_limits(job: LargeModelJob, cell: int, count: float) -> bool:
    return bool((count < job.limits[2 * cell]) | (count > job.limits[2 * cell + 1]))


@kernel
def move_interval(job: LargeModelJob, cell: int) -> None:
    """An empty compartment is known to be empty, and any other known not to be."""
    count = job.x[cell]
    low, high = 0.0, math.inf
    if job.widths[cell] < math.inf:
        width = float(int(job.widths[cell] * math.sqrt(count) + 0.3))
        low, high = max(count - width, min(count, 1.0)), count + width
    job.limits[2 * cell], job.limits[2 * cell + 1] = low, high
    set_bounds(job, cell, low, high)


@inlined
def _bound_sum(job: LargeModelJob, quantity: int) -> None:
    room = job.rooms + 2 * quantity
    low, high = job.below[quantity] + room[0], job.above[quantity] - room[1]
    peak = abs(low) + abs(high)
    if not _CANCELLED * job.peaks[quantity] <= peak < math.inf:
        low = high = peak = job.peaks[quantity] = 0.0
        for term in range(job.inputs_start[quantity], job.inputs_start[quantity + 1]):
            weight, read = job.term_weights[term], job.input_quantities[term]
            first, second = weight * job.below[read], weight * job.above[read]
            low += first if weight >= 0 else second
            high += second if weight >= 0 else first
            peak += abs(first) + abs(second)
    job.peaks[quantity] = peak = max(peak, job.peaks[quantity])
    # The model adds the terms in another order, and a comparison must not turn on how either rounds.
    rounding, gap = 1e-12 * peak, _ROOM_BY_GAP * (high - low)
    room[0], room[1] = (
        min(_ROOM * abs(low) + gap, abs(low) / 2) + rounding,
        _ROOM * abs(high) + gap + rounding,
    )
    set_bounds(job, quantity, low - room[0], high + room[1])


@inlined
def _bound_formula(job: LargeModelJob, quantity: int) -> None:
    end = min(job.clock[WINDOW_END], job.times[job.outputs - 1])
    index, start = quantity - FIRST_FORMULA(), job.clock[NOW]
    model.bound_formula(index, job.below, job.above, job.c, job.tables, start, end, job.pair)
    low, high = job.pair[0], job.pair[1]
    if job.is_condition[quantity]:
        if not low == high == job.below[quantity] == job.above[quantity]:
            job.counters[MAY_HAVE_CHANGED] = 1
        if low != high:
            _doubt(job, quantity)
    set_bounds(job, quantity, low, high)


@kernel
def _bound(job: LargeModelJob, quantity: int) -> None:
    job.is_queued[quantity] = 0
    if quantity < FIRST_FORMULA():
        _bound_sum(job, quantity)
    else:
        _bound_formula(job, quantity)


@inlined
def _mark(job: LargeModelJob, quantity: int, waiting: int) -> int:
    job.queue[waiting] = quantity
    waiting += not job.is_pinned[quantity]
    job.is_pinned[quantity] = 1
    return waiting


@kernel
def _pin(job: LargeModelJob, root: int) -> None:
    """The queue is empty, and serves as a stack. Whatever is pinned already has its inputs pinned too."""
    waiting = _mark(job, root, 0)
    while waiting:
        waiting -= 1
        quantity = job.queue[waiting]
        if quantity < COUNTS():
            job.limits[2 * quantity] = job.limits[2 * quantity + 1] = job.x[quantity]
        job.rooms[2 * quantity] = math.nan
        for edge in range(job.inputs_start[quantity], job.inputs_start[quantity + 1]):
            waiting = _mark(job, job.input_quantities[edge], waiting)


@kernel
def diagnose(job: LargeModelJob, fault: int) -> None:
    """Report an invalid rate if the row alone shows one, and else this fault."""
    if not CONTACTS():
        rates(job.x, job.x, job.c, job.tables, job.clock[NOW], job.rates)
        check_rates(job, job.rates, row_of(job), job.clock[NOW], job.x)
    report(job, fault, 0, row_of(job), job.clock[NOW], 0.0, job.x)


@kernel
def pin_rate(job: LargeModelJob, transition: int) -> None:
    cell = job.cells[transition * (CHANGED() + 1)]
    _pin(job, cell)
    _pin(job, job.hazard_of[transition])
    if SMOOTH() or CONTACTS():
        below, above = job.below + FIRST_CONTACT(), job.above + FIRST_CONTACT()
        model.bound_one_rate(transition, job.x, below, above, job.c, job.pair)
    else:
        job.pair[0] = job.pair[1] = model.one_rate(transition, job.x, job.c, job.tables, job.clock[NOW])
    for side in range(2):
        job.hazards[2 * transition + side] = job.pair[side] / max(job.x[cell], 1.0)
    if 0 <= job.pair[1] < math.inf:
        set_ceiling(job, transition, job.pair[1])
    else:
        diagnose(job, Fault.UNBOUNDED_RATE.value)


@inlined
def propagate(job: LargeModelJob) -> None:
    """Bring every bound into line with the counts' intervals, and list those that are left in doubt."""
    while job.counters[QUEUE_START] != job.counters[QUEUE_END]:
        start = job.counters[QUEUE_START]
        job.counters[QUEUE_START] = start + 1 if start < QUANTITIES() else 0
        _bound(job, job.queue[start])


@inlined
def pin_doubts(job: LargeModelJob) -> None:
    for k in range(job.own[DOUBTS]):
        item = job.doubts[k]
        job.is_doubted[item] = 0
        if item < QUANTITIES():
            _pin(job, item)
        else:
            pin_rate(job, item - QUANTITIES())
    job.own[DOUBTS] = 0


@kernel
def rebuild(job: LargeModelJob, is_start: bool) -> None:
    """After the counts, the coefficients or the window have changed. At a start nothing is kept."""
    model.find_totals(job.x)
    is_afresh = is_start or model.WEIGHTS_MOVE() > 0
    if is_afresh:
        model.find_weights(job.c, job.term_weights)
        for edge in range(job.sums_start[QUANTITIES()]):
            job.sum_weights[edge] = job.term_weights[job.sum_terms[edge]]
    if is_start:
        job.units[PER_RATE] = math.nan
        for quantity in range(QUANTITIES()):
            job.below[quantity] = job.above[quantity] = 0.0
            job.is_pinned[quantity] = 1
        for transition in range(TRANSITIONS()):
            job.ceilings[transition] = 0.0
    for position in range(QUANTITIES() - COUNTS()):
        quantity = model.in_order(position)
        if is_afresh or quantity >= FIRST_FORMULA():
            job.rooms[2 * quantity] = math.nan
            _enqueue(job, quantity)
    for cell in range(COUNTS()):
        if is_start or has_left_limits(job, cell, job.x[cell]):
            move_interval(job, cell)
    propagate(job)
