"""Where runs began and ended, through files, pickles and stores."""

import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import stochepi as se
from stochepi.engines.contract import HISTORY
from stochepi.problem import make_problem
from stochepi.problem.state import State
from stochepi.results.contents import Contents
from stochepi.storage import reading, store, writing
from stochepi.storage.identity import differences

MODEL = se.Model(
    initial={"S": "rest", "final_state": 1},
    transitions={"a b/c": "S -> final_state : S * contact(final_state)"},
    outputs={"share": "S / N0"},
)
SIZES = np.array([[10.0, 30], [30, 10]])


def state_at(time, sizes=SIZES, people=None):
    counts = {"S": sizes - 2, "final_state": np.full_like(sizes, 2), "a b/c": np.ones_like(sizes)}
    events, stopped = np.zeros((len(sizes), 3, 0), np.int8), np.arange(len(sizes)) == 1
    return State(time, 2, counts, sizes, sizes * 0, {}, events, stopped, people)


def assert_same_state(found, expected):
    assert (found.time, found.advances) == (expected.time, expected.advances)
    assert list(dict(found.arrays())) == list(dict(expected.arrays()))
    for (_, ours), (_, theirs) in zip(found.arrays(), expected.arrays(), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.fixture
def contents():
    """Four runs, carried on from two."""
    places = se.Metapopulation(nx.path_graph(2), size=20)
    problem = make_problem(
        MODEL, population=places, initial=state_at(5.0), until=6, record=["final_state", "share"]
    )
    values = {"final_state": np.ones((4, 2, 2), int), "share": np.tile([1.0, 0], (4, 2, 1))}
    final = state_at(6.0, np.tile(SIZES, (2, 1)), people=np.full((4, 600), -1, np.int16))
    final = replace(final, parameters={"x y": np.full((4, 3), np.nan)})
    return Contents(problem, values, "gillespie", 4, 1, state=final)


@pytest.mark.parametrize("lazy_from", [1, 2**22])
def test_both_states_survive_a_file_and_a_pickle(contents, tmp_path, monkeypatch, lazy_from):
    monkeypatch.setattr(reading, "LAZY_STATE_FROM_BYTES", lazy_from)
    writing.save(contents, tmp_path / "runs.nc")
    pickled = pickle.dumps(se.open(tmp_path / "runs.nc"))
    for again in (se.open(tmp_path / "runs.nc"), pickle.loads(pickled)):
        assert_same_state(again._contents.state, contents.state)
        assert_same_state(again.inputs["initial"], contents.problem.carried)
        assert "carried on from t = 5" in repr(again)
    with xr.open_datatree(tmp_path / "runs.nc", engine="h5netcdf") as plain:
        assert plain["final_state"].shape == (4, 2, 2)


def test_a_large_state_is_not_taken_from_a_later_file(contents, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LAZY_STATE_FROM_BYTES", 1)
    writing.save(contents, tmp_path / "runs.nc")
    state = reading.read(tmp_path / "runs.nc").state
    writing.save(contents, tmp_path / "runs.nc")
    with pytest.raises(se.StochepiError, match="has changed since it was opened"):
        len(state)


def test_a_store_holds_states_in_its_chunks_and_its_result(contents, tmp_path):
    chunk = store.Chunk(range(1), range(4))
    writing.save(replace(contents, values={}, state=None), tmp_path / store.INPUTS)
    store.write_chunk(tmp_path, chunk, contents, [])
    with reading.opened(tmp_path / chunk.file_name) as file:
        assert_same_state(reading.read_state(file), contents.state)
    assert se.open(tmp_path)._contents.state is None
    writing.save(replace(contents, values={}), tmp_path / store.RESULT)
    assert_same_state(se.open(tmp_path)._contents.state, contents.state)


def test_a_store_tells_earlier_results_apart(contents, tmp_path):
    writing.save(contents, tmp_path / "inputs.nc")
    stored = reading.read(tmp_path / "inputs.nc")
    assert differences(stored, contents) == []
    for other in (state_at(5.0, SIZES[::-1]), replace(state_at(5.0), advances=3), None):
        given = replace(contents, problem=replace(contents.problem, carried=other))
        assert differences(stored, given) == ["the earlier result differs"]


def test_a_share_is_weighted_by_the_sizes_that_each_run_began_with(contents):
    assert se.Result(contents).total("share").values[:, 0].tolist() == [0.25, 0.75, 0.25, 0.75]
    assert se.Result(replace(contents, first_run=1)).total("share").values[0, 0] == 0.75


def test_an_ode_from_another_start_is_not_drawn(contents):
    ode = se.Result(replace(contents, problem=replace(contents.problem, carried=None), runs=None))
    for plot in (se.Result.plot, se.Result.plot_nodes):
        with pytest.raises(se.StochepiError, match="carried on from an earlier result"):
            plot(se.Result(contents), ode=ode)


def test_people_begin_in_the_compartments_that_they_were_carried_on_in():
    people = np.array([[0, 1, 1], [1, 1, 0]], np.int16)
    network = se.ContactNetwork(nx.path_graph(3))
    carried = state_at(5.0, np.full((2, 1), 3.0), people)
    problem = make_problem(MODEL, population=network, initial=carried, until=6)
    result = se.Result(Contents(problem, {}, "gillespie", 4, history=[np.empty(0, HISTORY)]))
    assert [result.states(6, run=run).cat.codes.tolist() for run in (2, 3)] == people.tolist()
