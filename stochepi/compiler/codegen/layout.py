"""Splitting a structure's expressions by how often each part must be computed.

Each node (or lane) has a row of *coefficients*:

    inputs    parameters, N0 and literal numbers: arguments, so that changing one never recompiles
    held      whatever does not involve the state and holds still between breakpoints
    smooth    the lower and upper bound, over the present window, of whatever moves continuously in t
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from operator import mul

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.compiler.codegen.contact_terms import MixingLayout
from stochepi.expressions import schedules
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.intervals import Interval
from stochepi.expressions.sharp_parts import jumps
from stochepi.expressions.tree import (
    EPOCH,
    ONE,
    SIZE0,
    ZERO,
    Expr,
    const,
    contact,
    leaf_masks,
    leaves,
    parameter,
    previous,
    rewrite,
    set_bits,
    state,
    walk,
)
from stochepi.problem import Structure
from stochepi.problem.agenda import Agenda
from stochepi.problem.structure import SCALE

_VARYING = frozenset({"state", "previous", "contact"})
_LONGEST_PRODUCT = 32
AGENDA_ROW = Expr("agenda row")


class Layout:
    def __init__(self, structure: Structure, whole_people: bool) -> None:
        self.structure, self.whole_people = structure, whole_people
        individuals = structure.kind == "individuals"
        totals = structure.guarded_rates if whole_people else structure.rates
        rates, written = structure.hazards if individuals else totals, structure.written_blocks
        trees = [*rates, *(x for block in written for x in block.formulas)]
        regrouped = dict(zip(trees, _regroup(trees), strict=True))
        self.rates = [regrouped[rate] for rate in rates]
        self.written_blocks = [block.rewritten(regrouped) for block in written]
        # Nothing else would notice that one of these has turned negative.
        self.written_scales = [scale for block in written for scale, _ in block.layers if scale is not ONE]
        # Inlining pays for small models; for large ones it multiplies the time to compile.
        self.inlining = "alwaysinline" if len(self.rates) <= 24 else "noinline"
        self.is_scaled = structure.coupled and structure.scale not in (ONE, parameter(SCALE))
        self.states = structure.width + len(structure.marked)
        # For each transition, the states that it changes and by how much.
        self.changes = list(structure.changes)
        for index, row in enumerate(structure.counted, len(structure.compartments)):
            self.changes[row] = self.changes[row] | {index: 1}
        self.touched, self.touched_by = _padded_rows(self.changes)
        self.channels = _channels(self.rates) if individuals else []
        self.agenda = agenda = Agenda(structure)
        self.steady = schedules.steady(
            [switch for switch in structure.switches if switch not in agenda.switches]
        )

        triggers = [event.when for event in structure.events]
        self.untimed_events = [index for index in range(len(triggers)) if index not in agenda.timed]
        # Those whose conditions a jump can change.
        self.watched_events = [index for index, when in enumerate(triggers) if "state" in when.kinds]
        self.mixing = mixing = MixingLayout(structure)
        bounded = [*self.rates, structure.scale, *mixing.weights, *mixing.scales, *self.written_scales]
        bounded += [share for block in self.written_blocks for share in block.shares]
        bounded += [part for _, _, part in self.channels]
        self.smooth = [node for node in _parts(bounded, _VARYING) if "time" in node.kinds]
        untimed = [triggers[index] for index in self.untimed_events]
        fixed = _parts([*bounded, *untimed, *structure.observed], _VARYING | {"time"})
        # A timed event's condition is worked out only when its date comes, from the time that is held first.
        self.held = [*[EPOCH] * bool(agenda), *(node for node in fixed if node.args)]
        settings = [expr for event in structure.events for expr in (*event.formulas, *event.rounded)]
        everything = [*bounded, *triggers, *structure.observed, *settings, *structure.switches]
        everything += [*structure.noise.values(), *mixing.fixed_sizes]
        self.inputs = [
            node
            for node in walk([*map(parameter, structure.settable), *everything])
            if node.op in ("parameter", "size0", "const") and node not in (ZERO, ONE)
        ]
        self.inputs += [AGENDA_ROW, Expr("dates done")] * bool(agenda) + mixing.size_cells
        # The inputs that are written in the model, and the places of those that a problem gives.
        self.numbers = np.array([node.value if node.op == "const" else 0.0 for node in self.inputs], float)
        self.parameters = {node.value: k for k, node in enumerate(self.inputs) if node.op == "parameter"}
        self.ranges: dict[Expr, Interval] = {
            node: (Expr("low", value=k), Expr("high", value=k)) for k, node in enumerate(self.smooth)
        }
        row = [*self.inputs, *self.held, *(end for ends in self.ranges.values() for end in ends)]
        self.slots = {node: index for index, node in enumerate(row)}
        # The array and the index at which a generated function finds each.
        self.places = {node: ("c", index) for node, index in self.slots.items()}
        self.places |= {contact(term): ("contact", k) for k, term in enumerate(structure.contacts)}
        self.places |= {previous(i): ("x", k) for k, i in enumerate(structure.marked, structure.width)}
        # Where a rate jumps as the state passes a threshold.
        self.steps = [node for node in jumps(self.rates) if not node.kinds & {"contact", "time"}]
        self.watched = leaves([*triggers, *self.steps], "state")

    @cached_property
    def change(self) -> FloatArray:
        """`changes` over (transition, state), which only a small model can afford."""
        change = np.zeros((len(self.rates), self.states))
        np.put_along_axis(change, self.touched, self.touched_by, axis=1)
        return change

    @cached_property
    def state_bits(self) -> dict[Expr, int]:
        """For `leaf_masks`: bit i stands for state i, and a contact term has those of its members."""
        masks = {own: sum(1 << i for i in own) for own in set(self.mixing.sources)}
        terms = zip(self.structure.contacts, self.mixing.sources, strict=True)
        return {state(i): 1 << i for i in range(self.states)} | {contact(k): masks[own] for k, own in terms}

    @cached_property
    def reads(self) -> list[frozenset[int]]:
        """The states that each rate reads, directly or through contact()."""
        masks = leaf_masks(self.rates, self.state_bits)
        members = {mask: frozenset(set_bits(mask)) for mask in {masks[rate] for rate in self.rates}}
        return [members[masks[rate]] for rate in self.rates]


def _padded_rows(changes: Sequence[Mapping[int, float]]) -> tuple[IntArray, FloatArray]:
    """Indices and amounts, over (row, entry). Short rows go on with other indices, and amounts of 0."""
    width = max(1, *map(len, changes))
    rows = [[*row, *(i for i in range(width) if i not in row)][:width] for row in changes]
    amounts = [[row.get(i, 0) for i in indices] for row, indices in zip(changes, rows, strict=True)]
    return np.array(rows), np.array(amounts, float)


def _parts(roots: Sequence[Expr], avoiding: frozenset[str]) -> list[Expr]:
    """The largest subtrees that have none of the leaves in `avoiding`."""

    def is_free(node: Expr) -> bool:
        return node.kinds.isdisjoint(avoiding)

    return [node for node in walk(roots, is_free) if is_free(node)]


def _regroup(rates: Iterable[Expr]) -> list[Expr]:
    """Reorder products so that the factors that rarely change are multiplied together, once."""

    def rule(node: Expr) -> Expr:
        if node.kinds.isdisjoint(_VARYING):
            return node
        if node.op == "pow" and node.args[1] in (const(2), const(3), const(4)):
            return reduce(mul, [node.args[0]] * int(node.args[1].value))
        if node.op == "div" and node.args[1] is SIZE0:
            # Dividing by an empty population gives 0, as 0/0 does.
            node = node.args[0] * Expr("inverse", (SIZE0,))
        if node.op != "mul":
            return node
        factors: list[Expr] = []
        pending = [node]
        while pending and len(factors) + len(pending) < _LONGEST_PRODUCT:
            factor = pending.pop()
            if factor.op == "mul" and not factor.kinds.isdisjoint(_VARYING):
                pending += reversed(factor.args)
            else:
                factors.append(factor)
        order = sorted(factors, key=lambda f: 2 if f.kinds & _VARYING else int("time" in f.kinds))
        return node if pending else reduce(mul, order)

    return rewrite(rates, rule)


def _channels(hazards: Sequence[Expr]) -> list[tuple[int, int, Expr]]:
    """Hazards as sums of channels: (transition, compartment contacted or -1, multiplier).

    A hazard that is not affine in its contacts gets the multiplier -1, which no sum of channels can have.
    """
    channels = []
    for transition, hazard in enumerate(hazards):
        offset, slopes = affine_parts(hazard, "contact") if is_affine(hazard, "contact") else (const(-1), {})
        parts = slopes if offset is ZERO and slopes else {-1: offset, **slopes}
        channels += [(transition, compartment, part) for compartment, part in parts.items()]
    return channels
