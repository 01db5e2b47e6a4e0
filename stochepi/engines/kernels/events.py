"""Firing events. Every engine calls this, which is why an event means the same in all of them."""

from stochepi.engines.jobs import EventRule, Fault, Job
from stochepi.engines.kernels.model import (
    COEFFICIENTS,
    COMPARTMENTS,
    EVENTS,
    STATES,
    apply_settings,
    condition,
    hold,
)
from stochepi.engines.kernels.runs import add_up, nodes, report, whole
from stochepi.engines.native.jit import inlined, kernel
from stochepi.engines.native.structs import Floats
from stochepi.limits import COUNT, EVENT_CASCADE

STOPS, ONCE, BY_NODE, AT_START, SETS_PARAMETERS, SETS_COMPARTMENTS, EVERYWHERE = map(int, EventRule)
SETS = SETS_PARAMETERS | SETS_COMPARTMENTS
# A condition's flag is 0 or 1 as last seen, or this while it has turned true but not yet fired.
_DUE = 2.0


@inlined
def is_tested(job: Job, event: int, row: int) -> bool:
    if job.event_rules[event] & BY_NODE:
        return row < nodes(job) and bool(job.event_places[event * nodes(job) + row])
    return row == whole(job)


@inlined
def has_changed(job: Job, x: Floats, c: Floats, flags: Floats, row: int) -> bool:
    """Whether any condition tested on this row differs from when it was last seen."""
    for event in range(EVENTS()):
        if is_tested(job, event, row):
            now = condition(event, x + row * STATES(), c + row * COEFFICIENTS())
            if now != flags[row * EVENTS() + event]:
                return True
    return False


@kernel
def reset_events(job: Job, x: Floats, c: Floats, flags: Floats) -> None:
    cells = (whole(job) + 1) * EVENTS()
    for row in range(whole(job) + 1):
        for event in range(EVENTS()):
            now = condition(event, x + row * STATES(), c + row * COEFFICIENTS())
            flags[row * EVENTS() + event] = 0.0 if job.event_rules[event] & AT_START else now
            flags[cells + row * EVENTS() + event] = 0.0


@kernel
def _apply(job: Job, event: int, x: Floats, c: Floats, row: int, t: float) -> None:
    state, own = x + row * STATES(), c + row * COEFFICIENTS()
    valid = apply_settings(event, state, own, job.tables, t) != 0
    hold(own, job.tables, t)
    for i in range(COMPARTMENTS()):
        valid &= 0 <= state[i] <= COUNT
    # The row of the whole takes part only for the parameters that all nodes share.
    if not valid and row < nodes(job):
        report(job, Fault.INVALID_SETTING.value, event, row, t, 0.0, state)


@kernel
def _fire(job: Job, run: int, event: int, x: Floats, c: Floats, row: int, t: float) -> None:
    rule = job.event_rules[event]
    if job.logged[0] < job.event_room:
        entry = job.event_log + 4 * job.logged[0]
        entry[0], entry[1], entry[3] = job.first_run + run, event, t
        entry[2] = row if rule & BY_NODE and row < whole(job) else -1
    job.logged[0] += 1
    if not rule & SETS:
        return
    if rule & BY_NODE:
        _apply(job, event, x, c, row, t)
    else:
        for node in range(whole(job) + 1):
            if job.event_places[event * nodes(job) + node] if node < nodes(job) else rule & EVERYWHERE:
                _apply(job, event, x, c, node, t)
    if rule & SETS_COMPARTMENTS:
        job.last_setting[0] = event
        add_up(job, x)


@kernel
def fire_events(job: Job, run: int, x: Floats, c: Floats, flags: Floats, t: float, only: int) -> int:
    """Fire whatever has turned true, and return the union of the rules of those that fired.

    If `only` is a node, nothing but that node and the totals has changed since the last call.
    """
    spent = flags + (whole(job) + 1) * EVENTS()
    outcome, last = 0, 0
    for _ in range(EVENT_CASCADE):
        fired = 0
        for firing in range(2):
            for event in range(EVENTS()):
                rule = job.event_rules[event]
                first = whole(job) if not rule & BY_NODE else max(only, 0)
                for row in range(first, nodes(job) if rule & BY_NODE and only < 0 else first + 1):
                    cell = row * EVENTS() + event
                    if not firing and is_tested(job, event, row):
                        now = condition(event, x + row * STATES(), c + row * COEFFICIENTS())
                        flags[cell] = _DUE if now > flags[cell] and not spent[cell] else now
                    elif firing and flags[cell] == _DUE:
                        flags[cell], spent[cell] = 1.0, rule & ONCE
                        _fire(job, run, event, x, c, row, t)
                        fired, last = fired | rule, event
        outcome |= fired
        if job.fault[0]:
            return outcome | STOPS
        if fired & STOPS or not fired & SETS:
            return outcome
        only = -1
    report(job, Fault.ENDLESS_EVENTS.value, last, -1, t, 0.0, x)
    return outcome | STOPS
