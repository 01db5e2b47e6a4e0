"""A system of flows between compartments: dx/dt = stoichiometry @ rates(t, x)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix: TypeAlias = Array | sparse.sparray
# A small system is quicker if it leaves its derivative as a list.
Vector = Array | list[float]
# A product with more entries than this is not worth forming for an implicit solver.
PRODUCT_ENTRIES = 2_000_000


class Undefined(ValueError):
    """A quantity does not exist for this system. The message says why."""


class Slopes(NamedTuple):
    """The matrix `local + left @ right`, kept apart because the product can be far denser than its factors.

    The parts are numpy arrays or sparse arrays; `left` and `right` are None where there is no product.
    """

    local: Matrix
    left: Matrix = None
    right: Matrix = None

    def times(self, operand: Array) -> Array:
        """Multiply by a vector or a matrix on the right.

        Parameters:
            operand: The vector or matrix.

        Returns:
            `self @ operand`.

        Examples:
            >>> from deterministic.example import SLOPES, START
            >>> product = SLOPES.times(START)
        """
        product = self.local @ operand
        return product if self.left is None else product + self.left @ (self.right @ operand)

    def after(self, matrix: Matrix) -> Slopes:
        """Multiply by a matrix on the left.

        Parameters:
            matrix: Dense or sparse.

        Returns:
            `matrix @ self`.

        Examples:
            >>> from deterministic.example import SLOPES
            >>> squared = SLOPES.after(SLOPES.dense())
        """
        return Slopes(matrix @ self.local, None if self.left is None else matrix @ self.left, self.right)

    def columns(self, chosen: Indices) -> Slopes:
        """Take some columns.

        Parameters:
            chosen: Their indices.

        Returns:
            The slopes by those variables.

        Examples:
            >>> from deterministic.example import SLOPES
            >>> by_infected = SLOPES.columns([1])
        """
        return Slopes(self.local[:, chosen], self.left, None if self.left is None else self.right[:, chosen])

    def block(self, chosen: Indices) -> Slopes:
        """Take some rows, and the same columns.

        Parameters:
            chosen: Their indices.

        Returns:
            The square block.

        Examples:
            >>> from deterministic.example import SLOPES
            >>> without_recovered = SLOPES.block([0, 1])
        """
        left = None if self.left is None else self.left[chosen]
        return Slopes(self.local[chosen], left, self.right).columns(chosen)

    def transposed(self) -> Slopes:
        return Slopes(self.local.T, *(() if self.left is None else (self.right.T, self.left.T)))

    def dense(self) -> Array:
        whole = as_dense(self.local)
        return whole if self.left is None else whole + as_dense(self.left @ self.right)

    def formed(self) -> sparse.csc_array:
        whole = self.local if self.left is None else self.local + self.left @ self.right
        return sparse.csc_array(whole)

    def product_entries(self) -> float:
        """An upper bound on the number of entries that forming the product would make."""
        if self.left is None:
            return 0.0
        return float((self.left != 0).sum(axis=0).astype(float) @ (self.right != 0).sum(axis=1))


def as_dense(matrix: Matrix) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), float)


class Dynamics(ABC):
    """What a solver needs. The defaults are for equations that are smooth in time."""

    @abstractmethod
    def derivative(self, time: float, state: Array) -> Vector:
        """The right-hand side of the ODE.

        Parameters:
            time, state: The time, and the amount in each compartment.

        Returns:
            How fast each amount changes.

        Examples:
            >>> from deterministic.example import START, Sir
            >>> change = Sir().derivative(0, START)
        """

    @abstractmethod
    def jacobian(self, time: float, state: Array) -> Slopes:
        """The Jacobian matrix.

        Parameters:
            time, state: The time, and the amount in each compartment.

        Returns:
            The slopes of `derivative`, over (compartment, compartment).

        Examples:
            >>> from deterministic.example import START, Sir
            >>> matrix = Sir().jacobian(0, START).dense()
        """

    def rough_jacobian(self, time: float, state: Array) -> Slopes:
        """The Jacobian for an implicit solver.

        Coupling that would fill the matrix is left out, which slows Newton's method and no more.

        Parameters:
            time, state: The time, and the amount in each compartment.

        Returns:
            Slopes that can be formed as one sparse matrix.

        Examples:
            >>> from deterministic.example import START, Sir
            >>> matrix = Sir().rough_jacobian(0, START).formed()
        """
        slopes = self.jacobian(time, state)
        return slopes if slopes.product_entries() < PRODUCT_ENTRIES else Slopes(slopes.local)

    def quick_derivative(self) -> Callable[[float, Array], Vector]:
        """`derivative` for a solver's inner loop, where a small system's cost is mostly that of calls."""
        return self.derivative

    def breakpoints(self, start: float, end: float) -> Array:
        """Where the solver must restart.

        Parameters:
            start, end: The times to look between.

        Returns:
            The times in (start, end] at which the rates jump or kink, in order.

        Examples:
            >>> from deterministic.example import Sir
            >>> times = Sir().breakpoints(0, 10)
        """
        return np.empty(0)

    def during(self, time: float) -> Self:
        """The equations of one smooth stretch.

        Parameters:
            time: The start of the stretch.

        Returns:
            The system that holds until the next breakpoint.

        Examples:
            >>> from deterministic.example import Sir
            >>> system = Sir().during(5)
        """
        return self

    def step_limits(self, start: float, end: float) -> list[tuple[float, float]]:
        """Limits on the step, so that nothing brief is stepped over.

        Parameters:
            start, end: The ends of a smooth stretch.

        Returns:
            Its parts, each as (end, longest step).

        Examples:
            >>> from deterministic.example import Sir
            >>> limits = Sir().step_limits(0, 10)
        """
        return [(end, np.inf)]


class System(Dynamics):
    """Dynamics made of flows. A subclass gives `stoichiometry`, `rates` and `rate_slopes`.

    Examples:
        >>> from deterministic.example import Sir
        >>> Sir().stoichiometry.shape
        (3, 2)
    """

    @property
    @abstractmethod
    def stoichiometry(self) -> Matrix:
        """The change that each flow makes, over (compartment, flow), dense or sparse."""

    @abstractmethod
    def rates(self, time: float, state: Array) -> Array:
        """The rates of the flows.

        Parameters:
            time, state: The time, and the amount in each compartment.

        Returns:
            The total rate of each flow.

        Examples:
            >>> from deterministic.example import START, Sir
            >>> infection, recovery = Sir().rates(0, START)
        """

    @abstractmethod
    def rate_slopes(self, time: float, state: Array) -> Slopes:
        """The derivatives of the rates.

        Parameters:
            time, state: The time, and the amount in each compartment.

        Returns:
            The slopes, over (flow, compartment).

        Examples:
            >>> from deterministic.example import START, Sir
            >>> matrix = Sir().rate_slopes(0, START).dense()
        """

    def derivative(self, time: float, state: Array) -> Vector:
        return self.stoichiometry @ self.rates(time, state)

    def jacobian(self, time: float, state: Array) -> Slopes:
        return self.rate_slopes(time, state).after(self.stoichiometry)
