"""A structure as the kernel takes it: tapes, and lists of the registers that mean something to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.compiler.native.structs import Fields
from stochepi.expressions import schedules
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import (
    COMPARISONS,
    EPOCH,
    SIZE0,
    TIME,
    ZERO,
    Expr,
    apply,
    parameter,
    previous,
    state,
    substitute,
    walk,
)
from stochepi.meanfield.conservation import conserved_sums
from stochepi.meanfield.margins import ROUNDING, magnitude, state_tests
from stochepi.meanfield.runge_kutta import expressions as trees
from stochepi.meanfield.runge_kutta.job import LANES, EventCell, Tape
from stochepi.meanfield.runge_kutta.tapes import Tapes
from stochepi.meanfield.step_limits import forcings
from stochepi.model.events import Event
from stochepi.model.vanishing_rates import provably_vanishes
from stochepi.problem import Structure
from stochepi.problem.structure import OUTFLOW

_UNTIL = Expr("until")


def _beside(quantity: int) -> tuple[Expr, Expr]:
    """The levels below and above a quantity, which the kernel sets."""
    return Expr("below", value=quantity), Expr("above", value=quantity)


class Program:
    """Registers are numbered as for one node, until `fields` gives them to the kernel."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        columns = [name for event in structure.events for name in event.columns.values()]
        names = [*structure.settable, *columns, *structure.free, *[OUTFLOW] * bool(structure.migrants)]
        self.inputs = list(dict.fromkeys(names))
        supplied = [trees.OWN_EXPOSURE, trees.LARGEST_SCALE] * (structure.kind != "mixed")
        padding = [Expr("padding", value=k) for k in range(LANES - 1)]
        own = [*padding, TIME, EPOCH, _UNTIL, trees.ACTING, SIZE0]
        self.first_input = structure.width + len(own)
        self._input_count = len(self.inputs) + len(supplied)
        self.tapes = Tapes(
            [*map(state, range(structure.width)), *own, *map(parameter, self.inputs), *supplied]
        )

        self._settable = set(map(parameter, [*structure.settable, *columns]))
        # For each quantity: its levels, with the event whose condition holds each, or -1.
        self._levels: dict[Expr, list[tuple[Expr, int]]] = {EPOCH: []}
        self._unlevelled: list[int] = []
        # The switches that are the rows of tables.
        self.lookups = [switch for switch in structure.switches if switch.op == "row" and TIME in switch.args]
        rates, tests = trees.while_occupied(structure.rates)
        rates, margins = trees.without_kinks(rates)
        conditions = [self._tested(event, event.when) for event in structure.events]
        divisors = trees.doubtful_divisors([*margins, *state_tests(conditions)])
        self._instants = [trees.passed_instant(condition, k) for k, condition in enumerate(conditions)]
        # A test that fails shows as a negative rate. So does a divisor or a scale that has passed zero.
        self._write_rates([*rates, *(test - 1 for test in tests), *divisors, *structure.layer_scales])
        self._write_outputs()
        self._write_margins([*margins, *self._sort_conditions()])
        self._write_forcings()
        self._write_switches()
        self._write_levels()
        assert self.tapes.count == len(Tape)
        self._events = [self._write_event(k, event) for k, event in enumerate(structure.events)]

    @staticmethod
    def supports(structure: Structure) -> bool:
        """No rate jumps with the state, and whatever is sharp in a rate or a condition can be watched."""
        if structure.kind == "individuals":
            return False
        # A source that is not used up never goes below zero, which is how the kernel knows of an empty one.
        rows = zip(structure.rates, structure.sources, structure.changes, strict=True)
        catalysts = [(rate, i) for rate, sources, change in rows for i in sources if change.get(i, 0) >= 0]
        return (
            all(provably_vanishes(rate, index, 1) for rate, index in catalysts)
            and trees.are_plain_rates(trees.while_occupied(structure.rates)[0])
            and all(trees.is_plain_condition(event.when) for event in structure.events)
        )

    @staticmethod
    def fewest_registers(structure: Structure) -> int:
        """Roughly, without writing the tapes."""
        return structure.width + structure.operations + sum(x.size**2 for x in structure.mixing.blocks)

    def _write_rates(self, rates: list[Expr]) -> None:
        structure, scale = self.structure, self.structure.scale
        flows = [(i, row, x) for row, change in enumerate(structure.changes) for i, x in change.items()]
        flows += [(place, row, 1) for place, row in enumerate(structure.counted, len(structure.compartments))]
        for index in structure.migrants:
            flows.append((index, len(rates), 1))
            rates.append(scale * trees.mix(trees.EXPOSURE, state(index)))
        if structure.kind != "mixed":
            rates.append(apply("select", apply("le", scale, trees.LARGEST_SCALE), scale, -1))
        # What changes nothing is a flow of weight 0, so that it is checked as the others are.
        flows += [(0, row, 0) for row in sorted(set(range(len(rates))) - {row for _, row, _ in flows})]
        rates = trees.with_factors_gathered(trees.with_contacts(structure, rates))

        def is_held(node: Expr) -> bool:
            return node.kinds.isdisjoint(trees.MOVING)

        still = self.tapes.add(filter(is_held, walk(rates, is_held)))
        registers = self.tapes.add(rates, still)
        self.rate_registers, self._operations = len(registers), len(registers) - len(still)
        self._flows = np.array([(i, registers[rates[row]], weight) for i, row, weight in flows]).reshape(
            -1, 3
        )

    def _write_outputs(self) -> None:
        structure = self.structure
        # Interpolation can make a count that has stopped rising dip by a rounding error.
        earlier = {previous(i): apply("min", previous(i), state(i)) for i in structure.marked}
        outputs = substitute(trees.with_contacts(structure, structure.observed), earlier | {EPOCH: TIME})
        registers = self.tapes.add(outputs, stores={previous(i): state(i) for i in structure.marked})
        self._recorded = [registers[output] for output in outputs]
        self._marked = [(i, self.tapes.register(previous(i))) for i in structure.marked]

    def _tested(self, event: Event, expr: Expr) -> Expr:
        return expr if event.by_node or self.structure.kind == "mixed" else trees.on_totals(expr)

    def _as_level(self, test: Expr) -> tuple[Expr, Expr] | None:
        """The two sides of a comparison of time or the state with what never changes, in that order."""
        for quantity, level in (test.args, test.args[::-1]) if test.op in COMPARISONS else ():
            is_fixed = level.kinds <= {"const", "parameter", "size0"} and self._settable.isdisjoint(
                walk([level])
            )
            if is_fixed and (quantity in (TIME, EPOCH) or "state" in quantity.kinds):
                return EPOCH if quantity is TIME else quantity, level
        return None

    def _sort_conditions(self) -> list[Expr]:
        """Note the levels in the events' conditions, and return the margins that must be watched."""
        margins = []
        for index, event in enumerate(self.structure.events):
            condition = self._tested(event, event.when)
            levelled = set()
            for test in [*state_tests([condition]), *(x for x in walk([condition]) if EPOCH in x.args)]:
                if sides := self._as_level(test):
                    self._levels.setdefault(sides[0], []).append((sides[1], index))
                    levelled.add(test)
                elif "state" in test.kinds and test.op in COMPARISONS:
                    margins.append(test.args[1] - test.args[0])
            rest = walk([condition], levelled.__contains__)
            if event.table is None and any(x.op in ("state", "epoch") or x in self._settable for x in rest):
                self._unlevelled.append(index)
        watched = [(k, quantity) for k, quantity in enumerate(self._levels) if quantity is not EPOCH]
        return [*margins, *(quantity - level for k, quantity in watched for level in _beside(k))]

    def _write_switches(self) -> None:
        searched, lookups, levels = [], set(self.lookups), {level for level, _ in self._levels[EPOCH]}
        for switch in self.structure.switches:
            if (sides := self._as_level(switch)) is None:
                searched += [switch] * (switch not in lookups)
            elif sides[1] not in levels:
                self._levels[EPOCH].append((sides[1], -1))
        steady = schedules.steady(schedules.with_inner(searched, self.structure.switches))
        self._steady = self.tapes.add([steady] * bool(searched)).get(steady, -1)

    def _write_levels(self) -> None:
        # This tape starts each point, so it also clears the signs that the last point left.
        cleared = {last: ZERO for _, signs in self._instants for last in signs}
        registers = self.tapes.add((x for levels in self._levels.values() for x, _ in levels), stores=cleared)
        self._level_rows = [
            [(registers[x], event) for x, event in levels] for levels in self._levels.values()
        ]
        self._quantities = self._write_rows((x, *_beside(k)) for k, x in enumerate(self._levels))

    def _write_margins(self, margins: list[Expr]) -> None:
        pairs = [(margin, magnitude(margin) * ROUNDING) for margin in dict.fromkeys(margins)]
        self._margins = self._write_rows((*pair, trees.sign(k)) for k, pair in enumerate(pairs))

    def _write_forcings(self) -> None:
        structure = self.structure
        found = forcings([*structure.rates, structure.scale, *structure.mixing.formulas])
        ends = bounds(found, {TIME: (TIME, _UNTIL)})
        self._forcings = self._write_rows((forcing, *pair) for forcing, pair in zip(found, ends, strict=True))

    def _write_rows(self, rows: Iterable[tuple[Expr, ...]]) -> list[tuple[int, ...]]:
        rows = list(rows)
        registers = self.tapes.add(expr for row in rows for expr in row)
        return [tuple(registers[expr] for expr in row) for row in rows]

    def _write_event(self, index: int, event: Event) -> list[int]:
        tapes, condition = self.tapes, self._tested(event, event.when)
        stores, valid = trees.effect(self.structure, event)
        columns = [tapes.register(parameter(name)) for name in event.columns.values()]
        instant, signs = self._instants[index]
        cells = {
            EventCell.TEST: tapes.count,
            EventCell.HOLDS: (tested := tapes.add([condition, instant], stores=signs))[condition],
            EventCell.INSTANT: tested[instant],
            EventCell.EFFECT: tapes.count,
            EventCell.VALID: tapes.add([valid], stores=stores)[valid],
            EventCell.ONCE: event.once,
            EventCell.STOPS: event.stop,
            EventCell.BY_NODE: event.by_node,
            EventCell.FIRST_COLUMN: min(columns, default=0),
            EventCell.COLUMNS: len(columns),
        }
        return [cells[cell] for cell in EventCell]

    @cached_property
    def conserved(self) -> FloatArray:
        return conserved_sums(self.structure)

    def work(self, nodes: int) -> int:
        """Roughly, the operations in one evaluation of the derivative."""
        return max(3 * len(self._flows), self._operations) * nodes

    def fields(self, nodes: int) -> Fields:
        structure, node = self.structure, np.arange(nodes)

        def each_node(rows: list[tuple[int, ...]]) -> IntArray:
            return np.array(rows, np.int64)[:, None] * nodes + node[:, None] if rows else node[:0]

        size, registers = structure.width * nodes, self.tapes.leaves
        targets, sources = ((column[:, None] * nodes + node).ravel() for column in self._flows.T[:2])
        order = targets.argsort(kind="stable")
        events = np.array(self._events, np.int64).reshape(-1, len(EventCell))
        events[:, [EventCell.HOLDS, EventCell.INSTANT, EventCell.VALID, EventCell.FIRST_COLUMN]] *= nodes
        levels = [
            (cell * nodes + k, event)
            for rows in self._level_rows
            for k in range(nodes)
            for cell, event in rows
        ]
        cells: Mapping[str, int] = {
            "time_cells": registers[TIME],
            "epoch_cells": registers[EPOCH],
            "until_cells": registers[_UNTIL],
            "acting": registers[trees.ACTING],
            "size_cells": registers[SIZE0],
            "steady": self._steady,
            "first_input": self.first_input,
            "input_count": self._input_count,
            "settable": len(structure.settable),
            "marked": len(self._marked),
            "margins": len(self._margins),
            "forcings": len(self._forcings),
            "quantities": len(self._quantities),
        }
        return {
            **self.tapes.fields(nodes),
            **{name: value * nodes for name, value in cells.items()},
            "nodes": nodes,
            "size": size,
            "padded": -(-size // LANES) * LANES,
            "flow_rows": targets[order].searchsorted(np.arange(size + 1)),
            "flow_cells": sources[order],
            "flow_weights": self._flows[:, 2].repeat(nodes)[order],
            "recorded": len(self._recorded),
            "recorded_cells": np.array(self._recorded) * nodes,
            "marked_cells": each_node(list(self._marked)),
            "margin_cells": each_node(self._margins),
            "forcing_cells": each_node(self._forcings),
            "events": events,
            "event_count": len(events),
            "unlevelled": len(self._unlevelled),
            "unlevelled_events": np.array(self._unlevelled),
            "quantity_cells": each_node(self._quantities),
            "level_rows": np.append(0, np.repeat([*map(len, self._level_rows)], nodes).cumsum()),
            "level_cells": np.array([cell for cell, _ in levels]),
            "level_events": np.array([event for _, event in levels]),
        }
