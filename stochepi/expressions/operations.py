"""The operations that a tree may hold, and among them the smooth functions that users may call.

To add a function, give it a line in `FUNCTIONS`. tests/expressions/test_functions.py then names each other
place that needs one.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Operation(NamedTuple):
    numpy: Callable[..., ArrayLike]
    python: str  # source for floats, with {0}, {1}... for the arguments. It sees the names in `math`


class SmoothFunction(NamedTuple):
    """Of one argument. A shape of "other" needs a rule of its own in `intervals`."""

    numpy: Callable[..., ArrayLike]
    python: str
    slope: str  # of y = f(x), in the language itself, where dx is the slope of x
    shape: Literal["rising", "rising from 0", "other"]  # "from 0": it has no value for a negative x


FUNCTIONS = {
    "exp": SmoothFunction(np.exp, "exp({0})", "dx * y", "rising"),
    "log": SmoothFunction(np.log, "log({0})", "dx / x", "rising from 0"),
    "sqrt": SmoothFunction(np.sqrt, "sqrt({0})", "dx / (y * 2)", "rising from 0"),
    "sin": SmoothFunction(np.sin, "sin({0})", "dx * cos(x)", "other"),
    "cos": SmoothFunction(np.cos, "cos({0})", "-(dx * sin(x))", "other"),
}
RISING = frozenset(name for name, function in FUNCTIONS.items() if function.shape == "rising")
RISING_FROM_0 = frozenset(name for name, function in FUNCTIONS.items() if function.shape == "rising from 0")

OPERATIONS: dict[str, Operation | SmoothFunction] = {
    **FUNCTIONS,
    "add": Operation(np.add, "{0} + {1}"),
    "sub": Operation(np.subtract, "{0} - {1}"),
    "mul": Operation(np.multiply, "{0} * {1}"),
    # 0 / 0 is 0, so that an empty population has no flows.
    "div": Operation(lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)), "{0} / {1} if {0} else 0.0"),
    "pow": Operation(np.float_power, "pow({0}, {1})"),
    "neg": Operation(np.negative, "-{0}"),
    # 1 / a, or 0 where a is 0. Its bounds assume that a is a count.
    "inverse": Operation(lambda a: np.where(a == 0, 0.0, np.divide(1.0, a)), "1.0 / {0} if {0} else 0.0"),
    "abs": Operation(np.abs, "fabs({0})"),
    "floor": Operation(np.floor, "float(floor({0}))"),
    "min": Operation(np.minimum, "{0} if {0} < {1} or {0} != {0} else {1}"),
    "max": Operation(np.maximum, "{0} if {0} > {1} or {0} != {0} else {1}"),
    "lt": Operation(lambda a, b: np.less(a, b) * 1.0, "1.0 if {0} < {1} else 0.0"),
    "le": Operation(lambda a, b: np.less_equal(a, b) * 1.0, "1.0 if {0} <= {1} else 0.0"),
    "eq": Operation(lambda a, b: np.equal(a, b) * 1.0, "1.0 if {0} == {1} else 0.0"),
    "select": Operation(lambda condition, a, b: np.where(condition != 0, a, b), "{1} if {0} else {2}"),
}
