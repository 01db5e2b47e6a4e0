import datetime as dt
import errno
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochepi as se
from stochepi.storage import reading, writing

FORMAT_1 = Path(__file__).with_name("format-1.nc")
LABELS = ["01001", "NA", "São Paulo", "=1+1", "", 0, "0", 2.5, (1, ("a", None)), frozenset({1, 2})]
LABELS += [dt.date(2020, 1, 2), b"\xff", Fraction(1, 3), 10**30, "nul\0"]


@pytest.fixture
def reopened(tmp_path):
    def trip(result):
        result.save(tmp_path / "result.nc")
        return se.open(tmp_path / "result.nc")

    return trip


def test_a_run_with_no_seed_is_repeated_from_its_file(sir, reopened):
    beta = pd.Series([0.6, 0.1], index=pd.to_datetime(["2020-03-01", "2020-03-20"]))
    parameters = {"beta": beta, "gamma": np.linspace(0.1, 0.2, 5)}
    runs = se.simulate(
        sir, parameters=parameters, start="2020-03-01", times=[1, 2.5, 40], runs=5, record=["I"]
    )
    again = reopened(runs)
    xr.testing.assert_identical(again.data, runs.data)
    xr.testing.assert_identical(se.simulate(**again.inputs).data, runs.data)


def test_the_methods_options_are_repeated(sir, reopened):
    runs = se.simulate(sir, method="tau-leap", step=0.5, runs=3)
    xr.testing.assert_identical(se.simulate(**reopened(runs).inputs).data, runs.data)


@pytest.mark.parametrize(
    "settings",
    [
        {"coupling": "contact", "scale": "1 - 0.9 * step(10)"},
        {"coupling": "commuting", "away": 0.2, "scale": se.Table([0, 9], [1, 0.5], interpolate=True)},
        {"coupling": "migration", "immobile": ["I"]},
    ],
)
def test_a_metapopulation_is_rebuilt(sir, reopened, settings):
    places = se.Metapopulation.from_matrix([[0, 0.3], [0.1, 2]], [700, 300], [(0, 1), "NA"], **settings)
    ode = se.solve(sir, population=places, parameters={"beta": {"NA": 0.9}}, initial={"I": {(0, 1): 5}})
    again = reopened(ode)
    xr.testing.assert_identical(se.solve(**again.inputs).data, ode.data)
    for by_node in (False, True):
        xr.testing.assert_identical(again.peak("I", by_node=by_node), ode.peak("I", by_node=by_node))


def test_histories_survive_and_repeat(people_runs, reopened):
    again = reopened(people_runs)
    pd.testing.assert_frame_equal(again.history, people_runs.history)
    pd.testing.assert_frame_equal(se.simulate(**again.inputs).history, people_runs.history)


def test_any_label_survives(sir, made, reopened, tmp_path):
    places = se.Metapopulation(nx.path_graph(LABELS), size=100)
    result = made(sir, request={"population": places, "until": 1})
    for kept in (result, reopened(result)):
        for labels in (kept["I"]["node"].values, kept.to_dataframe()["node"], kept.summary()["node"]):
            assert [(type(x), x) for x in labels[: len(LABELS)]] == [(type(x), x) for x in LABELS]
    with xr.open_dataset(tmp_path / "result.nc") as plain:
        assert len(set(plain["node"].values)) == len(LABELS)


def test_a_label_that_only_pickle_could_keep_becomes_text(sir, made, reopened):
    class Town:
        def __str__(self):
            return "Leeds"

    result = made(sir, request={"population": se.Metapopulation(nx.path_graph([Town(), "York"]), size=100)})
    with pytest.warns(se.StochepiWarning, match="saved as text"):
        assert list(reopened(result)["I"]["node"].values) == ["Leeds", "York"]


def test_names_that_clash_or_that_netcdf_forbids(made, reopened):
    model = se.Model(
        initial={"time": "rest", "run": 1, "node": 0, "time_": 0, "network": 0, "events": 0},
        parameters={"height": 1},
        transitions={
            "a/b": "time -> run : height * time * contact(run)",
            ".": "run -> node : run",
            "": "node -> : node",
        },
        outputs={"date": "run + node"},
        start_date="2020-01-01",
        until=2,
    )
    names = [*model.initial, *model.transitions, "date"]
    request = {"population": se.Metapopulation(nx.path_graph(2), size=9), "record": names}
    result = made(model, request=request, draws={"height": np.arange(4.0)})
    again = reopened(result)
    for name in names:
        assert again[name].dims == ("run", "time", "node")
        np.testing.assert_array_equal(again[name], result._contents.values[name])
        assert again.peak(name)["height"].values.tolist() == result.total(name).max("time").values.tolist()
    assert len(again.to_dataframe().columns) == len(names) + 5
    assert set(again.summary()["variable"]) == set(names)


