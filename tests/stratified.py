"""A model with strata, for the tests of results, ensembles and storage."""

import stochepi as se

AGES = ["0-4", "5-9", "old"]
# Ages on everyone and strains on the infected alone, with outputs that are a share, a count and by age.
MODEL = se.Model(
    name="ages and strains",
    population=600,
    until=12,
    infected=["I"],
    strata={
        "age": {"labels": AGES, "sizes": [1, 2, 3], "mixing": [[2, 1, 0.5], [0.5, 3, 0.5], [0.2, 0.3, 1]]},
        "strain": {"labels": ["wild", "=x"], "compartments": ["I"]},
    },
    parameters={"beta": 0.25, "gamma": 0.3, "ifr": {"by": "age", "values": [0.1, 0.2, 0.5]}},
    initial={"S": "rest", "I[0-4, wild]": 4, "I[old, =x]": 3, "R": 0, "D": 0},
    transitions={
        "infection": "S -> I : beta * S * contact(I)",
        "recovery": "I -> R : (1 - ifr) * gamma * I",
        "death": "I -> D : ifr * gamma * I",
    },
    outputs={"prevalence": "I / N", "force": "beta * contact(I)"},
)
RECORD = ["S", "I", "R", "D", "prevalence", "force", "infection", "death"]


def towns(sizes=(360, 240), **settings):
    return se.Metapopulation.from_matrix([[1, 0.1], [0.2, 1]], sizes, ["a", "b"], **settings)
