import networkx as nx
import numpy as np
import pytest
from ensembles import MODEL, assert_same, towns
from scipy import stats

import stochepi as se
from stochepi import measures
from stochepi.measures import read_measures

DEATH = se.Model(
    initial={"I": 5}, parameters={"k": 1}, transitions=["I -> : k * I"], infected=["I"], until=40
)
ARRIVALS = se.Model(initial={"X": 0}, transitions=["-> X : 2"], until=30)
SWITCH = se.Model(initial={"OFF": 1, "ON": 0}, transitions=["OFF -> ON : OFF", "ON -> OFF : 3 * ON"], until=5)


def measured(model, measure, runs=40_000, **more):
    """With no output times between the ends, so that nothing can come from the grid."""
    times = [0, model.until]
    return se.simulate(
        model, measures={"m": measure}, keep="measures", times=times, runs=runs, seed=1, **more
    )["m"]


def test_extinction_time_follows_the_law_of_the_last_of_five_deaths():
    times = measured(DEATH, measures.extinction_time())
    assert stats.kstest(times, lambda t: (1 - np.exp(-t)) ** 5).pvalue > 1e-5
    assert stats.kstest(times, lambda t: (1 - np.exp(-1.03 * t)) ** 5).pvalue < 1e-5


def test_first_passage_of_a_poisson_process_is_gamma():
    times = measured(ARRIVALS, measures.first_passage("X", 7))
    assert stats.kstest(times, stats.gamma(7, scale=1 / 2).cdf).pvalue > 1e-5
    assert stats.kstest(times, stats.gamma(7, scale=1 / 2.06).cdf).pvalue < 1e-5


@pytest.mark.parametrize(("state", "capacity"), [("ON", 0), ("OFF", 0.5)])
def test_time_above_adds_up_every_spell(state, capacity):
    spells = measured(SWITCH, measures.time_above(state, capacity)).values
    on = 5 / 4 - (1 - np.exp(-20)) / 16
    expected = on if state == "ON" else 5 - on
    assert abs(spells.mean() - expected) < 4.5 * spells.std() / np.sqrt(len(spells)) < 0.02 * expected


def test_what_never_happens_is_nan_and_what_holds_at_the_start_is_the_start():
    assert measured(DEATH, "first_passage(I, 6)", runs=5).isnull().all()
    assert (measured(DEATH, "first_passage(I, 5)", runs=5) == 0).all()
    assert (measured(DEATH, "time_above(I, -1)", runs=5) == 40).all()
    assert (measured(DEATH, "time_above(I, 5)", runs=5) == 0).all()


POPULATIONS = {
    "well mixed": lambda: {},
    "towns": lambda: {"population": towns()},
    "people": lambda: {"population": se.ContactNetwork(nx.random_regular_graph(6, 200, seed=1))},
}


@pytest.mark.parametrize("kind", POPULATIONS)
def test_measures_agree_with_the_paths(kind):
    request = {"runs": 60, "seed": 3, "every": 0.25, **POPULATIONS[kind]()}
    wanted = ["peak(I)", "peak_time(I)", "peak(E + I)", "peak(prevalence)", "final(infection)", "final_size"]
    wanted += ["extinction_time", "first_passage(R, 0.1 * N0)", "reaches(R, 100)", "time_above(R, 50)"]
    result = se.simulate(MODEL, measures=wanted, **request)
    assert set(result.events["event"]) <= {e.get("name", e["when"]) for e in MODEL.events}
    s, e, i, r = map(result.total, "SEIR")
    size, same = s[0, 0] + e[0, 0] + i[0, 0], np.testing.assert_array_equal
    same(result["peak_I"], result.peak("I")["height"])
    same(result["peak_time_I"], result.peak("I")["time"])
    same(result["peak_E_I"], (e + i).max("time"))
    np.testing.assert_allclose(result["peak_prevalence"], (e + i).max("time") / size)
    same(result["final_infection"], s[:, 0] - s[:, -1])
    same(result["final_size"], size - s[:, -1])
    same(result["reaches_R"], r[:, -1] >= 100)
    for found, holds in [
        (result["extinction_time"], e + i == 0),
        (result["first_passage_R"], r >= 0.1 * size),
        (60 - result["time_above_R"].where(r[:, -1] > 50), r > 50),
    ]:
        same(np.ceil(found * 4) / 4, holds.time.where(holds).min("time").transpose("run"))
    alone = se.simulate(MODEL, measures=wanted, keep="measures", workers=3, **request)
    assert alone.data[list(alone)].equals(result.data[list(alone)])
    assert "I" not in list(alone)


