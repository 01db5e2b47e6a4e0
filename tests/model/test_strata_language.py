"""What a stratified declaration means, against the same model written out by hand."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import EPOCH, TIME, state
from stochepi.problem import make_problem

AGES = ["young", "adult", "65+"]
HOME = np.array([[3, 2, 0.5], [1, 4, 1], [0.3, 2, 2]])
SCHOOL = np.array([[9, 1, 0], [0.4, 0.3, 0], [0, 0, 0]])
AGE = {"labels": AGES, "sizes": [22, 59, 19]}
MIXED = AGE | {"mixing": {"home": HOME, "school": SCHOOL}, "scale": {"school": "1 - closed"}}
IFR, ESCAPE, BETA, AGEING = (
    np.array([0.001, 0.01, 0.2]),
    np.array([1, 0.3]),
    np.array([0.05, 0.08]),
    [0.02, 0.01, 0],
)


def sir(strata=None, **keys):
    declared = {
        "population": 1000,
        "until": 50,
        "infected": ["I"],
        "strata": strata or {"age": AGE},
        "parameters": {"beta": 0.5, "gamma": 0.2, "closed": 0, "ifr": {"by": "age", "values": IFR}},
        "initial": {"S": "rest", "I": 10, "R": 0},
        "transitions": {"infection": "S -> I : beta * S * contact(I)", "recovery": "I -> R : gamma * I"},
    }
    return se.Model(**declared).replace(**keys)


def rich():
    return se.Model(
        population=100_000,
        until=60,
        infected=["E", "I"],
        hosts=["S", "E", "I", "R"],
        strata={
            "age": MIXED | {"ageing": AGEING},
            "vaccine": {"labels": ["none", "dosed"]},
            "strain": {"labels": ["wild", "variant"], "compartments": ["E", "I"]},
        },
        parameters={
            "closed": "0.8 * step(20)",
            "beta": {"by": "strain", "values": BETA},
            "ifr": {"by": "age", "values": dict(zip(AGES, IFR, strict=True))},
            "escape": {"none": 1, "dosed": 0.3},
            "spread": {"by": ["vaccine", "age"], "values": [[0.5, 1, 1], [0.25, 0.5, 0.5]]},
            "survival": "1 - ifr",
        },
        initial={"S": "rest", "E": 0, "I[adult, wild]": 50, "I[young, variant]": 5, "R": 0, "D": 0},
        transitions={
            "infection": "S -> E : beta * escape * S * contact(spread * I)",
            "onset": "E -> I : E / 3",
            "recovery": "I -> R : survival * I / 5",
            "death": "I -> D : ifr * I / 5",
            "dose": "S[none] -> S[dosed] : 0.01 * S[none]",
            "birth": "-> S[young] : 0.001 * N",
        },
    )


def rich_by_hand(t, flat):
    s, r, d = flat[:18].reshape(3, 3, 2)
    e, i = flat[18:].reshape(2, 3, 2, 2)
    sizes = (s + r).sum(axis=1) + (e + i).sum(axis=(1, 2))
    met = np.einsum("va,avs->as", np.array([[0.5, 1, 1], [0.25, 0.5, 0.5]]), i) / sizes[:, None]
    infection = BETA * (ESCAPE * s)[..., None] * ((HOME + (1 - 0.8 * (t >= 20)) * SCHOOL) @ met)[:, None]
    ends = i.sum(axis=2) / 5
    ds = -infection.sum(axis=2) + np.outer(0.01 * s[:, 0], [-1, 1])
    ds[0, 0] += 0.001 * sizes.sum()
    changes = [ds, (1 - IFR[:, None]) * ends, IFR[:, None] * ends, infection - e / 3, e / 3 - i / 5]
    for change, people in zip(changes, (s, r, 0 * d, e, i), strict=True):
        older = (people.T * AGEING).T
        change += np.roll(older, 1, axis=0) - older
    return np.concatenate([change.ravel() for change in changes])


def test_three_strata_follow_the_equations_written_by_hand():
    s, i = np.outer([22_000 - 5, 59_000 - 50, 19_000], [1, 0]), np.zeros((3, 2, 2))
    i[1, 0, 0], i[0, 0, 1] = 50, 5
    flat = np.concatenate([s.ravel(), np.zeros(24), i.ravel()])
    for span in ((0, 20 - 1e-9), (20, 60)):
        flat = solve_ivp(rich_by_hand, span, flat, rtol=1e-10, atol=1e-10).y[:, -1]
    solved = se.solve(rich(), rtol=1e-9)
    assert solved["I"].dims == ("time", "age", "vaccine", "strain")
    found = np.concatenate([solved[name][-1].to_numpy().ravel() for name in "SRDEI"])
    np.testing.assert_allclose(found, flat, rtol=1e-6, atol=1e-6)


def test_a_model_survives_its_file_and_pickling():
    model = rich()
    assert se.Model(**tomllib.loads(model.to_toml())) == model == pickle.loads(pickle.dumps(model))
    assert model.compartments == ("S", "E", "I", "R", "D")


def values_of(model, names, counts, **request):
    """What is recorded when the compartments' cells hold these counts."""
    problem = make_problem(model, record=names, **request)
    bindings = problem.bindings() | {TIME: 0.0, EPOCH: 0.0} | {state(k): x for k, x in enumerate(counts)}
    return np.ravel([np.ravel(x) for x in Evaluator(problem.structure.observed)(bindings)])


