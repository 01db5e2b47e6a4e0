"""Small inputs that simulators are known to get wrong, on every engine that they apply to."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from laws import ENGINES, EXACT, P_FLOOR, mean_agrees, p_value, run_on, values
from scipy import stats

import stochepi as se

every_engine = pytest.mark.parametrize("engine", ENGINES)
SIR = se.load("sir")
EXITS = se.Model(
    initial={"I": 10, "R": 0, "D": 0},
    parameters={"r": 5, "d": 5},
    transitions=["I -> R : r * I", "I -> D : d * I"],
)
ARRIVALS = se.Model(initial={"X": 0}, parameters={"a": 5}, transitions={"arrival": "-> X : a"})
FLAT = se.Model(initial={"S": 100, "V": 0}, transitions=["S -> V : 30 * (S > 0)"])


@every_engine
def test_competing_exits_never_overdraw(engine):
    result = run_on(engine, EXITS, until=3, runs=4000, step=1)
    i, r, d = (values(result, name) for name in "IRD")
    assert i.min() == 0
    assert (i + r + d == 10).all()
    assert mean_agrees(r[:, -1], 5)


@pytest.mark.parametrize("engine", ["leap", "fixed step"])
def test_counts_are_not_even_rarely_negative(engine):
    result = run_on(engine, SIR, population=21, initial={"I": 1}, until=60, every=6, runs=100_000, step=2)
    assert min(values(result, name).min() for name in "SIR") == 0
    assert (sum(values(result, name) for name in "SIR") == 21).all()


@every_engine
def test_a_flat_flow_stops_with_its_source(engine):
    result = run_on(engine, FLAT, until=10, runs=300, step=1)
    assert (values(result, "S")[:, -1] == 0).all()
    assert (values(result, "V")[:, -1] == 100).all()


def test_a_flat_flow_stops_with_its_source_in_the_ode():
    ode = se.solve(FLAT, until=10)
    assert float(ode["S"][-1]) == 0
    assert float(ode["V"][-1]) == pytest.approx(100)


@every_engine
def test_a_rate_that_hides_its_missing_source_is_guarded(engine):
    late = se.Model(initial={"S": 3, "V": 0}, transitions=["S -> V : 30 * step(1000)"])
    assert (values(run_on(engine, late, times=[1005], runs=20, step=1), "V") == 3).all()


@every_engine
def test_an_absorbing_state_reaches_a_distant_output(engine):
    # Stepping through the empty time would take 1e9 steps a run.
    result = run_on(engine, EXITS, initial={"I": 3}, times=[0, 1e6], runs=100, step=0.001)
    assert (values(result, "I") == [3, 0]).all()


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
@pytest.mark.parametrize("options", [{}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 0.1}])
def test_an_empty_group_stays_empty_and_changes_nothing(coupling, options):
    links = np.ones((2, 2)) * (coupling == "contact")
    groups = se.Metapopulation.from_matrix(links, [1000, 0], coupling=coupling)
    result = se.simulate(SIR, population=groups, times=[15], runs=2000, seed=1, **options)
    assert all((result[name].sel(node=1) == 0).all() for name in "SIR")
    exact = se.simulate(SIR, population=1000, times=[15], runs=2000, seed=2)
    assert stats.ks_2samp(values(result, "R")[:, 0], values(exact, "R")[:, 0]).pvalue > P_FLOOR


@pytest.mark.parametrize("engine", [*ENGINES, "ode"])
@pytest.mark.parametrize(("beta", "shown"), [(-1, "-9.5"), ("exp(1000 * gamma / 0.2)", "inf")])
def test_an_invalid_rate_names_transition_time_and_state(engine, beta, shown):
    request = {"population": 200, "parameters": {"beta": beta}}
    message = rf"rate of 'infection' is {shown} at t = 0\b.*S = 190, I = 10, R = 0"
    with pytest.raises(se.StochepiError, match=message):
        se.solve(SIR, **request) if engine == "ode" else run_on(engine, SIR, runs=3, **request)


@every_engine
def test_a_rate_that_turns_negative_later_is_caught(engine):
    with pytest.raises(se.StochepiError, match=r"rate of 'arrival' is -.* at t = [23]"):
        run_on(engine, ARRIVALS, parameters={"a": "2 - t"}, until=5, runs=5)


@pytest.mark.parametrize("engine", ["well mixed", "metapopulation", "leap", "fixed step"])
def test_growth_without_limit_is_an_error(engine):
    explosive = se.Model(initial={"X": 10}, transitions=["X -> 2 X : X ^ 4"])
    with pytest.raises(se.StochepiError, match="grows beyond what can be counted"):
        run_on(engine, explosive, until=1, runs=1)


@every_engine
def test_a_fractional_count_is_refused(engine):
    with pytest.raises(se.StochepiError, match="whole people, not 0.5"):
        run_on(engine, SIR, population=100, initial={"I": 0.5}, runs=1)


def test_the_ode_takes_a_fractional_count():
    assert float(se.solve(SIR, initial={"I": 0.5})["I"][0]) == 0.5


@every_engine
@pytest.mark.parametrize("times", [[3], [0.1, 0.2, 2.9, 3]])
def test_a_rate_is_not_frozen_between_events(engine, times):
    result = run_on(engine, ARRIVALS, parameters={"a": "2 * t"}, times=times, runs=10_000, step=1)
    assert p_value(values(result, "X")[:, -1], stats.poisson.pmf(np.arange(60), 9)) > P_FLOOR


@every_engine
def test_a_rate_follows_a_compartment_that_it_does_not_change(engine):
    model = se.Model(initial={"A": 10, "B": 0}, transitions=["A -> : A", "-> B : A"])
    assert mean_agrees(values(run_on(engine, model, times=[10], runs=20_000, step=0.05), "B"), 9.9995)


@every_engine
@pytest.mark.parametrize("by_event", [False, True])
def test_a_rate_follows_a_change_of_parameter(engine, by_event):
    model = EXITS.replace(parameters={"r": "step(5)", "d": 0}, initial={"I": 1000})
    if by_event:
        model = model.replace(parameters={"r": 0}, events=[{"when": "t >= 5", "set": {"r": 1}}])
    left = values(run_on(engine, model, times=[6], runs=40 if engine == "mesa" else 4000, step=0.7), "I")
    assert mean_agrees(left, 1000 / np.e)


@every_engine
def test_the_state_recorded_is_the_one_before_the_next_jump(engine):
    model = se.Model(initial={"OFF": 1, "ON": 0}, transitions=["OFF -> ON : OFF / 10", "ON -> OFF : ON"])
    assert mean_agrees(values(run_on(engine, model, times=[12], runs=10_000, step=0.05), "ON"), 1 / 11)


@every_engine
def test_run_k_is_the_same_in_any_ensemble(engine):
    request = {"population": 300, "until": 30, "step": 0.5}
    few, many = (
        values(run_on(engine, SIR, runs=n, workers=w, **request), "I") for n, w in ((3, 1), (100, 2))
    )
    assert (few == many[:3]).all()
    assert len(np.unique(many, axis=0)) == 100


@every_engine
def test_a_run_with_no_seed_repeats_from_the_stored_one(engine):
    request = {"population": 300, "until": 30, "step": 0.5, "runs": 2}
    first = run_on(engine, SIR, seed=None, **request)
    assert first.data.equals(run_on(engine, SIR, seed=first.seed, **request).data)


@every_engine
def test_names_are_only_names(engine):
    def staged(s, i, i1, i2, a, b, c, d):
        return se.Model(
            initial={s: 50, i: 2, i1: 0, i2: 0},
            parameters={a: 2, b: 0.3, c: 0.4, d: 0.01},
            transitions=[
                f"{s} -> {i} : {a} * {d} * {s} * {i1}",
                f"{i} -> {i1} : {b} * {i}",
                f"{i1} -> {i2} : {c} * {i1}",
            ],
        )

    awkward = staged("S", "I", "I1", "I2", "Sa", "lambda", "gamma", "inf_rate")
    first, second = (run_on(engine, m, until=20, runs=5, step=0.5) for m in (awkward, staged(*"pquvwxyz")))
    assert values(first, "I2").any()
    assert (values(first, "I2") == values(second, "v")).all()


def test_unknown_names_are_refused_before_running():
    with pytest.raises(se.StochepiError, match="Unknown name 'J'"):
        SIR.replace(transitions={"infection": "S -> I : beta * S * J"})
    model = se.Model(initial={"Infected": 1}, transitions=["Infected -> : Infected"])
    with pytest.raises(se.StochepiError, match="'Infectd'. Did you mean 'Infected'"):
        se.simulate(model, initial={"Infectd": 5}, until=1)


@every_engine
@pytest.mark.parametrize("times", [np.linspace(0, 1, 100), [0, 0.1, 7, 30]])
def test_output_times_are_exactly_those_asked_for(engine, times):
    assert (run_on(engine, ARRIVALS, times=times, runs=2)["time"].to_numpy() == times).all()


@pytest.mark.parametrize("engine", [*EXACT, "leap"])
def test_a_stop_condition_acts_at_the_first_jump(engine):
    result = run_on(engine, ARRIVALS.replace(events=[{"when": "X >= 1", "stop": True}]), until=9, runs=5000)
    assert (values(result, "X")[:, -1] == 1).all()
    assert set(result.stops["event"]) == {"X >= 1"}
    assert stats.kstest(result.stops["time"], "expon", (0, 0.2)).pvalue > P_FLOOR


@pytest.mark.parametrize(("engine", "step"), [("leap", None), *(("fixed step", h) for h in (1, 0.5, 0.1))])
def test_a_rate_is_not_taken_for_a_probability(engine, step):
    request = {"parameters": {"r": 0.5, "d": 0}, "initial": {"I": 1000}, "times": [4]}
    assert mean_agrees(values(run_on(engine, EXITS, runs=20_000, step=step, **request), "I"), 1000 / np.e**2)


@every_engine
def test_incidence_by_route_adds_up(engine):
    model = se.Model(
        initial={"S": 150, "E": 0, "I": 5, "A": 5},
        transitions={
            "by_I": "S -> E : S * contact(I)",
            "by_A": "S -> E : S * contact(A)",
            "on": "E -> I : E",
        },
    )
    result = run_on(engine, model, record=["S", "by_I", "by_A"], until=10, runs=20, step=0.5)
    assert values(result, "by_A").any()
    assert (values(result, "by_I") + values(result, "by_A") == 150 - values(result, "S")).all()


@pytest.mark.parametrize("engine", ["gillespie", "tau-leap", "ode"])
def test_dividing_by_an_empty_node_first_is_harmless(engine):
    model = SIR.replace(transitions={"infection": "S -> I : beta / N * S * I"})
    groups = se.Metapopulation.from_matrix(np.zeros((2, 2)), [50, 0], coupling="migration")
    run = se.solve if engine == "ode" else partial(se.simulate, method=engine, seed=1)
    assert (run(model, population=groups)["R"].isel(time=-1).squeeze() > 0).to_numpy().tolist() == [
        True,
        False,
    ]


@every_engine
def test_the_last_of_a_pair_survives(engine):
    model = se.Model(initial={"P": 9}, transitions=["2 P -> P : P * (P - 1)"])
    assert (values(run_on(engine, model, times=[40], runs=200, step=2), "P") == 1).all()


def test_rates_that_cannot_be_followed_are_errors_rather_than_hangs():
    people = se.ContactNetwork(nx.path_graph(12))
    with pytest.raises(se.StochepiError, match="no finite bound"):
        se.simulate(SIR, population=people, parameters={"gamma": "sqrt(50 - t)"}, until=100)
    with pytest.raises(se.StochepiError, match="switches too often"):
        se.sweep(SIR, {"gamma": [1, 2]}, parameters={"beta": "pulse(1e-9, 1e-9)"}, method="ode")
    edge = se.Model(initial={"S": "rest", "X": 100}, transitions=["S -> X : 0.001 * S * sqrt(1000 - X)"])
    towns = se.Metapopulation(nx.complete_graph(3), "migration", size=1e5, immobile=["X"])
    result = se.simulate(edge, population=towns, method="tau-leap", until=5, runs=20, seed=1)
    assert (result["X"][:, -1] == 1000).all()


@pytest.mark.parametrize(("parameters", "shown"), [({"k": -1e-12}, "-1e-12"), ({"gap": 0.5}, "-5e-10")])
def test_a_slightly_negative_rate_is_an_error_amid_long_spans(parameters, shown):
    """At X = 5000 alone, while the total rate stays within its bounds."""
    rates = {"arrival": "-> X : 1e4", "odd": "-> Z : k * (X == 5000) + 1e-9 * (abs(X - 5000) - gap)"}
    model = se.Model(initial=dict.fromkeys("XZ", 0), parameters={"k": 0, "gap": 0}, transitions=rates)
    with pytest.raises(se.StochepiError, match=f"rate of 'odd' is {shown}"):
        se.simulate(model, parameters=parameters, times=[1], runs=32, workers=1, seed=1)
