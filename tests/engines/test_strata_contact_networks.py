"""People with labels on a contact network, in the compiled engine, Mesa, the ODE and the master equation."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from laws import P_FLOOR, SIGMAS, gaps, p_value
from scipy import integrate, sparse, stats

import stochepi as se

LINKS = np.array([[0, 1, 2, 0], [1, 0, 0.5, 1], [0.3, 1, 0, 1], [0, 2, 1, 0]])
AGES = ["young", "old", "old", "young"]
AGE = {"labels": ["young", "old"]}
METHODS = [{"runs": 20_000}, {"runs": 500, "method": "mesa"}]


def four(**attributes):
    return se.ContactNetwork.from_matrix(LINKS, normalize=False, attributes=attributes)


def sir(strata, force="contact(I)", **keys):
    model = se.Model(
        until=2,
        strata=strata,
        infected=["I"],
        initial={"S": "rest", "I": 1, "R": 0},
        transitions={"infection": f"S -> I : S * {force}", "recovery": "I -> R : I"},
        parameters=keys.pop("parameters", {}),
    )
    return model.replace(**keys)


def simulate(model, population, **options):
    return se.simulate(model, population=population, seed=1, workers=1, **options)


def awkward(force):
    """Parameters by person on both sides of a link, a season, and a flat flow that changes a label."""
    return sir(
        {"age": AGE, "vaccine": {"labels": ["none", "dosed"]}},
        f"open * escape * (1 + 0.8 * sin(3 * t)) * {force}",
        parameters={
            "open": {"by": "age", "values": [0.4, 1.1]},
            "shed": {"by": "age", "values": [1.5, 0.5]},
            "escape": {"by": "vaccine", "values": [1, 0.3]},
        },
        transitions={"dose": "S[none] -> S[dosed] : 0.7 * S[none] / max(total(S[none]), 1)"},
    )


def exact_chances(force):
    """Over (person, compartment, vaccine) at t = 2, from the forward equations of all four together."""
    states = list(itertools.product(itertools.product("SIR", (0, 1)), repeat=4))
    index, steady, seasonal = {x: k for k, x in enumerate(states)}, [], []
    for state, person in itertools.product(states, range(4)):
        (own, dosed), is_old = state[person], AGES[person] == "old"
        met = sum(
            w * (0.5 if age == "old" else 1.5)
            for w, age, x in zip(LINKS[person], AGES, state, strict=True)
            if x[0] == "I"
        )
        moves = [(steady, ("R", dosed), 1.0)] if own == "I" else []
        if own == "S":
            cases = sum(x[0] == "I" for x in state)
            moves += [
                (seasonal, ("I", dosed), (1.1 if is_old else 0.4) * (0.3 if dosed else 1) * force(met, cases))
            ]
            moves += [] if dosed else [(steady, ("S", 1), 0.7 / state.count(("S", 0)))]
        for entries, after, rate in moves:
            target = index[(*state[:person], after, *state[person + 1 :])]
            entries += [(rate, target, index[state]), (-rate, index[state], index[state])]
    a, b = (
        sparse.csr_array((x[0], x[1:].astype(int)), (len(states),) * 2)
        for x in map(np.transpose, (steady, seasonal))
    )
    start = np.zeros(len(states))
    start[index[("I", 0), ("S", 0), ("S", 0), ("S", 0)]] = 1
    end = integrate.solve_ivp(
        lambda t, p: a @ p + (1 + 0.8 * np.sin(3 * t)) * (b @ p), (0, 2), start, rtol=1e-9, atol=1e-12
    )
    joint = end.y[:, -1].reshape((6,) * 4)
    return np.array([joint.sum(axis=tuple({0, 1, 2, 3} - {k})).reshape(3, 2) for k in range(4)])


FORCES = {
    "contact(shed * I)": lambda met, cases: met,
    "contact(shed * I) / (1 + total(I))": lambda met, cases: met / (1 + cases),
    "contact(shed * I)^2": lambda met, cases: met**2,
}


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize(
    "force", [x if k == 0 else pytest.param(x, marks=pytest.mark.long) for k, x in enumerate(FORCES)]
)
def test_runs_follow_the_forward_equations_of_each_person(force, options):
    chances = exact_chances(FORCES[force])
    expected = np.stack([chances[[0, 3]].sum(axis=0), chances[[1, 2]].sum(axis=0)], axis=1)
    runs = simulate(awkward(force), four(age=AGES), initial={"I": [0]}, **options)
    found = np.stack([runs[name].to_numpy()[:, -1] for name in "SIR"], axis=1)
    assert (found.sum(axis=(1, 3)) == 2).all()
    # Each count is of two people, so its variance is at most twice its mean.
    spread = np.minimum(np.sqrt(2 * expected), found.std(axis=0) + 0.05)
    assert (np.abs(found.mean(axis=0) - expected) <= SIGMAS * spread / np.sqrt(len(found)) + 1e-9).all()


def test_the_ode_follows_each_persons_own_parameters():
    is_old = np.array(AGES) == "old"

    def change(t, y):
        s, i = y.reshape(2, 4)
        new = s * np.where(is_old, 1.1, 0.4) * (LINKS @ (np.where(is_old, 0.5, 1.5) * i))
        return np.append(-new, new - i)

    seeds = is_old / 2
    expected = integrate.solve_ivp(change, (0, 2), np.append(1 - seeds, seeds), rtol=1e-10, atol=1e-12).y[
        4:, -1
    ]
    parameters = {"open": {"by": "age", "values": [0.4, 1.1]}, "shed": {"by": "age", "values": [1.5, 0.5]}}
    model = sir({"age": AGE}, "open * contact(shed * I)", parameters=parameters)
    found = se.solve(model, population=four(age=AGES), initial={"I[old]": 1})["I"].to_numpy()[-1]
    np.testing.assert_allclose(found, [expected[~is_old].sum(), expected[is_old].sum()], rtol=1e-5)


@pytest.mark.parametrize("attributes", [{}, {"age": ["old"] * 3 + ["young"] * 27}])
def test_with_equal_parameters_totals_are_those_of_the_plain_model(attributes):
    # The old are the hubs, so a first case that favoured either label would show.
    people = se.ContactNetwork.from_matrix(
        nx.to_numpy_array(nx.barabasi_albert_graph(30, 2, seed=1)), attributes=attributes
    )
    plain = sir(None, "3 * contact(I)")
    labelled = plain.replace(strata={"age": AGE | {"sizes": [2, 1]}})
    a, b = (simulate(x, people, runs=20_000).total("R").to_numpy() for x in (plain, labelled))
    assert not gaps(a, b).any()
    np.testing.assert_allclose(
        *(se.solve(x, population=people).total("R") for x in (plain, labelled)), rtol=1e-5
    )


def ten(**attributes):
    return se.ContactNetwork.from_matrix(
        np.ones((10, 10)), attributes={"age": ["old"] * 4 + ["young"] * 6} | attributes
    )


@pytest.mark.parametrize("options", METHODS)
def test_the_start_fills_sizes_and_draws_unlabelled_counts_from_everyone(options):
    model = sir(
        {"age": AGE, "risk": {"labels": ["low", "high"], "sizes": [7, 3]}}, outputs={"olds": "N0[old]"}
    )
    runs = simulate(model, ten(), initial={"I": 3, "R[old]": 1, "R[high]": [9]}, times=[0], **options)
    s, i, r = (runs[name].to_numpy()[:, 0] for name in "SIR")
    assert ((s + i + r).sum(axis=2) == [6, 4]).all()
    assert ((s + i + r).sum(axis=1) == [7, 3]).all()
    assert (r[:, 0] == [0, 1]).all()
    assert (r[:, 1].sum(axis=1) == 1).all()
    assert p_value(i[:, 1].sum(axis=1), stats.hypergeom.pmf(range(4), 8, 3, 3)) > P_FLOOR
    assert p_value(i[:, :, 1].sum(axis=1), stats.hypergeom.pmf(range(4), 9, 2, 3)) > P_FLOOR
    np.testing.assert_allclose(runs["olds"], 4)


def test_the_master_equation_averages_over_labels_and_seeds():
    model = sir(
        {"age": AGE, "risk": {"labels": ["low", "high"], "sizes": [3, 1]}},
        "k * contact(I)",
        parameters={"k": {"by": "risk", "values": [0.2, 3]}},
    )
    request = {"record": ["R[old]", "R[high]"], "times": [1]}
    found = se.master_equation(model, population=four(age=AGES), initial={"I[old]": 1}, **request)
    each = [
        se.master_equation(
            model,
            population=four(age=AGES, risk=np.where(np.arange(4) == high, "high", "low")),
            initial={"I": [seed]},
            **request,
        )
        for seed in (1, 2)
        for high in range(4)
    ]
    for name in request["record"]:
        np.testing.assert_allclose(found.mean(name), np.mean([x.mean(name) for x in each]), rtol=1e-8)


def test_run_k_depends_only_on_the_seed_and_k():
    model = sir({"age": AGE, "risk": {"labels": ["low", "high"], "sizes": [1, 1]}})
    seeds = np.arange(40) % 4
    few, many = (
        se.simulate(
            model.replace(parameters={"n": 1}, initial={"I": "n"}),
            population=ten(),
            parameters={"n": seeds[:runs]},
            runs=runs,
            seed=3,
            workers=workers,
        )
        for runs, workers in ((7, 1), (40, 2))
    )
    np.testing.assert_array_equal(few["R"], many["R"][:7])
    np.testing.assert_array_equal(many.total("I")[:, 0], seeds)


EVENTS = [
    {"when": "t >= 0.5", "set": {"S": "S - floor(S / 2)", "R": "R + floor(S / 2)"}},
    {"when": "t >= 1", "set": {"R[none]": "0 * R", "R[dosed]": "R[dosed] + R[none]"}},
    {"when": "t >= 1.5", "move": ["R -> S : 4", "S[none] -> S[dosed] : 2"]},
]


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
def test_events_and_carrying_on_leave_each_persons_age_alone(method):
    model = sir({"vaccine": {"labels": ["none", "dosed"]}, "age": AGE}, events=EVENTS)
    first = simulate(model, ten(), runs=20, history=True, method=method, until=0.2)
    later = simulate(model, None, initial=first, history=True, method=method, until=2)
    for runs in (first, later):
        history = runs.history
        assert ((history["age"] == "old") == (history["person"].astype(int) < 4)).all()
    assert {0.5, 1, 1.5} <= set(later.history["time"])
    assert (first.history["time"] == 0).sum() == 20 * 10


def test_events_in_the_ode_keep_each_persons_age():
    # Only the old can be infected, and they have no links, unless an event were to make others old.
    links = np.zeros((10, 10))
    links[4:, 4:] = 1
    people = se.ContactNetwork.from_matrix(links, attributes=ten().attributes)
    model = sir(
        {"vaccine": {"labels": ["none", "dosed"]}, "age": AGE},
        "open * contact(I)",
        events=EVENTS,
        parameters={"open": {"by": "age", "values": [0, 5]}},
    )
    solved = se.solve(model, population=people, initial={"I[young]": 2})
    assert solved.total("S[old]")[-1] > 3
    assert solved.total("I[old]").max() == 0


def test_attributes_come_from_graphs_and_match_labels_by_text_or_age():
    graph = nx.path_graph(4)
    for person, (age, group) in enumerate(
        [(0, 1), (19.9, 2.0), (np.int64(20), "2"), ("70-74", np.float32(2))]
    ):
        graph.nodes[person].update(age=age, group=group, position=(0, person))
    people = pickle.loads(pickle.dumps(se.ContactNetwork(graph)))
    assert list(people.attributes) == ["age", "group"]
    model = sir({"age": {"labels": ["0-19", "20-64", "65+"]}, "group": {"labels": ["1", "2"]}})
    found = se.solve(model, population=people, initial={"I": 0})["S"].to_numpy()[0]
    np.testing.assert_array_equal(found, [[1, 1], [0, 1], [0, 1]])
    by_label = pd.Series({"b": 5, "a": np.nan})
    assert se.ContactNetwork.from_matrix(np.eye(2), "ab", attributes={"x": by_label}).attributes == {
        "x": (None, 5)
    }


def test_attributes_come_from_node_tables_and_graph_files(tmp_path):
    graph = nx.Graph([("a", "b"), ("b", "c")])
    nx.set_node_attributes(graph, {"a": "F", "b": "M", "c": "M"}, "sex")
    nx.write_graphml(graph, tmp_path / "links.graphml")
    (tmp_path / "people.csv").write_text("id,age\nc,70\na,8\nb,41\n")
    people = se.read_network(tmp_path / "links.graphml", tmp_path / "people.csv", "individuals")
    model = sir({"age": {"labels": ["0-19", "20+"]}, "sex": {"labels": ["F", "M"]}})
    np.testing.assert_array_equal(
        se.solve(model, population=people, initial={"I": ["a"]})["I"][0], [[1, 0], [0, 0]]
    )


def test_the_schools_classes(data):
    path = data / "contact-networks/sp_school_day1.gexf.gz"
    school = se.read_network(path, weight="duration")
    sizes = pd.Series(nx.get_node_attributes(nx.read_gexf(path), "classname")).value_counts()
    solved = se.solve(sir({"classname": {"labels": list(sizes.index)}}), population=school, initial={"I": 0})
    np.testing.assert_allclose(solved["S"][0], sizes)


@pytest.mark.parametrize(
    ("attributes", "initial", "message"),
    [
        ({"age": ["old", None] * 5}, {}, "'age' is missing for 5 of the 10 people, such as 1"),
        ({"age": ["old"] * 9 + ["baby"]}, {}, "'age' is 'baby' for the person 9"),
        ({"age": ["old"]}, {}, "needs a list of 10 values"),
        ({}, {"I[old]": 5}, r"I\[old\] asks for 5 people, but only 4"),
        ({}, {"I[old]": [0, 7]}, r"names the person 7, whose attributes make them \[young\]"),
        ({}, {"I[high]": 6}, "its size is 5"),
        ({"risk": ["low", "high"] * 5}, {"I[old]": 3, "R[high]": 4}, "are sure to be left"),
        ({"strain": ["x", "y"] * 5}, {}, "S lacks that stratum"),
    ],
)
def test_what_cannot_be_placed_is_refused(attributes, initial, message):
    strata = {"age": AGE, "risk": {"labels": ["low", "high"], "sizes": [1, 1]}}
    model = sir(strata | {"strain": {"labels": ["x", "y"], "compartments": ["I"]}})
    with pytest.raises(se.StochepiError, match=message):
        simulate(model, ten(**attributes), initial=initial)


def test_an_attribute_under_another_name_gets_a_warning():
    with pytest.warns(se.StochepiWarning, match="no attribute 'generation'.*from the attribute 'age'"):
        se.solve(sir({"generation": AGE}), population=ten())


@pytest.mark.long
@pytest.mark.parametrize("initial", [{"I": 1}, {"I[old]": 1}, {"I": [0], "I[young]": 1}])
def test_the_outbreak_probability_draws_its_first_cases_as_runs_do(initial):
    graph = nx.random_regular_graph(6, 3000, seed=1)
    nx.set_node_attributes(graph, {x: "old" if x < 1200 else "young" for x in graph}, "age")
    model = sir(
        {"age": AGE}, "contact(shed * I)", parameters={"shed": {"by": "age", "values": [1, 9]}}, until=60
    )
    people = se.ContactNetwork(graph)
    expected = se.analyze(model, population=people, initial=initial).outbreak_probability
    major = int((simulate(model, people, initial=initial, runs=1000, times=[60]).total("R") > 300).sum())
    assert stats.binomtest(major, 1000, expected).pvalue > P_FLOOR


@pytest.mark.parametrize("method", ["gillespie", "mesa", "ode"])
def test_a_setting_changes_labels_only_if_its_keys_name_them(method):
    def run(settings):
        model = sir({"age": AGE}, parameters={"k": {"by": "age", "values": [-1, 1]}})
        model = model.replace(initial={"I": 0}, events=[{"when": "t >= 1", "set": settings}])
        return se.solve(model, population=ten()) if method == "ode" else simulate(model, ten(), method=method)

    found = run({"S[young]": "S[young] - 1", "S[old]": "S[old] + 1"})["S"].isel(time=-1)
    np.testing.assert_allclose(found.squeeze(), [5, 5])
    with pytest.raises(se.StochepiError, match="impossible state"):
        run({"S": "S + k"})
