"""Events, and rates that switch on the state."""

import networkx as nx
import numpy as np
import pytest

import stochepi as se


def clock(*events, rate="k", **parameters):
    return se.Model(
        parameters={"k": 1, **parameters},
        initial={"X": 0, "Y": 0},
        transitions=[f"-> X : {rate}"],
        outputs={"speed": "k"},
        events=events,
        until=10,
    )


def test_a_lockdown_is_located_on_its_threshold_each_time():
    model = se.load("sir").replace(
        events=[
            {"name": "close", "when": "I > 2000", "set": {"beta": 0.1}},
            {"name": "open", "when": "I < 500", "set": {"beta": 0.5}},
        ]
    )
    ode = se.solve(model, until=100)
    assert list(ode.events["event"][:4]) == ["open", "close", "open", "close"]
    assert ode.at(ode.events["time"][1:4], "I") == pytest.approx([2000, 500, 2000], rel=1e-12)
    assert ode.maximum("I").value == pytest.approx(2000, rel=1e-12)


def test_a_value_at_the_time_of_an_event_is_the_one_after_it():
    ode = se.solve(clock({"when": "t >= 4", "set": {"X": 0, "k": 2}}, {"when": "t == 10", "set": {"Y": "X"}}))
    assert ode["X"].values[3:6] == pytest.approx([3, 0, 2])
    assert ode["speed"].values[3:6].tolist() == [1, 2, 2]
    assert ode["Y"].values[-1] == pytest.approx(12)
    assert ode.maximum("X", before=5) == pytest.approx((4, 4))


def test_events_fire_in_order_and_set_one_another_off():
    ode = se.solve(
        clock(
            {"name": "third", "when": "Y > 5", "set": {"k": 0}},
            {"name": "first", "when": "X >= 2", "set": {"Y": "X + 1", "X": "X + Y"}},
            {"name": "second", "when": "X >= 2", "set": {"Y": "2 * Y"}},
        )
    )
    assert list(ode.events["event"]) == ["first", "second", "third"]
    assert ode.at(10, "X + 10 * Y") == pytest.approx(62)


@pytest.mark.parametrize(
    ("event", "times"),
    [
        ({"when": "X >= 3", "set": {"X": 0}}, [3, 6, 9]),
        ({"when": "X >= 3", "set": {"X": 0}, "once": True}, [3]),
        ({"when": "X < 3"}, [0]),
        ({"when": "X < 3", "fire_at_start": False}, []),
        ({"when": "X == 2.5"}, [2.5]),
        ({"when": "X > 2 and X < 2.000001"}, [2]),
        ({"when": "X > 2 and t >= 5"}, [5]),
        ({"when": "X > 0"}, [0]),
        ({"when": "floor(X) >= 4"}, [4]),
    ],
)
def test_when_events_fire(event, times):
    assert se.solve(clock(event)).events["time"].tolist() == pytest.approx(times, abs=1e-9)


def test_a_threshold_grazed_within_one_step_is_seen():
    time, height = se.solve(se.load("sir")).maximum("I")
    ode = se.solve(se.load("sir").replace(events=[{"when": f"I > {height * (1 - 1e-7)!r}"}]))
    assert ode.events["time"].tolist() == pytest.approx([time], abs=0.01)


def test_stop_holds_the_state():
    ode = se.solve(clock({"when": "X >= 2.5", "stop": True}, rate="k * (3 - t)"))
    assert ode["X"].values[2:] == pytest.approx([2.5] * 9)
    assert ode.stops["time"].tolist() == pytest.approx([1])


def test_an_event_can_move_a_breakpoint():
    model = clock({"when": "X >= 2", "set": {"end": "t + 1.5"}}, rate="1 - step(end)", end=8)
    assert se.solve(model)["X"].values[-1] == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (clock({"when": "X > 1", "set": {"Y": "-1"}}), "impossible state at t = 1"),
        (
            clock({"when": "Y < 1", "set": {"Y": 2}}, {"when": "Y > 1", "set": {"Y": 0}}),
            "setting one another off",
        ),
        (
            se.load("sir").replace(
                events=[{"when": "I > 99", "set": {"beta": 0}}, {"when": "I < 99", "set": {"beta": 0.5}}]
            ),
            "setting one another off",
        ),
    ],
)
def test_faulty_events_are_reported(model, message):
    with pytest.raises(se.StochepiError, match=message):
        se.solve(model)


