import json
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stochepi as se

SEIR = se.load("seir")
ONE_PERCENT = {"I": "0.01 * N0"}
SIGMAS = 4.5


def apart(table, column, expected):
    """In standard errors."""
    return (table[column] - expected).abs() / table[f"{column}_error"]


@pytest.fixture(scope="module")
def shares():
    return se.compare(SEIR, sizes=[1e3, 1e4, 1e5, 1e6], initial=ONE_PERCENT, runs=400, seed=1)


@pytest.fixture(scope="module")
def handful():
    return se.compare(
        SEIR, sizes=[1e3, 1e4, 1e5], initial={"I": 2}, until=300, runs=1000, seed=1, leaping=False
    )


def test_runs_approach_the_ode_as_the_root_of_the_size(shares):
    assert shares.slope == pytest.approx(-0.5, abs=0.05)
    assert shares.slope.low < shares.slope < shares.slope.high < shares.slope.low + 0.05
    assert not shares.aligned


def test_the_size_in_the_verdict_holds_on_fresh_runs(shares):
    request = {"population": shares.sufficient_size, "initial": ONE_PERCENT, "every": 0.2}
    runs, ode = se.simulate(SEIR, **request, runs=400, seed=9)["I"], se.solve(SEIR, **request)["I"]
    distances = abs(runs - ode).max("time") / ode.max()
    # Both this mean and the verdict are estimates from 400 runs.
    assert float(distances.mean()) == pytest.approx(0.05, abs=SIGMAS * float(distances.std()) / np.sqrt(200))
    assert f"above about N = {shares.sufficient_size:,.0f}" in shares.verdict


def test_large_populations_match_the_theory(shares):
    large = shares.table.tail(2)
    assert (apart(large, "spread", large["spread_predicted"]) < SIGMAS).all()
    assert (apart(large, "spread", 1.4 * large["spread_predicted"]) > SIGMAS).all()
    for column in ("peak_time", "final_size"):
        assert (apart(large, column, large[f"{column}_ode"]) < SIGMAS).all()
        assert (apart(large, column, 1.02 * large[f"{column}_ode"]) > SIGMAS).all()
    susceptible = float(se.solve(SEIR, initial=ONE_PERCENT)["S"][-1]) / 1e5
    assert large["final_size_ode"].tolist() == pytest.approx([1 - susceptible] * 2)


def test_leaping_is_set_beside_exact_runs(shares):
    table = shares.table
    assert (table["leap_gap"] < 0.01 + SIGMAS * table["leap_gap_error"]).all()
    coarse = se.compare(SEIR, sizes=[1e5], initial=ONE_PERCENT, runs=50, seed=1, step=10, every=10).table
    assert (coarse["leap_gap"] > 0.01 + SIGMAS * coarse["leap_gap_error"]).all()


def test_a_handful_converges_only_once_aligned(handful):
    table = handful.table
    assert handful.aligned
    assert "fixed 2 cases" in handful.verdict
    assert handful.slope == pytest.approx(-0.5, abs=0.05)
    assert (table["unaligned_bias"] > 0.15).all()
    assert table["bias"].iloc[-1] < 0.005


def test_minor_outbreaks_match_the_branching_process(handful):
    table = handful.table
    assert table["minor_predicted"].iloc[-1] == pytest.approx(0.4**2, rel=1e-3)
    assert (apart(table, "minor", 0.4**2) < SIGMAS).all()
    assert (apart(table, "minor", 0.4**3) > SIGMAS).all()


def test_a_handful_that_cannot_take_off_never_converges():
    found = se.compare(SEIR, sizes=[1e3, 1e5], parameters={"beta": 0.1}, seed=1, leaping=False)
    assert (found.aligned, found.sufficient_size) == (False, None)
    assert "does not take off" in found.verdict


def test_a_handful_beside_imports_that_scale_needs_no_alignment():
    model = SEIR.replace(transitions={"imports": "S -> E : 0.002 * S"})
    found = se.compare(model, sizes=[1e4, 1e5], seeding="count", runs=32, seed=1, leaping=False)
    assert not found.aligned
    assert found.verdict.startswith("The ODE is")


