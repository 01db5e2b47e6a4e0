"""Bounds on every node's contact terms, cheap enough to keep on a dense network.

Each count has a fluctuation interval, as in RSSA, and its neighbours' bounds assume only that it stays
inside. So a jump touches no neighbour until a count leaves its interval. With commuters, each place's
prevalence has an interval too.

    count intervals  ->  (commuting) sums at each place  ->  prevalence intervals  ->  contact bounds

Where `mixing` has premultiplied the two stages, the counts' intervals lead straight to the contact bounds.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.metapopulation.rate_tree import leaf, set_weight, sum_tree
from stochepi.engines.shared import model
from stochepi.engines.shared.job import NEXT_CANDIDATE, NOW, Fault
from stochepi.engines.shared.mixing import (
    find_contacts,
    find_rates,
    has_visitors,
    head_count,
    multiply,
    scale_at,
    weight,
)
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.node_runs import check_all_rates
from stochepi.engines.shared.runs import nodes, report, whole
from stochepi.engines.shared.streams import uniform

LOW, HIGH = 0, 1
# A node's weight in the tree is above its rate by this much when set, and is reset once too far above.
_HEADROOM, _TOO_LOOSE = 1.06, 0.88
# A running sum that falls by this factor has lost its digits, and is summed afresh.
_CANCELLED = 1e-4
# On a dense network, deriving every bound afresh costs about as much as passing on this many places' changes.
_PLACES_FOR_A_REBUILD = 16


@inlined
def counts_cell(node: int, side: int, term: int) -> int:
    return (2 * node + side) * (CONTACTS() + 1) + term


@inlined
def terms_cell(node: int, side: int, term: int) -> int:
    return (2 * node + side) * CONTACTS() + term


@inlined
def weight_bound(job: MetapopulationJob, base: Floats, slope: Floats, edge: int, side: int) -> float:
    end = side if not model.SCALED() or slope[edge] >= 0 else 1 - side
    return max(weight(base, slope, edge, job.scale_bounds[end]), 0.0) if model.SCALED() else float(base[edge])


@inlined
def bound_rates(job: MetapopulationJob, node: int, contact: Floats) -> None:
    """Fill `low` and `high`, given the lower then the upper bounds on the node's contact terms."""
    c = job.c + node * COEFFICIENTS()
    model.rate_bounds(job.x + node * STATES(), contact, contact + CONTACTS(), c, job.low, job.high)


@kernel
def _diagnose(job: MetapopulationJob, node: int) -> None:
    t = job.clock[NOW]
    find_rates(job, job.x, t, job.rates)
    if check_all_rates(job, job.rates, job.x, t):
        report(job, Fault.UNBOUNDED_RATE.value, 0, node, t, 0.0, job.x + node * STATES())


@inlined
def _node_bound(job: MetapopulationJob, node: int) -> float:
    bound_rates(job, node, job.contact_bounds + terms_cell(node, LOW, 0))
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
def _each(job: MetapopulationJob, node: int, side: int, term: int) -> float:
    """A bound on what each person in a term counts for."""
    if not model.WEIGHTED() or term == CONTACTS():
        return 1.0
    return max(model.contact_weight_bound(2 * term + side, job.c + node * COEFFICIENTS()), 0.0)


@inlined
def _set_count_interval(job: MetapopulationJob, node: int, term: int) -> None:
    count = head_count(job, job.x, node, term)
    if term < CONTACTS():
        room = job.margin * count + min(count, 1.0)
    else:
        room = 0.0 if model.FIXED_DIVISOR() else job.margin * count / 4
    least = max(count - room, min(count, 1.0))
    # In an empty node, room for anybody would leave its prevalence unbounded.
    if model.LEAPING() and term < CONTACTS() and head_count(job, job.x, node, CONTACTS()) > 0:
        expected = job.expected_moves[node * CONTACTS() + term]
        room, least = max(room, expected), max(min(least, count - expected), 0.0)
    job.count_intervals[counts_cell(node, LOW, term)] = least * _each(job, node, LOW, term)
    job.count_intervals[counts_cell(node, HIGH, term)] = (count + room) * _each(job, node, HIGH, term)


