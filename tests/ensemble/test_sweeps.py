import numpy as np
import pandas as pd
import pytest
from ensembles import MODEL, assert_same, towns
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochepi as se
from stochepi.compiler.native import linker
from stochepi.ensemble.chunks import ChunkQueue, missing
from stochepi.storage.store import Chunk

SEIR = se.load("seir")
DECAY = se.Model(
    initial={"I": 100}, parameters={"k": 1, "dose": 1}, transitions=["I -> : k * dose * I"], until=1
)


def test_each_point_of_a_grid_is_the_simulation_with_the_same_seed():
    grid = {"beta": [0.3, "0.6 - 0.3 * step(10)"], "I": range(1, 4), "population": np.array([100, 200])}
    result = se.sweep(MODEL, grid, runs=20, seed=1, parameters={"gamma": stats.uniform(0.1, 0.1)})
    assert result["I"].dims == ("beta", "initial_I", "population", "run", "time")
    for beta, seeded, size in [(0.3, 1, 200), (grid["beta"][1], 3, 100)]:
        parameters = {"beta": beta, "gamma": stats.uniform(0.1, 0.1)}
        alone = se.simulate(
            MODEL, parameters=parameters, initial={"I": seeded}, population=size, runs=20, seed=1
        )
        np.testing.assert_array_equal(
            result["I"].sel(beta=beta, initial_I=seeded, population=size), alone["I"]
        )
        here = (result.events[["beta", "initial_I", "population"]] == [beta, seeded, size]).all(axis=1)
        assert result.events[here]["time"].tolist() == alone.events["time"].tolist()
    assert_same(se.sweep(**result.inputs, workers=5), result)


def test_a_grid_of_numbers_uses_one_kernel():
    se.simulate(MODEL)
    kernels = len(linker._loaded)
    se.sweep(MODEL, {"beta": [0.1, 0.2], "cut": [0, 0.5], "I": [1, 2], "population": [50, 60]}, seed=1)
    assert len(linker._loaded) == kernels


@pytest.mark.parametrize(
    "table",
    [
        {"usual": {}, "slow": {"beta": 0.3}, "late": {"beta": 0.4, "I": 1}},
        [{"scenario": "usual"}, {"scenario": "slow", "beta": 0.3}, {"scenario": "late", "beta": 0.4, "I": 1}],
        pd.DataFrame({"beta": [None, 0.3, 0.4], "I": [None, None, 1]}, index=["usual", "slow", "late"]),
        pd.DataFrame({"scenario": ["usual", "slow", "late"], "beta": ["", 0.3, 0.4], "I": [10, pd.NA, 1]}),
    ],
)
def test_a_table_gives_one_dimension_and_an_empty_cell_changes_nothing(table, tmp_path):
    result = se.sweep(MODEL, table, parameters={"beta": 0.7}, runs=4, seed=1)
    assert result["scenario"].values.tolist() == ["usual", "slow", "late"]
    assert result["beta"].values.tolist() == [0.7, 0.3, 0.4]
    assert result["initial_I"].values.tolist() == [10, 10, 1]
    alone = se.simulate(MODEL, parameters={"beta": 0.4}, initial={"I": 1}, runs=4, seed=1)
    np.testing.assert_array_equal(result["I"].sel(scenario="late"), alone["I"])
    result.save(tmp_path / "sweep.nc")
    assert_same(se.sweep(**se.open(tmp_path / "sweep.nc").inputs), result)


