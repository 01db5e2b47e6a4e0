import _thread
import multiprocessing
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from ensembles import MODEL, assert_same
from scipy import stats

import stochepi as se
from stochepi.ensemble import tasks

ENDLESS = se.Model(initial={"X": 0}, transitions=["-> X : 1e6", "X -> : X"], until=1e7)
DECAY = se.Model(
    initial={"I": 50}, parameters={"k": 1, "other": 1}, transitions=["I -> : k * other * I"], until=1
)


@pytest.mark.parametrize("workers", [2, 3, 200])
def test_run_k_does_not_depend_on_the_workers_or_the_number_of_runs(workers):
    one = se.simulate(MODEL, runs=101, seed=5, workers=1)
    assert len(np.unique(one["I"].values, axis=0)) == 101
    assert len(one.events) > 10
    assert_same(se.simulate(MODEL, runs=101, seed=5, workers=workers), one)
    assert se.simulate(MODEL, runs=7, seed=5, workers=workers)["I"].equals(one["I"][:7])


def test_a_seed_is_drawn_and_kept():
    first, second = se.simulate(MODEL, runs=3), se.simulate(MODEL, runs=3)
    assert not first["I"].equals(second["I"])
    assert_same(se.simulate(MODEL, runs=3, seed=first.seed), first)


def test_every_bit_of_a_seed_counts():
    seeds = [0, np.int64(1), 2**64, 2**64 + 1, 2**200]
    results = [se.simulate(MODEL, seed=seed) for seed in seeds]
    assert [result.seed for result in results] == seeds
    assert len({result["I"].values.tobytes() for result in results}) == len(seeds)


def test_runs_may_be_written_as_a_float():
    assert se.simulate(MODEL, runs=1e1, seed=1)["I"].shape == (10, 61)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"runs": runs}, "runs must be a whole") for runs in (0, 2.5, "3", True, np.nan, np.inf)),
        *(({"seed": seed}, "seed must be an integer") for seed in (-1, 1.5, "1", True)),
        ({"workers": 0}, "workers must be a whole"),
        ({"method": "ode"}, "Use solve"),
        ({"method": "tauleap"}, "Did you mean 'tau-leap'"),
        ({"step": 0.1}, 'step applies only to method="tau-leap"'),
        ({"mesa_model": object}, 'applies only to method="mesa"'),
        ({"method": "tau-leap", "step": 0}, "more than 0"),
        ({"method": "tau-leap", "step": 1, "tolerance": 0.1}, "only one of them"),
        ({"history": True}, "needs a ContactNetwork"),
        ({"keep": "sumary"}, "Did you mean 'summary'"),
        ({"keep": "measures"}, "Name some"),
        ({"executor": "tcp://127.0.0.1:1"}, "must be a Dask client"),
        ({"executor": ThreadPoolExecutor}, "must be a Dask client"),
        ({"store": 3}, "path of a folder"),
        ({"progress": True}, "function of"),
        ({"parameters": {"beta": [0.1, 0.2]}, "runs": 3}, "2 draws of beta for 3 runs"),
        ({"parameters": {"beta": [0.1, np.nan]}}, "draw for run 1 is nan"),
        ({"parameters": {"beta": [[0.1], [0.2]]}}, "flat list"),
        ({"parameters": {"beta": ["a"]}}, "must be numbers"),
        ({"parameters": {"beta": stats.gamma}}, "Give it its arguments"),
        ({"parameters": {"beta": stats.gamma(-1)}}, "one finite number"),
        ({"parameters": {"beta": stats.norm([1, 2])}}, "one finite number"),
        ({"parameters": {"bta": stats.norm()}}, "Did you mean 'beta'"),
    ],
)
def test_bad_input_is_explained(keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(MODEL, **keywords)


def test_output_that_cannot_fit_is_refused_with_its_size_and_the_alternatives():
    message = r' TB .* keep="summary".* measures=.* store=.* record='
    with pytest.raises(se.StochepiError, match="25.5" + message):  # Paths, and where each run ends.
        se.simulate(MODEL, runs=1e10)
    with pytest.raises(se.StochepiError, match="24.4" + message):
        se.sweep(MODEL, {"beta": [0.3, 0.4]}, runs=5e9)


@pytest.mark.parametrize("more", [{}, {"measures": "peak(I)"}])
def test_memory_is_the_output_and_little_more(more):
    se.simulate(MODEL, **more)
    tracemalloc.start()
    result = se.simulate(MODEL, runs=8000, seed=1, workers=2, **more)
    peak = tracemalloc.get_traced_memory()[1]
    output = sum(result[name].nbytes for name in result)
    del result
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert output < peak < 1.3 * output
    assert left < 0.3 * output


@pytest.mark.parametrize("keep", ["paths", "summary"])
def test_progress_rises_to_the_total(keep):
    seen = []
    se.simulate(MODEL, runs=500, seed=1, keep=keep, progress=lambda *counts: seen.append(counts))
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == ((0, 500), (500, 500))


def all_threads_come_to_rest():
    deadline = time.monotonic() + 30
    while len(tasks._idle) < sum(thread.name == "stochepi" for thread in threading.enumerate()):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


@pytest.mark.parametrize("keep", ["paths", "summary"])
def test_ctrl_c_stops_runs_that_would_take_days(keep):
    se.simulate(ENDLESS, times=[1e-6], keep=keep)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        se.simulate(ENDLESS, times=[1e7], runs=2, workers=2, keep=keep)
    assert all_threads_come_to_rest()


def test_a_fault_stops_the_other_threads():
    model = ENDLESS.replace(parameters={"k": 1}, transitions={"to_X": "-> X : 1e6 * k"})
    with pytest.raises(se.StochepiError, match="is -1e"):
        se.simulate(model, times=[1e7], parameters={"k": [1, -1]}, workers=2)
    assert all_threads_come_to_rest()


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_the_earliest_run_at_fault_is_reported(workers):
    rates = np.ones(1000)
    rates[[450, 510, 800]] = -3, -5, -7
    with pytest.raises(se.StochepiError, match="is -150 "):
        se.simulate(DECAY, parameters={"k": rates}, seed=1, workers=workers)


def first_path(seed):
    return se.simulate(MODEL, runs=2, seed=seed, workers=2)["I"].values


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_starts_threads_of_its_own():
    expected = first_path(3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_array_equal(pool.submit(first_path, 3).result(60), expected)


def test_calls_from_several_threads_keep_apart():
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(first_path, range(20))), list(map(first_path, range(20))))


