"""The ODE against its own laws, and against runs of a large population.

Runs tend to the ODE as the population grows (Kurtz's theorem). Their sd shrinks as the root of the size, and
the bias of their mean at least as fast. So the mean may be a few sds from the ODE. A suspect is tried again
with more people, where the effects of chance are smaller and a fault is not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from experiments.validation.generated.cases import Array
from experiments.validation.generated.leaping import TOLERANCES, event_changes, wrong_incidence
from experiments.validation.generated.sampling import Outcome, highest, place, share, typical
from experiments.validation.generated.trial import Trial, arrays
from stochepi.engines.contract import EVENT_LOG
from stochepi.meanfield.conservation import DEFAULT_RTOL
from stochepi.meanfield.integrator import Integrator
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.meanfield.solving import sample

ACCURACY = 1e-5  # of the population: ten times the solver's tolerance
BUDGET = 0.1
RUNS = 16
SDS = 2.5  # one for the bias, and six standard errors of a mean of 16
PEOPLE = 3  # a threshold or an empty compartment is met to within a person or two
MORE_PEOPLE = 8
FEWEST_PEOPLE, FEWEST_CASES = 5000, 50


class Distance(NamedTuple):
    """Over (name, time, node), as shares of the ODE's peak."""

    gap: Array
    allowed: Array


def check_laws(trial: Trial) -> Iterator[Outcome]:
    """Nothing is negative, no count falls, and each compartment changes by its transitions' counts."""
    case, names, slack = trial.case, trial.compartments, ACCURACY * trial.draft.size
    start = np.array([case.start[name].sum() for name in names])
    surplus = trial.amounts.sum(axis=2) - start[:, None] - case.changes.T @ trial.counts.sum(axis=2)
    if len(moves := event_changes(case)):
        untouched = linalg.null_space(moves)
        surplus = untouched @ untouched.T @ surplus
    failure = None
    if not np.isfinite(trial.solution).all() or trial.amounts.min() < 0:
        failure = f"an amount is {trial.amounts.min():.3g}"
    elif np.abs(surplus).max() > max(slack, ACCURACY * trial.amounts.max()):
        name, time = highest(np.abs(surplus))
        failure = (
            f"{names[name]}({trial.times[time]:g}) is {surplus[name, time]:+.4g} from what its flows give"
        )
    elif (falls := -np.diff(trial.counts, axis=1).min(axis=(1, 2))).max() > slack:
        failure = f"the count of {trial.transitions[falls.argmax()]} falls by {falls.max():.4g}"
    yield Outcome("ODE conserves", ACCURACY, failure or wrong_incidence(case, trial.ode))


def check_solvers(trial: Trial) -> Iterator[Outcome]:
    """Where the compiled solver gives the answer, scipy's at a finer tolerance must give the same."""
    ours = trial.ode._contents
    problem, solver = ours.problem, RungeKutta.of(ours.problem)
    if solver is None or not solver.solve_one(problem, DEFAULT_RTOL).solved[0]:
        return
    general = Integrator(problem, 1e-9)
    theirs, log = sample(general)[0], np.array(general.events.log if general.events else [], EVENT_LOG)
    names, failure = problem.structure.recorded, None
    # Counts are compared down to a thousandth of a person. An output, which may be a difference, to its peak.
    floors = [
        np.abs(x).max() + 1e-300 if name in trial.draft.outputs else 1e-3
        for name, x in zip(names, theirs, strict=True)
    ]
    error = np.abs(arrays(trial.ode, names) - theirs) / np.maximum(theirs, np.array(floors)[:, None, None])
    fired = ours.events[0]
    if not error.max() <= DEFAULT_RTOL:
        name, time, _ = highest(error)
        failure = f"{names[name]}({trial.times[time]:g}) differs by {error.max():.2g} of itself"
    elif len(fired) != len(log) or not all(
        np.allclose(fired[x], log[x], 1e-6) for x in ("event", "node", "time")
    ):
        failure = f"the events are {fired} against {log}"
    yield Outcome("ODE, both solvers", DEFAULT_RTOL, failure)


