"""Contact between nodes, in two stages: the prevalence at each place, then each node's exposure to places.

Only commuters make a place differ from the node of the same index.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.job import Fault, NodesJob
from stochepi.engines.shared.model import COEFFICIENTS, COMPARTMENTS, CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import nodes, report, whole


@inlined
def head_count(job: NodesJob, x: Floats, node: int, term: int) -> float:
    """A node's people in a contact term; the term after the last is the size that contact() divides by."""
    if term < CONTACTS():
        return float(x[node * STATES() + job.contacted[term]])
    if model.FIXED_DIVISOR():
        return float(job.sizes[node])
    size = 0.0
    for i in range(COMPARTMENTS()):
        size += x[node * STATES() + i] * job.is_host[i]
    return size


@inlined
def _met(job: NodesJob, x: Floats, node: int, term: int, t: float) -> float:
    """The head count, times what each person counts for where they live."""
    if not model.WEIGHTED() or term == CONTACTS():
        return head_count(job, x, node, term)
    each = model.contact_weight(term, job.c + node * COEFFICIENTS(), job.tables, t)
    if not 0 <= each < math.inf:
        report(job, Fault.INVALID_WEIGHT.value, term, node, t, each, x + node * STATES())
        return 0.0
    return each * head_count(job, x, node, term)


@inlined
def weight(base: Floats, slope: Floats, edge: int, scaled_by: float) -> float:
    return float(base[edge] + scaled_by * slope[edge] if model.SCALED() else base[edge])


@inlined
def scale_at(job: NodesJob, t: float) -> float:
    if not model.SCALED():
        return 0.0
    value = model.scale(job.c + whole(job) * COEFFICIENTS(), job.tables, t)
    if not 0 <= value <= job.largest_scale:
        report(job, Fault.INVALID_SCALE.value, 0, -1, t, value, job.x)
    return value


@inlined
def present(job: NodesJob, x: Floats, place: int, term: int, scaled_by: float, t: float) -> float:
    if not model.COMMUTING():
        return _met(job, x, place, term, t)
    people = 0.0
    for edge in range(job.in_start[place], job.in_start[place + 1]):
        share = weight(job.in_base, job.in_slope, edge, scaled_by)
        people += share * _met(job, x, job.in_index[edge], term, t)
    return people


@inlined
def find_prevalence(job: NodesJob, x: Floats, place: int, scaled_by: float, t: float) -> None:
    known = model.FIXED_DIVISOR() and not model.SCALED()
    size = job.place_sizes[place] if known else present(job, x, place, CONTACTS(), scaled_by, t)
    for term in range(CONTACTS()):
        share = present(job, x, place, term, scaled_by, t) / size if size > 0 else 0.0
        job.prevalence[place * CONTACTS() + term] = share


@kernel
def find_contacts(job: NodesJob, x: Floats, t: float) -> None:
    scaled_by = scale_at(job, t)
    for place in range(nodes(job)):
        find_prevalence(job, x, place, scaled_by, t)
    for node in range(nodes(job)):
        for term in range(CONTACTS()):
            exposure = 0.0
            for edge in range(job.out_start[node], job.out_start[node + 1]):
                share = job.prevalence[job.out_index[edge] * CONTACTS() + term]
                exposure += weight(job.out_base, job.out_slope, edge, scaled_by) * share
            job.contact[node * CONTACTS() + term] = exposure


@inlined
def find_rates(job: NodesJob, x: Floats, t: float, out: Floats) -> None:
    """Every rate in every node."""
    if CONTACTS():
        find_contacts(job, x, t)
    for node in range(nodes(job)):
        contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
        model.rates(x + node * STATES(), contact, c, job.tables, t, out + node * TRANSITIONS())