S, I, R = np.array([[100.0, 400, 150], [10, 20, 5], [110, 170, 35]])
FORCE = 0.5 * (HOME + SCHOOL) @ (I / (S + I + R))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I / N", I.sum() / 1000),
        ("I[65+] + I[ age = young ]", 15),
        ("ifr * R / N + I", IFR @ R / 1000 + I.sum()),
        ("ifr * (R + I[65+]) / (S + R)", (IFR @ R + 0.2 * 5) / (S + R).sum()),
        ("ifr * ill", IFR @ I),
        ("total(ifr)", IFR.sum()),
        ("total(ifr * N[age]) + total(I[age])", IFR @ (S + I + R) + I.sum()),
        ("N[adult] + N0[young]", 590 + 220),
        ("I[age] / N[age]", I / (S + I + R)),
        ("ifr * R[age] / R", IFR * R / R.sum()),
        ("beta * contact(I)", FORCE),
        ("beta * S * contact(ill)", S @ FORCE),
        ("contact(I[65+])", (HOME + SCHOOL)[:, 2] * 5 / 190),
    ],
)
def test_outputs_sum_the_labels_that_they_do_not_name(formula, expected):
    model = sir({"age": MIXED}, outputs={"ill": "I", "x": formula})
    np.testing.assert_allclose(values_of(model, ["x"], [*S, *I, *R]), expected)


def rates_of(model, counts, **request):
    problem = make_problem(model, **request)
    bindings = problem.bindings() | {TIME: 0.0, EPOCH: 0.0} | {state(k): x for k, x in enumerate(counts)}
    rates = [float(np.ravel(x)[0]) for x in Evaluator(problem.structure.rates)(bindings)]
    return dict(zip(problem.structure.transitions, rates, strict=True))


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ("-> S : 100", [22, 59, 19]),
        ("-> S : 100 + 2 * R", [22, 59, 19] + 2 * R),
        ("-> S : ifr", IFR),
        ("-> S : 2 * (ifr + each)", 2 * (IFR + IFR * [220, 590, 190])),
        ("-> S[young] : total(ifr * N[age])", [IFR @ (S + I + R)]),
        ("-> S : ifr * N", IFR * [220, 590, 190]),
        ("S -> R : 13 * S / total(S)", S / 50),
        ("S -> R : ifr * (S > 0)", IFR),
        ("S -> I : S * I[age] / N[age]", S * I / (S + I + R)),
        ("S -> I : S * total(ifr * I) / N", S * (IFR @ I) / 1000),
        ("S -> I : S * ill / N", S * I.sum() / 1000),
        ("S -> I : force * S", S * FORCE),
        ("S[65+] -> R : ifr * S", [30]),
    ],
)
def test_rates_take_the_labels_in_hand(transition, expected):
    model = sir(
        {"age": MIXED},
        outputs={"ill": "I", "force": "beta * contact(I)"},
        parameters={"each": "ifr * N0"},
        transitions={"x": transition},
    )
    found = [rate for name, rate in rates_of(model, [*S, *I, *R]).items() if name.startswith("x")]
    np.testing.assert_allclose(found, expected)


