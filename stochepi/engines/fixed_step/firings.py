"""How often each transition fires in a step, in every row of the batch at once.

An *exit* takes one person from one compartment, its *source*. Each person leaves with probability
1 - exp(-total hazard * time), and then picks among the competing exits. Any other transition is Poisson.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel, member
from stochepi.compiler.native.structs import DRAW_LANES, Floats
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.fixed_step.model import (
    MIDPOINT,
    OTHERS,
    ROUNDS,
    SOURCES,
    exit_transition,
    first_exit,
    other_transition,
    source_compartment,
    sources_in_round,
)
from stochepi.engines.shared import model
from stochepi.engines.shared.array_samplers import binomials, poissons
from stochepi.engines.shared.migration import add_arrivals, deliver, departure, scatter
from stochepi.engines.shared.model import MIGRANTS, STATES, TOUCHED, TRANSITIONS
from stochepi.engines.shared.runs import clear, nodes, whole
from stochepi.limits import COUNT


@inlined
def _label(job: FixedStepJob, k: int, width: int) -> None:
    """The draws of the k-th row. Its labels are spaced so that no other node of its run has the same."""
    first = job.row_labels[job.rows[k]]
    for i in range(width):
        job.labels[k * width + i] = first + i
    job.row_labels[job.rows[k]] = first + nodes(job) * TRANSITIONS()


@inlined
def _total_rate(rates: Floats, source: int) -> float:
    total = rates[exit_transition(first_exit(source))]
    for entry in range(first_exit(source) + 1, first_exit(source + 1)):
        total += rates[exit_transition(entry)]
    return float(total)


@inlined
def _find_chances(job: FixedStepJob, pool: Floats, rated: Floats, share: float) -> None:
    """For those in `pool`, over this share of the step, given `rates` that belong to the state `rated`."""
    for k in range(job.row_count[0]):
        row, time = job.rows[k], share * job.lengths[job.row_slots[k]]
        _label(job, k, SOURCES())
        for source in range(SOURCES()):
            draw, cell = k * SOURCES() + source, row * STATES() + source_compartment(source)
            job.people[draw] = pool[cell]
            job.chances[draw] = time * _total_rate(job.rates + row * TRANSITIONS(), source)
            if MIDPOINT():
                job.leaving[draw] = rated[cell]
    for draw in range(0, job.row_count[0] * SOURCES(), DRAW_LANES):
        model.leaving_chances(job.chances + draw, (job.leaving if MIDPOINT() else job.people) + draw)


@kernel
def expect_exits(job: FixedStepJob, rated: Floats, share: float) -> None:
    """The mean firings of the exits from `pool`."""
    _find_chances(job, job.pool, rated, share)
    for k in range(job.row_count[0]):
        rates, firings = job.rates + job.rows[k] * TRANSITIONS(), job.firings + job.rows[k] * TRANSITIONS()
        for source in range(SOURCES()):
            draw, total = k * SOURCES() + source, _total_rate(rates, source)
            leaving = job.people[draw] * job.chances[draw]
            for entry in range(first_exit(source), first_exit(source + 1)):
                transition = exit_transition(entry)
                firings[transition] = leaving * (rates[transition] / total) if total > 0 else 0.0


@inlined
def _share_out(job: FixedStepJob) -> None:
    """Round r draws who takes the r-th exit, of those still to choose. The last exit has the rest."""
    for turn in range(ROUNDS()):
        width = sources_in_round(turn)
        for k in range(job.row_count[0]):
            firings = job.firings + job.rows[k] * TRANSITIONS()
            _label(job, k, width)
            for source in range(width):
                job.people[k * width + source] = firings[exit_transition(first_exit(source + 1) - 1)]
                job.chances[k * width + source] = firings[exit_transition(first_exit(source) + turn)]
        binomials(job, job.people, job.chances, job.labels, job.drawn_counts, job.row_count[0] * width)
        for k in range(job.row_count[0]):
            firings = job.firings + job.rows[k] * TRANSITIONS()
            for source in range(width):
                count = job.drawn_counts[k * width + source]
                firings[exit_transition(first_exit(source) + turn)] = count
                firings[exit_transition(first_exit(source + 1) - 1)] -= count


@kernel
def draw_exits(job: FixedStepJob, pool: Floats, rated: Floats, share: float) -> None:
    """The firings of the exits from `pool`. With a midpoint, `pool` is left with those who stay."""
    _find_chances(job, pool, rated, share)
    binomials(job, job.people, job.chances, job.labels, job.leaving, job.row_count[0] * SOURCES())
    for k in range(job.row_count[0]):
        row = job.rows[k]
        rates, firings = job.rates + row * TRANSITIONS(), job.firings + row * TRANSITIONS()
        for source in range(SOURCES()):
            leaving, last = job.leaving[k * SOURCES() + source], first_exit(source + 1) - 1
            if MIDPOINT():
                pool[row * STATES() + source_compartment(source)] -= leaving
            # Until its round, an exit's cell holds its share among itself and the later ones.
            firings[exit_transition(last)], rest = leaving, rates[exit_transition(last)]
            for earlier in range(last - first_exit(source)):
                transition = exit_transition(last - 1 - earlier)
                rest += rates[transition]
                firings[transition] = rates[transition] / rest if rest > 0 else 0.0
    _share_out(job)


@inlined
def _take_from_pool(job: FixedStepJob, pool: Floats, transition: int, count: float, at_random: bool) -> float:
    """As many of the firings as there are people for."""
    for entry in range(transition * TOUCHED(), (transition + 1) * TOUCHED()):
        if job.touched_by[entry] < 0:
            most = max(pool[job.touched[entry]] - job.given_back[entry], 0.0) / -job.touched_by[entry]
            count = min(count, float(math.floor(most)) if at_random else most)
    for entry in range(transition * TOUCHED(), (transition + 1) * TOUCHED()):
        pool[job.touched[entry]] += count * min(job.touched_by[entry], 0.0)
    return count


@kernel
def find_others(job: FixedStepJob, share: float, at_random: bool) -> None:
    """The firings of the transitions that have no source or several. Theirs are taken from `pool`."""
    for k in range(job.row_count[0]):
        rates, time = job.rates + job.rows[k] * TRANSITIONS(), share * job.lengths[job.row_slots[k]]
        _label(job, k, OTHERS())
        for other in range(OTHERS()):
            job.chances[k * OTHERS() + other] = min(rates[other_transition(other)] * time, 2 * COUNT)
    counts = job.drawn_counts if at_random else job.chances
    if at_random:
        poissons(job, job.chances, job.labels, counts, job.row_count[0] * OTHERS())
    for k in range(job.row_count[0]):
        for other in range(OTHERS()):
            row, transition, count = job.rows[k], other_transition(other), counts[k * OTHERS() + other]
            if MIDPOINT():
                count = _take_from_pool(job, job.pool + row * STATES(), transition, count, at_random)
            job.firings[row * TRANSITIONS() + transition] = count


@kernel
def _migrate(job: FixedStepJob, slot: int, out: Floats, at_random: bool) -> None:
    first, own = slot * (whole(job) + 1), member(job, slot)
    firings, x = job.firings + first * TRANSITIONS(), out + first * STATES()
    if not at_random:
        add_arrivals(job, firings, 1.0, x)
        return
    clear(job.edge_counts, job.out_start[nodes(job)] * MIGRANTS())
    for node in range(nodes(job)):
        for migrant in range(MIGRANTS()):
            scatter(own, node, migrant, firings[node * TRANSITIONS() + departure(migrant)])
    deliver(job, x)


@inlined
def apply_firings(job: FixedStepJob, out: Floats, at_random: bool) -> None:
    """out = x + the change that the firings make."""
    for k in range(job.row_count[0]):
        row = job.rows[k]
        model.net_change(job.firings + row * TRANSITIONS(), 1.0, job.x + row * STATES(), out + row * STATES())
    for k in range(job.row_count[0] // nodes(job) if MIGRANTS() else 0):
        _migrate(job, job.row_slots[k * nodes(job)], out, at_random)
