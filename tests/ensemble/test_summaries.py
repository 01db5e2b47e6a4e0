import pickle
import tracemalloc

import numpy as np
import pytest
from ensembles import MODEL, assert_same, towns
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import stochepi as se
from stochepi.ensemble.summaries.summary import LEVELS, Summary, bins_for

counts = arrays(np.int64, st.tuples(st.integers(1, 70), st.just(3)), elements=st.integers(0, 10**15))
reals = arrays(float, st.tuples(st.integers(1, 70), st.just(3)), elements=st.floats(-1e100, 1e100))


def summarised(values, first=0, bins=128):
    summary = Summary(values.shape[1], bins)
    summary.add(first, values)
    return summary


@settings(max_examples=150)
@given(counts | reals, st.randoms())
def test_statistics_are_the_same_however_the_runs_are_split_and_ordered(values, random):
    edges = sorted({0, len(values), *(random.randrange(len(values)) for _ in range(4))})
    parts = list(map(slice, edges, edges[1:]))
    random.shuffle(parts)
    joined = Summary(3, 128)
    for part in parts:
        if random.random() < 0.5:
            joined.add(part.start, values[part])
        else:
            joined.merge(pickle.loads(pickle.dumps(summarised(values[part], part.start))))
    whole = values.dtype != float
    np.testing.assert_array_equal(joined.statistics(whole), summarised(values).statistics(whole))


@settings(max_examples=150)
@given(counts | reals)
def test_quantiles_lie_within_their_stated_error(values):
    _, _, error, *quantiles = summarised(values, bins=2048).statistics(values.dtype != float)
    rounding = 1e-14 * np.abs(values).max(axis=0) + 1e-300
    assert (np.abs(quantiles - np.quantile(values, LEVELS, axis=0)) <= error + rounding).all()
    assert (error <= np.ptp(values, axis=0) / 800 + rounding).all()


def test_a_small_spread_about_a_large_mean_is_not_lost():
    values = 10**12 + np.random.default_rng(1).poisson(3, (1000, 1))
    mean, sd, error, *quantiles = summarised(values).statistics(True)
    np.testing.assert_allclose(
        [mean - 1e12, sd], [[(values - 1e12).mean()], [(values - 1e12).std(ddof=1)]], 1e-4
    )
    assert error == 0
    np.testing.assert_array_equal(quantiles, np.quantile(values, LEVELS, axis=0))


def test_runs_that_die_out_are_resolved_beside_those_that_take_off():
    values = np.concatenate([np.arange(500) % 4, 900_000 + np.arange(500)])[:, None]
    quantiles = summarised(values, bins=2048).statistics(True)[3:, 0]
    low = np.array(LEVELS) < 0.5
    np.testing.assert_allclose(quantiles[low], np.quantile(values, LEVELS)[low], atol=0.5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_spoils_only_its_own_cell(bad):
    values = np.arange(20.0).reshape(10, 2)
    clean = summarised(values).statistics(False)
    values[7, 0] = bad
    summary = summarised(values[:5])
    summary.merge(summarised(values[5:], 5))
    found = summary.statistics(False)
    assert not np.isfinite(found[:, 0]).any()
    np.testing.assert_array_equal(found[:, 1], clean[:, 1])


def test_bins_give_way_to_memory():
    assert [bins_for(cells) for cells in (1, 16_384, 16_385, 10**7)] == [2048, 2048, 1024, 128]


def assert_agree(streamed, kept, **which):
    streamed = streamed.summary(**which)
    kept = kept.summary(quantiles=LEVELS, **which)
    for column in ("mean", "sd", "error"):
        np.testing.assert_allclose(streamed[column], kept[column], rtol=1e-10, atol=1e-14)
    for column in kept.columns[kept.columns.str.endswith("%")]:
        assert (abs(streamed[column] - kept[column]) <= streamed["quantile_error"] + 1e-12).all()
    return streamed


def test_a_summary_agrees_with_the_runs_and_is_exact_for_small_counts(tmp_path):
    streamed = se.simulate(MODEL, runs=700, seed=1, keep="summary", workers=1)
    table = assert_agree(streamed, se.simulate(MODEL, runs=700, seed=1))
    assert not table.query("variable != 'prevalence'")["quantile_error"].any()
    assert_same(se.simulate(MODEL, runs=700, seed=1, keep="summary", workers=3), streamed)
    streamed.save(tmp_path / "summary.nc")
    assert_same(se.simulate(**se.open(tmp_path / "summary.nc").inputs), streamed)


def test_a_metapopulation_is_summarised_by_node_and_in_total():
    request = {"population": towns(), "runs": 60, "seed": 1, "record": ["I", "prevalence"]}
    streamed, kept = se.simulate(MODEL, keep="summary", **request), se.simulate(MODEL, **request)
    assert_agree(streamed, kept)
    assert_agree(streamed, kept, total=True)


def test_memory_does_not_grow_with_the_runs():
    peaks = []
    for runs in (10, 10_000, 100_000):
        tracemalloc.start()
        se.simulate(MODEL, population=20, runs=runs, seed=1, keep="summary", workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One set of histograms may be in transit at the peak. The paths would take 244 MB.
    assert peaks[2] < peaks[1] + 5e6 < 40e6
