"""The compiled solver: against closed forms and scipy's solvers, and what it must leave to those."""

import numpy as np
import pytest
from scipy.linalg import expm

import stochepi as se
from stochepi.engines.contract import EVENT_LOG, Control
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.runge_kutta import driver, unrolled
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.meanfield.solving import sample
from stochepi.problem import make_problem

pytestmark = pytest.mark.filterwarnings("ignore::stochepi.StochepiWarning")
DAYS = np.arange(0, 60, 2.5)


def is_compiled(problem):
    solver = RungeKutta.of(problem)
    return solver is not None and solver.solve_one(problem, 1e-6).solved[0]


def outbreak(*transitions, events=(), outputs=None, **parameters):
    return se.Model(
        parameters={"beta": 0.5, "cut": 0, "day": 12, "level": 900} | parameters,
        initial={"S": "rest", "I": 10, "R": 0, "V": 0},
        population=10_000,
        transitions={
            "infection": "S -> I : beta * (1 - cut) * S * contact(I)",
            "recovery": "I -> R : 0.2 * I",
        }
        | {f"more{k}": text for k, text in enumerate(transitions)},
        outputs=outputs or {},
        events=list(events),
        until=60,
    )


def when(condition, **keys):
    return {"when": condition} | (keys or {"move": ["S -> V : chance(0.05)"]})


def towns(coupling, count=3, **keys):
    weights = np.random.default_rng(count).uniform(0, {"commuting": 50}.get(coupling, 0.02), (count, count))
    weights += np.eye(count) * (coupling == "contact")
    return se.Metapopulation.from_matrix(weights, 3000 + 500 * np.arange(count), coupling=coupling, **keys)


ROWS = {"time": [0, 5, 5, 12, 60, 70], "n": [1, 200, 1e6, 3, 4, 5]}
LOCAL = [
    when("I > 200", set={"cut": "0.5 * I / (I + 1)"}, scope="node"),
    when("I / N0 > 0.03", move=["S -> V : 0.01 * N0"], nodes=[0, 2]),
    when("t > day", scope="node", move=["S -> V : chance(0.1)"]),
    when("t > 20"),
    {"table": {"time": [3, 3, 9], "node": [1, "", 2], "n": [5, 6, 7]}, "move": ["S -> I : n"]},
]
BY_NODE = {"parameters": {"day": {0: 4, 2: 30.5}, "beta": {1: 0.7}}, "initial": {"I": {0: 10}}}
CASES = {
    "seasons": outbreak(beta="0.5 * (1 + 0.9 * cos(t))"),
    "a brief bump": outbreak("S -> V : S * exp(-((t - 31.3) / 0.02)^2)"),
    "tables": outbreak(
        beta=se.Table(DAYS, 0.5 + 0.3 * np.sin(DAYS), interpolate=True), cut=se.Table([0, 7.5], [0, 0.1])
    ),
    "pulses": outbreak(cut="0.5 * pulse(day / 7, 3) * ramp(day, 40)"),
    "a switch within a switch": outbreak("S -> V : 0.1 * S * (t > 50 - 45 * step(7) + 80 * step(9))"),
    "a rate that ends at zero": outbreak("S -> V : S * max(0, 1 - abs(t - 23.37) / 4.37)"),
    "a brief overflow": outbreak("-> V : max(I - 2336.5, 0)", outputs={"over": "V > 0"}),
    "capacities": outbreak("I -> R : 0.1 * min(I, level) + 0.01 * abs(S - R) * I / N", "S -> V : min(50, S)"),
    "a steep response": outbreak("S -> V : 0.1 * S / (1 + exp((level - I) / 3))"),
    "a flat flow that never runs out": outbreak("S -> V : 5 * (S > 0)", "-> S : 2"),
    "dates": outbreak(
        events=map(when, ["t >= 0", "t > 0", "t == 5", "t >= 60", "t > 60", "t > 7 and t < 9"])
    ),
    "the order of events": outbreak(
        events=[
            when("cut > 0", set={"S": "R", "R": "S"}),
            {"table": ROWS, "move": ["S -> V : n", "V -> S : chance(0.9)"]},
            when("t >= day", set={"cut": 0.1, "day": "day + 20"}),
            when("t >= 12", set={"beta": "beta + cut"}),
        ]
    ),
    "on and off": outbreak(
        events=[
            when("I >= level", set={"cut": 0.9}),
            when("I < level / 2", set={"cut": 0}, fire_at_start=False),
        ]
    ),
    "levels out of order": outbreak(
        events=[when(f"I {sign} {x}") for x in (700, 10, 40, 40, 1100, 300, 9999) for sign in (">", "<=")]
    ),
    "a level that moves": outbreak(events=[when("R > level", set={"level": "2 * level"}), when("R > S")]),
    "a level that is grazed": outbreak(
        events=[when("I > 2338.8", set={"V": 1}), when("I > 2338.9", stop=True)]
    ),
    "repeats": outbreak(
        events=[when("pulse(3, 4) and I > 50"), when("pulse(2, 2)", set={"V": 9}, once=True)]
    ),
    "a stop": outbreak(events=[when("infection >= 4000", stop=True)], outputs={"x": "I * t * step(50)"}),
}
PROBLEMS = {name: (model, {}) for name, model in CASES.items()} | {
    "counts": (
        outbreak(outputs={"new": "incidence(infection)"}),
        {"record": ["new", "recovery"], "every": 7},
    ),
    "no time": (outbreak(events=[when("I > 0")]), {"until": 0}),
    "before zero": (outbreak(events=[when("t > -3"), when("t > 0")]), {"start": -10}),
    "contact": (outbreak("I -> : 0.01 * I", events=LOCAL), {"population": towns("contact", 9)} | BY_NODE),
    "commuting": (
        outbreak(events=LOCAL),
        {"population": towns("commuting", scale="1 - ramp(5, 30)")} | BY_NODE,
    ),
    "migration": (outbreak(events=LOCAL), {"population": towns("migration", 5, immobile=["V"])} | BY_NODE),
}


