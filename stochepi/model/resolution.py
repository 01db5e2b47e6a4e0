"""Resolving a declaration's names, so that every expression is in terms of leaves alone."""

from __future__ import annotations

import copy
import datetime as dt
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import Key, StochepiError, shorten, suggestion
from stochepi.expressions import schedules, tree
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import SIZE0, TIME, ZERO, Expr, apply, const, contact, leaves, state, total
from stochepi.model import fields
from stochepi.model.by_node import ByNode
from stochepi.model.events import resolve_event
from stochepi.model.expansion import Definition, Expansion, in_order_of_need
from stochepi.model.fields import REST, at
from stochepi.model.mixing_terms import Members, MixingTerms
from stochepi.model.strata import Dims, Labels, split_labels
from stochepi.model.table import Table

if TYPE_CHECKING:
    from stochepi.model.declaration import Model

# A table's rows as expressions read them, given the date of t = 0.
TableRows = Callable[[dt.datetime | None], FloatArray]


# The parameter that a metapopulation supplies for shared(): each node's share of the people at the start.
NODE_SHARE = "share of each node"


def differs_by_node(expr: Expr, local: Collection[str]) -> bool:
    """Whether a tree without compartments reads N0 or one of the `local` parameters."""
    return "size0" in expr.kinds or any(name in local for name in leaves([expr], "parameter"))


