"""What the engines for any number of nodes share: the coupling, as the arrays that their kernels read."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.codegen.contact_terms import MixingLayout, starts
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.engines.shared.dense_product import define_products, in_panels, rounded_up
from stochepi.engines.shared.written_mixing import define_rates_by_products, large_blocks
from stochepi.errors import StochepiError
from stochepi.libraries import sparse
from stochepi.populations import Metapopulation
from stochepi.problem import Problem, faults
from stochepi.problem.structure import SCALE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# From this share of all possible links, a dense product is faster than a loop over edges.
_DENSE = 1 / 8
# Premultiplying takes a time that is cubic in the nodes: about a second for this many.
_MOST_PREMULTIPLIED = 1500
# Light edges have this share of all the weight. They are set apart if a node has this many on average.
_LIGHT_SHARE, _FEWEST_LIGHT = 0.005, 16
_Settings = ParamSpec("_Settings")


def cached_by_population(
    prepare: Callable[Concatenate[Metapopulation, _Settings], Fields],
) -> Callable[Concatenate[Metapopulation, _Settings], Fields]:
    """Keep each population's last fields. They take as long as a run, and a sweep's points can share them."""
    last: WeakKeyDictionary[Metapopulation, tuple[object, Fields]] = WeakKeyDictionary()

    def cached(population: Metapopulation, /, *args: _Settings.args, **kwargs: _Settings.kwargs) -> Fields:
        known = last.get(population)
        if known is None or known[0] != (args, kwargs):
            known = last[population] = (args, kwargs), prepare(population, *args, **kwargs)
        return known[1]

    return cached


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


def divide_columns(matrix: csr_array, divisors: FloatArray) -> FloatArray:
    """A column whose divisor is 0 becomes 0."""
    each = np.divide(1, divisors, out=np.zeros(len(divisors)), where=divisors > 0)
    return np.asarray(matrix.toarray() * each)


def at_scale(population: Metapopulation, scale: float) -> tuple[csr_array, FloatArray]:
    """The weights of each node's exposure to each place, and the places' sizes."""
    exposure, presence = population._mixing
    return exposure.at(scale).maximum(0), presence.at(scale) @ population.sizes


def premultiplied(exposure: csr_array, place_sizes: FloatArray, is_commuting: bool) -> FloatArray:
    """What a person in one node adds to another's contact term. Nothing cancels, so zeros are exact."""
    divided = divide_columns(exposure, place_sizes)
    # A sparse product sums in a fixed order, which BLAS does not.
    return np.asarray(exposure @ np.ascontiguousarray(divided.T) if is_commuting else divided)


def _dense(base: csr_array, slope: csr_array | None, has_visitors: bool) -> Fields:
    """`slope` is given if the scale varies."""
    fields: Fields = {"stride": rounded_up(base.shape[0]), "backwards": 1, "picked": base.shape[0]}
    matrix = (base if slope is None else slope).toarray()
    if slope is not None:
        fields |= {"own_base": base.diagonal(), "own_slope": slope.diagonal()}
        np.fill_diagonal(matrix, 0)
    return fields | {"exposure": in_panels(matrix), "presence": in_panels(matrix.T) if has_visitors else 0}


def _light_weight(weights: FloatArray, nodes: int) -> float:
    rising = np.sort(weights)
    light = int(np.searchsorted(np.cumsum(rising), _LIGHT_SHARE * rising.sum()))
    return float(rising[light]) if light >= _FEWEST_LIGHT * nodes else -np.inf


@cached_by_population
def _mixing(population: Metapopulation, scale: float | None, divides_by_n0: bool) -> Fields:
    """`scale` is None if it varies."""
    (base, slope), place_sizes = population._mixing[0], population.sizes
    if scale is not None:
        (base, place_sizes), slope = at_scale(population, scale), 0 * slope
    fields: Fields = {"largest_scale": min(population._largest_scale, 1e300)}
    nodes, has_visitors = len(population), population.coupling == "commuting"
    if (abs(base) + abs(slope)).count_nonzero() >= _DENSE * nodes**2:
        if divides_by_n0 and scale is not None and nodes <= _MOST_PREMULTIPLIED:
            base, place_sizes = (
                sparse.csr_array(premultiplied(base, place_sizes, has_visitors)),
                np.ones(nodes),
            )
            fields["is_premultiplied"], has_visitors = 1, False
        fields |= _dense(base, slope if scale is None else None, has_visitors)
    links = _sparse_rows("out", base, slope) | _sparse_rows("in", base.T, slope.T)
    fields["light_weight"] = _light_weight(links["out_base"] + links["out_slope"], nodes)
    return {**fields, **links, "place_sizes": place_sizes}


def _coupling(problem: Problem, population: Metapopulation, layout: Layout) -> Fields:
    scale = None if layout.is_scaled else float(problem.values[SCALE])
    if scale is not None and not 0 <= scale <= population._largest_scale:
        raise faults.invalid_scale(scale, problem.start)
    return _mixing(population, scale, layout.mixing.is_fixed and not layout.mixing.blocks)


def _layers(mixing: MixingLayout) -> Fields:
    stacked = [np.vstack([matrix for _, matrix in block.layers]) for block in mixing.blocks]
    return {
        "layer_matrices": in_panels(*stacked),
        "layer_scales": len(mixing.scales),
        "by_layer": rounded_up(max(map(len, stacked))),
        "every_label": np.arange(max(block.size for block in mixing.blocks)),
    }


class NodesEngine(CompiledEngine):
    # The most runs whose contacts the kernel finds at once.
    batch = 1

    def __init__(self, problem: Problem) -> None:
        if problem.structure.kind == "individuals":
            raise StochepiError(
                'This method moves groups, but a contact network has only people. Use method="gillespie".'
            )
        super().__init__(problem)

    def define_rates(self, module: Module, layout: Layout) -> None:
        (define_rates_by_products if large_blocks(layout) else super().define_rates)(module, layout)

    def define_more(self, module: Module, layout: Layout) -> None:
        define_products(module)
        cells = (rounded_up(len(layers) * size) * size for _, size, layers in layout.mixing.blocks)
        module.lookup("block_matrix", starts(cells))

    def structural_fields(self, layout: Layout) -> Fields:
        return super().structural_fields(layout) | (_layers(layout.mixing) if layout.mixing.blocks else {})

    def problem_fields(self, layout: Layout) -> Fields:
        problem, structure = self.problem, self.problem.structure
        fields = super().problem_fields(layout)
        if isinstance(problem.population, Metapopulation):
            terms = problem.nodes * len(structure.contacts)
            fields |= {"contact": self.batch * terms, "prevalence": terms, "contact_time": 1}
            fields |= {"migrants": np.array(structure.migrants), "group_sizes": len(structure.mixing.groups)}
            if structure.coupled:
                fields |= _coupling(problem, problem.population, layout)
                if "stride" in fields:
                    vectors = max(self.batch, 2) * len(layout.mixing.members)
                    fields |= dict.fromkeys(("factors", "products"), vectors * rounded_up(problem.nodes))
                    fields["scales"] = self.batch
            else:
                fields |= _migration(problem.population, len(structure.migrants))
        return fields
