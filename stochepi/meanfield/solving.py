"""Solving the ODE of a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deterministic.integration import Step
from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.engines.contract import EVENT_LOG
from stochepi.errors import StochepiError
from stochepi.meanfield.continuous import Continuous
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.recorder import Recorder
from stochepi.meanfield.solution import Solution
from stochepi.memory import check_fits
from stochepi.model import Model, fields
from stochepi.problem import Problem, make_problem
from stochepi.results.contents import Contents

# Steps are kept for reading between the output times while steps times variables stay below this.
_KEPT_VALUES = 1_000_000
# The output is worked out this many values at a time, so that it needs little more memory than it takes.
_VALUES_AT_ONCE = 1_000_000


def solve(
    model: Model,
    *,
    population: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    until: Any = None,
    start: Any = 0,
    every: Any = 1,
    times: Any = None,
    record: Sequence[str] | None = None,
    rtol: float = 1e-6,
) -> Solution:
    """Solve the model's mean-field ODE, to a relative accuracy of about `rtol`.

    The other keywords mean what they do in `simulate`. On a contact network this is the individual-level
    mean field, which treats neighbours as independent and so overestimates spread on sparse graphs.
    """
    timeline = {"until": until, "start": start, "every": every, "times": times}
    problem = make_problem(
        model, population=population, parameters=parameters, initial=initial, record=record, **timeline
    )
    problem.warn_of_slips()
    return solve_problem(problem, rtol=rtol)


def solve_problem(problem: Problem, *, rtol: float = 1e-6) -> Solution:
    rtol = fields.number(rtol, "rtol")
    if not 1e-12 <= rtol <= 0.1:
        raise StochepiError(f"rtol must be from 1e-12 to 0.1, not {rtol:g}. The default is 1e-6.")
    integrator = Integrator(problem, rtol)
    values, path = sample(integrator)
    continuous = Continuous(problem, rtol, path)
    contents = Contents(
        problem,
        dict(
            zip(problem.structure.recorded, values[..., 0] if problem.labels is None else values, strict=True)
        ),
        method="ode",
        runs=None,
        options={"rtol": rtol},
        events=[np.array(integrator.events.log if integrator.events else [], EVENT_LOG)],
        locate_peak=continuous.locate_peak,
    )
    solution = Solution(contents)
    solution._known, solution._contents.state = continuous, integrator.final_state()
    return solution


def sample(integrator: Integrator) -> tuple[Array, Trajectory | None]:
    """What is recorded, over (name, output time, node), and the steps unless they are too many to keep."""
    problem = integrator.problem
    structure, times = problem.structure, problem.times
    observer, shape = Recorder(problem), (len(structure.recorded), len(times), problem.nodes)
    check_fits(8 * math.prod(shape), "The solution", "Keep less with record=, every= or times=.")
    values = np.empty(shape)
    at_once = max(_VALUES_AT_ONCE // (integrator.field.equations.width * problem.nodes), 1)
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
