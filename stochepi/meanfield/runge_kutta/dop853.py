"""One step of DOP853: Dormand and Prince's Runge-Kutta method of order 8, with its polynomial of order 7.

The coefficients are scipy's.
"""

from collections.abc import Iterable
from functools import reduce

from scipy.integrate import DOP853

from stochepi.compiler.native.ir import FLOAT, Function, Value
from stochepi.compiler.native.routines import Cell, Routine, routine
from stochepi.meanfield.runge_kutta.interpreter import evaluate, fill, larger, over_nodes, smaller
from stochepi.meanfield.runge_kutta.job import LANES, TERMS, Tape

# The stage at the step's end, which is the first of the next step.
LAST = 12
_WEIGHTS = [*DOP853.A, DOP853.B, *DOP853.A_EXTRA]
_TIMES = [*DOP853.C, 1.0, *DOP853.C_EXTRA]
# The error of a step that has gone astray.
_ASTRAY = 1e20
# Where steps are long beside a fast rate, the method's own estimate misses errors in the polynomial. Those
# are about 1/600 of its last term, and may be fifty times the tolerance, since they do not add up.
_LAST_TERM = 1 / 600 / 50


def slope(f: Routine, stage: Value | int) -> Cell:
    return f.job.slopes.after(f.job.padded * stage)


def _sum_flows(f: Routine, stage: Value, width: int) -> Value:
    """Returns the least rate."""
    job, wide = f.job, f.wide(width)
    registers, found, all_rows = job.registers, slope(f, stage), f.variables(least=wide.lift(0.0))
    with f.loop(0, job.size) if width == 1 else over_nodes(f, job.size) as i:
        row = f.variables(total=wide.lift(0.0), least=wide.lift(0.0))
        with f.loop(job.flow_rows[i], job.flow_rows[i + 1]) as k:
            rate, weight = registers.lanes(job.flow_cells[k], wide), job.flow_weights[k]
            row.total = row.total + rate * (weight if width == 1 else wide.spread(weight.name))
            row.least = smaller(row.least, rate)
        found[i], all_rows.least = row.total, smaller(all_rows.least, row.least)
    return all_rows.least if width == 1 else reduce(smaller, f.split(all_rows.least))


@routine
def _slope_by_tape(f: Routine, stage: Value) -> Value:
    evaluate(f, Tape.RATES)
    with f.when(f.job.nodes >= LANES):
        f.give(_sum_flows(f, stage, LANES))
    return _sum_flows(f, stage, 1)


@routine
def find_slope(f: Routine, time: Value, stage: Value) -> None:
    """The derivative at the amounts in the registers. `least_rate` notes any rate below zero."""
    job, rates = f.job, f.variables(least=0.0)
    time = smaller(time, job.latest)
    with f.when(job.unrolled.equals(0)):
        fill(f, job.time_cells, time)
        rates.least = _slope_by_tape(f, stage)
    with f.when(~job.unrolled.equals(0)):
        job.registers[job.time_cells], function = time, f.raw(f"inttoptr {job.unrolled} to ptr")
        rates.least = f.emit(FLOAT, f"call double {function}({job.registers}, {slope(f, stage)})")
    with f.when(rates.least < 0):
        # A stage may put an amount that is filling from nothing below zero. Its rates then prove nothing.
        with f.loop(0, job.size) as i, f.when(job.registers[i] < 0):
            f.give()
        job.least_rate = rates.least


def _combined(f: Routine, wide: Function, weights: Iterable[float], i: Value) -> Value:
    terms = [slope(f, k).lanes(i, wide) * float(weight) for k, weight in enumerate(weights) if weight]
    return reduce(lambda a, b: a + b, terms)


def _take_stages(f: Routine, time: Value, length: Value, stages: range) -> None:
    job, wide = f.job, f.wide(LANES)
    h = wide.spread(length.name)
    for stage in stages:
        with f.loop(0, job.padded, LANES) as i:
            job.registers[i] = job.x.lanes(i, wide) + h * _combined(f, wide, _WEIGHTS[stage], i)
        find_slope(f, time + length * float(_TIMES[stage]), stage)


@routine
def try_step(f: Routine, time: Value, length: Value) -> Value:
    """Leave the new amounts in `trial` and the polynomial in `terms`.

    Returns the square of the error as a multiple of what is allowed. Each amount's error is relative to
    itself, however small it is, unless it has a floor.
    """
    job, wide = f.job, f.wide(LANES)
    _take_stages(f, time, length, range(1, LAST + 1))
    with f.loop(0, job.padded, LANES) as i:
        job.trial[i] = job.registers.lanes(i, wide)
    _take_stages(f, time, length, range(LAST + 1, len(_TIMES)))
    h, tolerance = wide.spread(length.name), wide.spread(job.tolerance.name)
    errors = f.variables(worst=wide.lift(0.0))
    with f.loop(0, job.padded, LANES) as i:
        before, after, floor = (array.lanes(i, wide) for array in (job.x, job.trial, job.floors))
        change, (first, last) = after - before, (h * slope(f, stage).lanes(i, wide) for stage in (0, LAST))
        higher = [h * _combined(f, wide, weights, i) for weights in DOP853.D]
        for k, term in enumerate([change, first - change, change * 2 - (first + last), *higher]):
            job.terms[job.padded * k + i] = term
        scale = wide.lift(1.0) / (tolerance * (larger(after.call("fabs"), before) + floor) + 1e-300)
        fifth, third = (h * _combined(f, wide, weights, i) * scale for weights in (DOP853.E5, DOP853.E3))
        square, inside = fifth * fifth, higher[-1] * scale * _LAST_TERM
        error = smaller(square * square / (square + third * third * 0.01 + 1e-300), _ASTRAY)
        error = larger(error, smaller(inside * inside, _ASTRAY))
        # An amount that falls steeply and then rises may have been below zero in between.
        may_dip = (before + first < 0) & (last > 0) & (before > floor)
        errors.worst = larger(errors.worst, may_dip.choose(larger(error, 1e4), error))
    return reduce(larger, f.split(errors.worst))


@routine
def interpolate(f: Routine, share: Value, least: Value) -> None:
    """Put in the registers the amounts at a share of the step, but none below `least`."""
    job, wide = f.job, f.wide(LANES)
    factors, lowest = [wide.spread(x.name) for x in (share, -share + 1)], wide.spread(least.name)
    with f.loop(0, job.padded, LANES) as i:
        change = wide.lift(0.0)
        for k in reversed(range(TERMS)):
            change = (change + job.terms.lanes(job.padded * k + i, wide)) * factors[k % 2]
        amounts = job.x.lanes(i, wide) + change
        job.registers[i] = (amounts < lowest).choose(lowest, amounts)