def test_xarray_reads_the_file_alone(sir, tmp_path):
    runs = se.simulate(sir, start="2020-02-26", runs=2, seed=2**62 + 1)
    runs.save(tmp_path / "runs.nc")
    with xr.open_dataset(tmp_path / "runs.nc") as plain:
        xr.testing.assert_equal(plain["I"], runs["I"])
        assert int(plain.attrs["seed"]) == 2**62 + 1


def test_a_large_file_is_read_only_where_it_is_used(town_runs, reopened, monkeypatch):
    monkeypatch.setattr(reading, "LAZY_FROM_BYTES", 0)
    again = reopened(town_runs)
    pd.testing.assert_frame_equal(again.summary(), town_runs.summary())
    assert not again["I"].variable._in_memory


@pytest.mark.parametrize("name", ["runs.csv", "runs.csv.gz"])
def test_csv_holds_the_tidy_table(town_runs, tmp_path, name):
    town_runs.save(tmp_path / name)
    table = pd.read_csv(tmp_path / name, dtype={"node": str}, keep_default_na=False)
    assert list(table["node"][:3]) == ["01001", "NA", "(1, 2)"]
    assert table["I"].tolist() == town_runs["I"].values.ravel().tolist()


def test_a_file_in_format_1_opens_whole():
    old = se.open(FORMAT_1)
    inputs, places = old.inputs, old.inputs["population"]
    assert (old.model.name, old.method, old.seed, old.runs) == ("kept", "tau-leap", 2**70, 2)
    assert old["I"].values.tolist() == np.arange(12).reshape(2, 3, 2).tolist()
    assert old["in/out"].values.sum() == 12
    assert old["last"].values.tolist() == [1.5, 2.5]
    assert str(old["I"]["date"].values[-1]).startswith("2020-03-03")
    assert (places.labels, places.coupling, places.away) == (("01001", (1, 2)), "commuting", 0.25)
    assert (places.sizes.tolist(), places.weights.toarray().tolist()) == ([70, 30], [[0, 5], [2, 0]])
    assert inputs["parameters"]["beta"] == se.Table([0, 1], [0.5, 0.25], interpolate=True)
    assert inputs["parameters"]["gamma"] == {(1, 2): 0.3}
    assert inputs["parameters"]["mu"].tolist() == [0.01, 0.02]
    assert (inputs["initial"]["I"], inputs["step"]) == ({"01001": 3}, 0.5)
    assert old.stops[["run", "time", "event", "node"]].values.tolist() == [[1, 1.25, "full", (1, 2)]]


def test_a_newer_format_is_refused(runs, tmp_path):
    runs.save(tmp_path / "new.nc")
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs.update(stochepi_format=3, stochepi_version="9.1")
    with pytest.raises(se.StochepiError, match="format 3.*Upgrade stochepi to 9.1"):
        se.open(tmp_path / "new.nc")


def test_other_files_are_refused(runs, tmp_path):
    runs.save(tmp_path / "runs.csv")
    runs.save(tmp_path / "runs.nc")
    runs.data.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    whole = (tmp_path / "runs.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    with h5py.File(tmp_path / "runs.nc") as file:
        offset = file["I"].id.get_chunk_info(0).byte_offset + 20
    (tmp_path / "flipped.nc").write_bytes(whole[:offset] + bytes([whole[offset] ^ 1]) + whole[offset + 1 :])
    expected = {"runs.csv": "not a stochepi", "other.nc": "not a stochepi", "absent.nc": "Cannot read"}
    for name, message in (expected | {"cut.nc": "damaged", "flipped.nc": "damaged"}).items():
        with pytest.raises(se.StochepiError, match=message):
            se.open(tmp_path / name)
    with pytest.raises(se.StochepiError, match=r"\.nc, \.csv"):
        runs.save(tmp_path / "runs.txt")


FULL_DISK = """
import resource, sys
import stochepi as se
from stochepi.storage import writing

result = se.open(sys.argv[1])
for writing._LARGE_FROM in (0, 2**28):
    for room in range(0, int(sys.argv[2]), int(sys.argv[2]) // 8 + 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
        try:
            result.save(sys.argv[1])
        except se.StochepiError as error:
            print(error)
"""


def test_a_full_disk_leaves_the_earlier_file(town_runs, tmp_path, monkeypatch):
    pytest.importorskip("resource")
    path = tmp_path / "runs.nc"
    monkeypatch.setattr(writing, "_LARGE_FROM", 0)
    town_runs.save(path)
    command = [sys.executable, "-B", "-c", FULL_DISK, path, str(path.stat().st_size)]
    assert subprocess.check_output(command, text=True).count(os.strerror(errno.EFBIG)) == 16
    assert os.listdir(tmp_path) == ["runs.nc"]
    xr.testing.assert_identical(se.open(path).data, town_runs.data)
