"""The contact terms that kernels find, against the formula written out in numpy."""

import numpy as np
import pytest

import stochepi as se

AWAY = 0.4


def network(coupling, nodes, density, scale):
    """Two halves with no link between them, and an empty node."""
    random = np.random.default_rng(nodes)
    sizes = random.integers(2000, 9000, nodes)
    weights = random.random((nodes, nodes)) * (random.random((nodes, nodes)) < density)
    half = np.arange(nodes) < nodes // 2
    weights *= (half[:, None] == half) * (40 if coupling == "commuting" else 0.1)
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
