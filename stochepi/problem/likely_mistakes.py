"""Warnings about input that is valid, and very likely not what was meant."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import listing, nearest
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.scalar import ScalarEvaluator, ScalarFunction
from stochepi.expressions.tree import COMPARISONS, EPOCH, SIZE0, TIME, Expr, leaves, parameter, state, walk
from stochepi.model.fields import REST
from stochepi.populations import ContactNetwork
from stochepi.problem.event_rows import EVERYWHERE
from stochepi.problem.infection import not_people
from stochepi.problem.person_labels import unused_attributes
from stochepi.problem.pooled_moves import numbers_moved
from stochepi.problem.structure import Structure

if TYPE_CHECKING:
    from stochepi.problem.problem import Bindings, Problem

# Measles has an R0 of about 18.
_ABSURD_R0 = 50
_PROBES = 16
_suspects: WeakKeyDictionary[Structure, dict[int, _Suspects]] = WeakKeyDictionary()


def likely_mistakes(problem: Problem) -> Iterator[str]:
    by_nodes = _suspects.setdefault(problem.structure, {})
    found = by_nodes.get(problem.nodes) or by_nodes.setdefault(problem.nodes, _Suspects(problem))
    yield from _unread(problem)
    yield from found.messages
    yield from _idle_strata(problem)
    yield from _uptakes_in_percent(problem)
    if isinstance(problem.population, ContactNetwork) and problem.carried is None:
        yield from unused_attributes(problem.model, problem.population)
    # Once for each declared transition, however many labels it has.
    cells, told = problem.structure.resolution.expansion.transitions, set()
    for suspect in found.mass_action:
        name = cells[problem.structure.transitions[suspect.row]].name
        if name not in told and (messages := list(suspect.forgotten_size(problem))):
            told.add(name)
            yield from messages
    for index, event in enumerate(problem.structure.events):
        if (
            event.table is not None
            and problem.carried is None
            and (past := len(event.table["time"]) - len(problem.event_rows[index].times))
        ):
            yield (
                f"{past:,} of the rows of the event {event.name!r} are before the start at "
                f"t = {problem.start:g}, and do not fire. Start earlier, or remove them."
            )


class _Suspects:
    """What the form of a model shows, worked out once for each structure and number of nodes."""

    def __init__(self, problem: Problem) -> None:
        structure = problem.structure
        declared = structure.rates[: len(structure.resolution.transitions)]
        degrees = _degrees(problem, declared)
        messages = [*_missing_hosts(problem), *_flat_flows(problem, degrees), *_shadowed_counts(problem)]
        self.messages = list(dict.fromkeys(messages))
        # Transitions in which a compartment acts on the source, unspent, at a rate that grows as N squared.
        pairs = [
            (row, partner)
            for row, rate in enumerate(declared)
            if degrees[row] > 1.9 and "contact" not in rate.kinds
            if sum(amount < 0 for amount in structure.changes[row].values()) == 1
            for partner in leaves([rate], "state")
            if partner in (structure.infected or structure.hosts)
            and structure.changes[row].get(partner, 0) >= 0
        ]
        self.mass_action = [_MassAction(problem, row, partner) for row, partner in pairs]


def _degrees(problem: Problem, exprs: list[Expr]) -> list[float]:
    """The power of the population's size with which each grows when that is large; NaN if it is always 0."""
    random = np.random.default_rng(0)
    bindings: Bindings = {
        leaf: random.uniform(0.1, 0.9, _PROBES)
        for leaf in walk(exprs)
        if not leaf.args and leaf.op != "const"
    }
    bindings[TIME] = bindings[EPOCH] = random.uniform(problem.start, problem.times[-1], _PROBES)
    # A running count is left small, so that a stock that it is compared with has not run out.
    grows = [leaf for leaf in bindings if leaf is SIZE0 or leaf.op == "state"]
    grows = [leaf for leaf in grows if leaf is SIZE0 or leaf.value < len(problem.structure.compartments)]
    evaluate = Evaluator(exprs, problem.tables)
    small, large = (evaluate(bindings | {x: bindings[x] * size for x in grows}) for size in (1e20, 1e24))
    sums = np.empty((2, len(exprs), _PROBES))
    for row, pair in enumerate(zip(small, large, strict=True)):
        sums[0, row], sums[1, row] = pair
    with np.errstate(all="ignore"):
        before, after = np.abs(sums).sum(axis=2)
        return [float(degree) for degree in np.log10(after / before) / 4]


