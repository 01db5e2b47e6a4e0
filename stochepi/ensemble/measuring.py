"""Reading measures off runs. Moments are found by watchers: events with a condition, which set nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray, NumberArray, Records
from stochepi.engines.contract import Batch
from stochepi.ensemble.label_measures import (
    case_gains,
    case_labels,
    case_names,
    check_divided,
    check_start_is_recorded,
    for_label,
)
from stochepi.ensemble.methods import Method
from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions import schedules
from stochepi.expressions.algebra import is_affine
from stochepi.expressions.tree import is_true
from stochepi.measures import KINDS, Condition, Firings, Measure, Paths
from stochepi.model.fields import at, fault
from stochepi.model.strata import Dims
from stochepi.problem import Problem
from stochepi.problem.infection import unlisted_message, unlisted_stages
from stochepi.problem.initial import starting_state
from stochepi.problem.problem import Draws
from stochepi.problem.recording import SEEDED, declared_name
from stochepi.problem.state import State
from stochepi.problem.structure import Structure
from stochepi.results.contents import Contents, unused
from stochepi.results.incidence import warn_if_cumulative
from stochepi.results.labelled_names import places
from stochepi.results.totals import total_of


class _Source(NamedTuple):
    """Where one value of a measure is read: from some watchers' firings, or from some recorded variables."""

    watchers: Sequence[int] = ()
    variables: Sequence[str] = ()


class MeasureReader:
    """`model` is the problem's model with the outputs that the measures need, and their watchers first."""

    def __init__(self, problem: Problem, measures: Mapping[str, Measure], method: Method) -> None:
        self.measures, self.model, self._method = measures, problem.model, method
        self._watchers: list[dict[str, object]] = []
        self._outputs: dict[str, str] = {}
        self.needs: list[str] = []
        # A measure by label has a source for each. The final size has none, since it is counted.
        self._sources: dict[str, list[_Source]] = {}
        for name, measure in measures.items():
            with at("measures", name):
                self._add(problem, name, measure)
        if self._watchers or self._outputs:
            events = [*self._watchers, *self.model.events]
            self.model = self.model.replace(outputs=self._outputs, events=events)

    def notes(self) -> dict[str, dict[str, object]]:
        """For each measure: its text, whether it is free of the output grid and a step, and its stratum."""
        notes: dict[str, dict[str, object]] = {}
        for name, measure in self.measures.items():
            is_watched = any(source.watchers for source in self._sources[name])
            is_exact = self._method.step is None if is_watched else KINDS[measure.kind].is_exact
            notes[name] = {"definition": str(measure), "exact": is_exact}
            notes[name] |= {"by": measure.by} if measure.by else {}
        return notes

    def check_outputs(self, structure: Structure) -> None:
        """`structure` is made from `self.model`."""
        for name, sources in self._sources.items():
            for variable in (variable for source in sources for variable in source.variables):
                if not structure.is_count(variable) and (strata := structure.dims[variable]):
                    message = (
                        f"{self._outputs.get(variable, variable)} differs by {listing(strata)} and is not a "
                        "count, so it is not summed. Give an output with its labels in brackets, or with by=."
                    )
                    raise fault(message, "measures", name)

    def _add(self, problem: Problem, name: str, measure: Measure) -> None:
        model, by = problem.model, measure.by
        model._check_unused(name, "Give the measure another.")
        if measure.by_node and problem.labels is None:
            raise StochepiError("by_node needs a Metapopulation. Leave it out.")
        labels = () if by is None else model._strata[by].labels
        if measure.quantity is None:
            _check_infected(problem, is_counting=measure.kind == "final_size")
        if measure.kind == "extinction_time" and not self._method.is_stochastic:
            raise StochepiError(
                "The ODE never reaches 0. Use a stochastic method, or a measure such as final(I)."
            )
        if measure.kind == "final_size":
            self._sources[name] = []
            self.needs += _counts_of_cases(problem, by)
            self.needs += case_names(model) if self._first_labels_are_drawn(problem, by) else []
            return
        parts = [str(part) for part in (measure.quantity, measure.level) if part is not None]
        if measure.quantity is None:
            parts = [" + ".join(model.infected)]
            check_divided(problem, model.infected, by)
        elif measure.level is None and not KINDS[measure.kind].is_exact:
            warn_if_cumulative(model, parts[0])
        formulas = [[for_label(problem, part, by, label) for part in parts] for label in labels if by]
        self._sources[name] = [self._source(problem, name, each) for each in formulas or [parts]]
        if len(formulas) > 1 and formulas[0] == formulas[1]:
            raise StochepiError(f"{parts[0]} is the same for every {by}. Leave out by, or any label of it.")

    def _source(self, problem: Problem, name: str, parts: list[str]) -> _Source:
        """`parts` are the quantity and any level."""
        measure, read = self.measures[name], problem.structure.resolution.read
        kind = KINDS[measure.kind]
        if kind.conditions and not (kind.from_paths and any("previous" in read(x).kinds for x in parts)):
            return _Source(watchers=[self._watch(problem, name, each, parts) for each in kind.conditions])
        variables = [self._variable(problem, part) for part in parts]
        self.needs += variables
        meaning = problem.structure.meaning
        trees = [read(self._outputs[x]) if x in self._outputs else meaning(x) for x in variables]
        may_be_share = any("contact" in tree.kinds or not is_affine(tree, "state") for tree in trees)
        if problem.labels is not None and not measure.by_node and may_be_share:
            self.needs += problem.model.compartments  # A share is totalled by the nodes' sizes.
        return _Source(variables=variables)

    def _variable(self, problem: Problem, quantity: str) -> str:
        model, resolution = problem.model, problem.structure.resolution
        if declared_name(model, quantity) in [*model.initial, *model.outputs, *model.transitions]:
            return quantity
        resolution.read(quantity)
        taken = [*model.initial, *model.parameters, *model.outputs, *model.transitions, *model.strata]
        name = unused(f"measured{len(self._outputs) or ''}", [*taken, *self._outputs])
        self._outputs[name] = quantity
        return name

    def _watch(self, problem: Problem, name: str, condition: Condition, parts: list[str]) -> int:
        when = condition.when.format(quantity=parts[0], level=parts[-1])
        test = schedules.freeze([is_true(problem.structure.resolution.read(when))])[0][0]
        if test.kinds & {"time", "contact"}:
            raise StochepiError(
                f"Cannot watch {when}: it uses contact(), or a value that moves continuously in t. "
                "Use compartments, and a level that is fixed or moves in steps."
            )
        scope = "node" if self.measures[name].by_node else "total"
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
        """Each measure, over the run and then any nodes and labels. `problem` is made from `self.model`."""
        found = {}
        for name, measure in self.measures.items():
            if sources := self._sources[name]:
                values = np.stack([_read(problem, batch, measure, source) for source in sources], axis=-1)
            else:
                values = self._final_size(problem, batch, draws, measure)
            found[name] = values if measure.by else values[..., 0]
        return found

    def _first_labels_are_drawn(self, problem: Problem, by: str | None) -> bool:
        """On a contact network each run picks its first cases, so their labels are read from its path."""
        return by is not None and self._method.is_stochastic and problem.structure.kind == "individuals"

    def _final_size(self, problem: Problem, batch: Batch, draws: Draws, measure: Measure) -> FloatArray:
        runs = batch.runs
        size: FloatArray
        if measure.by and self._first_labels_are_drawn(problem, measure.by):
            check_start_is_recorded(problem, batch.events)
            cases = (total(problem, batch, name, (measure.by,))[:, :1] for name in case_names(problem.model))
            size = np.array(list(cases), float).sum(axis=0)
        elif problem.carried is None:
            start = starting_state(problem, draws, whole=self._method.is_stochastic).amounts
            size = start @ case_labels(problem.structure, measure.by) + np.zeros((len(runs), 1, 1))
        else:
            size = problem.carried.first_cases[np.array(runs) % len(problem.carried), :, None]
        for count, gains in case_gains(problem.structure, measure.by).items():
            size += batch.values[count][:, -1].reshape(len(runs), problem.nodes, -1) @ gains
        return np.asarray(size if measure.by_node else size.sum(axis=1))


