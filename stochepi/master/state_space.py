"""The states found so far between two breakpoints, and the forward equation on them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import BoolArray, FloatArray, IntArray
from stochepi.errors import StochepiError
from stochepi.master.events import Events
from stochepi.master.markov_chain import MarkovChain, too_large
from stochepi.problem import faults

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The numbers held at once while neighbours are listed.
_BATCH = 2_000_000
# The numbers allowed to each of `max_states`, so that wide states cannot exhaust the memory.
_NUMBERS_A_STATE = 100


class StateSpace:
    """A state is *open* once its jumps are listed. The others form the border, which absorbs what arrives."""

    def __init__(self, chain: MarkovChain, events: Events, epoch: float, max_states: int) -> None:
        self.chain, self.events, self.epoch = chain, events, epoch
        self._most = min(max_states, max_states * _NUMBERS_A_STATE // (chain.width + len(chain.channels)))
        self._numbers: dict[object, int] = {}
        self._rows = np.empty((64, chain.width))
        self._is_open = np.zeros(64, bool)
        self._edges = [np.empty((3, 0), np.intp)]
        self._chances = [np.empty(0)]

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def rows(self) -> FloatArray:
        return self._rows[: len(self)]

    @property
    def border(self) -> BoolArray:
        return ~self._is_open[: len(self)]

    def edges(self) -> tuple[IntArray, FloatArray]:
        """The origin, channel and destination of each jump; and its share, if it sets off a random move."""
        self._edges, self._chances = [np.concatenate(self._edges, axis=1)], [np.concatenate(self._chances)]
        return self._edges[0], self._chances[0]

    def add(self, rows: FloatArray) -> IntArray:
        """The number of each row. New ones join the border."""
        numbers = self._numbers
        keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel().tolist()
        found = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)
        if len(self) > self._most:
            raise too_large(f"it needs more than {self._most:,} states")
        if len(self) > len(self._rows):
            self._rows = np.pad(self._rows, ((0, len(self)), (0, 0)))
            self._is_open = np.pad(self._is_open, (0, len(self)))
        self._rows[found] = rows
        return found

    def grow(self, states: IntArray, wanted: int) -> None:
        """Open `states`, then their neighbours and so on, until about `wanted` have been added."""
        goal = len(self) + min(wanted, (self._most - len(self)) // 2)
        batch = max(1, _BATCH // self.chain.jumps.size)
        while len(states):
            reached = np.concatenate(
                [self._open(states[k : k + batch]) for k in range(0, len(states), batch)]
            )
            if len(self) >= goal:
                return
            states = np.unique(reached[~self._is_open[reached]])

    def _open(self, states: IntArray) -> IntArray:
        chain, rows = self.chain, self._rows[states]
        live = chain.possible(rows) if chain.continuous else chain.rates(rows, self.epoch, self.epoch) != 0
        origins, channels = np.nonzero(live)
        arrivals = rows[origins] + chain.jumps[channels]
        arrivals, jumps, chances = self.events.settle(arrivals, self.epoch, after_jump=True)
        reached = self.add(arrivals)
        self._edges.append(np.array([states[origins[jumps]], channels[jumps], reached]))
        self._chances.append(chances)
        self._is_open[states] = True
        return reached


class ForwardEquation:
    """Kolmogorov's forward equation on a space as it stands. Make another when the space has grown."""

    def __init__(self, space: StateSpace, tolerance: float) -> None:
        self.space, self.chain, self.tolerance = space, space.chain, tolerance
        (self.origins, self.channels, self.destinations), self.chances = space.edges()
        self.end = self.chain.next_breakpoint(space.rows, space.epoch)
        self.size = len(space) + len(self.origins)

    def _rates(self, time: float) -> tuple[FloatArray, BoolArray]:
        """The rate of each jump, and the states that cannot go on because a rate or a count is invalid."""
        rates = self.chain.rates(self.space.rows, self.space.epoch, time)
        faulty = ~((rates >= 0) & (rates < np.inf)).all(axis=1) | (self.space.rows[:, -1] > 0)
        rates[faulty] = 0
        return rates[self.origins, self.channels] * self.chances, faulty

    @cached_property
    def _steady(self) -> tuple[FloatArray, BoolArray]:
        return self._rates(self.space.epoch)

    def faulty(self, mass: FloatArray, time: float) -> BoolArray:
        """The states that cannot go on. They are an error unless they are too unlikely to matter."""
        faulty = (self._rates(time) if self.chain.continuous else self._steady)[1]
        if mass[faulty].sum() > self.tolerance:
            raise self._fault(self.space.rows[np.argmax(mass * faulty)], time)
        return faulty

    def _fault(self, row: FloatArray, time: float) -> StochepiError:
        if row[-1] > 0:
            return self.space.events.fault(row, time)
        rates = self.chain.rates(row[None], self.space.epoch, time)[0]
        channel = int(((rates >= 0) & (rates < np.inf)).argmin())
        transition, site, _ = self.chain.channels[channel]
        node = 0 if self.chain.people else site
        counts = self.chain.counts(row[None])[0, :, node]
        return faults.invalid_rate(self.chain.problem, transition, rates[channel], time, node, counts)

    def _outflow(self, rates: FloatArray) -> FloatArray:
        return np.bincount(self.origins, rates, len(self.space)).astype(float)

    def speed(self, time: float) -> float:
        """The highest rate at which any state is left."""
        return float(self._outflow(self._rates(time)[0]).max()) if self.chain.continuous else self._uniform[0]

    @cached_property
    def _uniform(self) -> tuple[float, csr_array]:
        """One rate for all states, and the matrix of a step at that rate."""
        from scipy import sparse

        rates, count = self._steady[0], len(self.space)
        outflow = self._outflow(rates)
        speed = float(outflow.max())
        jumps = sparse.csr_array((rates / (speed or 1), (self.destinations, self.origins)), (count, count))
        return speed, sparse.csr_array(jumps + sparse.diags_array(1 - outflow / (speed or 1)))

    def drift(self, mass: FloatArray) -> float:
        """A bound on the probability that can move in a unit of time, for as long as the rates hold."""
        if self.chain.continuous:
            return np.inf
        speed, step = self._uniform
        return speed * float(np.abs(step @ mass - mass).sum())

    def carry(self, mass: FloatArray, start: float, end: float) -> FloatArray:
        """The probabilities at `end` from those at `start`: by uniformisation, where the rates hold still."""
        if self.chain.continuous:
            return self._integrate(mass, start, end)
        speed, step = self._uniform
        # A Poisson number of steps. The tail left out is below 1e-20.
        expected = speed * (end - start)
        weights = np.cumprod([1.0, *(expected / np.arange(1, expected + 10 * np.sqrt(expected) + 12))])
        weights /= weights.sum()
        result: FloatArray = weights[0] * mass
        for weight in weights[1:]:
            mass = step @ mass
            if weight > 1e-30:
                result += weight * mass
        return result

    def _integrate(self, mass: FloatArray, start: float, end: float) -> FloatArray:
        from scipy.integrate import DOP853

        problem, count = self.chain.problem, len(mass)

        def slope(time: float, present: FloatArray) -> FloatArray:
            flux = self._rates(time)[0] * present[self.origins]
            return np.bincount(self.destinations, flux, count) - self._outflow(flux)

        # Short steps keep the solver from passing over a brief, smooth surge.
        ceilings = self.chain.rates(self.space.rows, self.space.epoch, end, ceiling=True)
        highest = np.max(ceilings, where=np.isfinite(ceilings), initial=1e-300)
        longest = np.clip(2 / highest, (end - start) / 500, max(problem.times[-1] - problem.start, 1e-9) / 50)
        solver = DOP853(slope, start, mass, end, max_step=longest, rtol=1e-10, atol=1e-14)
        while solver.status == "running":
            solver.step()
            self.faulty(solver.y, solver.t)
        if solver.status == "failed":
            counts = self.chain.counts(self.space.rows[[np.argmax(solver.y)]])[0].sum(axis=1)
            raise faults.unbounded_rate(problem, solver.t, -1, counts)
        return np.asarray(np.maximum(solver.y, 0))
