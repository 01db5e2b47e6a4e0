"""The disease-free state at rest, the way there, and whether an outbreak would wait for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from deterministic.equilibria import settle
from deterministic.invasion import Invasion, with_trace
from deterministic.system import Array, Undefined
from stochepi.analysis.roles import Mask
from stochepi.analysis.uninfected import Approach, has_thresholds
from stochepi.errors import StochepiError
from stochepi.meanfield.checks import check_rates
from stochepi.meanfield.field import Field

if TYPE_CHECKING:
    from stochepi.analysis.setting import Setting

Basis = Literal["start", "rest"]
# Protection comes too late if cases grow this many times over before half of its effect is felt.
_TOO_LATE = 100
_INSTEAD = 'at="start" (--at start) gives R0 at the start, and reproduction_number() R(t) along the solution.'


def state_at_rest(setting: Setting) -> Array:
    field, start, roles = setting.field, setting.start, setting.roles
    check_free_of_infection(setting, start)
    state = None if has_thresholds(roles) else _settled(setting)
    if state is None:
        state = _followed_to_rest(setting, field)
    hosts = setting.variables(roles.is_host)
    if state is None or (start[hosts].any() and not state[hosts].any()):
        fate = "never comes to rest" if state is None else "dies out"
        raise Undefined(
            f"There is no disease-free state: without infection the population {fate}. {_INSTEAD}"
        )
    check_free_of_infection(setting, state)
    return state


def _settled(setting: Setting) -> Array | None:
    roles = setting.roles
    healthy = ~roles.is_infected & (~roles.is_count | roles.is_read)
    state = settle(setting.frozen, setting.start, setting.variables(healthy))
    if state is None and (healthy & ~roles.is_read).any():
        # A count of the dead may fill for ever.
        state = settle(setting.frozen, setting.start, setting.variables(healthy & roles.is_read))
    return state


def _followed_to_rest(setting: Setting, field: Field) -> Array | None:
    """Newton's method steps over the state at which a flow switches, or runs out of people."""
    roles, start = setting.roles, setting.start
    if not np.any(setting.frozen.derivative(0, start)):
        return start
    approach = Approach(field, roles, setting.time, start, pace=1.0)
    watched = setting.variables(roles.is_read & ~roles.is_count)
    try:
        for time in (4e3, 3e4, 2e5, 2e6):
            earlier, later = approach.at(time / 2), approach.at(time)
            if later[watched].max() > 1e6 * start.max():
                return None
            if np.abs(later - earlier)[watched].max() <= 1e-8 * start.max():
                return np.where(later < 1e-12 * start.max(), 0.0, later)
    except (StochepiError, Undefined):
        pass
    return None


def check_free_of_infection(setting: Setting, state: Array) -> None:
    infected = setting.variables(setting.roles.is_infected)
    check_rates(setting.field, np.array([setting.time]), with_trace(state, infected)[:, None])
    arriving = infected[setting.frozen.derivative(0, state)[infected] > 0]
    if len(arriving):
        raise Undefined(
            f"There is no disease-free state: people enter {setting.names(arriving)} even when nobody is "
            "infected. Set that rate to 0 to analyse the spread alone."
        )


class Point(NamedTuple):
    """One moment on the way to rest."""

    time: float
    invasion: Invasion
    growth: float  # the logarithm of the factor by which a rare infection has grown by then


class Way:
    """Infection while it is rare, as the uninfected go from a state to rest under the rates of one moment."""

    def __init__(self, setting: Setting, field: Field, time: float, state: Array, rows: Mask) -> None:
        self._setting, self._time, self._rows = setting, time, rows
        self._rare = setting.rare_like(field, time, np.zeros_like(state))
        self._first = self._invasion(state)
        pace = abs(self._first.growth_rate) + float(np.median(self._first.losses.diagonal()))
        self.approach = Approach(field, setting.roles, time, state, pace or 1.0)

    def _invasion(self, state: Array) -> Invasion:
        return self._setting.linearised(self._rare, self._time, state, self._rows)

    def points(self, rest: Array | None = None) -> Iterator[Point]:
        """Until the state is near `rest`, if that is known."""
        point = Point(0.0, self._first, 0.0)
        for time in self.approach.times():
            state = self.approach.at(time)
            invasion = self._invasion(state)
            mean = (point.invasion.growth_rate + invasion.growth_rate) / 2
            point = Point(time, invasion, point.growth + mean * (time - point.time))
            yield point
            if rest is not None and self._is_near(state, rest):
                return

    def _is_near(self, state: Array, rest: Array) -> bool:
        setting = self._setting
        gaps = setting.table(np.abs(state - rest))[setting.roles.is_read & ~setting.roles.is_count]
        return bool((gaps <= 1e-7 * setting.table(np.maximum(rest, setting.start)).sum(axis=0)).all())


def choose_basis(setting: Setting) -> Basis:
    """At rest, unless the susceptible are on their way to protection and an outbreak would not wait."""
    try:
        return "start" if _outbreak_comes_first(setting) else "rest"
    except Undefined:
        return "rest"


def _outbreak_comes_first(setting: Setting) -> bool:
    roles, field, start = setting.roles, setting.field, setting.start
    flowing = field.rates(setting.time, start)[: len(roles.change) * field.places].reshape(-1, field.places)
    is_for_good = (roles.protecting(setting.active) & flowing.any(axis=1)).any()
    try:
        rest = setting.rest
    except Undefined:
        return bool(is_for_good)
    if rest is start:
        return False
    first, last = (setting.invasion_at(state).reproduction_number for state in (start, rest))
    exposed = roles.is_susceptible & roles.is_host & setting.table(start).any(axis=1)
    before, after = (
        table[exposed].sum(axis=1) / table[roles.is_host].sum() for table in map(setting.table, (start, rest))
    )
    # A population that only grows or shrinks to its resting size keeps its shares.
    if first <= last * (1 + 1e-9) or not (after < before * (1 - 1e-6)).any():
        return False
    if is_for_good or first <= 1:
        return bool(is_for_good)
    for point in Way(setting, field, setting.time, start, setting.circulating).points(rest):
        if point.growth >= np.log(_TOO_LATE):
            return True
        if point.invasion.reproduction_number <= (first + last) / 2:
            break
    return False
