"""When the next transition happens, and which it is: the direct method, with thinning where rates move.

Over a window of time each rate has a ceiling. Candidates come at the ceilings' rate, and one is real with
probability rate / ceiling, which is exact however the window was chosen.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from stochepi.agents.crowd import Crowd
from stochepi.problem import faults

# A rate that may be negative somewhere in a window is looked at this many times over the run, at least.
_SIGN_CHECKS = 256


class Clock:
    def __init__(self, crowd: Crowd) -> None:
        self.crowd, self.program, self.problem = crowd, crowd.program, crowd.program.problem
        self.candidate = self.window_end = math.inf
        self._horizon = float(self.problem.times[-1])
        self._span = self._length = self._horizon - self.problem.start
        self._ceilings: list[Sequence[float]] = [()] * crowd.sites
        # A sum tree. Each entry is recomputed from its two children, so nothing drifts.
        self._leaves = 1 << (crowd.sites - 1).bit_length()
        self._sums = [0.0] * (2 * self._leaves)
        # The integrated rate still to pass before the next candidate, as of `_since`.
        self._wait, self._since = crowd.random.expovariate(1), self.problem.start
        self._rejections = 0
        self._breakpoints: list[float] = []
        self.retime()

    def retime(self) -> None:
        """Find the breakpoints for the parameters as they stand."""
        slots = [self.program.slots[leaf] for leaf in self.program.timing]
        timing = {tuple(values[slot] for slot in slots): None for values in self.crowd.values}
        self._breakpoints = self.program.breakpoints(tuple(timing))

    def begin_window(self, now: float) -> None:
        """Bound every rate afresh."""
        self._pass_time(now)
        if now >= self._horizon:
            self.crowd.changed.clear()
            self.candidate = self.window_end = math.inf
            return
        self._check_scale(now)
        limit = min(self._breakpoints[bisect_right(self._breakpoints, now)], self._horizon)
        if self._rejections <= self._patience() / 2:
            self._length = min(self._length * 2, self._span)
        self._rejections = 0
        while True:
            shortest = math.nextafter(now, math.inf)
            self.window_end = (
                min(max(now + self._length, shortest), limit) if self.program.continuous else limit
            )
            self.crowd.begin_window(now, self.window_end)
            loose = self._bound(range(self.crowd.sites), now)
            if loose is None:
                break
            if self.window_end <= shortest:
                node = self.crowd.home(loose)
                raise faults.unbounded_rate(self.problem, now, node, self.crowd.values[node])
            self._length = (self.window_end - now) / 2
        self._aim(now)

    def refresh(self, now: float) -> None:
        """Bound the rates that the latest moves have changed."""
        self._pass_time(now)
        if now < self._horizon and self._bound(self.crowd.touched(now), now) is None:
            self._aim(now)
        else:
            self.begin_window(now)

    def strike(self) -> tuple[int, int] | None:
        """At the candidate's time: its site and transition, or None if it is thinned away."""
        now, random, sums = self.candidate, self.crowd.random, self._sums
        self._wait, self._since = random.expovariate(1), now
        position, index = random.random() * sums[1], 1
        while index < self._leaves:
            index *= 2
            if position >= sums[index] and sums[index + 1]:
                position -= sums[index]
                index += 1
        site = index - self._leaves
        channels, rates = self.crowd.channels(site), self._ceilings[site]
        if channels.bounds is not None:
            self._check_scale(now)
            rates = self._rates(site, now)
        self._aim(now)
        for row, rate in zip(channels.rows, rates, strict=True):
            position -= rate
            if position < 0:
                return site, row
        self._rejections += 1
        if self._rejections > self._patience():
            self._length = min(self._length, self.window_end - now) / 2
            self.begin_window(now)
        return None

    def _patience(self) -> int:
        """The rejections that cost about as much as a new window."""
        return 3 + self.crowd.sites // 2

    def _pass_time(self, now: float) -> None:
        if now > self._since:
            self._wait, self._since = max(self._wait - self._sums[1] * (now - self._since), 0.0), now

    def _aim(self, now: float) -> None:
        self.candidate = now + self._wait / self._sums[1] if self._sums[1] else math.inf

    def _check_scale(self, now: float) -> None:
        if self.problem.labels is not None:
            scale = self.crowd.scale(now)
            if not 0 <= scale <= self.program.network._largest_scale:
                raise faults.invalid_scale(scale, now)

    def _rates(self, site: int, now: float) -> Sequence[float]:
        channels = self.crowd.channels(site)
        rates = channels.rates(self.crowd.inputs(site, now))
        for row, rate in zip(channels.rows, rates, strict=True):
            if not 0 <= rate < math.inf:
                node = self.crowd.home(site)
                raise faults.invalid_rate(self.problem, row, rate, now, node, self.crowd.values[node])
        return rates

    def _bound(self, sites: Iterable[int], now: float) -> int | None:
        """Set the sites' ceilings. Returns a site for which the window is too long, if there is one."""
        sums, end = self._sums, self.window_end
        for site in sites:
            channels = self.crowd.channels(site)
            ceilings = self._rates(site, now) if channels.rows else ()
            if channels.bounds is not None and channels.rows:
                limits = channels.bounds(self.crowd.window_inputs(site, now, end))
                lows, ceilings = limits[: len(ceilings)], limits[len(ceilings) :]
                unsure = min(lows) < 0 and end - now > self._span / _SIGN_CHECKS
                if unsure or not sum(ceilings) < math.inf:
                    return site
            self._ceilings[site] = ceilings
            index, total = self._leaves + site, sum(ceilings)
            if sums[index] != total:
                sums[index] = total
                while index := index // 2:
                    sums[index] = sums[2 * index] + sums[2 * index + 1]
        return None
