"""Exact jumps from the table, by uniformisation.

While every count stays in its interval, candidates are a Poisson process of the table's rate. So their number
up to the next stop is drawn at once, and a sure one costs twelve random bits and no rate. A candidate's time
is drawn only if it is needed: the j-th of K lies at a Beta(j, K - j + 1) share of the span, and the later
ones are uniform after it. When a count leaves its interval they are discarded unseen, which a Poisson process
allows.
"""

from numba import uint64

from stochepi.compiler.native.jit import inlined, kernel, separate
from stochepi.compiler.native.structs import BRANCHING
from stochepi.engines.few_nodes.job import (
    CELL_RATE,
    CELLS,
    DRAWS,
    PLAIN_CELLS,
    SURE_CELLS,
    WATCHES,
    FewNodesJob,
)
from stochepi.engines.few_nodes.model import PREMULTIPLIED, TOUCHED_WORDS, contacted, draw_cells
from stochepi.engines.few_nodes.packed_counts import add, count_of, in_field, unpack, word_of
from stochepi.engines.shared import model
from stochepi.engines.shared.events import has_changed
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.migration import departure
from stochepi.engines.shared.mixing import find_contacts, scale_at, size_of, weight
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, EVENTS, MIGRANTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import add_up, check_rates, fire, nodes, whole
from stochepi.engines.shared.samplers import beta, poisson
from stochepi.engines.shared.streams import uniform


