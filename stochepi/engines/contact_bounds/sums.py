"""Sums over a network's edges of bounds that seldom move.

Each sum has an interval, and keeps only how much room is left in it on either side. So a change in one of its
terms costs two multiplications, and nothing more until the room is spent.

Most edges of a network of commuters are very light. They carry a looser interval, which moves less often
still.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats, Indices
from stochepi.engines.contact_bounds.job import HIGH, LOW, ContactBoundsJob
from stochepi.engines.contact_bounds.model import LINEAR
from stochepi.engines.shared import model
from stochepi.engines.shared.mixing import multiply, weight
from stochepi.engines.shared.model import CONTACTS, GROUPS
from stochepi.engines.shared.runs import copy, nodes

# The two sums: of the people present at each place, and of the prevalence to which each node is exposed.
PRESENCE, EXPOSURE = 0, 1
# A running sum that falls by this factor has lost its digits, and is summed afresh.
_CANCELLED = 1e-4
_ROUNDING = 1e-10
# The factor by which a loose interval reaches further on each side.
_LOOSER = 1.4


@inlined
def width(stage: int) -> int:
    """How many sums a node has, and so how far the upper end of an interval lies after the lower."""
    return CONTACTS() + GROUPS() if stage == PRESENCE else CONTACTS()


@inlined
def term_ends(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    """The interval that is summed."""
    return (job.count_intervals if stage == PRESENCE else job.prevalence_intervals) + (
        2 * node * width(stage) + term
    )


@inlined
def _light_weight(job: ContactBoundsJob) -> float:
    """Loose intervals would send `narrowing` through far more edges."""
    return job.light_weight if LINEAR() else -math.inf


@inlined
def _loose_ends(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    return (job.loose_counts if stage == PRESENCE else job.loose_prevalences) + (
        2 * node * width(stage) + term
    )


@inlined
def carried_ends(job: ContactBoundsJob, stage: int, node: int, term: int, heaviness: float) -> Floats:
    """The interval that an edge from this node carries, given its weight at a scale of 1."""
    return (
        term_ends(job, stage, node, term)
        if heaviness >= _light_weight(job)
        else _loose_ends(job, stage, node, term)
    )


@inlined
def sum_ends(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    """Its lower end may be below 0."""
    return (job.place_intervals if stage == PRESENCE else job.exposure_intervals) + (
        2 * node * width(stage) + term
    )


@inlined
def rooms(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    return (job.place_rooms if stage == PRESENCE else job.exposure_rooms) + 2 * (term * nodes(job) + node)


@inlined
def sum_bound(job: ContactBoundsJob, stage: int, node: int, term: int, side: int) -> float:
    """The bound on a sum without its room, but for a little that keeps rounding on the safe side."""
    ends = sum_ends(job, stage, node, term)
    room = rooms(job, stage, node, term)[side] - _ROUNDING * ends[width(stage)]
    return float(ends[0] + room if side == LOW else ends[width(stage)] - room)


@inlined
def weight_bound(job: ContactBoundsJob, base: Floats, slope: Floats, edge: int, side: int) -> float:
    end = side if not model.SCALED() or slope[edge] >= 0 else 1 - side
    return max(weight(base, slope, edge, job.scale_bounds[end]), 0.0) if model.SCALED() else float(base[edge])


@inlined
def push(
    job: ContactBoundsJob, stage: int, node: int, term: int, low: float, high: float, out: Indices
) -> int:
    """Move the interval of a term of the sums. Lists those that have no room left, and returns how many."""
    is_presence, ends = stage == PRESENCE, term_ends(job, stage, node, term)
    starts, index = (job.out_start, job.out_index) if is_presence else (job.in_start, job.in_index)
    base, slope = (job.out_base, job.out_slope) if is_presence else (job.in_base, job.in_slope)
    count, edge, end, lightest = 0, starts[node], starts[node + 1], _light_weight(job)
    while True:
        rise_low, rise_high = low - ends[0], high - ends[width(stage)]
        ends[0], ends[width(stage)] = low, high
        while edge < end and weight(base, slope, edge, 1.0) >= lightest:
            target = index[edge]
            room = rooms(job, stage, target, term)
            down = room[LOW] + weight_bound(job, base, slope, edge, LOW) * rise_low
            up = room[HIGH] - weight_bound(job, base, slope, edge, HIGH) * rise_high
            room[LOW], room[HIGH], edge = down, up, edge + 1
            if not (down >= 0 and up >= 0) or (model.SCALED() and is_presence and job.is_unsteady[target]):
                out[count] = target
                count += 1
        if edge == end:
            break
        ends, lightest = _loose_ends(job, stage, node, term), -math.inf
        if ends[0] <= low and high <= ends[width(stage)] <= _LOOSER**3 * high:
            break
        low, high = low / _LOOSER, high * _LOOSER
    job.pushes_left[0] -= edge - starts[node]
    return count


@inlined
def _add_up(job: ContactBoundsJob, stage: int, node: int, term: int) -> None:
    is_presence, low, high = stage == PRESENCE, 0.0, 0.0
    starts, index = (job.in_start, job.in_index) if is_presence else (job.out_start, job.out_index)
    base, slope = (job.in_base, job.in_slope) if is_presence else (job.out_base, job.out_slope)
    for edge in range(starts[node], starts[node + 1]):
        ends = carried_ends(job, stage, index[edge], term, weight(base, slope, edge, 1.0))
        low += weight_bound(job, base, slope, edge, LOW) * ends[0]
        high += weight_bound(job, base, slope, edge, HIGH) * ends[width(stage)]
    room = rooms(job, stage, node, term)
    room[LOW], room[HIGH] = low, high


@inlined
def read_sum(job: ContactBoundsJob, stage: int, node: int, term: int) -> None:
    """Put the bounds on a sum in the place of its rooms, ready for `make_room`."""
    ends, room = sum_ends(job, stage, node, term), rooms(job, stage, node, term)
    room[LOW], room[HIGH] = ends[0] + room[LOW], ends[width(stage)] - room[HIGH]
    if not (room[LOW] >= _CANCELLED * ends[0] and room[HIGH] >= _CANCELLED * ends[width(stage)]):
        _add_up(job, stage, node, term)


@kernel
def sum_afresh(job: ContactBoundsJob, stage: int) -> None:
    """As `read_sum` for every node and term, but from the sums' terms."""
    terms, given = width(stage), term_ends(job, stage, 0, 0)
    if _light_weight(job) > -math.inf:
        copy(given, _loose_ends(job, stage, 0, 0), 2 * terms * nodes(job))
    if not job.stride:
        for node in range(nodes(job)):
            for term in range(terms):
                _add_up(job, stage, node, term)
        return
    for cell in range(2 * terms):
        for node in range(nodes(job)):
            job.factors[cell * job.stride + node] = given[2 * terms * node + cell]
    multiply(job, job.presence if stage == PRESENCE else job.exposure, 2 * terms)
    for cell in range(2 * terms):
        side = cell // terms
        sums = rooms(job, stage, 0, cell - side * terms) + side
        for node in range(nodes(job)):
            total = job.products[cell * job.stride + node]
            if model.SCALED():
                own = weight_bound(job, job.own_base, job.own_slope, node, side)
                total = total * max(job.scale_bounds[side], 0.0) + own * given[2 * terms * node + cell]
            sums[2 * node] = total


@inlined
def make_room(job: ContactBoundsJob, stage: int, node: int, term: int, margin: float, least: float) -> None:
    """Set a sum's interval around its bounds."""
    ends, room = sum_ends(job, stage, node, term), rooms(job, stage, node, term)
    down, up = margin * room[LOW] + least, margin * room[HIGH] + least
    ends[0], ends[width(stage)] = room[LOW] - down, room[HIGH] + up
    room[LOW], room[HIGH] = down, up
