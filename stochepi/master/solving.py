"""The exact distribution of a small model, by solving its forward equation on the states that matter."""

from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.arrays import BoolArray, FloatArray, IntArray
from stochepi.errors import StochepiError
from stochepi.master.distributions import Distributions, Marginal
from stochepi.master.events import Events
from stochepi.master.markov_chain import MarkovChain, too_large
from stochepi.master.selections import Selection, selections
from stochepi.master.state_space import ForwardEquation, StateSpace
from stochepi.model import Model
from stochepi.model.fields import number
from stochepi.problem import Problem
from stochepi.problem.keywords import Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.problem import Request
from stochepi.problem.rounding import warn_of_rounding
from stochepi.problem.suitability import refuse_noise

# The jumps of the fastest state in one stride, after which the border is checked.
_STRIDE = 200
# The multiplications allowed for each of `max_states`: a minute or two at the default.
_WORK_A_STATE = 200_000


def master_equation(
    model: Model,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: Mapping[str, object] | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float = 1,
    times: Moments | None = None,
    record: Sequence[str] | None = None,
    tolerance: float = 1e-10,
    max_states: int = 250_000,
) -> Distributions:
    """Compute the exact distribution of a small model over time, with no random runs.

    Parameters:
        model, population, parameters, initial, until, start, every, times, record: As in `simulate`.
        tolerance: States are added until at most this much of the probability leaves them.
        max_states: A model that needs more states than this is refused.

    Returns:
        `Distributions` of every recorded name.

    Examples:
        >>> se.master_equation(se.load("sir"), population=20, until=2).mean("I").shape
        (3,)
    """
    if not 1e-14 <= number(tolerance, "tolerance") < 1:
        raise StochepiError(f"tolerance is a probability, from 1e-14 to below 1, not {tolerance:g}.")
    if number(max_states, "max_states") < 1:
        raise StochepiError(f"max_states must be at least 1, not {max_states:g}.")
    problem = Request(model, population, parameters, initial, until, start, every, times, record).problem()
    refuse_noise(problem.structure)
    problem.warn_of_mistakes()
    solver = _Solver(problem, tolerance, int(max_states))
    places = selections(problem)
    marginals: dict[Selection, list[list[Marginal]]] = {name: [] for name in places}
    totals: dict[Selection, list[list[Marginal]]] = {
        x: [] for x in places if problem.structure.is_count(x.variable)
    }
    errors = []
    for time in problem.times:
        solver.advance(time)
        errors.append(solver.lost)
        rows, mass = solver.support()
        cells = solver.chain.observe(rows, time, time)
        for name, (first, *others) in places.items():
            values = sum((cells[place] for place in others), cells[first])
            marginals[name].append([Marginal.of(column, mass) for column in values.T])
            if problem.labels and name in totals:
                totals[name].append([Marginal.of(values.sum(axis=1), mass)])
        if problem.structure.marked and time < problem.times[-1]:
            solver.chain.mark(rows)
            solver.begin_stretch(rows, mass)
    warn_of_rounding(problem.structure.events, solver.events.rounding)
    summed = totals if problem.labels else None
    return Distributions(problem, np.array(errors), solver.states, marginals, problem.labels, summed)


class _Solver:
    """Finite state projection (Munsky and Khammash, 2006).

    Take a stride, and if too much reaches the border, widen it and go again.
    """

    def __init__(self, problem: Problem, tolerance: float, max_states: int) -> None:
        self.chain = MarkovChain(problem)
        self.events = Events(self.chain, max_states)
        self.tolerance, self.max_states = tolerance, max_states
        self.time, self.horizon = problem.start, problem.times[-1]
        self.leak_rate = tolerance / 2 / ((self.horizon - self.time) or 1)
        self.lost = self.work = 0.0
        self.states = 0
        rows = self.chain.starts(max_states)
        self.events.arm(rows)
        self.begin_stretch(rows, np.full(len(rows), 1 / len(rows)))

    def support(self) -> tuple[FloatArray, FloatArray]:
        """The states that have any probability, and their probabilities."""
        return self.space.rows[self.mass > 0], self.mass[self.mass > 0]

    def advance(self, until: float) -> None:
        while self.time < until:
            self._stride(min(until, self.forward.end))
            # Beyond the end only if a setting met just now has its breakpoint earlier in the stretch.
            if self.time >= self.forward.end:
                self.begin_stretch(*self.support())

    def begin_stretch(self, rows: FloatArray, mass: FloatArray) -> None:
        rows, origins, chances = self.events.settle(rows, self.time, after_jump=False)
        mass = mass[origins] * chances
        self.space = StateSpace(self.chain, self.events, self.time, self.max_states)
        self.mass = np.bincount(self.space.add(rows), mass).astype(float)
        self._grow(np.arange(len(self.space)), 0)
        self._discard(self.forward.faulty(self.mass, self.time))

    def _grow(self, states: IntArray, wanted: int) -> None:
        self.space.grow(states, wanted)
        self.forward = ForwardEquation(self.space, self.tolerance / 2)
        self.mass = np.pad(self.mass, (0, len(self.space) - len(self.mass)))
        self.states = max(self.states, len(self.space))

    def _discard(self, states: BoolArray) -> None:
        self.lost += self.mass[states].sum()
        self.mass[states] = 0

    def _stride(self, until: float) -> None:
        drift = self.forward.drift(self.mass)
        if drift <= self.leak_rate * 1e-2:
            self.lost += drift * (until - self.time)
            self.time = until
            return
        speed = self.forward.speed(self.time)
        end = min(until, self.time + _STRIDE / speed) if speed else until
        self._check_work(speed, end)
        mass = self.forward.carry(self.mass, self.time, end)
        border, allowed = self.space.border, self.leak_rate * (end - self.time)
        if mass[border].sum() > allowed:
            leaking = border & (mass > allowed / border.sum())
            self._grow(np.flatnonzero(leaking), max(len(self.space) // 2, 100))
        else:
            self.mass, self.time = mass, end
            self._discard(border | self.forward.faulty(mass, end))

    def _check_work(self, speed: float, end: float) -> None:
        """Refuse as soon as the work ahead is clearly too much. A quick settling down is given its chance."""
        most = self.max_states * _WORK_A_STATE
        # A step costs a fixed amount as well, and far more when the rates must be evaluated for it.
        step = (self.forward.size + 5_000) * (30 if self.chain.continuous else 1)
        self.work += step * speed * (end - self.time)
        ahead = speed * (min(self.horizon, self.forward.end) - self.time)
        if end == self.time or (self.work > most / 100 and step * ahead > most):
            raise too_large(f"it needs {ahead:.2g} more steps over {len(self.space):,} states or more")
