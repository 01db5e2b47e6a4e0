"""The values of the modes that hold a state on its boundaries: Filippov's sliding motion.

Each margin has a drift, which depends on the modes. A mode on its boundary is 0 if its drift is not above
zero there, 1 if it is not below zero there, and otherwise the fraction at which the drift is zero.
"""

from collections.abc import Callable

import numpy as np

from deterministic.system import Array, Mask
from stochepi.meanfield.field import MeanField, stacked

# From modes over (mode, node): the drifts over (mode, node), and the derivative of the state.
Response = Callable[[Array], tuple[Array, Array]]

_NEWTON_STEPS = 25
_SWEEPS = 50
# How far outside [0, 1] rounding may take a sliding mode.
_ROUNDING = 1e-10


def margins_of(field: MeanField, times: Array, states: Array, modes: Array) -> Array:
    """Over (mode, node, time)."""
    values = field.evaluator("margins", field.equations.margins)(field.node_bindings(times, states, modes))
    return stacked(values, len(times), field.problem.nodes).transpose(0, 2, 1)


def margins_at(field: MeanField, time: float, amounts: Array, modes: Array) -> Array:
    return margins_of(field, np.array([time]), amounts[:, None], modes)[..., 0]


class Drifts:
    """How fast the margins move.

    A mode with a `lag` acts on its margin only through another compartment, as infection acts on I through
    E. Its drift is replaced by what is zero when the margin returns to zero, critically damped, in that time.
    """

    def __init__(self, field: MeanField, modes: Array, lags: Array) -> None:
        self.field, self.modes, self.lags = field, modes, lags
        self._is_lagged = bool(lags.any())
        self._gradient = gradient = field.equations.gradient
        self._evaluate = field.evaluator("gradient", gradient.slopes)
        self._is_fixed = not any(slope.kinds & {"state", "time"} for slope in gradient.slopes)
        self._slopes: Array | None = None

    def _response(self, time: float, amounts: Array) -> Response:
        field, gradient, nodes = self.field, self._gradient, self.field.problem.nodes
        if self._slopes is None or not self._is_fixed:
            bindings = field.node_bindings(np.array([time]), amounts[:, None], self.modes)
            self._slopes = stacked(self._evaluate(bindings), nodes)
        by_time, by_state = self._slopes[: len(self.modes)], self._slopes[len(self.modes) :]

        def respond(modes: Array) -> tuple[Array, Array]:
            change = np.asarray(field.change(time, amounts, modes))
            return by_time + gradient.summing @ (by_state * field.counts(change)[gradient.variables]), change

        return respond

    def at(self, time: float, amounts: Array) -> Response:
        plain, lags = self._response(time, amounts), self.lags
        if not self._is_lagged:
            return plain
        margins = margins_at(self.field, time, amounts, self.modes)
        instant = float(lags[lags > 0].min()) / 100

        def respond(modes: Array) -> tuple[Array, Array]:
            drifts, change = plain(modes)
            bend = (self._response(time + instant, amounts + instant * change)(modes)[0] - drifts) / instant
            return np.where(lags > 0, margins + lags * (2 * drifts + lags * bend), drifts), change

        return respond


