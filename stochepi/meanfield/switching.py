"""Rates that switch on the state, such as the flat flow `30 * (S > 0)`.

Where both sides of a switch push the state back to its boundary, the state slides along it and the switch
takes the fraction that holds it there (Filippov's solution). That is the limit of the stochastic runs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from deterministic.curves import first_negative
from deterministic.integration import Step
from deterministic.system import Array
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.tree import TIME, Expr, leaves, state
from stochepi.meanfield.field import Field
from stochepi.meanfield.program import mode

_SWEEPS = 50


def _bindings(field: Field, times: Array, states: Array, modes: Array) -> dict[Expr, Any]:
    return Field.bindings(field, times, states) | {mode(k): values for k, values in enumerate(modes)}


def _margins(field: Field, times: Array, states: Array, modes: Array) -> Array:
    """Over (mode, node, time)."""
    values = field.evaluator("margins", lambda: field.equations.margins)(
        _bindings(field, times, states, modes)
    )
    return np.array([np.broadcast_to(value, (len(times), field.problem.nodes)).T for value in values])


def _drifts(field: Field, time: float, amounts: Array, modes: Array, index: int) -> tuple[Array, Array]:
    """How fast one margin moves in each node, with its mode at 0 and at 1."""
    margin = field.equations.margins[index]
    moving = leaves([margin], "state")
    gradient = field.evaluator(
        f"gradient {index}", lambda: [derivatives([margin], leaf)[0] for leaf in (TIME, *map(state, moving))]
    )
    by_time, *by_state = gradient(_bindings(field, np.array([time]), amounts[:, None], modes))
    drifts = []
    for side in (0.0, 1.0):
        trial = modes.copy()
        trial[index] = side
        change = field.seen(np.asarray(field.change(time, amounts, trial))[:, None])
        drifts.append((by_time + sum(x * change[i] for x, i in zip(by_state, moving, strict=True)))[0])
    return drifts[0], drifts[1]


class _Sliding:
    """The modes as a function of the state, while some of them slide."""

    def __init__(self, field: Field, modes: Array, sliding: NDArray[np.bool_]) -> None:
        self.field, self.modes, self.sliding = field, modes, sliding
        self.active = np.flatnonzero(sliding.any(axis=1)).tolist()
        self.pinned = np.zeros((field.equations.width, field.places), bool)
        for index, (compartment, level) in field.equations.pins.items():
            # On a contact network a total is held, which holds each person only if it is zero.
            if field.places == field.problem.nodes or (level.op == "const" and level.value == 0):
                self.pinned[compartment] |= sliding[index]

    def __call__(self, time: float, amounts: Array) -> Array:
        modes = self.modes.copy()
        for _ in range(_SWEEPS if self.active[1:] else 1):
            before = modes.copy()
            for index in self.active:
                off, on = _drifts(self.field, time, amounts, modes, index)
                held = np.divide(off, off - on, out=np.zeros_like(off), where=off != on)
                modes[index] = np.where(self.sliding[index], held, modes[index])
            if np.abs(modes - before).max() < 1e-14:
                break
        return modes

    def derivative(self, time: float, amounts: Array) -> Array:
        return np.where(self.pinned.ravel(), 0.0, self.field.change(time, amounts, self(time, amounts)))


class Switches:
    """Follows the modes of a field through one solution."""

    def __init__(self, field: Field) -> None:
        shape = len(field.equations.margins), field.problem.nodes
        self.modes, self.sliding = np.zeros(shape), np.zeros(shape, bool)
        self._touching = np.zeros(shape, bool)
        self._before = np.full(shape, np.nan)
        # Drift can leave a margin a hair on the wrong side as it stops sliding. That is not a crossing.
        self._slack = np.zeros(shape)

    def _now(self, field: Field, time: float, amounts: Array) -> Array:
        return _margins(field, np.array([time]), amounts[:, None], self.modes)[..., 0]

    def _clearances(self, field: Field, times: Array, states: Array) -> Array:
        sides = 2 * self.modes[..., None] - 1
        clearances: Array = sides * _margins(field, times, states, self.modes) + self._slack[..., None]
        if self.sliding.any():
            for column, time in enumerate(times.tolist()):
                modes = field.modes_at(time, states[:, column])
                for index in field.modes.active:
                    off, on = _drifts(field, time, states[:, column], modes, index)
                    hold = np.minimum(off, -on) + 1e-12 * np.abs(off - on)
                    clearances[index, self.sliding[index], column] = hold[self.sliding[index]]
        return clearances

    def scan(self, field: Field, step: Step) -> float | None:
        def clearances(times: Array) -> Array:
            return self._clearances(field, times, step.at(times)).reshape(-1, len(times))

        found = first_negative(clearances, step.start, step.end)
        if found is not None:
            self._touching = clearances(np.array([found])).reshape(self.modes.shape) < 0
        return found

    def interrupt(self, field: Field, time: float, amounts: Array) -> None:
        """An event has come before any crossing that `scan` found."""
        self._touching, self._before = self.sliding.copy(), self._now(field, time, amounts)

    def arrive(self, field: Field, time: float, amounts: Array) -> Array:
        """Put whatever has just met its level exactly on it."""
        self._touching |= self.sliding
        pins = field.equations.pins
        levels = field.evaluator("levels", lambda: [level for _, level in pins.values()])(field.values)
        placed = amounts.reshape(-1, field.places).copy()
        for (index, (compartment, _)), level in zip(pins.items(), levels, strict=True):
            if field.places == field.problem.nodes:
                placed[compartment] = np.where(self._touching[index], level, placed[compartment])
            elif self._touching[index, 0] and level == 0:
                placed[compartment] = 0.0
        self._before = self._now(field, time, placed.ravel())
        return placed.ravel()

    def depart(self, field: Field, time: float, amounts: Array) -> Field:
        """The field with the modes that hold from here on, now that breakpoints and events have acted."""
        for index in range(len(self.modes)):
            margins = self._now(field, time, amounts)[index]
            unmoved = margins == self._before[index]
            self._touching[index] = (self._touching[index] & unmoved) | (margins == 0)
            self.modes[index] = np.where(unmoved & (self._slack[index] > 0), self.modes[index], margins > 0)
        self.sliding = self._touching.copy()
        for _ in range(_SWEEPS):
            if not self._release(field, time, amounts):
                break
        self._slack = np.maximum((1 - 2 * self.modes) * self._now(field, time, amounts), 0)
        self._touching[:] = False
        modes = self.modes.copy()
        return field.with_modes(_Sliding(field, modes, self.sliding) if self.sliding.any() else modes)

    def _release(self, field: Field, time: float, amounts: Array) -> bool:
        """Let go the first mode that its two sides do not hold on its boundary; say if there was one."""
        sliding = _Sliding(field, self.modes, self.sliding)
        modes = sliding(time, amounts).clip(0, 1)
        for index in sliding.active:
            off, on = _drifts(field, time, amounts, modes, index)
            leaving = self.sliding[index] & ((off < 0) | (on > 0))
            if leaving.any():
                self.modes[index, leaving] = ((off > 0) & (on > 0))[leaving]
                self.sliding[index, leaving] = False
                return True
        return False
