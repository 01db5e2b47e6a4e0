"""Refusing a model that cannot mean anything on the kind of population it was given."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stochepi.errors import StochepiError, listing
from stochepi.expressions.tree import leaves
from stochepi.model.fields import at
from stochepi.model.mixing_terms import FIRST_MIXED

if TYPE_CHECKING:
    from stochepi.problem.problem import Problem
    from stochepi.problem.structure import Structure


def check_population(structure: Structure) -> None:
    if structure.coupled and not leaves(structure.rates, "contact"):
        raise StochepiError(
            f"The model {structure.model.name!r} has no contact() in any rate, so the links would do "
            "nothing. Write infection as 'beta * S * contact(I)'"
            + ("." if structure.kind == "individuals" else ', or use coupling="migration".')
        )
    for stratum in [stratum for stratum in structure.model._strata if stratum.scale and not stratum.mixing]:
        raise StochepiError(
            f"The stratum {stratum.name} scales the layers {listing(stratum.scale)}, but has no mixing. Give "
            f'their matrices, as in model.replace(strata={{"{stratum.name}": {{"mixing": ...}}}}).'
        )
    mixing = [stratum.name for stratum in structure.model._strata if stratum.mixing]
    if mixing and max(leaves(structure.resolution.rates, "contact"), default=0) < FIRST_MIXED:
        raise StochepiError(
            f"No rate uses the mixing matrix of {listing(mixing)}, so it would do nothing. Write infection "
            "as 'beta * S * contact(I)', where both S and I have that stratum."
        )
    if structure.kind == "individuals":
        _check_individuals(structure)
    elif structure.kind != "mixed":
        _check_nodes(structure)


def check_sizes(problem: Problem) -> None:
    for stratum in problem.model._strata if problem.model.incidence == "density" else ():
        if (
            stratum.mixing
            and stratum.name not in problem.sized_strata
            and problem.structure.kind != "individuals"
        ):
            raise StochepiError(
                f'With incidence = "density", contact() divides by the size of each label of {stratum.name}. '
                "Give the stratum its sizes."
            )


def refuse_noise(structure: Structure) -> None:
    """For the methods that go jump by jump."""
    if structure.noise:
        raise StochepiError(
            f"The model has noise on {listing([*structure.model.noise])}, which is drawn step by step. Use "
            'method="chain-binomial", or "tau-leap" with a step. To run without it, remove [noise], as '
            "model.replace(noise=None) does."
        )


def _check_individuals(structure: Structure) -> None:
    for name, needs, change in zip(structure.transitions, structure.needs, structure.change, strict=True):
        if needs.sum() != 1 or (needs + change).sum() > 1:
            raise StochepiError(
                f"On a contact network a transition moves one person, but {name!r} "
                f"({structure.movement(name)}) does not. "
                "Write it as 'X -> Y' or 'X ->', or use a Metapopulation."
            )
    for (name, _, _), expr in zip(structure.columns, structure.observed, strict=True):
        if "contact" in expr.kinds:
            raise StochepiError(
                f"The output {name!r} uses contact(), which differs from person to person, while results "
                "on a contact network are totals. Leave it out with record=."
            )
    can_leave = (structure.change.sum(axis=1) < 0).any() or any(
        event.compartments or any(move.target is None and not move.parts for move in event.moves)
        for event in structure.events
    )
    for index, event in enumerate(structure.events):
        if not can_leave and any(move.source is None and not move.parts for move in event.moves):
            with at("events", index, "move"):
                raise StochepiError(
                    "A contact network has no room for newcomers. Move people from a compartment."
                )
        if event.by_node or event.nodes is not None:
            with at("events", index):
                where = "scope and nodes" if event.table is None else "the nodes"
                raise StochepiError(f"On a contact network events act on the total. Remove {where}.")


def _served(parameter: str) -> str:
    """A hidden parameter's name starts with that of the one that it serves."""
    return "A share of N0" if parameter.startswith("share of ") else parameter.split()[0].partition("[")[0]


def _check_nodes(structure: Structure) -> None:
    """Refuse a value that differs by node wherever a single value is needed."""
    members = (index for met in structure.mixing.met for index, _ in met.members)
    for index in members if structure.kind == "commuting" else ():
        if index not in structure.hosts:
            raise StochepiError(
                f"{structure.compartments[index]} is not among the hosts, so it does not commute, but inside "
                f"contact() it would. Write {structure.compartments[index]} / N for the node's own."
            )
    totals = [event.when for event in structure.events if not event.by_node]
    for exprs, place, remedy in (
        ([structure.scale], "in the coupling's scale", "Use a parameter that all nodes share."),
        (
            structure.resolution.shared_amounts,
            "in shared()",
            "For each node's own amount, leave shared() out.",
        ),
        (totals, "in an event on the total", 'Give the event scope = "node".'),
    ):
        names = sorted({_served(name) for name in structure.local.intersection(leaves(exprs, "parameter"))})
        if exprs is not totals and any("size0" in expr.kinds for expr in exprs):
            names.append("N0")
        if names:
            raise StochepiError(f"{listing(names)} can differ by node, so it cannot stand {place}. {remedy}")
