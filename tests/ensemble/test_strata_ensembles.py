"""Measures, summaries, sweeps and draws with strata, against the paths and against single calls."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from ensembles import assert_same
from scipy import stats
from stratified import AGES, MODEL, RECORD, towns

import stochepi as se
from experiments.benchmarks.local_dask import local_dask

equal, close = np.testing.assert_array_equal, np.testing.assert_allclose
RUNS = {"runs": 8, "seed": 3, "workers": 1}
STEPS = {"method": "chain-binomial", **RUNS}


def test_measures_of_paths_by_label():
    measures = {
        "old": "peak(I[old, =x])",
        "each": se.measures.peak("I", by="age"),
        "apart": "final(D + R, by=age, by_node)",
        "share": "peak(I[age] / total(I + 1), by_node, by=age)",
        "busiest": "peak(incidence(death), by=strain)",
        "doomed": "final(ifr * I, by=age)",
        "cases": "final_size",
        "strains": "final_size(by=strain)",
        "ages": "final_size(by=age, by_node)",
    }
    runs = se.simulate(MODEL, population=towns(), record=RECORD, measures=measures, **STEPS)
    infected = runs["I"].values
    equal(runs["old"], infected[..., 2, 1].sum(axis=2).max(axis=1))
    equal(runs["each"], infected.sum(axis=(2, 4)).max(axis=1))
    assert runs["apart"].dims == ("run", "node", "age")
    equal(runs["apart"], (runs["D"] + runs["R"])[:, -1])
    by_age = infected.sum(axis=4)
    close(runs["share"], (by_age / (by_age.sum(axis=3, keepdims=True) + 1)).max(axis=1))
    equal(runs["busiest"], np.diff(runs["death"].values.sum(axis=(2, 3)), axis=1).max(axis=1))
    close(runs["doomed"], by_age[:, -1].sum(axis=1) * [0.1, 0.2, 0.5])
    ever = infected[:, 0] + runs["infection"].values[:, -1]
    equal(runs["cases"], ever.sum(axis=(1, 2, 3)))
    equal(runs["strains"], ever.sum(axis=(1, 2)))
    equal(runs["ages"], np.array([[60, 120, 180], [40, 80, 120]]) - runs["S"].values[:, -1])
    table = runs.estimates(["old", "each"])
    assert table["age"].tolist()[1:] == AGES
    close(table["mean"][1:], runs["each"].mean("run"))
    assert_same(se.simulate(**runs.inputs), runs)


@pytest.mark.long
def test_moments_by_label_lie_between_the_output_times():
    measures = ["extinction_time(by=strain)", "first_passage(D, 2, by=age)", "first_passage(D[old], 2)"]
    runs = se.simulate(MODEL, until=300, every=0.5, measures=measures, **RUNS)
    for name, holds in (
        ("extinction_time_by_strain", runs.total("I", by="strain") == 0),
        ("first_passage_D_by_age", runs["D"] >= 2),
    ):
        equal(np.ceil(runs[name] * 2) / 2, holds.idxmax("time").where(holds.any("time")))
    equal(runs["first_passage_D_old"], runs["first_passage_D_by_age"].sel(age="old"))


@pytest.mark.long
def test_the_final_size_of_a_strain_has_the_cases_that_events_bring():
    seeded = MODEL.replace(events=[{"when": "t >= 2", "move": ["S -> I[=x] : 5"]}])
    runs = se.simulate(seeded, record=["infection"], measures="final_size(by=strain)", **RUNS)
    equal(runs["final_size_by_strain"], runs.total("infection", by="strain")[:, -1] + [4, 3 + 5])
    with pytest.raises(se.StochepiError, match="several labels of age"):
        se.simulate(seeded, measures="final_size(by=age)")


@pytest.mark.long
def test_the_final_size_by_label_has_each_runs_own_first_cases_on_a_contact_network():
    model = se.load("sir").replace(strata={"age": {"labels": ["young", "old"]}})
    graph = nx.cycle_graph(20)
    nx.set_node_attributes(graph, {k: "old" if k % 2 else "young" for k in graph}, "age")
    request = {"population": se.ContactNetwork(graph), "initial": {"I": 3}, "until": 5}
    runs = se.simulate(model, measures="final_size(by=age)", **request, **RUNS)
    assert len(np.unique(runs["I[old]"][:, 0])) > 1
    equal(runs["final_size_by_age"], 10 - runs["S"][:, -1])


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("peak(I, by=ages)", "Did you mean 'age'"),
        ("peak(S, by=strain)", "same for every strain"),
        ("peak(I[old], by=age)", "same for every age"),
        ("peak(I / N, by=age)", r"write N\[age\]"),
        ("peak(I * prevalence, by=age)", r"total\(prevalence\)"),
        ("peak(force)", "not a count"),
        ("peak(beta * contact(I))", "not a count"),
        ("final_size(old)", "by=age"),
    ],
)
def test_unclear_measures_are_refused(measure, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(MODEL, measures=measure)


def test_a_summary_has_the_statistics_of_every_total():
    request = {"population": towns(), "until": 6, "every": 3, **STEPS}
    paths, kept = (se.simulate(MODEL, keep=keep, **request) for keep in ("paths", "summary"))
    for names, how in (
        (None, {}),
        (None, {"total": True}),
        (["I", "S"], {"by": "age"}),
        (["I"], {"by": ["node", "strain"]}),
        (["I[old]", "force[old]"], {}),
        (["I[=x]"], {"by": "age"}),
    ):
        found, expected = (each.summary(names, quantiles=[0.25], **how) for each in (kept, paths))
        close(found[["mean", "sd"]], expected[["mean", "sd"]], atol=1e-12)
        assert (abs(found["25%"] - expected["25%"]) <= found["quantile_error"] + 1e-12).all()
    close(kept["I[old]"].sel(statistic="sd"), paths["I[old]"].std("run", ddof=1))


@pytest.mark.long
def test_runs_go_on_until_one_label_is_precise():
    kept = se.simulate(MODEL, keep="summary", precision={"I[old]": 0.3}, seed=1, workers=1)
    assert kept.runs > 200
    assert 0.2 < 1.96 * kept.summary("I[old]")["error"].max() <= 0.3
    assert list(kept) == ["S", "I", "R", "D", "prevalence", "force"]


@pytest.mark.parametrize("more", [{}, {"measures": "final_size"}])
def test_the_memory_check_counts_the_labels(monkeypatch, more):
    monkeypatch.setattr("stochepi.memory.available_memory", lambda: 10**8)
    with pytest.raises(se.StochepiError, match="would take 2.. MB"):
        se.simulate(MODEL, record=["I"], until=999, runs=5000, **more)


BY_AGE = {"by": "age", "values": [0.3, 0.4, 0.6]}
SWEEPS = [
    ({"ifr[old]": 0.9}, {}, {"parameters": {"ifr[old]": 0.9}}),
    ({"ifr": 0.9}, {"parameters": {"ifr[old]": 0}}, {"parameters": {"ifr": 0.9, "ifr[old]": 0}}),
    ({"ifr[old]": 0.9}, {"parameters": {"ifr[age=old]": 0}}, {"parameters": {"ifr[old]": 0.9}}),
    ({"ifr": BY_AGE}, {"parameters": {"ifr": {"old": 0}}}, {"parameters": {"ifr": BY_AGE}}),
    pytest.param({"gamma[old]": 0.9}, {}, {"parameters": {"gamma[old]": 0.9}}, marks=pytest.mark.long),
    ({"I[5-9]": 9}, {}, {"initial": {"I[5-9]": 9}}),
    ({"I": 12}, {}, {"initial": {"I": 12}}),
    ({"I[5-9]": 9}, {"initial": {"I[old, =x]": 3}}, {"initial": {"I[5-9]": 9, "I[old, =x]": 3}}),
    ({"I": {"old": 2}}, {"initial": {"I": 12}}, {"initial": {"I[old]": 2}}),
]


@pytest.mark.parametrize(("scenario", "shared", "alone"), SWEEPS)
def test_a_scenario_is_the_call_that_gives_its_values(scenario, shared, alone):
    swept = se.sweep(MODEL, [{}, scenario], **shared, **RUNS)
    equal(swept["D"][0], se.simulate(MODEL, **shared, **RUNS)["D"])
    equal(swept["D"][1], se.simulate(MODEL, **alone, **RUNS)["D"])
    equal(se.sweep(**swept.inputs)["D"], swept["D"])


def test_a_grid_of_odes_by_label():
    grid = {"ifr": [0.1, 0.3], "ifr[old]": [0.6, 0.9], "I[5-9]": [1, 5]}
    swept = se.sweep(MODEL, grid, method="ode", measures="final(D, by=age)")
    assert swept["D"].dims == ("ifr", "ifr[old]", "initial_I[5-9]", "time", "age")
    alone = se.solve(MODEL, parameters={"ifr": 0.3, "ifr[old]": 0.6}, initial={"I[5-9]": 5})
    close(swept["D"][1, 0, 1], alone["D"], rtol=1e-5)
    table = swept.difference("final_D_by_age")
    close(table["mean"], (swept["D"][..., -1, :] - swept["D"][0, 0, 0, -1]).values.ravel(), atol=1e-9)
    assert len(swept.difference("D[old]")) == 8 * 13


def test_a_series_by_label_is_not_taken_for_a_schedule():
    model = se.load("sir").replace(strata={"age": {"labels": [0, 1], "sizes": [1, 1]}}, until=5)
    rates = pd.Series([0.1, 0.9]).rename_axis("age")
    swept = se.sweep(model, {"gamma": [rates]}, method="ode")
    close(swept["R"][0], se.solve(model, parameters={"gamma[0]": 0.1, "gamma[1]": 0.9})["R"], rtol=1e-5)


def test_draws_by_label():
    parameters = {
        "ifr": {"0-4": stats.uniform(0, 1)},
        "ifr[old]": [0.3, 0.6, 0.8, 0.9],
        "gamma": stats.uniform(0.2, 0.1),
    }
    initial = {"I[old]": stats.randint(1, 9)}
    drawn = se.sweep(MODEL, {"beta": [0.2]}, method="ode", parameters=parameters, initial=initial, seed=1)
    dead, recovered = (drawn[name][0, :, -1] for name in "DR")
    close(dead / (dead + recovered), np.c_[drawn["ifr@0-4"], [0.2] * 4, drawn["ifr[old]"]], rtol=1e-6)
    close(drawn.total("I")[0, :, 0], drawn["initial_I[old]"])
    assert_same(se.sweep(**drawn.inputs), drawn)
    with pytest.raises(se.StochepiError, match=r"ifr\[old\] is both swept and drawn"):
        se.sweep(MODEL, {"ifr[age=old]": [0.1]}, parameters=parameters)
    with pytest.warns(se.StochepiWarning, match="age has as many labels"):
        se.simulate(MODEL, parameters={"ifr": [0.1, 0.2, 0.3]})


def test_a_sweep_does_not_pass_over_a_value_that_was_carried_on():
    past = se.simulate(MODEL, parameters={"ifr[old]": 0.9}, until=2, **RUNS)
    with pytest.raises(se.StochepiError, match=r"would not reach ifr\[old\]"):
        se.sweep(MODEL, {"ifr": [0, 1]}, initial=past)
    swept = se.sweep(MODEL, {"ifr": [0, 1]}, initial=past, parameters={"ifr": 0}, **RUNS)
    equal(swept["D"][0, :, -1], past["D"][:, -1])
    equal(swept["R"][1, :, -1], past["R"][:, -1])


@pytest.mark.long
def test_processes_and_dask_give_the_same_bits():
    pytest.importorskip("distributed")
    request = {"population": towns(), "measures": "final_size(by=age)", **STEPS}
    expected = se.sweep(MODEL, {"ifr[old]": [0.1, 0.9]}, keep="summary", **request)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes, local_dask(1) as dask:
        for executor in (processes, dask[0]):
            found = se.sweep(MODEL, {"ifr[old]": [0.1, 0.9]}, keep="summary", executor=executor, **request)
            assert_same(found, expected)
