"""The master equation with strata, against closed forms and the same ages as nodes."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import stochepi as se

HOME, SCHOOL = np.array([[1, 0.4], [0.3, 0.8]]), np.array([[2, 0.1], [0, 0]])
AGE = {"labels": ["young", "old"], "sizes": [3, 2], "mixing": {"home": HOME, "school": SCHOOL}}
# Nobody who is infected infects, so each S is infected independently, at its contact(I).
EXPOSURE = se.Model(
    strata={"age": AGE | {"scale": {"school": "open"}}},
    parameters={"open": 0.5, "spread": {"by": "age", "values": [1, 0.6]}},
    initial={"S": "rest", "I": 0, "E": 0},
    transitions={"infection": "S -> E : S * contact(spread * I)"},
    outputs={"force": "contact(spread * I)"},
)


def assert_law(found, chances):
    np.testing.assert_allclose(found, np.asarray(chances)[found.value.astype(int)], atol=2e-9)
    assert float(found.sum()) == pytest.approx(1)


def binomial(people, hazard):
    return stats.binom.pmf(np.arange(people + 1), people, 1 - np.exp(-hazard))


@pytest.mark.parametrize("incidence", ["frequency", "density"])
@pytest.mark.parametrize("coupling", ["contact", "commuting"])
def test_places_and_labels_mix(coupling, incidence):
    weights = np.array([[1, 0.5], [0.25, 1]])
    towns = se.Metapopulation.from_matrix(weights, [5, 5], coupling=coupling, away=0.5)
    exact = se.master_equation(
        EXPOSURE.replace(incidence=incidence),
        population=towns,
        parameters={"open": {1: 0.1}},
        initial={"I[young]": {0: 1}, "I[old]": {1: 1}},
        until=1,
    )
    exposure, presence = weights, np.eye(2)
    if coupling == "commuting":
        exposure = np.array([[0.95, 0.05], [0.025, 0.975]])
        presence = exposure.T
    met = exposure @ (presence @ np.diag([1, 0.6]) / (presence @ [[3, 2], [3, 2]]))
    force = met @ HOME.T + [[0.5], [0.1]] * (met @ SCHOOL.T)
    laws = [
        [binomial(n, x) for n, x in zip(*node, strict=True)]
        for node in zip([[2, 2], [3, 1]], force, strict=True)
    ]
    assert exact.mean("force[old]").values[0] == pytest.approx(force[:, 1])
    assert_law(exact.distribution("E[young]")[-1, 1], laws[1][0])
    assert_law(exact.distribution("E")[-1, 0], np.convolve(*laws[0]))
    assert_law(exact.total().distribution("E[old]")[-1], np.convolve(laws[0][1], laws[1][1]))


def test_ages_as_strata_have_the_law_of_ages_as_nodes():
    sir, given = se.load("sir"), {"until": 6, "every": 3, "record": ["I", "incidence(infection)"]}
    model = sir.replace(strata={"age": AGE})
    by_label = se.master_equation(model, population=5, initial={"I[old]": 1}, **given)
    ages = se.Metapopulation.from_matrix(HOME + SCHOOL, [3, 2])
    by_node = se.master_equation(sir, population=ages, initial={"I": {1: 1}}, **given)
    by_label = pickle.loads(pickle.dumps(by_label))
    for name, young in (("I", "I[young]"), ("incidence(infection)", "incidence(infection[age=young])")):
        np.testing.assert_allclose(
            by_label.distribution(name), by_node.total().distribution(name), atol=1e-12
        )
        np.testing.assert_allclose(by_label.sd(young), by_node.sd(name)[:, 0], atol=1e-12)


def test_labels_of_two_strata_under_migration():
    model = se.Model(
        strata={
            "age": {"labels": ["young", "old"], "ageing": [0.3, 0]},
            "vaccine": {"labels": ["none", "dosed"]},
        },
        initial={"S": "rest"},
        transitions=["S[none] -> S[dosed] : 0.5 * S[none]"],
    )
    towns = se.Metapopulation.from_matrix([[0, 0.2], [0, 0]], [3, 0], coupling="migration")
    exact = se.master_equation(model, population=towns, until=1)
    old, dosed, moved = 1 - np.exp([-0.3, -0.5, -0.2])
    for name, chance in {"S": 1, "S[old]": old, "S[dosed]": dosed, "S[dosed, old]": old * dosed}.items():
        assert_law(exact.distribution(name)[-1, 1], stats.binom.pmf(range(4), 3, chance * moved))


def test_a_contact_network_takes_labels_from_its_people():
    star = nx.star_graph(3)
    nx.set_node_attributes(star, dict(enumerate(["old", "old", "young", "young"])), "age")
    model = EXPOSURE.replace(strata={"age": {"mixing": None, "scale": None}}, outputs={"force": None})
    people = se.ContactNetwork(star, normalize=False)
    exact = se.master_equation(
        model.replace(parameters={"open": None}), population=people, initial={"I": [0]}, until=1
    )
    assert_law(exact.distribution("E[young]")[-1], binomial(2, 0.6))


def test_what_cannot_be_given_is_refused():
    given = {"population": 5, "initial": {"I[old]": 1}, "until": 2}
    exact = se.master_equation(EXPOSURE, record=["force", "E[old]"], **given)
    for name, message in {
        "force": r"force\[young\]",
        "E": "not recorded",
        "E[olde]": "Unknown label",
    }.items():
        with pytest.raises(se.StochepiError, match=message):
            exact.mean(name)
    with pytest.raises(se.StochepiError, match="layer is -"):
        se.master_equation(EXPOSURE, parameters={"open": "0.1 - 0.11 * step(1)"}, **given)
