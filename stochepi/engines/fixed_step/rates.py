"""The rates of every row of the batch, and their gamma white noise (Bretó, He, Ionides and King, 2009)."""

import math

from stochepi.compiler.native.jit import inlined, kernel, member
from stochepi.compiler.native.structs import Floats
from stochepi.engines.fixed_step.job import FixedStepJob
from stochepi.engines.fixed_step.model import (
    MULTIPLIERS,
    NOISY,
    first_multiplied,
    multiplier_of,
    noise_intensities,
    noisy_transition,
)
from stochepi.engines.shared import model
from stochepi.engines.shared.job import Fault
from stochepi.engines.shared.mixing import find_contacts_of_runs
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import check_rates, report, whole
from stochepi.engines.shared.samplers import gamma


@inlined
def node_of(job: FixedStepJob, k: int) -> int:
    return int(job.rows[k] - job.row_slots[k] * (whole(job) + 1))


@inlined
def find_batch_rates(job: FixedStepJob, x: Floats) -> None:
    """At each slot's time in `rate_times`."""
    if CONTACTS():
        find_contacts_of_runs(job, x, job.row_slots[job.row_count[0] - 1] + 1, job.rate_times)
    for k in range(job.row_count[0]):
        row, slot = job.rows[k], job.row_slots[k]
        # Contacts have no row for the whole population.
        contact, c = job.contact + (row - slot) * CONTACTS(), job.c + row * COEFFICIENTS()
        out = job.rates + row * TRANSITIONS()
        model.rates(x + row * STATES(), contact, c, job.tables, job.rate_times[slot], out)


@inlined
def check_batch_rates(job: FixedStepJob, x: Floats) -> bool:
    for k in range(job.row_count[0]):
        row, t = job.rows[k], job.rate_times[job.row_slots[k]]
        if not check_rates(job, job.rates + row * TRANSITIONS(), node_of(job, k), t, x + row * STATES()):
            return False
    return True


@kernel
def draw_noise(job: FixedStepJob) -> None:
    """Over a step h, each multiplier has mean 1 and variance sigma^2 / h. All are independent."""
    for k in range(job.row_count[0]):
        row, slot = job.rows[k], job.row_slots[k]
        noise, t = job.noise + row * MULTIPLIERS(), job.rate_times[slot]
        noise_intensities(job.c + row * COEFFICIENTS(), job.tables, t, noise)
        for i in range(MULTIPLIERS()):
            sigma, shape = noise[i], job.lengths[slot] / (noise[i] * noise[i])
            if not (sigma >= 0 and shape > 0):
                x = job.x + row * STATES()
                report(job, Fault.INVALID_NOISE.value, first_multiplied(i), node_of(job, k), t, sigma, x)
            noise[i] = gamma(member(job, slot), shape) / shape if 0 < shape < math.inf else 1.0


@inlined
def apply_noise(job: FixedStepJob) -> None:
    for k in range(job.row_count[0]):
        row = job.rows[k]
        for i in range(NOISY()):
            multiplier = job.noise[row * MULTIPLIERS() + multiplier_of(i)]
            job.rates[row * TRANSITIONS() + noisy_transition(i)] *= multiplier