@kernel
def _sum_place(job: MetapopulationJob, place: int, side: int, term: int) -> None:
    people = 0.0
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        count = job.count_intervals[counts_cell(job.in_index[edge], side, term)]
        people += weight_bound(job, job.in_base, job.in_slope, edge, side) * count
    job.place_bounds[counts_cell(place, side, term)] = people


@kernel
def _sum_contact(job: MetapopulationJob, node: int, side: int, term: int) -> None:
    exposure = 0.0
    for edge in range(job.out_start[node], job.out_start[node + 1]):
        share = job.prevalence_intervals[terms_cell(job.out_index[edge], side, term)]
        exposure += weight_bound(job, job.out_base, job.out_slope, edge, side) * share
    job.contact_bounds[terms_cell(node, side, term)] = exposure


@kernel
def _sum_densely(job: MetapopulationJob, matrix: Floats, given: Floats, sums: Floats, terms: int) -> None:
    """`_sum_place` or `_sum_contact` for every node, side and term."""
    for cell in range(2 * terms):
        for node in range(nodes(job)):
            job.factors[cell * job.stride + node] = given[2 * terms * node + cell]
    multiply(job, matrix, 2 * terms)
    for cell in range(2 * terms):
        side = cell // terms
        for node in range(nodes(job)):
            total = job.products[cell * job.stride + node]
            if model.SCALED():
                total *= max(job.scale_bounds[side], 0.0)
                total += (
                    weight_bound(job, job.own_base, job.own_slope, node, side)
                    * given[2 * terms * node + cell]
                )
            sums[2 * terms * node + cell] = total


@kernel
def _highest_visiting_prevalence(job: MetapopulationJob, place: int, term: int) -> float:
    """A mixture of people is never more infected than the most infected of their homes."""
    highest = 0.0
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        count = job.count_intervals[counts_cell(job.in_index[edge], HIGH, term)]
        if count > 0:
            size = job.count_intervals[counts_cell(job.in_index[edge], LOW, CONTACTS())]
            highest = max(highest, count / size)
    return highest


@inlined
def _prevalence_bound(job: MetapopulationJob, place: int, side: int, term: int) -> float:
    sums = job.place_bounds if has_visitors(job) else job.count_intervals
    size = sums[counts_cell(place, 1 - side, CONTACTS())]
    bound = float(sums[counts_cell(place, side, term)] / size) if size > 0 else 0.0
    # A place with few residents may be all but empty at one end of the window and not at the other.
    if has_visitors(job) and side == HIGH and 2 * size < sums[counts_cell(place, HIGH, CONTACTS())]:
        return min(_highest_visiting_prevalence(job, place, term), bound if size > 0 else math.inf)
    return bound


@inlined
def _set_prevalence_interval(job: MetapopulationJob, place: int, side: int, term: int) -> None:
    room = 1 + (2 * side - 1) * job.margin if has_visitors(job) else 1.0
    job.prevalence_intervals[terms_cell(place, side, term)] = room * _prevalence_bound(job, place, side, term)


@kernel
def _propagate_prevalence(job: MetapopulationJob, place: int, term: int) -> None:
    for side in range(2):
        change = -job.prevalence_intervals[terms_cell(place, side, term)]
        _set_prevalence_interval(job, place, side, term)
        change += job.prevalence_intervals[terms_cell(place, side, term)]
        for edge in range(job.in_start[place], job.in_start[place + 1]):
            cell = terms_cell(job.in_index[edge], side, term)
            before = job.contact_bounds[cell]
            job.contact_bounds[cell] += weight_bound(job, job.in_base, job.in_slope, edge, side) * change
            if job.contact_bounds[cell] < _CANCELLED * before:
                _sum_contact(job, job.in_index[edge], side, term)
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        update_node(job, job.in_index[edge])
    job.pushes_left[0] -= job.in_start[place + 1] - job.in_start[place]