class Sliding:
    """The modes as a function of the state, while those in the mask `sliding` slide."""

    def __init__(self, drifts: Drifts, modes: Array, sliding: Mask, precision: float = 1e-13) -> None:
        field, self._precision = drifts.field, precision
        self.drifts, self.latest, self.sliding = drifts, modes, sliding
        self._rows = np.flatnonzero(sliding.any(axis=1))
        self._free = sliding[self._rows]
        self._inverse: Array | None = None
        # The last solutions at different times, from which the next is guessed.
        self._known: list[tuple[float, Array]] = []
        pinned = np.zeros((field.width, field.sites), bool)
        for index, (compartment, level) in field.equations.pins.items():
            # On a contact network a total is held, which holds each person only if it is zero.
            if field.sites == field.problem.nodes or (level.op == "const" and level.value == 0):
                pinned[compartment] |= sliding[index] & (drifts.lags[index] == 0)
        self.pinned = pinned.ravel()

    def _invert(self, respond: Response, modes: Array, drifts: Array) -> Array:
        """The inverse of the slopes of the sliding drifts by their modes, over (node, mode, mode)."""
        rows, free = self._rows, self._free.T
        slopes = np.empty((len(free), len(rows), len(rows)))
        for column, row in enumerate(rows):
            nudged = modes.copy()
            nudged[row] += 1e-6 * self.sliding[row]
            slopes[..., column] = (respond(nudged)[0] - drifts)[rows].T * 1e6
        slopes = np.where(free[:, :, None] & free[:, None, :] & np.isfinite(slopes), slopes, 0.0)
        sizes = np.abs(slopes).max(axis=2, keepdims=True)
        sizes[sizes == 0] = np.inf
        # Two modes may describe one boundary, which makes the matrix singular.
        inverse: Array = np.linalg.pinv(slopes / sizes, 1e-9) / sizes.transpose(0, 2, 1)
        return inverse

    def _guess(self, time: float) -> Array:
        if len(self._known) < 3 or time == self._known[-1][0]:
            return self.latest.copy()
        (a, first), (b, second), (c, third) = self._known
        if abs(time - c) > 5 * min(abs(c - b), abs(b - a), abs(c - a)):
            return third.copy()
        slope = (third - second) / (c - b)
        bend = (slope - (second - first) / (b - a)) / (c - a)
        return np.clip(third + (time - c) * (slope + (time - b) * bend), 0, 1)

    def solve(self, time: float, amounts: Array) -> tuple[Array, Array, Mask]:
        """By Broyden's method: the modes, the derivative, and the modes that fail to hold their margins."""
        respond, modes, rows, free = self.drifts.at(time, amounts), self._guess(time), self._rows, self._free
        drifts, change = respond(modes)
        previous, age = np.inf, 1
        for _ in range(_NEWTON_STEPS):
            if self._inverse is None:
                self._inverse, age = self._invert(respond, modes, drifts), 0
            excess = np.where(free, drifts[rows], 0.0)
            shift = (self._inverse @ excess.T[..., None])[..., 0].T * free
            sizes = np.abs(shift)
            size = sizes.max()
            is_slow = not size < 0.2 * previous
            if (sizes <= self._precision * np.abs(modes[rows])).all() or (is_slow and size < 1e-12):
                break
            if is_slow and age:
                self._inverse, previous = None, np.inf
                continue
            if not size < np.inf:
                break
            # The solver may look a little beyond the end of a slide, where the modes leave [0, 1].
            before = modes[rows]
            modes[rows] = np.minimum(np.maximum(before - shift, -1), 2)
            drifts, change = respond(modes)
            _improve(self._inverse, modes[rows] - before, np.where(free, drifts[rows], 0.0) - excess)
            previous, age = size, age + 1
        failing = np.zeros(self.sliding.shape, bool)
        failing[rows] = free & ~(sizes < 1e-9) | ((shift == 0) & (excess != 0))
        if failing.any():
            self._inverse = None
        elif modes.min() >= -_ROUNDING and modes.max() <= 1 + _ROUNDING:
            self.latest = modes
            self._known = [*[known for known in self._known if known[0] != time][-2:], (time, modes)]
        return modes, change, failing

    def __call__(self, time: float, amounts: Array) -> Array:
        return self.solve(time, amounts)[0]

    def derivative(self, time: float, amounts: Array) -> Array:
        _, change, failing = self.solve(time, amounts)
        return change if failing.any() else np.where(self.pinned, 0.0, change)

    def jacobian(self, time: float, amounts: Array) -> Array:
        """By differences, since the modes move with the state."""
        slope, matrix = self.derivative(time, amounts), np.zeros((len(amounts), len(amounts)))
        for column in np.flatnonzero(~self.pinned):
            nudged = amounts.copy()
            nudged[column] += 1e-7 * max(abs(amounts[column]), 1e-3)
            matrix[:, column] = (self.derivative(time, nudged) - slope) / (nudged[column] - amounts[column])
        return matrix

    def clearances(self, time: float, amounts: Array) -> Array:
        """For each sliding mode, a number that is below zero once the slide has ended."""
        modes, _, failing = self.solve(time, amounts)
        return np.where(failing, -1.0, np.minimum(modes, 1 - modes) + _ROUNDING)[self.sliding]


def _improve(inverse: Array, moves: Array, effects: Array) -> None:
    """Broyden's update, in each node whose move is well above rounding."""
    moves = moves.T[:, None, :]
    predicted = inverse @ effects.T[..., None]
    agreement = moves @ predicted
    weights = np.divide(1.0, agreement, out=np.zeros(agreement.shape), where=agreement > 1e-22)
    inverse += (moves.transpose(0, 2, 1) - predicted) * weights * (moves @ inverse)


def consistent_modes(drifts: Drifts, time: float, amounts: Array, modes: Array, touching: Mask) -> Array:
    """The modes, with those in `touching` chosen to agree with their drifts, by projected Gauss-Seidel."""
    respond, modes = drifts.at(time, amounts), modes.copy()
    for _ in range(_SWEEPS):
        before, now = modes.copy(), respond(modes)[0]
        for row in np.flatnonzero(touching.any(axis=1)):
            value, drift = modes[row].copy(), now[row]
            wrong = touching[row] & (((drift > 0) & (value < 1)) | ((drift < 0) & (value > 0)))
            if wrong.any():
                modes[row] = limit = np.where(wrong, drift > 0, value)
                there = respond(modes)[0][row]
                holds = wrong & (np.sign(there) == -np.sign(drift))
                modes[row] = np.where(holds, value + (limit - value) * drift / (drift - there), limit)
                now = respond(modes)[0]
        if np.abs(modes - before).max() < 1e-12:
            break
        if (sliding := (modes > 0) & (modes < 1)).any():
            found, _, failing = Sliding(drifts, modes, sliding).solve(time, amounts)
            modes = np.where(failing.any(axis=0), modes, found.clip(0, 1))
    return modes
