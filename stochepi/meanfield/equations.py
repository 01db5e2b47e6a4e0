"""A structure's expressions, rewritten for continuous amounts. Derived once for each structure."""

from __future__ import annotations

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from deterministic.system import Array, Indices, Mask
from stochepi.expressions.algebra import Slopes, derivatives, per_capita
from stochepi.expressions.operations import RISING_FROM_0
from stochepi.expressions.scalar import InArray, ScalarEvaluator
from stochepi.expressions.sharp_parts import sharp_parts
from stochepi.expressions.tree import (
    TIME,
    ZERO,
    Expr,
    apply,
    leaf_masks,
    leaves,
    rewrite,
    set_bits,
    state,
    substitute,
    total,
    walk,
)
from stochepi.meanfield.conservation import conserved_sums
from stochepi.meanfield.emptying import is_flat, stopping
from stochepi.meanfield.margins import magnitude
from stochepi.meanfield.modes import Modes
from stochepi.meanfield.step_limits import forcings
from stochepi.problem import Structure

Form = Literal["literal", "switching", "stepped", "held"]


def held(index: int) -> Expr:
    return Expr("held", value=index)


class Gradient(NamedTuple):
    """The slopes of the margins: each one's by time, then an entry for each variable that it reads."""

    slopes: list[Expr]
    variables: Indices  # of the entries
    summing: Array  # over (margin, entry)


class Equations:
    """The rates in one of four forms.

    - "literal": as written.
    - "switching": each comparison on the state becomes a mode. Mode k is 1 while `margins[k]` is above zero,
      and the solver holds it still until it has located the crossing. A flow stops when its source is empty.
    - "stepped": the same, and each floor of the state has a mode too. That costs a restart at every jump, so
      it is for rates that cannot be solved without.
    - "held": within a population size, such as N, infected compartment i is read as `held(i)`. Infection can
      then be made rare without shrinking the population.
    """

    def __init__(self, structure: Structure, form: Form) -> None:
        self.structure, self.form, self.is_switching = structure, form, form in ("switching", "stepped")
        # Migration has flows of its own, one for each link.
        count = len(structure.resolution.transitions)
        self.compartments = len(structure.compartments)
        counting = np.zeros((len(structure.counted), count))
        counting[range(len(counting)), structure.counted] = 1
        self.change = np.vstack([structure.change[:count].T, counting])
        self.sources = structure.needs[:count].argmax(axis=1)

        self._modes: dict[tuple[Expr, Expr], Expr] = {}
        # The modes that only say whether a member of a pool is empty.
        self.members: list[int] = []
        rates = structure.rates[:count]
        if self.is_switching:
            modes = Modes(rates, floors=form == "stepped")
            rows = zip(modes.switched(rates), structure.needs, structure.change, strict=False)
            written = len(modes.sides)
            rates, self._modes = [stopping(*row, modes) for row in rows], modes.sides
            self.members = [k for k, (low, _) in enumerate(modes.sides) if k >= written and low is ZERO]
        elif form == "held":
            rates = _holding_sizes(rates, structure.infected)
        self.margins = [high - low for low, high in self._modes]
        # Before the guards below, whose kinks hide nothing.
        self.bare_rates = rates
        self.rates = [
            _whole(rate, needs) for rate, needs in zip(rewrite(rates, _real), structure.needs, strict=False)
        ]
        # On a contact network these are for one person; elsewhere they are the rates.
        self.flows = self.rates
        if structure.kind == "individuals":
            self.flows = [per_capita(r, int(i)) for r, i in zip(self.rates, self.sources, strict=True)]

    @classmethod
    def of(cls, structure: Structure, form: Form) -> Equations:
        known = vars(structure).setdefault("_mean_field", {})
        if form not in known:
            known[form] = cls(structure, form)
        found: Equations = known[form]
        return found

    @cached_property
    def conserved(self) -> Array:
        """The weights, over (sum, compartment), of the sums that no transition changes."""
        return conserved_sums(self.structure)

    @cached_property
    def flat_flows(self) -> list[tuple[int, list[int]]]:
        """Each source with its transitions that go on until it is empty. One that they feed comes again."""
        found: dict[int, list[int]] = {}
        for row, (rate, source) in enumerate(zip(self.bare_rates, self.sources.tolist(), strict=True)):
            if "mode" in rate.kinds and "contact" not in rate.kinds and is_flat(rate, source):
                found.setdefault(source, []).append(row)
        rows = [row for each in found.values() for row in each]
        fed = [(source, each) for source, each in found.items() if (self.change[source, rows] > 0).any()]
        return [*found.items(), *fed]

    @cached_property
    def is_gentle(self) -> bool:
        """Whether there is certainly nothing brief, in the state, for a step to pass over."""
        return not self.structure.events and not self.margins and not sharp_parts(self.bare_rates)

    @cached_property
    def sizes(self) -> list[Expr]:
        return list(map(magnitude, self.margins))

    @cached_property
    def is_stepped(self) -> Mask:
        """For each margin, whether it may jump, or stay at zero."""
        return np.array([bool(sharp_parts([margin])) or "mode" in margin.kinds for margin in self.margins])

    @cached_property
    def gradient(self) -> Gradient:
        entries = [(k, i) for k, margin in enumerate(self.margins) for i in leaves([margin], "state")]
        by_state = [derivatives([self.margins[k]], state(i))[0] for k, i in entries]
        owners, variables = np.array(entries, np.intp).reshape(-1, 2).T
        summing = np.equal.outer(np.arange(len(self.margins)), owners) * 1.0
        return Gradient([*derivatives(self.margins, TIME), *by_state], variables, summing)

    @cached_property
    def pins(self) -> dict[int, tuple[int, Expr]]:
        """For each mode that compares one compartment with a level that holds still: those two."""
        return {
            switch.value: (a.value, b)
            for pair, switch in self._modes.items()
            for a, b in (pair, pair[::-1])
            if a.op == "state" and not b.kinds & {"state", "time", "mode"}
        }

    @cached_property
    def slopes(self) -> list[tuple[int, Expr, Expr]]:
        """(transition, leaf, derivative) for each state or contact on which a flow depends."""
        variables = [Expr(kind, value=i) for kind in ("state", "contact") for i in leaves(self.flows, kind)]
        masks = leaf_masks(self.flows, {leaf: 1 << k for k, leaf in enumerate(variables)})
        readers: list[list[int]] = [[] for _ in variables]
        for row, flow in enumerate(self.flows):
            for k in set_bits(masks[flow]):
                readers[k].append(row)
        by_state = Slopes(self.flows, self.structure.width)

        def of(rows: list[int], leaf: Expr) -> list[Expr]:
            flows = [self.flows[row] for row in rows]
            return (
                [by_state(x, leaf.value) for x in flows] if leaf.op == "state" else derivatives(flows, leaf)
            )

        return [
            (row, leaf, slope)
            for leaf, rows in zip(variables, readers, strict=True)
            for row, slope in zip(rows, of(rows, leaf), strict=True)
            if slope is not ZERO
        ]

    @cached_property
    def forcings(self) -> list[Expr]:
        return forcings([*self.rates, self.structure.scale, *self.structure.mixing.formulas])

    def _on_floats(self, roots: list[Expr]) -> ScalarEvaluator:
        """As a function of (time, state, modes)."""
        amounts = InArray([state(index) for index in range(self.structure.width)])
        return ScalarEvaluator(roots, TIME, amounts, list(self._modes.values()))

    @cached_property
    def derivative_on_floats(self) -> ScalarEvaluator:
        sums = [total(self.rates[j] * row[j] for j in np.flatnonzero(row > 0)) for row in self.change]
        losses = [total(self.rates[j] * -row[j] for j in np.flatnonzero(row < 0)) for row in self.change]
        return self._on_floats([gain - loss for gain, loss in zip(sums, losses, strict=True)])

    @cached_property
    def rate_on_floats(self) -> ScalarEvaluator:
        return self._on_floats(self.rates)

    @cached_property
    def slope_on_floats(self) -> ScalarEvaluator:
        return self._on_floats([slope for _, _, slope in self.slopes])


