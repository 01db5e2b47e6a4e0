"""One leap.

1. A transition's mean number of firings is its rate integrated along the ODE, by classical Runge-Kutta.
2. The numbers are drawn as Poisson variates.
3. Their noise arose, on average, half way through the step, and the rates would have responded to it since.
   That response is added, which makes variances second order too.

A leap that the quadrature finds rough, or that would leave a count negative, is retried at half the length.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.job import Fault
from stochepi.engines.shared.migration import add_arrivals, deliver, departure, recall, scatter
from stochepi.engines.shared.mixing import (
    find_contacts,
    find_rates,
    find_rates_from_contacts,
    is_premultiplied,
    multiply,
)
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
from stochepi.engines.shared.node_runs import check_all_rates
from stochepi.engines.shared.runs import add_up, clear, copy, halted, nodes, report
from stochepi.engines.shared.samplers import poisson, round_at_random
from stochepi.engines.tau_leap.fast_pairs import advance_fluxes, share_out
from stochepi.engines.tau_leap.job import FAST_PAIRS, HAS_BOUNDS, TauLeapJob
from stochepi.limits import COUNT


@inlined
def _move(job: TauLeapJob, flows: Floats, factor: float, base: Floats, out: Floats) -> None:
    """out = base + factor * the net change by these flows, before any migrants arrive."""
    for node in range(nodes(job)):
        net_change(flows + node * TRANSITIONS(), factor, base + node * STATES(), out + node * STATES())


@inlined
def _keep_leaping(job: TauLeapJob, rates: Floats, out: Floats) -> None:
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
def _probe(job: TauLeapJob, t: float, out: Floats) -> None:
    """The leaping rates at the state in `trial`."""
    if PAIRS() and job.plan[FAST_PAIRS]:
        share_out(job, job.trial, 0.0)
    for cell in range(nodes(job) * STATES()):
        job.trial[cell] = 0.0 if job.trial[cell] < 0 else job.trial[cell]
    if CONTACTS():
        _find_trial_contacts(job, t)
    find_rates_from_contacts(job, job.trial, t, job.probed if PAIRS() else out)
    _keep_leaping(job, job.probed if PAIRS() else out, out)


@inlined
def _follow_pairs(
    job: TauLeapJob, stage: int, x: Floats, all_rates: Floats, leaping_rates: Floats, h: float
) -> None:
    if PAIRS() and job.plan[FAST_PAIRS]:
        clear(job.drift, nodes(job) * STATES())
        _move(job, leaping_rates, 1.0, job.drift, job.drift)
        add_arrivals(job, leaping_rates, 1.0, job.drift)
        advance_fluxes(job, stage, x, all_rates, job.drift, h)


@inlined
def _find_means(job: TauLeapJob, t: float, h: float) -> bool:
    """Returns whether the rates were smooth enough. The last stage's state is left in `trial`."""
    cells, k = nodes(job) * TRANSITIONS(), job.stages
    _keep_leaping(job, job.rates, k)
    _follow_pairs(job, 0, job.x, job.rates, k, h)
    for stage in range(1, 4):
        length = h if stage == 3 else h / 2
        _move(job, k + (stage - 1) * cells, length, job.x, job.trial)
        add_arrivals(job, k + (stage - 1) * cells, length, job.trial)
        _probe(job, t + length, k + stage * cells)
        _follow_pairs(job, stage, job.trial, job.probed, k + stage * cells, h)
    smooth = True
    for cell in range(cells):
        ends, middles = k[cell] + k[3 * cells + cell], k[cells + cell] + k[2 * cells + cell]
        job.means[cell] = h / 6 * (ends + 2 * middles)
        roughness = h / 6 * max(abs(ends - middles), abs(k[cells + cell] - k[2 * cells + cell]))
        smooth &= (roughness <= 2 * job.tolerance * job.means[cell] + 1) & (job.means[cell] < COUNT)
    return smooth