class Resolution:
    """A model's expressions over the leaves time, state, previous, contact, size0 and parameter.

    The states are the compartments, and then each transition's running count. With strata there is one of
    each for every combination of labels, and every name here is that of such a cell; see `expansion`.

    `changes` may redefine the model's parameters. Those that are plain numbers or dates are *free*: they stay
    as leaves, and their values are in `free`. The others are replaced by their definitions.

    `local` names the parameters that differ between coupled nodes. Inside contact() they belong to the person
    met, so each such multiple of a compartment is a contact term of its own, numbered after the compartments.
    """

    def __init__(
        self,
        model: Model,
        changes: Mapping[str, Definition],
        local: Collection[str] | None = None,
    ) -> None:
        self.expansion = expansion = Expansion(model, changes)
        self.declared_compartments = model.initial
        self.index = {name: i for i, name in enumerate(expansion.compartments)}
        self.hosts = sorted(self.places(model.hosts or model.initial))
        self.size = total(map(state, self.hosts))
        self.counts = {name: state(row) for row, name in enumerate(expansion.transitions, len(self.index))}
        # Anything else of the same name comes before a transition.
        self.meanings = self.counts | {"pi": const(math.pi), "t": TIME, "N": self.size, "N0": SIZE0}
        self.meanings |= {name: state(i) for name, i in self.index.items()}
        self.free: dict[str, Any] = {}
        self.tables: list[tuple[TableRows, Key]] = []
        # Conditions that parameter values must meet, with the message if they do not.
        self.requirements: dict[Expr, str] = {}
        # The multipliers written inside contact(), and the compartment and multiplier of each further term.
        self.contact_weights: list[Expr] = []
        self.weighted_terms: list[tuple[int, Expr]] = []
        self.shared_amounts: list[Expr] = []
        self._local = local
        self._amounts: dict[object, Expr] = {}
        self.mixing_terms = MixingTerms(expansion, self.hosts, self.meanings.__getitem__)
        # What stands inside contact() recurs for every label, and is worked out once.
        self._mixtures: dict[Expr, Expr] = {}
        self._members: dict[tuple[Expr, Dims], dict[Dims, Members]] = {}
        self._contacts: dict[Expr, Expr] = {}
        self.parameter_names = set(expansion.parameters)
        self._define(expansion.parameters, expansion.outputs)
        self._check_scales()
        self.transitions = expansion.flows
        self.rates = []
        for name, flow in self.transitions.items():
            with at("transitions", expansion.transitions[name].name):
                self.rates.append(self._rate(flow.rate))
        # By the transition's row: the intensity of the gamma white noise on its rate, and the first of the
        # rows that share one multiplier.
        self.noise: dict[int, Expr] = {}
        self.noise_shared_with: dict[int, int] = {}
        for name, formula in model.noise.items():
            self._add_noise(name, formula)
        self.events = [resolve_event(self, i, event) for i, event in enumerate(model.events)]
        for name, amount in {**model.initial, **model._initial_by_label}.items():
            if amount != REST:
                with at("initial", name):
                    self.initial_amount(amount)

    def places(self, compartments: Iterable[str]) -> list[int]:
        """The states of these declared compartments."""
        return [self.index[cell] for name in compartments for cell in self.expansion.cells_of(name)]

    def read(self, formula: float | str) -> Expr:
        """Labels that the formula does not name are summed."""
        return (
            self.resolve(self.expansion.bind(parse(formula))) if isinstance(formula, str) else const(formula)
        )

    def reader(self) -> Resolution:
        """A copy for more formulas, whose requirements and contact terms must not stick to the model."""
        other = copy.copy(self)
        other.requirements, other.contact_weights, other._contacts = {}, [], {}
        other.weighted_terms = list(self.weighted_terms)
        return other

    def resolve(self, bound: Expr) -> Expr:
        """A parsed tree over the names of cells."""
        done: dict[Expr, Expr] = {}
        for node in tree.walk([bound], lambda node: node.op == "contact_of"):
            if node.op == "contact_of":
                (inside,) = node.args
                mixture = self._mixtures.get(inside) or self._mixtures.setdefault(
                    inside, self.resolve(inside)
                )
                done[node] = self._mixed(mixture, dict(node.value)) if node.value else self._contact(mixture)
            else:
                done[node] = self._resolve_node(tree.rebuild(node, map(done.__getitem__, node.args)))
        return done[bound]

    def add_table(self, table: TableRows, *key: str | int) -> int:
        self.tables.append((table, key))
        return len(self.tables) - 1

    @staticmethod
    def refuse_incidence(expr: Expr, what: str) -> None:
        if "previous" in expr.kinds:
            raise StochepiError(
                f"{what} cannot use incidence(), which depends on the output times. Use the transition's "
                "name for its running count, or the compartments."
            )

    def _rate(self, parsed: Expr) -> Expr:
        # In "I -> R : recovery * I", a forgotten parameter must not pass for the transition of that name.
        for node in tree.walk([parsed], lambda node: node.op in (*tree.COMPARISONS, "contact_of")):
            if node.op == "name" and self.meanings.get(node.value, ZERO) is self.counts.get(node.value):
                raise StochepiError(
                    f"{node.value!r} is a transition, and no parameter has that name. Declare it. For the "
                    f"running count, compare it, as in ({node.value} < 1000), or name it in an output."
                )
        rate = self.resolve(parsed)
        self.refuse_incidence(rate, "A rate")
        return rate

    def _check_scales(self) -> None:
        for stratum in self.expansion.strata:
            for layer in stratum.scale:
                with at("strata", stratum.name, "scale"):
                    scale = self.meanings[stratum.layer_scale(layer)]
                    self._require(
                        apply("le", 0, scale), f"The scale of the layer {layer!r} must not be negative."
                    )

    def _add_noise(self, transition: str, formula: float | str) -> None:
        with at("noise", transition):
            declared = self.expansion.declared
            if transition not in declared and split_labels(transition)[0] not in declared:
                raise StochepiError(
                    f"Noise belongs to a transition, and {shorten(transition)} is not one. "
                    + suggestion(transition, declared)
                )
            rows = [
                self.counts[cell].value - len(self.index)
                for cell in self.expansion.transition_cells(transition)
            ]
            if not self.noise.keys().isdisjoint(rows):
                raise StochepiError("Another entry gives noise to the same labels. Remove one of them.")
            sigma = self.read(formula)
            if sigma.kinds & {"state", "contact"}:
                raise StochepiError("Noise cannot depend on compartments or N. Use parameters, t and N0.")
            if sigma.op == "const" and sigma.value < 0:
                raise StochepiError(f"Noise must not be negative, and this is {sigma.value:g}.")
        self.noise |= dict.fromkeys(rows, sigma)
        self.noise_shared_with |= dict.fromkeys(rows, rows[0])

    def initial_amount(self, formula: float | str, labels: Labels | None = None) -> Expr:
        if not isinstance(formula, str):
            return const(formula)
        key = formula, *(labels or {}).items()
        amount = self._amounts.get(key) or self.resolve(
            self.expansion.initial_amount(parse(formula), labels or {})
        )
        if len(self._amounts) < limits.COMPARTMENTS:
            self._amounts[key] = amount
        if amount.kinds & {"state", "contact"}:
            raise StochepiError(
                'An initial count cannot depend on compartments or N. Use N0 for the size, or "rest".'
            )
        return amount

    def _define(
        self, parameters: Mapping[str, Definition | Expr], outputs: Mapping[str, float | str | Expr]
    ) -> None:
        formulas: dict[str, Expr] = {}
        titles = dict.fromkeys(parameters, "parameters") | dict.fromkeys(outputs, "outputs")
        for name, value in {**parameters, **outputs}.items():
            with at(titles[name], name):
                parsed = (
                    parse(value) if isinstance(value, str) else value if isinstance(value, Expr) else None
                )
                if isinstance(value, Table):
                    number = self.add_table(value._rows, "parameters", name)
                    self.meanings[name] = schedules.lookup(number, value.interpolate)
                elif isinstance(value, ByNode):
                    formulas[name], self.meanings[name] = (
                        self.expansion.bind_parameter(name, value.tree(self, name)),
                        ZERO,
                    )
                elif name in outputs or (parsed is not None and parsed.op != "const"):
                    formulas[name], self.meanings[name] = parsed or const(fields.number(value)), ZERO
                else:
                    self.free[name] = value if parsed is None else parsed.value
                    self.meanings[name] = tree.parameter(name)
        for name in in_order_of_need(formulas, titles):
            with at(titles[name], split_labels(name)[0]):
                self.meanings[name] = self.resolve(formulas[name])
                if name in parameters and self.meanings[name].kinds & {"state", "contact"}:
                    raise StochepiError(
                        "A parameter cannot depend on compartments, N or a transition's count. "
                        "Declare it under outputs instead; rates can use outputs by name."
                    )

    def _resolve_node(self, node: Expr) -> Expr:
        match node.op, node.args:
            case "name", _:
                if node.value not in self.meanings:
                    self.expansion.strata.read(node.value)
                    raise StochepiError(
                        f"Unknown name {shorten(node.value)}. {suggestion(node.value, self.meanings)}"
                    )
                return self.meanings[node.value]
            case "incidence", _:
                if node.value not in self.counts:
                    raise StochepiError(
                        f"incidence() takes a transition, and {shorten(node.value)} is not one. "
                        + suggestion(node.value, self.counts)
                    )
                return self.incidence(node.value)
            case "chance", _:
                raise StochepiError(
                    "chance() stands alone, as the amount of an event's move: 'S -> V : chance(0.4 * p)'."
                )
            case "whole", _:
                raise StochepiError("whole() is for the amount of an event's move. Elsewhere, use floor().")
            case "not", (a,):
                return tree.is_false(a)
            case "and" | "or", (a, b):
                return apply("min" if node.op == "and" else "max", tree.is_true(a), tree.is_true(b))
            case "step", (start,):
                return schedules.step(start)
            case "ramp", (start, end):
                self._require(apply("le", start, end), "ramp(t0, t1) needs t0 <= t1.")
                return schedules.ramp(start, end)
            case "pulse", (on, off):
                valid = apply("le", 0, apply("min", on, off)) * apply("lt", 0, on + off)
                self._require(valid, "pulse(on, off) needs lengths that are not negative, and not both 0.")
                return schedules.pulse(on, off)
            case "total_of", (whole,):
                return whole
            case "shared", (amount,):
                if amount.kinds & {"state", "contact", "size0"}:
                    raise StochepiError("shared() takes one amount for all nodes, so not counts, N or N0.")
                self.shared_amounts.append(amount)
                self.free[NODE_SHARE] = 1.0
                return amount * tree.parameter(NODE_SHARE)
        return node

    def incidence(self, transition: str) -> Expr:
        return self.counts[transition] - tree.previous(self.counts[transition].value)

    def _require(self, condition: Expr, message: str) -> None:
        if condition is ZERO:
            raise StochepiError(message)
        if condition.kinds <= {"const", "parameter", "size0"}:
            self.requirements[condition] = message

    def _contact(self, mixture: Expr) -> Expr:
        if mixture not in self._contacts:
            members = self._met(mixture)
            parts = tree.walk([mixture], lambda node: "state" not in node.kinds)
            weights = [part for part in parts if "state" not in part.kinds]
            if self._local is not None and differs_by_node(total(weights), self._local):
                return total(self._term(*term) for term in affine_parts(mixture, "state")[1].items())
            self.contact_weights += weights
            self._contacts[mixture] = tree.substitute([mixture], {state(i): contact(i) for i in members})[0]
        return self._contacts[mixture]

    def _mixed(self, mixture: Expr, person: Labels) -> Expr:
        """contact() for a person with these labels, in the strata that have mixing matrices."""
        if (key := (mixture, tuple(person))) not in self._members:
            self._met(mixture)
            found: dict[Dims, list[tuple[int, Expr]]] = {}
            for member in sorted(affine_parts(mixture, "state")[1].items()):
                found.setdefault(self.mixing_terms.strata_met(member[0], person), []).append(member)
            self._members[key] = {dims: tuple(members) for dims, members in found.items()}
        return total(
            self.mixing_terms.term(dims, members, person) if dims else total(self._term(*x) for x in members)
            for dims, members in self._members[key].items()
        )

    def _met(self, mixture: Expr) -> list[int]:
        """The compartments inside a contact(), which is checked."""
        members = leaves([mixture], "state")
        is_plain = "contact" not in mixture.kinds and max(members, default=0) < len(self.index)
        is_linear = is_plain and is_affine(mixture, "state")
        if is_linear and tree.substitute([mixture], {state(i): ZERO for i in members})[0] is ZERO:
            return members
        raise StochepiError(
            "contact() takes a linear combination of compartments, such as contact(I + 0.5 * A). "
            "Move anything else outside it."
        )

    def _term(self, compartment: int, weight: Expr) -> Expr:
        if not differs_by_node(weight, self._local or ()):
            self.contact_weights.append(weight)
            return weight * contact(compartment)
        if (compartment, weight) not in self.weighted_terms:
            self.weighted_terms.append((compartment, weight))
        return contact(len(self.index) + self.weighted_terms.index((compartment, weight)))
