"""GraphML and GEXF."""

import io
import re
import warnings

import networkx as nx
import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.formats.networks.links import EdgeOptions, Links, without_weights
from stochepi.populations.network import numbers_or_nan
from stochepi.tabular.grid import as_label, clean
from stochepi.tabular.headings import fold
from stochepi.tabular.text import decode_xml


def read_graph_file(data: bytes, name: str, encoding: str | None, options: EdgeOptions) -> Links:
    graph = _parse(data, name, encoding)
    if not len(graph):
        raise StochepiError(f"{name} has no nodes. Export it again.")
    places = {node: place for place, node in enumerate(graph)}
    labels = [as_label(clean(str(node))) for node in graph]
    edges = list(graph.edges(data=True))
    ends = np.array([(places[a], places[b]) for a, b, _ in edges], np.int32).reshape(-1, 2)
    defaults = graph.graph.get("edge_default", {})
    key = None if options.weight is False else _weight_key([defaults, *(e for *_, e in edges)], name, options)
    given = [attributes.get(key, defaults.get(key, 1.0)) for _, _, attributes in edges]
    values = numbers_or_nan(given)
    for index in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise StochepiError(
            f"{name}: the edge {edges[index][0]!r} -> {edges[index][1]!r} has weight "
            f"{shorten(given[index])}. Weights must be finite numbers, 0 or more."
        )
    if not graph.is_directed():
        # In one triangle, an edge cannot be taken for one listed from both ends.
        ends.sort(axis=1)
    matrix = sparse.coo_array((values, tuple(ends.T)), shape=(len(labels), len(labels)))
    defaults = graph.graph.get("node_default", {})
    keys = dict.fromkeys(key for attributes in (defaults, *graph.nodes.values()) for key in attributes)
    columns = {key: [value for _, value in graph.nodes(data=key, default=defaults.get(key))] for key in keys}
    return Links(name, matrix, labels, graph.is_directed(), attributes=columns)


def _parse(data: bytes, name: str, encoding: str | None) -> nx.Graph:
    text = decode_xml(data, name, encoding)
    if "<!ENTITY" in text:
        raise StochepiError(f"{name} defines XML entities, which are not read. Export it without them.")
    kind = re.search(r"<(?:\w+:)?(graphml|gexf)\b", text)
    if kind is None:
        raise StochepiError(f"{name} is XML or HTML, but not GraphML or GEXF. Export it as one, or as CSV.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            return (nx.read_graphml if kind[1] == "graphml" else nx.read_gexf)(io.BytesIO(text.encode()))
    except MemoryError:
        raise
    except Exception as error:  # networkx lets through whatever a malformed file trips
        raise StochepiError(f"{name} is not valid {kind[1]}: {str(error)[:200]}. Export it again.") from None


def _weight_key(edges: list[dict[str, object]], name: str, options: EdgeOptions) -> str | None:
    weight = options.weight
    examples = {key: x for edge in edges for key, x in edge.items() if key not in ("id", "networkx_key")}
    for key in examples:
        if fold(key) == fold(str(weight or "weight")):
            return key
    if weight is not None and edges[1:]:
        hint = suggestion(weight, examples) if examples else "Its edges have no attributes."
        raise StochepiError(f"No edge in {name} has the attribute {weight!r}. {hint}")
    numeric = [key for key, value in examples.items() if type(value) in (int, float)]
    without_weights(name, numeric, options.needs_weights)
    return None
