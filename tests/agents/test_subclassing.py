"""What a subclass can do, and that the process stays exact when it does."""

import math
from functools import partial

import networkx as nx
import numpy as np
import pytest

import stochepi as se
from examples import contact_tracing
from stochepi.agents import Epidemic, Person

SIR = se.load("sir").replace(population=30, initial={"I": 3}, until=10)
DECAY = se.Model(initial={"I": 2000, "R": 0}, parameters={"g": 1}, transitions={"recovery": "I -> R : g * I"})
TOWNS = se.Metapopulation(nx.DiGraph([("a", "b")]), size=10)


def assert_binomial(count, trials, p):
    assert abs(count - trials * p) < 4.5 * math.sqrt(trials * p * (1 - p))


def finished(epidemic):
    epidemic.run_model()
    return epidemic


def test_accepting_with_a_probability_scales_the_rate():
    class Slow(Person):
        def accepts(self, transition, source):
            return self.random.random() < self.model.now

    runs = se.simulate(DECAY, times=[1], method="mesa", mesa_model=Slow, seed=1, record=["I", "recovery"])
    assert_binomial(runs["I"].item(), 2000, math.exp(-0.5))
    assert runs["recovery"].item() == 2000 - runs["I"].item()


def test_actions_run_at_their_exact_times_and_in_order():
    epidemic, seen = Epidemic(DECAY, until=2, rng=1), []
    for time, label in [(1.5, "c"), (0.25, "a"), (0.25, "b"), (3, "never")]:
        epidemic.call_at(time, lambda label: seen.append((label, epidemic.now)), label)
    epidemic.call_later(0.7, epidemic.set_parameter, "g", 0)
    assert_binomial(finished(epidemic).value("I"), 2000, math.exp(-0.7))
    assert seen == [("a", 0.25), ("b", 0.25), ("c", 1.5)]


def test_a_fixed_duration():
    class Clockwork(Person):
        def on_transition(self, transition, previous, source):
            if transition == "recovery":
                self.model.call_later(0.5, self.remove)

    runs = se.simulate(DECAY, times=[0.5, 1], method="mesa", mesa_model=Clockwork, seed=1)
    assert runs["R"][0, 0] + runs["I"][0, 0] == 2000
    assert_binomial(runs["R"][0, 1].item(), 2000, math.exp(-0.5) - math.exp(-1))


def test_people_added_by_a_subclass_count_in_n():
    class Diluted(Epidemic):
        def __init__(self, model, extra, **options):
            super().__init__(model, **options)
            for _ in range(extra):
                Person(self, "R")

    model = se.Model(initial={"S": 1000, "I": 1000, "R": 0}, transitions=["S -> R : S * contact(I)"])
    runs = se.simulate(model, times=[1], method="mesa", mesa_model=partial(Diluted, extra=2000), seed=1)
    assert_binomial(runs["S"].item(), 1000, math.exp(-0.25))


class Witness(Person):
    def on_transition(self, transition, previous, source):
        self.model.news.append((transition, previous, self.state, source and (source.state, source.node)))


class Watched(Epidemic):
    person_class = Witness

    def __init__(self, model, **options):
        super().__init__(model, rng=1, **options)
        self.news = []

    def on_event(self, name, node):
        self.news.append((name, node, self.now))


def test_hooks_hear_of_every_kind_of_move():
    model = se.Model(
        initial={"A": 2, "B": 0, "C": 0},
        transitions={"pair": "2 A -> B : 99 * A * (A - 1)", "bud": "B -> B + C : 99 * B * (C == 0)"},
        events=[{"name": "cull", "when": "t >= 1", "set": {"B": 0, "A": 1}}],
    )
    epidemic = finished(Watched(model, until=1))
    epidemic.people("C")[0].move_to("B")
    assert epidemic.news == [
        ("pair", "A", "B", None),
        ("pair", "A", None, None),
        ("bud", None, "C", ("B", None)),
        (None, "B", "A", None),
        ("cull", None, 1.0),
        (None, "C", "B", None),
    ]
    assert sorted(person.state for person in epidemic.agents) == ["A", "B"]


