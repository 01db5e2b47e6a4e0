"""A system of flows between compartments: dx/dt = stoichiometry @ rates(t, x)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


class Undefined(ValueError):
    """A quantity does not exist for this system. The message says why."""


class Slopes(NamedTuple):
    """The matrix `local + left @ right`, kept apart because the product can be far denser than its factors.

    The parts are numpy arrays or sparse arrays; `left` and `right` are None where there is no product.
    """

    local: Any
    left: Any = None
    right: Any = None

    def times(self, operand: Any) -> Any:
        product = self.local @ operand
        return product if self.left is None else product + self.left @ (self.right @ operand)

    def after(self, matrix: Any) -> Slopes:
        """`matrix @ self`."""
        return Slopes(matrix @ self.local, None if self.left is None else matrix @ self.left, self.right)

    def columns(self, chosen: Indices) -> Slopes:
        return Slopes(self.local[:, chosen], self.left, None if self.left is None else self.right[:, chosen])

    def block(self, chosen: Indices) -> Slopes:
        left = None if self.left is None else self.left[chosen]
        return Slopes(self.local[chosen], left, self.right).columns(chosen)

    def transposed(self) -> Slopes:
        return Slopes(self.local.T, *(() if self.left is None else (self.right.T, self.left.T)))

    def dense(self) -> Array:
        whole = as_dense(self.local)
        return whole if self.left is None else whole + as_dense(self.left @ self.right)

    def formed(self) -> Any:
        whole = self.local if self.left is None else self.local + self.left @ self.right
        return sparse.csc_array(whole)

    def product_entries(self) -> float:
        """An upper bound on the number of entries that forming the product would make."""
        if self.left is None:
            return 0.0
        return float((self.left != 0).sum(axis=0).astype(float) @ (self.right != 0).sum(axis=1))


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)


class Dynamics(ABC):
    """What a solver needs. The defaults are for equations that are smooth in time."""

    @abstractmethod
    def derivative(self, time: float, state: Array) -> Any: ...

    @abstractmethod
    def jacobian(self, time: float, state: Array) -> Slopes: ...

    def quick_derivative(self) -> Callable[[float, Array], Any]:
        """`derivative` for a solver's inner loop, where a small system's cost is mostly that of calls."""
        return self.derivative

    def breakpoints(self, start: float, end: float) -> Array:
        """The times in (start, end] at which the rates jump or kink, in order."""
        return np.empty(0)

    def during(self, time: float) -> Self:
        """The smooth equations that hold from `time` until the next breakpoint."""
        return self

    def step_limits(self, start: float, end: float) -> list[tuple[float, float]]:
        """A smooth stretch in parts, as (end, longest step), so that nothing brief is stepped over."""
        return [(end, np.inf)]


class System(Dynamics):
    """Dynamics made of flows. Give `stoichiometry`, `rates` and `rate_slopes`."""

    @property
    @abstractmethod
    def stoichiometry(self) -> Any:
        """The change that each flow makes, over (compartment, flow), dense or sparse."""

    @abstractmethod
    def rates(self, time: float, state: Array) -> Array:
        """The total rate of each flow."""

    @abstractmethod
    def rate_slopes(self, time: float, state: Array) -> Slopes:
        """The derivatives of the rates, over (flow, compartment)."""

    def derivative(self, time: float, state: Array) -> Any:
        return self.stoichiometry @ self.rates(time, state)

    def jacobian(self, time: float, state: Array) -> Slopes:
        return self.rate_slopes(time, state).after(self.stoichiometry)
