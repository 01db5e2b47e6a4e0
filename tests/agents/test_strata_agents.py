"""Agents with labels: their law on each kind of population, and what a subclass sees."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from laws import P_FLOOR, SIGMAS, p_value
from scipy import integrate, stats

import stochepi as se
from stochepi.agents import Epidemic, Person

HOME, SCHOOL = np.array([[1, 0.2], [0.6, 0.1]]), np.array([[2, 0], [0.3, 0]])
SIZES, CASES = np.array([[30, 10], [12, 28]]), np.array([[6, 1], [0, 9]])
LINKS, SHED = np.array([[0, 10], [4, 0]]), np.array([[1, 3], [2, 0.5]])
AGE = {"labels": ["young", "old"]}


def exposing(**keys):
    """Those infected go to R, and nobody recovers. So each person is infected independently."""
    return se.Model(
        until=1,
        strata={
            "age": AGE | {"mixing": {"home": HOME, "school": SCHOOL}, "scale": {"school": "open * (1 - t)"}}
        },
        parameters={"open": 1, "shed": {"by": "age", "values": SHED[0]}},
        initial={"S": "rest", "I": 0, "R": 0},
        transitions={"infection": "S -> R : S * contact(shed * I)"},
        events=[{"when": "t >= 0.5", "set": {"open": 0.2}}],
    ).replace(**keys)


def exposures(coupling):
    """Over (node, age, node met, age met): the hazard, summed over time."""
    own, nodes = np.eye(2), SIZES.sum(axis=1)
    presence, exposure = own, own + LINKS / 20
    if coupling == "commuting":
        away = LINKS / nodes[:, None] / 3
        exposure = away + np.diag(1 - away.sum(axis=1))
        presence = exposure.T
    met = np.einsum("ip,pj,jb,pb->ijb", exposure, presence, SHED * CASES, 1 / (presence @ SIZES))
    school = integrate.quad(lambda t: (1 if t < 0.5 else 0.2) * (1 - t), 0, 1, points=[0.5])[0]
    return np.einsum("ab,ijb->iajb", HOME + school * SCHOOL, met)


@pytest.mark.parametrize(
    ("coupling", "incidence"),
    [
        ("contact", "frequency"),
        pytest.param("commuting", "density", marks=pytest.mark.long),
        ("commuting", "frequency"),
    ],
)
def test_who_infects_whom_between_nodes_follows_the_matrix_and_the_coupling(coupling, incidence):
    pairs = Counter()

    class Traced(Person):
        def on_transition(self, transition, previous, source):
            pairs[
                tuple(x for one in (self, source) for x in (one.node, int(one.labels["age"] == "old")))
            ] += 1

    links = LINKS if coupling == "commuting" else np.eye(2) + LINKS / 20
    places = se.Metapopulation.from_matrix(
        links, pd.DataFrame(SIZES, columns=AGE["labels"]), coupling=coupling
    )
    request = {
        "initial": {f"I[{age}]": dict(enumerate(CASES[:, k])) for k, age in enumerate(AGE["labels"])},
        "parameters": {f"shed[{age}]": dict(enumerate(SHED[:, k])) for k, age in enumerate(AGE["labels"])},
    }
    runs = 120
    se.simulate(
        exposing(incidence=incidence),
        population=places,
        method="mesa",
        mesa_model=Traced,
        runs=runs,
        seed=1,
        **request,
    )
    hazards = exposures(coupling)
    found = np.array([pairs[cell] for cell in np.ndindex(2, 2, 2, 2)]).reshape(hazards.shape)
    trials, chances = runs * (SIZES - CASES), 1 - np.exp(-hazards.sum(axis=(2, 3)))
    assert (
        np.abs(found.sum(axis=(2, 3)) - trials * chances) < SIGMAS * np.sqrt(trials * chances * (1 - chances))
    ).all()
    # The old meet each label in one proportion only at home, so sources are checked within the label met.
    for node, age, met in np.ndindex(2, 2, 2):
        counts, shares = (
            found[node, age, :, met],
            hazards[node, age, :, met] / hazards[node, age, :, met].sum(),
        )
        assert stats.binomtest(counts[0], counts.sum(), shares[0]).pvalue > P_FLOOR


def test_who_infects_whom_in_one_population():
    sources = []

    class Traced(Person):
        def on_transition(self, transition, previous, source):
            if self.labels["age"] == "old":
                sources.append(source.labels["age"] == "old")

    age = AGE | {"sizes": [30, 20], "mixing": HOME + SCHOOL}
    model = (
        exposing()
        .replace(strata=None, parameters={"shed": 1})
        .replace(
            strata={"age": age, "risk": {"labels": ["low", "high"], "sizes": [1, 1]}},
            parameters={"shed": {"by": "age", "values": [1, 3]}},
        )
    )
    runs = se.simulate(
        model,
        population=50,
        initial={"I[young]": 6, "I[old]": 10},
        method="mesa",
        mesa_model=Traced,
        runs=200,
        seed=1,
    )
    young, old = 0.9 * 6 / 30, 0.1 * 3 * 10 / 20
    assert (
        p_value(
            runs["R"].sel(age="old").sum("risk").to_numpy()[:, -1],
            stats.binom.pmf(range(11), 10, 1 - np.exp(-young - old)),
        )
        > P_FLOOR
    )
    assert stats.binomtest(sum(sources), len(sources), old / (young + old)).pvalue > P_FLOOR


MODEL = se.Model(
    population=40,
    until=2,
    strata={
        "age": AGE | {"sizes": [3, 1], "ageing": [0.2, 0]},
        "vaccine": {"labels": ["none", "dosed"]},
        "strain": {"labels": ["wild", "variant"], "compartments": ["I"]},
    },
    parameters={"gamma": {"by": "age", "values": [1, 2]}},
    initial={"S": "rest", "I[old, variant]": 4, "R": 0},
    transitions={"infection": "S -> I : 2 * S * contact(I)", "recovery": "I -> R : gamma * I"},
    outputs={"share": "I / N"},
)


def test_a_subclass_sees_declared_names_and_labels():
    made, heard = set(), set()

    class Listening(Person):
        def __init__(self, model, state, node=None):
            made.add(state)
            super().__init__(model, state, node)

        def on_transition(self, transition, previous, source):
            heard.add((transition, previous, self.state))

    class Listened(Epidemic):
        person_class = Listening

    epidemic = Listened(MODEL, rng=1)
    assert [dict(x.labels) for x in epidemic.people("I")] == [
        {"age": "old", "vaccine": "none", "strain": "variant"}
    ] * 4
    assert (len(epidemic.people("S[old]")), epidemic.value("S[old]"), epidemic.value("N[old]")) == (6, 6, 10)
    epidemic.run_model()
    assert made == {"S", "I"}
    assert {("infection", "S", "I"), ("recovery", "I", "R"), ("ageing of S", "S", "S")} <= heard
    table = epidemic.datacollector.get_model_vars_dataframe()
    assert list(table) == ["t", "S", "I", "R", "share"]
    assert table["R"].iloc[-1] == len(epidemic.people("R")) == epidemic.value("recovery")
    assert epidemic.value("recovery[variant]") == epidemic.value("R")


def test_a_subclass_moves_people_and_sets_parameters_by_label():
    epidemic = Epidemic(MODEL, rng=1)
    person = epidemic.people("S[old]")[0]
    person.move_to("S[dosed]")
    person.move_to("R")
    assert (person.state, dict(person.labels)) == ("R", {"age": "old", "vaccine": "dosed"})
    with pytest.raises(se.StochepiError, match=r"Name one, as in 'I\[wild\]'"):
        person.move_to("I")
    with pytest.raises(se.StochepiError, match="not divided by strain"):
        epidemic.people("S[wild]")
    person.remove()
    assert (person.state, person.labels["age"]) == (None, "old")
    newcomers = [Person(epidemic, "S[dosed]") for _ in range(400)]
    assert stats.binomtest(sum(x.labels["age"] == "old" for x in newcomers), 400, 0.25).pvalue > P_FLOOR
    assert epidemic.value("S[dosed]") == 400
    epidemic.set_parameter("gamma[old]", 5)
    assert (epidemic.value("gamma[young]"), epidemic.value("gamma[old]")) == (1, 5)
    epidemic.set_parameter("gamma", 0)
    epidemic.run_model()
    assert epidemic.value("R") == 0


def test_an_event_that_sets_counts_leaves_each_agent_their_labels():
    model = MODEL.replace(
        strata={"age": {"ageing": None}}, events=[{"when": "t >= 0.1", "set": {"S": "0 * S", "R": "R + S"}}]
    )
    epidemic = Epidemic(model, rng=1)
    before = {person: person.labels["age"] for person in epidemic.people()}
    epidemic.run_model()
    assert epidemic.value("S") == 0
    assert {person: person.labels["age"] for person in epidemic.people()} == before


def test_a_subclass_without_strata_may_have_labels_of_its_own():
    seen = []

    class Tagged(se.agents.Person):
        def on_transition(self, transition, previous, source):
            self.labels = [transition]
            seen.append(self.labels)

    model = se.Model(initial={"I": 1, "R": 0}, transitions={"recovery": "I -> R : 9 * I"}, until=9)
    se.simulate(model, method="mesa", mesa_model=Tagged, seed=1)
    assert seen[-1] == ["recovery"]
