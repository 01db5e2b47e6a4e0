"""Choosing a leap's length, and which transitions take part in it: partitioned tau-leaping.

A transition leaps unless it changes a small compartment; the others fire one jump at a time. The step is the
longest in which no large compartment turns over by more than `reach`. `step_limits` and
`thresholds` may shorten it. A *pace* is one over the longest step that something allows.

With strata, the linear transitions leap at any count if their jumps would be many: see `binomial_leap`.
"""

import math

from stochepi.compiler.native.jit import inlined
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.migration import add_arrivals
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, EVENTS, PAIRS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import clear, copy, nodes
from stochepi.engines.tau_leap.fast_pairs import FAST, NOISE, choose_fast_pairs, speed, work
from stochepi.engines.tau_leap.job import BINOMIAL, EXACT, FAST_PAIRS, LEAPING, TauLeapJob
from stochepi.engines.tau_leap.step_limits import (
    is_binomial,
    is_curved_in_time,
    pace_of_fast_pairs,
    pace_of_small_counts,
)
from stochepi.engines.tau_leap.thresholds import AT_BEND, AT_THRESHOLD, IN_MORE_NODES, look_ahead

# Near a condition or among modest counts, a transition that fires fewer times than this goes jump by jump.
_HANDFUL = 4.0
# Taking jumps and leaps in turn is less accurate than leaping alone, so it needs a faster pace.
_SPLIT = 1.6
# The pace is this much faster where a rate bends, or where a jump may change a condition.
_CAREFUL = 8.0
# Small counts that leap need a faster pace, to keep a lone case's chance of dying out within the tolerance.
_BINOMIAL_CARE = 1.3


@inlined
def _pool(values: Floats, a: int, b: int) -> None:
    values[a] = values[b] = values[a] + values[b]


@inlined
def _always_leaps(job: TauLeapJob, node: int, transition: int) -> bool:
    return is_binomial(job) and job.is_linear[transition] > 0 and job.is_near[node] == 0


@inlined
def _saves_many_jumps(job: TauLeapJob, step: float) -> bool:
    """Whether the linear transitions that are rare enough to go jump by jump fire `few` times in all."""
    jumps = 0.0
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            firings = job.rates[node * TRANSITIONS() + transition] * step * job.is_linear[transition]
            jumps += firings if firings < job.few else 0.0
    return bool(jumps >= job.few)


@inlined
def _sort_node(job: TauLeapJob, node: int, t: float) -> float:
    """Sort a node's transitions by the sizes of its compartments, and return the pace of the large ones."""
    rates, leaping = job.rates + node * TRANSITIONS(), job.leaping + node * TRANSITIONS()
    exact, level = job.exact + node * TRANSITIONS(), job.level + node * STATES()
    drift, outflow, turnover = job.below, job.above, 0.0
    copy(job.x + node * STATES(), level, STATES())
    copy(job.drift + node * STATES(), drift, STATES())
    for transition in range(TRANSITIONS()):
        exact[transition] = 1.0
    for pair in range(PAIRS()):
        if speed(job, node, pair):
            exact[job.pairs[4 * pair + 2]] = exact[job.pairs[4 * pair + 3]] = 0.0
    model.outflows(rates, exact, outflow)
    for pair in range(PAIRS()):
        if speed(job, node, pair):
            a, b = job.pairs[4 * pair], job.pairs[4 * pair + 1]
            turnover = max(turnover, work(job, node, pair)[NOISE] / 2)
            _pool(level, a, b)
            _pool(drift, a, b)
            _pool(outflow, a, b)

    model.smallest_changed(level, job.low)
    for transition in range(TRANSITIONS()):
        can_leap = job.low[transition] >= job.few or _always_leaps(job, node, transition)
        leaping[transition] = exact[transition] if can_leap else 0.0
        exact[transition] -= leaping[transition]
    contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
    model.damping(job.x + node * STATES(), contact, c, job.tables, t, leaping, job.damping)
    if model.CAPPED():
        # The last few free beds are a small count too, though no compartment holds them.
        model.firings_left(job.x + node * STATES(), contact, c, job.tables, t, job.low)
        for transition in range(TRANSITIONS()):
            is_spent = job.low[transition] < job.few or rates[transition] == 0
            if leaping[transition] and is_spent and not _always_leaps(job, node, transition):
                leaping[transition], exact[transition] = 0.0, 1.0
    for i in range(STATES()):
        if job.is_live[i] and level[i] >= job.few:
            turnover = max(turnover, max(max(outflow[i], abs(drift[i])) / level[i], job.damping[i]))
    return turnover / job.reach


