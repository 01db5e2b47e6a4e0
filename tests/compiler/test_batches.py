"""Loops over shapes give the same bits as unrolled code."""

import numpy as np

import stochepi as se
from stochepi.compiler.codegen import assignments, batches, stoichiometry


def leap():
    model = se.Model(
        initial={"S": "rest", "E": 0, "I": 50, "R": 0, "H": 0},
        population=50_000,
        parameters={"cut": 0, "table": {"times": [0, 10, 30], "values": [1, 0.8, 1.2], "interpolate": True}},
        transitions={
            "infection": "S -> E : (1 - cut) * table * (2 + cos(t / 5)) * S * contact(0.3 * I + 0.1 * E)",
            "onset": "E -> I : 0.3 * E",
            "recovery": "I -> R : 0.2 * I",
            "admission": "I -> H : 0.02 * I * max(0, 1 - H / 300)",
            "birth": "-> S : 1e-4 * N",
        },
        outputs={"cases": "incidence(infection)"},
        events=[{"when": "I > 500", "set": {"cut": 0.4}}, {"when": "t >= 25", "set": {"S": "R", "R": "S"}}],
    )
    result = se.simulate(model, method="tau-leap", runs=3, seed=1, until=40)
    return np.array([result[name] for name in ("S", "E", "I", "R", "H", "cases")])


def test_loops_and_unrolled_code_give_the_same_runs(monkeypatch):
    unrolled = leap()
    monkeypatch.setattr(assignments, "MOST_UNROLLED", 0)
    monkeypatch.setattr(stoichiometry, "MOST_UNROLLED", 0)
    monkeypatch.setattr(batches, "_SHORTEST_FOLD", 2)
    assert (leap() == unrolled).all()
