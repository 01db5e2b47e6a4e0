"""The agent."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, cast

from stochepi.agents.contact_sites import ContactSites
from stochepi.agents.mesa_classes import Agent
from stochepi.errors import StochepiError

if TYPE_CHECKING:
    from stochepi.agents.epidemic import Epidemic


class Person(Agent):  # type: ignore[misc]
    """One member of the population. Override `accepts` and `on_transition` to give it behaviour.

    Parameters:
        model: The `Epidemic` that the new person joins.
        state, node: Their compartment and, on a network, their node's label. With strata, a state such as
            "S[old]" names labels, and the others are drawn by their sizes.

    Examples:
        >>> se.agents.Person(se.agents.Epidemic(se.load("sir"), population=50), "R").state
        'R'
    """

    model: Epidemic
    _place: int
    _slot: int
    _latest: int
    _compartment = -1

    def __init__(self, model: Epidemic, state: str, node: Hashable = None) -> None:
        prepared = model._process.prepared
        prepared.names.select(state)
        if prepared.structure.kind != "mixed" and node is None:
            raise StochepiError("On a network a new person needs a node. Give its label.")
        model._process.moves.admit(self, 0 if node is None else prepared.problem.locate([node])[0], state)
        super().__init__(model)

    @property
    def state(self) -> str | None:
        """The name of the person's compartment, or None once they have left the population."""
        cells = self.model._process.prepared.names.cells
        return cells[self._compartment].name if self._compartment >= 0 else None

    @property
    def labels(self) -> Mapping[str, str]:
        """The person's label in each stratum of their compartment, or of their last if they have left."""
        return cast(Mapping[str, str], vars(self).get("labels", MappingProxyType(self._cell_labels())))

    @labels.setter
    def labels(self, value: Mapping[str, str]) -> None:
        # A subclass for a model without strata may have an attribute of its own by this name.
        if self.model._process.prepared.names.strata:
            raise StochepiError('A label changes with the compartment, as in person.move_to("S[dosed]").')
        self.__dict__["labels"] = value

    def _cell_labels(self) -> Mapping[str, str]:
        return self.model._process.prepared.names.cells[self._latest].labels

    @property
    def node(self) -> Hashable:
        """The label of the person's sub-population or place in the contact network; None if well mixed."""
        return self.model._process.prepared.labels[self._place]

    @property
    def contacts(self) -> list[Person]:
        """On a contact network, those whom this person is exposed to or who are exposed to this person."""
        sites = self.model._process.sites
        if not isinstance(sites, ContactSites):
            raise StochepiError("Only people on a ContactNetwork have contacts. Use model.people().")
        places = sorted({*sites.prepared.links[self._place][0], *sites.prepared.exposed[self._place][0]})
        return [cast(Person, one) for place in places if (one := sites.occupants[place]) is not None]

    def accepts(self, transition: str, source: Person | None) -> bool:
        """Override this to decline a transition that is about to happen. It must not move anyone.

        Parameters:
            transition, source: The transition's name, and the person met through contact(), if any.

        Returns:
            Whether to go through it. Accepting with probability p multiplies the rate by p, exactly,
            whatever p depends on.

        Examples:
            >>> class Masked(se.agents.Person):
            ...     def accepts(self, transition, source):
            ...         return transition != "infection" or self.random.random() < 0.5
        """
        return True

    def on_transition(self, transition: str | None, previous: str | None, source: Person | None) -> None:
        """Override this to act when the person has moved, been born or died (`state` is then None).

        Parameters:
            transition: Its name, or None if an event or `move_to` made the move.
            previous: The compartment left, or None at birth.
            source: The person met through contact(), if any.

        Examples:
            >>> class Traced(se.agents.Person):
            ...     def on_transition(self, transition, previous, source):
            ...         self.last_met = source
        """

    def move_to(self, state: str) -> None:
        """Enter a compartment now.

        Parameters:
            state: The compartment's name. The person keeps their labels, but for any that it names, as
                "S[dosed]" does.

        Examples:
            >>> se.agents.Epidemic(se.load("sir"), population=50).people("S")[0].move_to("R")
        """
        process = self.model._process
        if self.state is None:
            raise StochepiError("This person has left the population. Check that state is not None first.")
        process.moves.rearrange(
            [self], [process.prepared.names.compartment(state, self._cell_labels())], iter(())
        )
        process.moves.announce()

    def remove(self) -> None:
        """Leave the population now."""
        if self.state is not None:
            self.model._process.moves.put(self, self._place, -1)
            super().remove()
