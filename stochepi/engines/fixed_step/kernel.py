"""Leaping with a fixed step: a chain of binomials, of second order in the mean.

Rates are taken at the step's predicted midpoint. Each person leaves a compartment with probability
1 - exp(-total hazard * time) and then picks among the competing exits. Those present at the start are exposed
for the whole step, and those who arrive during it for half.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.shared.job import NOW, Fault
from stochepi.engines.shared.migration import deliver, deliver_mean, departure, scatter
from stochepi.engines.shared.mixing import find_rates
from stochepi.engines.shared.model import COMPARTMENTS, MIGRANTS, SMOOTH, STATES, TOUCHED, TRANSITIONS
from stochepi.engines.shared.node_runs import check_all_rates, fire_due, next_stop, start_run, write_outputs
from stochepi.engines.shared.runs import add_up, clear, copy, halted, nodes, report
from stochepi.engines.shared.samplers import binomial, poisson
from stochepi.limits import COUNT


@inlined
def _transfer(
    job: FixedStepJob, node: int, transition: int, count: float, pool: Floats, at_random: bool
) -> None:
    """Take a transition's sources from `pool`, and add its products to `arrivals`."""
    for entry in range(transition * TOUCHED(), (transition + 1) * TOUCHED()):
        target = pool if job.touched_by[entry] < 0 else job.arrivals
        target[node * STATES() + job.touched[entry]] += count * job.touched_by[entry]
    if MIGRANTS() and transition >= departure(0):
        if at_random:
            scatter(job, node, transition - departure(0), count)
        else:
            deliver_mean(job, node, transition - departure(0), count, job.arrivals)


@kernel
def _take_exits(job: FixedStepJob, pool: Floats, rated: Floats, time: float, at_random: bool) -> None:
    """Expose the people in `pool` for `time`, to the `rates` that belong to the state `rated`."""
    if MIGRANTS():
        clear(job.edge_counts, job.out_start[nodes(job)] * MIGRANTS())
    for node in range(nodes(job)):
        rates = job.rates + node * TRANSITIONS()
        for i in range(COMPARTMENTS()):
            cell, total = node * STATES() + i, 0.0
            for entry in range(job.exits_start[i], job.exits_start[i + 1]):
                total += rates[job.exits[entry]]
            if total <= 0 or pool[cell] <= 0:
                continue
            chance = -math.expm1(-time * total / rated[cell])
            leaving = binomial(job, pool[cell], chance) if at_random else pool[cell] * chance
            for entry in range(job.exits_start[i], job.exits_start[i + 1]):
                rest = 0.0
                for later in range(entry, job.exits_start[i + 1]):
                    rest += rates[job.exits[later]]
                share = rates[job.exits[entry]] / rest if rest > 0 else 0.0
                count = binomial(job, leaving, share) if at_random else leaving * share
                _transfer(job, node, job.exits[entry], count, pool, at_random)
                leaving -= count
    if MIGRANTS() and at_random:
        deliver(job, job.arrivals)


@kernel
def _take_others(job: FixedStepJob, pool: Floats, time: float, at_random: bool) -> None:
    """Transitions with no source, or with several, are Poisson, up to the people that there are."""
    for node in range(nodes(job)):
        for transition in range(TRANSITIONS()):
            if job.is_exit[transition]:
                continue
            count = min(job.rates[node * TRANSITIONS() + transition] * time, 2 * COUNT)
            count = poisson(job, count) if at_random else count
            for entry in range(transition * TOUCHED(), (transition + 1) * TOUCHED()):
                if job.touched_by[entry] < 0:
                    free = max(pool[node * STATES() + job.touched[entry]] - job.given_back[entry], 0.0)
                    most = free / -job.touched_by[entry]
                    count = min(count, float(math.floor(most)) if at_random else most)
            _transfer(job, node, transition, count, pool, at_random)


@inlined
def _add_arrivals(job: FixedStepJob, x: Floats) -> None:
    for cell in range(nodes(job) * STATES()):
        x[cell] = max(x[cell] + job.arrivals[cell], 0.0)
        job.arrivals[cell] = 0.0


@kernel
def _step(job: FixedStepJob, t: float, h: float) -> bool:
    """Returns whether anything can still happen in this window."""
    cells = nodes(job) * STATES()
    find_rates(job, job.x, t, job.rates)
    total = 0.0
    for cell in range(nodes(job) * TRANSITIONS()):
        total += job.rates[cell]
    if not check_all_rates(job, job.rates, job.x, t) or (total == 0 and not SMOOTH()):
        return False
    copy(job.x, job.midpoint, cells)
    _take_others(job, job.midpoint, h / 2, False)
    _take_exits(job, job.midpoint, job.x, h / 2, False)
    _add_arrivals(job, job.midpoint)
    for cell in range(cells):
        # A compartment that is predicted to empty must keep its hazard.
        job.midpoint[cell] = max(job.midpoint[cell], 1e-9 * job.x[cell])
    copy(job.rates, job.first_rates, nodes(job) * TRANSITIONS())
    find_rates(job, job.midpoint, t + h / 2, job.rates)
    for cell in range(nodes(job) * TRANSITIONS()):
        # Between whole counts a rate such as P (P - 1) or (S >= 1) can vanish, and would strand its source.
        if job.rates[cell] <= 0:
            job.rates[cell] = job.first_rates[cell] / 2
    if not check_all_rates(job, job.rates, job.midpoint, t + h / 2):
        return False

    _take_others(job, job.x, h, True)
    _take_exits(job, job.x, job.midpoint, h, True)
    copy(job.arrivals, job.pool, cells)
    clear(job.arrivals, cells)
    _take_exits(job, job.pool, job.midpoint, h / 2, True)
    _add_arrivals(job, job.pool)
    for cell in range(cells):
        job.x[cell] += job.pool[cell]
        if job.x[cell] > COUNT:
            node = cell // STATES()
            report(job, Fault.RUNAWAY.value, 0, node, t + h, 0.0, job.x + node * STATES())
    add_up(job, job.x)
    return True


@kernel
def run(job: FixedStepJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        output = 0
        while not halted(job):
            output = write_outputs(job, run, output, fire_due(job, run, -1))
            if output == job.outputs:
                break
            t, stop = job.clock[NOW], next_stop(job, output)
            end = stop if stop - t <= job.step * (1 + 1e-6) else t + job.step
            job.clock[NOW] = end if _step(job, t, end - t) else stop
        if halted(job):
            return
        job.control[1] += 1