def _read(problem: Problem, batch: Batch, measure: Measure, source: _Source) -> NumberArray:
    kind = KINDS[measure.kind]
    if source.watchers and kind.from_firings:
        firings = (_firings(problem, batch, event, measure) for event in source.watchers)
        found = kind.from_firings(*firings).reshape(len(batch.runs), -1)
        if problem.carried is not None:  # Nothing is watched in a run that had already stopped.
            found[problem.carried.stopped[np.array(batch.runs) % len(problem.carried)]] = np.nan
        return found if measure.by_node else found[:, 0]
    assert kind.from_paths is not None
    paths = (total(problem, batch, variable, ("node",) * measure.by_node) for variable in source.variables)
    return kind.from_paths(Paths(problem, *paths))


def total(problem: Problem, batch: Batch, name: str, by: Dims = ()) -> NumberArray:
    """A variable over (run, time) and any dimensions in `by`, as `Result.total` gives it."""
    axes = tuple(axis for axis, dim in enumerate(places(problem, name), 2) if dim not in by)
    if not axes:
        return batch.values[name]
    if problem.structure.is_count(name):
        return np.asarray(batch.values[name].sum(axis=axes))
    contents = Contents(problem, batch.values, "", len(batch.runs), first_run=batch.runs.start)
    return np.asarray(total_of(contents, name, {}, by))


def _firings(problem: Problem, batch: Batch, event: int, measure: Measure) -> Firings:
    log, width = batch.events[batch.events["event"] == event], problem.nodes if measure.by_node else 1
    cells = (log["run"] - batch.runs.start) * width + np.maximum(log["node"], 0)
    return Firings(problem, measure.by_node or bool(measure.by), len(batch.runs) * width, cells, log["time"])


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
            names = (declared_name(problem.model, problem.structure.compartments[index]) for index in stages)
            message = unlisted_message(listing(dict.fromkeys(names)))
            if is_certain:
                raise StochepiError(message)
            return warn(message)


def _counts_of_cases(problem: Problem, by: str | None) -> list[str]:
    """What to record for the final size."""
    model, carried, expansion = problem.model, problem.carried, problem.structure.resolution.expansion
    check_divided(problem, case_names(model), by)
    if carried is not None and by is not None:
        raise StochepiError(
            "The earlier runs did not keep their first cases by label. Leave out by, or measure the "
            f"infections alone, as in final(infection, by={by})."
        )
    counts = list(case_gains(problem.structure, by))
    cells = {cell for name in counts if name != SEEDED for cell in expansion.transition_cells(name)}
    if carried is not None and (np.isnan(carried.first_cases).any() or cells - {*carried.counts}):
        raise StochepiError(
            "The earlier runs did not count their cases, so the final size is not known. "
            'Give measures=["final_size"] to the earlier call too.'
        )
    return counts