def test_a_plain_call_imports_no_heavy_library():
    se.simulate(se.load("seir"), until=1)
    script = "import sys, stochepi as se; se.simulate(se.load('seir'), until=1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"xarray", "pandas", "matplotlib", "scipy", "distributed"} & set(loaded.stdout.split())


class TestDraws:
    def test_each_run_uses_its_own_value_which_the_result_keeps(self):
        drawn = se.simulate(MODEL, parameters={"beta": [0.2, 0.9, 0.5]}, seed=2)
        assert drawn["beta"].values.tolist() == [0.2, 0.9, 0.5]
        for run, beta in enumerate(drawn["beta"].values):
            fixed = se.simulate(MODEL, parameters={"beta": beta}, runs=3, seed=2)
            np.testing.assert_array_equal(drawn["I"][run], fixed["I"][run])
        assert_same(se.simulate(**drawn.inputs), drawn)

    def test_a_draw_depends_only_on_the_seed_the_name_and_the_run(self):
        law = stats.uniform(1, 1)
        both = se.simulate(DECAY, parameters={"other": law, "k": law}, runs=2000, seed=4)
        alone = se.simulate(DECAY, parameters={"k": law}, runs=10, seed=4, workers=1)
        np.testing.assert_array_equal(alone["k"], both["k"][:10])
        assert abs(np.corrcoef(both["k"], both["other"])[0, 1]) < 4.5 / np.sqrt(2000)
        assert not np.isin(se.simulate(DECAY, parameters={"k": law}, runs=10, seed=5)["k"], both["k"]).any()

    def test_draws_follow_their_distribution_and_drive_the_runs(self):
        law, runs = stats.gamma(4, scale=0.25), 40_000
        result = se.simulate(DECAY, parameters={"k": law}, runs=runs, seed=6)
        assert stats.kstest(result["k"], law.cdf).pvalue > 1e-5
        assert stats.kstest(result["k"], stats.gamma(4, scale=0.26).cdf).pvalue < 1e-5
        left = result["I"].values[:, -1]
        # The mean of exp(-k) under a gamma law; with k fixed at its mean it would be 11% lower.
        assert abs(left.mean() - 50 * 1.25**-4) < 4.5 * left.std() / np.sqrt(runs) < 0.5

    def test_a_draw_can_set_the_start(self):
        model = DECAY.replace(initial={"I": "other"})
        result = se.simulate(model, parameters={"other": stats.poisson(20)}, runs=50, seed=1)
        np.testing.assert_array_equal(result["I"][:, 0], result["other"])
        with pytest.raises(se.StochepiError, match="whole people"):
            se.simulate(model, parameters={"other": [1, 2.5]})
