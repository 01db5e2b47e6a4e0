"""Input that is valid, and almost surely not what was meant, gets a warning with the remedy."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi import catalog

SIR = se.load("sir").replace(until=2)
PAIR = se.Metapopulation.from_matrix(np.eye(2), [100, 200], ["young", "old"])
RING = se.Metapopulation(nx.cycle_graph(16), size=1000)


def quietly():
    return warnings.catch_warnings(action="error", category=se.StochepiWarning)


def test_a_list_as_long_as_the_nodes_is_still_draws_but_is_pointed_out():
    with pytest.warns(se.StochepiWarning, match="one for each run.*For values by node give a dict"):
        assert se.simulate(SIR, population=PAIR, parameters={"gamma": [0, 0.1]}).runs == 2
    with pytest.raises(se.StochepiError, match="For values by node give a dict"):
        se.solve(SIR, population=PAIR, parameters={"gamma": [0, 0.1]})


def test_a_series_indexed_by_node_gives_values_by_node():
    by_node = {"old": 0.1, "young": 0.0}
    given, expected = (
        se.solve(SIR, population=PAIR, parameters={"gamma": x}) for x in (pd.Series(by_node), by_node)
    )
    assert given.data.identical(expected.data)
    with pytest.raises(se.StochepiError, match="Unknown node 'odl'"):
        se.solve(SIR, population=PAIR, parameters={"gamma": pd.Series({"odl": 0.1})})
    with pytest.warns(se.StochepiWarning, match=r"read as a schedule.*dict\(series\)"):
        se.solve(SIR, population=RING, parameters={"gamma": pd.Series({3: 0.1, 7: 0.2})})
    named = se.solve(SIR, population=RING, parameters={"gamma": pd.Series({3: 0.0}).rename_axis("node")})
    assert (named["R"][-1] == 0).values.tolist() == [node == 3 for node in range(16)]


def test_a_column_of_draws_is_still_a_schedule_but_is_pointed_out():
    frame = pd.DataFrame({"beta": np.linspace(0.3, 0.6, 200)})
    for column in (frame["beta"], frame.sample(50, random_state=1)["beta"], frame["beta"][100:]):
        with pytest.warns(se.StochepiWarning, match=r"read as a schedule.*to_numpy\(\)"):
            se.simulate(SIR, population=100, parameters={"beta": column}, runs=len(column))
    with quietly():
        se.solve(SIR, parameters={"beta": frame["beta"].rename_axis("time")})
        se.solve(SIR, parameters={"beta": pd.Series([0.5, 0.2], [0, 30])})


@pytest.mark.parametrize(
    "rate", ["doses * (S > 0)", "min(doses, S)", "doses * S / (S + R)", "S * (dose < doses)"]
)
def test_a_flat_flow_that_every_node_would_get_in_full_is_pointed_out(rate):
    model = SIR.replace(initial={"V": 0}, parameters={"doses": 30}, transitions={"dose": f"S -> V : {rate}"})
    with pytest.warns(se.StochepiWarning, match="'dose'.*each of the 16 nodes.*by node"):
        se.solve(model, population=RING)
    with quietly():
        se.solve(model, population=1000)
        se.solve(model, population=RING, parameters={"doses": dict.fromkeys(range(16), 2)})
        se.solve(model, population=RING, parameters={"doses": "0.002 * N0"})


def test_so_is_a_fixed_number_that_an_event_moves_in_every_node():
    seeding = {"when": "t >= 1", "move": "S -> I : min(S, 20)"}
    with pytest.warns(se.StochepiWarning, match="each of the 16 nodes.*Name its nodes"):
        se.solve(SIR.replace(events=[seeding]), population=RING)
    with quietly():
        se.solve(SIR.replace(events=[seeding | {"nodes": [3]}]), population=RING)


@pytest.mark.parametrize("run", [se.solve, se.simulate, se.analyze])
def test_a_forgotten_division_by_the_size_is_pointed_out(run):
    model = SIR.replace(transitions={"infection": "S -> I : beta * S * I"})
    with pytest.warns(se.StochepiWarning, match="about 250,000 times. Is a '/ N' missing"):
        run(model, population=1e5)
    with quietly():
        run(model, population=1e5, parameters={"beta": 5e-6})
        # What other cases cause is not this one's doing.
        both = {"infection": "S -> I : 5e-6 * S * (I + R)"}
        run(model.replace(transitions=both, infected=[]), population=1e5, initial={"R": 1000})


def test_a_forgotten_division_is_pointed_out_where_an_exit_has_a_capacity():
    flows = {"infection": "S -> I : beta * S * I", "admission": "I -> H : 0.1 * I * (H < 10)"}
    with pytest.warns(se.StochepiWarning, match="Is a '/ N' missing"):
        se.solve(SIR.replace(initial={"H": 0}, transitions=flows), population=1e5, until=1e-4)


def test_a_misspelt_name_in_replace_is_pointed_out():
    for change, meant in [
        ({"parameters": {"betta": 1}}, "beta"),
        ({"initial": {"i": 5}}, "I"),
        ({"transitions": {"infecton": "S -> I : 0.1 * S * contact(I)"}}, "infection"),
    ]:
        with pytest.warns(se.StochepiWarning, match=f"replace.. added .*'{meant}'"):
            SIR.replace(**change)
    with quietly():
        unlike = SIR.replace(parameters={"cut": 1})
        se.solve(unlike, population=se.Metapopulation.from_matrix(np.ones((2, 2)), 50, scale="1 - cut"))
        SIR.replace(parameters={"beta": "2 * beta0", "beta0": 1})
    with pytest.warns(se.StochepiWarning, match=r"cut, which replace\(\) added, has no effect"):
        se.solve(unlike)


NOT_PEOPLE = {
    "C": SIR.replace(initial={"C": 0}, transitions={"infection": "S -> I + C : 0.5 * S * contact(I)"}),
    "W": SIR.replace(
        infected=["I", "W"],
        initial={"W": 0},
        transitions={
            "infection": "S -> I : 0.5 * S * W / N0",
            "in": "-> W : 0.1 * I",
            "out": "W -> : 0.1 * W",
        },
    ),
    "Doses": SIR.replace(initial={"Doses": 50}, transitions={"dose": "S + Doses -> R : S * (Doses > 0)"}),
    "Sv, Iv": SIR.replace(
        infected=["I", "Iv"],
        initial={"Sv": 500, "Iv": 0},
        transitions={"infection": "S -> I : S * Iv / N", "bite": "Sv -> Iv : Sv * contact(I)"},
    ),
}


@pytest.mark.parametrize("names", NOT_PEOPLE)
def test_what_is_not_people_and_counts_in_the_size_is_pointed_out(names):
    with pytest.warns(se.StochepiWarning, match=f"^Nobody passes between {names} and S, I, R.*in hosts = "):
        se.solve(NOT_PEOPLE[names])
    with quietly():
        se.solve(NOT_PEOPLE[names].replace(hosts=["S", "I", "R"]))


def test_so_are_vectors_that_outnumber_hosts_who_also_infect_one_another():
    flows = ["S -> I : S * (0.1 * I + 0.05 * Mi) / 1000", "I -> R : 0.1 * I", "Ms -> Mi : 1e-4 * Ms * I"]
    start = {"S": 990, "I": 10, "R": 0, "Ms": 2000, "Mi": 0}
    with pytest.warns(se.StochepiWarning, match="Nobody passes between Ms, Mi and"):
        se.analyze(se.Model(initial=start, infected=["I", "Mi"], transitions=flows))


def test_ordinary_models_get_no_warning():
    groups = {"second": "S2 -> I2 : S2 * contact(I + I2)", "birth": "S -> 2 S : 0.01 * S"}
    at_birth = {"born": "-> V : 0.01 * N", "death": "V -> : 0.01 * V"}
    with quietly():
        se.solve(SIR.replace(initial={"V": 0}, transitions=at_birth))
        for name in catalog.files():
            se.solve(se.load(name), until=1)
        se.solve(SIR.replace(initial={"S2": 100, "I2": 0}, transitions=groups, infected=["I", "I2"]))


def test_a_mean_of_shares_and_a_parameter_that_hides_a_count_are_pointed_out():
    ode = se.solve(SIR.replace(outputs={"over": "R / (I + R)"}), population=PAIR)
    with pytest.warns(se.StochepiWarning, match="total the counts and then divide"):
        ode.total("over")
    hidden = SIR.replace(parameters={"recovery": 0.2}, events=[{"when": "recovery >= 9", "stop": True}])
    with pytest.warns(se.StochepiWarning, match="recovery is the parameter"):
        se.solve(hidden)
    with pytest.warns(se.StochepiWarning, match="Add that of recovery_isolated"):
        se.policies.isolation(SIR.replace(outputs={"better": "incidence(recovery)"}), {"I": 1})
