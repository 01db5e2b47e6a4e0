"""The integrator of the ODE: its steps, checked as they come, and any expression along them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, cast

import numpy as np

from deterministic.integration import IntegrationError, Step, integrate
from deterministic.stepper import held_step
from deterministic.system import Array, System
from deterministic.trajectory import Trajectory, reduced
from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import EPOCH, SIZE0, TIME, Expr, leaves, parameter
from stochepi.meanfield.conservation import ConservationCheck
from stochepi.meanfield.contact_network_field import ContactNetworkField
from stochepi.meanfield.diagnosis import check_rates, diagnosis
from stochepi.meanfield.equations import Form
from stochepi.meanfield.events import Events, Outcome
from stochepi.meanfield.field import MeanField, WellMixedField
from stochepi.meanfield.inspection import Inspector
from stochepi.meanfield.metapopulation_field import MetapopulationField
from stochepi.meanfield.states import last_state
from stochepi.meanfield.switching import Switches
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem
from stochepi.problem.state import State

_BATCH_VALUES = 500_000
_BATCH_STEPS = 1_000


def make_field(problem: Problem, form: Form = "literal") -> MeanField:
    """The system of a problem, with its rates in the given form."""
    if isinstance(problem.population, Metapopulation):
        return MetapopulationField(problem, problem.population, form)
    if isinstance(problem.population, ContactNetwork):
        return ContactNetworkField(problem, problem.population, form)
    return WellMixedField(problem, form)


def field_of(step: Step) -> MeanField:
    assert isinstance(step.system, MeanField)
    return step.system


class Integrator:
    """One integration of a problem. It is the solver's watcher, for events and for switches in rates."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        self.field = make_field(problem, "switching")
        self.state = self.field.first_state()
        self._began = None if problem.carried is None else problem.carried.first_cases
        self.events = Events(self.field) if problem.structure.events else None
        self._switches = Switches(self.field, rtol) if self.field.equations.margins else None
        self._conservation = ConservationCheck(self.field, rtol)
        self._outcome: Outcome | None = None
        self._previous = self.field
        self.stopped_at = problem.start if problem.carried and problem.carried.stopped[0] else None

    def resume(self, state: Array) -> None:
        """Start from a later state of the same people."""
        self._began, self.state = self.state, state.copy()

    def settle(self, time: float, system: MeanField, state: Array) -> tuple[System, Array, bool]:
        outcome, self._outcome = self._outcome, None
        if self._switches is not None and outcome is None:
            overshot, state = state, self._switches.arrive(self._previous, time, state)
            self._conservation.correct(time, state - overshot)
        field, state, stopped = outcome or Outcome(system, state, False)
        field = field.during(time)
        if self.events is not None and not stopped:
            field, state, stopped = self.events.fire(field, time, state)
        if self._switches is not None:
            field = self._switches.depart(field, time, state)
        self._previous = field
        self.stopped_at = time if stopped else None
        return field, state, stopped

    def scan(self, step: Step) -> float | None:
        field = field_of(step)
        cut = None if self._switches is None else self._switches.scan(field, step)
        if self.events is not None:
            # At the cut itself the state has overshot by a hair, which `settle` first puts right.
            fired = self.events.scan(field, step, step.end if cut is None else np.nextafter(cut, -np.inf))
            if fired is not None:
                if self._switches is not None:
                    self._switches.interrupt(field, fired[0], step.at(np.array([fired[0]]))[:, 0])
                cut, self._outcome = fired
        return cut

    def _integrate(self, field: MeanField, state: Array, start: float) -> Iterator[Step]:
        watcher, end = self if self.events or self._switches else None, self.problem.times[-1]
        inspect = Inspector.of(field)
        return integrate(
            field, state, start, end, rtol=self.rtol, watcher=watcher, inspect=inspect, began=self._began
        )

    def _steps(self) -> Iterator[Step]:
        if self.problem.carried and self.problem.carried.stopped[0]:
            yield held_step(self.problem.start, self.problem.times[-1], self.field, self.state)
            return
        try:
            yield from self._integrate(self.field, self.state, self.problem.start)
        except IntegrationError as error:
            stepped = cast(MeanField, error.system).in_form("stepped")
            if len(stepped.equations.margins) == len(self.field.equations.margins):
                raise
            self._previous, self._switches = stepped, Switches(stepped, self.rtol)
            yield from self._integrate(stepped, error.state, error.time)

    def batches(self) -> Iterator[list[Step]]:
        """The steps, a bounded number at a time, each batch checked for invalid rates and amounts."""
        size = min(_BATCH_STEPS, max(1, _BATCH_VALUES // len(self.state)))
        batch: list[Step] = []
        steps = self._steps()
        try:
            while True:
                with np.errstate(all="ignore"):
                    for step in steps:
                        batch.append(step)
                        if len(batch) == size:
                            break
                if not batch:
                    return
                self._last_step = batch[-1]
                yield self._checked(batch)
                batch = []
        except IntegrationError as error:
            self._checked(batch)
            raise diagnosis(error) from None

    def final_state(self) -> State | None:
        """After the last batch. A `State` cannot hold the chances of the people on a contact network."""
        problem, field = self.problem, field_of(self._last_step)
        if isinstance(field, ContactNetworkField):
            return None
        flags = self.events.flags() if self.events else np.zeros((problem.places, 0), np.int8)
        counts = self._last_step.last.reshape(-1, problem.nodes)
        return last_state(problem, counts, field.values, flags, self.stopped_at is not None)

    def summaries(self) -> Iterator[list[Step]]:
        """The batches as results see them: on a contact network, for totals alone."""
        field = self.field
        for batch in self.batches():
            yield (
                [reduced(step, field.totals) for step in batch]
                if isinstance(field, ContactNetworkField)
                else batch
            )

    def _checked(self, batch: list[Step]) -> list[Step]:
        moving = [step for step in batch if step.start != self.stopped_at]
        for field, group in groupby(moving, field_of):
            steps = list(group)
            states = np.array([step.first for step in steps]).T
            check_rates(field, np.array([step.start for step in steps]), states)
        if batch:
            self._conservation.check(batch)
        return batch


class Observer:
    """Evaluates expressions along steps, over (time, node). With `totals`, amounts are summed over nodes."""

    def __init__(self, problem: Problem, expressions: Sequence[Expr], totals: bool = False) -> None:
        self.problem, self._totals = problem, totals
        self._evaluate = Evaluator(expressions, problem.tables)
        self._contacts = leaves(expressions, "contact")

    def bindings(self, path: Trajectory, times: Array, states: Array) -> dict[Expr, Any]:
        field = field_of(path.steps[0])
        bindings = MeanField.bindings(field, times, np.maximum(states, 0))
        bindings[EPOCH] = bindings[TIME]
        if settable := self.problem.structure.settable:
            owners, inverse = np.unique(path.owners(times), return_inverse=True)
            fields = [field_of(path.steps[owner]) for owner in owners]
            for leaf in map(parameter, settable):
                values = np.broadcast_arrays(*(np.atleast_1d(each.values[leaf]) for each in fields))
                bindings[leaf] = np.array(values)[inverse]
        if isinstance(field, MetapopulationField):
            field.with_contacts(bindings, self._contacts)
        if self._totals:
            for leaf in [leaf for leaf in bindings if leaf.op == "state" or leaf is SIZE0]:
                bindings[leaf] = bindings[leaf].sum(axis=-1, keepdims=True)
        return bindings

    def __call__(self, path: Trajectory, times: Array, states: Array | None = None) -> list[Array]:
        values = self._evaluate(self.bindings(path, times, path.at(times) if states is None else states))
        if self._totals and any(np.shape(value)[-1:] > (1,) for value in values):
            raise StochepiError(
                "The expression uses contact() or a parameter that differs by node, so it has no one value "
                "for the whole population. Name a node with node=, or declare it as an output."
            )
        shape = len(times), 1 if self._totals else self.problem.nodes
        return [value if np.shape(value) == shape else np.broadcast_to(value, shape) for value in values]
