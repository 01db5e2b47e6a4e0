"""The steps of a run that all kernels share: start, windows and events, outputs."""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.events import SETS_PARAMETERS, STOPS, fire_events, reset_events
from stochepi.engines.shared.job import NOW, STOPPED, WINDOW_END, Job, NodesJob
from stochepi.engines.shared.mixing import find_contacts, fix_sizes
from stochepi.engines.shared.model import COEFFICIENTS, CONTACTS, EVENTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import check_rates, load_start, nodes, overlay, resume, save, whole
from stochepi.engines.shared.streams import seed_stream
from stochepi.engines.shared.windows import open_window

# Joins the rules of the events that fired, in what `fire_due` returns.
NEW_WINDOW = 1 << 16


@kernel
def start_run(job: Job, run: int) -> None:
    seed_stream(job, run)
    load_start(job, run, job.x, job.c)
    if job.resumes:
        resume(job, run)
    job.cursor[0] = 0
    job.clock[NOW] = job.start
    job.clock[WINDOW_END] = open_window(job, job.c, job.cursor, job.start)
    reset_events(job, job.x, job.c, job.flags)
    if job.resumes:
        flags = 2 * (whole(job) + 1) * EVENTS()
        overlay(job.saved_flags + run * flags, job.flags, flags)
        job.clock[STOPPED] = job.saved_stopped[run]


@inlined
def start_run_in_nodes(job: NodesJob, run: int) -> None:
    start_run(job, run)
    fix_sizes(job)


@inlined
def fire_due(job: Job, run: int, only: int) -> int:
    """Open the next window if its time has come, and fire the events that are due."""
    if job.clock[STOPPED]:
        return STOPS
    t, outcome = job.clock[NOW], 0
    if t >= job.clock[WINDOW_END]:
        job.clock[WINDOW_END] = open_window(job, job.c, job.cursor, t)
        outcome, only = NEW_WINDOW, -1
    if EVENTS():
        outcome |= fire_events(job, run, job.x, job.c, job.flags, t, only)
        if outcome & SETS_PARAMETERS:
            job.cursor[0] = -1
            job.clock[WINDOW_END] = open_window(job, job.c, job.cursor, t)
    return outcome


@inlined
def _is_due(job: Job, output: int, outcome: int) -> bool:
    """Whether to record this output now. A stopped run records all that remain."""
    if outcome & STOPS and output < job.outputs:
        for row in range(whole(job) + 1):
            model.hold(job.c + row * COEFFICIENTS(), job.tables, job.times[output])
        return True
    return bool(job.times[output] <= job.clock[NOW])


@inlined
def write_totals(job: Job, run: int, output: int, outcome: int) -> int:
    """As `write_outputs`, where the result has no nodes."""
    while _is_due(job, output, outcome):
        index = run * job.outputs + output
        model.record(job.x, job.x, job.c, job.tables, job.times[output], job.columns, index)
        output += 1
    if output == job.outputs:
        save(job, run, outcome & STOPS)
    return output


@inlined
def write_outputs(job: NodesJob, run: int, output: int, outcome: int) -> int:
    """Record the outputs that are due, and return the index of the next. After the last, save the state."""
    while _is_due(job, output, outcome):
        t, first = job.times[output], (run * job.outputs + output) * nodes(job)
        if model.OUTPUTS_CONTACT():
            find_contacts(job, job.x, t)
        for node in range(nodes(job)):
            contact, c = job.contact + node * CONTACTS(), job.c + node * COEFFICIENTS()
            model.record(job.x + node * STATES(), contact, c, job.tables, t, job.columns, first + node)
        output += 1
    if output == job.outputs:
        save(job, run, outcome & STOPS)
    return output


@inlined
def next_stop(job: Job, output: int) -> float:
    return float(min(job.times[output], job.clock[WINDOW_END]))


@inlined
def check_all_rates(job: Job, rates: Floats, x: Floats, t: float) -> bool:
    for node in range(nodes(job)):
        if not check_rates(job, rates + node * TRANSITIONS(), node, t, x + node * STATES()):
            return False
    return True