@inlined
def _draw(job: TauLeapJob, t: float, h: float) -> bool:
    """Draw the firings, and leave the state that they lead to in `trial`. False if a rate is invalid."""
    cells = nodes(job) * TRANSITIONS()
    drawn, noise = job.stages, job.stages + cells
    response, last = job.stages + 2 * cells, job.stages + 3 * cells
    for cell in range(cells):
        drawn[cell] = poisson(job, job.means[cell])
        noise[cell] = drawn[cell] - job.means[cell]
    _move(job, noise, 1.0, job.trial, job.trial)
    if MIGRANTS():
        clear(job.edge_counts, job.out_start[nodes(job)] * MIGRANTS())
        for node in range(nodes(job)):
            for migrant in range(MIGRANTS()):
                scatter(job, node, migrant, drawn[node * TRANSITIONS() + departure(migrant)])
        deliver(job, job.trial)
        add_arrivals(job, job.means, -1.0, job.trial)

    # Noise spread over the step is carried to its end by 1 + hJ/2 + (hJ)^2/6, for the Jacobian J.
    _probe(job, t + h, response)
    for cell in range(cells):
        response[cell] -= last[cell]
    _move(job, response, h / 3, job.trial, job.trial)
    add_arrivals(job, response, h / 3, job.trial)
    _probe(job, t + h, response)
    for cell in range(cells):
        extra, before = h / 2 * (response[cell] - last[cell]), drawn[cell]
        if not abs(extra) < COUNT:
            return False
        if job.means[cell] < 4 and extra < 0:
            # Thinning, since there may be nothing to subtract from.
            extra *= before / job.means[cell]
        drawn[cell] = max(before + round_at_random(job, extra), 0.0) if extra else before
        migrant = cell % TRANSITIONS() - departure(0)
        if MIGRANTS() and migrant >= 0 and drawn[cell] >= before:
            scatter(job, cell // TRANSITIONS(), migrant, drawn[cell] - before)
        elif MIGRANTS() and migrant >= 0:
            recall(job, cell // TRANSITIONS(), migrant, before - drawn[cell], before)

    _move(job, drawn, 1.0, job.x, job.trial)
    if MIGRANTS():
        deliver(job, job.trial)
    if PAIRS() and job.plan[FAST_PAIRS]:
        share_out(job, job.trial, h)
    return True


@inlined
def _accept(job: TauLeapJob, t: float) -> bool:
    for cell in range(nodes(job) * STATES()):
        if job.trial[cell] > COUNT:
            node = cell // STATES()
            report(job, Fault.RUNAWAY.value, 0, node, t, 0.0, job.trial + node * STATES())
        if not job.trial[cell] >= 0:
            return False
    copy(job.trial, job.x, nodes(job) * STATES())
    return True


@kernel
def _report_failure(job: TauLeapJob, t: float) -> None:
    """No step is short enough: either the rates outrun the clock, or they have a pole."""
    fastest = 0
    for cell in range(nodes(job) * TRANSITIONS()):
        fastest = cell if job.rates[cell] > job.rates[fastest] else fastest
    fault = Fault.RUNAWAY.value if job.rates[fastest] * abs(t) > 2.0**40 else Fault.UNBOUNDED_RATE.value
    node = fastest // TRANSITIONS()
    report(job, fault, 0, node, t, 0.0, job.x + node * STATES())


@kernel
def leap(job: TauLeapJob, t: float, end: float, has_rates: bool) -> None:
    """Carry the leaping transitions from t to `end`. With `has_rates`, `rates` and `contact` are current."""
    copy(job.contact, job.first_contact, has_rates * nodes(job) * CONTACTS())
    h, job.plan[HAS_BOUNDS] = end - t, 0
    while t < end and not halted(job):
        if not has_rates:
            find_rates(job, job.x, t, job.rates)
            if not check_all_rates(job, job.rates, job.x, t):
                return
            copy(job.contact, job.first_contact, nodes(job) * CONTACTS())
        h, has_rates = min(h, end - t), True
        if _find_means(job, t, h) and _draw(job, t, h) and _accept(job, t + h):
            t, h, has_rates = end if h == end - t else t + h, 2 * h, False
            continue
        h /= 2
        if t + h == t:
            _report_failure(job, t)
    add_up(job, job.x)