def test_two_matrices_multiply():
    place = np.array([[0.9, 0.1], [0.3, 0.7]])
    model = sir(
        {"age": AGE | {"mixing": HOME}, "place": {"labels": ["a", "b"], "mixing": place, "sizes": [1, 1]}}
    )
    s, i, r = counts = np.arange(1.0, 19).reshape(3, 3, 2)
    expected = 0.5 * s * (HOME @ (i / (s + i + r)) @ place.T)
    np.testing.assert_allclose(list(rates_of(model, counts.ravel()).values())[:6], expected.ravel())


@pytest.mark.parametrize(
    ("parameters", "gamma"),
    [
        ({"gamma[65+]": 0.1}, [0.2, 0.2, 0.1]),
        ({"gamma[65+]": 0.1, "gamma": 0.3}, [0.3, 0.3, 0.1]),
        ({"gamma": {"adult": 0.1}}, [0.2, 0.1, 0.2]),
        ({"gamma": {"by": "age", "values": [1, 2, 3]}, "gamma[young]": 4}, [4, 2, 3]),
        ({"gamma": "2 * ifr", "ifr[adult]": 0.5}, [0.002, 1, 0.4]),
        ({"gamma": "2 * ifr", "gamma[young]": 7, "ifr": 0.5}, [7, 1, 1]),
    ],
)
def test_parameters_are_given_by_label(parameters, gamma):
    rates = list(rates_of(sir(), [*S, *I, *R], parameters=parameters).values())
    np.testing.assert_allclose(rates[3:], gamma * I)


def test_replace_changes_one_label():
    model = sir(parameters={"ifr[65+]": 0.5, "gamma[young]": 1})
    assert model.to_dict()["parameters"]["ifr"]["values"] == {"young": 0.001, "adult": 0.01, "65+": 0.5}
    assert model.to_dict()["parameters"]["gamma"]["values"] == {"young": 1, "adult": 0.2, "65+": 0.2}


@pytest.mark.parametrize(
    ("initial", "counts"),
    [
        ({}, [[218, 584, 188], [2, 6, 2], [0, 0, 0]]),
        ({"I[65+]": 5}, [[220, 590, 185], [0, 0, 5], [0, 0, 0]]),
        ({"I": {"young": 1, "65+": 2}}, [[219, 590, 188], [1, 0, 2], [0, 0, 0]]),
        ({"I": 100, "I[65+]": 5}, [[198, 531, 166], [22, 59, 24], [0, 0, 0]]),
        ({"I": 0, "R": "ifr * N0[age]"}, [[220, 584, 152], [0, 0, 0], [0, 6, 38]]),
        ({"I": 0, "R": "ifr * N0"}, [[220, 584, 152], [0, 0, 0], [0, 6, 38]]),
        ({"I": "1000 * ifr * (ifr < 0.1)"}, [[219, 580, 190], [1, 10, 0], [0, 0, 0]]),
    ],
)
def test_the_start_is_shared_by_size(initial, counts):
    problem = make_problem(sir(), initial=initial)
    np.testing.assert_array_equal(problem.whole_start.amounts.reshape(3, 3), counts)
    np.testing.assert_allclose(problem.ode_start.amounts.reshape(3, 3).sum(axis=0), [220, 590, 190])


def test_the_rest_have_the_first_label_of_a_stratum_without_sizes():
    model = sir({"age": AGE, "vaccine": {"labels": ["none", "dosed"]}}, initial={"S[65+, dosed]": 90, "I": 0})
    start = make_problem(model).whole_start.amounts.reshape(3, 3, 2)
    np.testing.assert_array_equal(start[0], [[220, 0], [590, 0], [100, 90]])


def test_events_set_each_label_and_test_the_sum():
    event = {"when": "I + R[65+] >= 10", "set": {"S": "0.5 * S", "gamma[young]": 0}}
    solved = se.solve(sir(parameters={"beta": 0}, events=[event | {"once": True}]))
    np.testing.assert_allclose(solved["S"][0], 0.5 * 9.9 * np.array([22, 59, 19]))
    np.testing.assert_allclose(solved["I"][10], [2.2, 5.9 * np.exp(-2), 1.9 * np.exp(-2)], rtol=1e-5)


STRAINS = {"age": AGE, "strain": {"labels": ["wild", "variant"], "compartments": ["I", "R"]}}


