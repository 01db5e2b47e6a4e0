"""What the engines for any number of nodes share: the coupling, as the arrays that their kernels read."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.errors import StochepiError
from stochepi.populations import Metapopulation
from stochepi.problem import Problem, faults
from stochepi.problem.structure import SCALE

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _sparse_rows(prefix: str, base: csr_array, slope: csr_array) -> dict[str, FloatArray]:
    """Two matrices on one pattern, with the heaviest entries of each row first."""
    both = (base + 1j * slope).tocsr()
    both.eliminate_zeros()
    rows = np.repeat(np.arange(both.shape[0]), np.diff(both.indptr))
    order = np.lexsort((-(both.data.real + both.data.imag), rows))
    return {
        f"{prefix}_start": both.indptr.astype(np.int64),
        f"{prefix}_index": both.indices[order].astype(np.int32),
        f"{prefix}_base": both.data.real[order],
        f"{prefix}_slope": both.data.imag[order],
    }


def _migration(population: Metapopulation, migrants: int) -> Fields:
    links = _sparse_rows("out", population._links, 0 * population._links)
    degrees = np.diff(links["out_start"]).astype(int)
    links["out_base"] /= np.repeat(population._outflow, degrees)
    running = np.cumsum(links["out_base"], dtype=np.longdouble)
    before = np.repeat(np.append(0, running)[np.cumsum(degrees) - degrees], degrees)
    return {**links, "onward": (running - before).astype(float), "edge_counts": len(running) * migrants}


def _mixing(problem: Problem, population: Metapopulation, is_scaled: bool) -> Fields:
    exposure, presence = population._mixing
    base, slope, place_sizes = exposure.base, exposure.slope, population.sizes
    if not is_scaled:
        scale = problem.values[SCALE]
        if not 0 <= scale <= population._largest_scale:
            raise faults.invalid_scale(scale, problem.start)
        base, slope, place_sizes = exposure.at(scale).maximum(0), 0 * slope, presence.at(scale) @ place_sizes
    links = _sparse_rows("out", base, slope) | _sparse_rows("in", base.T, slope.T)
    return {**links, "place_sizes": place_sizes, "largest_scale": min(population._largest_scale, 1e300)}


class NodesEngine(CompiledEngine):
    def __init__(self, problem: Problem) -> None:
        if problem.structure.kind == "individuals":
            raise StochepiError(
                'Leaping moves groups, and a contact network has only individuals. Use method="gillespie".'
            )
        super().__init__(problem)

    def problem_fields(self, layout: Layout) -> Fields:
        problem, structure = self.problem, self.problem.structure
        fields = super().problem_fields(layout)
        if isinstance(problem.population, Metapopulation):
            terms = problem.nodes * len(structure.contacts)
            fields |= {"contact": terms, "prevalence": terms}
            contacted = [structure.contact_term(term)[0] for term in structure.contacts]
            fields |= {"contacted": np.array(contacted), "migrants": np.array(structure.migrants)}
            fields["is_host"] = np.isin(np.arange(len(structure.compartments)), structure.hosts)
            if structure.coupled:
                fields |= _mixing(problem, problem.population, layout.is_scaled)
            else:
                fields |= _migration(problem.population, len(structure.migrants))
        return fields
