"""`initial=result` carries each run on from where it ended."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, gaps, p_value
from scipy import stats

import stochepi as se

pytestmark = pytest.mark.filterwarnings("error::stochepi.StochepiWarning")
LOCKDOWN = {"name": "lockdown", "when": "I > 30", "set": {"cut": 0}, "once": True}
SIR = se.Model(
    population=300,
    until=20,
    infected=["I"],
    initial={"S": "rest", "I": 10, "R": 0},
    parameters={"beta": 0.6, "gamma": 0.2, "cut": 1},
    transitions={"infection": "S -> I : cut * beta * S * contact(I)", "recovery": "I -> R : gamma * I"},
    events=[LOCKDOWN],
)
TOWNS = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [200, 100])
DECAY = se.Model(initial={"X": 100}, parameters={"k": 1}, transitions={"decay": "X -> : k * X"})


@pytest.fixture(scope="module")
def past():
    return se.simulate(SIR, until=4, runs=2000, seed=1)


def locked(result):
    return np.isin(np.arange(result.runs), result.events["run"])


def infections(result):
    return (result["S"][:, 0] - result["S"][:, -1]).values


def test_each_run_starts_where_it_ended_and_the_whole_has_the_same_law(past):
    later, whole = se.simulate(SIR, initial=past, seed=1), se.simulate(SIR, runs=2000, seed=2)
    assert later["time"].values.tolist() == list(range(4, 21))
    for name in "SIR":
        np.testing.assert_array_equal(later[name][:, 0], past[name][:, -1])
        assert not gaps(later[name].values, whole[name].values[:, 4:]).any()


@pytest.mark.parametrize("model", [SIR, SIR.replace(events=[])], ids=["with the event", "without it"])
def test_what_an_event_has_set_holds(past, model):
    later = se.simulate(model, initial=past, seed=2)
    assert 0.2 < locked(past).mean() < 0.8
    assert not infections(later)[locked(past)].any()
    assert infections(later)[~locked(past)].mean() > 5


def test_a_parameter_given_anew_replaces_what_an_event_set_and_the_event_stays_spent(past):
    later = se.simulate(SIR, initial=past, parameters={"cut": 0.9}, seed=2)
    assert infections(later)[locked(past)].min() > 0
    assert not (locked(later) & locked(past)).any()
    with pytest.warns(se.StochepiWarning, match="An event had changed cut"):
        se.simulate(SIR, initial=past, parameters={"cut": 1})


def test_scenarios_branch_from_a_shared_past(past):
    futures = se.sweep(SIR, {"gamma": [0.2, 0.4], "cut": [0, 0.9]}, initial=past, seed=2)
    assert (futures["I"].isel(time=0) == past["I"].isel(time=-1)).all()
    alone = se.simulate(SIR, initial=past, parameters={"gamma": 0.4, "cut": 0.9}, seed=2)
    np.testing.assert_array_equal(futures["I"].sel(gamma=0.4, cut=0.9), alone["I"])


@pytest.mark.parametrize("runs", [None, 1500])
def test_each_run_keeps_its_draws_and_the_same_seed_gives_new_random_numbers(runs):
    first = se.simulate(DECAY, parameters={"k": stats.randint(1, 3)}, until=0.5, runs=3000, seed=1)
    later = se.simulate(DECAY, initial=first, until=1, runs=runs, seed=1)
    np.testing.assert_array_equal(later["k"], first["k"][:runs])
    for k in (1, 2):
        left = later["X"].values[later["k"].values == k, -1]
        assert p_value(left, stats.binom.pmf(np.arange(101), 100, np.exp(-k))) > P_FLOOR


def test_any_number_of_runs_branch_from_a_single_one():
    first = se.simulate(DECAY, parameters={"k": [0.5]}, until=1, seed=1)
    left = se.simulate(DECAY, initial=first, until=2, runs=3000, seed=1)["X"].values[:, -1]
    law = stats.binom(first["X"].values[0, -1], np.exp(-0.5))
    assert p_value(left, law.pmf(np.arange(101))) > P_FLOOR
    assert se.solve(DECAY, initial=first, until=2).at(2, "X") == pytest.approx(law.mean())


def test_the_ode_carries_on_with_its_parameters_and_events():
    whole = se.solve(SIR, parameters={"beta": 0.7})
    later = se.solve(SIR, initial=se.solve(SIR, parameters={"beta": 0.7}, until=2), until=6)
    np.testing.assert_allclose(se.solve(SIR, initial=later)["I"], whole["I"][6:], rtol=1e-5)


def test_n_stays_as_it_was_left_when_the_new_model_has_no_deaths():
    model = se.Model(
        initial={"A": 1000, "B": 0},
        transitions={"death": "A -> : A", "change": "A -> B : A"},
        outputs={"alive": "N / N0"},
    )
    first = se.simulate(model, until=1, runs=5, seed=1)
    deathless = se.Model(initial=model.initial, transitions={"change": "A -> B : A"}, outputs=model.outputs)
    later = se.simulate(deathless, initial=first, until=2)
    np.testing.assert_array_equal(later["alive"][:, -1], first["alive"][:, -1])


def test_running_counts_and_the_final_size_go_on_from_the_first_start():
    model = SIR.replace(events=[{"when": "t >= 2", "move": ["S -> I : 5"]}])
    later = se.simulate(model, until=3, runs=50, seed=1, measures=["final_size"])
    for until in (6, 9):
        later = se.simulate(
            model, initial=later, until=until, measures=["final_size"], record=["S", "infection"]
        )
    np.testing.assert_array_equal(later["final_size"], 300 - later["S"][:, -1])
    np.testing.assert_array_equal(later["infection"], 285 - later["S"])


@pytest.mark.parametrize("population", [None, TOWNS])
def test_incidence_leaves_out_the_past(population):
    record = ["infection", "incidence(infection)"]
    first = se.simulate(SIR, population=population, until=2, runs=3, seed=1, record=record)
    for later in (
        se.simulate(SIR, initial=first, times=[3, 5], record=record),
        se.sweep(SIR, {"gamma": [0.1, 0.3]}, initial=first, times=[3, 5], record=record),
        se.solve(SIR, initial=se.solve(SIR, until=2, record=record), record=record),
    ):
        np.testing.assert_allclose(later.incidence("infection"), later["incidence(infection)"], atol=1e-9)


def test_the_final_size_and_counts_outlast_a_transition_that_is_renamed_for_a_while():
    rates = dict(SIR.transitions)
    renamed = se.Model(**SIR.to_dict() | {"transitions": {"spread": rates.pop("infection"), **rates}})
    stages = [None]
    for model, until in ((SIR, 1), (renamed, 2), (SIR, 3)):
        request = {"record": ["S", *model.transitions], "measures": ["final_size"], "runs": 20, "seed": 1}
        stages.append(se.simulate(model, initial=stages[-1], until=until, **request))
        np.testing.assert_array_equal(stages[-1]["final_size"], 300 - stages[-1]["S"][:, -1])
    np.testing.assert_array_equal(stages[3]["infection"][:, 0], stages[1]["infection"][:, -1])


def test_a_value_for_some_nodes_leaves_the_others_as_they_were():
    model = DECAY.replace(initial={"X": "rest"})
    towns = se.Metapopulation.from_matrix([[0, 0], [0, 0]], [200, 100], coupling="migration")
    first = se.solve(model, population=towns, parameters={"k": 0.1}, until=1)
    for later in (
        se.solve(model, initial=first, parameters={"k": {0: 0}}, until=2),
        se.sweep(model, [{"k": {0: 0}}], initial=first, until=2, method="ode"),
    ):
        left = later["X"].isel(time=-1).values.ravel()
        assert left == pytest.approx([200 * np.exp(-0.1), 100 * np.exp(-0.2)], rel=1e-5)
    changed = se.solve(model.replace(events=[{"when": "t >= 0", "set": {"k": 2}}]), population=towns, until=1)
    with pytest.raises(se.StochepiError, match="Give a value for every node"):
        se.solve(model, initial=changed, parameters={"k": {0: 0}}, until=2)


def test_a_distribution_that_is_given_again_is_pointed_out():
    request = {"parameters": {"k": stats.uniform()}, "runs": 3}
    with pytest.warns(se.StochepiWarning, match="k is drawn again"):
        se.simulate(DECAY, initial=se.simulate(DECAY, until=1, **request), until=2, **request)


def test_a_changed_table_fires_its_row_at_the_branch():
    def arrivals(*times):
        table = {"time": times, "n": [5] * len(times)}
        return DECAY.replace(parameters={"k": 0}, events=[{"table": table, "move": ["-> X : n"]}])

    later = se.solve(arrivals(1, 2, 3), initial=se.solve(arrivals(1), until=2), until=3)
    assert later["X"].values.tolist() == [110, 115]
    with pytest.warns(se.StochepiWarning, match="had a row at t = 3"):
        se.solve(arrivals(3, 4), initial=later, until=4)


def test_a_count_that_was_not_kept_gives_incidence_only(past):
    later = se.simulate(SIR, initial=past, record=["S", "incidence(infection)"])
    np.testing.assert_array_equal(later["incidence(infection)"].sum("time"), infections(later))
    for earlier in (past, later):
        with pytest.raises(se.StochepiError, match="did not count infection"):
            se.simulate(SIR, initial=earlier, until=30, record=["infection"])


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
def test_people_on_a_network_carry_on_into_a_model_with_a_new_compartment(method):
    network = se.ContactNetwork(nx.karate_club_graph(), weight=None)
    first = se.simulate(SIR, population=network, until=3, runs=4, seed=1, history=True)
    model = se.Model(**SIR.to_dict() | {"initial": {"V": 0, "R": 0, **SIR.initial}})
    model = model.replace(events=[{"when": "t >= 4", "move": ["S -> V : chance(1)"]}])
    later = se.simulate(model, initial=first, until=5, history=True, method=method)
    for run in range(4):
        assert later.states(3, run=run).tolist() == first.states(3, run=run).tolist()
    assert later["V"][:, -1].sum() > 0 == later["S"][:, -1].sum()


def test_the_links_between_nodes_may_change_and_dates_hold():
    def towns(weight):
        return se.Metapopulation.from_matrix([[0, weight], [weight, 0]], [200, 100], coupling="migration")

    first = se.simulate(SIR, population=towns(0.1), start=dt.date(2020, 3, 1), until=3, runs=5, seed=1)
    later = se.simulate(SIR, initial=first, population=towns(0), until="2020-03-11")
    assert later["time"].values.tolist() == list(range(3, 11))
    assert later["date"].values[0] == first["date"].values[-1]
    assert (later["S"] + later["I"] + later["R"] == sum(first[x][:, -1] for x in "SIR").values[:, None]).all()


def test_files_stores_and_executors_carry_on_alike(past, tmp_path):
    expected = se.simulate(SIR, initial=past, seed=2)
    past.save(tmp_path / "past.nc")
    stored = se.simulate(SIR, initial=se.open(tmp_path / "past.nc"), seed=2, store=tmp_path / "store")
    with ThreadPoolExecutor(2) as executor:
        pooled = se.simulate(SIR, initial=past, seed=2, executor=executor)
    for found in (stored, pooled, se.simulate(**expected.inputs)):
        np.testing.assert_array_equal(found["I"], expected["I"])
        further, onward = (se.simulate(SIR, initial=each, until=25, seed=3) for each in (found, expected))
        np.testing.assert_array_equal(further["I"], onward["I"])


def test_a_stopped_run_stays_stopped():
    model = SIR.replace(events=[{"when": "I > 30", "stop": True}])
    first = se.simulate(model, until=4, runs=50, seed=1)
    with pytest.warns(se.StochepiWarning, match="They stay stopped"):
        later = se.simulate(SIR, initial=first)
    np.testing.assert_array_equal((later["I"] == 31).all("time"), locked(first))
    assert later.stops["run"].tolist() == first.stops["run"].tolist()
    assert later.stops["time"].isna().all()


def test_a_changed_event_that_has_fired_is_pointed_out(past):
    with pytest.warns(se.StochepiWarning, match="'lockdown' has changed"):
        se.simulate(SIR.replace(events=[LOCKDOWN | {"set": {"cut": 0.5}}]), initial=past)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (SIR, {"runs": 2001}, "would share pasts"),
        (SIR, {"population": 400}, "population is not that of the earlier result"),
        (SIR.replace(population=400), {}, "population is not that of the earlier result"),
        (SIR.replace(events=[LOCKDOWN | {"scope": "node"}]), {}, "changed its scope"),
        (SIR, {"start": 2}, "carry on from t = 4"),
        (SIR, {"until": 3}, "ended at t = 4"),
        (DECAY, {}, "people in S, I, R"),
        (SIR.replace(initial={"V": 5}), {}, "lack V, so it can only start empty"),
        (SIR.replace(hosts=["S", "I"]), {}, "whether R is among the hosts"),
        (SIR, {"measures": ["final_size"]}, "final size is not known"),
    ],
)
def test_what_does_not_fit_the_earlier_runs_is_refused(past, model, keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(model, initial=past, **keywords)


def test_a_parameter_that_sets_only_the_first_start_cannot_be_swept():
    model = DECAY.replace(parameters={"first": 50}, initial={"X": "first"})
    with pytest.raises(se.StochepiError, match="Cannot sweep first"):
        se.sweep(model, {"first": [10, 90]}, initial=se.solve(model, until=1), until=2, method="ode")


def test_results_that_hold_no_whole_runs_are_refused(past):
    for earlier, message in (
        (se.solve(SIR, until=4), "need whole people"),
        (se.sweep(SIR, {"beta": [0.3]}, until=4), "It is a sweep"),
        (se.simulate(SIR, until=4, keep="summary", runs=5), 'Only keep="paths"'),
    ):
        with pytest.raises(se.StochepiError, match=message):
            se.simulate(SIR, initial=earlier)
    with pytest.raises(se.StochepiError, match="The ODE starts from one state"):
        se.solve(SIR, initial=past)
    for call in (se.analyze, se.master_equation):
        with pytest.raises(se.StochepiError, match=r"Only simulate\(\), sweep\(\) and solve\(\)"):
            call(SIR, initial=past)