@pytest.mark.parametrize(
    ("scenarios", "more", "message"),
    [
        ({}, {}, "must be a grid"),
        ("beta", {}, "must be a grid"),
        ([], {}, "no rows"),
        ({"bta": [1]}, {}, "Did you mean 'beta'"),
        ({"beta": 0.3}, {}, "give a list of values"),
        ({"beta": "0.3"}, {}, "give a list of values"),
        ({"beta": []}, {}, "no values of beta"),
        ({"beta": [1, 2, 1.0]}, {}, "twice"),
        ({"beta": [None]}, {}, "must be a number"),
        ({"beta": [stats.norm()]}, {}, "one value, not draws"),
        ({"beta": [1]}, {"parameters": {"beta": [1, 2]}}, "both swept and drawn"),
        ({"beta": [0.3, "2 * bta"]}, {}, r"scenario with beta = '2 \* bta': .*Unknown name"),
        ({"beta": [0.3, -1]}, {}, "scenario with beta = -1: The rate"),
        ({"I": [1, 0.5]}, {}, "initial_I = 0.5: .*whole people"),
        ({"I": [1, 500]}, {"method": "ode"}, "initial_I = 500: .*add up to"),
        ({"beta": [0.3, -1]}, {"method": "ode"}, "scenario with beta = -1.*: The rate"),
        ([{"scenario": "a"}, {"scenario": "a"}], {}, "'a' twice"),
        ({"population": [10]}, {"population": towns()}, "network cannot be swept"),
        (dict.fromkeys(["beta", "gamma", "sigma"], range(10_000)), {}, "1,000,000,000,000 scenarios"),
        ({"beta": [1]}, {"rtol": 1e-3}, 'only to method="ode"'),
        ({"beta": [1]}, {"method": "ode", "runs": 5}, "all be the same"),
        ({"beta": [1]}, {"method": "ode", "keep": "summary"}, "nothing to average"),
        ({"beta": [1]}, {"method": "ode", "measures": "extinction_time"}, "never reaches 0"),
    ],
)
def test_bad_sweeps_are_explained(scenarios, more, message):
    with pytest.raises(se.StochepiError, match=message):
        se.sweep(MODEL, scenarios, **more)


class TestOde:
    @pytest.mark.parametrize(("model", "more"), [(SEIR, {}), (MODEL, {}), (SEIR, {"population": towns()})])
    def test_each_point_is_the_solution(self, model, more):
        grid = {"beta": [0.3, "0.7 - 0.4 * step(20)", 0.6], "gamma": [0.1, 0.2]}
        result = se.sweep(model, grid, method="ode", until=50, **more)
        assert result["I"].dims[:3] == ("beta", "gamma", "time")
        assert result.runs is result.seed is None
        for beta, gamma in zip(grid["beta"], [0.2, 0.1, 0.1], strict=True):
            alone = se.solve(model, parameters={"beta": beta, "gamma": gamma}, until=50, **more)
            np.testing.assert_allclose(result["I"].sel(beta=beta, gamma=gamma), alone["I"], rtol=2e-6)
            events = result.events[(result.events["beta"] == beta) & (result.events["gamma"] == gamma)]
            assert events["time"].tolist() == alone.events["time"].tolist()
        assert_same(se.sweep(**result.inputs, workers=3), result)

    def test_a_stiff_point_is_solved_too(self):
        result = se.sweep(SEIR, {"sigma": [0.2, 1e7]}, method="ode", until=50)
        np.testing.assert_allclose(
            result["I"][1],
            se.solve(
                se.load("sir"),
                parameters={"beta": 0.5, "gamma": 0.2},
                population=1e5,
                initial={"I": 10},
                until=50,
            )["I"],
            rtol=1e-5,
        )

    def test_measures_match_closed_forms(self):
        model, rates = DECAY.replace(until=5, infected=["I"]), np.array([0.5, 1, 2])
        wanted = ["time_above(I, 30)", "first_passage(100 - I, 50)", "final(I)", "final_size"]
        result = se.sweep(model, {"k": rates}, method="ode", measures=wanted, keep="measures")
        np.testing.assert_allclose(result["time_above_I"], np.log(100 / 30) / rates, rtol=1e-6)
        np.testing.assert_allclose(result["first_passage_100_I"], np.log(2) / rates, rtol=1e-6)
        np.testing.assert_allclose(result["final_I"], 100 * np.exp(-5 * rates), rtol=1e-6)
        assert (result["final_size"] == 100).all()

    def test_draws_give_the_ode_runs(self):
        request = {"method": "ode", "parameters": {"k": stats.uniform(1, 1)}, "runs": 600, "seed": 1}
        result = se.sweep(DECAY, {"dose": [1, 2]}, **request)
        expected = 100 * np.exp(-result["dose"] * result["k"])
        np.testing.assert_allclose(result["I"].sel(time=1), expected, rtol=1e-6)
        streamed = se.sweep(DECAY, {"dose": [1, 2]}, keep="summary", **request)
        np.testing.assert_allclose(streamed.summary()["sd"], result.summary()["sd"], atol=1e-10)


