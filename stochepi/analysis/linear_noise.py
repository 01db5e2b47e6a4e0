"""The linear noise approximation (van Kampen) along a solution, through breakpoints and timed events."""

from collections.abc import Iterator

import numpy as np

from deterministic.integration import integrate
from deterministic.linear_noise import LinearNoise
from deterministic.stepper import Step
from deterministic.system import Array, Undefined
from stochepi.analysis import troughs
from stochepi.analysis.cells import cells_of
from stochepi.analysis.event_noise import NOT_NORMAL, EventNoise
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import warn
from stochepi.meanfield.field import field_of
from stochepi.meanfield.integrator import Integrator
from stochepi.problem import Problem

_NOISE_SIZE = 1_000
# In a trough of fewer cases than this, hardly a run survives.
_NOBODY = 1e-3


def standard_deviations(snapshot: Snapshot, problem: Problem, total: bool) -> Array:
    """Over (cell, time, node), or for the totals over (declared compartment, time)."""
    owners = np.repeat(cells_of(problem.structure).declared, problem.nodes)
    summing = np.equal.outer(np.arange(len(problem.model.compartments)), owners) * 1.0

    def variances(covariance: Array) -> Array:
        if total:
            return np.asarray((summing @ covariance * summing).sum(axis=1))
        return covariance.diagonal().reshape(-1, problem.nodes)[: len(snapshot.compartments)].copy()

    sds: Array = np.sqrt(np.maximum(np.stack(list(map(variances, _covariances(snapshot, problem))), 1), 0))
    return sds


def _covariances(snapshot: Snapshot, problem: Problem) -> Iterator[Array]:
    """The covariance of the state at each output time, starting from a state that is known exactly."""
    if problem.structure.kind == "individuals":
        raise Undefined("It needs large counts, and on a contact network each node is one person.")
    if problem.structure.noise:
        raise Undefined("It leaves out the model's [noise], so would be too small. Estimate it from runs.")
    integrator, times = snapshot.integrator(problem), problem.times
    size = len(integrator.state)
    if size > _NOISE_SIZE:
        raise Undefined(
            f"The covariance of {size:,} counts is too large to follow; the limit is {_NOISE_SIZE:,}. "
            "Merge nodes or labels, or estimate the spread from runs."
        )
    steps = [step for batch in integrator.batches() for step in batch]
    _check_troughs(snapshot, steps)
    stretches, covariance, done = _smooth_stretches(integrator, steps), np.zeros((size, size)), 0
    events, before = EventNoise(integrator), (integrator.field, integrator.state)
    for opening, end in stretches:
        field, start = field_of(opening), opening.start
        covariance = events.across(start, *before, covariance)
        if start == integrator.stopped_at or start == end:
            break
        noise, joint = LinearNoise(field, size), np.concatenate([opening.first, covariance.ravel()])
        for step in integrate(noise, joint, start, end, rtol=1e-4, signed=True):
            while times[done] < step.end:
                moment = times[done : done + 1]
                yield noise.split(step.at(moment)[:, 0])[1] if moment[0] > start else covariance
                done += 1
        state, covariance = noise.split(step.last)
        before = field, state
    yield from [covariance] * (len(times) - done)


def _check_troughs(snapshot: Snapshot, steps: list[Step]) -> None:
    trough = troughs.deepest(snapshot, (troughs.Totals.of(snapshot, step) for step in steps))
    if trough is None or trough.cases >= 1 or trough.rebound < min(trough.cases**0.5, 1e3 * trough.cases):
        return
    reason = f"Runs die out where {trough}, so {NOT_NORMAL}"
    if trough.cases < _NOBODY:
        raise Undefined(reason)
    warn(reason)


def _smooth_stretches(integrator: Integrator, steps: list[Step]) -> list[tuple[Step, float]]:
    """The first step, and the end, of each stretch between jumps."""
    stretches: list[tuple[Step, float]] = []
    previous = None
    for step in steps:
        is_moving = step.end > step.start and step.start != integrator.stopped_at
        if previous and is_moving and step.system is previous.system and step.first is previous.last:
            stretches[-1] = stretches[-1][0], step.end
        else:
            stretches.append((step, step.end))
        modes, earlier = field_of(step).modes, field_of(stretches[0][0]).modes
        if callable(modes) or callable(earlier) or not np.array_equal(modes, earlier):
            raise Undefined(f"A rate switches on the state at t = {step.start:.6g}, so {NOT_NORMAL}")
        previous = step
    return stretches
