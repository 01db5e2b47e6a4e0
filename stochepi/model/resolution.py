"""Resolving a declaration's names, so that every expression is in terms of leaves alone."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions import schedules
from stochepi.expressions.algebra import is_affine
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import (
    SIZE0,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    contact,
    is_false,
    is_true,
    leaves,
    parameter,
    rewrite,
    state,
    substitute,
    total,
    walk,
)
from stochepi.model.fields import REST, ParameterValue, at
from stochepi.model.table import Table
from stochepi.model.transitions import parse_transition

if TYPE_CHECKING:
    from stochepi.model.declaration import Model


@dataclass(frozen=True)
class Event:
    """`name` defaults to the condition's text. Parameters are set by name, compartments by index."""

    name: str
    when: Expr
    parameters: dict[str, Expr]
    compartments: dict[int, Expr]
    stop: bool
    once: bool
    by_node: bool
    nodes: tuple[Any, ...] | None
    fire_at_start: bool


class Resolution:
    """A model's expressions over the leaves time, state, contact, size0 and parameter.

    `parameters` may redefine the model's own. Those that are plain numbers or dates are *free*: they stay
    as leaves, and their values are in `free`. The others are replaced by their definitions.
    """

    def __init__(self, model: Model, parameters: Mapping[str, ParameterValue]) -> None:
        self.index = {name: i for i, name in enumerate(model.initial)}
        self.hosts = sorted(self.index[name] for name in model.hosts or model.initial)
        self.size = total(map(state, self.hosts))
        self.meanings = {"pi": const(math.pi), "t": TIME, "N": self.size, "N0": SIZE0}
        self.meanings |= {name: state(i) for name, i in self.index.items()}
        self.free: dict[str, Any] = {}
        self.tables: dict[str, Table] = {}
        # Conditions that parameter values must meet, with the message if they do not.
        self.requirements: dict[Expr, str] = {}
        # The multipliers written inside contact(), which cannot differ by node.
        self.contact_weights: list[Expr] = []
        self._parameter_names = set(parameters)
        self._define(parameters, model.outputs)
        self.transitions = {}
        self.rates = []
        for name, text in model.transitions.items():
            with at("transitions", name):
                self.transitions[name] = parse_transition(text, self.index)
                self.rates.append(self.resolve(self.transitions[name].rate))
        self.events = [self._event(i, event) for i, event in enumerate(model.events)]
        for name, amount in model.initial.items():
            if amount != REST:
                with at("initial", name):
                    self.initial_amount(amount)

    def read(self, formula: float | str) -> Expr:
        return self.resolve(parse(formula)) if isinstance(formula, str) else const(formula)

    def resolve(self, parsed: Expr) -> Expr:
        return rewrite([parsed], self._resolve_node)[0]

    def initial_amount(self, formula: float | str) -> Expr:
        amount = self.read(formula)
        if amount.kinds & {"state", "contact"}:
            raise StochepiError(
                'An initial count cannot depend on compartments or N. Use N0 for the size, or "rest".'
            )
        return amount

    def _define(self, parameters: Mapping[str, ParameterValue], outputs: Mapping[str, float | str]) -> None:
        formulas: dict[str, Expr] = {}
        titles = dict.fromkeys(parameters, "parameters") | dict.fromkeys(outputs, "outputs")
        for name, value in {**parameters, **outputs}.items():
            with at(titles[name], name):
                parsed = parse(value) if isinstance(value, str) else None
                if isinstance(value, Table):
                    self.meanings[name] = schedules.lookup(len(self.tables), value.interpolate)
                    self.tables[name] = value
                elif name in outputs or (parsed is not None and parsed.kinds != {"const"}):
                    formulas[name] = parsed or self.read(outputs[name])
                    self.meanings[name] = ZERO
                elif parsed is not None and parsed.op != "const":
                    formulas[name], self.meanings[name] = parsed, ZERO
                else:
                    self.free[name] = value if parsed is None else parsed.value
                    self.meanings[name] = parameter(name)
        needs = {name: [n for n in leaves([e], "name") if n in formulas] for name, e in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            with at(titles[cycle[0]], cycle[0]):
                raise StochepiError(
                    f"The definitions form a cycle: {' -> '.join(cycle)}. Give one of them a number."
                ) from None
        for name in order:
            with at(titles[name], name):
                self.meanings[name] = self.resolve(formulas[name])
                if name in parameters and self.meanings[name].kinds & {"state", "contact"}:
                    raise StochepiError(
                        "A parameter cannot depend on compartments or N. "
                        "Declare it under outputs instead; rates can use outputs by name."
                    )

    def _resolve_node(self, node: Expr) -> Expr:
        match node.op, node.args:
            case "name", _:
                if node.value not in self.meanings:
                    raise StochepiError(
                        f"Unknown name {shorten(node.value)}. {suggestion(node.value, self.meanings)}"
                    )
                return self.meanings[node.value]
            case "not", (a,):
                return is_false(a)
            case "and" | "or", (a, b):
                return apply("min" if node.op == "and" else "max", is_true(a), is_true(b))
            case "step", (start,):
                return schedules.step(start)
            case "ramp", (start, end):
                self._require(apply("le", start, end), "ramp(t0, t1) needs t0 <= t1.")
                return schedules.ramp(start, end)
            case "pulse", (on, off):
                valid = apply("le", 0, apply("min", on, off)) * apply("lt", 0, on + off)
                self._require(valid, "pulse(on, off) needs lengths that are not negative, and not both 0.")
                return schedules.pulse(on, off)
            case "contact_of", (mixture,):
                return self._contact(mixture)
        return node

    def _require(self, condition: Expr, message: str) -> None:
        if condition is ZERO:
            raise StochepiError(message)
        if condition.kinds <= {"const", "parameter", "size0"}:
            self.requirements[condition] = message

    def _contact(self, mixture: Expr) -> Expr:
        if "contact" not in mixture.kinds and is_affine(mixture, "state"):
            members = leaves([mixture], "state")
            if substitute([mixture], {state(i): ZERO for i in members})[0] is ZERO:
                parts = walk([mixture], lambda node: "state" not in node.kinds)
                self.contact_weights += [part for part in parts if "state" not in part.kinds]
                return substitute([mixture], {state(i): contact(i) for i in members})[0]
        raise StochepiError(
            "contact() takes a linear combination of compartments, such as contact(I + 0.5 * A). "
            "Move anything else outside it."
        )

    def _event(self, index: int, event: Mapping[str, Any]) -> Event:
        with at("events", index, "when"):
            when = self._event_formula(event["when"])
            if "time" in schedules.freeze([is_true(when)])[0][0].kinds:
                raise StochepiError(
                    "A condition cannot compare compartments with a value that moves continuously in t. "
                    "Join separate conditions ('t > 30 and I > 100'), or move the threshold in steps."
                )
        parameters, compartments = {}, {}
        with at("events", index, "set"):
            for name, formula in event.get("set", {}).items():
                if name in self.index:
                    compartments[self.index[name]] = self._event_formula(formula)
                elif name in self.free:
                    parameters[name] = self._event_formula(formula)
                elif name in self._parameter_names:
                    raise StochepiError(
                        f"{name} is defined by an expression or a table, so an event cannot set it. "
                        f"Make {name} a number, or set a parameter that it depends on."
                    )
                else:
                    raise StochepiError(
                        f"{shorten(name)} is not a parameter or a compartment. "
                        + suggestion(name, [*self.free, *self.index])
                    )
        return Event(
            name=event.get("name", event["when"]),
            when=is_true(when),
            parameters=parameters,
            compartments=compartments,
            stop=event.get("stop", False),
            once=event.get("once", False),
            by_node=event.get("scope") == "node",
            nodes=event.get("nodes"),
            fire_at_start=event.get("fire_at_start", True),
        )

    def _event_formula(self, formula: float | str) -> Expr:
        expr = self.read(formula)
        if "contact" in expr.kinds:
            raise StochepiError("An event cannot use contact(). Use the compartments themselves.")
        return expr
