"""Troughs between waves, where the ODE lives on a fraction of a case and runs die out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array
from stochepi.analysis.snapshot import Snapshot

# A trough has at least this many times as many infected before it, and after it.
_DEPTH = 3


class Trough(NamedTuple):
    time: float
    cases: float
    rebound: float  # the most cases after it

    def __str__(self) -> str:
        return f"the ODE's infected fall to {self.cases:.2g} near t = {self.time:.4g} and then rise again"


class Totals(NamedTuple):
    """A step of the ODE, with its first and last state summed over places."""

    start: float
    first: Array
    last: Array

    @classmethod
    def of(cls, snapshot: Snapshot, step: Step) -> Totals:
        return cls(step.start, snapshot.table(step.first).sum(axis=1), snapshot.table(step.last).sum(axis=1))


def deepest(snapshot: Snapshot, steps: Iterable[Totals]) -> Trough | None:
    """The lowest trough of any strain. Cases that an event brings do not come out of a trough."""
    if not snapshot.problem.structure.infected:
        return None
    strains = np.array(list(snapshot.strains.by_name.values()), float)
    times, firsts, lasts = map(np.array, zip(*steps, strict=True))
    found: list[Trough] = []
    for first, last in zip(strains @ firsts.T, strains @ lasts.T, strict=True):
        seedings = np.flatnonzero(first[1:] > last[:-1] * (1 + 1e-6) + 1e-9) + 1
        for part in np.split(np.arange(len(times)), seedings):
            found += _troughs(times[part], first[part])
    return min(found, key=lambda trough: trough.cases, default=None)


def _troughs(times: Array, cases: Array) -> Iterator[Trough]:
    before, after = np.maximum.accumulate(cases), np.maximum.accumulate(cases[::-1])[::-1]
    inside = np.flatnonzero((cases > 0) & (np.minimum(before, after) >= _DEPTH * cases))
    if len(inside):
        lowest = inside[cases[inside].argmin()]
        yield Trough(float(times[lowest]), float(cases[lowest]), float(after[lowest]))
