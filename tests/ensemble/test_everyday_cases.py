"""Events that round, and measures of outbreaks that do not start with the run."""

import subprocess
import sys
import warnings

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from laws import mean_agrees, values

import stochepi as se

SIRV = se.load("sir").replace(initial={"I": 0, "V": 0}, until=2)
HALF = {"when": "t >= 1", "set": {"S": "0.5 * S", "V": "V + 0.5 * S"}}


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "mesa"])
def test_a_set_that_conserves_people_does_so_after_rounding(method):
    model = SIRV.replace(events=[HALF])
    for population in [1001, se.ContactNetwork(nx.path_graph(1001))][: 1 + (method != "tau-leap")]:
        last = se.simulate(model, population=population, method=method).data.isel(run=0, time=-1)
        assert (last["S"], last["V"]) == (500, 501)


@pytest.mark.parametrize("order", ["ABCXYK", "KYXCBA", "XAKCYB"])
def test_each_group_of_a_set_keeps_its_own_people_in_any_order(order):
    start = {"A": 103, "B": 0, "C": 0, "X": 45, "Y": 0, "K": 0}
    new = {
        "A": "0.25 * A",
        "B": "B + 0.35 * A",
        "C": "C + 0.4 * A",
        "X": "0.5 * X",
        "Y": "Y + 0.5 * X",
        "K": "K + 0.3 * A",
    }
    model = se.Model(
        initial={name: start[name] for name in order},
        transitions=["K -> : 0 * K"],
        events=[{"when": "t >= 1", "set": {name: new[name] for name in order}}],
    )
    exact = se.master_equation(model, until=1)
    assert [exact.mean(name)[-1] for name in "ABCXYK"] == [26, 36, 41, 22, 23, 31]


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
def test_a_tenth_of_each_small_household_is_vaccinated_by_a_move_and_not_by_a_set(method):
    request = {"population": se.Metapopulation.from_matrix(np.eye(200), 4), "seed": 1, "method": method}
    setting = SIRV.replace(events=[{"when": "t >= 1", "set": {"S": "0.9 * S", "V": "V + 0.1 * S"}}])
    with pytest.warns(se.StochepiWarning, match="Rounding to whole people .* fewer .* chance"):
        assert not se.simulate(setting, **request)["V"].any()
    for amount in ("chance(0.1)", "0.1 * S")[: 2 if method == "mesa" else 1]:
        moving = SIRV.replace(events=[{"when": "t >= 1", "move": [f"S -> V : {amount}"]}])
        assert mean_agrees(values(se.simulate(moving, runs=30, **request), "V")[:, -1], 80)


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "mesa", "ode"])
def test_an_outbreak_that_an_event_seeds_has_its_real_end_and_size(method):
    seeding = {"when": "t >= 10", "set": {"S": "S - 20", "I": "I + 20"}}
    model = SIRV.replace(population=200, until=300, events=[seeding])
    if method == "ode":
        found = se.sweep(model, {"R": [0]}, method="ode", measures=["final_size"])
        assert found["final_size"].item() == pytest.approx(200 * se.analyze(model).final_size, rel=1e-5)
        return
    runs = se.simulate(model, runs=10, seed=1, method=method, measures=["final_size", "extinction_time"])
    assert (runs["final_size"] == runs["R"].isel(time=-1)).all()
    last_day = runs["time"].where(runs["I"] > 0).max("time")
    assert (np.floor(runs["extinction_time"]) == last_day).all()


@pytest.mark.parametrize("method", ["gillespie", "mesa", "ode"])
def test_cases_count_though_the_same_event_removes_others(method):
    rows = {"table": {"time": [0, 1, 2]}, "move": ["I -> : chance(1)", "-> I : 5"]}
    found = se.sweep(
        SIRV.replace(population=50, events=[rows]), {"beta": [0]}, method=method, measures="final_size"
    )
    assert found["final_size"].item() == pytest.approx(15)


def test_the_analysis_counts_the_same_cases():
    rows = {"table": {"time": [0, 1, 2]}, "move": ["I -> : chance(1)", "-> I : 5"]}
    analysis = se.analyze(SIRV.replace(population=50, events=[rows]), parameters={"beta": 0})
    assert analysis.final_size == pytest.approx(15 / 50)


def test_a_set_keeps_people_whom_it_moves_out_of_the_hosts():
    model = SIRV.replace(hosts=["S", "I", "R"], events=[HALF])
    assert se.master_equation(model, population=101).mean("S")[-1] == 50


def test_an_infection_that_comes_back_is_pointed_out():
    model = SIRV.replace(until=400, transitions={"imports": "S -> I : 0.0005 * S"})
    with pytest.warns(se.StochepiWarning, match="comes back after dying out"):
        se.simulate(model, population=100, parameters={"beta": 0}, runs=5, seed=1, measures="extinction_time")


def test_the_final_size_refuses_a_stage_that_is_not_listed_as_infected():
    stages = {"onset": "E -> E2 : 0.4 * E", "later": "E2 -> I : 0.4 * E2"}
    model = se.load("seir").replace(population=1000, initial={"E2": 0}, transitions=stages)
    with pytest.raises(se.StochepiError, match="New infections also come from E2, .* Add it to infected"):
        se.simulate(model, measures=["final_size"])
    for request in ({"measures": "extinction_time"}, {"measures": "final_size", "initial": {"E2": 3}}):
        with pytest.warns(se.StochepiWarning, match="also come from E2"):
            se.simulate(model, until=0, **request)


def test_the_final_size_counts_hosts_alone():
    water = se.Model(
        population=1e4,
        until=600,
        infected=["I", "W"],
        hosts=["S", "I", "R"],
        initial={"S": "rest", "I": 20, "R": 0, "W": 0},
        transitions=["S -> I : 0.5 * S * W / N0", "I -> R : 0.25 * I", "-> W : 0.1 * I", "W -> : 0.1 * W"],
    )
    size = se.sweep(water, {"W": [0]}, method="ode", measures=["final_size"])["final_size"].item()
    assert size == pytest.approx(7975, abs=1)


def test_a_running_count_is_not_passed_off_as_incidence():
    with pytest.warns(se.StochepiWarning, match=r"running count.*incidence\(infection\)"):
        runs = se.simulate(SIRV, population=100, record=["infection"], measures=["peak(infection)"])
    with pytest.warns(se.StochepiWarning, match=r"incidence\(infection\)"):
        runs.peak("infection")
    assert runs.plot("infection").get_ylabel() == "cumulative infection"


def test_xarray_writes_a_result_with_measures(tmp_path):
    runs = se.simulate(SIRV, population=100, initial={"I": 5}, measures=["peak(I)", "final_size"])
    runs.data.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "runs.nc").identical(runs.data)


WORKPLACE = """
import stochepi as se
flows, sizes = [[0, 500], [0, 0]], [1000, 0]
places = se.Metapopulation.from_matrix(flows, sizes, coupling="commuting", scale="max(0, sin(t))")
runs = se.simulate(se.load("sir"), population=places, until=20, runs=1500, seed=1)
print(float(runs["S"][:, -1, 0].mean()))
"""


def test_commuting_to_a_place_that_nobody_lives_in_and_that_empties():
    done = subprocess.run([sys.executable, "-c", WORKPLACE], capture_output=True, text=True, timeout=200)
    # Everyone lives in one place, so where they meet makes no difference.
    with warnings.catch_warnings(action="error"):
        alone = se.simulate(se.load("sir"), population=1000, until=20, runs=1500, seed=2)["S"][:, -1]
    assert abs(float(done.stdout) - alone.mean()) < 4.5 * alone.std() * np.sqrt(2 / 1500)
