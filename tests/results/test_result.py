import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochepi as se
from stochepi.results import blocks

DECAY = se.Model(initial={"I": 9}, transitions={"end": "I -> : I"}, infected=["I"], until=2)
PATHS = [[9, 12, 1], [9, 4, 2], [9, 9, 15], [9, 3, 6]]


def test_variables_are_labelled(runs, town_runs, sir):
    assert runs["I"].dims == ("run", "time")
    assert town_runs["I"].dims == ("run", "time", "node")
    assert se.solve(sir)["I"].dims == ("time",)
    assert list(runs) == list(runs.data) == ["S", "I", "R"]
    assert "I" in runs
    assert (runs.seed, runs.runs, runs.method, runs.model) == (1, 40, "gillespie", sir)
    assert town_runs["S"].sel(node=(1, 2), time=0, run=0) == 500


@pytest.mark.parametrize(
    ("name", "message"), [("i", "Did you mean 'I'"), ("infection", r"record=\['infection'\]")]
)
def test_a_missing_variable_says_what_to_do(runs, name, message):
    with pytest.raises(se.StochepiError, match=message):
        runs[name]


def test_summary_of_known_numbers(made):
    row = made(DECAY, {"I": PATHS}).summary(quantiles=[0.5, 1]).set_index("time").loc[1]
    assert list(row.index) == ["variable", "mean", "error", "sd", "50%", "100%"]
    assert list(row.iloc[1:]) == pytest.approx([7, 18**0.5 / 2, 18**0.5, 6.5, 12])


def test_one_run_has_no_error_estimate_and_the_ode_has_no_error(made):
    assert made(DECAY, count=1).summary()["error"].isna().all()
    assert (se.solve(DECAY).summary()["error"] == 0).all()


def test_peaks_and_their_estimates(made):
    result = made(DECAY, {"I": PATHS})
    assert result.peak("I")["height"].values.tolist() == [12, 9, 15, 9]
    assert result.peak("I")["time"].values.tolist() == [1, 0, 2, 0]
    row = result.estimates().set_index("measure").loc["peak I"]
    error = np.std([12, 9, 15, 9], ddof=1) / 2
    assert [row["mean"], row["error"], row["high"]] == pytest.approx([11.25, error, 11.25 + 3.182446 * error])
    assert not row["exact"]


def test_estimates_skip_runs_in_which_a_measure_never_happened(made):
    result = made(DECAY, measures={"passage": np.array([1, np.nan, 3, np.nan])})
    assert result.estimates().loc[0, ["mean", "error", "runs"]].tolist() == [2, 1, 2]


def test_the_ode_peak_does_not_depend_on_the_grid(sir):
    coarse, fine = se.solve(sir, every=20), se.solve(sir, every=0.001)
    for result in (coarse, pickle.loads(pickle.dumps(coarse))):
        assert float(result.peak("I")["height"]) == pytest.approx(float(fine["I"].max()), rel=1e-6)
        assert float(result.peak("I")["time"]) == pytest.approx(float(fine["I"].idxmax()), abs=2e-3)


def test_the_peak_is_that_of_the_total(town_runs):
    height = town_runs.peak("I")["height"]
    assert (height == town_runs["I"].sum("node").max("time")).all()
    assert (height < town_runs.peak("I", by_node=True)["height"].sum("node")).any()


@pytest.mark.parametrize("deaths", [{}, {"death": "I -> : 0.1 * I"}])
def test_shares_are_weighted_and_counts_are_added(sir, deaths):
    outputs = {"share": "I / N", "of_start": "I / N0", "ill": "I + R", "excess": "max(I - 50, 0)"}
    places = se.Metapopulation.from_matrix(np.eye(3) + 0.01, [900, 100, 0])
    ode = se.solve(sir.replace(outputs=outputs, transitions=deaths), population=places)
    living = sum(ode.total(name) for name in "SIR")
    np.testing.assert_allclose(ode.total("share"), ode.total("I") / living)
    np.testing.assert_allclose(ode.total("of_start"), ode.total("I") / 1000)
    np.testing.assert_allclose(ode.total("ill"), ode.total("I") + ode.total("R"))
    np.testing.assert_allclose(ode.total("excess"), ode["excess"].sum("node"))
    assert float(ode.peak("share")["height"]) == pytest.approx(float(ode.total("share").max()), rel=0.01)


