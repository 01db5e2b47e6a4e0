"""Events that move people, on every method and population, against laws worked out by hand."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from laws import ENGINES, P_FLOOR, mean_agrees, p_value, run_on, values
from scipy import stats

import stochepi as se

# Nobody changes compartment but by an event, so that the laws are those of the moves alone.
STILL = se.Model(
    initial={"S": 30, "V": 0, "I": 0},
    until=3,
    parameters={"p": 0.4, "beta": 0},
    transitions={"infection": "S -> I : beta * S * contact(I)"},
)
CAMPAIGN = STILL.replace(events=[{"when": "t >= 1", "move": ["S -> V : chance(p)", "S -> I : 17.25"]}])
PEOPLE = se.ContactNetwork(nx.cycle_graph(30))


def seeded_law():
    """17 or 18 people, or all whom the campaign has left."""
    law = np.zeros(19)
    for left, chance in enumerate(stats.binom.pmf(range(31), 30, 0.6)):
        law[min(left, 17)] += 0.75 * chance
        law[min(left, 18)] += 0.25 * chance
    return law


def final(engine, model, name, **request):
    if engine.startswith("network"):
        method = "mesa" if engine.endswith("mesa") else "gillespie"
        result = se.simulate(model, population=PEOPLE, initial={"S": "rest"}, runs=600, seed=1, method=method)
    else:
        result = run_on(engine, model, runs=20_000, step=1, **request)
    return [values(result, each)[:, -1] for each in name]


@pytest.mark.parametrize("engine", [*ENGINES, "network", "network by mesa"])
def test_a_chance_is_binomial_and_a_number_is_capped_and_rounded_at_random(engine):
    s, v, i = final(engine, CAMPAIGN, "SVI")
    assert p_value(v, stats.binom.pmf(range(31), 30, 0.4)) > P_FLOOR
    assert p_value(i, seeded_law()) > P_FLOOR
    assert (s + v + i == 30).all()
    assert p_value(v, stats.binom.pmf(range(31), 30, 0.45)) < P_FLOOR


def test_the_master_equation_has_those_laws_and_the_ode_their_large_limit():
    exact = se.master_equation(CAMPAIGN)
    found = exact.distribution("I").sel(time=3)
    np.testing.assert_allclose(found, seeded_law()[found["value"].values.astype(int)], atol=1e-12)
    for request in ({}, {"population": PEOPLE, "initial": {"S": "rest"}}):
        ode = se.solve(CAMPAIGN, **request)
        assert [float(ode[name][-1]) for name in "SVI"] == pytest.approx([0.75, 12, 17.25])


TRIGGERED = se.Model(
    initial={"S": 6, "I": 1, "R": 0, "V": 0},
    until=6,
    transitions={"infection": "S -> I : 2 * S * contact(I)", "recovery": "I -> R : 0.5 * I"},
    events=[
        {"when": "infection >= 2", "move": ["S -> V : chance(0.5)", "I -> : 0.5", "-> S : 0.2 * I"]},
        {"when": "V >= 3", "move": "V -> S : 1", "once": True},
    ],
)


@pytest.mark.parametrize("engine", ["well mixed", "metapopulation", "mesa", "leap"])
def test_a_move_that_a_jump_sets_off_follows_the_master_equation(engine):
    exact, runs = se.master_equation(TRIGGERED, every=3), run_on(engine, TRIGGERED, runs=20_000, every=3)
    for name in TRIGGERED.compartments:
        law = exact.distribution(name).sel(time=6)
        assert p_value(values(runs, name)[:, -1], law.values, law["value"].values) > P_FLOOR


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
def test_on_a_contact_network_each_move_takes_the_people_who_are_there_by_then(method):
    # The net change is nil, but the first case has been swapped for somebody else.
    model = STILL.replace(events=[{"when": "t >= 1", "move": ["I -> V : 1", "S -> I : 1", "V -> S : 1"]}])
    request = {"population": PEOPLE, "initial": {"S": "rest", "I": [0]}, "history": True}
    states = se.simulate(model, seed=1, method=method, **request).states(2)
    assert states[0] == "S"
    assert (states == "I").sum() == 1


def test_every_formula_reads_the_values_from_before_the_event():
    event = {"when": "t >= 1", "set": {"p": 1}, "move": ["S -> V : p * S", "V -> I : V + 5"]}
    model = STILL.replace(events=[event])
    for result in (se.solve(model), se.simulate(model), se.simulate(model, method="mesa")):
        assert [result[name].values.ravel()[-1] for name in "SVI"] == [18, 7, 5]


TOWNS = se.Metapopulation.from_matrix(np.eye(3), [20, 20, 20], labels=[7, 8, 9])
ROWS = {
    "date": ["2020-03-04", "2020-03-02", "2020-03-02", "2020-03-02", "2020-03-01"],
    "node": ["9", 7, 7, None, 8],
    "amount": [50, 3, 1, 2, 4],
    "p": [0.1, 0.2, 0.3, 0.4, 0.5],
    "remark": list("abcde"),
}
IMPORTS = STILL.replace(
    start_date="2020-03-01",
    initial={"S": "rest"},
    outputs={"level": "p"},
    events=[{"table": pd.DataFrame(ROWS), "move": ["S -> I : amount"], "set": {"p": "p"}}],
)


@pytest.mark.filterwarnings("ignore:The event .* moves a fixed number")
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "mesa"}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 2}, "ode", "master"],
)
def test_a_table_fires_once_for_each_row_in_its_node(options):
    if options == "master":
        exact = se.master_equation(IMPORTS, population=TOWNS)
        cases, level = exact.mean("I"), exact.mean("level")
    else:
        run = se.solve if options == "ode" else se.simulate
        result = run(IMPORTS, population=TOWNS, **({} if options == "ode" else options))
        cases, level = result["I"].squeeze(), result["level"].squeeze()
        assert result.events["node"].tolist() == [8, 7, 7, None, 9]
    np.testing.assert_allclose(cases, [[0, 4, 0], [6, 6, 2], [6, 6, 2], [6, 6, 20]])
    np.testing.assert_allclose(level, [[0.4, 0.5, 0.4], [0.4, 0.4, 0.4], [0.4, 0.4, 0.4], [0.4, 0.4, 0.1]])


def test_each_run_in_the_lanes_has_its_own_place_in_the_table():
    times = np.linspace(0.01, 2.99, 400)
    model = se.Model(
        initial={"X": 0},
        until=3,
        transitions=["X -> : 2 * X"],
        events=[{"table": {"time": times, "n": times}, "move": "-> X : n"}],
    )
    expected = (times * np.exp(-2 * (3 - times))).sum()
    assert mean_agrees(values(se.simulate(model, runs=2000, seed=1), "X")[:, -1], expected)
    assert se.solve(model)["X"][-1] == pytest.approx(expected, rel=1e-5)
    with pytest.warns(se.StochepiWarning, match="200 of the rows .* before the start"):
        late = se.solve(model, start=1.5)
    assert len(late.events) == 200


def test_a_table_is_read_from_beside_the_model_file_and_then_stands_alone(tmp_path):
    (tmp_path / "imports.csv").write_text("Imports\n\nDate;Region;Amount;Note\n02.03.2020;8;1,5;ship\n")
    text = STILL.replace(start_date="2020-03-01", initial={"S": "rest"}).to_toml()
    (tmp_path / "m.toml").write_text(text + '[[events]]\ntable = "imports.csv"\nmove = ["S -> I : amount"]\n')
    model = se.load(tmp_path / "m.toml")
    se.solve(model, population=TOWNS).save(tmp_path / "ode.nc")
    (tmp_path / "imports.csv").unlink()
    saved = se.open(tmp_path / "ode.nc")
    assert saved.model == model
    assert saved["I"][-1].values.tolist() == [0, 1.5, 0]
    assert saved.events["event"].tolist() == ["imports.csv"]


def test_a_move_typed_with_a_full_width_colon_reads_its_column():
    model = STILL.replace(events=[{"table": {"time": [1], "doses": [3]}, "move": "S -> V ： doses"}])
    assert model.events[0]["table"]["doses"] == (3,)


def test_a_missing_column_of_a_file_is_named(tmp_path):
    (tmp_path / "doses.csv").write_text("time,amount\n1,3\n")
    with pytest.raises(se.StochepiError, match="'amout' is neither .* Did you mean 'amount'"):
        STILL.replace(events=[{"table": tmp_path / "doses.csv", "move": "S -> V : amout"}])


def test_a_column_that_may_name_the_node_is_not_dropped_in_silence():
    table = pd.DataFrame({"time": [1], "Gemeinde": ["8"], "p": [0.5]})
    with pytest.warns(se.StochepiWarning, match="Gemeinde, so each row acts in every node"):
        STILL.replace(events=[{"table": table, "move": "S -> V : chance(p)"}])
    named = STILL.replace(
        events=[
            {
                "table": table.rename(columns={"Gemeinde": "Town"}).set_index("Town"),
                "move": "S -> V : chance(p)",
            }
        ]
    )
    assert se.solve(named, population=TOWNS, initial={"S": "rest"})["V"][-1].values.tolist() == [0, 10, 0]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "t > 1", "move": "S -> V"}, "Write 'S -> V : 100'"),
        ({"when": "t > 1", "move": "S -> V : chance(40)"}, "from 0 to 1, such as 0.4"),
        ({"when": "t > 1", "move": "S -> V : 2 * chance(0.2)"}, "stands alone"),
        ({"when": "t > 1", "move": "-> V : chance(0.2)"}, "has no source"),
        ({"when": "t > 1", "move": "S -> V + I : 3"}, "one source and one target"),
        ({"when": "t > 1", "move": "S -> S : 3"}, "where they are"),
        ({"when": "t > 1", "move": "S -> W : 3"}, "Unknown compartment 'W'"),
        ({"when": "t > 1", "table": {"time": [1]}}, "Remove when"),
        ({"table": {"day": [1]}}, "needs a column time or date"),
        ({"table": {"time": [1], "amount": [1]}, "move": "S -> V : amout"}, "Did you mean 'amount'"),
        ({"table": {"time": [1], "n": [np.nan]}, "move": "S -> V : n"}, "n in row 1 must be a finite"),
        ({"table": {"time": [1, 2], "n": [1]}, "move": "S -> V : n"}, "differ in length"),
        ({"table": {"time": [1], "N": [1]}, "move": "S -> V : N"}, "the model's or the table's column 'N'"),
        ({"table": {"time": [1], "P": [1]}, "move": "S -> V : p"}, "the model's or the table's column 'P'"),
        ({"table": {"time": [1, "2020-01-01"]}}, "both numbers and dates"),
    ],
)
def test_a_faulty_event_is_refused(event, message):
    with pytest.raises(se.StochepiError, match=message):
        STILL.replace(events=[event])


@pytest.mark.parametrize(
    "run", [se.solve, se.simulate, se.master_equation, lambda m: se.simulate(m, method="mesa")]
)
def test_a_chance_that_turns_out_above_one_is_refused(run):
    with pytest.raises(se.StochepiError, match="move of the event 't >= 1'.*0 to 1"):
        run(CAMPAIGN.replace(parameters={"p": 1.5}))
