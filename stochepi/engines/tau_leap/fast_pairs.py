"""Pairs of compartments that exchange people much faster than a leap is long.

With hazards k1 from A to B and k2 back, the net flux J = k1 A - k2 B relaxes at k = k1 + k2. Its mean is
carried by the exponential Runge-Kutta method of Cox and Matthews (2002), whose stages are those of the leap
and which is stable for any k. The pair's total is then shared out binomially.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.mixing import find_contacts, find_rates
from stochepi.engines.shared.model import (
    COEFFICIENTS,
    CONTACTS,
    PAIRS,
    STATES,
    TRANSITIONS,
    first_sibling,
    rates,
)
from stochepi.engines.shared.runs import copy, nodes
from stochepi.engines.shared.samplers import binomial, round_at_random
from stochepi.engines.tau_leap.job import PAIR_CELLS, TauLeapJob

# Relaxation times in a step from which a pair is treated as fast.
FAST = 3.0
# Cells of `pair_work` for each node and pair. The hazards are 0 unless the pair is fast.
FORTH, BACK, NOISE, FLUX, FIRST_FLUX, SECOND_FLUX, FORCING = range(7)


@inlined
def work(job: TauLeapJob, node: int, pair: int) -> Floats:
    return job.pair_work + (node * PAIRS() + pair) * PAIR_CELLS


@inlined
def speed(job: TauLeapJob, node: int, pair: int) -> float:
    """The rate at which a fast pair relaxes, or 0 if the pair is not fast."""
    return float(work(job, node, pair)[FORTH] + work(job, node, pair)[BACK])


@inlined
def _find_settled(job: TauLeapJob, node: int, t: float, step: float) -> None:
    """Note the hazards of the pairs that are quick, well filled on both sides and settled."""
    x, drift = job.x + node * STATES(), job.drift + node * STATES()
    for i in range(STATES()):
        job.trial[i] = 1.0
    rates(job.trial, job.contact, job.c + node * COEFFICIENTS(), job.tables, t, job.low)
    for pair in range(PAIRS()):
        a, b = job.pairs[4 * pair], job.pairs[4 * pair + 1]
        forth, back = job.low[job.pairs[4 * pair + 2]], job.low[job.pairs[4 * pair + 3]]
        k, people = forth + back, x[a] + x[b]
        fast = k * step >= FAST and people >= job.few and people * min(forth, back) >= k * job.few / 3
        if fast:
            unsettled = abs(forth * drift[a] - back * drift[b]) / (k * k)
            noise = 4 * math.sqrt(people * forth * back) / k
            fast = unsettled <= 2 * job.tolerance * min(x[a], x[b]) + noise + 2
        cells = work(job, node, pair)
        cells[FORTH], cells[BACK] = (forth, back) if fast else (0.0, 0.0)


@inlined
def _split_variance(job: TauLeapJob, node: int, pair: int) -> float:
    cells, k, x = work(job, node, pair), speed(job, node, pair), job.x + node * STATES()
    people = x[job.pairs[4 * pair]] + x[job.pairs[4 * pair + 1]]
    return float(people * cells[FORTH] * cells[BACK] / (k * k) if k else 0.0)


@inlined
def _find_noise(job: TauLeapJob, node: int, pair: int) -> float:
    """Given `probed`. With strata, the pairs of all labels together act on a transition's total too."""
    forth, back, together = job.pairs[4 * pair + 2], job.pairs[4 * pair + 3], 0.0
    for other in range(PAIRS()):
        if first_sibling(job.pairs[4 * other + 2]) == first_sibling(forth):
            together += _split_variance(job, node, other)
    alone, largest, shifts, total = _split_variance(job, node, pair), 0.0, 0.0, 0.0
    for transition in range(TRANSITIONS()):
        cell = node * TRANSITIONS() + transition
        shift = job.probed[cell] - job.rates[cell] if transition != forth and transition != back else 0.0
        rate = max(job.probed[cell], job.rates[cell])
        if shift:
            largest = max(largest, shift * shift / rate * alone)
        shifts, total = shifts + shift, total + rate
        if transition + 1 == TRANSITIONS() or first_sibling(transition + 1) > transition:
            if shifts:
                largest = max(largest, shifts * shifts / total * together)
            shifts, total = 0.0, 0.0
    return largest


