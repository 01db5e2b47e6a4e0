"""The ODE's side of `State`: starting from a carried one, and giving the one at the end."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError
from stochepi.expressions.tree import Expr, parameter
from stochepi.problem import Problem
from stochepi.problem.state import State


def check_carried(problem: Problem) -> None:
    if problem.carried is not None and problem.structure.kind == "individuals":
        raise StochepiError(
            "On a ContactNetwork the ODE follows each person's chances, which a result does not keep, so "
            "initial= cannot be an earlier result. Solve from the first start, or use simulate."
        )
    if problem.carried is not None and len(problem.carried) != 1:
        raise StochepiError(f"The ODE carries on one run, but initial= has {len(problem.carried)}.")


def first_counts(problem: Problem) -> FloatArray:
    """The compartments and running counts at the start, over (state, node)."""
    counts = np.zeros((problem.structure.width, problem.nodes))
    if problem.carried is None:
        counts[: len(problem.structure.compartments)] = problem.ode_start.amounts[0].T
    else:
        for index, name in enumerate(problem.structure.state_names):
            counts[index] = problem.carried.counts.get(name, 0.0)
    return counts


def carried_parameters(problem: Problem) -> dict[Expr, float | FloatArray]:
    """What events have set before the start: one number, unless it differs by node."""
    earlier = {} if problem.carried is None else problem.carried.parameters
    by_node = {parameter(name): x[0] for name, x in earlier.items()}
    return {leaf: x if (x != x[0]).any() else float(x[0]) for leaf, x in by_node.items()}


def last_state(
    problem: Problem,
    counts: FloatArray,
    values: Mapping[Expr, float | FloatArray],
    flags: NDArray[np.int8],
    stopped: bool,
) -> State:
    """From the counts over (state, node), the parameters, and the event flags over (scope, event)."""
    structure, before, start = problem.structure, problem.carried, problem.ode_start
    settings = {name: np.resize(values[parameter(name)], (1, problem.nodes)) for name in structure.settable}
    return State(
        time=float(problem.times[-1]),
        advances=1 if before is None else before.advances + 1,
        counts=dict(zip(structure.state_names, np.maximum(counts, 0)[:, None], strict=True)),
        sizes=start.sizes,
        first_cases=start.amounts[..., structure.cases].sum(axis=-1),
        parameters=settings,
        events=flags[None],
        stopped=np.array([stopped]),
    ).following(before)
