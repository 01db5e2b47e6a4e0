"""What every kind of network file is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy import sparse

from stochepi.errors import StochepiError, listing, nearest, warn
from stochepi.tabular.dialect import option
from stochepi.tabular.headings import Column, fold

# Weights under these headers run between places, never between two people.
TRAVEL = ("commuters", "trips", "travellers", "travelers", "passengers", "migrants", "pendler")
WEIGHT = (
    *("weight", "weights", "w", "flow", "flows", "flux", "count", "contacts", "people", "persons", "volume"),
    *("value", "rate", "strength", "n", "number", "gewicht", "anzahl", "peso", "poids", "fluxo", "flujo"),
    *TRAVEL,
)


class EdgeOptions(NamedTuple):
    source: Column | None
    target: Column | None
    weight: Column | None  # False counts each edge as 1
    needs_weights: bool  # they are numbers of people or rates, and so cannot be done without


@dataclass(frozen=True)
class Links:
    """A sparse matrix that has an entry, 0 included, for each link in the file."""

    name: str
    matrix: sparse.coo_array
    labels: list[str] | None  # None for a matrix with no labels
    directed: bool | None  # None where the file does not say
    is_matrix: bool = False
    attributes: Mapping[str, Sequence[object]] = field(default_factory=dict)  # of a graph file's nodes
    weight_title: str = ""  # the header of an edge list's weights


def without_weights(name: str, numeric: Sequence[str], needed: bool) -> None:
    """Speak up when edges have numbers but none is taken as their weight."""
    if not numeric:
        return
    message = (
        f"{name} has no weights, but its edges have numbers under {listing(map(repr, numeric))}. "
        f"Use one with {option('weight', numeric[0])}, or count each edge as 1 with "
        "weight=False (--unweighted)."
    )
    if needed or any(nearest(fold(title), ["weight"]) for title in numeric):
        raise StochepiError(message)
    warn(f"{message} For now each counts as 1.")
