"""Whether two ensembles differ by more than a tolerance, beyond sampling error.

Runs are paired by number. Where both ensembles have one law, a pair's difference d is symmetric about 0, so
sum(d) / sqrt(sum(d^2)) exceeds z with probability at most exp(-z^2 / 2) (Hoeffding's inequality, given the
sizes of the differences). That holds for any tails, rare outbreaks included. With a tolerance, d is measured
from the tolerance, and the bound is approximate.

A first sample only names suspects: the worst mean and the worst sd. A suspect fails if it is also out, on the
same side, in a second and larger sample. So the number of times and compartments does not enter the level.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from experiments.validation.generated.cases import Array

SUSPECT = 3.5
# exp(-5.5^2 / 2) is 2.7e-7. At under 10 suspects a model, 2,000 sound models all pass 99.4% of the time.
CONFIRMED = 5.5
LEVEL = float(np.exp(-(CONFIRMED**2) / 2))
LARGER = 4


class Outcome(NamedTuple):
    """`detectable` is the error, as a share of the check's scale, that would be caught half the time."""

    check: str
    detectable: float | None = None
    failure: str | None = None


class Pair(NamedTuple):
    """Both are over (run, name, time, node). The scales are over (name, 1, node)."""

    reference: Array
    tried: Array
    peak: Array
    largest_sd: Array


class Gaps(NamedTuple):
    """Over (mean or sd, name, time, node). `gap` and `error` are shares of the scales."""

    z: Array
    gap: Array
    error: Array


def share(value: Array, scale: Array) -> Array:
    found: Array = np.divide(value, scale, out=np.zeros(np.broadcast(value, scale).shape), where=scale > 0)
    return found


def _beyond(differences: Array, tolerance: Array) -> tuple[Array, Array]:
    """How many errors the mean difference is beyond the tolerance, with its sign; and its error."""
    runs, mean = len(differences), differences.mean(axis=0)
    variance = np.maximum(np.einsum("i...,i...->...", differences, differences) / runs - mean**2, 0)
    excess = np.maximum(np.abs(mean) - tolerance, 0)
    return np.sign(mean) * share(excess, np.sqrt((variance + excess**2) / runs)), np.sqrt(variance / runs)


def gaps(pair: Pair, mean_tolerance: float, sd_tolerance: float) -> Gaps:
    a, b = pair.reference, pair.tried
    difference, total, sds = b - a, b + a, (a.std(axis=0), b.std(axis=0))
    mean_z, mean_error = _beyond(difference, mean_tolerance * pair.peak)
    # (b - c)^2 - (a - c)^2, about the mean c of both. Its mean is the difference of the variances.
    squares = difference * (total - total.mean(axis=0))
    sd_z, variance_error = _beyond(squares, sd_tolerance * pair.largest_sd * sum(sds))
    return Gaps(
        np.array([mean_z, sd_z]),
        np.array([share(difference.mean(axis=0), pair.peak), share(sds[1] - sds[0], pair.largest_sd)]),
        np.array([share(mean_error, pair.peak), share(variance_error, (sds[0] + sds[1]) * pair.largest_sd)]),
    )


def compare(
    check: str,
    draw: Callable[[int], Pair],
    names: Sequence[str],
    times: Array,
    tolerances: tuple[float, float],
) -> list[Outcome]:
    """`draw(k)` gives k times the usual runs, independent for each k."""
    first = gaps(draw(1), *tolerances)
    suspects = [(kind, *highest(np.abs(z))) for kind, z in enumerate(first.z) if np.abs(z).max() > SUSPECT]
    failures: list[str | None] = [None, None]
    if suspects:
        pair = draw(LARGER)
        second = gaps(pair, *tolerances)
        for at in suspects:
            if second.z[at] * np.sign(first.z[at]) > CONFIRMED:
                kind, name, time, node = at
                moment = (np.mean, np.std)[kind]
                tried, reference = (
                    moment(runs[:, name, time, node]) for runs in (pair.tried, pair.reference)
                )
                failures[kind] = (
                    f"{place(at[1:], names, times, first.z.shape[-1])} is {tried:.5g} against "
                    f"{reference:.5g}: {second.gap[at]:+.1%} of {('the peak', 'the largest sd')[kind]}"
                )
    return [
        Outcome(f"{check}: {what}", tolerances[kind] + SUSPECT * typical(first.error[kind]), failures[kind])
        for kind, what in enumerate(["mean", "sd"])
    ]


def typical(errors: Array) -> float:
    """Over (name, time, node): the median, over what varies, of the error at its worst time."""
    worst = errors.max(axis=1)
    return float(np.median(worst[worst > 0])) if worst.any() else 0.0


def highest(values: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def place(at: Sequence[int], names: Sequence[str], times: Array, nodes: int) -> str:
    name, time, node = at
    return f"{names[name]}({times[time]:g})" + (f" in node {node}" if nodes > 1 else "")
