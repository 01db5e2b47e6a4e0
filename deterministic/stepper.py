"""Stepping through one smooth stretch, with the solver and the coordinates that suit it."""

import warnings
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, OdeSolver

from deterministic.coordinates import VANISHED, Coordinates
from deterministic.system import Array, Dynamics, Mask

# Up to this size LSODA, which needs a dense Jacobian; above it DOP853, and sparse BDF once that crawls.
DENSE_SIZE = 200
# Above this size DOP853 restarts with the step that it had, since growing a tiny one is dear.
_LARGE_SIZE = 10_000
_STIFFNESS_CHECK = 100
_STALL_CHECK = 20_000
_MOST_AHEAD = 32
_MOST_EULER_STEPS = 100
# LSODA also warns when it fails. Here a failure is either recovered from or raised.
warnings.filterwarnings("ignore", message="lsoda: ", category=UserWarning, module=r"scipy\.integrate")


class IntegrationError(ArithmeticError):
    """No step could be taken from `state` at `time`. `attempted` is how far the solver tried to go."""

    def __init__(self, system: Dynamics, time: float, state: Array, attempted: float) -> None:
        super().__init__(f"The solution cannot be continued beyond t = {time:g}.")
        self.system, self.time, self.state, self.attempted = system, time, state, attempted


class StalledError(IntegrationError):
    """Steps or restarts follow one another so closely that the end will not be reached."""


class Step(NamedTuple):
    """The solution from `start` up to `end`. `at(times)` is over (compartment, time)."""

    start: float
    end: float
    system: Dynamics
    first: Array
    last: Array
    at: Callable[[Array], Array]

    def state_at(self, time: float) -> Array:
        return self.at(np.array([time]))[:, 0]


# Given consecutive steps: a time inside one of them at which the solver should have stopped, if there is one.
Inspection = Callable[[list[Step]], float | None]


