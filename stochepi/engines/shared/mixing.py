"""Contact between nodes, in two stages: the prevalence at each place, then each node's exposure to places.

Only commuters make a place differ from the node of the same index. A sparse network is summed edge by edge.
On a dense one each stage is a matrix product, and the two are one where every term is divided by N0. With a
mixing matrix each label goes through both on its own, and `label_mixing` then joins them.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.dense_product import BLOCK_VECTORS, LONE_PANELS, PAIR_PANELS, PANEL
from stochepi.engines.shared.job import Fault, NodesJob
from stochepi.engines.shared.label_mixing import mix_labels
from stochepi.engines.shared.model import (
    BLOCKS,
    COEFFICIENTS,
    CONTACTS,
    FIRST_SIZE,
    GROUPS,
    STATES,
    TRANSITIONS,
    first_member,
    group_of,
    member_compartment,
)
from stochepi.engines.shared.runs import nodes, report, whole


@inlined
def _has_fixed_places() -> bool:
    return model.FIXED_DIVISOR() != 0 and not model.SCALED()


@inlined
def is_premultiplied(job: NodesJob) -> bool:
    """If so, a place is just its node, of size 1, and the weights hold the rest."""
    return _has_fixed_places() and not BLOCKS() and job.is_premultiplied != 0


@inlined
def has_visitors(job: NodesJob) -> bool:
    return model.COMMUTING() != 0 and not is_premultiplied(job)


@inlined
def _members(term: int) -> int:
    return first_member(term + 1) - first_member(term) if BLOCKS() or term >= CONTACTS() else 1


@inlined
def sum_members(values: Floats, term: int) -> float:
    """Of one node's values by compartment. The groups follow the terms."""
    first = first_member(term) if BLOCKS() else term
    found = values[member_compartment(first)] if _members(term) else 0.0
    for member in range(first + 1, first + _members(term)):
        found += values[member_compartment(member)]
    return float(found)


@inlined
def size_of(job: NodesJob, x: Floats, c: Floats, node: int, group: int) -> float:
    """What contact() divides by."""
    if not model.FIXED_DIVISOR():
        return sum_members(x + node * STATES(), CONTACTS() + group)
    return float(c[node * COEFFICIENTS() + FIRST_SIZE() + group] if BLOCKS() else job.sizes[node])


@inlined
def fixed_place_size(job: NodesJob, c: Floats, place: int, group: int) -> float:
    """The people present, if neither the groups' sizes nor the coupling's scale can change."""
    if BLOCKS():
        return float(c[place * COEFFICIENTS() + FIRST_SIZE() + GROUPS() + group])
    return float(job.place_sizes[place])


@inlined
def head_count(job: NodesJob, x: Floats, node: int, term: int) -> float:
    """A node's people in a contact term. After the terms come the sizes that contact() divides by."""
    if term < CONTACTS():
        return sum_members(x + node * STATES(), term)
    return 1.0 if is_premultiplied(job) else size_of(job, x, job.c, node, term - CONTACTS())


@inlined
def met(job: NodesJob, x: Floats, c: Floats, node: int, term: int, t: float) -> float:
    """The head count, times what each person counts for where they live."""
    if term >= CONTACTS():
        return size_of(job, x, c, node, term - CONTACTS())
    own, found = x + node * STATES(), 0.0
    if not model.WEIGHTED():
        return sum_members(own, term)
    for member in range(first_member(term), first_member(term + 1)):
        each = model.contact_weight(member, c + node * COEFFICIENTS(), job.tables, t)
        if not 0 <= each < math.inf:
            report(job, Fault.INVALID_WEIGHT.value, member_compartment(member), node, t, each, own)
            return 0.0
        found += each * own[member_compartment(member)]
    return found


@inlined
def weight(base: Floats, slope: Floats, edge: int, scaled_by: float) -> float:
    return float(base[edge] + scaled_by * slope[edge] if model.SCALED() else base[edge])


@inlined
def scale_at(job: NodesJob, c: Floats, t: float) -> float:
    if not model.SCALED():
        return 0.0
    value = model.scale(c + whole(job) * COEFFICIENTS(), job.tables, t)
    if not 0 <= value <= job.largest_scale:
        report(job, Fault.INVALID_SCALE.value, 0, -1, t, value, job.x)
    return value


