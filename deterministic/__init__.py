"""The mean field of a compartmental model: integration and analysis, on arrays alone.

Describe the model as a `System`. `integrate` solves it; `Invasion` gives R0, the growth rate and the time
spent infected; the modules `equilibria`, `branching`, `percolation` and `linear_noise` do the rest.
"""

from deterministic.curves import Curve, Point
from deterministic.integration import integrate
from deterministic.invasion import Invasion
from deterministic.stepper import IntegrationError
from deterministic.system import Slopes, System, Undefined
from deterministic.trajectory import Trajectory

__all__ = [
    "Curve",
    "IntegrationError",
    "Invasion",
    "Point",
    "Slopes",
    "System",
    "Trajectory",
    "Undefined",
    "integrate",
]
