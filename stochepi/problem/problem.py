"""Joining a model, a population and a caller's values into a problem."""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError, listing, shorten, warn
from stochepi.expressions import schedules
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import SIZE0, Expr, parameter
from stochepi.model import Model, fields
from stochepi.model.by_node import ByNode
from stochepi.model.drawn import Drawn, drawn_in
from stochepi.model.expansion import Definition
from stochepi.model.fields import at
from stochepi.model.resolution import NODE_SHARE
from stochepi.model.strata import Dims, split_labels
from stochepi.model.table import days_since
from stochepi.populations import ContactNetwork, Metapopulation, Population
from stochepi.problem.event_rows import EVERYWHERE, EventRows, rows_of
from stochepi.problem.initial import InitialValue, Start, read_initial, starting_state
from stochepi.problem.keywords import InitialInput, Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.label_sizes import label_shares
from stochepi.problem.likely_mistakes import likely_mistakes
from stochepi.problem.parameters import (
    Override,
    cells_by_key,
    is_free,
    over_nodes,
    read_parameters,
    with_declared_nodes,
)
from stochepi.problem.placement import Kinds
from stochepi.problem.state import State
from stochepi.problem.structure import OUTFLOW, SCALE, Shape, Structure
from stochepi.problem.suitability import check_sizes
from stochepi.problem.timeline import make_timeline

Draws = Mapping[str, FloatArray]
Bindings = dict[Expr, float | FloatArray]
_Given = Definition | FloatArray


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that decides a run, apart from the method and the seed."""

    structure: Structure
    population: Population | None  # None where the size is the sum of `initial`
    overrides: dict[str, Override]  # the caller's `parameters`, in canonical form
    values: dict[str, Any]  # each free parameter: a number, or an array over nodes
    initial: dict[str, InitialValue]  # the model's `initial` with the caller's changes
    start: float
    times: FloatArray
    origin: dt.datetime | None  # the date of t = 0
    # With `initial=result`: where the earlier runs ended, in this model's terms. It replaces `initial`.
    carried: State | None = None
    # For each key of `overrides` that is a number, the free parameters that take it.
    cells: Mapping[str, list[str]] = field(default_factory=dict)
    # The strata whose sizes are known, from the model or the population.
    sized_strata: Dims = ()
    # The compartments whose entries in `initial` are the caller's.
    replaced: frozenset[str] = frozenset()

    @property
    def model(self) -> Model:
        return self.structure.model

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The labels of the result's node dimension, if it has one."""
        return self.population.labels if isinstance(self.population, Metapopulation) else None

    @property
    def nodes(self) -> int:
        return len(self.labels or "1")

    def value_shape(self, name: str) -> tuple[int, ...]:
        """The shape of a recorded name at one time in one run: any nodes, then its strata."""
        nodes = () if self.labels is None else (self.nodes,)
        return nodes + self.model._strata.shape(self.structure.dims[name])

    @property
    def scopes(self) -> int:
        """Where an event may be tested: each node and, on a metapopulation, the whole population."""
        return self.nodes + (self.labels is not None)

    @cached_property
    def tables(self) -> list[FloatArray]:
        rows = []
        for rows_from, key in self.structure.tables:
            with at(*key):
                rows.append(rows_from(self.origin))
        return rows

    @cached_property
    def event_rows(self) -> list[EventRows]:
        """For each event; empty where it has no table."""
        rows = []
        for index, event in enumerate(self.structure.events):
            with at("events", index, "table"):
                rows.append(rows_of(self, event))
        return rows

    @cached_property
    def ode_start(self) -> Start:
        """The start of the ODE."""
        return starting_state(self, {}, whole=False)

    @cached_property
    def whole_start(self) -> Start:
        """The start of a stochastic run."""
        return starting_state(self, {}, whole=True)

    def flat_draws(self, draws: Draws) -> Draws:
        """The draws by free parameter. One for `ifr` serves each of its labels."""
        return {cell: values for key, values in draws.items() for cell in self.cells.get(key, [key])}

    def parameter_bindings(self, draws: Draws | None = None) -> Bindings:
        """A value for each parameter leaf, broadcasting to (run, node). `draws` gives each run its own."""
        bindings = {parameter(name): value for name, value in self.values.items()}
        return bindings | {
            parameter(name): values[:, None] for name, values in self.flat_draws(draws or {}).items()
        }

    def bindings(self) -> Bindings:
        """The parameters and N0, each a number or an array over nodes."""
        return self.parameter_bindings() | {SIZE0: self.ode_start.sizes[0]}

    def breakpoints(self, start: float, end: float, bindings: Bindings) -> FloatArray:
        """The times in (start, end] at which a rate, output or condition jumps or kinks."""
        return schedules.breakpoints(self.structure.switches, self.tables, bindings, start, end)

    def locate(self, nodes: Iterable[Hashable]) -> list[int]:
        if not isinstance(self.population, Metapopulation | ContactNetwork):
            raise StochepiError("Nodes are named, but the population has none. Pass a Metapopulation.")
        return self.population._locate(nodes)

    @cached_property
    def event_places(self) -> BoolArray:
        """Over (event, node): whether the event acts there."""
        places = np.ones((len(self.structure.events), self.nodes), bool)
        for index, event in enumerate(self.structure.events):
            if event.nodes is not None:
                with at("events", index, "nodes"):
                    places[index] = np.isin(np.arange(self.nodes), self.locate(event.nodes))
        return places

    def firing_places(self, event: int, node: int) -> BoolArray:
        """Over nodes: where an event acts when it fires in one node, or EVERYWHERE."""
        return np.asarray(self.event_places[event] if node == EVERYWHERE else np.arange(self.nodes) == node)

    @cached_property
    def events_tested(self) -> BoolArray:
        """Over (scope, event): whether the event's condition is tested there."""
        tested = np.zeros((self.scopes, len(self.structure.events)), bool)
        for index, event in enumerate(self.structure.events):
            if event.table is None and event.by_node:
                tested[: self.nodes, index] = self.event_places[index]
            elif event.table is None:
                tested[-1, index] = True
        return tested

    def named_people(self) -> NDArray[np.int16]:
        """On a contact network without strata: the compartment in which `initial` names each, or -1."""
        assert isinstance(self.population, ContactNetwork)
        assert not self.model._strata, "With strata, a start has a `placement`."
        named = np.full(len(self.population), -1, np.int16)
        for compartment, people in enumerate(self.initial.values()):
            if isinstance(people, tuple):
                named[self.locate(people)] = compartment
        return named

    @cached_property
    def kinds_of_people(self) -> Kinds:
        return Kinds(self)

    def where(self, node: int) -> str:
        return "" if self.labels is None or node < 0 else f" in node {self.labels[node]!r}"

    def warn_of_mistakes(self) -> None:
        for message in likely_mistakes(self):
            warn(message)

    def check_requirements(self, bindings: Bindings) -> None:
        messages = self.structure.resolution.requirements.values()
        for message, met in zip(messages, self.structure.requirements(bindings), strict=True):
            if not np.all(met):
                raise StochepiError(f"{message} Check the parameters that it uses.")


