"""The Mesa model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from stochepi.agents import mesa_classes
from stochepi.agents.person import Person
from stochepi.agents.process import Order, Process
from stochepi.agents.program import Program
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.tree import previous
from stochepi.model import Model
from stochepi.model.fields import number
from stochepi.problem import make_problem


class Epidemic(mesa_classes.Model):  # type: ignore[misc]
    """A declared model as a `mesa.Model`, with an agent of `person_class` for each person.

    The keywords are those of `simulate`, and `rng` is Mesa's seed. Each `step()` runs, in continuous time,
    to the next output time and collects `datacollector` there. A subclass passes on the keywords it is given:
    `def __init__(self, model, **options): super().__init__(model, **options)`.
    """

    person_class: type[Person] = Person
    running: bool

    def __init__(
        self,
        model: Model,
        *,
        population: Any = None,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        until: Any = None,
        start: Any = 0,
        every: Any = 1,
        times: Any = None,
        record: Sequence[str] | None = None,
        rng: Any = None,
        _order: Order | None = None,
    ) -> None:
        super().__init__(rng=rng)
        if _order is None:
            inputs = {"population": population, "parameters": parameters, "initial": initial}
            timeline = {"until": until, "start": start, "every": every, "times": times}
            _order = Order(Program(make_problem(model, record=record, **inputs, **timeline)))
        self._problem = problem = _order.program.problem
        self._people_made = 0
        # Over (time, node, recorded name).
        self._records: list[list[Sequence[float]]] = []
        self._process = Process(self, _order)
        self._process.populate()
        reporters = {
            name: partial(_latest, index, float if name in problem.model.outputs else int)
            for index, name in enumerate(problem.structure.recorded)
            if problem.labels is None or name not in problem.model.outputs
        }
        self.datacollector = mesa_classes.DataCollector(model_reporters={"t": "now"} | reporters)

    def register_agent(self, agent: Any) -> None:
        # Mesa 3.3 numbers agents through a table on their class, which would keep this model alive for ever.
        if getattr(mesa_classes.Agent, "_ids", {}).pop(self, None):
            agent.unique_id = self._people_made = self._people_made + 1
        super().register_agent(agent)

    @property
    def now(self) -> float:
        """The present time, t."""
        return self._process.now

    def step(self) -> None:
        """Run to the next output time. `running` turns false at the last, or when an event stops the run."""
        times = self._problem.times
        if not self._records and times[0] == self.now:
            self._record()
            self.datacollector.collect(self)
        if self.running and len(self._records) < len(times):
            self._record()
            self.datacollector.collect(self)
        if len(self._records) == len(times):
            self.running = False

    def _record(self) -> None:
        process = self._process
        process.advance(float(self._problem.times[len(self._records)]))
        nodes = range(self._problem.nodes)
        self._records.append([process.program.observed(process.crowd.inputs(k, self.now)) for k in nodes])
        for index in process.program.marked:
            for values in process.crowd.values:
                values[process.program.slots[previous(index)]] = values[index]

    def on_event(self, name: str, node: Any) -> None:
        """Called when a declared event has fired. `node` is None for an event on the total."""

    def call_at(self, time: float, action: Callable[..., object], *args: Any) -> None:
        """Call `action(*args)` at exactly this time. Actions due together run in the order asked for."""
        if number(time, "The time of an action") < self.now:
            raise StochepiError(f"It is already t = {self.now:g}, too late for an action at {time:g}.")
        if not callable(action):
            raise StochepiError(
                f"An action is a function, not {shorten(action)}. Pass it without calling it."
            )
        self._process.call_at(float(time), action, args)

    def call_later(self, delay: float, action: Callable[..., object], *args: Any) -> None:
        """Call `action(*args)` after exactly this delay."""
        self.call_at(self.now + number(delay, "The delay"), action, *args)

    def people(self, state: str | None = None, *, node: Hashable = None) -> list[Person]:
        """Those in a compartment, or in any; on a metapopulation, in one node or in all."""
        process = self._process
        states = range(process.program.width) if state is None else [process.program.compartment(state)]
        return [person for k in self._nodes(node) for i in states for person in process.crowd.members[k][i]]

    def value(self, name: str, *, node: Hashable = None) -> float:
        """The present value of a compartment, parameter or output, or a transition's count so far.

        On a metapopulation, counts without a `node` are totals.
        """
        program, crowd, model = self._process.program, self._process.crowd, self._problem.model
        formula = program.formula(name)
        if program.structure.kind == "individuals" and "contact" in program.meanings[name].kinds:
            raise StochepiError(f"{name} uses contact(), which differs by person. Look at person.contacts.")
        values = [formula(crowd.inputs(k, self.now))[0] for k in self._nodes(node)]
        if name not in model.parameters and name in (*model.initial, *model.transitions, "N", "N0"):
            return sum(values)
        if len(set(values)) > 1:
            raise StochepiError(f"{name} differs by node. Say which with node=.")
        return values[0]

    def set_parameter(self, name: str, value: float, *, node: Hashable = None) -> None:
        """Change a parameter that is a number, from now on; on a metapopulation, in one node or in all."""
        program = self._process.program
        settable = [known for known in self._problem.model.parameters if known in program.structure.free]
        if name not in settable:
            raise StochepiError(
                f"{shorten(name)} is not a parameter given as a number. {suggestion(name, settable)}"
            )
        if node is not None and name in program.shared:
            raise StochepiError(
                f"{name} stands in contact(), the coupling's scale or an event on the total, so all nodes "
                "share it. Leave node out."
            )
        self._process.set_parameter(name, number(value, name), self._nodes(node))

    def _nodes(self, node: Hashable) -> Sequence[int]:
        if node is None:
            return range(self._problem.nodes)
        if self._problem.labels is None:
            raise StochepiError("node= names a sub-population, which needs a Metapopulation. Leave it out.")
        return self._problem.locate([node])


def _latest(index: int, kind: Callable[[float], float], epidemic: Epidemic) -> float:
    return kind(sum(node[index] for node in epidemic._records[-1]))
