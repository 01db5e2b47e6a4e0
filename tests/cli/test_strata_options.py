"""The notation for labels in each option, on a decay whose answer is known."""

import math
from pathlib import Path

import pytest

import stochepi as se

MODEL = """
until = 1
population = 4000
[strata.age]
labels = ["0", "1-64", ">=65"]
sizes = [1, 2, 1]
[strata.dose]
labels = [0, 1]
[parameters]
gamma = { by = "age", values = [1, 1, 1] }
[initial]
"I[1-64, 1]" = 400
R = "rest"
[transitions]
recovery = "I -> R : gamma * I"
"""


@pytest.fixture(autouse=True)
def _model(stochepi):
    Path("m.toml").write_text(MODEL)


def means(printed):
    return {row["measure"]: row["mean"] for row in printed["estimates"]}


def test_signs_inside_brackets_do_not_split_an_option(as_json):
    found = means(
        as_json(
            "run m.toml --method ode --set 'gamma[age=0]=2' --set 'gamma[>=65]=3' "
            "--initial 'I[age=0, dose=1]=100' --initial 'I[>=65]=50' --record 'I,R[age=0, 1]' "
            "--variable 'I[age=0, 1],I[>=65]'"
        )
    )
    assert found["final I[age=0, 1]"] == pytest.approx(100 * math.exp(-2), rel=1e-5)
    assert found["final I[>=65]"] == pytest.approx(50 * math.exp(-3), rel=1e-5)


def test_labels_with_nodes_and_values_from_a_file(as_json):
    Path("links.csv").write_text("source,target,weight\nA,B,0.1\nB,A,0.1\n")
    Path("nodes.csv").write_text("node,0,1-64,65+\nA,100,200,100\nB,100,500,100\n")
    Path("gamma.csv").write_text("band,rate\n65+,3\n0-64,1\n")
    line = (
        "run m.toml --method ode --network links.csv --nodes nodes.csv --coupling migration "
        "--label-sizes 0,1-64,65+ --set gamma=gamma.csv --initial 'I[age=>=65]@B=80' --by age --variable I"
    )
    found = means(as_json(line))
    assert found["final I[>=65]"] == pytest.approx(80 * math.exp(-3), rel=1e-5)
    assert found["final I[age=0]"] == 0


def test_sweeps_by_label(as_json, stochepi):
    Path("plans.csv").write_text('gamma[1-64],"I[1-64, 1]"\n1,400\n2,400\n')
    for varied in ("--vary 'gamma[age=1-64]=1,2'", "--scenarios plans.csv"):
        printed = as_json(f"sweep m.toml --method ode {varied} --measure 'final(I[1-64, 1])'")
        expected = [400 * math.exp(-1), 400 * math.exp(-2)]
        assert [row["mean"] for row in printed["estimates"]] == pytest.approx(expected, rel=1e-5)
    line = "sweep m.toml --method ode --vary gamma=1,2 --measure 'final(I),final(I, by=age)' --difference"
    assert "1-64" in stochepi(line).out.partition("Differences")[2]


def test_printing(stochepi):
    shown = " ".join(stochepi("show m.toml").out.split())
    for part in ("labels 0, 1-64, >=65 sizes 1, 2, 1", "gamma by age: 1, 1, 1", "I[1-64, 1] 400"):
        assert part in shown
    table = " ".join(stochepi("run m.toml --method ode --variable 'I[1-64, 1]'").out.split())
    assert table.endswith("peak peak time final I[1-64, 1] 400 0 147.15")
    assert "ambiguous" in stochepi("run m.toml --variable 'I[0]'", 2).err
    assert "Did you mean 'age'" in stochepi("run m.toml --by ages", 2).err
    assert "I[old]=5" in stochepi("run --help").out


def test_a_threshold_by_label_is_said_to_be_a_mean(stochepi):
    ages = {"age": {"labels": ["young", "old"], "sizes": [3, 1]}}
    model = se.load("sir").replace(strata=ages, parameters={"beta": {"by": "age", "values": [0.6, 0.2]}})
    Path("sir.toml").write_text(model.to_toml())
    *_, beta, gamma = stochepi("analyze sir.toml --threshold beta,gamma").out.strip().splitlines()
    assert beta.startswith("R0 = 1 at beta = 0.16, as a mean over its labels")
    assert gamma == "R0 = 1 at gamma = 0.5"
