"""Exact jumps in any number of nodes, by thinning: the rejection-based Gillespie algorithm (RSSA).

Candidates arrive at an upper bound on the total rate. One is given a node by the tree and a transition by the
node's upper bounds. It is accepted outright if it also falls under the lower bound, and only otherwise is the
true rate worked out. That covers rates that move with t and rates that depend on neighbours alike.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel, prefetch
from stochepi.engines.contact_bounds.intervals import contact_ends, count_ends
from stochepi.engines.contact_bounds.job import LOW
from stochepi.engines.contact_bounds.narrowing import deciding_rate
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.metapopulation.rate_bounds import bound_rates, state_changed
from stochepi.engines.metapopulation.rate_tree import choose_node, leaf, total_weight
from stochepi.engines.shared import model
from stochepi.engines.shared.events import has_changed
from stochepi.engines.shared.job import NEXT_CANDIDATE, NOW, Fault
from stochepi.engines.shared.migration import choose_edge, departure
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, EVENTS, MIGRANTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import fire, halted, nodes, report, whole
from stochepi.engines.shared.streams import exponential, uniform

# What `jump_until` returns when no condition has changed.
UNEVENTFUL = -2
# From about this many nodes, their rows no longer stay in the processor's own cache.
_MANY_NODES = 3000


@inlined
def _next_node(job: MetapopulationJob) -> int:
    """The tree seldom changes between candidates, so the following one's node can be found meanwhile."""
    node = job.next_node[0] if job.next_node[0] >= 0 else choose_node(job, job.next_share[0])
    job.next_share[0] = uniform(job)
    job.next_node[0] = likely = choose_node(job, job.next_share[0])
    if nodes(job) > _MANY_NODES:
        for row, width in ((job.x, STATES()), (job.c, COEFFICIENTS())):
            prefetch(row + likely * width)
            prefetch(row + ((likely + 1) * width - 1))
        prefetch(job.tree + leaf(job, likely))
        prefetch(contact_ends(job, likely, LOW))
        prefetch(count_ends(job, likely, LOW))
    return node


@inlined
def _choose_transition(job: MetapopulationJob, node: int, t: float) -> int:
    """The transition that a candidate turns out to be, or TRANSITIONS if it is void."""
    height = uniform(job) * job.tree[0 if model.SINGLE() else leaf(job, node)]
    # A single node's bounds are still there from its last update.
    if not model.SINGLE():
        bound_rates(job, node)
    chosen, running = 0, 0.0
    for transition in range(TRANSITIONS()):
        job.beneath[transition] = running
        high = job.high[transition]
        running += high * job.exact[node * TRANSITIONS() + transition] if model.LEAPING() else high
        chosen += running <= height
    if (model.SMOOTH() or CONTACTS()) and chosen < TRANSITIONS():
        height -= job.beneath[chosen]
        if not height < job.low[chosen] and not height < deciding_rate(job, node, chosen, height, t):
            return TRANSITIONS()
    return chosen


@inlined
def _jump(job: MetapopulationJob, node: int, transition: int) -> int:
    """Returns the node in which a condition may have changed, -1 for several, or UNEVENTFUL."""
    fire(job, job.x + node * STATES(), transition, 1.0)
    state_changed(job, node)
    if MIGRANTS() and transition >= departure(0):
        target = job.out_index[choose_edge(job, node)]
        job.x[target * STATES() + job.migrants[transition - departure(0)]] += 1
        state_changed(job, target)
        if has_changed(job, job.x, job.c, job.flags, target):
            return -1
    elif EVENTS() and not model.SINGLE():
        fire(job, job.x + whole(job) * STATES(), transition, 1.0)
        if has_changed(job, job.x, job.c, job.flags, whole(job)):
            return node
    return node if has_changed(job, job.x, job.c, job.flags, node) else UNEVENTFUL


@kernel
def jump_until(job: MetapopulationJob, stop: float, most: int) -> int:
    """Advance the clock to `stop`, or until a condition changes, or by `most` candidates.

    A candidate beyond `stop` is kept for the next call, so a path does not depend on where it is recorded.
    """
    for _ in range(most):
        t, total = job.clock[NEXT_CANDIDATE], job.tree[0] if model.SINGLE() else total_weight(job)
        if math.isnan(t):
            t = job.clock[NOW] + exponential(job) / total
        if t >= stop:
            job.clock[NOW], job.clock[NEXT_CANDIDATE] = stop, t
            break
        job.clock[NOW], job.clock[NEXT_CANDIDATE] = t, math.nan
        node = 0 if model.SINGLE() else _next_node(job)
        if node >= nodes(job):
            continue
        if total * abs(t) >= 2.0**52:
            report(job, Fault.RUNAWAY.value, 0, node, t, 0.0, job.x + node * STATES())
        if halted(job):
            break
        transition = _choose_transition(job, node, t)
        if transition < TRANSITIONS():
            changed = _jump(job, node, transition)
            if changed != UNEVENTFUL:
                return changed
    return UNEVENTFUL
