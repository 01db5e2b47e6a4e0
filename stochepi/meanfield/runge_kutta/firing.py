"""The part of the kernel that fires events, by the rules of `meanfield/events.py`."""

from stochepi.compiler.native.ir import BOOL, FLOAT, INT, Value
from stochepi.compiler.native.routines import Routine, routine
from stochepi.meanfield.runge_kutta.interpreter import evaluate, fail, fill
from stochepi.meanfield.runge_kutta.job import EventCell
from stochepi.meanfield.runge_kutta.levels import ask_for_test, pass_levels, sort

# Rounds of events that set one another off. The general solver allows more, and says what is wrong.
_MOST_ROUNDS = 20


def _about(f: Routine, event: Value, cell: EventCell) -> Value:
    return f.job.events[event * len(EventCell) + int(cell)]


@routine
def _test(f: Routine, event: Value) -> None:
    """An event is due where its condition has turned true."""
    job = f.job
    evaluate(f, _about(f, event, EventCell.TEST))
    with f.loop(0, job.nodes) as node:
        k = event * job.nodes + node
        fail(f, ~job.registers[_about(f, event, EventCell.INSTANT) + node].equals(0))
        fails = job.registers[_about(f, event, EventCell.HOLDS) + node].equals(0).convert("zext", INT)
        due = job.armed[k] & job.places[k] & ~fails & ~job.spent[k]
        job.due[k], job.armed[k] = due, fails
        job.spent[k] = job.spent[k] | (due & _about(f, event, EventCell.ONCE))


@routine
def _note(f: Routine, event: Value, node: Value) -> None:
    job = f.job
    count = job.counts[0]
    with f.when(count < job.log_room):
        for k, whole in enumerate([job.point, event, node]):
            job.log[count * 4 + k] = whole.convert("sitofp", FLOAT)
        job.log[count * 4 + 3] = job.time
    job.counts[0] = count + 1


@routine
def _fire(f: Routine, event: Value, by_node: Value) -> Value:
    """Carry an event out where it is due, and return whether that is anywhere."""
    job, found = f.job, f.variables(anywhere=0)
    with f.loop(0, job.nodes) as node:
        due = job.due[event * job.nodes + node]
        job.registers[job.acting + node], found.anywhere = due.convert("sitofp", FLOAT), found.anywhere | due
        with f.when((due & by_node) > 0):
            _note(f, event, node)
    with f.when(found.anywhere > 0):
        with f.when(by_node.equals(0)):
            _note(f, event, -1)
        evaluate(f, _about(f, event, EventCell.EFFECT))
        with f.loop(0, job.nodes) as node:
            fail(f, job.registers[_about(f, event, EventCell.VALID) + node].equals(0))
        job.stopped = job.stopped | _about(f, event, EventCell.STOPS)
    return found.anywhere > 0


@routine
def _fire_rows(f: Routine, before: Value) -> Value:
    """The rows that are due, of the tables of the events up to `before`. Returns whether there are any."""
    job, first = f.job, f.job.entry
    with f.repeat():
        f.leave(job.row_times[job.entry] > job.time)
        event, place, row = (job.event_rows[job.entry * 3 + k] for k in range(3))
        f.leave(event >= before)
        job.entry = job.entry + 1
        with f.loop(0, job.nodes) as node:
            k = event * job.nodes + node
            job.due[k] = (place < 0).choose(job.places[k], node.equals(place).convert("zext", INT))
        with f.loop(0, _about(f, event, EventCell.COLUMNS)) as k:
            fill(f, _about(f, event, EventCell.FIRST_COLUMN) + k * job.nodes, job.row_values[row + k])
        _fire(f, event, (place >= 0).convert("zext", INT))
    return job.entry > first


@routine
def fire_events(f: Routine) -> None:
    """Fire, in their order, the events that are due and those that they set off."""
    job = f.job
    with f.loop(0, _MOST_ROUNDS):
        found = f.variables(fired=f.lift(0, BOOL))
        pass_levels(f)
        with f.loop(0, job.unlevelled) as k:
            ask_for_test(f, job.unlevelled_events[k])
        sort(f, job.asked, job.asked, job.asked_count)
        with f.loop(0, job.asked_count) as k:
            _test(f, job.asked[k].convert("fptosi", INT))
        with f.loop(0, job.asked_count) as k:
            event = job.asked[k].convert("fptosi", INT)
            job.is_asked[event], found.fired = 0, found.fired | _fire_rows(f, event)
            found.fired = found.fired | _fire(f, event, _about(f, event, EventCell.BY_NODE))
        job.asked_count, found.fired = 0, found.fired | _fire_rows(f, job.event_count)
        with f.when(found.fired):
            # They may have set a parameter that moves a breakpoint.
            job.change = job.time
        with f.when(~found.fired | (job.stopped > 0)):
            f.give()
    job.failed = 1
