"""A fluctuation interval for every count, as in RSSA, and bounds on every rate while all stay inside.

An interval has room for the count's drift and noise over a given time, so that all last about as long.
Their widths bear on speed alone.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.few_nodes.job import MOST_ROOM, FewNodesJob
from stochepi.engines.few_nodes.model import (
    PREMULTIPLIED,
    WIDTH,
    cannot_change,
    contacted,
    interval_rate_bounds,
    is_read,
    multiply_bound,
)
from stochepi.engines.few_nodes.packed_counts import give_room, reset_node
from stochepi.engines.shared import model
from stochepi.engines.shared.events import is_tested
from stochepi.engines.shared.migration import departure
from stochepi.engines.shared.mixing import size_of
from stochepi.engines.shared.model import (
    COEFFICIENTS,
    CONTACTS,
    MIGRANTS,
    STATES,
    TRANSITIONS,
    WATCHED,
    watched_event,
)
from stochepi.engines.shared.runs import LARGEST, clear, nodes, whole

_LOW, _HIGH = 0, 1
# An interval's room for noise on each side, in standard deviations.
_DEVIATIONS = 2.0


@inlined
def lesser(a: float, b: float) -> float:
    """`b` if either is NaN."""
    return a if a < b else b


@kernel
def _multiply(job: FewNodesJob, base: Floats, slope: Floats, side: int, given: Floats, out: Floats) -> None:
    multiply_bound(base, slope, job.scale_range, side, nodes(job), job.height, given, out)


@inlined
def _find_moments(job: FewNodesJob) -> None:
    """The drift and variance of every count in unit time, from `rates`."""
    clear(job.drift, nodes(job) * STATES())
    for node in range(nodes(job)):
        rates, drift = job.rates + node * TRANSITIONS(), job.drift + node * STATES()
        model.net_change(rates, 1.0, drift, drift)
        model.variances(rates, job.variance + node * STATES())
    leaving, arriving = job.vectors, job.vectors + job.height
    for migrant in range(MIGRANTS()):
        for node in range(nodes(job)):
            leaving[node] = job.rates[node * TRANSITIONS() + departure(migrant)]
        _multiply(job, job.exposure_base, job.exposure_slope, _LOW, leaving, arriving)
        for node in range(nodes(job)):
            job.drift[node * STATES() + job.migrants[migrant]] += arriving[node]
            job.variance[node * STATES() + job.migrants[migrant]] += arriving[node]


@inlined
def _set_intervals(job: FewNodesJob, span: float) -> None:
    _find_moments(job)
    spread = _DEVIATIONS**2 * span
    # The void channel adds nothing to the row after the last.
    reset_node(job, nodes(job))
    for node in range(nodes(job)):
        reset_node(job, node)
        for i in range(WIDTH()):
            cell, down, up = node * STATES() + i, MOST_ROOM, MOST_ROOM
            count = job.origin[cell] = job.x[cell]
            if is_read(i):
                noise, drift = math.sqrt(spread * job.variance[cell]) + 0.5, span * job.drift[cell]
                down = int(lesser(noise - lesser(drift, 0.0), lesser(count, float(MOST_ROOM))))
                up = int(lesser(noise - lesser(-drift, 0.0), float(MOST_ROOM)))
            job.below[cell], job.above[cell] = count - down, count + up
            give_room(job, node, i, down, up)


@inlined
def _bound_contacts(job: FewNodesJob, side: int) -> None:
    counts, other_counts = (job.above, job.below) if side else (job.below, job.above)
    given, sizes = job.vectors, job.vectors + job.height
    people, found = job.vectors + 2 * job.height, job.vectors + 3 * job.height
    if not PREMULTIPLIED():
        for node in range(nodes(job)):
            (given if model.COMMUTING() else sizes)[node] = size_of(job, other_counts, job.c, node, 0)
        if model.COMMUTING():
            _multiply(job, job.presence_base, job.presence_slope, 1 - side, given, sizes)
    for term in range(CONTACTS()):
        for node in range(nodes(job)):
            given[node] = counts[node * STATES() + contacted(term)]
            if model.WEIGHTED():
                each = model.contact_weight_bound(2 * term + side, job.c + node * COEFFICIENTS())
                given[node] *= max(each, 0.0)
        if not PREMULTIPLIED():
            if model.COMMUTING():
                _multiply(job, job.presence_base, job.presence_slope, side, given, people)
            for place in range(nodes(job)):
                present = (people if model.COMMUTING() else given)[place]
                given[place] = present / sizes[place] if present > 0 and (side or sizes[place] > 0) else 0.0
        _multiply(job, job.exposure_base, job.exposure_slope, side, given, found)
        for node in range(nodes(job)):
            (job.most_contact if side else job.least_contact)[node * CONTACTS() + term] = found[node]


@kernel
def bound_channels(job: FewNodesJob, span: float) -> bool:
    """Fill `least_rates` and `most_rates`, given `rates`. False if some rate might turn invalid."""
    _set_intervals(job, span)
    if CONTACTS():
        model.scale_bounds(job.c + whole(job) * COEFFICIENTS(), job.scale_range, job.scale_range + 1)
        _bound_contacts(job, _LOW)
        _bound_contacts(job, _HIGH)
    is_valid = True
    # A place that may empty has no upper bound, and its lower one is wrong too: empty, it counts for nothing.
    for cell in range(nodes(job) * CONTACTS()):
        is_valid &= job.most_contact[cell] <= LARGEST
    for node in range(nodes(job)):
        below, above = job.below + node * STATES(), job.above + node * STATES()
        least, most = job.least_contact + node * CONTACTS(), job.most_contact + node * CONTACTS()
        low, high = job.least_rates + node * TRANSITIONS(), job.most_rates + node * TRANSITIONS()
        is_valid &= (
            interval_rate_bounds(below, above, least, most, job.c + node * COEFFICIENTS(), low, high) >= 0
        )
    return is_valid


@inlined
def conditions_can_change(job: FewNodesJob) -> bool:
    total = whole(job) * STATES()
    for i in range(WIDTH()):
        least, most = 0.0, 0.0
        for node in range(nodes(job)):
            least, most = least + job.below[node * STATES() + i], most + job.above[node * STATES() + i]
        job.below[total + i], job.above[total + i] = least, most
    for position in range(WATCHED()):
        for row in range(whole(job) + 1):
            first, c = row * STATES(), job.c + row * COEFFICIENTS()
            if is_tested(job, watched_event(position), row) and not cannot_change(
                position, job.below + first, job.above + first, c
            ):
                return True
    return False