@inlined
def _drop_if_noisy(job: TauLeapJob, pair: int, t: float) -> None:
    """A leap sees only a pair's mean split, so the split's own noise must add little to any other transition.

    If one person's switching changes a rate r by s, and the split has variance v, the transition's variance
    grows by a share 2 * NOISE / k, where NOISE = s^2 v / r. For an exit, NOISE is about its hazard.
    """
    is_fast = False
    for node in range(nodes(job)):
        is_fast |= speed(job, node, pair) > 0
    if not is_fast:
        return
    copy(job.x, job.trial, nodes(job) * STATES())
    for node in range(nodes(job)):
        if speed(job, node, pair):
            a, b = node * STATES() + job.pairs[4 * pair], node * STATES() + job.pairs[4 * pair + 1]
            moved = 1.0 if job.x[a] > job.x[b] else -1.0
            job.trial[a] -= moved
            job.trial[b] += moved
    find_rates(job, job.trial, t, job.probed)
    if CONTACTS():
        find_contacts(job, job.x, t)
    for node in range(nodes(job)):
        cells, k = work(job, node, pair), speed(job, node, pair)
        if k == 0:
            continue
        cells[NOISE] = _find_noise(job, node, pair)
        if not cells[NOISE] <= 3 * job.tolerance * k:
            cells[FORTH] = cells[BACK] = 0.0


@kernel
def choose_fast_pairs(job: TauLeapJob, t: float, step: float) -> None:
    """The others, and the settling itself, are leapt or jumped through as usual."""
    for node in range(nodes(job)):
        _find_settled(job, node, t, step)
    for pair in range(PAIRS()):
        _drop_if_noisy(job, pair, t)


@kernel
def advance_fluxes(
    job: TauLeapJob, stage: int, x: Floats, stage_rates: Floats, slow_drift: Floats, h: float
) -> None:
    """From the state and rates of one stage, find each flux at the next; after stage 3, at the step's end."""
    for node in range(nodes(job)):
        for pair in range(PAIRS()):
            cells = work(job, node, pair)
            forth, back = cells[FORTH], cells[BACK]
            if forth + back == 0:
                continue
            a, b = node * STATES() + job.pairs[4 * pair], node * STATES() + job.pairs[4 * pair + 1]
            own_rates, g, k = stage_rates + node * TRANSITIONS(), cells + FORCING, forth + back
            flux = forth * x[a] - back * x[b]
            # The hazards may have moved since the step began; that too is forcing.
            true_flux = own_rates[job.pairs[4 * pair + 2]] - own_rates[job.pairs[4 * pair + 3]]
            g[stage] = forth * slow_drift[a] - back * slow_drift[b] + k * (flux - true_flux)
            z = -k * h
            decay, gain = math.exp(z / 2), -math.expm1(z / 2) / k
            if stage == 0:
                cells[FIRST_FLUX] = flux
                cells[FLUX] = cells[SECOND_FLUX] = decay * flux + gain * g[0]
            elif stage == 1:
                cells[FLUX] = decay * cells[FIRST_FLUX] + gain * g[1]
            elif stage == 2:
                cells[FLUX] = decay * cells[SECOND_FLUX] + gain * (2 * g[2] - g[0])
            else:
                e = decay * decay
                forced = (g[0] + 2 * (g[1] + g[2]) + g[3]) / 6
                if z < -0.01:
                    forced = g[0] * (e * (4 - 3 * z + z * z) - 4 - z)
                    forced += g[3] * (e * (4 - z) - 4 - 3 * z - z * z)
                    forced = (forced + 2 * (g[1] + g[2]) * (2 + z + e * (z - 2))) / (z * z * z)
                cells[FIRST_FLUX] = e * cells[FIRST_FLUX] + h * forced


@kernel
def share_out(job: TauLeapJob, x: Floats, h: float) -> None:
    """Split each fast pair's total: by its mean at the present stage, or at random to end a step of h > 0."""
    for node in range(nodes(job)):
        for pair in range(PAIRS()):
            cells = work(job, node, pair)
            k = cells[FORTH] + cells[BACK]
            a, b = node * STATES() + job.pairs[4 * pair], node * STATES() + job.pairs[4 * pair + 1]
            people = x[a] + x[b]
            if k == 0 or people < 0:
                continue
            in_a = min(max((cells[FIRST_FLUX if h else FLUX] + cells[BACK] * people) / k, 0.0), people)
            if k * h >= FAST:
                in_a = binomial(job, people, in_a / people)
            elif h:
                # A step cut short still remembers its start, and so gains only part of the variance.
                noise = (binomial(job, people, in_a / people) - in_a) * math.sqrt(-math.expm1(-2 * k * h))
                in_a = round_at_random(job, in_a + noise)
            x[a], x[b] = in_a, people - in_a
