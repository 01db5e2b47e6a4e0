"""A system written by hand, and what follows from it, for the examples in `help()`."""

import numpy as np

from deterministic.curves import Curve
from deterministic.integration import integrate
from deterministic.invasion import Invasion
from deterministic.system import Array, Slopes, System
from deterministic.trajectory import Trajectory


class Sir(System):
    """S, I and R as shares. Time is counted in mean infectious periods, so R0 is `beta`."""

    stoichiometry = np.array([[-1.0, 0], [1, -1], [0, 1]])

    def __init__(self, beta: float = 3.0) -> None:
        self.beta = beta

    def rates(self, time: float, state: Array) -> Array:
        return np.array([self.beta * state[0] * state[1], state[1]])

    def rate_slopes(self, time: float, state: Array) -> Slopes:
        return Slopes(np.array([[self.beta * state[1], self.beta * state[0], 0], [0, 1, 0]]))


START = np.array([0.99, 0.01, 0])
SLOPES = Sir().jacobian(0, START)
INVASION = Invasion(Sir(), 0, np.array([1.0, 0, 0]), np.array([1]))
PATH = Trajectory(integrate(Sir(), START, 0, 10))
PREVALENCE = Curve(lambda times: PATH.at(times)[1], PATH.starts, PATH.at(PATH.starts)[1])