def test_working_in_blocks_changes_nothing(town_runs, monkeypatch):
    def everything():
        arrays = [
            town_runs.total("I"),
            town_runs.peak("I"),
            town_runs.peak("I", by_node=True),
            town_runs.arrivals(),
        ]
        return arrays, town_runs.summary()

    arrays, summary = everything()
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 500)
    blocked, blocked_summary = everything()
    for whole, joined in zip(arrays, blocked, strict=True):
        xr.testing.assert_identical(whole, joined)
    pd.testing.assert_frame_equal(summary, blocked_summary)


def test_the_tidy_table_has_a_row_for_each_point(town_runs):
    frame = town_runs.to_dataframe()
    assert list(frame.columns) == ["run", "time", "node", "S", "I", "R"]
    assert len(frame) == town_runs["I"].size
    row = frame.iloc[1001]
    assert row["I"] == town_runs["I"].sel(run=row["run"], time=row["time"], node=row["node"])
    assert list(frame["node"][:3]) == ["01001", "NA", (1, 2)]


def test_results_are_dated(sir):
    ode = se.solve(sir, start="2020-02-26", until="2020-05-01")
    assert ode.to_dataframe()["date"].iloc[4] == pd.Timestamp("2020-03-01")
    peak = ode.peak("I")
    days = (peak["date"].values - np.datetime64("2020-02-26")) / np.timedelta64(1, "D")
    assert days == pytest.approx(float(peak["time"]))


def test_events_say_when_they_fired_and_why_a_run_stopped():
    events = [{"name": "first", "when": "X >= 1"}, {"when": "X >= 3", "stop": True}]
    model = se.Model(initial={"X": 0}, transitions=["-> X : 1"], events=events, until=3)
    runs = se.simulate(model, runs=30, seed=1)
    final = runs["X"].values[:, -1]
    assert runs.stops["run"].tolist() == np.flatnonzero(final == 3).tolist()
    assert 0 < len(runs.stops) < 30
    assert set(runs.stops["event"]) == {"X >= 3"}
    assert (runs.events["event"] == "first").sum() == (final >= 1).sum()
    assert se.solve(model, until=5).events["time"].tolist() == pytest.approx([1, 3])


def test_events_name_their_node(sir, towns):
    events = [{"name": "local", "when": "I > 20", "scope": "node"}, {"name": "all", "when": "I > 100"}]
    fired = se.solve(sir.replace(events=events), population=towns).events
    assert set(fired[fired["event"] == "local"]["node"]) == set(towns.labels)
    assert fired[fired["event"] == "all"]["node"].isna().all()


def test_arrivals(made):
    places = se.Metapopulation(nx.path_graph(3), "migration", size=9)
    values = {"I": [[[9, 0, 0], [5, 1, 0], [0, 4, 0]]]}
    result = made(DECAY, values, request={"population": places})
    np.testing.assert_array_equal(result.arrivals(), [[0, 1, np.nan]])
    np.testing.assert_array_equal(result.arrivals("I", threshold=2), [[0, 2, np.nan]])


def test_each_persons_state_adds_up_to_the_totals(people_runs):
    for run in range(3):
        for time in (0, 4, 11, 60):
            counts = people_runs.states(time, run=run).value_counts()
            assert dict(counts) == {name: people_runs[name].sel(run=run, time=time) for name in "SIR"}
    assert list(people_runs.states(0).loc[lambda state: state == "I"].index) == ["000", "033"]


def test_a_source_is_an_infectious_neighbour(people_runs):
    infections = people_runs.transmissions
    assert len(infections) == (32 - people_runs["S"].isel(time=-1)).sum() > 0
    for row in infections.head(25).itertuples():
        assert nx.karate_club_graph().has_edge(int(row.person), int(row.source))
        assert people_runs.states(row.time, run=row.run)[row.source] == "I"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs: runs.history, "history=True"),
        (lambda runs: runs.arrivals(), "Metapopulation"),
        (lambda runs: runs.peak("I", by_node=True), "Metapopulation"),
        (lambda runs: runs.summary(quantiles=[95]), "from 0 to 1"),
    ],
)
def test_what_a_result_cannot_give_is_refused(runs, call, message):
    with pytest.raises(se.StochepiError, match=message):
        call(runs)


def test_a_module_below_the_result_can_be_imported_first():
    subprocess.run([sys.executable, "-c", "import stochepi.plotting.drawing"], check=True)


@pytest.mark.parametrize("run", [se.solve, se.simulate])
def test_a_result_with_a_table_of_events_can_be_pickled(run):
    result = run(DECAY.replace(events=[{"table": {"time": [1], "cases": [50]}, "move": ["-> I : cases"]}]))
    twin = pickle.loads(pickle.dumps(result))
    assert twin.data.equals(result.data)
    assert twin["I"].sel(time=1) >= 50
