"""Formulas of t whose two sides tie."""

import math

import numpy as np
import pytest
from laws import ENGINES, mean_agrees, run_on, values

import stochepi as se

SEASON = "(1 + 0.5 * sin(t))"
# Each with its integral to t = 40.
TIES = {
    "min(ramp(0, 20), t / 20)": 30,
    "max(ramp(0, 20), 0.05 * t)": 40,
    "abs(ramp(0, 20) - 0.05 * t)": 10,
    "max(0, 0.05 * t - ramp(0, 20))": 10,
    "min(line, t / 10)": 75,
    "max(sin(t)^2, 1 - cos(t)^2)": 20 - math.sin(80) / 4,
    "min(1 - exp(-t), t)": 39,
    "0.05 * t <= ramp(0, 20)": 20,
    "0.05 * t < ramp(0, 20) or t > 30": 10,
    "0.05 * t != ramp(0, 20)": 20,
    "ramp(0, 20) + (1 - 0.05 * t) >= 1": 20,
    f"{SEASON} * step(10) - {SEASON} >= 0": 30,
    f"max({SEASON}, 1) == {SEASON}": 40 - 6 * math.pi,
    "exp(-t / 10) <= exp(-0.1 * t)": 40,
    "t / 20 + exp(-1e4 * (t - 23.7)^2) > 0.05 * t + 0.5": 0.02 * math.sqrt(math.log(2)),
    # A brief difference between curves that are tied on either side of it.
    "t + max(0, (t - 23) * (23.1 - t)) > t": 0.1,
}


def arrivals(rate):
    line = se.Table([0, 7, 30], [0, 0.7, 3], interpolate=True)
    return se.Model(initial={"X": 0}, parameters={"line": line}, transitions=[f"-> X : {rate}"])


@pytest.mark.parametrize("rate", TIES)
def test_the_ode_follows_sides_that_coincide(rate):
    assert se.solve(arrivals(rate), times=[40])["X"].item() == pytest.approx(TIES[rate], rel=1e-6)


def test_a_bump_between_samples_is_not_taken_for_a_tie():
    found = se.solve(arrivals("t / 20 + exp(-1e4 * (t - 23.7)^2) > 0.05 * t"), times=[40])["X"].item()
    # For so long the bump is above 1e-12; it is above 1e-16 for 0.122.
    assert 0.105 < found < 0.122


TIED = "min(ramp(0, 20), t / 20) + (0.05 * t <= ramp(0, 20))"


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_follows_sides_that_coincide(engine):
    model = se.Model(initial={"X": 20}, transitions=[f"X -> : X * ({TIED}) / 50"])
    runs = run_on(engine, model, runs=300, step=0.1, times=[40], workers=1)
    assert mean_agrees(values(runs, "X")[:, 0], 20 / math.e)


def test_sweeps_and_the_master_equation_follow_sides_that_coincide():
    model = se.Model(initial={"X": 20}, parameters={"k": 0.02}, transitions=[f"X -> : k * X * ({TIED})"])
    swept = se.sweep(model, {"k": [0.02, 0.04]}, method="ode", times=[40], workers=1)
    np.testing.assert_allclose(swept["X"].values.ravel(), 20 * np.exp([-1, -2]), rtol=1e-5)
    assert se.master_equation(model, times=[40]).mean("X")[0] == pytest.approx(20 / math.e, rel=1e-5)
