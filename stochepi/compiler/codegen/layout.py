"""Splitting a structure's expressions by how often each part must be computed.

Each node (or lane) has a row of *coefficients*:

    inputs    parameters, N0 and literal numbers: arguments, so that changing one never recompiles
    held      whatever does not involve the state and holds still between breakpoints
    smooth    the lower and upper bound, over the present window, of whatever moves continuously in t
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul

import numpy as np

from stochepi.expressions import schedules
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.intervals import Interval
from stochepi.expressions.sharp_parts import jumps
from stochepi.expressions.tree import ONE, SIZE0, ZERO, Expr, const, leaves, parameter, rewrite, walk
from stochepi.problem import Structure
from stochepi.problem.structure import SCALE

_VARYING = frozenset({"state", "previous", "contact"})
_LONGEST_PRODUCT = 32


class Layout:
    def __init__(self, structure: Structure, whole_people: bool) -> None:
        self.structure, self.whole_people = structure, whole_people
        individuals = structure.kind == "individuals"
        totals = structure.guarded_rates if whole_people else structure.rates
        self.rates = _regroup(structure.hazards if individuals else totals)
        # Inlining pays for small models; for large ones it multiplies the time to compile.
        self.inlining = "alwaysinline" if len(self.rates) <= 24 else "noinline"
        self.is_scaled = structure.coupled and structure.scale not in (ONE, parameter(SCALE))
        self.states = structure.width + len(structure.marked)
        self.change = np.zeros((len(self.rates), self.states))
        self.change[:, : len(structure.compartments)] = structure.change
        self.change[structure.counted, range(len(structure.compartments), structure.width)] = 1
        # For each transition, the states that it changes, padded with others to a common length.
        width = max(1, int((self.change != 0).sum(axis=1).max()))
        self.touched = np.argsort(self.change == 0, axis=1, kind="stable")[:, :width].copy()
        self.channels = _channels(self.rates) if individuals else []
        self.steady = schedules.steady(structure.switches)

        triggers = [event.when for event in structure.events]
        self.weights = [structure.contact_term(term)[1] for term in structure.contacts]
        bounded = [*self.rates, structure.scale, *self.weights, *(part for _, _, part in self.channels)]
        self.smooth = [node for node in _parts(bounded, _VARYING) if "time" in node.kinds]
        fixed = _parts([*bounded, *triggers, *structure.observed], _VARYING | {"time"})
        self.held = [node for node in fixed if node.args]
        settings = [expr for event in structure.events for expr in event.formulas]
        everything = [*bounded, *triggers, *structure.observed, *settings, *structure.switches]
        everything += structure.noise.values()
        self.inputs = [
            node
            for node in walk([*map(parameter, structure.settable), *everything])
            if node.op in ("parameter", "size0", "const") and node not in (ZERO, ONE)
        ]
        self.ranges: dict[Expr, Interval] = {
            node: (Expr("low", value=k), Expr("high", value=k)) for k, node in enumerate(self.smooth)
        }
        row = [*self.inputs, *self.held, *(end for ends in self.ranges.values() for end in ends)]
        self.slots = {node: index for index, node in enumerate(row)}
        # The states that each rate reads.
        self.reads = [sorted(structure.states_read([rate])) for rate in self.rates]
        # Where a rate jumps as the state passes a threshold.
        self.steps = [node for node in jumps(self.rates) if not node.kinds & {"contact", "time"}]
        self.watched = leaves([*triggers, *self.steps], "state")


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
