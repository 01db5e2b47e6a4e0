"""Trees on Python floats give what they give with numpy."""

import math

import numpy as np
import pytest

from stochepi.expressions import scalar, schedules
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.operations import OPERATIONS
from stochepi.expressions.scalar import InArray, ScalarEvaluator
from stochepi.expressions.tree import TIME, Expr, parameter, state


@pytest.mark.parametrize("op", OPERATIONS)
def test_python_arithmetic_is_numpys(op):
    inputs = [state(i) for i in range(3) if f"{{{i}}}" in OPERATIONS[op].python]
    expr = Expr(op, tuple(inputs))
    values = [0.0, 1.0, -2.0, 0.5, -0.5, 1000.0, math.inf, -math.inf, math.nan]
    grid = np.array(np.meshgrid(*[values] * len(inputs))).reshape(len(inputs), -1)
    function = ScalarEvaluator([expr], inputs).bind({}, [])
    expected = Evaluator([expr])(dict(zip(inputs, grid, strict=True)))[0]
    np.testing.assert_allclose([function(point)[0] for point in grid.T.tolist()], expected, rtol=1e-14)


def test_the_source_holds_no_name_or_number_of_the_users(monkeypatch):
    sources, compile_source = [], scalar._compile
    monkeypatch.setattr(scalar, "_compile", lambda source: sources.append(source) or compile_source(source))
    rate = parameter("secret") * state(0) * 987 + schedules.lookup(0, interpolate=True)
    table = np.array([[0, 1, 0], [2, 5, 0.5]])
    function = ScalarEvaluator([rate], TIME, InArray([state(0)])).bind({parameter("secret"): 2}, [table])
    assert function(4.0, np.array([3.0])) == [2 * 3 * 987 + 6]
    assert "secret" not in sources[0]
    assert "987" not in sources[0]