def read_by_initial(problem: Problem) -> set[str]:
    """The parameters on which the initial counts depend."""
    counts = [
        x for each in problem.initial.values() for x in (each.values() if isinstance(each, dict) else [each])
    ]
    formulas = {count for count in counts if isinstance(count, str) and count != REST}
    return set(leaves(map(problem.structure.resolution.initial_amount, formulas), "parameter"))


def _unread(problem: Problem) -> Iterator[str]:
    model, unread, cells_of = (
        problem.model,
        problem.structure.unread,
        problem.structure.resolution.expansion.cells_of,
    )
    for name in problem.overrides | dict.fromkeys(model._added):
        if not unread.issuperset(cells_of(name)) or not read_by_initial(problem).isdisjoint(cells_of(name)):
            continue
        if name in problem.overrides:
            yield f"Setting {name} has no effect: nothing in this run reads it."
        else:
            meant = nearest(name, [known for known in model.parameters if known not in unread])
            remedy = "Check its spelling." if meant is None else f"Did you mean {meant!r}?"
            yield f"The parameter {name}, which replace() added, has no effect: nothing reads it. {remedy}"


def _uptakes_in_percent(problem: Problem) -> Iterator[str]:
    """`policies.vaccination` checks its own argument, but the parameter can be changed afterwards."""
    for stratum in problem.model._strata:
        name = f"{stratum.name}_uptake"
        if name in problem.model.parameters and f"{stratum.name}_last_day" in problem.values:
            cells = problem.structure.resolution.expansion.cells_of(name)
            if (most := max(np.max(problem.values.get(cell, 0)) for cell in cells)) > 1:
                yield f"{name} is {most:g}, but it is a share from 0 to 1, such as 0.8. Doses will be lost."


def _idle_strata(problem: Problem) -> Iterator[str]:
    for stratum in [stratum for stratum in problem.model._strata if stratum.mixing]:
        if problem.structure.kind == "individuals":
            yield (
                f"On a contact network the links say who meets whom, so the mixing of {stratum.name} and its "
                f'scale are not used. To drop them, give strata={{"{stratum.name}": {{"mixing": None, '
                '"scale": None}} to replace().'
            )
        elif problem.model.incidence == "density":
            is_peopled = problem.ode_start.sizes[0] > 0
            shares = {label: problem.values[stratum.share(label)] for label in stratum.labels}
            if empty := [label for label, share in shares.items() if (is_peopled & (share == 0)).any()]:
                yield (
                    f'With incidence = "density", contact() divides by the size of each label at the start, '
                    f"which is 0 for {listing(empty)}. Anyone who comes to have that label there infects "
                    'nobody. Give it a size, or use incidence = "frequency".'
                )
        elif stratum.name not in problem.sized_strata and not stratum.ageing and problem.carried is None:
            rest = [name for name, count in problem.initial.items() if count == REST]
            if rest and not any(key.startswith(f"{rest[0]}[") for key in problem.initial):
                yield (
                    f"The stratum {stratum.name} has a mixing matrix but no sizes, so the rest all start as "
                    f"{stratum.labels[0]!r}. Give it sizes."
                )


def _missing_hosts(problem: Problem) -> Iterator[str]:
    structure, model = problem.structure, problem.model
    source = structure.resolution
    roots = [*source.rates, *(source.meanings[name] for name in source.expansion.outputs)]
    roots += [event.when for event in source.events]
    divides = model.incidence == "frequency" and bool(leaves(roots, "contact"))
    reads_size = divides or (bool(source.size.args) and source.size in walk(roots))
    if model.hosts or not (reads_size or model.infected):
        return
    cells = source.expansion.compartments.values()
    start = [problem.initial[cell.name] for cell in cells]
    sizes = problem.ode_start.amounts[0].sum(axis=0)
    main = start.index(REST) if REST in start else int(sizes.argmax())
    strays = not_people(structure, main, REST in start)
    if strays and (reads_size or any(index in structure.infected or sizes[index] for index in strays)):
        names = list(dict.fromkeys(cell.name for index, cell in enumerate(cells) if index in strays))
        others = [name for name in model.compartments if name not in names]
        yield (
            f"Nobody passes between {listing(names)} and {listing(others)}, yet all count in N, N0 and the "
            "final size. If some are vectors, a reservoir, a stock or a counter, list only the people in "
            "hosts = [...]. If all are people, list them all."
        )