def _holding_sizes(rates: list[Expr], infected: list[int]) -> list[Expr]:
    """A population size is a plain sum of compartments, some of them not infected."""
    stand_ins = {state(index): held(index) for index in infected}
    is_size: dict[Expr, bool] = {}
    for node in walk(rates):
        if node.op == "state":
            is_size[node] = node not in stand_ins
        elif node.op == "add" and all(arg in is_size for arg in node.args):
            is_size[node] = any(is_size[arg] for arg in node.args)
    sizes = [node for node, verdict in is_size.items() if verdict]
    return substitute(rates, dict(zip(sizes, substitute(sizes, stand_ins), strict=True)))


def _real(node: Expr) -> Expr:
    """Keep an amount that rounding has taken just below zero out of roots and logarithms."""
    whole_power = node.op == "pow" and node.args[1].op == "const" and node.args[1].value.is_integer()
    if node.op not in (*RISING_FROM_0, "pow") or whole_power:
        return node
    amounts = [leaf for leaf in walk(node.args[:1]) if leaf.op in ("state", "contact")]
    base = substitute(node.args[:1], {leaf: apply("max", leaf, 0) for leaf in amounts})
    return apply(node.op, *base, *node.args[1:])


def _whole(rate: Expr, needs: NDArray[np.int32]) -> Expr:
    """A rate such as P * (P - 1) dips below zero between the whole counts at which it cannot fire."""
    for index in np.flatnonzero(needs > 1).tolist():
        rate = apply("select", apply("lt", state(index), needs[index]), apply("max", rate, 0), rate)
    return rate
