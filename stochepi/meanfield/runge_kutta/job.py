"""The arguments of the Runge-Kutta kernel."""

from stochepi.compiler.native.structs import Floats, Ints
from stochepi.engines.shared.job import Job


class RungeKuttaJob(Job):
    tolerance: float
    slopes: Floats
    trial: Floats
    solved: Ints
