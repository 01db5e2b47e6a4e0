"""The trial states of a leap, and the rates at them."""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.migration import departure, scatter
from stochepi.engines.shared.mixing import find_contacts, find_rates_from_contacts, is_premultiplied, multiply
from stochepi.engines.shared.model import (
    CONTACTS,
    MIGRANTS,
    PAIRS,
    STATES,
    TRANSITIONS,
    WEIGHTED,
    member_compartment,
    net_change,
)
from stochepi.engines.shared.runs import clear, nodes
from stochepi.engines.shared.samplers import round_at_random
from stochepi.engines.tau_leap.fast_pairs import share_out
from stochepi.engines.tau_leap.job import FAST_PAIRS, TauLeapJob


@inlined
def move(job: TauLeapJob, flows: Floats, factor: float, base: Floats, out: Floats) -> None:
    """out = base + factor * the net change by these flows, before any migrants arrive."""
    for node in range(nodes(job)):
        net_change(flows + node * TRANSITIONS(), factor, base + node * STATES(), out + node * STATES())


@inlined
def keep_leaping(job: TauLeapJob, rates: Floats, out: Floats) -> None:
    """Between whole counts a rate can dip below 0, as P (P - 1) does."""
    for cell in range(nodes(job) * TRANSITIONS()):
        out[cell] = 0.0 if (rates[cell] < 0) | (job.leaping[cell] == 0) else rates[cell]


@kernel
def _find_trial_contacts(job: TauLeapJob, t: float) -> None:
    """Where contact is linear in the counts, only the nodes whose counts leap need enter the product."""
    if WEIGHTED() or not is_premultiplied(job):
        find_contacts(job, job.trial, t)
        return
    for term in range(CONTACTS()):
        for node in range(nodes(job)):
            cell = node * STATES() + member_compartment(term)
            job.factors[term * job.stride + node] = job.trial[cell] - job.x[cell]
    multiply(job, job.exposure, CONTACTS())
    for term in range(CONTACTS()):
        for node in range(nodes(job)):
            cell = node * CONTACTS() + term
            contact = job.first_contact[cell] + job.products[term * job.stride + node]
            job.contact[cell] = 0.0 if contact < 0 else contact


@inlined
def probe(job: TauLeapJob, t: float, out: Floats) -> None:
    """The leaping rates at the state in `trial`."""
    if PAIRS() and job.plan[FAST_PAIRS]:
        share_out(job, job.trial, 0.0)
    for cell in range(nodes(job) * STATES()):
        job.trial[cell] = 0.0 if job.trial[cell] < 0 else job.trial[cell]
    if CONTACTS():
        _find_trial_contacts(job, t)
    find_rates_from_contacts(job, job.trial, t, job.probed if PAIRS() else out)
    keep_leaping(job, job.probed if PAIRS() else out, out)


@inlined
def scatter_migrants(job: TauLeapJob, drawn: Floats) -> None:
    clear(job.edge_counts, job.out_start[nodes(job)] * MIGRANTS())
    for node in range(nodes(job)):
        for migrant in range(MIGRANTS()):
            scatter(job, node, migrant, drawn[node * TRANSITIONS() + departure(migrant)])


@inlined
def corrected(job: TauLeapJob, drawn: float, mean: float, extra: float) -> float:
    """A Poisson number with this mean, after its rate has responded to the noise by `extra` firings."""
    if mean < 4 and extra < 0:
        # Thinning, since there may be nothing to subtract from.
        extra *= drawn / mean
    return max(drawn + round_at_random(job, extra), 0.0) if extra else drawn
