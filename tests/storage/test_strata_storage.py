"""Files and stores of results with strata."""

from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from ensembles import Interruption, assert_same, interrupt_after
from stratified import AGES, MODEL, towns

import stochepi as se

FORMAT_2 = Path(__file__).with_name("format-2.nc")
MEASURES = ["peak(I, by=age)", "final_size(by=strain, by_node)"]


def aged_towns(old=(3, 1)):
    return towns(label_sizes=dict(zip(AGES, [[1, 1], [2, 2], old], strict=True)))


def people(ages, **others):
    matrix = nx.to_numpy_array(nx.cycle_graph(len(ages)))
    return se.ContactNetwork.from_matrix(matrix, attributes={"age": ages, **others})


def format_of(path):
    with h5py.File(path) as file:
        return int(np.ravel(file.attrs["stochepi_format"])[0])


@pytest.mark.parametrize("keep", ["paths", "summary"])
def test_a_file_holds_all_that_repeats_the_runs(tmp_path, keep):
    scenarios = {"usual": {}, "worse": {"ifr": {"by": "age", "values": [0.3, 0.4, 0.9]}, "I[old]": 6}}
    request = {
        "population": aged_towns(),
        "parameters": {"gamma[old]": {"b": 0.5}},
        "until": 3,
        "runs": 4,
        "method": "chain-binomial",
    }
    swept = se.sweep(MODEL, scenarios, measures=MEASURES, keep=keep, workers=1, **request)
    swept.save(tmp_path / "swept.nc")
    opened = se.open(tmp_path / "swept.nc")
    assert_same(opened, swept)
    assert_same(se.sweep(**opened.inputs), swept)
    xr.testing.assert_identical(opened["I[old]"], swept["I[old]"])
    with xr.open_dataset(tmp_path / "swept.nc", engine="h5netcdf") as alone:
        np.testing.assert_array_equal(alone["S"].sel(age="5-9"), swept["S[5-9]"])


def test_only_strata_need_format_2(tmp_path):
    for model, population, needed in (
        (MODEL, 600, 2),
        (se.load("sir"), towns(), 1),
        (se.load("sir"), aged_towns(), 2),
    ):
        se.solve(model, population=population, until=1).save(tmp_path / "ode.nc")
        assert format_of(tmp_path / "ode.nc") == needed


def test_a_file_in_format_2_opens_whole():
    old = se.open(FORMAT_2)
    assert format_of(FORMAT_2) == 2
    assert old["I"].dims == ("statistic", "time", "node", "age", "strain")
    assert old.total("I", by="age").sel(statistic="mean", time=0).values.tolist() == [8, 0, 6]
    assert old["final_size_by_strain"].dims == ("run", "node", "strain")
    assert old.inputs["parameters"] == {"ifr[old]": 0.9}
    assert old.inputs["population"].label_sizes["old"].tolist() == [3, 1]


@pytest.mark.parametrize("keep", ["paths", "summary"])
@pytest.mark.long
def test_an_interrupted_store_carries_on(tmp_path, monkeypatch, keep):
    monkeypatch.setattr("stochepi.ensemble.collector._CHUNK_RUNS", 3)
    request = {"population": aged_towns(), "until": 3, "runs": 7, "seed": 1, "workers": 1}
    request |= {"method": "chain-binomial", "measures": MEASURES, "keep": keep, "record": ["I"]}
    with pytest.raises(Interruption):
        se.simulate(MODEL, store=tmp_path, progress=interrupt_after(7), **request)
    assert list(tmp_path.glob("runs-*"))
    expected, stored = se.simulate(MODEL, **request), se.simulate(MODEL, store=tmp_path, **request)
    monkeypatch.setattr("stochepi.results.blocks.BLOCK_VALUES", 50)
    assert_same(stored, expected)
    xr.testing.assert_equal(se.open(tmp_path)["I[old]"], expected["I[old]"])


def test_a_store_notices_any_change_to_the_strata(tmp_path):
    request = {
        "model": MODEL,
        "population": aged_towns(),
        "until": 1,
        "seed": 1,
        "store": tmp_path,
        "method": "chain-binomial",
    }
    se.simulate(**request)
    se.simulate(**request | {"population": aged_towns()})
    turned = se.Model(**MODEL.to_dict() | {"strata": dict(reversed(MODEL.strata.items()))})
    for change, message in (
        ({"population": aged_towns((3, 2))}, "label_sizes.old"),
        ({"model": MODEL.replace(parameters={"ifr[old]": 0.6})}, "ifr.values.old"),
        ({"model": MODEL.replace(strata={"age": {"mixing": np.eye(3)}})}, "mixing"),
        ({"model": turned}, "order of strata"),
        ({"parameters": {"ifr": {"old": 0.6}}}, r"ifr\[old\]"),
        ({"initial": {"I[old]": 1}}, r"I\[old\]"),
    ):
        with pytest.raises(se.StochepiError, match=f"other inputs.*{message}"):
            se.simulate(**request | change)


def test_peoples_labels_are_stored_and_compared(tmp_path):
    model = se.load("sir").replace(strata={"age": {"labels": ["young", "old"]}}, initial={"I": 1}, until=5)
    ages = ["young", "old", "old", "young", "old"]
    runs = se.simulate(model, population=people(ages, club=[1, None, 2.5, "x", 1]), seed=1, store=tmp_path)
    network = se.open(tmp_path).inputs["population"]
    assert network.attributes == {"age": tuple(ages), "club": (1, None, 2.5, "x", 1)}
    assert_same(se.simulate(model, population=people(ages), store=tmp_path), runs)
    with pytest.raises(se.StochepiError, match="other inputs.*attribute age"):
        se.simulate(model, population=people(ages[::-1]), store=tmp_path)
