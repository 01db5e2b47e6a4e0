"""The names that a subclass uses, with or without labels, as compartments, formulas and parameters."""

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.tree import Expr
from stochepi.model.strata import Labels, check_named, split_labels
from stochepi.problem import Structure


class Names:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._model, self.strata = structure, structure.model, structure.model._strata
        self._source, self._expansion = structure.resolution, structure.resolution.expansion
        self.cells = list(self._expansion.compartments.values())
        # As they were declared, for each row.
        self.transitions = [cell.name for cell in self._expansion.transitions.values()]
        self.transitions += [f"migration of {self.cells[index].name}" for index in structure.migrants]

    def declared(self, text: str) -> str:
        is_plain = not isinstance(text, str) or not self.strata or text in self._model.transitions
        return text if is_plain else split_labels(text)[0]

    def select(self, text: str) -> tuple[str, Labels]:
        """A declared compartment, and the labels that are named."""
        name = self.declared(text)
        if name not in self._model.initial:
            raise StochepiError(
                f"Unknown compartment {shorten(name)}. {suggestion(name, self._model.initial)}"
            )
        labels = {} if name == text else self.strata.select(text)[1]
        check_named(name, self.strata.of(name), labels)
        return name, labels

    def compartments(self, text: str) -> list[int]:
        self.select(text)
        return self._source.places([text])

    def compartment(self, text: str, otherwise: Labels) -> int:
        """The one with the labels that the text names, and else those given."""
        name, named = self.select(text)
        labels = {}
        for stratum in self.strata.of(name):
            if stratum not in named and stratum not in otherwise:
                example = self.strata.name(name, {stratum: self.strata[stratum].labels[0]})
                raise StochepiError(
                    f"{name} has the stratum {stratum}, of which this person has no label. Name one, as in "
                    f"{shorten(example)}."
                )
            labels[stratum] = named[stratum] if stratum in named else otherwise[stratum]
        return self._source.index[self.strata.name(name, labels)]

    def meaning(self, text: str) -> Expr:
        """Counts are summed over the labels that are not named."""
        model, name = self._model, self.declared(text)
        if text in self._source.meanings:
            return self._source.meanings[text]
        others = [*model.parameters, *model.initial, *model.outputs, "N", "N0"]
        if name in others:
            return self._source.read(text)
        if name in model.transitions:
            return self._structure.meaning(text)
        raise StochepiError(
            f"Unknown name {shorten(name)}. {suggestion(name, [*others, *model.transitions])}"
        )

    def free_parameters(self, text: str) -> list[str]:
        def are_free(key: str) -> bool:
            return all(cell in self._structure.free for cell in self._expansion.cells_of(key))

        if self.declared(text) not in self._model.parameters or not are_free(text):
            settable = filter(are_free, self._model.parameters)
            raise StochepiError(
                f"{shorten(text)} is not a parameter given as a number. {suggestion(text, settable)}"
            )
        return self._expansion.cells_of(text)
