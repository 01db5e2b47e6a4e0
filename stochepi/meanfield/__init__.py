"""The mean field of a problem, handed to `deterministic` and solved.

There are two ways in: `solving.solve_problem` for one solution, and `sweeps.solve_many` for many.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stochepi.meanfield.solution import Solution
    from stochepi.meanfield.solving import solve
else:
    # Loaded on first use, since a sweep that the compiled solver can do needs no scipy.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'stochepi.meanfield' has no attribute {name!r}")
        return getattr(importlib.import_module("stochepi.meanfield.solving"), name)


__all__ = ["Solution", "solve"]
