"""Solving the ODE of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.arrays import Records
from stochepi.engines.contract import EVENT_LOG
from stochepi.meanfield.cells import by_name
from stochepi.meanfield.conservation import DEFAULT_RTOL, checked_rtol
from stochepi.meanfield.dense_output import DenseOutput
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.observer import Recorder
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.meanfield.solution import Solution
from stochepi.meanfield.states import check_carried
from stochepi.memory import check_fits
from stochepi.model import Model
from stochepi.problem import Problem
from stochepi.problem.keywords import InitialInput, Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.problem import Request
from stochepi.problem.state import State
from stochepi.results.carrying_on import carry_on
from stochepi.results.contents import Contents

# Steps are kept for reading between the output times while steps times variables stay below this.
_KEPT_VALUES = 1_000_000
# The output is worked out this many values at a time, so that it needs little more memory than it takes.
_VALUES_AT_ONCE = 1_000_000
# What is recorded, the events' log, the last state, and the steps if they were kept.
_Solved = tuple[Array, Records, State | None, Trajectory | None]


def solve(
    model: Model,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: InitialInput | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float = 1,
    times: Moments | None = None,
    record: Sequence[str] | None = None,
    rtol: float = DEFAULT_RTOL,
) -> Solution:
    """Solve the model's ODE: the mean field, which stochastic runs follow in a large population.

    On a contact network this is the individual-based mean field, which treats neighbours as independent and
    so overestimates transmission on sparse graphs.

    Parameters:
        model: The model.
        population: A size, a `Metapopulation` or a `ContactNetwork`. Default: the model's size.
        parameters: New values for some parameters, such as `{"beta": 0.4}`.
        initial: New starting amounts for some compartments, or an earlier solution to carry on.
        until, start: The last and the first time, as numbers or dates.
        every, times: The gap between output times, or the times themselves.
        record: The compartments, outputs and transitions to keep. Default: compartments and outputs.
        rtol: The relative accuracy, roughly.

    Returns:
        A `Solution`: a result that can also be read between its output times.

    Examples:
        >>> se.solve(se.load("sir"), until=10)["I"].shape
        (11,)
    """
    given = Request(model, population, parameters, initial, until, start, every, times, record)
    problem = carry_on(given, None, whole_people=False)[0].problem()
    problem.warn_of_mistakes()
    return solve_problem(problem, rtol=rtol)


def solve_problem(problem: Problem, *, rtol: float = DEFAULT_RTOL) -> Solution:
    rtol = checked_rtol(rtol)
    check_carried(problem)
    _check_room(problem)
    values, log, state, path = _by_compiled_solver(problem, rtol) or _by_general_solver(problem, rtol)
    dense_output = DenseOutput(problem, rtol, path)
    contents = Contents(
        problem,
        by_name(problem, values),
        method="ode",
        runs=None,
        options={"rtol": rtol},
        events=[log],
        locate_peak=dense_output.locate_peak,
        state=state,
    )
    solution = Solution(contents)
    solution._known = dense_output
    return solution


def _by_compiled_solver(problem: Problem, rtol: float) -> _Solved | None:
    solver = RungeKutta.of(problem)
    if solver is None or not (found := solver.solve_one(problem, rtol)).solved[0]:
        return None
    return found.values[:, 0], found.events, solver.final_state(problem, found), None


def _by_general_solver(problem: Problem, rtol: float) -> _Solved:
    integrator = Integrator(problem, rtol)
    values, path = sample(integrator)
    log = np.array(integrator.events.log if integrator.events else [], EVENT_LOG)
    return values, log, integrator.final_state(), path


def _check_room(problem: Problem) -> None:
    size = 8 * len(problem.structure.observed) * len(problem.times) * problem.nodes
    check_fits(size, "The solution", "Keep less with record=, every= or times=.")


def sample(integrator: Integrator) -> tuple[Array, Trajectory | None]:
    """What is recorded, over (cell, output time, node), and the steps unless they are too many to keep."""
    problem = integrator.problem
    structure, times = problem.structure, problem.times
    observer, shape = Recorder(problem), (len(structure.observed), len(times), problem.nodes)
    _check_room(problem)
    values = np.empty(shape)
    at_once = max(_VALUES_AT_ONCE // (structure.width * problem.nodes), 1)
    kept: list[Step] | None = []
    done = 0
    for batch in integrator.summaries():
        last = batch[-1]
        is_final = last.start == last.end or last.start == integrator.stopped_at
        reached = len(times) if is_final else int(times.searchsorted(last.end))
        for first in range(done, reached if len(values) else done, at_once):
            part = slice(first, min(first + at_once, reached))
            values[:, part] = observer(Trajectory(batch), times[part])
        done = reached
        if kept is not None:
            kept += batch
            kept = kept if len(kept) * len(last.last) < _KEPT_VALUES else None
    return values, None if kept is None else Trajectory(kept)
