"""Reading the sorted dates of `problem.agenda`.

A run's place in them is among the inputs of its last row, and so goes wherever its coefficients go.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.job import Job
from stochepi.engines.shared.model import COEFFICIENTS, DATES, EVENTS, INPUTS, UNTIMED
from stochepi.engines.shared.runs import bisect, whole

# From the end of the inputs: the run's row of the agenda; 1 more than the dates dealt with, or 0 at the
# start; and the first held coefficient, which is the time at which the window opened.
_ROW, _DONE, _EPOCH = -2, -1, 0


@inlined
def _place(job: Job, c: Floats) -> Floats:
    return c + (whole(job) * COEFFICIENTS() + INPUTS())


@inlined
def next_date(job: Job, c: Floats, t: float) -> float:
    times = job.dates + int(_place(job, c)[_ROW]) * DATES()
    index = bisect(times, 0, DATES(), t)
    return float(times[index]) if index < DATES() else math.inf


@kernel
def list_events_to_test(job: Job, c: Floats) -> int:
    """Fill `tested` with the untimed events and those whose date has come, in order, and return how many."""
    place = _place(job, c)
    first, done = int(place[_ROW]) * DATES(), int(place[_DONE]) - 1
    come = bisect(job.dates + first, 0, DATES(), place[_EPOCH])
    place[_DONE] = come + 1
    count = EVENTS() if done < 0 else UNTIMED()
    for k in range(count):
        job.tested[k] = k if done < 0 else model.untimed_event(k)
    for entry in range(come if done < 0 else done, come):
        event, position = job.date_events[first + entry], count
        while position and job.tested[position - 1] > event:
            position -= 1
        if event >= 0 and not (position and job.tested[position - 1] == event):
            for k in range(count - position):
                job.tested[count - k] = job.tested[count - k - 1]
            job.tested[position] = event
            count += 1
    return count
