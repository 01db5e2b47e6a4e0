"""The discrete-time model, to the letter."""

import warnings

import numpy as np
import pytest
from laws import P_FLOOR, gaps, mean_agrees, p_value
from scipy import stats

import stochepi as se

CHAIN = se.Model(
    initial={"I": 1000, "R": 0, "H": 0, "Q": 0, "D": 0},
    parameters={"k": 0.5, "h": 0, "q": 0, "imports": 0},
    transitions=["I -> R : k * I", "I -> H : h * I", "I -> Q : q * I", "R -> D : R", "-> I : imports"],
)
SEIR = se.load("seir").replace(
    parameters={
        "beta": "beta0 * cut * (1 + 0.5 * sin(t))",
        "beta0": 1.2,
        "cut": 1,
        "gamma": "0.2 + 0.3 * step(2.5)",
    },
    transitions={"death": "I -> : 0.1 * I"},
    events=[{"when": "I >= 150", "set": {"cut": 0.5}, "once": True}],
)
SIZES, LINKS = (
    np.array([300, 800, 0, 150]),
    np.array([[0, 60, 10, 0], [30, 0, 0, 90], [0, 0, 0, 0], [5, 0, 0, 0]]),
)


def steps(model, **request):
    return se.simulate(model, **{"method": "chain-binomial", "seed": 1} | request)


def test_arrivals_are_exposed_from_the_next_step():
    result = steps(CHAIN, until=2, runs=20_000)
    assert p_value(result["R"][:, 1], stats.binom.pmf(range(1001), 1000, 1 - np.exp(-0.5))) > P_FLOOR
    assert not result["D"][:, 1].any()
    assert mean_agrees(result["D"][:, 2], 393.47 * (1 - np.exp(-1)))


def test_competing_exits_are_multinomial():
    result = steps(CHAIN, parameters={"h": 0.3, "q": 0.02}, step=0.5, times=[0.5], runs=40_000)
    chances = np.array([0.5, 0.3, 0.02]) / 0.82 * (1 - np.exp(-0.41))
    counts = [result[name][:, 0].to_numpy() for name in "RHQ"]
    for sample, chance in [*zip(counts, chances, strict=True), (sum(counts), chances.sum())]:
        assert p_value(sample, stats.binom.pmf(range(1001), 1000, chance)) > P_FLOOR


def test_imports_are_poisson_and_wait_a_step():
    result = steps(CHAIN, initial={"I": 0}, parameters={"imports": 7}, step=2, times=[2], runs=20_000)
    assert p_value(result["I"][:, 0], stats.poisson.pmf(range(60), 14)) > P_FLOOR


@pytest.mark.parametrize(
    ("step", "start"), [(0.1, 0.3), (0.1, 0.25), (1 / 24, 2 / 24), (0.3, 0.9), (1e-3, 0.7)]
)
def test_a_schedule_acts_from_the_first_step_that_starts_in_it(step, start):
    request = {"initial": {"I": 0}, "parameters": {"k": 0, "imports": f"1e12 * step({start!r})"}}
    result = steps(CHAIN, step=step, times=[3], **request)
    assert result["I"].item() / 1e12 == pytest.approx(3 - step * np.ceil(start / step - 1e-9), abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "request_", "total"),
    [
        ("12 * pulse(1 / 12, 11 / 12)", {"step": 1 / 12, "until": 10}, 10),
        ("pulse(0.1, 0.2)", {"step": 0.1, "until": 300}, 100),
        ("10 * (t - floor(t) < 0.1)", {"step": 0.1, "until": 20}, 20),
        ("12 * march", {"step": 1 / 12, "start": 1949, "until": 1959}, 10),
        ("t > 3", {"step": 1, "until": 10}, 6),
        ("t >= 3", {"step": 1, "until": 10}, 7),
    ],
)
def test_rounding_does_not_move_a_change_by_a_step(rate, request_, total):
    march = se.Table(np.round(1949 + np.arange(121) / 12, 7), 1.0 * (np.arange(121) % 12 == 2))
    model = se.Model(initial={"X": 0}, parameters={"march": march}, transitions=[f"-> X : 1e12 * ({rate})"])
    assert steps(model, **request_)["X"][0, -1] / 1e12 == pytest.approx(total, abs=1e-4)


def test_events_and_rows_fire_at_the_step_of_their_time():
    rows = {"table": {"time": np.arange(1, 10) * 0.1}, "move": ["-> D : 1"]}
    events = [rows, *({"when": f"t == {k * 0.1!r}", "move": ["-> Q : 1"]} for k in range(1, 10))]
    result = steps(CHAIN.replace(events=events), initial={"I": 0}, step=0.1, every=0.1, until=1)
    assert result["D"][0].values.tolist() == result["Q"][0].values.tolist() == [*range(10), 9]


def test_many_dated_events_within_one_step_all_fire():
    events = [{"when": f"t >= {k / 40}", "move": ["-> D : 1"]} for k in range(1, 121)]
    with pytest.warns(se.StochepiWarning, match="order of their declaration"):
        result = steps(CHAIN.replace(events=events), initial={"I": 0}, until=4, runs=3)
    assert result["D"].values.tolist() == [[0, 40, 80, 120, 120]] * 3


