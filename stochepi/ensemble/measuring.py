"""Reading measures off runs. Moments are found by watchers: events with a condition, which set nothing."""

from collections.abc import Mapping

import numpy as np

from stochepi.arrays import FloatArray, NumberArray, Records
from stochepi.engines.contract import Batch
from stochepi.ensemble.methods import Method
from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions import schedules
from stochepi.expressions.tree import is_true
from stochepi.measures import KINDS, Condition, Firings, Measure, Paths
from stochepi.model.fields import at
from stochepi.problem import Problem
from stochepi.problem.infection import infections, unlisted_message, unlisted_stages
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws
from stochepi.problem.recording import SEEDED
from stochepi.problem.state import State
from stochepi.results.contents import Contents, unused
from stochepi.results.incidence import warn_if_cumulative
from stochepi.results.totals import total_of


class MeasureReader:
    """`model` is the problem's model with the outputs that the measures need, and their watchers first."""

    def __init__(self, problem: Problem, measures: Mapping[str, Measure], method: Method) -> None:
        self.measures, self.model, self._method = measures, problem.model, method
        self._watchers: list[dict[str, object]] = []
        self._outputs: dict[str, str] = {}
        # Each measure is read either from some watchers' firings, or from some recorded variables.
        self._watched: dict[str, list[int]] = {}
        self._variables: dict[str, list[str]] = {}
        for name, measure in measures.items():
            with at("measures", name):
                self._add(problem, name, measure)
        if self._watchers or self._outputs:
            events = [*self._watchers, *self.model.events]
            self.model = self.model.replace(outputs=self._outputs, events=events)
        self.needs = [name for names in self._variables.values() for name in names]

    def notes(self) -> dict[str, dict[str, object]]:
        """For each measure: its text, and whether it is free of the output grid and of a fixed step."""
        return {
            name: {
                "definition": str(measure),
                "exact": self._method.step is None if name in self._watched else KINDS[measure.kind].is_exact,
            }
            for name, measure in self.measures.items()
        }

    def _add(self, problem: Problem, name: str, measure: Measure) -> None:
        model, kind, read = problem.model, KINDS[measure.kind], problem.structure.resolution.read
        model._check_unused(name, "Give the measure another.")
        if measure.by_node and problem.labels is None:
            raise StochepiError("by_node needs a Metapopulation. Leave it out.")
        if measure.quantity is None:
            _check_infected(problem, is_counting=measure.kind == "final_size")
        if measure.kind == "extinction_time" and not self._method.is_stochastic:
            raise StochepiError(
                "The ODE never reaches 0. Use a stochastic method, or a measure such as final(I)."
            )
        parts = [str(part) for part in (measure.quantity, measure.level) if part is not None]
        if measure.kind == "final_size":
            self._variables[name] = _counts_of_cases(problem)
        elif kind.conditions and not (kind.from_paths and any("previous" in read(x).kinds for x in parts)):
            self._watched[name] = [self._watch(problem, name, each) for each in kind.conditions]
        else:
            if measure.level is None and not kind.is_exact:
                warn_if_cumulative(model, parts[0])
            self._variables[name] = variables = [self._variable(problem, part) for part in parts]
            if problem.labels is not None and not measure.by_node and {*variables} - {*model.initial}:
                variables += model.compartments  # A share is totalled by the nodes' sizes.

    def _variable(self, problem: Problem, quantity: str) -> str:
        model, resolution = problem.model, problem.structure.resolution
        if quantity in [*model.initial, *model.outputs, *model.transitions]:
            return quantity
        resolution.read(quantity)
        name = unused("measured", [*resolution.meanings, *model.transitions, *self._outputs])
        self._outputs[name] = quantity
        return name

    def _watch(self, problem: Problem, name: str, condition: Condition) -> int:
        measure, infected = self.measures[name], " + ".join(problem.model.infected)
        when = condition.when.format(quantity=measure.quantity, level=measure.level, infected=infected)
        test = schedules.freeze([is_true(problem.structure.resolution.read(when))])[0][0]
        if test.kinds & {"time", "contact"}:
            raise StochepiError(
                f"Cannot watch {when}: it uses contact(), or a value that moves continuously in t. "
                "Use compartments, and a level that is fixed or moves in steps."
            )
        scope = "node" if measure.by_node else "total"
        self._watchers.append(condition._asdict() | {"name": name, "when": when, "scope": scope})
        return len(self._watchers) - 1

    def declared_events(self, log: Records) -> Records:
        """The log as it would be without the watchers."""
        kept = log[log["event"] >= len(self._watchers)]
        kept["event"] -= len(self._watchers)
        return kept

    def with_watchers(self, state: State) -> State:
        return state.with_events([*[-1] * len(self._watchers), *range(state.events.shape[-1])])

    def without_watchers(self, state: State) -> State:
        return state.with_events(range(len(self._watchers), state.events.shape[-1]))

    def read(self, problem: Problem, batch: Batch, draws: Draws) -> dict[str, NumberArray]:
        """Each measure, over (run) or (run, node). `problem` is made from `self.model`."""
        return {name: self._read(problem, batch, draws, name) for name in self.measures}

    def _read(self, problem: Problem, batch: Batch, draws: Draws, name: str) -> NumberArray:
        measure = self.measures[name]
        kind = KINDS[measure.kind]
        if name in self._watched and kind.from_firings:
            firings = (_firings(problem, batch, event, measure.by_node) for event in self._watched[name])
            found = kind.from_firings(*firings).reshape(len(batch.runs), -1)
            if problem.carried is not None:  # Nothing is watched in a run that had already stopped.
                found[problem.carried.stopped[np.array(batch.runs) % len(problem.carried)]] = np.nan
            return found if measure.by_node else found[:, 0]
        if kind.from_paths:
            variables = self._variables[name][: kind.argument_count]
            paths = (batch.values[x] if measure.by_node else total(problem, batch, x) for x in variables)
            return kind.from_paths(Paths(problem, *paths))
        size, gains = self._first_cases(problem, batch.runs, draws), infections(problem.structure)
        for count in self._variables[name]:
            size += gains[count] * batch.values[count][:, -1].reshape(size.shape)
        return size if measure.by_node else size.sum(axis=-1)

    def _first_cases(self, problem: Problem, runs: range, draws: Draws) -> FloatArray:
        if problem.carried is None:
            start = starting_state(problem, draws, whole=self._method.is_stochastic).amounts
            return np.asarray(start[..., problem.structure.cases].sum(axis=-1) + np.zeros((len(runs), 1)))
        return np.asarray(problem.carried.first_cases[np.array(runs) % len(problem.carried)])


