"""Who is in which compartment, kept so that a member can be drawn at once, evenly or by strength.

`order` lists people by bucket and then by compartment, so memory is linear in people whatever the model.
The compartment after the last holds those who have left the population.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Ints
from stochepi.engines.contact_network.job import ContactNetworkJob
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
    upward = int(target > source)
    for crossed in range(abs(target - source)):
        border = source + 1 + crossed if upward else source - crossed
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
        borders = _borders(job, bucket) + compartment
        count, each = borders[1] - borders[0], job.bucket_strength[bucket] if by_strength else 1.0
        if target < count * each:
            return int(job.order[borders[0] + min(int(target / each), count - 1)])
        target -= count * each
    return -1


@kernel
def place_people(job: ContactNetworkJob, run: int) -> None:
    """Give everyone a compartment to match the totals in `x`: as named, or else at random."""
    fullest, unnamed, named = 0, 0, job.named + job.resumes * run * job.people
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
        _borders(job, job.bucket_of[person])[job.status[person]] += 1
    for group in range(groups):
        strength = job.bucket_strength[group // (COMPARTMENTS() + 1)]
        job.strengths[group % (COMPARTMENTS() + 1)] += job.borders[group] * strength
    for group in range(groups):
        job.borders[group + 1] += job.borders[group]
    for person in range(job.people):
        border = _borders(job, job.bucket_of[person]) + job.status[person]
        border[0] -= 1
        job.order[border[0]], job.position[person] = person, border[0]
        if job.status[person] != fullest:
            log_move(job, run, person, -1, -1)


@kernel
def save_people(job: ContactNetworkJob, run: int) -> None:
    for person in range(job.people * job.saves_people):
        status = job.status[person]
        job.saved_people[run * job.people + person] = status if status < COMPARTMENTS() else -1


@kernel
def match_totals(job: ContactNetworkJob, run: int, event: int) -> None:
    """After an event has changed counts, move people at random until the compartments agree with `x`."""
    absent = COMPARTMENTS()
    while not job.fault[0]:
        surplus, shortfall = 0.0, 0.0
        for i in range(COMPARTMENTS()):
            surplus += max(job.members[i] - job.x[i], 0.0)
            shortfall += max(job.x[i] - job.members[i], 0.0)
        moves = max(surplus, shortfall)
        if moves == 0:
            return
        if shortfall - surplus > job.members[absent]:
            report(job, Fault.INVALID_SETTING.value, event, -1, job.clock[NOW], 0.0, job.x)
            return
        source, target = absent, absent
        leaver, place = math.floor(uniform(job) * moves), math.floor(uniform(job) * moves)
        for i in range(COMPARTMENTS()):
            excess = int(job.members[i] - job.x[i])
            source = i if 0 <= leaver < excess else source
            target = i if 0 <= place < -excess else target
            leaver, place = leaver - max(excess, 0), place - max(-excess, 0)
        person = draw_member(job, source, False)
        if person >= 0:
            move(job, person, target)
            log_move(job, run, person, -1, -1)
