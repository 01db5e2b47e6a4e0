"""The master equation against laws known in closed form."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, stats

from stochepi import ContactNetwork, Metapopulation, Model, StochepiError, Table, load
from stochepi.master.solving import master_equation

DEATH = Model(initial={"I": 20}, parameters={"g": 0.5}, transitions={"death": "I -> : g * I"})
ARRIVALS = Model(initial={"X": 0}, parameters={"a": 5}, transitions={"arrival": "-> X : a"})
# Nobody who is infected infects, so each S is infected independently, at its contact(I).
EXPOSURE = Model(initial={"S": "rest", "I": 0, "E": 0}, transitions=["S -> E : S * contact(I)"])


def assert_law(exact, name, law, time=-1):
    found = exact.distribution(name).isel(time=time)
    np.testing.assert_allclose(found, law.pmf(found.value), atol=2e-9)
    assert float(found.sum()) == pytest.approx(1, abs=2e-9)


def test_deaths_are_binomial_with_nothing_truncated():
    exact = master_equation(DEATH, times=[0, 0.3, 2], record=["I", "death"])
    law = stats.binom(20, math.exp(-1))
    assert_law(exact, "I", law)
    assert_law(exact, "death", stats.binom(20, 1 - math.exp(-1)))
    assert (exact.states, exact.error[-1]) == (21, 0)
    np.testing.assert_allclose(exact.mean("I"), 20 * np.exp(-0.5 * exact.times), rtol=1e-12)
    np.testing.assert_allclose(exact.sd("I")[[0, -1]], [0, law.std()], rtol=1e-12)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-12])
def test_the_stated_error_is_what_truncation_lost(tolerance):
    exact = master_equation(ARRIVALS, until=60, every=20, tolerance=tolerance)
    found = exact.distribution("X").isel(time=-1)
    assert exact.error[-1] <= tolerance
    assert 1 - float(found.sum()) == pytest.approx(exact.error[-1], abs=1e-13)
    assert np.abs(found - stats.poisson(300).pmf(found.value)).max() <= exact.error[-1] + 1e-13


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("2 * t", 9),
        ("4 * step(1.25)", 7),
        ("3 * pulse(0.5, 0.25)", 6),
        ("2 * ramp(1, 2)", 3),
        ("1 + sin(t)", 4 - math.cos(3)),
        ("200 * exp(-((t - 1.7) / 0.004) ^ 2)", 0.8 * math.sqrt(math.pi)),
        (Table([0, 1, 2], [1, 0, 3]), 4),
        (Table([0, 1, 2], [1, 0, 3], interpolate=True), 5),
    ],
)
def test_rates_that_vary_in_time(rate, integral):
    assert_law(master_equation(ARRIVALS, parameters={"a": rate}, times=[3]), "X", stats.poisson(integral))


def test_the_final_size_of_a_household():
    exact = master_equation(
        load("sir"), population=3, initial={"I": 1}, parameters={"beta": 3, "gamma": 1}, times=[1e6]
    )
    sizes = exact.distribution("R").isel(time=0).sel(value=[1, 2, 3])
    np.testing.assert_allclose(sizes, [1 / 3, 1 / 6, 1 / 2], atol=1e-10)


def test_transitions_of_several_people_and_outputs():
    model = Model(
        initial={"P": 3, "D": 0},
        transitions=["2 P -> D : P * (P - 1) / 2"],
        outputs={"mass": "P + 2 * D + t"},
    )
    exact = master_equation(model, times=[0.5])
    assert_law(exact, "D", stats.bernoulli(1 - math.exp(-1.5)))
    assert (exact.mean("mass").item(), exact.sd("mass").item()) == (pytest.approx(3.5), 0)


def test_a_timed_event_shows_at_its_own_time():
    model = DEATH.replace(events=[{"when": "t >= 1", "set": {"I": 6.6, "g": "2 * t"}}])
    exact = master_equation(model, times=[1, 1.5])
    assert_law(exact, "I", stats.binom(7, 1), time=0)
    assert_law(exact, "I", stats.binom(7, math.exp(-1)))


@pytest.mark.parametrize("action", [{"stop": True}, {"set": {"a": 0}}])
def test_an_event_on_the_state(action):
    exact = master_equation(ARRIVALS.replace(events=[{"when": "X >= 3", **action}]), times=[0.5])
    law = stats.poisson(2.5)
    np.testing.assert_allclose(exact.distribution("X")[0], [*law.pmf([0, 1, 2]), law.sf(2)], atol=1e-12)


def test_events_repeat_unless_once():
    reset = {"when": "X >= 2", "set": {"X": 0}}
    law = stats.poisson(5)
    repeated = master_equation(ARRIVALS.replace(events=[reset]), times=[1])
    assert repeated.mean("X").item() == pytest.approx((1 - math.exp(-10)) / 2)
    once = master_equation(ARRIVALS.replace(events=[reset | {"once": True}]), times=[1])
    assert once.mean("X").item() == pytest.approx(5 - 2 * law.sf(1))


@pytest.mark.parametrize(("at_start", "mean"), [(True, 0), (False, 5)])
def test_firing_at_the_start(at_start, mean):
    model = ARRIVALS.replace(events=[{"when": "X >= 0", "set": {"a": 0}, "fire_at_start": at_start}])
    assert master_equation(model, times=[1]).mean("X").item() == pytest.approx(mean)


def test_an_event_can_move_a_breakpoint():
    model = ARRIVALS.replace(
        parameters={"a": "1 - step(end)", "end": 100}, events=[{"when": "X >= 1", "set": {"end": 1}}]
    )
    # Arrivals end at t = 1 if there has been one, and otherwise at the first.
    assert master_equation(model, times=[3]).mean("X").item() == pytest.approx(
        1 + math.exp(-1) - math.exp(-3)
    )


def two_towns(coupling, weight, **options):
    return Metapopulation(nx.DiGraph([("a", "b", {"weight": weight})]), coupling, size=4, **options)


@pytest.mark.parametrize(
    ("population", "exposure"),
    [
        (two_towns("contact", 0.6), [0.3, 0.5]),
        (two_towns("contact", 0.6, scale="t"), [0.15, 0.5]),
        # A quarter of a's time is spent in b, which then holds 2 infectious among 5.
        (two_towns("commuting", 2, away=0.5), [0.1, 0.4]),
        (two_towns("commuting", 2, away=0.5, scale="step(0.5)"), [0.05, 0.45]),
    ],
)
def test_couplings_act_in_their_direction(population, exposure):
    exact = master_equation(EXPOSURE, population=population, initial={"I": {"b": 2}}, times=[1])
    np.testing.assert_allclose(exact.mean("E")[0], [4, 2] * (1 - np.exp(-np.array(exposure))), rtol=1e-8)


def test_migration_follows_the_edges_and_spares_the_immobile():
    model = Model(initial={"A": 3, "B": 1}, transitions=["A -> B : 0 * A"])
    exact = master_equation(model, population=two_towns("migration", 0.5, immobile="B", scale=2), times=[1])
    np.testing.assert_allclose(exact.mean("A").sel(node="a"), 3 / math.e)
    np.testing.assert_allclose(exact.mean("B"), 1)
    assert_law(exact.total(), "A", stats.binom(6, 1))


@pytest.mark.parametrize(("scope", "total"), [("node", 2 * (1 - math.exp(-1))), ("total", 1 - math.exp(-2))])
def test_events_by_node_and_on_the_total(scope, total):
    model = ARRIVALS.replace(events=[{"when": "X >= 1", "set": {"a": 0}, "scope": scope}])
    towns = Metapopulation(nx.empty_graph(2), "migration", size=0)
    exact = master_equation(model, population=towns, times=[0.2])
    assert exact.total().mean("X").item() == pytest.approx(total)


def test_infection_runs_against_the_edges_of_a_contact_network():
    chain = ContactNetwork(nx.DiGraph([(1, 0, {"weight": 2}), (2, 1, {"weight": 3})]), normalize=False)
    inputs = {"population": chain, "parameters": {"beta": 1, "gamma": 0}, "times": [0.4]}
    exact = master_equation(load("sir"), initial={"I": [0]}, **inputs)
    expected = linalg.expm(0.4 * np.array([[-2, 2, 0], [0, -3, 3], [0, 0, 0]]))[0]
    np.testing.assert_allclose(exact.distribution("I")[0], expected, atol=1e-12)
    means = [master_equation(load("sir"), initial={"I": [k]}, **inputs).mean("I").item() for k in range(3)]
    assert means[2] == 1
    assert master_equation(load("sir"), initial={"I": 1}, **inputs).mean("I").item() == pytest.approx(
        np.mean(means)
    )


def test_a_complete_graph_is_well_mixed():
    inputs = {"initial": {"I": 2}, "until": 6}
    network = master_equation(load("sir"), population=ContactNetwork(nx.complete_graph(5)), **inputs)
    mixed = master_equation(load("sir"), population=5, parameters={"beta": 0.5 * 5 / 4}, **inputs)
    np.testing.assert_allclose(network.distribution("R"), mixed.distribution("R"), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (load("seir"), {"population": 1e6, "max_states": 20_000}, "more than 20,000 states"),
        (load("sis"), {"population": 1e8, "initial": {"I": 1e7}, "max_states": 20_000}, "more steps"),
        (load("sir"), {"population": ContactNetwork(nx.path_graph(100))}, "placed at the start"),
        (load("sir"), {"population": Metapopulation(nx.path_graph(500), size=20)}, "1,500 counts"),
        (DEATH, {"parameters": {"g": -1}}, "'death' is -20 at t = 0"),
        (DEATH, {"parameters": {"g": "1 - t"}}, "'death' is -"),
        (DEATH.replace(events=[{"when": "t > 1", "set": {"I": "I - 15"}}]), {}, "impossible state"),
        (DEATH.replace(events=[{"when": "I < 9", "set": {"g": "t"}}]), {}, "sets a value from t"),
        (
            DEATH.replace(events=[{"when": "g > 0", "set": {"g": 0}}, {"when": "g == 0", "set": {"g": 1}}]),
            {},
            "setting one another off",
        ),
        (
            EXPOSURE.replace(events=[{"when": "t > 1", "set": {"I": 1}}]),
            {"population": ContactNetwork(nx.path_graph(3))},
            "chosen at random",
        ),
        (EXPOSURE, {"population": two_towns("contact", 1, scale="-step(1)")}, "scale is -1"),
        (DEATH, {"tolerance": 0}, "tolerance is a probability"),
    ],
)
def test_refusals(model, inputs, message):
    with pytest.raises(StochepiError, match=message):
        master_equation(model, until=100, **inputs)


def test_an_invalid_rate_too_unlikely_to_meet_is_no_error():
    exact = master_equation(ARRIVALS.replace(transitions={"arrival": "-> X : 60.5 - X"}), times=[0.01])
    assert exact.mean("X").item() == pytest.approx(60.5 * (1 - math.exp(-0.01)))


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(StochepiError, match="Did you mean 'I'"):
        master_equation(DEATH, until=1).mean("i")
