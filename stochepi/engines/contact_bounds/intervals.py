"""Bounds on every node's contact terms, cheap enough to keep on a dense network and with many labels.

An engine gives each count a fluctuation interval, as in RSSA. Each step below assumes only that the one
before stays in its interval, so most changes go no further than the next.

    counts  ->  (commuting) people at each place  ->  prevalence  ->  exposure  ->  (blocks) contact terms

Where `mixing` has premultiplied the two sums, a count is its own prevalence.

On a dense network, a few cases would move the tiny sums of all distant nodes by a large share. So there every
interval has a *least room*, which is a small part of the mean prevalence over all nodes.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel, separate
from stochepi.compiler.native.structs import Floats
from stochepi.engines.contact_bounds.job import (
    FAMILY_CELLS,
    HIGH,
    LARGEST_LEAST_ROOM,
    LEAST_ROOM,
    LOW,
    PEOPLE,
    SIZE,
    ContactBoundsJob,
)
from stochepi.engines.contact_bounds.model import LINEAR
from stochepi.engines.contact_bounds.sums import (
    EXPOSURE,
    PRESENCE,
    carried_ends,
    make_room,
    push,
    read_sum,
    sum_afresh,
    sum_ends,
    term_ends,
    width,
)
from stochepi.engines.shared import model
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.label_mixing import bound_labels
from stochepi.engines.shared.mixing import find_contacts, has_visitors, scale_at, weight
from stochepi.engines.shared.model import BLOCKS, COEFFICIENTS, CONTACTS, group_of
from stochepi.engines.shared.runs import clear, nodes, whole

# On a dense network, deriving a term's bounds afresh costs as much as passing on this many places' changes.
_PLACES_FOR_A_REBUILD = 50
# Once the least room has shrunk by this factor, the intervals that still have the old one are replaced.
_OUTDATED = 0.125


@inlined
def moving_counts() -> int:
    """How many of a node's counts a jump can change."""
    return CONTACTS() if model.FIXED_DIVISOR() or not CONTACTS() else width(PRESENCE)


@inlined
def count_ends(job: ContactBoundsJob, node: int, side: int) -> Floats:
    return term_ends(job, PRESENCE, node, side * width(PRESENCE))


@inlined
def contact_ends(job: ContactBoundsJob, node: int, side: int) -> Floats:
    return job.contact_bounds + (2 * node + side) * CONTACTS()


@inlined
def _has_least_room(job: ContactBoundsJob) -> bool:
    """Any other rate might be large for the least trace of contact, as `contact(I) > 0` is."""
    return LINEAR() != 0 and job.stride != 0


@inlined
def _family(job: ContactBoundsJob, term: int) -> Floats:
    return job.families + FAMILY_CELLS * job.family_of[term]


@inlined
def _set_least_room(family: Floats) -> None:
    people = max(family[PEOPLE], 0.0)
    family[LEAST_ROOM] = min(people / 2, math.sqrt(people)) / family[SIZE] if family[SIZE] > 0 else 0.0
    family[LARGEST_LEAST_ROOM] = max(family[LARGEST_LEAST_ROOM], family[LEAST_ROOM])


@kernel
def _highest_visiting_prevalence(job: ContactBoundsJob, place: int, term: int) -> float:
    """A mixture of people is never more infected than the most infected of their homes."""
    highest, group = 0.0, CONTACTS() + group_of(term)
    job.is_unsteady[place] = 1
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        below = carried_ends(
            job, PRESENCE, job.in_index[edge], 0, weight(job.in_base, job.in_slope, edge, 1.0)
        )
        above = below + width(PRESENCE)
        if above[term] > 0 and (model.FIXED_DIVISOR() or above[group] > 0):
            highest = max(highest, above[term] / below[group])
    return highest


@inlined
def _prevalence_bound(job: ContactBoundsJob, place: int, term: int, side: int) -> float:
    below = sum_ends(job, PRESENCE, place, 0) if has_visitors(job) else count_ends(job, place, LOW)
    above, group = below + width(PRESENCE), CONTACTS() + group_of(term)
    if side == LOW:
        return float(max(below[term], 0.0) / above[group]) if below[group] > 0 else 0.0
    bound = float(above[term] / below[group]) if below[group] > 0 else 0.0
    # A place with few residents may be all but empty at one end of the window and not at the other.
    if model.SCALED() and has_visitors(job) and 2 * below[group] < above[group]:
        return min(_highest_visiting_prevalence(job, place, term), bound if below[group] > 0 else math.inf)
    return bound


@inlined
def _make_room_at_place(job: ContactBoundsJob, place: int, counted: int) -> None:
    if counted < CONTACTS():
        size = sum_ends(job, PRESENCE, place, CONTACTS() + group_of(counted))[0]
        make_room(job, PRESENCE, place, counted, job.place_margin, _family(job, counted)[LEAST_ROOM] * size)
    else:
        make_room(job, PRESENCE, place, counted, 0.0 if model.FIXED_DIVISOR() else job.place_margin / 4, 0.0)


@inlined
def _make_room_for_exposure(job: ContactBoundsJob, node: int, term: int) -> None:
    least = _family(job, term)[LEAST_ROOM] * job.heaviest_weights[node]
    make_room(job, EXPOSURE, node, term, job.exposure_margin, least)


@inlined
def _disturb(job: ContactBoundsJob, node: int) -> None:
    if not job.is_disturbed[node]:
        job.disturbed[0] += 1
        job.is_disturbed[node], job.disturbed[job.disturbed[0]] = 1, node


