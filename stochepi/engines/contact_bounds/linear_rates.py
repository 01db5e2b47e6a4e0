"""Deciding a candidate that fell between the bounds on a rate that is linear in its contact terms.

The gap between the bounds on a sum is the sum of its parts' gaps. Lay those end to end: the candidate's
height is uniform, so it falls in one part's gap, and is uniform there. It fires if it is under that part's
true value, which happens with just the chance that it is under the true sum. So only one part is followed at
each step:

    the rate  ->  a contact term  ->  a label met  ->  a place  ->  that place's prevalence

The heights that fire are then not those under the true rate. So an engine may settle a candidate itself only
by bounds that hold for all contact terms within `contact_bounds`.
"""

from stochepi.compiler.native.jit import inlined
from stochepi.engines.contact_bounds.intervals import contact_ends
from stochepi.engines.contact_bounds.job import HIGH, LOW, ContactBoundsJob
from stochepi.engines.contact_bounds.model import bound_rate_at
from stochepi.engines.contact_bounds.sums import (
    EXPOSURE,
    PRESENCE,
    carried_ends,
    sum_bound,
    sum_ends,
    weight_bound,
    width,
)
from stochepi.engines.shared.label_mixing import find_layer_scales, scaled_entry
from stochepi.engines.shared.mixing import has_visitors, head_count, met, scale_at, weight
from stochepi.engines.shared.model import (
    BLOCKS,
    COEFFICIENTS,
    CONTACTS,
    STATES,
    block_first,
    block_size,
    group_of,
)
from stochepi.engines.shared.runs import LARGEST


@inlined
def _is_under_prevalence(
    job: ContactBoundsJob, place: int, term: int, level: float, scaled_by: float, t: float
) -> bool:
    """A ratio is no sum, so here the visitors' bounds are replaced by the truth until that decides it."""
    group = CONTACTS() + group_of(term)
    if not has_visitors(job):
        size = head_count(job, job.x, place, group)
        return size > 0 and level * size < met(job, job.x, job.c, place, term, t)
    fewest, most = sum_bound(job, PRESENCE, place, term, LOW), sum_bound(job, PRESENCE, place, term, HIGH)
    smallest, largest = (
        sum_bound(job, PRESENCE, place, group, LOW),
        sum_bound(job, PRESENCE, place, group, HIGH),
    )
    people, size = 0.0, 0.0
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        if level * (size + largest) < people + fewest and size + smallest > 0:
            return True
        if level * (size + smallest) > people + most:
            return False
        home, share = job.in_index[edge], weight(job.in_base, job.in_slope, edge, scaled_by)
        below = carried_ends(job, PRESENCE, home, 0, weight(job.in_base, job.in_slope, edge, 1.0))
        above = below + width(PRESENCE)
        least = weight_bound(job, job.in_base, job.in_slope, edge, LOW)
        greatest = weight_bound(job, job.in_base, job.in_slope, edge, HIGH)
        people += share * met(job, job.x, job.c, home, term, t)
        size += share * head_count(job, job.x, home, group)
        fewest, most = fewest - least * below[term], most - greatest * above[term]
        smallest, largest = smallest - least * below[group], largest - greatest * above[group]
    return size > 0 and level * size < people


@inlined
def _is_under_exposure(job: ContactBoundsJob, node: int, term: int, level: float, t: float) -> bool:
    excess = level - sum_bound(job, EXPOSURE, node, term, LOW)
    if excess < 0 or level >= sum_bound(job, EXPOSURE, node, term, HIGH):
        return excess < 0
    for edge in range(job.out_start[node], job.out_start[node + 1]):
        place = job.out_index[edge]
        ends = carried_ends(job, EXPOSURE, place, term, weight(job.out_base, job.out_slope, edge, 1.0))
        low = weight_bound(job, job.out_base, job.out_slope, edge, LOW) * ends[0]
        gap = weight_bound(job, job.out_base, job.out_slope, edge, HIGH) * ends[CONTACTS()] - low
        if excess < gap:
            scaled_by = scale_at(job, job.c, t)
            share = weight(job.out_base, job.out_slope, edge, scaled_by)
            return share > 0 and _is_under_prevalence(job, place, term, (low + excess) / share, scaled_by, t)
        excess -= gap
    return False


@inlined
def _is_under_term(job: ContactBoundsJob, node: int, term: int, level: float, t: float) -> bool:
    below, above = sum_ends(job, EXPOSURE, node, 0), sum_ends(job, EXPOSURE, node, CONTACTS())
    for block in range(BLOCKS()):
        first, size, contacts = block_first(block), block_size(block), job.narrowed_exposure
        if not first <= term < first + size:
            continue
        find_layer_scales(job, job.c + node * COEFFICIENTS(), node, t)
        excess, label = level, first
        for column in range(size):
            contacts[first + column] = scaled_entry(job, block, term - first, column)
            excess -= contacts[first + column] * max(below[first + column], 0.0)
        if excess < 0:
            return True
        while label < first + size and excess >= contacts[label] * (above[label] - max(below[label], 0.0)):
            excess -= contacts[label] * (above[label] - max(below[label], 0.0))
            label += 1
        if label == first + size:
            return False
        term, level = label, max(below[label], 0.0) + excess / contacts[label]
        break
    return _is_under_exposure(job, node, term, level, t)


@inlined
def _rate_with(job: ContactBoundsJob, node: int, transition: int, raised: int, t: float) -> float:
    """With this many of the terms that it reads at their upper bounds, and the rest at their lower."""
    first = job.terms_read_start[transition]
    for entry in range(first, job.terms_read_start[transition + 1]):
        term = job.terms_read[entry]
        job.narrowed[term] = contact_ends(job, node, HIGH if entry - first < raised else LOW)[term]
    x, c = job.x + node * STATES(), job.c + node * COEFFICIENTS()
    bound_rate_at(transition, x, job.narrowed, job.narrowed, c, job.tables, t, job.narrowed_rate)
    return float(job.narrowed_rate[LOW])


@inlined
def follow_one_part(job: ContactBoundsJob, node: int, transition: int, height: float, t: float) -> float:
    """Given the bounds at t in `narrowed_rate`. As `deciding_rate`, or -1 if a term lowers the rate."""
    low, high, first = job.narrowed_rate[LOW], job.narrowed_rate[HIGH], job.terms_read_start[transition]
    fewer, more = 0, job.terms_read_start[transition + 1] - first
    # If the lower bound is met with all terms at theirs, none lowers the rate, and so the upper is met too.
    if not (0 <= low < high <= LARGEST and more and _rate_with(job, node, transition, 0, t) == low):
        return -1.0
    while more - fewer > 1:
        middle = (fewer + more) // 2
        rate = _rate_with(job, node, transition, middle, t)
        if height < rate:
            more, high = middle, rate
        else:
            fewer, low = middle, rate
    term = job.terms_read[first + fewer]
    least, most = contact_ends(job, node, LOW)[term], contact_ends(job, node, HIGH)[term]
    level = least + (most - least) * ((height - low) / (high - low))
    return high if _is_under_term(job, node, term, level, t) else height
