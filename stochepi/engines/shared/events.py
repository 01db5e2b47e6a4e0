"""Firing events. Every engine calls this, which is why an event means the same in all of them."""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared import model
from stochepi.engines.shared.dates import list_events_to_test
from stochepi.engines.shared.job import EventRule, Fault, Job
from stochepi.engines.shared.model import COEFFICIENTS, COMPARTMENTS, DATES, EVENTS, STATES
from stochepi.engines.shared.runs import add_up, nodes, report, whole
from stochepi.engines.shared.samplers import binomial, hypergeometric, round_at_random
from stochepi.limits import COUNT, EVENT_CASCADE

STOPS, ONCE, BY_NODE, AT_START, SETS_PARAMETERS, SETS_COMPARTMENTS, EVERYWHERE, HAS_TABLE = map(
    int, EventRule
)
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
    """Whether any condition tested on this row differs from when it was last seen, after a jump."""
    for position in range(model.WATCHED()):
        event = model.watched_event(position)
        if is_tested(job, event, row):
            now = model.condition(event, x + row * STATES(), c + row * COEFFICIENTS())
            if now != flags[row * EVENTS() + event]:
                return True
    return False


@kernel
def reset_events(job: Job, x: Floats, c: Floats, flags: Floats) -> None:
    cells = (whole(job) + 1) * EVENTS()
    for row in range(whole(job) + 1):
        for event in range(EVENTS()):
            now = model.condition(event, x + row * STATES(), c + row * COEFFICIENTS())
            flags[row * EVENTS() + event] = 0.0 if job.event_rules[event] & AT_START else now
            flags[cells + row * EVENTS() + event] = 0.0


@inlined
def _cases(job: Job, state: Floats) -> float:
    cases = 0.0
    for i in range(COMPARTMENTS()):
        cases += state[i] * job.is_case[i]
    return cases


@inlined
def _weigh_parts(moves: Ints, weights: Floats, parts: int, state: Floats) -> float:
    """A part weighs as much as its source holds, or else its share. Returns the sum."""
    pool = 0.0
    for part in range(parts):
        if moves[4 * part] >= 0:
            weights[part] = state[moves[4 * part]]
        pool += weights[part]
    return pool


@kernel
def _move(job: Job, run: int, event: int, state: Floats, node: int, t: float) -> float:
    """Returns how many became cases."""
    brought, moves = 0.0, job.moves + 4 * job.move_starts[event]
    # Of a pooled move: its last part, the people still to move, and the weight of the parts to come.
    last_part, left, pool = -1, 0.0, 0.0
    for k in range(job.move_starts[event + 1] - job.move_starts[event]):
        source, target, by_chance, parts = moves[4 * k], moves[4 * k + 1], moves[4 * k + 2], moves[4 * k + 3]
        count = job.amounts[k]
        if not 0 <= count <= (1.0 if by_chance else COUNT):
            report(job, Fault.INVALID_MOVE.value, event, node, t, count, state)
            break
        if model.POOLED() and k <= last_part:
            share, pool = count / pool, pool - count
            count = binomial(job, left, share) if source < 0 else hypergeometric(job, count, pool, left)
            left -= count
        elif by_chance:
            count = binomial(job, state[source], count)
        elif count % 1:
            count = round_at_random(job, count)
        if model.POOLED() and parts:
            last_part, left = k + parts, count
            pool = _weigh_parts(moves + 4 * (k + 1), job.amounts + (k + 1), parts, state)
        if source >= 0:
            count = min(count, state[source])
            state[source] -= count
        if target >= 0:
            state[target] += count
            brought += count if job.is_case[target] and (source < 0 or not job.is_case[source]) else 0.0
        model.counts_changed(job, run, event)
    return brought


