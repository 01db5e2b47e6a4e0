"""A problem as a system of flows: what all populations share, and the well-mixed case."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from deterministic.stepper import DENSE_SIZE
from deterministic.system import Array, Slopes, System
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.scalar import ScalarEvaluator, ScalarFunction
from stochepi.expressions.tree import EPOCH, SIZE0, TIME, Expr, leaves, parameter, state
from stochepi.meanfield.equations import Equations, Form, held
from stochepi.meanfield.states import carried_parameters, check_carried, first_counts
from stochepi.meanfield.step_limits import StepLimiter
from stochepi.problem import Problem


class MeanField(System):
    """The state runs over (compartment, place), flattened; recorded transitions follow the compartments.

    A place is a node or, on a contact network, a person. Flows run over (transition, place). A field is
    never changed: events and breakpoints make new ones.
    """

    places = 1

    def __init__(self, problem: Problem, form: Form) -> None:
        check_carried(problem)
        self.problem = problem
        self.equations = Equations.of(problem.structure, form)
        self.values: dict[Expr, Any] = (
            problem.bindings() | carried_parameters(problem) | {EPOCH: problem.start}
        )
        if problem.labels is None:
            self.values[SIZE0] = float(self.values[SIZE0][0])
        # Over (mode, node), or a function of (time, state) that gives them while some slide.
        self.modes: Any = ()
        self._leaves = [state(index) for index in range(self.equations.width)]
        # What is derived once for all copies of a field, and what for one set of values.
        self._shared: dict[Any, Any] = {}
        self._own: dict[Any, Any] = {}

    @abstractmethod
    def change(self, time: float, state: Array, modes: Any) -> Any:
        """The derivative under given modes."""

    def first_state(self) -> Array:
        return first_counts(self.problem).ravel()

    def seen(self, states: Array) -> Array:
        """States over (variable, time) as expressions see them: over (compartment, time, node)."""
        return states.reshape(self.equations.width, self.problem.nodes, -1).transpose(0, 2, 1)

    def bindings(self, times: Array, states: Array) -> dict[Expr, Any]:
        """A value for every leaf but the modes, broadcasting to (time, place)."""
        amounts = dict(zip(self._leaves, self.seen(states), strict=True))
        return {**self.values, **amounts, TIME: times[:, None]}

    def evaluator(self, name: str, roots: Callable[[], Sequence[Expr]]) -> Evaluator:
        if name not in self._shared:
            self._shared[name] = Evaluator(roots(), self.problem.tables)
        found: Evaluator = self._shared[name]
        return found

    def _copy(self) -> Self:
        other = copy.copy(self)
        other._own = {}
        return other

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        other = self._copy()
        other.values = self.values | {parameter(name): value for name, value in changes.items()}
        return other

    def holding(self, amounts: Array) -> Self:
        """For rates in the "held" form: the field in which population sizes count these infected."""
        other, seen = self._copy(), self.seen(amounts[:, None])[:, 0]
        seen = seen[:, 0] if self.problem.labels is None else seen
        other.values = self.values | {held(index): seen[index] for index in self.problem.structure.infected}
        return other

    def in_form(self, form: Form) -> Self:
        other = self._copy()
        other.equations, other.modes, other._shared = Equations.of(self.problem.structure, form), (), {}
        return other

    def with_modes(self, modes: Any) -> Self:
        other = copy.copy(self)
        other.modes = modes
        return other

    def during(self, time: float) -> Self:
        if not self.problem.structure.switches or self.values[EPOCH] == time:
            return self
        other = self._copy()
        other.values = self.values | {EPOCH: time}
        return other

    def modes_at(self, time: float, state: Array) -> Any:
        return self.modes(time, state) if callable(self.modes) else self.modes

    def derivative(self, time: float, state: Array) -> Any:
        if callable(self.modes):
            return self.modes.derivative(time, state)
        return self.change(time, state, self.modes)

    def jacobian(self, time: float, state: Array) -> Slopes:
        if callable(self.modes) and len(state) <= DENSE_SIZE:
            return Slopes(self.modes.jacobian(time, state))
        # Just below zero a slope can be huge, and would make an implicit solver blind to its errors.
        return super().jacobian(time, np.maximum(state, 0) if self.equations.is_switching else state)

    def breakpoints(self, start: float, end: float) -> Array:
        switches = self.problem.structure.switches
        if not switches:
            return np.empty(0)
        # They are found again only when an event has changed a parameter that moves them.
        key = [np.asarray(self.values[parameter(name)]).tobytes() for name in leaves(switches, "parameter")]
        known_key, known_start, known_end, times = self._shared.get("breakpoints", (None, 0, 0, None))
        if key != known_key or start < known_start or end != known_end:
            times = self.problem.breakpoints(start, end, self.values)
            self._shared["breakpoints"] = key, start, end, times
        ahead: Array = times[times.searchsorted(start, side="right") :]
        return ahead

    def step_limits(self, start: float, end: float) -> list[tuple[float, float]]:
        if not self.equations.drivers:
            return [(end, np.inf)]
        if "bumps" not in self._shared:
            self._shared["bumps"] = StepLimiter(self.equations.drivers, self.problem.tables)
        bumps: StepLimiter = self._shared["bumps"]
        return bumps.step_limits(self.values, start, end)


class WellMixedField(MeanField):
    """One well-mixed population."""

    @cached_property
    def stoichiometry(self) -> Array:
        return self.equations.change

    def _bound(self, program: ScalarEvaluator) -> ScalarFunction:
        found: ScalarFunction | None = self._own.get(program)
        if found is None:
            found = self._own[program] = program.bind(self.values, self.problem.tables)
        return found

    def change(self, time: float, state: Array, modes: Any) -> Any:
        flat = modes[:, 0].tolist() if len(modes) else ()
        return self._bound(self.equations.derivative_program)(time, state, flat)

    def quick_derivative(self) -> Callable[[float, Array], Any]:
        return self.derivative if self.equations.margins else self._bound(self.equations.derivative_program)

    def rates(self, time: float, state: Array) -> Array:
        modes = np.ravel(self.modes_at(time, state)).tolist()
        return np.array(self._bound(self.equations.rate_program)(time, state, modes))

    def rate_slopes(self, time: float, state: Array) -> Slopes:
        equations = self.equations
        slopes = np.zeros(equations.change.shape[::-1])
        values = self._bound(equations.slope_program)(
            time, state, np.ravel(self.modes_at(time, state)).tolist()
        )
        for (row, leaf, _), value in zip(equations.slopes, values, strict=True):
            slopes[row, leaf.value] = value
        return Slopes(slopes)
