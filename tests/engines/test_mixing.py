"""Contact between nodes, against its formula written out in numpy."""

import numpy as np
import pytest
from laws import mean_agrees
from scipy.integrate import solve_ivp

import stochepi as se

AWAY = 0.4


def network(coupling, nodes, density, scale, commuters=40):
    """Two halves with no link between them, and an empty node."""
    random = np.random.default_rng(nodes)
    sizes = random.integers(2000, 9000, nodes)
    weights = random.random((nodes, nodes)) * (random.random((nodes, nodes)) < density)
    half = np.arange(nodes) < nodes // 2
    weights *= (half[:, None] == half) * (commuters if coupling == "commuting" else 0.1)
    np.fill_diagonal(weights, coupling == "contact")
    sizes[1] = weights[1] = 0
    more = {"away": AWAY} if coupling == "commuting" else {}
    return se.Metapopulation.from_matrix(weights, sizes, coupling=coupling, scale=scale, **more), weights


def expected(coupling, weights, sizes, scale, counts, present):
    own = np.diag(weights.diagonal())
    if coupling == "contact":
        return (own + scale * (weights - own)) @ (counts / np.maximum(present, 1))
    shares = scale * AWAY * weights / np.maximum(sizes, 1)[:, None]
    shares += np.diag(1 - shares.sum(axis=1))
    return shares @ (shares.T @ counts / np.maximum(shares.T @ present, 1e-300))


@pytest.mark.parametrize(
    ("coupling", "has_deaths", "scale"),
    [("commuting", False, 0.7), ("commuting", True, "0.2 + t / 4"), ("contact", True, "0.2 + t / 4")],
)
def test_contacts_on_dense_and_sparse_networks(coupling, has_deaths, scale):
    model = se.Model(
        initial={"S": "rest", "I": 0, "R": 0},
        transitions=["S -> I : S * contact(I)", f"I -> {'' if has_deaths else 'R'} : 0.5 * I"],
        outputs={"ill": "contact(I)", "well": "contact(S)"},
    )
    for nodes, density in ((5, 1), (43, 0.9), (43, 0.08)):
        population, weights = network(coupling, nodes, density, scale)
        request = {"population": population, "initial": {"I": {0: 900}}, "times": [0, 1, 2]}
        result = se.simulate(model, **request, seed=1, method="tau-leap", step=0.5)
        for t in range(3):
            now = {name: result[name].to_numpy()[0, t] for name in ("S", "I", "R", "ill", "well")}
            given = coupling, weights, population.sizes, 0.2 + t / 4 if isinstance(scale, str) else scale
            for name, counted in (("ill", "I"), ("well", "S")):
                truth = expected(*given, now[counted], now["S"] + now["I"] + now["R"])
                np.testing.assert_allclose(now[name], truth, rtol=1e-12, atol=0)
            assert not now["ill"][nodes // 2 :].any()


@pytest.mark.parametrize("scale", [0.7, "0.2 + t / 4"])
def test_a_linear_epidemic_leapt_on_a_dense_network_has_the_mean_of_its_ode(scale):
    # One node leaps while the others jump, and the second half is seeded by an event alone.
    model = se.Model(
        initial={"S": "rest", "I": 0},
        incidence="density",
        transitions=["-> I : 0.9 * N0 * contact(I)", "I -> : 0.6 * I"],
        events=[{"when": "t >= 1.5", "move": ["-> I : 0.001 * N0"]}],
    )
    population, weights = network("commuting", 14, 1, scale, commuters=400)
    sizes, start = population.sizes, np.eye(14)[0] * 200

    def slope(t, ill):
        now = 0.2 + t / 4 if isinstance(scale, str) else scale
        return 0.9 * sizes * expected("commuting", weights, sizes, now, ill, sizes) - 0.6 * ill

    middle = solve_ivp(slope, (0, 1.5), start, rtol=1e-8).y[:, -1]
    truth = solve_ivp(slope, (1.5, 3), middle + 0.001 * sizes, rtol=1e-8).y[:, -1]
    request = {"population": population, "initial": {"I": {0: 200}}, "times": [1, 3], "runs": 3000}
    ill = se.simulate(model, **request, seed=1, method="tau-leap")["I"].to_numpy()
    assert not ill[:, 0, 7:].any()
    assert all(mean_agrees(ill[:, 1, node], truth[node]) for node in range(14))
