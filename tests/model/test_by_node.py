"""Tables, expressions and draws by node, against scipy and the master equation."""

import numpy as np
import pandas as pd
import pytest
from laws import P_FLOOR, p_value
from scipy import stats
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.meanfield.integrator import make_field
from stochepi.problem import make_problem

MODEL = se.Model(
    initial={"S": "rest", "I": 1, "R": 0},
    until=6,
    infected=["I"],
    parameters={"beta": 1.5, "gamma": 0.4, "shedding": "1 - 0.5 * step(4)", "own": 1},
    transitions={
        "infection": "S -> I : beta * S * contact(shedding * own * I + 0.1 * R)",
        "recovery": "I -> R : gamma * I",
        "death": "I -> : 0.1 * I",
    },
)
LINKS = np.array([[0, 1, 0.5, 0, 1], [2, 0, 0, 1, 0], [0, 1, 0, 0, 0], [1, 0, 1, 0, 1], [0, 0, 0, 2, 0]])
SIZES = np.array([100.0, 200, 50, 80, 120])
SHEDDING = {
    "a": se.Table([1, 3], [2, 0.5], interpolate=True),
    "b": se.Table([2, 2.5, 5], [0.2, 3, 1]),
    "c": "1 + sin(2 * t)",
    "d": "1 + sin(3 * t)",
}


def shedding(t):
    held = 0.2 if t < 2.5 else 3 if t < 5 else 1
    return np.array(
        [np.interp(t, [1, 3], [2, 0.5]), held, 1 + np.sin(2 * t), 1 + np.sin(3 * t), 1 - 0.5 * (t >= 4)]
    )


def places(coupling):
    matrix = 10 * LINKS if coupling == "commuting" else 0.1 * LINKS + np.eye(5) * (coupling == "contact")
    return se.Metapopulation.from_matrix(matrix, SIZES, list("abcde"), coupling)


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_inside_contact_a_value_belongs_to_the_person_met(coupling):
    visits = 10 * LINKS / SIZES[:, None] / 3
    visits += np.diag(1 - visits.sum(axis=1))
    travel = 0.1 * (LINKS - np.diag(LINKS.sum(axis=1))) * (coupling == "migration")

    def slope(t, x):
        s, i, r = x = x.reshape(3, 5)
        met, n = shedding(t) * i + 0.1 * r, s + i + r
        contact = {
            "contact": (np.eye(5) + 0.1 * LINKS) @ (met / n),
            "commuting": visits @ (met @ visits / (n @ visits)),
            "migration": met / n,
        }[coupling]
        new = np.array([1.5, 1.5, 0.7, 1.5, 1.5 * (t >= 1)]) * s * contact
        return (np.array([-new, new - 0.5 * i, 0.4 * i]) + x @ travel).ravel()

    start = np.concatenate([SIZES - 1, np.ones(5), np.zeros(5)])
    expected = solve_ivp(slope, (0, 6), start, rtol=1e-10, atol=1e-10).y[10:, -1]
    request = {"population": places(coupling), "parameters": {"shedding": SHEDDING}}
    request["parameters"]["beta"] = {"c": 0.7, "e": "1.5 * step(1)"}
    np.testing.assert_allclose(se.solve(MODEL, **request)["R"][-1], expected, rtol=1e-5)

    field = make_field(make_problem(MODEL, **request)).during(2.7)
    x = start + 5
    differences = [
        (field.derivative(2.7, x + h) - field.derivative(2.7, x - h)) / 2e-4 for h in 1e-4 * np.eye(15)
    ]
    np.testing.assert_allclose(field.jacobian(2.7, x).dense(), np.transpose(differences), atol=1e-7)


@pytest.mark.parametrize(
    ("coupling", "methods"),
    [
        ("contact", ["gillespie"]),
        pytest.param("commuting", ["gillespie", "mesa", "tau-leap"], marks=pytest.mark.long),
    ],
)
def test_runs_with_multipliers_by_node_follow_the_master_equation(coupling, methods):
    pair = se.Metapopulation.from_matrix([[0.3, 2], [1, 0.3]], [3, 2], ["a", "c"], coupling)
    model = MODEL.replace(events=[{"when": "I >= 2", "scope": "node", "set": {"own": 0.2}, "once": True}])
    request = {"population": pair, "parameters": {"shedding": {k: SHEDDING[k] for k in "ac"}}, "times": [2]}
    exact = se.master_equation(model, **request)
    for method in methods:
        runs = se.simulate(model, runs=500 if method == "mesa" else 5000, seed=1, method=method, **request)
        for node in "ac":
            law = exact.distribution("S").sel(time=2, node=node)
            assert p_value(runs["S"].sel(time=2, node=node).values, law.values, law["value"].values) > P_FLOOR


