"""Random valid models keep their counts non-negative and their conserved totals, on every engine."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from laws import ENGINES, run_on, values
from strategies import models

import stochepi as se


def check(result, model, totals):
    for name in model.compartments:
        assert values(result, name).min() >= 0
    for weights in totals:
        total = sum(weight * values(result, name) for name, weight in weights.items())
        np.testing.assert_allclose(total, total[..., :1] * np.ones_like(total), rtol=1e-7)


@settings(max_examples=4)
@given(models())
@pytest.mark.long
def test_in_one_population(case):
    for engine in ENGINES:
        size = 60 if engine == "mesa" else 3000
        check(run_on(engine, case.model, population=size, runs=8, step=0.7), *case)
    check(se.solve(case.model), *case)


@settings(max_examples=3)
@given(models(one_person=True))
@pytest.mark.long
def test_on_networks(case):
    graph = nx.lollipop_graph(20, 10)
    if any("contact" in text for text in case.model.transitions.values()):
        check(se.simulate(case.model, population=se.ContactNetwork(graph), runs=4, seed=1), *case)
    towns = se.Metapopulation(graph, "migration", size=500, scale=0.05)
    for options in ({}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 0.7}):
        check(se.simulate(case.model, population=towns, runs=2, seed=1, **options), *case)
