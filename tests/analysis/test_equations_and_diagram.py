from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch

import stochepi as se
from stochepi.analysis import equations, flow_diagram
from stochepi.analysis.writing import latex_name, written
from stochepi.expressions.parser import parse


def test_equations_as_text():
    assert equations(se.load("sir").replace(parameters={"gamma": "1 / days", "days": 5})).splitlines() == [
        "dS/dt = -beta * S * I / N",
        "dI/dt = beta * S * I / N - gamma * I",
        "dR/dt = gamma * I",
        "where N = S + I + R",
        "      gamma = 1 / days",
    ]


def test_equations_as_latex():
    model = se.Model(
        parameters={"k_on": 1}, initial={"P": 9, "P2": 0}, transitions=["2 P -> P2 : k_on * P * (P - 1)"]
    )
    assert equations(model, latex=True).splitlines()[1:3] == [
        r"\frac{d P}{dt} &= -2\,k_{\mathrm{on}}\,P\,(P - 1) \\",
        r"\frac{d P_{2}}{dt} &= k_{\mathrm{on}}\,P\,(P - 1)",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "a - (b - c) / (d * e)",
        "(-a)^(b^c) * -(d + e)",
        "(a^b)^c",
        "2 * (x > 0 and not (y <= z or w == 1))",
        "max(a, 1e-09)",
    ],
)
def test_written_text_means_what_was_declared(text):
    assert parse(written(parse(text), latex=False).text) is parse(text)


def test_names_cannot_become_commands():
    assert [latex_name(name) for name in ("β_A", "input", "a_b_c", "_x")] == [
        *(r"\beta_{A}", r"\mathrm{input}", r"a_{\mathrm{b\_c}}", r"\mathrm{\_x}")
    ]


@pytest.mark.parametrize("name", ["sis", "seitr", "lazo-seir", "oliveira-seeair-vital", "distancing-7"])
def test_nothing_in_a_diagram_covers_anything_else(name):
    model = se.load(name)
    ax = flow_diagram(model, ax=Figure().add_subplot())
    boxes = [patch.get_path().get_extents() for patch in ax.patches if isinstance(patch, FancyBboxPatch)]
    texts = [patch.get_path().get_extents() for patch in ax.patches if isinstance(patch, PathPatch)]
    shapes = boxes + texts[len(boxes) :]
    assert len(boxes) == len(model.compartments)
    assert len(texts) >= len(boxes) + len(ax.lines)
    assert not any(a.overlaps(b) for a, b in combinations(shapes, 2))
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    assert not any(shape.count_contains(points) for shape in shapes)


def test_a_diagram_takes_any_names_and_refuses_a_huge_model(tmp_path):
    odd = se.Model(
        initial={"é_": 1, "_": 0}, transitions={r"$\x$": "é_ -> _ : é_ * " + " * ".join(["(t + 1)"] * 80)}
    )
    flow_diagram(odd, path=tmp_path / "odd.svg")
    assert (tmp_path / "odd.svg").read_text().count("<path") > 5
    many = se.Model(initial={f"X{k}": 0 for k in range(99)}, transitions=["-> X0 : 1"])
    with pytest.raises(se.StochepiError, match="too many"):
        flow_diagram(many)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("beta * (1 - cut) * (1 + p)", "beta*(1 - cut)*(p + 1)/gamma"),
        ("beta * (1 - cut)", "beta*(1 - cut)/gamma"),
        ("beta * (1 - cut) / (1 - p)", "beta*(1 - cut)/(gamma*(1 - p))"),
    ],
)
@pytest.mark.filterwarnings("ignore:The parameter p, which")
def test_the_factors_of_r0_are_positive(rate, expected):
    model = se.load("sir").replace(
        parameters={"cut": 0.2, "p": 0.7}, transitions={"infection": f"S -> I : {rate} * S * contact(I)"}
    )
    assert str(se.analyze(model).r0_formula) == expected
