"""Exact jumps from a table. `experiments.validation.few_nodes` has more cases, and far more runs."""

import numpy as np
import pytest
from laws import P_FLOOR, mean_agrees

import stochepi as se
from experiments.validation.few_nodes import EagerEngine, against_master_equation, small_cases
from stochepi.engines.few_nodes.engine import FewNodesEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.ensemble.methods import Method
from stochepi.problem import make_problem

SIS, CASES = se.load("sis"), small_cases()
AGES = se.Metapopulation.from_matrix(np.full((5, 5), 0.2), [4000, 0, 9000, 30, 2000])


@pytest.mark.parametrize("name", ["contact", "falling rates", "migration, events"])
def test_runs_follow_the_master_equation(name):
    assert against_master_equation(CASES[name], 30_000) > P_FLOOR


def test_a_rate_one_percent_off_is_caught():
    case = CASES["falling rates"]
    assert against_master_equation(case, 30_000, case.model.replace(parameters={"gamma": 2.02})) < P_FLOOR


@pytest.mark.parametrize("name", ["contact", "migration, events"])
def test_those_runs_do_use_tables(name):
    class Reluctant(EagerEngine):
        def problem_fields(self, layout):
            return super().problem_fields(layout) | {"undecided": 1e-9}

    with_tables, without = (next(CASES[name].chunks(engine, 200)) for engine in (EagerEngine, Reluctant))
    assert (with_tables != without).any(axis=(1, 2, 3)).mean() > 0.8


@pytest.mark.parametrize(
    ("nodes", "size", "engine"),
    [(16, 5000, FewNodesEngine), (16, 50, MetapopulationEngine), (100, 5000, MetapopulationEngine)],
)
def test_the_problem_chooses_the_engine(nodes, size, engine):
    problem = make_problem(SIS, population=se.Metapopulation.from_matrix(np.eye(nodes), size))
    assert type(Method("gillespie").make_engine(problem)) is engine


def test_a_run_is_the_same_in_any_ensemble():
    engine, times = FewNodesEngine(make_problem(SIS, population=AGES, until=30)), np.arange(31.0)
    many, few = (engine.start(runs, 1, {}).advance(times).values["I"] for runs in (range(9), range(5, 7)))
    np.testing.assert_array_equal(few, many[5:7])


@pytest.mark.parametrize(("name", "message"), [("a", "is nan"), ("b", "is -")])
def test_a_rate_that_is_invalid_at_a_single_count_is_an_error(name, message):
    rates = {"arrival": "-> X : 0.01 * N0", "exit": "X -> : 1e-9 * X * (sqrt(abs(X - 3000) - a) - b)"}
    model = se.Model(initial={"S": "rest", "X": 0}, parameters={"a": 0, "b": 0}, transitions=rates)
    apart = se.Metapopulation.from_matrix(np.zeros((2, 2)), 9000, coupling="migration")
    with pytest.raises(se.StochepiError, match=f"rate of 'exit' {message}"):
        se.simulate(model, population=apart, parameters={name: 0.5}, until=50, seed=1)


@pytest.mark.filterwarnings("ignore:The rate of .* does not grow")
def test_a_reservoir_infects_nobody_while_its_node_has_no_hosts():
    rates = ["-> H : k * (H == 0)", "H -> : k * H", "-> Y : 1000 * min(contact(W), 1)"]
    model = se.Model(
        hosts=["H"], parameters={"k": 0}, initial={"H": "rest", "W": 0, "Y": 0}, transitions=rates
    )
    places = se.Metapopulation.from_matrix(np.ones((2, 2)), [5000, 1])
    given = {"initial": {"W": {1: 50}}, "parameters": {"k": {1: 10}}, "times": [10], "runs": 200, "seed": 1}
    # The one host is there half of the time, and at the start.
    assert mean_agrees(se.simulate(model, population=places, **given)["Y"].to_numpy()[:, 0, 0], 5025)
