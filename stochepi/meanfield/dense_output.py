"""The ODE between its output times: any expression as a curve."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from deterministic.curves import Curve
from deterministic.stepper import Step
from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.expressions import schedules
from stochepi.expressions.algebra import is_affine
from stochepi.expressions.sharp_parts import JUMPS, KINKS
from stochepi.expressions.tree import EPOCH, SIZE0, TIME, Expr, apply, substitute, walk
from stochepi.meanfield.field import field_of
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.observer import Observer
from stochepi.meanfield.reading import read_expression
from stochepi.meanfield.runge_kutta.path import compiled_path
from stochepi.meanfield.step_limits import StepLimiter
from stochepi.memory import check_fits
from stochepi.problem import Problem
from stochepi.results.totals import is_share, label_divisor

_FINE = np.linspace(0, 1, 65)
# With more amounts than this over nodes and labels, the steps would take many times the memory of the output.
_MOST_AMOUNTS = 50_000
# The numbers that a step holds for each amount.
_STEP_NUMBERS = 9


def _beside_twins(knots: Array) -> Array:
    """Knots that show the slopes beside two that all but coincide, as at a restart.

    A turn is sought only between the neighbours of the highest knot, and a twin would shut off one side.
    """
    inner, gaps = knots[1:-1], np.diff(knots)
    before, after = gaps[:-1], gaps[1:]
    added = (inner - 1e-3 * before)[after < 1e-6 * before], (inner + 1e-3 * after)[before < 1e-6 * after]
    return np.sort(np.concatenate(added))


class DenseOutput:
    """`path` is None where the steps were not kept. They are then made again if they are wanted."""

    def __init__(self, problem: Problem, rtol: float, path: Trajectory | None) -> None:
        self.problem, self.rtol, self._path = problem, rtol, path
        self._is_large = (
            bool(problem.model.strata) and problem.structure.width * problem.nodes > _MOST_AMOUNTS
        )

    @property
    def path(self) -> Trajectory:
        if self._path is None:
            self._path = compiled_path(self.problem, self.rtol)
        if self._path is None:
            steps: list[Step] = []
            for batch in Integrator(self.problem, self.rtol).summaries():
                steps += batch
                if self._is_large:
                    # Reading takes about as much again as the steps.
                    size = len(steps) * _STEP_NUMBERS * steps[0].first.nbytes
                    check_fits(size, "Reading between the output times", "Ask for the times with times=.")
            self._path = Trajectory(steps)
        return self._path

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        times, states = self.path.knots()
        added = _beside_twins(times)
        times, order = np.unique(np.concatenate([times, added]), return_index=True)
        return times, np.concatenate([states, self.path.at(added)], axis=1)[:, order]

    def function(self, text: str, node: int | None) -> Callable[..., Array]:
        """Of increasing times, and the states at them if known; for one node, or the whole population."""
        observer, gather = self._observer(text, node)
        return lambda times, states=None: gather(observer(self.path, times, states))

    def curve(self, text: str, node: int | None) -> Curve:
        function = self.function(text, node)
        times, states = self._knots
        expr = read_expression(self.problem, text)
        if expr.kinds & {"time", "epoch"}:
            times = np.union1d(times, self._turns_in_time(expr))
            times = np.union1d(times, _beside_twins(times))
            states = self.path.at(times)
        return Curve(function, times, function(times, states))

    def _observer(self, text: str, node: int | None) -> tuple[Observer, Callable[[list[Array]], Array]]:
        """For all nodes together, an output is totalled as in `Result.total`; else names mean totals."""
        problem, expr = self.problem, read_expression(self.problem, text)
        if node is not None or problem.nodes == 1:
            return Observer(problem, [expr]), lambda values: values[0][:, node or 0]
        if problem.structure.is_count(text):
            return Observer(problem, [expr], totals=True), lambda values: values[0][:, 0]
        if not is_share(problem, text):
            return Observer(problem, [expr]), lambda values: values[0].sum(axis=1)
        resolution = problem.structure.resolution
        meaning = problem.structure.meaning(text)
        size = (
            resolution.size
            if "size0" not in meaning.kinds and meaning.kinds & {"state", "contact"}
            else SIZE0
        )
        size = (label_divisor(problem, meaning) or (size,))[0]
        observer = Observer(problem, [apply("select", size, expr * size, 0), size])
        return observer, lambda values: values[0].sum(axis=1) / np.maximum(values[1].sum(axis=1), 1e-300)

    def _turns_in_time(self, expr: Expr) -> Array:
        """Knots for an expression that moves in time by itself, where the solver had no reason to step."""
        problem, values = self.problem, field_of(self.path.steps[0]).values
        start, end = problem.start, problem.times[-1]
        (expr,), switches = schedules.freeze(substitute([expr], {EPOCH: TIME}))
        jumps = schedules.breakpoints(switches, problem.tables, values, start, end)
        found = [problem.times, jumps, np.nextafter(jumps, -np.inf)]
        forcings = [node for node in walk([expr]) if node.kinds.isdisjoint({"state", "contact", "epoch"})]
        forcings = [node for node in forcings if "time" in node.kinds and not is_affine(node, "time")]
        if forcings:
            cuts = StepLimiter(forcings, problem.tables).cuts(values, start, end)
            found += [cuts, cuts[:-1] + np.diff(cuts) / 2]
        return np.concatenate(found)

    def locate_peak(self, name: str, by_node: bool) -> tuple[float, float] | tuple[Array, Array] | None:
        structure = self.problem.structure
        dims, cells = structure.cells(name)
        if self._is_large or "previous" in cells[0].kinds or (dims and not structure.is_count(name)):
            return None
        if not by_node or self.problem.labels is None:
            time, height = self.curve(name, None).maximum()
            return height, time
        return self._peaks_by_node(read_expression(self.problem, name))

    def _peaks_by_node(self, expr: Expr) -> tuple[Array, Array]:
        """All nodes at once: fine samples around each one's highest knot, and a parabola through the best."""
        observer, (knots, states) = Observer(self.problem, [expr]), self._knots
        values = np.fmax(observer(self.path, knots, states)[0], -np.inf)
        best = values.argmax(axis=0)
        heights, times = values.max(axis=0), knots[best]
        is_smooth = (KINKS | JUMPS).isdisjoint(node.op for node in walk([expr]))
        for knot in np.unique(best).tolist():
            nodes = np.flatnonzero(best == knot)
            start, end = knots[max(knot - 1, 0)], knots[min(knot + 1, len(knots) - 1)]
            fine = np.fmax(observer(self.path, start + (end - start) * _FINE)[0][:, nodes], -np.inf)
            top = fine.argmax(axis=0)
            height, place = fine.max(axis=0), top.astype(float)
            if is_smooth and self.path.is_unbroken(start, end):
                left, right = (fine[(top + k).clip(0, len(_FINE) - 1), range(len(nodes))] for k in (-1, 1))
                bend = 2 * height - left - right
                inside = (top > 0) & (top < len(_FINE) - 1) & (bend > 0)
                shift = np.divide(right - left, 2 * bend, out=np.zeros(len(nodes)), where=inside)
                height, place = height + shift * (right - left) / 4, place + shift
            better = height > heights[nodes] + 1e-14 * np.abs(heights[nodes])
            heights[nodes[better]] = height[better]
            times[nodes[better]] = start + (end - start) * place[better] * _FINE[1]
        return heights, times
