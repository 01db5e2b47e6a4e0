"""A leap through small counts, of which strata make too many for exact jumps.

An *exit* takes one person from its source, at a hazard that does not depend on how many are there. Its
firings are binomial, so no count turns negative. Those present at the start take it with some chance, and
those who arrive during the leap with half that, in rounds until nobody moves. The chance is set so that the
mean is that of the ODE. Other transitions are Poisson.

Within the first round, hazards that read counts *respond* to the noise, which arose on average half way
through the leap. So infections are drawn after recoveries, and someone who recovers early infects fewer.
Where those infected can infect at once, they do so in generations. An outbreak's chance of dying out is then
right to second order.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.migration import add_arrivals, deliver
from stochepi.engines.shared.model import GENERATIONS, MIGRANTS, PAIRS, STATES, TRANSITIONS, inflows
from stochepi.engines.shared.runs import clear, copy, nodes
from stochepi.engines.shared.samplers import binomial, poisson, round_at_random
from stochepi.engines.tau_leap.fast_pairs import share_out
from stochepi.engines.tau_leap.job import FAST_PAIRS, TauLeapJob
from stochepi.engines.tau_leap.trials import corrected, move, probe, scatter_migrants
from stochepi.limits import COUNT

# The share of its people that a source keeps in a trial state, so that its hazards can be read.
_TRACE = 1e-9
# Each is a fraction of the last, so this many leave nobody out.
_MOST_GENERATIONS = 40


@kernel
def _apply(job: TauLeapJob, flows: Floats, base: Floats, is_scattered: bool) -> None:
    """Put in `trial` the state that these flows lead to, and in `arrivals` those whom they bring."""
    move(job, flows, 1.0, base, job.trial)
    for node in range(nodes(job)):
        inflows(flows + node * TRANSITIONS(), job.arrivals + node * STATES())
    for counts in (job.trial, job.arrivals):
        if MIGRANTS() and is_scattered:
            deliver(job, counts)
        else:
            add_arrivals(job, flows, 1.0, counts)


@inlined
def _find_chances(job: TauLeapJob, first_means: Floats) -> bool:
    """Fill `chances`, which is 0 for a Poisson number, and `leaving`. False if the leap is too long."""
    _apply(job, job.means, job.x, False)
    clear(job.leaving, nodes(job) * STATES())
    is_possible = True
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell, source = node * TRANSITIONS() + transition, node * STATES() + job.exit_sources[transition]
            chance, mean = 0.0, job.means[cell]
            if mean > 0 and job.level[source] < job.binomial_below[transition]:
                chance = mean / (job.x[source] + job.arrivals[source] / 2)
                mean = chance * job.x[source]
                job.leaving[source] += chance
                is_possible &= job.leaving[source] <= (1 if job.x[source] else 2)
            job.chances[cell] = chance
            first_means[cell] = mean if GENERATIONS() or not job.responds[transition] else 0.0
    return is_possible


@inlined
def _take(job: TauLeapJob, people: Floats, source: int, chance: float) -> float:
    """Draw those who take one of a source's exits, from those who took none of the earlier ones."""
    count = 0.0
    if people[source] > 0:
        count = binomial(job, people[source], chance / max(1 - job.offered[source], chance))
        people[source] -= count
    job.offered[source] += chance
    return count


@inlined
def _draw_unresponsive(job: TauLeapJob, drawn: Floats) -> None:
    copy(job.x, job.remaining, nodes(job) * STATES())
    clear(job.offered, nodes(job) * STATES())
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell, source = node * TRANSITIONS() + transition, node * STATES() + job.exit_sources[transition]
            if job.responds[transition] or job.means[cell] == 0:
                drawn[cell] = 0.0
            elif job.chances[cell] > 0:
                drawn[cell] = _take(job, job.remaining, source, job.chances[cell])
            else:
                drawn[cell] = poisson(job, job.means[cell])


@inlined
def _draw_onward(job: TauLeapJob, drawn: Floats) -> bool:
    """The exits of those in `arrivals`. Returns whether there are any."""
    has_moved = False
    clear(job.offered, nodes(job) * STATES())
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell, source = node * TRANSITIONS() + transition, node * STATES() + job.exit_sources[transition]
            drawn[cell] = 0.0
            if job.arrivals[source] * job.chances[cell] > 0:
                drawn[cell] = _take(job, job.arrivals, source, job.chances[cell] / 2)
                has_moved |= drawn[cell] > 0
    return has_moved


