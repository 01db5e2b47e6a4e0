"""The state at the start, from the model's `initial` and the caller's changes to it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import parse, plain
from stochepi.expressions.tree import SIZE0, TIME, parameter
from stochepi.model import Model, fields
from stochepi.model.by_label import check_start
from stochepi.model.drawn import Drawn
from stochepi.model.fields import REST, at
from stochepi.model.label_shares import repeated_message, shared_out, strata_read
from stochepi.model.strata import Labels, split_labels
from stochepi.populations import ContactNetwork, Metapopulation, Population
from stochepi.problem.initial_by_label import LabelCounts, Placed
from stochepi.problem.parameters import by_label
from stochepi.problem.placement import Placement
from stochepi.problem.state import State

if TYPE_CHECKING:
    from stochepi.problem.problem import Bindings, Problem

Count = float | str | Drawn
InitialValue = Count | dict[Hashable, Count] | tuple[Hashable, ...]


class Start(NamedTuple):
    """The leading axis has length 1 unless the start depends on parameters drawn for each run."""

    amounts: FloatArray  # (run, node, compartment); one node of totals on a contact network
    sizes: FloatArray  # N0, over (run, node)
    # With strata on a contact network, the counts by label are drawn for each run, and `amounts` are means.
    placement: Placement | None = None

    @classmethod
    def of(cls, state: State, compartments: Sequence[str]) -> Start:
        return cls(np.stack([state.counts[name] for name in compartments], axis=-1), state.sizes)


def read_initial(model: Model, population: Population | None, changes: object) -> dict[str, InitialValue]:
    """For each compartment: a number, an expression, a draw, "rest", a dict by node or a tuple of people.

    The entries that name labels follow. A compartment has the sum of its entries.
    """
    if hasattr(changes, "inputs"):
        raise StochepiError("Only simulate(), sweep() and solve() carry a result on. Give initial as a dict.")
    if not isinstance(changes, Mapping):
        raise StochepiError(f'initial must be a dict such as {{"I": 20}}, not {shorten(changes)}.')
    given: dict[str, InitialValue] = {}
    for name, value in _entries(model, population, changes):
        with at("initial", name):
            check_start(model._strata, name, value)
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
    # The caller's entries for a compartment replace the model's, but the rest still fills up around them.
    replaced = {split_labels(key)[0] for key in given}
    kept = {key: x for key, x in model._initial_by_label.items() if split_labels(key)[0] not in replaced}
    return (
        {
            name: 0.0 if (resting if value == REST else name in replaced) else value
            for name, value in model.initial.items()
        }
        | kept
        | given
    )


def _entries(
    model: Model, population: Population | None, changes: Mapping[str, object]
) -> Iterator[tuple[str, Any]]:
    for key, value in changes.items():
        name = plain(key).strip() if isinstance(key, str) else key
        with at("initial", str(name)):
            declared = split_labels(name)[0] if isinstance(name, str) else name
            if declared not in model.initial:
                raise StochepiError(
                    f"Unknown compartment {shorten(declared)}. {suggestion(declared, model.initial)}"
                )
            entries = by_label(model, population, name, value)
        yield from (entries or {name: value}).items()


def _count(value: object) -> Count:
    return value if isinstance(value, Drawn) else fields.count(value)


def starting_state(problem: Problem, draws: Mapping[str, FloatArray], whole: bool) -> Start:
    """With `whole`, shares of N0 are rounded and any other fraction is refused."""
    if problem.carried is not None:
        return Start.of(problem.carried, problem.structure.compartments)
    population = problem.population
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
    by_key = {}
    for key, value in problem.initial.items():
        with at("initial", key):
            by_key[key] = [] if value == REST else place_entry(problem, key, value, bindings, whole)
    entries = [entry for each in by_key.values() for entry in each]
    runs = max((np.shape(x.amount)[0] for x in entries if np.ndim(x.amount) == 2), default=1)
    names = {name: index for index, name in enumerate(problem.model.compartments)}
    amounts = np.zeros((runs, problem.nodes, len(names)))
    for entry in entries:
        amounts[..., names[entry.compartment]] += entry.amount
    start = _filled(problem, amounts, sizes, whole)
    if not problem.model.strata:
        return start
    totals = {name: start.amounts[..., index] for name, index in names.items()}
    if isinstance(population, ContactNetwork):
        placement = Placement(problem, by_key, totals, whole)
        return Start(placement.means(), start.sizes, placement)
    return Start(LabelCounts(problem, totals, whole).amounts(entries, start.sizes), start.sizes)


def place_entry(
    problem: Problem, key: str, value: InitialValue, bindings: Bindings, whole: bool
) -> list[Placed]:
    """One entry. A formula with parameters by label gives a count for each of those labels."""
    strata, population = problem.model._strata, problem.population
    name, named = strata.select(key)
    counts = (value.values() if isinstance(value, dict) else [value]) if strata else ()
    binder = problem.structure.resolution.expansion.binder
    formulas = {count: parse(count) for count in counts if isinstance(count, str)}
    read = {x for formula in formulas.values() for x in strata_read(binder, formula)}
    repeated = tuple(x for x in strata.of(name) if x in read and x not in named)
    for count, formula in formulas.items():
        declared = problem.model._resolution.expansion.binder
        for stratum in set(repeated) - strata_read(declared, formula):
            if "share" not in shared_out(binder, formula, stratum).kinds:
                raise StochepiError(repeated_message(f"the count {count!r}"))
    found = []
    for cell in strata.cells(repeated):
        amount = _column(problem, key, value, bindings, whole, {**named, **cell})
        if isinstance(population, Metapopulation) and not isinstance(value, dict):
            amount = amount * (population.sizes != 0)
        found.append(Placed(name, {**named, **cell}, amount))
    return found


def _filled(problem: Problem, amounts: FloatArray, sizes: FloatArray | None, whole: bool) -> Start:
    """The declared compartments' `amounts`, with the rest, checked against the sizes."""
    population, model = problem.population, problem.model
    initial = {name: problem.initial[name] for name in model.compartments}
    has_rest = REST in initial.values()
    is_host = np.array([name in (model.hosts or initial) for name in initial])
    if isinstance(population, ContactNetwork):
        for name in np.array(list(initial))[amounts.any(axis=(0, 1)) & ~is_host]:
            raise StochepiError(
                f"On a contact network each node is a host at the start, but {name} is not among the hosts "
                "and does not start at 0. Use a Metapopulation."
            )
    placed = amounts[..., is_host].sum(axis=-1)
    if sizes is None:
        if has_rest:
            raise StochepiError('A compartment is "rest", but there is no size to fill. Give a population.')
        return Start(amounts, placed)

    spare = sizes - placed
    formulas = [split_labels(key)[0] for key, value in problem.initial.items() if isinstance(value, str)]
    rounding = 1e-9 * sizes + whole * 0.5 * len(problem.structure.resolution.places(formulas))
    if has_rest:
        wrong, remedy = spare < -1e-9 * sizes, "Lower them, or raise the population."
        if isinstance(population, ContactNetwork):
            remedy = "Each node of a contact network is one person: lower them, or give the nodes sizes."
        amounts[..., list(initial.values()).index(REST)] += np.maximum(spare, 0)
    else:
        wrong, remedy = np.abs(spare) > rounding, 'Make one compartment "rest", or make them match.'
        # Rounded shares can miss the size by a person or two; the largest of them absorbs that.
        is_share = is_host & [name in formulas for name in initial]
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
    return Start(amounts, sizes[None] + np.zeros((len(amounts), 1)))


