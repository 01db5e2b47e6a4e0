"""Integrating the mean field of a problem, with its events and modes. The steps are checked as they come."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import cast

import numpy as np

from deterministic.integration import integrate
from deterministic.stepper import IntegrationError, Step, held_step
from deterministic.system import Array, System
from deterministic.trajectory import reduced
from stochepi.expressions.tree import parameter
from stochepi.meanfield.brief_changes import Inspector
from stochepi.meanfield.conservation import ConservationCheck
from stochepi.meanfield.contact_network_field import ContactNetworkField
from stochepi.meanfield.diagnosis import check_rates, diagnosis
from stochepi.meanfield.equations import Form
from stochepi.meanfield.events import EventTracker, Outcome
from stochepi.meanfield.field import MeanField, WellMixedField, field_of, stacked
from stochepi.meanfield.metapopulation_field import MetapopulationField
from stochepi.meanfield.states import last_state
from stochepi.meanfield.switching import ModeTracker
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


class Integrator:
    """One integration of a problem. It is the solver's watcher, for events and for modes."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        self.field = make_field(problem, "switching")
        self.state = self.field.first_state()
        self._began = None if problem.carried is None else problem.carried.first_cases
        self.events = EventTracker(self.field) if problem.structure.events else None
        self._modes = ModeTracker(self.field, rtol) if self.field.equations.margins else None
        self._conservation = ConservationCheck(self.field, rtol)
        self._outcome: Outcome | None = None
        self._previous = self.field
        self.stopped_at = problem.start if problem.carried and problem.carried.stopped[0] else None

    def resume(self, state: Array) -> None:
        """Start from a later state of the same people."""
        self._began, self.state = self.state, state.copy()

    def settle(self, time: float, system: MeanField, state: Array) -> tuple[System, Array, bool]:
        outcome, self._outcome = self._outcome, None
        if self._modes is not None and outcome is None:
            overshot, state = state, self._modes.arrive(self._previous, time, state)
            self._conservation.correct(time, state - overshot)
        field, state, stopped = outcome or Outcome(system, state, False)
        field = field.during(time)
        if self.events is not None and not stopped:
            field, state, stopped = self.events.fire(field, time, state)
        if self._modes is not None:
            field = self._modes.depart(field, time, state)
        self._previous = field
        self.stopped_at = time if stopped else None
        return field, state, stopped

    def scan(self, step: Step) -> float | None:
        field = field_of(step)
        cut = None if self._modes is None else self._modes.scan(field, step)
        if self.events is not None:
            # At the cut itself the state has overshot by a hair, which `settle` first puts right.
            fired = self.events.scan(field, step, step.end if cut is None else np.nextafter(cut, -np.inf))
            if fired is not None:
                if self._modes is not None:
                    self._modes.interrupt(field, fired[0], step.state_at(fired[0]))
                cut, self._outcome = fired
        return cut

    def _integrate(self, field: MeanField, state: Array, start: float) -> Iterator[Step]:
        watcher, end = self if self.events or self._modes else None, self.problem.times[-1]
        inspect = Inspector.of(field)
        return integrate(
            field, state, start, end, rtol=self.rtol, watcher=watcher, inspect=inspect, began=self._began
        )

    def _steps(self) -> Iterator[Step]:
        if self.stopped_at is not None:
            yield held_step(self.problem.start, self.problem.times[-1], self.field, self.state)
            return
        try:
            yield from self._integrate(self.field, self.state, self.problem.start)
        except IntegrationError as error:
            stepped = cast(MeanField, error.system).in_form("stepped")
            if len(stepped.equations.margins) == len(self.field.equations.margins):
                raise
            self._previous, self._modes = stepped, ModeTracker(stepped, self.rtol)
            yield from self._integrate(stepped, error.state, error.time)

    def batches(self) -> Iterator[list[Step]]:
        """The steps, a bounded number at a time, each batch checked for invalid rates and amounts."""
        size = min(_BATCH_STEPS, max(1, _BATCH_VALUES // len(self.state)))
        steps = self._steps()
        while True:
            batch: list[Step] = []
            try:
                with np.errstate(all="ignore"):
                    batch += islice(steps, size)
            except IntegrationError as error:
                # The steps before the failure may show its cause.
                self._check(batch)
                raise diagnosis(error) from None
            if not batch:
                return
            self._check(batch)
            self._last_step = batch[-1]
            yield batch

    def final_state(self) -> State | None:
        """After the last batch. A `State` cannot hold the chances of the people on a contact network."""
        problem, field = self.problem, field_of(self._last_step)
        if isinstance(field, ContactNetworkField):
            return None
        flags = self.events.flags() if self.events else np.zeros((problem.scopes, 0), np.int8)
        counts = self._last_step.last.reshape(-1, problem.nodes)
        settings = stacked([field.values[parameter(x)] for x in problem.structure.settable], problem.nodes)
        return last_state(problem, counts, settings, flags, self.stopped_at is not None)

    def summaries(self) -> Iterator[list[Step]]:
        """The batches as results see them: on a contact network, for totals alone."""
        field = self.field
        if not isinstance(field, ContactNetworkField):
            return self.batches()
        return ([reduced(step, field.totals) for step in batch] for batch in self.batches())

    def _check(self, batch: list[Step]) -> None:
        moving = [step for step in batch if step.start != self.stopped_at]
        for field, group in groupby(moving, field_of):
            steps = list(group)
            states = np.array([step.first for step in steps]).T
            check_rates(field, np.array([step.start for step in steps]), states)
        if batch:
            self._conservation.check(batch)
