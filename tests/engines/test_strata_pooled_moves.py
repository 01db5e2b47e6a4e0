"""A move of a number of people from, or to, several labels."""

import numpy as np
import pytest
from laws import P_FLOOR, p_value
from scipy import stats

import stochepi as se

SIZES = [5, 0, 12, 3]


def moving(move, sizes=SIZES, **keys):
    return se.Model(
        population=sum(sizes),
        until=2,
        strata={"age": {"labels": ["a", "b", "c", "d"], "sizes": sizes}},
        initial={"S": "rest", "V": 0},
        transitions={"nothing": "V -> S : 0 * V * contact(V) + 1e-300 * V * contact(S)"},
        events=[{"when": "t >= 1", "move": move}],
        **keys,
    )


def last(model, **options):
    return se.simulate(model, seed=1, workers=1, **options)["V"].to_numpy()[:, -1]


def people():
    ages = np.repeat(["a", "b", "c", "d"], SIZES)
    return se.ContactNetwork.from_matrix(np.ones((20, 20)), attributes={"age": ages})


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 20_000},
        {"runs": 20_000, "population": people()},
        {"runs": 500, "method": "mesa"},
        pytest.param({"runs": 20_000, "method": "tau-leap"}, marks=pytest.mark.long),
        pytest.param({"runs": 20_000, "method": "chain-binomial", "step": 1}, marks=pytest.mark.long),
    ],
)
def test_people_are_drawn_from_all_labels_without_replacement(options):
    moved = last(moving("S -> V : 8"), **options)
    assert (moved.sum(axis=1) == 8).all()
    cells = [(a, d) for a in range(6) for d in range(4)]
    law = [stats.multivariate_hypergeom.pmf([a, 8 - a - d, d], [5, 12, 3], 8) for a, d in cells]
    assert p_value(4 * moved[:, 0] + moved[:, 3], law) > P_FLOOR


def test_millions_are_drawn_with_the_variance_of_a_draw_without_replacement():
    moved = last(moving("S -> V : 1500000", [10**6, 0, 999_990, 10]), runs=20_000)
    assert (moved.sum(axis=1) == 1_500_000).all()
    assert p_value(moved[:, 3], stats.hypergeom.pmf(range(11), 2e6, 10, 1.5e6)) > P_FLOOR
    support = np.arange(747_000, 753_001)
    assert p_value(moved[:, 0], stats.hypergeom.pmf(support, 2e6, 1e6, 1.5e6), support) > P_FLOOR


@pytest.mark.parametrize("options", [{"runs": 20_000}, {"runs": 400, "method": "mesa"}])
def test_arrivals_are_shared_by_sizes_and_too_many_moves_everyone(options):
    moved = last(moving(["-> V : 6.25"]), **options)
    assert p_value(moved.sum(axis=1), [0.75, 0.25], [6, 7]) > P_FLOOR
    law = 0.75 * stats.binom.pmf(range(8), 6, 0.15) + 0.25 * stats.binom.pmf(range(8), 7, 0.15)
    assert p_value(moved[:, 3], law) > P_FLOOR
    assert not moved[:, 1].any()
    assert (last(moving("S -> V : 21"), **options | {"runs": 3}) == SIZES).all()


@pytest.mark.parametrize("population", [None, people()])
@pytest.mark.parametrize(("number", "share"), [(8, 0.4), (50, 1)])
def test_the_ode_moves_in_proportion(population, number, share):
    solved = se.solve(moving(f"S -> V : {number}"), population=population)
    np.testing.assert_allclose(solved["V"].to_numpy()[-1], share * np.array(SIZES))


@pytest.mark.parametrize(
    ("move", "law"),
    [
        (
            "S -> V : 8.5",
            lambda k: (stats.hypergeom.pmf(k, 20, 12, 8) + stats.hypergeom.pmf(k, 20, 12, 9)) / 2,
        ),
        ("-> V : 6", lambda k: stats.binom.pmf(k, 6, 0.6)),
    ],
)
def test_the_master_equation_lists_every_outcome(move, law):
    found = se.master_equation(moving(move), record=["V[c]"]).distribution("V[c]").isel(time=-1)
    np.testing.assert_allclose(found, law(found["value"].to_numpy()), atol=1e-12)
    assert float(found.sum()) == pytest.approx(1)


def test_the_linear_noise_has_the_variance_of_the_draws():
    # The first move leaves the pool uncertain, and the second draws from what is left.
    model = moving(["S[a] -> V[a] : chance(0.5)", "S -> V : 800", "-> V : 300"], [500, 0, 1200, 300])
    model = model.replace(outputs={"a": "V[a]", "c": "V[c]"})
    rng = np.random.default_rng(1)
    first = rng.binomial(500, 0.5, 200_000)
    a = rng.hypergeometric(500 - first, 1500, 800)
    c = rng.hypergeometric(1200, 300, 800 - a)
    expected = [
        (first + a + rng.binomial(300, 0.25, len(a))).std(),
        (c + rng.binomial(300, 0.6, len(a))).std(),
    ]
    found = se.analyze(model).linear_noise()["V"].isel(time=-1).sel(age=["a", "c"])
    np.testing.assert_allclose(found, expected, rtol=0.01)