def total(problem: Problem, batch: Batch, name: str) -> NumberArray:
    """A variable over (run, time), for all nodes together as `Result.total` gives it."""
    if problem.labels is None:
        return batch.values[name]
    if name not in problem.model.outputs:
        return np.asarray(batch.values[name].sum(axis=-1))
    contents = Contents(problem, batch.values, "", len(batch.runs), first_run=batch.runs.start)
    return np.asarray(total_of(contents, name, {}))


def _firings(problem: Problem, batch: Batch, event: int, by_node: bool) -> Firings:
    log, width = batch.events[batch.events["event"] == event], problem.nodes if by_node else 1
    cells = (log["run"] - batch.runs.start) * width + np.maximum(log["node"], 0)
    return Firings(problem, by_node, len(batch.runs) * width, cells, log["time"])


def _check_infected(problem: Problem, is_counting: bool) -> None:
    """A stage left out of `infected` makes each case count twice, and an outbreak seem to end."""
    if not problem.model.infected:
        raise StochepiError('The model does not say who is infected. Add, say, infected = ["E", "I"].')
    if problem.carried is not None:
        return  # The test below needs to know who was there before any infection.
    start = problem.ode_start.amounts[0].sum(axis=0)
    # A few people there at the start may be first cases, or a small group that is infected from outside.
    for least, is_certain in ((0, is_counting), (0.05 * start.sum(), False)):
        if stages := unlisted_stages(problem.structure, np.flatnonzero(start > least).tolist()):
            message = unlisted_message(listing(problem.structure.compartments[index] for index in stages))
            if is_certain:
                raise StochepiError(message)
            return warn(message)


def _counts_of_cases(problem: Problem) -> list[str]:
    """What to record for the final size."""
    counts, carried = list(infections(problem.structure)), problem.carried
    if carried is not None and (np.isnan(carried.first_cases).any() or {*counts} - {*carried.counts, SEEDED}):
        raise StochepiError(
            "The earlier runs did not count their cases, so the final size is not known. "
            'Give measures=["final_size"] to the earlier call too.'
        )
    return counts
