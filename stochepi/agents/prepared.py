"""A problem's expressions, prepared for agents and shared by all its runs.

They start from the declaration, not from the engines' form: that one writes contact() out, which hides who
infects whom, and takes N as fixed where the rates keep it so, although a subclass may add or remove people.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi.agents.contact_terms import ContactTerms
from stochepi.agents.names import Names
from stochepi.errors import StochepiError
from stochepi.expressions import schedules
from stochepi.expressions.algebra import derivatives, per_capita
from stochepi.expressions.intervals import bounds
from stochepi.expressions.scalar import ScalarEvaluator, ScalarFunction
from stochepi.expressions.tree import (
    EPOCH,
    ONE,
    SIZE0,
    TIME,
    ZERO,
    Expr,
    apply,
    contact,
    leaves,
    parameter,
    previous,
    state,
    substitute,
    walk,
)
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.populations.metapopulation import ScaledMatrix
from stochepi.problem import Problem
from stochepi.problem.label_keeping import exchange_groups
from stochepi.problem.rounding import whole_formulas
from stochepi.problem.structure import OUTFLOW, SCALE
from stochepi.problem.suitability import refuse_noise

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to here a dense product is quicker than the call to a sparse one.
_DENSE_NODES = 100
_WINDOW = {TIME: (EPOCH, TIME)}


class Channels(NamedTuple):
    """Transitions whose rates are evaluated together, for a node or for one person."""

    rows: list[int]
    rates: ScalarFunction
    bounds: ScalarFunction | None  # the lows and then the highs, if any rate moves continuously


class Effect(NamedTuple):
    """A transition's moves: the k-th of `leaving` enters the k-th of `entering`; others die or are born."""

    leaving: list[int]
    entering: list[int]
    staying: list[int]
    exposures: list[int]  # the terms inside its contact()
    shares: ScalarFunction | None  # of the rate: for each exposure and then for none, if there is a choice


