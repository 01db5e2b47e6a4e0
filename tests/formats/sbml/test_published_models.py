"""The SBML Test Suite's stochastic cases, and models from BioModels."""

import tomllib

import numpy as np
import pytest

import stochepi as se
from experiments.validation import biomodels, dsmts, semantic

BIOMODELS = [f"BIOMD0000000{number}" for number in (955, 956, 957, 958, 974, 982)]
# Semantic cases whose law can be negative, or takes several of a species.
HARD_CASES = [
    *(4, 14, 56, 112, 126, 160, 260, 262, 264, 288, 294, 390, 580, 1018, 1020, 1022, 1024, 1026, 1030, 1032),
    *(1034, 1036, 1038, 1040, 1046, 1056, 1058, 1060, 1062, 1340, 1420, 1426, 1430, 1432, 1654, 1656, 1764),
    *(1766, 1770, 1774),
]


@pytest.fixture(scope="module")
def semantic_cases(data):
    return semantic.read_cases(data / "sbml-semantic.tar.xz")


def test_the_hard_semantic_cases_pass(semantic_cases):
    verdicts = {number: semantic.judge(semantic_cases[f"{number:05}"]) for number in HARD_CASES}
    assert {number: verdict for number, verdict in verdicts.items() if verdict.outcome != "pass"} == {}


def test_a_sample_of_semantic_cases_passes_or_is_refused(semantic_cases):
    names = np.random.default_rng(1).choice(list(semantic_cases), 200, replace=False)
    verdicts = {name: semantic.judge(semantic_cases[name]) for name in names}
    assert {name: verdict for name, verdict in verdicts.items() if verdict.outcome == "wrong"} == {}
    assert sum(verdict.outcome == "pass" for verdict in verdicts.values()) >= 67


def test_the_semantic_suite_sees_a_wrong_rate(semantic_cases):
    case = semantic_cases["00004"]
    changed = case["sbml-l3v2.xml"].replace(b'value="0.35"', b'value="0.5"')
    assert semantic.judge(case | {"sbml-l3v2.xml": changed}).outcome == "wrong"


def biomodel(data, name):
    return next((data / "biomodels" / name).glob("*.xml"))


@pytest.mark.long
def test_the_suite_passes_exactly_and_by_leaping(data, capsys):
    assert dsmts.main([str(data / "dsmts")]) == 0
    assert "39 pass exactly and 39 by leaping" in capsys.readouterr().out


def test_the_suite_sees_a_wrong_rate(data):
    case = dsmts.read_case(data / "dsmts", "00021")
    slightly, clearly = (
        case._replace(model=case.model.replace(parameters={"Alpha": a})) for a in (10.1, 10.4)
    )
    assert not dsmts.check_exact(slightly, 10_000, 1).passed
    assert not dsmts.score(clearly, "tau-leap", 10_000, 1).ratios_hold


@pytest.mark.parametrize("name", ["00004", "00019", "00029", "00033", "00038"])
def test_the_master_equation_gives_the_published_moments(data, name):
    case = dsmts.read_case(data / "dsmts", name)
    exact = se.master_equation(case.model, times=case.times)
    for found, published in ((exact.mean, case.mean), (exact.sd, case.sd)):
        np.testing.assert_allclose(np.transpose([found(one) for one in case.species]), published, atol=2e-5)


@pytest.mark.parametrize("name", BIOMODELS)
def test_biomodels_agree_with_libroadrunner(data, name):
    pytest.importorskip("roadrunner")
    assert biomodels.largest_gap(biomodel(data, name)) < biomodels.TOLERANCE


@pytest.mark.parametrize("name", BIOMODELS)
def test_biomodels_survive_toml(data, name):
    model = se.load(biomodel(data, name))
    assert se.Model(**tomllib.loads(model.to_toml())) == model


@pytest.mark.parametrize(("method", "runs"), [("gillespie", 32), ("tau-leap", 200)])
@pytest.mark.long
def test_sidarthe_runs_with_sixty_million_people(data, method, runs):
    path = biomodel(data, "BIOMD0000000955")
    fractions = se.solve(se.load(path), until=350)
    result = se.simulate(se.load(path, population=6e7), until=350, runs=runs, seed=1, method=method)
    assert result["Infected"][0, 0] == 200
    assert (sum(result[name] for name in result.model.compartments) == 6e7).all()
    for name in ("Healed", "Extinct"):
        ends = result[name].values[:, -1]
        assert abs(ends.mean() - 6e7 * fractions[name].values[-1]) < 4.5 * ends.std(ddof=1) / np.sqrt(runs)