@kernel
def _find_hazards(job: TauLeapJob, flows: Floats, is_scattered: bool, t: float, out: Floats) -> None:
    """The exits' hazards and the other rates, after a first round with these flows."""
    _apply(job, flows, job.x, is_scattered)
    # Some who arrive go on again. A third of the chance gives them their due weight in the rest of the leap.
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell = node * TRANSITIONS() + transition
            out[cell] = job.chances[cell] / 3 * job.arrivals[node * STATES() + job.exit_sources[transition]]
    move(job, out, 1.0, job.trial, job.trial)
    add_arrivals(job, out, 1.0, job.trial)
    for cell in range(nodes(job) * STATES()):
        job.trial[cell] = max(job.trial[cell], _TRACE * job.x[cell])
    probe(job, t, out)
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell, people = (
                node * TRANSITIONS() + transition,
                job.trial[node * STATES() + job.exit_sources[transition]],
            )
            if job.chances[cell] > 0:
                out[cell] = out[cell] / people if people > 0 else 0.0


@kernel
def _draw_generation(job: TauLeapJob, drawn: Floats, rises: Floats, is_first: bool) -> bool:
    """Add the responsive firings, given the rises in their hazards over the leap. Returns whether any."""
    has_fired = False
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell, source = node * TRANSITIONS() + transition, node * STATES() + job.exit_sources[transition]
            if not job.responds[transition] or job.means[cell] == 0:
                continue
            rise, is_exit = rises[cell], job.chances[cell] > 0
            usual = job.chances[cell] if is_exit else job.means[cell]
            change = rise * (1 - job.leaving[source]) if is_exit else rise
            wanted = usual + change if is_first else rise
            if wanted <= 0:
                count = (
                    max(round_at_random(job, drawn[cell] * change / usual), -drawn[cell]) if wanted else 0.0
                )
            elif not is_exit:
                count = poisson(job, wanted)
            elif is_first:
                count = _take(job, job.remaining, source, wanted)
            else:
                count = binomial(job, job.remaining[source], wanted)
            if is_exit and not is_first:
                job.remaining[source] -= count
            drawn[cell] += count
            has_fired |= count != 0
    return has_fired


@inlined
def _find_rises(job: TauLeapJob, before: Floats, after: Floats, h: float, rises: Floats) -> bool:
    """False if one is invalid."""
    is_valid = True
    for cell in range(nodes(job) * TRANSITIONS()):
        rises[cell] = h / 2 * (after[cell] - before[cell])
        is_valid &= abs(rises[cell]) < COUNT
    return is_valid


@inlined
def _correct_others(job: TauLeapJob, drawn: Floats, rises: Floats) -> None:
    """The Poisson numbers that were drawn first respond as they do in `step`."""
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            cell = node * TRANSITIONS() + transition
            if job.chances[cell] == 0 and job.means[cell] > 0 and not job.responds[transition]:
                drawn[cell] = corrected(job, drawn[cell], job.means[cell], rises[cell])


@kernel
def draw_binomially(job: TauLeapJob, t: float, h: float) -> bool:
    """Given `means`, leave in `trial` the state after the leap. False if it must be shorter."""
    cells = nodes(job) * TRANSITIONS()
    drawn, expected, found, rises = (
        job.stages,
        job.stages + cells,
        job.stages + 2 * cells,
        job.stages + 3 * cells,
    )
    if not _find_chances(job, drawn):
        return False
    _find_hazards(job, drawn, False, t + h, expected)
    _draw_unresponsive(job, drawn)
    if MIGRANTS():
        scatter_migrants(job, drawn)
    for generation in range(_MOST_GENERATIONS if GENERATIONS() else 1):
        if generation:
            copy(found, rises, cells)
        _find_hazards(job, drawn, True, t + h, found)
        if not _find_rises(job, rises if generation else expected, found, h, rises):
            return False
        if not _draw_generation(job, drawn, rises, generation == 0):
            break
    if GENERATIONS() and _find_rises(job, expected, found, h, rises):
        _correct_others(job, drawn, rises)
    _apply(job, drawn, job.x, True)
    while _draw_onward(job, drawn):
        if MIGRANTS():
            scatter_migrants(job, drawn)
        _apply(job, drawn, job.trial, True)
    if PAIRS() and job.plan[FAST_PAIRS]:
        share_out(job, job.trial, h)
    return True
