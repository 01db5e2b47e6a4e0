"""A declaration written out for every combination of labels. Without strata it stays as it is."""

from __future__ import annotations

import datetime as dt
import graphlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from stochepi import limits
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import ONE, Expr, const, leaves, substitute, walk
from stochepi.model import label_slips
from stochepi.model.by_label import ByLabel, deciding_keys, group_by_name, named_strata
from stochepi.model.by_node import ByNode
from stochepi.model.fields import ParameterValue, at, fault
from stochepi.model.label_binding import NO_LABELS, NONE, Binder, Scope, name_of, outer_nodes
from stochepi.model.label_shares import share_of, shared_out, strata_read
from stochepi.model.sides import Sides
from stochepi.model.strata import Cell, Dims, Labels, split_labels
from stochepi.model.table import Table
from stochepi.model.transitions import Transition, declared_names, parse_transition

if TYPE_CHECKING:
    from stochepi.model.declaration import Model

Definition = ParameterValue | ByNode


def parsed(formula: float | str) -> Expr:
    return parse(formula) if isinstance(formula, str) else const(formula)


def _texts(definitions: Iterable[Definition]) -> set[str]:
    values = (x for each in definitions for x in (each.values if isinstance(each, ByNode) else [each]))
    return {value for value in values if isinstance(value, str)}


