"""Every engine starts runs, advances them in stages, gives and takes their state, and reorders them."""

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, gaps, p_value
from marks import with_long
from scipy import stats

import stochepi as se
from stochepi.agents.engine import MesaEngine
from stochepi.engines.contact_network.engine import ContactNetworkEngine
from stochepi.engines.few_nodes.engine import FewNodesEngine
from stochepi.engines.fixed_step.chain_binomial import ChainBinomialEngine
from stochepi.engines.fixed_step.engine import FixedStepEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.tau_leap.engine import TauLeapEngine
from stochepi.engines.well_mixed.engine import WellMixedEngine
from stochepi.problem import make_problem

TIMES = np.arange(0.0, 13, 2)
# Stages end on the campaign's day, on a row of the table and where the schedule jumps.
STAGES = [TIMES[:1], TIMES[1:3], TIMES[3:4], TIMES[4:5], TIMES[5:]]
MODEL = se.Model(
    initial={"S": "rest", "I": "0.1 * N0", "R": 0},
    infected=["I"],
    parameters={"beta": se.Table([0, 8], [0.9, 1.4]), "cut": 1, "gamma": "0.4 + 0.2 * sin(t)"},
    transitions={
        "infection": "S -> I : cut * beta * S * contact(I)",
        "recovery": "I -> R : gamma * I",
        "death": "I -> : 0.05 * I",
        "waning": "R -> S : 0.2 * R",
    },
    outputs={"cases": "incidence(infection)", "alive": "N / N0"},
    events=[
        {"name": "close", "when": "I > 0.2 * N0", "set": {"cut": "0.6 * cut"}},
        {"name": "open", "when": "I < 0.08 * N0", "set": {"cut": 1}, "once": True},
        {"name": "campaign", "when": "t >= 4", "move": ["S -> R : chance(0.3)"]},
        {"name": "imports", "table": {"time": [0, 6, 9], "n": [2, 3, 1]}, "move": ["S -> I : n * N0 / 60"]},
        {"name": "end", "when": "infection >= 0.8 * N0", "stop": True},
    ],
)
ENGINES = {
    "well mixed": ("mixed", 60, 4000, WellMixedEngine),
    "metapopulation": ("commuting", 30, 2000, MetapopulationEngine),
    "few nodes": ("commuting", 600, 300, FewNodesEngine),
    "contact network": ("network", 60, 2000, lambda problem: ContactNetworkEngine(problem, False)),
    "leap": ("mixed", 6000, 1000, lambda problem: TauLeapEngine(problem, 0.01)),
    "fixed step": ("migration", 300, 2000, lambda problem: FixedStepEngine(problem, 0.25)),
    "chain binomial": ("commuting", 30, 2000, lambda problem: ChainBinomialEngine(problem, 0.5)),
    "mesa": ("mixed", 60, 150, MesaEngine),
    "mesa on nodes": ("commuting", 30, 100, MesaEngine),
    "mesa on a network": ("network", 60, 100, MesaEngine),
}


def engine_of(name):
    kind, size, runs, make = ENGINES[name]
    model = MODEL
    if kind == "network":
        size = se.ContactNetwork(nx.barabasi_albert_graph(size, 2, seed=1))
    elif kind != "mixed":
        size = se.Metapopulation.from_matrix([[0, 0.2], [0.1, 0]], [size, 2 * size], coupling=kind)
        model = MODEL.replace(events=[{**MODEL.events[0], "scope": "node"}, *MODEL.events[1:]])
    record = ["S", "I", "R", "infection", "cases", "alive"]
    return make(make_problem(model, population=size, times=TIMES, record=record)), range(runs)


def outcomes(batches):
    """For each run: its paths, their steps (which a reused random number would spoil) and its events."""
    runs = len(batches[0].runs)
    paths = np.stack([np.concatenate([b.values[name] for b in batches], 1) for name in batches[0].values], -1)
    log = np.concatenate([batch.events for batch in batches])
    fired = np.bincount(log["run"] * len(MODEL.events) + log["event"], minlength=runs * len(MODEL.events))
    return np.hstack([part.reshape(runs, -1) for part in (paths, np.diff(paths, axis=1), fired)])


@pytest.mark.parametrize("name", with_long(ENGINES, ["mesa on nodes", "mesa on a network"]))
def test_several_stages_have_the_law_of_one(name):
    engine, numbers = engine_of(name)
    whole = outcomes([engine.start(numbers, 1, {}).advance(TIMES)])
    runs = engine.start(numbers, 2, {})
    staged = outcomes([runs.advance(times) for times in STAGES])
    assert (whole[:, -len(MODEL.events) :] > 0).any(axis=0)[[0, 2, 3]].all()
    assert gaps(whole, staged).max() < 1e-9


@pytest.mark.parametrize(
    ("first", "then"),
    [("mesa", "well mixed"), ("metapopulation", "mesa on nodes"), ("contact network", "mesa on a network")],
)
def test_a_state_passes_between_engines_unchanged(first, then):
    giver, taker = (engine_of(name)[0].start(range(20), 1, {}) for name in (first, then))
    giver.advance(TIMES[:6])
    taker.set_state(giver.state())
    assert not len(taker.advance(TIMES[5:6]).events)
    given, taken = (dict(runs.state().arrays()) for runs in (giver, taker))
    assert given.keys() == taken.keys()
    for key, array in given.items():
        np.testing.assert_array_equal(taken[key], array, err_msg=str(key))


@pytest.mark.parametrize(
    "name", ["well mixed", "metapopulation", "few nodes", "contact network", "leap", "fixed step"]
)
def test_setting_an_earlier_state_repeats_the_future(name):
    runs = engine_of(name)[0].start(range(30), 1, {})
    runs.advance(TIMES[:3])
    saved = runs.state()
    future = outcomes([runs.advance(TIMES[3:])])
    runs.set_state(saved)
    np.testing.assert_array_equal(outcomes([runs.advance(TIMES[3:])]), future)


def test_copies_of_a_run_take_its_draws_and_go_their_own_ways():
    decay = se.Model(initial={"X": 200}, parameters={"k": 1}, transitions={"decay": "X -> : k * X"})
    rates = np.linspace(0.1, 0.5, 3000)
    runs = WellMixedEngine(make_problem(decay, times=[1, 2])).start(range(3000), 1, {"k": rates})
    left = runs.advance(np.array([1.0])).values["X"][2000, 0]
    runs.reorder(np.full(3000, 2000))
    later = runs.advance(np.array([2.0])).values["X"][:, 0]
    assert p_value(later, stats.binom.pmf(np.arange(201), left, np.exp(-rates[2000]))) > P_FLOOR


def test_a_second_stage_does_not_reuse_the_random_numbers_of_the_first():
    arrivals = se.Model(initial={"X": 0}, transitions={"arrival": "-> X : 50"})
    runs = WellMixedEngine(make_problem(arrivals, times=[1, 2])).start(range(3000), 1, {})
    total = [runs.advance(np.array([time])) for time in (1.0, 2.0)][1].values["X"][:, 0]
    assert p_value(total, stats.poisson.pmf(np.arange(300), 100)) > P_FLOOR


def test_runs_refuse_to_go_back_or_on_without_their_state():
    runs = engine_of("well mixed")[0].start(range(2), 1, {})
    runs.advance(TIMES[:3], keep_state=False)
    with pytest.raises(ValueError, match="from 4 to 12"):
        runs.advance(TIMES[:3])
    with pytest.raises(se.StochepiError, match="not kept their state"):
        runs.advance(TIMES[3:])
