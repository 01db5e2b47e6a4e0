"""Integrating a system step by step, restarting at every breakpoint and whenever a watcher steps in."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from deterministic.stepper import Inspection, Step, Stepper, held_step
from deterministic.system import Array, Dynamics

# The error of each step is held this far below the accuracy asked of the whole solution.
_LOCAL_SHARE = 5e-4
_FINEST = 1e-13
# A restart costs as much as this many steps, and counts as such towards a stall.
_RESTART_COST = 10


class Watcher(Protocol):
    """Whatever makes the state or the system jump at times that are not known beforehand."""

    def settle(self, time: float, system: Any, state: Array) -> tuple[Dynamics, Array, bool]:
        """At the start and at each restart: the system and state to go on with, and whether to stop."""

    def scan(self, step: Step) -> float | None:
        """The first time in the step at which `settle` is needed, if any."""


def integrate(
    system: Dynamics,
    state: Array,
    start: float,
    end: float,
    *,
    rtol: float = 1e-6,
    watcher: Watcher | None = None,
    inspect: Inspection | None = None,
    signed: bool = False,
    began: Array | None = None,
) -> Iterator[Step]:
    """Solve an ODE by LSODA, or if it is large by DOP853, and by BDF where it is stiff.

    Parameters:
        system, state: The equations, and the amounts at the start.
        start, end: The first and last time.
        rtol: The relative accuracy. Amounts keep it however far they sink.
        watcher: Whatever makes the state or the system jump.
        inspect: Given some steps, it returns a time in them at which the solver should have stopped, or None.
        signed: Whether variables may pass through zero. They are held to an absolute accuracy near it.
        began: If `state` carries a solution on, where that began. What has sunk since is then not taken for
            a seed, and followed in short steps.

    Returns:
        The steps, one by one. The last holds the final state, after any jump at `end` itself.

    Examples:
        >>> from deterministic.example import START, Sir, integrate
        >>> *_, last_step = integrate(Sir(), START, 0, 10)
    """
    state = np.array(state, float)
    # The solvers for large systems average the error over all variables, most of which may be idle.
    tolerance = rtol * _LOCAL_SHARE / max(len(state) / 10_000, 1) ** 0.5
    stepper = Stepper(state, end - start, max(tolerance, _FINEST), signed, state if began is None else began)
    time, stopped = start, False
    while True:
        system = system.during(time)
        if watcher is not None:
            system, state, stopped = watcher.settle(time, system, state)
        if stopped or time >= end:
            yield held_step(time, end, system, state)
            return
        ahead = system.breakpoints(time, end)
        stretch = system, state, time, float(ahead[0]) if len(ahead) else end
        for step in stepper.stretch(*stretch) if inspect is None else stepper.inspected(inspect, *stretch):
            cut = None if watcher is None else watcher.scan(step)
            if cut is not None:
                step = step._replace(end=cut, last=step.state_at(cut))
            time, state = step.end, step.last
            yield step
            if cut is not None:
                stepper.spend(_RESTART_COST, system, time, state)
                # Just after a crossing, only short steps show a quick return.
                stepper.next_step = None
                break