def test_sizes_with_too_few_cases_are_left_out_of_the_slope():
    keywords = {"initial": {"I": "1e-3 * N0"}, "runs": 64, "seed": 1, "leaping": False, "every": 1}
    wide = se.compare(SEIR, sizes=[100, 1e3, 2e4, 4e4], **keywords)
    assert wide.slope == se.compare(SEIR, sizes=[2e4, 4e4], **keywords).slope
    assert "leaves out N = 1,000," in " ".join(wide.notes)


def test_a_lockdown_on_a_date_is_not_undone_by_aligning():
    parameters = {"beta": "0.5 - 0.35 * step(40)"}
    found = se.compare(SEIR, sizes=[1e3, 1e5], parameters=parameters, runs=64, seed=1, leaping=False, every=1)
    assert found.sufficient_size is None
    assert found.table["minor_predicted"].iloc[-1] == pytest.approx(0.4**10, rel=0.01)
    assert "no shift undoes" in " ".join(found.notes)


def test_a_rate_that_does_not_scale_is_pointed_out():
    model = SEIR.replace(transitions={"infection": "S -> E : beta * S * I / 1000"}, infected=[])
    notes = " ".join(
        se.compare(model, sizes=[1e3, 1e4], population=1000, runs=32, seed=1, leaping=False).notes
    )
    assert "shares change with N" in notes
    assert "lists no infected" in notes


def test_a_metapopulation_converges_node_by_node():
    towns = se.Metapopulation.from_matrix(
        [[0, 900, 0], [0, 0, 300], [50, 0, 0]], [5e3, 3e3, 2e3], "abc", "commuting"
    )
    found = se.compare(
        SEIR, population=towns, initial={"I": {"a": 200}}, sizes=[3e3, 1e5], seed=1, leaping=False
    )
    table, slope = found.table, found.slope
    assert slope == pytest.approx(-0.5, abs=SIGMAS * (slope.high - slope) / 1.96)
    assert (table["node_distance"] > table["distance"]).all()
    assert (apart(table, "spread", table["spread_predicted"]) < SIGMAS).all()


def test_a_sparse_contact_network_does_not_converge():
    networks = [se.ContactNetwork(nx.random_regular_graph(4, size, seed=1)) for size in (400, 1600)]
    found = se.compare(SEIR, sizes=networks, initial={"I": "0.05 * N0"}, runs=60, seed=1, every=1)
    assert found.sufficient_size is None
    assert (found.table["peak"] < 0.8 * found.table["peak_ode"]).all()
    assert "correlation between neighbours" in " ".join(found.notes)


def test_workers_change_nothing_and_progress_reaches_the_end():
    calls, keywords = [], {"sizes": [1e3, 2e3], "runs": 40, "every": 5}
    first = se.compare(SEIR, **keywords, workers=1, progress=lambda *call: calls.append(call))
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(
            se.compare(SEIR, **keywords, seed=first.seed, executor=pool).table, first.table
        )
    assert calls == sorted(calls)
    assert calls[-1] == (160, 160)


def test_it_turns_into_json_and_text(shares):
    plain = json.loads(json.dumps(shares.to_dict(), allow_nan=False))
    assert plain["slope"] == {"value": shares.slope, "low": shares.slope.low, "high": shares.slope.high}
    assert [row["distance"] for row in plain["table"]] == shares.table["distance"].tolist()
    assert f"{shares.slope:.3f}" in str(shares)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"runs": 1}, "2 or more"),
        ({"seed": -1}, "0 or more"),
        ({"within": 5}, "between 0 and 1"),
        ({"variable": "J"}, "'J'"),
        ({"method": "ode"}, "not an option"),
        ({"initial": {"I": 0}}, "nothing to measure"),
        ({"until": 0}, "one output time"),
    ],
)
def test_bad_requests_are_refused(keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        se.compare(SEIR, **keywords)