def followed_until(large: Trial, size: float) -> float:
    """Runs part from the ODE for good where it comes back from a trough in which they can die out."""
    draft, end = large.draft, large.times[-1]
    others = [name for strain in draft.strains for name in strain]
    first = [name for name in (draft.entry, "I") if name not in others]
    for strain in [list(dict.fromkeys(first)), *draft.strains]:
        cases = large.solved(strain).sum(axis=(0, 2)) * size / draft.size
        lowest = np.minimum.accumulate(cases)
        returns = (lowest < FEWEST_CASES) & (cases > 1.5 * lowest) & (cases > 0.1)
        if returns.any():
            end = min(end, large.times[max(int((cases < FEWEST_CASES).argmax()) - 1, 0)])
    return float(end)


def affordable_size(large: Trial, cost: float) -> int:
    """`cost` is that of one exact run of `large`."""
    return min(int(large.draft.size * BUDGET / (RUNS * cost)) // 1000 * 1000, large.draft.size)


def distance(ode: Array, runs: Array, peak: Array, tolerance: float) -> Distance:
    # An sd from 16 runs is rough, and too small where a few runs would be early or late for a sharp change.
    sd = ndimage.maximum_filter1d(runs.std(axis=0, ddof=1), 3, axis=1)
    scale = np.maximum(peak, 1)
    return Distance((runs.mean(axis=0) - ode) / scale, tolerance + (SDS * sd + PEOPLE) / scale)


def _against_runs(check: str, trial: Trial, method: str, size: int, tolerance: float) -> Iterator[Outcome]:
    large, case = trial.large, trial.case
    names = case.record
    end = followed_until(large, size)
    # Leaping depends on the output times, so it gets the case's own.
    times = large.times if method == "gillespie" else case.times
    times = times[times <= end]
    if size < FEWEST_PEOPLE or not times.any():
        return
    solved = large.solved(names) / large.draft.size
    shares, peak = solved[:, np.searchsorted(large.times, times)], solved.max(axis=1, keepdims=True)

    def measure(size: int) -> Distance:
        result = Trial(case.enlarged(size)).simulate(
            f"{check} {size}", RUNS, method=method, times=times, record=names
        )
        return distance(shares * size, arrays(result, names), peak * size, tolerance)

    first, failure = measure(size), None
    if (suspect := np.abs(first.gap) > first.allowed).any():
        second = measure(MORE_PEOPLE * size)
        # A bias that is due to the size falls to 1 / sqrt(8) of itself, or less.
        gap = second.gap * np.sign(first.gap)
        excess = np.where(suspect & (gap > 0.6 * np.abs(first.gap)), share(gap, second.allowed), 0)
        if excess.max() > 1:
            at = highest(excess)
            failure = (
                f"with {MORE_PEOPLE * size:,} people, the runs' {place(at, names, times, gap.shape[2])} is "
                f"{second.gap[at]:+.1%} of the peak from the ODE's; {second.allowed[at]:.1%} is allowed"
            )
    whole = "" if end == large.times[-1] else ", to a trough"
    yield Outcome(check + whole, typical(first.allowed * (peak > 0)), failure)


def check_ode(trial: Trial) -> Iterator[Outcome]:
    size = affordable_size(trial.large, trial.large.exact_cost[-1])
    yield from _against_runs("ODE, exact runs", trial, "gillespie", size, 1e-3)


def check_large_leaps(trial: Trial) -> Iterator[Outcome]:
    """At sizes where exact runs cost too much."""
    large = trial.large
    size = (
        large.draft.size
        if RUNS * large.leaping_cost[-1] < BUDGET
        else affordable_size(large, large.leaping_cost[-1])
    )
    yield from _against_runs("leaping, ODE", trial, "tau-leap", size, TOLERANCES[0])
