"""Default leaping against exact runs: the mean within 1% of the peak, the sd within 5% of its largest."""

import networkx as nx
import numpy as np
import pytest
from laws import SIGMAS, gaps, mean_agrees, values

import stochepi as se

SEIR, DISTANCING = se.load("seir"), se.load("distancing-6")
ALL_SIX = {"population": 1e5, "initial": {"I": 100}, "until": 120}


def ring(coupling, weight):
    graph = nx.cycle_graph(5, nx.DiGraph)
    nx.set_edge_attributes(graph, weight, "weight")
    return {
        "population": se.Metapopulation(graph, coupling, size=3000),
        "initial": {"I": {0: 40}},
        "every": 2,
    }


CASES = {
    "SEIR of a thousand": (SEIR, 20_000, {"population": 1e3}),
    "SEIR of a million": (SEIR, 1000, {"population": 1e6}),
    "SEIR of a million, sharply timed": (SEIR, 300, {"population": 1e6, "initial": {"I": 2000}, "every": 10}),
    "pulses": (DISTANCING, 500, ALL_SIX | {"parameters": {"h2": "0.5 * pulse(17.6, 17.6)"}}),
    "fast switching": (
        DISTANCING,
        500,
        {"population": 5e3, "initial": {"I": 100}, "until": 40, "parameters": {"h2": 10, "h1": 20}},
    ),
    "seasons": (SEIR, 1500, {"parameters": {"beta": "0.5 * (1 + 0.8 * sin(t / 3))"}, "initial": {"I": 200}}),
    "contact": (SEIR, 800, ring("contact", 0.1)),
    "commuting": (SEIR, 800, ring("commuting", 900)),
    "migration": (SEIR, 500, ring("migration", 0.1) | {"until": 80}),
}


def worst_errors(name, **options):
    model, runs, request = CASES[name]
    exact = se.simulate(model, runs=runs, seed=1, **request)
    leapt = se.simulate(model, runs=runs, seed=2, method="tau-leap", **options, **request)
    errors = []
    for compartment in model.compartments:
        truth = exact[compartment].to_numpy()
        mean_gap, sd_gap = gaps(truth, leapt[compartment].to_numpy())
        errors.append([mean_gap.max() / truth.mean(axis=0).max(), sd_gap.max() / truth.std(axis=0).max()])
    return np.max(errors, axis=0)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_default_leaping_matches_exact_runs(name):
    assert (worst_errors(name) <= [0.01, 0.05]).all()


@pytest.mark.long
def test_a_coarse_fixed_step_would_be_caught():
    assert (worst_errors("SEIR of a million, sharply timed", step=5) > [0.01, 0.05]).all()


@pytest.mark.parametrize(
    ("model", "request_"),
    [
        (SEIR, {"population": 1e3}),
        (SEIR, {"population": 1e6}),
        (DISTANCING, {"population": 1e6, "parameters": {"h2": 0.2}}),
    ],
)
@pytest.mark.long
def test_one_case_dies_out_as_often_as_it_should(model, request_):
    request = request_ | {"initial": {"I": 1}}
    if model is DISTANCING:
        request["initial"] |= {"S_D": 375_000}
    runs = se.simulate(model, method="tau-leap", runs=40_000, seed=1, times=[120], **request)
    share = (values(runs, "R") < 100).mean()
    # The branching process is exact to about 1 / N.
    expected = 1 - se.analyze(model, **request).outbreak_probability
    assert abs(share - expected) < min(0.01, SIGMAS * np.sqrt(0.25 / 40_000))


def test_a_near_critical_infection_persists_as_long_as_it_should():
    # Over years at a few dozen cases, a bias in growth of 0.1% a day would show.
    stages = {"onset": "E -> I : 0.2 * E", "recovery": "I -> : 0.087 * I", "infection": "-> E : 0.087 * I"}
    request = {"times": [700], "runs": 2500, "seed": 1, "method": "tau-leap"}
    final = se.simulate(se.Model(initial={"E": 20, "I": 46}, transitions=stages), **request)
    assert mean_agrees(values(final, "E") + values(final, "I"), 66)


def test_a_slow_equilibrium_just_above_the_exact_range_keeps_its_spread():
    model = se.Model(initial={"X": 35}, transitions=["-> X : 0.7", "X -> : 0.02 * X"])
    final = values(se.simulate(model, until=250, runs=40_000, seed=1, method="tau-leap"), "X")[:, -1]
    assert abs(final.var() / 35 - 1) < SIGMAS * np.sqrt(2 / 40_000)


@pytest.mark.parametrize("speed", [1e2, 1e6])
def test_switching_of_any_speed_is_leapt_over(speed):
    # At the higher speed there are 1e15 jumps a run, and 1e8 steps for a leap that resolves them.
    request = {"parameters": {"h2": speed, "h1": 2 * speed}, "initial": {"A_N": 1e4}, "until": 60}
    runs = se.simulate(DISTANCING, method="tau-leap", runs=50, seed=1, **request)
    ode = se.solve(DISTANCING, **request)
    for name in DISTANCING.compartments:
        assert abs(runs[name].mean("run") - ode[name]).max() < 0.01 * ode[name].max()


def test_the_fixed_step_is_of_second_order():
    request = {"population": 1e12, "initial": {"I": 1e10}, "every": 4}
    ode = se.solve(SEIR, **request)["I"]
    errors = [
        abs(se.simulate(SEIR, method="tau-leap", step=h, seed=1, **request)["I"] - ode).max()
        for h in (1, 0.5)
    ]
    assert 3.3 < errors[0] / errors[1] < 4.7


def test_a_rate_that_jumps_with_the_state_is_not_leapt_across():
    capped = SEIR.replace(transitions={"infection": "S -> E : beta * S * contact(I) * (S > 0.7 * N0)"})
    final = se.simulate(capped, population=1e7, method="tau-leap", runs=50, seed=1, every=50)["S"][:, -1]
    assert abs(final - 7e6).max() < 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0.5}, "tolerance must be at most"),
        ({"step": 1e-12}, "step must be at least"),
        ({"population": se.ContactNetwork(nx.path_graph(20))}, "only people"),
    ],
)
def test_what_leaping_cannot_do_is_refused(options, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(SEIR, method="tau-leap", **options)
