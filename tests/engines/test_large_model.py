"""Exact runs on the dependency graph, and models with many dated events."""

import numpy as np
import pytest
from scipy import integrate, stats

import stochepi as se
from stochepi.engines.large_model.engine import is_large
from stochepi.problem.problem import make_problem
from tests.laws import P_FLOOR, p_value, values

GROUPS, SIZE = 40, 30
SOURCES = [f"X{k}" for k in range(GROUPS)]
WEIGHTS = np.linspace(0.5, 1.5, GROUPS)
RATES = np.linspace(0.05, 0.4, GROUPS)
# The X die out independently, and their weighted sum drives the arrivals in A, whose mean is then known.
DECAY = se.Model(
    initial={"A": 0, "B": 0, "seen": 0} | dict.fromkeys(SOURCES, SIZE),
    hosts=SOURCES,
    parameters={"speed": 1, "room": 1e9, "table": {"times": [0, 2], "values": [1, 0.5]}},
    outputs={"force": " + ".join(f"{w} * {name}" for w, name in zip(WEIGHTS, SOURCES, strict=True))},
    transitions={
        **{
            f"exit{k}": f"X{k} -> : {rate} * speed * table * (1 + 0.8 * sin(2 * t)) * X{k}"
            for k, rate in enumerate(RATES)
        },
        "arrival": "-> A : 0.05 * force",
        "capped": "-> B : 1 + sqrt(room - A) / sqrt(room)",
    },
    events=[
        {"when": "t >= 3", "set": {"speed": 2}},
        {"when": "N <= 900", "set": {"seen": "N"}},
    ],
    until=4,
)


def survival(t):
    def pace(s):
        return (1 + 0.8 * np.sin(2 * s)) * (1 if s < 2 or s >= 3 else 0.5)

    return np.exp(-RATES * integrate.quad(pace, 0, t, points=[2, 3] if t > 2 else None)[0])


@pytest.mark.parametrize("pause", [None, 2.5])
def test_a_large_model_follows_its_closed_form(pause):
    assert is_large(make_problem(DECAY))
    first = {} if pause is None else {"initial": se.simulate(DECAY, runs=1500, seed=2, until=pause)}
    result = se.simulate(DECAY, runs=1500, seed=1, **first)
    for k in (0, 17, 39):
        chances = stats.binom.pmf(np.arange(SIZE + 1), SIZE, survival(4)[k])
        assert p_value(values(result, f"X{k}")[:, -1], chances) > P_FLOOR
    arrivals = values(result, "A")[:, -1]
    expected = integrate.quad(lambda t: 0.05 * SIZE * WEIGHTS @ survival(t), 0, 4, points=[2, 3])[0]
    assert stats.ttest_1samp(arrivals, expected).pvalue > P_FLOOR
    assert (values(result, "seen")[:, -1] == 900).all()


def test_a_run_does_not_depend_on_those_before_it():
    alone, shared = (se.simulate(DECAY, runs=6, seed=1, workers=workers) for workers in (1, 6))
    assert (values(alone, "A") == values(shared, "A")).all()


def test_a_rate_is_reported_as_soon_as_it_has_no_value():
    with pytest.raises(se.StochepiError, match=r"'capped'.*nan.* A = 101,"):
        se.simulate(DECAY, seed=1, parameters={"room": 100}, until=400)


@pytest.mark.filterwarnings("ignore:The model changes at")
@pytest.mark.parametrize("options", [{}, {"method": "chain-binomial"}])
def test_dated_events_fire_in_order_at_each_runs_own_dates(options):
    forms = ["t >= {}", "t > {}", "t >= {0} and t < {0} + 3", "t >= {} + delay"]
    dates = [(7 * k) % 11 for k in range(24)]
    model = se.Model(
        initial={"X": 1, "Y": 0},
        parameters={"delay": 0, "rate": 0},
        transitions=["-> Y : rate"],
        events=[
            {
                "when": forms[k % 4].format(date),
                "set": {"X": f"3 * X + {k} - 1009 * floor((3 * X + {k}) / 1009)"},
            }
            for k, date in enumerate(dates)
        ],
    )
    result = se.simulate(
        model, runs=5, seed=1, until=20, parameters={"delay": stats.randint(0, 5)}, **options
    )
    assert len(set(result["delay"].values)) > 1
    for found, delay in zip(values(result, "X"), result["delay"].values, strict=True):
        times = [date + (0, 0.5 if not options else 1, 0, delay)[k % 4] for k, date in enumerate(dates)]
        count, expected = 1, np.ones(21)
        for time, k in sorted(zip(times, range(24), strict=True)):
            count = (3 * count + k) % 1009
            expected[int(np.ceil(time)) :] = count
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(("quantity", "expected"), [("t", True), ("I", False)])
def test_many_events_leave_the_lanes_only_if_they_are_timed(quantity, expected):
    events = [{"when": f"{quantity} > {k}", "set": {"beta": 1 / k}} for k in range(1, 201)]
    assert is_large(make_problem(se.load("sir").replace(events=events), population=30_000)) == expected
