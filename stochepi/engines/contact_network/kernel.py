"""Exact runs on a contact network, at a cost for each candidate that does not grow with the network.

This is Gillespie's algorithm with phantom events (thinning), and composition-rejection to choose a person.

A hazard is split into channels: a spontaneous part, and a multiple of each contact term. A contact channel is
*pushed*: a member of the contacted compartment is drawn by strength, then one of those exposed to them, and
the transition fires if that person is in its source. So nobody's neighbours are ever updated.

A hazard that is not a sum of such positive parts is *pulled* instead: a member of the source is drawn at a
bound that holds for anyone, and their true hazard is worked out from their neighbours.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contact_network.members import (
    draw_member,
    log_move,
    match_totals,
    move,
    place_people,
    save_people,
)
from stochepi.engines.shared import model
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NEXT_CANDIDATE, NOW, Fault
from stochepi.engines.shared.model import CHANNELS, CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import bisect, clear, fire, halted, report
from stochepi.engines.shared.streams import exponential, uniform

# The model's `counts_changed` calls this.
CALLBACKS = (match_totals,)


@kernel
def _true_hazard(job: ContactNetworkJob, person: int, transition: int) -> float:
    clear(job.contact, CONTACTS())
    for edge in range(job.out_start[person], job.out_start[person + 1]):
        for term in range(CONTACTS()):
            is_met = job.status[job.out_index[edge]] == job.contacted[term]
            job.contact[term] += job.out_weight[edge] * is_met
    model.rates(job.x, job.contact, job.c, job.tables, job.clock[NOW], job.rates)
    hazard = float(job.rates[transition])
    if not 0 <= hazard < math.inf:
        report(job, Fault.INVALID_RATE.value, transition, -1, job.clock[NOW], hazard, job.x)
    return hazard


@kernel
def _check_everyone(job: ContactNetworkJob) -> None:
    for transition in range(TRANSITIONS()):
        for person in range(job.people if job.is_pulled[transition] else 0):
            if job.status[person] == model.source_of(transition):
                _true_hazard(job, person, transition)


@inlined
def _update_channels(job: ContactNetworkJob) -> None:
    """Running sums of the candidates' rates. A pulled transition uses the first of its channels."""
    model.channel_bounds(job.x, job.c, job.channel_low, job.channel_high)
    any_pulled = False
    for transition in range(TRANSITIONS()):
        job.is_pulled[transition] = 0
    for channel in range(CHANNELS()):
        if not job.channel_low[channel] >= 0:
            job.is_pulled[model.channel_transition(channel)], any_pulled = 1, True
    if any_pulled:
        model.rate_bounds(job.x, job.contact_range, job.contact_range + CONTACTS(), job.c, job.low, job.high)
    running = 0.0
    for channel in range(CHANNELS()):
        transition, contacted = model.channel_transition(channel), model.channel_compartment(channel)
        people = job.members[model.source_of(transition)]
        if job.is_pulled[transition]:
            is_first = channel == 0 or model.channel_transition(channel - 1) != transition
            # A hazard that may be negative is sampled as often as one that is positive, and so is caught.
            job.channel_high[channel] = max(job.high[transition], -job.low[transition]) if is_first else 0.0
        elif contacted >= 0 and people:
            people = job.strengths[contacted] * job.strength_unit
        running += people * job.channel_high[channel] if people else 0.0
        job.channel_sums[channel] = running
    if not running * (abs(job.clock[NOW]) + 1e-100) < 2.0**52:
        for transition in range(TRANSITIONS()):
            job.is_pulled[transition] = 1
        _check_everyone(job)
        report(job, Fault.UNBOUNDED_RATE.value, 0, -1, job.clock[NOW], 0.0, job.x)


@inlined
def _draw_exposed(job: ContactNetworkJob, source: int) -> int:
    """Someone exposed to `source`, by weight; or -1, for the part of the bucket's strength that they lack."""
    first, end = job.in_start[source], job.in_start[source + 1]
    target = uniform(job) * job.bucket_strength[job.bucket_of[source]]
    if job.is_unweighted:
        edge = first + int(target)
    else:
        edge = bisect(job.in_running, first, end, target * job.strength_unit)
    return int(job.in_index[edge]) if edge < end else -1


@kernel
def _draw_infector(job: ContactNetworkJob, person: int, transition: int) -> int:
    """For a pulled transition: a neighbour in a compartment that its hazard contacts, by weight."""
    infector, running = -1, 0.0
    for edge in range(job.out_start[person], job.out_start[person + 1]):
        if job.contacts_state[transition * (STATES() + 1) + job.status[job.out_index[edge]]]:
            running += job.out_weight[edge]
            infector = job.out_index[edge] if uniform(job) * running <= job.out_weight[edge] else infector
    return infector


@inlined
def _try_candidate(job: ContactNetworkJob, run: int) -> bool:
    """Returns whether somebody moved."""
    height, channel = uniform(job) * job.channel_sums[CHANNELS() - 1], 0
    for earlier in range(CHANNELS() - 1):
        channel += job.channel_sums[earlier] <= height
    transition, contacted, source = model.channel_transition(channel), model.channel_compartment(channel), -1
    if job.is_pulled[transition]:
        person = draw_member(job, model.source_of(transition), False)
        if person < 0 or uniform(job) * job.channel_high[channel] >= _true_hazard(job, person, transition):
            return False
        source = _draw_infector(job, person, transition)
    else:
        if model.SMOOTH():
            height = uniform(job) * job.channel_high[channel]
            if height >= job.channel_low[channel]:
                model.channel_rates(job.x, job.c, job.tables, job.clock[NOW], job.rates)
                if height >= job.rates[channel]:
                    return False
        if contacted < 0:
            person = draw_member(job, model.source_of(transition), False)
        else:
            source = draw_member(job, contacted, True)
            person = _draw_exposed(job, source) if source >= 0 else -1
        if person < 0 or job.status[person] != model.source_of(transition):
            return False
    move(job, person, job.targets[transition])
    fire(job, job.x, transition, 1.0)
    log_move(job, run, person, transition, source)
    return True


@kernel
def _jump_until(job: ContactNetworkJob, run: int, stop: float) -> None:
    """Advance the clock to `stop`, or until a condition changes."""
    t = job.clock[NEXT_CANDIDATE]
    while not halted(job):
        if math.isnan(t):
            t = job.clock[NOW] + exponential(job) / job.channel_sums[CHANNELS() - 1]
        if t >= stop:
            job.clock[NOW] = stop
            break
        job.clock[NOW], t = t, math.nan
        if _try_candidate(job, run):
            _update_channels(job)
            if has_changed(job, job.x, job.c, job.flags, 0):
                break
    job.clock[NEXT_CANDIDATE] = t


@kernel
def run(job: ContactNetworkJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        place_people(job, run)
        output, outcome = 0, fire_due(job, run, -1) | NEW_WINDOW
        while not halted(job):
            output = write_totals(job, run, output, outcome)
            if output == job.outputs:
                break
            if outcome & (SETS | NEW_WINDOW):
                job.clock[NEXT_CANDIDATE] = math.nan
                _update_channels(job)
                _check_everyone(job)
            _jump_until(job, run, next_stop(job, output))
            outcome = fire_due(job, run, -1)
        if halted(job):
            return
        save_people(job, run)
        job.control[1] += 1
