"""The exact engine for a large model in one well-mixed population. `large_nodes` extends it."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields, fields_of
from stochepi.engines.large_model.functions import define_graph_functions, define_vector_functions
from stochepi.engines.large_model.graph import Graph
from stochepi.engines.large_model.job import BLOCK, CHILDREN, COUNTERS, MOST_UNITS, STREAMS, LargeModelJob
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.engines.shared.dense_product import rounded_up
from stochepi.expressions.sharp_parts import jumps
from stochepi.expressions.tree import Expr, state, total
from stochepi.problem import Problem

# Beyond this many operations on the state, a jump in SIMD lanes costs more than one here.
_MOST_IN_LANES = 230
_FEW_EVENTS = 16
# What a condition on the state may cost here, in those operations.
_WATCHING = 20
# Over the tolerance: the count below which leaping takes rare transitions jump by jump.
_FEW_PEOPLE = 3
# Of a count's interval. A candidate that a sum's bounds leave undecided is the dearest to settle.
_WIDTH, _WIDTH_IN_SUM, _WIDTH_IN_CONTACT = 1.3, 0.6, 1.0
_graphs: WeakKeyDictionary[Layout, Graph] = WeakKeyDictionary()


def is_large(problem: Problem) -> bool:
    """Whether this engine is faster than the lanes, which also copy every event's cells at every stop."""
    structure = problem.structure
    watched = sum("state" in event.when.kinds for event in structure.events)
    timed = len(structure.events) - watched
    if timed > _FEW_EVENTS * (1 + watched // 4) and timed**2 > problem.ode_start.sizes[0, 0]:
        return True
    # Near a threshold no interval settles anything, so each jump pays for all that reads the count.
    most = _MOST_IN_LANES * (3 if jumps(structure.rates) else 1) + _WATCHING * watched
    return 2 * len(structure.rates) + structure.operations > most


def beats_leaping(problem: Problem, tolerance: float) -> bool:
    """Whether counts must stay so small that leaping would go jump by jump, paying for every rate at each.

    Leaping still gains where people switch back and forth, which it can average over.
    """
    structure = problem.structure
    if structure.kind != "mixed" or 2 * len(structure.rates) <= _MOST_IN_LANES or not structure.size_is_fixed:
        return False
    changes = {tuple(change.items()) for change in structure.changes}
    return (
        len(structure.hosts) == len(structure.compartments)
        and not any(tuple((index, -amount) for index, amount in change) in changes for change in changes)
        and problem.ode_start.sizes[0, 0] <= _FEW_PEOPLE / tolerance * len(structure.rates)
    )


class LargeModelEngine(CompiledEngine):
    kernel_module = "stochepi.engines.large_model.kernel"
    job = LargeModelJob
    calls_rate_bounds = False

    def define_more(self, module: Module, layout: Layout) -> None:
        super().define_more(module, layout)
        graph = graph_of(layout)
        module.constant("LEVELS", _levels(len(graph.rates)))
        define_graph_functions(module, layout, graph)
        define_vector_functions(module)

    def structural_fields(self, layout: Layout) -> Fields:
        graph = graph_of(layout)
        own, kinds = _graph_fields(graph) | _change_fields(graph), fields_of(self.job)
        # Converted once, rather than at every call.
        own |= {name: x.astype(kinds[name]) for name, x in own.items() if isinstance(x, np.ndarray)}
        return super().structural_fields(layout) | own

    def problem_fields(self, layout: Layout) -> Fields:
        fields = super().problem_fields(layout) | row_cells(layout)
        fields |= _tree_fields(self.problem.nodes * len(layout.rates))
        if layout.smooth:
            # A window costs a visit to every formula, and a wide one leaves more candidates undecided.
            people = (1 + self.problem.ode_start.sizes[0].mean()) / len(layout.rates)
            fields["slack"] = min(max(1.5 / np.sqrt(people), 0.01), self.slack)
        return fields


def graph_of(layout: Layout) -> Graph:
    return _graphs.get(layout) or _graphs.setdefault(layout, Graph(layout, _counted(layout)))


def _counted(layout: Layout) -> list[Expr]:
    """What contact() counts in a node, as far as a jump can change it."""
    mixing = layout.structure.mixing
    people = [total(weight * state(index) for index, weight in met.members) for met in mixing.met]
    groups = mixing.groups if people and not mixing.sizes_are_fixed else ()
    return [*people, *(total(map(state, group.hosts)) for group in groups)]


def _levels(leaves: int) -> int:
    return next(levels for levels in range(1, 8) if CHILDREN**levels >= leaves)


def _tree_fields(leaves: int) -> Fields:
    levels = _levels(leaves)
    # Rounding up wastes at most a unit for each leaf.
    first_leaf, least = sum(CHILDREN**level for level in range(levels)), max(2**18, 8 * leaves)
    return {
        "levels": levels,
        "first_leaf": first_leaf,
        "tree": rounded_up(first_leaf + leaves, CHILDREN),
        "least_units": least,
        "usual_units": math.sqrt(least * MOST_UNITS),
    }


def row_cells(layout: Layout) -> dict[str, int]:
    """The working space that each node has to itself."""
    graph = graph_of(layout)
    count, transitions = len(graph.inputs), len(graph.rates)
    return {
        "own": 2,
        "x": graph.counts,
        "c": len(layout.slots),
        "limits": 2 * graph.counts,
        "rooms": 2 * count,
        "hazards": 2 * transitions,
        **dict.fromkeys(("term_weights", "sum_weights"), len(graph.weights)),
        **dict.fromkeys(("below", "above", "peaks", "is_pinned"), count),
        **dict.fromkeys(("is_doubted", "doubts"), count + transitions),
        **dict.fromkeys(("ceilings", "leaves"), transitions),
    }


def _starts(rows: Iterable[Sequence[object]]) -> IntArray:
    return np.cumsum([0, *map(len, rows)])


def _by_quantity(quantities: Sequence[int] | IntArray, count: int) -> tuple[IntArray, IntArray]:
    """The starts of each quantity's entries, and the positions of those entries."""
    order = np.argsort(quantities, kind="stable")
    return np.searchsorted(np.asarray(quantities)[order], np.arange(count + 1)), order


def _widths(graph: Graph) -> FloatArray:
    widths = np.full(len(graph.inputs), _WIDTH)
    terms = {term for inputs in graph.inputs[: graph.first_formula] for term in inputs}
    widths[[*terms, *(read for term in terms for read in graph.inputs[term])]] = _WIDTH_IN_SUM
    widths[[*graph.counted, *(read for counted in graph.counted for read in graph.inputs[counted])]] = (
        _WIDTH_IN_CONTACT
    )
    widths[~np.isin(np.arange(len(widths)), [cell for change in graph.changes for cell in change])] = 0
    return widths


def _graph_fields(graph: Graph) -> Fields:
    count, terms, transitions = len(graph.inputs), len(graph.weights), len(graph.rates)
    read = np.fromiter(chain.from_iterable(graph.inputs), int)
    readers = np.repeat(np.arange(count), [len(inputs) for inputs in graph.inputs])
    sums_start, sum_terms = _by_quantity(read[:terms], count)
    formulas_start, formula_inputs = _by_quantity(read[terms:], count)
    users_start, uses = _by_quantity([*graph.count_of, *graph.hazard_of], count)
    is_read = (np.diff(sums_start + formulas_start + users_start) > 0) | np.isin(
        np.arange(count), graph.counted
    )
    return {
        "inputs_start": _starts(graph.inputs),
        "input_quantities": read,
        "formulas_start": formulas_start,
        "formulas": readers[terms:][formula_inputs],
        "sums_start": sums_start,
        "sums": readers[sum_terms],
        "sum_terms": sum_terms,
        "users_start": users_start,
        "users": uses % transitions,
        "widths": np.where(is_read, _widths(graph), np.inf),
        "is_condition": np.isin(np.arange(count), graph.conditions),
        "hazard_of": np.array(graph.hazard_of, int),
        "queue": count + 1,
        "is_queued": count,
        "height": 1,
        "counters": COUNTERS,
        "streams": 4 * STREAMS,
        **dict.fromkeys(("units", "pair"), 2),
        **dict.fromkeys(("shares", "waits"), BLOCK + 1),
    }


def _change_fields(graph: Graph) -> Fields:
    changes, changed = [list(row.items()) for row in graph.changes], graph.changed
    first = np.array([(row + [(graph.counts - 1, 0)] * changed)[:changed] for row in changes])
    more = [row[changed:] for row in changes]
    return {
        "cells": np.column_stack([graph.count_of, first[..., 0]]),
        "cell_changes": first[..., 1],
        "more_start": _starts(more),
        "more_cells": np.array([cell for row in more for cell, _ in row], int),
        "more_changes": np.array([amount for row in more for _, amount in row], float),
    }
