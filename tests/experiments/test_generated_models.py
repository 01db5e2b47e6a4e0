"""A quick sample of the generated models, and a planted fault for each of their checks."""

import tomllib
from itertools import count

import numpy as np
import pytest

import stochepi as se
from experiments.validation.generated import parts, sampling
from experiments.validation.generated.__main__ import main
from experiments.validation.generated.cases import PARTS, Case
from experiments.validation.generated.checks import CHECKS, STRATA_CHECKS, run_check
from experiments.validation.generated.draft import FAMILY
from experiments.validation.generated.invariance import STRUCTURES
from experiments.validation.generated.stratified import STRATA_PARTS, Stratified
from experiments.validation.generated.trial import Trial


@pytest.mark.long
def test_a_sample_of_models_passes_every_check(capsys):
    assert main(["--only", "0", "287", "288", "780", "--workers", "1"]) == 0, capsys.readouterr().out


def test_a_model_that_takes_too_long_fails_and_the_next_is_tried(capsys):
    assert main(["--models", "2", "--workers", "1", "--limit", "0.001"]) == 1
    assert capsys.readouterr().out.count("no answer in 0.001 s of CPU") == 2


def test_models_are_valid_and_varied():
    cases = [Case(1, number) for number in range(0, 2000, FAMILY + 1)]
    assert {part for case in cases for part in case.parts} == set(PARTS)
    assert {case.draft.coupling for case in cases} == {None, "contact", "commuting", "migration"}
    sizes = [case.draft.size for case in cases]
    assert 100 <= min(sizes) < 200
    assert 5e6 < max(sizes) <= 1e7
    for case in cases[:40]:
        assert se.Model(**tomllib.loads(str(case))).to_dict() == case.model.to_dict()


def test_a_model_depends_on_its_seed_and_number_and_shares_only_its_structure():
    first, second = Case(1, 30).declaration, Case(1, 31).declaration
    assert first == Case(1, 30).declaration != Case(2, 30).declaration
    assert first["transitions"] == second["transitions"]
    assert first["parameters"]["gamma"] != second["parameters"]["gamma"]


def test_rare_outbreaks_are_not_taken_for_a_difference():
    # One run in 200 is large, so many samples have none, and their sd says nothing of the error.
    rng = np.random.default_rng(1)
    a, b = rng.poisson(3, (2, 200, 4000, 1, 1)) + 1e4 * (rng.random((2, 200, 4000, 1, 1)) < 0.005)
    z = sampling.gaps(sampling.Pair(a, b, a.mean(axis=0), a.std(axis=0)), 0, 0).z
    assert (np.abs(z) > sampling.SUSPECT).mean() < 2 * np.exp(-(sampling.SUSPECT**2) / 2)


@pytest.fixture(scope="module")
def plain():
    """The first SIR model with many cases, a clear outbreak and rewritten runs."""
    for number in count():
        case = Case(1, number)
        if number // FAMILY % STRUCTURES or case.parts != [parts.sir, parts.transmission]:
            continue
        is_clear = 2 < case.draft.parameters["r"] < 4 and not case.start["R"].any() and len(case.times) > 20
        if is_clear and not case.draft.coupling and case.start["I"][0] > 50 and case.draft.size < 1e5:
            return case


def failures(check, case):
    return {outcome.check for outcome in run_check(check, Trial(case)) if outcome.failure}


@pytest.mark.long
def test_the_model_for_planted_faults_passes_without_them(plain):
    assert not any(failures(check, plain) for check in CHECKS)


def plant(monkeypatch, function, fault):
    """`fault(model, request)` changes the request in place."""
    sound = getattr(se, function)

    def faulty(model, **request):
        fault(model, request)
        return sound(model, **request)

    monkeypatch.setattr(se, function, faulty)


def rate_off(model, request):
    """Transmission is a tenth too high, whatever its name."""
    (name,) = (name for name, value in model.to_dict()["parameters"].items() if value == 1)
    request["parameters"] = {name: 1.1}


def when_leaping(fault):
    return lambda model, request: request.get("method") == "tau-leap" and fault(model, request)


def when_renamed(fault):
    return lambda model, request: "S" not in model.compartments and fault(model, request)


def coarse_step(model, request):
    request["step"] = 5


def one_more_person(model, request):
    request["population"] = 1.001 * model.population // 1 + 1


def one_more_case(model, request):
    request["initial"] = {"I": model.initial["I"] + 1}


def immune_share_ignored(model, request):
    request.pop("immune", None)


def refusal(model, request):
    request["rtol"] = 5


