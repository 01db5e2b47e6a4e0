"""The variables that a solver sees: time since its restart, and logarithms of amounts that have sunk.

An epidemic can fall to 1e-85 cases and come back, so no absolute tolerance is small enough, while relative
control would follow every decay in short steps for ever. In logarithms a decay is a straight line.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from deterministic.system import Array, Dynamics, Mask, Vector

VANISHED = 1e-280
# Amounts above this share of the unit are held to the relative tolerance without logarithms.
_FLOOR = 1e-3
_LARGEST_LOG = 80.0
_FINEST_RTOL = 3e-14


def _occupied(amounts: Array) -> Array:
    """The columns that a Jacobian keeps whole. Of an empty compartment it keeps only the diagonal.

    Otherwise pivoting leaks rounding error into it, and a strain that nobody has would grow from that.
    """
    found: Array = (amounts != 0) * 1.0
    return found


class Coordinates:
    """`unit` is the smallest amount that matters in itself: one person, or the seed if that is less."""

    def __init__(self, system: Dynamics, origin: float, state: Array, logged: Mask, unit: float) -> None:
        self.system, self.origin, self.unit = system, origin, unit
        self.logged, self.places = logged, np.flatnonzero(logged)
        self._is_plain, self._derivative = not len(self.places), system.quick_derivative()
        self.floor = np.full(len(state), _FLOOR * unit)
        self.first = state.copy()
        self.first[self.places] = np.log(state[self.places])
        self._highest = self.first.copy()

    @classmethod
    def choose(
        cls,
        system: Dynamics,
        origin: float,
        state: Array,
        unit: float,
        span: float,
        *,
        kept: Mask,
        barred: Mask,
    ) -> Coordinates:
        """Take logarithms of what is small and either falling or `kept`, unless an inflow will swamp it."""
        small = (state > VANISHED) & (state < 0.1 * unit) & ~barred
        if not (small & (kept | (state < _FLOOR * unit))).any():
            return cls(system, origin, state, np.zeros_like(small), unit)
        instant = 1e-9 * span
        slope = np.asarray(system.derivative(origin + instant, state))
        logged = small & (kept | (slope < 0)) & (slope * instant < state)
        if (falling := logged & (slope < 0)).any():
            # What falls no slower for being smaller will run out, which a logarithm cannot follow.
            nearer = np.asarray(system.derivative(origin + instant, np.where(small, 1e-3 * state, state)))
            logged &= ~(falling & (nearer < 0.5 * slope))
        chosen = cls(system, origin, state, logged, unit)
        if logged.any():
            # What is filled from a trough belongs to that trough, and needs its precision.
            filling = ~logged & (slope > 0)
            chosen.floor[filling] = np.clip(state + slope * 1e-6 * span, VANISHED, chosen.floor)[filling]
        return chosen

    def tolerances(self, tolerance: float) -> dict[str, float | Array]:
        return {
            "rtol": np.where(self.logged, _FINEST_RTOL, tolerance) if len(self.places) else tolerance,
            "atol": np.where(self.logged, tolerance, tolerance * self.floor),
        }

    def amounts(self, variables: Array) -> Array:
        if self._is_plain:
            return variables
        amounts = variables.copy()
        amounts[self.places] = np.exp(np.minimum(np.maximum(variables[self.places], -700.0), _LARGEST_LOG))
        return amounts

    def derivative(self, elapsed: float, variables: Array) -> Vector:
        if self._is_plain:
            return self._derivative(self.origin + elapsed, variables)
        amounts = self.amounts(variables)
        slope = np.array(self._derivative(self.origin + elapsed, amounts))
        np.divide(slope, amounts, out=slope, where=self.logged)
        return slope

    def dense_jacobian(self, elapsed: float, variables: Array) -> Array:
        amounts = self.amounts(variables)
        matrix = self.system.jacobian(self.origin + elapsed, amounts).dense()
        if not amounts.all():
            matrix = matrix * _occupied(amounts) + np.diag(matrix.diagonal() * (amounts == 0))
        if len(self.places):
            scale, shift = self._chain_rule(elapsed, variables)
            matrix = matrix * scale / scale[:, None] - np.diag(shift)
        # An infinite slope, as of a square root at 0, would spoil the iteration that the matrix only guides.
        return np.where(np.isfinite(matrix), matrix, 0.0)

    def sparse_jacobian(self, elapsed: float, variables: Array) -> sparse.csc_array:
        amounts = self.amounts(variables)
        matrix = self.system.rough_jacobian(self.origin + elapsed, amounts).formed()
        scale, shift = self._chain_rule(elapsed, variables)
        scaled = sparse.diags_array(1 / scale) @ matrix @ sparse.diags_array(scale * _occupied(amounts))
        matrix = sparse.csc_array(scaled + sparse.diags_array(matrix.diagonal() * (amounts == 0) - shift))
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        return matrix

    def _chain_rule(self, elapsed: float, variables: Array) -> tuple[Array, Array]:
        scale = np.where(self.logged, self.amounts(variables), 1.0)
        return scale, np.where(self.logged, self.derivative(elapsed, variables), 0.0)

    def outgrown(self, variables: Array) -> bool:
        """Whether an amount has sunk beneath its floor, or a logarithm beneath what a number can hold."""
        np.maximum(self._highest, variables, out=self._highest)
        sunk = variables < np.minimum(self.floor, 1e-3 * self._highest)
        if len(self.places):
            sunk[self.places] = False
        return bool(
            (sunk & (self._highest > 1e-4 * self.floor)).any()
            or (len(self.places) and variables[self.places].min() < np.log(VANISHED))
        )
