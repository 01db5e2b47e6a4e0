"""The rate at which each channel puts candidates forward: in a sum tree or, for a few, as running sums.

A transition's channel has the members of its source times its ceiling. A contacted compartment's has its
members' strengths times the `push` of its column: the largest multiplier to which they can expose anyone. So
most jumps change the channels of two compartments and nothing else.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.contact_network import model
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contact_network.model import CHANNELS, DEPTH
from stochepi.engines.shared.model import COMPARTMENTS, TRANSITIONS


@inlined
def _are_few() -> bool:
    return CHANNELS() <= 12


@inlined
def total_rate(job: ContactNetworkJob) -> float:
    return float(job.tree[CHANNELS() if _are_few() else 1])


@inlined
def choose_channel(job: ContactNetworkJob, height: float) -> int:
    """Where a height under the total falls; `job.height` gets what is over. Rounding can pass the last."""
    cell = 0 if _are_few() else 1
    if _are_few():
        for later in range(1, CHANNELS()):
            cell += job.tree[later] <= height
        job.height[0] = height - job.tree[cell]
        return cell
    for _ in range(DEPTH()):
        first = job.tree[2 * cell]
        cell, height = 2 * cell + (height >= first), height - (first if height >= first else 0.0)
    job.height[0] = height
    return cell - (1 << DEPTH())


@inlined
def _rate(job: ContactNetworkJob, channel: int) -> float:
    compartment, transition = model.channel_compartment(channel), model.channel_transition(channel)
    if transition < 0:
        people, each = job.strengths[compartment], job.push[model.column_of(compartment)] * job.strength_unit
    else:
        people, each = job.members[compartment], job.high[transition]
    return float(people * each) if people else 0.0


@inlined
def _sum_few(job: ContactNetworkJob) -> None:
    running = 0.0
    for channel in range(CHANNELS() if _are_few() else 0):
        running += _rate(job, channel)
        job.tree[channel + 1] = running


@inlined
def _reweigh(job: ContactNetworkJob, compartment: int) -> None:
    """Each sum is recomputed from its two parts, so nothing drifts."""
    if _are_few():
        return
    for channel in range(model.first_channel(compartment), model.first_channel(compartment + 1)):
        rate, cell = _rate(job, channel), (1 << DEPTH()) + channel
        if rate != job.tree[cell]:
            job.tree[cell] = rate
            for _ in range(DEPTH()):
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
def _update(job: ContactNetworkJob, columns: int, compartments: int) -> None:
    for column in range(columns):
        _find_push(job, column)
    for position in range(compartments):
        compartment = model.varying_first(position)
        for channel in range(model.first_channel(compartment), model.first_channel(compartment + 1)):
            transition = model.channel_transition(channel)
            if transition >= 0 and not job.is_pulled[transition]:
                job.high[transition] = job.multiplier_high[model.spontaneous_part(transition)]
        _reweigh(job, compartment)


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
    _sum_few(job)


@inlined
def update_after(job: ContactNetworkJob, transition: int) -> None:
    source, target = model.source_of(transition), model.target_of(transition)
    # Nothing is pushed at a compartment that is empty.
    has_emptied = (job.members[source] == 0) & (model.is_exposed(source) != 0)
    is_stale = has_emptied | ((job.members[target] == 1) & (model.is_exposed(target) != 0))
    if model.READS_TOTALS() and model.changes_hazards(transition) and not is_stale:
        model.bound_varying_multipliers(job.x, job.c, job.multiplier_low, job.multiplier_high)
        is_stale = _needs_pulling(job, model.VARYING_MULTIPLIERS())
        if not is_stale:
            _update(job, model.VARYING_COLUMNS(), model.VARYING_COMPARTMENTS())
    if is_stale:
        update_all(job)
    else:
        _reweigh(job, source)
        _reweigh(job, target)
        _sum_few(job)
