"""From a network file and a node table to a population."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError, listing, suggestion, warn
from stochepi.formats.networks.edge_lists import headed_edges, read_edges
from stochepi.formats.networks.joining import join, label_sets
from stochepi.formats.networks.links import TRAVEL, EdgeOptions, Links
from stochepi.model import fields
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.populations.metapopulation import COUPLINGS
from stochepi.populations.network import without_diagonal
from stochepi.tabular.dialect import Dialect, option
from stochepi.tabular.grid import Grid, make_grid, read_content
from stochepi.tabular.headings import fold, with_own_header
from stochepi.tabular.matrices import as_matrix
from stochepi.tabular.node_tables import SIZE, read_nodes
from stochepi.tabular.text import is_xml

_PEOPLE = "individuals"
# More contacts a day than anyone has, so the weights are likelier to be numbers of travellers.
_IMPLAUSIBLE_CONTACTS = 100
# Likewise, more moves than one person makes.
_IMPLAUSIBLE_MOVES = 100


def read_network(
    path: str | os.PathLike[str],
    nodes: str | os.PathLike[str] | None = None,
    coupling: str | None = None,
    *,
    directed: bool | None = None,
    layout: str | None = None,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | bool | None = None,
    label: str | int | None = None,
    size: str | float | Sequence[str] | None = None,
    bands: int | Sequence[int] | None = None,
    away: float = 1 / 3,
    immobile: Iterable[str] = (),
    scale: object = 1.0,
    normalize: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Metapopulation | ContactNetwork:
    """A population from an edge list, a matrix, GraphML or GEXF, and a table of `nodes`. Labels are text.

    Parameters:
        path, nodes: The file of links, and a table with the label and size of each node. People keep its
            other columns, and the node attributes of a graph file, as `attributes`.
        coupling: "contact", "commuting" or "migration" between places, or "individuals" for people. Default:
            "contact" if there are sizes or a node table, and else "individuals".
        directed: Whether each row of an edge list acts one way. Default: for places, but not for people.
        layout: "edges" or "matrix", where the file could be either.
        source, target, weight, label: Columns, by header or position from 1. `weight=False` counts each edge
            as 1.
        size: The column of sizes, or one number for all, or a list of columns that each count one label of
            a stratum. By default, columns of ages, or that add up to the sizes, are kept as such labels.
        bands: Sum a table of ages into bands of this width, or that start at these ages.
        away, immobile, scale, normalize: As for `Metapopulation` and `ContactNetwork`.
        encoding, separator, decimal: How the files are written, where that is not clear from them.

    Returns:
        A Metapopulation of places, or a ContactNetwork of people.

    Examples:
        >>> import pandas as pd
        >>> pd.DataFrame({"source": ["Leeds"], "target": ["York"], "weight": [80]}).to_csv("flows.csv")
        >>> se.read_network("flows.csv", coupling="commuting", size=1000)
        <Metapopulation of 2,000 people in 2 nodes, by commuting>
    """
    if coupling is not None:
        fields.choice(coupling, (*COUPLINGS, _PEOPLE))
    if directed is not None:
        fields.flag(directed)
    dialect = Dialect(encoding, separator, decimal)
    weight = None if weight is True else weight
    edges = EdgeOptions(source, target, weight, needs_weights=coupling in ("commuting", "migration"))
    data = read_content(path)
    if is_xml(data):
        from stochepi.formats.networks.graph_files import read_graph_file

        links = read_graph_file(data, os.fspath(path), encoding, edges)
    else:
        grid = make_grid(data, path, dialect, ("edges", "links", "flows", "network", "matrix"))
        links = _read_table(grid, layout, edges)

    sizes: object = None if isinstance(size, str | list | tuple | None) else fields.size(size)
    by_label: Mapping[str, object] = {}
    if nodes is not None:
        known = {name for names in label_sets(links) for name in names}
        links, table = join(links, read_nodes(nodes, dialect, label, size, coupling != _PEOPLE, known), bands)
        sizes, by_label = sizes if table.sizes is None else table.sizes, table.by_label
    elif isinstance(size, list | tuple):
        raise StochepiError(f"A list of sizes names columns of a node table. Give {option('nodes', 'FILE')}.")
    elif bands is not None or label is not None:
        raise StochepiError(f"bands and label apply to a node table. Give {option('nodes', 'FILE')}.")
    elif coupling != _PEOPLE and isinstance(size, str | None):
        sizes = _own_sizes(links, size)
    labels = links.labels or [str(place) for place in range(links.matrix.shape[0])]

    if coupling == _PEOPLE or (coupling is None and sizes is None):
        if size is not None or immobile or not (scale == 1 and away == 1 / 3):
            raise StochepiError("size, away, immobile and scale apply to places, not to people. Remove them.")
        if coupling is None and fold(links.weight_title) in TRAVEL:
            warn(
                f"{links.name} counts {links.weight_title!r} but gives no sizes, so each node was taken as "
                f"one person. For places give {option('nodes', 'FILE')} and "
                f"{option('coupling', 'commuting')}, or confirm with {option('coupling', _PEOPLE)}."
            )
        matrix = _oriented(links, directed, default=False)
        return ContactNetwork.from_matrix(matrix, labels, normalize=normalize, attributes=links.attributes)
    if sizes is None:
        raise StochepiError(
            f"{links.name} gives no sizes. Give a table of them with {option('nodes', 'FILE')}, or one for "
            f"all with {option('size', 1000)}. If the nodes are people, give {option('coupling', _PEOPLE)}."
        )
    if not normalize:
        raise StochepiError(f"normalize applies to people. Remove it, or give {option('coupling', _PEOPLE)}.")
    _warn_of_likely_mistakes(links, coupling, directed)
    matrix = _oriented(_with_own_contact(links), directed, default=True)
    return Metapopulation.from_matrix(
        matrix,
        sizes,
        labels,
        coupling or "contact",
        away=away,
        immobile=immobile,
        scale=scale,
        label_sizes=by_label,
    )


def _read_table(grid: Grid, layout: str | None, edges: EdgeOptions) -> Links:
    if layout is not None:
        fields.choice(layout, ("edges", "matrix"))
    chosen = layout == "edges" or edges.source is not None or edges.target is not None
    table = None if layout == "matrix" else headed_edges(grid, edges)
    remedy = f"For an edge list, give {option('source', 1)} and {option('target', 2)}."
    matrix = as_matrix(grid, layout == "matrix", remedy) if table is None and not chosen else None
    if matrix is None:
        return read_edges(table or with_own_header(grid), edges)
    if edges.weight is not None and edges.weight is not False:
        raise StochepiError(
            f"{grid.name} is a matrix, which has no column of weights to choose. Remove weight."
        )
    weights = matrix.values if edges.weight is None else (matrix.values > 0).astype(float)
    return Links(matrix.name, sparse.coo_array(weights), matrix.labels, directed=True, is_matrix=True)


def _own_sizes(links: Links, size: str | None) -> list[object] | None:
    """The sizes in a graph file. Its "size" is for drawing, so only the plainest names are taken unasked."""
    for key, values in links.attributes.items():
        if fold(key) in (SIZE[:2] if size is None else (fold(size),)):
            nodes = zip(links.labels or (), values, strict=True)
            if missing := [repr(node) for node, value in nodes if value is None]:
                raise StochepiError(f"These nodes of {links.name} have no {key}: {listing(missing)}. Add it.")
            return list(values)
    if size is not None:
        hint = suggestion(size, links.attributes) if links.attributes else f"Give {option('nodes', 'FILE')}."
        raise StochepiError(f"The nodes of {links.name} have no attribute {size!r}. {hint}")
    return None


def _with_own_contact(links: Links) -> Links:
    """As in a graph, a node with no self-loop has a weight of 1 with itself."""
    if links.is_matrix:
        return links
    own = np.ones(links.matrix.shape[0])
    own[links.matrix.row[links.matrix.row == links.matrix.col]] = 0
    return replace(links, matrix=links.matrix + sparse.diags_array(own))


def _oriented(links: Links, directed: bool | None, default: bool) -> sparse.csr_array:
    matrix = links.matrix.tocsr()
    if directed and links.directed is False:
        raise StochepiError(f"{links.name} says that its edges are undirected. Leave directed out.")
    if next(choice for choice in (directed, links.directed, default) if choice is not None):
        return matrix
    # A file that lists every edge from both ends already has both directions.
    return matrix if not (matrix != matrix.T).nnz else matrix + without_diagonal(matrix).T


def _warn_of_likely_mistakes(links: Links, coupling: str | None, directed: bool | None) -> None:
    between = without_diagonal(links.matrix.tocsr())
    one_way = between.nnz and not between.multiply(between.T).count_nonzero()
    if one_way and directed is links.directed is None and coupling != "commuting":
        warn(
            f"{links.name} lists no edge in both directions, and each was taken to act one way. Confirm with "
            f"{option('directed', True)}, or make them act both ways with {option('directed', False)}."
        )
    if coupling is None and between.nnz and between.max() > _IMPLAUSIBLE_CONTACTS:
        warn(
            f"{links.name} has weights up to {between.max():g}, which were taken as rates of contact. "
            f"Confirm with {option('coupling', 'contact')}; for numbers of people give "
            f"{option('coupling', 'commuting')}."
        )
    if coupling == "migration" and between.nnz and between.max() > _IMPLAUSIBLE_MOVES:
        warn(
            f"{links.name} has weights up to {between.max():g}, which were taken as each person's rate of "
            "moving. If they are numbers of people, divide each by the size of its source, or give "
            f"{option('coupling', 'commuting')}."
        )
