"""When the next transition happens, and which it is: Gillespie's direct method (1977).

Rates that move with t are thinned (Lewis and Shedler, 1979). Over a window of time each rate has a ceiling.
Candidates come at the ceilings' rate, and one is real with probability rate / ceiling, which is exact however
the window was chosen.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from stochepi.agents.sites import Sites
from stochepi.problem import faults

# A rate that may be negative somewhere in a window is looked at this many times over the run, at least.
_SIGN_CHECKS = 256


class DirectMethod:
    def __init__(self, sites: Sites, start: float) -> None:
        self.sites, self.prepared, self.problem = sites, sites.prepared, sites.prepared.problem
        self.candidate = self.window_end = math.inf
        self._horizon = float(self.problem.times[-1])
        self._duration = self._length = self._horizon - self.problem.start
        self._ceilings: list[Sequence[float]] = [()] * sites.count
        # A sum tree. Each entry is recomputed from its two children, so nothing drifts.
        self._leaves = 1 << (sites.count - 1).bit_length()
        self._sums = [0.0] * (2 * self._leaves)
        # The integrated rate still to pass before the next candidate, as of `_since`.
        self._wait, self._since = sites.random.expovariate(1), start
        self._rejections = 0
        # The rejections that cost about as much as a new window.
        self._patience = 3 + sites.count // 2
        self._breakpoints = self._find_breakpoints()

    def _find_breakpoints(self) -> list[float]:
        """For the parameters as they stand."""
        slots = [self.prepared.slots[leaf] for leaf in self.prepared.timing]
        timing = {tuple(values[slot] for slot in slots): None for values in self.sites.values}
        return self.prepared.breakpoints(tuple(timing))

    def _begin_window(self, now: float) -> None:
        """Bound every rate afresh."""
        if now >= self._horizon:
            self.sites.changed.clear()
            self.candidate = self.window_end = math.inf
            return
        self._check_scale(now)
        limit = min(self._breakpoints[bisect_right(self._breakpoints, now)], self._horizon)
        if self._rejections <= self._patience / 2:
            self._length = min(self._length * 2, self._duration)
        self._rejections = 0
        while True:
            shortest = math.nextafter(now, math.inf)
            self.window_end = (
                min(max(now + self._length, shortest), limit) if self.prepared.continuous else limit
            )
            self.sites.begin_window(now, self.window_end)
            loose = self._bound(range(self.sites.count), now)
            if loose is None:
                break
            if self.window_end <= shortest:
                node = self.sites.node(loose)
                raise faults.unbounded_rate(self.problem, now, node, self.sites.values[node])
            self._length = (self.window_end - now) / 2
        self._set_candidate(now)

    def update(self, now: float) -> None:
        """Bound the rates that the latest moves have changed, or all if they are stale."""
        sites = self.sites
        if now > self._since:
            self._wait, self._since = max(self._wait - self._sums[1] * (now - self._since), 0.0), now
        if sites.stale and self.prepared.timing:
            self._breakpoints = self._find_breakpoints()
        if not sites.stale and now < self._horizon and self._bound(sites.touched(now), now) is None:
            self._set_candidate(now)
        else:
            self._begin_window(now)
        sites.stale = False

    def try_candidate(self) -> tuple[int, int] | None:
        """At the candidate's time: its site and transition, or None if it is thinned away."""
        now, random, sums = self.candidate, self.sites.random, self._sums
        self._wait, self._since = random.expovariate(1), now
        position, index = random.random() * sums[1], 1
        while index < self._leaves:
            index *= 2
            if position >= sums[index] and sums[index + 1]:
                position -= sums[index]
                index += 1
        site = index - self._leaves
        channels, rates = self.sites.channels(site), self._ceilings[site]
        if channels.bounds is not None:
            self._check_scale(now)
            rates = self._rates(site, now)
        self._set_candidate(now)
        for row, rate in zip(channels.rows, rates, strict=True):
            position -= rate
            if position < 0:
                return site, row
        self._rejections += 1
        if self._rejections > self._patience:
            self._length = min(self._length, self.window_end - now) / 2
            self._begin_window(now)
        return None

    def _set_candidate(self, now: float) -> None:
        self.candidate = now + self._wait / self._sums[1] if self._sums[1] else math.inf

    def _check_scale(self, now: float) -> None:
        if self.problem.labels is not None:
            scale = self.sites.scale(now)
            if not 0 <= scale <= self.prepared.largest_scale:
                raise faults.invalid_scale(scale, now)

    def _rates(self, site: int, now: float) -> Sequence[float]:
        channels = self.sites.channels(site)
        rates = self.sites.evaluate(channels.rates, site, now)
        for row, rate in zip(channels.rows, rates, strict=True):
            if not 0 <= rate < math.inf:
                node = self.sites.node(site)
                raise faults.invalid_rate(self.problem, row, rate, now, node, self.sites.values[node])
        return rates

    def _bound(self, sites: Iterable[int], now: float) -> int | None:
        """Set the sites' ceilings. Returns a site for which the window is too long, if there is one."""
        sums, end = self._sums, self.window_end
        for site in sites:
            channels = self.sites.channels(site)
            ceilings = self._rates(site, now) if channels.rows else ()
            if channels.bounds is not None and channels.rows:
                limits = self.sites.bound(channels.bounds, site, now, end)
                lows, ceilings = limits[: len(ceilings)], limits[len(ceilings) :]
                unsure = min(lows) < 0 and end - now > self._duration / _SIGN_CHECKS
                if unsure or not sum(ceilings) < math.inf:
                    return site
            self._ceilings[site] = ceilings
            index, total = self._leaves + site, sum(ceilings)
            if sums[index] != total:
                sums[index] = total
                while index := index // 2:
                    sums[index] = sums[2 * index] + sums[2 * index + 1]
        return None
