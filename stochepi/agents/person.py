"""The agent."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from stochepi.agents.contacts import ContactCrowd
from stochepi.agents.mesa_classes import Agent
from stochepi.errors import StochepiError

if TYPE_CHECKING:
    from stochepi.agents.epidemic import Epidemic


class Person(Agent):  # type: ignore[misc]
    """One member of the population. Override `accepts` and `on_transition` to give it behaviour.

    Making one adds it to `model`, in the compartment `state` and, on a network, at `node`.
    """

    model: Epidemic
    _place: int
    _slot: int
    _compartment = -1

    def __init__(self, model: Epidemic, state: str, node: Hashable = None) -> None:
        process = model._process
        compartment = process.program.compartment(state)
        has_nodes = process.program.structure.kind != "mixed"
        if has_nodes and node is None:
            raise StochepiError("On a network a new person needs a node. Give its label.")
        process.put(self, 0 if node is None else process.program.problem.locate([node])[0], compartment)
        super().__init__(model)

    @property
    def state(self) -> str | None:
        """The name of the person's compartment, or None once they have left the population."""
        names = self.model._process.program.structure.compartments
        return names[self._compartment] if self._compartment >= 0 else None

    @property
    def node(self) -> Any:
        """The label of the person's sub-population or place in the contact network; None if well mixed."""
        return getattr(self.model._process.program.network, "labels", [None])[self._place]

    @property
    def contacts(self) -> list[Person]:
        """On a contact network, those whom this person is exposed to or who are exposed to this person."""
        crowd = self.model._process.crowd
        if not isinstance(crowd, ContactCrowd):
            raise StochepiError("Only people on a ContactNetwork have contacts. Use model.people().")
        places = sorted({*crowd.program.links[self._place][0], *crowd.program.exposed[self._place][0]})
        return [person for place in places if (person := crowd.occupants[place]) is not None]

    def accepts(self, transition: str, source: Person | None) -> bool:
        """Whether to go through a transition that is about to happen. It must not move anyone.

        `source` is the person met through contact(), if any. Accepting with probability p multiplies the
        rate by p, exactly, whatever p depends on.
        """
        return True

    def on_transition(self, transition: str | None, previous: str | None, source: Person | None) -> None:
        """Called when the person has moved, been born (`previous` is None) or died (`state` is None).

        `transition` is None if an event or `move_to` made the move.
        """

    def move_to(self, state: str) -> None:
        """Enter a compartment now."""
        process = self.model._process
        if self.state is None:
            raise StochepiError("This person has left the population. Check that state is not None first.")
        process.rearrange([self], [process.program.compartment(state)], iter(()))
        process.announce()

    def remove(self) -> None:
        """Leave the population now."""
        if self.state is not None:
            self.model._process.put(self, self._place, -1)
            super().remove()
