"""A transition's count in each period, as against its running count."""

from __future__ import annotations

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.algebra import is_affine
from stochepi.expressions.tree import leaves
from stochepi.libraries import xr
from stochepi.model import Model, fields
from stochepi.problem import Problem
from stochepi.problem.recording import declared_name, incidence_of
from stochepi.problem.state import State
from stochepi.results.blocks import Selection, blockwise
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import find_part
from stochepi.results.totals import total_of


def warn_if_cumulative(model: Model, name: str) -> None:
    """`name` is that of a transition, or of an output that is a multiple of one's running count."""
    source, declared = model._resolution, declared_name(model, name)
    transition = name if declared in model.transitions else None
    if declared in model.outputs:
        expr = source.meanings[source.expansion.cells_of(declared)[0]]
        cells = [None] * len(source.index) + [cell.name for cell in source.expansion.transitions.values()]
        read = {cells[index] for index in leaves([expr], "state")}
        if len(read) == 1 and is_affine(expr, "state") and expr.kinds.isdisjoint({"previous", "time"}):
            (transition,) = read
    if transition is not None:
        warn(
            f"{name!r} is a running count, so its peak is only its last value. For the busiest period use "
            f"incidence({transition}), which can be recorded or measured."
        )


def by_period(contents: Contents, name: str, every: float | None) -> xr.DataArray:
    problem = contents.problem
    if not isinstance(name, str) or declared_name(problem.model, name) not in problem.model.transitions:
        hint = suggestion(name, problem.model.transitions)
        raise StochepiError(f"Incidence is that of a transition, and {shorten(name)} is not one. {hint}")
    contents.need_paths("Incidence over other periods")
    kept = [key for key in contents.values if incidence_of(problem.model, key) == name]
    choices = [name, *kept, f"incidence({name})"]
    source = next((choice for choice in choices if find_part(problem, contents.values, choice)), name)
    array, is_running = contents.curve(source), source == name
    by = ["node", *(contents.strata_of(source) if name in problem.model.transitions else ())]
    ends = slice(None) if every is None else _period_ends(contents, fields.number(every, "every"))

    def work(selection: Selection) -> xr.DataArray:
        block, axis = total_of(contents, source, selection, by), array.get_axis_num("time")
        running = (block if is_running else block.copy(data=block.values.cumsum(axis))).isel(time=ends)
        first = np.zeros(1, running.dtype)
        if is_running and (carried := problem.carried) is not None:
            runs = np.arange(contents.runs or 1)[selection.get("run", slice(None))] % len(carried)
            shape = (*running.shape[len(contents.sweep) : axis], 1, *running.shape[axis + 1 :])
            first = _earlier_count(problem, carried, name)[runs].reshape(shape).astype(running.dtype)
        first = np.broadcast_to(first, (*running.shape[:axis], 1, *running.shape[axis + 1 :]))
        return running.copy(data=np.maximum(np.diff(running.values, axis=axis, prepend=first), 0))

    return blockwise(array, "run", work).rename(f"incidence({name})")


def _earlier_count(problem: Problem, carried: State, name: str) -> FloatArray:
    """Over (run, node, cell). Naming any label sums the cells."""
    cells = problem.structure.resolution.expansion.transition_cells(name)
    counts = np.stack([carried.counts[cell] for cell in cells], axis=-1)
    return counts if name in problem.model.transitions else counts.sum(axis=-1, keepdims=True)


def _period_ends(contents: Contents, every: float) -> IntArray:
    """Their indices among the output times."""
    start, times = contents.problem.start, contents.problem.times
    if not 0 < every <= (times[-1] - start) * (1 + 1e-9):
        raise StochepiError(f"every must be above 0, and at most the {times[-1] - start:g} that was run.")
    periods = (times - start) / every
    indices = np.flatnonzero(np.abs(periods - np.rint(periods)) < 1e-9 * np.maximum(periods, 1))
    found = np.rint(periods[indices])
    found = found[found > 0]
    if len(found) < np.floor(periods[-1] + 1e-9):
        missing = start + every * (1 + np.append(found != np.arange(1, len(found) + 1), True).argmax())
        raise StochepiError(
            f"A period of {every:g} ends at t = {missing:g}, which is not an output time. Choose a "
            "multiple of the gap between outputs, or run again with those times."
        )
    return indices
