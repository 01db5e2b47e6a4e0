"""The disease-free state at rest, the way there, and whether an outbreak would wait for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from deterministic.equilibria import settle
from deterministic.invasion import Invasion, with_trace
from deterministic.system import Array, Mask, Undefined
from stochepi.analysis.uninfected import Relaxation, has_thresholds
from stochepi.errors import StochepiError
from stochepi.meanfield.diagnosis import check_rates
from stochepi.meanfield.field import MeanField

if TYPE_CHECKING:
    from stochepi.analysis.snapshot import Snapshot

Basis = Literal["start", "rest"]
# Protection comes too late if cases grow this many times over before half of its effect is felt.
_TOO_LATE = 100
_INSTEAD = 'at="start" (--at start) gives R0 at the start, and reproduction_number() R(t) along the solution.'


def state_at_rest(snapshot: Snapshot) -> Array:
    field, start, roles = snapshot.field, snapshot.start, snapshot.roles
    check_free_of_infection(snapshot, start)
    state = None if has_thresholds(roles) else _settled(snapshot)
    if state is None:
        state = _followed_to_rest(snapshot, field)
    hosts = snapshot.variables(roles.is_host)
    if state is None or (start[hosts].any() and not state[hosts].any()):
        fate = "never comes to rest" if state is None else "dies out"
        raise Undefined(
            f"There is no disease-free state: without infection the population {fate}. {_INSTEAD}"
        )
    check_free_of_infection(snapshot, state)
    return state


def _settled(snapshot: Snapshot) -> Array | None:
    roles = snapshot.roles
    healthy = ~roles.is_infected & (~roles.is_count | roles.is_read)
    state = settle(snapshot.frozen, snapshot.start, snapshot.variables(healthy))
    if state is None and (healthy & ~roles.is_read).any():
        # A count of the dead may fill for ever.
        state = settle(snapshot.frozen, snapshot.start, snapshot.variables(healthy & roles.is_read))
    return state


def _followed_to_rest(snapshot: Snapshot, field: MeanField) -> Array | None:
    """Newton's method steps over the state at which a flow switches, or runs out of people."""
    roles, start = snapshot.roles, snapshot.start
    if not np.any(snapshot.frozen.derivative(0, start)):
        return start
    relaxation = Relaxation(field, roles, snapshot.time, start, pace=1.0)
    watched = snapshot.variables(roles.is_read & ~roles.is_count)
    try:
        for time in (4e3, 3e4, 2e5, 2e6):
            earlier, later = relaxation.at(time / 2), relaxation.at(time)
            if later[watched].max() > 1e6 * start.max():
                return None
            if np.abs(later - earlier)[watched].max() <= 1e-8 * start.max():
                return np.where(later < 1e-12 * start.max(), 0.0, later)
    except (StochepiError, Undefined):
        pass
    return None


def check_free_of_infection(snapshot: Snapshot, state: Array) -> None:
    infected = snapshot.variables(snapshot.roles.is_infected)
    check_rates(snapshot.field, np.array([snapshot.time]), with_trace(state, infected)[:, None])
    arriving = infected[snapshot.frozen.derivative(0, state)[infected] > 0]
    if len(arriving):
        raise Undefined(
            f"There is no disease-free state: people enter {snapshot.names(arriving)} even when nobody is "
            "infected. Set that rate to 0 to analyse the spread alone."
        )


class Point(NamedTuple):
    """One moment on the way to rest."""

    time: float
    invasion: Invasion
    growth: float  # the logarithm of the factor by which a rare infection has grown by then


class RareInfection:
    """Infection while it is rare, as the uninfected go from a state to rest under the rates of one moment."""

    def __init__(self, snapshot: Snapshot, field: MeanField, time: float, state: Array, rows: Mask) -> None:
        self._snapshot, self._time, self._rows = snapshot, time, rows
        self._rare = snapshot.rare_like(field, time, np.zeros_like(state))
        self._first = self._invasion(state)
        pace = abs(self._first.growth_rate) + float(np.median(self._first.losses.diagonal()))
        self.relaxation = Relaxation(field, snapshot.roles, time, state, pace or 1.0)

    def _invasion(self, state: Array) -> Invasion:
        return self._snapshot.linearised(self._rare, self._time, state, self._rows)

    def points(self, rest: Array | None = None) -> Iterator[Point]:
        """Until the state is near `rest`, if that is known."""
        point = Point(0.0, self._first, 0.0)
        for time in self.relaxation.times():
            state = self.relaxation.at(time)
            invasion = self._invasion(state)
            mean = (point.invasion.growth_rate + invasion.growth_rate) / 2
            point = Point(time, invasion, point.growth + mean * (time - point.time))
            yield point
            if rest is not None and self._is_near(state, rest):
                return

    def _is_near(self, state: Array, rest: Array) -> bool:
        snapshot = self._snapshot
        gaps = snapshot.table(np.abs(state - rest))[snapshot.roles.is_read & ~snapshot.roles.is_count]
        return bool((gaps <= 1e-7 * snapshot.table(np.maximum(rest, snapshot.start)).sum(axis=0)).all())


def choose_basis(snapshot: Snapshot) -> Basis:
    """At rest, unless people are changing labels, or an outbreak would not wait for their protection."""
    try:
        return "start" if _labels_are_shifting(snapshot) or _outbreak_comes_first(snapshot) else "rest"
    except Undefined:
        return "rest"


def _labels_are_shifting(snapshot: Snapshot) -> bool:
    """Whether ageing or doses, say, change any label's share of the hosts at the start."""
    roles, start = snapshot.roles, snapshot.start
    if not roles.cells.strata:
        return False
    amounts, slopes = (snapshot.table(x).sum(axis=1) for x in (start, snapshot.frozen.derivative(0, start)))
    rounding = 1e-12 * np.abs(snapshot.field.rates(snapshot.time, start)).sum()
    for sizes, changes in zip(
        *(roles.cells.by_label(x, roles.is_host) for x in (amounts, slopes)), strict=True
    ):
        if sizes.any() and np.abs(changes - changes.sum() * sizes / sizes.sum()).max() > rounding:
            return True
    return False


def _outbreak_comes_first(snapshot: Snapshot) -> bool:
    roles, field, start = snapshot.roles, snapshot.field, snapshot.start
    flowing = field.rates(snapshot.time, start)[: len(roles.change) * field.sites].reshape(-1, field.sites)
    is_for_good = (roles.protecting(snapshot.active) & flowing.any(axis=1)).any()
    if (rest := snapshot.rest_if_any) is None:
        return bool(is_for_good)
    if rest is start:
        return False
    first, last = (snapshot.invasion_at(state).reproduction_number for state in (start, rest))
    exposed = roles.is_susceptible & roles.is_host & snapshot.table(start).any(axis=1)
    before, after = (
        x[exposed].sum(axis=1) / x[roles.is_host].sum() for x in map(snapshot.table, (start, rest))
    )
    # A population that only grows or shrinks to its resting size keeps its shares.
    if first <= last * (1 + 1e-9) or not (after < before * (1 - 1e-6)).any():
        return False
    if is_for_good or first <= 1:
        return bool(is_for_good)
    for point in RareInfection(snapshot, field, snapshot.time, start, snapshot.circulating).points(rest):
        if point.growth >= np.log(_TOO_LATE):
            return True
        if point.invasion.reproduction_number <= (first + last) / 2:
            break
    return False