class PreparedProblem:
    """A node's *values* are its counts, its transitions' counts, some as last recorded, N0 and parameters.

    Every function takes `(values, now, time)` and, if it reads them, the site's contact() for each of
    `contacts`. `time` is `now`, but for bounds it ends their window, and the contacts' highs follow them.
    """

    def __init__(self, problem: Problem) -> None:
        refuse_noise(problem.structure)
        self.problem, self.structure = problem, problem.structure
        structure, source = self.structure, self.structure.resolution
        self.width = len(structure.compartments)
        self.states = self.width + len(structure.transitions)
        observed = [tree for name in structure.recorded for tree in structure.cells(name)[1]]
        # Where each recorded name is among those.
        self.columns = {
            x.name: slice(k, k + x.stride) for k, x in enumerate(structure.columns) if not x.offset
        }
        self.names = Names(structure)
        self.marked = leaves([*observed, *source.meanings.values()], "previous")
        counts = [*map(state, range(self.states)), *map(previous, self.marked), SIZE0]
        self.slots = {leaf: slot for slot, leaf in enumerate([*counts, *map(parameter, problem.values)])}
        roots = [*source.rates, *source.meanings.values()]
        self.terms = ContactTerms(structure, roots)
        terms = sorted(leaves(self.terms.written_out(roots), "contact"))
        self.contacts = terms if structure.coupled else []
        self._mixed = {} if structure.coupled else self.terms.within_one_node(terms)
        people = problem.population
        # Of each place: a node, or a person on a contact network.
        self.labels = people.labels if isinstance(people, Metapopulation | ContactNetwork) else (None,)

        scale = source.meanings.get(SCALE, ONE)
        rates = self.terms.written_out(source.rates)
        rates += [parameter(OUTFLOW) * scale * state(i) for i in structure.migrants]
        self.contacted = [self.terms.terms[term] for term in self.contacts]
        self.groups = list(dict.fromkeys(term.group for term in self.contacted))
        self.group_sizes = self.function(map(self.terms.size, self.groups))
        weights = [term.weight for term in self.contacted]
        frozen, self._switches = schedules.freeze([scale, *rates, *weights, *(e.when for e in source.events)])
        scale, self._rates = frozen[0], frozen[1 : 1 + len(rates)]
        weights = frozen[1 + len(rates) :][: len(weights)]
        self.is_weighted = any(weight is not ONE for weight in weights)
        self.weights = self.function(weights)
        self.weight_bounds = self.function(end for ends in bounds(weights, _WINDOW) for end in ends)
        self.contacts_move = structure.coupled and any("time" in expr.kinds for expr in (scale, *weights))
        self.continuous = self.contacts_move or any("time" in rate.kinds for rate in self._rates)
        self.scale = self.function([scale])
        self.scale_bounds = self.function(bounds([scale], _WINDOW)[0])
        self.observed = self.function(observed)
        self.conditions = [self.function([event.when]) for event in source.events]
        self.settings = [self.function(whole_formulas(event, structure.hosts)) for event in source.events]
        self.event_nodes = [set(np.flatnonzero(row).tolist()) for row in problem.event_places]
        self.exchange_groups = [exchange_groups(structure, event) for event in range(len(source.events))]
        self.timing = [leaf for leaf in walk(self._switches) if leaf in self.slots]
        totals = [event.when for event in source.events if not event.by_node]
        self.shared = leaves([scale, *totals, *source.contact_weights * structure.coupled], "parameter")
        self.breakpoints = lru_cache(64)(self._breakpoints)
        self.effect, self.formula, self.parts = cache(self._effect), cache(self._formula), cache(self._parts)

    def function(self, roots: Iterable[Expr]) -> ScalarFunction:
        contacts = [*map(contact, self.contacts), *map(_highest, self.contacts)]
        roots = substitute(self.terms.written_out(roots), self._mixed)
        return ScalarEvaluator(roots, list(self.slots), EPOCH, TIME, contacts).bind({}, self.problem.tables)

    def _formula(self, name: str) -> ScalarFunction:
        meaning = self.names.meaning(name)
        if self.structure.kind == "individuals" and "contact" in meaning.kinds:
            raise StochepiError(f"{name} uses contact(), which differs by person. Look at person.contacts.")
        return self.function([meaning])

    def _parts(self, term: int) -> ScalarFunction:
        """What each compartment adds to a term of a mixing matrix."""
        return self.function(contacts * share for _, contacts, share in self.terms.parts[term])

    def _channels(self, rates: dict[int, Expr]) -> Channels:
        limits = None
        if self.contacts_move or any("time" in rate.kinds for rate in rates.values()):
            ranges = {contact(i): (contact(i), _highest(i)) for i in self.contacts * self.contacts_move}
            pairs = bounds(rates.values(), ranges | _WINDOW)
            limits = self.function([pair[side] for side in (0, 1) for pair in pairs])
        return Channels(list(rates), self.function(rates.values()), limits)

    @cached_property
    def _hazards(self) -> dict[int, Expr]:
        """On a contact network, the rates that differ from person to person, each for one person."""
        return {
            row: per_capita(rate, min(self.structure.sources[row]))
            for row, rate in enumerate(self._rates)
            if self.structure.kind == "individuals" and "contact" in rate.kinds
        }

    @cached_property
    def pooled(self) -> Channels:
        """The transitions that befall any member of a node's compartment alike."""
        rates = {row: rate for row, rate in enumerate(self._rates) if row not in self._hazards}
        for row in rates:
            for index, needed in self.structure.sources[row].items():
                rates[row] = apply("select", apply("le", needed, state(index)), rates[row], 0)
        return self._channels(rates)

    @cached_property
    def personal(self) -> list[Channels]:
        """The transitions open to one person in each compartment, and last to one who has left."""
        groups: list[dict[int, Expr]] = [{} for _ in range(self.width + 1)]
        for row, hazard in self._hazards.items():
            groups[min(self.structure.sources[row])][row] = hazard
        return [self._channels(group) for group in groups]

    @cached_property
    def totals_in_hazards(self) -> ScalarFunction:
        """All that the personal rates read of the whole population. If it changes, so do all of them."""

        def is_total(node: Expr) -> bool:
            return not node.kinds & {"contact", "time", "epoch"}

        parts = walk(self._hazards.values(), is_total)
        return self.function(node for node in parts if is_total(node) and "state" in node.kinds)

    def _effect(self, row: int) -> Effect:
        source, rate = self.structure.resolution, self.structure.resolution.rates[row]
        transition = source.transitions[self.structure.transitions[row]]
        before, after = (
            Counter({source.index[name]: count for name, count in side.items()})
            for side in (transition.sources, transition.targets)
        )
        exposures = leaves([rate], "contact")
        shares = [derivatives([rate], contact(i))[0] * contact(i) for i in exposures]
        shares += substitute([rate], dict.fromkeys(map(contact, exposures), ZERO))
        has_choice = sum(share is not ZERO for share in shares) > 1 or (exposures and shares[0] is ZERO)
        return Effect(
            list((before - after).elements()),
            list((after - before).elements()),
            list(before & after),
            exposures,
            self.function(shares) if has_choice else None,
        )

    def _breakpoints(self, timing: Sequence[Sequence[float]]) -> list[float]:
        """Given the values of `timing` in each node. The list ends with infinity."""
        problem = self.problem
        bindings = dict(zip(self.timing, np.transpose(timing), strict=True))
        found = schedules.breakpoints(
            self._switches, problem.tables, bindings, problem.start, problem.times[-1]
        )
        return [*found.tolist(), np.inf]

    @cached_property
    def _metapopulation(self) -> Metapopulation:
        assert isinstance(self.problem.population, Metapopulation)
        return self.problem.population

    @cached_property
    def largest_scale(self) -> float:
        return self._metapopulation._largest_scale

    @cached_property
    def mixing(self) -> list[ScaledMatrix]:
        """A metapopulation's exposure and presence."""
        dense, pairs = self.problem.nodes <= _DENSE_NODES, self._metapopulation._mixing
        return [ScaledMatrix(*(m.toarray() for m in pair)) if dense else pair for pair in pairs]

    @cached_property
    def links(self) -> list[tuple[list[int], list[float]]]:
        """For each node, where its people migrate; or for each person, those to whom they are exposed."""
        people = self.problem.population
        return _rows(people._exposure if isinstance(people, ContactNetwork) else self._metapopulation._links)

    @cached_property
    def exposed(self) -> list[tuple[list[int], list[float]]]:
        """For each person, those exposed to them."""
        assert isinstance(self.problem.population, ContactNetwork)
        return _rows(self.problem.population._exposure.T.tocsr())


def _highest(term: int) -> Expr:
    return Expr("above", value=term)


def _rows(matrix: csr_array) -> list[tuple[list[int], list[float]]]:
    """The columns and values in each row of a sparse matrix."""
    columns, values, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    return [(columns[start:end], values[start:end]) for start, end in pairwise(ends)]
