import multiprocessing
import os
import socket
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from ensembles import MODEL, assert_same, assert_same_state, towns
from scipy import stats

import stochepi as se
from experiments.benchmarks.local_dask import local_dask
from stochepi.ensemble import worker_pools
from stochepi.ensemble.worker_pools import connect

RUNS = {"model": MODEL, "runs": 1500, "seed": 11, "parameters": {"beta": stats.gamma(25, scale=0.02)}}
CALLS = {
    "paths": lambda **how: se.simulate(**RUNS, measures="time_above(I, 20)", **how),
    "summary": lambda **how: se.simulate(**RUNS, keep="summary", **how),
    "sweep": lambda **how: se.sweep(MODEL, {"beta": [0.3, 0.5]}, population=towns(), runs=9, seed=2, **how),
    "ode": lambda **how: se.sweep(se.load("seir"), {"beta": np.linspace(0.3, 1, 600)}, method="ode", **how),
}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    pytest.importorskip("distributed")
    with local_dask(2) as started:
        yield started


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_threads_processes_and_dask_give_the_same_bits(call, processes, dask):
    expected = call(workers=1)
    with ThreadPoolExecutor(3) as threads:
        for how in ({"workers": 2}, {"executor": threads}, {"executor": processes}, {"executor": dask[0]}):
            found = call(**how)
            assert_same(found, expected)
            if call is CALLS["paths"]:
                assert_same_state(found._contents.state, expected._contents.state)


def test_agents_run_in_other_processes(processes):
    request = {
        "method": "mesa",
        "population": 40,
        "until": 10,
        "runs": 3,
        "seed": 1,
        "measures": "final_size",
    }
    assert_same(se.simulate(MODEL, executor=processes, **request), se.simulate(MODEL, **request))


def test_a_fault_on_a_worker_reads_as_it_does_here(processes, dask):
    for executor in (processes, dask[0]):
        with pytest.raises(se.StochepiError, match="The rate of 'infection' is -"):
            se.simulate(MODEL, parameters={"beta": -1}, runs=10, executor=executor)


def test_a_large_network_is_sent_to_dask_once(dask, monkeypatch):
    import cloudpickle

    client, sizes = dask[0], []
    submit = client.submit

    def weighed(*call, **options):
        sizes.append(len(cloudpickle.dumps([part for part in call if not hasattr(part, "key")])))
        return submit(*call, **options)

    monkeypatch.setattr(client, "submit", weighed)
    network = se.Metapopulation.from_matrix(np.full((200, 200), 1e-3), 20)
    se.simulate(MODEL, population=network, until=1, runs=20, seed=1, executor=client)
    assert sizes[0] > 200 * 200 * 8
    assert len(sizes) > 3
    assert max(sizes[1:]) < 2000


def test_dask_workers_killed_midway_cost_only_time(dask):
    client, cluster = dask
    doomed, kills = cluster.processes[1:], []

    def kill(done, total):
        """One worker, and later the other, which by then holds the only copy of the inputs."""
        if doomed and done > (1 + len(kills)) * total / 5:
            kills.append(done)
            doomed.pop().kill()
            if not doomed:
                cluster.start_worker()

    request = RUNS | {"runs": 3000, "until": 30}
    assert_same(se.simulate(**request, executor=client, progress=kill), se.simulate(**request, workers=1))
    assert len(kills) == 2
    assert kills[1] < 3000


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_broken_or_closed_pool_is_explained():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), os._exit, (1,))
    with pool, pytest.raises(se.StochepiError, match="executor has stopped"):
        se.simulate(MODEL, executor=pool)
    with pytest.raises(se.StochepiError, match="executor has stopped"):
        se.simulate(MODEL, executor=pool)


def test_a_worker_with_another_version_is_refused(processes, monkeypatch):
    monkeypatch.setattr(worker_pools, "__version__", "99")
    with pytest.raises(se.StochepiError, match="the caller has 99"):
        se.simulate(MODEL, executor=processes)


def test_inputs_that_cannot_be_sent_are_explained(processes):
    class Place:
        pass

    network = se.Metapopulation.from_matrix([[1]], [50], [Place()])
    with pytest.raises(se.StochepiError, match="top level of a module"):
        se.simulate(MODEL, population=network, executor=processes)


def test_a_scheduler_that_does_not_answer_is_explained():
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(se.StochepiError, match=f"scheduler at {address}"), connect(address, timeout=0.2):
            pass


def test_a_scheduler_needs_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(se.StochepiError, match=r"dask\[distributed\]"), connect("tcp://127.0.0.1:0"):
        pass