class Request(NamedTuple):
    """The arguments that `simulate`, `sweep` and `solve` share, as they were given."""

    model: Model
    population: PopulationInput | None
    parameters: ParametersInput | None
    initial: InitialInput | State | None
    until: Moment | None
    start: Moment
    every: float
    times: Moments | None
    record: Sequence[str] | None

    def problem(self) -> Problem:
        return make_problem(**self._asdict())


def make_problem(
    model: Model,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: InitialInput | State | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float = 1,
    times: Moments | None = None,
    record: Sequence[str] | None = None,
) -> Problem:
    """Check a request in full. The keywords mean what they do in `simulate`, once any result in
    `initial` has been turned into its state.
    """
    if not isinstance(model, Model):
        raise StochepiError(f"Expected a Model, not {shorten(model)}. Make one with load() or Model().")
    people = _read_population(model, population)
    carried = initial if isinstance(initial, State) else None
    timeline = make_timeline(model, start, until, every, times, None if carried is None else carried.time)
    overrides = read_parameters(model, people, {} if parameters is None else parameters)
    overrides = with_declared_nodes(model, people, overrides)
    given: dict[str, _Given] = {
        key: ByNode((x,)) if isinstance(x, Drawn) else x
        for key, x in overrides.items()
        if not isinstance(x, dict)
    }
    shares = label_shares(model, people)
    supplied: dict[str, object] = dict(shares)
    if isinstance(people, Metapopulation):
        supplied |= {SCALE: people.scale, OUTFLOW: people._outflow}
        supplied[NODE_SHARE] = people.sizes / (people.sizes.sum() or 1)
        for key in [key for key, value in overrides.items() if isinstance(value, dict)]:
            for cell, each in over_nodes(model, people, key, overrides, timeline.origin).items():
                is_numeric = all(isinstance(x, float) for x in each.values)
                given[cell] = np.array(each.values) if is_numeric else each
    shape = _shape(model, people, given, record, carried)
    if placed := [name for name, share in shares.items() if np.ndim(share)]:
        shape = shape._replace(by_node=shape.by_node.union(placed))
    structure = Structure.of(model, shape)
    if carried is not None:
        _check_counts(structure, carried)

    cells = cells_by_key(structure.resolution.expansion, given)
    supplied |= {cell: value for key, value in given.items() for cell in cells[key]}
    numbers = {name: x for name, x in supplied.items() if isinstance(x, float | dt.datetime | np.ndarray)}
    values = {name: _days(value, timeline.origin) for name, value in (structure.free | numbers).items()}
    counts = {} if initial is None or isinstance(initial, State) else initial
    changes = read_initial(model, people, counts)
    replaced = frozenset(split_labels(plain(key).strip())[0] for key in cast(Iterable[str], counts))
    values |= {count.name: count.typical for amount in changes.values() for count in drawn_in(amount)}
    sized = tuple(x.name for x in model._strata if x.sizes is not None or x.share(x.labels[0]) in shares)
    problem = Problem(
        structure, people, overrides, values, changes, *timeline, carried, cells, sized, replaced
    )
    check_sizes(problem)
    if structure.resolution.requirements:
        problem.check_requirements(problem.bindings())
    return problem


