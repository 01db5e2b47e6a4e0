import gzip
import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saved_tables import WAYS, save, text, workbook

import stochepi as se
from stochepi import StochepiError, StochepiWarning

LABELS = ["São Paulo", "Köln", "01001", "NA"]
SIZES = [12_300_000, 1_084_000, 55_869, 4_540]
FLOWS = [[0, 1234.5, 0, 0], [2, 0, 20, 0], [0, 0, 0, 3500], [0.75, 0, 0, 0]]
EDGES = [["source", "target", "weight"]]
EDGES += [[LABELS[i], LABELS[j], FLOWS[i][j]] for i, j in np.argwhere(FLOWS)]
NODES = [["node", "population"], *zip(LABELS, SIZES, strict=True)]
MATRIX = [["", *LABELS], *([label, *row] for label, row in zip(LABELS, FLOWS, strict=True))]

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*not UTF-8")


@pytest.fixture
def read(tmp_path):
    def from_content(network, nodes=None, coupling=None, **options):
        table = None if nodes is None else save(tmp_path / "nodes.csv", nodes)
        return se.read_network(save(tmp_path / "links.csv", network), table, coupling, **options)

    return from_content


def described(network):
    return list(network.labels), network.sizes.tolist(), network.weights.toarray().tolist()


def links(network):
    matrix = network.weights.tocoo()
    return {
        network.labels[i] + network.labels[j]: w for i, j, w in zip(*matrix.coords, matrix.data, strict=True)
    }


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["edges", "nodes", "matrix"])
def test_a_file_as_saved_equals_its_clean_form(read, kind, way):
    network = text(EDGES) if kind == "nodes" else WAYS[way](EDGES if kind == "edges" else MATRIX)
    nodes = WAYS[way](NODES) if kind == "nodes" else text(NODES)
    assert described(read(network, nodes, "commuting")) == (LABELS, SIZES, FLOWS)


def _graph(write, **keys):
    graph = nx.DiGraph()
    graph.add_nodes_from((label, {"population": size}) for label, size in NODES[1:])
    graph.add_weighted_edges_from(EDGES[1:], **keys)
    return "\n".join(write(graph))


NETWORKS = {
    "no header": text(EDGES[1:]),
    "synonyms": text([["Flow (daily)", "Destination", "Origin"], *(row[::-1] for row in EDGES[1:])]),
    "pandas edges": pd.DataFrame(EDGES[1:], columns=EDGES[0]).to_csv(),
    "commented header": "# Nodes: 4\n# FromNodeId\tToNodeId\tWeight\n" + text(EDGES[1:], "\t"),
    "split rows": text([*EDGES[:-1], ["NA", "São Paulo", 0.5], ["NA", "São Paulo", 0.25]]),
    "records": json.dumps([dict(zip(EDGES[0], row, strict=True)) for row in EDGES[1:]]),
    "bare matrix": text(FLOWS),
    "bare matrix with spaces": "# flows\n" + text(FLOWS, " ", "{:.18e}".format),
    "bare matrix with decimal commas": text(FLOWS, " ", lambda x: f"{x:.2f}".replace(".", ",")),
    "bare matrix with a title": "Daily flows\n\n" + text(FLOWS),
    "column labels": text([LABELS, *FLOWS]),
    "row labels": text(MATRIX[1:]),
    "no corner": text([LABELS, *MATRIX[1:]]),
    "named corner": text([["from/to", *LABELS], *MATRIX[:0:-1]]),
    "dashes on the diagonal": text(
        [MATRIX[0], *([*r[:k], "-", *r[k + 1 :]] for k, r in enumerate(MATRIX[1:], 1))]
    ),
    "pivot totals": text(
        [
            [*MATRIX[0], "Total"],
            *([*row, sum(row[1:])] for row in [*MATRIX[1:], ["Total", *np.sum(FLOWS, 0).tolist()]]),
        ]
    ),
    "graphml": _graph(nx.generate_graphml),
    "gexf": gzip.compress(_graph(nx.generate_gexf).encode()),
    "utf-16 graphml": ('<?xml version="1.0" encoding="utf-8"?>' + _graph(nx.generate_graphml)).encode(
        "utf-16"
    ),
}
RECORDS = [{"ID": label, "rank": 1, "Total": size} for label, size in NODES[1:]]
TABLES = {
    "no header": text(NODES[1:]),
    "a year for a header": text([["Kreis", "2020"], *NODES[1:]]),
    "a dated name": text([["Kreis", "area", "pop_2020"], *([label, 5, size] for label, size in NODES[1:])]),
    "two kinds of id": text([["id", "name", "Pop."], *([k, *row] for k, row in enumerate(NODES[1:]))]),
    "guarded ids": text(NODES).replace("01001", '="01001"'),
    "total first": text([NODES[0], ["Total", sum(SIZES)], *NODES[1:]]),
    "records": json.dumps(RECORDS),
    "by label": json.dumps(dict(NODES[1:])),
    "by column": json.dumps({"node": LABELS, "population": SIZES}),
    "geojson": json.dumps({"type": "FeatureCollection", "features": [{"properties": r} for r in RECORDS]}),
}


