import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.meanfield import solving
from stochepi.meanfield.integrator import make_field
from stochepi.problem import make_problem

SIZES = np.array([1000.0, 3000, 500])
LINKS = np.array([[0, 0.2, 0], [0.05, 0, 0.1], [0.3, 0, 0]])
DEADLY = se.load("sir").replace(transitions={"death": "I -> : 0.1 * I"}, outputs={"share": "I / N"})


def places(coupling, **keys):
    weights = {
        "contact": LINKS + np.diag([1, 0.8, 1.2]),
        "commuting": LINKS * SIZES[:, None],
        "migration": LINKS,
    }
    return se.Metapopulation.from_matrix(weights[coupling], SIZES, coupling=coupling, **keys)


@pytest.mark.parametrize("incidence", ["frequency", "density"])
@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_each_coupling_matches_its_equations(coupling, incidence):
    beta = np.array([0.5, 0.9, 0.5])

    def equations(t, y):
        s, i, _ = x = y.reshape(3, 3)
        n, links = x.sum(axis=0) if incidence == "frequency" else SIZES, LINKS * (1 - t / 50)
        away = links / 3 + np.diag(1 - links.sum(axis=1) / 3)
        contact = {
            "contact": (links + np.diag([1, 0.8, 1.2])) @ (i / n),
            "commuting": away @ ((away.T @ i) / (away.T @ n)),
            "migration": i / n,
        }[coupling]
        moves = (x @ links - x * links.sum(axis=1)) * (coupling == "migration")
        return (np.array([-beta * s * contact, beta * s * contact - 0.3 * i, 0.2 * i]) + moves).ravel()

    start = np.concatenate([SIZES - [5, 0, 0], [5, 0, 0, 0, 0, 0]])
    exact = solve_ivp(equations, (0, 40), start, "DOP853", np.arange(41), rtol=1e-12, atol=1e-14).y
    ode = se.solve(
        DEADLY.replace(incidence=incidence),
        population=places(coupling, scale="1 - t / 50"),
        parameters={"beta": {1: 0.9}},
        initial={"I": {0: 5}},
        until=40,
    )
    assert ode["I"].values == pytest.approx(exact[3:6].T, rel=1e-6)
    assert ode.at(np.arange(41), "share") == pytest.approx(ode.total("share").values)
    assert ode.at(20, "I / N") == pytest.approx(exact[3:6, 20].sum() / exact[:, 20].sum())


@pytest.mark.parametrize(
    "population",
    [
        900,
        *(places(coupling, scale=0.7) for coupling in ("contact", "commuting", "migration")),
        se.ContactNetwork(nx.gnp_random_graph(12, 0.3, seed=1, directed=True)),
    ],
    ids=repr,
)
def test_the_jacobian_and_flows_agree_with_the_derivative(population):
    model = DEADLY.replace(transitions={"care": "I -> R : I * contact(R + 2 * S) / (1 + I / N)"})
    field = make_field(make_problem(model, population=population, record=["care"]))
    state = field.first_state() + np.random.default_rng(1).uniform(1, 50, len(field.first_state()))
    differences = [
        np.subtract(field.derivative(0, state + nudge), field.derivative(0, state - nudge)) / 2e-4
        for nudge in 1e-4 * np.eye(len(state))
    ]
    assert field.jacobian(0, state).dense() == pytest.approx(np.transpose(differences), rel=1e-5, abs=1e-6)
    assert field.stoichiometry @ field.rates(0, state) == pytest.approx(field.derivative(0, state))


def test_an_empty_node_stays_empty_and_affects_nobody():
    pair = se.Metapopulation.from_matrix(np.ones((2, 2)), [1000, 0])
    ode = se.solve(DEADLY, population=pair)
    assert not ode["I"].values[:, 1].any()
    assert ode["I"].values[:, 0] == pytest.approx(se.solve(DEADLY, population=1000)["I"].values, rel=1e-6)


