"""Solving one problem for many values of its parameters, with the quickest solver that can do each."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from stochepi.engines.contract import Batch, Control
from stochepi.meanfield.conservation import DEFAULT_RTOL, conserved_sums, is_negative, is_unconserved
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.meanfield.states import check_carried
from stochepi.model import fields
from stochepi.problem import Problem
from stochepi.problem.problem import Draws

# Some of scipy's solvers keep their state in globals, and none lets go of the GIL for long.
_one_at_a_time = threading.Lock()


def solve_many(
    problem: Problem,
    numbers: Draws,
    count: int,
    rtol: float | None,
    control: Control,
    naming: Callable[[int], AbstractContextManager[object]] = nullcontext,
) -> Batch:
    """The solutions at `count` points, as the runs of a batch. `numbers` has a value for each point.

    The compiled solver comes first, unless an `rtol` is asked for. Any point that it cannot do, or whose
    solution fails the checks, goes to `solve_problem`, which raises any error within `naming(point)`.
    """
    check_carried(problem)
    shape = (count, len(problem.times), *([] if problem.labels is None else [problem.nodes]))
    batch = Batch(range(count), {name: np.full(shape, np.nan) for name in problem.structure.recorded})
    solved = np.zeros(count, bool)
    if rtol is None and RungeKutta.supports(problem):
        solved, first, last = RungeKutta(problem).solve(batch, numbers)
        laws, highest = conserved_sums(problem.structure.change.T), first + last
        solved &= ~is_negative(last, highest, DEFAULT_RTOL).any(axis=0)
        solved &= ~is_unconserved(laws, laws @ (last - first), highest, DEFAULT_RTOL).any(axis=0)
    logs = [batch.events]
    for point in np.flatnonzero(~solved).tolist():
        from stochepi.meanfield.solving import solve_problem

        with _one_at_a_time, naming(point):
            if control.cancelled:
                break
            solution = solve_problem(_at_point(problem, numbers, point), rtol=rtol or DEFAULT_RTOL)._contents
        for name, paths in batch.values.items():
            paths[point] = solution.values[name]
        for log in solution.events:
            logs.append(log.copy())
            logs[-1]["run"] = point
        control.count_run()
    batch.events = np.concatenate(logs)
    return batch


def _at_point(problem: Problem, numbers: Draws, point: int) -> Problem:
    values = dict(problem.values)
    for name, column in numbers.items():
        with fields.at("parameters", name):
            values[name] = fields.number(float(column[point]))
    problem = replace(problem, values=values)
    problem.check_requirements(problem.bindings())
    return problem
