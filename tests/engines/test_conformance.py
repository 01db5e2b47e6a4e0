"""Every engine against the same exact laws."""

from collections import defaultdict

import networkx as nx
import numpy as np
import pytest
from laws import ENGINES, P_FLOOR, p_value, run_on, values
from scipy import stats

import stochepi as se

LINEAR = se.Model(
    initial={"X": 0},
    parameters={"arrival": 0, "birth": 0, "death": 0},
    transitions=["-> X : arrival", "X -> 2 X : birth * X", "X -> : death * X"],
)
SIR = se.load("sir").replace(population=30, initial={"I": 2})
RUNS = 20_000


def birth_death_law(start, birth, death, t):
    """Each founder's line is extinct or geometric (Kendall, 1948)."""
    growth = np.exp((birth - death) * t)
    extinct, ratio = (rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))
    line = np.append(extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(1500))
    law = [1.0]
    for _ in range(start):
        law = np.convolve(law, line)[:1500]
    return law


def final_size_law(size, cases, r0):
    """The chain of jumps, followed to absorption."""
    law, reached = np.zeros(size + 1), defaultdict(float, {(size - cases, cases): 1.0})
    for s in range(size - cases, -1, -1):
        for i in range(size - s, 0, -1):
            infects = r0 * s / (r0 * s + size)
            reached[s - 1, i + 1] += reached[s, i] * infects
            reached[s, i - 1] += reached[s, i] * (1 - infects)
        law[size - s] = reached[s, 0]
    return law


def birth_death(engine, error=1.0):
    rates = {"birth": 1.0, "death": 0.8 * error}
    result = run_on(engine, LINEAR, parameters=rates, initial={"X": 8}, times=[1.5], runs=RUNS)
    return p_value(values(result, "X")[:, 0], birth_death_law(8, 1.0, 0.8, 1.5))


def immigration_death(engine, error=1.0):
    result = run_on(engine, LINEAR, parameters={"arrival": 20 * error, "death": 1}, times=[2], runs=RUNS)
    return p_value(values(result, "X")[:, 0], stats.poisson.pmf(np.arange(100), 20 * (1 - np.exp(-2))))


def final_size(engine, error=1.0):
    if engine == "people":
        # With a rate per edge of beta / N, a complete graph is the well-mixed process.
        network = se.ContactNetwork(nx.complete_graph(30), normalize=False)
        rates = {"beta": 0.5 * error / 30}
        result = se.simulate(SIR, population=network, parameters=rates, times=[150], runs=RUNS, seed=1)
    else:
        result = run_on(engine, SIR, parameters={"beta": 0.5 * error}, times=[150], runs=RUNS, step=0.04)
    return p_value(values(result, "R")[:, 0], final_size_law(30, 2, 2.5))


LAWS = [(law, engine) for law in (birth_death, immigration_death, final_size) for engine in ENGINES]
LAWS.append((final_size, "people"))


@pytest.mark.parametrize(("law", "engine"), LAWS)
def test_the_law_holds(law, engine):
    assert law(engine) > P_FLOOR


@pytest.mark.parametrize(("law", "engine"), [pair for pair in LAWS if pair[1] != "mesa"])
def test_a_rate_five_percent_off_is_caught(law, engine):
    assert law(engine, error=1.05) < P_FLOOR


def test_a_rate_ten_percent_off_is_caught_with_the_fewer_runs_of_agents():
    assert immigration_death("mesa", error=1.1) < P_FLOOR


@pytest.mark.parametrize("engine", ["well mixed", "metapopulation", "leap"])
@pytest.mark.parametrize(("people", "time"), [(3, 0.5), (5, 0.5), (10, 0.7), (25, 2)])
def test_a_falling_rate_loses_no_jumps(engine, people, time):
    request = {"parameters": {"death": 1}, "initial": {"X": people}, "times": [time]}
    survivors = values(run_on(engine, LINEAR, runs=300_000, **request), "X")[:, 0]
    assert p_value(survivors, stats.binom.pmf(np.arange(people + 1), people, np.exp(-time))) > P_FLOOR


@pytest.mark.parametrize("times", [[1.5], np.linspace(0.1, 1.5, 15)])
@pytest.mark.parametrize("start", [1, 4, 30])
def test_lanes_are_exact_to_a_million_runs_on_any_grid(start, times):
    request = {"parameters": {"birth": 1.0, "death": 1.3}, "initial": {"X": start}, "times": times}
    final = values(run_on("well mixed", LINEAR, runs=1_000_000 // start, **request), "X")[:, -1]
    assert p_value(final, birth_death_law(start, 1.0, 1.3, 1.5)) > P_FLOOR


@pytest.mark.parametrize("engine", ["leap", "fixed step"])
@pytest.mark.parametrize("mean", [0.3, 9.9, 10.1, 37, 1e4])
def test_leaps_draw_true_poisson_numbers(engine, mean):
    arrivals = LINEAR.replace(transitions={"X_to_X": None, "X_to": None})
    result = run_on(engine, arrivals, parameters={"arrival": mean}, times=[1], runs=200_000, step=1)
    assert p_value(values(result, "X")[:, 0], stats.poisson.pmf(np.arange(11_000), mean)) > P_FLOOR


@pytest.mark.parametrize(
    ("people", "rate"), [(5, 0.4), (25, 0.7), (21, 0.68), (300, 0.02), (300, 3), (9000, 1)]
)
def test_fixed_steps_draw_true_binomial_numbers(people, rate):
    request = {"parameters": {"death": rate}, "initial": {"X": people}, "times": [1]}
    survivors = values(run_on("fixed step", LINEAR, runs=200_000, step=1, **request), "X")[:, 0]
    assert p_value(survivors, stats.binom.pmf(np.arange(people + 1), people, np.exp(-rate))) > P_FLOOR


def test_variates_keep_their_shape_at_huge_counts():
    request = {"parameters": {"death": 1}, "initial": {"X": 1e14}, "times": [1]}
    survivors = values(run_on("fixed step", LINEAR, runs=100_000, step=1, **request), "X")[:, 0]
    p = np.exp(-1)
    assert stats.kstest((survivors - 1e14 * p) / np.sqrt(1e14 * p * (1 - p)), "norm").pvalue > P_FLOOR