def in_order_of_need(formulas: Mapping[str, Expr], titles: Mapping[str, str]) -> list[str]:
    """The names, each after those that its formula reads. `titles` has the section of each."""
    needs = {name: [n for n in leaves([e], "name") if n in formulas] for name, e in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"The definitions form a cycle: {' -> '.join(cycle)}. Give one of them a number."
        raise fault(message, titles[cycle[0]], split_labels(cycle[0])[0]) from None


class Expansion:
    """Compartments, parameters, outputs and transitions by the names of their cells, such as `I[old, dosed]`.

    `changes` redefine parameters, or some of their cells. Formulas are parsed trees over the cells' names.
    """

    def __init__(self, model: Model, changes: Mapping[str, Definition]) -> None:
        self._model, self.strata = model, model._strata
        self._dims: dict[str, Dims] = dict.fromkeys(
            ("t", "N", "N0", "pi", *model.parameters, *model.outputs), ()
        )
        self._dims |= {name: self.strata.of(name) for name in model.compartments}
        self.declared: dict[str, Transition] = {}
        self.sides: dict[str, Sides] = {}
        for name, text in model.transitions.items():
            with at("transitions", name):
                self.declared[name] = flow = parse_transition(text, model.initial)
                self.sides[name] = Sides(self.strata, flow)
        self._repeated = {name: sides.repeated for name, sides in self.sides.items()}
        self.compartments = self._cells(
            {name: self._dims[name] for name in model.compartments}, limits.COMPARTMENT_CELLS, "compartments"
        )
        self.transitions = self._cells(self._repeated, limits.TRANSITION_CELLS, "transitions")
        hosts = [name for name in model.compartments if name in (model.hosts or model.initial)]
        self.binder = Binder(self.strata, self._dims, self._repeated, model.initial, hosts)
        # Outputs that mean something else with labels in hand, and so are written into the rates.
        self._follows_labels: set[str] = set()
        self._formulas: dict[str, Expr] = {}
        self.parameters: dict[str, Definition | Expr] = {}
        self.outputs: dict[str, float | str | Expr] = dict(model.outputs)
        self.flows = dict(self.declared)
        # Rates and amounts, with `share_of` wherever they are shared among labels, by a text that says which.
        self.sharing: dict[str, Expr] = {}
        self._warns = not changes  # The model itself has warned already.
        if not self.strata:
            self.parameters = {k: x for k, x in model.parameters.items() if not isinstance(x, ByLabel)}
            self.parameters |= changes
            return
        self._expand_parameters(changes)
        self._expand_outputs(hosts)
        self.flows = dict(self._expand_transitions())
        self._add_ageing(hosts)

    def dims(self, name: str) -> Dims:
        """The strata of a declared name."""
        return self._dims[name] if name in self._dims else self._repeated.get(name, ())

    def transition_dims(self, name: str) -> Dims:
        """Likewise, where a parameter may have the same name."""
        return self._repeated[name]

    def cells_of(self, key: str) -> list[str]:
        """The cells that a name covers, with or without some labels."""
        if not self.strata:
            return [key]
        name, labels = self.strata.select(key)
        return self.strata.covered(name, self.dims(name), labels)

    def transition_cells(self, key: str) -> list[str]:
        """Likewise for a transition."""
        name, labels = (key, {}) if key in self._repeated or not self.strata else self.strata.select(key)
        if name not in self._repeated:
            raise StochepiError(f"{shorten(name)} is not a transition. {suggestion(name, self._repeated)}")
        return self.strata.covered(name, self._repeated[name], labels)

    def bind(self, formula: Expr, scope: Scope = NO_LABELS) -> Expr:
        """A parsed formula over the cells' names. Labels that are neither named nor in hand are summed."""
        return self.binder.bind(self.inlined(formula, scope), scope) if self.strata else formula

    def bind_parameter(self, cell: str, formula: Expr) -> Expr:
        labels = self.strata.select(cell)[1] if self.strata else {}
        return self.bind(formula, Scope(labels, frozenset(labels)))

    def inlined(self, formula: Expr, scope: Scope = NO_LABELS) -> Expr:
        """With outputs written out, but for those that must stay summed while compartments follow labels."""
        if not self._formulas:
            return formula
        done: dict[Expr, Expr] = {}
        for node in outer_nodes(formula):
            if node.op in ("contact_of", "total_of"):
                done[node] = Expr(node.op, (self.inlined(node.args[0]),))
            elif node.op != "name" or node.value not in self._formulas:
                done[node] = Expr(node.op, tuple(map(done.__getitem__, node.args)), node.value)
            elif node.value in self._follows_labels or not scope.compartments:
                done[node] = self.inlined(self._formulas[node.value], scope)
            else:
                done[node] = node
        return done[formula]

    def initial_amount(self, formula: Expr, labels: Labels) -> Expr:
        """A count for these labels. A multiple of N0 is that of their own share of it."""
        if not self.strata:
            return formula
        if not labels:
            return self.bind(Expr("total_of", (formula,)))
        own = strata_read(self.binder, formula)
        return self.bind_shared(formula, Scope(labels, frozenset(labels)), [x for x in labels if x in own])

    def bind_shared(self, formula: Expr, scope: Scope, among: Iterable[str]) -> Expr:
        """As `bind`, with the terms that are not a label's own shared among those of these strata."""
        formula = self.inlined(formula, scope)
        for stratum in among:
            formula = shared_out(self.binder, formula, stratum)
        return self._with_shares(self.bind(formula, scope), scope.labels)

    def _with_shares(self, bound: Expr, labels: Labels) -> Expr:
        shares = {share_of(x): self.binder.share({x: labels[x]}) for x in leaves([bound], "share")}
        return substitute([bound], shares)[0] if shares else bound

    def _cells(self, dims: Mapping[str, Dims], most: int, what: str) -> dict[str, Cell]:
        if not self.strata:
            return {name: Cell(name, {}) for name in dims}
        if (count := sum(math.prod(self.strata.shape(each)) for each in dims.values())) > most:
            message = (
                f"With their labels there are {count:,} {what}; the limit is {most:,}. Use fewer labels."
            )
            raise fault(message, "strata")
        cells = ((name, cell) for name, each in dims.items() for cell in self.strata.cells(each))
        return {self.strata.name(name, cell): Cell(name, cell) for name, cell in cells}

    def _expand_parameters(self, changes: Mapping[str, Definition]) -> None:
        model, strata = self._model, self.strata
        declared: dict[str, dict[str, Definition]] = {
            name: dict(value.entries(name, strata)) if isinstance(value, ByLabel) else {name: value}
            for name, value in model.parameters.items()
        }
        scales = {x.layer_scale(layer): scale for x in strata for layer, scale in x.scale.items()}
        changed = group_by_name(changes)
        # Those that the strata and the population supply have one value for all labels.
        supplied = scales | {name: x for name, x in changes.items() if split_labels(name)[0] not in declared}
        formulas: dict[str, list[Expr]] = {}
        for name, entries in declared.items():
            with at("parameters", name):
                given = entries | changed.get(name, {})
                self._dims[name] = strata.in_order(named_strata(given, strata))
                formulas[name] = [parse(text) for text in _texts(given.values())]
        for index, event in enumerate(model.events):
            with at("events", index, "set"):
                for name, labels in map(strata.select, event.get("set", {})):
                    if name in declared:
                        self._dims[name] = strata.in_order({*self._dims[name], *labels})
        self._inherit_strata({name: trees for name, trees in formulas.items() if trees})

        self._cells({name: self._dims[name] for name in declared}, limits.PARAMETER_CELLS, "parameters")
        for name, entries in declared.items():
            with at("parameters", name):
                values: dict[str, Definition] = {}
                for part in (entries, changed.get(name, {})):
                    values |= {
                        cell: part[key] for cell, key in deciding_keys(part, self._dims[name], strata).items()
                    }
                for labels in strata.cells(self._dims[name]):
                    cell = strata.name(name, labels)
                    self.parameters[cell] = self._definition(values[cell], labels)
        for name, value in supplied.items():
            with at("parameters", name):
                self.parameters[name] = self._definition(value, {})
        for stratum in strata:
            self.parameters |= stratum.shares()

    def _inherit_strata(self, formulas: Mapping[str, list[Expr]]) -> None:
        """A parameter differs by every stratum that its formula differs by."""
        is_settled = False
        while not is_settled:
            is_settled = True
            for name, trees in formulas.items():
                with at("parameters", name):
                    read = NONE.union(*(strata_read(self.binder, tree) for tree in trees))
                if name not in self.binder.sized and self.binder.sized & declared_names(
                    leaves(trees, "name")
                ):
                    self.binder.sized.add(name)
                    is_settled = False
                if not read <= set(self._dims[name]):
                    self._dims[name], is_settled = self.strata.in_order(read.union(self._dims[name])), False

    def _definition(self, value: Definition, labels: Labels) -> Definition | Expr:
        if isinstance(value, float | dt.datetime | Table | ByNode):
            return value
        return self.binder.bind(parse(value), Scope(labels, frozenset(labels)))

    def _expand_outputs(self, hosts: list[str]) -> None:
        for name, text in self._model.outputs.items():
            with at("outputs", name):
                self._formulas[name] = parsed(text)
        bare = {
            name: substitute(
                [tree], {name_of(x): name_of(split_labels(x)[0]) for x in leaves([tree], "name")}
            )[0]
            for name, tree in self._formulas.items()
        }
        self.outputs = {}
        for name in in_order_of_need(bare, dict.fromkeys(bare, "outputs")):
            with at("outputs", name):
                formula = self.inlined(self._formulas[name])
                self._dims[name] = dims = self._output_strata(name, formula)
                self.binder.forget()
                if dims or any(node.op == "contact_of" for node in walk([formula])):
                    self._follows_labels.add(name)
                # As in a rate, contact() keeps the label of a strain, which only some of the hosts have.
                kept = frozenset(x for x in dims if not set(self.strata[x].compartments) >= set(hosts))
                kept = NONE if self.binder.form(formula).has_counts else kept - self.binder.mixing
                for labels in self.strata.cells(dims):
                    scope = Scope(labels, frozenset(dims), kept, frozenset(dims) - kept)
                    self.outputs[self.strata.name(name, labels)] = self.binder.bind(formula, scope)

    def _output_strata(self, name: str, formula: Expr) -> Dims:
        """Those that it names, as in I[age], and those that it has no count to be summed with."""
        said = self.binder.said_in_hand(formula)
        form = self.binder.form(formula, said, said)
        if not form.has_counts:
            return self.strata.in_order(said | form.still_needs | form.still_wants)
        counts = [node for node in outer_nodes(formula) if self.binder.is_count(node)]
        if unclear := form.still_wants & NONE.union(*map(self.binder.unnamed, counts)):
            raise StochepiError(
                f"contact() differs by {listing(sorted(unclear))}, while the counts beside it are summed. "
                f"For a value of {name} for each label, write them as total(I) or as I[{min(unclear)}]."
            )
        return self.strata.in_order(said)

    def rate_of(self, name: str) -> tuple[Expr, Scope]:
        """A transition's rate and its scope, but for the labels and shares of the repeated strata."""
        flow, sides, binder = self.declared[name], self.sides[name], self.binder
        if not self.strata:
            return flow.rate, NO_LABELS
        with at("transitions", name):
            in_hand = frozenset((*sides.repeated, *sides.named))
            rate = self.inlined(flow.rate, Scope({}, in_hand, in_hand))
            # An arrival has no source, so the person exposed is whoever stands beside contact().
            beside = (binder.unnamed(x) for x in outer_nodes(rate) if binder.is_compartment(x))
            person = sides.of_sources if flow.sources else in_hand & NONE.union(*beside)
            for stratum in [stratum for stratum in sides.repeated if stratum not in sides.of_sources]:
                rate = shared_out(binder, rate, stratum)
        return rate, Scope(sides.named, in_hand, in_hand, person, named=frozenset(sides.named))

    def _check_transition(self, name: str, strains: Collection[str]) -> None:
        flow, sides, binder = self.declared[name], self.sides[name], self.binder
        rate = self.inlined(flow.rate, self.rate_of(name)[1])
        for stratum in self.strata.in_order(sides.of_sources):
            label_slips.check_infection(binder, flow, rate, stratum, self._model.infected)
            if stratum in sides.repeated and len(self.strata[stratum].labels) > 1:
                label_slips.check_flat_flow(binder, flow, rate, stratum)
            if stratum in sides.changed:
                label_slips.check_changed_label(binder, rate, stratum, sides.changed[stratum])
            elif stratum in strains and any(stratum in self._dims[x] for x in declared_names(flow.targets)):
                label_slips.check_reinfection(binder, rate, stratum)
        for stratum, label in {} if flow.sources else sides.named.items():
            label_slips.check_named_label(binder, rate, stratum, label)
        for stratum in sides.repeated:
            if flow.sources and stratum not in sides.of_sources:
                label_slips.check_new_label(binder, self._totals_shown(rate), stratum)
            elif self._warns:
                label_slips.warn_of_feedback(binder, name, flow, rate, stratum)

    def _totals_shown(self, rate: Expr) -> Expr:
        """With each output that stays summed as the total() that it is."""
        outputs = [node for node in outer_nodes(rate) if node.op == "name" and node.value in self._formulas]
        return substitute([rate], {x: Expr("total_of", (self.inlined(x),)) for x in outputs})[0]

    def _expand_transitions(self) -> Iterator[tuple[str, Transition]]:
        rates = {name: self.rate_of(name) for name in self.declared}
        # The strata whose labels contact() passes on.
        strains = {
            stratum
            for rate, scope in rates.values()
            for node in outer_nodes(rate)
            if node.op == "contact_of"
            for stratum in (scope.compartments - scope.person) & self.binder.met_strata(node)
        }
        for name, (rate, scope) in rates.items():
            flow, sides = self.declared[name], self.sides[name]
            self.sharing[f"the rate of {name!r}"] = rate
            with at("transitions", name):
                self._check_transition(name, strains)
                for cell in self.strata.cells(sides.repeated):
                    labels = {**sides.named, **cell}
                    own = self._with_shares(self.binder.bind(rate, scope._replace(labels=labels)), labels)
                    yield self.strata.name(name, cell), Transition(*sides.at(labels), own, flow.rate_text)

    def newly_repeated(self, earlier: Expansion) -> list[str]:
        """The formulas that were shared among labels, until a parameter by label made them each one's own."""
        unshared = {share_of(stratum.name): ONE for stratum in self.strata}
        pairs = {
            where: [formula, earlier.sharing.get(where, formula)] for where, formula in self.sharing.items()
        }
        return [
            x
            for x, pair in pairs.items()
            if pair[0] is not pair[1] and len({*substitute(pair, unshared)}) == 1
        ]

    def _add_ageing(self, hosts: list[str]) -> None:
        ageing = [stratum for stratum in self.strata if stratum.ageing]
        for stratum in ageing:
            with at("strata", stratum.name, "ageing"):
                steps = zip(stratum.labels, stratum.labels[1:], stratum.ageing, strict=False)
                onward = {label: (later, rate) for label, later, rate in steps if rate != 0}
                prefix = "ageing of " if len(ageing) == 1 else f"ageing in {stratum.name} of "
                for source, (name, labels) in self.compartments.items():
                    if name in hosts and labels.get(stratum.name) in onward:
                        later, each = onward[labels[stratum.name]]
                        rate = self.bind(parsed(each), Scope(labels, frozenset(labels))) * name_of(source)
                        target = self.strata.name(name, {**labels, stratum.name: later})
                        self.flows[prefix + source] = Transition({source: 1}, {target: 1}, rate, str(each))
                        self.transitions[prefix + source] = Cell(prefix + name, labels)