def _days(value: float | dt.datetime | FloatArray, origin: dt.datetime | None) -> float | FloatArray:
    return days_since(origin, value) if isinstance(value, dt.datetime) else value


def _read_population(model: Model, population: object) -> Population | None:
    if population is None:
        return model.population
    if isinstance(population, Metapopulation | ContactNetwork):
        return population
    if hasattr(population, "adjacency"):
        raise StochepiError(
            "Say what the nodes are: Metapopulation(graph) for places, ContactNetwork(graph) for people."
        )
    return fields.size(population)


def _recorded_names(record: object) -> tuple[str, ...] | None:
    if record is None:
        return None
    names = [record] if isinstance(record, str) else record
    if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
        raise StochepiError(f"record must be a list of names, not {shorten(record)}.")
    return tuple(dict.fromkeys(names))


def _check_counts(structure: Structure, carried: State) -> None:
    if lost := [name for name in carried.parameters if name not in structure.free]:
        raise StochepiError(
            f"Events had set {listing(lost)}, but here it differs by other strata, so that cannot be "
            "carried on. Give it a value for every label in parameters=."
        )
    if unknown := [name for name in structure.cumulative if name not in carried.counts]:
        raise StochepiError(
            f"The earlier runs did not count {listing(unknown)}, so the running count cannot go on. "
            "Run them again with it in record=, or use incidence()."
        )


def _shape(
    model: Model,
    population: Population | None,
    given: Mapping[str, _Given],
    record: object,
    carried: State | None,
) -> Shape:
    formulas = {key: x for key, x in given.items() if not isinstance(x, float | dt.datetime | np.ndarray)}
    # All the keys of one parameter are defined together, since they may cover the same labels.
    redefined = {split_labels(key)[0] for key in given if key in formulas or not is_free(model, key)}
    definitions: dict[str, Definition] = {
        key: formulas.get(key, 0.0) for key in given if split_labels(key)[0] in redefined
    }
    kind = "individuals" if isinstance(population, ContactNetwork) else "mixed"
    immobile: tuple[str, ...] = ()
    if isinstance(population, Metapopulation):
        kind, immobile = population.coupling, population.immobile
        definitions[SCALE] = 1.0 if isinstance(population.scale, float) else population.scale
    by_node = frozenset(name for name, value in given.items() if isinstance(value, np.ndarray))
    shape = Shape(kind, tuple(definitions.items()), by_node, immobile, _recorded_names(record))
    if carried is None:
        return shape
    cells = model._resolution.expansion.compartments
    hosts = sum(
        carried.counts[name] for name, cell in cells.items() if cell.name in (model.hosts or model.initial)
    )
    return shape._replace(
        by_node=by_node | {name for name, x in carried.parameters.items() if (x != x[:, :1]).any()},
        carried=tuple(carried.parameters),
        size_has_moved=not np.allclose(hosts, carried.sizes, rtol=1e-12, atol=1e-6),
    )
