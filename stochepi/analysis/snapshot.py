"""A problem at one time and one immune share, from its uninfected state to its next-generation matrix."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from deterministic.equilibria import Frozen
from deterministic.invasion import Invasion
from deterministic.system import Array, Indices, Mask, Undefined
from stochepi.analysis import disease_free, forcing, uninfected
from stochepi.analysis.disease_free import Basis
from stochepi.analysis.immune_shares import Shares
from stochepi.analysis.immunity import Purpose, immunity_of
from stochepi.analysis.roles import Roles, coefficients, roles_of
from stochepi.analysis.strains import Strains, strains_of
from stochepi.errors import listing
from stochepi.expressions.tree import ZERO, Expr, parameter, substitute
from stochepi.meanfield.field import MeanField, field_of
from stochepi.meanfield.integrator import Integrator, make_field
from stochepi.problem import Problem, Structure
from stochepi.problem.infection import unlisted_message
from stochepi.problem.recording import SEEDED

RTOL = 1e-6
# Flows that depart by less than this share from proportion to the cases count as proportional.
_LINEAR = 0.05


class Snapshot:
    """R0 is by the next-generation method (Diekmann, Heesterbeek and Metz, 1990).

    `time` and `at` are None where none was given.
    """

    def __init__(self, problem: Problem, time: float | None, immune: Shares, at: Basis | None = None) -> None:
        self.problem, self.given_time, self.immune, self.given_basis = problem, time, immune, at
        self.time = problem.start if time is None else time
        self.compartments = problem.structure.compartments

    def with_problem(self, problem: Problem) -> Snapshot:
        """R0 is taken at the same kind of state, so that it moves smoothly with the parameters."""
        return Snapshot(problem, self.given_time, self.immune, self.basis)

    def taken_at(self, basis: Basis | None) -> Snapshot:
        return Snapshot(self.problem, self.given_time, self.immune, basis)

    @cached_property
    def roles(self) -> Roles:
        if not self.problem.structure.infected:
            raise Undefined(
                'The model names no infected compartments. Declare them, as in infected = ["E", "I"].'
            )
        roles = roles_of(self.problem.structure)
        if not roles.is_case.any():
            raise Undefined("None of the infected compartments is among the hosts. Add one to hosts.")
        return roles

    def turned_off(self, despite: Collection[str] = ()) -> frozenset[str]:
        values = {leaf.value: x for leaf, x in self.field_then.values.items() if leaf.op == "parameter"}
        return frozenset(name for name, value in values.items() if name not in despite and not np.any(value))

    def in_force(self, rates: list[Expr], despite: Collection[str] = ()) -> list[Expr]:
        """The rates without the terms that a parameter of 0 turns off."""
        return substitute(rates, dict.fromkeys(map(parameter, self.turned_off(despite)), ZERO))

    @cached_property
    def active(self) -> Mask:
        """The transitions that can fire at some time."""
        structure = self.problem.structure
        rates = self.in_force(structure.rates[: len(structure.resolution.transitions)], structure.settable)
        return np.array([rate is not ZERO for rate in rates], bool)

    def transitions(self, chosen: Mask) -> list[str]:
        """By their declared names."""
        cells = self.problem.structure.resolution.expansion.transitions.values()
        return sorted({cell.name for cell, is_chosen in zip(cells, chosen, strict=True) if is_chosen})

    @cached_property
    def renewing(self) -> list[str]:
        """The transitions that renew the susceptible hosts without end."""
        return self.transitions(self.roles.renewing(self.active, self.roles.is_host))

    @cached_property
    def reinfecting(self) -> list[str]:
        return self.transitions(self.roles.reinfecting(self.active)) + self.roles.reinfecting_events

    @cached_property
    def is_scheduled(self) -> bool:
        moving = [rate for rate in coefficients(self.problem.structure) if rate.kinds & forcing.TIMES]
        return bool(moving) and any(rate.kinds & forcing.TIMES for rate in self.in_force(moving))

    @cached_property
    def is_forced(self) -> bool:
        """Whether schedules or timed events change the conditions after the start."""
        return self.is_scheduled or forcing.has_later_events(self)

    @property
    def is_changing(self) -> bool:
        """Whether there are schedules, or events of any kind."""
        return self.is_scheduled or bool(self.problem.structure.events)

    def integrator(self, problem: Problem, rtol: float = RTOL) -> Integrator:
        """The solution of this problem, or of a variant, with the immune share in place at the start."""
        integrator = Integrator(problem, rtol)
        if self.immune:
            own = Snapshot(problem, None, self.immune)
            integrator.state = own.immunised(integrator.state, self.immune, "solution")
        return integrator

    @cached_property
    def _history(self) -> tuple[MeanField, list[uninfected.Firing]]:
        """The system at `time`, and the events that the epidemic has set off by then."""
        field, problem = make_field(self.problem).during(self.time), self.problem
        events = problem.structure.events
        if not any(event.parameters for event in events) and all(map(uninfected.is_timed, events)):
            return field, []
        integrator = Integrator(replace(problem, times=np.array([self.time])), RTOL)
        for batch in integrator.batches():
            values = field_of(batch[-1]).values
        triggered = [x for x in uninfected.fired(integrator) if not uninfected.is_timed(events[x[0]])]
        settings = {name: values[parameter(name)] for name in problem.structure.settable}
        return field.with_parameters(settings), triggered

    @property
    def field_then(self) -> MeanField:
        """The system as it is at `time`, with the parameters that events have set by then."""
        return self._history[0]

    @cached_property
    def field(self) -> MeanField:
        """The same, where one moment stands for all or was asked for."""
        if self.given_time is None and self.is_forced:
            changing = "The rates change" if self.is_scheduled else "Events change the model"
            raise Undefined(f"{changing} over time. Give time (--time), the moment at which to take them.")
        return self.field_then

    def rare_like(self, field: MeanField, time: float, amounts: Array) -> MeanField:
        """With `field`'s parameters, and with the infected in `amounts` counted in population sizes only."""
        settings = {name: field.values[parameter(name)] for name in self.problem.structure.settable}
        return self._held.with_parameters(settings).during(time).holding(amounts)

    @cached_property
    def _held(self) -> MeanField:
        return make_field(self.problem, "held")

    @cached_property
    def rare(self) -> MeanField:
        """The system while infection is rare: the infected add nothing to a population, even if empty."""
        return self.rare_like(self.field, self.time, np.zeros_like(self.start))

    @cached_property
    def frozen(self) -> Frozen:
        return Frozen(self.field, self.time)

    def variables(self, chosen: Mask) -> Indices:
        """The places in the state of the rows in a mask."""
        return np.flatnonzero(np.repeat(chosen, self.field_then.sites))

    def table(self, state: Array) -> Array:
        """A state over (row, place)."""
        return state.reshape(-1, self.field_then.sites)

    def without_cases(self, state: Array) -> Array:
        return (self.table(state) * ~self.roles.is_infected[:, None]).ravel()

    def named(self, chosen: Mask) -> list[str]:
        return self.roles.cells.named(chosen)

    def names(self, variables: Indices) -> str:
        return listing(sorted(self.named(self.roles.mask(np.unique(variables // self.field_then.sites)))))

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        roles, problem = self.roles, self.problem
        state = roles.without_infection(self.table(self.field_then.first_state()))
        is_later = self.time > problem.start and uninfected.has_flows(roles)
        if is_later or any(event.changes_counts for event in problem.structure.events):
            later = uninfected.state_at(problem, roles, state.ravel(), self.time, self._history[1])
            state = self.table(later)
        brought = state * roles.is_infected[:, None]
        return roles.without_infection(state).ravel() if brought.any() else state.ravel(), brought

    @property
    def start(self) -> Array:
        """The population at `time`, had nobody been infected, and before anyone is made immune."""
        return self._start[0]

    @property
    def brought(self) -> Array:
        """The cases that events have brought by `time`, over (row, place)."""
        return self._start[1]

    @cached_property
    def rest(self) -> Array:
        """The disease-free state, before anyone is made immune. It is `start` itself if that is at rest."""
        return disease_free.state_at_rest(self)

    @cached_property
    def rest_if_any(self) -> Array | None:
        with suppress(Undefined):
            return self.rest
        return None

    @cached_property
    def basis(self) -> Basis:
        """Which of the two states R0 is for."""
        return self.given_basis or disease_free.choose_basis(self)

    @property
    def uninfected(self) -> Array:
        return self.start if self.basis == "start" else self.rest

    def immunised(self, state: Array, share: Shares, purpose: Purpose = "invasion") -> Array:
        if not share:
            return state
        return immunity_of(self.roles).applied(self.table(state), share, purpose).ravel()

    @cached_property
    def strains(self) -> Strains:
        return strains_of(self.roles, self.turned_off(self.problem.structure.settable))

    @cached_property
    def seeded(self) -> Mask:
        """The rows that hold cases at the start."""
        return self.table(self.field_then.first_state()).any(axis=1) & self.roles.is_infected

    @cached_property
    def circulating(self) -> Mask:
        """The infected rows, less the strains that nobody has by `time`."""
        return self.strains.circulating(self.seeded | self.brought.any(axis=1), forcing.seeded_later(self))

    def is_linear(self, invasion: Invasion, cases: Array) -> bool:
        """Whether this many cases spread infection as a few do."""
        return not invasion.departure(cases, self.variables(self.strains.transmitting)) > _LINEAR

    def linearised(self, field: MeanField, time: float, state: Array, rows: Mask) -> Invasion:
        """The infection in `rows` while it is rare, among the uninfected of `state`."""
        infected = self.variables(rows)
        hosts = np.isin(infected, self.variables(self.roles.is_host))
        return Invasion(field, time, self.without_cases(state), infected, hosts=hosts)

    def invasion_at(self, state: Array, share: Shares = 0, rows: Mask | None = None) -> Invasion:
        """Among the people of `state`, with a share of them made immune."""
        field, roles, immunised = self.rare, self.roles, self.immunised(state, share)
        disease_free.check_free_of_infection(self, immunised)
        if share and not immunity_of(roles).targets:
            # With no compartment of their own, the immune count in population sizes as new cases would.
            absent, held = self.table(state - immunised), np.zeros_like(self.table(state))
            for sources, entries in roles.cells.matched(roles.at_risk, roles.is_entry):
                held[entries] += absent[sources].sum(axis=0) / max(entries.sum(), 1)
            field = field.holding(held.ravel())
        invasion = self.linearised(field, self.time, immunised, self.circulating if rows is None else rows)
        from_others = invasion.all_slopes.transposed().times(invasion.entering.sum(axis=0))
        from_others[self.variables(roles.is_infected | roles.is_count)] = 0
        if (from_others > 1e-30).any():
            raise Undefined(unlisted_message(self.names(np.flatnonzero(from_others > 1e-30))))
        return invasion

    @cached_property
    def invasion(self) -> Invasion:
        return self.invasion_at(self.uninfected, self.immune)


def recording(problem: Problem, names: Iterable[str] | None) -> Problem:
    """The same problem with another `record`."""
    shape = problem.structure.shape._replace(record=None if names is None else tuple(names))
    structure = Structure.of(problem.model, shape)
    seeded = {SEEDED: 0.0} if structure.tracks_seeding else {}
    return replace(problem, structure=structure, values=problem.values | seeded)