def test_an_instant_between_steps_is_warned_of():
    with pytest.warns(se.StochepiWarning, match="holds only at t = 2.5"):
        steps(CHAIN.replace(events=[{"when": "t == 2.5", "move": ["-> D : 1"]}]), until=4)


def by_numpy(coupling, runs, h=0.5):
    random, x = np.random.default_rng(1), np.zeros((4, runs, 4), int)
    x[0], x[2, :, 0], x[0, :, 0] = SIZES, 20, 280
    cut, paths = np.ones((runs, 1)), [x.copy()]
    visits = LINKS / np.maximum(SIZES, 1)[:, None] / 3
    visits += np.diag(1 - visits.sum(axis=1))
    for t in np.arange(0, 10, h):
        cut[x[2].sum(axis=1) >= 150] = 0.5
        mixed = visits if coupling == "commuting" else np.eye(4)
        contact = x[2] @ mixed / np.maximum(x.sum(axis=0) @ mixed, 1e-300)
        contact = contact @ {"commuting": visits, "contact": np.eye(4) + LINKS / 300}.get(coupling, mixed).T
        force, gamma = 1.2 * cut * (1 + 0.5 * np.sin(t)) * contact, 0.2 + 0.3 * (t >= 2.5)
        change = np.zeros_like(x)
        for stage, (onward, dying) in enumerate([(force, 0), (0.2, 0), (gamma, 0.1), (0, 0)]):
            hazards = np.zeros((runs, 4, 7))
            hazards[..., 0], hazards[..., 1], hazards[..., 2:6] = (
                onward,
                dying,
                LINKS / 300 * (coupling == "migration"),
            )
            total = np.maximum(hazards.sum(axis=-1, keepdims=True), 1e-300)
            taken = random.multinomial(x[stage], hazards / total * -np.expm1(-h * total))
            change[stage] += taken[..., 2:6].sum(axis=1) - taken[..., :6].sum(axis=-1)
            change[(stage + 1) % 4] += taken[..., 0]
        x += change
        paths.append(x.copy())
    return np.transpose(paths, (2, 0, 1, 3))


def nodes(coupling):
    links = {"commuting": LINKS, "contact": np.eye(4) + LINKS / 300, "migration": LINKS / 300}[coupling]
    return {
        "population": se.Metapopulation.from_matrix(links, SIZES, coupling=coupling),
        "initial": {"I": {0: 20}},
    }


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_it_has_the_law_of_the_same_steps_in_numpy(coupling):
    def ours(step):
        result = steps(SEIR, step=step, every=0.5, until=10, runs=4000, **nodes(coupling))
        return np.stack([result[name] for name in "SEIR"], axis=2)

    theirs = by_numpy(coupling, 4000)
    assert gaps(ours(0.5), theirs).max() < 0.01
    assert gaps(ours(0.25), theirs).max() > 0.5


@pytest.mark.parametrize("method", ["chain-binomial", "tau-leap"])
def test_a_run_does_not_depend_on_its_batch(method):
    model = SEIR.replace(noise={"infection": 0.3})
    request = {"method": method, "step": 0.5, "until": 30, **nodes("commuting")}
    many = steps(model, runs=150, workers=1, **request)["I"]
    np.testing.assert_array_equal(steps(model, runs=150, workers=7, **request)["I"], many)
    np.testing.assert_array_equal(steps(model, runs=1, **request)["I"], many[:1])


def test_a_run_does_not_depend_on_the_output_times():
    request = {"parameters": {"imports": 3}, "step": 0.25, "runs": 20}
    np.testing.assert_array_equal(
        steps(CHAIN, until=6, **request)["D"][:, -1:], steps(CHAIN, times=[6], **request)["D"]
    )


@pytest.mark.parametrize("request_", [{"until": 10, "step": 0.3}, {"until": 10.5}, {"times": [1, 1.0001]}])
def test_a_time_between_steps_is_refused(request_):
    with pytest.raises(se.StochepiError, match="not a whole number of steps"):
        steps(CHAIN, **request_)


def test_a_pulse_that_falls_between_steps_is_warned_of():
    request = {"parameters": {"k": "pulse(0.5, 0.5)"}, "until": 3}
    with pytest.warns(se.StochepiWarning, match="t = 0.5 and again at 1, within one step"):
        steps(CHAIN, **request)
    with warnings.catch_warnings(action="error"):
        steps(CHAIN, step=0.5, **request)
        steps(CHAIN, step=0.1, **request)


def test_a_transition_that_takes_two_people_is_refused():
    with pytest.raises(se.StochepiError, match="'pair' .I . R -> H. takes several together"):
        steps(CHAIN.replace(transitions={"pair": "I + R -> H : I * R"}), until=1)


def test_a_negative_rate_is_reported():
    with pytest.raises(se.StochepiError, match="is -1000 at t = 0"):
        steps(CHAIN, parameters={"k": -1}, until=1)


def test_compare_keeps_to_the_steps_and_says_what_they_cost():
    found = se.compare(se.load("seir"), sizes=[1e4, 1e5], runs=5, seed=1, until=30, method="chain-binomial")
    assert any("falls with step" in note for note in found.notes)
