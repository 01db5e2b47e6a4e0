"""The package on its own, with a system written by hand."""

import numpy as np
import pytest

from deterministic import Curve, IntegrationError, Invasion, Trajectory, example, integrate
from deterministic.branching import extinction_chances


class Sir(example.Sir):
    """Transmission stops at t = 10."""

    def breakpoints(self, start, end):
        return np.array([10.0] if start < 10 <= end else [])

    def during(self, time):
        return Sir(0.0) if time >= 10 else self


def test_integration_restarts_at_a_breakpoint_and_follows_the_decay():
    path = Trajectory(integrate(Sir(), np.array([1, 1e-8, 0]), 0, 310))
    before, after = path.at(np.array([10.0, 310]))[1]
    assert after == pytest.approx(before * np.exp(-300), rel=1e-6, abs=0)
    assert len(path.steps) < 1000
    times, states = path.knots()
    peak = Curve(lambda times: path.at(times)[1], times, states[1]).maximum()
    assert peak.value == pytest.approx(1 - (1 + np.log(3)) / 3, rel=1e-6)


def test_a_solution_that_cannot_go_on_says_where():
    with pytest.raises(IntegrationError, match="beyond t = 0"):
        list(integrate(Sir(np.nan), np.array([1, 0.1, 0]), 0, 5))


def test_invasion():
    invasion = Invasion(Sir(), 0, np.array([1.0, 0, 0]), np.array([1]))
    assert (invasion.reproduction_number, invasion.growth_rate) == pytest.approx((3, 2))
    assert extinction_chances(invasion) == pytest.approx([1 / 3])


def test_a_solution_that_is_carried_on_climbs_out_of_a_trough_accurately():
    steps = list(integrate(Sir(), np.array([1.0, 1e-60, 0]), 0, 9, began=np.ones(3)))
    assert steps[-1].last[1] == pytest.approx(1e-60 * np.exp(2 * 9), rel=1e-6, abs=0)


def test_a_solution_that_is_carried_on_does_not_take_a_remnant_for_a_seed():
    late = np.array([1e-90, 1e-7, 1.0])
    afresh, carried = (list(integrate(Sir(), late, 0, 200, began=began)) for began in (None, np.ones(3)))
    assert carried[-1].last[1] == pytest.approx(1e-7 * np.exp(-200), rel=1e-6, abs=0)
    assert len(carried) < len(afresh) / 10
