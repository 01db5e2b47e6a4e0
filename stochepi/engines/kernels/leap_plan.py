"""Choosing a leap's length, and which transitions take part in it.

A transition leaps unless it changes a small compartment; the others fire one jump at a time. The step is the
longest in which no compartment that bears on the leap turns over by more than `reach`.
"""

import math

from stochepi.engines.jobs import LeapJob, Plan
from stochepi.engines.kernels.crowds import deliver_mean
from stochepi.engines.kernels.events import is_tested
from stochepi.engines.kernels.fast_pairs import BACK, FAST, FORTH, choose_fast_pairs, work
from stochepi.engines.kernels.migration import departure
from stochepi.engines.kernels.model import (
    COEFFICIENTS,
    COMPARTMENTS,
    CONTACTS,
    EVENTS,
    MIGRANTS,
    PAIRS,
    SINGLE,
    STATES,
    STEPS,
    TRANSITIONS,
    damping,
    is_settled,
    mark_changed,
    mark_read,
    net_change,
    outflows,
    rates_have_no_step,
    smallest_changed,
    smallest_read,
    variances,
)
from stochepi.engines.kernels.runs import clear, copy, nodes, whole
from stochepi.engines.native.jit import inlined, kernel
from stochepi.engines.native.structs import Floats

LEAPING, EXACT, FAST_PAIRS = map(int, Plan)
# Near a condition or among modest counts, a transition that fires fewer times than this goes jump by jump.
_HANDFUL = 4.0
# Halvings that bring the leap's clock close to that of a jump that may set off an event.
_SYNCHRONISING = 3


@inlined
def _add_arrivals(job: LeapJob, out: Floats) -> None:
    for node in range(nodes(job) if MIGRANTS() else 0):
        for migrant in range(MIGRANTS()):
            deliver_mean(job, node, migrant, job.rates[node * TRANSITIONS() + departure(migrant)], out)


@inlined
def _pool(values: Floats, a: int, b: int) -> None:
    values[a] = values[b] = values[a] + values[b]


@inlined
def _longest_for_node(job: LeapJob, node: int, t: float, step: float) -> float:
    """Sort a node's transitions by the sizes of its compartments, and return the step that it allows."""
    rates, leaping = job.rates + node * TRANSITIONS(), job.leaping + node * TRANSITIONS()
    exact, level = job.exact + node * TRANSITIONS(), job.level + node * STATES()
    drift, outflow, matters = job.below, job.above, job.marks
    copy(job.x + node * STATES(), level, STATES())
    copy(job.drift + node * STATES(), drift, STATES())
    for transition in range(TRANSITIONS()):
        exact[transition] = 1.0
    clear(matters, STATES())
    if PAIRS():
        choose_fast_pairs(job, node, t, step)
    for pair in range(PAIRS()):
        if work(job, node, pair)[FORTH] + work(job, node, pair)[BACK]:
            exact[job.pairs[4 * pair + 2]] = exact[job.pairs[4 * pair + 3]] = 0.0
            matters[job.pairs[4 * pair]] = matters[job.pairs[4 * pair + 1]] = 1.0
    outflows(rates, exact, outflow)
    for pair in range(PAIRS()):
        if not exact[job.pairs[4 * pair + 2]]:
            a, b = job.pairs[4 * pair], job.pairs[4 * pair + 1]
            _pool(level, a, b)
            _pool(drift, a, b)
            _pool(outflow, a, b)

    smallest_changed(level, job.low)
    for transition in range(TRANSITIONS()):
        leaping[transition] = exact[transition] if job.low[transition] >= job.few else 0.0
        exact[transition] -= leaping[transition]
        job.high[transition] = leaping[transition] * rates[transition]
    mark_changed(job.high, matters)
    mark_read(job.high, matters)
    contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
    damping(job.x + node * STATES(), contact, c, job.tables, t, leaping, job.damping)
    pace = 0.0
    for i in range(COMPARTMENTS()):
        if level[i] >= job.few:
            turnover = max(max(outflow[i], abs(drift[i])) / level[i], job.damping[i])
            own = turnover / job.reach if matters[i] else 0.0
        else:
            hazard = outflow[i] / max(level[i], 1.0)
            # Exact jumps must not fill a small compartment far past the point where it could leap.
            own = max(drift[i] / (4 * job.few), hazard / job.reach if matters[i] else 0.0)
        pace = max(pace, own * job.is_live[i])
    # Nor may the few pass through generations unseen by the leap. Their switching back and forth is harmless.
    for pair in range(PAIRS()):
        for side in range(2):
            outflow[job.pairs[4 * pair + side]] -= rates[job.pairs[4 * pair + 2 + side]]
    for i in range(COMPARTMENTS()):
        pace = max(pace, outflow[i] / level[i] if 0 < level[i] < job.few else 0.0)
    return 1 / pace


