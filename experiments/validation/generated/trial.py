"""A model's solution and its runs as plain arrays, and what runs of it would cost."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

import stochepi as se
from experiments.validation.generated.cases import Array, Case
from experiments.validation.generated.draft import Keywords

# Rough CPU seconds. Budgets come from these and not from a clock, so that a check repeats exactly.
JUMP_IN_LANES = 0.35e-9  # for each transition of the model
JUMP_ON_NODES = 70e-9
JUMP_WHILE_LEAPING = 60e-9
LEAP = 80e-9  # for each transition and node
VALUE = 25e-9
FEW = 50  # about the count below which leaping takes exact jumps


def arrays(result: se.Result, names: Sequence[str]) -> Array:
    """Over ([run,] name, time, node), and summed over any strata."""
    found = [
        x.to_numpy().sum(axis=tuple(k for k, dim in enumerate(x.dims) if dim not in ("run", "time", "node")))
        for x in map(result.__getitem__, names)
    ]
    has_nodes = "node" in result[names[0]].dims
    return np.stack([x if has_nodes else x[..., None] for x in found], axis=-3, dtype=float)


class Trial:
    """One case, with what several checks share."""

    def __init__(self, case: Case, until: float | None = None) -> None:
        self.case, self.draft = case, case.draft
        self.compartments, self.transitions = list(case.draft.shares), list(case.draft.flows)
        self.times = np.union1d(np.linspace(0, until or case.draft.until, 101).round(6), case.times)

    def seed(self, purpose: str) -> int:
        return int(self.case.numbers.uniform(f"seed of {purpose}") * 2**48)

    def simulate(self, purpose: str, runs: int, record: list[str], **request: object) -> se.Result:
        keywords: Keywords = self.case.setting | request | {"record": [*record, *self.draft.outputs]}
        return se.simulate(self.case.model, runs=runs, seed=self.seed(purpose), workers=1, **keywords)

    @cached_property
    def ode(self) -> se.Result:
        record = [*self.compartments, *self.transitions, *self.draft.outputs]
        return se.solve(self.case.model, times=self.times, record=record, **self.case.setting)

    @cached_property
    def solution(self) -> Array:
        """Over (compartment and then transition, time, node)."""
        return arrays(self.ode, self.compartments + self.transitions)

    @property
    def amounts(self) -> Array:
        return self.solution[: len(self.compartments)]

    @property
    def counts(self) -> Array:
        return self.solution[len(self.compartments) :]

    def solved(self, names: Sequence[str]) -> Array:
        return self.solution[[(self.compartments + self.transitions).index(name) for name in names]]

    @cached_property
    def large(self) -> "Trial":
        """Its solution, in proportion, is that of the enlarged case of any size."""
        return Trial(self.case.enlarged(10**7))

    @cached_property
    def _moves(self) -> Array:
        """Migrations up to each time."""
        network = self.case.network
        if network is None or network["coupling"] != "migration":
            return np.zeros_like(self.times)
        moves: Array = self.times * (self.case.sizes @ np.sum(network["matrix"], axis=1))
        return moves

    @property
    def jump_cost(self) -> float:
        return JUMP_ON_NODES if self.draft.coupling else JUMP_IN_LANES * (len(self.transitions) + 2)

    @cached_property
    def exact_cost(self) -> Array:
        """Of one run, up to each time."""
        cost: Array = (np.abs(self.counts).sum(axis=(0, 2)) + self._moves + 100) * self.jump_cost
        return cost

    @cached_property
    def leaping_cost(self) -> Array:
        """Of one run, up to each time: jumps beside small counts, and steps that follow the turnover."""
        amounts, flows = np.maximum(self.amounts[:, 1:], self.amounts[:, :-1]), np.diff(self.counts, axis=1)
        is_exact = np.tensordot(self.case.changes != 0, amounts < FEW, 1)
        leaving = np.tensordot((self.case.changes < 0).T, flows * ~is_exact, 1)
        outputs = np.diff(np.searchsorted(self.case.times, self.times, "right"))
        steps = (leaving / np.maximum(amounts, FEW)).max(axis=(0, 2)) / 0.3 + 0.5 * outputs
        # While a count is held at a threshold, each of its jumps is a step.
        is_held = np.abs(np.diff(self.amounts, axis=1)) < 1e-3 * leaving
        steps += 2 * (leaving * is_held)[np.isin(self.compartments, self.draft.thresholds)].sum(axis=(0, 2))
        jumps = np.abs(flows * is_exact).sum(axis=(0, 2))
        cost = jumps * JUMP_WHILE_LEAPING + steps * LEAP * flows[:, 0].size
        return np.concatenate([[0], cost.cumsum()])