@pytest.mark.parametrize("form", NETWORKS)
def test_forms_of_network(read, form):
    assert described(read(NETWORKS[form], text(NODES), "commuting")) == (LABELS, SIZES, FLOWS)


@pytest.mark.parametrize("form", TABLES)
def test_forms_of_node_table(read, form):
    assert described(read(text(EDGES), TABLES[form], "commuting")) == (LABELS, SIZES, FLOWS)


def test_other_sources_of_sizes(read, tmp_path):
    book = save(tmp_path / "both.xlsx", workbook(Nodes=NODES, Edges=EDGES))
    for network in (
        read(NETWORKS["graphml"], coupling="commuting"),
        read(text(MATRIX), text([[size] for size in SIZES]), "commuting"),
        read(text(EDGES), text([["a", "b"], *NODES[1:]]), "commuting", size="b"),
        read(
            text(EDGES),
            text([["name", 2019, 2020], *([a, 1, b] for a, b in NODES[1:])]),
            "commuting",
            size=2020,
        ),
        se.read_network(book, book, "commuting"),
    ):
        assert described(network) == (LABELS, SIZES, FLOWS)
    with pytest.warns(StochepiWarning, match="rate of moving"):
        migration = read(text(FLOWS), coupling="migration", size=9)
    assert described(migration) == (list("0123"), [9] * 4, FLOWS)


def test_numeric_labels_on_a_matrix_are_not_taken_for_weights(read):
    network = read(pd.DataFrame([[1, 2], [3, 4]], index=[10, 20], columns=[10, 20]).to_csv(), size=5)
    assert links(network) == {"1010": 1, "1020": 2, "2010": 3, "2020": 4}


def test_a_graph_file_is_matched_by_its_labels_if_not_by_its_ids(read):
    graph = nx.Graph([(0, 1)])
    nx.set_node_attributes(graph, {0: "a", 1: "b"}, "label")
    assert links(read("\n".join(nx.generate_gexf(graph)), "a,5\nb,6", "migration")) == {"ab": 1, "ba": 1}


def test_rows_act_one_way_between_places_and_both_ways_between_people(read):
    rows = "source,target,weight\na,b,2\nb,c,3\nc,c,0\n"
    one_way, back = {"ab": 2, "bc": 3}, {"ba": 2, "cb": 3}
    with pytest.warns(StochepiWarning, match="--no-directed"):
        assert links(read(rows, size=10)) == one_way | {"aa": 1, "bb": 1}
    assert links(read(rows, size=10, coupling="commuting")) == one_way
    assert links(read(rows, size=10, directed=False)) == one_way | back | {"aa": 1, "bb": 1}
    assert isinstance(read(rows), se.ContactNetwork)
    assert links(read(rows)) == one_way | back
    assert links(read(rows, directed=True)) == one_way
    assert links(read("source,target,type\na,b,Directed")) == {"ab": 1}


def test_repeated_contacts_add_up_unless_all_are_listed_from_both_ends(read):
    assert links(read("a b\nb a\nb c\nc b")) == dict.fromkeys(["ab", "ba", "bc", "cb"], 1)
    assert links(read("a b\nb a\na b\nb c")) == {"ab": 3, "ba": 3, "bc": 1, "cb": 1}