@inlined
def _finish_sorting(job: LeapJob, step: float, is_near: bool) -> float:
    """Make rare transitions exact where there are small counts. Returns the slowest fast pair's rate."""
    leaps, jumps, fast, slowest = 0, 0, 0, math.inf
    for node in range(nodes(job)):
        smallest_read(job.level + node * STATES(), job.low)
        # Splitting one chain of transitions between the two parts would shift a near-critical growth rate.
        has_jumps = False
        for cell in range(node * TRANSITIONS(), (node + 1) * TRANSITIONS()):
            has_jumps |= job.exact[cell] * job.rates[cell] > 0
        for transition in range(TRANSITIONS()):
            cell = node * TRANSITIONS() + transition
            rare = _HANDFUL if is_near or job.low[transition] < 10 * job.few else 0.0
            rare = job.few if has_jumps or job.low[transition] < job.few else rare
            if job.leaping[cell] and job.rates[cell] * step < rare:
                job.leaping[cell], job.exact[cell] = 0.0, 1.0
            leaps += job.leaping[cell] * job.rates[cell] > 0
            jumps += job.exact[cell] > 0
        for pair in range(PAIRS()):
            k = work(job, node, pair)[FORTH] + work(job, node, pair)[BACK]
            if k:
                fast, slowest = fast + 1, min(slowest, k)
    job.plan[LEAPING], job.plan[EXACT], job.plan[FAST_PAIRS] = leaps + fast, jumps, fast
    return slowest


@kernel
def _may_cross_threshold(job: LeapJob, step: float, by_jumps_too: bool) -> bool:
    """Whether a condition could change, or a rate jump, within the step, through what leaps."""
    spread, leapt = job.trial, job.marks
    clear(leapt, (whole(job) + 1) * STATES())
    for node in range(nodes(job)):
        rates = job.rates + node * TRANSITIONS()
        variances(rates, spread + node * STATES())
        for transition in range(TRANSITIONS()):
            job.high[transition] = rates[transition] * (1 - job.exact[node * TRANSITIONS() + transition])
        mark_changed(job.high, leapt + node * STATES())
        for migrant in range(MIGRANTS()):
            deliver_mean(job, node, migrant, job.high[departure(migrant)], leapt)
    _add_arrivals(job, spread)
    for i in range(0 if SINGLE() else COMPARTMENTS()):
        total = whole(job) * STATES() + i
        spread[total] = job.drift[total] = 0.0
        for node in range(nodes(job)):
            spread[total] += spread[node * STATES() + i]
            job.drift[total] += job.drift[node * STATES() + i]
            leapt[total] += leapt[node * STATES() + i]
    for row in range(whole(job) + 1):
        for i in range(COMPARTMENTS()):
            cell = row * STATES() + i
            radius = 1.5 * abs(job.drift[cell]) * step + 4 * math.sqrt(spread[cell] * step) + 1
            radius = radius if spread[cell] and (leapt[cell] or by_jumps_too) else 0.0
            job.below[i], job.above[i] = max(job.x[cell] - radius, 0.0), job.x[cell] + radius
        if row < nodes(job) and not rates_have_no_step(job.below, job.above, job.c + row * COEFFICIENTS()):
            return True
        for event in range(EVENTS()):
            if is_tested(job, event, row) and not is_settled(
                event, job.below, job.above, job.c + row * COEFFICIENTS()
            ):
                return True
    return False


@inlined
def plan_leap(job: LeapJob, t: float, longest: float) -> float:
    """Given `rates`, fill `leaping`, `exact` and `plan`, and return the step."""
    clear(job.drift, nodes(job) * STATES())
    for node in range(nodes(job)):
        drift = job.drift + node * STATES()
        net_change(job.rates + node * TRANSITIONS(), 1.0, drift, drift)
    _add_arrivals(job, job.drift)
    is_near, synchronised = False, 0
    while True:
        step = longest
        for node in range(nodes(job)):
            step = min(step, _longest_for_node(job, node, t, longest))
        # Equal steps to the next stop, rather than a sliver at the end.
        step = longest if step >= longest else longest / math.ceil(min(longest / step, 1e15))
        if _finish_sorting(job, step, is_near) * step < FAST:
            longest = step
        elif not ((EVENTS() or STEPS()) and job.plan[LEAPING]):
            return step
        elif _may_cross_threshold(job, step, False):
            longest, is_near = step / 2, True
        elif (
            EVENTS()
            and synchronised < _SYNCHRONISING
            and job.plan[EXACT]
            and _may_cross_threshold(job, step, True)
        ):
            longest, synchronised = step / 2, synchronised + 1
        else:
            return step
