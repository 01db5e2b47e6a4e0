"""The mean field of a problem, handed to `deterministic` and solved."""

from stochepi.meanfield.solution import Solution
from stochepi.meanfield.solving import solve

__all__ = ["Solution", "solve"]
