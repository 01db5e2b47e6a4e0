"""States at rest, and their stability."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from deterministic import linear_algebra
from deterministic.system import Array, Dynamics, Indices, Slopes, System

_SPECTRUM_SIZE = 2_000
# Beyond this many of the fastest time scale, a step's rounding error would show in what is conserved.
_LONGEST = 1e8
# What still moves after this many of the longest steps is not coming to rest.
_PATIENCE = 100
# Newton's method is given up when it does no better than this many steps before.
_STALLED = 12


class Frozen(Dynamics):
    """A system with its rates held as they are at one time."""

    def __init__(self, system: System, time: float) -> None:
        self.system, self.time = system.during(time), time

    def derivative(self, time: float, state: Array) -> Array:
        return np.asarray(self.system.derivative(self.time, state))

    def jacobian(self, time: float, state: Array) -> Slopes:
        return self.system.jacobian(self.time, state)

    def imbalance(self, state: Array, free: Indices) -> float:
        """The largest net flow, as a share of the largest gross flow."""
        gross = abs(self.system.stoichiometry) @ np.abs(self.system.rates(self.time, state))
        net = np.abs(self.derivative(0, state))
        return float(net[free].max(initial=0) / max(gross[free].max(initial=0), 1e-300))


def settle(frozen: Frozen, state: Array, free: Indices) -> Array | None:
    """The state at which the `free` variables come to rest, or None if they do not.

    This is pseudo-transient continuation: implicit Euler steps that double in length keep whatever is
    conserved and end as Newton's method. A step that would make an amount negative is shortened, which keeps
    them from a state that the flow leaves.
    """
    if frozen.imbalance(state, free) < 1e-14:
        return state
    state, scale, reach = state.copy(), max(state.max(), 1.0), 1.0
    patience = _PATIENCE
    for _ in range(400):
        slope, jacobian = frozen.derivative(0, state)[free], frozen.jacobian(0, state).block(free)
        fastest = max(abs(jacobian.local).max(), np.abs(slope).max() / scale, 1e-300)
        shifted = jacobian._replace(
            local=jacobian.local - fastest / reach * linear_algebra.identity_like(jacobian.local)
        )
        try:
            step = linear_algebra.solve(shifted, -slope)
        except np.linalg.LinAlgError:
            step = np.full(len(free), np.nan)
        moved = state[free] + step
        if not (moved >= -1e-6 * state[free] - 1e-25 * scale).all():
            reach /= 3
            if reach < 1e-30:
                return None
            continue
        state[free] = np.maximum(moved, 0)
        if state.max() > 1e12 * scale:
            return None
        is_still = (np.abs(step) <= 1e-7 * state[free] + 1e-20 * scale).all()
        if frozen.imbalance(state, free) < 1e-14 or (reach >= _LONGEST and is_still):
            return np.where(state < 1e-15 * scale, 0.0, state)
        patience -= reach >= _LONGEST
        if not patience:
            return None
        reach = min(2 * reach, _LONGEST)
    return None


def _invariants(frozen: Frozen, state: Array, free: Indices) -> Array:
    """The conserved sums, as rows. Sampling also finds those that rest on births balancing deaths."""
    random = np.random.default_rng(0)
    probes = np.tile(state, (3 * len(free), 1))
    probes[:, free] = random.uniform(0.1, 1, (len(probes), len(free))) * state.max()
    slopes = np.array([frozen.derivative(0, probe)[free] for probe in probes])
    _, sizes, directions = np.linalg.svd(slopes[np.isfinite(slopes).all(axis=1)], full_matrices=False)
    found: Array = directions[sizes <= 1e-12 * sizes.max(initial=0)]
    return found


def roots(frozen: Frozen, guesses: list[Array], free: Indices, infected: Indices) -> list[Array]:
    """States at rest with infection, unstable ones too, sharing the first guess's conserved sums.

    This is Newton's method with deflation: dividing the equations of the infected by their number removes the
    disease-free solution that would otherwise draw it in.
    """
    invariants = _invariants(frozen, guesses[0], free)
    conserved, is_infected = invariants @ guesses[0][free], np.isin(free, infected) * 1.0
    found = []
    for guess in guesses:
        state, scale = guess.copy(), guess.max()
        misfits = [np.inf] * _STALLED
        for _ in range(60):
            amounts, slope = state[free], frozen.derivative(0, state)[free]
            cases = amounts @ is_infected
            jacobian = frozen.jacobian(0, state).block(free).dense()
            if not (1e-14 * scale < cases < 1e12 * scale and np.isfinite(jacobian).all()):
                break
            jacobian -= np.outer(slope * is_infected, is_infected / cases)
            sizes = np.maximum(amounts, 1e-6 * cases)
            matrix = np.vstack([jacobian, invariants]) * sizes
            weights = 1 / np.maximum(np.abs(matrix).max(axis=1), 1e-300)
            misfit = np.concatenate([slope, invariants @ amounts - conserved]) * weights
            step = -sizes * np.linalg.lstsq(matrix * weights[:, None], misfit, rcond=1e-14)[0]
            state[free] = np.clip(amounts + step, amounts / 20, amounts + 20 * scale)
            if (np.abs(step) <= 1e-10 * sizes).all():
                if np.abs(misfit).max() < 1e-9:
                    found.append(np.where(state < 1e-13 * cases, 0.0, state))
                break
            misfits.append(np.abs(misfit).max())
            if misfits[-1] > 0.9 * max(misfits[-1 - _STALLED : -1]):
                break
    return found


def is_balanced(frozen: Frozen, state: Array, free: Indices) -> bool:
    """Whether as many enter as leave each group of variables among which people circulate.

    Beside the fast flows within a group, a steady loss from it can pass for rounding error.
    """
    rates = frozen.system.rates(frozen.time, state)
    flowing = np.flatnonzero(rates > 0)
    change = sparse.csr_array(frozen.system.stoichiometry)[free][:, flowing]
    moves = (change < 0).astype(float) @ (change > 0).astype(float).T
    groups = csgraph.connected_components(moves, connection="strong")[1]
    crossing = sparse.csr_array((np.ones(len(free)), (groups, np.arange(len(free))))) @ change
    return bool((np.abs(crossing @ rates[flowing]) <= 1e-4 * (abs(crossing) @ rates[flowing])).all())


def distinct(states: Iterable[Array]) -> list[Array]:
    kept: list[Array] = []
    for state in states:
        if not any(np.allclose(state, other, rtol=1e-4, atol=1e-12 * state.max()) for other in kept):
            kept.append(state)
    return kept


def spectrum(frozen: Frozen, state: Array, free: Indices) -> NDArray[np.complex128] | None:
    """The eigenvalues by falling real part, less the zeros of what is conserved. None for a large system."""
    if len(free) > _SPECTRUM_SIZE:
        return None
    jacobian = frozen.jacobian(0, state).block(free).dense()
    if not np.isfinite(jacobian).all():
        return None
    values = np.linalg.eigvals(jacobian)
    values = values[np.abs(values) > 1e-10 * np.abs(values).max()]
    return np.asarray(values[np.argsort(-values.real, kind="stable")], np.complex128)