def test_measures_by_node():
    request = {"population": towns(), "initial": {"I": {"a": 5}}, "runs": 40, "seed": 1, "until": 300}
    wanted = [measures.final_size(by_node=True), measures.first_passage("R", 1, by_node=True)]
    result = se.simulate(MODEL, measures=[*wanted, "peak(I, by_node)", "extinction_time(by_node)"], **request)
    np.testing.assert_array_equal(result["final_size"], result["R"][:, -1])
    np.testing.assert_array_equal(result["peak_I"], result["I"].max("time"))
    np.testing.assert_array_equal(
        np.ceil(result["first_passage_R"]), (result["R"] == 0).sum("time").where(result["R"][:, -1] > 0)
    )
    np.testing.assert_array_equal(result["extinction_time"].notnull(), result["final_size"] > 0)
    assert (result["extinction_time"].fillna(1) > 0).all()


def test_results_say_which_measures_are_exact():
    wanted = ["peak(I)", "final_size", "first_passage(I, 20)"]
    exact = se.simulate(MODEL, measures=wanted, runs=3, seed=1)
    stepped = se.simulate(MODEL, measures=wanted, runs=3, seed=1, method="tau-leap", step=0.5)
    assert exact.estimates()["exact"].tolist() == [False, True, True]
    assert stepped.estimates()["exact"].tolist() == [False, True, False]
    assert_same(se.simulate(**stepped.inputs), stepped)


def test_a_measure_and_its_text_are_the_same():
    given = [measures.time_above("max(I, E)", 1e-5, by_node=True), measures.reaches("I", "0.1 * N0")]
    given += [measures.reaches("I", 5), measures.final_size()]
    named = read_measures(map(str, given))
    assert list(named.values()) == given
    assert list(named) == ["time_above_max_I_E", "reaches_I", "reaches_I_5", "final_size"]


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("peek(I)", "Did you mean 'peak'"),
        ("peak", r"Write it as peak\(I\)"),
        ("time_above(I)", r"time_above\(I, 500\)"),
        (max, "is not a measure"),
        ("peak(J)", "measures.peak_J: Unknown name 'J'"),
        ("reaches(I, cap)", "Unknown name 'cap'"),
        ("reaches(I, 2 * t)", "moves continuously"),
        ("reaches(incidence(I), 5)", "takes a transition"),
        ("peak(I, by_node)", "needs a Metapopulation"),
        ({"beta": "peak(I)"}, "already uses the name"),
    ],
)
def test_bad_measures_are_explained(measure, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(MODEL, measures=measure)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["gillespie", "ode"])
def test_a_parameter_that_only_a_measure_reads_has_an_effect(method):
    model = DEATH.replace(parameters={"beds": 1})
    result = se.sweep(model, {"beds": [2, 5]}, method=method, seed=1, measures="time_above(I, beds)")
    assert result["time_above_I"][0] > result["time_above_I"][1] == 0
    with pytest.warns(se.StochepiWarning, match="Setting beds has no effect"):
        se.sweep(model, {"beds": [2, 5]}, method=method)


def test_final_size_needs_to_know_who_is_infected():
    with pytest.raises(se.StochepiError, match="who is infected"):
        se.simulate(ARRIVALS, measures="final_size")


class TestPrecision:
    def test_runs_go_on_until_the_interval_is_narrow_enough_and_not_much_longer(self):
        request = {"measures": "final(X)", "times": [30], "seed": 1}
        result = se.simulate(ARRIVALS, precision={"final_X": 0.25}, **request)
        (row,) = result.estimates().itertuples()
        assert row.high - row.mean <= 0.25
        assert 0.85 < result.runs / (1.96**2 * 60 / 0.25**2) < 1.4
        assert_same(se.simulate(ARRIVALS, runs=result.runs, **request), result)
        assert_same(se.simulate(ARRIVALS, precision={"final_X": 0.25}, workers=3, **request), result)

    @pytest.mark.parametrize("keep", ["paths", "summary"])
    def test_a_variable_is_made_precise_at_every_time_in_every_scenario(self, keep):
        result = se.sweep(MODEL, {"beta": [0.2, 0.6]}, precision={"I": 0.5}, keep=keep, seed=1)
        assert 0.35 < 1.96 * result.summary("I")["error"].max() <= 0.5
        assert_same(se.sweep(**result.inputs), result)

    def test_an_outcome_not_yet_seen_is_not_taken_for_impossible(self):
        result = se.simulate(
            DEATH, measures="reaches(I, 6)", precision={"reaches_I": 0.001}, times=[1], seed=1
        )
        assert result.runs > 2500

    def test_falling_short_is_reported(self):
        with pytest.warns(se.StochepiWarning, match=r"After 300 runs .* not the ±0.01") as caught:
            assert se.simulate(MODEL, precision={"I": 0.01}, runs=300, seed=1).runs == 300
        assert caught[0].filename == __file__

    @pytest.mark.parametrize(
        ("precision", "message"),
        [(0.1, "must be a dict"), ({"i": 1}, "Did you mean 'I'"), ({"I": 0}, "more than 0")],
    )
    def test_bad_precision_is_explained(self, precision, message):
        with pytest.raises(se.StochepiError, match=message):
            se.simulate(MODEL, precision=precision)
