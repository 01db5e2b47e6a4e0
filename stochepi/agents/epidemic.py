"""The Mesa model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from stochepi.agents import mesa_classes
from stochepi.agents.person import Person
from stochepi.agents.prepared import PreparedProblem
from stochepi.agents.process import Process, RunSetup
from stochepi.agents.sites import Member
from stochepi.engines.contract import Control, Segment
from stochepi.errors import StochepiError, shorten
from stochepi.model import Model
from stochepi.model.fields import number
from stochepi.problem.keywords import Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.problem import Request


class Epidemic(mesa_classes.Model):  # type: ignore[misc]
    """A declared model as a `mesa.Model`, with an agent of `person_class` for each person.

    Each `step()` runs, in continuous time, to the next output time and collects `datacollector` there.
    A subclass passes on the keywords it is given:
    `def __init__(self, model, **options): super().__init__(model, **options)`.

    Parameters:
        model, population, parameters, until, start, every, times, record: As in `simulate`.
        initial: Counts that replace the model's, such as {"I": 20}.
        rng: Mesa's seed.
        _order: Given by `simulate`, and never by you.

    Examples:
        >>> epidemic = se.agents.Epidemic(se.load("sir"), population=50, until=10, rng=1)
        >>> epidemic.run_model()
        >>> table = epidemic.datacollector.get_model_vars_dataframe()
    """

    person_class: type[Person] = Person
    running: bool

    def __init__(
        self,
        model: Model,
        *,
        population: PopulationInput | None = None,
        parameters: ParametersInput | None = None,
        initial: Mapping[str, object] | None = None,
        until: Moment | None = None,
        start: Moment = 0,
        every: float = 1,
        times: Moments | None = None,
        record: Sequence[str] | None = None,
        rng: int | np.random.Generator | np.random.SeedSequence | None = None,
        _order: RunSetup | None = None,
    ) -> None:
        super().__init__(rng=rng)
        if _order is None:
            given = Request(model, population, parameters, initial, until, start, every, times, record)
            problem = given.problem()
            # The segment's seed is for engines. Here Mesa has its own.
            segment = Segment(0, {}, None, problem.start, problem.times, False, Control())
            _order = RunSetup(PreparedProblem(problem), segment)
        self._problem = problem = _order.prepared.problem
        self._given_person_class, self._people_made = _order.person_class, 0
        self._process = Process(self, _order)
        self._process.populate()
        reporters = {
            name: partial(_latest, columns, int if problem.structure.is_count(name) else float)
            for name, columns in _order.prepared.columns.items()
            if problem.structure.is_count(name) or not problem.value_shape(name)
        }
        self.datacollector = mesa_classes.DataCollector(model_reporters={"t": "now"} | reporters)

    def _new_person(self, state: str, node: Hashable) -> Member:
        return (self._given_person_class or self.person_class)(self, state, node)

    def register_agent(self, agent: mesa_classes.Agent) -> None:
        """Mesa calls this for each new agent.

        Parameters:
            agent: The new agent.

        Examples:
            >>> agent = se.agents.Person(se.agents.Epidemic(se.load("sir"), population=50), "S")
        """
        # Mesa 3.3 numbers agents through a table on their class, which would keep this model alive for ever.
        if getattr(mesa_classes.Agent, "_ids", {}).pop(self, None):
            agent.unique_id = self._people_made = self._people_made + 1
        super().register_agent(agent)

    @property
    def now(self) -> float:
        """The present time, t."""
        return self._process.moves.now

    def step(self) -> None:
        """Run to the next output time. `running` turns false at the last, or when an event stops the run."""
        times, records = self._process.segment.times, self._process.records
        if not records and times[0] == self.now:
            self._process.record_next()
            self.datacollector.collect(self)
        if self.running and len(records) < len(times):
            self._process.record_next()
            self.datacollector.collect(self)
        if len(records) == len(times):
            self.running = False

    def on_event(self, name: str, node: Hashable) -> None:
        """Override this to act when a declared event has fired.

        Parameters:
            name, node: The event's name, and its node's label or None for an event on the total.

        Examples:
            >>> class Loud(se.agents.Epidemic):
            ...     def on_event(self, name, node):
            ...         print(name, self.now)
        """

    def call_at(self, time: float, action: Callable[..., object], *args: object) -> None:
        """Call a function at an exact time. Actions due together run in the order asked for.

        Parameters:
            time, action, *args: At `time`, `action(*args)` is called.

        Examples:
            >>> epidemic = se.agents.Epidemic(se.load("sir"), population=50)
            >>> epidemic.call_at(3.5, epidemic.set_parameter, "beta", 0.1)
        """
        if number(time, "The time of an action") < self.now:
            raise StochepiError(f"It is already t = {self.now:g}, too late for an action at {time:g}.")
        if not callable(action):
            raise StochepiError(
                f"An action is a function, not {shorten(action)}. Pass it without calling it."
            )
        self._process.call_at(float(time), partial(action, *args))

    def call_later(self, delay: float, action: Callable[..., object], *args: object) -> None:
        """Call a function after an exact delay.

        Parameters:
            delay, action, *args: At `now + delay`, `action(*args)` is called.

        Examples:
            >>> se.agents.Epidemic(se.load("sir"), population=50).call_later(2, print, "two days on")
        """
        self.call_at(self.now + number(delay, "The delay"), action, *args)

    def people(self, state: str | None = None, *, node: Hashable = None) -> list[Person]:
        """Find people.

        Parameters:
            state, node: A compartment, such as "I" or "I[old]", and on a metapopulation a node's label.
                By default, all.

        Returns:
            A list of the people who are there now.

        Examples:
            >>> len(se.agents.Epidemic(se.load("sir"), population=50, initial={"I": 5}).people("S"))
            45
        """
        prepared, members = self._process.prepared, self._process.sites.members
        states = range(prepared.width) if state is None else prepared.names.compartments(state)
        return [cast(Person, one) for k in self._nodes(node) for i in states for one in members[k][i]]

    def value(self, name: str, *, node: Hashable = None) -> float:
        """Look up a present value.

        Parameters:
            name: A compartment, parameter or output; or a transition, for its count so far. Counts are
                summed over the labels that it does not name, as "I[old]" does.
            node: On a metapopulation, a node's label. Without it, counts are totals.

        Returns:
            The value now.

        Examples:
            >>> se.agents.Epidemic(se.load("sir"), population=50).value("N")
            50.0
        """
        prepared, sites, model = self._process.prepared, self._process.sites, self._problem.model
        formula, declared = prepared.formula(name), prepared.names.declared(name)
        values = [sites.evaluate(formula, k, self.now)[0] for k in self._nodes(node)]
        if declared not in model.parameters and declared in (*model.initial, *model.transitions, "N", "N0"):
            return sum(values)
        if len(set(values)) > 1:
            raise StochepiError(f"{name} differs by node. Say which with node=.")
        return values[0]

    def set_parameter(self, name: str, value: float, *, node: Hashable = None) -> None:
        """Change a parameter that is a number, from now on.

        Parameters:
            name, value: The parameter, such as "ifr" or "ifr[old]", and its new value.
            node: On a metapopulation, a node's label. By default, all nodes.

        Examples:
            >>> se.agents.Epidemic(se.load("sir"), population=50).set_parameter("beta", 0.1)
        """
        prepared = self._process.prepared
        cells = prepared.names.free_parameters(name)
        if node is not None and any(cell in prepared.shared for cell in cells):
            raise StochepiError(
                f"{name} stands in contact(), the coupling's scale or an event on the total, so all nodes "
                "share it. Leave node out."
            )
        for cell in cells:
            self._process.sites.set_parameter(cell, number(value, name), self._nodes(node))

    def _nodes(self, node: Hashable) -> Sequence[int]:
        if node is None:
            return range(self._problem.nodes)
        if self._problem.labels is None:
            raise StochepiError("node= names a sub-population, which needs a Metapopulation. Leave it out.")
        return self._problem.locate([node])


def _latest(columns: slice, kind: Callable[[float], float], epidemic: Epidemic) -> float:
    return kind(sum(sum(node[columns]) for node in epidemic._process.records[-1]))
