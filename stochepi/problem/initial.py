"""The state at the start, from the model's `initial` and the caller's changes to it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import SIZE0, TIME, parameter
from stochepi.model import Model, fields
from stochepi.model.drawn import Drawn
from stochepi.model.fields import REST, at
from stochepi.populations import ContactNetwork, Metapopulation, Population
from stochepi.problem.state import State

if TYPE_CHECKING:
    from stochepi.problem.problem import Bindings, Problem

Count = float | str | Drawn
InitialValue = Count | dict[Hashable, Count] | tuple[Hashable, ...]


class Start(NamedTuple):
    """The leading axis has length 1 unless the start depends on parameters drawn for each run."""

    amounts: FloatArray  # (run, node, compartment); one node of totals on a contact network
    sizes: FloatArray  # N0, over (run, node)

    @classmethod
    def of(cls, state: State, compartments: Sequence[str]) -> Start:
        return cls(np.stack([state.counts[name] for name in compartments], axis=-1), state.sizes)


def read_initial(model: Model, population: Population | None, changes: object) -> dict[str, InitialValue]:
    """For each compartment: a number, an expression, a draw, "rest", a dict by node or a tuple of people."""
    if hasattr(changes, "inputs"):
        raise StochepiError("Only simulate(), sweep() and solve() carry a result on. Give initial as a dict.")
    if not isinstance(changes, Mapping):
        raise StochepiError(f'initial must be a dict such as {{"I": 20}}, not {shorten(changes)}.')
    given: dict[str, InitialValue] = {}
    for key, value in changes.items():
        name = plain(key) if isinstance(key, str) else key
        with at("initial", str(name)):
            if name not in model.initial:
                raise StochepiError(f"Unknown compartment {shorten(name)}. {suggestion(name, model.initial)}")
            if isinstance(value, Mapping) or fields.is_series(value):
                if not isinstance(population, Metapopulation):
                    raise StochepiError(
                        "Counts by node need a Metapopulation. Give a number or, on a contact network, "
                        "a list of people."
                    )
                population._locate(value.keys())
                given[name] = by_node = {node: _count(amount) for node, amount in value.items()}
                if REST in by_node.values():
                    raise StochepiError('"rest" applies to every node. Give the named nodes counts.')
            elif isinstance(value, Iterable) and not isinstance(value, str):
                if not isinstance(population, ContactNetwork):
                    raise StochepiError(
                        "A list names people, which needs a ContactNetwork. Give a number, a "
                        "distribution or, on a metapopulation, a dict of counts by node."
                    )
                given[name] = named = tuple(value)
                places = population._locate(named)
                if isinstance(value, Set):
                    # A set's order differs between processes, and a store would take that for another input.
                    given[name] = tuple(population.labels[place] for place in sorted(places))
            else:
                given[name] = _count(value)
    resting = [name for name, value in given.items() if value == REST]
    if len(resting) > 1:
        raise StochepiError(f'Only one compartment can be "rest", not {" and ".join(resting)}.')
    fields.check_rest(given, model.hosts)
    people = [person for value in given.values() if isinstance(value, tuple) for person in value]
    if len(set(people)) < len(people):
        twice = next(person for k, person in enumerate(people) if person in people[:k])
        raise StochepiError(f"initial names the person {twice!r} twice. Name each person once.")
    return {
        name: 0.0 if resting and value == REST else value for name, value in model.initial.items()
    } | given


def _count(value: object) -> Count:
    return value if isinstance(value, Drawn) else fields.count(value)


def starting_state(problem: Problem, draws: Mapping[str, FloatArray], whole: bool) -> Start:
    """With `whole`, shares of N0 are rounded and any other fraction is refused."""
    if problem.carried is not None:
        return Start.of(problem.carried, problem.structure.compartments)
    population, initial = problem.population, problem.initial
    sizes = None if population is None else np.atleast_1d(_sizes(population))
    bindings = problem.parameter_bindings(draws) | {TIME: problem.start}
    if sizes is not None:
        bindings[SIZE0] = sizes
        if whole and (sizes != np.rint(sizes)).any():
            node = int(np.argmax(sizes != np.rint(sizes)))
            raise StochepiError(
                f"The population{problem.where(node)} is {sizes[node]:g}, but stochastic runs need whole "
                "people. Round it."
            )
    columns = {}
    for name, value in initial.items():
        if value != REST:
            with at("initial", name):
                columns[name] = _column(problem, name, value, bindings, whole)
    runs = max((np.shape(column)[0] for column in columns.values() if np.ndim(column) == 2), default=1)
    amounts = np.zeros((runs, problem.nodes, len(initial)))
    for index, name in enumerate(initial):
        amounts[..., index] = columns.get(name, 0.0)
    if isinstance(population, Metapopulation):
        everywhere = [not isinstance(value, dict) for value in initial.values()]
        amounts *= ~np.outer(population.sizes == 0, everywhere)
    is_host = np.array([index in problem.structure.hosts for index in range(len(initial))])
    if isinstance(population, ContactNetwork):
        for name in np.array(list(initial))[amounts.any(axis=(0, 1)) & ~is_host]:
            raise StochepiError(
                f"On a contact network each node is a host at the start, but {name} is not among the hosts "
                "and does not start at 0. Use a Metapopulation."
            )
    placed = amounts[..., is_host].sum(axis=-1)
    if sizes is None:
        if len(columns) < len(initial):
            raise StochepiError('A compartment is "rest", but there is no size to fill. Give a population.')
        return Start(amounts, placed)

    spare = sizes - placed
    rounding = 1e-9 * sizes + whole * 0.5 * sum(isinstance(value, str) for value in initial.values())
    if len(columns) < len(initial):
        wrong, remedy = spare < -1e-9 * sizes, "Lower them, or raise the population."
        if isinstance(population, ContactNetwork):
            remedy = "Each node of a contact network is one person: lower them, or give the nodes sizes."
        amounts[..., list(initial.values()).index(REST)] = np.maximum(spare, 0)
    else:
        wrong, remedy = np.abs(spare) > rounding, 'Make one compartment "rest", or make them match.'
        # Rounded shares can miss the size by a person or two; the largest of them absorbs that.
        is_share = is_host & [isinstance(value, str) for value in initial.values()]
        largest = np.where(is_share, amounts, is_host - 2).argmax(axis=-1)[..., None]
        np.put_along_axis(
            amounts, largest, np.take_along_axis(amounts, largest, axis=-1) + spare[..., None], axis=-1
        )
    if wrong.any():
        run, node = np.argwhere(wrong)[0]
        raise StochepiError(
            f"The initial counts{problem.where(node)} add up to {placed[run, node]:.15g}, "
            f"but the population is {sizes[node]:.15g}. {remedy}"
        )
    return Start(amounts, sizes[None] + np.zeros((runs, 1)))


def _sizes(population: Population) -> float | FloatArray:
    if isinstance(population, Metapopulation):
        return population.sizes
    return float(len(population)) if isinstance(population, ContactNetwork) else population


def _column(
    problem: Problem, name: str, value: InitialValue, bindings: Bindings, whole: bool
) -> float | FloatArray:
    if isinstance(value, tuple):
        return float(len(value))
    if isinstance(value, dict):
        column = np.zeros((1, problem.nodes))
        by_amount: dict[Count, list[int]] = {}
        for place, count in zip(problem.locate(value), value.values(), strict=True):
            by_amount.setdefault(count, []).append(place)
        for count, places in by_amount.items():
            found = _column(problem, name, count, bindings, whole)
            if np.ndim(found):
                column = column + np.isin(np.arange(problem.nodes), places) * found
            else:
                column[:, places] = found
        return column
    if isinstance(value, float) and (not whole or value.is_integer()):
        return value
    resolution = problem.structure.resolution
    expr = parameter(value.name) if isinstance(value, Drawn) else resolution.initial_amount(value)
    is_share = "size0" in expr.kinds
    if is_share and SIZE0 not in bindings:
        raise StochepiError("The count is a share of N0, but there is no size. Give a population.")
    amount = np.asarray(Evaluator([expr], problem.tables)(bindings)[0])
    valid = (amount >= 0) & (amount <= limits.COUNT)
    if not valid.all():
        raise StochepiError(f"A count must be from 0 to {limits.COUNT:g}, not {amount[~valid][0]:g}.")
    if not whole:
        return amount
    rounded: FloatArray = np.floor(amount + 0.5)
    fractional = np.abs(amount - rounded) > 1e-9 + 1e-13 * rounded
    if fractional.any() and not is_share:
        raise StochepiError(
            f"Stochastic runs need whole people, not {amount[fractional][0]:g}. Round it, or write a share "
            'such as "0.01 * N0". Only the ODE takes fractions.'
        )
    if amount.any() and not rounded.any():
        warn(f"initial {name} = {value} rounds to 0 people at this size. Give a count to seed it.")
    return rounded
