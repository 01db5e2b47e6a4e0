"""Van Kampen's linear noise approximation: the covariance of the counts about the mean field."""

import numpy as np
from scipy import sparse

from deterministic.linear_algebra import scale_rows
from deterministic.system import Array, Dynamics, Slopes, System, as_dense


class LinearNoise(Dynamics):
    """A smooth system's state, then its covariance C, flattened: dC/dt = J C + C J' + S diag(rates) S'."""

    def __init__(self, system: System, size: int) -> None:
        self.system, self.size = system, size

    def split(self, joint: Array) -> tuple[Array, Array]:
        return joint[: self.size], joint[self.size :].reshape(self.size, self.size)

    def derivative(self, time: float, joint: Array) -> Array:
        (state, covariance), system = self.split(joint), self.system
        change, rates = system.stoichiometry, system.rates(time, state)
        carried = system.jacobian(time, state).times(covariance)
        added = as_dense(change @ scale_rows(rates, change.T))
        return np.concatenate([change @ rates, (carried + carried.T + added).ravel()])

    def jacobian(self, time: float, joint: Array) -> Slopes:
        """Only the local part, and not how the state drives the covariance: enough for an implicit solver."""
        local = sparse.csr_array(self.system.jacobian(time, joint[: self.size]).local)
        return Slopes(sparse.block_diag([local, sparse.kronsum(local, local)], format="csr"))

    def step_limits(self, start: float, end: float) -> list[tuple[float, float]]:
        return self.system.step_limits(start, end)
