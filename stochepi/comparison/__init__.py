"""Stochastic runs against their deterministic limit, and against exact distributions."""

from stochepi.comparison.comparison import Comparison, compare
from stochepi.comparison.master import Distributions, master_equation
from stochepi.comparison.verdict import Slope

__all__ = ["Comparison", "Distributions", "Slope", "compare", "master_equation"]
