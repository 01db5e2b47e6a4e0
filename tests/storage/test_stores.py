import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from ensembles import MODEL, Interruption, assert_same, assert_same_state, interrupt_after, towns
from scipy import stats

import stochepi as se
from stochepi.ensemble import collector
from stochepi.storage import store_writer

FIXTURE = Path(__file__).parent / "store-format-1"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
REQUEST = {"runs": 900, "seed": 7, "until": 30, "measures": ["peak(I)", "extinction_time"], "workers": 1}


def chunks(folder):
    return {path.name: path.stat().st_mtime_ns for path in sorted(folder.glob("runs-*.nc"))}


def child(folder, progress):
    """The request in a process of its own, which runs the given body each time it reports progress."""
    script = (
        "import os, resource, signal, sys, stochepi as se\nfrom ensembles import MODEL\n"
        f"def progress(done, total):\n    {progress}\n"
        f"se.simulate(MODEL, store={str(folder)!r}, progress=progress, **{REQUEST!r})"
    )
    return subprocess.run(
        [sys.executable, "-c", script], cwd=FIXTURE.parents[1], capture_output=True, text=True
    )


def assert_resumes(folder, call=se.simulate, **request):
    before, seen = chunks(folder), []
    assert before
    expected = call(MODEL, **request)
    assert_same(call(MODEL, store=folder, progress=lambda *now: seen.append(now), **request), expected)
    assert 0 < seen[0][0] <= seen[0][1]
    if "keep" not in request:
        assert before.items() < chunks(folder).items()
    opened = se.open(folder)
    assert_same(opened, expected)
    if "keep" not in request and call is se.simulate:
        assert_same_state(opened._contents.state, expected._contents.state)


@posix_only
def test_a_store_killed_by_sigkill_carries_on_bit_for_bit(tmp_path):
    assert (
        child(tmp_path, "if done > 600: os.kill(os.getpid(), signal.SIGKILL)").returncode == -signal.SIGKILL
    )
    (tmp_path / ".half-written.part.nc").write_bytes(b"\x89HDF")
    assert_resumes(tmp_path, **REQUEST)
    assert not list(tmp_path.glob(".*.nc"))


@posix_only
def test_a_write_that_finds_no_room_loses_only_its_chunk(tmp_path):
    stopped = child(tmp_path, "if done > 600: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))")
    assert stopped.returncode == 1
    assert "StochepiError: Cannot write" in stopped.stderr
    assert "repeat the call" in stopped.stderr
    assert_resumes(tmp_path, **REQUEST)


@pytest.mark.parametrize(
    "more",
    [
        {"keep": "summary", "record": ["I", "prevalence"]},
        {"keep": "measures", "parameters": {"beta": stats.uniform(0.3, 0.3)}},
        {"precision": {"peak_I": 0.3, "R": 1}, "runs": 5000, "record": ["R"]},
    ],
)
def test_an_interrupted_store_carries_on_whatever_is_kept(tmp_path, more):
    with pytest.raises(Interruption):
        se.simulate(MODEL, store=tmp_path, progress=interrupt_after(600), **REQUEST | more)
    assert_resumes(tmp_path, **REQUEST | more | {"workers": 2})


@pytest.mark.parametrize("more", [{"runs": 70, "seed": 1}, {"method": "ode"}])
def test_an_interrupted_sweep_carries_on_and_is_indexed_lazily(tmp_path, more):
    grid = {"beta": [0.4, 0.5, 0.6], "gamma": [0.1, 0.2]}
    request = {"scenarios": grid, "until": 20, "measures": "peak(I)", "workers": 1, **more}
    with pytest.raises(Interruption):
        se.sweep(MODEL, store=tmp_path, progress=interrupt_after(5 * more.get("runs", 1)), **request)
    assert_resumes(tmp_path, se.sweep, **request)
    part = {"beta": [2, 0], "gamma": 1, "time": slice(None, None, -3)} | (
        {"run": [69, 3]} if "runs" in more else {}
    )
    assert se.open(tmp_path)["I"].isel(part).equals(se.sweep(MODEL, **request)["I"].isel(part))


def test_a_chunk_without_a_state_leaves_the_result_without_one(folder):
    (folder / "result.nc").unlink()
    with h5py.File(folder / min(chunks(folder)), "r+") as file:
        del file.attrs["final_state"]
    assert se.simulate(MODEL, store=folder, **REQUEST)._contents.state is None


def test_a_store_does_without_a_state_that_memory_cannot_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(collector, "available_memory", lambda: 0)
    assert se.simulate(MODEL, store=tmp_path)._contents.state is None


def test_networks_and_histories_are_stored(tmp_path):
    request = {"population": se.ContactNetwork(nx.cycle_graph(40)), "history": True, "runs": 4, "seed": 1}
    assert se.simulate(MODEL, store=tmp_path / "people", **request).history.equals(
        se.simulate(MODEL, **request).history
    )
    request = {"population": towns(), "runs": 3, "seed": 1, "measures": "peak(I, by_node)"}
    assert_same(se.simulate(MODEL, store=tmp_path / "towns", **request), se.simulate(MODEL, **request))
    other = se.Metapopulation.from_matrix(np.ones((3, 3)), [200, 100, 50], ["a", "b", "c"])
    with pytest.raises(se.StochepiError, match=r"network.weights differ"):
        se.simulate(MODEL, store=tmp_path / "towns", **request | {"population": other})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    se.simulate(MODEL, store=folder, **REQUEST)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "store")


