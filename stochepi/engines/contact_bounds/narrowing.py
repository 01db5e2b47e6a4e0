"""Deciding a candidate that fell between the bounds on its rate.

`linear_rates` has a quicker way for most models. For the rest, the bounds on the node's heaviest edges are
replaced by the truth, and then those on ever lighter ones, until the rate's bounds are both on one side of
the candidate. With commuters, an edge is a pair: from the node to a place, and from there to a visitor's
home.
"""

from stochepi.compiler.native.jit import inlined, kernel, separate
from stochepi.compiler.native.structs import Floats
from stochepi.engines.contact_bounds.intervals import contact_ends, moving_counts
from stochepi.engines.contact_bounds.job import HIGH, LOW, ContactBoundsJob
from stochepi.engines.contact_bounds.linear_rates import follow_one_part
from stochepi.engines.contact_bounds.model import LINEAR, bound_rate_at
from stochepi.engines.contact_bounds.sums import (
    EXPOSURE,
    PRESENCE,
    sum_bound,
    sum_ends,
    term_ends,
    weight_bound,
    width,
)
from stochepi.engines.shared import model
from stochepi.engines.shared.label_mixing import find_layer_scales, mix_labels, scaled_entry
from stochepi.engines.shared.mixing import find_prevalence, has_visitors, met, scale_at, weight
from stochepi.engines.shared.model import (
    BLOCKS,
    COEFFICIENTS,
    CONTACTS,
    STATES,
    TRANSITIONS,
    block_first,
    block_size,
    group_of,
)
from stochepi.engines.shared.runs import LARGEST, check_rates, clear

# Each round takes the edges down to this share of the heaviest that was left.
_LIGHTER = 0.2


@inlined
def _uncertain(stage: int) -> int:
    """How many of a node's sums are not known exactly."""
    return width(stage) if stage == EXPOSURE or model.SCALED() else moving_counts()


@inlined
def _read_sums(job: ContactBoundsJob, stage: int, node: int, out: Floats) -> None:
    """The bounds on a node's sums, without their rooms."""
    for term in range(_uncertain(stage), width(stage)):
        out[term] = out[width(stage) + term] = sum_ends(job, stage, node, term)[0]
    for term in range(_uncertain(stage)):
        out[term] = sum_bound(job, stage, node, term, LOW)
        out[width(stage) + term] = sum_bound(job, stage, node, term, HIGH)


@inlined
def _narrow_place(job: ContactBoundsJob, place: int, lightest: float, scaled_by: float, t: float) -> float:
    """Bound the people present. Returns the weight of the heaviest edge that is left, or 0."""
    below, above = job.narrowed_present, job.narrowed_present + width(PRESENCE)
    _read_sums(job, PRESENCE, place, below)
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        heaviness = weight(job.in_base, job.in_slope, edge, 1.0)
        if heaviness < lightest:
            return max(heaviness, 0.0)
        home, share = job.in_index[edge], weight(job.in_base, job.in_slope, edge, scaled_by)
        least = weight_bound(job, job.in_base, job.in_slope, edge, LOW)
        most = weight_bound(job, job.in_base, job.in_slope, edge, HIGH)
        ends = term_ends(job, PRESENCE, home, 0)
        for counted in range(_uncertain(PRESENCE)):
            people = share * met(job, job.x, job.c, home, counted, t)
            below[counted] += people - least * ends[counted]
            above[counted] += people - most * ends[width(PRESENCE) + counted]
    return 0.0


@inlined
def _narrow_exposure(job: ContactBoundsJob, node: int, lightest: float, scaled_by: float, t: float) -> float:
    """Fill `narrowed_exposure`. Returns the weight of the heaviest edge that is left, or 0."""
    below, above, left = job.narrowed_exposure, job.narrowed_exposure + CONTACTS(), 0.0
    _read_sums(job, EXPOSURE, node, below)
    for edge in range(job.out_start[node], job.out_start[node + 1]):
        heaviness = weight(job.out_base, job.out_slope, edge, 1.0)
        if heaviness < lightest:
            return max(left, heaviness)
        place, share = job.out_index[edge], weight(job.out_base, job.out_slope, edge, scaled_by)
        least = weight_bound(job, job.out_base, job.out_slope, edge, LOW)
        most = weight_bound(job, job.out_base, job.out_slope, edge, HIGH)
        if has_visitors(job):
            left = max(left, heaviness * _narrow_place(job, place, lightest / heaviness, scaled_by, t))
        else:
            find_prevalence(job, job.x, job.c, place, scaled_by, t)
        for term in range(CONTACTS()):
            ends = term_ends(job, EXPOSURE, place, term)
            low, high, group = ends[0], ends[CONTACTS()], CONTACTS() + group_of(term)
            if not has_visitors(job):
                low = high = job.prevalence[place * CONTACTS() + term]
            elif job.narrowed_present[group] > 0:
                fewest, present = job.narrowed_present, job.narrowed_present + width(PRESENCE)
                low, high = fewest[term] / present[group], present[term] / fewest[group]
            below[term] += share * low - least * ends[0]
            above[term] += share * high - most * ends[CONTACTS()]
    return left


