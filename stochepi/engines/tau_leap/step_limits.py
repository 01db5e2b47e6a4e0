"""What shortens a leap, beside the turnover of large compartments: small counts, fast pairs and time."""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.label_mixing import mix_labels
from stochepi.engines.shared.migration import add_arrivals
from stochepi.engines.shared.mixing import size_of
from stochepi.engines.shared.model import COEFFICIENTS, COMPARTMENTS, CONTACTS, PAIRS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import clear, copy, nodes, whole
from stochepi.engines.tau_leap.fast_pairs import NOISE, speed, work
from stochepi.engines.tau_leap.job import BINOMIAL, TauLeapJob


@inlined
def is_binomial(job: TauLeapJob) -> bool:
    return model.BINOMIAL_LEAPS() != 0 and job.plan[BINOMIAL] != 0


@inlined
def any_in_node(flags: Floats, node: int) -> bool:
    """Of flags by node and transition."""
    found = False
    for cell in range(node * TRANSITIONS(), (node + 1) * TRANSITIONS()):
        found |= flags[cell] > 0
    return found


@inlined
def _meet_added_people(job: TauLeapJob, node: int, t: float) -> None:
    """Put in `trial_contact` the node's contact terms, with what those added to `trial` bring to them."""
    x, c = job.x + node * STATES(), job.c + node * COEFFICIENTS()
    for term in range(CONTACTS()):
        added, size = 0.0, size_of(job, job.x, job.c, node, model.group_of(term))
        for member in range(model.first_member(term), model.first_member(term + 1)):
            i = model.member_compartment(member)
            added += (job.trial[i] - x[i]) * model.contact_weight(member, c, job.tables, t)
        job.trial_contact[term] = added / max(size, job.few)
    mix_labels(job, job.trial_contact, c, node, t)
    for term in range(CONTACTS()):
        job.trial_contact[term] += job.contact[node * CONTACTS() + term]


@inlined
def _add_one_to_small_counts(job: TauLeapJob, node: int, t: float) -> bool:
    """Put in `trial` the state with one more in each small compartment that holds people or can fill.

    Its rates go in `low`. Returns whether there is any such compartment.
    """
    x, level, drift = job.x + node * STATES(), job.level + node * STATES(), job.drift + node * STATES()
    has_grown, size = False, 1.0
    for i in range(STATES()):
        is_active = (job.is_live[i] > 0) & (level[i] < job.few) & ((x[i] > 0) | (drift[i] > 0))
        job.trial[i] = x[i] + is_active
        has_grown |= is_active
        size += x[i] if i < COMPARTMENTS() else 0.0
    if not has_grown:
        return False
    for term in range(CONTACTS()):
        job.trial_contact[term] = job.contact[node * CONTACTS() + term] + 1 / max(size, job.few)
    while has_grown:
        if model.BINOMIAL_LEAPS() and CONTACTS():
            _meet_added_people(job, node, t)
        model.rates(job.trial, job.trial_contact, job.c + node * COEFFICIENTS(), job.tables, t, job.low)
        clear(job.below, STATES())
        model.net_change(job.low, 1.0, job.below, job.below)
        has_grown = False
        for i in range(STATES()):
            if job.trial[i] == 0 and job.below[i] * job.is_live[i] > 0:
                job.trial[i], has_grown = 1.0, True
    return True


@kernel
def pace_of_small_counts(job: TauLeapJob, node: int, t: float) -> float:
    """The few must not multiply, or come and go, unseen by the leap. That holds for those yet to arrive."""
    if not _add_one_to_small_counts(job, node, t):
        return 0.0
    x, now = job.x + node * STATES(), job.rates + node * TRANSITIONS()
    growth, outflow, drift, is_read, counted = job.below, job.above, job.damping, job.marks, job.high
    copy(job.drift + node * STATES(), drift, STATES())
    if is_binomial(job):
        copy(job.is_live, is_read, STATES())
    else:
        clear(is_read, STATES())
        model.mark_read(job.leaping + node * TRANSITIONS(), is_read)
    for transition in range(TRANSITIONS()):
        counted[transition] = 1.0
    # Switching back and forth is harmless, unless the leap tells the two sides apart.
    for pair in range(PAIRS()):
        a, b = job.pairs[4 * pair], job.pairs[4 * pair + 1]
        if is_read[a] + is_read[b] == 0:
            counted[job.pairs[4 * pair + 2]] = counted[job.pairs[4 * pair + 3]] = 0.0
            drift[a] = drift[b] = drift[a] + drift[b]
    model.outflows(job.low, counted, outflow)
    # An exit such as `doses * (S > 0)` that outruns the inflow keeps its compartment all but empty.
    held = job.before_leap  # free until the step begins
    if model.STEPS():
        model.outflows(job.low, job.has_step, held)
    for transition in range(TRANSITIONS()):
        job.low[transition] = (job.low[transition] - now[transition]) * counted[transition]
    clear(growth, STATES())
    model.net_change(job.low, 1.0, growth, growth)
    is_all_leapt = is_binomial(job) and not any_in_node(job.exact, node)
    if is_all_leapt:
        # The leap itself follows those who arrive.
        clear(drift, STATES())
    pace = 0.0
    for i in range(STATES()):
        if job.trial[i] > x[i]:
            hazard = outflow[i] / job.trial[i]
            if is_all_leapt and not model.FEEDS_BACK():
                # Those who come must leave again before they bring on more, so growth is at most this.
                growth[i] = math.sqrt(max(growth[i] + hazard, 0.0) * hazard)
            own = max(growth[i], hazard if is_read[i] or not model.SINGLE() else 0.4 * hazard)
            own = max(own, drift[i] / (x[i] + job.few / 3) if is_read[i] else 0.0) / job.reach
            # The state with one more person may be one that the model never reaches, and has no rates for.
            is_held = model.STEPS() > 0 and x[i] == 0 and held[i] > 2 * drift[i]
            pace = max(pace, own if own < math.inf and not is_held else 0.0)
            # Exact jumps must not fill a small compartment far past the point where it could leap.
            pace = max(pace, drift[i] / (4 * job.few))
    return pace


@kernel
def pace_of_fast_pairs(job: TauLeapJob) -> float:
    """A fast pair stands still during the jumps, so they must barely change or notice either side."""
    flows, moved, pace = job.probed, job.marks, 0.0
    clear(moved, nodes(job) * STATES())
    for cell in range(nodes(job) * TRANSITIONS()):
        flows[cell] = job.exact[cell] * job.rates[cell]
    add_arrivals(job, flows, 1.0, moved)
    for node in range(nodes(job)):
        model.mark_changed(flows + node * TRANSITIONS(), moved + node * STATES())
        for pair in range(PAIRS()):
            if speed(job, node, pair):
                pace = max(pace, work(job, node, pair)[NOISE] / (20 * job.tolerance))
                for side in range(2):
                    cell = node * STATES() + job.pairs[4 * pair + side]
                    pace = max(pace, moved[cell] / max(job.x[cell], 1.0) / (2 * job.tolerance))
    return pace


@inlined
def is_curved_in_time(job: TauLeapJob, t: float, step: float) -> bool:
    """Whether a rate may wave or peak between the three times at which a leap looks at it."""
    for row in range(whole(job) + 1):
        if model.curvature(job.c + row * COEFFICIENTS(), job.tables, t, t + step) > 8 * job.tolerance:
            return True
    return False