def test_a_finished_store_runs_nothing_and_lends_its_seed(finished):
    again = se.simulate(MODEL, store=finished, progress=interrupt_after(0), **REQUEST | {"seed": None})
    assert again.seed == 7


def test_xarray_reads_the_chunks(finished):
    joined = xr.concat([xr.load_dataset(finished / name) for name in chunks(finished)], "run")
    expected = se.simulate(MODEL, **REQUEST)
    for name in ("run", "I", "peak_I"):
        np.testing.assert_array_equal(joined[name], expected[name])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 8}, "seed was 7 and is now 8"),
        ({"runs": 901}, "runs was 900 and is now 901"),
        ({"parameters": {"beta": 0.4}}, "parameters.beta was not given and is now 0.4"),
        ({"initial": {"I": 3}}, "initial.I was 10.0 and is now 3.0"),
        ({"population": 301}, "population was 300.0 and is now 301.0"),
        ({"until": 31}, "times differ"),
        ({"record": ["I"]}, "record was"),
        ({"method": "tau-leap"}, "method was 'gillespie'"),
        ({"keep": "summary"}, "keep was not given"),
        ({"precision": {"I": 1}}, "precision was not given"),
        ({"measures": ["peak(I)"]}, "measures.extinction_time was"),
        ({"model": MODEL.replace(parameters={"gamma": 0.3})}, "model.parameters.gamma was 0.2"),
    ],
)
def test_other_inputs_are_refused_by_name(finished, change, message):
    before = chunks(finished)
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(**{"model": MODEL, "store": finished} | REQUEST | change)
    assert chunks(finished) == before


def test_a_chunk_that_is_lost_or_cut_short_is_run_again(folder):
    *_, cut, lost = (folder / name for name in chunks(folder))
    lost.unlink()
    with pytest.warns(se.StochepiWarning, match="Opening the first"):
        partial = se.open(folder)
    expected = se.simulate(MODEL, **REQUEST)
    assert partial.data.equals(expected.data.isel(run=slice(partial.runs)))
    cut.write_bytes(cut.read_bytes()[:3000])
    with pytest.warns(se.StochepiWarning, match="again"):
        assert_same(se.simulate(MODEL, store=folder, **REQUEST), expected)


def test_another_version_does_not_add_to_a_store(folder, monkeypatch):
    monkeypatch.setattr(store_writer, "__version__", "99")
    assert se.simulate(MODEL, store=folder, **REQUEST).runs == 900
    (folder / "result.nc").unlink()
    with pytest.raises(se.StochepiError, match="was begun by stochepi"):
        se.simulate(MODEL, store=folder, **REQUEST)


@posix_only
def test_a_store_has_one_writer_at_a_time(tmp_path):
    def intrude(done, total):
        with pytest.raises(se.StochepiError, match="Another call is writing"):
            se.simulate(MODEL, store=tmp_path, **REQUEST)
        assert "Another call is writing" in child(tmp_path, "pass").stderr
        raise Interruption

    with pytest.raises(Interruption):
        se.simulate(MODEL, store=tmp_path, progress=intrude, **REQUEST)
    with pytest.raises(se.StochepiError, match="has 0 of its 900 runs"):
        se.open(tmp_path)


def test_other_files_are_left_alone_and_bad_input_begins_no_store(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(se.StochepiError, match="holds other files"):
        se.simulate(MODEL, store=tmp_path)
    with pytest.raises(se.StochepiError, match="as a store"):
        se.simulate(MODEL, store=tmp_path / "notes.txt")
    with pytest.raises(se.StochepiError, match="whole people"):
        se.sweep(MODEL, {"I": [1, 1.5]}, store=tmp_path / "new")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_opening_reads_only_what_is_indexed(tmp_path):
    size = se.simulate(MODEL, runs=300, every=0.02, record=["I"], seed=1, store=tmp_path)["I"].nbytes
    tracemalloc.start()
    one = se.open(tmp_path)["I"].sel(run=299).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 5
    np.testing.assert_array_equal(one, se.simulate(MODEL, runs=300, every=0.02, seed=1)["I"][299])


def test_a_store_in_format_1_still_opens():
    """Each scenario's arrivals stop at its `cap`, long before the last time, whatever the random streams."""
    result = se.open(FIXTURE)
    assert (result.seed, result.runs) == (1, 2)
    assert result["X"].values.tolist() == [[[0, 2], [0, 2]], [[0, 5], [0, 5]]]
    assert result["final_X"].sel(cap=5).values.tolist() == [5, 5]
    assert result.events[["cap", "run"]].values.tolist() == [[2, 0], [2, 1], [5, 0], [5, 1]]