@pytest.mark.parametrize("empty_nodes", [0, 100], ids=["dense", "sparse"])
def test_the_source_is_drawn_by_its_share_of_the_rate(empty_nodes):
    model = se.Model(
        initial={"S": "rest", "I": 0, "A": 0, "E": 0},
        transitions=["S -> E : S * (1 + contact(20 * I + 10 * A))"],
    )
    graph = nx.empty_graph(empty_nodes, nx.DiGraph)
    graph.add_edge("a", "b", weight=3)
    towns = se.Metapopulation(graph, size=dict.fromkeys(graph, 0) | {"a": 2000, "b": 10})
    initial = {"I": {"a": 200, "b": 1}, "A": {"b": 1}, "E": {"b": 8}}
    sources = [news[3] for news in finished(Watched(model, population=towns, initial=initial, until=3)).news]
    for source, weight in {None: 1, ("I", "a"): 2, ("I", "b"): 6, ("A", "b"): 3}.items():
        assert_binomial(sources.count(source), len(sources), weight / 12)


def test_contacts_and_places_on_a_network():
    network = se.ContactNetwork(nx.DiGraph([("x", "y"), ("z", "x"), ("z", (1, 2))]))
    epidemic = Epidemic(SIR, population=network, initial={"I": ["x"]})
    (case,) = epidemic.people("I")
    assert [person.node for person in case.contacts] == ["y", "z"]
    with pytest.raises(se.StochepiError, match="already stands at 'y'"):
        Person(epidemic, "R", "y")
    case.contacts[0].remove()
    assert [person.node for person in case.contacts] == ["z"]
    Person(epidemic, "R", "y")
    assert [person.state for person in case.contacts] == ["R", "S"]


def test_values_by_node():
    epidemic = Epidemic(SIR.replace(outputs={"risk": "contact(I)"}), population=TOWNS)
    epidemic.set_parameter("beta", 2, node="a")
    assert [epidemic.value(name, node="a") for name in ("I", "beta", "risk")] == pytest.approx([3, 2, 0.6])
    assert [epidemic.value(name) for name in ("I", "N", "gamma")] == [6, 20, 0.2]
    assert len(epidemic.people("S", node="b")) == 7


def test_a_subclass_can_end_the_run():
    class Halted(Epidemic):
        def step(self):
            super().step()
            self.running = self.now < 1

    values = se.simulate(DECAY, until=3, method="mesa", mesa_model=Halted, seed=1)["I"].values[0]
    assert values[0] > values[1] == values[3]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda e: e.call_later(-1, print), "too late"),
        (lambda e: e.call_at(np.nan, print), "finite"),
        (lambda e: e.call_at(1, None), "without calling"),
        (lambda e: e.value("betta"), "Did you mean 'beta'"),
        (lambda e: e.people("i"), "Did you mean 'I'"),
        (lambda e: e.set_parameter("I", 1), "not a parameter"),
        (lambda e: e.people()[0].contacts, "Only people on a ContactNetwork"),
        (lambda e: Person(e, "S"), "needs a node"),
        (lambda e: (e.set_parameter("beta", 2, node="a"), e.value("beta")), "differs by node"),
        (lambda e: [(p.remove(), p.move_to("S")) for p in e.people()], "has left"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(se.StochepiError, match=message):
        misuse(Epidemic(SIR, population=TOWNS))


class Closed(Epidemic):
    def __init__(self, model):
        super().__init__(model)


class Forgetful(Epidemic):
    def __init__(self, model, **options):
        super().__init__(model)


class Idle(Epidemic):
    def step(self):
        pass


@pytest.mark.parametrize(
    ("kind", "message"),
    [(dict, "must be a subclass"), (Closed, "Cannot make"), (Forgetful, "pass on"), (Idle, "advance time")],
)
def test_a_faulty_subclass_is_explained(kind, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(SIR, method="mesa", mesa_model=kind)


def test_the_contact_tracing_example():
    results = contact_tracing.main(people=150, runs=20)
    spared = {policy: result["S"].values[:, -1] for policy, result in results.items()}
    error = math.sqrt((spared["tracing"].var() + spared["nothing"].var()) / 20)
    assert spared["tracing"].mean() > spared["nothing"].mean() + 4.5 * error
    assert results["isolation"]["quarantines"].max() == 0 < results["tracing"]["quarantines"].max()
