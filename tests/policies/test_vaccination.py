"""Doses go to the right people, once each, and protect as they should."""

import tomllib

import numpy as np
import pytest
from laws import P_FLOOR, p_value
from scipy import stats

import stochepi as se
from stochepi.policies import vaccination

AGES = {"age": {"labels": ["young", "adult", "old"], "sizes": [3, 5, 2]}}
QUIET = se.load("sir").replace(population=1000, until=12, initial={"I": 0, "R": 100}, strata=AGES)
METHODS = [
    None,
    {"method": "gillespie"},
    {"method": "chain-binomial"},
    pytest.param({"method": "tau-leap"}, marks=pytest.mark.long),
    pytest.param({"method": "mesa"}, marks=pytest.mark.long),
]


def dosed(model, options=None, **request):
    """Over (time[, node], age), from the ODE or one run."""
    result = (
        se.solve(model, **request) if options is None else se.simulate(model, seed=1, **options, **request)
    )
    people = sum(result[name] for name in model.compartments).drop_sel(vaccine="none").sum("vaccine")
    return people.to_numpy() if options is None else people[0].to_numpy()


def in_turn(given, wanted):
    return np.clip(given[:, None] - (np.cumsum(wanted) - wanted), 0, wanted)


@pytest.mark.parametrize("options", METHODS)
def test_the_oldest_come_first_and_leftovers_pass_on(options):
    model = vaccination(
        QUIET, 70, priority="oldest", uptake={"young": 0.5, "adult": 0.8, "old": 0.9}, start=1
    )
    expected = in_turn(70.0 * np.arange(13), np.array([180, 400, 150]))[:, ::-1]
    np.testing.assert_allclose(dosed(model, options), expected, atol=1e-6)


def test_labels_share_a_turn_and_those_left_out_get_none():
    found = dosed(vaccination(QUIET, 100, priority=[["old", "young"]], uptake=0.8))
    np.testing.assert_allclose(
        found, np.outer(np.minimum(100 * np.arange(1, 14), 400), [0.6, 0, 0.4]), atol=1e-6
    )


def test_only_the_named_compartments_get_doses():
    solved = se.solve(vaccination(QUIET, 200, compartments=["S"]))
    assert solved["S"].sel(vaccine="protected").sum("age")[[0, -1]].to_numpy() == pytest.approx([200, 900])
    assert not solved["R"].sel(vaccine="protected").any()


def test_a_table_gives_nothing_before_its_first_row():
    table = se.Table(["2021-01-04", "2021-01-06"], [50, 10])
    found = dosed(vaccination(QUIET.replace(start_date="2021-01-01"), table)).sum(axis=1)
    np.testing.assert_allclose(np.diff(found[:8], prepend=0), [0, 0, 0, 50, 50, 10, 10, 10], atol=1e-6)


def test_long_steps_and_late_starts_keep_the_pace():
    model = vaccination(QUIET, 20)
    assert dosed(model, {"method": "chain-binomial", "step": 4}, every=4).sum(axis=1).tolist() == [
        20,
        100,
        180,
        260,
    ]
    assert dosed(model, start=10).sum(axis=1) == pytest.approx([20, 40, 60])


TOWNS = se.Metapopulation.from_matrix([[1, 0.1], [0.1, 1]], [3000, 1000], labels=[7, 8])


def test_nodes_share_national_doses_by_size_or_have_their_own():
    national, own = vaccination(QUIET, 100), vaccination(QUIET, {8: se.Table([2], [30])})
    assert dosed(national, population=TOWNS)[9].sum(axis=1) == pytest.approx([750, 250])
    assert dosed(own, population=TOWNS)[9].sum(axis=1) == pytest.approx([0, 240])
    assert se.Model(**tomllib.loads(own.to_toml())) == own
    with pytest.raises(se.StochepiError, match="differ by node.*shared"):
        se.solve(national, population=TOWNS, parameters={"vaccine_doses": {7: 5}})


def test_those_whose_protection_wanes_get_no_second_dose():
    solved = se.solve(vaccination(QUIET, 1000, waning=0.2, uptake=0.6), rtol=1e-8)
    people = (solved["S"] + solved["R"]).sum("age").to_numpy()
    protected = 600 * np.exp(-0.2 * np.arange(13))
    np.testing.assert_allclose(people, np.c_[[400] * 13, protected, 600 - protected], atol=1e-3)


def test_protection_follows_its_delay():
    solved = se.solve(vaccination(QUIET, 1000, delay=4, efficacy=0.7, protection="all-or-nothing"), rtol=1e-8)
    waiting = np.exp(-12 / 4)
    expected = [0, waiting, 0.7 * (1 - waiting), 0.3 * (1 - waiting)]
    np.testing.assert_allclose(solved["S"][-1].sum("age") / 900, expected, atol=1e-6)


@pytest.mark.parametrize("protection", ["leaky", "all-or-nothing"])
def test_the_final_size_is_that_of_the_closed_form(protection):
    model = se.load("sir").replace(population=10**9, parameters={"beta": 1, "gamma": 0.2}, until=400)
    solved = se.solve(vaccination(model, 10**9, uptake=0.5, efficacy=0.7, protection=protection))
    size = 1.0
    for _ in range(500):
        attack = 1 - np.exp(-5 * size)
        size = 0.5 * attack + 0.5 * (1 - np.exp(-1.5 * size) if protection == "leaky" else 0.3 * attack)
    assert float(solved["R"][-1].sum()) / 1e9 == pytest.approx(size, rel=1e-4)


