"""The master equation, under the import path that version 0.1.0 gave it."""

from stochepi.master.distributions import Distributions
from stochepi.master.solving import master_equation

__all__ = ["Distributions", "master_equation"]