def _flat_flows(problem: Problem, degrees: list[float]) -> Iterator[str]:
    structure, nodes = problem.structure, problem.nodes
    if nodes == 1:
        return
    repeated = f"so each of the {nodes:,} nodes gets all of it"
    remedy = "To share one total, write it as a multiple of N0. To keep it, give it as a parameter by node."

    def is_shared(expr: Expr) -> bool:
        return structure.local.isdisjoint(leaves([expr], "parameter"))

    declared = [cell.name for cell in structure.resolution.expansion.transitions.values()]
    for name, rate, degree in zip(declared, structure.rates, degrees, strict=False):
        if degree < 0.1 and is_shared(rate):
            yield f"The rate of {name!r} does not grow with a node's size, {repeated}. {remedy}"
        for limit in [node for node in walk([rate]) if node.op in COMPARISONS and "size0" not in node.kinds]:
            if min(leaves([limit], "state"), default=0) >= len(structure.compartments) and is_shared(limit):
                yield f"In the rate of {name!r}, a running count has a fixed limit, {repeated}. {remedy}"
    for event, rows in zip(structure.events, problem.event_rows, strict=True):
        is_placed = event.by_node if event.table is None else (rows.nodes != EVERYWHERE).all()
        amounts = [move.amount for move in numbers_moved(event.moves) if is_shared(move.amount)]
        if (
            not is_placed
            and event.nodes is None
            and any(degree < 0.1 for degree in _degrees(problem, amounts))
        ):
            naming = (
                "Name its nodes" if event.table is None else "Name each row's node in a column headed node"
            )
            yield f"The event {event.name!r} moves a fixed number, {repeated}. {naming}, or use N0."


def _shadowed_counts(problem: Problem) -> Iterator[str]:
    model = problem.model
    for declared, event in zip(model.events, problem.structure.events, strict=True):
        if event.when.kinds.isdisjoint({"state", "time", "epoch"}):
            for name in model.transitions.keys() & leaves([event.when], "parameter"):
                yield (
                    f"In the condition {declared['when']!r}, {name} is the parameter and not the "
                    "transition's running count. For the count, give one of them another name."
                )


class _MassAction:
    """A transition in which `partner` acts on the source, with those that end a case of `partner`."""

    def __init__(self, problem: Problem, row: int, partner: int) -> None:
        structure, self.row, self._partner = problem.structure, row, partner
        ending = [k for k, change in enumerate(structure.changes) if change.get(partner, 0) < 0]
        rates = [structure.rates[k] for k in (row, *ending) if "contact" not in structure.rates[k].kinds]
        self._rates, self._names = rates, leaves(rates, "parameter")
        self._states = [i for i in leaves(rates, "state") if i != partner]
        self._leaves = [
            *map(parameter, self._names),
            *map(state, self._states),
            SIZE0,
            TIME,
            EPOCH,
            state(partner),
        ]
        self._on_floats: ScalarFunction | None = None
        self._calls = 0

    def _evaluate(self, problem: Problem, values: list[float | FloatArray]) -> Sequence[float | FloatArray]:
        """A model that is solved again and again, as in a fit, repays being written out for floats."""
        self._calls += 1
        if problem.labels or problem.tables or self._calls <= 2:
            return Evaluator(self._rates, problem.tables)(dict(zip(self._leaves, values, strict=True)))
        if self._on_floats is None:
            self._on_floats = ScalarEvaluator(self._rates, self._leaves).bind({}, [])
        return self._on_floats(values)

    def forgotten_size(self, problem: Problem) -> Iterator[str]:
        """Set what one case does through this transition against how fast the case ends."""
        structure, (amounts, sizes, _) = problem.structure, problem.ode_start
        start = list(amounts[0].T) if problem.labels else amounts[0, 0].tolist()
        values = [problem.values[name] for name in self._names]
        values += [0.0 if i >= len(start) or i in structure.infected else start[i] for i in self._states]
        values += [sizes[0] if problem.labels else sizes.item(), problem.start, problem.start]
        without, with_one = (self._evaluate(problem, [*values, x]) for x in (0.0, 1.0))
        infections, *exits = map(operator.sub, with_one, without)
        if (infections > _ABSURD_R0 * sum(exits)) is False:
            return
        ends = np.maximum(sum(exits), 0)
        if not ends.any():
            # Where cases never end, the horizon must do for their length.
            ends = _ABSURD_R0 / max(problem.times[-1] - problem.start, 1)
        with np.errstate(all="ignore"):
            cases = float(np.nanmax(np.append(np.divide(infections, ends), 0)))
        if cases > _ABSURD_R0:
            name, case = structure.transitions[self.row], structure.compartments[self._partner]
            yield (
                f"One person in {case} would set off {name!r} about {float(f'{cases:.2g}'):,.0f} times. "
                f"Is a '/ N' missing from its rate? contact({case}) stands for {case} / N."
            )
