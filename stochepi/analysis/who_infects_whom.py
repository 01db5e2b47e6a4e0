"""The next-generation matrix by label, summed over all else."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from deterministic.invasion import Invasion
from deterministic.system import Array, Indices, Mask, Undefined
from stochepi.analysis.cells import NO_LABEL
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError, listing, shorten

if TYPE_CHECKING:
    import pandas as pd

# A smaller share of the new cases than this is an eigenvector's rounding error.
_NOBODY = 1e-10


def matrix_by_label(snapshot: Snapshot, by: str | Iterable[str] | None, strain: Mask | None) -> pd.DataFrame:
    """A label's cases are mixed as they are in the long run, which keeps R0 the spectral radius."""
    import pandas as pd

    cells, rows = snapshot.roles.cells, snapshot.circulating if strain is None else strain
    entries = rows & snapshot.roles.is_entry
    columns = _chosen_strata(snapshot, by, entries)
    kinds, kind_of = np.unique(cells.labels[entries][:, columns], axis=0, return_inverse=True)
    invasion = snapshot.invasion_at(snapshot.uninfected, snapshot.immune, rows)
    matrix, pending = np.zeros((len(kinds),) * 2), set(range(len(kinds)))
    for mixture in _mixtures(snapshot, invasion, entries, columns):
        shares = np.bincount(kind_of, mixture.sum(axis=1))
        for kind in pending.intersection(np.flatnonzero(shares > _NOBODY * shares.sum()).tolist()):
            cases = np.zeros_like(snapshot.table(snapshot.start))
            cases[entries] = mixture * (kind_of == kind)[:, None] / shares[kind]
            caused = _of_entries(snapshot, invasion, invasion.offspring(cases[rows].ravel()), entries)
            matrix[:, kind] = np.bincount(kind_of, caused.sum(axis=1))
            pending.remove(kind)
        if not pending:
            break

    def axis(side: str) -> pd.Index:
        strata = [cells.strata[column] for column in columns]
        labels = [[x.labels[place] for place in places] for x, places in zip(strata, kinds.T, strict=True)]
        index = pd.MultiIndex.from_arrays(labels, names=[f"{side} {x.name}" for x in strata])
        return index if len(strata) > 1 else index.get_level_values(0)

    return pd.DataFrame(np.where(matrix > 1e-30, matrix, 0.0), axis("to"), axis("from"))


def _chosen_strata(snapshot: Snapshot, by: str | Iterable[str] | None, entries: Mask) -> Indices:
    cells, strata = snapshot.roles.cells, snapshot.problem.model._strata
    if not strata:
        raise Undefined("The model has no strata. See transmission_shares for its compartments.")
    is_missing = entries[:, None] & (cells.labels == NO_LABEL)
    if by is None:
        if is_missing.any(axis=0).all():
            raise Undefined(
                f"No stratum divides all of {listing(cells.named(entries))}, which new cases enter."
            )
        return np.flatnonzero(~is_missing.any(axis=0))
    names = [by] if isinstance(by, str) or not isinstance(by, Iterable) else list(by)
    if not names or not all(isinstance(name, str) for name in names):
        raise StochepiError(f"by must name one or more strata, not {shorten(by)}.")
    columns = [cells.strata.index(strata[name]) for name in dict.fromkeys(names)]
    for column in columns:
        if lacking := cells.named(is_missing[:, column]):
            raise Undefined(
                f"New cases enter {listing(lacking)}, where they have no {cells.strata[column].name}."
            )
    return np.array(columns)


def _of_entries(snapshot: Snapshot, invasion: Invasion, values: Array, entries: Mask) -> Array:
    """Values for an invasion's variables, over (row that new cases enter, place)."""
    state = np.zeros_like(snapshot.start)
    state[invasion.infected] = values
    return snapshot.table(state)[entries]


def _mixtures(snapshot: Snapshot, invasion: Invasion, entries: Mask, columns: Indices) -> Iterator[Array]:
    """How new cases are spread; then, for labels that have none in the long run, the next best answers."""
    cells = snapshot.roles.cells
    leading = _of_entries(snapshot, invasion, invasion.new_cases, entries)
    yield leading
    for rows in snapshot.strains.by_name.values():
        if (rows & entries).any():
            alone = snapshot.invasion_at(snapshot.uninfected, snapshot.immune, rows)
            yield _of_entries(snapshot, alone, alone.new_cases, entries)
    first = invasion.offspring(np.ones(len(invasion.infected)))
    yield _of_entries(snapshot, invasion, np.where(first > 1e-30, first, 0.0), entries)
    # Nobody with the label can be infected, so its cases are taken to be like the others in all else.
    others = np.column_stack([cells.declared, np.delete(cells.labels, columns, axis=1)])[entries]
    alike = np.unique(others, axis=0, return_inverse=True)[1]
    yield (alike == alike[:, None]) @ leading
    yield np.ones_like(leading)