@inlined
def _node_of(channel: int) -> int:
    return int(uint64(channel) // uint64(TRANSITIONS()))


@kernel
def _unpack_all(job: FewNodesJob) -> None:
    for node in range(nodes(job)):
        unpack(job, node)


@inlined
def _find_own_contacts(job: FewNodesJob, node: int, t: float) -> None:
    if model.WEIGHTED() or (model.COMMUTING() and not PREMULTIPLIED()):
        _unpack_all(job)
        find_contacts(job, job.x, t)
        return
    scaled_by = scale_at(job, job.c, t)
    for term in range(CONTACTS()):
        exposure = 0.0
        for place in range(nodes(job)):
            people = count_of(job, place, contacted(term))
            if not PREMULTIPLIED():
                unpack(job, place)
                size = size_of(job, job.x, job.c, place, 0)
                people = people / size if size > 0 else 0.0
            exposure += people * weight(
                job.exposure_base, job.exposure_slope, place * job.height + node, scaled_by
            )
        job.contact[node * CONTACTS() + term] = exposure


@kernel
def _true_rate(job: FewNodesJob, channel: int, t: float) -> float:
    node = _node_of(channel)
    if CONTACTS():
        _find_own_contacts(job, node, t)
    x, rates = job.x + node * STATES(), job.rates + node * TRANSITIONS()
    model.rates(x, job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS(), job.tables, t, rates)
    return float(job.rates[channel]) if check_rates(job, rates, node, t, x) else 0.0


@inlined
def _bound_own_rates(job: FewNodesJob, channel: int) -> int:
    """From the node's own counts as they are, which decides most candidates. Returns the transition."""
    node = _node_of(channel)
    unpack(job, node)
    least, most = job.least_contact + node * CONTACTS(), job.most_contact + node * CONTACTS()
    model.rate_bounds(job.x + node * STATES(), least, most, job.c + node * COEFFICIENTS(), job.low, job.high)
    return channel - node * TRANSITIONS()


@separate
def _conditions_hold(job: FewNodesJob, channel: int, target: int) -> bool:
    """After a jump, which changed its own node and `target`: where a migrant arrived, or else the totals."""
    node = _node_of(channel)
    if node == nodes(job):
        return True
    unpack(job, node)
    if target < whole(job):
        unpack(job, target)
    else:
        fire(job, job.x + target * STATES(), channel - node * TRANSITIONS(), 1.0)
    return not (
        has_changed(job, job.x, job.c, job.flags, node) or has_changed(job, job.x, job.c, job.flags, target)
    )


@inlined
def _choose_target(job: FewNodesJob, node: int) -> int:
    blocks = (nodes(job) + BRANCHING - 1) // BRANCHING
    share, target = uniform(job), 0
    for block in range(node * blocks, (node + 1) * blocks):
        target += model.rank(job.onward_shares + block * BRANCHING, share)
    return target


@inlined
def _fire(job: FewNodesJob, channel: int, count: int) -> bool:
    """0 times or once, in its own node. Returns whether the counts are still in their intervals."""
    holds = True
    for cell in range(channel * TOUCHED_WORDS(), (channel + 1) * TOUCHED_WORDS()):
        holds &= add(job, job.channel_words[cell], count * job.channel_changes[cell])
    return holds


@inlined
def _jump(job: FewNodesJob, channel: int, count: int, watches: bool) -> bool:
    """As `_fire`, with any migrant's arrival, and False too if a condition has changed."""
    holds, target = _fire(job, channel, count), whole(job)
    node = _node_of(channel)
    migrant = channel - node * TRANSITIONS() - departure(0)
    if MIGRANTS() and migrant >= 0:
        target, state = _choose_target(job, node), job.migrants[migrant]
        holds &= add(job, word_of(target, state), in_field(state, count))
    if EVENTS() and watches and count:
        holds &= _conditions_hold(job, channel, target)
    return holds


@kernel
def _move_clock(job: FewNodesJob, stop: float, taken: int, left: int) -> None:
    """To the last of the candidates taken since it last moved."""
    if taken:
        t = job.clock[NOW]
        job.clock[NOW] = min(t + beta(job, float(taken), left + 1.0) * (stop - t), stop)


@separate
def _take_plain_cells(job: FewNodesJob, place: int, end: int, plain_cells: int, watches: bool) -> int:
    """Returns the place of the first draw that is not plain, or minus that of the one after a breach."""
    while place < end and job.drawn_cells[place] < plain_cells:
        channel, place = job.table[job.drawn_cells[place]], place + 1
        holds = _fire(job, channel, 1)
        if EVENTS() and watches:
            holds &= _conditions_hold(job, channel, whole(job))
        if not holds:
            return -place
    return place


@separate
def jump_by_table(job: FewNodesJob, stop: float) -> bool:
    """Advance the clock to `stop`, or else return False where the table or a condition ceases to hold."""
    cell_rate, watches = job.plan[CELL_RATE], job.plan[WATCHES] > 0
    plain_cells, sure_cells = int(job.plan[PLAIN_CELLS]), int(job.plan[SURE_CELLS])
    left = untimed = int(poisson(job, cell_rate * CELLS * (stop - job.clock[NOW])))
    place, holds = job.next_draw[0], True
    while left and holds:
        if place == DRAWS:
            draw_cells(job.stream, job.drawn_cells)
            place = 0
        end = min(place + left, DRAWS)
        reached = _take_plain_cells(job, place, end, plain_cells, watches)
        holds, left, place = reached >= 0, left - (abs(reached) - place), abs(reached)
        if not holds or place == end:
            continue
        cell, place, left = job.drawn_cells[place], place + 1, left - 1
        channel, is_jump = int(job.table[cell]), True
        if not MIGRANTS() or cell >= sure_cells:
            height = cell_rate * (job.sure_cells[channel] + uniform(job) * job.undecided_cells[channel])
            transition = _bound_own_rates(job, channel)
            rate = job.low[transition]
            if (rate <= height) & (height < job.high[transition]):
                if model.SMOOTH():
                    _move_clock(job, stop, untimed - left, left)
                    untimed = left
                rate = _true_rate(job, channel, job.clock[NOW])
            is_jump = height < rate
        holds = _jump(job, channel, int(is_jump), watches)
    job.next_draw[0] = place
    _unpack_all(job)
    add_up(job, job.x)
    if holds:
        job.clock[NOW] = stop
    else:
        _move_clock(job, stop, untimed - left, left)
    return holds