@pytest.mark.parametrize("options", [{}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 0.02}])
@pytest.mark.usefixtures("each_exact_engine_for_nodes")
def test_large_runs_with_multipliers_by_node_follow_the_ode(options):
    large = se.Metapopulation.from_matrix(1e4 * LINKS, 1000 * SIZES, list("abcde"), "commuting")
    request = {"population": large, "parameters": {"shedding": SHEDDING}, "initial": {"I": 2000}}
    runs = se.simulate(MODEL, runs=8, seed=1, **request, **options)
    np.testing.assert_allclose(runs["R"].mean("run")[-1], se.solve(MODEL, **request)["R"][-1], rtol=0.01)


def test_expressions_that_differ_in_numbers_are_one_tree():
    def size(nodes):
        population = se.Metapopulation.from_matrix(np.eye(nodes), 100)
        beta = {
            k: f"{1 + k} * step({k + 1}) + 0.5" if k % 2 else se.Table([k, k + 2], [1, k])
            for k in range(nodes)
        }
        return len(make_problem(MODEL, population=population, parameters={"beta": beta}).structure.switches)

    assert size(200) == size(6)


def test_a_frame_gives_a_table_for_each_node_and_a_result_keeps_it(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 0.0], "b": [0.0, 2.0]}, pd.to_datetime(["2020-01-01", "2020-01-03"]))
    model = MODEL.replace(outputs={"rate": "beta"})
    ode = se.solve(model, population=places("contact"), parameters={"beta": frame}, start="2020-01-01")
    assert ode["rate"].sel(time=[1, 2]).values[:, :3].tolist() == [[1, 0, 1.5], [0, 2, 1.5]]
    ode.save(tmp_path / "ode.nc")
    assert se.solve(**se.open(tmp_path / "ode.nc").inputs).data.identical(ode.data)


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "mesa"])
def test_a_negative_multiplier_is_refused(method):
    with pytest.raises(se.StochepiError, match="I is multiplied by -1 at t = 0 in node 'b'"):
        se.simulate(MODEL, population=places("commuting"), parameters={"shedding": {"b": -1}}, method=method)


DRAWN = {"initial": {"I": stats.poisson(6), "R": stats.uniform(0, 10)}, "population": 40, "seed": 1}


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "mesa"])
def test_an_initial_count_may_be_a_distribution(method):
    runs = se.simulate(MODEL, runs=500, until=0, method=method, **DRAWN)
    first = runs.data.isel(time=0)
    assert p_value(first["I"].values, stats.poisson.pmf(range(40), 6)) > P_FLOOR
    assert p_value(first["R"].values, [0.05, *[0.1] * 9, 0.05]) > P_FLOOR
    assert (first["S"] + runs["initial_I"] + runs["initial_R"] == 40).all()


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}])
def test_the_ode_takes_draws_in_a_sweep_and_refuses_them_in_solve(options):
    sweep = se.sweep(MODEL, {"gamma": [0.4]}, method="ode", runs=3, **DRAWN, **options)
    start = {name: float(sweep[f"initial_{name}"][2]) for name in "IR"}
    np.testing.assert_allclose(
        sweep["I"][0, 2], se.solve(MODEL, population=40, initial=start)["I"], rtol=1e-5
    )
    with pytest.raises(se.StochepiError, match=r"initial.I: A distribution .* simulate\(\) or sweep\(\)"):
        se.solve(MODEL, population=40, initial=DRAWN["initial"])
    with pytest.raises(se.StochepiError, match="I is both swept and drawn"):
        se.sweep(MODEL, {"I": [1, 2]}, **DRAWN)


def test_draws_by_node_are_kept_and_repeated(tmp_path):
    runs = se.simulate(
        MODEL.replace(outputs={"rate": "beta"}),
        population=places("contact"),
        parameters={"beta": {"a": stats.uniform(1, 1), "b": np.arange(6.0)}},
        initial={"I": {"c": stats.randint(1, 9), "d": 2}},
        seed=1,
    )
    first = runs.data.isel(time=0)
    assert np.array_equal(first["rate"][:, :3].T, [runs["beta@a"], range(6), [1.5] * 6])
    assert np.array_equal(first["I"].T, [[0] * 6, [0] * 6, runs["initial_I@c"], [2] * 6, [0] * 6])
    runs.save(tmp_path / "runs.nc")
    assert se.simulate(**se.open(tmp_path / "runs.nc").inputs).data.equals(runs.data)