@inlined
def _bound_term(job: ContactBoundsJob, term: int) -> None:
    """In `narrowed`, from `narrowed_exposure` and `layer_scales`."""
    below, above = job.narrowed_exposure, job.narrowed_exposure + CONTACTS()
    low, high = below[term], above[term]
    for block in range(BLOCKS()):
        first = block_first(block)
        if first <= term < first + block_size(block):
            low = high = 0.0
            for column in range(block_size(block)):
                contacts = scaled_entry(job, block, term - first, column)
                low, high = low + contacts * below[first + column], high + contacts * above[first + column]
    job.narrowed[term], job.narrowed[CONTACTS() + term] = max(low, 0.0), high


@kernel
def _true_rate(job: ContactBoundsJob, node: int, transition: int, t: float) -> float:
    """0 after reporting any rate of the node that is invalid."""
    contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
    if CONTACTS():
        scaled_by = scale_at(job, job.c, t)
        clear(contact, CONTACTS())
        for edge in range(job.out_start[node], job.out_start[node + 1]):
            place, share = job.out_index[edge], weight(job.out_base, job.out_slope, edge, scaled_by)
            find_prevalence(job, job.x, job.c, place, scaled_by, t)
            for term in range(CONTACTS()):
                contact[term] += share * job.prevalence[place * CONTACTS() + term]
        if BLOCKS():
            mix_labels(job, contact, c, node, t)
    x, rates = job.x + node * STATES(), job.rates + node * TRANSITIONS()
    model.rates(x, contact, c, job.tables, t, rates)
    return float(rates[transition]) if check_rates(job, rates, node, t, x) else 0.0


@inlined
def _bound_rate(
    job: ContactBoundsJob, node: int, transition: int, below: Floats, height: float, t: float
) -> float:
    """As `deciding_rate` for contact terms within these bounds, or -1 if they do not decide it."""
    x, c, ends = job.x + node * STATES(), job.c + node * COEFFICIENTS(), job.narrowed_rate
    bound_rate_at(transition, x, below, below + CONTACTS(), c, job.tables, t, ends)
    if height < ends[LOW] <= LARGEST:
        return float(ends[LOW])
    return float(ends[HIGH]) if ends[HIGH] <= height else -1.0


@inlined
def _narrow(job: ContactBoundsJob, node: int, transition: int, height: float, t: float) -> float:
    """As `deciding_rate`, or -1 if only the true rate will do."""
    first, end = job.terms_read_start[transition], job.terms_read_start[transition + 1]
    scaled_by, left, rate = scale_at(job, job.c, t), float(job.heaviest_weights[node]), -1.0
    if BLOCKS():
        find_layer_scales(job, job.c + node * COEFFICIENTS(), node, t)
    while rate < 0 and left > 0 and first < end:
        left = _narrow_exposure(job, node, _LIGHTER * left, scaled_by, t)
        for entry in range(first, end):
            _bound_term(job, job.terms_read[entry])
        rate = _bound_rate(job, node, transition, job.narrowed, height, t)
    return rate


@separate
def deciding_rate(job: ContactBoundsJob, node: int, transition: int, height: float, t: float) -> float:
    """A stand-in for the rate, which is above `height` with the same chance as the true one."""
    rate = -1.0
    if CONTACTS():
        rate = _bound_rate(job, node, transition, contact_ends(job, node, LOW), height, t)
        if rate < 0:
            rate = (
                follow_one_part(job, node, transition, height, t)
                if LINEAR()
                else _narrow(job, node, transition, height, t)
            )
    return rate if rate >= 0 else _true_rate(job, node, transition, t)