@pytest.mark.parametrize(
    ("strata", "keys", "message"),
    [
        (None, {"transitions": {"infection": "S -> I : beta * S * I / N"}}, "only within their own age"),
        (None, {"transitions": {"infection": "S -> I : S * I / N"}, "infected": []}, "only within"),
        (None, {"transitions": {"x": "S -> R : 100 * (S > 0)"}}, "repeated for each label of age"),
        (None, {"transitions": {"x": "I -> R : min(I, 20)"}}, "repeated for each label of age"),
        (None, {"events": [{"when": "t > 1", "set": {"I": "I + 5"}}]}, "repeated in I"),
        (None, {"events": [{"when": "ifr > 0.1"}]}, "ifr differs by age"),
        (None, {"events": [{"table": {"time": [1], "age": ["65+"]}, "move": "S -> I : 1"}]}, "column 'age'"),
        (None, {"outputs": {"x": "I[olde]"}}, "Unknown label 'olde'"),
        (None, {"outputs": {"x": "I[young, adult]"}}, "two labels of age"),
        (None, {"outputs": {"x": "gamma[young]"}}, "gamma is not divided by age"),
        (None, {"outputs": {"x": "R / (S + R) * ifr"}}, "ifr differs by age"),
        (None, {"parameters": {"ifr": {"by": "age", "values": [1, 2]}}}, "2 values for 3 labels"),
        (None, {"parameters": {"ifr": {"by": "aeg", "values": [1, 2]}}}, "Did you mean 'age'"),
        (None, {"initial": {"S[young]": "rest"}}, "fills every label"),
        ({"age": AGE | {"mixing": np.eye(2)}}, {}, "2 rows of 2 numbers.*3 labels"),
        ({"age": AGE | {"mixing": -HOME}}, {}, "must not be negative"),
        ({"age": AGE | {"mixing": HOME, "scale": {"scool": 1}}}, {}, "Unknown layer"),
        ({"age": AGE | {"ageing": [1, 1, 1]}}, {}, "no label after"),
        ({"age": AGE, "beta": {"labels": ["a"]}}, {}, "already declared"),
        (
            {"age": AGE, "risk": {"labels": ["young", "b"]}},
            {"outputs": {"x": "I[young]"}},
            "ambiguous.*age=young",
        ),
        (None, {"transitions": {"x": "I -> R : ifr * min(I, 20)"}}, "repeated for each label of age"),
        (None, {"transitions": {"x": "-> S[young] : 0.1 * (S + R)"}}, "S is ambiguous"),
        (None, {"events": [{"when": "t > 1", "move": "S[65+] -> R : 0.1 * S"}]}, "S is ambiguous"),
        (STRAINS, {"transitions": {"x": "R -> I : R * contact(I)"}}, "label of its own"),
        (STRAINS, {"transitions": {"infection": "S -> I : S * total(I) / N"}}, r"write I\[strain\]"),
        (STRAINS, {"outputs": {"x": "S[wild]"}}, "S is not divided by strain"),
        (STRAINS, {"transitions": {"x": "R[wild] -> I[variant] : R * contact(I)"}}, "I is ambiguous"),
        (STRAINS, {"events": [{"when": "t > 1", "move": "S -> I : 5"}]}, "Name the label"),
    ],
)
def test_slips_are_refused(strata, keys, message):
    with pytest.raises(se.StochepiError, match=message):
        sir(strata, **keys)


@pytest.mark.parametrize(
    ("model", "request_", "message"),
    [
        (sir, {"initial": {"I[65+]": 200}}, r"\[65\+\] add up to 200, but its size is 190"),
        (sir, {"parameters": {"ifr[old]": 1}}, "Unknown label"),
        (lambda: se.load("sir"), {"initial": {"I[old]": 1}}, "has no strata"),
        (lambda: sir({"age": MIXED}), {"parameters": {"closed": 2}}, "'school' must not be negative"),
        (
            lambda: sir({"age": MIXED}, transitions={"infection": "S -> I : S * total(I) / N"}),
            {},
            "No rate uses",
        ),
        (lambda: sir(STRAINS), {"parameters": {"beta[young]": 1, "beta[wild]": 2}}, "both give"),
    ],
)
def test_requests_are_checked(model, request_, message):
    with pytest.raises(se.StochepiError, match=message):
        se.solve(model(), **request_)