@pytest.mark.parametrize(("model", "request_"), PROBLEMS.values(), ids=PROBLEMS)
def test_it_agrees_with_the_general_solver(model, request_):
    ode = se.solve(model, **request_)
    ours = ode._contents
    assert is_compiled(ours.problem)
    general = Integrator(ours.problem, 1e-8)
    for name, theirs in zip(ours.values, sample(general)[0], strict=True):
        np.testing.assert_allclose(ours.values[name].reshape(theirs.shape), theirs, 1e-6, 1e-9, err_msg=name)
    log = np.array(general.events.log if general.events else [], EVENT_LOG)
    assert ours.events[0][["event", "node"]].tolist() == log[["event", "node"]].tolist()
    np.testing.assert_allclose(ours.events[0]["time"], log["time"], 1e-6, 1e-9)
    for (key, found), (_, wanted) in zip(ours.state.arrays(), general.final_state().arrays(), strict=True):
        np.testing.assert_allclose(found * 1.0, wanted * 1.0, 1e-6, 1e-9, err_msg=str(key))
    if "I" in ours.values:
        np.testing.assert_allclose(ode.at(ours.problem.times, "I"), ode.total("I"), 1e-12)


def test_a_switch_within_a_switch_is_found():
    model = se.Model(initial={"X": 0}, transitions=["-> X : t > 50 - 42 * step(7) + 80 * step(9)"], until=60)
    assert se.solve(model)["X"][-1] == pytest.approx(1)
    assert sample(Integrator(make_problem(model), 1e-6))[0][0, -1, 0] == pytest.approx(1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_a_chain_is_followed_to_a_relative_accuracy_as_it_empties(rtol):
    rates = np.linspace(0.5, 2, 12)
    flows = [f"X{k} -> {f'X{k + 1}' if k < 11 else ''} : {rate} * X{k}" for k, rate in enumerate(rates)]
    model = se.Model(initial={f"X{k}": 1e6 * (k == 0) for k in range(12)}, transitions=flows)
    ode = se.solve(model, times=[3, 20, 400], rtol=rtol)
    assert is_compiled(ode._contents.problem)
    day = expm(np.diag(-rates) + np.diag(rates[:-1], -1))
    exact = [1e6 * np.linalg.matrix_power(day, days)[:, 0] for days in (3, 20, 400)]
    np.testing.assert_allclose(np.transpose([ode[name] for name in model.compartments]), exact, rtol)


def test_it_is_accurate_between_steps_that_are_long_beside_a_fast_rate():
    problem = make_problem(se.load("seir"), parameters={"sigma": 5}, every=0.1)
    found = RungeKutta.of(problem).solve_one(problem, 1e-6).values[:, 0]
    np.testing.assert_allclose(found, sample(Integrator(problem, 1e-9))[0], 1e-7, 1e-12)


def test_a_mildly_stiff_peak_is_read_from_few_steps():
    ode = se.solve(outbreak("S -> V : 300 * S", "V -> S : 3000 * V"), every=0.01)
    assert is_compiled(ode._contents.problem)
    assert ode.maximum("I").value == pytest.approx(float(ode["I"].max()), rel=1e-6)
    assert len(ode._dense_output.path.starts) < 5000


def test_growth_from_a_minute_inflow():
    model = se.Model(initial={"X": 1, "Y": 0}, transitions=["-> Y : 1e-40 * X + 2 * Y"], until=50)
    assert se.solve(model)["Y"][-1] == pytest.approx(0.5e-40 * np.exp(100), rel=1e-6)


def test_a_kink_at_the_start_seeds_nothing():
    for rate in ("min(V, R)", "min(R, V)"):
        assert not se.solve(outbreak(f"-> V : {rate}"))["V"].any()


@pytest.mark.parametrize(
    ("condition", "firings"),
    [("I >= level and I <= top", 2), ("I >= level and I / N0 <= 0.09", 2), ("I < level or I > top", 3)],
)
def test_a_band_of_no_width_is_not_passed_over(condition, firings):
    assert len(se.solve(outbreak(events=[when(condition)], top=900)).events) == firings


def test_a_band_with_some_width_stays_compiled_at_every_point():
    problem = make_problem(outbreak(events=[when("I >= level and I <= top")], top=900), until=22)
    tops = {"top": np.array([901, 901, 900, 901.0])}
    found = RungeKutta.of(problem).solve(problem, 1e-6, tops, 4, Control())
    assert found.solved.tolist() == [True, True, False, True]


def test_a_pole_in_a_kink_is_refused():
    with pytest.raises(se.StochepiError, match="no finite bound"):
        se.solve(outbreak("-> V : max(0, 1 / (R - 500) - 1)"))


@pytest.mark.parametrize("offset", [-0.03, -0.01, 0.01, 0.03])
def test_a_peak_beside_a_restart_is_located(offset):
    time, height = se.solve(outbreak()).maximum("I")
    ode = se.solve(outbreak(events=[when("t >= day", set={"V": 0})], day=time + offset))
    assert ode.maximum("I") == pytest.approx((time, height), rel=1e-7)
    assert ode.maximum("I + 1e-9 * t") == pytest.approx((time, height), rel=1e-7)
    assert len(ode.crossings("I", height - 1e-3)) == 2


def test_what_vanishes_stays_with_it():
    ode = se.solve(se.load("seir"), until=20_000, every=10_000)
    assert is_compiled(ode._contents.problem)
    assert ode["E"][-1] == ode["I"][-1] == 0


@pytest.mark.parametrize(
    "model",
    [
        outbreak("S -> V : 400 * (S > 0)"),
        outbreak("V -> R : V > 0", "-> V : 0.04 * t").replace(initial={"V": 12.4}, parameters={"beta": 0}),
        outbreak("-> R : V > 0"),
        outbreak("S -> V : 1e9 * S", "V -> S : 1e9 * V"),
        outbreak("S -> V : 0.01 * S * (cos(t / 5) + 0.999)"),
        outbreak("S -> V : 0.01 * S * (I > level)"),
        outbreak("-> V : max(0, 1 - abs(R - 500) / 3)"),
        outbreak(events=[when("I == 100")]),
        outbreak(events=[when("I >= 100 and I <= 100")]),
        outbreak(events=[when("t > 5", set={"S": "-S"})]),
        outbreak(events=[when("t > 5", move=["S -> V : chance(I)"])]),
        outbreak(events=[when("I > level", set={"cut": 1}), when("I < level", set={"cut": 0})]),
    ],
)
def test_what_it_cannot_vouch_for_is_handed_over(model):
    assert not is_compiled(make_problem(model))


def test_straight_code_and_sweeps_give_the_same_bits_as_one_solve_by_tape(monkeypatch):
    model = outbreak(
        "I -> V : I * sqrt(I / N)^1.5 * exp(-t / 30)",
        "S -> V : 0.1 * min(S, level) * (2 + sin(t))",
        events=[when("t > day", set={"cut": 0.3}), when("R > 2 * level")],
    )
    days, levels = [30, 2.5], [900, 100, 500]
    alone = [[se.solve(model, parameters={"day": a, "level": b})["I"] for b in levels] for a in days]
    monkeypatch.setattr(driver, "_OFTEN", 1)
    written, write = [], unrolled.source
    monkeypatch.setattr(unrolled, "source", lambda fields: written.append(fields) or write(fields))
    np.testing.assert_array_equal(se.sweep(model, {"day": days, "level": levels}, method="ode")["I"], alone)
    assert written


def test_a_long_solution_goes_on_in_a_thread(monkeypatch):
    model = CASES["on and off"]
    brief = se.solve(model)
    monkeypatch.setattr(driver, "_BRIEF_WORK", 500)
    monkeypatch.setattr(driver, "_FEWEST_BRIEF", 1)
    assert se.solve(model).data.equals(brief.data)


def test_a_sum_that_is_not_conserved_is_handed_over():
    problem = make_problem(outbreak())
    assert is_compiled(problem)
    (weights,) = [x for x in RungeKutta.of(problem)._model[1] if x.dtype == float and x.size]
    weights[0] *= 1.0001
    assert not is_compiled(problem)
