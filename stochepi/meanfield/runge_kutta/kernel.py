"""The ODE of one well-mixed population, by the Runge-Kutta 5(4) pair of Dormand and Prince (1980)."""

import numpy as np

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.model import STATES, TRANSITIONS, net_change, rates
from stochepi.engines.shared.node_runs import fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import clear, copy, halted
from stochepi.meanfield.runge_kutta.job import RungeKuttaJob

_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Beyond this many steps between two stops, the problem is stiff and better left to an implicit method.
_MOST_STEPS = 20_000


@inlined
def _find_slope(job: RungeKuttaJob, x: Floats, t: float, slope: Floats) -> None:
    rates(x, x, job.c, job.tables, t, job.rates)
    clear(slope, STATES())
    net_change(job.rates, 1.0, slope, slope)


@inlined
def _try_step(job: RungeKuttaJob, t: float, h: float) -> float:
    """Leave the new state in `trial`, and return the error as a multiple of what is allowed."""
    for stage in range(1, 7):
        for i in range(STATES()):
            slope = 0.0
            for earlier in range(stage):
                slope += _WEIGHTS[stage, earlier] * job.slopes[earlier * STATES() + i]
            job.trial[i] = job.x[i] + h * slope
        _find_slope(job, job.trial, t + _TIMES[stage] * h, job.slopes + stage * STATES())
    worst = 0.0
    for i in range(STATES()):
        error = 0.0
        for stage in range(7):
            error += _ERROR[stage] * job.slopes[stage * STATES() + i]
        # Errors are relative however small a count gets, except while one is filling from nothing.
        before, after = abs(job.x[i]), abs(job.trial[i])
        floor = 1e-20 if after > 1.5 * before else 1e-280
        ratio = abs(h * error) / (job.tolerance * max(before, after) + floor)
        worst = max(worst, ratio if ratio < 1e10 else 1e10)
    return worst


@inlined
def _is_valid(job: RungeKuttaJob, x: Floats) -> bool:
    """Whether no rate and no amount is negative. A flow that overdraws its source is left to `solve`."""
    valid = True
    for transition in range(TRANSITIONS()):
        valid &= job.rates[transition] >= -1e-250
    for i in range(STATES()):
        valid &= x[i] >= -1e-250
    return valid


@kernel
def _integrate(job: RungeKuttaJob, stop: float, h: float) -> float:
    """Advance the clock to `stop`. Returns the step to try next, or 0 on failure."""
    t = job.clock[NOW]
    _find_slope(job, job.x, t, job.slopes)
    for _ in range(_MOST_STEPS if _is_valid(job, job.x) else 0):
        step = min(h, stop - t)
        error = _try_step(job, t, step)
        proposed = step * min(max(0.9 * error**-0.2, 0.1), 5.0)
        if error <= 1:
            if not _is_valid(job, job.trial):
                break
            copy(job.trial, job.x, STATES())
            copy(job.slopes + 6 * STATES(), job.slopes, STATES())
            if step == stop - t:
                job.clock[NOW] = stop
                return float(max(h, proposed))
            t += step
        h = proposed
    return 0.0


@kernel
def run(job: RungeKuttaJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        output, h = 0, 1e-3
        while h > 0 and not halted(job):
            output = write_totals(job, run, output, 0)
            if output == job.outputs:
                job.solved[run] = 1
                break
            h = _integrate(job, next_stop(job, output), h)
            fire_due(job, run, -1)
        if halted(job):
            return
