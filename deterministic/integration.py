"""Integrating a system step by step, restarting at every breakpoint and whenever a watcher steps in."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import BDF, DOP853, LSODA

from deterministic.coordinates import VANISHED, Coordinates
from deterministic.system import Array, Dynamics

# The error of each step is held this far below the accuracy asked of the whole solution.
_LOCAL_SHARE = 5e-4
_FINEST = 1e-13
# Up to this size LSODA, which needs a dense Jacobian; above it DOP853, and sparse BDF once that crawls.
_DENSE_SIZE = 200
_STIFFNESS_CHECK = 200
_STALL_CHECK = 20_000
# LSODA also warns when it fails. Here a failure is either recovered from or raised.
warnings.filterwarnings("ignore", message="lsoda: ", category=UserWarning, module=r"scipy\.integrate")


class IntegrationError(ArithmeticError):
    """No step could be taken from `state` at `time`. `attempted` is how far the solver tried to go."""

    def __init__(self, system: Dynamics, time: float, state: Array, attempted: float) -> None:
        super().__init__(f"The solution cannot be continued beyond t = {time:g}.")
        self.system, self.time, self.state, self.attempted = system, time, state, attempted


class Step(NamedTuple):
    """The solution from `start` up to `end`. `at(times)` is over (compartment, time)."""

    start: float
    end: float
    system: Dynamics
    first: Array
    last: Array
    at: Callable[[Array], Array]


class Watcher(Protocol):
    """Whatever makes the state or the system jump at times that are not known beforehand."""

    def settle(self, time: float, system: Any, state: Array) -> tuple[Dynamics, Array, bool]:
        """At the start and at each restart: the system and state to go on with, and whether to stop."""

    def scan(self, step: Step) -> float | None:
        """The first time in the step at which `settle` is needed, if any."""


def _interpolant(chosen: Coordinates, polynomial: Any) -> Callable[[Array], Array]:
    return lambda times: chosen.amounts(polynomial(times - chosen.origin))


def _held(start: float, end: float, system: Dynamics, state: Array) -> Step:
    return Step(start, end, system, state, state, lambda times: np.repeat(state[:, None], len(times), axis=1))


def integrate(
    system: Dynamics,
    state: Array,
    start: float,
    end: float,
    *,
    rtol: float = 1e-6,
    watcher: Watcher | None = None,
    signed: bool = False,
) -> Iterator[Step]:
    """The steps from `start` to `end`. The last holds the final state, after any jump at `end` itself.

    Amounts keep their relative accuracy however far they sink. `signed` is for variables that may pass
    through zero, which are held to an absolute accuracy near it.
    """
    state = np.array(state, float)
    # The solvers for large systems average the error over all variables, most of which may be idle.
    tolerance = rtol * _LOCAL_SHARE / max(len(state) / 10_000, 1) ** 0.5
    stepper = _Stepper(state, end - start, max(tolerance, _FINEST), signed)
    time, stopped = start, False
    while True:
        system = system.during(time)
        if watcher is not None:
            system, state, stopped = watcher.settle(time, system, state)
        if stopped or time >= end:
            yield _held(time, end, system, state)
            return
        ahead = system.breakpoints(time, end)
        for step in stepper.stretch(system, state, time, float(ahead[0]) if len(ahead) else end):
            cut = None if watcher is None else watcher.scan(step)
            if cut is not None:
                step = step._replace(end=cut, last=step.at(np.array([cut]))[:, 0])
            time, state = step.end, step.last
            yield step
            if cut is not None:
                break


class _Stepper:
    """What is carried from one restart to the next."""

    def __init__(self, state: Array, span: float, tolerance: float, signed: bool) -> None:
        self.span, self.tolerance, self.signed = span, tolerance, signed
        self.unit = 1.0 if signed else max(float(state[state > 0].min(initial=1.0)), 1e-100)
        self.logged: NDArray[np.bool_] = np.zeros(len(state), bool)
        self.stiff = False
        self.count, self.milestone = 0, -np.inf

    def stretch(self, system: Dynamics, state: Array, time: float, end: float) -> Iterator[Step]:
        barred = np.full(len(state), self.signed)
        for stop, longest in system.step_limits(time, end):
            while time < stop:
                if (state[self.logged] <= VANISHED).any():
                    # Amounts that sank together go together, or the survivors would refill the others.
                    state = np.where(self.logged & (state < 1e30 * VANISHED), 0.0, state)
                chosen = Coordinates.choose(system, time, state, self.unit, self.span, self.logged, barred)
                self.logged = chosen.logged
                try:
                    time, state = yield from self._steps(chosen, state, stop, longest)
                except IntegrationError as error:
                    if not len(chosen.places):
                        raise
                    # A logarithm cannot follow an amount that runs out, or is suddenly refilled.
                    time, state = error.time, error.state
                    ahead = system.derivative(min(error.attempted + 1e-9 * self.span, stop), state)
                    pace = np.nan_to_num(np.abs(ahead)[chosen.places] / state[chosen.places], nan=np.inf)
                    barred[chosen.places[pace >= 0.1 * pace.max()]] = True

    def _solver(self, chosen: Coordinates, length: float, longest: float) -> Any:
        options = chosen.tolerances(self.tolerance) | {"max_step": longest}
        if len(chosen.first) <= _DENSE_SIZE:
            return LSODA(chosen.derivative, 0.0, chosen.first, length, jac=chosen.dense_jacobian, **options)
        if self.stiff:
            # BDF takes one relative tolerance for all variables.
            options["rtol"] = self.tolerance
            return BDF(chosen.derivative, 0.0, chosen.first, length, jac=chosen.sparse_jacobian, **options)
        return DOP853(chosen.derivative, 0.0, chosen.first, length, **options)

    def _steps(
        self, chosen: Coordinates, state: Array, end: float, longest: float
    ) -> Generator[Step, None, tuple[float, Array]]:
        """Step until `end`, or until other coordinates or another method are called for."""
        system, time = chosen.system, chosen.origin
        slope = np.asarray(system.derivative(time, state))
        if not np.isfinite(slope).all():
            raise IntegrationError(system, time, state, time)
        if end - time <= 1e-14 * self.span:
            yield _held(time, end, system, state)
            return end, state + slope * (end - time)
        solver = self._solver(chosen, end - time, longest)
        while True:
            solver.step()
            advanced = solver.status != "failed" and solver.t - solver.t_old > 1e-15 * solver.t
            reached = min(chosen.origin + solver.t, end)
            if solver.status == "finished":
                reached, advanced = end, True
            if not advanced or not abs(sum(solver.y.tolist()) if len(state) < 30 else solver.y.sum()) < 1e300:
                raise IntegrationError(system, time, state, reached)
            last = chosen.amounts(solver.y)
            if reached > time:
                yield Step(time, reached, system, state, last, _interpolant(chosen, solver.dense_output()))
            time, state = reached, last
            self.count += 1
            if self.count % _STALL_CHECK == 0:
                if time - self.milestone < 1e-5 * self.span:
                    raise IntegrationError(system, time, state, time)
                self.milestone = time
            if time >= end or (self.count % 4 == 0 and not self.signed and chosen.outgrown(solver.y)):
                return time, state
            if self.count % _STIFFNESS_CHECK == 0 and self._has_turned_stiff(chosen, solver):
                self.stiff = True
                return time, state

    def _has_turned_stiff(self, chosen: Coordinates, solver: Any) -> bool:
        """Whether the explicit method is held back by stability, with thousands of such steps to go."""
        if not isinstance(solver, DOP853) or self.span < 2000 * solver.step_size:
            return False
        fastest = np.abs(chosen.sparse_jacobian(solver.t, solver.y).diagonal()).max()
        return bool(fastest * solver.step_size > 1)
