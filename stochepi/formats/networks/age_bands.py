"""Summing a table of ages into the wider bands of a contact matrix."""

from collections.abc import Sequence

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten
from stochepi.tabular.age_bands import are_bands, are_joined, band_spans, holders, span_label, spans
from stochepi.tabular.node_tables import Nodes


def implied_bands(labels: Sequence[str], nodes: Nodes) -> list[int] | None:
    """The first age of each band, if a matrix is labelled with bands and the nodes are finer ages."""
    bands, ages = spans(labels), spans(nodes.labels)
    if not bands or not ages or len(ages) < len(bands) or not are_bands(labels):
        return None
    return [first for first, _ in bands] if are_joined(bands) and bands[-1][1] >= max(ages)[1] else None


def relabelled(nodes: Nodes, labels: list[str]) -> Nodes:
    """Summed bands under the labels of a matrix, whose rows must be in the same order."""
    theirs, ours = spans(labels), spans(nodes.labels)
    if are_bands(labels) and [span[0] for span in theirs or ()] != [span[0] for span in ours or ()]:
        raise StochepiError(
            f"The matrix has the bands {listing(labels)}, not {listing(nodes.labels or ())}. Put its rows in "
            "order of age, and leave bands out."
        )
    return nodes._replace(labels=labels)


def in_bands(nodes: Nodes, bands: int | Sequence[int], count: int) -> Nodes:
    """`bands` is their width in years, or the first age of each. The last has no upper end."""
    ages = spans(nodes.labels)
    if ages is None or nodes.sizes is None:
        raise StochepiError(
            f"To be summed into bands, {nodes.name} needs sizes by age, such as 7, 0-4 or 85+."
        )
    wider = band_spans(bands, count)
    if len(wider) != count:
        raise StochepiError(f"There are {len(wider)} bands for {count} nodes. Give the first age of each.")
    places, labels = holders(ages, wider), list(map(span_label, wider))
    for row in np.flatnonzero(places < 0)[:1]:
        raise StochepiError(
            f"The ages {(nodes.labels or [])[row]!r} in {nodes.name} do not lie within one of the bands that "
            f"start at {shorten([first for first, _ in wider])}. Change the bands."
        )
    for band in np.setdiff1d(np.arange(count), places)[:1]:
        raise StochepiError(f"{nodes.name} has no ages in the band {labels[band]}. Change the bands.")

    def summed(sizes: FloatArray) -> FloatArray:
        return np.bincount(places, sizes, count).astype(float)

    return Nodes(nodes.name, labels, summed(nodes.sizes), {k: summed(v) for k, v in nodes.by_label.items()})
