"""The engine for the chain binomial, whose steps run from the problem's start and are never cut."""

from fractions import Fraction

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contract import Segment
from stochepi.engines.fixed_step.engine import FixedStepEngine, is_exit
from stochepi.errors import StochepiError, warn
from stochepi.expressions import schedules
from stochepi.problem import Problem

# How far, in steps, a time may be from the end of a step and count as that. Times in years come rounded.
_OFF_GRID = 1e-3


class ChainBinomialEngine(FixedStepEngine):
    _uses_midpoint = False

    def __init__(self, problem: Problem, step: float) -> None:
        super().__init__(problem, step)
        structure = problem.structure
        lowers = np.array([min(change.values(), default=0) < 0 for change in structure.changes])
        for row in np.flatnonzero(lowers & ~is_exit(structure))[:1]:
            name = structure.transitions[row]
            raise StochepiError(
                f"In a chain binomial each person leaves alone, but {name!r} "
                f"({structure.movement(name)}) takes several together. "
                'Use method="tau-leap" or "gillespie".'
            )
        self._count_steps(np.append(problem.start, problem.times))
        # Whole days and their halves are exact. Tenths are not, and rounding must not shift a change a step.
        is_exact = all((1024 * float(time)).is_integer() for time in (problem.start, step))
        self._leeway = 0.0 if is_exact else _OFF_GRID
        if structure.switches:
            self._warn_of_unseen_changes()

    def _in_steps(self, times: FloatArray) -> FloatArray:
        return (times - self.problem.start) / self.step

    def _warn_of_unseen_changes(self) -> None:
        problem, switches = self.problem, self.problem.structure.switches
        span, bindings = (problem.start, problem.times[-1]), problem.bindings()
        remedy = "A chain binomial sees only the start of each step"
        equalities = schedules.with_inner([switch for switch in switches if switch.op == "eq"], switches)
        instants = schedules.breakpoints(equalities, problem.tables, bindings, *span)
        instants = instants[:-1][np.diff(instants) < _OFF_GRID * self.step]
        steps = self._in_steps(instants)
        for time in instants[np.abs(steps - np.round(steps)) > self._leeway][:1]:
            warn(f"A condition holds only at t = {time:.10g}, which is between steps. {remedy}, so use >=.")
        changes = problem.breakpoints(*span, bindings)
        seen_at = np.ceil(self._in_steps(changes) - self._leeway)
        for k in np.flatnonzero((np.diff(seen_at) == 0) & (np.diff(changes) > _OFF_GRID * self.step))[:1]:
            warn(
                f"The model changes at t = {changes[k]:.10g} and again at {changes[k + 1]:.10g}, within one "
                f"step. {remedy}: it misses what lies between, and fires the events of one step in the order "
                "of their declaration. Give a shorter step."
            )

    def _count_steps(self, times: FloatArray) -> FloatArray:
        steps = np.round(self._in_steps(times))
        is_off = np.abs(self._in_steps(times) - steps) > _OFF_GRID
        is_off[1:] |= (np.diff(steps) == 0) & (np.diff(times) > 0)
        for time in times[is_off][:1]:
            raise StochepiError(
                f"A chain binomial has a state only at the end of a step, and t = {time:.10g} is not a whole "
                f"number of steps of {self.step:.10g} after the start at {self.problem.start:.10g}. Make "
                "every, until and times multiples of step, and write a step such as 1/12 as a fraction."
            )
        return steps

    def _grid(self, segment: Segment) -> Fields:
        steps = self._count_steps(np.append(segment.start, segment.times))
        # 3 / 10 is the 0.3 of a schedule or an event, where 3 * 0.1 is not.
        ratio = Fraction(self.step).limit_denominator(10**6)
        above, below = ratio.as_integer_ratio() if float(ratio) == self.step else (self.step, 1)
        fields: Fields = {"origin": self.problem.start * below, "numerator": above, "denominator": below}
        return fields | {
            "first_step": steps[0],
            "output_steps": steps[1:],
            "leeway": self._leeway * self.step,
        }
