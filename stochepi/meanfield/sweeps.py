"""Solving one problem for many values of its parameters, with the quickest solver that can do each."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from stochepi.engines.contract import EVENT_LOG, Batch, Control
from stochepi.meanfield.cells import by_name
from stochepi.meanfield.conservation import DEFAULT_RTOL, checked_rtol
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

    The compiled solver comes first. Any point that it cannot vouch for goes to `solve_problem`, which raises
    any error within `naming(point)`.
    """
    check_carried(problem)
    rtol, solver = checked_rtol(DEFAULT_RTOL if rtol is None else rtol), RungeKutta.of(problem)
    if solver is None:
        values = np.full((len(problem.structure.observed), count, len(problem.times), problem.nodes), np.nan)
        solved, logs = np.zeros(count, bool), [np.empty(0, EVENT_LOG)]
    else:
        solved, values, log, *_ = solver.solve(problem, rtol, numbers, count, control)
        logs = [log[solved[log["run"]]]]
    batch = Batch(range(count), {**by_name(problem, values)})
    for point in np.flatnonzero(~solved).tolist():
        from stochepi.meanfield.solving import solve_problem

        with _one_at_a_time, naming(point):
            if control.cancelled:
                break
            solution = solve_problem(_at_point(problem, numbers, point), rtol=rtol)._contents
        for name, paths in batch.values.items():
            paths[point] = solution.values[name]
        for log in solution.events:
            logs.append(log.copy())
            logs[-1]["run"] = point
        control.count_run()
    log = np.concatenate(logs)
    batch.events = log[log["run"].argsort(kind="stable")]
    return batch


def _at_point(problem: Problem, numbers: Draws, point: int) -> Problem:
    values = dict(problem.values)
    for name, column in problem.flat_draws(numbers).items():
        with fields.at("parameters", name):
            values[name] = fields.number(float(column[point]))
    problem = replace(problem, values=values)
    problem.check_requirements(problem.bindings())
    return problem
