"""Which declared compartment, and which labels, each row of the state has."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from deterministic.system import Array, Indices, Mask
from stochepi.problem import Structure

NO_LABEL = -1


class Cells:
    """Without strata each compartment is one cell. Each running count is alone of its kind."""

    def __init__(self, structure: Structure) -> None:
        self.names, self.strata = structure.model.compartments, list(structure.model._strata)
        cells = structure.resolution.expansion.compartments.values()
        numbers = {name: number for number, name in enumerate(self.names)}
        counts = range(len(numbers), len(numbers) + len(structure.counted))
        self.declared: Indices = np.array([*(numbers[cell.name] for cell in cells), *counts])
        # Over (row, stratum): the place of its label.
        self.labels: Indices = np.full((structure.width, len(self.strata)), NO_LABEL)
        for column, stratum in enumerate(self.strata):
            places = {label: place for place, label in enumerate(stratum.labels)}
            found = (places.get(cell.labels.get(stratum.name, ""), NO_LABEL) for cell in cells)
            self.labels[: len(cells), column] = list(found)

    @cached_property
    def differences(self) -> Indices:
        """Over (row, row): in how many strata the two have different labels."""
        found = np.zeros((len(self.labels),) * 2, np.intp)
        for own in self.labels.T:
            found += (own != own[:, None]) & (np.minimum(own, own[:, None]) > NO_LABEL)
        return found

    def nearest(self, row: int, candidates: Mask) -> Mask:
        """The candidates that share the most labels with a row."""
        gaps = self.differences[row]
        found: Mask = candidates & (gaps == gaps[candidates].min(initial=len(self.strata)))
        return found

    def matched(self, rows: Mask, candidates: Mask) -> Iterator[tuple[Indices, Mask]]:
        """The rows in groups, each with the candidates that are nearest to it."""
        groups: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(rows).tolist():
            groups.setdefault(self.nearest(row, candidates).tobytes(), []).append(row)
        return ((np.array(group), np.frombuffer(key, bool)) for key, group in groups.items())

    def named(self, chosen: Mask) -> list[str]:
        """The declared compartments that have any of these rows."""
        return [self.names[number] for number in np.unique(self.declared[chosen]) if number < len(self.names)]

    def by_label(self, values: Array, chosen: Mask) -> Iterator[Array]:
        """For each stratum, the sums by label of the chosen rows that have it."""
        for stratum, labels in zip(self.strata, self.labels.T, strict=True):
            rows = chosen & (labels != NO_LABEL)
            yield np.bincount(labels[rows], values[rows], len(stratum.labels)).astype(float)

    def totals(self, values: Array, rows: Mask | None = None) -> dict[str, Array]:
        """Sums by declared compartment, of values whose first axis runs over `rows`, or over all."""
        declared = self.declared if rows is None else self.declared[rows]
        numbers = np.unique(declared[declared < len(self.names)])
        return {self.names[number]: values[declared == number].sum(axis=0) for number in numbers}


cells_of = lru_cache(maxsize=16)(Cells)
