"""The ODE's check of itself: what the transitions conserve must stay, and no amount may go below zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError
from stochepi.model import fields

if TYPE_CHECKING:
    from deterministic.stepper import Step
    from stochepi.meanfield.field import MeanField
    from stochepi.problem import Structure

DEFAULT_RTOL = 1e-6
_MOST_TERMS = 30
_REMEDY = (
    "The ODE's solution cannot be trusted from there on. Make each rate fall to 0 as its source empties, as "
    "min(doses, 10 * S) does; or lower rtol; or use simulate."
)


def checked_rtol(given: object) -> float:
    rtol = fields.number(given, "rtol")
    if not 1e-12 <= rtol <= 0.1:
        raise StochepiError(f"rtol must be from 1e-12 to 0.1, not {rtol:g}. The default is 1e-6.")
    return rtol


def conserved_sums(structure: Structure) -> FloatArray:
    """The weights, over (sum, compartment), of the sums that no declared transition changes."""
    # A transition from one compartment to another gives both the same weight, which settles nearly all.
    labels, others = np.arange(len(structure.compartments)), []
    for change in structure.changes[: len(structure.resolution.transitions)]:
        if len(change) == 2 and not sum(change.values()):
            first, second = sorted(labels[index] for index in change)
            if first != second:
                labels[labels == second] = first
        else:
            others.append(change)
    kept, groups = np.unique(labels, return_inverse=True)
    stoichiometry = np.zeros((len(kept), len(others)))
    for column, change in enumerate(others):
        for index, amount in change.items():
            stoichiometry[groups[index], column] += amount
    return _left_null_space(stoichiometry)[:, groups]


def _left_null_space(stoichiometry: FloatArray) -> FloatArray:
    """Gaussian elimination keeps unrelated compartments in separate sums, as an orthogonal basis does not."""
    count, flows = stoichiometry.shape
    table = np.hstack([stoichiometry, np.eye(count)])
    unused = np.ones(count, bool)
    for flow in range(flows):
        changed = np.flatnonzero(unused & (np.abs(table[:, flow]) > 1e-9))
        if len(changed):
            pivot, others = changed[0], changed[1:]
            table[others] -= np.outer(table[others, flow] / table[pivot, flow], table[pivot])
            unused[pivot] = False
    return table[unused, flows:]


def _is_negative(amounts: FloatArray, highest: FloatArray, rtol: float) -> BoolArray:
    """Where an amount is further below zero than the solver's error explains.

    Both arrays end in (compartment, node or point). `highest` is the most that each has held.
    """
    allowed: FloatArray = rtol * (highest + 1e-3 * np.minimum(highest.max(axis=0), 1.0))
    return amounts < -allowed


def is_unconserved(laws: FloatArray, surplus: FloatArray, highest: FloatArray, rtol: float) -> BoolArray:
    """Where a conserved sum has changed by more than the solver's error explains."""
    return np.abs(surplus) > rtol * np.abs(laws) @ highest + 1e-11


class ConservationCheck:
    """Adds up every change that is not an event's. The solver's error may be `rtol` of the amounts."""

    def __init__(self, field: MeanField, rtol: float) -> None:
        self._field, self._rtol = field, max(rtol, 1e-9)
        self._laws = field.equations.conserved
        # Migration conserves only the totals over nodes.
        self._is_pooled = bool(field.problem.structure.migrants)
        self._highest = np.zeros((field.equations.compartments, 1))
        self._surplus: FloatArray | float = 0.0
        self._pending: list[tuple[float, FloatArray]] = []

    def _amounts(self, states: FloatArray) -> FloatArray:
        """Over (compartment, time, node)."""
        return self._field.seen(states)[: self._field.equations.compartments]

    def correct(self, time: float, change: FloatArray) -> None:
        """Note that the state was put on a boundary which it had overshot."""
        self._pending.append((time, change))

    def check(self, steps: Sequence[Step]) -> None:
        times, lasts = np.array([step.end for step in steps]), np.array([step.last for step in steps])
        changes = lasts - np.array([step.first for step in steps])
        while self._pending and self._pending[0][0] <= steps[-1].start:
            time, change = self._pending.pop(0)
            changes[times.searchsorted(time)] += change
        amounts, changes = self._amounts(lasts.T), self._amounts(changes.T)
        self._highest = np.maximum(self._highest, (amounts + np.abs(changes)).max(axis=(1, 2))[:, None])
        self._check_signs(times, amounts)
        if self._is_pooled:
            changes = changes.sum(axis=2, keepdims=True)
        self._check_sums(times, changes)

    def _check_signs(self, times: FloatArray, amounts: FloatArray) -> None:
        problem = self._field.problem
        if (wrong := _is_negative(amounts.transpose(1, 0, 2), self._highest, self._rtol)).any():
            moment, index, node = np.argwhere(wrong)[0]
            raise StochepiError(
                f"{problem.structure.compartments[index]} has gone below zero, to "
                f"{amounts[index, moment, node]:.6g}, by t = {times[moment]:.6g}{problem.where(node)}. "
                + _REMEDY
            )

    def _check_sums(self, times: FloatArray, changes: FloatArray) -> None:
        problem = self._field.problem
        surplus = self._surplus + (self._laws @ changes.transpose(1, 0, 2)).cumsum(axis=0)
        self._surplus = surplus[-1]
        highest = self._highest * (problem.nodes if self._is_pooled else 1)
        if (wrong := is_unconserved(self._laws, surplus, highest, self._rtol)).any():
            moment, law, node = np.argwhere(wrong)[0]
            terms = [
                name if weight == 1 else f"{weight:g} * {name}"
                for name, weight in zip(problem.structure.compartments, self._laws[law], strict=True)
                if weight
            ]
            shown = " + ".join(terms[:_MOST_TERMS]) + " + ..." * (len(terms) > _MOST_TERMS)
            raise StochepiError(
                f"The transitions conserve {shown}, but in the ODE it has changed by "
                f"{surplus[moment, law, node]:+.6g} by t = {times[moment]:.6g}"
                f"{'' if self._is_pooled else problem.where(node)}. {_REMEDY}"
            )
