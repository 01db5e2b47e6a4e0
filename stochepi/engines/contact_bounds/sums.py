"""Sums over a network's edges of bounds that seldom move.

Each sum has an interval, and keeps only how much room is left in it on either side. So a change in one of its
terms costs two multiplications, and nothing more until the room is spent.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats, Indices
from stochepi.engines.contact_bounds.job import HIGH, LOW, ContactBoundsJob
from stochepi.engines.shared import model
from stochepi.engines.shared.mixing import multiply, weight
from stochepi.engines.shared.model import CONTACTS, GROUPS
from stochepi.engines.shared.runs import nodes

# The two sums: of the people present at each place, and of the prevalence to which each node is exposed.
PRESENCE, EXPOSURE = 0, 1
# A running sum that falls by this factor has lost its digits, and is summed afresh.
_CANCELLED = 1e-4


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
def sum_ends(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    """Its lower end may be below 0."""
    return (job.place_intervals if stage == PRESENCE else job.exposure_intervals) + (
        2 * node * width(stage) + term
    )


@inlined
def rooms(job: ContactBoundsJob, stage: int, node: int, term: int) -> Floats:
    return (job.place_rooms if stage == PRESENCE else job.exposure_rooms) + 2 * (term * nodes(job) + node)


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
    rise_low, rise_high = low - ends[0], high - ends[width(stage)]
    ends[0], ends[width(stage)] = low, high
    starts, index = (job.out_start, job.out_index) if is_presence else (job.in_start, job.in_index)
    base, slope = (job.out_base, job.out_slope) if is_presence else (job.in_base, job.in_slope)
    count = 0
    for edge in range(starts[node], starts[node + 1]):
        target = index[edge]
        room = rooms(job, stage, target, term)
        down = room[LOW] + weight_bound(job, base, slope, edge, LOW) * rise_low
        up = room[HIGH] - weight_bound(job, base, slope, edge, HIGH) * rise_high
        room[LOW], room[HIGH] = down, up
        if not (down >= 0 and up >= 0) or (model.SCALED() and is_presence and job.is_unsteady[target]):
            out[count] = target
            count += 1
    job.pushes_left[0] -= starts[node + 1] - starts[node]
    return count


@inlined
def _add_up(job: ContactBoundsJob, stage: int, node: int, term: int) -> None:
    is_presence, low, high = stage == PRESENCE, 0.0, 0.0
    starts, index = (job.in_start, job.in_index) if is_presence else (job.out_start, job.out_index)
    base, slope = (job.in_base, job.in_slope) if is_presence else (job.out_base, job.out_slope)
    for edge in range(starts[node], starts[node + 1]):
        ends = term_ends(job, stage, index[edge], term)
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
    terms = width(stage)
    if not job.stride:
        for node in range(nodes(job)):
            for term in range(terms):
                _add_up(job, stage, node, term)
        return
    given = term_ends(job, stage, 0, 0)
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
