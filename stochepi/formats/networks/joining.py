"""Matching the labels of a network file to those of a node table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError, listing, warn
from stochepi.formats.networks import age_bands
from stochepi.formats.networks.links import Links
from stochepi.tabular.age_bands import spans
from stochepi.tabular.dialect import option
from stochepi.tabular.grid import as_label, clean
from stochepi.tabular.headings import fold
from stochepi.tabular.node_tables import Nodes

_MOST_LISTED = 30


def label_sets(links: Links) -> list[list[str]]:
    """The file's ids and, for graph files, the names that its nodes also have."""
    others = [values for key, values in links.attributes.items() if fold(key) in ("label", "name")]
    named = [[as_label(clean(str(value))) for value in values] for values in others]
    return [links.labels or [], *(names for names in named if len(set(names)) == len(names))]


def join(links: Links, nodes: Nodes, bands: int | Sequence[int] | None) -> tuple[Links, Nodes]:
    """Both, with the same labels in the same order: that of the node table."""
    count = links.matrix.shape[0]
    implied = None
    if links.labels and set(links.labels) != set(nodes.labels or ()):
        implied = age_bands.implied_bands(links.labels, nodes)
    if bands is not None or implied:
        nodes = age_bands.in_bands(nodes, bands if bands is not None else implied or [], count)
        if links.is_matrix and links.labels:
            nodes = age_bands.relabelled(nodes, links.labels)
    if links.labels is None or nodes.labels is None:
        return _by_position(links, nodes), nodes
    places = {label: place for place, label in enumerate(nodes.labels)}
    labels = max(label_sets(links), key=lambda names: sum(name in places for name in names))
    present = set(labels)
    unknown = [label for label in labels if label not in places]
    unused = [label for label in nodes.labels if label not in present]
    if unknown:
        raise StochepiError(_mismatch(links.name, unknown, nodes.name, unused))
    if unused:
        warn(
            f"These nodes of {nodes.name} are not in {links.name}, and are kept with no links: "
            f"{_listed(unused)}."
        )
    moved, old = np.array([places[label] for label in labels], np.int32), links.matrix
    matrix = sparse.coo_array((old.data, (moved[old.row], moved[old.col])), shape=(len(places), len(places)))
    by_label = {key: dict(zip(labels, values, strict=True)) for key, values in links.attributes.items()}
    attributes = {key: list(map(values.get, nodes.labels)) for key, values in by_label.items()}
    return replace(
        links, matrix=matrix, labels=nodes.labels, attributes={**attributes, **nodes.attributes}
    ), nodes


def _by_position(links: Links, nodes: Nodes) -> Links:
    if not links.is_matrix:
        raise StochepiError(f"{nodes.name} has sizes but no labels. Add a column headed node.")
    count = links.matrix.shape[0]
    rows = len(nodes.labels or ()) if nodes.sizes is None else len(nodes.sizes)
    if rows != count:
        ages = rows > count and spans(nodes.labels) is not None
        raise StochepiError(
            f"{links.name} has {count} rows but {nodes.name} has {rows}, and they are matched by position. "
            + (
                f"To sum ages into bands give their width, {option('bands', 5)}, or the first age of each."
                if ages
                else "Give one row for each, in the same order."
            )
        )
    return replace(links, labels=links.labels or nodes.labels, attributes=nodes.attributes)


def _listed(labels: list[str]) -> str:
    return listing(map(repr, labels), _MOST_LISTED)


def _mismatch(network: str, unknown: list[str], table: str, unused: list[str]) -> str:
    message = f"These nodes of {network} are not in {table}: {_listed(unknown)}."
    if not unused:
        return f"{message} Add them there, or remove their edges."
    message += f" These of {table} are not in {network}: {_listed(unused)}."
    alike = {fold(label).lstrip("0"): label for label in unused}
    for label in unknown:
        if twin := alike.get(fold(label.removesuffix(".0")).lstrip("0")):
            return f"{message} Labels are text, so {label!r} is not {twin!r}. Spell them alike."
    return f"{message} Spell them alike, or choose another column with {option('label', 'NAME')}."
