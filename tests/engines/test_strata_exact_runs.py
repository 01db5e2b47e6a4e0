"""Exact runs with strata on a metapopulation, against a plain Gillespie and a closed form."""

import numpy as np
import pytest

import stochepi as se
from experiments.validation.strata_exact import HOME, Case, against_closed_form
from stochepi.engines.large_nodes.engine import LargeNodesEngine
from stochepi.ensemble.methods import Method
from stochepi.problem import make_problem
from tests.laws import P_FLOOR

COMMUTERS = Case("commuting", size=12, has_deaths=True, has_travel_ban=True)
TOWNS = se.Metapopulation.from_matrix([[1, 0.2], [0.1, 1]], [3000, 1000])


def by_age(**keys):
    age = {"labels": ["young", "adult", "old"], "sizes": [3, 5, 2], "mixing": HOME}
    return se.load("sir").replace(strata={"age": age}, **keys)


@pytest.mark.parametrize(
    "case",
    [
        COMMUTERS,
        pytest.param(Case("contact", size=12, is_density=True, saturates=True), marks=pytest.mark.long),
        pytest.param(Case("migration", size=8, has_deaths=True), marks=pytest.mark.long),
    ],
    ids=lambda case: case.coupling,
)
def test_runs_have_the_law_of_a_plain_gillespie(case):
    for engine, _, p in case.p_values(400, times=5):
        assert p > P_FLOOR, engine


def test_contacts_along_heavy_and_light_links_have_the_right_mean():
    assert against_closed_form(LargeNodesEngine, "commuting", 60, runs=100)[1] > P_FLOOR


def test_a_run_does_not_depend_on_those_before_it():
    problem = COMMUTERS.problem()
    together, alone = (
        LargeNodesEngine(problem).start(runs, 1, {}).advance(problem.times).values["R"]
        for runs in (range(20), range(19, 20))
    )
    assert alone.any()
    assert np.array_equal(together[-1:], alone)


def test_a_few_nodes_with_a_matrix_get_a_graph_each():
    assert isinstance(
        Method("gillespie").make_engine(make_problem(by_age(), population=TOWNS)), LargeNodesEngine
    )


@pytest.mark.long
def test_a_rate_that_contact_makes_negative_is_reported():
    model = by_age(transitions={"infection": "S -> I : S * contact(I) * (0.5 - contact(I))"})
    with pytest.raises(se.StochepiError, match=r"'infection\[\w+\]'.* -"):
        se.simulate(model, population=TOWNS, initial={"I": 600}, seed=1)
