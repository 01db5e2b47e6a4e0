"""The chance of an outbreak among people with fixed contacts, who can be infected only once.

A case can infect each contact once, and never the one who infected it, so the branching process runs over
directed links. A case's chances on its links rise and fall together with its dose: its infectiousness
summed over the time for which it is infected. This is message passing (Karrer and Newman, 2010), which is
exact on graphs with no short cycles.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from deterministic.system import Array, Matrix, Undefined

_ROUNDS = 2_000


class Doses(NamedTuple):
    """A quadrature for the dose of one case. `chances` is over (its first stage, level)."""

    levels: Array
    chances: Array


def doses(losses: Array, infectiousness: Array) -> Doses:
    """Timed by dose, a case's passage through the infectious stages is again a Markov chain."""
    active, idle = infectiousness > 0, infectiousness <= 0
    # Over (infectious stage, any stage): the chance that the first is the next infectious stage reached.
    reaching = np.eye(len(losses))[active]
    reaching[:, idle] = -losses[np.ix_(active, idle)] @ np.linalg.inv(losses[np.ix_(idle, idle)])
    per_dose = reaching @ losses[:, active] / infectiousness[active]
    rates = np.linalg.eigvals(per_dose).real
    # The trapezoid rule in the logarithm of the dose converges geometrically.
    gap = 0.4 / np.sqrt(max(active.sum() / 2, 1))
    levels = np.exp(np.arange(np.log(1e-7 / rates.max()), np.log((30 + 3 * active.sum()) / rates.min()), gap))
    weights = np.array(
        [per_dose.sum(axis=0) @ expm(-level * per_dose) @ reaching * level for level in levels]
    ).T
    weights *= gap
    return Doses(np.r_[0.0, levels], np.column_stack([1 - weights.sum(axis=1), weights]))


def extinction_chances(exposure: Matrix, susceptible: Array, dose: Doses, entry: Array) -> Array:
    """Over (stage, person): the chance that infection dies out from that one case.

    `exposure[i, j]` is i's hazard for each unit of j's dose, `susceptible` each person's chance of being
    open to infection, and `entry`, over (stage, person), where that person's infection would begin.
    """
    links = sparse.coo_array(exposure)
    size, targets, sources = len(susceptible), links.row.astype(np.int64), links.col.astype(np.int64)
    keys, reverse_keys = targets * size + sources, sources * size + targets
    order = keys.argsort()
    back = order[keys.searchsorted(reverse_keys, sorter=order).clip(0, len(keys) - 1)]
    is_mutual = keys[back] == reverse_keys
    weights, kinds = np.unique(links.data, return_inverse=True)
    typical = dose.chances.T @ entry

    def all_die(lasting: Array, level: float) -> tuple[Array, Array]:
        """At one dose: the chance that nothing lasts from each link, and from all of a person's."""
        each = np.maximum(1 + np.expm1(-level * weights)[kinds] * lasting, 1e-300)
        return each, np.exp(np.bincount(sources, np.log(each), size))

    # For each link: the chance that its target can be infected along it, and then starts an outbreak.
    lasting = susceptible[targets]
    previous = np.inf
    for _ in range(_ROUNDS):
        dying = np.zeros(len(keys))
        for level, chance in zip(dose.levels, typical, strict=True):
            each, whole = all_die(lasting, level)
            dying += (chance * whole)[targets] / np.where(is_mutual, each[back], 1.0)
        updated = susceptible[targets] * (1 - dying).clip(0, 1)
        change, lasting = np.abs(updated - lasting).max(initial=0), updated
        if change < 1e-13 or change < 1e-7 * (1 - change / previous) < 1e-7:
            chances = np.zeros((len(entry), size))
            for level, by_stage in zip(dose.levels, dose.chances.T, strict=True):
                chances += np.outer(by_stage, all_die(lasting, level)[1])
            return chances.clip(0, 1)
        previous = change
    raise Undefined("The network is too close to its epidemic threshold for the branching process to settle.")
