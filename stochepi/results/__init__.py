"""The labelled result of a simulation: its tables, plots and files."""

from stochepi.results.opening import open
from stochepi.results.result import Result

__all__ = ["Result", "open"]