@inlined
def _sort(job: TauLeapJob, t: float, step: float) -> float:
    if PAIRS():
        choose_fast_pairs(job, t, step)
    pace = job.least_pace
    for node in range(nodes(job)):
        pace = max(pace, _sort_node(job, node, t))
    return pace


@inlined
def _make_rare_exact(job: TauLeapJob, step: float, is_near: bool) -> float:
    """Make rare transitions exact where there are small counts. Returns the slowest fast pair's rate."""
    leaps, jumps, fast, slowest = 0, 0, 0, math.inf
    for node in range(nodes(job)):
        is_set_apart = is_binomial(job) and job.is_near[node] > 0
        if is_set_apart or not (model.ALL_LINEAR() and is_binomial(job)):
            model.smallest_read(job.level + node * STATES(), job.low)
        # Splitting one chain of transitions between the two parts would shift a near-critical growth rate.
        has_jumps = False
        for cell in range(node * TRANSITIONS(), (node + 1) * TRANSITIONS()):
            has_jumps |= job.exact[cell] * job.rates[cell] > 0
        for transition in range(TRANSITIONS()):
            cell = node * TRANSITIONS() + transition
            rare = _HANDFUL if is_near or job.low[transition] < 10 * job.few else 0.0
            rare = job.few if has_jumps or job.low[transition] < job.few else rare
            # A shorter step would cost every node more than these jumps cost one.
            rare = 10 * job.few if is_set_apart else rare
            rare = 0.0 if _always_leaps(job, node, transition) else rare
            if job.leaping[cell] and job.rates[cell] * step < rare:
                job.leaping[cell], job.exact[cell] = 0.0, 1.0
            leaps += job.leaping[cell] * job.rates[cell] > 0
            jumps += job.exact[cell] > 0
        for pair in range(PAIRS()):
            if speed(job, node, pair):
                fast, slowest = fast + 1, min(slowest, speed(job, node, pair))
    job.plan[LEAPING], job.plan[EXACT], job.plan[FAST_PAIRS] = leaps + fast, jumps, fast
    return slowest


@inlined
def _pace_with_small_counts(job: TauLeapJob, t: float, pace: float) -> float:
    pace *= _SPLIT if job.plan[EXACT] else 1.0
    care = _BINOMIAL_CARE if is_binomial(job) else 1.0
    for node in range(nodes(job)):
        pace = max(pace, care * pace_of_small_counts(job, node, t))
    if PAIRS() and job.plan[FAST_PAIRS] and job.plan[EXACT]:
        pace = max(pace, pace_of_fast_pairs(job))
    return pace


@inlined
def plan_leap(job: TauLeapJob, t: float, longest: float) -> float:
    """Given `rates`, fill `leaping`, `exact` and `plan`, and return the step."""
    clear(job.drift, nodes(job) * STATES())
    for node in range(nodes(job)):
        drift = job.drift + node * STATES()
        model.net_change(job.rates + node * TRANSITIONS(), 1.0, drift, drift)
    add_arrivals(job, job.rates, 1.0, job.drift)
    step, pace, is_sorted, is_near = longest, 0.0, False, False
    job.plan[BINOMIAL] = model.BINOMIAL_LEAPS()
    clear(job.is_near, nodes(job) * model.BINOMIAL_LEAPS())
    while True:
        if not is_sorted:
            pace = _sort(job, t, step)
            step = min(step, 1 / pace)
        # Equal steps to the next stop, rather than a sliver at the end.
        step = longest if step >= longest else longest / math.ceil(min(longest / step, 1e15) - 1e-6)
        if is_binomial(job) and not _saves_many_jumps(job, step):
            job.plan[BINOMIAL], step, is_sorted, is_near = 0, longest, False, False
            continue
        slowest = _make_rare_exact(job, step, is_near)
        is_sorted = not slowest * step < FAST
        if not is_sorted:
            continue
        if not job.plan[LEAPING] or step <= 1e-15 * longest:
            return step
        needed = _pace_with_small_counts(job, t, pace) if job.plan[EXACT] or is_binomial(job) else pace
        if step * needed > 1.001:
            step = 1 / needed
            continue
        has_thresholds = EVENTS() or model.STEPS() or model.BENDS() or model.STEEP_RATES()
        ahead = look_ahead(job, t, step, pace) if has_thresholds else 0
        if ahead == IN_MORE_NODES:
            is_sorted = False
            continue
        if ahead == AT_THRESHOLD:
            is_near = True
        elif not (
            (ahead == AT_BEND and step * pace * _CAREFUL > 1)
            or (model.SMOOTH() and is_curved_in_time(job, t, step))
        ):
            return step
        step /= 2
