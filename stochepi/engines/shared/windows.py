"""Cutting time into windows, within which no switch changes and smooth coefficients are closely bounded."""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared.dates import next_date
from stochepi.engines.shared.job import KNOWN_WINDOWS, Fault, Job
from stochepi.engines.shared.model import (
    COEFFICIENTS,
    DATES,
    INPUTS,
    SINGLE,
    SMOOTH,
    WRITTEN_SCALES,
    enclose,
    hold,
    steady,
    written_scale,
    written_scale_bound,
)
from stochepi.engines.shared.runs import LARGEST, copy, just_before, nodes, report, whole
from stochepi.limits import BREAKPOINTS

_MOST_TRIALS = 1_000_000
_MOST_SLIVERS = 10_000
# The share of the run below which a window is not narrowed just to tighten a finite bound.
_NARROWEST = 2.0**-11


@kernel
def next_breakpoint(job: Job, c: Floats, t: float, limit: float) -> float:
    """The first time in (t, limit] at which a switch has a new value, to the last bit; else infinity."""
    reached, stride = t, limit - t
    for _ in range(_MOST_TRIALS):
        if reached >= limit:
            return math.inf
        trial = min(reached + stride, limit)
        middle = reached + (trial - reached) / 2
        if steady(c, job.tables, reached, trial):
            reached, stride = trial, 1.25 * stride
        elif reached < middle < trial:
            stride = middle - reached
        else:
            return trial
    report(job, Fault.UNRESOLVED_SWITCH.value, 0, -1, t, 0.0, job.x)
    return math.inf


@inlined
def _check_scales(job: Job, c: Floats, node: int, t: float) -> None:
    for layer in range(WRITTEN_SCALES() if node < nodes(job) else 0):
        scale = written_scale(layer, c, job.tables, t)
        if not 0 <= scale <= LARGEST:
            report(job, Fault.INVALID_LAYER_SCALE.value, layer, node, t, scale, job.x)


@inlined
def _scales_stay_valid(c: Floats) -> bool:
    """Over the window. If not it is narrowed, so that a later one starts where a scale is invalid."""
    is_valid = True
    for cell in range(2 * WRITTEN_SCALES()):
        is_valid &= 0 <= written_scale_bound(cell, c) <= LARGEST
    return is_valid


@kernel
def find_window(job: Job, c: Floats, t: float) -> float:
    horizon = job.times[job.outputs - 1]
    end = math.inf
    # Just short of the earliest breakpoint so far, so that nodes that share it are passed in one trial.
    limit = horizon
    date = next_date(job, c, t) if DATES() else math.inf
    if date <= horizon:
        end, limit = date, just_before(date)
    for node in range(whole(job) + 1):
        own = c + node * COEFFICIENTS()
        hold(own, job.tables, t)
        _check_scales(job, own, node, t)
        found = next_breakpoint(job, own, t, limit)
        if found < end:
            end, limit = found, just_before(found)
    switch = end
    if SMOOTH():
        narrowest = (horizon - job.start) * _NARROWEST
        for node in range(whole(job) + 1):
            while True:
                length = min(end, horizon) - t
                width = enclose(c + node * COEFFICIENTS(), job.tables, t, t + length)
                floor = narrowest if width < math.inf else narrowest * 2.0**-24
                is_close = width <= job.slack and _scales_stay_valid(c + node * COEFFICIENTS())
                if is_close or length <= floor or t + length / 2 <= t:
                    break
                end = t + length / 2
    job.slivers[0] = job.slivers[0] + 1 if end - t < (horizon - job.start) / BREAKPOINTS else 0
    if job.slivers[0] > _MOST_SLIVERS:
        fault = Fault.UNRESOLVED_SWITCH.value if end == switch else Fault.UNBOUNDED_RATE.value
        report(job, fault, 0, -1, t, 0.0, job.x)
    return end


@kernel
def open_window(job: Job, c: Floats, cursor: Ints, t: float) -> float:
    """Set the coefficients for the window that starts at t, and return its end.

    Runs with the same parameters pass through the same windows, so the first to find one keeps it.
    """
    index = cursor[0]
    if not SINGLE() or job.drawn or not 0 <= index < KNOWN_WINDOWS or job.starts_differ or job.resumes:
        return find_window(job, c, t)
    width = COEFFICIENTS() - INPUTS()
    if index < job.known_count[0]:
        copy(job.known_coefficients + index * width, c + INPUTS(), width)
    else:
        job.known_ends[index] = find_window(job, c, t)
        copy(c + INPUTS(), job.known_coefficients + index * width, width)
        job.known_count[0] += 1
    cursor[0] += 1
    return float(job.known_ends[index])