def test_files_agree_with_the_same_graph_in_python(read):
    graph = nx.MultiGraph(
        [("a", "b", {"weight": 2}), ("b", "a", {}), ("b", "b", {"weight": 5}), ("b", "c", {})]
    )
    expected = links(se.Metapopulation(graph, size=1))
    assert links(read("\n".join(nx.generate_graphml(graph)), size=1)) == expected
    assert links(read("\n".join(nx.generate_edgelist(graph)), size=1, directed=False)) == expected


def test_labels_in_brackets_are_not_taken_for_units(read):
    assert len(read("source;target\n(0, 0);(0, 1)\n(0, 1);(1, 1)")) == 3


def test_a_log_of_contacts_needs_its_columns_named(read):
    log = text([[20 * k, k % 9, (k + 1) % 9] for k in range(100, 127)], "\t")
    with pytest.raises(StochepiError, match=r"--source 2.*--target 3"):
        read(log)
    assert set(links(read(log, source=2, target=3)).values()) == {3}


def test_numbers_that_are_not_taken_as_weights_are_mentioned(read):
    rows = "from,to,km\na,b,7"
    with pytest.warns(StochepiWarning, match="'km'"):
        assert links(read(rows))["ab"] == 1
    assert (links(read(rows, weight="km"))["ab"], links(read(rows, weight=False))["ab"]) == (7, 1)
    with pytest.warns(StochepiWarning, match="--coupling commuting"):
        read(text(EDGES), text(NODES))


def test_nodes_without_edges_are_listed_and_kept(read):
    with pytest.warns(StochepiWarning, match="no links: 'Total'"):
        network = read(text(EDGES), text([*NODES, ["Total", 5]]), "commuting")
    assert described(network)[:2] == ([*LABELS, "Total"], [*SIZES, 5])


def test_empty_cells_of_a_pivot_table_are_zero_aloud(read):
    with pytest.warns(StochepiWarning, match="read as 0"):
        assert links(read(",a,b\na,1,\nb,2,3", size=1)) == {"aa": 1, "ba": 2, "bb": 3}


AGES = text([["age", "value"], *([str(age), 10**age] for age in range(5)), ["5+", 10**5]])


@pytest.mark.parametrize(
    ("matrix", "bands", "labels", "sizes"),
    [
        ("1.5,2\n3,4", 2, ["0-1", "2+"], [11, 111_100]),
        ("1.5,2\n3,4", [0, 5], ["0-4", "5+"], [11_111, 100_000]),
        (",0 to 2,3+\n0 to 2,1,2\n3+,3,4", None, ["0 to 2", "3+"], [111, 111_000]),
    ],
)
def test_ages_are_summed_into_bands(read, matrix, bands, labels, sizes):
    assert described(read(matrix, AGES, bands=bands))[:2] == (labels, sizes)


