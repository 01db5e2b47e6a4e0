"""The part of the kernel that finds where to stop: breakpoints, crossings of margins, and brief bumps."""

import math

from stochepi.compiler.native.ir import BOOL, FLOAT, Value
from stochepi.compiler.native.routines import Routine, routine
from stochepi.meanfield.runge_kutta.dop853 import interpolate
from stochepi.meanfield.runge_kutta.interpreter import evaluate, fail, fill, has_failed, larger, smaller
from stochepi.meanfield.runge_kutta.job import PARTS, Tape

# The share of a step that stands for no crossing.
NOWHERE = 2.0
# Enough to locate a breakpoint at t = 0, where numbers lie closest.
_MOST_TESTS = 5000
_NARROWINGS = 40


@routine
def next_change(f: Routine) -> Value:
    """The first time at which a switch such as a pulse has a new value, by bisection of its bounds."""
    job = f.job
    search = f.variables(low=job.time, width=job.end - job.time, growth=2.0)
    with f.loop(0, _MOST_TESTS):
        low, high = search.low, smaller(search.low + search.width, job.end)
        fill(f, job.epoch_cells, low)
        fill(f, job.time_cells, high)
        evaluate(f, Tape.STEADY)
        middle, verdict = low + (high - low) * 0.5, f.variables(steady=f.lift(1, BOOL))
        with f.loop(0, job.nodes) as node:
            verdict.steady = verdict.steady & ~job.registers[job.steady + node].equals(0)
        with f.when(verdict.steady):
            with f.when(high >= job.end):
                f.give(f.lift(math.inf))
            search.low, search.width, search.growth = high, search.width * search.growth, 2.0
            f.skip()
        with f.when((middle <= low) | (middle >= high)):
            f.give(high)
        search.width, search.growth = middle - low, 0.5
    job.failed = 1
    return job.end


def take_signs(f: Routine) -> None:
    """Of the margins, at the amounts in the registers."""
    job = f.job
    evaluate(f, Tape.MARGINS)
    with f.loop(0, job.margins) as k:
        margin = job.registers[job.margin_cells[k * 3]]
        job.registers[job.margin_cells[k * 3 + 2]] = (margin > 0).choose(1.0, (margin < 0).choose(-1.0, 0.0))
        fail(f, ~margin.equals(margin))


@routine
def _clearances(f: Routine, time: Value, length: Value, share: Value, row: Value) -> Value:
    """How far each margin is from having crossed, in a row of `samples`. Returns the least."""
    job, found = f.job, f.variables(least=math.inf)
    interpolate(f, share, -math.inf)
    fill(f, job.time_cells, time + length * share)
    evaluate(f, Tape.MARGINS)
    with f.loop(0, job.margins) as k:
        margin, rounding, sign = (job.registers[job.margin_cells[k * 3 + i]] for i in range(3))
        clearance = sign.equals(0).choose(-margin.call("fabs"), sign * margin) + rounding
        job.samples[row * job.margins + k], found.least = clearance, smaller(clearance, found.least)
    return found.least


@routine
def first_crossing(f: Routine, time: Value, length: Value) -> Value:
    """The first share of the step at which a margin has changed its sign, or NOWHERE."""
    job, spare = f.job, PARTS + 1
    shares = f.variables(low=0.0, high=NOWHERE)
    with f.loop(0, PARTS + 1) as part:
        share = part.convert("sitofp", FLOAT) / PARTS
        has_crossed = (_clearances(f, time, length, share, part) < 0) & (part > 0)
        shares.high = has_crossed.choose(smaller(share, shares.high), shares.high)
    # Between the samples, a margin that turns close to zero may cross it and come back.
    with f.loop(1, PARTS) as part, f.loop(0, job.margins) as k:
        before, middle, after = (job.samples[(part + i) * job.margins + k] for i in (-1, 0, 1))
        bend, lowest = before + after - middle * 2, smaller(smaller(before, middle), after)
        with f.when(((after - before).call("fabs") < bend * 3) & (lowest < bend) & (lowest >= 0)):
            first = (part - 1).convert("sitofp", FLOAT) / PARTS
            dip = f.variables(low=first, high=first + 2 / PARTS)
            with f.loop(0, _NARROWINGS):
                third, clearances = (dip.high - dip.low) / 3, []
                for share in (probes := [dip.low + third, dip.high - third]):
                    has_crossed = _clearances(f, time, length, share, spare) < 0
                    shares.high = has_crossed.choose(smaller(share, shares.high), shares.high)
                    clearances.append(job.samples[job.margins * spare + k])
                is_left = clearances[0] < clearances[1]
                dip.low, dip.high = is_left.choose(dip.low, probes[0]), is_left.choose(probes[1], dip.high)
    with f.when(shares.high < NOWHERE), f.repeat():
        middle = (shares.low + shares.high) * 0.5
        f.leave(shares.high - shares.low < 2e-16)
        has_crossed = _clearances(f, time, length, middle, spare) < 0
        shares.low, shares.high = (
            has_crossed.choose(shares.low, middle),
            has_crossed.choose(middle, shares.high),
        )
    return shares.high


@routine
def _may_hide_bump(f: Routine, first: Value, last: Value) -> Value:
    """Whether a forcing's bounds between two times span more than half of the range it has been seen in."""
    job, found = f.job, f.variables(doubtful=f.lift(0, BOOL))
    fill(f, job.time_cells, first)
    fill(f, job.until_cells, last)
    evaluate(f, Tape.FORCINGS)
    with f.loop(0, job.forcings) as k:
        value, low, high = (job.registers[job.forcing_cells[k * 3 + i]] for i in range(3))
        least, most = smaller(value, job.ranges[k * 2]), larger(value, job.ranges[k * 2 + 1])
        job.ranges[k * 2], job.ranges[k * 2 + 1] = least, most
        found.doubtful = found.doubtful | (
            high - low > larger((most - least) * 0.5, most.call("fabs") * 1e-9)
        )
    return found.doubtful


def _sample_forcings(f: Routine, time: Value, length: Value) -> None:
    for share in (0.382, 1.0):
        _may_hide_bump(f, time + length * share, time + length * share)


def forget_forcings(f: Routine, length: Value) -> None:
    """At the start of a stretch."""
    job = f.job
    with f.loop(0, job.forcings) as k:
        job.ranges[k * 2], job.ranges[k * 2 + 1] = math.inf, -math.inf
    _sample_forcings(f, job.time, length)


@routine
def limit_step(f: Routine, time: Value, longest: Value) -> Value:
    """Halve a step until it cannot pass over a bump in a forcing."""
    step = f.variables(length=longest)
    with f.repeat():
        f.leave(~_may_hide_bump(f, time, time + step.length))
        _sample_forcings(f, time, step.length)
        f.leave(~_may_hide_bump(f, time, time + step.length))
        step.length = step.length * 0.5
        fail(f, step.length < longest * 1e-13)
        f.leave(has_failed(f))
    return step.length
