"""A step of second order in the mean: the midpoint tau-leap of Gillespie (2001), with binomial exits.

Rates are taken at the step's predicted midpoint. Those present at the start are exposed for the whole step,
and those who arrive during it for half.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.fixed_step.firings import apply_firings, draw_exits, expect_exits, find_others
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.fixed_step.model import OTHERS, other_transition
from stochepi.engines.fixed_step.rates import apply_noise, check_batch_rates, find_batch_rates
from stochepi.engines.shared.model import STATES, TRANSITIONS
from stochepi.engines.shared.runs import copy


@inlined
def _fill_pool(job: FixedStepJob) -> None:
    for k in range(job.row_count[0]):
        copy(job.x + job.rows[k] * STATES(), job.pool + job.rows[k] * STATES(), STATES())


@inlined
def _move_rates_to_midpoint(job: FixedStepJob) -> None:
    _fill_pool(job)
    if OTHERS():
        find_others(job, 0.5, False)
    expect_exits(job, job.x, 0.5)
    apply_firings(job, job.midpoint, False)
    for k in range(job.row_count[0]):
        row = job.rows[k]
        for cell in range(row * STATES(), (row + 1) * STATES()):
            # A compartment that is predicted to empty must keep its hazard.
            job.midpoint[cell] = max(job.midpoint[cell], 1e-9 * job.x[cell])
        copy(job.rates + row * TRANSITIONS(), job.first_rates + row * TRANSITIONS(), TRANSITIONS())
    for slot in range(job.batch):
        job.rate_times[slot] += job.lengths[slot] / 2
    find_batch_rates(job, job.midpoint)
    apply_noise(job)
    for k in range(job.row_count[0]):
        for cell in range(job.rows[k] * TRANSITIONS(), (job.rows[k] + 1) * TRANSITIONS()):
            # Between whole counts a rate such as P (P - 1) or (S >= 1) can vanish, stranding its source.
            job.rates[cell] = job.first_rates[cell] / 2 if job.rates[cell] <= 0 else job.rates[cell]


@kernel
def midpoint_step(job: FixedStepJob) -> None:
    """Given the rates at the step's start."""
    _move_rates_to_midpoint(job)
    if not check_batch_rates(job, job.midpoint):
        return
    _fill_pool(job)
    if OTHERS():
        find_others(job, 1.0, True)
    draw_exits(job, job.pool, job.midpoint, 1.0)
    apply_firings(job, job.x, True)
    for k in range(job.row_count[0]):
        row = job.rows[k]
        for cell in range(row * STATES(), (row + 1) * STATES()):
            job.pool[cell] = job.x[cell] - job.pool[cell]
        for other in range(OTHERS()):
            job.firings[row * TRANSITIONS() + other_transition(other)] = 0.0
    draw_exits(job, job.pool, job.midpoint, 0.5)
    apply_firings(job, job.x, True)
