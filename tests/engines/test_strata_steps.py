"""Steps with strata on coupled nodes, against the formula for contact() written out in numpy."""

import numpy as np
import pandas as pd
import pytest
from laws import mean_agrees

import stochepi as se

AGES = ["young", "adult", "old"]
HOME = np.array([[1, 2, 0.3], [0.6, 1.2, 0.2], [0.3, 0.7, 1.1]])
SCHOOL = np.array([[6, 1, 0], [0.4, 0.3, 0], [0, 0, 0]])
WORK = np.array([[0, 0.1, 0], [0.1, 5, 0.4], [0, 0.9, 0.2]])
AWAY, SHEDDING = 0.4, np.array([0.5, 1, 0.8])


def model_with(has_deaths, **more):
    """School follows a season, and work is cut by an event in two nodes. Those dosed shed a third."""
    age = {
        "labels": AGES,
        "sizes": [2, 5, 3],
        "mixing": {"home": HOME, "school": SCHOOL, "work": WORK},
        "scale": {"school": "1 + cos(t) / 2", "work": "open"},
    }
    return se.Model(
        initial={"S": "rest", "I": 0, "R": 0},
        strata={"age": age, "vaccine": {"labels": ["none", "dosed"], "sizes": [3, 1]}},
        parameters={
            "open": 1,
            "shedding": {"by": "age", "values": SHEDDING.tolist()},
            "leak": {"by": "vaccine", "values": [1, "1 / (3 + t)"]},
        },
        transitions={
            "infection": "S -> I : 0.2 * S * contact(shedding * leak * I)",
            "end": f"I -> {'' if has_deaths else 'R'} : 0.5 * I",
        },
        outputs={"ill": "contact(shedding * leak * I)", "well": "contact(S)"},
        events=[{"when": "t >= 1", "set": {"open": 0.25}, "nodes": [0, 2]}],
        **more,
    )


def network(coupling, nodes, density, scale):
    """Node 1 is empty, and node 2 has no young."""
    random = np.random.default_rng(nodes)
    sizes = 4 * random.integers(200, 900, (nodes, 3))
    weights = random.random((nodes, nodes)) * (random.random((nodes, nodes)) < density)
    weights *= 40 if coupling == "commuting" else 0.1
    np.fill_diagonal(weights, coupling == "contact")
    sizes[1] = weights[1] = sizes[2, 0] = 0
    more = {"away": AWAY} if coupling == "commuting" else {}
    table = pd.DataFrame(sizes, columns=AGES)
    return (
        se.Metapopulation.from_matrix(weights, table, coupling=coupling, scale=scale, **more),
        weights,
        sizes,
    )


def contacts(coupling, weights, sizes, scale, counts, present, t):
    """Over (node, age)."""
    if coupling == "contact":
        own = np.diag(weights.diagonal())
        raw = (own + scale * (weights - own)) @ (counts / np.maximum(present, 1))
    else:
        shares = scale * AWAY * weights / np.maximum(sizes.sum(axis=1), 1)[:, None]
        shares += np.diag(1 - shares.sum(axis=1))
        raw = shares @ (shares.T @ counts / np.maximum(shares.T @ present, 1e-300))
    working = np.where(np.isin(np.arange(len(sizes)), [0, 2]) & (t >= 1), 0.25, 1)[:, None]
    return raw @ (HOME + (1 + np.cos(t) / 2) * SCHOOL).T + working * (raw @ WORK.T)


@pytest.mark.parametrize(
    ("coupling", "has_deaths", "incidence", "scale"),
    [
        ("commuting", False, "frequency", 0.7),
        ("commuting", True, "frequency", "0.2 + t / 4"),
        pytest.param("commuting", False, "frequency", "0.2 + t / 4", marks=pytest.mark.long),
        pytest.param("contact", True, "density", 0.7, marks=pytest.mark.long),
    ],
)
def test_contacts_and_hazards_on_dense_and_sparse_networks(coupling, has_deaths, incidence, scale):
    model = model_with(has_deaths, incidence=incidence)
    for nodes, density in ((5, 1), (43, 0.9), (43, 0.08)):
        population, weights, sizes = network(coupling, nodes, density, scale)
        request = {"population": population, "initial": {"I": {0: 900, 3: 200}}, "times": [0, 1, 2]}
        result = se.simulate(model, **request, runs=40, seed=1, method="chain-binomial")
        s, i, r, ill, well = (result[name].to_numpy() for name in ("S", "I", "R", "ill", "well"))
        for run, t in np.ndindex(40, 3):
            given = coupling, weights, sizes, 0.2 + t / 4 if isinstance(scale, str) else scale
            present = sizes if incidence == "density" else (s + i + r)[run, t].sum(axis=-1)
            for found, counted in (
                (ill, SHEDDING * (i[run, t] @ [1, 1 / (3 + t)])),
                (well, s[run, t].sum(-1)),
            ):
                truth = contacts(*given, counted, present, t)
                np.testing.assert_allclose(found[run, t].reshape(nodes, 3), truth, rtol=1e-12, atol=0)
        # The steps use the same contacts as the outputs.
        chances = -np.expm1(-0.2 * ill[:, :2].reshape(40, 2, nodes, 3, 1))
        surprise = -np.diff(s, axis=1) - s[:, :2] * chances
        assert all(mean_agrees(surprise[:, :, :, age].sum(axis=(2, 3)).ravel(), 0) for age in range(3))
        alone = se.simulate(model, **request, runs=2, seed=1, method="chain-binomial")
        assert (alone["S"].to_numpy() == s[:2]).all()


