"""Only hosts count in N, N0 and "rest", on every method and population."""

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, p_value

import stochepi as se

# The dead leave the population; in the twin they are kept, but are not hosts.
GONE = se.Model(
    initial={"S": "rest", "I": 2},
    until=2,
    infected=["I"],
    transitions={"infection": "S -> I : 3 * S * contact(I)", "death": "I -> : I"},
    outputs={"size": "N"},
)
KEPT = GONE.replace(initial={"D": 0}, transitions={"death": "I -> D : I"}, hosts=["S", "I"])
POPULATIONS = {
    "mixed": 8,
    "contact": se.Metapopulation.from_matrix([[1, 0.5], [0.2, 1]], [5, 4]),
    "commuting": se.Metapopulation.from_matrix([[0, 3], [1, 0]], [5, 4], coupling="commuting"),
    "migration": se.Metapopulation.from_matrix([[0, 1], [0.5, 0]], [4, 3], coupling="migration"),
    "people": se.ContactNetwork(nx.path_graph(5)),
}


@pytest.mark.parametrize("kind", POPULATIONS)
def test_keeping_the_dead_apart_from_the_hosts_changes_nothing_else(kind):
    request = {"population": POPULATIONS[kind], "times": [2]}
    exact, twin = se.master_equation(GONE, **request), se.master_equation(KEPT, **request)
    for name in ("S", "size"):
        np.testing.assert_allclose(
            se.solve(KEPT, **request)[name], se.solve(GONE, **request)[name], rtol=1e-6
        )
        np.testing.assert_allclose(twin.mean(name), exact.mean(name))
    law = exact.total().distribution("S") if kind not in ("mixed", "people") else exact.distribution("S")
    for method, runs in (("gillespie", 10_000), ("mesa", 400)):
        sample = se.simulate(KEPT, runs=runs, seed=1, method=method, **request).total("S").values.ravel()
        assert p_value(sample, law.values.ravel(), law["value"].values) > P_FLOOR


def test_what_is_not_a_host_takes_no_room_and_does_not_migrate():
    ode = se.solve(KEPT, population=POPULATIONS["migration"], initial={"I": 0, "D": {0: 500}})
    assert ode["S"][0].values.tolist() == [4, 3]
    assert ode["D"][-1].values.tolist() == [500, 0]
    assert se.solve(KEPT, initial={"S": 5, "D": 100}, record=["size"])["size"][0] == 7


def test_a_new_compartment_is_a_host_or_is_pointed_out():
    isolating = se.policies.isolation(KEPT, {"I": 1})
    assert isolating.hosts == ("S", "I", "I_isolated")
    with pytest.warns(se.StochepiWarning, match="V, which is not a host"):
        KEPT.replace(initial={"V": 0}, transitions={"dose": "S -> V : S"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KEPT.replace(hosts=["S", "J"]), "hosts: Unknown compartment 'J'"),
        (lambda: KEPT.replace(hosts=["I", "D"]), "S is not among the hosts"),
        (lambda: KEPT.replace(immune="D"), "uninfected hosts, and D is not"),
        (lambda: se.solve(KEPT, population=9, initial={"D": "rest"}), "D is not among the hosts"),
        (lambda: se.solve(KEPT, population=POPULATIONS["people"], initial={"D": 1}), "does not start at 0"),
        (
            lambda: se.solve(
                KEPT.replace(transitions={"burial": "S -> I : S * contact(D)"}),
                population=POPULATIONS["commuting"],
            ),
            "it does not commute",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(se.StochepiError, match=message):
        call()