@inlined
def _bound_terms(job: ContactBoundsJob, node: int) -> None:
    for side in range(2):
        ends, exposures = contact_ends(job, node, side), sum_ends(job, EXPOSURE, node, side * CONTACTS())
        for term in range(CONTACTS()):
            ends[term] = 0.0 if exposures[term] < 0 else exposures[term]
        if BLOCKS():
            bound_labels(job, ends, job.c + node * COEFFICIENTS(), side)


@inlined
def count_disturbed(job: ContactBoundsJob) -> int:
    """The nodes whose `contact_bounds` are out of date."""
    return int(job.disturbed[0]) if CONTACTS() else 0


@inlined
def next_disturbed(job: ContactBoundsJob) -> int:
    """Bring one of those up to date, and return it."""
    node = int(job.disturbed[job.disturbed[0]])
    job.disturbed[0] -= 1
    job.is_disturbed[node] = 0
    _bound_terms(job, node)
    return node


@kernel
def _derive_intervals(job: ContactBoundsJob) -> None:
    """From those of the counts alone."""
    clear(job.families, FAMILY_CELLS * CONTACTS())
    for term in range(CONTACTS() if _has_least_room(job) else 0):
        family, people, size = _family(job, term), 0.0, 0.0
        for node in range(nodes(job)):
            people += count_ends(job, node, HIGH)[term]
            size += count_ends(job, node, HIGH)[CONTACTS() + group_of(term)]
        family[PEOPLE], family[SIZE], family[LARGEST_LEAST_ROOM] = (
            family[PEOPLE] + people,
            family[SIZE] + size,
            0,
        )
        _set_least_room(family)
    if has_visitors(job):
        sum_afresh(job, PRESENCE)
    for place in range(nodes(job)):
        job.is_unsteady[place] = 0
        # The sizes first, since they measure the least room.
        for k in range(width(PRESENCE) if has_visitors(job) else 0):
            _make_room_at_place(job, place, width(PRESENCE) - 1 - k)
        for term in range(CONTACTS()):
            for side in range(2):
                term_ends(job, EXPOSURE, place, term)[side * CONTACTS()] = _prevalence_bound(
                    job, place, term, side
                )
    sum_afresh(job, EXPOSURE)
    for node in range(nodes(job)):
        first, end = job.out_start[node], job.out_start[node + 1]
        job.heaviest_weights[node] = (
            max(weight(job.out_base, job.out_slope, first, 1.0), 0.0) if first < end else 0.0
        )
        for term in range(CONTACTS()):
            _make_room_for_exposure(job, node, term)
    # Often enough that rounding cannot build up in the running sums, rarely enough to cost nothing.
    job.pushes_left[0] = 1000 * CONTACTS() * (job.in_start[nodes(job)] + nodes(job))


@kernel
def bound_contacts(job: ContactBoundsJob) -> None:
    """Fill `contact_bounds` for a new window or state, given `count_intervals`."""
    scale_at(job, job.c, job.clock[NOW])
    if model.WEIGHTED() or BLOCKS():
        # It reports any multiplier or scale that is negative.
        find_contacts(job, job.x, job.clock[NOW])
    model.scale_bounds(job.c + whole(job) * COEFFICIENTS(), job.scale_bounds, job.scale_bounds + 1)
    _derive_intervals(job)
    for node in range(nodes(job)):
        _bound_terms(job, node)


@separate
def _review_place(job: ContactBoundsJob, place: int, term: int) -> None:
    low, high = _prevalence_bound(job, place, term, LOW), _prevalence_bound(job, place, term, HIGH)
    ends, listed = term_ends(job, EXPOSURE, place, term), job.out_of_room + nodes(job)
    if low == ends[0] and high == ends[CONTACTS()]:
        return
    for k in range(push(job, EXPOSURE, place, term, low, high, listed)):
        read_sum(job, EXPOSURE, listed[k], term)
        _make_room_for_exposure(job, listed[k], term)
        _disturb(job, listed[k])


@inlined
def _pass_on(job: ContactBoundsJob, node: int, counted: int, low: float, high: float) -> bool:
    """Returns False if it is quicker to derive all the intervals afresh."""
    places, job.out_of_room[0] = 1, node
    if has_visitors(job):
        places = push(job, PRESENCE, node, counted, low, high, job.out_of_room)
    else:
        count_ends(job, node, LOW)[counted], count_ends(job, node, HIGH)[counted] = low, high
    if job.pushes_left[0] < 0 or (job.stride and places > _PLACES_FOR_A_REBUILD * CONTACTS()):
        return False
    for k in range(places):
        place = job.out_of_room[k]
        if has_visitors(job):
            read_sum(job, PRESENCE, place, counted)
            _make_room_at_place(job, place, counted)
        if counted < CONTACTS():
            _review_place(job, place, counted)
            continue
        for term in range(CONTACTS()):
            if CONTACTS() + group_of(term) == counted:
                _review_place(job, place, term)
    return True


@separate
def move_count(job: ContactBoundsJob, node: int, counted: int, low: float, high: float) -> None:
    """Give a count a new interval. The caller then sees to each `next_disturbed`."""
    if counted < CONTACTS() and _has_least_room(job):
        family = _family(job, counted)
        family[PEOPLE] += high - count_ends(job, node, HIGH)[counted]
        _set_least_room(family)
        if family[LEAST_ROOM] < _OUTDATED * family[LARGEST_LEAST_ROOM]:
            job.pushes_left[0] = -1
    if not _pass_on(job, node, counted, low, high):
        _derive_intervals(job)
        for each in range(nodes(job)):
            _disturb(job, each)
