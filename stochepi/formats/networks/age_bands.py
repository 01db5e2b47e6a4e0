"""Summing a table of ages into the wider bands of a contact matrix."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral

import numpy as np

from stochepi.errors import StochepiError, listing, shorten
from stochepi.formats.networks.node_tables import Nodes

_AGES = re.compile(r"(?i)(\d{1,3})(?: ?(?:-|–|to) ?(\d{1,3})|( ?\+| (?:and|or) (?:over|older)))?(?: ?y\w*)?")


def spans(labels: Sequence[str] | None) -> list[tuple[int, float]] | None:
    """The first and last age of labels such as "7", "0-4" and "75+", or None if they are not all ages."""
    matches = [_AGES.fullmatch(label) for label in labels or [""]]
    found = [(int(m[1]), math.inf if m[3] else int(m[2] or m[1])) for m in matches if m]
    return found if len(found) == len(matches) else None


def implied_bands(labels: Sequence[str], nodes: Nodes) -> list[int] | None:
    """The first age of each band, if a matrix is labelled with bands and the nodes are finer ages."""
    bands, ages = spans(labels), spans(nodes.labels)
    if not bands or not ages or len(ages) < len(bands) or all(first == last for first, last in bands):
        return None
    joined = all(before[1] + 1 == after[0] for before, after in pairwise(bands))
    return [first for first, _ in bands] if joined and bands[-1][1] >= max(ages)[1] else None


def relabelled(nodes: Nodes, labels: list[str]) -> Nodes:
    """Summed bands under the labels of a matrix, whose rows must be in the same order."""
    theirs, ours = spans(labels), spans(nodes.labels)
    banded = theirs is not None and any(first < last for first, last in theirs)
    if banded and [span[0] for span in theirs or ()] != [span[0] for span in ours or ()]:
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
    starts = [bands * k for k in range(count)] if isinstance(bands, int) else list(bands)
    if not all(isinstance(age, Integral) for age in starts) or any(a >= b for a, b in pairwise(starts)):
        raise StochepiError(f"bands is a width in years, or rising first ages, not {shorten(bands)}.")
    if len(starts) != count:
        raise StochepiError(f"There are {len(starts)} bands for {count} nodes. Give the first age of each.")
    first, last = (np.searchsorted(starts, ends, side="right") - 1 for ends in zip(*ages, strict=True))
    for row in np.flatnonzero((first != last) | (first < 0))[:1]:
        raise StochepiError(
            f"The ages {(nodes.labels or [])[row]!r} in {nodes.name} do not lie within one of the bands that "
            f"start at {shorten(starts)}. Change the bands."
        )
    labels = [f"{a}-{b - 1}" if b > a + 1 else str(a) for a, b in pairwise(starts)] + [f"{starts[-1]}+"]
    for band in np.setdiff1d(np.arange(count), first)[:1]:
        raise StochepiError(f"{nodes.name} has no ages in the band {labels[band]}. Change the bands.")
    return Nodes(nodes.name, labels, np.bincount(first, nodes.sizes, count).astype(float))