@pytest.mark.parametrize(
    ("network", "nodes", "options", "words"),
    [
        (text(EDGES), text(NODES).replace("01001", "1001"), {}, "'01001'.*'1001'.*Labels are text"),
        (text(EDGES), text(NODES[:-2]), {}, "not in .*nodes.csv: '01001', 'NA'"),
        (text(EDGES), text([*NODES, NODES[1]]), {}, "line 6.*also in line 2"),
        (text(EDGES), text([*NODES, ["x", ""]]), {}, "line 6.*empty cell"),
        (text(EDGES), text([*NODES, ["x", -1]]), {}, "line 6.*0 or more"),
        (text(EDGES), text([["node", "area"], *NODES[1:]]), {}, "--size area"),
        (text(EDGES), text(NODES), {"size": "populaton"}, "'population'"),
        (text(EDGES), None, {"coupling": "contact"}, "gives no sizes"),
        (text(EDGES), None, {"coupling": "comuting"}, "'commuting'"),
        (text(EDGES), None, {"away": 0.5}, "apply to places"),
        (text(EDGES), None, {"weight": 9}, "columns 1 to 3"),
        (text([*EDGES, ["a", "b", -1]]), None, {}, "line 7.*'a' -> 'b'"),
        (text([*EDGES, ["a", "b", "NaN"]]), None, {}, "line 7.*not a number"),
        (text([*EDGES, ["a"]]), None, {}, "line 7.*should name a node"),
        ("source,target,wieght\na,b,1", None, {}, "'wieght'"),
        ("source,target,km\na,b,1", None, {"coupling": "migration", "size": 1}, "'km'"),
        ("source,target,flow,count\na,b,1,2", None, {}, "several columns"),
        ("lähtö,kohde,määrä\na,b,1\nb,a,2", None, {}, "--source lähtö"),
        ("lähtö,kohde\na,b\nb,c\nc,a", None, {}, "--source 1"),
        ("10,11,5\n11,12,5\n12,10,5", None, {}, "--layout matrix"),
        (",3+,0-2\n3+,1,2\n0-2,3,4", AGES, {"bands": 3}, "order of age"),
        ("0 1 5\n1 2 5\n2 0 5", None, {}, "--layout matrix"),
        ("0.5,1.5,2\n1,2,3\n4,5,6\n7,8,9", None, {}, "not a square matrix"),
        ("1,2,3,4\n1,2,3\n1,2,3,4\n1,2,3,4", None, {}, "line 2.*empty"),
        ("1,2\n-3,4", None, {}, "line 2, column 1.*0 or more"),
        (",a,b,c\na,1,2,3\nb,1,2,3\nd,1,2,3", None, {}, "rows: 'd'.*columns: 'c'"),
        (text(FLOWS), text(NODES[:-1]), {}, "4 rows but .* has 3"),
        (text(FLOWS), AGES, {}, "--bands"),
        ("1.5,2\n3,4", AGES, {"bands": 7}, "'5\\+'.*do not lie within"),
        ("1.5,2\n3,4", AGES, {"bands": [0, 1, 2]}, "3 bands for 2"),
        (NETWORKS["graphml"][:-30], None, {}, "not valid graphml"),
        (NETWORKS["graphml"].replace("0.75", "NaN"), None, {}, "'NA' -> 'São Paulo' has weight nan"),
        (NETWORKS["graphml"], None, {"weight": "wait"}, "No edge"),
        ('<!DOCTYPE x [<!ENTITY e "e">]><graphml/>', None, {}, "entities"),
        ("<html>Not found</html>", None, {}, "not GraphML or GEXF"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_faults_are_explained(read, network, nodes, options, words):
    with pytest.raises(StochepiError, match=words):
        read(network, nodes, **options)


CELLS = [
    "source",
    "target",
    "node",
    "pop",
    "time",
    "Total",
    "a",
    "b",
    "",
    "0",
    "1",
    "2.5",
    "1,234",
    "# x",
    "0-4",
    '"',
]
TABLE = st.builds(
    lambda rows, separator: "\n".join(map(separator.join, rows)),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5),
    st.sampled_from(",; \t"),
)


@settings(max_examples=500)
@given(TABLE | st.text(max_size=20) | st.binary(max_size=20))
def test_any_content_is_read_or_refused(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp()
    path, edges = save(folder / "any.csv", content), save(folder / "ab.csv", "source,target\na,b")
    for read, kind in (
        (lambda: se.read_network(path, size=5), se.Metapopulation),
        (lambda: se.read_network(edges, path), se.Metapopulation),
        (lambda: se.read_schedule(path), se.Table),
    ):
        try:
            with warnings.catch_warnings(action="ignore", category=StochepiWarning):
                found = read()
        except StochepiError:
            continue
        assert isinstance(found, kind)


COMMUTERS = [["from", "to", "Commuters"], ["a", "b", 300], ["b", "a", 400], ["c", "b", 60]]


def test_commuters_with_no_sizes_are_not_silently_people(read):
    with pytest.warns(StochepiWarning, match="each node was taken as one person"):
        read(text(COMMUTERS))
    assert isinstance(read(text(COMMUTERS), coupling="individuals"), se.ContactNetwork)
    assert isinstance(read(text([["from", "to", "contacts"], *COMMUTERS[1:]])), se.ContactNetwork)


def test_numbers_of_people_are_not_silently_rates_of_migration(read):
    with pytest.warns(StochepiWarning, match="up to 400, .* rate of moving"):
        read(text(COMMUTERS), coupling="migration", size=1000)
    read(text([COMMUTERS[0], ["a", "b", 0.3], ["b", "a", 0.4]]), coupling="migration", size=1000)


def test_a_data_frame_in_place_of_a_path():
    with pytest.raises(StochepiError, match="not a DataFrame. Save it"):
        se.read_network(pd.DataFrame(COMMUTERS))