@inlined
def _review_place(job: MetapopulationJob, place: int, counted: int) -> None:
    """After the bounds on one of a place's counts have moved. Its size bears on every term."""
    for term in range(CONTACTS()):
        if counted == term or counted == CONTACTS():
            low, high = _prevalence_bound(job, place, LOW, term), _prevalence_bound(job, place, HIGH, term)
            top = job.prevalence_intervals[terms_cell(place, HIGH, term)]
            inside = low >= job.prevalence_intervals[terms_cell(place, LOW, term)] and top / 2 <= high <= top
            if not (has_visitors(job) and inside):
                _propagate_prevalence(job, place, term)


@kernel
def _move_interval(job: MetapopulationJob, node: int, term: int) -> None:
    low = job.count_intervals[counts_cell(node, LOW, term)]
    high = job.count_intervals[counts_cell(node, HIGH, term)]
    _set_count_interval(job, node, term)
    if not has_visitors(job):
        _review_place(job, node, term)
        return
    for side in range(2):
        change = job.count_intervals[counts_cell(node, side, term)] - (high if side else low)
        for edge in range(job.out_start[node], job.out_start[node + 1]):
            cell = counts_cell(job.out_index[edge], side, term)
            before = job.place_bounds[cell]
            job.place_bounds[cell] += weight_bound(job, job.out_base, job.out_slope, edge, side) * change
            if job.place_bounds[cell] < _CANCELLED * before:
                _sum_place(job, job.out_index[edge], side, term)
    pushes = job.pushes_left[0]
    for edge in range(job.out_start[node], job.out_start[node + 1]):
        _review_place(job, job.out_index[edge], term)
        if job.stride and pushes - job.pushes_left[0] > _PLACES_FOR_A_REBUILD * nodes(job):
            job.pushes_left[0] = -1
            return


@inlined
def _bound_contacts(job: MetapopulationJob) -> None:
    scale_at(job, job.c, job.clock[NOW])
    if model.WEIGHTED():
        # It reports any multiplier that is negative.
        find_contacts(job, job.x, job.clock[NOW])
    model.scale_bounds(job.c + whole(job) * COEFFICIENTS(), job.scale_bounds, job.scale_bounds + 1)
    for node in range(nodes(job)):
        for term in range(CONTACTS() + 1):
            _set_count_interval(job, node, term)
    if job.stride and has_visitors(job):
        _sum_densely(job, job.presence, job.count_intervals, job.place_bounds, CONTACTS() + 1)
    for place in range(nodes(job)):
        for cell in range(2 * (CONTACTS() + 1) if has_visitors(job) and not job.stride else 0):
            _sum_place(job, place, cell % 2, cell // 2)
        for cell in range(2 * CONTACTS()):
            _set_prevalence_interval(job, place, cell % 2, cell // 2)
    if job.stride:
        _sum_densely(job, job.exposure, job.prevalence_intervals, job.contact_bounds, CONTACTS())
    for node in range(0 if job.stride else nodes(job)):
        for cell in range(2 * CONTACTS()):
            _sum_contact(job, node, cell % 2, cell // 2)
    # Often enough that rounding cannot build up in the running sums, rarely enough to cost nothing.
    job.pushes_left[0] = 1000 * (job.in_start[nodes(job)] + nodes(job))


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
        _bound_contacts(job)
    weigh_nodes(job)


@inlined
def state_changed(job: MetapopulationJob, node: int) -> None:
    for term in range(CONTACTS() if model.FIXED_DIVISOR() or not CONTACTS() else CONTACTS() + 1):
        count = head_count(job, job.x, node, term)
        interval = job.count_intervals + counts_cell(node, LOW, term)
        low, high = count * _each(job, node, LOW, term), count * _each(job, node, HIGH, term)
        if (low < interval[0]) | (high > interval[CONTACTS() + 1]):
            _move_interval(job, node, term)
            if job.pushes_left[0] < 0:
                rebuild(job)
    update_node(job, node)
