"""Everyday models that leaping could get wrong: brief stays, imports, coarse output and interruptions."""

import numpy as np
import pytest
from laws import SIGMAS, gaps, mean_agrees, values
from scipy.linalg import expm
from scipy.stats import poisson

import stochepi as se


def leap(model, runs, **request):
    return se.simulate(model, method="tau-leap", runs=runs, seed=1, workers=1, **request)


def assert_matches_exact_runs(model, name, runs, times):
    exact = values(se.simulate(model, runs=runs, seed=2, workers=1, times=times), name)
    mean_gap, sd_gap = gaps(exact, values(leap(model, runs, times=times), name))
    assert mean_gap.max() < 0.01 * exact.mean(axis=0).max()
    assert sd_gap.max() < 0.05 * exact.std(axis=0).max()


def brief_stay(people, enter, back, onward):
    """A model in which people move independently, and the chance of each compartment on day 100."""
    moves = ["A -> B : enter * A", "B -> A : back * B", "B -> C : onward * B", "C -> D : 0.5 * C"]
    model = se.Model(
        initial={"A": people, "B": 0, "C": 0, "D": 0},
        parameters={"enter": enter, "back": back, "onward": onward},
        transitions=moves,
    )
    generator = [[-enter, enter, 0, 0], [back, -back - onward, onward, 0], [0, 0, -0.5, 0.5], [0, 0, 0, 0]]
    return model, expm(100 * np.array(generator))[0]


@pytest.mark.parametrize("every", [1, 100])
def test_a_brief_stay_with_another_exit_passes_people_on(every):
    model, chances = brief_stay(1000, 0.01, 10, 5)
    assert 1000 * chances[3] == pytest.approx(278.4, abs=0.05)
    assert mean_agrees(values(leap(model, 1000, until=100, every=every), "D")[:, -1], 1000 * chances[3])


def test_exact_jumps_do_not_drain_one_side_of_a_fast_pair():
    model, chances = brief_stay(5000, 1, 50, 0.4)
    final = leap(model, 1000, times=[100])
    for name, chance in zip("ABCD", chances, strict=True):
        assert mean_agrees(values(final, name), 5000 * chance)


def test_a_brief_test_that_sends_half_to_hospital_keeps_an_outbreak_small():
    model = se.Model(
        initial={"S": 1e7, "I": 40, "T": 0, "H": 0, "R": 0},
        transitions=[
            "S -> I : 0.28 * S * contact(I)",
            "I -> T : 0.2 * I",
            "T -> I : 4 * T",
            "T -> H : 4 * T",
            "I -> R : 0.2 * I",
            "H -> R : 0.2 * H",
        ],
    )
    # So few are infected that the means of I, T, H and R follow linear equations.
    growth = np.array([[-0.12, 0.2, 0, 0.2], [4, -8, 4, 0], [0, 0, -0.2, 0.2], [0, 0, 0, 0]])
    assert mean_agrees(values(leap(model, 2000, times=[365]), "R"), 40 * expm(365 * growth)[0, 3])


@pytest.mark.long
def test_an_import_sets_off_the_same_outbreak_under_coarse_output():
    model = se.Model(
        initial={"S": 20_000, "I": 0, "R": 0},
        transitions=[
            "S -> I : 0.5 * S * contact(I)",
            "S -> I : 1e-6 * S",
            "I -> R : 0.25 * I",
            "R -> S : 0.002 * R",
        ],
    )
    assert_matches_exact_runs(model, "R", 15_000, [200, 400, 800])


def test_a_reservoir_sees_every_case_of_a_compartment_that_is_mostly_empty():
    model = se.Model(
        initial={"I": 0, "W": 0}, transitions=["-> I : 0.1", "I -> : 0.5 * I", "-> W : 100 + 300 * I"]
    )
    final = values(leap(model, 4000, times=[100]), "W")
    # The days of infection up to day 100: each arrival at time s stays min(exponential, 100 - s).
    mean, variance = 0.1 * (200 - 4), 0.1 * (800 - 32)
    assert mean_agrees(final, 10_000 + 300 * mean)
    assert final.std() == pytest.approx(np.sqrt(300**2 * variance + final.mean()), rel=0.05)


def test_an_event_that_interrupts_a_leap_counts_nothing_twice():
    model = se.Model(
        initial={"arrived": 0, "X": 0, "Y": 1},
        transitions=["-> arrived : 300", "Y -> X : 2 * Y", "X -> Y : 2 * X"],
        events=[{"when": "X >= 1"}],
    )
    final = values(leap(model, 8000, until=20, every=1), "arrived")[:, -1]
    assert mean_agrees(final, 6000)
    assert abs(final.var() / 6000 - 1) < SIGMAS * np.sqrt(2 / 8000)


def test_a_shallow_weekly_cycle_is_not_seen_only_at_its_peaks():
    model = se.Model(initial={"X": 0}, transitions=["-> X : 1000 * (1 + 0.08 * cos(2 * pi * t / 7))"])
    assert mean_agrees(values(leap(model, 100, times=[280]), "X"), 280_000)


def test_one_count_passes_its_noise_to_another_within_a_single_output():
    model = se.Model(initial={"X": 10_000, "Y": 0}, transitions=["-> X : 10", "-> Y : 100 * X"])
    final = values(leap(model, 10_000, times=[10]), "Y")
    assert final.std() == pytest.approx(np.sqrt(100**2 * 10 * 10**3 / 3 + final.mean()), rel=0.05)


@pytest.mark.parametrize("band", ["max(0, 1 - abs(R - 5e5) / 5e3)", "max(0, 1 - ((R - 6.3e5) / 5e3)^2)"])
def test_a_drive_that_runs_while_a_count_passes_a_narrow_band_is_not_leapt_over(band):
    model = se.Model(
        initial={"S": 9.9e6, "I": 1e5, "R": 0, "V": 0},
        transitions=["S -> I : 0.5 * S * contact(I)", "I -> R : 0.2 * I", f"S -> V : 2 * S * {band}"],
    )
    limit = se.solve(model, times=[30])["V"].item()
    assert values(leap(model, 200, times=[30]), "V").mean() == pytest.approx(limit, rel=0.01)


def test_admissions_that_slow_as_beds_fill_never_overfill_them():
    model = se.Model(initial={"H": 0}, transitions=["-> H : 40 * (1000 - H)", "H -> : 0.1 * H"])
    final = values(leap(model, 500, times=[5]), "H")
    assert final.max() == 1000
    assert mean_agrees(final, 1000 * 40 / 40.1)


def test_a_full_hospital_turns_away_the_share_in_erlangs_formula():
    model = se.Model(
        initial={"H": 600, "away": 0, "X": 1e6},
        transitions=[
            "-> H : 210 * (H < 600)",
            "-> away : 210 * (H >= 600)",
            "H -> : 0.1 * H",
            "X -> : 0.01 * X",
        ],
    )
    share = poisson.logpmf(np.arange(601), 2100)
    share = np.exp(share[-1] - np.logaddexp.reduce(share))
    assert values(leap(model, 300, times=[20]), "away").mean() == pytest.approx(210 * 20 * share, rel=0.01)


def test_an_event_on_the_first_deaths_past_capacity_keeps_its_timing():
    model = se.Model(
        initial={"S": 1e5, "I": 500, "R": 0, "D": 0},
        transitions=[
            "S -> I : 0.5 * S * contact(I)",
            "I -> R : 0.25 * I",
            "I -> D : 0.5 * max(0, I - 12000)",
        ],
        events=[{"when": "D >= 3", "stop": True}],
    )
    assert_matches_exact_runs(model, "R", 3000, [100])
