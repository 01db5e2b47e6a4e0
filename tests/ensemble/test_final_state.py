"""Where the runs ended is kept, the same by every route."""

import networkx as nx
import numpy as np
import pytest
from ensembles import MODEL, assert_same_state

import stochepi as se
from stochepi import limits
from stochepi.problem.state import EventFlag

RUNS = {"runs": 300, "seed": 1}


def state_of(result):
    return result._contents.state


def test_the_state_is_that_at_the_last_output_time_whatever_the_route():
    result = se.simulate(MODEL, workers=1, **RUNS)
    state = state_of(result)
    assert (state.time, len(state)) == (60, 300)
    np.testing.assert_array_equal(state.counts["R"][:, 0], result["R"][:, -1])
    for route in ({"workers": 3}, {"measures": "peak(I)"}):
        assert_same_state(state_of(se.simulate(MODEL, **RUNS, **route)), state)
    with pytest.warns(se.StochepiWarning, match="After 300 runs"):
        assert_same_state(state_of(se.simulate(MODEL, precision={"I": 1e-3}, **RUNS)), state)


def test_the_events_that_measures_add_are_not_in_the_state():
    result = se.simulate(MODEL, measures="time_above(I, 20)", **RUNS)
    spent = state_of(result).events & EventFlag.SPENT
    assert spent.shape == (300, 1, 1)
    assert np.flatnonzero(spent).tolist() == result.events["run"].tolist()


def test_only_the_paths_of_one_scenario_keep_a_state():
    assert state_of(se.simulate(MODEL, keep="summary")) is None
    assert state_of(se.sweep(MODEL, {"beta": [0.3]})) is None


@pytest.mark.parametrize("route", [{}, {"measures": "peak(I)"}])
def test_a_contact_network_keeps_its_state_only_up_to_a_limit(route, monkeypatch):
    monkeypatch.setattr(limits, "CARRIED_PEOPLE", 120)
    request = {"population": se.ContactNetwork(nx.cycle_graph(40)), **route}
    assert state_of(se.simulate(MODEL, runs=3, **request)).people.shape == (3, 40)
    assert state_of(se.simulate(MODEL, runs=4, **request)) is None
