"""The operations that a tree may hold, each with its form for numpy and for Python floats."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Operation(NamedTuple):
    numpy: Callable[..., ArrayLike]
    # Source text, with {0}, {1}... for the arguments. It sees the names in `math`.
    python: str


OPERATIONS = {
    "add": Operation(np.add, "{0} + {1}"),
    "sub": Operation(np.subtract, "{0} - {1}"),
    "mul": Operation(np.multiply, "{0} * {1}"),
    # 0 / 0 is 0, so that an empty population has no flows.
    "div": Operation(lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)), "{0} / {1} if {0} else 0.0"),
    "pow": Operation(np.float_power, "pow({0}, {1})"),
    "neg": Operation(np.negative, "-{0}"),
    # 1 / a, or 0 where a is 0. Its bounds assume that a is a count.
    "inverse": Operation(lambda a: np.where(a == 0, 0.0, np.divide(1.0, a)), "1.0 / {0} if {0} else 0.0"),
    "exp": Operation(np.exp, "exp({0})"),
    "log": Operation(np.log, "log({0})"),
    "sqrt": Operation(np.sqrt, "sqrt({0})"),
    "sin": Operation(np.sin, "sin({0})"),
    "cos": Operation(np.cos, "cos({0})"),
    "abs": Operation(np.abs, "fabs({0})"),
    "floor": Operation(np.floor, "float(floor({0}))"),
    "min": Operation(np.minimum, "{0} if {0} < {1} or {0} != {0} else {1}"),
    "max": Operation(np.maximum, "{0} if {0} > {1} or {0} != {0} else {1}"),
    "lt": Operation(lambda a, b: np.less(a, b) * 1.0, "1.0 if {0} < {1} else 0.0"),
    "le": Operation(lambda a, b: np.less_equal(a, b) * 1.0, "1.0 if {0} <= {1} else 0.0"),
    "eq": Operation(lambda a, b: np.equal(a, b) * 1.0, "1.0 if {0} == {1} else 0.0"),
    "select": Operation(lambda condition, a, b: np.where(condition != 0, a, b), "{1} if {0} else {2}"),
}
