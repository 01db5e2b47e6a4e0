"""The value of every quantity at t = 0, and which initial assignments can stay formulas."""

import math
import re

from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, TIME, parameter
from stochepi.formats.sbml import terms
from stochepi.formats.sbml.symbols import SYMBOL, Symbols, in_order, mentioned, within
from stochepi.formats.sbml.terms import ATOM, Term, binary
from stochepi.model import Model


class InitialValues:
    """Everything is by its name in the model. Species are amounts or, if scaled, shares of N0."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.rule_terms: dict[str, Term] = {}
        self._formulas: dict[str, str] = {}
        stated = dict(symbols.local_values)
        for key in symbols.quantities:
            name = symbols.names[key]
            if key in symbols.rules:
                with within(f"The rule for {key!r}"):
                    self.rule_terms[name] = symbols.assignment(key, symbols.rules[key])
            elif key in symbols.starts:
                with within(f"The initial assignment to {key!r}"):
                    self._formulas[name] = symbols.assignment(key, symbols.starts[key]).text
            elif isinstance(value := self._stated(key), str):
                self._formulas[name] = value
            else:
                stated[name] = value
        self.rules = {name: term.text for name, term in self.rule_terms.items()}
        # Such as the size of a compartment, which a model in amounts need not give.
        self.unset = {name for name, value in stated.items() if math.isnan(value)}
        formulas = self.rules | self._formulas
        needs = {name: mentioned(text) for name, text in formulas.items()}
        self.check_set(set().union(*needs.values()))
        self.values = _evaluate({n: v for n, v in stated.items() if n not in self.unset}, formulas)

        species = {symbols.names[key] for key in symbols.species}
        assigned = {symbols.names[key] for key in symbols.assigned}
        # What reads the state, and what else can differ from its value at the start.
        self.of_state, self._varying = set(species), {"t", "N0", *species, *assigned}
        for name in in_order(needs):
            for group in (self.of_state, self._varying) if name in self.rules else ():
                if needs[name] & group:
                    group.add(name)

    def _stated(self, key: str) -> float | str:
        symbols, element = self.symbols, self.symbols.quantities[key]
        if key in symbols.parameters:
            return float(element.getValue()) if element.isSetValue() else math.nan
        if key in symbols.volumes:
            return float(element.getSize()) if element.isSetSize() else math.nan
        if element.isSetInitialAmount():
            return float(element.getInitialAmount())
        if not element.isSetInitialConcentration():
            raise StochepiError(f"The species {key!r} has no initial amount or concentration. Give it one.")
        with within(f"The species {key!r}"):
            return binary(terms.number(element.getInitialConcentration()), "*", symbols.volume(key)).text

    def check_set(self, names: set[str]) -> None:
        for name in sorted(names & self.unset):
            raise StochepiError(f"{name!r} is used but has no value or size. Give it one.")

    def declared(self, name: str, key: str, as_number: bool) -> float | str:
        """A quantity's entry in the model. An initial assignment follows the parameters that cannot vary."""
        self.check_set({name})
        text = self._formulas.get(name, "")
        if as_number or key not in self.symbols.starts or not mentioned(text) - self._varying:
            if not math.isfinite(self.values[name]):
                raise StochepiError(f"{name!r} starts at {self.values[name]}. Give it a finite value.")
            return self.values[name]

        def fixed(match: re.Match[str]) -> str:
            return terms.number(self.values[match[0]]).within(ATOM) if match[0] in self._varying else match[0]

        return SYMBOL.sub(fixed, text)


def _evaluate(stated: dict[str, float], formulas: dict[str, str]) -> dict[str, float]:
    """Let a model that has every quantity as a parameter resolve them."""
    numbers = {name: x if math.isfinite(x) else terms.number(x).text for name, x in stated.items()}
    spare = "_" * (1 + max(map(len, numbers | formulas), default=0))
    model = Model(initial={spare: 0}, transitions=[f"-> {spare} : 0"], parameters=numbers | formulas)
    resolution = model._resolution
    bindings = {parameter(name): value for name, value in resolution.free.items()} | {TIME: 0.0, SIZE0: 1.0}
    values = Evaluator(resolution.meanings[name] for name in model.parameters)(bindings)
    return dict(zip(model.parameters, map(float, values), strict=True)) | {"t": 0.0, "N0": 1.0}
