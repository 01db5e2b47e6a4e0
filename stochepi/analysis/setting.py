"""A problem at one time and one immune share, from its disease-free state to its next-generation matrix."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from deterministic.equilibria import Frozen, settle
from deterministic.invasion import Invasion, with_trace
from deterministic.system import Array, Indices, Undefined
from stochepi.analysis.roles import Roles
from stochepi.errors import listing
from stochepi.expressions.tree import ZERO, Expr, parameter, substitute
from stochepi.meanfield.checks import check_rates
from stochepi.meanfield.course import Course, field_of, make_field
from stochepi.meanfield.field import Field
from stochepi.problem import Problem

RTOL = 1e-6
_ALONG_THE_WAY = "reproduction_number() still gives R(t) along the solution."


class Setting:
    """`time` is None where none was given. The problem records no transition."""

    def __init__(self, problem: Problem, time: float | None, immune: float) -> None:
        self.problem, self.given_time, self.immune = problem, time, immune
        self.time = problem.start if time is None else time
        self.compartments = problem.structure.compartments

    def changed(self, name: str, value: Any) -> Setting:
        problem = replace(self.problem, values=self.problem.values | {name: value})
        problem.check_requirements(problem.bindings())
        return Setting(problem, self.given_time, self.immune)

    @cached_property
    def roles(self) -> Roles:
        if not self.problem.structure.infected:
            raise Undefined(
                'The model names no infected compartments. Declare them, as in infected = ["E", "I"].'
            )
        known = vars(self.problem.structure)
        if "_roles" not in known:
            known["_roles"] = Roles(self.problem.structure)
        roles: Roles = known["_roles"]
        return roles

    def _in_force(self, rates: list[Expr], despite: Collection[str] = ()) -> list[Expr]:
        """The rates without the terms that a parameter of 0 turns off."""
        values = {leaf.value: x for leaf, x in self._field.values.items() if leaf.op == "parameter"}
        off = [name for name, value in values.items() if name not in despite and not np.any(value)]
        return substitute(rates, dict.fromkeys(map(parameter, off), ZERO))

    @property
    def is_forced(self) -> bool:
        structure = self.problem.structure
        moving = [rate for rate in (*structure.rates, structure.scale) if rate.kinds & {"time", "epoch"}]
        return bool(moving) and any(rate.kinds & {"time", "epoch"} for rate in self._in_force(moving))

    @cached_property
    def renewing(self) -> list[str]:
        """The transitions that renew the susceptible."""
        structure = self.problem.structure
        rates = self._in_force(structure.rates[: len(structure.model.transitions)], structure.settable)
        active = np.array([rate is not ZERO for rate in rates])
        return [structure.transitions[row] for row in self.roles.replenishing(active)]

    def course(self, problem: Problem, rtol: float = RTOL) -> Course:
        """The solution of this problem, or of a variant, with the immune share in place at the start."""
        course = Course(problem, rtol)
        size = len(self.compartments) * course.field.places
        course.state[:size] = self.immunised(course.state[:size], self.immune)
        return course

    @cached_property
    def _field(self) -> Field:
        field, problem = make_field(self.problem).during(self.time), self.problem
        if not problem.structure.settable:
            return field
        for batch in Course(replace(problem, times=np.array([self.time])), RTOL).batches():
            values = field_of(batch[-1]).values
        return field.with_parameters({name: values[parameter(name)] for name in problem.structure.settable})

    @cached_property
    def field(self) -> Field:
        """The system as it is at `time`, with the parameters that events have set by then."""
        if self.given_time is None and self.is_forced:
            raise Undefined(
                "The rates change over time. Give time (--time), the moment at which to take them."
            )
        return self._field

    @property
    def values(self) -> dict[Expr, Any]:
        return self._field.values

    @cached_property
    def rare(self) -> Field:
        """The system while infection is rare: the infected add nothing to a population, even if empty."""
        held = make_field(self.problem, "held").during(self.time)
        settings = {name: self.field.values[parameter(name)] for name in self.problem.structure.settable}
        return held.with_parameters(settings).holding(np.zeros_like(self.healthy_start))

    @cached_property
    def frozen(self) -> Frozen:
        return Frozen(self.field, self.time)

    def variables(self, chosen: Any) -> Indices:
        """The places in the state of the compartments in a mask."""
        return np.flatnonzero(np.repeat(chosen, self._field.places))

    @cached_property
    def infected(self) -> Indices:
        return self.variables(self.roles.is_infected)

    @property
    def infected_names(self) -> list[str]:
        return [self.compartments[index] for index in np.flatnonzero(self.roles.is_infected)]

    def table(self, state: Array) -> Array:
        return state.reshape(len(self.compartments), -1)

    def names(self, variables: Any) -> str:
        indices = np.unique(np.asarray(variables) // self._field.places)
        return listing([self.compartments[index] for index in indices])

    @cached_property
    def healthy_start(self) -> Array:
        return self.roles.without_infection(self.table(self._field.first_state())).ravel()

    @cached_property
    def rest(self) -> Array:
        """The disease-free state, before anyone is made immune."""
        start, field = self.healthy_start, self.field
        check_rates(field, np.array([self.time]), with_trace(start, self.infected)[:, None])
        self._check_free_of_infection(start)
        state = settle(self.frozen, start, self.variables(~self.roles.is_infected))
        if state is None or (start.any() and not state.any()):
            fate = "never comes to rest" if state is None else "dies out"
            raise Undefined(
                f"There is no disease-free state: without infection the population {fate}. {_ALONG_THE_WAY}"
            )
        self._check_free_of_infection(state)
        return state

    def _check_free_of_infection(self, state: Array) -> None:
        arriving = self.infected[self.frozen.derivative(0, state)[self.infected] > 0]
        if len(arriving):
            raise Undefined(
                f"There is no disease-free state: people enter {self.names(arriving)} even when nobody is "
                "infected. Set that rate to 0 to analyse the spread alone."
            )

    def immunised(self, state: Array, share: float) -> Array:
        if not share:
            return state
        table, havens = self.table(state).copy(), self.roles.havens()
        for index, haven in havens.items():
            table[haven] += share * table[index]
            table[index] *= 1 - share
        if not havens:
            # Where the size of the population is a constant, the immune need no compartment to count in it.
            if not self.problem.structure.size_is_fixed:
                raise Undefined("The model has no immune compartment: none that the infected enter is safe.")
            table[self.roles.is_susceptible] *= 1 - share
        return table.ravel()

    @cached_property
    def disease_free(self) -> Array:
        return self.immunised(self.rest, self.immune)

    def invasion_at(self, state: Array) -> Invasion:
        invasion = Invasion(self.rare, self.time, state, self.infected)
        pull = invasion.all_slopes.transposed().times(invasion.entering.sum(axis=0))
        pull[self.infected] = 0
        if (pull > 1e-30).any():
            raise Undefined(
                f"New infections also come from {self.names(np.flatnonzero(pull > 1e-30))}, which the model "
                "does not list as infected. Add it to infected."
            )
        return invasion

    @cached_property
    def invasion(self) -> Invasion:
        return self.invasion_at(self.disease_free)
