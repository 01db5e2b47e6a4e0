"""The compiled solver's steps, as the general solver gives them."""

from functools import partial

import numpy as np

from deterministic.stepper import Step, held_step
from deterministic.trajectory import Trajectory
from stochepi.arrays import FloatArray
from stochepi.meanfield.integrator import make_field
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.meanfield.runge_kutta.job import STEP_HEAD, TERMS
from stochepi.problem import Problem

_FIRST_ROOM = 200
# Curves look for turns at the starts of steps, and these steps are long.
_PIECES = 3
# More steps than this between stops suggest stiffness, where the general solver needs far fewer.
_MOST_STEPS, _MOST_BY_STOP = 5_000, 30


def compiled_path(problem: Problem, rtol: float) -> Trajectory | None:
    """None if the compiled solver cannot do the problem, or its steps are too many to be worth keeping."""
    solver = RungeKutta.of(problem)
    if solver is None or not (found := solver.solve_one(problem, rtol, _FIRST_ROOM)).solved[0]:
        return None
    names, rows = problem.structure.settable, found.steps
    if len(rows) > _MOST_STEPS + _MOST_BY_STOP * len(np.unique(rows[:, STEP_HEAD - 1])):
        return None
    settings = rows[:, STEP_HEAD : STEP_HEAD + len(names) * problem.nodes]
    is_reset = np.append(True, (settings[1:] != settings[:-1]).any(axis=1))
    terms = rows[:, STEP_HEAD + settings.shape[1] :].reshape(len(rows), TERMS + 1, -1)[..., : solver.size]
    field, steps, earlier = make_field(problem), list[Step](), -1
    for row, (start, end, length, stretch) in enumerate(rows[:, :STEP_HEAD].tolist()):
        if is_reset[row]:
            values = settings[row].reshape(len(names), problem.nodes)
            changes = {
                name: x if (x != x[0]).any() else float(x[0]) for name, x in zip(names, values, strict=True)
            }
            field = field.with_parameters(changes)
        if not length:
            steps.append(held_step(start, end, field, terms[row, 0]))
            continue
        # Starting from the very array that the last step ended in shows that nothing has jumped.
        first, earlier = steps[-1].last if stretch == earlier else terms[row, 0], stretch
        at = partial(_amounts, terms[row], start, length)
        cuts = sorted({*(start + (end - start) * k / _PIECES for k in range(_PIECES)), end})
        for begun, reached, last in zip(cuts, cuts[1:], at(np.array(cuts[1:])).T, strict=False):
            steps.append(Step(begun, reached, field, first, last, at))
            first = last
    return Trajectory(steps)


def _amounts(terms: FloatArray, start: float, length: float, times: FloatArray) -> FloatArray:
    """DOP853's polynomial, nested in the share of the step that is gone and the share left, in turn."""
    share = (times - start) / length
    factors = np.ones((TERMS + 1, len(times)))
    factors[1::2], factors[2::2] = share, 1 - share
    return np.asarray(terms[0, :, None] + terms[1:].T @ factors.cumprod(axis=0)[1:])
