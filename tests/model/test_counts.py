"""A transition's running count and its incidence, wherever they may stand."""

import networkx as nx
import numpy as np
import pytest
from laws import ENGINES, P_FLOOR, p_value, run_on, values
from scipy import stats

import stochepi as se

DECAY = se.Model(
    initial={"I": 12, "R": 0},
    until=4,
    infected=["I"],
    transitions={"recovery": "I -> R : 0.3 * I"},
    outputs={"reported": "0.5 * incidence(recovery)", "ever": "recovery"},
)
SIR = se.load("sir").replace(population=300, until=42)
NAMES = ["infection", "incidence(infection)"]
TOWNS = se.Metapopulation.from_matrix([[1, 0.2], [0.2, 1]], [150, 150])


@pytest.mark.parametrize("engine", ENGINES)
def test_incidence_is_the_count_since_the_previous_output(engine):
    runs = run_on(engine, DECAY, runs=3000, times=[1, 3], record=["reported", "ever", "R"])
    assert (values(runs, "ever") == values(runs, "R")).all()
    for sample, chance in zip(2 * values(runs, "reported").T, -np.diff(np.exp([0, -0.3, -0.9])), strict=True):
        assert p_value(sample, stats.binom.pmf(range(13), 12, chance)) > P_FLOOR


def test_the_ode_and_the_master_equation_have_incidence():
    expected = 6 * np.append(0, -np.diff(np.exp(-0.3 * np.arange(5))))
    exact = se.master_equation(DECAY)
    sweep = se.sweep(DECAY, {"I": [12]}, method="ode")
    for found in (se.solve(DECAY)["reported"], sweep["reported"][0], exact.mean("reported")):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    share = expected[3] / 6
    assert exact.sd("reported")[3] == pytest.approx(0.5 * np.sqrt(12 * share * (1 - share)))


@pytest.mark.parametrize("population", [300, TOWNS, se.ContactNetwork(nx.complete_graph(40))], ids=repr)
@pytest.mark.parametrize("run", [se.solve, se.simulate])
def test_a_result_gives_incidence_for_longer_periods(run, population):
    both, alone = (
        run(SIR, population=population, record=record, **({"seed": 1} if run is se.simulate else {}))
        for record in (NAMES, NAMES[1:])
    )
    np.testing.assert_allclose(both.incidence("infection"), both["incidence(infection)"], atol=1e-9)
    weekly = both.incidence("infection", every=7)
    assert weekly["time"].values.tolist() == list(range(0, 43, 7))
    np.testing.assert_allclose(weekly.sum("time"), both["infection"].isel(time=-1))
    np.testing.assert_allclose(alone.incidence("infection", every=7), weekly, atol=1e-9)
    assert both.incidence("infection", every=10)["time"].values.tolist() == [0, 10, 20, 30, 40]


def test_incidence_is_refused_where_it_has_no_meaning(tmp_path):
    ode = se.solve(SIR, record=NAMES, every=2)
    ode.save(tmp_path / "ode.nc")
    peak = se.open(tmp_path / "ode.nc").peak("incidence(infection)")["height"]
    assert peak == ode["incidence(infection)"].max()
    for call, message in [
        (lambda: ode.incidence("infection", every=7), "ends at t = 7, which is not an output time"),
        (lambda: ode.incidence("recovery"), r"Run again with record=\['recovery'\]"),
        (lambda: ode.incidence("I"), "'I' is not one"),
        (lambda: ode.at(3, "incidence(infection)"), "only at the output times"),
        (lambda: ode.at(3, "infection - recovery"), "'recovery' was not recorded"),
        (lambda: se.solve(SIR, record=["incidence(infecton)"]), r"Did you mean 'incidence\(infection\)'"),
        (lambda: SIR.replace(outputs={"x": "incidence(I)"}), "takes a transition"),
        (lambda: SIR.replace(events=[{"when": "incidence(infection) > 9"}]), "An event cannot use incidence"),
        (lambda: DECAY.replace(transitions={"x": "I -> R : reported * I"}), "A rate cannot use incidence"),
        (lambda: DECAY.replace(transitions={"death": "I -> : death * I"}), "no parameter has that name"),
    ]:
        with pytest.raises(se.StochepiError, match=message):
            call()


def test_measures_read_incidence_on_the_grid_and_counts_at_the_jump():
    measures = {
        "busiest": "peak(incidence(infection))",
        "alarm": "first_passage(incidence(infection), 0.03 * N0)",
        "busy": "time_above(incidence(infection), 9)",
        "hundred": "first_passage(infection, 100)",
    }
    runs = se.simulate(SIR, population=TOWNS, record=NAMES, measures=measures, runs=20, seed=1, every=2)
    cases, counts = runs.total("incidence(infection)"), runs.total("infection")
    assert (runs["busiest"] == cases.max("time")).all()
    assert (runs["alarm"] == (cases >= 9).idxmax("time")).all()
    assert (runs["busy"] == 2 * (cases > 9).sum("time")).all()
    assert (2 * np.ceil(runs["hundred"] / 2) == (counts >= 100).idxmax("time")).all()
    assert runs.estimates().set_index("measure")["exact"].tolist() == [False, False, False, True]


STOCK = se.Model(
    initial={"S": "rest", "V": 0},
    population=300,
    until=30,
    transitions={"dose": "S -> V : 0.2 * S * (dose < 70)"},
    events=[{"when": "dose >= 100", "stop": True}],
)


@pytest.mark.parametrize("options", [{}, {"method": "mesa"}, {"method": "tau-leap"}, None])
def test_rates_read_their_own_nodes_count_and_conditions_the_total(options):
    apart = se.Metapopulation.from_matrix(np.zeros((2, 2)), [300, 300], coupling="migration")
    for population, expected in ((300, 70), (apart, 100)):
        request = {"population": population}
        result = se.solve(STOCK, **request) if options is None else se.simulate(STOCK, **request, **options)
        assert result.total("V").values.ravel()[-1] == pytest.approx(expected)


def test_a_parameter_may_share_a_transitions_name_or_a_new_word():
    model = se.Model(
        initial={"I": 100, "R": 0},
        parameters={"recovery": 0.5, "incidence": 2, "chance": 1},
        transitions={"recovery": "I -> R : recovery * I * chance"},
        outputs={"x": "recovery + incidence * incidence(recovery)"},
    )
    assert se.solve(model, until=1)["x"][-1] == pytest.approx(0.5 + 200 * (1 - np.exp(-0.5)))