@kernel
def _apply(job: Job, run: int, event: int, x: Floats, c: Floats, row: int, t: float) -> None:
    state, own = x + row * STATES(), c + row * COEFFICIENTS()
    # The row of the whole takes part only for the parameters that all nodes share.
    is_node, cases = row < nodes(job), _cases(job, state)
    rounding = job.rounding + 2 * (event if is_node else EVENTS())
    valid = model.apply_settings(event, state, own, job.tables, t, job.amounts, rounding) != 0
    model.hold(own, job.tables, t)
    for i in range(COMPARTMENTS()):
        valid &= 0 <= state[i] <= COUNT
    if is_node and not valid:
        report(job, Fault.INVALID_SETTING.value, event, row, t, 0.0, state)
    elif is_node and job.event_rules[event] & SETS_COMPARTMENTS:
        model.counts_changed(job, run, event)
        brought = max(_cases(job, state) - cases, 0.0)
        if model.MOVES():
            brought += _move(job, run, event, state, row, t)
        if job.seeded_input >= 0:
            own[job.seeded_input] += brought


@kernel
def _fire(job: Job, run: int, event: int, x: Floats, c: Floats, node: int, t: float, values: Floats) -> None:
    """In one node, or at -1 in all where it acts. `values` are those of its row, if it has a table."""
    rule = job.event_rules[event]
    if job.logged[0] < job.event_room:
        entry = job.event_log + 4 * job.logged[0]
        entry[0], entry[1], entry[2], entry[3] = job.first_run + run, event, node, t
    job.logged[0] += 1
    if not rule & SETS:
        return
    for row in range(max(node, 0), whole(job) + 1 if node < 0 else node + 1):
        if job.event_places[event * nodes(job) + row] if row < nodes(job) else rule & EVERYWHERE:
            first = job.event_tables[3 * event + 2] if model.DATED() else 0
            for column in range(first, job.event_tables[3 * event + 5] if model.DATED() else 0):
                if job.column_inputs[column] >= 0:
                    c[row * COEFFICIENTS() + job.column_inputs[column]] = values[column - first]
            _apply(job, run, event, x, c, row, t)


@kernel
def _fire_rows(job: Job, run: int, event: int, x: Floats, c: Floats, done: Floats, t: float) -> bool:
    """Fire the rows of the event's table whose time has come, and say if there were any."""
    table, before = job.event_tables + 3 * event, done[0]
    while done[0] < table[1] and not job.fault[0]:
        row = job.event_rows + (table[0] + int(done[0]) * (2 + table[5] - table[2]))
        if row[0] > t:
            break
        _fire(job, run, event, x, c, int(row[1]), t, row + 2)
        done[0] += 1
    return bool(done[0] > before)


@kernel
def fire_events(job: Job, run: int, x: Floats, c: Floats, flags: Floats, t: float, only: int) -> int:
    """Fire whatever has turned true, and return the union of the rules of those that fired.

    If `only` is a node, nothing but that node and the totals has changed since the last call.
    """
    spent = flags + (whole(job) + 1) * EVENTS()
    outcome, last, tested = 0, 0, list_events_to_test(job, c) if DATES() else EVENTS()
    for _ in range(EVENT_CASCADE):
        fired = 0
        for firing in range(2):
            for position in range(tested):
                event = job.tested[position] if DATES() else position
                rule = job.event_rules[event]
                if model.DATED() and rule & HAS_TABLE:
                    if firing and _fire_rows(job, run, event, x, c, spent + event, t):
                        fired, last = fired | rule, event
                    continue
                first = whole(job) if not rule & BY_NODE else max(only, 0)
                for row in range(first, nodes(job) if rule & BY_NODE and only < 0 else first + 1):
                    cell = row * EVENTS() + event
                    if not firing and is_tested(job, event, row):
                        now = model.condition(event, x + row * STATES(), c + row * COEFFICIENTS())
                        flags[cell] = _DUE if now > flags[cell] and not spent[cell] else now
                    elif firing and flags[cell] == _DUE:
                        flags[cell], spent[cell] = 1.0, rule & ONCE
                        _fire(job, run, event, x, c, row if row < whole(job) else -1, t, x)
                        fired, last = fired | rule, event
        outcome |= fired
        if fired & SETS_COMPARTMENTS:
            add_up(job, x)
        if job.fault[0]:
            return outcome | STOPS
        if fired & STOPS or not fired & SETS:
            return outcome
        only = -1
    report(job, Fault.ENDLESS_EVENTS.value, last, -1, t, 0.0, x)
    return outcome | STOPS