def _sizes(population: Population) -> float | FloatArray:
    if isinstance(population, Metapopulation):
        return population.sizes
    return float(len(population)) if isinstance(population, ContactNetwork) else population


def _column(
    problem: Problem, name: str, value: InitialValue, bindings: Bindings, whole: bool, labels: Labels
) -> float | FloatArray:
    if isinstance(value, tuple):
        return float(len(value))
    if isinstance(value, dict):
        column = np.zeros((1, problem.nodes))
        by_amount: dict[Count, list[int]] = {}
        for place, count in zip(problem.locate(value), value.values(), strict=True):
            by_amount.setdefault(count, []).append(place)
        for count, places in by_amount.items():
            found = _column(problem, name, count, bindings, whole, labels)
            if np.ndim(found):
                column = column + np.isin(np.arange(problem.nodes), places) * found
            else:
                column[:, places] = found
        return column
    if isinstance(value, float) and (not whole or value.is_integer()):
        return value
    resolution = problem.structure.resolution
    expr = parameter(value.name) if isinstance(value, Drawn) else resolution.initial_amount(value, labels)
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
    if amount.any() and not rounded.any() and (not labels or "[" in name):
        warn(f"initial {name} = {value} rounds to 0 people at this size. Give a count to seed it.")
    return rounded
