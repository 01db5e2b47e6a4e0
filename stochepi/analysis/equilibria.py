"""The disease-free and endemic equilibria, and their stability."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from deterministic import equilibria
from deterministic.system import Array, Indices, Mask, Undefined
from stochepi.analysis.cells import cells_of
from stochepi.analysis.roles import roles_of
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import listing

_SEARCH_SIZE = 60


@dataclass(frozen=True)
class Equilibrium:
    """A state at rest.

    `state` holds each compartment's total, `by_node` its amount in each node of a metapopulation, and
    `by_label` that of each cell, such as "I[old]", if there are strata. One that only accumulates, such as
    a count of the dead, is inf. `eigenvalues` leaves out the zeros of conserved sums. On a large network it
    is None, and then so is `stable` for an endemic state.
    `endemic` is None if the model names no infected compartments.
    """

    state: dict[str, float]
    endemic: bool | None
    stable: bool | None
    eigenvalues: tuple[complex, ...] | None
    by_node: dict[str, dict[Hashable, float]] | None = None
    by_label: dict[str, float] | None = None

    @property
    def _kind(self) -> str:
        stability = {True: ", stable", False: ", unstable", None: ""}[self.stable]
        names = {True: "endemic", False: "disease-free", None: "reached from the start"}
        return names[self.endemic] + stability

    def __repr__(self) -> str:
        amounts = ", ".join(f"{name} = {amount:.6g}" for name, amount in self.state.items())
        return f"<Equilibrium, {self._kind}: {amounts}>"


def _totals(snapshot: Snapshot, state: Array) -> dict[str, float]:
    totals = cells_of(snapshot.problem.structure).totals(snapshot.table(state).sum(axis=1))
    return {name: float(amount) for name, amount in totals.items()}


def disease_free(snapshot: Snapshot) -> dict[str, float]:
    state = snapshot.immunised(snapshot.rest, snapshot.immune, "state")
    return _totals(snapshot, np.where(_is_filling(snapshot, snapshot.rest), np.inf, state))


def _is_filling(snapshot: Snapshot, state: Array) -> Mask:
    is_filling: Mask = snapshot.frozen.derivative(0, state) > 0
    is_filling[_free_variables(snapshot)] = False
    return is_filling


def find_equilibria(snapshot: Snapshot) -> list[Equilibrium]:
    """The disease-free state if there is one, then the others by rising prevalence."""
    frozen, free = snapshot.frozen, _free_variables(snapshot)
    if not snapshot.problem.structure.infected:
        _check_no_counts(snapshot)
        state = equilibria.settle(frozen, snapshot.field.first_state(), free)
        if state is None:
            raise Undefined("The model does not come to rest from its initial state.")
        return [_described(snapshot, state, free, endemic=None)]
    found, base, failure = [], snapshot.start, None
    try:
        base = snapshot.rest
        found.append(_disease_free(snapshot, free))
    except Undefined as error:
        failure = error
    roles = snapshot.roles
    # Vectors or a reservoir can keep infection up among themselves.
    is_renewed = bool(roles.renewing(snapshot.active, ~roles.is_count).any())
    if failure or is_renewed:
        _check_no_counts(snapshot)
        infected = snapshot.variables(roles.is_infected)
        states = _endemic_states(snapshot, base, free, is_renewed)
        states.sort(key=lambda state: state[infected].sum())
        found += [_described(snapshot, state, free, endemic=True) for state in states]
    if failure and not found:
        raise failure
    return found


def _check_no_counts(snapshot: Snapshot) -> None:
    structure = snapshot.problem.structure
    roles = roles_of(structure)
    counted = np.array(structure.counted, int)[roles.is_read[roles.is_count]]
    if read := snapshot.transitions(np.isin(np.arange(len(roles.change)), counted)):
        raise Undefined(
            f"A rate reads the running count of {listing(read)}, so where the model comes to rest depends on "
            "its past. Solve it to a late time."
        )


def _free_variables(snapshot: Snapshot) -> Indices:
    """All but the compartments on which nothing depends, which may fill for ever."""
    roles = roles_of(snapshot.problem.structure)
    return snapshot.variables((roles.is_read | roles.is_infected) & ~roles.is_count)


def _disease_free(snapshot: Snapshot, free: Indices) -> Equilibrium:
    """The uninfected have come to rest, so stability is a matter of whether infection can invade."""
    state = snapshot.rest
    # On a large network the whole spectrum would cost far more than everything else.
    described = _described(snapshot, state, free, endemic=False, with_spectrum=len(free) <= 10 * _SEARCH_SIZE)
    with suppress(Undefined):
        invasion = snapshot.invasion_at(state, rows=snapshot.roles.is_infected)
        return replace(described, stable=invasion.growth_rate < 0)
    return described


def _endemic_states(snapshot: Snapshot, base: Array, free: Indices, is_renewed: bool) -> list[Array]:
    roles, table = snapshot.roles, snapshot.table(base)
    infected = snapshot.variables(roles.is_infected)
    everywhere = roles.is_infected.astype(np.float64)
    guesses = [roles.with_infection(table, 0.1, everywhere).ravel()]
    found = []
    if is_renewed and len(free) <= _SEARCH_SIZE:
        random = np.random.default_rng(0)
        for share in (1e-4, 1e-3, 0.01, 0.03, 0.3, 0.6, 0.9, 0.99):
            for weights in (everywhere, everywhere * random.uniform(size=len(everywhere)) ** 8):
                guesses.append(roles.with_infection(table, share, weights).ravel())
        strains = snapshot.strains.by_name
        for rows in strains.values() if len(strains) > 1 else ():
            guesses += [
                roles.with_infection(table, share, everywhere * rows).ravel() for share in (1e-3, 0.1)
            ]
        found = equilibria.roots(snapshot.frozen, guesses, free, infected)
        found = [state for state in found if equilibria.is_balanced(snapshot.frozen, state, free)]
    if not found:
        settled = equilibria.settle(snapshot.frozen, guesses[0], free)
        if settled is not None and equilibria.is_balanced(snapshot.frozen, settled, free):
            found = [settled]
    return equilibria.distinct(
        np.where(np.isin(np.arange(len(base)), free), state, base)
        for state in found
        if state[infected].sum() > 1e-12 * state.sum()
    )


def _described(
    snapshot: Snapshot, state: Array, free: Indices, endemic: bool | None, with_spectrum: bool = True
) -> Equilibrium:
    values = equilibria.spectrum(snapshot.frozen, state, free) if with_spectrum else None
    shown, labels = np.where(_is_filling(snapshot, state), np.inf, state), snapshot.problem.labels
    cells, table = cells_of(snapshot.problem.structure), snapshot.table(shown)
    rows = ((name, row.tolist()) for name, row in cells.totals(table).items())
    return Equilibrium(
        state=_totals(snapshot, shown),
        endemic=endemic,
        stable=None if values is None else bool((values.real < 0).all()),
        eigenvalues=None if values is None else tuple(values.tolist()),
        by_node={name: dict(zip(labels, row, strict=True)) for name, row in rows} if labels else None,
        by_label=dict(zip(snapshot.compartments, table.sum(1).tolist(), strict=False))
        if cells.strata
        else None,
    )
