"""Bounds, derivatives and breakpoints, against plain evaluation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import TIME, const
from stochepi.problem import make_problem

MODEL = se.Model(initial={"X": 0}, parameters={"a": 1}, transitions=["-> X : a"])


def formulas(unary, binary):
    return st.recursive(
        st.sampled_from(["t", "t", "2", "0.3", "(-1.5)"]),
        lambda inner: (
            st.builds(str.format, st.sampled_from(unary), inner)
            | st.builds(str.format, st.sampled_from(binary), inner, inner)
        ),
        max_leaves=6,
    )


SMOOTH = ["sin({})", "cos({})", "exp({})", "(-{})", "({})^2", "({})^3", "log({})", "sqrt({})", "({})^-1"]
ARITHMETIC = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^({})"]
ROUGH = ["abs({})", "floor({})", "(not {})", "step({})"]
CHOICES = ["min({}, {})", "max({}, {})", "({} < {})", "({} == {})", "({} and {})", "({} or {})"]


@settings(max_examples=600)
@given(formulas(SMOOTH + ROUGH, ARITHMETIC + CHOICES), st.floats(-4, 4), st.floats(0, 3))
def test_bounds_hold_every_value(text, start, width):
    expr = MODEL._resolution.read(text)
    low, high = Evaluator(bounds([expr], {TIME: (const(start), const(start + width))})[0])({})
    values = np.atleast_1d(Evaluator([expr])({TIME: np.linspace(start, start + width, 41)})[0])
    if np.isfinite(values).all():
        slack = 1e-12 * (1 + np.abs(values))
        assert not (values < low - slack).any()
        assert not (values > high + slack).any()


@pytest.mark.parametrize(
    "text",
    [
        "sin(t) * exp(-t) / (1 + t^2)",
        "t^t + log(t) * sqrt(t)",
        "abs(1 - t) - cos(t)",
        "min(t, 1) * max(t, 2) + ramp(0, 4)",
    ],
)
def test_derivatives_match_differences(text):
    expr, t = MODEL._resolution.read(text), np.array([0.4, 1.3, 2.7])
    value = Evaluator([expr])
    difference = (value({TIME: t + 1e-6})[0] - value({TIME: t - 1e-6})[0]) / 2e-6
    np.testing.assert_allclose(Evaluator(derivatives([expr], TIME))({TIME: t})[0], difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("step(3) + ramp(4, 6)", [3, 4, 6]),
        ("pulse(1.5, 2.5)", [1.5, 4, 5.5, 8, 9.5]),
        ("max(0, sin(t))", [0, np.pi, 2 * np.pi, 3 * np.pi]),
        ("t - 4 * floor(t / 4) < 1", [1, 4, 5, 8, 9]),
        ("t ^ 2 > 2 and t < 20", [2**0.5]),
        (se.Table([2, 7, 30], [1, 2, 3], interpolate=True), [2, 7]),
        ("1 + cos(t)", []),
    ],
)
def test_jumps_and_kinks_are_found(value, expected):
    problem = make_problem(MODEL, parameters={"a": value}, until=10)
    found = problem.breakpoints(0, 10, problem.bindings())
    assert np.unique(found.round(12)) == pytest.approx(expected)


@pytest.mark.parametrize("run", [se.solve, se.simulate])
def test_a_condition_that_never_settles_is_refused(run):
    with pytest.raises(se.StochepiError, match="switches too often"):
        run(MODEL, parameters={"a": "sin(t)^2 + cos(t)^2 > 1"}, until=10)