def test_a_negative_scale_is_refused():
    with pytest.raises(se.StochepiError, match="scale is -"):
        se.solve(DEADLY, population=places("contact", scale="1 - t / 50"))


def test_peaks_by_node_also_when_the_steps_were_not_kept(monkeypatch):
    monkeypatch.setattr(solving, "_KEPT_VALUES", 100)
    monkeypatch.setattr(solving.RungeKutta, "of", lambda problem: None)
    ode = se.solve(DEADLY, population=places("contact"), initial={"I": {0: 5}}, every=50)
    peaks, each = ode.peak("I", by_node=True), [ode.maximum("I", node=node) for node in range(3)]
    assert peaks["time"].values == pytest.approx([peak.time for peak in each], rel=1e-6)
    assert peaks["height"].values == pytest.approx([peak.value for peak in each], rel=1e-9)


def test_a_total_of_something_that_differs_by_node_is_refused():
    ode = se.solve(DEADLY, population=places("contact"), parameters={"beta": {1: 0.9}})
    assert ode.at(3, "beta", node=1) == 0.9
    with pytest.raises(se.StochepiError, match="differs by node"):
        ode.at(3, "beta * I")


def test_a_large_stiff_network_is_solved_implicitly():
    ring = nx.cycle_graph(150)
    nx.set_edge_attributes(ring, 1e6, "weight")
    population = se.Metapopulation(ring, "migration", size=1000)
    ode = se.solve(se.load("sir"), population=population, initial={"I": {0: 150}}, until=40, rtol=1e-4)
    mixed = se.solve(se.load("sir"), population=150_000, initial={"I": 150}, until=40)
    assert ode.total("I").values == pytest.approx(mixed["I"].values, rel=1e-3)


def test_a_trough_is_crossed_on_a_large_network():
    request = {"parameters": {"beta": "0.5 * step(600)"}, "until": 1200, "every": 100}
    ring = se.Metapopulation(nx.cycle_graph(150), size=1e5, scale=0)
    mixed = se.solve(se.load("sir"), **request)
    assert mixed["I"].values.min() < 1e-50
    on_ring = se.solve(se.load("sir"), population=ring, **request)
    assert on_ring["I"].values[:, 7] == pytest.approx(mixed["I"].values, rel=1e-6, abs=0)


def test_people_on_a_directed_graph_match_their_equations():
    graph = nx.DiGraph([(1, 0), (2, 1), (2, 0), (0, 3)])
    exposure = nx.to_numpy_array(graph, nodelist=range(4))

    def equations(t, y):
        force = 0.5 * y[:4] * (exposure @ y[4:])
        return np.concatenate([-force, force - 0.2 * y[4:]])

    start = [0, 2 / 3, 2 / 3, 2 / 3, 1, 0, 0, 0]
    exact = solve_ivp(equations, (0, 20), start, "DOP853", np.arange(21), rtol=1e-12, atol=1e-14).y
    ode = se.solve(se.load("sir"), population=se.ContactNetwork(graph), initial={"I": [0], "R": 1}, until=20)
    assert ode["I"].dims == ("time",)
    assert ode["I"].values == pytest.approx(exact[4:].sum(axis=0), rel=1e-6)


def test_events_move_people_on_a_contact_network_as_in_one_population():
    model = DEADLY.replace(
        incidence="density",
        events=[
            {"when": "I > 15", "set": {"I": "I / 2", "R": "R + I / 4"}, "once": True},
            {"when": "t >= 30", "set": {"I": "I + 3"}},
        ],
    )
    network = se.ContactNetwork(nx.cycle_graph(200))
    ode, mixed = (se.solve(model, population=people, until=60) for people in (network, 200))
    assert len(ode.events) == 2
    assert ode["I"].values == pytest.approx(mixed["I"].values, rel=1e-6)
    with pytest.raises(se.StochepiError, match="impossible state"):
        se.solve(model.replace(events=[{"when": "t >= 1", "set": {"I": 500}}]), population=network)
