"""What each SBML id becomes: a compartment, a parameter or an output."""

import graphlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import libsbml

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.parser import KEYWORDS, NAME
from stochepi.formats.sbml import terms
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.mathml import Scope, Translator
from stochepi.formats.sbml.terms import ONE, ZERO, Term, binary, chain
from stochepi.model.fields import RESERVED, REST

SIZE = Term("N0")
# A name that is neither a function nor the exponent of a number.
SYMBOL = re.compile(rf"(?<![\w.]){NAME}\b(?!\()")


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except StochepiError as error:
        raise StochepiError(f"{place}: {error}") from None


def mentioned(text: str) -> set[str]:
    """The names in an expression that was written here."""
    return set(SYMBOL.findall(text)) - set(KEYWORDS)


def in_order(needs: dict[str, set[str]]) -> list[str]:
    """The keys, each after those it needs."""
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1][::-1])
        raise StochepiError(
            f"The definitions form a cycle: {cycle[:300]}. Give one of them a value."
        ) from None


class Symbols:
    """The model's quantities by id. With `scaled`, species are shares of N0 in the file and people here."""

    def __init__(self, model: libsbml.Model, scaled: bool) -> None:
        self.model, self.scaled = model, scaled
        self.species, self.volumes, self.parameters, self.reactions, functions = (
            {element.getId(): element for element in elements}
            for elements in (
                *(model.getListOfSpecies(), model.getListOfCompartments(), model.getListOfParameters()),
                *(model.getListOfReactions(), model.getListOfFunctionDefinitions()),
            )
        )
        self.quantities = self.species | self.volumes | self.parameters
        declared = model.getNumSpecies() + model.getNumCompartments() + model.getNumParameters()
        if len(self.quantities | self.reactions) < declared + model.getNumReactions():
            raise StochepiError("Two species, compartments, parameters or reactions share an id. Rename one.")
        self.translate = Translator(functions)
        self.rules = {rule.getVariable(): rule.getMath() for rule in self._assignment_rules()}
        self.starts = {one.getSymbol(): one.getMath() for one in model.getListOfInitialAssignments()}
        assignments = (event.getListOfEventAssignments() for event in model.getListOfEvents())
        self.assigned = {one.getVariable() for some in assignments for one in some}
        self._taken = {*self.quantities, *self.reactions}
        self.names = {key: self._name(key) for key in (*self.quantities, *self.reactions)}
        self.local_values: dict[str, float] = {}
        self._stoichiometries: dict[str, float] = {}
        self._locals = {key: self._read_locals(key, reaction) for key, reaction in self.reactions.items()}
        self.changes = {key: self._read_changes(key, reaction) for key, reaction in self.reactions.items()}
        self._flows = defaultdict(list)
        for reaction, changes in self.changes.items():
            for species, change in changes.items():
                self._flows[species].append((reaction, change))
        for key in sorted({*self.rules, *self.starts, *self.assigned} - self.quantities.keys()):
            if key in self._stoichiometries:
                raise unsupported(f"the variable stoichiometry {key!r}", "Give it a whole number.")
            raise self._unknown(key)
        self.scope = Scope(self.meaning, self.rate_of)

    def _assignment_rules(self) -> Iterable[libsbml.Rule]:
        for rule in self.model.getListOfRules():
            if rule.isRate():
                raise unsupported(f"a rate rule for {shorten(rule.getVariable())}", "Write it as reactions.")
            if rule.isAlgebraic():
                raise unsupported("an algebraic rule", "Solve it for one variable, as an assignment rule.")
            yield rule

    def _name(self, key: str) -> str:
        if not re.fullmatch(NAME, key):
            raise StochepiError(f"{shorten(key)} is not a valid id. Use letters, digits and '_'.")
        return self.fresh(key + "_") if key in (*RESERVED, *KEYWORDS) or key.casefold() == REST else key

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _read_locals(self, key: str, reaction: libsbml.Reaction) -> dict[str, Term]:
        law = reaction.getKineticLaw()
        if law is None:
            raise StochepiError(f"The reaction {key!r} has no kinetic law. Give it one.")
        found = {}
        for local in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = self.fresh(self._name(f"{key}_{local.getId()}"))
            found[local.getId()] = Term(name)
            self.local_values[name] = local.getValue() if local.isSetValue() else math.nan
        return found

    def _read_changes(self, key: str, reaction: libsbml.Reaction) -> dict[str, int]:
        """The net change in each species that reactions can change."""
        changes: dict[str, float] = {}
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                if reference.isSetStoichiometryMath():
                    raise unsupported(f"stoichiometryMath in {key!r}", "Give a whole number.")
                count, species = reference.getStoichiometry(), reference.getSpecies()
                self._stoichiometries[reference.getId()] = count
                if species not in self.species:
                    raise self._unknown(species)
                if not self.is_fixed(species):
                    changes[species] = changes.get(species, 0) + sign * count
        for species, change in changes.items():
            if not float(change).is_integer():
                shown = "missing" if math.isnan(change) else f"fractional ({abs(change):g})"
                raise unsupported(f"a {shown} stoichiometry of {species} in {key!r}", "Give a whole number.")
        return {species: int(change) for species, change in changes.items() if change}

    def _unknown(self, key: str) -> StochepiError:
        return StochepiError(f"Unknown id {shorten(key)}. {suggestion(key, self.quantities)}")

    def is_fixed(self, key: str) -> bool:
        """Whether a species is beyond the reach of reactions."""
        species = self.species[key]
        return bool(species.getBoundaryCondition() or species.getConstant() or key in self.rules)

    def volume(self, key: str) -> Term:
        compartment = self.species[key].getCompartment()
        if compartment not in self.volumes:
            raise self._unknown(compartment)
        has_size = self.volumes[compartment].getSpatialDimensionsAsDouble() != 0
        return Term(self.names[compartment]) if has_size else ONE

    def unit(self, key: str) -> Term:
        """What turns an id's value in the file's formulas into its value here."""
        if key not in self.species:
            return ONE
        volume = ONE if self.species[key].getHasOnlySubstanceUnits() else self.volume(key)
        is_people = self.scaled and (key in self.rules or not self.is_fixed(key))
        return binary(volume, "*", SIZE if is_people else ONE)

    def meaning(self, key: str) -> Term:
        if key in self.quantities:
            return binary(Term(self.names[key]), "/", self.unit(key))
        if key in self.reactions:
            return self.law(key)
        if key in self._stoichiometries:
            return terms.number(self._stoichiometries[key])
        raise self._unknown(key)

    def assignment(self, key: str, formula: libsbml.ASTNode) -> Term:
        return binary(self.translate(formula, self.scope), "*", self.unit(key))

    def law(self, key: str) -> Term:
        """A reaction's rate in the file's units."""
        own = self._locals[key]
        scope = Scope(lambda name: own.get(name) or self.meaning(name), self.rate_of)
        return self.translate(self.reactions[key].getKineticLaw().getMath(), scope)

    def rate_of(self, key: str) -> Term:
        if key not in self.quantities:
            raise self._unknown(key)
        species = self.species.get(key)
        diluted = species is not None and not species.getHasOnlySubstanceUnits()
        if key in self.rules or (diluted and self.species[key].getCompartment() in self.rules):
            raise unsupported(f"rateOf({key}), which depends on a rule", "Write the derivative out.")
        flows = (binary(terms.number(change), "*", self.law(one)) for one, change in self._flows[key])
        return binary(chain("+", flows, ZERO), "/", self.volume(key) if diluted else ONE)
