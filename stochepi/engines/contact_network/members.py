"""Who is in which compartment, kept so that a member can be drawn at once, evenly or by strength.

`order` lists people by bucket and then by compartment, so memory is linear in people whatever the model.
Compartments with the same labels stand together, so that a move crosses few borders.
The compartment after the last holds those who have left the population.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Ints
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contact_network.model import rank_of
from stochepi.engines.shared.job import NOW, Fault
from stochepi.engines.shared.model import COMPARTMENTS
from stochepi.engines.shared.runs import clear, report
from stochepi.engines.shared.streams import uniform


@inlined
def _borders(job: ContactNetworkJob, bucket: int) -> Ints:
    return job.borders + bucket * (COMPARTMENTS() + 1)


@inlined
def log_move(job: ContactNetworkJob, run: int, person: int, transition: int, source: int) -> None:
    if job.history_room:
        if job.logged[1] < job.history_room:
            row, state = job.history + 6 * job.logged[1], job.status[person]
            row[0], row[1], row[2] = job.first_run + run, person, state if state < COMPARTMENTS() else -1
            row[3], row[4], row[5] = transition, source, job.clock[NOW]
        job.logged[1] += 1


@inlined
def move(job: ContactNetworkJob, person: int, target: int) -> None:
    """Hand the person across each border in turn, by swapping with whoever stands at it."""
    bucket, source = job.bucket_of[person], job.status[person]
    borders, place = _borders(job, bucket), job.position[person]
    first, last = rank_of(source), rank_of(target)
    upward = int(last > first)
    for crossed in range(abs(last - first)):
        border = first + 1 + crossed if upward else first - crossed
        edge = borders[border] - upward
        borders[border] += 1 - 2 * upward
        if edge != place:
            other = job.order[edge]
            job.order[place], job.position[other], place = other, place, edge
    job.order[place], job.position[person], job.status[person] = person, place, target
    job.members[source] -= 1
    job.members[target] += 1
    job.strengths[source] -= job.bucket_strength[bucket]
    job.strengths[target] += job.bucket_strength[bucket]


@inlined
def draw_member(job: ContactNetworkJob, compartment: int, by_strength: bool) -> int:
    """Returns -1 in the rare case that rounding leads past the last."""
    target = uniform(job) * (job.strengths[compartment] if by_strength else job.members[compartment])
    for bucket in range(job.buckets):
        borders = _borders(job, bucket) + rank_of(compartment)
        count, each = borders[1] - borders[0], job.bucket_strength[bucket] if by_strength else 1.0
        if target < count * each:
            return int(job.order[borders[0] + min(int(target / each), count - 1)])
        target -= count * each
    return -1


@kernel
def place_people(job: ContactNetworkJob, run: int) -> None:
    """Give everyone a compartment to match the totals in `x`: as named, or else at random."""
    fullest, unnamed, named = 0, 0, job.named + job.named_differ * run * job.people
    clear(job.members, COMPARTMENTS() + 1)
    clear(job.strengths, COMPARTMENTS() + 1)
    for i in range(COMPARTMENTS()):
        fullest = i if job.x[i] > job.x[fullest] else fullest
    for person in range(job.people):
        if named[person] >= 0:
            job.status[person] = named[person]
            job.members[named[person]] += 1
        else:
            job.status[person], job.order[unnamed] = fullest, person
            unnamed += 1
    for i in range(COMPARTMENTS()):
        for _ in range(0 if i == fullest else int(job.x[i] - job.members[i])):
            pick = int(uniform(job) * unnamed)
            unnamed -= 1
            job.status[job.order[pick]], job.order[pick] = i, job.order[unnamed]
        job.members[i] = job.x[i]

    # A counting sort, in which each border runs from its group's end back to its start.
    groups = job.buckets * (COMPARTMENTS() + 1)
    for group in range(groups + 1):
        job.borders[group] = 0
    for person in range(job.people):
        _borders(job, job.bucket_of[person])[rank_of(job.status[person])] += 1
    for bucket in range(job.buckets):
        for i in range(COMPARTMENTS() + 1):
            job.strengths[i] += _borders(job, bucket)[rank_of(i)] * job.bucket_strength[bucket]
    for group in range(groups):
        job.borders[group + 1] += job.borders[group]
    for person in range(job.people):
        border = _borders(job, job.bucket_of[person]) + rank_of(job.status[person])
        border[0] -= 1
        job.order[border[0]], job.position[person] = person, border[0]
        if job.status[person] != fullest or job.logs_everyone:
            log_move(job, run, person, -1, -1)


@kernel
def save_people(job: ContactNetworkJob, run: int) -> None:
    for person in range(job.people * job.saves_people):
        status = job.status[person]
        job.saved_people[run * job.people + person] = status if status < COMPARTMENTS() else -1


@inlined
def _move_anyone(job: ContactNetworkJob, run: int, source: int, target: int) -> None:
    person = draw_member(job, source, False)
    if person >= 0:
        move(job, person, target)
        log_move(job, run, person, -1, -1)


@kernel
def _exchange(job: ContactNetworkJob, run: int, group: int) -> None:
    """Fill the compartments of a group that are short from those that have too many."""
    first, end = job.group_starts[group], job.group_starts[group + 1]
    while True:
        surplus, shortfall = 0.0, 0.0
        for position in range(first, end):
            i = job.group_members[position]
            surplus += max(job.members[i] - job.x[i], 0.0)
            shortfall += max(job.x[i] - job.members[i], 0.0)
        if surplus == 0 or shortfall == 0:
            return
        source, target = 0, 0
        leaver, place = math.floor(uniform(job) * surplus), math.floor(uniform(job) * shortfall)
        for position in range(first, end):
            i = job.group_members[position]
            excess = int(job.members[i] - job.x[i])
            source = i if 0 <= leaver < excess else source
            target = i if 0 <= place < -excess else target
            leaver, place = leaver - max(excess, 0), place - max(-excess, 0)
        _move_anyone(job, run, source, target)


@kernel
def match_totals(job: ContactNetworkJob, run: int, event: int) -> None:
    """After an event has changed counts, move people at random until the compartments agree with `x`."""
    absent, arrivals = COMPARTMENTS(), 0.0
    for group in range(job.event_groups[event], job.event_groups[event + 1]):
        _exchange(job, run, group)
    for i in range(COMPARTMENTS()):
        arrivals += max(job.x[i] - job.members[i], 0.0)
    if arrivals > job.members[absent]:
        report(job, Fault.INVALID_SETTING.value, event, -1, job.clock[NOW], 0.0, job.x)
    # Arrivals come first, since one in the place of someone leaving would be that person with other labels.
    for cell in range(0 if job.fault[0] else 2 * COMPARTMENTS()):
        i, sign = cell % COMPARTMENTS(), 1 if cell < COMPARTMENTS() else -1
        while sign * (job.x[i] - job.members[i]) > 0:
            _move_anyone(job, run, absent if sign > 0 else i, i if sign > 0 else absent)
