"""Looking ahead for an event's condition, or a jump or bend in a rate, that a step might pass over."""

import math

import numpy as np

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.shared import model
from stochepi.engines.shared.events import is_tested
from stochepi.engines.shared.migration import add_arrivals
from stochepi.engines.shared.mixing import find_contacts, find_rates
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import clear, nodes, whole
from stochepi.engines.tau_leap.job import TauLeapJob
from stochepi.engines.tau_leap.step_limits import any_in_node, is_binomial

# What `look_ahead` finds, if anything.
AT_BEND, AT_THRESHOLD, IN_MORE_NODES = 1, 2, 3
# How far a count might move in the step, how far the leap might move it, and how far it is likely to move.
_POSSIBLE, _BY_LEAP, _LIKELY = range(3)
# Divided by `reach`: how many leaps ahead to look for a narrow band in a rate.
_BAND = 1.6


@inlined
def _find_final_rates(job: TauLeapJob, t: float, step: float) -> None:
    """Put in `probed` a first guess at the rates after a leap that noise carries further than its mean."""
    for cell in range(nodes(job) * TRANSITIONS()):
        job.means[cell] = job.leaping[cell] * job.rates[cell] * step
    for node in range(nodes(job)):
        means = job.means + node * TRANSITIONS()
        model.net_change(means, 1.0, job.x + node * STATES(), job.trial + node * STATES())
        model.variances(means, job.damping + node * STATES())
    add_arrivals(job, job.means, 1.0, job.trial)
    for cell in range(nodes(job) * STATES()):
        noise = 3 * math.sqrt(job.damping[cell])
        job.trial[cell] = max(job.trial[cell] + (noise if job.trial[cell] > job.x[cell] else -noise), 0.0)
    find_rates(job, job.trial, t + step, job.probed)
    if CONTACTS():
        find_contacts(job, job.x, t)


@inlined
def _find_movement(job: TauLeapJob, t: float, step: float) -> None:
    """For each count: its drift in `damping`, its variance in `trial`, and in `marks` whether it leaps."""
    # Flows that balance now, or are 0, may not be so at the end of the step.
    _find_final_rates(job, t, step)
    drift, variance, leapt, final, highest = job.damping, job.trial, job.marks, job.probed, job.means
    clear(leapt, (whole(job) + 1) * STATES())
    clear(drift, (whole(job) + 1) * STATES())
    for cell in range(nodes(job) * TRANSITIONS()):
        is_pair = job.leaping[cell] + job.exact[cell] == 0
        final[cell] = final[cell] if 0 <= final[cell] < math.inf and not is_pair else job.rates[cell]
        highest[cell], job.stages[cell] = max(final[cell], job.rates[cell]), 1 - job.exact[cell]
    for node in range(nodes(job)):
        model.net_change(final + node * TRANSITIONS(), 1.0, drift + node * STATES(), drift + node * STATES())
        model.variances(highest + node * TRANSITIONS(), variance + node * STATES())
        model.mark_changed(job.stages + node * TRANSITIONS(), leapt + node * STATES())
    add_arrivals(job, final, 1.0, drift)
    add_arrivals(job, highest, 1.0, variance)
    add_arrivals(job, job.stages, 1.0, leapt)
    for i in range(0 if model.SINGLE() else STATES()):
        total = whole(job) * STATES() + i
        variance[total] = job.drift[total] = 0.0
        for node in range(nodes(job)):
            variance[total] += variance[node * STATES() + i]
            job.drift[total] += job.drift[node * STATES() + i]
            leapt[total] += leapt[node * STATES() + i]
            drift[total] += drift[node * STATES() + i]
    for cell in range((whole(job) + 1) * STATES()):
        drift[cell] = max(abs(job.drift[cell]), abs(drift[cell])) * step
        variance[cell] *= step


@inlined
def _may_cross(job: TauLeapJob, row: int, extent: int, with_rates: bool) -> bool:
    """Whether a condition could change, or a rate jump. Leaves the counts' ranges in `below` and `above`."""
    for i in range(STATES()):
        cell = row * STATES() + i
        drift, sd = job.damping[cell], math.sqrt(job.trial[cell])
        radius = 1.5 * drift + 4 * sd + 1 if sd and (extent == _POSSIBLE or job.marks[cell]) else 0.0
        radius = float(np.floor(drift + 1.5 * sd)) if extent == _LIKELY else radius
        job.below[i], job.above[i] = max(job.x[cell] - radius, 0.0), job.x[cell] + radius
    c = job.c + row * COEFFICIENTS()
    if with_rates and not model.rates_have_no_step(job.below, job.above, c):
        return True
    for position in range(model.WATCHED()):
        event = model.watched_event(position)
        if is_tested(job, event, row) and not model.is_settled(event, job.below, job.above, c):
            return True
    return False


@inlined
def _leaps_a_stepped_rate(job: TauLeapJob, node: int) -> bool:
    found = False
    for transition in range(TRANSITIONS()):
        found |= job.leaping[node * TRANSITIONS() + transition] * job.has_step[transition] > 0
    return found


@inlined
def _nears_a_band(job: TauLeapJob, node: int, share: float) -> bool:
    """Whether a rate bends more than once within a few leaps, as `max(0, 1 - abs(R - 500) / 3)` does."""
    leaps = _BAND / job.reach
    for i in range(STATES()):
        cell = node * STATES() + i
        radius = leaps * (job.damping[cell] + math.sqrt(job.trial[cell])) if job.marks[cell] else 0.0
        job.below[i], job.above[i] = max(job.x[cell] - radius, 0.0), job.x[cell] + radius
    contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
    return model.bends_in_one_rate(job.below, job.above, contact, c, min(leaps * share, 1.0)) > 1.5


@inlined
def _mark_near_nodes(job: TauLeapJob) -> bool:
    """Returns whether any is new."""
    is_new = False
    for node in range(nodes(job)):
        if not job.is_near[node] and _may_cross(job, node, _POSSIBLE, True):
            job.is_near[node], is_new = 1.0, True
    return is_new


@kernel
def look_ahead(job: TauLeapJob, t: float, step: float, pace: float) -> int:
    """AT_THRESHOLD if the step must be shorter, AT_BEND if it must be well under the usual, or else 0.

    The leap must not cross a threshold. Jumps may, but only now and then if the leap depends on it.
    IN_MORE_NODES asks for a binomial leap to be planned again, with jumps in the nodes that are near one.
    """
    _find_movement(job, t, step)
    if is_binomial(job) and _mark_near_nodes(job):
        return IN_MORE_NODES
    found = 0
    for row in range(whole(job) + 1):
        is_node = row < nodes(job)
        if model.STEEP_RATES() and is_node and _nears_a_band(job, row, job.reach * step * pace):
            return AT_THRESHOLD
        is_crossing = _may_cross(job, row, _POSSIBLE, is_node)
        if model.BENDS() and is_node:
            contact, c = job.contact + row * CONTACTS(), job.c + row * COEFFICIENTS()
            if model.bends_in_rates(job.below, job.above, contact, c, job.reach * step * pace):
                found = AT_BEND
        # Unless migrants leap into it, a node that only jumps finds its crossings exactly.
        only_jumps = is_binomial(job) and is_node and not any_in_node(job.leaping, row)
        if is_crossing and (not only_jumps or _may_cross(job, row, _BY_LEAP, True)):
            is_seen = is_node and _leaps_a_stepped_rate(job, row)
            if _may_cross(job, row, _BY_LEAP, is_node) or _may_cross(job, row, _LIKELY, is_seen):
                return AT_THRESHOLD
            found = AT_BEND
    return found