@inlined
def _present(job: NodesJob, x: Floats, c: Floats, place: int, term: int, scaled_by: float, t: float) -> float:
    if not has_visitors(job):
        return met(job, x, c, place, term, t)
    people = 0.0
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        share = weight(job.in_base, job.in_slope, edge, scaled_by)
        people += share * met(job, x, c, job.in_index[edge], term, t)
    return people


@inlined
def find_prevalence(job: NodesJob, x: Floats, c: Floats, place: int, scaled_by: float, t: float) -> None:
    """Of each term in its own group, before any mixing between labels."""
    for group in range(GROUPS()):
        job.group_sizes[group] = (
            fixed_place_size(job, c, place, group)
            if _has_fixed_places()
            else _present(job, x, c, place, CONTACTS() + group, scaled_by, t)
        )
    for term in range(CONTACTS()):
        size = job.group_sizes[group_of(term)]
        share = _present(job, x, c, place, term, scaled_by, t) / size if size > 0 else 0.0
        job.prevalence[place * CONTACTS() + term] = share


@inlined
def _sum_over_edges(job: NodesJob, x: Floats, c: Floats, t: float, contact: Floats) -> None:
    scaled_by = scale_at(job, c, t)
    for place in range(nodes(job)):
        find_prevalence(job, x, c, place, scaled_by, t)
    for node in range(nodes(job)):
        for term in range(CONTACTS()):
            exposure = 0.0
            for edge in range(job.out_start[node], job.out_start[node + 1]):
                share = job.prevalence[job.out_index[edge] * CONTACTS() + term]
                exposure += weight(job.out_base, job.out_slope, edge, scaled_by) * share
            contact[node * CONTACTS() + term] = exposure


@inlined
def _pick_columns(job: NodesJob, first: Floats, second: Floats) -> int:
    """List in `picked` column 0 and those where either vector is not 0, and return how many."""
    count = 1
    for node in range(1, nodes(job)):
        job.picked[count] = node
        count += (first[node] != 0) | (second[node] != 0)
    return count


@inlined
def _multiply_blocks(job: NodesJob, matrix: Floats, count: int) -> None:
    """The last block may be one short."""
    size, stride, picked = nodes(job), job.stride, 1
    for node in range(1, size):
        vector = 0
        while vector < count and job.factors[vector * stride + node] == 0:
            vector += 1
        job.picked[picked] = node
        picked += vector < count
    for row in range(0, size, PANEL):
        for vector in range(0, count, BLOCK_VECTORS):
            given, out = job.factors + vector * stride, job.products + (vector * stride + row)
            if count - vector >= BLOCK_VECTORS:
                model.multiply_block(matrix + row * size, size, given, out, stride, job.picked, picked)
            else:
                model.multiply_five(matrix + row * size, size, given, out, stride, job.picked, picked)


@kernel
def multiply(job: NodesJob, matrix: Floats, count: int) -> None:
    """Set the first `count` vectors of `products` to the matrix times those of `factors`."""
    size, stride = nodes(job), job.stride
    # Up to four that are left over go quicker in pairs.
    done = count if count % BLOCK_VECTORS > 4 else count - count % BLOCK_VECTORS
    if done:
        _multiply_blocks(job, matrix, done)
    for vector in range(done, count, 2):
        given, is_pair = job.factors + vector * stride, vector + 1 < count
        picked = _pick_columns(job, given, given + is_pair * stride)
        rows = PANEL * (PAIR_PANELS if is_pair else LONE_PANELS)
        last = (size - 1) // rows
        # Each pass starts with the rows that the last one left in the cache.
        job.backwards[0] ^= 1
        for block in range(last + 1):
            row = rows * (last - block if job.backwards[0] else block)
            panels, out = matrix + row * size, job.products + (vector * stride + row)
            if is_pair:
                model.multiply_pair(panels, size, given, out, stride, job.picked, picked)
            else:
                model.multiply_lone(panels, size, given, out, stride, job.picked, picked)


