"""Reading measures off runs. Moments are found by events that watch a condition and set nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.engines.contract import Batch
from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions import schedules
from stochepi.expressions.tree import is_true
from stochepi.measures import Measure
from stochepi.model.fields import at
from stochepi.problem import Problem
from stochepi.problem.infection import unlisted_stages
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws
from stochepi.problem.recording import SEEDED
from stochepi.problem.state import State
from stochepi.results.contents import Contents, unused
from stochepi.results.incidence import warn_if_cumulative
from stochepi.results.totals import total_of

_ON_THE_GRID = ("peak", "peak_time")


class Gauges:
    """`model` is the problem's model with the outputs that the measures need, and their events first."""

    def __init__(self, problem: Problem, measures: Mapping[str, Measure], method: str) -> None:
        self.measures, self.method, self.model = measures, method, problem.model
        self.watchers: list[dict[str, Any]] = []
        self._first_watcher: dict[str, int] = {}
        self._outputs: dict[str, str] = {}
        self._reads: dict[str, list[str]] = {}
        for name, measure in measures.items():
            with at("measures", name):
                self._fit(problem, name, measure)
        if self.watchers or self._outputs:
            self.model = self.model.replace(
                outputs=self._outputs, events=[*self.watchers, *self.model.events]
            )
        self.needs = list(dict.fromkeys(name for names in self._reads.values() for name in names))

    def notes(self, fixed_step: bool) -> dict[str, dict[str, Any]]:
        """For each measure: its text, and whether it is free of the output grid and of a fixed step."""
        return {
            name: {
                "definition": str(measure),
                "exact": measure.kind not in _ON_THE_GRID
                and (measure.level is None or name in self._first_watcher)
                and not (fixed_step and name in self._first_watcher),
            }
            for name, measure in self.measures.items()
        }

    def _fit(self, problem: Problem, name: str, measure: Measure) -> None:
        model, kind = problem.model, measure.kind
        if name in [*model.initial, *model.outputs, *model.transitions, *model.parameters]:
            raise StochepiError(f"The model already uses the name {name!r}. Give the measure another.")
        if measure.by_node and problem.labels is None:
            raise StochepiError("by_node needs a Metapopulation. Leave it out.")
        if measure.quantity is None and not model.infected:
            raise StochepiError('The model does not say who is infected. Add, say, infected = ["E", "I"].')
        if measure.quantity is None:
            _check_infected(problem, kind == "final_size")
        if kind == "final_size":
            seeds = any(event.changes_counts for event in problem.structure.events)
            self._reads[name] = [*_infections(problem), *[SEEDED] * seeds]
        elif kind == "extinction_time":
            if self.method == "ode":
                raise StochepiError(
                    "The ODE never reaches 0. Use a stochastic method, or a measure such as final(I)."
                )
            # An outbreak that has yet to begin has not ended.
            infected = " + ".join(model.infected)
            self._watch(problem, name, f"{infected} <= 0", once=True, fire_at_start=False)
            self._watch(problem, name, f"{infected} > 0")
        elif measure.level is None or _uses_incidence(problem, str(measure.quantity), measure.level):
            if kind in _ON_THE_GRID:
                warn_if_cumulative(model, str(measure.quantity))
            parts = [str(part) for part in (measure.quantity, measure.level) if part is not None]
            self._reads[name] = [self._variable(problem, part) for part in parts]
            if problem.labels is not None and not measure.by_node and {*self._reads[name]} - {*model.initial}:
                self._reads[name] += model.compartments  # A share is totalled by the nodes' sizes.
        else:
            quantity, level = f"({measure.quantity})", f"({measure.level})"
            if kind == "time_above":
                self._watch(problem, name, f"{quantity} > {level}")
                self._watch(problem, name, f"{quantity} <= {level}", fire_at_start=False)
            else:
                self._watch(problem, name, f"{quantity} >= {level}", once=True)

    def _variable(self, problem: Problem, quantity: str) -> str:
        model = problem.model
        if quantity in [*model.initial, *model.outputs, *model.transitions]:
            return quantity
        problem.structure.resolution.read(quantity)
        name = unused(
            "measured", [*problem.structure.resolution.meanings, *model.transitions, *self._outputs]
        )
        self._outputs[name] = quantity
        return name

    def _watch(self, problem: Problem, name: str, when: str, **settings: bool) -> None:
        condition = schedules.freeze([is_true(problem.structure.resolution.read(when))])[0][0]
        if condition.kinds & {"time", "contact"}:
            raise StochepiError(
                f"Cannot watch {when}: it uses contact(), or a value that moves continuously in t. "
                "Use compartments, and a level that is fixed or moves in steps."
            )
        self._first_watcher.setdefault(name, len(self.watchers))
        scope = "node" if self.measures[name].by_node else "total"
        self.watchers.append({"name": name, "when": when, "scope": scope, **settings})

    def read(self, problem: Problem, batch: Batch, draws: Draws) -> dict[str, NDArray[Any]]:
        """Each measure, over (run) or (run, node). `problem` is made from `self.model`."""
        return {name: self._read(problem, batch, draws, name) for name in self.measures}

    def declared_events(self, log: NDArray[np.void]) -> NDArray[np.void]:
        """The log as it would be without the watchers."""
        kept = log[log["event"] >= len(self.watchers)]
        kept["event"] -= len(self.watchers)
        return kept

    def declared_state(self, state: State) -> State:
        """The state as it would be without the watchers."""
        return state.with_events(range(len(self.watchers), len(self.model.events)))

    def _read(self, problem: Problem, batch: Batch, draws: Draws, name: str) -> Any:
        measure = self.measures[name]
        if name in self._first_watcher:
            return self._read_log(problem, batch, name)
        if measure.kind == "final_size":
            start = starting_state(problem, draws, whole=self.method != "ode").amounts
            size = start[..., problem.structure.cases].sum(axis=-1) + np.zeros((len(batch.runs), 1))
            gains = _infections(problem) | {SEEDED: 1}
            for source in self._reads[name]:
                size += gains[source] * batch.values[source][:, -1].reshape(size.shape)
            return size if measure.by_node else size.sum(axis=-1)
        path, *level = (
            batch.values[variable] if measure.by_node else total(problem, batch, variable)
            for variable in self._reads[name][: 1 + (measure.level is not None)]
        )
        if level:
            return _against_level(problem, measure.kind, path, level[0])
        if measure.kind == "final":
            return path[:, -1]
        height = np.fmax.reduce(path, axis=1)
        if measure.kind == "peak":
            return height
        return np.where(np.isnan(height), np.nan, problem.times[(path == height[:, None]).argmax(axis=1)])

    def _read_log(self, problem: Problem, batch: Batch, name: str) -> Any:
        measure, first = self.measures[name], self._first_watcher[name]
        width = problem.nodes if measure.by_node else 1

        def firings(event: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
            log = batch.events[batch.events["event"] == event]
            return (log["run"] - batch.runs.start) * width + np.maximum(log["node"], 0), log["time"]

        cells, times = firings(first)
        found = np.full(len(batch.runs) * width, np.nan if measure.kind != "time_above" else 0.0)
        if measure.kind == "time_above":
            # Each rise is credited with the time that remains, and each fall takes it back.
            for sign, (cells, times) in ((1, firings(first)), (-1, firings(first + 1))):
                found += sign * np.bincount(cells, problem.times[-1] - times, len(found))
        else:
            found[cells] = times
        if measure.kind == "reaches":
            found = 1.0 - np.isnan(found)
        if measure.kind == "extinction_time":
            beginnings = np.bincount(firings(first + 1)[0], minlength=len(found))
            if not measure.by_node:
                found[beginnings == 0] = problem.start
            if not measure.by_node and (beginnings > 1).any():
                warn(
                    "In some runs infection comes back after dying out, and extinction_time is the first "
                    "time that it dies out. For the time with any cases, use time_above(I, 0)."
                )
        return found.reshape(-1, width) if measure.by_node else found


def total(problem: Problem, batch: Batch, name: str) -> Any:
    """A variable over (run, time), for all nodes together as `Result.total` gives it."""
    if problem.labels is None:
        return batch.values[name]
    if name not in problem.model.outputs:
        return batch.values[name].sum(axis=-1)
    contents = Contents(problem, batch.values, "", len(batch.runs), first_run=batch.runs.start)
    return total_of(contents, name, {}).values


def _uses_incidence(problem: Problem, *parts: float | str) -> bool:
    return any(
        "previous" in expr.kinds for expr in [problem.structure.resolution.read(part) for part in parts]
    )


def _against_level(problem: Problem, kind: str, path: Any, level: Any) -> Any:
    """Incidence exists only at the output times, each of which stands for the period before it."""
    if kind == "time_above":
        return np.tensordot(path > level, np.diff(problem.times, prepend=problem.start), axes=(1, 0))
    reached = path >= level
    ever = reached.any(axis=1)
    return ever * 1.0 if kind == "reaches" else np.where(ever, problem.times[reached.argmax(axis=1)], np.nan)


def _check_infected(problem: Problem, is_counting: bool) -> None:
    """A stage left out of `infected` makes each case count twice, and an outbreak seem to end."""
    start = problem.amounts.amounts[0].sum(axis=0)
    # A few people there at the start may be first cases, or a small group that is infected from outside.
    for least, is_certain in ((0, is_counting), (0.05 * start.sum(), False)):
        if stages := unlisted_stages(problem.structure, np.flatnonzero(start > least).tolist()):
            names = listing(problem.structure.compartments[index] for index in stages)
            message = (
                f"New infections also come from {names}, which the model does not list as infected. "
                "Add it to infected."
            )
            if is_certain:
                raise StochepiError(message)
            return warn(message)


def _infections(problem: Problem) -> dict[str, int]:
    """The transitions that add to the infected hosts, and by how many."""
    structure = problem.structure
    gains = structure.change[:, structure.cases].sum(axis=1).tolist()
    return {name: gain for name, gain in zip(problem.model.transitions, gains, strict=False) if gain > 0}
