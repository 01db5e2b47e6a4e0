"""One leap.

1. A transition's mean number of firings is its rate integrated along the ODE, by classical Runge-Kutta.
2. The numbers are drawn as Poisson variates.
3. Their noise arose, on average, half way through the step, and the rates would have responded to it since.
   That response is added, which makes variances second order too.

Among the small counts of a model with strata, `binomial_leap` takes the place of 2 and 3.

A leap that the quadrature finds rough, or that would leave a count negative, is retried at half the length.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.job import Fault
from stochepi.engines.shared.migration import add_arrivals, deliver, departure, recall, scatter
from stochepi.engines.shared.mixing import find_rates
from stochepi.engines.shared.model import CONTACTS, MIGRANTS, PAIRS, STATES, TRANSITIONS
from stochepi.engines.shared.node_runs import check_all_rates
from stochepi.engines.shared.runs import add_up, clear, copy, halted, nodes, report
from stochepi.engines.shared.samplers import poisson
from stochepi.engines.tau_leap.binomial_leap import draw_binomially
from stochepi.engines.tau_leap.fast_pairs import advance_fluxes, share_out
from stochepi.engines.tau_leap.job import FAST_PAIRS, HAS_BOUNDS, TauLeapJob
from stochepi.engines.tau_leap.step_limits import is_binomial
from stochepi.engines.tau_leap.trials import corrected, keep_leaping, move, probe, scatter_migrants
from stochepi.limits import COUNT


@inlined
def _follow_pairs(
    job: TauLeapJob, stage: int, x: Floats, all_rates: Floats, leaping_rates: Floats, h: float
) -> None:
    if PAIRS() and job.plan[FAST_PAIRS]:
        clear(job.drift, nodes(job) * STATES())
        move(job, leaping_rates, 1.0, job.drift, job.drift)
        add_arrivals(job, leaping_rates, 1.0, job.drift)
        advance_fluxes(job, stage, x, all_rates, job.drift, h)


@inlined
def _find_means(job: TauLeapJob, t: float, h: float) -> bool:
    """Returns whether the rates were smooth enough. The last stage's state is left in `trial`."""
    cells, k = nodes(job) * TRANSITIONS(), job.stages
    keep_leaping(job, job.rates, k)
    _follow_pairs(job, 0, job.x, job.rates, k, h)
    for stage in range(1, 4):
        length = h if stage == 3 else h / 2
        move(job, k + (stage - 1) * cells, length, job.x, job.trial)
        add_arrivals(job, k + (stage - 1) * cells, length, job.trial)
        probe(job, t + length, k + stage * cells)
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
    move(job, noise, 1.0, job.trial, job.trial)
    if MIGRANTS():
        scatter_migrants(job, drawn)
        deliver(job, job.trial)
        add_arrivals(job, job.means, -1.0, job.trial)

    # Noise spread over the step is carried to its end by 1 + hJ/2 + (hJ)^2/6, for the Jacobian J.
    probe(job, t + h, response)
    for cell in range(cells):
        response[cell] -= last[cell]
    move(job, response, h / 3, job.trial, job.trial)
    add_arrivals(job, response, h / 3, job.trial)
    probe(job, t + h, response)
    for cell in range(cells):
        extra, before = h / 2 * (response[cell] - last[cell]), drawn[cell]
        if not abs(extra) < COUNT:
            return False
        drawn[cell] = corrected(job, before, job.means[cell], extra)
        migrant = cell % TRANSITIONS() - departure(0)
        if MIGRANTS() and migrant >= 0 and drawn[cell] >= before:
            scatter(job, cell // TRANSITIONS(), migrant, drawn[cell] - before)
        elif MIGRANTS() and migrant >= 0:
            recall(job, cell // TRANSITIONS(), migrant, before - drawn[cell], before)

    move(job, drawn, 1.0, job.x, job.trial)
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
        is_drawn = _find_means(job, t, h) and (
            draw_binomially(job, t, h) if is_binomial(job) else _draw(job, t, h)
        )
        if is_drawn and _accept(job, t + h):
            t, h, has_rates = end if h == end - t else t + h, 2 * h, False
            continue
        h /= 2
        if t + h == t:
            _report_failure(job, t)
    add_up(job, job.x)