def test_doses_fall_at_random_on_compartments_and_take_by_chance():
    model = se.load("sir").replace(population=20, initial={"I": 0, "R": 8}, until=0.5)
    runs = se.simulate(vaccination(model, 10, efficacy=0.6, protection="all-or-nothing"), runs=4000, seed=1)
    recovered = runs["R"][:, -1].drop_sel(vaccine="none").sum("vaccine").to_numpy()
    protected = (runs["S"] + runs["R"])[:, -1].sel(vaccine="protected").to_numpy()
    assert p_value(recovered, stats.hypergeom(20, 8, 10).pmf(range(11))) > P_FLOOR
    assert p_value(protected, stats.binom(10, 0.6).pmf(range(11))) > P_FLOOR


FATAL = QUIET.replace(initial={"D": 0}, transitions={"death": "I -> D : 0.01 * I"})


def test_the_dead_get_no_doses():
    living = FATAL.replace(hosts=["S", "I", "R"], initial={"D": 500})
    assert not se.solve(vaccination(living, 500))["D"].sel(vaccine="protected").any()


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (FATAL, {}, "doses might go to the dead"),
        (QUIET, {"uptake": 80}, "from 0 to 1"),
        (QUIET, {"priority": ["old", "old"]}, "each once"),
        (QUIET, {"priority": ["olde"]}, "Unknown label"),
        (QUIET, {"compartments": ["V"]}, "not among the hosts"),
        (se.load("sir"), {"priority": "oldest"}, "needs a stratum"),
        (se.load("sir").replace(infected=[]), {}, "no infection"),
        (se.load("sir").replace(transitions={"birth": "-> S : 0.1 * (S + R)"}), {}, "would split"),
        (vaccination(QUIET, 1), {}, "already uses the name"),
    ],
)
def test_slips_are_refused(model, keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        vaccination(model, 10, **keywords)


def test_isolation_and_distancing_keep_the_strata():
    strains = {"strain": {"labels": ["a", "b"], "sizes": [1, 1], "compartments": ["I"]}}
    plain = se.load("sir")
    models = [
        se.policies.distancing(se.policies.isolation(model, {"I": 0.05}), 0.1)
        for model in (plain, plain.replace(strata=AGES | strains))
    ]
    expected, found = (se.solve(model, rtol=1e-8)["I_isolated"] for model in models)
    np.testing.assert_allclose(found.sum(["age", "strain"]), expected, rtol=1e-5, atol=1e-4)


def test_a_rollout_that_is_carried_on_with_another_start_keeps_its_pace():
    past = se.solve(vaccination(QUIET, 10, start=5), until=10)
    assert dosed(vaccination(QUIET, 20), initial=past).sum(axis=1) == pytest.approx([60, 80, 100])
    assert dosed(vaccination(QUIET, 20, start=12), initial=past).sum(axis=1) == pytest.approx([60, 60, 80])


def test_the_oldest_are_found_by_their_ages():
    model = QUIET.replace(strata={"age": {"labels": ["65+", "0-17", "18-64"]}})
    np.testing.assert_allclose(dosed(vaccination(model, 400, priority="oldest"))[0], [300, 0, 100], atol=1e-9)


def test_flows_that_are_shared_by_total_stay_as_they_were():
    model = QUIET.replace(
        initial={"I": 300}, transitions={"recovery": "I -> R : min(total(I), 9) * I / total(I)"}
    )
    np.testing.assert_allclose(
        se.solve(vaccination(model, "0.01 * N0")).total("R"), se.solve(model).total("R")
    )


@pytest.mark.parametrize("key", ["vaccine_doses[old]", "vaccine_uptake[old]"])
def test_a_value_for_one_label_cannot_multiply_the_doses(key):
    with pytest.raises(se.StochepiError, match="by label|differs by age"):
        se.solve(vaccination(QUIET, 10), parameters={key: 0.5})


def test_replacing_the_events_warns_of_the_lost_rollout():
    with pytest.warns(se.StochepiWarning, match="gave out the doses"):
        vaccination(QUIET, 10).replace(events=[])


def test_doses_by_node_are_changed_node_by_node_and_in_a_later_model():
    model = vaccination(QUIET, {7: 10, 8: 30})
    changed = dosed(model, population=TOWNS, parameters={"vaccine_doses": {7: 5}})
    assert changed[0].sum(axis=1) == pytest.approx([5, 30])
    past = se.solve(model, population=TOWNS, until=0.5)
    assert dosed(vaccination(QUIET, {7: 100}), initial=past, times=[1])[0].sum(axis=1) == pytest.approx(
        [110, 30]
    )


@pytest.mark.parametrize("options", METHODS)
def test_a_fraction_of_a_person_does_not_creep_past_the_uptake(options):
    model = vaccination(QUIET, 7, priority="oldest", uptake=0.71)
    ends = dosed(model, options, population=30, initial={"R": 0}, until=40)[-1]
    wanted = 0.71 * np.array([9, 15, 6])
    np.testing.assert_allclose(ends, wanted if options is None else wanted.round())


def test_whole_rounds_only_the_amount_of_a_move():
    model = QUIET.replace(
        parameters={"k": 2.4}, events=[{"when": "t >= 1", "move": "S -> R : 10 * (k - whole(k))"}]
    )
    assert se.solve(model).total("R")[-1] == pytest.approx(100)
    assert se.simulate(model, runs=5, seed=1).total("R")[:, -1].values.tolist() == [104] * 5
    with pytest.raises(se.StochepiError, match="whole.. is for the amount of an event's move"):
        QUIET.replace(outputs={"cases": "whole(I)"})


@pytest.mark.parametrize("key", ["vaccine_uptake", "vaccine_uptake[old]"])
def test_an_uptake_later_given_in_percent_is_warned_of(key):
    model = vaccination(QUIET, 70, priority="oldest", uptake=0.8)
    with pytest.warns(se.StochepiWarning, match="vaccine_uptake is 80, but it is a share"):
        se.solve(model, parameters={key: 80})
