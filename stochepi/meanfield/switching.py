"""Rates that switch on the state, such as the flat flow `30 * (S > 0)`.

Where both sides of a switch push the state back to its boundary, the state slides along it and the switch
takes the fraction that holds it there (Filippov's solution). That is the limit of the stochastic runs.
"""

import numpy as np

from deterministic.curves import first_negative, root_beyond
from deterministic.stepper import Step
from deterministic.system import Array, Mask
from stochepi.meanfield.field import MeanField, stacked
from stochepi.meanfield.sliding import Drifts, Sliding, consistent_modes, margins_at, margins_of

# A margin that starts on its boundary has crossed it once it is this far over, as a share of its terms.
_NOISE = 1e-12
# With this slack, a margin that comes down to zero and stays there has crossed.
_STRICT = -1e-300
# After so many crossings in a row, each too slight to matter, a margin is held on its boundary.
_SWINGS = 8
_SLIDING_PROBES = np.array([0.3, 0.65, 1.0])


class ModeTracker:
    """Follows the modes of a field through one solution. Arrays run over (mode, node)."""

    def __init__(self, field: MeanField, rtol: float) -> None:
        shape = len(field.equations.margins), field.problem.nodes
        self.modes, self.sliding, self._rtol = np.zeros(shape), np.zeros(shape, bool), rtol
        self._crossed = np.zeros(shape, bool)
        self._before = np.full(shape, np.nan)
        # Drift can leave a margin a hair on the wrong side as it stops sliding. That is not a crossing.
        self._slack = np.zeros(shape)
        self._last_crossing, self._swings = np.full(shape, -np.inf), np.zeros(shape, int)
        self._lags = np.zeros(shape)
        self._unit = min(float(field.first_state().sum()), 1.0) or 1.0

    def scan(self, field: MeanField, step: Step) -> float | None:
        """The first time in the step at which a margin crosses zero or a slide ends."""
        fixed = ~self.sliding
        sides, slack = 2 * self.modes[fixed][:, None] - 1, self._slack[fixed][:, None]

        def clearances(times: Array) -> Array:
            return sides * margins_of(field, times, step.at(times), self.modes)[fixed] + slack

        found = first_negative(clearances, step.start, step.end) if len(sides) else None
        if self.sliding.any():
            found = self._end_of_slide(field, step, step.end if found is None else found) or found
        self._crossed[:] = False
        if found is not None:
            self._crossed[fixed] = clearances(np.array([found]))[:, 0] < 0
        elif field.equations.is_stepped.any():
            margins = margins_at(field, step.end, step.last, self.modes)
            self._slack[(self.modes == 1) & (margins > 0)] = _STRICT
        return found

    @staticmethod
    def _end_of_slide(field: MeanField, step: Step, end: float) -> float | None:
        sliding = field.modes
        assert isinstance(sliding, Sliding)

        def clearance(time: float) -> float:
            return float(sliding.clearances(time, step.state_at(time)).min())

        start, problem = step.start, field.problem
        is_short = end - start < 0.01 * (problem.times[-1] - problem.start)
        # Inside a short step, a slide can end and start again only if it is near its end.
        if is_short and clearance(end) >= 0 and sliding.latest[sliding.sliding].max() < 0.8:
            return None
        for time in np.minimum(start + (end - start) * _SLIDING_PROBES, end).tolist():
            if time > start and clearance(time) < 0:
                return root_beyond(clearance, start, time)
            start = time
        return None

    def interrupt(self, field: MeanField, time: float, amounts: Array) -> None:
        """An event has come before any crossing that `scan` found."""
        self._crossed[:], self._before = False, margins_at(field, time, amounts, self.modes)

    def arrive(self, field: MeanField, time: float, amounts: Array) -> Array:
        """Put whatever has just met its level exactly on it."""
        margins = margins_at(field, time, amounts, self.modes)
        is_over = (self._slack > 0) & ((2 * self.modes - 1) * margins < 0)
        meeting = (self._crossed | self.sliding | is_over) & (self._lags == 0)
        pins = field.equations.pins
        levels = field.evaluator("levels", [level for _, level in pins.values()])(field.values)
        placed = amounts.reshape(-1, field.sites).copy()
        for (index, (compartment, _)), level in zip(pins.items(), levels, strict=True):
            if field.sites == field.problem.nodes:
                placed[compartment] = np.where(meeting[index], level, placed[compartment])
            elif meeting[index, 0] and level == 0:
                placed[compartment] = 0.0
        self._before = margins_at(field, time, placed.ravel(), self.modes)
        return placed.ravel()

    def depart(self, field: MeanField, time: float, amounts: Array) -> MeanField:
        """The field with the modes that hold from here on, now that breakpoints and events have acted."""
        equations, was_sliding = field.equations, self.sliding
        bindings = field.node_bindings(np.array([time]), amounts[:, None], self.modes)
        sizes = stacked(field.evaluator("sizes", equations.sizes)(bindings), field.problem.nodes)
        held = field.modes.latest.clip(0, 1) if isinstance(field.modes, Sliding) else self.modes
        # A margin may hold another's mode.
        for _ in range(len(held) if any("mode" in margin.kinds for margin in equations.margins) else 1):
            margins = margins_at(field, time, amounts, self.modes)
            unmoved = margins == self._before
            has_jumped = equations.is_stepped[:, None] & (np.abs(margins) > 1e-9 * sizes)
            lingering = np.abs(margins) <= self._slack
            touching = ((self._crossed | was_sliding | lingering) & unmoved & ~has_jumped) | (margins == 0)
            is_kept = touching & unmoved & ~self._crossed & (was_sliding | (margins != 0))
            self.modes = np.where(is_kept, held, margins > 0)
        self._lags[~(touching & was_sliding)] = 0
        self._notice_chatter(field, time, amounts, self._crossed & touching, sizes)
        drifts = Drifts(field, self.modes, self._lags.copy())
        self.modes = modes = consistent_modes(drifts, time, amounts, self.modes, touching)
        if (idle := touching[equations.members] & (modes[equations.members] == 0)).any():
            # Where it changes nothing an empty member counts as occupied, so that its filling is no switch.
            filled = modes.copy()
            filled[equations.members] += idle
            if np.array_equal(field.change(time, amounts, filled), field.change(time, amounts, modes)):
                modes[:] = filled
        self.sliding = (modes > 0) & (modes < 1)
        self._lags[~self.sliding] = 0
        wrong_side = np.maximum((1 - 2 * modes) * margins_at(field, time, amounts, self.modes), 0)
        self._slack = np.where(touching, wrong_side + _NOISE * (sizes + self._unit), _STRICT * modes)
        self._crossed[:] = False
        if not self.sliding.any():
            return field.with_modes(modes)
        drifts = Drifts(field, modes, self._lags.copy())
        return field.with_modes(Sliding(drifts, modes, self.sliding, min(1e-5 * self._rtol, 1e-11)))

    def _notice_chatter(
        self, field: MeanField, time: float, amounts: Array, crossed: Mask, sizes: Array
    ) -> None:
        """A mode that acts on its margin with a delay makes it chatter: swing ever faster and ever less."""
        if (crossed & np.isfinite(self._last_crossing)).any():
            speeds = Drifts(field, self.modes, 0 * self._lags).at(time, amounts)(self.modes)[0]
            # How long a margin can move at its present speed before that matters.
            leeway = 4 * max(self._rtol, 1e-7) * sizes / np.abs(speeds)
            gaps, span = time - self._last_crossing, field.problem.times[-1] - field.problem.start
            self._swings = np.where(crossed, (self._swings + 1) * (gaps < leeway), self._swings)
            lags = np.maximum(10 * gaps, np.minimum(leeway, 1e-3 * span))
            self._lags = np.where(crossed & (self._swings >= _SWINGS), lags, self._lags)
        self._last_crossing[crossed] = time