class TestDifferences:
    def test_intervals_are_those_of_a_paired_test_and_narrower_than_unpaired_ones(self):
        result = se.sweep(
            DECAY,
            {"dose": [1, 1.1]},
            parameters={"k": stats.uniform(0.5, 1)},
            runs=400,
            seed=1,
            measures="final(I)",
        )
        base, row = result.difference(confidence=0.9).itertuples()
        usual, raised = result["final_I"].values
        np.testing.assert_allclose(
            [row.low, row.high], stats.ttest_rel(raised, usual).confidence_interval(0.9)
        )
        assert base.mean == base.error == 0
        assert row.error < 0.5 * np.sqrt((usual.var() + raised.var()) / 400)
        exact = [100 * (np.exp(-0.5 * dose) - np.exp(-1.5 * dose)) / dose for dose in (1, 1.1)]
        assert abs(row.mean - np.diff(exact)[0]) < 4.5 * row.error < abs(row.mean)

    def test_a_baseline_may_name_only_some_dimensions(self):
        result = se.sweep(DECAY, {"k": np.arange(1, 4) * 0.1, "dose": [1, 2]}, method="ode")
        table = result.difference("I", {"k": 0.3}).query("time == 1")
        expected = 100 * (np.exp(-table["k"] * table["dose"]) - np.exp(-0.3 * table["dose"]))
        np.testing.assert_allclose(table["mean"], expected, atol=1e-4)

    def test_a_baseline_by_name_and_an_array_of_ones_own(self):
        result = se.sweep(DECAY, {"a": {"k": 2}, "b": {}}, runs=5, seed=1)
        lowest = result["I"].min("time")
        assert result.difference(lowest, "b")["mean"].tolist() == [float((lowest[0] - lowest[1]).mean()), 0]
        with pytest.raises(se.StochepiError, match="Choose from: a, b"):
            result.difference(lowest, "c")
        with pytest.raises(se.StochepiError, match="no measures"):
            result.difference()
        with pytest.raises(se.StochepiError, match="one scenario"):
            se.simulate(DECAY).difference("I")


class TestPlots:
    def test_one_parameter_gives_the_mean_and_its_interval(self, tmp_path):
        result = se.sweep(DECAY, {"k": [2, 1, 3]}, runs=30, seed=1, measures="final(I)")
        ax, table = result.plot_sweep(path=tmp_path / "plot.png"), result.estimates().sort_values("k")
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), table[["k", "mean"]])
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert set(band) == {*table["low"], *table["high"]}
        assert (tmp_path / "plot.png").stat().st_size > 1000

    def test_two_parameters_give_a_map_or_lines(self, tmp_path):
        result = se.sweep(DECAY, {"k": [1, 2, 3], "dose": [1, 2]}, method="ode", measures="final(I)")
        path = tmp_path / "plot.png"
        ax = result.plot_sweep("final_I", path=path)
        np.testing.assert_array_equal(ax.collections[0].get_array(), result["final_I"].T)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("k", "dose")
        lines = result.plot_sweep(kind="lines", x="dose", path=path).lines
        np.testing.assert_array_equal([line.get_ydata() for line in lines], result["final_I"])
        with pytest.raises(se.StochepiError, match="room for two"):
            result.plot_sweep("I", path=path)

    def test_names_of_scenarios_stay_text(self, tmp_path):
        result = se.sweep(DECAY, {"$5 or $\\x": {"k": 2}, "b": {}}, runs=3, seed=1, measures="final(I)")
        ax = result.plot_sweep(path=tmp_path / "plot.png")
        assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$5 or \$\x", "b"]


@given(st.integers(1, 6), st.integers(1, 40), st.integers(1, 50), st.randoms())
def test_chunks_cover_what_is_missing_exactly_once(points, runs, most, random):
    whole, seen = Chunk(range(points), range(5, 5 + runs)), np.zeros((points, 5 + runs), int)
    finished = []
    for chance in (0.5, 1):
        queue = ChunkQueue(missing(whole, finished), random.randint(1, 30), most, 3)
        while queue.left:
            chunk = queue.take(random.randint(1, 3))
            queue.learn(chunk, random.random())
            assert 0 < chunk.size <= most
            assert len(chunk.points) <= 3
            if random.random() < chance:
                finished.append(chunk)
                seen[chunk.place] += 1
    assert (seen[:, 5:] == 1).all()
