"""Bounds on a node's rates, from its own state and the bounds on its contact terms.

Each count that contact() reads has a fluctuation interval, so a jump touches no other node until a count
leaves its interval. `contact_bounds` then passes the change on.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.contact_bounds.intervals import (
    bound_contacts,
    contact_ends,
    count_disturbed,
    count_ends,
    move_count,
    moving_counts,
    next_disturbed,
)
from stochepi.engines.contact_bounds.job import HIGH, LOW
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.metapopulation.rate_tree import leaf, set_weight, sum_tree
from stochepi.engines.shared import model
from stochepi.engines.shared.job import NEXT_CANDIDATE, NOW, Fault
from stochepi.engines.shared.mixing import find_rates, head_count
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, GROUPS, STATES, TRANSITIONS, first_member
from stochepi.engines.shared.node_runs import check_all_rates
from stochepi.engines.shared.runs import nodes, report
from stochepi.engines.shared.streams import uniform

# A node's weight in the tree is above its rate by this much when set, and is reset once too far above.
_HEADROOM, _TOO_LOOSE = 1.06, 0.88


@inlined
def bound_rates(job: MetapopulationJob, node: int) -> None:
    """Fill `low` and `high`."""
    below, above = contact_ends(job, node, LOW), contact_ends(job, node, HIGH)
    model.rate_bounds(job.x + node * STATES(), below, above, job.c + node * COEFFICIENTS(), job.low, job.high)


@kernel
def _diagnose(job: MetapopulationJob, node: int) -> None:
    t = job.clock[NOW]
    find_rates(job, job.x, t, job.rates)
    if check_all_rates(job, job.rates, job.x, t):
        report(job, Fault.UNBOUNDED_RATE.value, 0, node, t, 0.0, job.x + node * STATES())


@inlined
def _node_bound(job: MetapopulationJob, node: int) -> float:
    bound_rates(job, node)
    total, least = 0.0, 0.0
    for transition in range(TRANSITIONS()):
        high = job.high[transition]
        total += high * job.exact[node * TRANSITIONS() + transition] if model.LEAPING() else high
        least = high if high < least else least
    if least >= 0 and total < math.inf:
        return total
    _diagnose(job, node)
    return 0.0


@inlined
def update_node(job: MetapopulationJob, node: int) -> None:
    bound = _node_bound(job, node)
    if model.SINGLE():
        job.tree[0] = bound
    elif not _TOO_LOOSE * job.tree[leaf(job, node)] <= bound <= job.tree[leaf(job, node)]:
        set_weight(job, node, _HEADROOM * bound)


@inlined
def _each(job: MetapopulationJob, node: int, side: int, member: int) -> float:
    """A bound on what a person in a term counts for."""
    return max(model.contact_weight_bound(2 * member + side, job.c + node * COEFFICIENTS()), 0.0)


@inlined
def _count_bound(job: MetapopulationJob, node: int, side: int, counted: int) -> float:
    """In this state, over the window."""
    if not model.WEIGHTED() or counted >= CONTACTS():
        return head_count(job, job.x, node, counted)
    people = 0.0
    for member in range(first_member(counted), first_member(counted + 1)):
        people += job.x[node * STATES() + model.member_compartment(member)] * _each(job, node, side, member)
    return people


@inlined
def _interval_end(job: MetapopulationJob, node: int, side: int, counted: int) -> float:
    heads, bound = head_count(job, job.x, node, counted), _count_bound(job, node, side, counted)
    margin, more = 0.0 if model.FIXED_DIVISOR() else job.margin / 4, 0.0
    if counted < CONTACTS():
        margin, more = job.margin, min(heads, 1.0)
    least = max(heads - margin * heads - more, min(heads, 1.0))
    # In an empty group, room for anybody would leave its prevalence unbounded.
    if model.LEAPING() and counted < CONTACTS():
        size = head_count(job, job.x, node, CONTACTS() + model.group_of(counted))
        if size > 0:
            expected = job.expected_moves[node * CONTACTS() + counted]
            more, least = max(more, expected - margin * heads), max(min(least, heads - expected), 0.0)
    if side == LOW:
        return bound * (least / heads) if heads > 0 else 0.0
    if model.WEIGHTED() and counted < CONTACTS():
        heaviest = 0.0
        for member in range(first_member(counted), first_member(counted + 1)):
            heaviest = max(heaviest, _each(job, node, HIGH, member))
        more *= heaviest
    return bound + margin * bound + more


@kernel
def weigh_nodes(job: MetapopulationJob) -> None:
    """Fill the tree afresh, from the bounds on the contact terms as they stand."""
    job.clock[NEXT_CANDIDATE], job.next_share[0] = math.nan, uniform(job)
    for node in range(nodes(job)):
        job.tree[leaf(job, node)] = _HEADROOM * _node_bound(job, node)
    sum_tree(job)


@kernel
def rebuild(job: MetapopulationJob) -> None:
    """Derive every bound from the state alone."""
    if model.SINGLE():
        job.clock[NEXT_CANDIDATE] = math.nan
        update_node(job, 0)
        return
    if CONTACTS():
        for node in range(nodes(job)):
            for counted in range(CONTACTS() + GROUPS()):
                count_ends(job, node, LOW)[counted] = _interval_end(job, node, LOW, counted)
                count_ends(job, node, HIGH)[counted] = _interval_end(job, node, HIGH, counted)
        bound_contacts(job)
    weigh_nodes(job)


@inlined
def _has_left(job: MetapopulationJob, node: int, counted: int) -> bool:
    is_below = _count_bound(job, node, LOW, counted) < count_ends(job, node, LOW)[counted]
    return bool(is_below | (_count_bound(job, node, HIGH, counted) > count_ends(job, node, HIGH)[counted]))


@kernel
def _move_intervals(job: MetapopulationJob, node: int) -> None:
    for counted in range(moving_counts()):
        if _has_left(job, node, counted):
            low, high = _interval_end(job, node, LOW, counted), _interval_end(job, node, HIGH, counted)
            move_count(job, node, counted, low, high)
    for _ in range(count_disturbed(job)):
        update_node(job, next_disturbed(job))


@inlined
def state_changed(job: MetapopulationJob, node: int) -> None:
    has_left = False
    for counted in range(moving_counts()):
        has_left |= _has_left(job, node, counted)
    if has_left:
        _move_intervals(job, node)
    update_node(job, node)
