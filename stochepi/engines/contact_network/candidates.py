"""The rate at which each compartment puts candidates forward, in a binary sum tree.

It is its members times their `own` rate, plus their strengths times the `push` of its column: the largest
multiplier to which anyone can be exposed by them. So most jumps change two leaves and nothing else.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.contact_network import model
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.shared.model import COMPARTMENTS, TRANSITIONS


@inlined
def total_rate(job: ContactNetworkJob) -> float:
    return float(job.tree[1])


@inlined
def pushed_rate(job: ContactNetworkJob, compartment: int) -> float:
    strength = job.strengths[compartment] * job.strength_unit
    return float(strength * job.push[model.column_of(compartment)]) if strength else 0.0


@inlined
def reweigh(job: ContactNetworkJob, compartment: int) -> None:
    """Each sum is recomputed from its two parts, so nothing drifts."""
    members, cell = job.members[compartment], (1 << model.DEPTH()) + compartment
    rate = pushed_rate(job, compartment) + (members * job.own[compartment] if members else 0.0)
    job.tree[cell] = rate
    for _ in range(model.DEPTH()):
        rate += job.tree[cell ^ 1]
        cell >>= 1
        job.tree[cell] = rate


@inlined
def route_ceiling(job: ContactNetworkJob, route: int) -> float:
    is_pulled = job.any_pulled[0] and job.is_pulled[model.route_transition(route)]
    return 0.0 if is_pulled else float(job.multiplier_high[model.route_multiplier(route)])


@kernel
def _choose_pulled(job: ContactNetworkJob) -> None:
    for transition in range(TRANSITIONS()):
        job.is_pulled[transition] = not job.multiplier_low[model.spontaneous_part(transition)] >= 0
    for route in range(model.column_start(model.COLUMNS())):
        if not job.multiplier_low[model.route_multiplier(route)] >= 0:
            job.is_pulled[model.route_transition(route)] = 1
    job.any_pulled[0] = 0
    for transition in range(TRANSITIONS()):
        job.any_pulled[0] |= job.is_pulled[transition]
    # A hazard that may be negative is sampled as often as one that is positive, and so is caught.
    model.bound_hazards(job.x, job.c, job.most_contact, job.high)


@inlined
def _find_push(job: ContactNetworkJob, column: int) -> None:
    most, running, source = 0.0, 0.0, -1
    for route in range(model.column_start(column), model.column_start(column + 1)):
        before, source = source, model.source_of(model.route_transition(route))
        running = route_ceiling(job, route) + (running if source == before else 0.0)
        # NaN is kept, to be reported.
        if job.members[source] and not running <= most and most == most:
            most = running
    job.push[column] = most


@inlined
def _find_own(job: ContactNetworkJob, compartment: int) -> None:
    running = 0.0
    for position in range(model.first_way_out(compartment), model.first_way_out(compartment + 1)):
        transition = model.way_out(position)
        if not job.is_pulled[transition]:
            job.high[transition] = job.multiplier_high[model.spontaneous_part(transition)]
        running += job.high[transition]
    job.own[compartment] = running


@inlined
def _update(job: ContactNetworkJob, columns: int, compartments: int) -> None:
    for column in range(columns):
        _find_push(job, column)
    for position in range(compartments):
        _find_own(job, model.varying_first(position))
        reweigh(job, model.varying_first(position))


@inlined
def _needs_pulling(job: ContactNetworkJob, multipliers: int) -> bool:
    """Or did so before."""
    found = job.any_pulled[0] != 0
    for multiplier in range(multipliers):
        found |= not job.multiplier_low[multiplier] >= 0
    return bool(found)


@kernel
def update_all(job: ContactNetworkJob) -> None:
    model.bound_steady_multipliers(job.x, job.c, job.multiplier_low, job.multiplier_high)
    model.bound_varying_multipliers(job.x, job.c, job.multiplier_low, job.multiplier_high)
    if _needs_pulling(job, model.MULTIPLIERS()):
        _choose_pulled(job)
    _update(job, model.COLUMNS(), COMPARTMENTS())


@inlined
def update_after(job: ContactNetworkJob, transition: int) -> None:
    source, target = model.source_of(transition), model.target_of(transition)
    # Nothing is pushed at a compartment that is empty.
    has_emptied = (job.members[source] == 0) & (model.is_exposed(source) != 0)
    is_stale = has_emptied | ((job.members[target] == 1) & (model.is_exposed(target) != 0))
    if model.changes_hazards(transition) and not is_stale:
        model.bound_varying_multipliers(job.x, job.c, job.multiplier_low, job.multiplier_high)
        is_stale = _needs_pulling(job, model.VARYING_MULTIPLIERS())
        if not is_stale:
            _update(job, model.VARYING_COLUMNS(), model.VARYING_COMPARTMENTS())
    if is_stale:
        update_all(job)
    else:
        reweigh(job, source)
        reweigh(job, target)
