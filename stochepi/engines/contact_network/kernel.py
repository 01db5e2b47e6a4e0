"""Exact runs on a contact network, at a cost for each candidate that does not grow with the network.

This is Gillespie's algorithm with phantom events (thinning), and composition-rejection to choose a person.

A hazard is split into a spontaneous part and a multiple of each contact term. Contact is *pushed*: a member
of the contacted compartment is drawn by strength, then one of those exposed to them, who takes a route out of
their own compartment with a chance in proportion to its multiplier. So nobody's neighbours are ever updated.

A hazard that is not a sum of such positive parts is *pulled* instead: a member of the source is drawn at a
bound that holds for anyone, and their true hazard is worked out from their neighbours.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.contact_network import model
from stochepi.engines.contact_network.candidates import (
    choose_channel,
    route_ceiling,
    total_rate,
    update_after,
    update_all,
)
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contact_network.members import (
    draw_member,
    log_move,
    match_totals,
    move,
    place_people,
    save_people,
)
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NEXT_CANDIDATE, NOW, Fault
from stochepi.engines.shared.model import COMPARTMENTS, CONTACTS, SMOOTH
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import bisect, clear, fire, halted, report
from stochepi.engines.shared.streams import exponential, uniform

# The model's `counts_changed` calls this.
CALLBACKS = (match_totals,)


@kernel
def _true_hazard(job: ContactNetworkJob, person: int, transition: int) -> float:
    clear(job.contact, CONTACTS() + 1)
    for edge in range(job.out_start[person], job.out_start[person + 1]):
        job.contact[model.term_of(job.status[job.out_index[edge]])] += job.out_weight[edge]
    hazard = model.one_hazard(transition, job.x, job.contact, job.c, job.tables, job.clock[NOW])
    if not 0 <= hazard < math.inf:
        report(job, Fault.INVALID_RATE.value, transition, -1, job.clock[NOW], hazard, job.x)
    return hazard


@kernel
def _check_everyone(job: ContactNetworkJob, only_pulled: int) -> None:
    for person in range(job.people if job.any_pulled[0] or not only_pulled else 0):
        source = job.status[person]
        for channel in range(model.first_channel(source), model.first_channel(source + 1)):
            transition = model.channel_transition(channel)
            if transition >= 0 and (job.is_pulled[transition] or not only_pulled):
                _true_hazard(job, person, transition)


@inlined
def _check_bounded(job: ContactNetworkJob) -> None:
    if not total_rate(job) * (abs(job.clock[NOW]) + 1e-100) < 2.0**52:
        _check_everyone(job, 0)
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
        if job.contacts_term[transition * (CONTACTS() + 1) + model.term_of(job.status[job.out_index[edge]])]:
            running += job.out_weight[edge]
            infector = job.out_index[edge] if uniform(job) * running <= job.out_weight[edge] else infector
    return infector


@inlined
def _is_under(job: ContactNetworkJob, multiplier: int, height: float) -> bool:
    """Whether a height under a multiplier's ceiling is under its value now."""
    if not SMOOTH() or height < job.multiplier_low[multiplier]:
        return True
    return height < model.one_multiplier(multiplier, job.x, job.c, job.tables, job.clock[NOW])


@inlined
def _choose_route(job: ContactNetworkJob, contacted: int, exposed: int, height: float) -> int:
    """The transition out of the compartment `exposed` on which a height under the push falls, or -1."""
    routes = job.route_starts + (model.column_of(contacted) * (COMPARTMENTS() + 1) + exposed)
    for route in range(routes[0], routes[1]):
        if height < route_ceiling(job, route):
            return (
                model.route_transition(route) if _is_under(job, model.route_multiplier(route), height) else -1
            )
        height -= route_ceiling(job, route)
    return -1


@inlined
def _try_candidate(job: ContactNetworkJob, run: int) -> int:
    """Returns the transition made, or -1. What is left of one height, after each choice, makes the next."""
    channel, source = choose_channel(job, uniform(job) * total_rate(job)), -1
    if channel >= model.CHANNELS():
        return -1
    compartment, transition = model.channel_compartment(channel), model.channel_transition(channel)
    if transition < 0:
        source = draw_member(job, compartment, True)
        person = _draw_exposed(job, source) if source >= 0 else -1
        height = job.height[0] / (job.strengths[compartment] * job.strength_unit)
        transition = _choose_route(job, compartment, job.status[person], height) if person >= 0 else -1
    else:
        person, height = draw_member(job, compartment, False), job.height[0] / job.members[compartment]
        if person >= 0 and job.is_pulled[transition]:
            if height >= _true_hazard(job, person, transition):
                return -1
            source = _draw_infector(job, person, transition)
        elif person < 0 or not _is_under(job, model.spontaneous_part(transition), height):
            return -1
    if transition >= 0:
        move(job, person, model.target_of(transition))
        fire(job, job.x, transition, 1.0)
        log_move(job, run, person, transition, source)
    return transition


@kernel
def _jump_until(job: ContactNetworkJob, run: int, stop: float) -> None:
    """Advance the clock to `stop`, or until a condition changes."""
    t = job.clock[NEXT_CANDIDATE]
    while not halted(job):
        if math.isnan(t):
            t = job.clock[NOW] + exponential(job) / total_rate(job)
        if t >= stop:
            job.clock[NOW] = stop
            break
        job.clock[NOW], t = t, math.nan
        transition = _try_candidate(job, run)
        if transition >= 0:
            update_after(job, transition)
            _check_bounded(job)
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
                update_all(job)
                _check_bounded(job)
                _check_everyone(job, 1)
            _jump_until(job, run, next_stop(job, output))
            outcome = fire_due(job, run, -1)
        if halted(job):
            return
        save_people(job, run)
        job.control[1] += 1
