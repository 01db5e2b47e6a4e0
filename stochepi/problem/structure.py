"""The shape of a problem: everything but its numbers. One compiled kernel serves one structure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions import schedules
from stochepi.expressions.algebra import per_capita
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import (
    ONE,
    SIZE0,
    ZERO,
    Expr,
    apply,
    contact,
    leaf_masks,
    leaves,
    parameter,
    previous,
    rewrite,
    state,
    substitute,
    total,
    walk,
)
from stochepi.model import Model
from stochepi.model.events import Event
from stochepi.model.expansion import Definition
from stochepi.model.label_shares import repeated_message
from stochepi.model.mixing_terms import FIRST_MIXED, Group, MixedTerms
from stochepi.model.resolution import NODE_SHARE, Resolution, differs_by_node
from stochepi.model.strata import Dims
from stochepi.model.vanishing_rates import provably_vanishes
from stochepi.problem.mixing import (
    Mixing,
    WrittenBlock,
    along_links,
    formulas_of,
    make_mixing,
    within_one_node,
)
from stochepi.problem.recording import SEEDED, Column, declared_name, incidence_of, recorded_names
from stochepi.problem.suitability import check_population

# Parameters that a population supplies. The spaces keep them apart from any name a user can declare.
SCALE = "coupling scale"
OUTFLOW = "migration outflow"
_STRUCTURES_KEPT = 64


class Shape(NamedTuple):
    """What, beside the model, decides a structure."""

    kind: str  # "mixed", "individuals", or a metapopulation's coupling
    # The parameters that become, or cease to be, free.
    definitions: tuple[tuple[str, Definition], ...]
    by_node: frozenset[str]
    immobile: tuple[str, ...]
    record: tuple[str, ...] | None
    # Where runs are carried on: the parameters that earlier events may have set, and whether N has left N0.
    carried: tuple[str, ...] = ()
    size_has_moved: bool = False


class Structure:
    """A model's expressions for one kind of population, over these leaves:

    - `state(i)` and SIZE0: a node's own count and starting size (totals, on a contact network). The
      compartments are followed by the running count of each transition in `counted`;
    - `previous(i)` for each state in `marked`: its value at the last output time. Only `observed` reads it;
    - `contact(i)` for each of `contacts`: only where `coupled`; elsewhere it is written out in the state;
    - `parameter(name)` for each name in `free`;
    - TIME, and EPOCH for whatever holds still between breakpoints. Bind both to t for a value at t.

    With strata, compartments, transitions and parameters are cells, such as `I[old]`. Only `recorded` holds
    declared names: `dims` has the strata of each, and `columns` places each tree of `observed` among them.

    `rates`, `changes` and `sources` have a row for each transition. Under migration these are followed by a
    row for each compartment in `migrants`: the rate at which it leaves a node, wherever it goes. `change`
    and `needs` are the last two as dense arrays, which are made only when asked for.
    """

    def __init__(self, model: Model, shape: Shape) -> None:
        self.model, self.shape, self.kind = model, shape, shape.kind
        self.coupled = self.kind in ("contact", "commuting", "individuals")
        self.tracks_seeding = SEEDED in (shape.record or ())
        self.resolution = source = self._resolve()
        self.compartments = tuple(source.index)
        self.infected = source.places(model.infected)
        self.hosts = source.hosts
        self.cases = [index for index in self.infected if index in self.hosts]
        self.free, self.tables = source.free, source.tables
        self.migrants = self._migrants()
        departures = [f"migration of {self.compartments[i]}" for i in self.migrants]
        self.transitions = (*source.transitions, *departures)
        self._index_transitions()
        self.recorded = recorded_names(model, shape.record)
        self.size_is_fixed = not shape.size_has_moved and self._are_conserved([self.hosts])
        self._lower()
        settable = [name for event in self.events for name in event.parameters]
        self.settable = list(dict.fromkeys([*settable, *shape.carried, *[SEEDED] * self.tracks_seeding]))
        check_population(self)
        # Kernels built for this structure, by name.
        self.compiled: dict[str, object] = {}

    @classmethod
    def of(cls, model: Model, shape: Shape) -> Structure:
        known = model._derived
        found: Structure | None = known.get(shape)
        if found is None:
            if len(known) >= _STRUCTURES_KEPT:
                known.clear()
            found = known[shape] = cls(model, shape)
        return found

    def __reduce__(self) -> tuple[object, ...]:
        return Structure.of, (self.model, self.shape)

    def _resolve(self) -> Resolution:
        model, shape = self.model, self.shape
        changes = dict(shape.definitions) | dict.fromkeys([SEEDED] * self.tracks_seeding, 0.0)
        source = Resolution(model, changes) if changes else model._resolution
        for where in source.expansion.newly_repeated(model._resolution.expansion):
            raise StochepiError(repeated_message(where))
        # The free parameters that differ by node, or that an event can make differ.
        self.local = {cell for key in shape.by_node for cell in source.expansion.cells_of(key)}
        self.local |= {name for name, x in source.free.items() if isinstance(x, np.ndarray)}
        self.local |= {NODE_SHARE} if shape.kind not in ("mixed", "individuals") else set()
        known = -1
        while known < (known := len(self.local)):
            for event in source.events:
                is_placed = event.by_node or event.nodes is not None
                self.local |= {
                    name
                    for name, expr in event.parameters.items()
                    if is_placed or "state" in expr.kinds or differs_by_node(expr, self.local)
                }
        is_weighted = any(differs_by_node(weight, self.local) for weight in source.contact_weights)
        if is_weighted and self.kind in ("contact", "commuting"):
            return Resolution(model, changes, self.local)
        return source

    def _are_conserved(self, groups: Sequence[Sequence[int]]) -> bool:
        """Whether nothing changes the sum of any of these sets of compartments."""
        events = self.resolution.events
        if any(event.compartments for event in events):
            return False
        within: dict[int | None, list[int]] = {}
        for group, members in enumerate(groups):
            for index in members:
                within.setdefault(index, []).append(group)
        moves = [[(move.source, -1), (move.target, 1)] for event in events for move in event.moves]
        for change in (*(row.items() for row in self.changes), *moves):
            gains: dict[int, int] = {}
            for end, amount in change:
                for group in within.get(end, ()):
                    gains[group] = gains.get(group, 0) + amount
            if any(gains.values()):
                return False
        return True

    @property
    def width(self) -> int:
        """The states in a node."""
        return len(self.compartments) + len(self.counted)

    @property
    def state_names(self) -> list[str]:
        return [*self.compartments, *(self.transitions[row] for row in self.counted)]

    @property
    def divisor_is_fixed(self) -> bool:
        """Whether contact() divides by N0, rather than by a size that changes."""
        return self.size_is_fixed or self.model.incidence == "density"

    @property
    def divides_by_hosts(self) -> bool:
        """Whether the size of a group in `mixing` is the sum of its hosts, rather than its share of N0."""
        return self.model.incidence != "density" if self.mixing.blocks else not self.divisor_is_fixed

    def mixing_of(self, terms: Sequence[int]) -> tuple[list[int], Mixing]:
        """As `contacts` and `mixing`, for any terms. Their formulas must be read with EPOCH bound to t."""
        plain, mixed = [term for term in terms if term < FIRST_MIXED], self._blocks(terms)
        met, formulas = list(map(self.contact_term, plain)), {x: x for x in formulas_of(mixed)}
        mixing = make_mixing(met, mixed, self.hosts, formulas, lambda _: False)
        return [*plain, *(term for block in mixed for term in block.terms)], mixing

    def well_mixed(self, terms: Iterable[int], size_is_fixed: bool = False) -> dict[Expr, Expr]:
        """What each of these contact terms stands for within one node."""
        terms, is_density = list(terms), self.model.incidence == "density"
        divisor = SIZE0 if size_is_fixed or is_density else self.resolution.size
        plain = {contact(i): state(i) * apply("inverse", divisor) for i in terms if i < FIRST_MIXED}
        return plain | {
            k: x for block in self._blocks(terms) for k, x in within_one_node(block, is_density).items()
        }

    def _blocks(self, terms: Iterable[int]) -> list[MixedTerms]:
        blocks = [
            self.resolution.mixing_terms.block_of(term) for term in sorted(terms) if term >= FIRST_MIXED
        ]
        return list({block.first: block for block in blocks}.values())

    def states_read(self, exprs: list[Expr]) -> set[int]:
        """Directly, or through contact()."""
        terms = leaves(exprs, "contact")
        met = {index for block in self._blocks(terms) for members in block.members for index, _ in members}
        return {*leaves(exprs, "state"), *met, *(self.contact_term(x)[0] for x in terms if x < FIRST_MIXED)}

    def contact_term(self, term: int) -> tuple[int, Expr]:
        """The compartment in `contact(term)`, and what each person in it counts for where they live."""
        assert term < FIRST_MIXED, "The terms of a mixing matrix are described by `mixing`."
        return self.contact_terms.get(term, (term, ONE))

    def _migrants(self) -> list[int]:
        for name in self.shape.immobile:
            if declared_name(self.model, name) not in self.model.initial:
                raise StochepiError(
                    f"immobile names an unknown compartment {shorten(name)}. "
                    + suggestion(name, self.model.initial)
                )
        staying = set(self.resolution.places(self.shape.immobile))
        return [index for index in self.hosts if index not in staying] if self.kind == "migration" else []

    def _index_transitions(self) -> None:
        index = self.resolution.index
        # Each row gives amounts by compartment, in rising order and without zeros.
        self.sources: list[dict[int, int]] = []
        self.changes: list[dict[int, int]] = []
        for flow in self.resolution.transitions.values():
            net = {n: flow.targets.get(n, 0) - flow.sources.get(n, 0) for n in flow.sources | flow.targets}
            for rows, amounts in ((self.sources, flow.sources), (self.changes, net)):
                rows.append(dict(sorted((index[name], x) for name, x in amounts.items() if x)))
        self.sources += [{compartment: 1} for compartment in self.migrants]
        self.changes += [{compartment: -1} for compartment in self.migrants]

    def _dense(self, rows: list[dict[int, int]]) -> NDArray[np.int32]:
        dense = np.zeros((len(rows), len(self.compartments)), np.int32)
        for row, amounts in enumerate(rows):
            for index, amount in amounts.items():
                dense[row, index] = amount
        return dense

    @cached_property
    def change(self) -> NDArray[np.int32]:
        return self._dense(self.changes)

    @cached_property
    def needs(self) -> NDArray[np.int32]:
        return self._dense(self.sources)

    def meaning(self, name: str) -> Expr:
        """A name that can be recorded, over the leaves of `resolution`, summed over its labels."""
        return total(self.cells(name)[1])

    def cells(self, name: str) -> tuple[Dims, list[Expr]]:
        """Its strata, and its tree for each combination of their labels. Naming any label sums the rest."""
        source, model, transition = self.resolution, self.model, incidence_of(self.model, name)
        key = transition or name
        declared, expansion = declared_name(model, key), source.expansion
        if declared in model.transitions:
            dims, cells = expansion.transition_dims(declared), expansion.transition_cells(key)
            trees = [source.incidence(cell) if transition else source.counts[cell] for cell in cells]
        else:
            dims, trees = expansion.dims(declared), [source.meanings[x] for x in expansion.cells_of(key)]
        if key == declared:
            return dims, trees
        if declared in model.outputs:  # It need not be a count, so it is not summed.
            return tuple(x for x in dims if x not in expansion.strata.select(key)[1]), trees
        return (), [total(trees)]

    def movement(self, transition: str) -> str:
        """Its two sides, as they were declared."""
        declared = self.resolution.expansion.transitions[transition].name
        return self.model.transitions[declared].partition(":")[0].strip()

    def is_count(self, name: str) -> bool:
        """Whether a recorded name is a whole number in a stochastic run."""
        return declared_name(self.model, name) not in self.model.outputs

    def _lower(self) -> None:
        source = self.resolution
        scale = source.meanings.get(SCALE, ONE)
        rates = rewrite(source.rates, self._spare_empty_nodes)
        rates += [parameter(OUTFLOW) * scale * state(i) for i in self.migrants]
        cells = {name: self.cells(name) for name in self.recorded}
        self.dims = {name: dims for name, (dims, _) in cells.items()}
        self.columns = [Column(name, k, len(x)) for name, (_, x) in cells.items() for k in range(len(x))]
        observed = [tree for _, trees in cells.values() for tree in trees]
        in_events = [expr for event in source.events for expr in event.trees]
        roots = [scale, *observed, *rates, *in_events, *(weight for _, weight in source.weighted_terms)]
        roots += source.noise.values()
        terms = leaves(roots, "contact")
        mixed = self._blocks(terms) if self.kind in ("contact", "commuting") else []
        scales = [source.meanings[x.layer_scale(layer)] for x in self.model._strata for layer in x.scale]
        moving = [x for x in scales if "time" in x.kinds and self.kind != "individuals"]
        is_density = self.model.incidence == "density"
        written = [WrittenBlock.of(block, is_density) for block in self._blocks(terms) if not self.coupled]
        roots += [*formulas_of(mixed), *moving, *(x for block in written for x in block.formulas)]

        # The transitions whose counts are recorded or read, in the order in which the state holds them.
        first = len(self.compartments)
        self.counted = [index - first for index in leaves(roots, "state") if index >= first]
        self.renumbering = {
            leaf(first + row): leaf(place)
            for place, row in enumerate(self.counted, first)
            for leaf in (state, previous)
        }

        # With one host compartment, N and that compartment are the same tree and must not be confused.
        fixed = self.size_is_fixed and len(self.hosts) > 1
        replacements = self.renumbering | ({source.size: SIZE0} if fixed else {})
        if not self.coupled:
            replacements |= self.well_mixed(terms, fixed)
        for block in self._blocks(terms) if self.kind == "individuals" else ():
            replacements |= along_links(block)
        frozen, self.switches = schedules.freeze(substitute(roots, replacements))
        lowered = dict(zip(roots, frozen, strict=True))

        self.scale = lowered[scale]
        # Those that change in time, and so must be checked as a run goes.
        self.layer_scales = [lowered[x] for x in moving]
        self.written_blocks = [block.rewritten(lowered) for block in written]
        self.rates = [lowered[rate] for rate in rates]
        self.noise = {row: lowered[sigma] for row, sigma in source.noise.items()}
        self.noise_shared_with = source.noise_shared_with
        self.observed = [lowered[expr] for expr in observed]
        plain = sorted(x for x in leaves([*self.rates, *self.observed], "contact") if x < FIRST_MIXED)
        self.contacts: list[int] = [*plain, *(term for block in mixed for term in block.terms)]
        self.contact_terms: dict[int, tuple[int, Expr]] = {i: (i, ONE) for i in self.contacts if i < first}
        for term, (index, weight) in enumerate(source.weighted_terms, first):
            self.contact_terms[term] = index, lowered[weight]
        met = [self.contact_term(term) for term in plain]
        self.mixing = make_mixing(met, mixed, self.hosts, lowered, self._divisors_hold_still)
        self.marked: list[int] = leaves(self.observed, "previous")
        self.events: list[Event] = [event.rewritten(lowered.__getitem__) for event in source.events]

    def _divisors_hold_still(self, groups: Sequence[Group]) -> bool:
        return self.model.incidence == "density" or self._are_conserved([group.hosts for group in groups])

    def _spare_empty_nodes(self, node: Expr) -> Expr:
        """`beta / N * S` is 0 in an empty node, as `beta * S / N` is."""
        per_head = node.op == "div" and node.args[1] in (SIZE0, self.resolution.size)
        if per_head and "state" not in node.args[0].kinds:
            return node.args[0] * apply("inverse", node.args[1])
        return node

    @cached_property
    def unread(self) -> set[str]:
        """Free parameters that no rate, output, event or scale depends on."""
        source = self.resolution
        roots = [self.scale, *self.rates, *(source.meanings[name] for name in source.expansion.outputs)]
        roots += [expr for event in self.events for expr in event.trees]
        roots += [*self.noise.values(), *(weight for _, weight in source.weighted_terms)]
        roots += formulas_of(self._blocks(leaves(roots, "contact")))
        return self.free.keys() - set(leaves(roots, "parameter"))

    @cached_property
    def cumulative(self) -> list[str]:
        """The transitions whose running counts are read, rather than their incidence alone."""
        roots = [self.scale, *self.rates, *self.observed]
        roots += [expr for event in self.events for expr in event.trees]
        read = leaves(substitute(roots, {state(i) - previous(i): ZERO for i in self.marked}), "state")
        first = len(self.compartments)
        return [self.transitions[row] for place, row in enumerate(self.counted, first) if place in read]

    @cached_property
    def operations(self) -> int:
        """How many nodes of the rates and conditions depend on the state."""
        nodes = walk([*self.rates, *(event.when for event in self.events)], lambda x: "state" not in x.kinds)
        return sum("state" in node.kinds for node in nodes)

    @cached_property
    def guarded_rates(self) -> list[Expr]:
        """The rates for whole individuals: 0 whenever a transition lacks its sources."""
        poles = {node: 1 for node in walk(self.rates) if _is_pole(node)}
        masks = leaf_masks(self.rates, poles | {state(i): 2 << i for i in range(len(self.compartments))})
        guarded = []
        for rate, sources in zip(self.rates, self.sources, strict=True):
            own = [node for node in walk([rate], lambda node: not masks[node] & 1) if node in poles]
            for index, needed in sources.items():
                # A factor may be infinite where the source is empty, as in `X * log(K / X)`.
                may_be_singular = any(
                    node.op == "log"
                    or not masks[node.args[0]] & 2 << index
                    or not provably_vanishes(node.args[0], index, 1)
                    for node in own
                )
                if may_be_singular or not provably_vanishes(rate, index, needed):
                    rate = apply("select", apply("lt", needed - 1, state(index)), rate, 0)
            guarded.append(rate)
        return guarded

    @cached_property
    def hazards(self) -> list[Expr]:
        """Each rate for one person in its source. Meaningful for transitions that have one source."""
        rows = zip(self.rates, self.sources, strict=True)
        return [per_capita(rate, max(sources, key=sources.__getitem__, default=0)) for rate, sources in rows]

    @cached_property
    def requirements(self) -> Evaluator:
        return Evaluator(self.resolution.requirements)


def _is_pole(node: Expr) -> bool:
    return node.op in ("div", "log") and not node.args[-1].kinds.isdisjoint({"state", "size0"})