def test_events_on_nodes_and_on_the_total():
    places = se.Metapopulation(nx.empty_graph("ab"), "migration", size=0)
    solve = lambda event: se.solve(clock(event), population=places, parameters={"k": {"b": 2}})  # noqa: E731
    each = solve({"when": "X >= 4", "set": {"k": 0}, "scope": "node"})
    assert each.events["node"].tolist() == ["b", "a"]
    assert each.events["time"].tolist() == pytest.approx([2, 4])
    total = solve({"when": "X >= 6", "set": {"Y": "X"}, "nodes": ["b"]})
    assert total["Y"].values[-1] == pytest.approx([0, 4])


def test_an_event_never_reads_an_amount_that_rounding_made_negative():
    model = se.load("seir").replace(
        parameters={"seen": 0},
        transitions={"echo": "-> S : seen"},
        events=[{"when": "pulse(0.5, 0.5)", "set": {"seen": "R"}, "scope": "node"}],
    )
    ring = se.Metapopulation(nx.cycle_graph(200), size=1e6, scale=0.01)
    assert se.solve(model, population=ring, initial={"I": {0: 200}}, until=3).at(3, "seen", node=0) > 0


def vaccination(*more, **keys):
    return se.Model(
        initial={"S": 100, "V": 0, "W": 0}, transitions=["S -> V : 30 * (S > 0)", *more], until=10, **keys
    )


def test_a_flat_flow_ends_at_exactly_zero():
    ode = se.solve(vaccination(events=[{"when": "S == 0"}, {"when": "S < 0"}]))
    assert ode["S"].values[4:].tolist() == [0] * 7
    assert ode["V"].values == pytest.approx(np.minimum(30 * np.arange(11), 100), rel=1e-13)
    assert ode.events["time"].tolist() == pytest.approx([10 / 3])


def test_a_flat_flow_passes_on_its_inflow_until_that_outgrows_it():
    ode = se.solve(vaccination("-> S : 10 + 10 * max(t - 6, 0)"))
    assert ode.at([5.5, 6, 7, 7.99], "S").tolist() == [0] * 4
    assert ode.at(7, "V") == pytest.approx(175)
    assert ode.at(10, "S") == pytest.approx(20)


def test_flat_flows_in_a_chain():
    ode = se.solve(vaccination("-> S : 5", "V -> W : 20 * (V > 0 and t >= 0)"), until=20)
    assert ode.at(4, "V") == pytest.approx(40)
    assert ode.at([7, 20], "S + V").tolist() == [0, 0]
    assert ode.at(20, "W") == pytest.approx(200)


@pytest.mark.parametrize(
    "switch", ["(I < 2000)", "(I / N <= 0.02)", "(not I + 0.0001 * S > 2000 + 0.0001 * S)"]
)
def test_a_rate_that_switches_on_prevalence_holds_it_at_the_threshold(switch):
    model = se.load("sir").replace(transitions={"infection": f"S -> I : beta * S * contact(I) * {switch}"})
    ode = se.solve(model, until=300)
    assert ode.at([30, 80, 150], "I") == pytest.approx([2000] * 3)
    assert ode.at(30, "S") - ode.at(80, "S") == pytest.approx(50 * 400)
    assert ode.at(ode.crossings("I", 1999.999, direction="down")[0], "S") == pytest.approx(40_000, rel=1e-3)


def test_an_event_refills_what_a_flat_flow_has_emptied():
    ode = se.solve(vaccination(events=[{"when": "V >= 50 and t >= 5", "set": {"S": 45}}]))
    assert ode.at([4.9, 6, 7], "S") == pytest.approx([0, 15, 0])


def test_flat_flows_in_each_node_under_migration():
    places = se.Metapopulation.from_matrix([[0, 0.01], [0, 0]], [1000, 30], coupling="migration")
    ode = se.solve(vaccination().replace(initial={"S": "rest"}), population=places, until=50)
    assert ode["S"].values[3:, 1].tolist() == [0] * 48
    assert ode.at(10, "S", node=0) == pytest.approx(4000 * np.exp(-0.1) - 3000)
    assert ode.at(50, "V") == pytest.approx(1030)


def test_a_flat_flow_on_a_contact_network_takes_people_as_they_arrive():
    model = se.load("sir").replace(
        initial={"V": 0}, transitions={"doses": "S -> V : 9 * (S > 0)", "waning": "R -> S : 0.1 * R"}
    )
    ode = se.solve(model, population=se.ContactNetwork(nx.complete_graph(50)), until=30)
    mixed = se.solve(model, population=50, until=30)
    assert ode["S"].values[6:].tolist() == [0] * 25
    assert ode["V"].values == pytest.approx(mixed["V"].values, rel=1e-6)
