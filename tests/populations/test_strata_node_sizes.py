"""Sizes by node and label: reading them, keeping them, and starting a stratified model from them."""

import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.problem import make_problem

LINKS = [[1, 0.1], [0.2, 1]]
FRAME = pd.DataFrame({"young": [30, 100], "old": [70, 300]}, index=["Leeds", "York"])


def as_lists(population):
    return {label: sizes.tolist() for label, sizes in population.label_sizes.items()}


def read(tmp_path, text, **options):
    (tmp_path / "links.csv").write_text("source,target,weight\nLeeds,York,0.1\nYork,Leeds,0.2\n")
    (tmp_path / "nodes.csv").write_text(text)
    return se.read_network(tmp_path / "links.csv", tmp_path / "nodes.csv", **options)


def test_rows_are_matched_to_nodes_by_label(tmp_path):
    FRAME.to_csv(tmp_path / "sizes.csv")
    graph = nx.Graph([("York", "Leeds")])
    for sizes in (FRAME, tmp_path / "sizes.csv", str(tmp_path / "sizes.csv")):
        by_matrix = se.Metapopulation.from_matrix(LINKS, sizes, ["York", "Leeds"])
        for towns in (se.Metapopulation(graph, size=sizes), by_matrix, pickle.loads(pickle.dumps(by_matrix))):
            assert towns.sizes.tolist() == [400, 100]
            assert as_lists(towns) == {"young": [100, 30], "old": [300, 70]}
        assert se.Metapopulation.from_matrix(LINKS, sizes).labels == ("Leeds", "York")


def test_numbered_nodes_are_matched_by_number(tmp_path):
    graph, frame = nx.Graph([(1, 0)]), FRAME.reset_index(drop=True)
    frame.to_csv(tmp_path / "sizes.csv")
    for sizes in (frame, tmp_path / "sizes.csv"):
        assert se.Metapopulation(graph, size=sizes).sizes.tolist() == [400, 100]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(ID_County=[1001, 1002]), "'ID_County' does not"),
        (FRAME.reset_index(), "set_index"),
        (FRAME.assign(Total=[100, 900]), "900, but 'young', 'old' add up to 400"),
        (FRAME.assign(old=[70, -1]), "column 'old': the size is -1"),
        (FRAME.assign(old=[70, np.nan]), "not a number"),
        (FRAME.rename(index={"York": "Hull"}), "Unknown node 'Hull'"),
        (FRAME.rename(index={"York": "Leeds"}), "twice"),
    ],
)
def test_faults_in_a_frame_are_named(frame, message):
    with pytest.raises(se.StochepiError, match=message):
        se.Metapopulation.from_matrix(LINKS, frame, ["Leeds", "York"])


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("code,Age0-64,Age65+\nLeeds,30,70\nYork,100,300\nTotal,130,370", {}, ["Age0-64", "Age65+"]),
        ("name,lat,Total,<65,65+\nLeeds,53,100,30,70\nYork,54,400,100,300", {}, ["<65", "65+"]),
        ("name,population,M,F\nLeeds,100,30,70\nYork,400,100,300", {}, ["M", "F"]),
        ("name,M,F,lat\nLeeds,30,70,53\nYork,100,300,54", {"size": ["M", "F"]}, ["M", "F"]),
        ("name,Total,<65,65+\nLeeds,100,30,70\nYork,400,100,300", {"size": "Total"}, []),
        ("name,population,lat,lon\nLeeds,100,53,-1\nYork,400,54,n/a", {}, []),
    ],
)
def test_a_table_of_nodes_keeps_its_columns_by_label(tmp_path, text, options, labels):
    towns = read(tmp_path, text, **options)
    assert towns.sizes.tolist() == [100, 400]
    assert as_lists(towns) == dict(zip(labels, [[30, 100], [70, 300]], strict=False))


def test_ages_that_miss_their_total_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(se.StochepiWarning, match="add up to 200.*left out"):
        towns = read(tmp_path, "name,Total,<65,65+\nLeeds,100,30,70\nYork,400,100,100")
    assert not towns.label_sizes


def start_of(population, **strata):
    model = se.load("sir").replace(strata=strata, initial={"I": 0})
    amounts = make_problem(model, population=population).ode_start.amounts[0]
    return amounts.reshape(len(population), 3, -1)[:, 0].squeeze()


def test_each_node_starts_with_its_own_sizes():
    frame = pd.DataFrame({">64 years": [50, 0, 0], "<18 years": [20, 300, 0], "18-64 years": [30, 100, 0]})
    towns = se.Metapopulation.from_matrix(np.eye(3), frame)
    age = {"labels": ["0-64", "65+"], "sizes": [1, 1]}
    assert start_of(towns, age=age) == pytest.approx(np.array([[50, 50], [400, 0], [0, 0]]))
    assert start_of(towns, dose={"labels": [0, 1]}) == pytest.approx(np.array([[100, 0], [400, 0], [0, 0]]))
    assert start_of(towns) == pytest.approx([100, 400, 0])
    for labels, message in ((["0-19", "20+"], "do not nest: '18-64 years'"), (["young", "old"], "lacks")):
        with pytest.raises(se.StochepiError, match=message):
            start_of(towns, age={"labels": labels})


def test_columns_that_fit_no_stratum_do_not_pass_in_silence():
    towns = se.Metapopulation.from_matrix(LINKS, FRAME)
    with pytest.raises(se.StochepiError, match="has 'old' and lacks 'elderly'"):
        start_of(towns, age={"labels": ["young", "elderly"]})
    with pytest.warns(se.StochepiWarning, match="labels of no stratum"):
        start_of(towns, age={"labels": ["child", "adult"]})


def test_sizes_by_label_are_saved_with_a_result(tmp_path):
    model = se.load("sir")
    se.solve(model, population=se.Metapopulation.from_matrix(LINKS, FRAME), until=2).save(tmp_path / "a.nc")
    assert as_lists(se.open(tmp_path / "a.nc").inputs["population"]) == {"young": [30, 100], "old": [70, 300]}


@pytest.mark.long
def test_the_german_districts_as_published(data):
    folder = data / "mobility/germany-districts"
    nodes = folder / "county_current_population.json"
    districts = se.read_network(folder / "commuter_migration_scaled.txt", nodes, "commuting")
    munich = json.loads(nodes.read_text())[223]
    assert districts.sizes.sum() == 83_166_711
    start = start_of(districts, age={"labels": ["0-5", "6-74", "75+"]})[223]
    assert start[[0, 2]] == pytest.approx(
        [munich["<3 years"] + munich["3-5 years"], munich[">74 years"]], abs=1
    )
