"""A problem as a system of flows: what all populations share, and the well-mixed case."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from deterministic.stepper import DENSE_SIZE, Step
from deterministic.system import Array, Slopes, System, Vector
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.scalar import ScalarEvaluator, ScalarFunction
from stochepi.expressions.tree import EPOCH, SIZE0, TIME, Expr, leaves, parameter, state
from stochepi.meanfield.equations import Equations, Form, held
from stochepi.meanfield.modes import mode
from stochepi.meanfield.states import carried_parameters, check_carried, first_counts
from stochepi.meanfield.step_limits import StepLimiter
from stochepi.problem import Problem
from stochepi.problem.problem import Bindings

if TYPE_CHECKING:
    from stochepi.meanfield.sliding import Sliding

T = TypeVar("T")
NO_MODES = np.empty((0, 1))


def stacked(values: Sequence[float | Array], *shape: int) -> Array:
    """The values as the rows of one array, each broadcast to `shape`."""
    table = np.empty((len(values), *shape))
    for row, value in enumerate(values):
        table[row] = value
    return table


def summed_over_nodes(bindings: Bindings) -> Bindings:
    """With the amounts and N0 of the whole population."""
    counts = [leaf for leaf in bindings if leaf.op == "state" or leaf is SIZE0]
    return bindings | {leaf: np.sum(bindings[leaf], axis=-1, keepdims=True) for leaf in counts}


class MeanField(System):
    """The state runs over (compartment, site), flattened; recorded transitions follow the compartments.

    A site is a node or, on a contact network, a person. Flows run over (transition, site). A field is
    never changed: events and breakpoints make new ones.
    """

    sites = 1

    def __init__(self, problem: Problem, form: Form) -> None:
        check_carried(problem)
        self.problem = problem
        self.equations = Equations.of(problem.structure, form)
        self.values = problem.bindings() | carried_parameters(problem) | {EPOCH: problem.start}
        if problem.labels is None:
            self.values[SIZE0] = problem.ode_start.sizes.item()
        # Over (mode, node), or a function of (time, state) that gives them while some slide.
        self.modes: Array | Sliding = NO_MODES
        self.width = problem.structure.width
        self._leaves = [state(index) for index in range(self.width)]
        # What is derived once for all copies of a field, and what for one set of values.
        self._shared: dict[Hashable, Any] = {}
        self._own: dict[Hashable, Any] = {}

    @abstractmethod
    def change(self, time: float, state: Array, modes: Array) -> Vector:
        """The derivative under given modes."""

    def first_state(self) -> Array:
        return first_counts(self.problem).ravel()

    def seen(self, states: Array) -> Array:
        """States over (variable, time) as expressions see them: over (compartment, time, node)."""
        return states.reshape(self.width, self.problem.nodes, -1).transpose(0, 2, 1)

    def counts(self, state: Array) -> Array:
        """One state, over (compartment, node)."""
        return self.seen(state[:, None])[:, 0]

    def node_bindings(self, times: Array, states: Array, modes: Array = NO_MODES) -> Bindings:
        """A value for every leaf but the contacts, broadcasting to (time, node)."""
        amounts = dict(zip(self._leaves, self.seen(states), strict=True))
        return {**self.values, **amounts, TIME: times[:, None]} | {mode(k): x for k, x in enumerate(modes)}

    def bindings(self, times: Array, states: Array, modes: Array = NO_MODES) -> Bindings:
        """A value for every leaf, broadcasting to (time, site)."""
        return self.node_bindings(times, states, modes)

    def shared(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._shared:
            self._shared[name] = make()
        found: T = self._shared[name]
        return found

    def evaluator(self, name: str, roots: Sequence[Expr]) -> Evaluator:
        return self.shared(name, lambda: Evaluator(roots, self.problem.tables))

    def _with_values(self, changes: Bindings) -> Self:
        other = copy.copy(self)
        other.values, other._own = self.values | changes, {}
        return other

    def with_parameters(self, changes: Mapping[str, float | Array]) -> Self:
        return self._with_values({parameter(name): value for name, value in changes.items()})

    def holding(self, amounts: Array) -> Self:
        """For rates in the "held" form: the field in which population sizes count these infected."""
        counts = self.counts(amounts)[:, 0] if self.problem.labels is None else self.counts(amounts)
        return self._with_values({held(index): counts[index] for index in self.problem.structure.infected})

    def in_form(self, form: Form) -> Self:
        other = self._with_values({}).with_modes(NO_MODES)
        other.equations, other._shared = Equations.of(self.problem.structure, form), {}
        return other

    def with_modes(self, modes: Array | Sliding) -> Self:
        other = copy.copy(self)
        other.modes = modes
        return other

    def during(self, time: float) -> Self:
        is_same = not self.problem.structure.switches or self.values[EPOCH] == time
        return self if is_same else self._with_values({EPOCH: time})

    def modes_at(self, time: float, state: Array) -> Array:
        return self.modes if isinstance(self.modes, np.ndarray) else self.modes(time, state)

    def derivative(self, time: float, state: Array) -> Vector:
        if isinstance(self.modes, np.ndarray):
            return self.change(time, state, self.modes)
        return self.modes.derivative(time, state)

    def jacobian(self, time: float, state: Array) -> Slopes:
        if not isinstance(self.modes, np.ndarray) and len(state) <= DENSE_SIZE:
            return Slopes(self.modes.jacobian(time, state))
        # Just below zero a slope can be huge, and would make an implicit solver blind to its errors.
        return super().jacobian(time, np.maximum(state, 0) if self.equations.is_switching else state)

    def breakpoints(self, start: float, end: float) -> Array:
        switches = self.problem.structure.switches
        if not switches:
            return np.empty(0)
        # They are found again only when an event has changed a parameter that moves them.
        names = self.shared("moving breakpoints", lambda: leaves(switches, "parameter"))
        key = [np.asarray(self.values[parameter(name)]).tobytes() for name in names]
        known_key, known_start, known_end, times = self._shared.get("breakpoints", (None, 0, 0, None))
        if key != known_key or start < known_start or end != known_end:
            times = self.problem.breakpoints(start, end, self.values)
            self._shared["breakpoints"] = key, start, end, times
        ahead: Array = times[times.searchsorted(start, side="right") :]
        return ahead

    def step_limits(self, start: float, end: float) -> list[tuple[float, float]]:
        if not self.equations.forcings:
            return [(end, np.inf)]
        limiter = self.shared("limiter", lambda: StepLimiter(self.equations.forcings, self.problem.tables))
        return limiter.step_limits(self.values, start, end)


def field_of(step: Step) -> MeanField:
    assert isinstance(step.system, MeanField)
    return step.system


class WellMixedField(MeanField):
    """One well-mixed population. It is evaluated on Python floats, since numpy is slow on single numbers."""

    @property
    def stoichiometry(self) -> Array:
        return self.equations.change

    def _bound(self, evaluator: ScalarEvaluator) -> ScalarFunction:
        found: ScalarFunction | None = self._own.get(evaluator)
        if found is None:
            found = self._own[evaluator] = evaluator.bind(self.values, self.problem.tables)
        return found

    def change(self, time: float, state: Array, modes: Array) -> Vector:
        return self._bound(self.equations.derivative_on_floats)(time, state, modes.ravel().tolist())

    def quick_derivative(self) -> Callable[[float, Array], Vector]:
        return self.derivative if self.equations.margins else self._bound(self.equations.derivative_on_floats)

    def _evaluate(self, evaluator: ScalarEvaluator, time: float, state: Array) -> list[float]:
        return self._bound(evaluator)(time, state, self.modes_at(time, state).ravel().tolist())

    def rates(self, time: float, state: Array) -> Array:
        return np.array(self._evaluate(self.equations.rate_on_floats, time, state))

    def rate_slopes(self, time: float, state: Array) -> Slopes:
        slopes = np.zeros(self.stoichiometry.shape[::-1])
        values = self._evaluate(self.equations.slope_on_floats, time, state)
        for (row, leaf, _), value in zip(self.equations.slopes, values, strict=True):
            slopes[row, leaf.value] = value
        return Slopes(slopes)