@pytest.mark.parametrize(
    "name", ["seir", "seitr", "oliveira-seeair-vital", "distancing-6", "sair-mitigation"]
)
def test_strata_without_mixing_leave_the_totals_alone(name):
    plain = se.load(name)
    divided = plain.replace(strata={"age": AGE | {"ageing": [0.01, 0.02]}, "sex": {"labels": ["f", "m"]}})
    expected, found = se.solve(plain, rtol=1e-9), se.solve(divided, rtol=1e-9)
    for each in plain.compartments:
        np.testing.assert_allclose(found[each].sum(["age", "sex"]), expected[each], rtol=1e-5, atol=1e-3)


def test_the_order_of_factors_does_not_matter_to_a_sum_over_labels():
    model = sir(
        {"age": AGE | {"compartments": ["S", "I", "R"]}},
        initial={"Sv": 0, "Iv": 0},
        hosts=["S", "I", "R"],
        transitions={"x": "Sv -> Iv : Sv * ifr * I / N"},
    )
    assert rates_of(model, [*S, *I, *R, 50, 0])["x"] == pytest.approx(50 * IFR @ I / 1000)


def test_a_move_of_a_share_by_label_is_of_each_label():
    events = [{"when": "t >= 0", "move": "S -> R : each"}]
    solved = se.solve(sir(parameters={"each": "ifr * N0"}, events=events))
    np.testing.assert_allclose(solved["R"][0], IFR * [220, 590, 190])


@pytest.mark.parametrize(
    "keys",
    [
        {"transitions": {"x": "-> I : few"}},
        {"events": [{"when": "t > 1", "move": "S -> I : few"}]},
        {"initial": {"I": "few"}},
    ],
)
def test_a_value_for_one_label_cannot_multiply_a_shared_amount(keys):
    with pytest.raises(se.StochepiError, match="whole of its own value"):
        se.solve(sir(parameters={"few": 9}, **keys), parameters={"few[65+]": 0})


def test_a_rate_by_strain_leaves_imports_shared():
    model = sir(STRAINS, transitions={"infection": "S -> I : beta * S * (contact(I) + 1e-3)"})
    np.testing.assert_allclose(se.solve(model, parameters={"beta[variant]": 0.5})["I"], se.solve(model)["I"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transitions": {"y": "R -> S : R * exp(-I / 100)"}}, "I counts only those with the age label"),
        ({"transitions": {"y": "-> S : S * (1 - (S + R) / 9000)"}}, "counts only those with the age label"),
        ({"parameters": {"few[65+]": 0}}, "no longer shared"),
    ],
)
def test_doubtful_meanings_get_a_warning(keys, message):
    model = sir(parameters={"few": 9}, transitions={"x": "-> I : few"})
    with pytest.warns(se.StochepiWarning, match=message):
        model.replace(**keys)


def test_labels_cannot_move_from_under_their_sizes():
    with pytest.raises(se.StochepiError, match="has moved.*sizes"):
        sir().replace(strata={"age": {"labels": AGES[::-1]}})
    banded = sir({"age": AGE, "band": {"labels": ["0-17", "18+"], "sizes": [1, 4]}})
    with pytest.raises(se.StochepiError, match="other ages than those of sizes"):
        banded.replace(strata={"band": {"labels": ["0-49", "50+"]}})


def test_a_share_of_one_label_is_totalled_over_nodes_by_its_own_people():
    towns = se.Metapopulation.from_matrix(
        np.eye(2), [1000, 1000], label_sizes={"young": [1, 8], "adult": [1, 1], "65+": [8, 1]}
    )
    parameters = {"beta": {"by": "node", "values": {"0": 1.0}, "others": 0.1}}
    solved = se.solve(sir(outputs={"x": "R[65+] / N[65+]"}), population=towns, parameters=parameters)
    assert solved["R"][-1, 0].sum() > 900 > 100 > solved["R"][-1, 1].sum()
    assert solved.at(20, "x") == pytest.approx(float(solved.total("R[65+]")[20]) / 900)


def test_an_empty_label_gets_a_warning_where_it_is_the_divisor():
    model = sir({"age": MIXED | {"sizes": [1, 1, 0], "ageing": [0.1, 0.1]}}, incidence="density")
    with pytest.warns(se.StochepiWarning, match=r"which is 0 for 65\+"):
        se.solve(model)