def _interpolant(chosen: Coordinates, polynomial: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda times: chosen.amounts(polynomial(times - chosen.origin))


def held_step(start: float, end: float, system: Dynamics, state: Array) -> Step:
    return Step(start, end, system, state, state, lambda times: np.repeat(state[:, None], len(times), axis=1))


def _batched(steps: Iterator[Step], size: int) -> Iterator[list[Step]]:
    """In growing batches. The steps before a failure come first, since they may make it moot."""
    batch: list[Step] = []
    length = 4
    try:
        for step in steps:
            batch.append(step)
            if len(batch) >= min(length, _MOST_AHEAD, 200_000 // size):
                yield batch
                batch, length = [], 2 * len(batch)
    except IntegrationError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


class Stepper:
    """What is carried from one restart to the next."""

    def __init__(self, state: Array, span: float, tolerance: float, signed: bool, began: Array) -> None:
        self.span, self.tolerance, self.signed = span, tolerance, signed
        self.unit = 1.0 if signed else max(float(began[began > 0].min(initial=1.0)), 1e-100)
        self.logged: Mask = (state > 0) & (state < 0.1 * self.unit) & (not signed)
        self.stiff = False
        self.next_step: float | None = span / 16
        self.count, self.effort, self.milestone = 0, 0, -np.inf
        self.euler_steps, self.first_euler_step = 0, -np.inf

    def spend(self, effort: int, system: Dynamics, time: float, state: Array) -> None:
        """Give up where much work has brought almost no progress."""
        self.effort += effort
        if self.effort >= _STALL_CHECK:
            if time - self.milestone < 1e-5 * self.span:
                raise StalledError(system, time, state, time)
            self.effort, self.milestone = 0, time

    def inspected(
        self, inspect: Inspection, system: Dynamics, state: Array, time: float, end: float
    ) -> Iterator[Step]:
        """A stretch, taken a few steps ahead, and again wherever `inspect` asks for a stop."""
        stops = [end]
        while stops:
            for steps in _batched(self.stretch(system, state, time, stops[-1]), len(state)):
                missed = inspect(steps)
                for step in steps:
                    if missed is None or step.end <= missed:
                        time, state = step.end, step.last
                        yield step
                if missed is not None:
                    stops.append(missed)
                    break
            else:
                stops.pop()

    def stretch(self, system: Dynamics, state: Array, time: float, end: float) -> Iterator[Step]:
        barred = np.full(len(state), self.signed)
        for stop, longest in system.step_limits(time, end):
            while time < stop:
                if (state[self.logged] <= VANISHED).any():
                    # Amounts that sank together go together, or the survivors would refill the others.
                    state = np.where(self.logged & (state < 1e30 * VANISHED), 0.0, state)
                chosen = Coordinates.choose(
                    system, time, state, self.unit, self.span, kept=self.logged, barred=barred
                )
                self.logged = chosen.logged
                try:
                    time, state = yield from self._steps(chosen, state, stop, longest)
                except IntegrationError as error:
                    if not len(chosen.places):
                        time, state = yield from self._euler_step(error, stop)
                        continue
                    # A logarithm cannot follow an amount that runs out, or is suddenly refilled.
                    time, state = error.time, error.state
                    ahead = system.derivative(min(error.attempted + 1e-9 * self.span, stop), state)
                    pace = np.nan_to_num(np.abs(ahead)[chosen.places] / state[chosen.places], nan=np.inf)
                    barred[chosen.places[pace >= 0.1 * pace.max()]] = True

    def _euler_step(self, error: IntegrationError, stop: float) -> Generator[Step, None, tuple[float, Array]]:
        """Pass a jump in the rates that is too sharp for the tolerance, by one tiny Euler step."""
        system, time, state = error.system, error.time, error.state
        if time - self.first_euler_step > 1e-7 * self.span:
            self.euler_steps, self.first_euler_step = 0, time
        self.euler_steps += 1
        end = min(time + max(1e-12 * self.span, 8 * np.spacing(abs(time))), stop)
        slope = np.asarray(system.derivative(time, state))
        last = state + slope * (end - time)
        doubt = np.abs(slope) + np.abs(system.derivative(end, last))
        is_tiny = doubt.sum() * (end - time) < 1e-8 * (np.abs(state).sum() + self.unit)
        if isinstance(error, StalledError) or not is_tiny:
            raise error
        if self.euler_steps > _MOST_EULER_STEPS:
            raise StalledError(system, time, state, error.attempted)
        yield held_step(time, end, system, state)._replace(last=last)
        return end, last

    def _solver(self, chosen: Coordinates, length: float, longest: float) -> OdeSolver:
        options = chosen.tolerances(self.tolerance) | {"max_step": longest}
        is_small = len(chosen.first) <= DENSE_SIZE
        if self.stiff:
            # BDF takes one relative tolerance for all variables. LSODA is quicker, so it gets another try.
            options["rtol"], self.stiff = self.tolerance, not is_small
            jacobian = chosen.dense_jacobian if is_small else chosen.sparse_jacobian
            return BDF(chosen.derivative, 0.0, chosen.first, length, jac=jacobian, **options)
        if is_small:
            return LSODA(chosen.derivative, 0.0, chosen.first, length, jac=chosen.dense_jacobian, **options)
        if self.next_step and len(chosen.first) > _LARGE_SIZE:
            options["first_step"] = min(self.next_step, length, longest)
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
            yield held_step(time, end, system, state)
            return end, state + slope * (end - time)
        solver, opening = self._solver(chosen, end - time, longest), self.count
        mark = pace = 0.0
        while True:
            try:
                solver.step()
            except ValueError as error:
                # This is how BDF reports that a trial step has overflowed.
                if "infs or NaNs" not in str(error):
                    raise
                raise IntegrationError(system, time, state, time + solver.h_abs) from None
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
            self.next_step = solver.h_abs if isinstance(solver, DOP853) else None
            self.count += 1
            self.spend(1, system, time, state)
            if time >= end or (self.count % 4 == 0 and not self.signed and chosen.outgrown(solver.y)):
                return time, state
            if (self.count - opening) % _STIFFNESS_CHECK == 0:
                # Stiffness that is easing will pass sooner than an implicit method can repay its cost.
                if solver.t - mark < 1.15 * pace and self._has_turned_stiff(chosen, solver):
                    self.stiff = True
                    return time, state
                mark, pace = solver.t, solver.t - mark

    def _has_turned_stiff(self, chosen: Coordinates, solver: OdeSolver) -> bool:
        """Whether the explicit method is held back by stability, with thousands of such steps to go."""
        if isinstance(solver, BDF) or self.span < 2000 * solver.step_size:
            return False
        if isinstance(solver, LSODA):
            # Started at a stiff equilibrium, LSODA can fail to notice that it needs its implicit method.
            # An implicit step costs more the more variables there are, so more steps must be at stake.
            worthwhile = max(500, 2 * len(solver.y) ** 2)
            if solver.njev or solver.t_bound - solver.t < worthwhile * solver.step_size:
                return False
            fastest = np.abs(chosen.dense_jacobian(solver.t, solver.y).diagonal()).max()
            return bool(fastest * solver.step_size > 0.1)
        fastest = np.abs(chosen.sparse_jacobian(solver.t, solver.y).diagonal()).max()
        return bool(fastest * solver.step_size > 1)