@inlined
def _apply_stage(job: NodesJob, matrix: Floats, runs: int, each: int) -> None:
    """`multiply` for `each` vectors a run, at the run's scale."""
    size, stride = nodes(job), job.stride
    multiply(job, matrix, runs * each)
    # The diagonal is kept apart, since its slope is negative and would cancel.
    for vector in range(runs * each if model.SCALED() else 0):
        scaled_by, out = job.scales[vector // each], job.products + vector * stride
        for node in range(size):
            own = max(weight(job.own_base, job.own_slope, node, scaled_by), 0.0)
            out[node] = scaled_by * out[node] + own * job.factors[vector * stride + node]


@inlined
def _divide_by_sizes(job: NodesJob, runs: int, each: int) -> None:
    """From the people at each place in `products`, with `each` vectors a run, to prevalences in `factors`."""
    for vector in range(runs * CONTACTS()):
        run, term = vector // CONTACTS(), vector % CONTACTS()
        people, group = job.products + (run * each + term) * job.stride, group_of(term)
        sizes = job.products + (run * each + CONTACTS() + group) * job.stride
        c = job.c + run * (whole(job) + 1) * COEFFICIENTS()
        for place in range(nodes(job)):
            size = fixed_place_size(job, c, place, group) if _has_fixed_places() else sizes[place]
            job.factors[vector * job.stride + place] = people[place] / size if size > 0 else 0.0


@inlined
def _mix_densely(job: NodesJob, x: Floats, runs: int, times: Floats) -> None:
    is_one_product = is_premultiplied(job)
    each, rows, stride = CONTACTS() + (0 if _has_fixed_places() else GROUPS()), whole(job) + 1, job.stride
    counts = job.factors if is_one_product or model.COMMUTING() else job.products
    for run in range(runs):
        state, c = x + run * rows * STATES(), job.c + run * rows * COEFFICIENTS()
        job.scales[run] = scale_at(job, c, times[run])
        for node in range(nodes(job)):
            for term in range(each):
                counts[(run * each + term) * stride + node] = met(job, state, c, node, term, times[run])
    if not is_one_product:
        if model.COMMUTING():
            _apply_stage(job, job.presence, runs, each)
        _divide_by_sizes(job, runs, each)
    _apply_stage(job, job.exposure, runs, CONTACTS())
    for run in range(runs):
        contact, found = job.contact + run * nodes(job) * CONTACTS(), job.products + run * CONTACTS() * stride
        for node in range(nodes(job)):
            for term in range(CONTACTS()):
                contact[node * CONTACTS() + term] = found[term * stride + node]


@kernel
def find_contacts_of_runs(job: NodesJob, x: Floats, runs: int, times: Floats) -> None:
    """Fill `contact` for up to the engine's `batch` of runs, whose rows follow each other in `x` and `c`."""
    if not CONTACTS():
        return
    if job.stride:
        _mix_densely(job, x, runs, times)
    for run in range(runs):
        row, contact = run * (whole(job) + 1), job.contact + run * nodes(job) * CONTACTS()
        c = job.c + row * COEFFICIENTS()
        if not job.stride:
            _sum_over_edges(job, x + row * STATES(), c, times[run], contact)
        for node in range(nodes(job) if BLOCKS() else 0):
            mix_labels(job, contact + node * CONTACTS(), c + node * COEFFICIENTS(), node, times[run])


@kernel
def fix_sizes(job: NodesJob) -> None:
    """At the start of a run, keep the sizes of the groups, and of their parts at each place."""
    if not (BLOCKS() and model.FIXED_DIVISOR()):
        return
    is_dense = job.stride > 0 and model.COMMUTING() != 0
    for node in range(nodes(job)):
        model.measure_groups(job.x + node * STATES(), job.c + node * COEFFICIENTS())
        for group in range(GROUPS() if is_dense else 0):
            job.factors[group * job.stride + node] = size_of(job, job.x, job.c, node, group)
    if model.SCALED():
        return
    if is_dense:
        multiply(job, job.presence, GROUPS())
    for place in range(nodes(job)):
        for group in range(GROUPS()):
            job.c[place * COEFFICIENTS() + FIRST_SIZE() + GROUPS() + group] = (
                job.products[group * job.stride + place]
                if is_dense
                else _present(job, job.x, job.c, place, CONTACTS() + group, 0.0, job.start)
            )


@inlined
def find_contacts(job: NodesJob, x: Floats, t: float) -> None:
    job.contact_time[0] = t
    find_contacts_of_runs(job, x, 1, job.contact_time)


@inlined
def find_rates(job: NodesJob, x: Floats, t: float, out: Floats) -> None:
    """Every rate in every node."""
    if CONTACTS():
        find_contacts(job, x, t)
    find_rates_from_contacts(job, x, t, out)


@inlined
def find_rates_from_contacts(job: NodesJob, x: Floats, t: float, out: Floats) -> None:
    for node in range(nodes(job)):
        contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
        model.rates(x + node * STATES(), contact, c, job.tables, t, out + node * TRANSITIONS())