@pytest.mark.parametrize(
    ("check", "function", "fault", "caught_by"),
    [
        ("laws", "solve", one_more_person, {"ODE conserves"}),
        ("laws", "solve", refusal, {"no refusal, crash or hang"}),
        ("leaping", "simulate", when_leaping(rate_off), {"leaping, exact runs: mean"}),
        ("leaping", "simulate", when_leaping(coarse_step), {"leaping, exact runs: mean"}),
        ("leaping", "simulate", one_more_person, {"runs conserve"}),
        ("ode", "solve", rate_off, {"ODE, exact runs"}),
        ("large-leaps", "simulate", rate_off, {"leaping, ODE"}),
        ("agreement", "analyze", immune_share_ignored, {"analysis agrees with itself"}),
        ("invasion", "analyze", rate_off, {"threshold"}),
        ("invasion", "analyze", one_more_case, {"outbreak probability"}),
        ("final-size", "analyze", rate_off, {"final size, ODE"}),
        ("final-size", "simulate", rate_off, {"final size, exact runs"}),
        ("rewriting", "solve", when_renamed(rate_off), {"rewritten: ODE"}),
        ("rewriting", "analyze", when_renamed(rate_off), {"rewritten: analysis"}),
        (
            "rewritten-runs",
            "simulate",
            when_renamed(rate_off),
            {"rewritten: exact runs: mean", "rewritten: leaping: mean"},
        ),
    ],
)
@pytest.mark.long
def test_a_planted_fault_is_caught(plain, monkeypatch, check, function, fault, caught_by):
    plant(monkeypatch, function, fault)
    assert caught_by <= failures(check, plain)


def test_stratified_models_are_valid_and_varied():
    cases = [Stratified(1, number) for number in range(0, 2000, FAMILY + 1)]
    assert {part for case in cases for part in case.strata_parts} == set(STRATA_PARTS)
    with_rollout = {case.draft.coupling for case in cases if case.stratified.rollout}
    assert with_rollout == {None, "contact", "commuting"}
    for case in cases[:10]:
        assert not case.written_out.to_dict().get("strata")
        assert (
            case.stratified.rollout
            or se.Model(**tomllib.loads(str(case))).to_dict() == case.compact.to_dict()
        )


@pytest.mark.long
@pytest.mark.parametrize("number", [30, 40, 380])
def test_a_sample_of_stratified_models_solves_as_written_out(number):
    assert not failures("written-ode", Stratified(1, number)) | failures("written-r0", Stratified(1, number))


@pytest.fixture(scope="module")
def aged():
    """The first SIR model with only ages and their matrix, and a clear outbreak."""
    for number in count():
        case = Stratified(1, number)
        if case.parts + case.strata_parts != [parts.sir, parts.transmission, *list(STRATA_PARTS)[:3]]:
            continue
        if not case.draft.coupling and 2 < case.draft.parameters["r"] < 4 and not case.start["R"].any():
            return case


@pytest.mark.long
def test_the_stratified_model_for_planted_faults_passes_without_them(aged):
    assert not any(failures(check, aged) for check in STRATA_CHECKS)


def one_label_off(model, request):
    """The old are infected a fifth too fast, in the compact model alone."""
    if model.to_dict().get("strata"):
        request["parameters"] = {"force[old]": 1.2}


@pytest.mark.parametrize(
    ("check", "function", "caught_by"),
    [
        ("written-ode", "solve", "written out: ODE"),
        ("written-r0", "analyze", "written out: r0"),
        ("written-runs", "simulate", "written out: exact runs: mean"),
        ("written-leaps", "simulate", "written out: leaping: mean"),
        ("written-steps", "simulate", "written out: chain binomial: mean"),
        ("totals", "solve", "totals: ODE"),
        ("totals", "simulate", "totals: exact runs: mean"),
    ],
)
@pytest.mark.long
def test_a_planted_fault_in_one_label_is_caught(aged, monkeypatch, check, function, caught_by):
    plant(monkeypatch, function, one_label_off)
    assert caught_by in failures(check, aged)


def test_too_little_spread_is_caught_though_the_mean_is_right():
    rng = np.random.default_rng(1)

    def draw(factor):
        a, b = rng.normal(size=(2, 2000 * factor, 1, 1, 1))
        return sampling.Pair(100 + a, 100 + 0.8 * b, np.full((1, 1, 1), 100), np.ones((1, 1, 1)))

    mean, sd = sampling.compare("spread", draw, ["X"], np.zeros(1), (0.01, 0.05))
    assert not mean.failure
    assert "of the largest sd" in sd.failure
