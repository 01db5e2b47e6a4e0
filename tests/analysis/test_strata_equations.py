"""The compact equations, read back as Python, against the slope of the ODE's solution."""

import itertools
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import FancyBboxPatch

import stochepi as se

LABELS = {"a": ["young", "old"], "v": ["none", "dosed"], "s": ["wild", "variant"]}
HOME, SCHOOL = [[2, 1], [0.5, 3]], [[4, 0.2], [0.1, 0]]
AGE = {"labels": LABELS["a"], "sizes": [3, 7], "mixing": {"home": HOME, "school": SCHOOL}}
MODEL = se.Model(
    hosts=["S", "I", "R"],
    infected=["I"],
    strata={
        "age": AGE | {"scale": {"school": "1 - closed"}, "ageing": [0.01, 0]},
        "vaccine": {"labels": LABELS["v"], "compartments": ["S", "I"]},
        "strain": {"labels": LABELS["s"], "compartments": ["I"]},
    },
    parameters={
        "beta": {"wild": 0.1, "variant": 0.2},
        "escape": {"none": 1, "dosed": 0.4},
        "ifr": {"young": 0.01, "old": 0.2},
        "gamma": "0.3 * (1 - ifr)",
        "closed": 0.25,
    },
    initial={"S": 0, "I": 0, "R": 0, "D": 0},
    outputs={"dying": "ifr * I / N"},
    transitions={
        "infection": "S -> I : beta * escape * S * contact(escape * I + 0.1 * I[old]) * (1 - dying)",
        "recovery": "I -> R : gamma * I",
        "death": "I -> D : ifr * I * total(I) / N[old]",
        "dose": "S[none] -> S[dosed] : 0.05 * S[none]",
        "waning": "R -> S[none] : 0.02 * R",
        "lapse": "S -> S[young, none] : 0.003 * S",
        "birth": "-> S[none] : 0.001 * N",
    },
)


def as_python(text):
    text = re.sub(r"(\w) - 1\b(?=[\],])", r"before(\1)", text)
    text = re.sub(r"\b([avs])('+)", lambda m: f"{m[1]}{len(m[2])}", text)
    loops = lambda m: "".join(f" for {x} in LABELS['{x[0]}']" for x in m[1].split(", "))  # noqa: E731
    return re.sub(r" for ([\w, ]+)(?=\))", loops, text)


def test_the_equations_mean_what_the_model_does():
    random, dims = np.random.default_rng(1), {"S": "av", "I": "avs", "R": "a", "D": "a"}
    cells = {name: list(itertools.product(*map(LABELS.get, each))) for name, each in dims.items()}
    counts = {name: {cell: random.uniform(50, 500) for cell in each} for name, each in cells.items()}
    initial = {f"{name}[{', '.join(cell)}]": x for name in counts for cell, x in counts[name].items()}
    solution = se.solve(MODEL, initial=initial, times=[0, 1e-5], rtol=1e-12)

    class Values(dict):
        def __missing__(self, key):
            return self[key,] if isinstance(key, str) and (key,) in self else 0

    class Defined:
        def __init__(self, indices, formula):
            self.indices, self.formula = indices, formula

        def __getitem__(self, key):
            key = key if isinstance(key, tuple) else (key,)
            if key[0] in ("home", "school"):
                return {"home": HOME, "school": SCHOOL}[key[0]][LABELS["a"].index(key[1])][
                    LABELS["a"].index(key[2])
                ]
            return eval(self.formula, names | dict(zip(self.indices, key, strict=True)))

    names = {label: label for label in ("home", "school", *itertools.chain(*LABELS.values()))}
    names |= {name: Values(each) for name, each in counts.items()}
    names |= {name: MODEL.to_dict()["parameters"][name]["values"] for name in ("beta", "escape", "ifr")}
    names |= {
        "closed": 0.25,
        "share": {"young": 0.3, "old": 0.7},
        "ageing": Values(young=0.01),
        "LABELS": LABELS,
    }
    names["before"] = {"young": None, "old": "young"}.get
    sides, _, where = se.equations(MODEL).partition("\nwhere ")
    formulas = dict(as_python(line.strip()).split(" = ") for line in where.splitlines())
    names["N_all"] = eval(formulas["N"], names)
    plain = lambda text: re.sub(r"\bN\b(?!\[)", "N_all", text)  # noqa: E731
    for left in ("N[a]", "gamma[a]", "C[a, a1]"):
        names[left.partition("[")[0]] = Defined(re.findall(r"a1?(?=[,\]])", left), formulas[left])
    names["dying"] = eval(plain(formulas["dying"]), names)
    for equation, (name, each) in zip(re.split(r"\n(?=d)", sides), dims.items(), strict=True):
        formula = Defined(each, plain(as_python(" ".join(equation.partition(" = ")[2].split()))))
        slopes = np.diff(solution[name].values, axis=0).ravel() / 1e-5
        assert [formula[cell] for cell in cells[name]] == pytest.approx(slopes, rel=1e-4), name


def test_the_equations_of_many_ages_are_as_short_as_those_of_two():
    model = se.load("sir").replace(strata={"age": {"labels": range(30), "mixing": np.ones((30, 30))}})
    assert se.equations(model).splitlines() == [
        "dS[a]/dt = -beta * S[a] * sum(C[a, a'] * I[a'] / N[a'] for a')",
        "dI[a]/dt = beta * S[a] * sum(C[a, a'] * I[a'] / N[a'] for a') - gamma * I[a]",
        "dR[a]/dt = gamma * I[a]",
        "where C[a, a'] = the contacts of one person with the first label among the second",
        "      N[a] = S[a] + I[a] + R[a]",
        "      a = age: 0, 1, 2, ..., 29",
    ]


def test_labels_stay_text_and_the_diagram_has_a_box_for_each_declared_compartment():
    odd = r"$\input{x}_%"
    model = se.load("sir").replace(
        strata={"group": {"labels": [odd, "0-4"]}}, transitions={"move": f"S[{odd}] -> S[0-4] : S[{odd}]"}
    )
    latex = se.equations(model, latex=True)
    assert r"\input" not in latex
    MathTextParser("path").parse(f"${latex.splitlines()[1].replace('&', '').removesuffix(chr(92) * 2)}$")
    ax = se.flow_diagram(MODEL, ax=Figure().add_subplot())
    assert sum(isinstance(patch, FancyBboxPatch) for patch in ax.patches) == 4