def test_a_negative_layer_scale_is_reported():
    population = network("commuting", 5, 1, 0.7)[0]
    request = {"population": population, "initial": {"I": {0: 900}}, "until": 3, "method": "chain-binomial"}
    model = model_with(False).replace(events=[{"when": "t >= 1", "set": {"open": -0.25}, "nodes": [0, 2]}])
    with pytest.raises(se.StochepiError, match=r"layer.* is -0.25 at t = 1 in node 0"):
        se.simulate(model, **request)


def many_ages(scale, **more):
    """Enough for their mixing to be a product, with a label that is empty and one that meets nobody."""
    home, school = np.random.default_rng(3).random((2, 19, 19)) * (np.arange(19) != 4)[:, None]
    sizes = np.arange(19) != 7
    age = {
        "labels": range(19),
        "sizes": sizes * 1,
        "mixing": {"home": home, "school": school},
        "scale": {"school": scale},
    }
    model = se.Model(
        initial={"S": "rest", "I": 0},
        strata={"age": age},
        population=9e14,
        parameters={"open": 1},
        transitions=["S -> I : 0.05 * S * contact(I)"],
        **more,
    )
    return model, home, school


def test_many_ages_in_one_population_step_by_their_matrices():
    model, home, school = many_ages("1 + cos(t) / 2")
    result = se.simulate(model, initial={"I[2]": 2.5e13}, until=3, seed=1, method="chain-binomial")
    well, ill = (result[name].to_numpy()[0] for name in "SI")
    for t in range(3):
        force = 0.05 * (home + (1 + np.cos(t) / 2) * school) @ (ill[t] / 5e13)
        np.testing.assert_allclose(well[t] - well[t + 1], -well[t] * np.expm1(-force), rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "scale", "moment"),
    [
        ("chain-binomial", "open", "-0.01 at t = 2"),
        ("chain-binomial", "1.01 - t / 2", "at t = 3"),
        pytest.param("tau-leap", "0.99 + cos(t)", r"at t = 3\.00", marks=pytest.mark.long),
        pytest.param("gillespie", "open", "-0.01 at t = 2", marks=pytest.mark.long),
    ],
)
def test_a_layer_scale_that_turns_negative_is_reported_on_one_population(method, scale, moment):
    # The other layer keeps every rate above 0.
    model = many_ages(scale, events=[{"when": "t >= 2", "set": {"open": -0.01}}])[0]
    with pytest.raises(se.StochepiError, match=f"mixing layer is .*{moment}"):
        se.simulate(model, population=1800, initial={"I[2]": 50}, until=4, seed=1, method=method)


def test_the_labels_of_a_transition_share_their_noise():
    sigma, chance = 0.5, 1e-3
    model = se.Model(
        initial={"A": "rest", "B": 0},
        strata={"age": {"labels": AGES, "sizes": [1, 1, 1]}},
        transitions={"on": f"A -> B : {chance} * A", "off": f"A -> : {chance} * A"},
        noise={"on": sigma, "off[young]": sigma / 2, "off[old]": sigma},
    )
    towns = se.Metapopulation.from_matrix(np.zeros((2, 2)), [3e11, 3e11], coupling="migration")
    result = se.simulate(
        model, population=towns, until=1, runs=4000, seed=1, method="chain-binomial", record=["on", "off"]
    )
    on, off = (result[name].to_numpy()[:, 1] / 1e11 / chance for name in ("on", "off"))
    np.testing.assert_allclose(on, on[..., :1].repeat(3, axis=-1), rtol=0.02, atol=1e-3)
    np.testing.assert_allclose(on.std(axis=0), sigma, rtol=0.06)
    np.testing.assert_allclose(off.std(axis=0), [[sigma / 2, 0, sigma]] * 2, rtol=0.06, atol=2e-3)
    apart = np.corrcoef([on[:, 0, 0], on[:, 1, 0], off[:, 0, 0], off[:, 0, 2]])
    np.testing.assert_allclose(apart, np.eye(4), atol=4.5 / np.sqrt(4000))
