"""Many solutions at once: the compiled solver against scipy's, and what it hands back."""

from contextlib import nullcontext

import numpy as np
import pytest

import stochepi as se
from stochepi.engines.contract import Control
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.solving import sample
from stochepi.meanfield.sweeps import solve_many
from stochepi.problem import make_problem


def solved(problem, **numbers):
    """The values, and the points that were handed back to the general solver."""
    numbers, handed_back = {name: np.array(column, float) for name, column in numbers.items()}, []
    count = max(map(len, numbers.values()), default=1)
    batch = solve_many(problem, numbers, count, None, Control(), lambda k: nullcontext(handed_back.append(k)))
    return batch.values, handed_back


@pytest.mark.parametrize(
    ("name", "request_"),
    [
        ("distancing-6", {"parameters": {"h2": "0.5 * pulse(17.6, 17.6) * (1 - ramp(60, 150))"}}),
        ("sair", {"population": 1e8, "initial": {"A": 1}, "until": 100}),
        ("seitr", {"until": 12_000, "every": 100}),
    ],
)
def test_the_compiled_solver_is_good_to_a_millionth(name, request_):
    model = se.load(name)
    values, handed_back = solved(make_problem(model, **request_))
    assert not handed_back
    general = sample(Integrator(make_problem(model, record=["I"], **request_), 1e-10))[0]
    np.testing.assert_allclose(values["I"][0], general.ravel(), rtol=1e-6)


def test_stiff_and_invalid_points_are_handed_back():
    problem = make_problem(se.load("seir"))
    assert solved(problem, sigma=[0.2, 1e9])[1] == [1]
    with pytest.raises(se.StochepiError, match="rate"):
        solved(problem, sigma=[0.2, -1])


def test_a_point_that_overdraws_a_compartment_is_handed_back():
    shares = [f"{name} -> V : doses * {name} / (S + R)" for name in "SR"]
    model = se.Model(parameters={"doses": 1}, initial={"S": 600, "R": 300, "V": 0}, transitions=shares)
    assert solved(make_problem(model, until=60), doses=[10, 30])[1] == [1]
