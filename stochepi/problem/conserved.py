"""The sums of compartments that the transitions conserve."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def conserved_sums(stoichiometry: NDArray[np.number]) -> NDArray[np.float64]:
    """A basis, over (sum, compartment), of the left null space of a matrix over (compartment, flow).

    Gaussian elimination keeps unrelated compartments in separate sums, where an orthogonal basis would not.
    """
    count, flows = stoichiometry.shape
    table = np.hstack([stoichiometry, np.eye(count)])
    unused = np.ones(count, bool)
    for flow in range(flows):
        changed = np.flatnonzero(unused & (np.abs(table[:, flow]) > 1e-9))
        if len(changed):
            pivot, others = changed[0], changed[1:]
            table[others] -= np.outer(table[others, flow] / table[pivot, flow], table[pivot])
            unused[pivot] = False
    return table[unused, flows:]
